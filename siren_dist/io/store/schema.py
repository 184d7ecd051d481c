"""What a store holds: the shape of a row, and every variable's meaning and units."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

FORMAT_VERSION = 2  # see migration.py

Variable = tuple[tuple[str, ...], Any]  # dimensions and values
Row = dict[str, dict[str, Variable]]  # by group and name

# These come before `realization` in a variable that has them.
LEADING_DIMENSIONS = ("em_model", "n_events", "years")

Labels = Mapping[str, Sequence[Any]]  # of those dimensions

CHECKSUM, RELEASE, FIT_RELEASE = "progress/checksum", "progress/release", "progress/fit_release"
STATUS = "summary/status"
FIRST_RELEASE = "0.1.0"  # the one that did not record itself in each row
CODE_OF, CONTENT_OF = "code of ", "content of "  # in the identity: digests of a user's modules, and of their files


class Group(NamedTuple):
    """A whole group that belongs to no row. An array with the name of a dimension holds its labels."""

    arrays: Mapping[str, Variable]
    attributes: Mapping[str, Any] = {}


Static = dict[str, Group]  # by name


class Column(NamedTuple):
    """One array, as a single row has it."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    data_type: str


class Meaning(NamedTuple):
    long_name: str
    units: str = "1"


_CLASSES = {"bns": "two neutron stars", "nsbh": "a neutron star and a black hole", "bbh": "two black holes"}
MEANINGS = {
    "em_model": Meaning("model of the electromagnetic selection in the fit"),
    "n_events": Meaning("number of events in the fit"),
    "years": Meaning("observing time", "yr"),
    "realization": Meaning("index of the catalog"),
    "event": Meaning("index of the event in its catalog"),
    "sample": Meaning("index of the single-event posterior sample"),
    "chain": Meaning("index of the chain"),
    "draw": Meaning("index of the draw"),
    "instrument": Meaning("index of the interferometer in the network"),
    "approximant": Meaning("likelihood approximant"),
    "name": Meaning("name of the event"),
    "mass_1": Meaning("heavier mass, detector frame", "Msun"),
    "mass_2": Meaning("lighter mass, detector frame", "Msun"),
    "mass_1_source": Meaning("heavier mass, source frame", "Msun"),
    "mass_2_source": Meaning("lighter mass, source frame", "Msun"),
    "chirp_mass": Meaning("chirp mass, detector frame", "Msun"),
    "mass_ratio": Meaning("lighter over heavier mass"),
    "symmetric_mass_ratio": Meaning("symmetric mass ratio"),
    "chi_1": Meaning("aligned spin of the heavier body"),
    "chi_2": Meaning("aligned spin of the lighter body"),
    "lambda_1": Meaning("tidal deformability of the heavier body"),
    "lambda_2": Meaning("tidal deformability of the lighter body"),
    "luminosity_distance": Meaning("luminosity distance seen by the gravitational wave", "Mpc"),
    "luminosity_distance_em": Meaning("luminosity distance seen by the counterpart", "Mpc"),
    "theta_jn": Meaning("inclination", "rad"),
    "cos_theta_jn": Meaning("cosine of the inclination"),
    "ra": Meaning("right ascension", "rad"),
    "dec": Meaning("declination", "rad"),
    "sky_area": Meaning("area of the 90% credible region on the sky", "deg2"),
    "psi": Meaning("polarization angle", "rad"),
    "phase": Meaning("orbital phase", "rad"),
    "geocent_time": Meaning("GPS time of the merger at the Earth's centre", "s"),
    "redshift": Meaning("redshift"),
    "redshift_observed": Meaning("measured redshift"),
    "redshift_error": Meaning("standard error of the measured redshift"),
    "viewing_angle": Meaning("angle between the orbit's axis and the line of sight", "deg"),
    "viewing_angle_observed": Meaning("measured viewing angle", "deg"),
    "viewing_angle_error": Meaning("standard error of the measured viewing angle", "deg"),
    "viewing_angle_distance": Meaning("distance at which the measured viewing angle holds", "Mpc"),
    "peculiar_velocity_measured": Meaning("measured part of the host's peculiar velocity", "km s-1"),
    "snr_optimal": Meaning("optimal network signal-to-noise ratio"),
    "snr_observed": Meaning("matched-filter network signal-to-noise ratio"),
    "has_burst": Meaning("1 if a burst was seen, and gave a redshift"),
    "has_kilonova": Meaning("1 if a kilonova was found"),
    "noise_seed": Meaning("seed of the noise that the sky area and the posterior share"),
    "online": Meaning("1 if the interferometer was observing"),
    "weight": Meaning("weight of the sample"),
    "draw_density": Meaning(
        "number drawn times their density in detector-frame masses, distance and cos(theta_jn)",
        "Msun-2 Mpc-1",
    ),
    "detections_per_year": Meaning("joint detections, the whole sky being watched for bursts", "yr-1"),
    "mergers_per_year": Meaning("mergers out to a redshift of 10", "yr-1"),
    "waves_per_year": Meaning("mergers that the network detects", "yr-1"),
    "bursts_per_year": Meaning("bursts that the monitor sees, with or without a wave", "yr-1"),
    "joint_bursts_per_year": Meaning("detected waves whose burst the monitor sees", "yr-1"),
    "searches_per_year": Meaning("detected waves that are searched for a kilonova", "yr-1"),
    "kilonovae_per_year": Meaning("detected waves whose kilonova is found", "yr-1"),
    "sirens_per_year": Meaning("detected waves with a counterpart and a redshift", "yr-1"),
    "n_detected": Meaning("number of joint detections so far"),
    "n_dark": Meaning("number of waves with no counterpart in the fit"),
    "dark_event": Meaning("index of the wave with no counterpart"),
    "wave": Meaning("index of the event among those whose data are fitted, bright and dark, in their order"),
    "has_counterpart": Meaning("1 if the event is bright, and so the next in `catalog`; 0 if it is the next in `dark`"),
    "black_holes": Meaning("number of black holes in the binary"),
    **{f"p_{name}": Meaning(f"posterior chance that the event is {words}") for name, words in _CLASSES.items()},
    **{
        f"{name}_{kind}_per_year": Meaning(f"detected waves{which} of {words}", "yr-1")
        for name, words in _CLASSES.items()
        for kind, which in (("waves", ""), ("sirens", ", with a counterpart and a redshift,"))
    },
    "arrival": Meaning("time from the survey's start at which the merger arrived", "yr"),
    "epoch": Meaning("index of the survey's epoch"),
    "selection_index": Meaning("index of the selection term: of an epoch, or of an observing run"),
    "population_row": Meaning("index of the merger's row in the population's table"),
    "searched": Meaning("1 if the wave was to be searched for a kilonova"),
    "distance_median": Meaning("median of the wave's distance, under a prior flat in volume", "Mpc"),
    "distance_low": Meaning("lower end of the central 68.3% of that distance", "Mpc"),
    "distance_high": Meaning("upper end of the central 68.3% of that distance", "Mpc"),
    "log_likelihood": Meaning("log-likelihood of the hyperparameters"),
    "log_likelihood_rank": Meaning("posterior mass with a lower likelihood than the truth"),
    "log_evidence": Meaning("log-evidence, up to a constant that the EM models share"),
    "ess": Meaning("effective sample size (of H0, in a hierarchical fit)"),
    "r_hat": Meaning("largest rank-normalised R-hat"),
    "log_evidence_error": Meaning("Monte Carlo error of the log-evidence"),
    "ess_min": Meaning("least effective sample size of any free hyperparameter"),
    "transitions": Meaning("NUTS transitions after warm-up"),
    "gradients": Meaning("gradient evaluations, warm-up included"),
    "selection_shift": Meaning("largest shift of a posterior mean by the correction to the injection sums, in sigma"),
    "divergences": Meaning("divergent transitions"),
    "selection_n_eff": Meaning("effective number of injections"),
    "selection_variance": Meaning("variance of the log-likelihood from the injections"),
    "likelihood_variance": Meaning("Monte Carlo variance of the log-likelihood"),
    "likelihood_shift_variance": Meaning("Monte Carlo variance of the log-likelihood's change across the posterior"),
    "status": Meaning('"ok", "flagged: why", "failed: why", or empty if not yet computed'),
    "traceback": Meaning("traceback of the exception that made the work fail"),
    "checksum": Meaning("CRC-32 of all the row's values, written last"),
    "release": Meaning("release of siren_dist that first computed the row"),
    "fit_release": Meaning("release of siren_dist that made the fit"),
}

# The units of a derived variable are its parameter's, unless given here.
_SUFFIXES: dict[str, tuple[str, str | None]] = {
    "_peak": ("posterior peak of {}", None),
    "_median": ("posterior median of {}", None),
    "_low": ("lower end of the 68.3% highest-density interval of {}", None),
    "_high": ("upper end of the 68.3% highest-density interval of {}", None),
    "_std": ("posterior standard deviation of {}", None),
    "_bias_sigma": ("peak minus truth of {}, over half the 68.3% interval", "1"),
    "_rank": ("posterior mass below the true {}", "1"),
    "_prior_min": ("lower bound of the sampling prior on {}", None),
    "_prior_max": ("upper bound of the sampling prior on {}", None),
}


def describe(name: str, extra: Mapping[str, Meaning]) -> dict[str, str]:
    """The attributes of a variable. `extra` holds the hyperparameters and an experiment's own names."""
    known = {**MEANINGS, **extra}
    if name in known:
        return Meaning(*known[name])._asdict()
    for suffix, (text, units) in _SUFFIXES.items():
        if name.endswith(suffix) and (stem := name.removesuffix(suffix)) in known:
            parent = Meaning(*known[stem])
            return {"long_name": text.format(parent.long_name), "units": units or parent.units}
    return {"long_name": name, "units": "unknown"}

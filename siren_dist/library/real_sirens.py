"""One real event: its samples with their prior divided out, and whether a model can explain it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from siren_dist.choices.counterparts import Channels, check_sighting, takes_any
from siren_dist.constants import Array, InputError
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.siren import Siren
from siren_dist.io.readers import Event, read_samples
from siren_dist.io.readers.injections import HEAVIEST_STAR_MSUN
from siren_dist.io.readers.samples import MIN_SAMPLES, OpenFile, effective_size
from siren_dist.library.sampling_priors import planck15_distance, planck15_redshift, sampling_prior
from siren_dist.models.black_holes import BlackHolePopulation
from siren_dist.models.cones import AngleCones
from siren_dist.models.cosmology import Z_LIMIT
from siren_dist.models.follow_up import THRESHOLDS, Sighting
from siren_dist.models.measurement import without_velocity
from siren_dist.models.mixed_binaries import MixedBinaryPopulation
from siren_dist.models.parameters import Values, corners

MAX_SAMPLES = 50_000  # of one event; more are thinned
FEW_SAMPLES = 1000
_FAR = 5.0  # standard deviations
_RARE = 0.00135  # of the stars: the tail beyond three standard deviations
_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True, eq=False)
class RealSiren:
    """With their `weights`, the `samples` follow the likelihood times distance^`distance_power`, as in `Siren`."""

    event: Event
    samples: Mapping[str, Array]  # theta_jn is there only if the file has it
    weights: Array | None
    distance_power: float
    read_as: Mapping[str, str]  # in words, by the store's names: analysis, sample_weights, distance_prior, mass_prior
    account: tuple[str, ...]  # the columns that were read, converted, ignored and filled in
    cautions: tuple[str, ...]
    selection: int = 0  # the index of its selection term
    number: int = 0  # its place among the bright events of the whole list, which names its random numbers

    @property
    def siren(self) -> Siren:
        event = self.event
        return Siren(
            float(without_velocity(event.redshift, event.peculiar_velocity_measured)),
            event.redshift_error,
            with_inclination(self.samples),
            self.weights,
            self.distance_power,
            viewing_angle=event.viewing_angle,
            viewing_angle_error=event.viewing_angle_error,
            viewing_angle_distance=event.viewing_angle_distance,
            selection=self.selection,
            sighting=sighting_of(event),
        )

    @property
    def prior(self) -> Array:
        """The density in the masses and the distance under which the samples are equally weighted, up to a factor."""
        return self.samples["luminosity_distance"] ** self.distance_power / (
            1 if self.weights is None else self.weights
        )

    @cached_property
    def has_two_black_holes(self) -> bool:
        """By its median masses in Planck15, whatever is fitted."""
        lighter = self.samples["mass_2"] / (1 + planck15_redshift(self.samples["luminosity_distance"]))
        return bool(self.quantiles(lighter, 0.5)[0] > HEAVIEST_STAR_MSUN)

    def quantiles(self, values: Array, *levels: float) -> Array:
        """Of a value that each sample has."""
        order = np.argsort(values)
        below = np.cumsum(np.ones(len(values)) if self.weights is None else self.weights[order])
        return values[order][np.searchsorted(below, below[-1] * np.array(levels))]


@contextmanager
def naming(event: str) -> Iterator[None]:
    """Put the event's name before any refusal."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{event}: {error}") from None


def sighting_of(event: Event) -> Sighting:
    """A dark event was searched only if the list says so, or how deep.

    One whose counterpart is not named stands as a burst, and `check_siren` refuses it for any model that would care.
    """
    own = tuple((name, getattr(event, name)) for name in THRESHOLDS if getattr(event, name) is not None)
    searched = not event.is_dark or event.limiting_magnitude is not None if event.searched is None else event.searched
    burst = event.counterpart not in ("kilonova", "none")
    return Sighting(burst, event.counterpart in ("kilonova", "both"), searched, own)


def with_inclination(columns: Mapping[str, Array]) -> Mapping[str, Array]:
    """Samples or injections that have none get an isotropic one, spread evenly at every distance.

    It changes nothing under a model that does not depend on the angle, and any other is refused.
    """
    if "theta_jn" in columns:
        return columns
    rank = np.argsort(np.argsort(columns["luminosity_distance"], kind="stable"))
    return {**columns, "theta_jn": np.arccos(1 - 2 * ((rank + 0.5) * _GOLDEN_RATIO % 1))}


def is_of_black_holes(model: Hypermodel) -> bool:
    return isinstance(model.population, BlackHolePopulation)


def depends_on_inclination(model: Hypermodel) -> bool:
    if not any(Channels.of(model.em)):
        return False
    return not (takes_any(model) and isinstance(cones := model.em.cones(model.middle), AngleCones) and cones.everywhere)


def load_siren(
    event: Event, usual_priors: tuple[str | None, str | None], prefer: str | None, opened: OpenFile
) -> RealSiren:
    """The usual priors, of distance and masses, serve where none is known. `prefer` picks among a file's analyses."""
    assert event.samples is not None
    samples = read_samples(event.samples, event.label, prefer, event.sample_weights, planck15_distance, opened)
    prior = sampling_prior(event, samples, *usual_priors)
    columns, weights, cautions = samples.columns, prior.weights, [*samples.cautions, *prior.cautions]
    count = len(columns["mass_1"])
    size = count if weights is None else effective_size(weights)
    if size < MIN_SAMPLES:
        raise InputError(
            f"{samples.path} has too few samples: {size:.0f} effective once its prior is divided out. "
            f"At least {MIN_SAMPLES} are needed."
        )
    if size < FEW_SAMPLES and not event.is_dark:
        cautions.append(f"it has only {size:.0f} effective samples, so look at its mixture in the report")
    if "theta_jn" not in columns and not event.is_dark:
        if np.isfinite(event.viewing_angle):
            raise InputError(f"{samples.path} has no inclination (theta_jn), which `viewing_angle` measures.")
        cautions.append("its samples have no inclination, so any viewing angle that is shown is the isotropic prior's")
    account = samples.account
    if count > MAX_SAMPLES:
        account += (f"rows: thinned to {MAX_SAMPLES:,}",)
        below = np.cumsum(np.ones(count) if weights is None else weights)
        rows = np.searchsorted(below, below[-1] * (np.arange(MAX_SAMPLES) + 0.5) / MAX_SAMPLES)
        rows, repeats = np.unique(rows, return_counts=True)
        columns = {name: values[rows] for name, values in columns.items()}
        weights = repeats.astype(float) if repeats.max() > 1 else None
    read_as = {
        "analysis": ", ".join(filter(None, (samples.format, samples.label, f"{count:,} samples"))),
        "sample_weights": samples.weighting,
        "distance_prior": prior.distance,
        "mass_prior": prior.masses,
    }
    plain = replace(event, samples=Path(str(event.samples)), network=None, injections=None)  # its run has those
    return RealSiren(plain, columns, weights, prior.distance_power, read_as, account, tuple(cautions))


def check_siren(real: RealSiren, model: Hypermodel, label: str) -> None:
    """Refuse an event that the model, which `label` names, cannot explain, or that does not say what it would need."""
    event = real.event
    if not event.is_dark and not any(Channels.of(model.em)):
        raise InputError(
            "it has a redshift, and the fitted model has no counterpart. Leave it out, or write `counterpart: none`."
        )
    if event.counterpart is None and not takes_any(model):
        raise InputError(
            f"the fitted model {label} depends on what its counterpart was, which the list does not say. "
            "Give it `counterpart`: burst, kilonova or both."
        )
    check_sighting(sighting_of(event), model, label)
    uses_samples = not event.is_dark or (
        model.mergers == "all" and not (model.has_classes and real.has_two_black_holes)
    )
    if uses_samples and "theta_jn" not in real.samples and depends_on_inclination(model):
        raise InputError(
            f"its samples have no inclination (theta_jn or cos_theta_jn), on which the fitted model {label} depends. "
            "Give samples that have it, or fit neglect alone."
        )
    if not model.has_classes:
        check_masses(real, model)
    if not event.is_dark:
        _check_distance(real, model)


def check_masses(real: RealSiren, model: Hypermodel) -> None:
    """For a model of one class of mergers."""
    distance = real.samples["luminosity_distance"]
    z = redshift_at(distance, model, model.middle) if real.event.is_dark else real.siren.redshift
    masses = np.array([real.samples["mass_1"], real.samples["mass_2"]]) / (1 + z)
    {"bns": _check_stars, "nsbh": _check_mixed_binary, "bbh": _check_black_holes}[model.population.name](
        real, masses, model
    )


def redshift_at(distance: Array, model: Hypermodel, p: Values) -> Array:
    """That of a wave's distance in Mpc."""
    grid = np.geomspace(1e-4, Z_LIMIT, 200)
    return np.interp(distance, model.population.cosmology.gw_distance(grid, p), grid)


def extreme_cosmologies(model: Hypermodel) -> list[dict[str, float]]:
    return corners({name: model.ranges[name] for name in model.population.cosmology.parameters})


def mass_priors(model: Hypermodel) -> str:
    """The keys to change, for a message."""
    return " and ".join(f"priors.{name}" for name in model.population.masses.parameters) or "the mass law"


def heaviest_star_msun(model: Hypermodel) -> float:
    """2.5 Msun, or more if a law in the priors puts over 0.135% of its stars above that."""
    law, heaviest = model.population.masses, HEAVIEST_STAR_MSUN
    for p in law.corners(model.ranges):
        masses, pairs = law.on_grid(p, 200)
        above = np.cumsum(pairs.sum(axis=0)[::-1])[::-1] / pairs.sum()
        heaviest = max(heaviest, float(masses[above > _RARE].max()))
    return heaviest


def black_hole_bounds_msun(model: Hypermodel) -> tuple[float, float]:
    """The lightest and the heaviest mass of any law in the priors."""
    from siren_dist.inference.lattice.geometry import trial_points

    assert isinstance(model.population, BlackHolePopulation)
    return model.population.mass_bounds(trial_points(model, 256))


def _check_stars(real: RealSiren, masses: Array, model: Hypermodel) -> None:
    """The event must more likely than not be of the population, and some law in the prior must come near it.

    The tail of a posterior is no evidence: GW230529's reaches two neutron stars, and its primary is not one.
    """
    first, second = (real.quantiles(each, 0.5)[0] for each in masses)
    cure = f"Check its masses and redshift, leave it out, or widen {mass_priors(model)}."
    if first > HEAVIEST_STAR_MSUN and first > (heaviest := heaviest_star_msun(model)):
        raise InputError(
            f"its source-frame masses are {first:.3g} and {second:.3g} Msun, and the fitted population is of two "
            f"neutron stars up to {heaviest:.2g} Msun. {cure}"
            + f" Black holes need sources={'bbh' if second > heaviest else 'nsbh'}, alone or in a list."
        )
    (low, high), width = model.mass_extent.centre, model.mass_extent.width[1]
    offset = np.hypot(*(masses - np.clip(masses.mean(axis=0), low, high))) / width
    if (nearest := real.quantiles(offset, 0.01)[0]) > _FAR:
        raise InputError(
            f"its source-frame masses, {first:.3g} and {second:.3g} Msun, are far outside the mass prior: "
            f"{nearest:.0f} standard deviations from any law with a mean from {low:g} to {high:g} and "
            f"a width up to {width:g}. {cure}"
        )


def _check_black_holes(real: RealSiren, masses: Array, model: Hypermodel) -> None:
    """The lighter body must more likely than not be a black hole, and some law in the priors must reach it."""
    lightest, heaviest = black_hole_bounds_msun(model)
    first, second = (real.quantiles(each, 0.5)[0] for each in masses)
    mass_1, mass_2, distance = (real.samples[name] for name in ("mass_1", "mass_2", "luminosity_distance"))
    stretches = (1 + redshift_at(distance, model, p) for p in (model.middle, *extreme_cosmologies(model)))
    shares = (np.average((mass_2 > lightest * x) & (mass_1 < heaviest * x), weights=real.weights) for x in stretches)
    if second < min(lightest, HEAVIEST_STAR_MSUN) or all(share < 0.01 for share in shares):
        raise InputError(
            f"its source-frame masses are {first:.3g} and {second:.3g} Msun, and the fitted population is of two black "
            f"holes from {lightest:.3g} to {heaviest:.3g} Msun. Leave it out, or widen the priors of the mass law."
        )


def _check_mixed_binary(real: RealSiren, masses: Array, model: Hypermodel) -> None:
    """The lighter body must more likely than not be a star, the heavier a hole, and some law must reach that hole."""
    from siren_dist.inference.lattice.geometry import trial_points

    assert isinstance(model.population, MixedBinaryPopulation)
    star = heaviest_star_msun(replace(model, population=model.population.of_stars))
    lightest, heaviest = model.population.hole_bounds(trial_points(model, 256))
    first, second = (real.quantiles(each, 0.5)[0] for each in masses)
    reached = np.average((lightest < masses[0]) & (masses[0] < heaviest), weights=real.weights)
    if second > star or first < min(lightest, HEAVIEST_STAR_MSUN) or reached < 0.01:
        raise InputError(
            f"its source-frame masses are {first:.3g} and {second:.3g} Msun, and the fitted population is of a black "
            f"hole from {lightest:.3g} to {heaviest:.3g} Msun and a neutron star up to {star:.2g}. Leave it out, or "
            "widen the priors of the mass laws."
        )


def _check_distance(real: RealSiren, model: Hypermodel) -> None:
    """Some cosmology in the prior must join the redshift to the distance. A wrong unit fails this."""
    redshift, cosmology = real.siren.redshift, model.population.cosmology
    reach = _FAR * model.measurement.redshift_std(redshift, real.event.redshift_error)
    z = np.array([max(redshift - reach, redshift / 10), redshift + reach])
    allowed = np.array([cosmology.gw_distance(z, p) for p in extreme_cosmologies(model)])
    near, middle, far = real.quantiles(real.samples["luminosity_distance"], 0.001, 0.5, 0.999)
    slack = np.exp(_FAR * model.measurement.lensing_std(redshift))
    if far * slack < allowed.min() or near / slack > allowed.max():
        raise InputError(
            f"its distance, {middle:.3g} Mpc, does not go with redshift {redshift:g}, which the "
            f"priors put at {allowed.min():.3g} to {allowed.max():.3g} Mpc. Check the redshift and "
            "priors.H0. If the samples are in Gpc, name the column luminosity_distance_Gpc."
        )

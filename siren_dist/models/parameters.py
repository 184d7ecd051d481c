"""Every hyperparameter: its meaning, its unit, its default truth and prior, and the values it can take."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import inf, prod
from typing import Any

import numpy as np

from siren_dist.constants import InputError

# Values by NAME: numbers, arrays that broadcast against the function's other arguments, or PyTensor variables.
Values = Mapping[str, Any]
Ranges = Mapping[str, tuple[float, float]]  # the lowest and the highest value, by NAME
_MOST_CORNERS = 256


@dataclass(frozen=True)
class Parameter:
    """A hyperparameter of a model.

    Parameters
    ----------
    long_name, units : str
        Its meaning and its unit, for the store and the report.
    truth : float
        The simulated value, unless `truth.NAME` gives another.
    prior : tuple or None
        The default prior, written as in the configuration. None fixes it at its truth.
    lower, upper : float
        The model holds from `lower` to `upper`, both included.
    vector : str
        The name of the vector that it is an entry of, if any: see `vector`.
    """

    long_name: str
    units: str
    truth: float
    prior: tuple[Any, ...] | None = None
    lower: float = -inf
    upper: float = inf
    vector: str = ""


def vector(name: str, entry: Parameter, truths: int | Sequence[float]) -> dict[str, Parameter]:
    """A parameter that comes as a vector: NAME_0, NAME_1 and so on. `truth.NAME` and `priors.NAME` set them all.

    Parameters
    ----------
    name : str
        The entries are called NAME_0, NAME_1 and so on.
    entry : Parameter
        What each entry is.
    truths : int or sequence of float
        Each entry's default truth; or their number, if all have that of `entry`.

    Returns
    -------
    dict of str to Parameter
    """
    values = [entry.truth] * truths if isinstance(truths, int) else truths
    return {
        f"{name}_{k}": replace(entry, long_name=f"{entry.long_name} {k}", truth=float(value), vector=name)
        for k, value in enumerate(values)
    }


def by_entry(given: Mapping[str, Any], known: Mapping[str, Parameter], are_truths: bool) -> dict[str, Any]:
    """Priors or truths, with a vector's given to each entry that has none of its own. Its truth may be a list."""
    spread: dict[str, Any] = {}
    for name, value in given.items():
        entries = [entry for entry, each in known.items() if each.vector == name]
        values = list(value) if entries and are_truths and np.ndim(value) == 1 else [value] * len(entries)
        if len(values) != len(entries):
            raise InputError(f"truth.{name} has {len(values)} values: give {len(entries)}, or one number for all.")
        spread |= dict(zip(entries, values, strict=True))
    vectors = {each.vector for each in known.values()}
    return spread | {name: value for name, value in given.items() if name not in vectors}


POPULATION = {
    "H0": Parameter("Hubble constant", "km s-1 Mpc-1", 70.0, (20.0, 140.0), 1.0, 1000.0),
    "Om0": Parameter("matter density", "1", 0.3, (0.1, 0.5), 0.0, 1.0),
    "w0": Parameter("dark energy equation of state today", "1", -1.0, None, -4.0, 1.0),
    "wa": Parameter("evolution of the dark energy equation of state", "1", 0.0, None, -5.0, 5.0),
    "Xi0": Parameter("ratio of GW to luminosity distance at high redshift", "1", 1.0, None, 0.3, 10.0),
    "n_xi": Parameter("redshift index of modified propagation", "1", 2.0, None, 0.0, 5.0),
    "gamma": Parameter("slope of the merger rate below its peak", "1", 1.5, (-2.0, 5.0), -15.0, 15.0),
    "kappa": Parameter("slope of the merger rate above its peak", "1", 5.0, (0.0, 10.0), -5.0, 20.0),
    "z_peak": Parameter("redshift of the merger rate's turnover", "1", 2.0, (0.5, 3.5), 0.0, 10.0),
    "mass_mean": Parameter("mean source-frame mass", "Msun", 1.3, (1.0, 1.6), 0.8, 3.0),
    "mass_std": Parameter("standard deviation of source-frame masses", "Msun", 0.09, (0.02, 0.3), 0.005, 0.5),
}

OTHER_LAWS = {
    "heavy_mass_mean": Parameter("mean mass of the heavier peak", "Msun", 1.8, (1.6, 2.1), 0.8, 3.0),
    "heavy_mass_std": Parameter("standard deviation of the heavier peak", "Msun", 0.21, (0.05, 0.3), 0.005, 0.5),
    "heavy_share": Parameter("share of the stars in the heavier peak", "1", 0.35, (0.0, 1.0), 0.0, 1.0),
    "mass_min": Parameter("lower edge of the source-frame masses", "Msun", 1.2, (1.0, 1.4), 0.5, 3.0),
    "mass_max": Parameter("upper edge of the source-frame masses", "Msun", 2.0, (1.6, 2.6), 1.0, 5.0),
    "mass_edge_width": Parameter("width of those edges, over the mass", "1", 0.015, None, 0.003, 0.04),
    "mass_slope": Parameter("power-law index of the masses", "1", -2.0, (-6.0, 4.0), -12.0, 10.0),
    "delay_slope": Parameter("power-law index of the delay to merger", "1", 1.83, (0.5, 3.0), 0.0, 5.0),
    "delay_min": Parameter("shortest delay to merger", "Myr", 184.0, ("loguniform", 10.0, 400.0), 1.0, 420.0),
}

# It has no default prior: a fit has it only if `priors.merger_rate` is given. The key `merger_rate` is its truth.
# GWTC-5 (arXiv:2605.27226) has two models of the masses. They give 59 (15 to 155) and 23 (5 to 78) for neutron-star
# pairs, as github.com/weizmannk/cbc-population-distributions quotes them. The default is the first.
MERGER_RATE = Parameter("merger rate at z = 0", "Gpc-3 yr-1", 59.0, None, 0.0, 1e6)

EMISSION = {
    "theta_core": Parameter("core angle of the jet", "deg", 3.27, (0.5, 15.0), 0.01, 90.0),
    "log10_A0": Parameter("log10 of the on-axis luminosity", "log10(erg s-1)", 51.43, (50.43, 52.43), 30, 60),
    "flux_threshold": Parameter("flux threshold of the burst monitor", "erg s-1 cm-2", 2e-7, None, 1e-20),
    "jet_slope": Parameter("power-law index of the jet's wings", "1", 4.0, (2.0, 8.0), 1.0, 50.0),
    "theta_flat": Parameter("half-angle of the jet's flat top", "deg", 0.0, (0.0, 10.0), 0.0, 90.0),
    **{
        f"theta_step{k}": Parameter(f"width of the jet's ring {k}", "deg", 3.5, ("loguniform", 0.3, 30.0), 0, 90)
        for k in (1, 2, 3, 4)
    },
    "luminosity_scatter": Parameter("scatter of log10 luminosity", "dex", 0.3, (0.02, 1.0), 0.001, 2.0),
    "theta_edge": Parameter("angle of the sigmoid's edge", "deg", 11.0, (2.0, 45.0), 0.0, 90.0),
    "theta_width": Parameter("width of the sigmoid's edge", "deg", 2.0, (1.0, 10.0), 0.5, 90.0),
    **{
        f"a{k}": Parameter(f"polynomial coefficient {k}", f"rad-{k}", truth, ("loguniform", 0.01, 1e4), 0.0)
        for k, truth in enumerate((0.1, 1.0, 10.0, 500.0), start=1)
    },
    "z_min": Parameter("lowest redshift of a counterpart", "1", 0.0, None, 0.0, 10.0),
    "z_max": Parameter("highest redshift of a counterpart", "1", 1.0, None, 0.001, 10.0),
    "mass_limit": Parameter("total mass at which half launch a jet", "Msun", 2.8, (2.2, 3.4), 1.0, 10.0),
    "mass_limit_width": Parameter("width of the limit on total mass", "Msun", 0.05, None, 0.02, 1.0),
    "luminosity_slope": Parameter("power-law index of the bursts' luminosities", "1", 3.2, None, 2.5, 6.0),
    "peak_energy": Parameter("peak energy of the spectrum on the axis", "keV", 17_700.0, None, 10.0, 100_000.0),
    "peak_slope": Parameter("power-law index of the peak energy against the angle", "1", 1.9, None, 0.0, 10.0),
    "theta_wing": Parameter("angle beyond which the jet's slopes change", "deg", 57.3, None, 1.0, 1000.0),
    "wing_slope": Parameter("power-law index of the luminosity beyond theta_wing", "1", 1.6, None, -5.0, 50.0),
    "wing_peak_slope": Parameter("power-law index of the peak energy beyond theta_wing", "1", 1.1, None, -5.0, 10.0),
    "photon_flux_threshold": Parameter("photon flux that triggers half the time", "s-1 cm-2", 3.0, None, 1e-3, 1e4),
    "jet_fraction": Parameter("share of the mergers that launch a jet", "1", 1.0, (0.0, 1.0), 0.0, 1.0),
    "kilonova_magnitude": Parameter("absolute peak magnitude, face-on", "mag", -16.0, (-17.5, -14.5), -25.0, -5.0),
    "kilonova_dimming": Parameter("dimming of the kilonova, edge-on", "mag", 1.0, (0.0, 3.0), 0.0, 10.0),
    "kilonova_scatter": Parameter("scatter of the kilonovae's magnitudes", "mag", 0.5, None, 0.01, 3.0),
    "kilonova_temperature": Parameter("black-body temperature of the kilonova", "K", 7000.0, None, 2500.0, 30_000.0),
    "limiting_magnitude": Parameter("limiting magnitude of the search", "mag", 22.0, None, 5.0, 35.0),
}

# A model has one of these only if `truth` or `priors` names it.
SYSTEMATICS = {
    "distance_scale": Parameter("factor by which a wave's distance reads too long", "1", 1.0, None, 0.5, 2.0),
    "viewing_angle_offset": Parameter("offset common to all measured viewing angles", "deg", 0.0, None, -30.0, 30.0),
}
# And one of these only if `priors` does. The key of the same name under `measurement` is its truth.
SCATTERS = {
    "peculiar_velocity": Parameter("rms of the unmeasured peculiar velocities", "km s-1", 0.0, None, 0.0, 5000.0),
    "lensing": Parameter("rms of ln(GW distance) from lensing, at z = 1", "1", 0.0, None, 0.0, 0.1),
}
OPTIONAL = SYSTEMATICS | SCATTERS | {"merger_rate": MERGER_RATE}

PARAMETERS = POPULATION | OTHER_LAWS | EMISSION


def default_truth(parameters: Mapping[str, Parameter] = PARAMETERS) -> dict[str, float]:
    return {name: parameter.truth for name, parameter in parameters.items()}


def named(*names: str) -> dict[str, Parameter]:
    """Built-in parameters, for a model that uses them."""
    return {name: PARAMETERS.get(name) or OPTIONAL[name] for name in names}


def corners(ranges: Ranges) -> list[dict[str, float]]:
    """Every combination of the ends of these ranges; or, of more than eight ranges, a fixed sample of 256 of them."""
    ends = [list(dict.fromkeys(pair)) for pair in ranges.values()]
    if prod(map(len, ends)) <= _MOST_CORNERS:
        return [dict(zip(ranges, values, strict=True)) for values in itertools.product(*ends)]
    sides = np.random.default_rng(0).integers(2, size=(_MOST_CORNERS, len(ranges)))
    sides[0], sides[1] = 0, 1
    return [{name: pair[side] for (name, pair), side in zip(ranges.items(), row, strict=True)} for row in sides]

"""The LVK's laws of black-hole masses. Masses are in the source frame, in Msun.

In both, a mixture of power laws and peaks is normalised before its light end is tapered, so a peak's share is the
LVK's own parameter. The secondary follows mass^pairing, with a taper too.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import exprel, log_ndtr

from siren_dist.constants import Array
from siren_dist.models.black_hole_masses import PairedMasses
from siren_dist.models.parameters import Parameter, Values

_PEAK_REACH = 6.0  # standard deviations
_TAPER_RESOLUTION = 0.2  # a taper rises as steeply as the integral of a Gaussian whose std is this share of its width


def taper(mass: Array, start: Array | float, width: Array | float) -> Array:
    """1 / (1 + exp(1/x - 1/(1 - x))) with x = (mass - start) / width: it rises from 0 at x = 0 to 1 at x = 1."""
    x = np.clip((mass - start) / width, 0.0125, 0.98)  # there it is 5e-35, and within 1e-21 of 1
    return (x > 0.0125) / (1 + np.exp((1 - 2 * x) / (x * (1 - x))))


def taper_resolution(start: Array, width: Array) -> Array:
    """The `relative_resolution` of a taper."""
    return _TAPER_RESOLUTION * width / start


def partners(mass: Array, pairing: Array, start: Array, width: Array) -> Array:
    """The secondary's law: mass^pairing, with a taper."""
    return np.exp(pairing * np.log(mass / 30)) * taper(mass, start, width)


def peak(mass: Array, mean: Array | float, std: Array | float, least: Array | float, share: Array | float) -> Array:
    """A Gaussian that holds `share` above the mass `least`."""
    log_height = np.log((share + 1e-30) / ((2 * np.pi) ** 0.5 * std)) - log_ndtr((mean - least) / std)
    # The limits keep it within single precision, even where a peak has drifted far below the least mass.
    return np.exp(np.clip(log_height - ((mass - mean) * (0.5**0.5 / std)) ** 2, -65.0, 20.0))


def _power_integral(slope: Array | float, log_end: Array | float) -> Array:
    """The integral of x^-slope from 1 to exp(log_end)."""
    return log_end * exprel((1 - slope) * log_end)


def _mass(long_name: str, truth: float, prior: tuple[float, float]) -> Parameter:
    return Parameter(long_name, "Msun", truth, prior, 1.5, 300.0)


def _width(long_name: str, truth: float, prior: tuple[float, float]) -> Parameter:
    return Parameter(long_name, "Msun", truth, prior, 0.05, 50.0)


def _slope(long_name: str, truth: float, prior: tuple[float, float]) -> Parameter:
    return Parameter(long_name, "1", truth, prior, -4.0, 12.0)


def _share(long_name: str, truth: float, prior: tuple[float, float]) -> Parameter:
    return Parameter(long_name, "1", truth, prior, 0.0, 1.0)


@dataclass(frozen=True)
class PowerLawPeak(PairedMasses):
    """GWTC-3's Power Law + Peak (arXiv:2111.03634), which is gwpopulation's SinglePeakSmoothedMassDistribution.

    P(m) = [(1 - peak_share) m^-slope / norm, from min to max, + peak_share N(m; peak_mean, peak_std)] T(m)
    S(m) = m^pairing T(m), where T is the `taper` from min to min + taper
    """

    parameters = {  # noqa: RUF012
        "bbh_slope": _slope("index of the primary masses' falling power law", 3.4, (0.0, 8.0)),
        "bbh_pairing": _slope("power-law index of the mass ratio", 1.1, (-2.0, 7.0)),
        "bbh_min": _mass("least black-hole mass", 5.1, (2.0, 10.0)),
        "bbh_taper": _width("width of the taper above the least mass", 4.8, (1.0, 10.0)),
        "bbh_max": _mass("upper end of the power law", 87.0, (50.0, 150.0)),
        "bbh_peak_mean": _mass("mean mass of the peak", 34.0, (20.0, 50.0)),
        "bbh_peak_std": _width("standard deviation of the peak", 3.6, (1.0, 10.0)),
        "bbh_peak_share": _share("share of the primaries in the peak, before the taper", 0.039, (0.0, 0.3)),
    }

    def primary(self, mass: Array, p: Values) -> Array:
        least, share = p["bbh_min"], p["bbh_peak_share"]
        height = (1 - share) / (least * _power_integral(p["bbh_slope"], np.log(p["bbh_max"] / least)))
        power_law = height * np.exp(p["bbh_slope"] * (np.log(least) - np.log(mass))) * (mass <= p["bbh_max"])
        mixture = power_law + peak(mass, p["bbh_peak_mean"], p["bbh_peak_std"], least, share)
        return mixture * taper(mass, least, p["bbh_taper"])

    def secondary(self, mass: Array, p: Values) -> Array:
        return partners(mass, p["bbh_pairing"], p["bbh_min"], p["bbh_taper"])

    def bounds_msun(self, p: Values) -> tuple[Array, Array]:
        return p["bbh_min"], np.maximum(p["bbh_max"], p["bbh_peak_mean"] + _PEAK_REACH * p["bbh_peak_std"])

    def edges_msun(self, p: Values) -> Sequence[Array]:
        return (p["bbh_max"],)

    def relative_resolution(self, p: Values) -> Array:
        return np.minimum(p["bbh_peak_std"] / p["bbh_peak_mean"], taper_resolution(p["bbh_min"], p["bbh_taper"]))


@dataclass(frozen=True)
class TwoPeaks(PairedMasses):
    """GWTC-5's broken power law and two peaks, with the form and the values that koustavchandra/gwforge quotes.

    P(m) = [(1 - both peaks' shares) B(m) + the sum over the two peaks of share N(m; mean, std)] T(m; min, taper)
    B(m) = (m / break)^-low_slope / norm from min to the break, and (m / break)^-high_slope / norm up to `heaviest`
    S(m) = m^pairing T(m; secondary_min, secondary_taper)

    Every primary needs a partner, so `bbh_min` stands in for a `bbh_secondary_min` that is above it.
    Peaks whose shares add up to more than 1 leave none to the power law.
    """

    heaviest: float = 300.0  # Msun

    parameters = {  # noqa: RUF012
        "bbh_low_slope": _slope("index of the falling power law below the break", 1.46, (-2.0, 6.0)),
        "bbh_high_slope": _slope("index of the falling power law above the break", 5.10, (1.0, 10.0)),
        "bbh_break": _mass("mass at which the power law breaks", 38.0, (20.0, 60.0)),
        "bbh_low_peak_mean": _mass("mean mass of the lighter peak", 9.99, (6.0, 15.0)),
        "bbh_low_peak_std": _width("standard deviation of the lighter peak", 0.66, (0.3, 3.0)),
        "bbh_low_peak_share": _share("share of the primaries in the lighter peak, before the taper", 0.523, (0.0, 0.8)),
        "bbh_high_peak_mean": _mass("mean mass of the heavier peak", 33.3, (20.0, 50.0)),
        "bbh_high_peak_std": _width("standard deviation of the heavier peak", 4.58, (1.0, 10.0)),
        "bbh_high_peak_share": _share(
            "share of the primaries in the heavier peak, before the taper", 0.057, (0.0, 0.2)
        ),
        "bbh_pairing": _slope("power-law index of the mass ratio", 0.80, (-2.0, 7.0)),
        "bbh_min": _mass("least primary mass", 4.49, (3.0, 8.0)),
        "bbh_taper": _width("width of the primaries' taper", 3.12, (1.0, 10.0)),
        "bbh_secondary_min": _mass("least secondary mass", 3.49, (2.0, 6.0)),
        "bbh_secondary_taper": _width("width of the secondaries' taper", 5.60, (1.0, 10.0)),
    }

    def primary(self, mass: Array, p: Values) -> Array:
        least, log_break = p["bbh_min"], np.log(p["bbh_break"])
        low_slope, high_slope = p["bbh_low_slope"], p["bbh_high_slope"]
        below = -_power_integral(low_slope, np.log(least) - log_break)
        above = _power_integral(high_slope, np.log(self.heaviest / p["bbh_break"]))
        share = np.maximum(1 - p["bbh_low_peak_share"] - p["bbh_high_peak_share"], 0)
        height = share / (p["bbh_break"] * (below + above))
        offset = log_break - np.log(mass)
        mixture = height * np.exp(high_slope * offset + (low_slope - high_slope) * np.maximum(offset, 0))
        for name in ("bbh_high_peak", "bbh_low_peak"):
            mixture = mixture + peak(mass, p[f"{name}_mean"], p[f"{name}_std"], least, p[f"{name}_share"])
        return mixture * (taper(mass, least, p["bbh_taper"]) * (mass <= self.heaviest))

    def secondary(self, mass: Array, p: Values) -> Array:
        return partners(mass, p["bbh_pairing"], self.bounds_msun(p)[0], p["bbh_secondary_taper"])

    def bounds_msun(self, p: Values) -> tuple[Array, float]:
        return np.minimum(p["bbh_min"], p["bbh_secondary_min"]), self.heaviest

    def relative_resolution(self, p: Values) -> Array:
        peaks = [p[f"{name}_std"] / p[f"{name}_mean"] for name in ("bbh_low_peak", "bbh_high_peak")]
        tapers = [taper_resolution(p[f"{name}_min"], p[f"{name}_taper"]) for name in ("bbh", "bbh_secondary")]
        return np.minimum.reduce(np.broadcast_arrays(*peaks, *tapers))

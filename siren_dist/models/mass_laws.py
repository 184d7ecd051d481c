"""Laws of neutron-star masses beside the paper's Gaussian. Masses are in the source frame, in Msun."""

from dataclasses import dataclass, replace

import numpy as np

from siren_dist.models.masses import IndependentMasses, log_gaussian
from siren_dist.models.parameters import PARAMETERS, Values, named
from siren_dist.models.tensors import ArrayLibrary, Operand, Tensor

_EDGE_REACH = 12.0  # widths: a logistic edge has fallen to 6e-6 there
_PEAK_REACH = 5.0  # standard deviations


@dataclass(frozen=True)
class PowerLawMasses(IndependentMasses):
    """p(m) is proportional to m^mass_slope from mass_min to mass_max, with soft edges so that a fit has no wall.

    With s the logistic function, w = mass_edge_width and k = mass_slope + 1,

        p(m) = m^(k - 1) [s(ln(m / mass_min) / w) - s(ln(m / mass_max) / w)] / norm
        norm = (mass_max^k - mass_min^k) / k  x  pi k w / sin(pi k w)
    """

    parameters = named("mass_min", "mass_max", "mass_edge_width", "mass_slope")

    def slope(self, p: Values) -> Tensor:
        return p["mass_slope"]

    def log_star_density(self, mass: Operand, p: Values, xp: ArrayLibrary = np) -> Tensor:
        k, width, half = self.slope(p) + 1, p["mass_edge_width"], xp.log(p["mass_max"] / p["mass_min"]) / 2
        log_mass = xp.log(mass)
        offset = log_mass - xp.log(p["mass_min"]) - half  # from the middle
        # The bracket is sinh(half / w) / (cosh(half / w) + cosh(offset / w)). Here each is over exp(half / w) / 2.
        inner, outer = xp.exp(-2 * half / width), xp.clip(offset / width, -500.0 - half / width, 500.0 + half / width)
        edges = xp.exp(outer - half / width) + xp.exp(-outer - half / width)
        size = xp.sqrt(k**2 + 1e-10)  # the norm is even in k, and has no pole at 0
        norm = 2 * xp.sinh(size * half) * np.pi * width / xp.sin(np.pi * size * width)
        return k * offset - log_mass - xp.log((1 + inner + edges) * norm / (1 - inner))

    def bounds_msun(self, p: Values) -> tuple[Operand, Operand]:
        reach = np.exp(_EDGE_REACH * p["mass_edge_width"])
        return p["mass_min"] / reach, p["mass_max"] * reach

    def scale_msun(self, p: Values) -> tuple[Operand, Operand]:
        span = p["mass_max"] - p["mass_min"]
        lean = self.slope(p) * span / (p["mass_max"] + p["mass_min"])
        return p["mass_min"] + span * (0.5 + lean / (36 + 6 * lean**2) ** 0.5), span / 12**0.5

    def resolution_msun(self, p: Values) -> Tensor:
        return 1.5 * p["mass_edge_width"] * p["mass_min"]


@dataclass(frozen=True)
class UniformMasses(PowerLawMasses):
    """Flat from mass_min to mass_max, with the same soft edges."""

    parameters = named("mass_min", "mass_max", "mass_edge_width")

    def slope(self, p: Values) -> Tensor:
        return 0.0


@dataclass(frozen=True)
class BimodalMasses(IndependentMasses):
    """p(m) = (1 - heavy_share) N(mass_mean, mass_std) + heavy_share N(heavy_mass_mean, heavy_mass_std).

    The truths are the two peaks that Alsing, Silva and Berti (2018) find in the Galaxy, without their upper cut.
    """

    parameters = {
        name: replace(PARAMETERS[name], truth=truth) for name, truth in (("mass_mean", 1.34), ("mass_std", 0.07))
    } | named("heavy_mass_mean", "heavy_mass_std", "heavy_share")

    def log_star_density(self, mass: Operand, p: Values, xp: ArrayLibrary = np) -> Tensor:
        light = log_gaussian(mass, p["mass_mean"], p["mass_std"], xp, 1 - p["heavy_share"] + 1e-30)
        heavy = log_gaussian(mass, p["heavy_mass_mean"], p["heavy_mass_std"], xp, p["heavy_share"] + 1e-30)
        return xp.maximum(light, heavy) + xp.log(1 + xp.exp(-xp.minimum(abs(light - heavy), 50.0)))

    def bounds_msun(self, p: Values) -> tuple[Operand, Operand]:
        light, heavy = _PEAK_REACH * p["mass_std"], _PEAK_REACH * p["heavy_mass_std"]
        return (
            np.minimum(p["mass_mean"] - light, p["heavy_mass_mean"] - heavy),
            np.maximum(p["mass_mean"] + light, p["heavy_mass_mean"] + heavy),
        )

    def scale_msun(self, p: Values) -> tuple[Operand, Operand]:
        share, apart = p["heavy_share"], p["heavy_mass_mean"] - p["mass_mean"]
        variance = (1 - share) * (p["mass_std"] ** 2 + share * apart**2) + share * p["heavy_mass_std"] ** 2
        return p["mass_mean"] + share * apart, variance**0.5

    def resolution_msun(self, p: Values) -> Tensor:
        return np.minimum(p["mass_std"], p["heavy_mass_std"])

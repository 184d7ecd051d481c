"""Mixed binaries: a black hole from a law of its own, with a neutron star from the neutron stars' law.

Masses are in the source frame, in Msun. The hole has a black hole's spin and no tides.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from siren_dist.constants import Array
from siren_dist.models.black_hole_laws import taper
from siren_dist.models.black_hole_masses import PairedMasses
from siren_dist.models.black_hole_spins import spin_quantile
from siren_dist.models.black_holes import BlackHoleRate, prefixed
from siren_dist.models.disruption import least_spin
from siren_dist.models.masses import GaussianMasses, IndependentMasses
from siren_dist.models.parameters import Parameter, Values, default_truth
from siren_dist.models.population import Population

PREFIX = "nsbh_"
RADIUS = "nsbh_star_radius"
_LIGHTEST_STAR_MSUN = 0.5
_STAR_MARGIN = 2.0  # of the star law's resolution, by which its bounds are widened

# GWTC-5 (arXiv:2605.27226) has 14 and 16 in its two models, as weizmannk/cbc-population-distributions quotes them.
MERGER_RATE = Parameter("merger rate of mixed binaries at z = 0", "Gpc-3 yr-1", 14.0, None, 0.0, 1e6)

# The holes of mixed binaries are lighter than those of pairs. These take the place of any built-in law's own.
_LIGHT_END = {
    "bbh_min": Parameter("least mass of a mixed binary's hole", "Msun", 3.0, (2.0, 6.0), 1.5, 300.0),
    "bbh_taper": Parameter("width of the taper above that least mass", "Msun", 1.0, None, 0.05, 50.0),
}


@dataclass(frozen=True)
class HolePowerLaw(PairedMasses):
    """P(m) = m^-slope T(m) from min to max, where T is the `taper`.

    The truths are assumptions: they span the holes of the few mixed binaries that have been seen.
    """

    parameters = {  # noqa: RUF012
        "bbh_slope": Parameter("index of the holes' falling power law", "1", 2.0, (-2.0, 6.0), -4.0, 12.0),
        **_LIGHT_END,
        "bbh_max": Parameter("greatest mass of a mixed binary's hole", "Msun", 15.0, (9.0, 30.0), 1.5, 300.0),
    }

    def primary(self, mass: Array, p: Values) -> Array:
        power_law = np.exp(-p["bbh_slope"] * np.log(mass / 6))
        return power_law * taper(mass, p["bbh_min"], p["bbh_taper"]) * (mass <= p["bbh_max"])

    def secondary(self, mass: Array, p: Values) -> Array:
        return self.primary(mass, p)

    def bounds_msun(self, p: Values) -> tuple[Array, Array]:
        return p["bbh_min"], p["bbh_max"]

    def edges_msun(self, p: Values) -> Sequence[Array]:
        return (p["bbh_max"],)


class _Noting(dict[str, Any]):
    """Values that note which of them are asked for."""

    def __init__(self, values: Values) -> None:
        super().__init__(values)
        self.asked: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        self.asked.add(name)
        return super().__getitem__(name)


@dataclass(frozen=True)
class HoleAndStar(PairedMasses):
    """The primaries of a law of black holes, with `nsbh_` before their parameters' names, and one neutron star."""

    hole: PairedMasses = field(default_factory=HolePowerLaw)
    star: IndependentMasses = field(default_factory=GaussianMasses)

    @cached_property
    def _hole_names(self) -> dict[str, str]:
        """Our name for each parameter that the hole's primaries depend on. Those of its secondaries are left out."""
        values = _Noting(default_truth(self.hole.parameters))
        self.hole.primary(np.array([10.0]), values)
        return {name: prefixed(name, PREFIX) for name in self.hole.parameters if name in values.asked}

    @cached_property
    def parameters(self) -> Mapping[str, Parameter]:  # type: ignore[override]
        is_built_in = type(self.hole).__module__.startswith("siren_dist.")
        own = {**self.hole.parameters, **(_LIGHT_END if is_built_in else {})}
        renamed = {
            ours: replace(own[name], vector=own[name].vector and prefixed(own[name].vector, PREFIX))
            for name, ours in self._hole_names.items()
        }
        return renamed | dict(self.star.parameters)

    def of_hole(self, p: Values) -> Values:
        """The values under the names that `hole` knows."""
        return default_truth(self.hole.parameters) | {name: p[ours] for name, ours in self._hole_names.items()}

    def _star_bounds(self, p: Values) -> tuple[Array, Array]:
        (lightest, heaviest), margin = self.star.bounds_msun(p), _STAR_MARGIN * self.star.resolution_msun(p)
        return np.maximum(lightest - margin, _LIGHTEST_STAR_MSUN), heaviest + margin

    def primary(self, mass: Array, p: Values) -> Array:
        return self.hole.primary(mass, self.of_hole(p))

    @np.errstate(over="ignore", divide="ignore")  # a far tail may leave the range of single precision
    def secondary(self, mass: Array, p: Values) -> Array:
        lightest, heaviest = self._star_bounds(p)
        log_density = self.star.log_star_density(np.clip(mass, lightest, heaviest), p)
        return np.exp(np.fmax(log_density, -60.0)) * ((lightest <= mass) & (mass <= heaviest))

    def bounds_msun(self, p: Values) -> tuple[Array, Array | float]:
        return self._star_bounds(p)[0], self.hole.bounds_msun(self.of_hole(p))[1]

    def heaviest_secondary_msun(self, p: Values) -> Array:
        return self._star_bounds(p)[1]

    def edges_msun(self, p: Values) -> Sequence[Array | float]:
        return self.hole.edges_msun(self.of_hole(p))

    def relative_resolution(self, p: Values) -> Array:
        of_star = self.star.resolution_msun(p) / self.star.scale_msun(p)[0]
        return np.minimum(self.hole.relative_resolution(self.of_hole(p)), of_star)


@dataclass(frozen=True)
class MixedBinaryPopulation(Population):
    """`rate` may be any rate law: its parameters get the prefix here."""

    masses: HoleAndStar = field(default_factory=HoleAndStar)  # type: ignore[assignment]

    name: ClassVar[str] = "nsbh"
    rate_name: ClassVar[str] = "nsbh_merger_rate"
    rate_parameter: ClassVar[Parameter] = MERGER_RATE

    def __post_init__(self) -> None:
        if not isinstance(self.rate, BlackHoleRate):
            object.__setattr__(self, "rate", BlackHoleRate(self.rate, PREFIX))

    @property
    def parameters(self) -> dict[str, Parameter]:
        radius = Parameter("radius of a neutron star, for its disruption", "km", 12.0, None, 8.0, 20.0)
        return super().parameters | {RADIUS: radius}

    @property
    def of_stars(self) -> Population:
        """Pairs of its stars, at its own rate: what the code for counterparts takes."""
        return Population(self.cosmology, self.rate, self.masses.star)

    def hole_bounds(self, p: Values) -> tuple[float, float]:
        """The lightest and the heaviest black hole in Msun, at any of these values."""
        return float(np.min(self.masses.hole.bounds_msun(self.masses.of_hole(p))[0])), self.mass_bounds(p)[1]

    def draw_bodies(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        return {"chi_1": spin_quantile(rng.random(n)), "lambda_1": np.zeros(n)}

    def leaves_matter(self, sources: Mapping[str, Array], truth: Values) -> np.ndarray:
        hole, star = (sources[name] / (1 + sources["redshift"]) for name in ("mass_1", "mass_2"))
        return sources["chi_1"] >= least_spin(hole, star, truth[RADIUS])

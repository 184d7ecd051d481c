"""The law of a binary's two masses. All are in the source frame and in Msun, unless a name says otherwise."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from siren_dist.constants import Array
from siren_dist.models.cones import inverse_cdf
from siren_dist.models.drift import DRIFT, LONGEST_LEVER, drifted_ranges, drifts, lever
from siren_dist.models.parameters import Parameter, Ranges, Values, corners, named
from siren_dist.models.subclasses import overrides, refuse_overrides
from siren_dist.models.tensors import ArrayLibrary, Operand, Tensor

_DRAW_CELLS = 400  # along each mass
_DRAW_NODES = 4096  # of one star's mass


@dataclass(frozen=True)
class MassExtent:
    """What a law can be anywhere within its priors. Pairs are the least and the greatest value, in Msun."""

    bounds: tuple[float, float]
    centre: tuple[float, float]
    width: tuple[float, float]
    finest: float  # the narrowest peak or edge, over the law's centre
    features: float  # how many of the narrowest peak or edge fit between the law's bounds


@dataclass(frozen=True)
class MassLaw(ABC):
    """A law of the two masses. A subclass names its `parameters`, and gives `log_density` and `bounds_msun`."""

    parameters: ClassVar[Mapping[str, Parameter]] = {}

    def __init_subclass__(cls) -> None:
        refuse_overrides(cls, MassLaw, ("log_detector_density",), "`log_density`")

    @abstractmethod
    def log_density(self, mass_1: Operand, mass_2: Operand, p: Values, xp: ArrayLibrary = np) -> Tensor:
        """ln of the density of the two source-frame masses.

        Parameters
        ----------
        mass_1, mass_2 : array
            The heavier and the lighter mass, in Msun.
        p : mapping
            Each parameter's value by name. Values broadcast against the masses.
        xp : module
            The array library, NumPy or ``pytensor.tensor``.

        Returns
        -------
        array
            ln of a density in Msun^-2, which integrates to 1 over mass_1 >= mass_2.
        """

    @abstractmethod
    def bounds_msun(self, p: Values) -> tuple[Operand, Operand]:
        """The range of the law. At most about one star in 10,000 may lie outside it.

        Parameters
        ----------
        p : mapping
            Each parameter's value by name.

        Returns
        -------
        tuple
            The lightest and the heaviest mass, in Msun.
        """

    def scale_msun(self, p: Values) -> tuple[Operand, Operand]:
        """The law's rough centre and width in Msun. They guide injections and samplers, and change no result."""
        lightest, heaviest = self.bounds_msun(p)
        return (lightest + heaviest) / 2, (heaviest - lightest) / 5

    def resolution_msun(self, p: Values) -> Tensor:
        """The step of integrals over the law. Override it for a law with finer features than the default.

        Parameters
        ----------
        p : mapping
            Each parameter's value by name.

        Returns
        -------
        array
            The width of the narrowest peak or edge, in Msun. By default, 1/32 of the law's range.
        """
        lightest, heaviest = self.bounds_msun(p)
        return (heaviest - lightest) / 32

    def draw(self, n: int, p: Values, rng: np.random.Generator) -> tuple[Array, Array]:
        """`n` pairs of masses in Msun, the heavier first. By default they come from the density on a fine grid."""
        masses, probability = self.on_grid(p, _DRAW_CELLS)
        cells = rng.choice(probability.size, n, p=probability.ravel() / probability.sum())
        pairs = masses[np.array(np.divmod(cells, _DRAW_CELLS))] + (masses[1] - masses[0]) * (rng.random((2, n)) - 0.5)
        return pairs.max(axis=0), pairs.min(axis=0)

    @property
    def is_gaussian(self) -> bool:
        """Whether the masses are independent Gaussians of `scale_msun`, whose integrals have faster forms."""
        return False

    @property
    def of_one_star(self) -> "IndependentMasses | None":
        """The law itself, if each star's mass is drawn from it apart. Its integrals then have faster forms."""
        return None

    def log_detector_density(
        self, mass_1: Operand, mass_2: Operand, z: Operand, p: Values, xp: ArrayLibrary = np
    ) -> Tensor:
        """ln of the density of detector-frame masses, in either order, at redshift z."""
        if self.is_gaussian:
            mean, std = (each * (1 + z) for each in self.scale_msun(p))
            return gaussian_exponent(mass_1, mass_2, mean, std) - xp.log(np.pi * std**2)
        heavier, lighter = xp.maximum(mass_1, mass_2), xp.minimum(mass_1, mass_2)
        return self.log_density(heavier / (1 + z), lighter / (1 + z), p, xp) - 2 * xp.log1p(z)

    def on_grid(self, p: Values, cells: int) -> tuple[Array, Array]:
        """The centres (cell, ...) of even cells between the bounds, and the probability (cell, cell, ...) of each pair.

        Pairs count in both orders. Any further axes are those of the parameters' values.
        """
        zero = np.zeros(np.broadcast_shapes(*(np.shape(p[name]) for name in self.parameters)))
        lightest, heaviest = self.bounds_msun(p)
        lightest = np.maximum(lightest, 0.0) + zero
        step = (heaviest - lightest) / cells
        masses = lightest + np.multiply.outer(np.arange(cells) + 0.5, step)
        return masses, self._pair_densities(masses, p) * step**2

    def _pair_densities(self, masses: Array, p: Values) -> Array:
        heavier, lighter = np.tril_indices(len(masses))
        density = np.empty((len(masses), *masses.shape))
        half = np.exp(self.log_density(masses[heavier], masses[lighter], p)) / 2
        density[heavier, lighter] = density[lighter, heavier] = half
        return density

    def extent(self, ranges: Ranges) -> MassExtent:
        """The law's extremes over the corners of its priors."""
        numbers = [(*self.bounds_msun(p), *self.scale_msun(p), self.resolution_msun(p)) for p in self.corners(ranges)]
        lightest, heaviest, centre, width, resolution = np.array(numbers, float).T
        return MassExtent(
            (lightest.min(), heaviest.max()),
            (centre.min(), centre.max()),
            (width.min(), width.max()),
            (resolution / centre).min(),
            ((heaviest - lightest) / resolution).max(),
        )

    def corners(self, ranges: Ranges) -> list[dict[str, float]]:
        """The corners of the law's own priors."""
        return corners({name: ranges[name] for name in self.parameters})


def extent_up_to(law: MassLaw, ranges: Ranges, z: float) -> MassExtent:
    """The law's extremes over its priors and those of its drifts, at any redshift up to z."""
    nearer = dict(ranges)
    for name in drifts(law, ranges):
        falling, rising = (float(each * lever(z)) / LONGEST_LEVER for each in ranges[name + DRIFT])
        nearer[name + DRIFT] = falling, rising
    return law.extent(drifted_ranges(law, nearer))


@dataclass(frozen=True)
class IndependentMasses(MassLaw):
    """Both stars are drawn from one law. A subclass gives `log_star_density` in place of `log_density`."""

    @abstractmethod
    def log_star_density(self, mass: Operand, p: Values, xp: ArrayLibrary = np) -> Tensor:
        """ln of the density of one star's source-frame mass.

        Parameters
        ----------
        mass : array
            In Msun.
        p : mapping
            Each parameter's value by name. Values broadcast against `mass`.
        xp : module
            The array library, NumPy or ``pytensor.tensor``.

        Returns
        -------
        array
            ln of a density in Msun^-1, which integrates to 1.
        """

    def log_density(self, mass_1: Operand, mass_2: Operand, p: Values, xp: ArrayLibrary = np) -> Tensor:
        return np.log(2) + self.log_star_density(mass_1, p, xp) + self.log_star_density(mass_2, p, xp)

    @property
    def of_one_star(self) -> "IndependentMasses | None":
        """A subclass with a `log_density` of its own is not."""
        return None if overrides(self, IndependentMasses, "log_density") else self

    def draw(self, n: int, p: Values, rng: np.random.Generator) -> tuple[Array, Array]:
        if not self.of_one_star:
            return super().draw(n, p, rng)
        lightest, heaviest = self.bounds_msun(p)
        grid = np.linspace(max(lightest, 1e-3), heaviest, _DRAW_NODES)
        masses = inverse_cdf(grid, np.exp(self.log_star_density(grid, p)), rng.random((2, n)))
        return masses.max(axis=0), masses.min(axis=0)

    def _pair_densities(self, masses: Array, p: Values) -> Array:
        if not self.of_one_star:
            return super()._pair_densities(masses, p)
        star = np.exp(self.log_star_density(masses, p))
        return star[:, None] * star


def gaussian_exponent(mass_1: Operand, mass_2: Operand, mean: Operand, std: Operand) -> Tensor:
    """The exponent of two independent Gaussians, in plain arithmetic so that Numba can compile it too."""
    return -((mass_1 - mean) ** 2 + (mass_2 - mean) ** 2) / (2 * std**2)


def log_gaussian(mass: Operand, mean: Operand, std: Operand, xp: ArrayLibrary = np, share: Operand = 1.0) -> Tensor:
    """ln of a `share` of one star's density in Msun^-1."""
    return xp.log(share / (2 * np.pi * std**2) ** 0.5) - (mass - mean) ** 2 * (0.5 / std**2)


@dataclass(frozen=True)
class GaussianMasses(IndependentMasses):
    """Two independent Gaussians, as in arXiv:2405.02286.

    The cut at zero mass is left out of the norm, which cancels between the events and the selection term.
    """

    parameters = named("mass_mean", "mass_std")

    def log_star_density(self, mass: Operand, p: Values, xp: ArrayLibrary = np) -> Tensor:
        return log_gaussian(mass, p["mass_mean"], p["mass_std"], xp)

    def bounds_msun(self, p: Values) -> tuple[Operand, Operand]:
        return p["mass_mean"] - 4 * p["mass_std"], p["mass_mean"] + 4 * p["mass_std"]

    def scale_msun(self, p: Values) -> tuple[Operand, Operand]:
        return p["mass_mean"], p["mass_std"]

    def resolution_msun(self, p: Values) -> Tensor:
        return p["mass_std"] if self.is_gaussian else super().resolution_msun(p)

    def draw(self, n: int, p: Values, rng: np.random.Generator) -> tuple[Array, Array]:
        """The caller drops the rare pair with a mass below zero."""
        if not self.is_gaussian:
            return super().draw(n, p, rng)
        masses = rng.normal(p["mass_mean"], p["mass_std"], (2, n))
        return masses.max(axis=0), masses.min(axis=0)

    @property
    def is_gaussian(self) -> bool:
        """A subclass is not, if it has its own density, or its own `scale_msun`, which the faster forms read."""
        return not overrides(self, GaussianMasses, "log_star_density", "log_density", "scale_msun")

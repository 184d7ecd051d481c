"""What a law of black-hole masses must give. Masses are in the source frame and in Msun, and mass_1 >= mass_2.

A law need not be normalised: that is done here and on the fit's lattice. `PairedMasses` is the usual kind, and the
fast one. Any other law subclasses `BlackHoleMassLaw`.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.integrate import cumulative_trapezoid, trapezoid

from siren_dist.constants import Array
from siren_dist.models.parameters import Parameter, Values

_CELLS = 1024  # in ln(mass), along each side of a general law's table
_NODES = 8192  # in ln(mass), of a paired law's tables


@dataclass(frozen=True)
class BlackHoleMassLaw(ABC):
    """A law of two black holes' masses. A subclass names its `parameters`, and gives `shape` and `bounds_msun`."""

    parameters: ClassVar[Mapping[str, Parameter]] = {}

    @abstractmethod
    def shape(self, mass_1: Array, mass_2: Array, p: Values) -> Array:
        """The density of the two source-frame masses, up to a factor that may depend on the parameters.

        Parameters
        ----------
        mass_1, mass_2 : array
            The heavier and the lighter mass, in Msun.
        p : mapping
            Each parameter's value by name. Values broadcast against the masses.

        Returns
        -------
        array
            Proportional to the probability in a unit of mass_1 and of mass_2. It is zero outside `bounds_msun`.
        """

    @abstractmethod
    def bounds_msun(self, p: Values) -> tuple[Array | float, Array | float]:
        """The range of the law.

        Parameters
        ----------
        p : mapping
            Each parameter's value by name, as a number or an array.

        Returns
        -------
        tuple
            The lightest and the heaviest mass, in Msun.
        """

    def relative_resolution(self, p: Values) -> Array | float:
        """The standard deviation of the narrowest peak, over its mass. Below 0.02, it makes the fit's lattice finer."""
        return 0.02

    def heaviest_secondary_msun(self, p: Values) -> Array | float:
        """By default, the upper bound. A law that knows of a lower one makes the fit's selection term quicker."""
        return self.bounds_msun(p)[1]

    def _log_grid(self, p: Values, nodes: int) -> Array:
        lightest, heaviest = self.bounds_msun(p)
        return np.linspace(np.log(lightest), np.log(heaviest), nodes)

    def _cells(self, p: Values) -> tuple[Array, Array]:
        """The edges of even cells in ln(mass), and the unnormalised probability (cell of mass_1, cell of mass_2)."""
        edges = self._log_grid(p, _CELLS + 1)
        mass, (first, second) = np.exp((edges[1:] + edges[:-1]) / 2), np.tril_indices(_CELLS)
        area = mass[first] * mass[second] * (edges[1] - edges[0]) ** 2 * np.where(first == second, 0.5, 1.0)
        probability = np.zeros((_CELLS, _CELLS))
        probability[first, second] = area * self.shape(mass[first], mass[second], p)
        return edges, probability

    def density(self, mass_1: Array, mass_2: Array, p: Values) -> Array:
        """In Msun^-2, at one value of each parameter. It integrates to 1, and is zero if mass_2 > mass_1."""
        return self.shape(mass_1, np.minimum(mass_1, mass_2), p) * (mass_2 <= mass_1) / self._cells(p)[1].sum()

    def marginals(self, mass: Array, p: Values) -> tuple[Array, Array]:
        """The densities of mass_1 and of mass_2 at these masses, in Msun^-1, at one value of each parameter."""
        edges, probability = self._cells(p)
        centres, per_log_mass = (edges[1:] + edges[:-1]) / 2, probability / probability.sum() / (edges[1] - edges[0])
        first, second = (np.interp(np.log(mass), centres, per_log_mass.sum(axis), 0, 0) / mass for axis in (1, 0))
        return first, second

    def draw(self, n: int, p: Values, rng: np.random.Generator) -> tuple[Array, Array]:
        """`n` pairs of masses in Msun, the heavier first, at one value of each parameter."""
        edges, probability = self._cells(p)
        cells = np.array(np.divmod(rng.choice(probability.size, n, p=probability.ravel() / probability.sum()), _CELLS))
        pairs = np.exp(edges[cells] + (edges[1] - edges[0]) * rng.random((2, n)))
        return pairs.max(axis=0), pairs.min(axis=0)


@dataclass(frozen=True)
class PairedMasses(BlackHoleMassLaw):
    """A primary mass from P, and a secondary one from S below it. A subclass gives `primary` and `secondary`.

    p(m1, m2) = P(m1) / (integral of P)  x  S(m2) / (integral of S up to m1)
    """

    @abstractmethod
    def primary(self, mass: Array, p: Values) -> Array:
        """P, the density of the heavier mass, up to a factor that may depend on the parameters.

        Parameters
        ----------
        mass : array
            In Msun.
        p : mapping
            Each parameter's value by name. Values broadcast against `mass`.

        Returns
        -------
        array
            Proportional to the probability in a unit of mass. It is zero outside `bounds_msun`.
        """

    @abstractmethod
    def secondary(self, mass: Array, p: Values) -> Array:
        """S, the density of the lighter mass below any given primary, up to a factor.

        Parameters
        ----------
        mass : array
            In Msun.
        p : mapping
            Each parameter's value by name. Values broadcast against `mass`.

        Returns
        -------
        array
            Proportional to the probability in a unit of mass. It must start no higher than `primary` does.
        """

    def edges_msun(self, p: Values) -> Sequence[Array | float]:
        """Every mass at which `primary` or `secondary` may jump, once each. By default, the bounds."""
        return self.bounds_msun(p)

    def _tables(self, p: Values) -> tuple[Array, Array, Array, Array]:
        """On a grid in ln(mass): the grid, P normalised and S, each in a unit of ln(mass), and the integral of S."""
        grid = self._log_grid(p, _NODES)
        mass = np.exp(grid)
        primary, secondary = mass * self.primary(mass, p), mass * self.secondary(mass, p)
        return grid, primary / trapezoid(primary, grid), secondary, cumulative_trapezoid(secondary, grid, initial=0)

    def shape(self, mass_1: Array, mass_2: Array, p: Values) -> Array:
        """At one value of each parameter. The fit takes `primary` and `secondary` instead."""
        grid, _, _, below = self._tables(p)
        log_below = np.interp(np.log(mass_1), grid, np.log(below + 1e-300))
        return self.primary(mass_1, p) * self.secondary(mass_2, p) * np.exp(-log_below) * (log_below > -600)

    def density(self, mass_1: Array, mass_2: Array, p: Values) -> Array:
        mass = np.exp(self._log_grid(p, _NODES))
        norm = trapezoid(self.primary(mass, p), mass)
        return self.shape(mass_1, np.minimum(mass_1, mass_2), p) * (mass_2 <= mass_1) / norm

    def marginals(self, mass: Array, p: Values) -> tuple[Array, Array]:
        grid, primary, secondary, below = self._tables(p)
        # p(m2) = S(m2) x the integral from m2 up of P(m1) / (integral of S up to m1)
        above = -cumulative_trapezoid((primary / np.where(below > 1e-200, below, np.inf))[::-1], grid[::-1], initial=0)
        first, second = (
            np.interp(np.log(mass), grid, each, 0, 0) / mass for each in (primary, secondary * above[::-1])
        )
        return first, second

    def draw(self, n: int, p: Values, rng: np.random.Generator) -> tuple[Array, Array]:
        return self.draw_above(np.zeros(n), p, rng)

    def share_below(self, mass: Array, p: Values) -> Array:
        """That of the primaries which are lighter than each of these masses, at one value of each parameter."""
        grid, primary, _, _ = self._tables(p)
        return np.interp(np.log(mass), grid, cumulative_trapezoid(primary, grid, initial=0), right=1.0).clip(0.0, 1.0)

    def draw_above(self, too_light: Array, p: Values, rng: np.random.Generator) -> tuple[Array, Array]:
        """One pair for each of these shares of the primaries, from among the rest."""
        grid, primary, _, below = self._tables(p)
        unit = rng.random((2, len(too_light)))
        log_first = np.interp(
            too_light + (1 - too_light) * unit[0], cumulative_trapezoid(primary, grid, initial=0), grid
        )
        log_second = np.interp(unit[1] * np.interp(log_first, grid, below), below, grid)
        return np.exp(log_first), np.exp(np.minimum(log_first, log_second))

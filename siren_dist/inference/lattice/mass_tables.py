"""A mass law on an even grid in ln(source-frame mass), for a batch of points. It integrates to 1 at each redshift.

Each parameter's values come as a column (point, 1). Only those that drift gain an axis of redshifts, so NumPy's
broadcasting evaluates just once each part of a law that does not depend on them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.lattice.filters import REACH, paired_factors, sharpen
from siren_dist.models.black_hole_masses import BlackHoleMassLaw, PairedMasses
from siren_dist.models.drift import DRIFT, drifted
from siren_dist.models.parameters import Values

_BELOW, _ABOVE = REACH, 8  # entries beyond the law's bounds, for what the filters spread there
_EITHER_SIDE = 1 + np.array([-2e-6, 2e-6], np.float32)
_TODAY = np.zeros(1)


def _sharpen_rows(table: Array) -> Array:
    return sharpen(table.reshape(-1, table.shape[-1])).reshape(table.shape)


@dataclass(frozen=True)
class MassTable:
    """n, the density in ln(mass_1) and ln(mass_2). An array that does not drift has one redshift, which stands for all.

    `values` of a paired law are a and b (point, redshift, entry), and n = a(mass_1) b(mass_2) for mass_2 <= mass_1.
    Any other law has one array, n (point, redshift, entry of mass_1, entry of mass_2).
    """

    first: int  # entry m is at ln(mass) = (first + m) x step
    step: float
    values: tuple[Array, ...]
    norm: Array  # (point, redshift): the integral that the law was divided by

    @property
    def is_paired(self) -> bool:
        return len(self.values) == 2

    @property
    def log_masses(self) -> Array:
        """Of each entry."""
        return (self.first + np.arange(self.values[0].shape[-1])) * self.step

    def sharpened(self) -> list[Array]:
        """The values as the lattice's sums take them."""
        sharp = [_sharpen_rows(each) for each in self.values]
        # A general law's table is symmetric, so its transpose serves as well.
        return sharp if self.is_paired else [_sharpen_rows(sharp[0].swapaxes(2, 3))]


def _per_log_mass(
    density: Callable[[Array, Values], Array], p: Values, edges: Array, mass: Array, step: float
) -> Array:
    """The entry whose cell holds a jump gets the cell's mean, so that ln L is continuous in the jump's place."""
    per_mass = density(mass, p)
    table = np.empty(np.broadcast_shapes(np.shape(per_mass), (len(edges), 1, len(mass))), np.float32)
    np.multiply(mass, per_mass, out=table)
    if edges.size:
        sides = (edges.astype(np.float32)[..., None] * _EITHER_SIDE).reshape(*edges.shape[:2], -1)
        at_sides = sides * density(sides, p)
        position = np.clip(np.log(edges / mass[0]) / step, 0, len(mass) - 1)
        nearest = position.round().astype(int)
        missed = position - nearest + 0.5 - (mass[nearest] <= edges)  # the share of the cell that is on the other side
        changes = missed * (at_sides[..., ::2] - at_sides[..., 1::2])
        rows, nodes = np.arange(len(table))[:, None], np.arange(table.shape[1])
        for edge in range(edges.shape[2]):
            cells = rows, nodes, nearest[:, : len(nodes), edge]
            table[cells] = np.maximum(table[cells] + changes[:, : len(nodes), edge], 0)
    return table


def _paired(law: PairedMasses, p: Values, mass: Array, step: float, points: int) -> list[Array]:
    """P and S (point, redshift, entry)."""
    blank = np.zeros((points, 1, 1))
    edges = np.concatenate(np.broadcast_arrays(blank, *law.edges_msun(p)), axis=2)[..., 1:]
    return [_per_log_mass(density, p, edges, mass, step) for density in (law.primary, law.secondary)]


def _general(law: BlackHoleMassLaw, p: Values, mass: Array, step: float, points: int) -> tuple[Array, Array]:
    """The table and its norm. It is mirrored in the line of equal masses, so that it is continuous there."""
    heavier, lighter = np.tril_indices(len(mass))
    first, second = mass[heavier], mass[lighter]
    pairs = law.shape(first, second, p) * np.broadcast_to(first * second, (points, 1, len(first)))
    norm = (pairs.sum(axis=2, dtype=float) - pairs[..., heavier == lighter].sum(axis=2) / 2) * step**2 + 1e-300
    pair = np.empty((len(mass), len(mass)), int)
    pair[heavier, lighter] = pair[lighter, heavier] = np.arange(len(first))
    normalised = pairs / norm[..., None]
    return np.where(normalised > 1e-25, normalised, 0.0).astype(np.float32).take(pair, axis=2), norm


def tabulate(
    law: BlackHoleMassLaw,
    values: Values,
    step: float,
    z: Array = _TODAY,
    log_heaviest: float = np.inf,
    norm: Array | None = None,
) -> MassTable:
    """The law at the redshifts `z`, in single precision, where NumPy is faster. `step` is in ln(mass).

    The table of a paired law may end at `log_heaviest`, if its `norm` (point, redshift) is known from a whole table.
    """
    names = [*law.parameters, *(name + DRIFT for name in law.parameters if name + DRIFT in values)]
    at_z = drifted(law, {name: values[name][:, None] for name in names}, z[:, None])
    p = {name: at_z[name].astype(np.float32) for name in law.parameters}
    lightest, heaviest = law.bounds_msun(p)
    low = np.log(np.min(lightest))
    first, last = int(low // step) - _BELOW, int(np.clip(log_heaviest, low, np.log(np.max(heaviest))) // step) + _ABOVE
    mass, points = np.exp(np.arange(first, last + 1) * step).astype(np.float32), len(values["H0"])
    if not isinstance(law, PairedMasses):
        table, norm = _general(law, p, mass, step, points)
        return MassTable(first, step, (table,), norm)
    primary, secondary = _paired(law, p, mass, step, points)
    if norm is None:
        norm = step * (primary @ np.ones(len(mass), np.float32)).astype(float) + 1e-300
    return MassTable(first, step, paired_factors(primary, secondary, norm, step), norm)

"""The mixed binaries that leave matter outside the hole, and so can have a counterpart.

With n = a(m1) b(m2) the law in ln(source-frame masses), and s = 1 if the star is disrupted and 0 if not,

    M(z) = sum over an event's points of  weight x n(m / (1+z)),        M_s(z) = the same, times s

    a bright event     takes M_s in place of a pair of neutron stars' integral over masses
    a dark event       keeps the share 1 - Q of its likelihood,  Q = (integral of M_s x found) / (integral of M)
    the bright ones' selection term      is that of pairs of neutron stars which are detected as far away

`found` is the chance that a channel finds a counterpart that is there, and the integrals are those of `dark_terms`.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.interpolate import RectBivariateSpline

from siren_dist.constants import Array
from siren_dist.inference.chirp_table import FLOOR, MassNodes, layer_redshifts
from siren_dist.inference.lattice.mass_tables import MassTable
from siren_dist.inference.marginal.bright_events import BrightEvents
from siren_dist.inference.marginal.dark_terms import DarkGroup, OnNodes
from siren_dist.inference.marginal.event_table import EventTable
from siren_dist.inference.marginal.event_terms import Batch
from siren_dist.inference.marginal.mass_terms import redshift_nodes
from siren_dist.inference.mixed.events import ClassPoints, LogPower
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.model_tables import Points
from siren_dist.models.black_hole_spins import SPIN_LIMIT, SPIN_MEAN, SPIN_STD, share_above
from siren_dist.models.cosmology import Z_LIMIT
from siren_dist.models.detection_table import equal_mass
from siren_dist.models.disruption import least_spin
from siren_dist.models.drift import lever
from siren_dist.numerics.accelerate import kernel
from siren_dist.numerics.deposit import cubic_weights, deposit

_BINS_PER_FEATURE = 2  # of the star's mass
_STRETCH_STEP = 0.015  # in ln(1+z), of a dark event's curves
_NEVER_FOUND = 1e-4  # a chance of a counterpart below which Q is taken as zero
_HOLES_MSUN, _STARS_MSUN = (1.5, 40.0), (0.5, 3.5)  # beyond which no star is disrupted
_EQUIVALENT_STEP = 0.25  # in ln(mass), between the nodes of the selection term
_COARSE_NODES = 8  # along each mass, at which a binary's range is computed


@dataclass(frozen=True)
class PairLaw:
    """The law of a batch of points. `table` is at the redshifts of `layer_redshifts(z_top, ...)`, if it drifts."""

    table: MassTable
    z_top: float

    @functools.cached_property
    def _by_point(self) -> list[Array]:
        return [np.ascontiguousarray(each.transpose(1, 2, 0)) for each in self.table.values]

    @functools.cached_property
    def _stars(self) -> Array:
        """The entries between which any point has a star."""
        used = np.flatnonzero(self.table.values[1].any(axis=(0, 1)))
        return np.array([used.min(initial=10**6) - 2.0, used.max(initial=0) + 2.0])

    def sums(self, log_masses: Array, weights: Array, log1p_z: Array) -> Array:
        """The sum of weights (kind, redshift, bin) x n, over bins of detector-frame masses: (kind, redshift, point)."""
        places = log_masses / self.table.step - self.table.first
        levers = np.clip(lever(np.expm1(log1p_z)) / lever(self.z_top), 0.0, 1.0)
        return _pair_sums(
            *self._by_point, places, log1p_z / self.table.step, levers, np.ascontiguousarray(weights), self._stars
        )


@kernel
def _read(table: Array, across_layers: float, place: float, out: Array) -> None:
    """A table (layer, entry, point) by a cubic between entries, and a straight line between layers."""
    out[:] = 0.0
    if 1 <= place < table.shape[1] - 2:
        position, taps = across_layers * (len(table) - 1), cubic_weights(place - int(place))
        for layer in range(int(position), min(int(position) + 2, len(table))):
            for j in range(4):
                weight, row = np.float32(taps[j] * (1 - abs(position - layer))), table[layer, int(place) - 1 + j]
                for point in range(len(out)):
                    out[point] += weight * row[point]


@kernel
def _pair_sums(
    a: Array, b: Array, places: Array, shifts: Array, levers: Array, weights: Array, reaches: Array
) -> Array:
    sums = np.zeros((len(weights), len(shifts), a.shape[2]), np.float32)
    hole, star = np.empty(a.shape[2], np.float32), np.empty(a.shape[2], np.float32)
    for node in range(len(shifts)):
        for own in range(places.shape[1]):
            if not reaches[0] < places[1, own] - shifts[node] < reaches[1]:
                continue
            _read(a, levers[node], places[0, own] - shifts[node], hole)
            _read(b, levers[node], places[1, own] - shifts[node], star)
            for kind in range(len(weights)):
                weight, total = np.float32(weights[kind, node, own]), sums[kind, node]
                for point in range(len(total) if weight > 0 else 0):
                    total[point] += weight * (max(hole[point], np.float32(0)) * max(star[point], np.float32(0)))
    return sums


class MassBins:
    """One event's points, in narrow bins of the star's mass. Its chirp mass then fixes the hole's."""

    def __init__(self, points: ClassPoints, finest: float, radius_km: float) -> None:
        self.points, self.radius_km = points, radius_km
        self._shares, self.log_scale = points.mass_part(in_logarithms=True)
        _, self._bin = np.unique(np.floor(points.log_masses[1] * _BINS_PER_FEATURE / finest), return_inverse=True)
        self._totals = np.bincount(self._bin, self._shares)
        self.log_masses = np.array([np.bincount(self._bin, self._shares * x) for x in points.log_masses]) / self._totals
        self._known: dict[float, np.ndarray] = {}

    def _disrupted(self, log1p_z: float) -> Array:
        """Each bin's weight, times s. Where the spins are not known, s is the population's mean."""
        if log1p_z not in self._known:
            hole, star = self.points.masses * np.exp(-log1p_z)
            least = least_spin(hole, star, self.radius_km)
            chance = share_above(least) if self.points.chi_1 is None else self.points.chi_1 >= least
            self._known[log1p_z] = np.bincount(self._bin, self._shares * chance)
        return self._known[log1p_z]

    def weights(self, log1p_z: Array) -> Array:
        """Those of M_s and of M: (2, redshift, bin)."""
        return np.array(np.broadcast_arrays(np.array(list(map(self._disrupted, log1p_z.tolist()))), self._totals))


def missed_share(
    bins: MassBins, law: PairLaw, group: DarkGroup, j: int, lensed: Sequence[tuple[float, OnNodes]]
) -> Array | float:
    """1 - Q of the group's event j, at each point."""
    table = group.weights[group.start[j] : group.start[j + 1]].reshape(group.cells + 1, -1)
    own = slice(group.first[j], group.first[j] + table.shape[1])
    if max(nodes.found[:, 0, own].max() for _, nodes in lensed) < _NEVER_FOUND:
        return 1.0
    places = np.array([nodes.log1p_z[:, own] for _, nodes in lensed]) / _STRETCH_STEP
    first = int(places.min())
    log1p_z = _STRETCH_STEP * np.arange(first, int(places.max()) + 2)
    if not (weights := bins.weights(log1p_z))[0].any():
        return 1.0
    curves = law.sums(bins.log_masses, weights, log1p_z) * np.exp(2 * log1p_z)[:, None]  # `density` is over (1+z)^2
    sums = np.zeros((2, curves.shape[2]))
    for (share, nodes), place in zip(lensed, places - first, strict=True):
        _add_found(table, nodes.found[:, :, own], nodes.density[:, own], place, curves, share, sums)
    return np.clip(1 - sums[0] / (sums[1] + 1e-300), 1e-7, 1.0)


@kernel
def _add_found(
    table: Array, found: Array, density: Array, place: Array, curves: Array, share: float, sums: Array
) -> None:
    """Add the numerator and the denominator of Q to `sums` (2, point). `place` is where each node lies on `curves`."""
    seen = np.empty(table.shape[1], np.float32)
    for k in range(len(found)):
        seen[:] = 0.0
        for cell in range(found.shape[1]):
            for node in range(len(seen)):
                seen[node] += table[1 + cell, node] * found[k, cell, node]
        for node in range(len(seen)):
            left = int(place[k, node])
            across, weight = place[k, node] - left, share * density[k, node]
            sums[0, k] += weight * seen[node] * ((1 - across) * curves[0, left, k] + across * curves[0, left + 1, k])
            sums[1, k] += (
                weight * table[0, node] * ((1 - across) * curves[1, left, k] + across * curves[1, left + 1, k])
            )


@dataclass(frozen=True)
class PairPoints(Points):
    """Points of mixed binaries. As `masses` they stand in for the tables of a selection term, which reads `nodes`."""

    law: PairLaw | None = None
    nodes: MassNodes | None = None

    @classmethod
    def like(cls, points: Points, law: PairLaw, nodes: MassNodes | None) -> "PairPoints":
        return cls(**{each.name: getattr(points, each.name) for each in fields(Points)}, law=law, nodes=nodes)

    @property
    def tabulates_masses(self) -> bool:
        return True

    @property
    def masses(self) -> Any:
        return self


class BrightMixedBinaries(BrightEvents):
    """Their terms, with M_s as the integral over masses."""

    def __init__(self, tables: Sequence[EventTable], bins: Sequence[MassBins], model: Hypermodel) -> None:
        super().__init__(tables, model)
        self._bins, self._log1p_z = bins, [redshift_nodes(table, model) for table in tables]
        self._weights = [each.weights(nodes)[:1] for each, nodes in zip(bins, self._log1p_z, strict=True)]

    def _batches(self, points: Mapping[int, Points], events: range) -> Iterator[tuple[int, Batch]]:
        for index in events:
            own, outcomes = points[self._kinds[index][0]], self._kinds[index][1]
            assert isinstance(own, PairPoints) and own.law
            (curve,) = own.law.sums(self._bins[index].log_masses, self._weights[index], self._log1p_z[index])
            yield (
                index,
                Batch(
                    own.universe, own.product(outcomes), own.all_masses.gaussians, np.log(curve.astype(float) + FLOOR)
                ),
            )


def _log_equivalent_masses(
    log_power: LogPower, log_holes: Array, log_stars: Array, radius_km: float, z: float
) -> Array:
    """(hole, star): ln of the source-frame mass of two equal stars that are as loud as a disrupting binary."""
    axes = [np.linspace(each[0], each[-1], _COARSE_NODES) for each in (log_holes, log_stars)]
    hole, star = np.exp(np.meshgrid(*axes, indexing="ij")).reshape(2, -1)
    spin = np.clip(least_spin(hole, star, radius_km) + SPIN_STD / 2, SPIN_MEAN, SPIN_LIMIT)
    equal = np.geomspace(0.3, 20.0, 200)
    of_equal = np.maximum.accumulate(log_power(equal * (1 + z), equal * (1 + z), 0.0))
    own = log_power(np.maximum(hole, star) * (1 + z), np.minimum(hole, star) * (1 + z), spin)
    log_ratio = (np.interp(own, of_equal, np.log(equal)) - np.log(equal_mass(hole, star))).reshape(_COARSE_NODES, -1)
    log_chirp = np.log(equal_mass(np.exp(log_holes)[:, None], np.exp(log_stars)))
    return log_chirp + RectBivariateSpline(*axes, log_ratio, kx=2, ky=2)(log_holes, log_stars)


@functools.lru_cache(maxsize=8)
def _siren_weights(log_power: LogPower, radius_km: float, step: float, layers: int) -> tuple[int, int, Array, Array]:
    """The first entry of the holes and of the stars; the nodes' masses; and s x each node's share of each pair."""
    holes, stars = (np.arange(*np.log(ends) // step).astype(int) for ends in (_HOLES_MSUN, _STARS_MSUN))
    share = share_above(least_spin(np.exp(holes * step)[:, None], np.exp(stars * step), radius_km))
    share *= np.heaviside(holes[:, None] - stars, 0.5) * step**2
    rows = np.flatnonzero(share.any(axis=1))[-1] + 1
    holes, share = holes[:rows], share[:rows]
    masses = np.array(
        [
            _log_equivalent_masses(log_power, holes * step, stars * step, radius_km, z)
            for z in layer_redshifts(Z_LIMIT, layers)
        ]
    )
    used = np.broadcast_to(share > 1e-4 * step**2, masses.shape)
    places = np.clip(masses, masses[used].min(), masses[used].max()).ravel() / _EQUIVALENT_STEP
    first, weights = deposit(places, np.tile(share.ravel(), layers), np.arange(len(places)), len(places))
    nodes = np.exp(_EQUIVALENT_STEP * (first + np.arange(weights.shape[1])))
    return holes[0], stars[0], nodes, weights.reshape(*masses.shape, -1).astype(np.float32)


def siren_nodes(table: MassTable, log_power: LogPower, radius_km: float, layers: int) -> MassNodes:
    """A quadrature over the disrupting binaries. A drifting `table` is at `layer_redshifts(Z_LIMIT, layers)`."""
    first_hole, first_star, masses, weights = _siren_weights(log_power, radius_km, table.step, layers)

    def entries(values: Array, first: int, count: int) -> Array:
        """(layer, point, entry)"""
        index = np.clip(first - table.first + np.arange(count), 0, values.shape[2] - 1)  # the table's ends are zero
        return values[:, :, index].transpose(1, 0, 2)

    a, b = (
        entries(table.values[0], first_hole, weights.shape[1]),
        entries(table.values[1], first_star, weights.shape[2]),
    )
    over_holes = (a @ weights.reshape(layers, weights.shape[1], -1)).reshape(layers, a.shape[1], -1, len(masses))
    weight = np.ascontiguousarray((b[:, :, None] @ over_holes)[:, :, 0].transpose(0, 2, 1), float)
    return MassNodes(masses[:, None] + np.zeros_like(weight), np.zeros_like(weight), weight, Z_LIMIT)

"""Any mass law as one table for a batch of points, which bright events, dark waves and selection terms all read.

The table holds p(m1, m2) against the source-frame chirp mass and the asymmetry delta = (m1 - m2) / (m1 + m2). A wave's
chirp mass is all but exact, so an event is one chirp mass, and weights over the asymmetry. Its integral over masses at
a redshift is then the sum of those weights times one row of the table.

The chirp mass is given as the `equal_mass`: that of each of two equal stars. Masses are in Msun.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.gaussian_masses import Gaussians, gaussians_of
from siren_dist.inference.universe_tables import for_each_point
from siren_dist.models.cosmology import Z_LIMIT
from siren_dist.models.detection import EMModel
from siren_dist.models.detection_table import equal_mass
from siren_dist.models.drift import DRIFT, drifted, lever
from siren_dist.models.masses import MassLaw
from siren_dist.models.parameters import Values
from siren_dist.numerics.accelerate import kernel, lean_kernel
from siren_dist.numerics.deposit import cubic_weights, deposit
from siren_dist.numerics.gauss_rules import fill_recurrence, gauss_rules
from siren_dist.numerics.single_precision import single_exp
from siren_dist.numerics.vector_math import cell, clip

ASYMMETRIES = 32
FLOOR = 1e-12  # Msun^-2: the density outside the law
_KNEE, _LARGEST_ASYMMETRY = 0.12, 0.9  # the nodes are even in arsinh(delta / _KNEE)
_ROWS_PER_FEATURE, _MOST_ROWS = 7, 640
_LIGHTEST = 0.15  # of the law's centre
_QUADRATURE_NODES = 4
# Of the `MassNodes` of a law that drifts. A Gaussian's cost nothing, and a factor in mass changes the weights fast.
_LAYERS_OF_GAUSSIANS, _LAYERS_PER_LEVER, _LAYERS_PER_LEVER_WITH_A_FACTOR = 33, 8, 35
VALUES_AT_A_TIME = 2**15  # at which a law is evaluated, so that its arrays stay in the processor's cache


class Rows(NamedTuple):
    """Those of each point's table."""

    log_low: Array  # ln(equal mass) of row 0
    step: Array  # in ln(equal mass)
    number: np.ndarray


class ChirpLaw(NamedTuple):
    """What `fill_columns` makes a point's table from. Each point has rows of its own, as fine as its law needs.

        density = pairs (or 2, if there are none)  x  the product of the factors

    Each factor is a curve, which is a function of one mass on the rows' own grid: a star's density, or a factor in half
    the total mass. At each asymmetry, that mass is the equal mass times a fixed ratio.
    """

    log_low: Array  # (point) ln(equal mass) of row 0
    step: Array  # (point) in ln(equal mass)
    rows: np.ndarray  # (point) that are filled; the first and the last hold `FLOOR`
    curves: Array  # (point, curve, row). One star's density is here once, as the first.
    log_ratios: Array  # (factor, asymmetry). That curve is the first two factors.
    pairs: Array  # (point, asymmetry, row), for a law that is no product of two stars' laws. Otherwise it is empty.


class ChirpTable(NamedTuple):
    """The tables of all the points at once, for the kernels that read them many times over."""

    log_low: Array  # these three are as in `ChirpLaw`
    step: Array
    rows: np.ndarray
    density: Array  # (point, row, asymmetry) of m1 >= m2, in Msun^-2; sharpened for straight lines between rows


class MassNodes(NamedTuple):
    """A quadrature (layer, node, point) over binaries. At each node both masses are Gaussian, perhaps with no width.

    The layers are at the `layer_redshifts` up to `z_top`, and each array is linear in z / (1+z) between them. Beyond
    `z_top` the last layer holds. A single layer holds at every redshift.
    """

    mean: Array
    std: Array
    weight: Array
    z_top: float = Z_LIMIT


def layer_redshifts(z_top: float, layers: int) -> Array:
    """Redshifts from 0 to `z_top` that are even in z / (1+z)."""
    even = np.linspace(0.0, lever(z_top), layers)
    return even / (1 - even)


class AsymmetryNodes(NamedTuple):
    heavier: Array  # each mass over the equal mass
    lighter: Array
    area: Array  # d(m1) d(m2) over equal_mass^2 d(ln equal_mass)
    step: float


@functools.cache
def asymmetry_nodes(count: int) -> AsymmetryNodes:
    """Those of the midpoint rule, which is as good at delta = 0 as anywhere, since the integrands are even."""
    step = np.arcsinh(_LARGEST_ASYMMETRY / _KNEE) / count
    place = step * (np.arange(count) + 0.5)
    delta = _KNEE * np.sinh(place)
    mean = 1 / equal_mass(1 + delta, 1 - delta)
    return AsymmetryNodes(mean * (1 + delta), mean * (1 - delta), 2 * mean**2 * _KNEE * np.cosh(place) * step, step)


def asymmetry_position(mass_1: Array, mass_2: Array, count: int) -> Array:
    """Where binaries lie among the `asymmetry_nodes`. Equal masses are at -1/2."""
    delta = np.abs(mass_1 - mass_2) / (mass_1 + mass_2)
    return np.minimum(np.arcsinh(delta / _KNEE) / asymmetry_nodes(count).step - 0.5, count - 1)


def event_masses(mass_1: Array, mass_2: Array, weights: Array, count: int = ASYMMETRIES) -> tuple[float, Array]:
    """ln of an event's equal mass, and its weights on the asymmetries, from samples of its likelihood."""
    weights = weights / weights.sum()
    first, (spread,) = deposit(asymmetry_position(mass_1, mass_2, count), weights)
    nodes = first + np.arange(len(spread))
    mirrored = np.minimum(np.where(nodes < 0, -1 - nodes, nodes), count - 1)
    on_nodes = np.bincount(mirrored, np.where(np.abs(spread) > 1e-9, spread, 0.0), count)
    return float(weights @ np.log(equal_mass(mass_1, mass_2))), on_nodes.astype(np.float32)


@lean_kernel
def row_of(table: ChirpLaw | ChirpTable, k: int, log_mass: float) -> tuple[int, float]:
    """The row below a source-frame ln(equal mass), and the way to the next."""
    position = clip((log_mass - table.log_low[k]) / table.step[k], 0.0, table.rows[k] - 1.0)
    row, start = cell(position, table.rows[k] - 1)
    return row, position - start


@kernel
def empty_columns(law: ChirpLaw, count: int) -> tuple[Array, Array]:
    """Room for the first `count` columns (asymmetry, row) of one point's table, and for `fill_columns` to work in."""
    most = law.curves.shape[2]
    return np.empty((count, most), np.float32), np.zeros((law.curves.shape[1] + 1, 3 * most + 8), np.float32)


@lean_kernel
def fill_columns(law: ChirpLaw, k: int, low: int, high: int, columns: Array, work: Array) -> None:
    """Rows `low` to `high`, both included, of point k's table, which is small enough to stay in the processor's cache.

    A whole column reads a curve at one shift along the rows, and so with one set of cubic weights.
    """
    n, most, column = law.rows[k], law.curves.shape[2], work[-1]
    for c in range(law.curves.shape[1]):  # with zeros on both sides
        curve, padded = law.curves[k, c], work[c, most + 4 :]
        for i in range(n):
            padded[i] = curve[i]
        padded[n:most] = 0.0
    first = max(low - 1, 0)
    count, repeated = min(high + 2, n) - first, len(law.log_ratios) - law.curves.shape[1]
    for b in range(len(columns)):
        out = columns[b, first:]
        if len(law.pairs):
            pairs = law.pairs[k, b, first:]
            for i in range(count):
                column[i] = pairs[i]
        elif law.log_ratios[0, b] - law.log_ratios[1, b] < n * law.step[k]:
            for i in range(count):
                column[i] = 2.0
        else:  # the two stars cannot both lie within the law
            out[:count] = FLOOR
            continue
        for factor in range(len(law.log_ratios)):
            shift = clip(law.log_ratios[factor, b] / law.step[k], -n - 2.0, n + 1.0) + most + 4
            w0, w1, w2, w3 = cubic_weights(shift - int(shift))
            near = work[max(factor - repeated, 0), first + int(shift) - 1 :]
            for i in range(count):
                value = np.float32(w0) * near[i] + np.float32(w1) * near[i + 1]
                column[i] *= value + np.float32(w2) * near[i + 2] + np.float32(w3) * near[i + 3]
        # Straight lines between rows blur by a variance of step^2 / 6, so take that off beforehand.
        for i in range(count - 2):
            curvature = column[i] + column[i + 2] - np.float32(2) * column[i + 1]
            out[i + 1] = max(column[i + 1] - curvature * np.float32(1 / 12), np.float32(FLOOR))
        out[0] = out[count - 1] = FLOOR  # they are the table's own ends, or were not asked for


@kernel
def _all_tables(law: ChirpLaw) -> Array:
    columns, work = empty_columns(law, law.log_ratios.shape[1])
    density = np.empty((len(law.rows), columns.shape[1], len(columns)), np.float32)
    for k, rows in enumerate(law.rows):
        fill_columns(law, k, 0, rows - 1, columns, work)
        for i in range(rows):
            for b in range(len(columns)):
                density[k, i, b] = columns[b, i]
        density[k, rows:] = FLOOR
    return density


@kernel
def _over_asymmetries(law: ChirpLaw, area: Array) -> Array:
    """(point, row): the density in ln(equal mass), over the equal mass squared."""
    sums, (columns, work) = np.zeros((len(law.rows), law.curves.shape[2]), np.float32), empty_columns(law, len(area))
    for k, rows in enumerate(law.rows):
        fill_columns(law, k, 0, rows - 1, columns, work)
        for b in range(len(area)):
            for i in range(rows):
                sums[k, i] += area[b] * columns[b, i]
    return sums


@kernel
def _rules_on_rows(rows: Rows, values: Array, power: int, count: int) -> tuple[Array, Array]:
    """Gauss's nodes in ln(mass) and weights (node, point), of the density `values` (point, row) x mass^power."""
    totals, recurrence = np.empty(len(values)), np.empty((2, count, len(values)))
    log_mass, weights, work = np.empty(values.shape[1]), np.empty(values.shape[1]), np.empty((2, values.shape[1]))
    for k, number in enumerate(rows.number):
        log_low, step = rows.log_low[k], rows.step[k]
        for i in range(number):
            log_mass[i] = log_low + np.int32(i) * step
            weights[i] = values[k, i] * single_exp(np.float32(power * log_mass[i])) * step
        totals[k] = fill_recurrence(log_mass[:number], weights, k, recurrence, work)
    nodes, shares = gauss_rules(recurrence)
    return nodes, shares * totals


@kernel
def _rules_on_nodes(log_mass: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """The same, of a longer rule (point, node)."""
    totals, recurrence = np.empty(len(weights)), np.empty((2, count, len(weights)))
    work = np.empty((2, weights.shape[1]))
    for k in range(len(weights)):
        totals[k] = fill_recurrence(log_mass[k], weights[k], k, recurrence, work)
    nodes, shares = gauss_rules(recurrence)
    return nodes, shares * totals


@dataclass(frozen=True)
class MassTables:
    """The forms of a mass law at `n` points. Each is made when it is first asked for.

    With a `channel`, the law is multiplied by that channel's factor in mass. If the law `drifts`, then `gaussians` and
    the nodes hold that too, while `chirp_law` and `table` are those of z = 0: see `drift_layers` and `mass_terms`.
    """

    law: MassLaw
    values: Values
    n: int
    refinement: int = 1
    channel: EMModel | None = None
    z_top: float = Z_LIMIT  # out to which the nodes follow a drift
    given_rows: Rows | None = None

    @functools.cached_property
    def drifts(self) -> bool:
        """A drift that is an array counts even if it is zero, so that no point's result depends on its batch."""
        given = (self.values.get(name + DRIFT, 0.0) for name in self.law.parameters)
        return any(np.ndim(each) > 0 or each != 0 for each in given)

    def at(self, points: np.ndarray, z: Array) -> "MassTables":
        """The law of these points at these redshifts, as that many points with no drift. The two broadcast."""
        points, z = (each.ravel() for each in np.broadcast_arrays(points, z))
        own = {name: each[points] if np.size(each) > 1 else each for name, each in self.values.items()}
        values = {name: each for name, each in drifted(self.law, own, z).items() if name not in self._drift_names}
        return replace(self, values=values, n=len(z))

    @functools.cached_property
    def _drift_names(self) -> set[str]:
        return {name + DRIFT for name in self.law.parameters}

    @functools.cached_property
    def single_values(self) -> dict[str, Array]:
        """What the law and the channel read, each as (point, 1) in single precision, in which NumPy is quickest."""
        names = self.values.keys() & (self.values if self.channel else {*self.law.parameters, *self._drift_names})
        return {name: for_each_point(self.values[name], self.n, dtype=np.float32)[:, None] for name in names}

    @functools.cached_property
    def gaussians(self) -> Gaussians:
        return gaussians_of(self.law, self.values, self.n, self.drifts)

    @functools.cached_property
    def gaussian_nodes(self) -> MassNodes:
        """The one node of a law that `is_gaussian`."""
        layers, p = (_LAYERS_OF_GAUSSIANS if self.drifts else 1), self.values
        p = drifted(self.law, p, layer_redshifts(self.z_top, layers)[:, None, None]) if self.drifts else p
        mean, std, weight = (for_each_point(each, layers, 1, self.n) for each in (*self.law.scale_msun(p), 1.0))
        return MassNodes(mean, std, weight, self.z_top)

    @functools.cached_property
    def table(self) -> ChirpTable:
        return ChirpTable(*self.chirp_law[:3], _all_tables(self.chirp_law))

    @functools.cached_property
    def nodes(self) -> MassNodes:
        """Gaussian quadrature in ln(equal mass), whatever its law is."""
        if self.drifts:
            per_lever = _LAYERS_PER_LEVER_WITH_A_FACTOR if self.channel else _LAYERS_PER_LEVER
            redshifts = layer_redshifts(self.z_top, 1 + math.ceil(per_lever * lever(self.z_top)))
            layers = [self.at(np.arange(self.n), z).nodes[:3] for z in redshifts]
            mean, std, weight = map(np.concatenate, zip(*layers, strict=True))
            return MassNodes(mean, std, weight, self.z_top)
        law, count = self.chirp_law, _QUADRATURE_NODES * self.refinement
        if self.law.of_one_star and not self.channel:  # all the pairs of one star's rule, which needs no table
            log_masses, shares = _rules_on_rows(self.rows, law.curves[:, 0], 1, count)
            (first, second), masses = np.triu_indices(count), np.exp(log_masses)
            pairs = np.log(equal_mass(masses[first], masses[second]))
            weights = shares[first] * shares[second] * np.where(first == second, 1, 2)[:, None]
            log_masses, weights = _rules_on_nodes(pairs.T.copy(), weights.T.copy(), count)
        else:
            area = asymmetry_nodes(self.refinement * ASYMMETRIES).area.astype(np.float32)
            log_masses, weights = _rules_on_rows(self.rows, _over_asymmetries(law, area), 2, count)
        return MassNodes(np.exp(log_masses)[None], np.zeros((1, count, self.n)), weights[None])

    @functools.cached_property
    def rows(self) -> Rows:
        """They move smoothly with the point, and do not depend on `channel`."""
        if self.given_rows:
            return self.given_rows
        law, p = self.law, self.values
        (lightest, heaviest), centre, resolution = law.bounds_msun(p), law.scale_msun(p)[0], law.resolution_msun(p)
        log_low = for_each_point(np.log(np.maximum(lightest - 3 * resolution, _LIGHTEST * centre)), self.n)
        span = np.log(heaviest + 3 * resolution) - log_low
        finest = np.minimum(resolution, p.get("mass_limit_width", np.inf))
        step = np.maximum(finest / centre / _ROWS_PER_FEATURE, span / _MOST_ROWS) / self.refinement
        return Rows(log_low, step, np.ceil(span / step).astype(np.int64) + 1)

    @functools.cached_property
    @np.errstate(over="ignore", divide="ignore")  # a far tail may leave the range of single precision, which is quicker
    def chirp_law(self) -> ChirpLaw:
        nodes, star, most = asymmetry_nodes(self.refinement * ASYMMETRIES), self.law.of_one_star, self.rows.number.max()
        ratios = [nodes.heavier, nodes.lighter] * bool(star) + [(nodes.heavier + nodes.lighter) / 2] * bool(
            self.channel
        )
        curves = np.empty((self.n, bool(star) + bool(self.channel), most), np.float32)
        pairs = np.empty((0, 0, 0) if star else (self.n, len(nodes.area), most), np.float32)
        for some, masses in self._masses_on_rows(1 if star else len(nodes.area)):
            p, filled = {name: each[some] for name, each in self.single_values.items()}, slice(masses.shape[-1])
            if star:
                curves[some, 0, filled] = np.exp(np.fmax(star.log_star_density(masses, p), -28.0))
            else:
                heavier, lighter = (masses[..., None, :] * each[:, None].astype(np.float32) for each in nodes[:2])
                log_density = self.law.log_density(heavier, lighter, {name: each[:, None] for name, each in p.items()})
                pairs[some, :, filled] = np.exp(np.fmax(log_density, -50.0))
            if self.channel:
                curves[some, -1, filled] = np.exp(np.fmax(self.channel.log_mass_factor(2 * masses, p), -28.0))
        return ChirpLaw(*self.rows, curves, np.log(ratios).reshape(-1, len(nodes.area)), pairs)

    def _masses_on_rows(self, values_per_row: int) -> Iterator[tuple[np.ndarray, Array]]:
        """A few points at a time that have about as many rows, and those rows' equal masses (point, row).

        If all the points have the same rows there is one line of masses, on which a law may be much quicker.
        """
        log_low, step = (each.astype(np.float32)[:, None] for each in self.rows[:2])
        shared, waiting = not (np.ptp(log_low) or np.ptp(step)), np.argsort(-self.rows.number)
        while len(waiting):
            places = np.arange(self.rows.number[waiting[0]], dtype=np.float32)
            size = max(VALUES_AT_A_TIME // (len(places) * values_per_row), 1)
            some, waiting = waiting[:size], waiting[size:]
            own = 0 if shared else some
            yield some, np.exp(log_low[own] + step[own] * places)

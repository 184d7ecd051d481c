"""Any mass law as one table for a batch of points, which bright events, dark waves and selection terms all read.

The table holds p(m1, m2) against the source-frame chirp mass and the asymmetry delta = (m1 - m2) / (m1 + m2). A wave's
chirp mass is all but exact, so an event is one chirp mass, and weights over the asymmetry. Its integral over masses at
a redshift is then the sum of those weights times one row of the table.

The chirp mass is given as the `equal_mass`: that of each of two equal stars. Masses are in Msun.
"""

import functools
import math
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
from siren_dist.numerics.vector_math import cell, clip, exp

ASYMMETRIES = 32
FLOOR = 1e-12  # Msun^-2: the density outside the law
_KNEE, _LARGEST_ASYMMETRY = 0.12, 0.9  # the nodes are even in arsinh(delta / _KNEE)
_ROWS_PER_FEATURE, _MOST_ROWS = 7, 640
_LIGHTEST = 0.15  # of the law's centre
_QUADRATURE_NODES = 4
# Of the `MassNodes` of a law that drifts. A Gaussian's cost nothing, and a factor in mass changes the weights fast.
_LAYERS, _LAYERS_OF_GAUSSIANS, _LAYERS_WITH_A_FACTOR = 9, 33, 33
_POINTS_AT_A_TIME = 8  # of a law that is evaluated on the whole table, whose arrays then stay in the processor's cache


class Rows(NamedTuple):
    """Those of each point's table."""

    log_low: Array  # ln(equal mass) of row 0
    step: Array  # in ln(equal mass)
    number: np.ndarray


class ChirpLaw(NamedTuple):
    """What `fill_columns` makes a point's table from. Each point has rows of its own, as fine as its law needs.

        density = pairs (or 2, if there are none)  x  the product of the curves

    Each curve is a function of one mass, on the rows' own grid: a star's density, or a factor in half the total mass.
    At each asymmetry, that mass is the equal mass times a fixed ratio.
    """

    log_low: Array  # (point) ln(equal mass) of row 0
    step: Array  # (point) in ln(equal mass)
    rows: np.ndarray  # (point) that are filled; the first and the last hold `FLOOR`
    curves: Array  # (point, curve, row)
    log_ratios: Array  # (curve, asymmetry)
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
def fill_columns(law: ChirpLaw, k: int, columns: Array, work: Array) -> None:
    """Point k's table, which is small enough to stay in the processor's cache.

    A whole column reads a curve at one shift along the rows, and so with one set of cubic weights.
    """
    n, most, column = law.rows[k], law.curves.shape[2], work[-1]
    for c in range(law.curves.shape[1]):  # with zeros on both sides
        curve, padded = law.curves[k, c], work[c, most + 4 :]
        for i in range(most):
            padded[i] = curve[i] if i < n else 0.0
    for b in range(len(columns)):
        if len(law.pairs):
            for i in range(n):
                column[i] = law.pairs[k, b, i]
        elif law.log_ratios[0, b] - law.log_ratios[1, b] < n * law.step[k]:
            for i in range(n):
                column[i] = 2.0
        else:  # the two stars cannot both lie within the law
            columns[b, :n] = FLOOR
            continue
        for c in range(law.curves.shape[1]):
            shift = clip(law.log_ratios[c, b] / law.step[k], -n - 2.0, n + 1.0) + most + 4
            w0, w1, w2, w3 = cubic_weights(shift - int(shift))
            near = work[c, int(shift) - 1 :]
            for i in range(n):
                value = np.float32(w0) * near[i] + np.float32(w1) * near[i + 1]
                column[i] *= value + np.float32(w2) * near[i + 2] + np.float32(w3) * near[i + 3]
        # Straight lines between rows blur by a variance of step^2 / 6, so take that off beforehand.
        for i in range(n - 2):
            curvature = column[i] + column[i + 2] - np.float32(2) * column[i + 1]
            columns[b, i + 1] = max(column[i + 1] - curvature * np.float32(1 / 12), np.float32(FLOOR))
        columns[b, 0] = columns[b, n - 1] = FLOOR


@kernel
def _all_tables(law: ChirpLaw) -> Array:
    columns, work = empty_columns(law, law.log_ratios.shape[1])
    density = np.empty((len(law.rows), columns.shape[1], len(columns)), np.float32)
    for k, rows in enumerate(law.rows):
        fill_columns(law, k, columns, work)
        for i in range(rows):
            for b in range(len(columns)):
                density[k, i, b] = columns[b, i]
        density[k, rows:] = FLOOR
    return density


@kernel
def _recurrence(law: ChirpLaw, area: Array, count: int) -> tuple[Array, Array]:
    """Each point's total probability, and the Jacobi matrix of its law of ln(equal mass), by Stieltjes's procedure."""
    totals, jacobi = np.empty(len(law.rows)), np.zeros((len(law.rows), count, count))
    columns, work = empty_columns(law, len(area))
    log_mass, weights, previous, polynomial = np.empty((4, columns.shape[1]))
    over_asymmetries = np.empty(columns.shape[1], np.float32)
    for k, rows in enumerate(law.rows):
        fill_columns(law, k, columns, work)
        over_asymmetries[:] = 0.0
        for b in range(len(area)):
            for i in range(rows):
                over_asymmetries[i] += area[b] * columns[b, i]
        total = norm = 0.0
        for i in range(rows):
            log_mass[i], previous[i], polynomial[i] = law.log_low[k] + i * law.step[k], 0.0, 1.0
            weights[i] = over_asymmetries[i] * exp(2 * log_mass[i]) * law.step[k]
            total += weights[i]
        totals[k] = total
        for n in range(count):  # from the orthonormal polynomial of degree n to the next
            centre = square = 0.0
            for i in range(rows):
                centre += weights[i] * log_mass[i] * polynomial[i] ** 2 / total
            for i in range(rows):
                previous[i], polynomial[i] = polynomial[i], (log_mass[i] - centre) * polynomial[i] - norm * previous[i]
                square += weights[i] * polynomial[i] ** 2 / total
            jacobi[k, n, n], norm = centre, math.sqrt(square) + 1e-12
            if n + 1 < count:
                jacobi[k, n + 1, n] = norm
            for i in range(rows):
                polynomial[i] /= norm
    return totals, jacobi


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
        """Gaussian quadrature in ln(equal mass), whatever its law is (Golub and Welsch)."""
        if self.drifts:
            redshifts = layer_redshifts(self.z_top, _LAYERS_WITH_A_FACTOR if self.channel else _LAYERS)
            layers = [self.at(np.arange(self.n), z).nodes[:3] for z in redshifts]
            mean, std, weight = map(np.concatenate, zip(*layers, strict=True))
            return MassNodes(mean, std, weight, self.z_top)
        area = asymmetry_nodes(self.refinement * ASYMMETRIES).area.astype(np.float32)
        totals, jacobi = _recurrence(self.chirp_law, area, _QUADRATURE_NODES * self.refinement)
        log_masses, vectors = np.linalg.eigh(jacobi)
        mean = np.exp(log_masses.T.copy())[None]
        return MassNodes(mean, np.zeros_like(mean), np.ascontiguousarray(totals * vectors[:, 0].T ** 2)[None])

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
        (log_low, step, rows), nodes, p = self.rows, asymmetry_nodes(self.refinement * ASYMMETRIES), self.single_values
        masses = np.exp((log_low[:, None] + step[:, None] * np.arange(rows.max())).astype(np.float32))
        pairs, log_curves, ratios = np.empty((0, 0, 0), np.float32), [], []
        if star := self.law.of_one_star:
            log_curves, ratios = [star.log_star_density(masses, p)] * 2, [nodes.heavier, nodes.lighter]
        else:
            pairs = self._pair_densities(masses, nodes, p)
        if self.channel:
            log_curves.append(self.channel.log_mass_factor(2 * masses, p))
            ratios.append((nodes.heavier + nodes.lighter) / 2)
        curves = np.empty((self.n, len(log_curves), masses.shape[1]), np.float32)
        for c, log_curve in enumerate(log_curves):
            curves[:, c] = np.exp(np.maximum(log_curve, -28.0))
        return ChirpLaw(log_low, step, rows, curves, np.log(ratios).reshape(-1, len(nodes.area)), pairs)

    def _pair_densities(self, masses: Array, nodes: AsymmetryNodes, p: Values) -> Array:
        pairs = np.empty((self.n, len(nodes.area), masses.shape[1]), np.float32)
        ratios = np.array([nodes.heavier, nodes.lighter], np.float32)[:, None, :, None]
        for start in range(0, self.n, _POINTS_AT_A_TIME):
            some = slice(start, start + _POINTS_AT_A_TIME)
            heavier, lighter = masses[some, None] * ratios
            pairs[some] = self.law.log_density(
                heavier, lighter, {name: p[name][some, None] for name in self.law.parameters}
            )
        return np.exp(np.fmax(pairs, -50.0, out=pairs), out=pairs)

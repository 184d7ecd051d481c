"""Any mass law as a table in source-frame chirp mass and asymmetry, made once for each point and shared by all events.

A wave's chirp mass is all but exact. So an event is one chirp mass, and weights over the asymmetry
delta = (m1 - m2) / (m1 + m2). Its mass term at a redshift is the sum of those weights times one row of the table.
The chirp mass is given as the `equal_mass`: that of each of two equal stars.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from siren_dist.constants import Array
from siren_dist.models.detection_table import equal_mass
from siren_dist.models.masses import MassLaw
from siren_dist.models.parameters import Values
from siren_dist.numerics.accelerate import kernel
from siren_dist.numerics.deposit import cubic_weights, deposit

ASYMMETRIES = 32
FLOOR = 1e-12  # Msun^-2: the density outside the law
_KNEE, _LARGEST_ASYMMETRY = 0.12, 0.9  # the nodes are even in arsinh(delta / _KNEE)
_ROWS_PER_FEATURE, _MOST_ROWS = 7, 640
_LIGHTEST = 0.15  # of the law's centre


class ChirpTable(NamedTuple):
    density: Array  # (point, row, asymmetry) of m1 >= m2, in Msun^-2; sharpened for straight lines between rows
    log_low: Array  # (point) ln(equal mass) of row 0
    step: Array  # (point) in ln(equal mass)
    rows: np.ndarray  # (point) that are filled; the first and the last hold `FLOOR`

    def equal_masses(self) -> Array:
        """(point, row), in Msun."""
        return np.exp(self.log_low[:, None] + self.step[:, None] * np.arange(self.density.shape[1]))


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


def event_masses(mass_1: Array, mass_2: Array, weights: Array, count: int = ASYMMETRIES) -> tuple[float, Array]:
    """ln of an event's equal mass, and its weights on the asymmetries, from samples of its likelihood."""
    weights, delta = weights / weights.sum(), np.abs(mass_1 - mass_2) / (mass_1 + mass_2)
    position = np.minimum(np.arcsinh(delta / _KNEE) / asymmetry_nodes(count).step - 0.5, count - 1)
    first, (spread,) = deposit(position, weights)
    nodes = first + np.arange(len(spread))
    mirrored = np.minimum(np.where(nodes < 0, -1 - nodes, nodes), count - 1)
    on_nodes = np.bincount(mirrored, np.where(np.abs(spread) > 1e-9, spread, 0.0), count)
    return float(weights @ np.log(equal_mass(mass_1, mass_2))), on_nodes.astype(np.float32)


@kernel
def _of_two_stars(star: Array, step: Array, rows: np.ndarray, log_ratios: Array, density: Array) -> None:
    """2 p(m1) p(m2), from one star's density (point, row) on the rows' own masses."""
    padded, column = np.zeros(3 * star.shape[1] + 8, np.float32), np.empty(star.shape[1], np.float32)
    for k in range(len(star)):
        n = rows[k]
        padded[:] = 0.0
        padded[n + 4 : 2 * n + 4] = star[k, :n]
        for b in range(log_ratios.shape[1]):
            column[:] = 2.0
            for body in range(2):
                shift = min(max(log_ratios[body, b] / step[k], -n - 2.0), n + 1.0) + n + 4
                w0, w1, w2, w3 = cubic_weights(shift - int(shift))
                near = padded[int(shift) - 1 :]
                for i in range(n):
                    value = np.float32(w0) * near[i] + np.float32(w1) * near[i + 1]
                    column[i] *= value + np.float32(w2) * near[i + 2] + np.float32(w3) * near[i + 3]
            for i in range(n):
                density[k, i, b] = column[i]


@kernel
def _sharpen(density: Array, rows: np.ndarray) -> None:
    """Straight lines between rows blur by a variance of step^2 / 6, so take that off beforehand."""
    before = np.empty(density.shape[2], np.float32)
    for k in range(len(density)):
        before[:] = density[k, 0]
        for i in range(1, rows[k] - 1):
            here, after = density[k, i], density[k, i + 1]
            for b in range(len(before)):
                own = here[b]
                here[b] = max(own - (before[b] - own - own + after[b]) * np.float32(1 / 12), np.float32(FLOOR))
                before[b] = own
        density[k, 0] = FLOOR
        density[k, rows[k] - 1 :] = FLOOR


def tabulate_masses(law: MassLaw, values: Values, n: int, refinement: int = 1) -> ChirpTable:
    """For `n` points. Each has a grid of its own, as fine as its law needs, which moves smoothly with the point."""
    p = {name: np.broadcast_to(values[name], n) for name in law.parameters}
    (lightest, heaviest), centre, resolution = law.bounds_msun(p), law.scale_msun(p)[0], law.resolution_msun(p)
    log_low = np.log(np.maximum(lightest - 3 * resolution, _LIGHTEST * centre)) + np.zeros(n)
    span = np.log(heaviest + 3 * resolution) - log_low
    step = np.maximum(resolution / centre / _ROWS_PER_FEATURE, span / _MOST_ROWS) / refinement
    rows, nodes = np.ceil(span / step).astype(np.int64) + 1, asymmetry_nodes(refinement * ASYMMETRIES)
    table = ChirpTable(np.empty((n, rows.max(), len(nodes.area)), np.float32), log_low, step, rows)
    masses = table.equal_masses()
    if star := law.of_one_star:
        log_star = star.log_star_density(masses, {name: each[:, None] for name, each in p.items()})
        density = np.exp(np.maximum(log_star, -40.0).astype(np.float32))
        _of_two_stars(density, step, rows, np.log([nodes.heavier, nodes.lighter]), table.density)
    else:
        for k, own in enumerate(masses[:, :, None]):
            point = {name: each[k] for name, each in p.items()}
            table.density[k] = np.exp(np.fmax(law.log_density(own * nodes.heavier, own * nodes.lighter, point), -60.0))
    _sharpen(table.density, rows)
    return table


def total_masses(table: ChirpTable) -> Array:
    """(point, row, asymmetry), in Msun."""
    nodes = asymmetry_nodes(table.density.shape[2])
    return table.equal_masses()[:, :, None] * (nodes.heavier + nodes.lighter)


@kernel
def log_mass_terms(table: ChirpTable, log_mass: float, weights: Array, redshifts: Array) -> Array:
    """ln M (redshift, point) of the event that `event_masses` describes: the mean of p(m / (1+z)) / (1+z)^2."""
    terms = np.empty((len(redshifts), len(table.rows)))
    for j, x in enumerate(np.log1p(redshifts)):
        for k in range(len(table.rows)):
            place = min(max((log_mass - x - table.log_low[k]) / table.step[k], 0.0), table.rows[k] - 1.000001)
            lower, upper = table.density[k, int(place)], table.density[k, int(place) + 1]
            near = far = np.float32(0.0)
            for b in range(len(weights)):
                near, far = near + weights[b] * lower[b], far + weights[b] * upper[b]
            terms[j, k] = math.log(max(float(near + (place - int(place)) * (far - near)), FLOOR)) - 2 * x
    return terms

"""The Monte Carlo variance of ln L, from the events' samples and from found injections.

If point s holds the share f_s of a sum over n points, the variance of the sum's logarithm is sum(f_s^2) - 1 / n.
That of its change between two values of the hyperparameters is the sum of the squared changes of f_s.
"""

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.lattice.drift import node_places
from siren_dist.inference.lattice.mass_tables import MassTable
from siren_dist.inference.lattice.points import WeightedPoints
from siren_dist.inference.lattice.redshifts import Redshifts
from siren_dist.numerics.accelerate import kernel

_DISTANCE_STEP = 0.02  # in ln(distance)


@kernel
def _read_line(table: Array, place: float) -> float:
    m = int(place)
    return table[m] + (place - m) * (table[m + 1] - table[m])


@kernel
def _read_plane(table: Array, first: float, second: float) -> float:
    i = int(first)
    lower = _read_line(table[i], second)
    return lower + (first - i) * (_read_line(table[i + 1], second) - lower)


@kernel
def _terms(places: Array, shares: Array, along: Array, planes: Array, a: Array, b: Array) -> Array:
    """weight x R x n at each point, by linear interpolation. `places` (3, point) are in steps of the tables.

    `along` (3, distance) holds ln(1+z) in steps of the law's table, the place among its redshifts, and R. The law is
    `planes` (redshift, entry, entry), or else the product of `a` and `b` (redshift, entry).
    """
    terms, entries = np.zeros(len(shares), np.float32), max(planes.shape[1], a.shape[1])
    for s in range(len(shares)):
        stretch, place = _read_line(along[0], places[0, s]), _read_line(along[1], places[0, s])
        first, second = places[1, s] - stretch, places[2, s] - stretch
        if second >= 0 and first < entries - 1:
            law = 0.0
            for node in range(int(place), int(np.ceil(place)) + 1):
                if len(planes):
                    there = _read_plane(planes[min(node, len(planes) - 1)], first, second)
                else:
                    there = _read_line(a[min(node, len(a) - 1)], first) * _read_line(b[min(node, len(b) - 1)], second)
                law += there * (1 - abs(place - node))
            terms[s] = shares[s] * _read_line(along[2], places[0, s]) * law
    return terms


def variances(sums: list[WeightedPoints], redshifts: Redshifts, table: MassTable) -> tuple[Array, Array]:
    """sum(f^2), and the variance of ln(sum) about its mean over the batch, each (sum, point of the batch).

    The table's redshifts are the `node_redshifts`. Lensing is left out. It blurs the population, which makes the sums a
    little less noisy than this says.
    """
    nearest, farthest = min(each.log_distance.min() for each in sums), max(each.log_distance.max() for each in sums)
    log_distance = np.arange(nearest - _DISTANCE_STEP, farthest + 2 * _DISTANCE_STEP, _DISTANCE_STEP)
    log_stretch, density = redshifts.unlensed(log_distance, _DISTANCE_STEP)
    nodes = node_places(log_stretch, table.values[0].shape[1] - 1)
    along = np.stack([log_stretch / table.step, nodes, density / (density.max() + 1e-300)], axis=1)
    no_planes, no_lines = np.empty((len(along), 0, 0, 0), np.float32), np.empty((len(along), 0, 0), np.float32)
    laws = (no_planes, *table.values) if table.is_paired else (*table.values, no_lines, no_lines)
    tables = list(zip(along, *laws, strict=True))
    squares, changes = np.empty((2, len(sums), len(tables)))
    for index, each in enumerate(sums):
        distance_place = (each.log_distance - log_distance[0]) / _DISTANCE_STEP
        places = np.vstack([distance_place, each.log_masses / table.step - table.first])
        shares = np.array([_terms(places, each.shares, *own) for own in tables])
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-37)
        squares[index] = np.einsum("ps,ps->p", shares, shares)
        shares -= shares.mean(axis=0)
        changes[index] = np.einsum("ps,ps->p", shares, shares)
    return squares, changes

"""The likelihood of distance and inclination where, at each inclination, it is nearly a Gaussian.

It is kept as a Gaussian in x (see `likelihoods`) times a Chebyshev series. Cubics carry both to other inclinations.
"""

import functools

import numpy as np

from siren_dist.constants import Array
from siren_dist.gw.sampling.cubics import hermite, limited_slopes
from siren_dist.gw.sampling.event_proposal import log_bessel
from siren_dist.numerics.accelerate import kernel
from siren_dist.numerics.vector_math import exp


class NarrowTable:
    """From the log-weights, overlaps and norms (node, point) at some inclinations, with `terms` in the series."""

    def __init__(self, nodes: Array, draws: list[Array], bessel: bool, linear: bool, terms: int) -> None:
        (log_weight, overlap, norm), (roots, to_series) = draws, _chebyshev(terms)
        # The Fisher matrix's degeneracy runs on to negative distances: move x so that every peak is positive.
        self.linear, self.shift = linear, max(np.max(12 / np.sqrt(norm) - overlap / norm), 0.0) if linear else 0.0
        log_weight -= self.shift * (overlap + 0.5 * self.shift * norm)
        overlap += self.shift * norm
        gaussian, residual, effective = _tabulate(log_weight, overlap, norm, roots, bessel)
        height = residual[:, len(roots) // 2]
        weights = np.exp(height - height.max())
        self.effective_points = effective @ weights / weights.sum()
        table = np.hstack([gaussian, residual @ to_series])
        table[:, 4] -= table[:, 4].max()
        self.nodes, self.table, self.slopes = nodes, table, limited_slopes(nodes, table)

    def __call__(self, distance: Array, theta_jn: Array) -> Array:
        table = hermite(self.nodes, self.table, self.slopes, theta_jn, 4)
        return _evaluate(distance + self.shift if self.linear else 1 / distance, table)


@functools.cache
def _chebyshev(count: int) -> tuple[Array, Array]:
    """The nodes, and the matrix from values there to the series."""
    roots = np.polynomial.chebyshev.chebpts1(count)
    return roots, np.linalg.inv(np.polynomial.chebyshev.chebvander(roots, count - 1)).T


@kernel
def _tabulate(log_weight: Array, overlap: Array, norm: Array, roots: Array, bessel: bool) -> tuple[Array, ...]:
    """For each inclination: ln of the Gaussian's centre and width, and of the middle and half-width of the range
    of x; ln L less that Gaussian, at the `roots` in that range; and the effective number of points."""
    nodes, n = log_weight.shape
    gaussian, residual = np.empty((nodes, 4)), np.empty((nodes, len(roots)))
    best, values, effective = np.empty(n), np.empty(n), np.empty(nodes)
    for j in range(nodes):
        for i in range(n):
            best[i] = max(overlap[j, i], 3 * np.sqrt(norm[j, i])) / norm[j, i]
            values[i] = log_weight[j, i] + best[i] * (overlap[j, i] - 0.5 * best[i] * norm[j, i])
        top, total, pairs, centre, square, variance = _largest(values), 0.0, 0.0, 0.0, 0.0, 0.0
        for i in range(n):
            weight = exp(max(values[i] - top, -100.0))
            total += weight
            pairs += weight * weight
            centre += weight * best[i]
            square += weight * best[i] ** 2
            variance += weight / norm[j, i]
        centre, variance, effective[j] = centre / total, variance / total, total * total / pairs
        spread = max(square / total - centre**2, 0.0)
        extent, width = 7 * np.sqrt(variance) + 4 * np.sqrt(spread), np.sqrt(variance + spread)
        low, high = centre - (extent**-4 + (0.8 * centre) ** -4) ** -0.25, centre + extent
        for column, value in enumerate((centre, width, 0.5 * (high + low), 0.5 * (high - low))):
            gaussian[j, column] = np.log(value)
        for k in range(len(roots)):
            x = 0.5 * (high + low + (high - low) * roots[k])
            for i in range(n):
                values[i] = log_weight[j, i] + x * (overlap[j, i] - 0.5 * x * norm[j, i])
            if bessel:
                for i in range(n):
                    values[i] += log_bessel(x * overlap[j, i]) - x * overlap[j, i]
            top, total = _largest(values), 0.0
            for i in range(n):
                total += exp(max(values[i] - top, -200.0))
            residual[j, k] = top + np.log(total) + 0.5 * ((x - centre) / width) ** 2
    return gaussian, residual, effective


@kernel
def _largest(values: Array) -> float:
    top = -1e300
    for value in values:
        top = value if value > top else top
    return top


@kernel
def _evaluate(x: Array, table: Array) -> Array:
    """Beyond its range the series is held, and the Gaussian goes on falling."""
    count = table.shape[1]
    result = np.empty((len(x), count))
    t, last, before = np.empty(count), np.empty(count), np.empty(count)
    over_width, over_range = 1 / table[1], 1 / table[3]
    for i in range(len(x)):
        for j in range(count):
            t[j], last[j], before[j] = min(max((x[i] - table[2, j]) * over_range[j], -1.0), 1.0), 0.0, 0.0
        for k in range(len(table) - 1, 4, -1):
            for j in range(count):
                last[j], before[j] = table[k, j] + 2 * t[j] * last[j] - before[j], last[j]
        for j in range(count):
            series = table[4, j] + t[j] * last[j] - before[j]
            result[i, j] = series - 0.5 * ((x[i] - table[0, j]) * over_width[j]) ** 2
    return result

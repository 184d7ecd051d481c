"""The loops of a proposal's mixture. Its arrays are small, so NumPy would spend most of the time between them.

Points are (coordinate, point) here, and `inverses` are those of the components' lower Cholesky factors.
"""

import numpy as np

from siren_dist.constants import Array
from siren_dist.numerics.accelerate import kernel
from siren_dist.numerics.vector_math import exp, log


@kernel
def squared_distances(points: Array, means: Array, inverses: Array) -> Array:
    """(component, point), in units of each component's scale."""
    d, n = points.shape
    squares, row = np.zeros((len(means), n)), np.empty(n)
    for k in range(len(means)):
        for i in range(d):
            shift = 0.0
            for j in range(i + 1):
                shift += inverses[k, i, j] * means[k, j]
            for m in range(n):
                row[m] = -shift
            for j in range(i + 1):
                factor = inverses[k, i, j]
                for m in range(n):
                    row[m] += factor * points[j, m]
            for m in range(n):
                squares[k, m] += row[m] * row[m]
    return squares


@kernel
def spread_out(standard: Array, scales: Array, counts: np.ndarray, means: Array, factors: Array) -> Array:
    """mean + scale factor . standard, where the components take runs of the points of these lengths."""
    points, start = np.zeros(standard.shape), 0
    for k in range(len(counts)):
        end = start + counts[k]
        for i in range(len(standard)):
            row, own = points[i, start:end], scales[start:end]
            for j in range(i + 1):
                factor, given = factors[k, i, j], standard[j, start:end]
                for m in range(len(row)):
                    row[m] += factor * given[m]
            for m in range(len(row)):
                row[m] = means[k, i] + own[m] * row[m]
        start = end
    return points


@kernel
def log_student(squares: Array, log_heights: Array, degrees: float, dimension: int) -> Array:
    """ln of each component's part of the density, from its squared distances."""
    terms = np.empty_like(squares)
    for k in range(len(squares)):
        for m in range(squares.shape[1]):
            terms[k, m] = log_heights[k] - (degrees + dimension) / 2 * log(1 + min(squares[k, m], 1e200) / degrees)
    return terms


@kernel
def log_sum(terms: Array) -> Array:
    """ln of the sum of exp(terms) over the first axis."""
    largest, total = terms[0].copy(), np.zeros(terms.shape[1])
    for k in range(1, len(terms)):
        for m in range(len(total)):
            largest[m] = max(largest[m], terms[k, m])
    for k in range(len(terms)):
        for m in range(len(total)):
            total[m] += exp(terms[k, m] - largest[m])
    for m in range(len(total)):
        total[m] = largest[m] + log(total[m])
    return total


@kernel
def _factorise(scale: Array, factor: Array, inverse: Array) -> float:
    """Fill in the lower Cholesky factor and its inverse, and return ln of the factor's determinant."""
    log_determinant = 0.0
    for i in range(len(scale)):
        for j in range(i + 1):
            entry = scale[i, j]
            for m in range(j):
                entry -= factor[i, m] * factor[j, m]
            factor[i, j] = np.sqrt(max(entry, 1e-14 * scale[i, i])) if i == j else entry / factor[j, j]
        for j in range(i + 1):
            entry = 1.0 if i == j else 0.0
            for m in range(j, i):
                entry -= factor[i, m] * inverse[m, j]
            inverse[i, j] = entry / factor[i, i]
        log_determinant += np.log(factor[i, i])
    return log_determinant


@kernel
def fit_gaussians(points: Array, weights: Array, owned: Array, pooled: Array, steps: int) -> tuple[Array, Array, Array]:
    """Shares, means and Cholesky factors by expectation-maximisation, from each component's share of each point.

    Every scale matrix is drawn towards `pooled`, with the weight of as many points as there are coordinates.
    """
    (d, n), count = points.shape, len(owned)
    shares, means, heights = np.empty(count), np.empty((count, d)), np.empty(count)
    factors, inverses = np.zeros((count, d, d)), np.zeros((count, d, d))
    mass, offsets, scale = np.empty(n), np.empty((d, n)), np.empty((d, d))
    for step in range(steps):
        for k in range(count):
            size = 1e-9
            for m in range(n):
                mass[m] = owned[k, m] * weights[m]
                size += mass[m]
            for i in range(d):
                total = 0.0
                for m in range(n):
                    total += mass[m] * points[i, m]
                means[k, i] = total = total / size
                for m in range(n):
                    offsets[i, m] = points[i, m] - total
                for j in range(i + 1):
                    total = d * pooled[i, j]
                    for m in range(n):
                        total += mass[m] * offsets[i, m] * offsets[j, m]
                    scale[i, j] = total / (size + d)
            shares[k] = size + d
            heights[k] = np.log(size + d) - _factorise(scale, factors[k], inverses[k])
        if step + 1 < steps:
            owned = squared_distances(points, means, inverses)
            for k in range(count):
                for m in range(n):
                    owned[k, m] = heights[k] - owned[k, m] / 2
            totals = log_sum(owned)
            for k in range(count):
                for m in range(n):
                    owned[k, m] = exp(max(owned[k, m] - totals[m], -50.0))
    return shares, means, factors

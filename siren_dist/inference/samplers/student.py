"""A mixture of Student-t laws in a few coordinates: one factor of the sampler's proposal.

It is fitted here because scikit-learn's mixtures take no weights, and cost more than the likelihood does. Its arrays
are small, so NumPy would spend most of the time between them. Points are (coordinate, point).
"""

import math
from typing import NamedTuple

import numpy as np

from siren_dist.constants import Array
from siren_dist.numerics.accelerate import kernel, lean_kernel
from siren_dist.numerics.vector_math import clip, log, to_shares

DEGREES = 16.0  # tails heavier than the prior's keep every importance weight bounded
# Two more components guard the tails. They have the shape of all the points, this many times as wide; and these
# shares for each coordinate, up to three.
_SPARE_WIDTHS, _SPARE_SHARES = (1.4, 2.5), (0.025, 0.017)
SPARES = len(_SPARE_WIDTHS)


class Students(NamedTuple):
    """Each array runs over the components first. The spare ones come last."""

    shares: Array
    means: Array
    factors: Array  # the lower Cholesky factors of the scale matrices
    inverses: Array  # of those
    log_heights: Array  # ln of each component's part of the density, at its mean

    @classmethod
    def empty(cls, fitted: int, dimension: int) -> "Students":
        count = fitted + SPARES
        matrices = np.zeros((2, count, dimension, dimension))
        return cls(np.empty(count), np.zeros((count, dimension)), matrices[0], matrices[1], np.empty(count))


@kernel
def _squared_distances(points: Array, mixture: Students, count: int) -> Array:
    """(component, point) for the first `count` components, in units of each one's scale."""
    d, n = points.shape
    squares, row = np.zeros((count, n)), np.empty(n)
    for k in range(count):
        for i in range(d):
            shift = 0.0
            for j in range(i + 1):
                shift += mixture.inverses[k, i, j] * mixture.means[k, j]
            for m in range(n):
                row[m] = -shift
            for j in range(i + 1):
                factor = mixture.inverses[k, i, j]
                for m in range(n):
                    row[m] += factor * points[j, m]
            for m in range(n):
                squares[k, m] += row[m] * row[m]
    return squares


@kernel
def log_components(points: Array, mixture: Students) -> Array:
    """ln of each component's part (component, point) of the density."""
    terms, power = _squared_distances(points, mixture, len(mixture.shares)), (DEGREES + len(points)) / 2
    for k in range(len(terms)):
        height = mixture.log_heights[k]
        for m in range(terms.shape[1]):
            terms[k, m] = height - power * log(1 + min(terms[k, m], 1e200) / DEGREES)
    return terms


@lean_kernel
def step(
    points: Array, mixture: Students, owned: Array, strides: Array, uniform: Array, chi_squared: Array, normal: Array
) -> None:
    """A Crank-Nicolson step from each point, in place, which is reversible under the mixture.

    A Student-t is a Gaussian of random scale. Draw the point's component from its shares `owned`, then that scale given
    the point, and keep sqrt(1 - stride^2) of its offset from the mean. A stride of 1 forgets the point altogether.
    `chi_squared` has `DEGREES` degrees of freedom at such a stride, and otherwise one more for each coordinate.
    """
    for m in range(points.shape[1]):
        fresh, k, below, distance = strides[m] >= 1, 0, 0.0, 0.0
        for component in range(len(mixture.shares) - 1):
            below += mixture.shares[component] if fresh else owned[component, m]
            k += below < uniform[m]
        for i in range(0 if fresh else len(points)):
            standard = 0.0
            for j in range(i + 1):
                standard += mixture.inverses[k, i, j] * (points[j, m] - mixture.means[k, j])
            distance += standard * standard
        kept, scale = math.sqrt(1 - strides[m] ** 2), strides[m] * math.sqrt((DEGREES + distance) / chi_squared[m])
        for i in range(len(points)):
            change = 0.0
            for j in range(i + 1):
                change += mixture.factors[k, i, j] * normal[j, m]
            points[i, m] = mixture.means[k, i] + kept * (points[i, m] - mixture.means[k, i]) + scale * change


@lean_kernel
def _set_scale(mixture: Students, k: int, scale: Array, width: float) -> float:
    """Give component k the matrix width^2 `scale`, and return ln of its factor's determinant."""
    factor, inverse, log_determinant = mixture.factors[k], mixture.inverses[k], 0.0
    for i in range(len(scale)):
        for j in range(i + 1):
            entry = width**2 * scale[i, j]
            for m in range(j):
                entry -= factor[i, m] * factor[j, m]
            factor[i, j] = math.sqrt(max(entry, 1e-14 * scale[i, i])) if i == j else entry / factor[j, j]
        for j in range(i + 1):
            entry = 1.0 if i == j else 0.0
            for m in range(j, i):
                entry -= factor[i, m] * inverse[m, j]
            inverse[i, j] = entry / factor[i, i]
        log_determinant += math.log(factor[i, i])
    return log_determinant


@lean_kernel
def _moments(points: Array, mass: Array, offsets: Array, mean: Array, scatter: Array) -> float:
    """Fill in the mean, the offsets from it, and the lower half of the sum of their products. It returns the mass."""
    size = 1e-9
    for m in range(len(mass)):
        size += mass[m]
    for i in range(len(points)):
        total = 0.0
        for m in range(len(mass)):
            total += mass[m] * points[i, m]
        mean[i] = total = total / size
        for m in range(len(mass)):
            offsets[i, m] = points[i, m] - total
        for j in range(i + 1):
            total = 0.0
            for m in range(len(mass)):
                total += mass[m] * offsets[i, m] * offsets[j, m]
            scatter[i, j] = total
    return size


@kernel
def _slices(offsets: Array, weights: Array, inverse: Array, owned: Array) -> None:
    """Share the points out in slices along the most skewed standard direction, where one component fits worst.

    `inverse` is that of the first spare component.
    """
    d, n = offsets.shape
    standard, squares, along = np.zeros((d, n)), np.zeros(n), np.zeros(n)
    for i in range(d):
        for j in range(i + 1):
            for m in range(n):
                standard[i, m] += inverse[i, j] * offsets[j, m]
        for m in range(n):
            squares[m] += standard[i, m] ** 2
    length = 1e-300
    for i in range(d):
        skew = 0.0
        for m in range(n):
            skew += weights[m] * squares[m] * standard[i, m]
        length += skew * skew
        for m in range(n):
            along[m] += skew * standard[i, m]
    for m in range(n):
        own = int(
            clip((0.5 + along[m] * _SPARE_WIDTHS[0] / (3 * math.sqrt(length))) * len(owned), 0.0, len(owned) - 1.0)
        )
        for k in range(len(owned)):
            owned[k, m] = 0.9 * (k == own) + 0.1 / len(owned)


@kernel
def fit_students(points: Array, weights: Array, mixture: Students, afresh: bool, steps: int) -> None:
    """Fit the mixture in place, by expectation-maximisation of Gaussians: `afresh`, or from where it is.

    `weights` sum to the effective number of points. Every scale matrix is drawn towards that of all the points, with
    the weight of as many points as there are coordinates.
    """
    (d, n), count = points.shape, len(mixture.shares) - SPARES
    mass, offsets, pooled, scale = np.empty(n), np.empty((d, n)), np.empty((d, d)), np.empty((d, d))
    size, spare_share = _moments(points, weights, offsets, mixture.means[count], pooled), 0.0
    for i in range(d):
        for j in range(i + 1):
            pooled[i, j] /= size
        pooled[i, i] += pooled[i, i] * d / size**1.5 + 1e-14
        for k in range(count + 1, count + SPARES):
            mixture.means[k, i] = mixture.means[count, i]
    for k in range(SPARES):
        mixture.shares[count + k] = _SPARE_SHARES[k] * min(d, 3)
        mixture.log_heights[count + k] = -_set_scale(mixture, count + k, pooled, _SPARE_WIDTHS[k])
        spare_share += mixture.shares[count + k]
    for turn in range(steps if count > 1 else 1):
        owned = _squared_distances(points, mixture, count)
        if afresh and turn == 0:
            _slices(offsets, weights, mixture.inverses[count], owned)
        else:
            for k in range(count):
                for m in range(n):
                    owned[k, m] = mixture.log_heights[k] - owned[k, m] / 2
            to_shares(owned)
        for k in range(count):
            for m in range(n):
                mass[m] = owned[k, m] * weights[m]
            own_size = _moments(points, mass, offsets, mixture.means[k], scale)
            for i in range(d):
                for j in range(i + 1):
                    scale[i, j] = (scale[i, j] + d * pooled[i, j]) / (own_size + d)
            mixture.shares[k] = (1 - spare_share) * (own_size + d) / (size + d * count)
            mixture.log_heights[k] = math.log(mixture.shares[k]) - _set_scale(mixture, k, scale, 1.0)
    norm = math.lgamma((DEGREES + d) / 2) - math.lgamma(DEGREES / 2) - d / 2 * math.log(DEGREES * math.pi)
    for k in range(count + SPARES):
        mixture.log_heights[k] += norm + (math.log(mixture.shares[k]) if k >= count else 0.0)

"""Gaussian quadrature for any weights on a line: the few nodes that sum the most polynomials as all of them do.

The weights' orthonormal polynomials obey  b[n] q[n+1] = (x - a[n]) q[n] - b[n-1] q[n-1].  A rule's nodes are the zeros
of the last of them, and its weights are 1 / sum of q[n]^2 there (Christoffel). Each function serves a batch of points.
"""

import math

import numpy as np

from siren_dist.constants import Array
from siren_dist.numerics.accelerate import kernel, lean_kernel

_MOST_ITERATIONS, _LAST_CHANGE = 200, 1e-9


@lean_kernel
def fill_recurrence(x: Array, weights: Array, k: int, recurrence: Array, work: Array) -> float:
    """Fill in point k's a and b (2, degree, point) by Stieltjes's procedure, and return the sum of the weights.

    `work` has two rows that are as long as `x`, or longer.
    """
    previous, polynomial, total, b = work[0], work[1], 0.0, 0.0
    for i in range(len(x)):
        previous[i], polynomial[i], total = 0.0, 1.0, total + weights[i]
    norm = total  # here each polynomial is monic, and this is the sum of its square
    for n in range(recurrence.shape[1]):
        a = next_norm = 0.0
        for i in range(len(x)):
            a += weights[i] * x[i] * polynomial[i] ** 2
        a /= norm
        for i in range(len(x)):
            previous[i], polynomial[i] = polynomial[i], (x[i] - a) * polynomial[i] - b * b * previous[i]
            next_norm += weights[i] * polynomial[i] ** 2
        b, norm = math.sqrt(next_norm / norm), next_norm
        recurrence[0, n, k], recurrence[1, n, k] = a, b
    return total


@lean_kernel
def _evaluate(recurrence: Array, x: Array, out: Array) -> None:
    """At each point's x, fill in the last polynomial, its slope, and the sum of the others' squares."""
    value, slope, squares, last_value, last_slope = out[0], out[1], out[2], out[3], out[4]
    for k in range(len(x)):
        value[k], slope[k], squares[k], last_value[k], last_slope[k] = 1.0, 0.0, 0.0, 0.0, 0.0
    for n in range(recurrence.shape[1]):
        a, b, last_b = recurrence[0, n], recurrence[1, n], recurrence[1, max(n - 1, 0)]
        for k in range(len(x)):
            q, dq = value[k], slope[k]
            value[k] = ((x[k] - a[k]) * q - last_b[k] * last_value[k]) / b[k]
            slope[k] = (q + (x[k] - a[k]) * dq - last_b[k] * last_slope[k]) / b[k]
            last_value[k], last_slope[k], squares[k] = q, dq, squares[k] + q * q


@kernel
def gauss_rules(recurrence: Array) -> tuple[Array, Array]:
    """The nodes (node, point), which descend, and their weights, which sum to 1.

    From above all the zeros, Newton's method falls to the greatest. Those that are known are divided out (Maehly).
    It is several times as quick as LAPACK on such small matrices, since it takes the points abreast.
    """
    _, count, points = recurrence.shape
    nodes, weights = np.empty((count, points)), np.empty((count, points))
    above, at, known = np.full(points, -np.inf), np.empty((5, points)), np.empty(points)
    for n in range(count):  # Gershgorin's bound
        for k in range(points):
            above[k] = max(above[k], recurrence[0, n, k] + recurrence[1, n, k] + recurrence[1, max(n - 1, 0), k])
    for node in range(count):
        x = nodes[node]
        for k in range(points):
            x[k] = above[k]
        for _ in range(_MOST_ITERATIONS):
            _evaluate(recurrence, x, at)
            known[:] = 0.0
            for greater in range(node):
                for k in range(points):
                    known[k] += 1 / (x[k] - nodes[greater, k])
            moving = 0
            for k in range(points):
                change = at[0, k] / (at[1, k] - at[0, k] * known[k])
                x[k] -= change
                moving += abs(change) > _LAST_CHANGE
            if not moving:
                break
        for k in range(points):
            weights[node, k] = 1 / at[2, k]
    return nodes, weights

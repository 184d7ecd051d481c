"""Weighted points as weights on an even grid, such that a smooth function has the same sum over both."""

import numpy as np

from siren_dist.constants import Array
from siren_dist.numerics.accelerate import kernel


@kernel
def cubic_weights(t: float) -> tuple[float, float, float, float]:
    """Lagrange's, for the nodes at -1, 0, 1 and 2."""
    outer, inner = t * (t - 1) * (1 / 6), 0.5 * (t + 1) * (t - 2)
    return outer * (2 - t), inner * (t - 1), -inner * t, outer * (t + 1)


@kernel
def _deposit(position: Array, weights: Array, row: np.ndarray, grid: Array) -> None:
    for i in range(len(position)):
        left = int(position[i])
        shares = cubic_weights(position[i] - left)
        for j in range(4):
            grid[row[i], left - 1 + j] += shares[j] * weights[i]


def deposit(position: Array, weights: Array, row: np.ndarray | None = None, rows: int = 1) -> tuple[int, Array]:
    """The first node, and the weights (row, node). Positions are in steps of the grid. Cubics sum exactly."""
    first = int(np.floor(position.min())) - 1
    shifted = position - first
    grid = np.zeros((rows, int(shifted.max()) + 3))
    _deposit(shifted, np.ascontiguousarray(weights, float), np.zeros(len(position), int) if row is None else row, grid)
    return first, grid

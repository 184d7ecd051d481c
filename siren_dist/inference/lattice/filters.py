"""What turns a mass law's values into the tables that the lattice sums.

Spreading points and reading tables by B-splines both blur the law. `SHARPENING` undoes that to sixth order in the
step, and removes what is too fine for the lattice.
"""

import numpy as np

from siren_dist.constants import Array
from siren_dist.numerics.accelerate import kernel

# With q = sin^2(half the phase from one entry to the next), it multiplies a wave by (1 - q) (1 + 11/3 q + 42/5 q^2).
_Q = np.array([-1, 2, -1]) / 4
SHARPENING = np.convolve([0.25, 0.5, 0.25], 42 / 5 * np.convolve(_Q, _Q) + np.pad(11 / 3 * _Q + [0, 1, 0], 1))
_CENTRE, _NEAR, _MIDDLE, _FAR = map(np.float32, SHARPENING[3:])
REACH = 18  # entries over which the filters spread a law downwards
_STEEPEST = 0.5  # the least ratio of the secondary's density to that one entry higher
_SCALE = 1e10  # b is multiplied by it and a divided, which centres both in the range of single precision
_NEGLIGIBLE_PRIMARY, _NEGLIGIBLE_SECONDARY = 1e-22, 1e-34  # of their integrals
_LEAST_MEAN = 1e-12  # of the secondary's integral up to the primary, as a scale


@kernel
def _spread_secondary(secondary: Array, lowest: int, step: float, spread: Array, integral: Array) -> None:
    """Fill in S with a total of 1, and its integral up to each entry.

    Where S falls faster than the lattice can follow, a rises as fast, and their product near equal masses would be
    lost. So S is spread downwards there, keeping its sum, as far as the entry `lowest`.
    """
    entries, total = len(secondary), 1e-300
    for m in range(entries):
        total += secondary[m]
    to_one = 1 / (total * step)
    above = secondary[entries - 1] * to_one
    for m in range(entries - 2, -1, -1):
        here = secondary[m] * to_one
        if here < _STEEPEST * above and m >= lowest:
            above = (above + here) * (1 / (1 + _STEEPEST))
            here = _STEEPEST * above
        spread[m + 1], above = above, here
    spread[0] = below = above
    for m in range(1, entries - 1):
        integral[m] = step * (below + spread[m] / 2 - (spread[m + 1] - spread[m - 1]) * (1 / 24))
        below += spread[m]


@kernel
def _lightest_primary(primary: Array, norm: Array) -> int:
    """The first entry at which P (redshift, entry) counts, at any redshift."""
    lightest = primary.shape[1]
    for node in range(len(primary)):
        least, m = _NEGLIGIBLE_PRIMARY * norm[min(node, len(norm) - 1)], 0
        while m < lightest and primary[node, m] <= least:
            m += 1
        lightest = m
    return lightest


@kernel
def _mean_over(weights: Array, values: Array) -> float:
    total, weighted = 1e-300, 0.0
    for m in range(len(weights)):
        total += weights[m]
        weighted += weights[m] * values[m]
    return weighted / total


@kernel
def paired_factors(primary: Array, secondary: Array, norm: Array, step: float) -> tuple[Array, Array]:
    """a and b, from P and S in a unit of ln(mass). Each is (point, redshift, entry), on a grid with this step.

        a = P / norm / (integral of S up to there),  b = S

    One redshift stands for all in an array that does not drift. Only the product of a and b matters. If S drifts, it is
    scaled so that its integral up to the primary has a mean of 1, and both then change slowly with redshift.
    """
    points, secondaries, entries = secondary.shape
    a = np.empty((points, max(primary.shape[1], secondaries), entries), np.float32)
    b = np.empty(secondary.shape, np.float32)
    spread, integral, inverse = np.empty(entries), np.zeros(entries), np.empty(entries)
    for point in range(points):
        lowest = _lightest_primary(primary[point], norm[point]) - REACH  # far below the primaries, S stays as it is
        for node in range(a.shape[1]):
            first = primary[point, min(node, primary.shape[1] - 1)]
            if node < secondaries:
                _spread_secondary(secondary[point, node], lowest, step, spread, integral)
                scale = _SCALE / (max(_mean_over(first, integral), _LEAST_MEAN) if secondaries > 1 else 1.0)
                out = b[point, node]
                for m in range(entries):
                    out[m] = spread[m] * scale if spread[m] > _NEGLIGIBLE_SECONDARY else 0.0
                    inverse[m] = 1 / (integral[m] * scale) if integral[m] > _NEGLIGIBLE_SECONDARY else 0.0
            to_one, out = 1 / norm[point, min(node, norm.shape[1] - 1)], a[point, node]
            for m in range(entries):
                share = first[m] * to_one
                out[m] = share * inverse[m] if share > _NEGLIGIBLE_PRIMARY else 0.0
    return a, b


@kernel
def sharpen(rows: Array) -> Array:
    """Along each row (row, entry), in single precision. The three entries at each end become zero."""
    sharp = np.zeros(rows.shape, np.float32)
    for index in range(len(rows)):
        row, out = rows[index], sharp[index, 3:]
        for m in range(rows.shape[1] - 6):
            near, middle, far = row[m + 2] + row[m + 4], row[m + 1] + row[m + 5], row[m] + row[m + 6]
            out[m] = _CENTRE * row[m + 3] + _NEAR * near + _MIDDLE * middle + _FAR * far
    return sharp

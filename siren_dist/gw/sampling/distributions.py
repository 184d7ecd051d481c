"""Distributions of one variable that are drawn by inverting their CDF, and return their own density."""

import numpy as np

from siren_dist.constants import Array
from siren_dist.numerics.accelerate import inline_kernel, kernel
from siren_dist.numerics.vector_math import exp, log

_PARTS = 256


@kernel
def locate(values: Array, nodes: Array) -> Array:
    """The fractional indices in `nodes` of ascending `values`."""
    place, j = np.empty(len(values)), 0
    for i in range(len(values)):
        while j < len(nodes) - 2 and nodes[j + 1] <= values[i]:
            j += 1
        place[i] = j + min(max((values[i] - nodes[j]) / (nodes[j + 1] - nodes[j]), 0.0), 1 - 1e-9)
    return place


@kernel
def regrid(nodes: Array, log_density: Array, count: int, power: float, even_share: float) -> Array:
    """`count` nodes over the same range. Their density falls as a `power` of the depth below the peak."""
    width, mass, top = np.empty(len(nodes) - 1), np.empty(len(nodes) - 1), -np.inf
    for value in log_density:  # NumPy's own max and diff take seconds to compile
        top = max(top, value)
    for i in range(len(width)):
        width[i] = nodes[i + 1] - nodes[i]
        ends = (1 + (top - log_density[i]) / 4) ** -power, (1 + (top - log_density[i + 1]) / 4) ** -power
        mass[i] = width[i] * 0.5 * (ends[0] + ends[1])
    total, result = mass.sum(), np.full(count, nodes[-1])
    done, below = 0, 0.0
    for i in range(len(width)):
        share = (1 - even_share) * mass[i] / total + even_share * width[i] / (nodes[-1] - nodes[0])
        while done < count - 1 and done / (count - 1) < below + share:
            result[done] = nodes[i] + width[i] * (done / (count - 1) - below) / share
            done += 1
        below += share
    return result


@kernel
def draw_tabulated(
    nodes: Array, log_density: Array, row: Array, uniform: Array, floor: float
) -> tuple[Array, Array, Array]:
    """Values, their density, and their place as a fractional index of `nodes`.

    Each row of `log_density` is linear in the density between the nodes, with a flat share `floor` added.
    A fractional `row` mixes two of them.
    """
    rows, count = log_density.shape
    density, cdf = np.zeros((rows + 1, count)), np.zeros((rows + 1, count))
    for each in range(rows):
        top, total = log_density[each].max(), 0.0
        for k in range(count):
            density[each, k] = exp(max(log_density[each, k] - top, -200.0))
        for k in range(count - 1):
            total += 0.5 * (density[each, k] + density[each, k + 1]) * (nodes[k + 1] - nodes[k])
        for k in range(count):
            density[each, k] = (1 - floor) * density[each, k] / total + floor / (nodes[-1] - nodes[0])
        for k in range(count - 1):
            cdf[each, k + 1] = cdf[each, k] + 0.5 * (density[each, k] + density[each, k + 1]) * (
                nodes[k + 1] - nodes[k]
            )
    parts = min(max(len(uniform) // rows // 2, 4), _PARTS)
    first = np.zeros((rows + 1, parts + 1), np.uint64)  # where each part of the probability starts
    for each in range(rows):
        k = 0
        for slot in range(parts + 1):
            while k < count - 2 and cdf[each, k + 1] <= slot / parts:
                k += 1
            first[each, slot] = k

    n = len(uniform)
    value, pdf, place, rest, rise, width = np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    one, last = np.uint64(1), np.uint64(count - 2)  # unsigned indices spare the test for a negative one
    for i in range(n):
        r, u, part = np.uint64(row[i]), uniform[i], np.uint64(uniform[i] * parts)
        mix = row[i] - r
        j = min(first[r, part], first[r + np.uint64(mix > 0), part])
        while j < last and cdf[r, j + one] + mix * (cdf[r + one, j + one] - cdf[r, j + one]) <= u:
            j += one
        pdf[i] = density[r, j] + mix * (density[r + one, j] - density[r, j])
        rise[i] = density[r, j + one] + mix * (density[r + one, j + one] - density[r, j + one]) - pdf[i]
        rest[i] = u - cdf[r, j] - mix * (cdf[r + one, j] - cdf[r, j])
        value[i], width[i], place[i] = nodes[j], nodes[j + one] - nodes[j], j
    for i in range(n):
        left, area = pdf[i], 2 * rest[i] / width[i]
        pdf[i] = np.sqrt(max(left * left + rise[i] * area, 1e-200))
        rest[i] = min(max(area / (left + pdf[i]), 0.0), 1 - 1e-9)
    for i in range(n):
        value[i] += rest[i] * width[i]
        place[i] += rest[i]
    return value, pdf, place


@kernel
def interpolate(table: Array, place: Array) -> Array:
    """Each row of `table` at the fractional indices `place`."""
    result = np.empty((len(table), len(place)))
    for row in range(len(table)):
        for i in range(len(place)):
            node = np.uint64(place[i])
            left = table[row, node]
            result[row, i] = left + (place[i] - node) * (table[row, node + np.uint64(1)] - left)
    return result


@kernel
def draw_smoothed_uniform(
    centre: Array, half_width: Array, edge: Array, low: float, high: float, uniform: Array, density: Array
) -> Array:
    """A uniform over centre +- half_width, convolved with a logistic of scale `edge` and cut to (low, high).

    `density` is multiplied by the pdf of each.
    """
    value = np.empty(len(centre))
    for i in range(len(centre)):
        k = max(half_width[i] / edge[i], 0.05)
        limit = (k + 8) * edge[i]
        middle = min(max(centre[i], low - limit), high + limit)
        below, above = (
            _smoothed_uniform_cdf((low - middle) / edge[i], k),
            _smoothed_uniform_cdf((high - middle) / edge[i], k),
        )
        level = below + uniform[i] * (above - below)
        rise, fall = max(1 - exp(-level), 1e-14), max(1 - exp(level - 2 * k), 1e-14)
        value[i] = min(max(middle + edge[i] * (level - k + log(rise / fall)), low), high)
        density[i] *= rise * fall / ((1 - exp(-2 * k)) * edge[i] * (above - below))
    return value


@inline_kernel
def _smoothed_uniform_cdf(y: float, k: float) -> float:
    """softplus(y + k) - softplus(y - k), which runs from 0 to 2k."""
    return min(max(y + k, 0.0), 2 * k) + log((1 + exp(-abs(y + k))) / (1 + exp(-abs(y - k))))


@kernel
def draw_logistic(centre: Array, scale: Array, uniform: Array, density: Array) -> Array:
    """Logistic draws, centre + scale ln(u / (1 - u)). `density` is multiplied by the pdf of each."""
    value = np.empty(len(centre))
    for i in range(len(centre)):
        u = min(max(uniform[i], 1e-12), 1 - 1e-12)
        value[i] = centre[i] + scale[i] * log(u / (1 - u))
        density[i] *= u * (1 - u) / scale[i]
    return value

"""The product of the channels, which bright events, dark waves and the selection terms all integrate:

    F(angle, z) = product over channels of   P             if it saw the merger
                                             1 - e P       if it looked and did not
                                             1             if it did not look

P is the channel's detection probability, from `channel_tables`, and e its exposure. The exposure of a channel that saw
the merger is a constant, which the caller adds. So is its factor in mass, which goes into the integral over masses.

F is kept in two parts. The first is a channel that saw the merger and is a weighted sum of cones: the integral of
anything over a cone is one look-up in a cumulative table. The others are multiplied cell by cell in the angle.
Most fits have a single cone and nothing else, and never touch the cells.

An angle is given as its opening, sqrt(1 - cos(angle)), which runs from 0 on the axis to 1 edge-on.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.channel_tables import (
    ALL_ANGLES,
    ANGLE_ONLY,
    CELLS,
    EDGE_ROWS,
    EDGE_STEP,
    KILONOVA,
    LEAST_CHANCE,
    ONE_CONE,
    SCATTERED_CONES,
    SPECTRAL,
    ChannelTables,
)
from siren_dist.inference.universe_tables import Redshift, log_distance_at, with_logs
from siren_dist.models.spectral_cones import DEPTHS, LOG_PEAKS
from siren_dist.numerics.accelerate import inline_kernel, lean_kernel
from siren_dist.numerics.single_precision import ONE, single_cell, single_exp
from siren_dist.numerics.vector_math import between, cell, clip, exp, lanes, single_normal_cdf

SCATTER_NODES = 16
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(SCATTER_NODES)
# The same rule for an exponential offset t, in 1 - exp(-t / 2).
_TAIL_NODES, _TAIL_WEIGHTS = -2 * np.log((1 - _NODES) / 2), _WEIGHTS * (1 - _NODES) / 2
_CELLS_ABREAST = 16
_PER_DEPTH, _PER_LOG_PEAK = (np.float32(1 / (grid[1] - grid[0])) for grid in (DEPTHS, LOG_PEAKS))
FLOOR = np.float32(1e-18)  # of F in a cell. It keeps products normal numbers: the processor is slow on smaller ones.
_LEAST_MISSED = np.float32(LEAST_CHANCE)  # that single precision can tell of 1 - P


class Factor(NamedTuple):
    """One channel that is multiplied in the cells."""

    channel: ChannelTables
    seen: bool
    exposure: Array  # (node, point): e if it missed, for `along`. It varies with z through the factor in mass.


class ChannelProduct(NamedTuple):
    cones: ChannelTables  # the first part, which may be ALL_ANGLES
    factors: tuple[Factor, ...] | None  # the rest. Kernels are compiled apart for None, with no trace of the cells.
    z_low: Array  # (point): F is zero outside these
    z_high: Array

    @property
    def uses_cells(self) -> bool:
        return self.factors is not None or self.cones.kind == ANGLE_ONLY

    @classmethod
    def of(cls, factors: Sequence[Factor], everywhere: ChannelTables) -> "ChannelProduct":
        """Of the channels that looked. `everywhere` is `no_channel`."""
        seen = [factor.channel for factor in factors if factor.seen]
        cones = next((channel for channel in seen if channel.is_cones), everywhere)
        z_low, z_high = everywhere.z_low, everywhere.z_high
        for channel in seen:
            z_low, z_high = np.maximum(z_low, channel.z_low), np.minimum(z_high, channel.z_high)
        others = [factor for factor in factors if factor.channel is not cones]
        if len(others) == 1:  # kernels are compiled for each length of the tuple, so add a factor of 1 to make it two
            others.append(Factor(everywhere, True, others[0].exposure))
        return cls(cones, tuple(others) or None, z_low, z_high)


@lean_kernel
def along(curve: Array, k: int, place: float) -> float:
    """Point k's column of a curve (node, point), linear between even nodes. `place` runs from 0 to 1 along it."""
    position = clip(place, 0.0, 1.0) * (len(curve) - 1)
    j, start = cell(position, len(curve) - 1)
    return curve[j, k] + (position - start) * (curve[j + 1, k] - curve[j, k])


@lean_kernel
def depth_at(channel: ChannelTables, k: int, redshift: Redshift) -> float:
    """ln of the flux on the axis over the threshold, for a source of median luminosity."""
    return channel.depth[k] - 2 * log_distance_at(channel.distance, k, redshift)


# Cones. The steps from a depth to an opening are apart, so that a caller can give each a short loop of its own: the
# arithmetic then runs over several values at once, and the look-ups overlap.


@lean_kernel
def edge_row(depth: float) -> float:
    """Where a depth lies in the table `edge`."""
    return math.sqrt(clip(depth, 0.0, 1e9)) / EDGE_STEP


@lean_kernel
def edge_angle(channel: ChannelTables, k: int, row: float) -> float:
    """The edge of the cone from which the source is seen, in radians."""
    j, start = cell(row, EDGE_ROWS - 1)
    return channel.edge[j, k] + (row - start) * (channel.edge[j + 1, k] - channel.edge[j, k])


@lean_kernel
def opening_of(angle: float) -> float:
    """sqrt(1 - cos(angle)) = sqrt(2) sin(angle / 2), by its series, up to a right angle."""
    half = clip(angle, 0.0, math.pi / 2) / 2
    square = half * half
    return math.sqrt(2) * half * (1 - square / 6 * (1 - square / 20 * (1 - square / 42 * (1 - square / 72))))


@lean_kernel
def cone_opening(channel: ChannelTables, k: int, depth: float) -> float:
    """All three steps. It is zero if the source is too faint even on its axis."""
    return clip(opening_of(edge_angle(channel, k, edge_row(depth))), 0.0, 1.0 if depth > 0 else 0.0)


@lean_kernel
def scatter_node(channel: ChannelTables, k: int, depth: float, m: int) -> tuple[float, float, float]:
    """Node m of Gauss-Legendre over a source's luminosity, from where it first shows on its axis.

    It returns that source's depth, and its weight as a factor and the logarithm of another.
    """
    std = channel.depth_std[k]
    if channel.heavy_tail:
        low = clip(-depth / std, 0.0, 1e9)
        return depth + std * (low + _TAIL_NODES[m]), _TAIL_WEIGHTS[m], -low
    low = clip(-depth / std, -4.5, 1e9)  # in standard deviations
    half_range = clip(5.0 - low, 2.5, 1e9) / 2
    offset = low + half_range * (1 + _NODES[m])
    return depth + std * offset, half_range * _WEIGHTS[m] / math.sqrt(2 * math.pi), -offset * offset / 2


@lean_kernel
def fill_cones(channel: ChannelTables, k: int, depth: float, openings: Array, weights: Array) -> int:
    """A channel's cones, from the narrowest to the widest, and their number. Not for ANGLE_ONLY."""
    if channel.kind != SCATTERED_CONES:
        openings[0], weights[0] = cone_opening(channel, k, depth) if channel.kind == ONE_CONE else 1.0, 1.0
        return 1
    rows, angles, log_weights = lanes(), lanes(), lanes()
    for m in range(SCATTER_NODES):
        own_depth, weights[m], log_weights[m] = scatter_node(channel, k, depth, m)
        rows[m] = edge_row(own_depth)
    for m in range(SCATTER_NODES):
        angles[m] = edge_angle(channel, k, rows[m])
    for m in range(SCATTER_NODES):
        openings[m], weights[m] = opening_of(angles[m]), weights[m] * exp(log_weights[m])
    return SCATTER_NODES


@lean_kernel
def widest_opening(channel: ChannelTables, k: int, depth: float) -> float:
    """Beyond which P is zero."""
    if channel.kind == SCATTERED_CONES:
        return cone_opening(channel, k, scatter_node(channel, k, depth, SCATTER_NODES - 1)[0])
    return cone_opening(channel, k, depth) if channel.kind == ONE_CONE else 1.0


# Cells. Arrays over them are in single precision.


@lean_kernel
def cell_of(opening: float) -> tuple[int, float]:
    """The cell that holds an opening, and the way across it in solid angle."""
    j, start = cell(opening * CELLS, CELLS)
    return j, ((opening * CELLS) ** 2 - start**2) / (2 * start + 1)


@lean_kernel
def cones_in_cells(channel: ChannelTables, k: int, depth: float, chance: Array) -> int:
    """Fill in the cones' mean P in each cell that they reach, and return how many cells those are."""
    if channel.kind == ANGLE_ONLY:
        for j in range(CELLS):
            chance[j] = channel.in_cells[k, j]
        return CELLS
    openings, weights = lanes(), lanes()
    count = fill_cones(channel, k, depth, openings, weights)
    j, wider = cell_of(openings[count - 1])[0], 0.0  # the weight of the cones that hold all of cell j
    reached, chance[j] = j + 1, 0.0
    for m in range(count - 1, -1, -1):
        own_cell, inside = cell_of(openings[m])
        while j > own_cell:
            j -= 1
            chance[j] = wider
        chance[j] += weights[m] * inside
        wider += weights[m]
    for inner in range(j):
        chance[inner] = wider
    return reached


@lean_kernel
def _kilonova_margin(channel: ChannelTables, k: int, depth: float, j: int) -> np.float32:
    """`Kilonova.margin` in cell j. Its normal_cdf is P, and that of its negative is 1 - P."""
    return np.float32(depth / channel.depth_std[k]) - channel.in_cells[k, j]


@lean_kernel
def _spectral_in_cells(channel: ChannelTables, k: int, depth: float, log1p_z: float, first: int, chance: Array) -> None:
    """Fill in P of a SPECTRAL channel, for the cells from `first` on. ln P is linear along each axis of its table."""
    layer, start = cell(channel.trigger_layer[k], len(channel.trigger) - 1)
    share, count = channel.trigger_layer[k] - start, len(chance)  # of the next layer
    fading, log_peak = channel.in_cells[k, first:], channel.log_peak[k, first:]
    on_axis, lowest_peak = np.float32(depth - DEPTHS[0]), np.float32(log1p_z + LOG_PEAKS[0])
    places, downs, acrosses = lanes().view(np.uint32), lanes().view(np.float32), lanes().view(np.float32)
    log_chance = lanes().view(np.float32)
    for i in range(count):
        row, downs[i] = single_cell((on_axis - fading[i]) * _PER_DEPTH, len(DEPTHS) - 1)
        column, acrosses[i] = single_cell((log_peak[i] - lowest_peak) * _PER_LOG_PEAK, len(LOG_PEAKS) - 1)
        places[i], log_chance[i] = row * len(LOG_PEAKS) + column, 0.0
    for side in range(2 if share > 0 else 1):
        table, weight = channel.trigger[layer + side], np.float32(share if side else 1 - share)
        for i in range(count):  # a place counts on from the start of a row
            fainter = np.float32(between(table, (0, int(np.int64(places[i]))), acrosses[i]))
            brighter = np.float32(between(table, (1, int(np.int64(places[i]))), acrosses[i]))
            log_chance[i] += weight * (fainter + downs[i] * (brighter - fainter))
    for i in range(count):
        chance[i] = single_exp(log_chance[i])


@lean_kernel
def _cells_that_can_trigger(channel: ChannelTables, k: int, depth: float) -> int:
    """Beyond so many, 1 - P is 1 in single precision. It is a multiple of what a vector instruction takes."""
    most_fading, reached = np.float32(depth - channel.faintest[k]), CELLS
    while reached > 0:
        fading, bright = channel.in_cells[k, reached - _CELLS_ABREAST :], False
        for j in range(_CELLS_ABREAST):
            bright |= fading[j] < most_fading
        if bright:
            break
        reached -= _CELLS_ABREAST
    return reached


@inline_kernel
def _multiply(factor: Factor, k: int, redshift: Redshift, exposure: np.float32, product: Array) -> int:
    """Multiply each cell by P, or by 1 - exposure P. It returns the number of cells beyond which P is zero."""
    channel, reached = factor.channel, len(product)
    depth, chance = depth_at(channel, k, redshift), lanes().view(np.float32)
    if channel.kind == KILONOVA:  # 1 - P is computed as such, and so keeps its far tail
        unwatched, watched, sign = (np.float32(0), ONE, ONE) if factor.seen else (ONE - exposure, exposure, -ONE)
        for j in range(reached):
            outcome = single_normal_cdf(sign * _kilonova_margin(channel, k, depth, j))
            product[j] = max(product[j] * (unwatched + watched * outcome), FLOOR)
        return reached
    if channel.kind == SPECTRAL:
        reached = reached if factor.seen else min(reached, _cells_that_can_trigger(channel, k, depth))
        _spectral_in_cells(channel, k, depth, redshift.log1p_z, 0, chance[:reached])
    else:
        reached = min(reached, cones_in_cells(channel, k, depth, chance))
    if factor.seen:
        for j in range(len(product)):
            product[j] = max(product[j] * chance[j], FLOOR) if j < reached else FLOOR
    else:
        for j in range(reached):
            product[j] = max(product[j] * max(ONE - exposure * chance[j], _LEAST_MISSED), FLOOR)
    return reached


@lean_kernel
def share_below(limit: float, z: float, width: float) -> float:
    """The share of a range of redshift about z that lies below a limit. The range is `width` times z across."""
    return clip((limit - z) / (z * width + 1e-300) + 0.5, 0.0, 1.0)


@lean_kernel
def _exposure(factor: Factor, k: int, z: float, place: float, width: float) -> float:
    """e of a channel that missed, which is zero outside its limits in redshift."""
    within = share_below(factor.channel.z_high[k], z, width) - share_below(factor.channel.z_low[k], z, width)
    return within * along(factor.exposure, k, place)


@lean_kernel
def multiply_factors(
    factors: tuple[Factor, ...], k: int, redshift: Redshift, place: float, width: float, product: Array
) -> int:
    """Multiply `product` (cell) by each factor. It returns the number of cells beyond which no channel sees anything.

    `place` is where the redshift lies `along` the exposures. A node of a quadrature may stand for a range of `width` in
    ln z: a channel that missed then counts for the share of it within its limits, so that a limit moves a sum smoothly.
    """
    reached = 0
    for index in range(len(factors)):
        factor = factors[index]
        if factor.seen and factor.channel.kind == ALL_ANGLES:
            continue
        high, exposure = (
            factor.channel.z_high[k],
            1.0 if factor.seen else _exposure(factor, k, redshift.z, place, width),
        )
        if exposure > 0:
            own = redshift if redshift.z < high else with_logs(high * (1 - 1e-5))
            reached = max(reached, _multiply(factor, k, own, np.float32(exposure), product))
    return reached


@lean_kernel
def fill_found_alone(factor: Factor, k: int, log1p_z: Array, log_z: Array, widths: Array, found: Array) -> None:
    """1 - F = e P of one KILONOVA or ALL_ANGLES that missed, at up to LANES redshifts: (cell, redshift).

    It is what `multiply_factors` gives, with the redshifts as the inner loop, which is quicker where cells are few.
    """
    channel, depths, exposures = factor.channel, lanes(), lanes().view(np.float32)
    for i in range(len(log_z)):
        redshift = Redshift(exp(log_z[i]), 1.0 * log1p_z[i], log_z[i])
        depths[i], exposures[i] = depth_at(channel, k, redshift), _exposure(factor, k, redshift.z, 0.0, widths[i])
    chances = lanes().view(np.float32)
    for i in range(len(log_z)):
        chances[i] = ONE
    for j in range(len(found)):
        for i in range(len(log_z) if channel.kind == KILONOVA else 0):
            chances[i] = single_normal_cdf(_kilonova_margin(channel, k, depths[i], j))
        for i in range(len(log_z)):
            found[j, i] = exposures[i] * chances[i]


@lean_kernel
def _probability(channel: ChannelTables, k: int, redshift: Redshift, opening: float) -> float:
    """P of one source, which is taken to lie within the channel's limits in redshift."""
    if channel.kind == ALL_ANGLES:
        return 1.0
    j = cell_of(opening)[0]
    if channel.kind == ANGLE_ONLY:
        return channel.in_cells[k, j]
    depth = depth_at(channel, k, redshift)
    if channel.kind == ONE_CONE:
        return 1.0 if opening <= cone_opening(channel, k, depth) else 0.0
    if channel.kind == KILONOVA:
        return float(single_normal_cdf(_kilonova_margin(channel, k, depth, j)))
    if channel.kind == SPECTRAL:
        chance = lanes().view(np.float32)
        _spectral_in_cells(channel, k, depth, redshift.log1p_z, j, chance[:1])
        return float(chance[0])
    total = 0.0
    for m in range(SCATTER_NODES - 1, -1, -1):  # the weight of the cones that hold it
        own_depth, weight, log_weight = scatter_node(channel, k, depth, m)
        if cone_opening(channel, k, own_depth) < opening:
            break
        total += weight * exp(log_weight)
    return total


@lean_kernel
def product_at(
    channels: ChannelProduct,
    factors: tuple[Factor, ...] | None,
    k: int,
    redshift: Redshift,
    place: float,
    opening: float,
) -> float:
    """F of one source. `factors` are those of the `channels`, and `place` is as in `multiply_factors`."""
    if not channels.z_low[k] <= redshift.z <= channels.z_high[k]:
        return 0.0
    product = _probability(channels.cones, k, redshift, opening)
    if factors is not None:
        for index in range(len(factors) if product > 0 else 0):
            factor = factors[index]
            chance = _probability(factor.channel, k, redshift, opening)
            product *= chance if factor.seen else max(1 - _exposure(factor, k, redshift.z, place, 0.0) * chance, 1e-7)
    return product

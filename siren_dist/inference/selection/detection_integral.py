"""The selection term of a network whose P(det_GW) is tabulated:

    alpha = integral of dz p(z)  mean over masses and lensing of  integral of d(cos angle) P(det_GW) F(angle, z)

F is the product of some channels, all of which see the merger. The `DetectionGrid` holds the integral of P(det_GW)
inside a cone, already averaged over Gaussian masses. So a Gaussian law is one node in mass, and any other a few nodes
of no width. The nodes may vary with redshift. The rule in redshift is Gauss-Legendre in ln(1+z), up to each point's own
horizon.
"""

from typing import NamedTuple

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference import channel_product
from siren_dist.inference.channel_product import ChannelProduct, Factor, cell_of, depth_at
from siren_dist.inference.channel_tables import ALL_ANGLES, ANGLE_ONLY, CELL_EDGES, CELLS, ONE_CONE, SCATTERED_CONES
from siren_dist.inference.chirp_table import MassNodes
from siren_dist.inference.universe_tables import (
    ROW_REDSHIFTS,
    ROW_STEP,
    Lensing,
    Redshift,
    UniverseTables,
    interpolate,
    log_density_at,
    log_distance_at,
)
from siren_dist.numerics.accelerate import lean_kernel
from siren_dist.numerics.vector_math import LANES, cell, clip, exp, lanes, log

SPREADS, SPREAD_STEP = 10, 0.07  # the spread is a Gaussian law's width over its mean
RANGE_NODES = 32  # of ln(range), in each cell of mass
_CELL_EDGES = CELL_EDGES.astype(np.float32)
_ROW_LOG_Z = np.log(ROW_REDSHIFTS)
_NEAREST = 1e-12  # ln(1+z) of the nodes of an empty range


class DetectionGrid(NamedTuple):
    """A `DetectionTable`, averaged over Gaussian masses and over the angles inside each cone."""

    table: Array  # (mass, spread, distance, cone): mean P(det). Cone 0 is the axis, and the rest end at `CELL_EDGES`.
    log_range: Array  # ln(Mpc), on a finer grid of mass
    ends: Array  # for each spread, the ln(distance / range) beyond which nothing is detected
    log_lightest: float  # ln of the first detector-frame mass
    masses_per_log: float
    log_nearest: float  # ln(distance / range) of the first row
    rows_per_log: float


class Sources(NamedTuple):
    """What the integral takes of the points, but for their masses."""

    universe: UniverseTables
    lensing: Lensing
    channels: ChannelProduct


class Laws(NamedTuple):
    """One node in mass of each lane's point, at that lane's redshift. Lane i is the point `first` + i."""

    first: int
    node: int
    log_mean: Array  # of the source-frame mass
    spread: Array  # in steps of the grid
    weight: Array


class Place(NamedTuple):
    """A source's cell in a `DetectionGrid`, and the way across it along each axis."""

    mass: int
    across_mass: float
    spread: int
    across_spread: float
    row: int
    across_row: float  # over 1 if the source lies beyond the table, and is never detected


@lean_kernel
def _set_law(laws: Laws, i: int, mean: float, std: float, weight: float) -> None:
    laws.log_mean[i], laws.weight[i] = log(mean), weight
    laws.spread[i] = clip(std / mean / SPREAD_STEP, 0.0, SPREADS - 1.0)


@lean_kernel
def _move_law(masses: MassNodes, laws: Laws, i: int, z: float) -> None:
    """Take lane i to this redshift, between two layers of the nodes."""
    last, n, k = len(masses.mean) - 1, laws.node, laws.first + i
    position = clip(z / (1 + z) * (1 + 1 / masses.z_top), 0.0, 1.0) * last
    layer, start = cell(position, last)
    farther, nearer = position - start, 1 + start - position
    mean = nearer * masses.mean[layer, n, k] + farther * masses.mean[layer + 1, n, k]
    std = nearer * masses.std[layer, n, k] + farther * masses.std[layer + 1, n, k]
    _set_law(laws, i, mean, std, nearer * masses.weight[layer, n, k] + farther * masses.weight[layer + 1, n, k])


@lean_kernel
def _mass_cell(grid: DetectionGrid, log_mass: float) -> tuple[int, float, float]:
    """The cell of a detector-frame mass, the way across it, and ln of the network's range for that mass."""
    position = clip((log_mass - grid.log_lightest) * grid.masses_per_log, 0.0, len(grid.table) - 1.0)
    (i, start), (j, fine) = cell(position, len(grid.table) - 1), cell(position * RANGE_NODES, len(grid.log_range) - 1)
    log_range = grid.log_range[j] + (position * RANGE_NODES - fine) * (grid.log_range[j + 1] - grid.log_range[j])
    return i, position - start, log_range


@lean_kernel
def _place(grid: DetectionGrid, laws: Laws, i: int, log1p_z: float, log_gw_distance: float) -> Place:
    mass, across_mass, log_range = _mass_cell(grid, laws.log_mean[i] + log1p_z)
    spread, start = cell(laws.spread[i], SPREADS - 1)
    across_spread = (laws.spread[i] ** 2 - start * start) / (2 * start + 1)  # linear in the variance
    position = clip((log_gw_distance - log_range - grid.log_nearest) * grid.rows_per_log - 0.5, 0.0, 1e9)
    row, start = cell(position, grid.table.shape[2] - 2)
    return Place(mass, across_mass, spread, across_spread, row, position - start)


@lean_kernel
def _mean_detected(grid: DetectionGrid, place: Place, cone: int) -> float:
    """The mean of P(det_GW) inside one of the grid's cones: linear in mass and spread, a B-spline in distance."""
    t, total = place.across_row, 0.0
    near, middle, far = (1 - t) * (1 - t) / 2, 0.5 + t * (1 - t), t * t / 2
    for heavier in range(2):
        for wider in range(2):
            i, j, row = place.mass + heavier, place.spread + wider, place.row
            value = near * grid.table[i, j, row, cone] + middle * grid.table[i, j, row + 1, cone]
            value += far * grid.table[i, j, row + 2, cone]
            mass_weight = place.across_mass if heavier else 1 - place.across_mass
            total += mass_weight * (place.across_spread if wider else 1 - place.across_spread) * value
    return total


@lean_kernel
def _sum_over_cones(grid: DetectionGrid, place: Place, weights: Array, first: int, last: int) -> float:
    """The sum of `weights` times `_mean_detected` over these cones, in single precision."""
    t, total, own = place.across_row, 0.0, weights[first:last]
    near, middle, far = np.float32((1 - t) * (1 - t) / 2), np.float32(0.5 + t * (1 - t)), np.float32(t * t / 2)
    for heavier in range(2):
        for wider in range(2 if place.across_spread > 0 else 1):
            table, part = grid.table[place.mass + heavier, place.spread + wider], np.float32(0)
            nearest, next_row, farthest = (
                table[place.row, first:],
                table[place.row + 1, first:],
                table[place.row + 2, first:],
            )
            for cone in range(len(own)):
                part += own[cone] * (near * nearest[cone] + middle * next_row[cone] + far * farthest[cone])
            mass_weight = place.across_mass if heavier else 1 - place.across_mass
            total += mass_weight * (place.across_spread if wider else 1 - place.across_spread) * float(part)
    return total


@lean_kernel
def _detected_in_cone(grid: DetectionGrid, place: Place, opening: float) -> float:
    """The integral of P(det_GW) over 1 - cos(angle), from the axis to any opening."""
    cone, across = cell_of(opening)
    inner, outer = _mean_detected(grid, place, cone), _mean_detected(grid, place, cone + 1)
    return opening * opening * (inner + across * (outer - inner))


@lean_kernel
def _cone_weights(
    channels: ChannelProduct, factors: tuple[Factor, ...] | None, k: int, redshift: Redshift, weights: Array
) -> tuple[int, int]:
    """Write F as a sum over the grid's cones, such that the integral over angles is the sum of `weights` times
    `_mean_detected`. It returns the range of the cones that take part. `factors` are those of the `channels`."""
    depth = depth_at(channels.cones, k, redshift)
    if factors is not None or channels.cones.kind == ANGLE_ONLY:  # each cone weighs as much as F falls at its edge
        product = lanes().view(np.float32)
        reached = channel_product.cones_in_cells(channels.cones, k, depth, product)
        if factors is not None:
            channel_product.multiply_factors(factors, k, redshift, 0.0, 0.0, product[:reached])
        product[reached] = 0.0
        for j in range(reached):
            weights[j + 1] = (product[j] - product[j + 1]) * _CELL_EDGES[j]
        return 1, reached + 1
    for cone in range(CELLS + 1):  # each of F's own cones is shared between the two of the grid that lie about it
        weights[cone] = 0.0
    first, last, openings, chances = CELLS, 0, lanes(), lanes()
    for m in range(channel_product.fill_cones(channels.cones, k, depth, openings, chances)):
        (cone, across), weight = cell_of(openings[m]), chances[m] * openings[m] ** 2
        weights[cone] += weight * (1 - across)
        weights[cone + 1] += weight * across
        first, last = min(first, cone), max(last, cone + 2)
    return first, last


@lean_kernel
def _integrand(grid: DetectionGrid, sources: Sources, laws: Laws, log1p_z: Array, out: Array) -> None:
    """d(alpha) / d ln(1+z) in each lane. Short loops with no branch run over several lanes at once."""
    (universe, lensing, channels), count = sources, len(out)
    z, log_z, log_gw_distance, lensing_std, depths, openings = lanes(), lanes(), lanes(), lanes(), lanes(), lanes()
    log_density, detected, weights = lanes(), lanes(), lanes().view(np.float32)
    for i in range(count):
        z[i] = exp(log1p_z[i]) - 1
        log_z[i] = log(z[i])
        k, redshift = laws.first + i, Redshift(z[i], log1p_z[i], log_z[i])
        log_gw_distance[i] = log_distance_at(universe.gw_distance, k, redshift)
        log_density[i], depths[i] = log_density_at(universe, k, redshift), depth_at(channels.cones, k, redshift)
        lensing_std[i] = detected[i] = 0.0
    for i in range(count if len(lensing.shifts) > 1 else 0):
        lensing_std[i] = interpolate(lensing.std, 0, Redshift(z[i], log1p_z[i], log_z[i]))

    if _has_many_cones(channels.cones.kind, channels.factors):
        for i in range(count):
            redshift = Redshift(z[i], log1p_z[i], log_z[i])
            first, last = _cone_weights(channels, channels.factors, laws.first + i, redshift, weights)
            for m in range(len(lensing.shifts)):
                place = _place(grid, laws, i, log1p_z[i], log_gw_distance[i] + lensing.shifts[m] * lensing_std[i])
                if place.across_row <= 1:
                    detected[i] += lensing.weights[m] * _sum_over_cones(grid, place, weights, first, last)
    else:
        for i in range(count if channels.cones.kind == ONE_CONE else 0):
            openings[i] = channel_product.cone_opening(channels.cones, laws.first + i, depths[i])
        for m in range(len(lensing.shifts)):
            for i in range(count):
                place = _place(grid, laws, i, log1p_z[i], log_gw_distance[i] + lensing.shifts[m] * lensing_std[i])
                if channels.cones.kind == ALL_ANGLES:
                    total = _mean_detected(grid, place, CELLS)
                else:
                    total = _detected_in_cone(grid, place, openings[i])
                detected[i] += lensing.weights[m] * total if place.across_row <= 1 else 0.0

    for i in range(count):
        out[i] = exp(log_density[i] + log1p_z[i]) * detected[i]


@lean_kernel
def _has_many_cones(kind: int, factors: tuple[Factor, ...] | None) -> bool:
    return factors is not None or kind in (SCATTERED_CONES, ANGLE_ONLY)


@lean_kernel
def _end(grid: DetectionGrid, spread: float) -> float:
    j, start = cell(spread, SPREADS - 1)
    return grid.ends[j] + (spread - start) * (grid.ends[j + 1] - grid.ends[j])


@lean_kernel
def _horizons(grid: DetectionGrid, sources: Sources, masses: MassNodes, laws: Laws, out: Array) -> None:
    """The ln(1+z) beyond which the network detects nothing, in each lane. It is continuous in the hyperparameters.

    Redshifted masses make the range grow with z, so the search runs inwards from the last row of the tables.
    """
    table, magnified, count = sources.universe.gw_distance, sources.lensing.shifts[-1] / 2, len(out)
    # `inner` and `outer` are ln(distance / its limit), at the row reached and at the one beyond it.
    ends, rows, inner, outer = lanes(), lanes(), lanes(), lanes()
    for i in range(count):
        ends[i], rows[i], inner[i], outer[i] = _end(grid, laws.spread[i]), 0.0, 1.0, 1.0
    for row in range(len(table) - 1, -1, -1):
        for i in range(count if len(masses.mean) > 1 else 0):
            _move_law(masses, laws, i, ROW_REDSHIFTS[row])
            ends[i] = _end(grid, laws.spread[i])
        searching, offset = 0, _ROW_LOG_Z[row] - magnified * sources.lensing.std[row, 0]
        for i in range(count):
            log_limit = _mass_cell(grid, laws.log_mean[i] + row * ROW_STEP)[2] + ends[i]
            beyond, found = table[row, laws.first + i] + offset - log_limit, inner[i] < 0
            rows[i], outer[i] = (rows[i], outer[i]) if found else (float(row), inner[i])
            inner[i] = inner[i] if found else beyond
            searching += inner[i] >= 0
        if not searching:
            break
    for i in range(count):
        across = (1 - exp(inner[i])) / (exp(outer[i]) - exp(inner[i]))
        out[i] = ROW_STEP * min(rows[i] + across, len(table) - 1) if inner[i] < 0 else 0.0


@lean_kernel
def add_alpha(grid: DetectionGrid, sources: Sources, masses: MassNodes, rule: Array, alpha: Array) -> None:
    """Add alpha at each point, in Mpc^3. The `rule` (2, node) holds the nodes and weights on (0, 1)."""
    horizons, lows, spans, log1p_z, integrand = lanes(), lanes(), lanes(), lanes(), lanes()
    for block in range((len(alpha) + LANES - 1) // LANES):
        first = np.int64(np.uint32(block * LANES))  # known to be positive, so that no test of the sign is compiled
        count = min(LANES, len(alpha) - int(first))
        for n in range(masses.mean.shape[1]):
            laws = Laws(int(first), n, lanes(), lanes(), lanes())
            for i in range(count):
                at = (0, n, first + i)
                _set_law(laws, i, masses.mean[at], masses.std[at], masses.weight[at])
            _horizons(grid, sources, masses, laws, horizons[:count])
            for i in range(count):
                lows[i] = log(1 + sources.channels.z_low[first + i])
                spans[i] = max(min(log(1 + sources.channels.z_high[first + i]), horizons[i]) - lows[i], 0.0)
            for node in range(rule.shape[1]):
                for i in range(count):
                    log1p_z[i] = lows[i] + spans[i] * rule[0, node] if spans[i] > 0 else _NEAREST
                for i in range(count if len(masses.mean) > 1 else 0):
                    _move_law(masses, laws, i, exp(log1p_z[i]) - 1)
                _integrand(grid, sources, laws, log1p_z, integrand[:count])
                for i in range(count):
                    alpha[first + i] += laws.weight[i] * spans[i] * rule[1, node] * integrand[i]

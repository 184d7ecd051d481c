"""The numerator of the hierarchical likelihood: one bright event, with its own parameters integrated out.

    L_i    = integral of dz  N(z_obs | z)  p(z)  M_i(z)  A_i(z)
    A_i(z) = integral of d(cos angle)  L_GW(d_GW(z), angle)  F(angle, z)

M_i is the integral over masses, and F the product of the channels. `channel_product` keeps F as a weighted sum of cones
times a factor f in cells of the angle, and so

    A_i(z) = [sum over cones of weight x C_i(d_GW(z), cone)]  x  [the mean of f inside those cones, weighted by L_GW]

where C_i is L_GW integrated inside a cone: one look-up in the event's table. With no other channel, f = 1.

`_integrand` is that one expression. It fills up to `LANES` values at a time, which are either many points at one
redshift or one point at many, for the two rules in redshift:

- Fixed nodes serve every point. An event gets as few as the sharpness of its distance allows.
- Where that would be many, or a channel's limit is near, a point gets its own even nodes on the range that contributes.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from siren_dist.constants import Array
from siren_dist.inference import channel_product
from siren_dist.inference.channel_product import FLOOR, ONE, ChannelProduct, Factor, along, depth_at
from siren_dist.inference.channel_tables import ALL_ANGLES, ANGLE_ONLY, CELLS, ONE_CONE, SCATTERED_CONES, ChannelTables
from siren_dist.inference.drift_layers import finest_in_redshift
from siren_dist.inference.gaussian_masses import Gaussians, gaussian_at
from siren_dist.inference.marginal.event_table import LOG_WIDTH_STEP, MASS_OFFSETS, N_WIDTHS, EventTable
from siren_dist.inference.marginal.mass_terms import REDSHIFT_SIGMAS
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.universe_tables import (
    Redshift,
    UniverseTables,
    log_density_at,
    log_distance_at,
    redshift_at,
    with_logs,
)
from siren_dist.numerics.accelerate import inline_kernel, lean_kernel
from siren_dist.numerics.vector_math import LANES, between, cell, clip, exp, lanes, log

# Gauss-Hermite rules, by the largest ratio of the redshift's error to the integrand's width that each serves.
_HERMITE = {limit: hermegauss(count) for limit, count in ((0.2, 2), (0.4, 3), (0.65, 5), (0.85, 8))}
_HERMITE = {limit: (x, weights / weights.sum() * np.exp(x**2 / 2)) for limit, (x, weights) in _HERMITE.items()}
_FEWEST_NODES, _NODES_AT_A_STEP = 6, 60  # of a point's own: as a rule, and where a missed channel's limit is among them
_LOG_OF_NOTHING = -1e300
_FAINT = 600.0  # how far below a sum's logarithm a term's may be, and count


class Event(NamedTuple):
    """An `EventTable` in the form that kernels take."""

    redshift: float
    redshift_std: float
    std_slope: float  # d ln(redshift_std) / dz, from peculiar velocities
    nodes: Array  # (2, node): the fixed redshifts, and their weights over the Gaussian's shape. There may be none.
    sharpness: float
    mass_spread: float  # `finest_in_redshift`
    log_nearest: float  # ln(distance / Mpc) of the table's first row
    log_farthest: float
    rows_per_log: float
    columns_per_opening: float
    log_scale: float
    log_mean: Array
    cells: Array  # it may be left empty if F has no part in the cells
    mass_centre: float
    log_width_low: float
    log_mass: Array


class Batch(NamedTuple):
    """What an event takes of the points."""

    universe: UniverseTables
    channels: ChannelProduct
    gaussians: Gaussians
    # ln M from `mass_terms`, or None for the closed form. Kernels are compiled apart for None.
    mass_curve: Array | None


class Redshifts(NamedTuple):
    """A `Redshift` for each lane."""

    z: Array
    log1p_z: Array
    log_z: Array


def _fixed_nodes(z: float, std: float, sharpness: float, mass_spread: float) -> Array:
    """The redshifts and weights (2, node) that serve every point, or none if each needs its own."""
    if z < 8 * std:
        return np.zeros((2, 0))
    # The redshift's error over the integrand's width. Three sigma out, each rule then errs by under 0.005.
    ratio = std * math.hypot(1.15 / (min(sharpness, 0.2) * z), math.sqrt(2) / (mass_spread * (1 + z)))
    for limit, (offsets, weights) in _HERMITE.items():
        if ratio < limit:
            return np.array([z + std * offsets, weights])
    step = 1.2 / np.hypot(1, ratio)
    offsets = np.arange(-(4.8 // step), 4.8 // step + 1) * step if ratio < 8 else np.zeros(0)
    return np.array([z + std * offsets, np.full(len(offsets), step / np.sqrt(2 * np.pi))])


def pack_event(table: EventTable, model: Hypermodel, with_cells: bool) -> Event:
    """With a rule in redshift that is fine enough anywhere in the model's priors."""
    z, log_distance = float(table.redshift), table.log_distance
    std, above = (float(model.measurement.redshift_std(z + step, table.redshift_error)) for step in (0.0, 1e-4))
    mass_spread = float(finest_in_redshift(model, max(z, 0.0) + REDSHIFT_SIGMAS * std))
    return Event(
        redshift=z,
        redshift_std=std,
        std_slope=math.log(above / std) / 1e-4,
        nodes=_fixed_nodes(z, std, min(table.sharpness, model.sharpest_fading), mass_spread),
        sharpness=float(table.sharpness),
        mass_spread=mass_spread,
        log_nearest=float(log_distance[0]),
        log_farthest=float(log_distance[-1]),
        rows_per_log=float(1 / (log_distance[1] - log_distance[0])),
        columns_per_opening=float(1 / table.opening_step),
        log_scale=float(table.log_scale),
        log_mean=table.log_mean,
        cells=table.cells if with_cells else np.zeros((1, 1), np.float32),
        mass_centre=float(table.mass_centre),
        log_width_low=float(table.log_width_low),
        log_mass=table.log_mass,
    )


# The factors of the integrand.


@lean_kernel
def place_of(event: Event, z: float) -> float:
    """Where z lies in the event's range of redshift, from 0 to 1."""
    return 0.5 + (z - event.redshift) / (2 * REDSHIFT_SIGMAS * event.redshift_std)


@lean_kernel
def _log_redshift_likelihood(event: Event, z: float) -> float:
    """ln of N(z_obs | z) over its height at z_obs."""
    offset = z - event.redshift
    growth = event.std_slope * offset
    return -growth - (offset / (event.redshift_std * (1 + growth))) ** 2 / 2


@lean_kernel
def _log_mass_term(event: Event, gaussians: Gaussians, curve: Array | None, k: int, redshift: Redshift) -> float:
    """ln M. For Gaussians, the event's table holds it against their detector-frame mean and width."""
    if curve is not None:
        return along(curve, k, place_of(event, redshift.z))
    mean, std, log_source_std = gaussian_at(gaussians, gaussians.drifts, k, redshift.z)
    log_std = log_source_std + redshift.log1p_z
    offset = (mean * (1 + redshift.z) - event.mass_centre) / (std * (1 + redshift.z))
    column, start = cell(offset - MASS_OFFSETS[0], len(MASS_OFFSETS) - 1)
    across = clip(offset - MASS_OFFSETS[0] - start, -2.0, 3.0)
    position = clip((log_std - event.log_width_low) / LOG_WIDTH_STEP, 0.0, N_WIDTHS - 1.0)
    row, start = cell(position, N_WIDTHS - 1)
    down = (position - start) * (1 + LOG_WIDTH_STEP * (1 + start - position))  # linear in 1 / std^2, as the exponent is
    narrower, wider = between(event.log_mass, (row, column), across), between(event.log_mass, (row + 1, column), across)
    return narrower + down * (wider - narrower) - offset * offset - 2 * log_std


@lean_kernel
def distance_row(event: Event, universe: UniverseTables, k: int, redshift: Redshift) -> float:
    """Where d_GW(z) lies among the rows of the event's table."""
    return (log_distance_at(universe.gw_distance, k, redshift) - event.log_nearest) * event.rows_per_log


@lean_kernel
def in_cone(event: Event, row: float, opening: float) -> tuple[float, float]:
    """C_i: the integral of L_GW over 1 - cos(angle), from the axis to this opening, at the distance of this row.

    It is returned in two parts: ln of the mean of L_GW, and the range of 1 - cos(angle) that the table covers of it.
    """
    last = event.log_mean.shape[1] - 1
    position = clip(opening * event.columns_per_opening, 0.0, float(last))
    (i, row_start), (j, start) = cell(row, len(event.log_mean) - 1), cell(position, last)
    across = (position * position - start * start) / (2 * start + 1)  # in solid angle
    nearer, farther = between(event.log_mean, (i, j), across), between(event.log_mean, (i + 1, j), across)
    return nearer + (row - row_start) * (farther - nearer), (position / event.columns_per_opening) ** 2


@lean_kernel
def factor_in_cells(event: Event, factors: tuple[Factor, ...] | None, k: int, redshift: Redshift, f: Array) -> None:
    """Fill in f, the product of the channels other than the cones."""
    for j in range(len(f)):
        f[j] = ONE
    if factors is not None:
        channel_product.multiply_factors(factors, k, redshift, place_of(event, redshift.z), 0.0, f)


@lean_kernel
def _mean_in_cells(event: Event, row: int, f: Array) -> tuple[float, float]:
    """The mean of f (cell) over all angles, weighted by L_GW, at the distances of this row and of the next."""
    nearer = farther = np.float32(0)
    for j in range(CELLS):  # a row of `cells` sums to 1
        nearer, farther = nearer + event.cells[row, j] * f[j], farther + event.cells[row + 1, j] * f[j]
    return float(nearer), float(farther)


@lean_kernel
def _mean_factor(event: Event, channels: ChannelProduct, k: int, redshift: Redshift, row: int) -> tuple[float, float]:
    """The same for the factors' f, inside the cones alone."""
    cones, reached, f, in_cones = channels.cones, CELLS, lanes().view(np.float32), lanes().view(np.float32)
    if cones.kind != ALL_ANGLES:
        reached = channel_product.cones_in_cells(cones, k, depth_at(cones, k, redshift), in_cones)
    factor_in_cells(event, channels.factors, k, redshift, f[:reached])
    if cones.kind == ALL_ANGLES:
        return _mean_in_cells(event, row, f)
    nearer = farther = nearer_norm = farther_norm = np.float32(0)
    for j in range(reached):
        chance = max(in_cones[j], FLOOR)
        near, far = max(chance * event.cells[row, j], FLOOR), max(chance * event.cells[row + 1, j], FLOOR)
        nearer_norm, farther_norm = nearer_norm + near, farther_norm + far
        nearer, farther = nearer + near * f[j], farther + far * f[j]
    return float(nearer / nearer_norm), float(farther / farther_norm)


# The integrand. Its loops are short and have no branch, so that each runs over several lanes at once.


@lean_kernel
def _point(first: int, own: Redshifts | None, i: int) -> int:
    """That of lane i. The lanes are the points from `first` on; or, with redshifts of its `own`, that one point."""
    return first + i if own is None else first


@lean_kernel
def _redshift(shared: Redshift, own: Redshifts | None, i: int) -> Redshift:
    if own is None:
        return shared
    return Redshift(own.z[i], own.log1p_z[i], own.log_z[i])


@lean_kernel
def _in_scattered_cones(
    event: Event, cones: ChannelTables, first: int, own: Redshifts | None, rows: Array, depths: Array, sums: Array
) -> None:
    """The sum over cones of weight x C_i, for each lane of `sums`."""
    weights, log_weights, edge_rows, angles, openings = lanes(), lanes(), lanes(), lanes(), lanes()
    log_means, covered, count = lanes(), lanes(), len(sums)
    for i in range(count):
        sums[i] = 0.0
    for m in range(channel_product.SCATTER_NODES):
        for i in range(count):
            depth, weights[i], log_weights[i] = channel_product.scatter_node(cones, _point(first, own, i), depths[i], m)
            edge_rows[i] = channel_product.edge_row(depth)
        for i in range(count):
            angles[i] = channel_product.edge_angle(cones, _point(first, own, i), edge_rows[i])
        for i in range(count):
            openings[i] = channel_product.opening_of(angles[i])
        for i in range(count):
            log_means[i], covered[i] = in_cone(event, rows[i], openings[i])
        for i in range(count):
            sums[i] += weights[i] * covered[i] * exp(log_means[i] + log_weights[i])


@lean_kernel
def _integrand(
    event: Event,
    batch: Batch,
    factors: tuple[Factor, ...] | None,
    first: int,
    shared: Redshift,
    own: Redshifts | None,
    out: tuple[Array, Array],
) -> None:
    """N(z_obs | z) p(z) M_i(z) A_i(z) in each lane, as a logarithm and a factor. `factors` are those of the batch."""
    (log_terms, scales), cones, last_row = out, batch.channels.cones, len(event.log_mean) - 1.0
    rows, depths, openings, log_weights, log_means, covered = lanes(), lanes(), lanes(), lanes(), lanes(), lanes()
    count = len(log_terms)
    for i in range(count):  # N(z_obs | z) p(z) M_i(z), or nothing at a distance that the wave rules out
        k, redshift = _point(first, own, i), _redshift(shared, own, i)
        log_weight = _log_redshift_likelihood(event, redshift.z) + log_density_at(batch.universe, k, redshift)
        log_weight += _log_mass_term(event, batch.gaussians, batch.mass_curve, k, redshift)
        row = distance_row(event, batch.universe, k, redshift)
        rows[i], depths[i] = clip(row, 0.0, last_row), depth_at(cones, k, redshift)
        log_weights[i] = log_weight if rows[i] == row else -np.inf

    if cones.kind == SCATTERED_CONES:  # the sum over cones
        _in_scattered_cones(event, cones, first, own, rows, depths, covered[:count])
        for i in range(count):
            log_means[i] = 0.0
    elif cones.kind == ONE_CONE:
        for i in range(count):
            openings[i] = channel_product.cone_opening(cones, _point(first, own, i), depths[i])
        for i in range(count):
            log_means[i], covered[i] = in_cone(event, rows[i], openings[i])
    else:
        for i in range(count):
            log_means[i], covered[i] = in_cone(event, rows[i], 1.0)

    if factors is not None or cones.kind == ANGLE_ONLY:  # means in the cells, whose logarithms are linear between rows
        nearer, farther = lanes(), lanes()
        for i in range(count):
            k, row, near, far = _point(first, own, i), cell(rows[i], int(last_row))[0], 1.0, 1.0
            if cones.kind == ANGLE_ONLY:
                near, far = _mean_in_cells(event, row, cones.in_cells[k])
            if factors is not None and log_weights[i] > -np.inf and covered[i] > 0:
                means = _mean_factor(event, batch.channels, k, _redshift(shared, own, i), row)
                near, far = near * means[0], far * means[1]
            nearer[i], farther[i] = near, far
        for i in range(count):
            log_means[i] += (rows[i] - cell(rows[i], int(last_row))[1]) * log(farther[i] / nearer[i])
            covered[i] *= nearer[i]

    for i in range(count):
        log_terms[i], scales[i] = log_weights[i] + log_means[i], covered[i]


@inline_kernel
def on_even_nodes(event: Event, batch: Batch, k: int, low: float, step: float, out: tuple[Array, Array]) -> None:
    """The integrand of point k, at even redshifts from `low` on."""
    own = Redshifts(lanes(), lanes(), lanes())
    for j in range(len(out[0])):
        own.z[j], own.log1p_z[j], own.log_z[j] = with_logs(low + np.int32(j) * step)
    _integrand(event, batch, batch.channels.factors, k, Redshift(0.0, 0.0, 0.0), own, out)


# The integral over redshift.


@lean_kernel
def _add_term(total: tuple[float, float], log_term: float, weight: float, scale: float) -> tuple[float, float]:
    """`total` plus weight x scale x exp(log_term). A sum is kept as a logarithm and a factor."""
    # Testing the product in place of `scale` stops LLVM from vectorizing the callers' loops, at half the speed.
    gain = log_term - total[0] if scale > 0 else -np.inf
    larger, smaller = (weight * scale, total[1]) if gain > 0 else (total[1], weight * scale)
    return log_term if gain > 0 else total[0], larger + (smaller * exp(-abs(gain)) if gain > -_FAINT else 0.0)


@inline_kernel
def _on_fixed_nodes(event: Event, batch: Batch, first: int, out: Array) -> None:
    """ln L_i of the points from `first` on, by the event's own rule."""
    log_sums, sums, log_terms, scales, count = lanes(), lanes(), lanes(), lanes(), len(out)
    for i in range(count):
        log_sums[i], sums[i] = _LOG_OF_NOTHING, 0.0
    for j in range(event.nodes.shape[1]):
        redshift, weight = with_logs(event.nodes[0, j]), event.nodes[1, j]
        _integrand(event, batch, batch.channels.factors, first, redshift, None, (log_terms[:count], scales[:count]))
        for i in range(count):
            log_sums[i], sums[i] = _add_term((log_sums[i], sums[i]), log_terms[i], weight, scales[i])
    for i in range(count):
        out[i] = log_sums[i] + log(sums[i]) if sums[i] > 0 else -np.inf


@lean_kernel
def own_nodes(event: Event, batch: Batch, k: int, fewest: int) -> tuple[float, float, int]:
    """Where point k's cells of the midpoint rule in redshift start, their width and their number."""
    z_low, z_high, reach = batch.channels.z_low[k], batch.channels.z_high[k], REDSHIFT_SIGMAS * event.redshift_std
    low, high = max(event.redshift - reach, z_low), min(event.redshift + reach, z_high)
    if event.redshift_std > event.sharpness * event.redshift:  # the wave's distance says more than the redshift does
        low = max(low, redshift_at(batch.universe.gw_distance, k, event.log_nearest))
        high = min(high, redshift_at(batch.universe.gw_distance, k, event.log_farthest))
    if high <= low:
        return 0.0, 0.0, 0
    # The integrand's width. ln d grows at most a third faster than ln z. An edge costs the rule its spectral accuracy.
    width = 1 / math.sqrt(event.redshift_std**-2 + (1.3 / (event.sharpness * max(low, high / 3))) ** 2)
    width = min(width, event.mass_spread * (1 + low))
    if low == z_low > 0 or high == z_high:
        width /= 5
    count = min(max(int((high - low) / (1.1 * width)) + 1, fewest), 4000)
    return low, (high - low) / count, count


@inline_kernel
def _on_own_nodes(event: Event, batch: Batch, k: int, fewest: int) -> float:
    """ln L_i of point k, by the midpoint rule."""
    low, step, count = own_nodes(event, batch, k, fewest)
    total, weight = (_LOG_OF_NOTHING, 0.0), step / (event.redshift_std * math.sqrt(2 * math.pi))
    log_terms, scales = lanes(), lanes()
    for first in range(0, count, LANES):
        size, largest, part = min(LANES, count - first), _LOG_OF_NOTHING, 0.0
        on_even_nodes(event, batch, k, low + (first + 0.5) * step, step, (log_terms[:size], scales[:size]))
        for j in range(size):
            largest = max(largest, log_terms[j] if scales[j] > 0 else -np.inf)
        for j in range(size):
            part += scales[j] * exp(log_terms[j] - largest) if log_terms[j] - largest > -_FAINT else 0.0
        total = _add_term(total, largest, weight, part)
    return total[0] + log(total[1]) if total[1] > 0 else -np.inf


@lean_kernel
def _has_a_step(event: Event, factors: tuple[Factor, ...] | None, k: int) -> bool:
    """Whether a channel that missed has a limit within the event's range of redshift."""
    if factors is not None:
        for index in range(len(factors)):
            channel = factors[index].channel
            nearest = min(abs(channel.z_low[k] - event.redshift), abs(channel.z_high[k] - event.redshift))
            if not factors[index].seen and nearest < min(REDSHIFT_SIGMAS * event.redshift_std, event.redshift):
                return True
    return False


@lean_kernel
def add_event(event: Event, batch: Batch, out: Array) -> None:
    """Add ln L_i to `out`, at each point, but for the exposures of the channels that saw it."""
    channels, reach, on_fixed = batch.channels, REDSHIFT_SIGMAS * event.redshift_std, lanes()
    for block in range((len(out) + LANES - 1) // LANES):
        first = np.int64(np.uint32(block * LANES))  # known to be positive, so that no test of the sign is compiled
        count = min(LANES, len(out) - int(first))
        _on_fixed_nodes(event, batch, first, on_fixed[:count])
        for k in range(first, first + count):
            at_a_step = _has_a_step(event, channels.factors, k)
            inside = channels.z_low[k] < event.redshift - reach and event.redshift + reach < channels.z_high[k]
            if event.nodes.shape[1] > 0 and inside and not at_a_step:
                out[k] += event.log_scale + on_fixed[k - first]
            else:
                fewest = _NODES_AT_A_STEP if at_a_step else _FEWEST_NODES
                out[k] += event.log_scale + _on_own_nodes(event, batch, k, fewest)

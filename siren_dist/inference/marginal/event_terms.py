"""The numerator of the hierarchical likelihood: each event with its own parameters integrated out.

    L_i = integral of dz N(z_obs | z) p(z) M_i(z) sum over cones of weight x C_i(d_GW(z), cone)

M_i is the mass integral, and C_i the likelihood integrated over 1 - cos(angle) inside a cone. The quadrature in
redshift adapts. Each event gets as few fixed nodes as its distance's sharpness allows. Where that would be many,
or an edge of the EM model is near, each point gets its own even nodes on the range that can contribute.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from siren_dist.constants import Array
from siren_dist.inference import model_tables
from siren_dist.inference.marginal.event_table import LOG_WIDTH_STEP, MASS_OFFSETS, N_WIDTHS, EventTable
from siren_dist.inference.marginal.mass_terms import REDSHIFT_SIGMAS
from siren_dist.inference.model_tables import (
    ALL_ANGLES,
    FIXED_CONES,
    ONE_CONE,
    SCATTERED_CONES,
    ModelTables,
    at_redshift,
    cone,
    cone_count,
    redshift_at,
)
from siren_dist.models.measurement import Measurement
from siren_dist.numerics.accelerate import lean_kernel
from siren_dist.numerics.vector_math import LANES, between, cell, clip, exp, lanes, log

_HERMITE = {limit: hermegauss(count) for limit, count in ((0.2, 2), (0.4, 3), (0.65, 5), (0.85, 8))}
_HERMITE = {limit: (x, weights / weights.sum() * np.exp(x**2 / 2)) for limit, (x, weights) in _HERMITE.items()}
_FIRST_OFFSET, _N_OFFSETS = MASS_OFFSETS[0], len(MASS_OFFSETS)
NOTHING, _FAINT = -1e300, 600.0  # the logarithm of an empty sum; how far below a sum's a term's may be, and count

# What an event takes of the points: the parabola and the curve of `mass_terms`, the tables, and ln(mass_std).
Batch = tuple[Array, Array | None, ModelTables, Array]


class Event(NamedTuple):
    """An `EventTable` in the form that kernels take."""

    redshift: float
    redshift_std: float
    std_slope: float  # d ln(redshift_std) / dz, from peculiar velocities
    sharpness: float
    log_low: float
    log_high: float
    per_log: float
    per_root: float
    log_scale: float
    mass_centre: float
    log_width_low: float
    log_mean: Array
    shares: Array
    log_mass: Array
    nodes: Array  # (2, node): redshift, and weight over the Gaussian's shape; none if each point needs its own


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


def pack_event(
    table: EventTable, measurement: Measurement, kind: int, mass_spread: float, fading: float = np.inf
) -> Event:
    """`mass_spread` is the narrowest mass law of the prior, as its width over its mean.

    `fading` is the least ln(distance) over which the EM model's probability can fall.
    """
    sharpness = min(table.sharpness, fading)
    z, grid = table.redshift, table.log_distance
    std, above = (measurement.redshift_std(z + step, table.redshift_error) for step in (0.0, 1e-4))
    numbers = (
        z,
        std,
        np.log(above / std) / 1e-4,
        table.sharpness,
        grid[0],
        grid[-1],
        1 / (grid[1] - grid[0]),
    )
    more = (1 / table.root_step, table.log_scale, table.mass_centre, table.log_width_low)
    shares = table.fixed_cones if kind == FIXED_CONES else np.zeros((1, 1), np.float32)
    nodes = _fixed_nodes(z, std, sharpness, mass_spread)
    return Event._make(
        [*map(float, numbers + more), table.log_mean, np.ascontiguousarray(shares), table.log_mass, nodes]
    )


@lean_kernel
def _log_gaussian_mass(event: Event, mean: float, std: float, log_std: float) -> float:
    """ln M under two Gaussians of this detector-frame mean and width in Msun, from the event's table."""
    offset = (mean - event.mass_centre) / std
    i, start = cell(offset - _FIRST_OFFSET, _N_OFFSETS - 1)
    s = clip(offset - _FIRST_OFFSET - start, -2.0, 3.0)
    t = clip((log_std - event.log_width_low) / LOG_WIDTH_STEP, 0.0, N_WIDTHS - 1.0)
    j, start = cell(t, N_WIDTHS - 1)
    t = (t - start) * (1 + LOG_WIDTH_STEP * (1 + start - t))  # linear in 1 / std^2, as the exponent is
    near, far = between(event.log_mass, (j, i), s), between(event.log_mass, (j + 1, i), s)
    return near + t * (far - near) - offset * offset - 2 * log_std


@lean_kernel
def _log_tabulated_mass(event: Event, mass_curve: Array, k: int, z: float) -> float:
    """ln M at redshift z, between the nodes of `mass_terms.log_mass_curve`."""
    steps = len(mass_curve) - 1
    position = clip(((z - event.redshift) / (REDSHIFT_SIGMAS * event.redshift_std) + 1) * steps / 2, 0.0, float(steps))
    j, start = cell(position, steps)
    return mass_curve[j, k] + (position - start) * (mass_curve[j + 1, k] - mass_curve[j, k])


@lean_kernel
def in_cone(event: Event, row: int, t: float, root: float) -> tuple[float, float]:
    """The event's likelihood, integrated over the viewing angles inside a cone.

    C(d, s) = int_0^s L_GW(d, 1 - cos(angle)) d(1 - cos(angle)), with s = root^2, at the distance that lies t of the
    way from this row of the table to the next. It is returned as two factors: ln of the mean of L_GW, and s.
    """
    last = event.log_mean.shape[1] - 1
    position = clip(root * event.per_root, 0.0, float(last))
    j, start = cell(position, last)
    s = (position * position - start * start) / (2 * start + 1)
    near, far = between(event.log_mean, (row, j), s), between(event.log_mean, (row + 1, j), s)
    return near + t * (far - near), (position / event.per_root) ** 2


@lean_kernel
def with_logs(z: float) -> tuple[float, float, float]:
    """z, ln(1+z) and ln z."""
    return z, log(1 + z), log(z)


@lean_kernel
def locate(
    event: Event,
    tables: ModelTables,
    k: int,
    redshift: tuple[float, float, float],
    log_std: float,
    mass_curve: Array | None,
) -> tuple[int, float, float, float]:
    """The table's row at a redshift, the way to the next, ln d_L, and ln of p(z) M(z): -inf outside the table."""
    z, x, log_z = redshift
    light, wave, density = at_redshift(tables, k, x, log_z)
    if mass_curve is None:  # settled when the kernel is compiled
        density += _log_gaussian_mass(event, tables.mass_mean[k] * (1 + z), tables.mass_std[k] * (1 + z), log_std + x)
    else:
        density += _log_tabulated_mass(event, mass_curve, k, z)
    t = (wave - event.log_low) * event.per_log
    row, start = cell(t, event.log_mean.shape[0] - 1)
    return row, clip(t - start, 0.0, 1.0), light, density if abs(t - start - 0.5) <= 0.5 else -np.inf


@lean_kernel
def _in_cones(
    kind: int, event: Event, tables: ModelTables, k: int, row: int, t: float, light: float
) -> tuple[float, float]:
    """The sum over cones, as a logarithm and a factor."""
    if kind == ALL_ANGLES:
        return in_cone(event, row, t, 1.0)
    if kind == ONE_CONE:
        return in_cone(event, row, t, model_tables.cone_at_depth(tables, k, tables.depth[k] - 2 * light))
    if kind == FIXED_CONES:
        near = far = np.float32(1e-37)
        for m in range(model_tables.N_CONES):
            near += tables.mix[k, m] * event.shares[row, m]
            far += tables.mix[k, m] * event.shares[row + 1, m]
        log_mean, covered = in_cone(event, row, t, 1.0)
        return log_mean + t * log(float(far) / float(near)), covered * near
    total = 0.0
    for m in range(model_tables.N_SCATTER):
        root, weight = model_tables.scattered_cone(tables, k, light, m)
        log_mean, covered = in_cone(event, row, t, root)
        total += weight * covered * exp(log_mean)
    return 0.0, total


@lean_kernel
def even_nodes(event: Event, tables: ModelTables, k: int, z_high: float, fewest: int) -> tuple[float, float, int]:
    """Where the cells of the midpoint rule in redshift start, their width and their number."""
    low, high = (
        event.redshift - REDSHIFT_SIGMAS * event.redshift_std,
        event.redshift + REDSHIFT_SIGMAS * event.redshift_std,
    )
    low, high = max(low, tables.z_low[k]), min(high, z_high)
    if event.redshift_std > event.sharpness * event.redshift:
        low = max(low, redshift_at(tables, k, event.log_low, True))
        high = min(high, redshift_at(tables, k, event.log_high, True))
    if high <= low:
        return 0.0, 0.0, 0
    # ln d grows at most a third faster than ln z. An edge costs the rule its spectral accuracy.
    scale = 1 / math.sqrt(event.redshift_std**-2 + (1.3 / (event.sharpness * max(low, high / 3))) ** 2)
    if low == tables.z_low[k] > 0 or high == z_high:
        scale /= 5
    count = min(max(int((high - low) / (1.1 * scale)) + 1, fewest), 4000)
    return low, (high - low) / count, count


@lean_kernel
def redshift_weight(event: Event, factor: Array, k: int, z: float) -> float:
    """ln of N(z_obs | z) over its height at z_obs, times the factor in mass."""
    offset = z - event.redshift
    growth = event.std_slope * offset
    parabola = factor[0, k] + offset * (factor[1, k] + offset * factor[2, k])
    return parabola - growth - (offset / (event.redshift_std * (1 + growth))) ** 2 / 2


@lean_kernel
def add_term(total: tuple[float, float], log_term: float, weight: float, factor: float) -> tuple[float, float]:
    """`total` plus weight x factor x exp(log_term). A sum is kept as a logarithm and a factor."""
    # Testing the product in place of `factor` stops LLVM from vectorizing the callers' loops, at half the speed.
    gain = log_term - total[0] if factor > 0 else -np.inf
    larger, smaller = (weight * factor, total[1]) if gain > 0 else (total[1], weight * factor)
    return log_term if gain > 0 else total[0], larger + (smaller * exp(-abs(gain)) if gain > -_FAINT else 0.0)


@lean_kernel
def _add_node(
    kind: int,
    event: Event,
    at: Batch,
    k: int,
    redshift: tuple[float, float, float],
    weight: float,
    total: tuple[float, float],
) -> tuple[float, float]:
    """A sum over redshift with one more node. The sum is kept as a logarithm and a factor."""
    mass_factor, mass_curve, tables, log_std = at
    row, t, light, log_term = locate(event, tables, k, redshift, log_std[k], mass_curve)
    log_mean, factor = _in_cones(kind, event, tables, k, row, t, light)
    return add_term(total, log_term + log_mean + redshift_weight(event, mass_factor, k, redshift[0]), weight, factor)


@lean_kernel
def _on_fixed_nodes(event: Event, at: Batch, first: int, count: int, out: Array) -> None:
    """Put ln L_i in `out`, for `count` points from `first` on, by the event's own rule in redshift."""
    mass_factor, mass_curve, tables, log_std = at
    logs, sums, rows, roots, log_terms, factors = lanes(), lanes(), lanes(), lanes(), lanes(), lanes()
    for i in range(count):
        logs[i], sums[i] = NOTHING, 0.0
    for j in range(event.nodes.shape[1]):
        z, weight = with_logs(event.nodes[0, j]), event.nodes[1, j]
        if tables.kind == FIXED_CONES:
            for i in range(count):
                logs[i], sums[i] = _add_node(FIXED_CONES, event, at, first + i, z, weight, (logs[i], sums[i]))
            continue
        # Short loops with no branch run over several points at once, and their look-ups overlap.
        for i in range(count):
            row, t, roots[i], log_term = locate(event, tables, first + i, z, log_std[first + i], mass_curve)
            rows[i], log_terms[i] = row + t, log_term + redshift_weight(event, mass_factor, first + i, z[0])
        if tables.kind == ONE_CONE:
            for i in range(count):
                roots[i] = model_tables.cone_at_depth(tables, first + i, tables.depth[first + i] - 2 * roots[i])
            for i in range(count):
                row, start = cell(rows[i], event.log_mean.shape[0] - 1)
                rows[i], factors[i] = in_cone(event, row, rows[i] - start, roots[i])
        else:
            for i in range(count):
                row, start = cell(rows[i], event.log_mean.shape[0] - 1)
                rows[i], factors[i] = in_cone(event, row, rows[i] - start, 1.0)
        for i in range(count):
            logs[i], sums[i] = add_term((logs[i], sums[i]), log_terms[i] + rows[i], weight, factors[i])
    for i in range(count):
        out[i] = logs[i] + log(sums[i]) if sums[i] > 0 else -np.inf


@lean_kernel
def _scattered_on_fixed_nodes(event: Event, at: Batch, first: int, count: int, out: Array) -> None:
    """The same for a source whose luminosity scatters, with its many cones.

    Arithmetic and look-ups have loops of their own, so that the arithmetic runs over several points at once.
    """
    mass_factor, mass_curve, tables, log_std = at
    logs, sums, rows, depths, log_terms, totals = lanes(), lanes(), lanes(), lanes(), lanes(), lanes()
    weights, log_weights, cones, log_means = lanes(), lanes(), lanes(), lanes()
    for i in range(count):
        logs[i], sums[i] = NOTHING, 0.0
    for j in range(event.nodes.shape[1]):
        redshift = with_logs(event.nodes[0, j])
        for i in range(count):
            k = first + i
            row, t, light, log_term = locate(event, tables, k, redshift, log_std[k], mass_curve)
            rows[i], depths[i], totals[i] = row + t, tables.depth[k] - 2 * light, 0.0
            log_terms[i] = log_term + redshift_weight(event, mass_factor, k, redshift[0])
        for m in range(model_tables.N_SCATTER):
            for i in range(count):
                std = tables.depth_std[first + i]
                offset, weights[i], log_weights[i] = model_tables.scatter_node(depths[i], std, tables.heavy_tail, m)
                cones[i] = model_tables.edge_position(depths[i] + std * offset)
            for i in range(count):
                cones[i] = model_tables.edge_at(tables, first + i, cones[i])
            for i in range(count):
                cones[i] = model_tables.root_of(cones[i])
            for i in range(count):
                row, start = cell(rows[i], event.log_mean.shape[0] - 1)
                log_means[i], cones[i] = in_cone(event, row, rows[i] - start, cones[i])
            for i in range(count):
                totals[i] += weights[i] * cones[i] * exp(log_means[i] + log_weights[i])
        for i in range(count):
            logs[i], sums[i] = add_term((logs[i], sums[i]), log_terms[i], event.nodes[1, j], totals[i])
    for i in range(count):
        out[i] = logs[i] + log(sums[i]) if sums[i] > 0 else -np.inf


@lean_kernel
def _on_own_nodes(event: Event, at: Batch, k: int, z_high: float) -> float:
    """ln L_i of point k, by the midpoint rule on the redshifts that can contribute at that point."""
    start, step, count = even_nodes(event, at[2], k, z_high, 6)
    total, weight = (NOTHING, 0.0), step / (event.redshift_std * math.sqrt(2 * math.pi))
    mass_factor, mass_curve, tables, log_std = at
    x, log_z, rows, lights, log_terms, factors = lanes(), lanes(), lanes(), lanes(), lanes(), lanes()
    for first in range(0, count, LANES):  # in short loops, as on the fixed nodes
        size, low, largest, part = min(LANES, count - first), start + (first + 0.5) * step, NOTHING, 0.0
        for j in range(size):
            _, x[j], log_z[j] = with_logs(low + np.int32(j) * step)
        for j in range(size):
            z = low + np.int32(j) * step
            row, t, lights[j], log_term = locate(event, tables, k, (z, x[j], log_z[j]), log_std[k], mass_curve)
            rows[j], log_terms[j] = row + t, log_term + redshift_weight(event, mass_factor, k, z)
        for j in range(size):
            row, whole = cell(rows[j], event.log_mean.shape[0] - 1)
            log_mean, factors[j] = _in_cones(tables.kind, event, tables, k, row, rows[j] - whole, lights[j])
            log_terms[j] = log_terms[j] + log_mean if factors[j] > 0 else -np.inf
            largest = max(largest, log_terms[j])
        for j in range(size):
            part += factors[j] * exp(log_terms[j] - largest) if log_terms[j] - largest > -_FAINT else 0.0
        total = add_term(total, largest, weight, part)
    return total[0] + log(total[1]) if total[1] > 0 else -np.inf


@lean_kernel
def add_event(event: Event, at: Batch, z_high: Array, out: Array) -> None:
    """Add ln L_i to `out`, at each point."""
    tables, logs = at[2], lanes()
    low, high = (
        event.redshift - REDSHIFT_SIGMAS * event.redshift_std,
        event.redshift + REDSHIFT_SIGMAS * event.redshift_std,
    )
    for block in range((len(out) + LANES - 1) // LANES):
        first = np.int64(np.uint32(block * LANES))
        count = min(LANES, len(out) - int(first))
        if tables.kind == SCATTERED_CONES:
            _scattered_on_fixed_nodes(event, at, first, count, logs)
        else:
            _on_fixed_nodes(event, at, first, count, logs)
        for k in range(first, first + count):
            fixed = event.nodes.shape[1] > 0 and tables.z_low[k] < low and high < z_high[k]
            out[k] += event.log_scale + (logs[k - first] if fixed else _on_own_nodes(event, at, k, z_high[k]))


@lean_kernel
def draw_event(event: Event, at: Batch, z_high: Array, unit: Array, out: Array) -> None:
    """The event's own GW distance and 1 - cos(angle) at each point, from uniform numbers (point, 3)."""
    mass_factor, mass_curve, tables, log_std = at
    for k in range(len(z_high)):
        start, step, count = even_nodes(event, tables, k, z_high[k], 24)
        reference = -np.inf
        for j in range(count):
            z = start + (j + unit[k, 0]) * step
            reference = max(reference, locate(event, tables, k, with_logs(z), log_std[k], mass_curve)[3])
        out[0, k] = out[1, k] = np.nan
        target = np.inf
        for _ in range(2):  # first the total, then the term at which a uniform share of it is reached
            total = 0.0
            for j in range(count):
                z = start + (j + unit[k, 0]) * step
                row, t, light, log_term = locate(event, tables, k, with_logs(z), log_std[k], mass_curve)
                log_term += redshift_weight(event, mass_factor, k, z) - reference
                for m in range(cone_count(tables) if log_term > -np.inf and total < target else 0):
                    root, weight = cone(tables, k, light, m)
                    log_mean, covered = in_cone(event, row, t, root)
                    total += weight * covered * math.exp(log_term + log_mean)
                    if total >= target > 0:
                        share = 0.0
                        for halving in range(1, 25):
                            wider = share + 0.5**halving
                            inner = in_cone(event, row, t, math.sqrt(wider * covered))[0]
                            share = wider if wider * math.exp(inner - log_mean) < unit[k, 2] else share
                        out[0, k], out[1, k] = math.exp(event.log_low + (row + t) / event.per_log), share * covered
                        break
            target = unit[k, 1] * total

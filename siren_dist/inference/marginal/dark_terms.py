"""The terms of the waves with no counterpart:

    L_j = integral of dz p(z) M_j(z)  integral of d(cos angle) L_GW(d_GW(z), angle) F(angle, z)

F is the product of 1 - e P over the channels that looked, from `channel_product`, and M_j the integral over masses.
The integral runs over the nodes in ln d_GW and the cells of angle that all `DarkEvent`s share:

    L_j = sum over nodes n of  density[n] x M_j(z[n]) x sum over cells c of  weights_j[c, n] (1 - found[c, n])

So z, the density and found = 1 - F are computed once for each point, and an event costs one row of the `ChirpTable` for
each of its nodes. If a channel has a factor in mass, the binaries that it lets through and the rest are summed apart.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.channel_product import ONE, Factor, fill_found_alone, multiply_factors, share_below
from siren_dist.inference.channel_tables import ALL_ANGLES, CELLS, KILONOVA
from siren_dist.inference.chirp_table import ChirpTable
from siren_dist.inference.marginal.dark_event import DarkEvent
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.model_tables import Points
from siren_dist.inference.universe_tables import DistanceNodes, Redshift, distance_nodes, tabulate_lensing
from siren_dist.models.cosmology import Z_LIMIT
from siren_dist.numerics.accelerate import kernel, lean_kernel
from siren_dist.numerics.deposit import cubic_weights
from siren_dist.numerics.row_sums import sum_rows
from siren_dist.numerics.vector_math import LANES, exp, lanes, log

_LONGEST_STRIDE = 3  # over the events' nodes
_LEAST_MISSED = np.float32(1e-7)  # that single precision can tell from zero
_NOTHING = 1e-36
_EVENTS_AT_A_TIME = 48  # whose tables stay in the processor's cache


class DarkGroup(NamedTuple):
    """Events with the same selection term and the same search, in the form that the kernels take."""

    place: np.ndarray  # of each among all the dark events, ascending
    first: np.ndarray  # its nearest node, counted from the group's
    start: np.ndarray  # where its table starts in `weights`; and where the last one ends
    weights: Array  # each event's (1 + angle cell, node), flattened. The first row is the sum of the others.
    log_mass: Array
    asymmetry: Array  # (event, asymmetry)
    log_nearest: float  # ln(distance / Mpc) of the group's first node
    step: float
    nodes: int
    cells: int


class OnNodes(NamedTuple):
    """What all the events of a group take of the points, at its nodes in distance, in single precision."""

    log1p_z: Array  # (point, node)
    density: Array  # (point, node): of mergers in ln d_GW, in Gpc^3, over (1+z)^2 and the events' prior (d_GW / Gpc)^2
    found: Array  # (point, angle cell, node): the chance of a counterpart
    reach: np.ndarray  # (point, angle cell): the first node from which on that is zero


class Workspace(NamedTuple):
    """All but the first are for one event at one point, at each of its nodes."""

    tables: Array  # `ChirpTable.density`, with each point's flattened
    over_angles: Array
    rows: np.ndarray  # of the `ChirpTable`
    on_row: Array  # the weights of that row and of the next
    on_next_row: Array


def distance_stride(events: Sequence[DarkEvent], model: Hypermodel) -> int:
    """How many of the events' nodes one step may span. Near sources have little redshift to resolve."""
    farthest = max(event.log_distance[-1] for event in events)
    z = np.geomspace(1e-3, Z_LIMIT, 200)
    nearest = model.middle | {"H0": model.ranges["H0"][1]}
    z_far = float(np.interp(farthest, np.log(model.population.cosmology.gw_distance(z, nearest)), z))
    step = min(model.mass_extent.finest * (1 + z_far) / z_far, model.sharpest_fading / 2)
    return int(np.clip(step / model.refinement / events[0].step, 1, _LONGEST_STRIDE))


@kernel
def _coarsened(weights: Array, first: int, stride: int) -> tuple[int, Array]:
    """An event's first node and table on every `stride`-th node, with the sum over angles as its first row."""
    low, high = first // stride - 1, (first + weights.shape[1] - 1) // stride + 3
    table = np.zeros((1 + len(weights), high - low), np.float32)
    for node in range(weights.shape[1]):
        left, rest = divmod(first + node, stride)
        shares = cubic_weights(rest / stride)
        for cell in range(len(weights)):
            for j in range(4):
                table[1 + cell, left - 1 + j - low] += shares[j] * weights[cell, node]
    for cell in range(len(weights)):
        table[0] += table[1 + cell]
    return (low, table) if stride > 1 else (first, table[:, 1:-2].copy())


def pack_dark(events: Sequence[DarkEvent], index: np.ndarray, stride: int) -> DarkGroup:
    """The events at these places among `events`."""
    own = [events[j] for j in index]
    firsts, tables = zip(*(_coarsened(event.weights, event.first, stride) for event in own), strict=True)
    first, step = np.array(firsts) - min(firsts), own[0].step * stride
    return DarkGroup(
        index,
        first,
        np.cumsum([0, *(table.size for table in tables)]),
        np.concatenate([table.ravel() for table in tables]),
        np.array([event.log_mass for event in own]),
        np.array([event.asymmetry for event in own]),
        min(firsts) * step,
        step,
        int(max(start + table.shape[1] for start, table in zip(first, tables, strict=True))),
        len(own[0].weights),
    )


@lean_kernel
def _fill_density(group: DarkGroup, nodes: DistanceNodes, density: Array) -> None:
    for k in range(len(nodes.filled)):
        for node in range(nodes.filled[k]):
            log_gpc = group.log_nearest + node * group.step - math.log(1e3)
            log_density = nodes.log_density[k, node] - math.log(1e9) - 2 * (nodes.log1p_z[k, node] + log_gpc)
            inside = share_below(Z_LIMIT, exp(nodes.log_z[k, node]), group.step / nodes.slope[k, node])
            density[k, node] = exp(max(log_density, -25.0)) * inside


@functools.cache
def _solid_shares(cells: int) -> Array:
    """The share of each cell of `channel_tables` in the solid angle of the events' wider one that holds it."""
    solid = 2 * np.arange(CELLS, dtype=np.float32).reshape(cells, -1) + 1
    return solid / solid.sum(axis=1, keepdims=True)


@lean_kernel
def _fill_found_by_one(group: DarkGroup, nodes: DistanceNodes, factor: Factor, out: OnNodes) -> None:
    """As `_fill_found`, for one channel that has no edge in the angle, and whose table has the events' own cells."""
    widths = lanes()
    for k in range(len(nodes.filled)):
        for first in range(0, nodes.filled[k], LANES):
            end = min(first + LANES, nodes.filled[k])
            for i in range(end - first):
                widths[i] = group.step / nodes.slope[k, first + i]
            redshifts = nodes.log1p_z[k, first:end], nodes.log_z[k, first:end]
            fill_found_alone(factor, k, *redshifts, widths, out.found[k, :, first:])
        for cell in range(group.cells):
            out.reach[k, cell] = nodes.filled[k]


@lean_kernel
def _fill_found(
    group: DarkGroup, nodes: DistanceNodes, factors: tuple[Factor, ...], solid_share: Array, out: OnNodes
) -> None:
    """1 - F in the cells of `channel_tables`, averaged over the `fine` of them that make up each of the events'."""
    fine, missed, found = CELLS // group.cells, lanes().view(np.float32), lanes().view(np.float32)
    for k in range(len(nodes.filled)):
        for node in range(nodes.filled[k]):
            redshift = Redshift(exp(nodes.log_z[k, node]), 1.0 * nodes.log1p_z[k, node], nodes.log_z[k, node])
            for j in range(CELLS):
                missed[j] = ONE
            reached = multiply_factors(factors, k, redshift, 0.0, group.step / nodes.slope[k, node], missed[:CELLS])
            for j in range(CELLS):
                found[j] = (ONE - missed[j]) * solid_share[j]
            for cell in range((reached + fine - 1) // fine):
                total = np.float32(0)
                for j in range(np.uint32(cell * fine), np.uint32(cell * fine + fine)):
                    total += found[j]
                out.found[k, cell, node], out.reach[k, cell] = total, node + 1


@lean_kernel
def sum_over_angles(group: DarkGroup, j: int, on_nodes: OnNodes, k: int, sums: Array) -> int:
    """Fill in the sum over cells of weights (1 - found), at each node of event j from `group.first[j]` on.

    It returns the number of those nodes. `sums` is in single precision.
    """
    first, weights = group.first[j], group.weights[group.start[j] : group.start[j + 1]]
    count = len(weights) // (group.cells + 1)
    for i in range(count):
        sums[i] = weights[i]
    for cell in range(on_nodes.reach.shape[1]):
        reach = min(on_nodes.reach[k, cell] - first, count)
        if reach <= 0:
            break
        in_cell, found = weights[(cell + 1) * count :], on_nodes.found[k, cell, first:]
        for i in range(reach):
            sums[i] -= in_cell[i] * found[i]
    for i in range(count):
        sums[i] += _LEAST_MISSED * weights[i]
    return count


@lean_kernel
def _event_term(group: DarkGroup, j: int, on_nodes: OnNodes, masses: ChirpTable, k: int, work: Workspace) -> float:
    """L_j at point k. Each node's term is shared between the two rows of masses about its source-frame chirp mass."""
    first, count = group.first[j], sum_over_angles(group, j, on_nodes, k, work.over_angles)
    log_mass, per_step = np.float32(group.log_mass[j] - masses.log_low[k]), np.float32(1 / masses.step[k])
    log1p_z, density, last_row = on_nodes.log1p_z[k, first:], on_nodes.density[k, first:], masses.rows[k] - 1.001
    for i in range(count):
        position = min(max((log_mass - log1p_z[i]) * per_step, np.float32(0)), np.float32(last_row))
        term, start = work.over_angles[i] * density[i], np.floor(position)
        above = term * (position - start)
        work.rows[i], work.on_row[i], work.on_next_row[i] = np.int32(start), term - above, above
    return sum_rows(work.tables[k], work.rows, work.on_row, work.on_next_row, count, group.asymmetry[j])


@kernel
def _add_events(
    group: DarkGroup, first: int, order: np.ndarray, on_nodes: OnNodes, masses: ChirpTable, share: float, out: Array
) -> None:
    """Add `share` of L_j to `out` (event, point), for the group's events from `first` on, in this `order`."""
    single = np.empty((3, group.nodes), np.float32)
    tables = masses.density.reshape(len(masses.density), -1)
    work = Workspace(tables, single[0], np.empty(group.nodes, np.uint32), single[1], single[2])
    for block in range(0, len(order), _EVENTS_AT_A_TIME):
        for k in range(out.shape[1]):
            for j in order[block : block + _EVENTS_AT_A_TIME]:
                out[j, k] += share * _event_term(group, first + j, on_nodes, masses, k, work)


def _on_nodes(group: DarkGroup, nodes: DistanceNodes, factors: tuple[Factor, ...] | None) -> OnNodes:
    n = len(nodes.filled)
    found, reach = np.zeros((n, group.cells, group.nodes), np.float32), np.zeros((n, group.cells), np.int64)
    on_nodes = OnNodes(nodes.log1p_z, np.zeros_like(nodes.log1p_z), found, reach)
    _fill_density(group, nodes, on_nodes.density)
    shares = _solid_shares(group.cells)
    looked = [factor for factor in factors or () if not factor.seen]
    if len(looked) == 1 and (channel := looked[0].channel).kind in (KILONOVA, ALL_ANGLES):
        if channel.kind == KILONOVA:  # it is smooth in the angle, so its mean fading in each wider cell serves
            fading = np.einsum("kcj,cj->kc", channel.in_cells.reshape(-1, *shares.shape), shares, order="C")
            channel = channel._replace(in_cells=fading)
        _fill_found_by_one(group, nodes, looked[0]._replace(channel=channel), on_nodes)
    elif factors:
        _fill_found(group, nodes, factors, shares.ravel(), on_nodes)
    return on_nodes


def on_lensed_nodes(group: DarkGroup, points: Points, searched: bool) -> list[tuple[float, OnNodes]]:
    """The weight of each node of lensing, and the points there. `found` is by the points' own channels that looked."""
    looked = [channel for channel in points.channels if searched or not channel.model.needs_search]
    factors = points.seen_by(looked).product([False] * len(looked)).factors
    lensing = tabulate_lensing(points.model)
    lensed = distance_nodes(points.universe, lensing, group.log_nearest, group.step, group.nodes)
    return [(share, _on_nodes(group, nodes, factors)) for share, nodes in zip(lensing.weights, lensed, strict=True)]


def dark_terms(group: DarkGroup, points: Points, searched: bool, first: int, last: int) -> Array:
    """L_j (event, point) of the group's own events from `first` up to `last`, in the group's order."""
    terms = np.zeros((last - first, len(points)))
    if first == last:
        return terms
    order = np.argsort(group.log_mass[first:last], kind="stable")  # neighbours in chirp mass read the same rows
    launched = points.masses.table
    parts = [(launched, points)]
    if points.depends_on_mass:
        rest = launched._replace(density=points.all_masses.table.density - launched.density)
        parts.append((rest, points.seen_by([each for each in points.channels if not each.model.depends_on_mass])))
    for masses, own in parts:
        for share, on_nodes in on_lensed_nodes(group, own, searched):
            _add_events(group, first, order, on_nodes, masses, share, terms)
    return terms


def log_dark_terms(group: DarkGroup, points: Points, searched: bool, cuts: Sequence[int]) -> Array:
    """The sum of ln L_j (run, point) over the group's events from one index in `cuts` up to the next."""
    bounds = group.place.searchsorted(cuts)
    return sum_logs(dark_terms(group, points, searched, bounds[0], bounds[-1]), bounds - bounds[0])


@kernel
def sum_logs(terms: Array, bounds: np.ndarray) -> Array:
    """The sum (run, point) of ln `terms` (event, point), from one index in `bounds` up to the next."""
    sums = np.zeros((len(bounds) - 1, terms.shape[1]))
    for run, total in enumerate(sums):
        for own in terms[bounds[run] : bounds[run + 1]]:
            for k in range(len(total)):
                total[k] += log(max(own[k], _NOTHING))
    return sums

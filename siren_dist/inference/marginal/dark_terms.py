"""The terms of the waves with no counterpart:

    L_j = integral of dz p(z) M_j(z)  integral of d(cos angle) L_GW(d_GW(z), angle) F(angle, z)

F is the product of 1 - e P over the channels that looked, from `channel_product`, and M_j the integral over masses.
The integral runs over the nodes in ln d_GW and the cells of angle that all `DarkEvent`s share:

    L_j = sum over nodes n of  density[n] x M_j(z[n]) x sum over cells c of  weights_j[c, n] (1 - found[c, n])

So z, the density and found = 1 - F are computed once for each point, and an event costs one row of the `ChirpTable` for
each of its nodes. If a channel has a factor in mass, the binaries that it lets through and the rest are summed apart.
If the law drifts, each node reads the two `drift_layers` about its redshift.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.channel_product import ONE, Factor, fill_found_alone, multiply_factors, share_below
from siren_dist.inference.channel_tables import ALL_ANGLES, CELLS, KILONOVA
from siren_dist.inference.chirp_table import ChirpTable
from siren_dist.inference.drift_layers import Layers, between_layers, finest_in_redshift, layered_runs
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


class LayersOnNodes(NamedTuple):
    """`BetweenLayers` at each (point, node), for a law that drifts."""

    first_row: np.ndarray  # of the nearer layer, among those of all the layers
    log_scale: Array
    nearer: Array
    farther: Array


class Workspace(NamedTuple):
    """All but the first are for one event at one point, at each of its nodes."""

    tables: Array  # `ChirpTable.density`, flattened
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
    step = min(finest_in_redshift(model, z_far) * (1 + z_far) / z_far, model.sharpest_fading / 2)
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


@kernel
def _layers_on_nodes(layers: Layers, log1p_z: Array, rows: int) -> LayersOnNodes:
    """`rows` is the room that each layer has in the `ChirpTable`."""
    single = np.empty((3, *log1p_z.shape), np.float32)
    out = LayersOnNodes(np.empty(log1p_z.shape, np.uint32), single[0], single[1], single[2])
    for k in range(len(log1p_z)):
        for node in range(log1p_z.shape[1]):
            layer, log_scale, nearer, farther = between_layers(layers, k, exp(log1p_z[k, node]) - 1)
            out.first_row[k, node], out.log_scale[k, node] = layer * rows, log_scale
            out.nearer[k, node], out.farther[k, node] = nearer, farther
    return out


@lean_kernel
def _share_between_layers(layers: LayersOnNodes, k: int, first: int, count: int, rows: int, work: Workspace) -> None:
    """Move the terms of an event's `count` nodes to the nearer layer, and add as many after them for the farther."""
    first_row, nearer, farther = layers.first_row[k, first:], layers.nearer[k, first:], layers.farther[k, first:]
    farther_rows = work.rows[count:]
    for i in range(count):
        work.rows[i] += first_row[i]
        farther_rows[i] = work.rows[i] + np.uint32(rows)
    for on_nearer in (work.on_row, work.on_next_row):
        on_farther = on_nearer[count:]
        for i in range(count):
            on_nearer[i], on_farther[i] = on_nearer[i] * nearer[i], on_nearer[i] * farther[i]


@lean_kernel
def _event_term(
    group: DarkGroup,
    j: int,
    on_nodes: OnNodes,
    masses: ChirpTable,
    layers: LayersOnNodes | None,
    k: int,
    work: Workspace,
) -> float:
    """L_j at point k. Each node's term is shared between the two rows of masses about its source-frame chirp mass."""
    first, count = group.first[j], sum_over_angles(group, j, on_nodes, k, work.over_angles)
    log_mass, per_step = np.float32(group.log_mass[j] - masses.log_low[k]), np.float32(1 / masses.step[k])
    log1p_z, density, last_row = on_nodes.log1p_z[k, first:], on_nodes.density[k, first:], masses.rows[k] - 1.001
    for i in range(count):
        in_table = log_mass - log1p_z[i]
        if layers is not None:
            in_table -= layers.log_scale[k, np.uint64(first + i)]
        position = min(max(in_table * per_step, np.float32(0)), np.float32(last_row))
        term, start = work.over_angles[i] * density[i], np.floor(position)
        above = term * (position - start)
        work.rows[i], work.on_row[i], work.on_next_row[i] = np.int32(start), term - above, above
    _, rows, columns = masses.density.shape
    if layers is None:
        table = work.tables[k * rows * columns :]
        return sum_rows(table, work.rows, work.on_row, work.on_next_row, count, group.asymmetry[j])
    _share_between_layers(layers, k, first, count, rows, work)
    return sum_rows(work.tables, work.rows, work.on_row, work.on_next_row, 2 * count, group.asymmetry[j])


@kernel
def _event_terms(
    group: DarkGroup, first: int, order: np.ndarray, on_nodes: OnNodes, masses: ChirpTable, layers: LayersOnNodes | None
) -> Array:
    """L_j (event, point) at one node of lensing, of the group's events from `first` on. They are taken in `order`."""
    terms, single = np.empty((len(order), len(masses.rows))), np.empty((3, 2 * group.nodes), np.float32)
    work = Workspace(masses.density.reshape(-1), single[0], np.empty(2 * group.nodes, np.uint32), single[1], single[2])
    for block in range(0, len(order), _EVENTS_AT_A_TIME):
        for k in range(terms.shape[1]):
            for j in order[block : block + _EVENTS_AT_A_TIME]:
                terms[j, k] = _event_term(group, first + j, on_nodes, masses, layers, k, work)
    return terms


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


def _mass_tables(points: Points, z_top: Array) -> Iterator[tuple[slice, Layers | None, ChirpTable, ChirpTable]]:
    """Runs of the points, each with the table of the binaries that pass the factor in mass, and that of them all."""
    if not points.masses.drifts:
        yield slice(None), None, points.masses.table, points.all_masses.table
        return
    for run in layered_runs(points.masses, z_top):
        launched = run.table()
        yield run.points, run.layers, launched, run.table(launched=False) if points.depends_on_mass else launched


def dark_terms(group: DarkGroup, points: Points, searched: bool, first: int, last: int) -> Array:
    """L_j (event, point) of the group's own events from `first` up to `last`, in the group's order."""
    terms = np.zeros((last - first, len(points)))
    if first == last:
        return terms
    order = np.argsort(group.log_mass[first:last], kind="stable")  # neighbours in chirp mass read the same rows
    of_launched, of_rest = on_lensed_nodes(group, points, searched), []
    if points.depends_on_mass:
        others = points.seen_by([each for each in points.channels if not each.model.depends_on_mass])
        of_rest = on_lensed_nodes(group, others, searched)
    # The first node of lensing is the most magnified, and so the farthest.
    z_top = np.minimum(np.expm1(of_launched[0][1].log1p_z.max(axis=1), dtype=float), Z_LIMIT)
    for run, layers, launched, whole in _mass_tables(points, z_top):
        rest = whole._replace(density=whole.density - launched.density) if of_rest else whole
        for masses, lensed in ((launched, of_launched), (rest, of_rest)):
            for share, on_nodes in lensed:
                own = OnNodes(*(each[run] for each in on_nodes))
                in_layers = layers and _layers_on_nodes(layers, own.log1p_z, masses.density.shape[1])
                terms[:, run] += share * _event_terms(group, first, order, own, masses, in_layers)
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

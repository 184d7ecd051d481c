"""The sums over the lattice, for LANES points abreast and in single precision.

    L = sum over k of R[k] / R_ref[k]  sum over i, j of W[k, i, j] n(y_i - shift[k], y_j - shift[k])

n is the mass law in ln(source-frame masses), and shift = ln(1+z) - s_ref. The law comes as a table on a grid of half
the lattice's step, and is read between its entries by a cubic B-spline. A paired law is n = a(y_1) b(y_2).
A law that drifts is first interpolated to the redshift of distance k: see `drift`.
"""

from typing import NamedTuple

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.lattice.drift import cubic_stencil
from siren_dist.inference.lattice.tiles import SIDE, Tiles
from siren_dist.numerics.accelerate import kernel, lean_kernel

LANES = 64


class Slabs(NamedTuple):
    """What the tiles at each distance node span. Node k here is the k-th that has any."""

    first_run: np.ndarray  # (node + 1)
    lowest: np.ndarray  # (node): the first mass node
    highest: np.ndarray  # one past the last


class Batch(NamedTuple):
    """Up to LANES points."""

    offsets: Array  # (point, node): the place in the law's table of mass node 0. Node i is 2 i further on.
    places: Array  # (point, node): the place of its redshift among those of the law's table
    factors: Array  # (point, node): R / R_ref
    owners: np.ndarray  # (owner): the row of `totals` that it adds to, or -1 if it is not wanted


@lean_kernel
def _taps(offset: float) -> tuple[int, np.float32, np.float32, np.float32, np.float32]:
    """The first of the four entries that a cubic B-spline reads, and their weights."""
    left = np.floor(offset)
    t, rest = offset - left, 1 - (offset - left)
    first, last = rest**3 / 6, t**3 / 6
    second, third = 2 / 3 - t * t * (1 - t / 2), 2 / 3 - rest * rest * (1 - rest / 2)
    return int(left) - 1, np.float32(first), np.float32(second), np.float32(third), np.float32(last)


@lean_kernel
def _covered(entry: int, entries: int, lowest: int, highest: int) -> tuple[int, int]:
    """The first mass node, and one past the last, whose four entries are in the table. Node 0 starts at `entry`."""
    return max(lowest, (1 - entry) // 2), min(highest, (entries - 4 - entry) // 2 + 1)


@lean_kernel
def _at_redshift(tables: Array, place: float, start: int, end: int, out: Array) -> None:
    """The entries from `start` up to `end` of one point's tables (redshift, entry), at this place among them."""
    first, weights = cubic_stencil(place, len(tables))
    w0, w1, w2, w3 = np.float32(weights[0]), np.float32(weights[1]), np.float32(weights[2]), np.float32(weights[3])
    r0, r1 = tables[first, start:], tables[first + 1, start:]
    r2, r3 = tables[first + 2, start:], tables[first + 3, start:]
    for m in range(end - start):
        out[m] = w0 * r0[m] + w1 * r1[m] + w2 * r2[m] + w3 * r3[m]


@lean_kernel
def _read_slab(tables: Array, slabs: Slabs, batch: Batch, k: int, scratch: Array, out: Array) -> tuple[int, int]:
    """Read a or b (point, redshift, entry) into `out` (mass node - lowest, lane), flattened. Give the nodes filled."""
    lowest, highest = slabs.lowest[k], slabs.highest[k]
    first_used, last_used = highest, lowest
    out[: (highest - lowest) * LANES] = 0
    for point in range(len(tables)):
        entry, t0, t1, t2, t3 = _taps(batch.offsets[point, k])
        start, end = _covered(entry, tables.shape[2], lowest, highest)
        if batch.factors[point, k] == 0 or end <= start:
            continue
        first_used, last_used = min(first_used, start), max(last_used, end)
        table, lane = tables[point, 0, entry + 2 * start :], out[(start - lowest) * LANES + point :]
        if tables.shape[1] > 1:
            _at_redshift(tables[point], batch.places[point, k], entry + 2 * start, entry + 2 * end + 2, scratch)
            table = scratch
        for i in range(end - start):
            m = 2 * i
            lane[i * LANES] = t0 * table[m] + t1 * table[m + 1] + t2 * table[m + 2] + t3 * table[m + 3]
    return first_used, last_used


@lean_kernel
def _add_tiles(tiles: Tiles, run: int, lowest: int, span: tuple[int, int], a: Array, b: Array, total: Array) -> None:
    """`a` and `b` are (mass node - lowest, lane), flattened. They are zero outside the nodes of `span`."""
    for tile in range(tiles.runs[run, 2], tiles.runs[run, 3]):
        i, j = tiles.corners[tile, 0], tiles.corners[tile, 1]
        if min(i, j) + SIDE <= span[0] or max(i, j) >= span[1]:
            continue
        w = tiles.weights[tile]
        w00, w01, w02, w03, w10, w11, w12, w13 = w[0], w[1], w[2], w[3], w[4], w[5], w[6], w[7]
        w20, w21, w22, w23, w30, w31, w32, w33 = w[8], w[9], w[10], w[11], w[12], w[13], w[14], w[15]
        first, second = a[(i - lowest) * LANES :], b[(j - lowest) * LANES :]
        for lane in range(LANES):
            b0, b1, b2, b3 = second[lane], second[LANES + lane], second[2 * LANES + lane], second[3 * LANES + lane]
            total[lane] += (
                first[lane] * (w00 * b0 + w01 * b1 + w02 * b2 + w03 * b3)
                + first[LANES + lane] * (w10 * b0 + w11 * b1 + w12 * b2 + w13 * b3)
                + first[2 * LANES + lane] * (w20 * b0 + w21 * b1 + w22 * b2 + w23 * b3)
                + first[3 * LANES + lane] * (w30 * b0 + w31 * b1 + w32 * b2 + w33 * b3)
            )


@kernel
def add_paired(tiles: Tiles, slabs: Slabs, batch: Batch, totals: Array, a: Array, b: Array) -> None:
    """Add each owner's L to `totals` (row, point), for the tables (point, redshift, entry) of a and b."""
    size, points = (slabs.highest - slabs.lowest).max() * LANES, len(a)
    first, second = np.empty(size, np.float32), np.empty(size, np.float32)
    total, scratch = np.empty(LANES, np.float32), np.empty(a.shape[2], np.float32)
    for k in range(len(slabs.lowest)):
        span, factors, is_read = (0, 0), batch.factors[:, k].copy(), False
        for run in range(slabs.first_run[k], slabs.first_run[k + 1]):
            row = batch.owners[tiles.runs[run, 1]]
            if row < 0:
                continue
            if not is_read:
                span, is_read = _read_slab(a, slabs, batch, k, scratch, first), True
                _read_slab(b, slabs, batch, k, scratch, second)
            total[:] = 0
            _add_tiles(tiles, run, slabs.lowest[k], span, first, second, total)
            for point in range(points):
                totals[row, point] += factors[point] * total[point]


@kernel
def add_general(tiles: Tiles, slabs: Slabs, batch: Batch, totals: Array, tables: Array) -> None:
    """As `add_paired`, for tables (point, redshift, entry of mass_1, entry of mass_2) of any law."""
    size, entries = (slabs.highest - slabs.lowest).max(), tables.shape[2]
    law, line = np.empty((size, size), np.float32), np.empty(entries, np.float32)
    flat, scratch = tables.reshape(len(tables), -1, entries**2), np.empty(entries**2, np.float32)
    for point in range(len(tables)):
        for k in range(len(slabs.lowest)):
            lowest, factor = slabs.lowest[k], batch.factors[point, k]
            entry, t0, t1, t2, t3 = _taps(batch.offsets[point, k])
            start, end = _covered(entry, entries, lowest, slabs.highest[k])
            if factor == 0 or end <= start:
                continue
            law[:] = 0
            table, span = tables[point, 0], ((entry + 2 * start) * entries, (entry + 2 * end + 2) * entries)
            if tables.shape[1] > 1:
                _at_redshift(flat[point], batch.places[point, k], span[0], span[1], scratch[span[0] :])
                table = scratch.reshape(entries, entries)
            for i in range(start, end):
                rows, out, count = table[entry + 2 * i :], law[i - lowest, start - lowest :], min(i + 4, end)
                for m in range(entry + 2 * count + 2):
                    line[m] = t0 * rows[0, m] + t1 * rows[1, m] + t2 * rows[2, m] + t3 * rows[3, m]
                given = line[entry + 2 * start :]
                for j in range(count - start):
                    out[j] = t0 * given[2 * j] + t1 * given[2 * j + 1] + t2 * given[2 * j + 2] + t3 * given[2 * j + 3]
            for run in range(slabs.first_run[k], slabs.first_run[k + 1]):
                row = batch.owners[tiles.runs[run, 1]]
                if row >= 0:
                    total = np.float32(0)
                    for tile in range(tiles.runs[run, 2], tiles.runs[run, 3]):
                        first, second = tiles.corners[tile, 0] - lowest, tiles.corners[tile, 1] - lowest
                        block = law[first : first + SIDE, second : second + SIDE]
                        for di in range(SIDE):
                            for dj in range(SIDE):
                                total += tiles.weights[tile, SIDE * di + dj] * block[di, dj]
                    totals[row, point] += factor * total


def slabs_of(tiles: Tiles) -> tuple[np.ndarray, Slabs]:
    """The distance nodes that have tiles, and what those span."""
    nodes, first_run = np.unique(tiles.runs[:, 0], return_index=True)
    order = np.argsort(tiles.runs[:, 2])
    ends = np.empty((2, len(order)), int)
    ends[0, order] = np.minimum.reduceat(tiles.corners.ravel(), 2 * tiles.runs[order, 2])
    ends[1, order] = np.maximum.reduceat(tiles.corners.ravel(), 2 * tiles.runs[order, 2])
    lowest, highest = np.minimum.reduceat(ends[0], first_run), np.maximum.reduceat(ends[1], first_run) + SIDE
    return nodes, Slabs(np.append(first_run, len(order)), lowest, highest)

"""Fits of one realization that were made at different times, put together.

A row holds a grid of fits, by EM model and number of events. A fit with a result is never replaced, and neither is
anything stored of the events that it was made from.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from siren_dist.io.store.chunks import blank, is_blank, stored_type
from siren_dist.io.store.schema import FIT_RELEASE, STATUS, Column, Labels, Row

Values = dict[str, np.ndarray]  # by "group/name"

OTHER_EVENTS = "failed: this release does not reproduce the stored events' data"
# A revised noise curve moves a source's numbers by parts in 1e4, and another source has other numbers altogether.
_RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE = 2e-3, 1e-4
# The means of an event's samples must agree within their Monte Carlo error.
_SAMPLES = ("events/luminosity_distance", "events/theta_jn")
_ESTIMATES = tuple(f"dark/{name}" for name in ("ess", "distance_median", "distance_low", "distance_high"))
_SAME_POSTERIOR_SIGMA, _FEWEST_SAMPLES = 6.0, 30


def has_failed(status: np.ndarray) -> np.ndarray:
    return np.asarray(np.char.startswith(np.asarray(status, str), "failed"))


def on_grid(parts: Sequence[tuple[Row, Labels]], labels: Labels) -> Row:
    """One row on the grid `labels`, from rows on grids of their own. Fits that lie outside it are left out."""
    if len(parts) == 1 and parts[0][1] == labels:
        return parts[0][0]
    pieces: dict[tuple[str, str], list[tuple[tuple[str, ...], np.ndarray, Labels]]] = {}
    for row, own in parts:
        for group, variables in row.items():
            for name, (dimensions, values) in variables.items():
                pieces.setdefault((group, name), []).append((tuple(dimensions), np.asarray(values), own))
    combined: Row = {}
    for (group, name), found in pieces.items():
        dimensions = found[0][0]
        largest = np.max([values.shape for _, values, _ in found], axis=0)
        shape = [len(labels[d]) if d in labels else int(n) for d, n in zip(dimensions, largest, strict=True)]
        whole = blank(shape, stored_type(found[0][1]))
        for _, values, own in sorted(found, key=lambda piece: piece[1].size):
            moves = [_positions(own.get(d), labels.get(d), n) for d, n in zip(dimensions, values.shape, strict=True)]
            whole[np.ix_(*(to for _, to in moves))] = values[np.ix_(*(origin for origin, _ in moves))]
        combined.setdefault(group, {})[name] = (dimensions, whole)
    return combined


def _positions(own: Sequence[object] | None, labels: Sequence[object] | None, size: int) -> tuple[list[int], list[int]]:
    """Along one dimension: the places that values come from, and those that they go to."""
    if own is None or labels is None:
        return list(range(size)), list(range(size))
    origins = [k for k, label in enumerate(own) if label in labels]
    return origins, [labels.index(own[k]) for k in origins]


def merge(stored: Values, fresh: Values, columns: Mapping[str, Column]) -> Values:
    """The stored row with what it lacks taken from the fresh one, and its failed fits replaced."""

    def values_of(row: Values, name: str) -> np.ndarray:
        column = columns[name]
        absent = blank(column.shape, column.data_type)
        return row[name].astype(absent.dtype) if name in row else absent

    grid, cells, has_results = None, np.array(False), True
    if STATUS in fresh:
        grid, status = columns[STATUS].dimensions, values_of(stored, STATUS)
        vacant = is_blank(status) | has_failed(status)
        cells, has_results = np.asarray(vacant & ~is_blank(fresh[STATUS])), not vacant.all()
        if has_results and not _same_events(stored, fresh):
            fresh = {name: x for name, x in fresh.items() if name == FIT_RELEASE}
            fresh[STATUS] = np.where(cells, OTHER_EVENTS, "")

    merged = {}
    for name in stored.keys() | fresh.keys():
        old, new = values_of(stored, name), values_of(fresh, name)
        if grid is not None and columns[name].dimensions[: len(grid)] == grid:
            take = cells.reshape(cells.shape + (1,) * (old.ndim - cells.ndim))
        elif not has_results:
            take = np.array(name in fresh)
        else:
            take = is_blank(old) | (has_failed(old) & ~is_blank(new) if name.endswith("/status") else False)
        merged[name] = np.where(take, new, old)
    return merged


def _same_events(stored: Values, fresh: Values) -> bool:
    """Whether both rows have the same sources, with the same posteriors, as far as both go."""
    for name in stored.keys() & fresh.keys():
        old, new = stored[name], fresh[name]
        if name in ("summary/n_detected", "summary/n_dark"):  # by model and span, and the same for every model
            old, new = np.fmax.reduce(old), np.fmax.reduce(new)
            if (abs(old - new) > 0).any():
                return False
        elif name.startswith(("catalog/", "dark/")) and name not in _ESTIMATES and old.dtype != object:
            both = ~(np.isnan(old) | np.isnan(new))
            if not np.allclose(old[both], new[both], _RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE):
                return False
        elif name in _SAMPLES and old.shape[-1] >= _FEWEST_SAMPLES:
            ess = np.fmin(stored.get("events/ess", np.inf), fresh.get("events/ess", np.inf))
            error = np.sqrt((old.var(axis=-1) + new.var(axis=-1)) * (1 / old.shape[-1] + 1 / ess))
            shift = abs(old.mean(axis=-1) - new.mean(axis=-1))  # NaN for an event that either lacks
            if (shift > _SAME_POSTERIOR_SIGMA * error).any():
                return False
    return True

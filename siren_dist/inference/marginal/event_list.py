"""Many bright events in a few flat arrays, so that one call of a kernel serves them all.

To hand a kernel its arguments takes as long as an event's term at a hundred points.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.marginal.event_terms import Batch, Event, add_event
from siren_dist.numerics.accelerate import inline_kernel, lean_kernel

_TABLES = ("log_mean", "cells", "log_mass")
_NUMBERS = tuple(name for name in Event._fields if name not in ("nodes", *_TABLES))


class EventList(NamedTuple):
    numbers: Array  # (event, number)
    node_starts: np.ndarray  # where each event's lie in `nodes`; and where the last event's end
    nodes: Array
    table_starts: np.ndarray  # likewise, for each of each event's tables
    table_rows: np.ndarray
    tables: Array

    @classmethod
    def of(cls, events: Sequence[Event]) -> "EventList":
        tables = [getattr(event, name) for event in events for name in _TABLES]
        return cls(
            np.array([[getattr(event, name) for name in _NUMBERS] for event in events]),
            np.cumsum([0, *(event.nodes.size for event in events)]),
            np.concatenate([np.zeros(0), *(event.nodes.ravel() for event in events)]),
            np.cumsum([0, *(table.size for table in tables)]),
            np.array([len(table) for table in tables], np.int64),
            np.concatenate([np.zeros(0, np.float32), *(table.ravel() for table in tables)]),
        )


@inline_kernel
def _table(events: EventList, place: int) -> Array:
    flat, rows = events.tables[events.table_starts[place] : events.table_starts[place + 1]], events.table_rows[place]
    return flat.reshape(rows, len(flat) // rows)


@inline_kernel
def event_at(events: EventList, index: int) -> Event:
    own, nodes = events.numbers[index], events.nodes[events.node_starts[index] : events.node_starts[index + 1]]
    return Event(
        redshift=own[0],
        redshift_std=own[1],
        std_slope=own[2],
        nodes=nodes.reshape(2, len(nodes) // 2),
        sharpness=own[3],
        mass_spread=own[4],
        log_nearest=own[5],
        log_farthest=own[6],
        rows_per_log=own[7],
        columns_per_opening=own[8],
        log_scale=own[9],
        log_mean=_table(events, 3 * index),
        cells=_table(events, 3 * index + 1),
        mass_centre=own[10],
        log_width_low=own[11],
        log_mass=_table(events, 3 * index + 2),
    )


@lean_kernel
def add_events(events: EventList, which: np.ndarray, batch: Batch, out: Array) -> None:
    """`add_event` for those at these places in the list."""
    for index in which:
        add_event(event_at(events, index), batch, out)

"""The sum of the bright events' terms: what joins each event's table to the points' tables, for `event_terms`."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.chirp_table import MassTables
from siren_dist.inference.marginal.angle_grid import add_weighted, angle_grid
from siren_dist.inference.marginal.event_draws import draw_event
from siren_dist.inference.marginal.event_list import EventList, add_events
from siren_dist.inference.marginal.event_table import EventTable
from siren_dist.inference.marginal.event_terms import Batch, pack_event
from siren_dist.inference.marginal.mass_terms import MassTerms
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.model_tables import Points
from siren_dist.models.cones import angle_of
from siren_dist.models.detection import DEGREE

Outcomes = tuple[bool | None, ...]  # `EMModel.outcome` of each channel
_EVENTS_AT_A_TIME = 128  # whose curves of `mass_terms` are made together


def _batch(points: Points, outcomes: Outcomes) -> Batch:
    return Batch(points.universe, points.product(outcomes), points.all_masses.gaussians, None)


class BrightEvents:
    """Its methods take the points of each selection term, by its index."""

    def __init__(self, tables: Sequence[EventTable], model: Hypermodel) -> None:
        self._model, channels = model, model.em.channels
        # A model with one burst channel takes any counterpart for that burst.
        self._kinds: list[tuple[int, Outcomes]] = [
            (table.selection, tuple(model.em.is_lone_burst or each.outcome(table.sighting) for each in channels))
            for table in tables
        ]
        points = Points.of(model, model.middle)
        with_cells = {kind: points.product(kind[1]).uses_cells for kind in set(self._kinds)}
        self._grids = [angle_grid(table, model) for table in tables]
        packed = [
            pack_event(table, model, with_cells[kind])
            for grid, kind in zip(self._grids, self._kinds, strict=True)
            for table in grid.tables
        ]
        self._packed, self._list = packed, EventList.of(packed)
        self._places = np.cumsum([0, *(len(grid.tables) for grid in self._grids)])  # of each event's first, in those
        self._have_grids = any(grid.depends_on_point for grid in self._grids)
        self._of_kind = {
            kind: np.flatnonzero([own == kind for own in self._kinds]) for kind in dict.fromkeys(self._kinds)
        }
        self._masses = MassTerms(tables, model) if model.tabulates_masses else None

    def _mass_curves(self, terms: MassTerms, masses: MassTables, events: range) -> Iterator[Array]:
        for start in range(events.start, events.stop, _EVENTS_AT_A_TIME):
            yield from terms.at_points(masses, range(start, min(start + _EVENTS_AT_A_TIME, events.stop)))

    def _batches(self, points: Mapping[int, Points], events: range) -> Iterator[tuple[int, Batch]]:
        """Each event's index, and what its kernels take of the points."""
        shared, kinds = next(iter(points.values())), self._kinds[events.start : events.stop]
        of_kind = {(term, outcomes): _batch(points[term], outcomes) for term, outcomes in set(kinds)}
        if self._masses is None:
            yield from zip(events, map(of_kind.__getitem__, kinds), strict=True)
            return
        # The channel that has a factor in mass, if any.
        by_mass = next((k for k, channel in enumerate(shared.channels) if channel.model.depends_on_mass), None)
        launched_curves = self._mass_curves(self._masses, shared.launched_masses, events)
        whole_curves = self._mass_curves(self._masses, shared.all_masses, events)
        needs_whole = by_mass is not None and not all(outcomes[by_mass] for _, outcomes in kinds)
        for index, (term, outcomes), curve in zip(events, kinds, launched_curves, strict=True):
            product, whole = of_kind[term, outcomes].channels, next(whole_curves) if needs_whole else None
            if whole is not None and by_mass is not None and not outcomes[by_mass]:
                # That channel did not see it. So every binary counts, and only those that launch could have been seen.
                product, curve = points[term].product(outcomes, np.exp(np.minimum(curve - whole, 0.0))), whole
            yield index, Batch(shared.universe, product, shared.all_masses.gaussians, curve)

    def add_terms(self, points: Mapping[int, Points], events: range, total: Array) -> None:
        """Add the sum of these events' ln L_i to `total`, at each point."""
        if self._masses or self._have_grids:  # each event has tables or weights of its own
            for index, batch in self._batches(points, events):
                self._add_event(points, index, batch, total)
        else:
            for (term, outcomes), members in self._of_kind.items():
                if len(which := members[slice(*members.searchsorted([events.start, events.stop]))]):
                    add_events(self._list, which, _batch(points[term], outcomes), total)
        self._add_exposures(points, events, total)

    def terms(self, points: Mapping[int, Points], events: range) -> Array:
        """ln L_i (event, point) of each of these events."""
        terms = np.zeros((len(events), len(next(iter(points.values())))))
        for (index, batch), own in zip(self._batches(points, events) if events else (), terms, strict=True):
            self._add_event(points, index, batch, own)
            self._add_exposures(points, range(index, index + 1), own)
        return terms

    def _add_event(self, points: Mapping[int, Points], index: int, batch: Batch, total: Array) -> None:
        grid, places = self._grids[index], np.arange(*self._places[index : index + 2])
        if not grid.depends_on_point:
            add_events(self._list, places, batch, total)
            return
        weights, log_jacobian = grid.weights(points[self._kinds[index][0]])
        total += log_jacobian
        for node in np.flatnonzero(weights.any(axis=1)).tolist():
            add_events(self._list, places[node : node + 1], batch, term := np.zeros(len(total)))
            add_weighted(total, weights[node], term)

    def _add_exposures(self, points: Mapping[int, Points], events: range, total: Array) -> None:
        if self._model.counts or not self._model.em.is_lone_burst:  # otherwise the exposure cancels, and is left out
            for (index, outcomes), count in Counter(self._kinds[events.start : events.stop]).items():
                for channel, seen in zip(points[index].channels, outcomes, strict=True):
                    total += count * np.log(points[index].exposure(channel) + 1e-300) if seen else 0.0

    def draw(self, points: Mapping[int, Points], n: int, rng: np.random.Generator) -> dict[str, Array]:
        """One draw (event, point) of the first n events' own angle and distance, given each point."""
        count = len(next(iter(points.values())))
        drawn = np.empty((n, 2, count))
        for index, batch in self._batches(points, range(n)):
            grid, unit = self._grids[index], rng.random((count, 3))
            nearest = grid.weights(points[self._kinds[index][0]])[0].argmax(axis=0)
            for node in np.unique(nearest).tolist():
                event = self._packed[self._places[index] + node]._replace(cells=grid.tables[node].cells)
                drawn[index][:, nearest == node] = draw_event(event, batch, unit)[:, nearest == node]
        return {"viewing_angle": angle_of(drawn[:, 1]) / DEGREE, "luminosity_distance": drawn[:, 0]}

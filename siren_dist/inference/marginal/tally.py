"""Which events are in after each step of a sampler, in a fit that counts.

The steps between one size and the next take in the bright and the dark events in proportion, and one more completes it.
"""

from collections.abc import Sequence

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.census import Census
from siren_dist.inference.marginal.dark_event import DarkEvent
from siren_dist.inference.marginal.dark_terms import DarkGroup, distance_stride, pack_dark
from siren_dist.inference.model import Hypermodel


def _running_counts(selection_of: Sequence[int], terms: int) -> Array:
    """(events so far, selection term)."""
    return np.vstack([np.zeros(terms), np.eye(terms)[list(selection_of)].cumsum(axis=0)])


class Tally:
    """`bright` holds each bright event's selection term, and `ends` zero and then the last step of each size."""

    def __init__(self, bright: Sequence[int], model: Hypermodel, n_events: Sequence[int], census: Census) -> None:
        terms, self._takes_data = census.dark_counts.shape[1], model.mergers == "all"
        self._dark_at_sizes = np.vstack([np.zeros(terms), census.dark_counts])
        self._years = np.vstack([np.zeros(terms), 0 * census.dark_counts if census.years is None else census.years])
        with_data = self._dark_at_sizes.sum(axis=1) * self._takes_data
        self._at_sizes = np.array([[0, *n_events], with_data])
        self.ends = self._at_sizes.sum(axis=0).astype(int) + np.arange(len(n_events) + 1)
        self.dark = census.dark[: int(with_data[-1])]
        self._bright_counts = _running_counts(bright, terms)
        self._dark_counts = _running_counts([event.selection for event in self.dark], terms)

    def size(self, step: int) -> int:
        """The last size that is complete after this step, or -1."""
        return int(self.ends.searchsorted(step, "right")) - 2

    def taken(self, step: int) -> tuple[int, int]:
        """How many bright events, and how many dark ones with their data, are in after this step."""
        bright, dark = (int(np.interp(step, self.ends, counts) + 1e-6) for counts in self._at_sizes)
        return bright, dark

    def counts(self, step: int) -> tuple[Array, Array]:
        """The bright and the dark events of each selection term."""
        bright, dark = self.taken(step)
        return self._bright_counts[bright], self._dark_counts[dark] if self._takes_data else self._so_far(
            step, self._dark_at_sizes
        )

    def years(self, step: int) -> Array:
        """The observing time of each selection term."""
        return self._so_far(step, self._years)

    def _so_far(self, step: int, at_sizes: Array) -> Array:
        return np.array([np.interp(step, self.ends, each) for each in at_sizes.T])


def dark_groups(dark: Sequence[DarkEvent], model: Hypermodel) -> dict[tuple[int, bool], DarkGroup]:
    """The events, by their selection term and by whether a kilonova was searched for."""
    searches = any(channel.needs_search for channel in model.em.channels)
    kinds = [(event.selection, searches and event.sighting.localised) for event in dark]
    stride = distance_stride(dark, model) if dark else 1
    return {
        kind: pack_dark(dark, np.flatnonzero([each == kind for each in kinds]), stride) for kind in sorted(set(kinds))
    }

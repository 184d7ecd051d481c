"""The likelihood of a fit that counts: with the waves that had no counterpart, or with the merger rate.

A sampler adds events in the steps of a `Tally`. The Poisson term of a size comes with its last step.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.census import Census
from siren_dist.inference.marginal.dark_terms import log_dark_terms
from siren_dist.inference.marginal.event_table import EventTable
from siren_dist.inference.marginal.likelihood import MarginalLikelihood
from siren_dist.inference.marginal.tally import Tally, dark_groups
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.model_tables import Points
from siren_dist.inference.selection.counting import Volumes, draw_rates, log_number, log_poisson, log_selection, volumes
from siren_dist.inference.selection.terms import Selection
from siren_dist.models.parameters import Values


class CensusLikelihood(MarginalLikelihood):
    def __init__(
        self,
        tables: Sequence[EventTable],
        selections: Sequence[Selection],
        model: Hypermodel,
        n_events: Sequence[int],
        census: Census,
    ) -> None:
        super().__init__(tables, selections, model)
        terms = len(selections)  # each is counted, whether it has an event or not
        self._thresholds = dict.fromkeys(range(terms), ()) | self._thresholds | dict(enumerate(census.thresholds))
        self._tally = Tally([table.selection for table in tables], model, n_events, census)
        self._groups = dark_groups(self._tally.dark, model)
        if self._tally.dark:
            self.points_at_a_time = 248

    def steps(self, n_events: Sequence[int]) -> list[int]:
        return self._tally.ends[1:].tolist()

    def _poisson(self, size: int, points: dict[int, Points], alpha: Volumes) -> tuple[Array, Array]:
        """The mergers that a size takes in each selection term, and their expected total at a rate of one."""
        per_volume = self.model.population.yearly_per_volume(points[0].values)
        end = self._tally.ends[size + 1]
        return np.add(*self._tally.counts(end)), per_volume * (self._tally.years(end) @ alpha.taken)

    def _counting(self, step: int, points: dict[int, Points], alpha: Volumes) -> Array:
        """All of ln L after this step, but for the events' own terms."""
        bright, dark = self._tally.counts(step)
        total, size = log_selection(self.model, alpha, bright, dark), self._tally.size(step)
        if self.model.rate_prior and size >= 0:
            counts, per_rate = self._poisson(size, points, alpha)
            total += log_number(self.model.rate_prior, counts.sum(), per_rate)
            if len(counts) > 1:  # how they divide among the observing runs
                years = self._tally.years(self._tally.ends[size + 1])
                total += counts @ np.log(alpha.taken / (years @ alpha.taken + 1e-300) + 1e-300)
        return total

    def _block(self, points: dict[int, Points], cuts: Sequence[int]) -> Array:
        bright, dark = zip(*map(self._tally.taken, cuts), strict=True)
        parts, alpha = self._event_parts(points, bright), volumes(self.selections, points)
        for (index, searched), group in self._groups.items():
            parts += log_dark_terms(group, points[index], searched, dark)
        totals = [self._counting(step, points, alpha) for step in cuts]
        parts += [after - before for before, after in pairwise(totals)]
        # Where nothing can be detected, the events that were rule the point out.
        return np.where((alpha.taken[np.add(*self._tally.counts(cuts[-1])) > 0] > 0).all(axis=0), parts, -np.inf)

    def bright_events(self, step: int) -> int:
        return self._tally.taken(step)[0]

    def _selection_variances(self, free: Values, step: int) -> tuple[Array, Array]:
        """Counting adds little to what the noise of the bright events' term does."""
        bright, dark = self._tally.counts(step)
        counts = bright + dark if self.model.mergers == "all" else np.maximum(bright, 1)
        return counts, volumes(self.selections, self._points(free)).variance

    def _count_and_expected(self, free: Values, step: int) -> tuple[float, Array]:
        """The mergers of the size that this step completes, and how many each point expects at a rate of one."""
        size = self._tally.size(step)
        blocks = [self._poisson(size, points, volumes(self.selections, points)) for points in self._blocks(free)]
        return float(blocks[0][0].sum()), np.concatenate([per_rate for _, per_rate in blocks])

    def integrated_out(self, free: Values, step: int, rng: np.random.Generator) -> dict[str, Array]:
        if "merger_rate" not in self.model.inferred or self.model.rate_prior is None:
            return {}
        return {"merger_rate": draw_rates(self.model.rate_prior, *self._count_and_expected(free, step), rng)}

    def log_rate_given_point(self, values: Values, step: int) -> Array:
        if "merger_rate" not in self.model.inferred or self.model.rate_prior is None:
            return super().log_rate_given_point(values, step)
        count, per_rate = self._count_and_expected(values, step)
        at_rate = log_poisson(count, np.asarray(values["merger_rate"]) * per_rate)
        return at_rate - log_number(self.model.rate_prior, count, per_rate)

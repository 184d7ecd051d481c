"""The hierarchical likelihood of several classes of merger. No event has a label: its term is the sum over classes.

    L_i = sum over classes c of  R_c L_ic,        alpha = sum over c of  R_c alpha_c

R_c is the class's merger rate, and `classes` has the rest. These two then stand for a single class's own, in the terms
of `selection.counting`. They fix only the ratios of the rates. If the observing time T is known, the number of events
is data too: it is Poisson, with the mean T alpha. An event's chance of being of class c is R_c L_ic / L_i.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.census import Census
from siren_dist.inference.marginal.tally import Tally
from siren_dist.inference.mixed.classes import CLASS_TERMS, MixedBinaries, PairsOfStars, Setting
from siren_dist.inference.mixed.events import ClassSelection, MixedEvent
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.selection.counting import Volumes, log_poisson, log_selection
from siren_dist.models.parameters import Values

_BLOCK = 256  # points at a time
_TINY = 1e-300
Rows = tuple[np.ndarray, Array]  # the places of some events, and ln(R_c L_ic) of each (event, point)


class MixedLikelihood:
    """ln L of each size of a catalog. The arguments are those of `CensusLikelihood`, and `census` may be None."""

    def __init__(
        self,
        bright: Sequence[MixedEvent],
        selections: Sequence[ClassSelection],
        model: Hypermodel,
        n_events: Sequence[int],
        census: Census | None,
    ) -> None:
        census, bright = (
            census or Census(np.zeros((len(n_events), len(selections))), thresholds=()),
            bright[: n_events[-1]],
        )
        self.model, self.tally = model, Tally([x.selection for x in bright], model, n_events, census)
        thresholds = dict.fromkeys(range(len(selections)), ()) | {x.selection: x.sighting.thresholds for x in bright}
        thresholds |= dict(enumerate(census.thresholds[: len(selections)]))
        setting = Setting(bright, self.tally.dark, selections, thresholds, census.simulated)
        self.classes = {name: CLASS_TERMS[name](model.of_class(name), setting) for name in model.population.classes}

    def steps(self, n_events: Sequence[int]) -> list[int]:
        return self.tally.ends[1:].tolist()

    def bright_events(self, step: int) -> int:
        return self.tally.taken(step)[0]

    def _blocks(self, free: Values) -> Iterator[dict[str, Array]]:
        """Every parameter as an array, for some of the points at a time."""
        given = self.model.fixed | dict(free)
        table = np.array(np.broadcast_arrays(*given.values()), float).reshape(len(given), -1)
        for start in range(0, table.shape[1], _BLOCK):
            yield dict(zip(given, table[:, start : start + _BLOCK], strict=True))

    def _by_class(self, values: Values, first: tuple[int, int], last: tuple[int, int]) -> Iterator[tuple[Rows, Array]]:
        """Each class's events, and its yearly sirens and waves (2, selection term, point).

        The events are those between two numbers of bright and of dark ones, and are counted with the bright first.
        """
        for own in self.classes.values():
            population = own.model.population
            rate = values[population.rate_name] * population.yearly_per_volume(values)
            bright, dark = (
                range(*places.searchsorted([start, end]).tolist())
                for places, start, end in zip((own.bright, own.dark), first, last, strict=True)
            )
            terms = own.terms(values, bright, dark)
            places = np.append(own.bright[bright] - first[0], own.dark[dark] - first[1] + last[0] - first[0])
            yield (places, np.vstack([terms.bright, terms.dark]) + np.log(rate + _TINY)), rate * np.array(terms[2:])

    @staticmethod
    def _summed(rows: Sequence[Rows], count: int) -> Array:
        """ln L_i (event, point). Most events can be of only one class."""
        total, filled = np.full((count, rows[0][1].shape[1]), -np.inf), np.zeros(count, bool)
        for places, logs in rows:
            shared = filled[places]
            total[places[shared]] = np.logaddexp(total[places[shared]], logs[shared])
            total[places[~shared]], filled[places] = logs[~shared], True
        return total

    def _counting(self, step: int, alpha: Volumes) -> Array:
        """All of ln L after this step, but for the events' own terms. The observing time comes in with the events."""
        bright, dark = self.tally.counts(step)
        total = log_selection(self.model, alpha, bright, dark)
        if self.model.timed:
            total += log_poisson((bright + dark).sum(), self.tally.years(step) @ alpha.taken)
            if (size := self.tally.size(step)) >= 0:  # how they divide among the observing runs
                end = self.tally.ends[size + 1]
                shares = alpha.taken / (self.tally.years(end) @ alpha.taken + _TINY)
                total += np.add(*self.tally.counts(end)) @ np.log(shares + _TINY)
        return total

    def _block(self, values: Values, cuts: Sequence[int]) -> Array:
        taken = np.array([self.tally.taken(step) for step in cuts])
        rows, yearly = zip(*self._by_class(values, tuple(taken[0]), tuple(taken[-1])), strict=True)
        sirens, waves = np.sum(yearly, axis=0)
        alpha = Volumes(sirens, sirens if self.model.mergers == "bright" else waves, np.zeros(0))
        since = taken - taken[0]
        bright, dark = np.split(self._summed(rows, since[-1].sum()), [since[-1, 0]])
        own = [bright[a[0] : b[0]].sum(axis=0) + dark[a[1] : b[1]].sum(axis=0) for a, b in pairwise(since)]
        parts = own + np.diff([self._counting(step, alpha) for step in cuts], axis=0)
        # Where nothing can be detected, the events that were rule the point out.
        return np.where((alpha.taken[np.add(*self.tally.counts(cuts[-1])) > 0] > 0).all(axis=0), parts, -np.inf)

    def parts(self, free: Values, cuts: Sequence[int]) -> Array:
        """ln L (run, point) of each run of steps, from one in `cuts` up to the next."""
        return np.hstack([self._block(values, cuts) for values in self._blocks(free)])

    def yearly(self, free: Values) -> Array:
        """The sirens and the waves that each class gives in a year: (class, 2, selection term, point).

        Both are computed only under `mergers=counted`.
        """
        blocks = [[yearly for _, yearly in self._by_class(values, (0, 0), (0, 0))] for values in self._blocks(free)]
        return np.concatenate(blocks, axis=-1)

    def class_terms(self, free: Values, step: int) -> Array:
        """ln(R_c L_ic) (class, event, point) of the events that are in after this step, the bright ones first."""
        taken, blocks = self.tally.taken(step), []
        for values in self._blocks(free):
            blocks.append(terms := np.full((len(self.classes), sum(taken), len(values["H0"])), -np.inf))
            for own, ((places, logs), _) in zip(terms, self._by_class(values, (0, 0), taken), strict=True):
                own[places] = logs
        return np.concatenate(blocks, axis=-1)

    def class_chances(self, free: Values, step: int) -> dict[str, Array]:
        """By class, each event's chance of being of it, as the mean over these posterior points."""
        terms = self.class_terms(free, step)
        return dict(zip(self.classes, np.exp(terms - np.logaddexp.reduce(terms)).mean(axis=2), strict=True))

    def noise(self, free: Values, step: int, chances: dict[str, Array]) -> tuple[dict[str, float], list[str]]:
        """The classes' Monte Carlo variances added up, their least effective injections, and any reason for a flag."""
        (bright, dark), values = self.tally.taken(step), next(self._blocks(free))
        summary, flags = dict[str, float](), list[str]()
        for name, own in self.classes.items():
            of_bright, of_dark = own.bright[own.bright < bright], bright + own.dark[own.dark < dark]
            numbers, reasons = own.noise(values, chances[name][of_bright], chances[name][of_dark])
            flags += [f"{name}: {reason}" for reason in reasons]
            for key, x in numbers.items():
                summary[key] = min(summary.get(key, x), x) if key == "selection_n_eff" else summary.get(key, 0.0) + x
        return summary, flags

    def draw_events(
        self, free: Values, step: int, chances: dict[str, Array], rng: np.random.Generator
    ) -> dict[str, Array]:
        """One draw (event, point) of each bright event's own angle and distance, as of its likeliest class."""
        count, blocks = self.bright_events(step), []
        likeliest = np.array(list(chances))[np.argmax(list(chances.values()), axis=0)]
        for values in self._blocks(free):
            blocks.append(drawn := np.full((2, count, len(values["H0"])), np.nan))
            for name, own in self.classes.items():
                if isinstance(own, PairsOfStars | MixedBinaries) and len(places := own.bright[own.bright < count]):
                    each = own.bright_events.draw(own.points(values), len(places), rng)
                    chosen = likeliest[places] == name
                    drawn[:, places[chosen]] = each["viewing_angle"][chosen], each["luminosity_distance"][chosen]
        return dict(zip(("viewing_angle", "luminosity_distance"), np.concatenate(blocks, axis=2), strict=True))

    def integrated_out(self, free: Values, step: int, rng: np.random.Generator) -> dict[str, Array]:
        return {}

    def log_rate_given_point(self, values: Values, step: int) -> Array:
        return np.zeros(max(map(np.size, values.values()), default=1))

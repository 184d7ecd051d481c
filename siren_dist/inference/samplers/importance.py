"""Sequential importance sampling that adds the events in order, and so passes through every N.

Points live where the prior is a unit Gaussian. At each stage the weighted points fit a proposal, and fresh
points are drawn from it; new events enter at the highest power that leaves enough points to fit. Such points are
independent, so their effective size and their evidence need no assumption about mixing. A stage at which too few
of them count is handed to the Markov chains of `ensemble`. A fit of many parameters goes to `annealing` instead.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.engine import NoSupportError
from siren_dist.inference.priors import Normal, Prior
from siren_dist.inference.samplers import annealing, ensemble
from siren_dist.inference.samplers.base import LogLikelihood, Posterior, Sampler
from siren_dist.inference.samplers.proposal import Proposal, effective_size
from siren_dist.inference.samplers.sample import ALMOST_ZERO, Parts, Sample, Target, log_prior
from siren_dist.numerics.vector_math import normal_cdfs

_GROWTH = 3.0  # the most that N grows by at one stage
_GOOD_EFFICIENCY = 0.45  # effective points for each one drawn, above which a proposal is not fitted again
_FAIR_EFFICIENCY = 0.25  # the same for a stage that only leads to the next
_LEAST_EFFICIENCY = 0.1  # below which a proposal has missed too much to be trusted, and chains take over
_ROUGH_DRAWS = 4000  # beyond which chains are the cheaper way through a stage that only leads to the next
_ATTEMPTS, _HOPELESS = 5, 0.04  # proposals at one stage; and the efficiency below which one teaches too little
_ROUGH_SIZE = 3  # of a stage that only leads to the next, over what a fit needs
_PRIOR_BUDGET = 60  # draws from the prior for each one that is wanted inside the likelihood's walls
_CHAIN_SHARE = 0.12  # of the chains' points that must still count at the next power
_MAX_STEPS = 60
# Annealing needs several times fewer calls, and spends seconds on its surrogate. It is the quicker way from so many
# parameters on, or from fewer if the events are many, which makes each call dear.
_MANY_PARAMETERS, _SEVERAL_PARAMETERS, _MANY_EVENTS = 17, 12, 200


def _trimmed(weights: Array) -> Array:
    """With the four greatest lowered to the fifth."""
    return np.minimum(weights, np.partition(weights, -5)[-5] or np.inf)


class SequentialRun:
    """`parts` takes what `to_values` makes of the points, which is the points themselves by default.

    `flat` is that of `Target`, and false by default.
    """

    def __init__(
        self,
        parts: Parts,
        dimension: int,
        rng: np.random.Generator,
        to_values: Callable[[Array], Array] = np.asarray,
        flat: Sequence[bool] | None = None,
    ) -> None:
        self.parts, self.dimension, self.rng, self.to_values = parts, dimension, rng, to_values
        self.flat = np.zeros(dimension, bool) if flat is None else np.array(flat, bool)
        self.enough = 40 + 6 * dimension + dimension**2 // 2  # effective points to fit a proposal to

    def _from_prior(self, target: Target, first: int, wanted: int) -> Sample:
        """`first` draws, and more until `wanted` of them are inside the likelihood's walls."""

        def draw(n: int) -> Sample:
            points = self.rng.standard_normal((n, self.dimension))
            return target.evaluate(points, log_prior(points))

        sample = draw(first)
        while effective_size(sample.weights(ALMOST_ZERO)) < wanted and len(sample.points) < _PRIOR_BUDGET * wanted:
            sample += draw(len(sample.points))
        return sample

    def _fill(self, target: Target, proposal: Proposal, sample: Sample, size: float, rough: bool) -> Sample:
        """Add points from the same proposal until the sample has this effective size, or another would be quicker."""
        while (now := self._size(sample, target.power, rough)) < size:
            n, drawn_anew = len(sample.points), _ROUGH_DRAWS if rough else size / _GOOD_EFFICIENCY
            still_to_draw = n * (size / max(now, 1e-9) - 1)
            if now < _LEAST_EFFICIENCY * n or (still_to_draw > drawn_anew and (rough or n > size)):
                break
            sample += target.evaluate(*proposal.draw(int(min(1.02 * still_to_draw + 50, 4 * n)), self.rng))
        return sample

    @staticmethod
    def _size(sample: Sample, power: float, rough: bool) -> float:
        """A sample that only guides the next needs no accurate means."""
        return effective_size(sample.weights(power)) if rough else sample.size(power)

    def _sample(self, target: Target, guide: Sample, size: float | None) -> Sample:
        """A fresh sample of this effective size, or with None a rough one.

        A proposal that does poorly is fitted again, to all the points so far, and its sample starts afresh.
        """
        rough, power, lesson = size is None, target.power, guide.lesson(target.power)
        wanted, good = size or _ROUGH_SIZE * self.enough, _FAIR_EFFICIENCY if rough else _GOOD_EFFICIENCY
        worth = np.inf if guide.worth is None else float(np.median(guide.sizes(power)))
        for attempt in range(1, _ATTEMPTS + 1):
            proposal = Proposal.fit(lesson, self.rng, worth)
            sample = target.evaluate(*proposal.draw(4 * self.enough, self.rng))
            is_promising = self._size(sample, power, rough) > good / np.sqrt(attempt) * len(sample.points)
            pilot = min(attempt * self.enough, wanted)
            sample = self._fill(target, proposal, sample, *(wanted, rough) if is_promising else (pilot, True))
            if self._size(sample, power, rough) >= wanted:
                return sample
            newest = sample.lesson(power)
            newest = newest._replace(weights=_trimmed(newest.weights))
            if (learnt := effective_size(newest.weights)) < _HOPELESS * len(sample.points):
                break
            lesson, worth = lesson.joined(newest), worth + learnt
        if guide.worth is None:
            guide = max(guide, sample, key=lambda each: effective_size(each.weights(power)))
        return ensemble.spread(target, guide, self.rng) if rough else ensemble.converge(target, guide, wanted, self.rng)

    def _next_power(self, sample: Sample, power: float) -> float:
        """The highest power of the entering events at which enough of the points still count."""
        now = effective_size(sample.weights(max(power, ALMOST_ZERO)))
        return sample.next_power(power, min(self.enough, 0.6 * now) if sample.worth is None else _CHAIN_SHARE * now)

    def _carry_over(self, sample: Sample, target: Target, multiple: float) -> Sample:
        """Thin to this multiple of what a fit needs, favouring the heavier points, and bring in the new events."""
        weights = sample.weights()
        chance = np.minimum(weights / weights.sum() * multiple * self.enough, 1.0)
        kept = self.rng.random(len(chance)) < chance
        values, log_ratio = sample.values[kept], sample.log_ratio[kept] - np.log(chance[kept])
        if target.calls is None:
            entering = self.parts(values, target.cuts[1:])[0]
        else:  # a surrogate learns from the settled events too
            entering = target.terms(sample.points[kept], values)[1]
        terms = log_ratio, sample.log_likelihood[kept], entering
        return Sample(sample.points[kept], values, *terms, sample.worth)

    def _advance(self, sample: Sample, done: int, n: int, size: float | None) -> Sample:
        """From a sample of the posterior of `done` events to one of `n`."""
        target = Target(self.parts, self.to_values, (0, done, n), 0.0, self.flat)
        if done:
            sample = self._carry_over(sample, target, 5 if sample.worth is None else 10)
        else:
            sample = self._from_prior(target, 6 * self.enough, 2 * self.enough)
        # A new event may move a wall past nearly every point. No power softens that, so start from the prior.
        if done and effective_size(sample.weights(ALMOST_ZERO)) < self.enough / 8:
            return self._advance(sample, 0, n, size)
        for _ in range(_MAX_STEPS):
            if effective_size(sample.weights(max(target.power, ALMOST_ZERO))) < 2:
                break
            target = replace(target, power=self._next_power(sample, target.power))
            sample = self._sample(target, sample, size if target.power == 1 else None)
            if target.power == 1:
                return sample
        raise NoSupportError(f"no hyperparameters that fit the first {done} events also fit those up to {n}")

    def _anneal(self, sample: Sample, done: int, n: int, size: float) -> Sample | None:
        """The same in one go, by `annealing`, or None if the new events' walls leave too few points to start from."""
        target, count = Target(self.parts, self.to_values, (0, done, n), 0.0, self.flat, []), annealing.POINTS
        if done:
            start = self._carry_over(sample, target, count / self.enough)
        else:
            start = self._from_prior(target, count, count // 4)
        if effective_size(start.weights(ALMOST_ZERO)) < count / 8:
            return None
        return annealing.anneal(target, start, size, self.rng)

    def run(self, n_events: Sequence[int], size: float) -> Iterator[Sample]:
        """A sample of this effective size in every parameter for each N, in ascending order."""
        points = self.rng.standard_normal((int(size), self.dimension))
        sample, done = Sample(points, self.to_values(points), *np.zeros((3, len(points)))), 0
        for n in n_events:
            least = _SEVERAL_PARAMETERS if n > _MANY_EVENTS else _MANY_PARAMETERS
            while done < n:
                if self.dimension >= least and (annealed := self._anneal(sample, done, n, size)):
                    sample, done = annealed, n
                    break
                stages = int(np.ceil(np.log(n / max(done, 1)) / np.log(_GROWTH) - 1e-9))
                goal = n if stages <= 1 else round(max(done, 1) * (n / max(done, 1)) ** (1 / stages))
                sample, done = self._advance(sample, done, goal, size if goal == n else None), goal
            yield sample


@dataclass(frozen=True)
class ImportanceSampler(Sampler):
    """The default: importance sampling where that is efficient, and Markov chains or annealing where it is not."""

    def sample(
        self,
        log_likelihood: LogLikelihood,
        priors: Mapping[str, Prior],
        n_events: Sequence[int],
        effective_samples: int,
        rng: np.random.Generator,
    ) -> Iterator[Posterior]:
        def to_values(points: Array) -> Array:
            """The farthest points have no weight. They stop short of a prior's end, where a model may be singular."""
            unit = normal_cdfs(points.T.ravel()).reshape(len(priors), -1)
            return np.array([prior.from_unit(each) for prior, each in zip(priors.values(), unit, strict=True)]).T

        def named(values: Array) -> dict[str, Array]:
            return dict(zip(priors, np.ascontiguousarray(values.T), strict=True))

        flat = [not isinstance(prior, Normal) for prior in priors.values()]
        run = SequentialRun(lambda values, cuts: log_likelihood(named(values), cuts), len(priors), rng, to_values, flat)
        for sample in run.run(n_events, effective_samples):
            weights, sizes = sample.weights(), dict(zip(priors, sample.sizes().tolist(), strict=True))
            evidence = sample.log_evidence, sample.log_evidence_error
            yield Posterior(named(sample.values), weights / weights.sum(), sample.log_likelihood, sizes, *evidence)

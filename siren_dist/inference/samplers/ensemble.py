"""Markov chains for a posterior that no fitted proposal covers well enough for importance sampling.

Many short chains advance together, so that the likelihood takes them in one batch. They have three kinds of move:

- Crank-Nicolson steps under a fitted `Proposal`, from small ones up to fresh draws. They are quick where it fits.
- Differential evolution: a multiple of the difference of two earlier points, in the proposal's straightened
  coordinates. It goes on where the proposal ends.
- After `annealing`, or if those mix slowly, a long Hamiltonian glide on a `Surrogate` that has learnt from the calls.

The true likelihood accepts or rejects each move. Given the proposal and the surrogate the chains are independent, so
the scatter of their means gives each parameter's effective size, with no estimate of an autocorrelation time.
That scatter cannot see a drift which all the chains share, so a test for one sets the warm-up.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from siren_dist.constants import Array
from siren_dist.inference.samplers import evidence
from siren_dist.inference.samplers.proposal import Lesson, Proposal, resample
from siren_dist.inference.samplers.sample import Sample, Target, log_prior
from siren_dist.inference.samplers.surrogate import Surrogate

_STRIDES = np.array([1.0, 0.7, 0.45, 0.25, 0.12, 0.3, 0.1])
_DIFFERENTIAL = np.array([False, False, False, False, False, True, True])
_LEAST_CHANCE = 0.04  # of each kind of move, however little it has gained so far
_FEWEST_CHAINS = 128
_SAMPLES_PER_CHAIN = 5  # effective ones: a chain must be several autocorrelation times long
_WARM_UP = 0.25  # the share of each chain that is dropped
_ROUGH_STEPS = (4, 6)  # of a stage that only leads to the next
_MOST_STEPS, _MOST_GLIDES = 400, 500
_TRAINING_CALLS = 7000  # of the likelihood, before a surrogate is tried
_MANY_EVENTS = 1000  # from here on, a glide costs less than the call of the likelihood that ends it
_GLIDES_PER_WALK = 4
_HEAVIEST_SCOUTS = 20  # get equal weights
_FALSE_DRIFT = 0.016  # the chance that chains which have settled seem to drift
_DRIFTING_WARM_UP = 0.75  # the share that is dropped when the chains drift
_QUICKLY_SETTLED = 20  # steps. Chains that drift for longer must then hold still for twice the effective size
_KEPT_STEPS = 100  # of each chain, evenly thinned


def chain_sizes(values: Array) -> Array:
    """The effective size of each parameter's mean, from independent chains (step, chain, parameter)."""
    steps, chains, _ = values.shape
    of_means = values.mean(axis=0).var(axis=0, ddof=1)
    return chains * np.minimum(values.var(axis=(0, 1)) / np.maximum(of_means, 1e-300), steps)


def drift(values: Array) -> float:
    """The largest change of a mean or a variance between the first and the last third of chains, in standard errors."""
    offsets, third = values - values.mean(axis=(0, 1)), max(len(values) // 3, 1)
    moments = np.concatenate([offsets, offsets**2], axis=2)
    changes = moments[-third:].mean(axis=0) - moments[:third].mean(axis=0)
    return float(np.max(np.abs(changes.mean(axis=0)) / (changes.std(axis=0) + 1e-300)) * np.sqrt(len(changes)))


class Ensemble:
    """Chains on one target, started from a weighted sample of it."""

    def __init__(
        self, target: Target, guide: Sample, chains: int, rng: np.random.Generator, surrogate: Surrogate | None = None
    ) -> None:
        self.target, self.rng, self.surrogate = target, rng, surrogate
        weights = guide.weights(target.power)
        rows = resample(weights, chains, rng)
        self.points, self.terms = guide.points[rows], guide.terms[:, rows]
        self.path: list[Array] = []
        self.path_terms: list[Array] = []
        self.chances = np.full(len(_STRIDES), 1 / len(_STRIDES))
        self.settled_at = 0  # the chains were still drifting before this step
        self.slow_to_settle = False
        self._learn(guide.lesson(target.power), float(np.median(guide.sizes(target.power))))

    def _learn(self, lesson: Lesson, worth: float) -> None:
        self.proposal = Proposal.fit(lesson, self.rng, worth)
        earlier = lesson.points[resample(lesson.weights, 2000, self.rng)]
        self.archive, self.scale = self.proposal.even(earlier)[0], earlier.std(axis=0) + 1e-12
        self.learnt_at = len(self.path)
        self.scouts: list[tuple[Array, Array, Array]] = []  # this proposal's fresh draws; ln of their weights; ln p

    def _settle(self, points: Array, terms: Array, log_ratio: Array) -> np.ndarray:
        """Accept each new point with the probability exp(log_ratio), and say which were."""
        accepted = -self.rng.standard_exponential(len(points)) < log_ratio
        self.points, self.terms = (
            np.where(accepted[:, None], points, self.points),
            np.where(accepted, terms, self.terms),
        )
        return accepted

    def _record(self) -> None:
        self.path.append(self.points)
        self.path_terms.append(self.terms)

    def _walk(self, steps: int, record: bool) -> None:
        """Metropolis-Hastings steps with the present proposal. Afterwards, favour the moves that went farthest."""
        rng, proposal, n = self.rng, self.proposal, len(self.points)
        even, log_jacobian = proposal.even(self.points)
        log_density = proposal.log_even_density(even)
        height = log_prior(self.points) + self.target.tempered(self.terms) - log_jacobian
        gains, tries = np.zeros((2, len(_STRIDES)))
        for _ in range(steps):
            move = rng.choice(len(_STRIDES), n, p=self.chances)
            stride, differential = _STRIDES[move], _DIFFERENTIAL[move]
            first, second = self.archive[rng.integers(len(self.archive), size=(2, n))]
            new_even = np.where(
                differential[:, None],
                even + stride[:, None] * (first - second),
                proposal.step(even, stride, rng),
            )
            (points, log_jacobian), new_log_density = proposal.uneven(new_even), proposal.log_even_density(new_even)
            terms = self.target.terms(points)
            log_posterior, fresh = log_prior(points) + self.target.tempered(terms), stride >= 1
            new_height = log_posterior - log_jacobian
            hastings = np.where(differential, 0.0, log_density - new_log_density)
            self.scouts.append((points[fresh], (new_height - new_log_density)[fresh], log_posterior[fresh]))
            jumps = np.minimum(((points - self.points) / self.scale) ** 2, 4.0).mean(axis=1)
            accepted = self._settle(points, terms, new_height - height + hastings)
            gains += np.bincount(move, np.where(accepted, jumps, 0.0), len(gains))
            tries += np.bincount(move, minlength=len(tries))
            even = np.where(accepted[:, None], new_even, even)
            log_density, height = np.where(accepted, [new_log_density, new_height], [log_density, height])
            if record:
                self._record()
        merit = gains / np.maximum(tries, 1) + 1e-12
        if record:
            self.chances = _LEAST_CHANCE + (1 - _LEAST_CHANCE * len(merit)) * merit / merit.sum()

    def _glide(self, surrogate: Surrogate, steps: int) -> None:
        """Now and then a step also walks, which can reach another mode, or where the surrogate is too low."""
        for _ in range(steps):
            self.points, self.terms, _ = surrogate.move(self.points, self.terms)
            if len(self.path) % _GLIDES_PER_WALK == 0:
                self._walk(1, record=False)
            self._record()

    def advance(self, steps: int) -> None:
        if self.surrogate:
            self._glide(self.surrogate, steps)
        else:
            self._walk(steps, record=True)

    def begin_gliding(self) -> None:
        """Train a surrogate. The steps so far become warm-up."""
        sample, self.surrogate = self.sample(), Surrogate(self.target, self.rng)
        self.surrogate.train(sample.points, sample.terms, 600)
        self.path, self.path_terms, self.learnt_at, self.settled_at = [], [], 0, 0

    def sample(self, log_evidence: float = 0.0, start: int = 0) -> Sample:
        """The chains after their warm-up, and from step `start` on, as points whose weights all are the evidence."""
        start = max(start, self.settled_at, int(_WARM_UP * len(self.path)))
        kept = slice(start, None, math.ceil((len(self.path) - start) / _KEPT_STEPS))
        steps, points = len(self.path[kept]), np.vstack(self.path[kept])
        values, (settled, entering) = self.target.to_values(points), np.hstack(self.path_terms[kept])
        worth = chain_sizes(values.reshape(steps, len(self.points), -1))
        log_ratio = log_evidence - settled - self.target.power * entering
        return Sample(points, values, log_ratio, settled, entering, worth)

    def learn(self) -> None:
        """Fit the proposal, and the surrogate if there is one, to the chains so far.

        The fresh draws count too, by their importance weights. They show a wing long before the chains have filled it.
        """
        sample = self.sample()
        lesson = sample.lesson(self.target.power)
        scouts, log_weights, log_posterior = (np.concatenate(each) for each in zip(*self.scouts, strict=True))
        if np.isfinite(log_weights).sum() > 4 * _HEAVIEST_SCOUTS:
            capped = np.exp(np.minimum(log_weights - np.sort(log_weights)[-_HEAVIEST_SCOUTS], 0.0))
            weights = np.append(lesson.weights / lesson.weights.sum(), capped / capped.sum())
            lesson = lesson.joined(Lesson(scouts, capped, log_posterior))._replace(weights=weights)
        self._learn(lesson, float(np.median(sample.sizes(self.target.power))))
        if self.surrogate:
            self.surrogate.train(sample.points, sample.terms, 400)

    def run(self, size: float, first_steps: int, most_steps: int) -> bool:
        """Advance until every parameter has this effective size, and say whether it has.

        It learns ever more rarely, and not during the last quarter of the steps, which the evidence needs.
        """
        if not self.path:
            self.advance(first_steps)
        most_drift = -ndtri(_FALSE_DRIFT / (4 * self.points.shape[1]))  # of two moments of each, either way
        while True:
            steps, sample = len(self.path), self.sample()
            if drift(sample.values.reshape(-1, *self.points.shape)) > most_drift:
                self.settled_at = max(self.settled_at, int(_DRIFTING_WARM_UP * steps))
                self.slow_to_settle |= steps > _QUICKLY_SETTLED
                sample = self.sample()
            now = sample.size(self.target.power) / (1 + self.slow_to_settle)
            if now >= size and steps >= 4 / 3 * self.learnt_at > 0:
                return True
            if steps >= most_steps:
                return False
            if not self.learnt_at or (now < 0.75 * size and steps >= (2 if self.surrogate else 1.5) * self.learnt_at):
                self.learn()
            self.advance(math.ceil(steps / (2 if self.learnt_at == steps else 8)))


def spread(target: Target, guide: Sample, rng: np.random.Generator) -> Sample:
    """A rough sample, without its evidence: enough to start the next stage from."""
    ensemble = Ensemble(target, guide, 2 * _FEWEST_CHAINS, rng)
    for steps in _ROUGH_STEPS:
        ensemble.advance(steps)
    return ensemble.sample()


def converge(
    target: Target, guide: Sample, size: float, rng: np.random.Generator, surrogate: Surrogate | None = None
) -> Sample:
    """A sample with this effective size for every parameter, unless the steps run out, and its evidence."""
    target = target if surrogate else replace(target, calls=[])
    chains = max(int(size / _SAMPLES_PER_CHAIN), _FEWEST_CHAINS)
    ensemble, size = Ensemble(target, guide, chains, rng, surrogate), max(size, 0.9 * _SAMPLES_PER_CHAIN * chains)
    done = not surrogate and ensemble.run(size, 12, max(_TRAINING_CALLS // chains, 40))
    if not (done or surrogate):
        # A chain that has not moved is worth one sample. Those that are well on their way need no surrogate.
        done = target.cuts[-1] < _MANY_EVENTS and ensemble.sample().size() > 2.1 * chains
        done = done and ensemble.run(size, 12, _MOST_STEPS)
        if not done:
            ensemble.begin_gliding()
    if not done:
        ensemble.run(size, 8, _MOST_GLIDES)
    unseen = ensemble.sample(start=min(ensemble.learnt_at, len(ensemble.path) - 1))
    log_evidence, error = evidence.log_evidence(target, unseen, ensemble.proposal, rng, ensemble.surrogate)
    return replace(ensemble.sample(log_evidence), evidence_error=error)

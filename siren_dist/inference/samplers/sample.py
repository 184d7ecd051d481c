"""Weighted points in the coordinates where the prior is a unit Gaussian."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.samplers.proposal import Lesson, effective_size
from siren_dist.numerics.accelerate import kernel

# (points, cuts) -> ln L (run, point) of each run of events between two cuts
Parts = Callable[[Array, Sequence[int]], Array]

_RUNS = 24  # of the events, whose ln L are kept apart for a surrogate
ALMOST_ZERO = 1e-12  # a power at which only the walls of the entering events count


def log_prior(points: Array) -> Array:
    return -(np.einsum("nd,nd->n", points, points) + points.shape[1] * np.log(2 * np.pi)) / 2


def sizes_of_means(values: Array, weights: Array) -> Array:
    """For the mean of each column of independent weighted points: how many unweighted ones would do as well.

    It is sum(w r^2) / sum(w^2 r^2), with r the offset from the mean and weights that sum to one, and it falls
    below the overall effective size where the tails weigh heavily. It is never put above that size.
    """
    overall = effective_size(weights)
    if overall < 10:
        return np.full(values.shape[1], overall)
    return np.minimum(overall, _sizes(np.ascontiguousarray(values.T), weights / weights.sum()))


@kernel
def _sizes(columns: Array, shares: Array) -> Array:
    sizes = np.empty(len(columns))
    for k in range(len(columns)):
        mean, variance, of_mean = 0.0, 0.0, 1e-300
        for i in range(len(shares)):
            mean += shares[i] * columns[k, i]
        for i in range(len(shares)):
            part = shares[i] * (columns[k, i] - mean) ** 2
            variance += part
            of_mean += shares[i] * part
        sizes[k] = variance / of_mean
    return sizes


@dataclass(frozen=True)
class Sample:
    """Points of prior x L(settled events) x L(entering events)^power, for a power that the caller names."""

    points: Array  # (point, parameter)
    values: Array  # the same in the parameters' own units
    log_ratio: Array  # ln(prior / the density that the points were drawn from)
    settled: Array  # ln L of the events that are in at full power
    entering: Array  # ln L of those on their way in
    worth: Array | None = None  # of points from Markov chains: the effective size of each parameter's mean
    evidence_error: float | None = None  # of those too: that of `log_evidence`

    @cached_property
    def _weights(self) -> dict[float, Array]:
        return {}

    def log_weights(self, power: float = 1.0) -> Array:
        return self.log_ratio + self.settled + power * self.entering

    def weights(self, power: float = 1.0) -> Array:
        if power not in self._weights:
            values = self.log_weights(power)
            top = values.max()
            self._weights[power] = np.exp(values - top) if top > -np.inf else np.zeros(len(values))
            self._weights[power].flags.writeable = False
        return self._weights[power]

    def lesson(self, power: float) -> Lesson:
        return Lesson(self.points, self.weights(power), log_prior(self.points) + self.settled + power * self.entering)

    def sizes(self, power: float = 1.0) -> Array:
        """The effective size of each parameter's mean."""
        if self.worth is None:
            return sizes_of_means(self.values, self.weights(power))
        return self.worth * effective_size(self.weights(power)) / len(self.points)

    def size(self, power: float = 1.0) -> float:
        return float(self.sizes(power).min())

    def next_power(self, power: float, least: float) -> float:
        """The highest power, from this one up to one, at which the points keep an effective size of `least`."""
        if effective_size(self.weights(1.0)) >= least:
            return 1.0
        low, high = np.log(max(power, 1e-9)), 0.0
        for _ in range(12):
            middle = (low + high) / 2
            low, high = (middle, high) if effective_size(self.weights(np.exp(middle))) >= least else (low, middle)
        return float(np.exp(high))

    @property
    def terms(self) -> Array:
        """ln L (2, point) of the settled and the entering events."""
        return np.array([self.settled, self.entering])

    @property
    def log_likelihood(self) -> Array:
        return self.settled + self.entering

    @property
    def log_evidence(self) -> float:
        return float(self.log_weights().max() + np.log(self.weights().mean()))

    @property
    def log_evidence_error(self) -> float:
        if self.evidence_error is not None:
            return self.evidence_error
        return float(np.sqrt(max(1 / effective_size(self.weights()) - 1 / len(self.points), 0.0)))

    def __add__(self, other: "Sample") -> "Sample":
        """Independent points from the same density, together."""
        names = ("points", "values", "log_ratio", "settled", "entering")
        return Sample(*(np.concatenate([getattr(self, name), getattr(other, name)]) for name in names))


@dataclass(frozen=True)
class Target:
    """One stage's posterior: the events before `cuts[1]` at full power, and those up to `cuts[2]` at `power`."""

    parts: Parts
    to_values: Callable[[Array], Array]
    cuts: tuple[int, int, int]
    power: float
    flat: np.ndarray  # for each parameter, whether its prior is flat in it or in its logarithm, and not normal
    calls: list[tuple[Array, Array]] | None = None  # if a list, it gains each call's points and ln L (run, point)

    @property
    def events(self) -> float:
        """How many count, at this power."""
        return self.cuts[1] + self.power * (self.cuts[2] - self.cuts[1])

    @cached_property
    def run_cuts(self) -> list[int]:
        """`cuts`, with more between them."""
        return sorted({*self.cuts, *np.linspace(0, self.cuts[2], _RUNS + 1).astype(int).tolist()})

    def join(self, runs: Array) -> Array:
        """ln L (2, point) of the settled and the entering events, from that of each run."""
        return np.array([part.sum(axis=0) for part in np.split(runs, [self.run_cuts.index(self.cuts[1])])])

    def terms(self, points: Array, values: Array | None = None) -> Array:
        """ln L (2, point) of the settled and the entering events."""
        values = self.to_values(points) if values is None else values
        if self.calls is None:
            return self.parts(values, self.cuts)
        self.calls.append((points, runs := self.parts(values, self.run_cuts)))
        return self.join(runs)

    def tempered(self, terms: Array) -> Array:
        """This stage's ln L, from those two terms."""
        return terms[0] + self.power * terms[1]

    def evaluate(self, points: Array, log_density: Array) -> Sample:
        """These points, drawn from a density with this logarithm."""
        values = self.to_values(points)
        return Sample(points, values, log_prior(points) - log_density, *self.terms(points, values))

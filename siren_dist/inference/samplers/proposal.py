"""The sampler's proposal q, fitted to weighted points of a posterior p.

The points are straightened (`shear`) and warped (`warp`). Their coordinates then fall into groups that hardly depend on
each other, such as the mass law's and the merger rate's, and

    q = product over the groups of a mixture of Student-t laws (`student`)

A few hundred points can teach a mixture in three coordinates far more than one in twelve.

What importance sampling pays for is the mean of p / q over the posterior, which the worst places dominate. p is known
at every point, so the fit is repeated with more weight on those where p / q is high.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.samplers import student
from siren_dist.inference.samplers.shear import Shear
from siren_dist.inference.samplers.student import DEGREES, Students
from siren_dist.inference.samplers.warp import Warp
from siren_dist.numerics.vector_math import to_shares

_FIT_POINTS, _FIT_POINTS_PER_PARAMETER = 3000, 140  # the most that a proposal is fitted to
_FIRST_STEPS, _LATER_STEPS = 6, 3  # of expectation-maximisation: in the first fit, and in each repeat
_REPEATS, _FAVOUR, _MOST_FAVOURED = 2, 0.7, 5.0  # each repeat multiplies a weight by min(p / q, 5)^0.7
_DEPENDENT = 0.03  # a squared correlation. To ignore it would cost about that share of the effective points.


def effective_size(weights: Array) -> float:
    total = weights.sum()
    return float(total**2 / (weights @ weights)) if total else 0.0


def resample(weights: Array, n: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling: `n` indices, in random order."""
    cumulative = np.cumsum(weights)
    return rng.permutation(np.searchsorted(cumulative, (np.arange(n) + rng.random()) / n * cumulative[-1]))


class Lesson(NamedTuple):
    """What a proposal is fitted to."""

    points: Array  # (point, parameter)
    weights: Array
    log_posterior: Array  # up to a constant

    def joined(self, other: "Lesson") -> "Lesson":
        """Two of the same posterior, each counting as much as its effective size."""
        weights = [each.weights * (effective_size(each.weights) / each.weights.sum()) for each in (self, other)]
        both = np.vstack([self.points, other.points]), np.append(self.log_posterior, other.log_posterior)
        return Lesson(both[0], np.concatenate(weights), both[1])


def _groups(coordinates: Array, weights: Array) -> list[np.ndarray]:
    """Those of the coordinates (coordinate, point) that are linked by correlations of their values or their squares."""
    d, size = len(coordinates), weights.sum()
    shares = weights / size
    linear = coordinates - (coordinates @ shares)[:, None]
    linear = np.clip(linear / np.sqrt(linear**2 @ shares + 1e-300)[:, None], -3.0, 3.0)
    square = linear * linear
    square -= (square @ shares)[:, None]
    square -= linear * ((square * linear) @ shares)[:, None]
    features = np.vstack([linear, square / np.sqrt(square**2 @ shares + 1e-300)[:, None]])
    dependence = (((features * shares) @ features.T) ** 2).reshape(2, d, 2, d).sum(axis=(0, 2))
    chance = (4 + 3 * np.sqrt(8)) / size  # what noise alone gives: the mean and three sigma of a chi^2 of four terms
    first = np.linalg.matrix_power((dependence > _DEPENDENT + chance) | np.eye(d, dtype=bool), d).argmax(axis=1)
    return [np.flatnonzero(first == each) for each in np.flatnonzero(first == np.arange(d))]


def _components(size: float, dimension: int) -> int:
    """As many as this effective number of points can bear."""
    return min(max(int(size / (6 * dimension + 0.6 * dimension**2)), 1), 6 if dimension > 1 else 2)


@dataclass(frozen=True)
class Proposal:
    shear: Shear
    warp: Warp
    groups: list[np.ndarray]  # of the coordinates that are straightened and then warped, here called even
    mixtures: list[Students]

    def even(self, points: Array) -> tuple[Array, Array]:
        """The points in the mixtures' own coordinates, and ln of the Jacobian."""
        straight, log_shear = self.shear.straighten(points)
        even, log_warp = self.warp.even(straight)
        return even, log_shear + log_warp

    def uneven(self, even: Array) -> tuple[Array, Array]:
        """The inverse of `even`, with the same Jacobian: infinite outside the prior."""
        straight, log_warp = self.warp.undo(even)
        points, log_shear = self.shear.bend(straight)
        return points, log_shear + log_warp

    def log_even_density(self, even: Array) -> Array:
        """In the mixtures' own coordinates."""
        total = np.zeros(len(even))
        for group, mixture in zip(self.groups, self.mixtures, strict=True):
            total += to_shares(student.log_components(even.T[group], mixture))
        return total

    def log_density(self, points: Array) -> Array:
        even, log_jacobian = self.even(points)
        return log_jacobian + self.log_even_density(even)

    def step(self, even: Array, strides: Array, rng: np.random.Generator) -> Array:
        """A step from each point that is reversible under the proposal. One of stride 1 is a fresh draw."""
        ends, n, all_fresh = np.empty(even.shape[::-1]), len(even), strides.min() >= 1
        for group, mixture in zip(self.groups, self.mixtures, strict=True):
            own, owned, degrees = even.T[group], np.empty((0, 0)), np.array(DEGREES)
            if not all_fresh:
                to_shares(owned := student.log_components(own, mixture))
                degrees = DEGREES + len(group) * (strides < 1)
            student.step(
                own, mixture, owned, strides, rng.random(n), rng.chisquare(degrees, n), rng.normal(size=own.shape)
            )
            ends[group] = own
        return ends.T

    def draw(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Points, and ln of the density at each. It is infinite for one that stands in for a draw outside the prior."""
        even = self.step(np.zeros((sum(map(len, self.groups)), n)).T, np.ones(n), rng)
        points, log_jacobian = self.uneven(even)
        return points, log_jacobian + self.log_even_density(even)

    @classmethod
    def fit(cls, lesson: Lesson, rng: np.random.Generator, worth: float = np.inf) -> "Proposal":
        """If the points are correlated, `worth` is the number of independent ones that they are worth."""
        points, weights, log_posterior = lesson
        kept = np.flatnonzero(weights)
        if len(kept) > (most := min(_FIT_POINTS, _FIT_POINTS_PER_PARAMETER * max(points.shape[1], 6))):
            weights = np.bincount(resample(weights, most, rng)).astype(float)
            kept = np.flatnonzero(weights)
        points, weights, log_posterior = points[kept], weights[kept], log_posterior[kept]
        size = min(effective_size(weights), worth)
        weights = weights * (size / weights.sum())
        shear = Shear.fit(points, weights)
        straight, log_shear = shear.straighten(points)
        warp = Warp.fit(straight, weights)
        even, log_warp = warp.even(straight)
        groups = _groups(even.T, weights)
        proposal = cls(shear, warp, groups, [Students.empty(_components(size, len(x)), len(x)) for x in groups])
        proposal._fit_mixtures(even, weights, afresh=True)
        for _ in range(_REPEATS):
            log_ratio = log_posterior - log_shear - log_warp - proposal.log_even_density(even)
            log_ratio -= weights @ log_ratio / size
            favour = _FAVOUR / max(np.sqrt(weights @ log_ratio**2 / size), 1.0)  # a poor fit would leave too few points
            weights = weights * np.exp(favour * np.minimum(log_ratio, np.log(_MOST_FAVOURED)))
            weights *= size / weights.sum()
            proposal._fit_mixtures(even, weights, afresh=False)
        return proposal

    def _fit_mixtures(self, even: Array, weights: Array, afresh: bool) -> None:
        for group, mixture in zip(self.groups, self.mixtures, strict=True):
            student.fit_students(even.T[group], weights, mixture, afresh, _FIRST_STEPS if afresh else _LATER_STEPS)

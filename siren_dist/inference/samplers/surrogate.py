"""A cheap stand-in for ln L that learns from the likelihood's calls, and Hamiltonian Monte Carlo on it.

It works in the coordinates in which the physics is simplest, here called places: a flat prior's unit interval, whose
ends reflect, or a normal prior's standard score. A glide is a long move on the surrogate: several Hamiltonian
trajectories, with jumps between them. No result rests on the fit: the true likelihood accepts or rejects each glide.
"""

import math

import numpy as np
from scipy.special import ndtr, ndtri

from siren_dist.constants import Array
from siren_dist.inference.samplers.network import FLOOR, Network
from siren_dist.inference.samplers.sample import Target
from siren_dist.numerics.accelerate import kernel

_LEAPS, _MOST_TRAJECTORIES = 12, 30  # in a trajectory; in a glide
_JUMPS = 3  # tried before and after each trajectory
_STEP_RANGE = 4.0  # the longest step over the shortest: a funnel's neck needs short ones
_TYPICAL_CALLS = 200  # that set the scale of each run's ln L
_LEAST_POWER = 0.5  # of the surrogate in a glide. A flatter one reaches the tails, where it tends to be too low
_MOST_BOUNCES = 64  # in one leap
_ACCEPTANCE = 0.7  # of trajectories, to aim for
_MEMORY = 0.25  # the correlation of a parameter across one glide, to aim for
_CHAINS_AT_ONCE = 256  # whose layers stay in the processor's cache


@kernel
def _drift(places: Array, velocities: Array, times: Array, covariance: Array, flat: np.ndarray) -> None:
    """Move each chain in a straight line, reflecting off the walls. One that meets too many gets an infinite speed."""
    d = places.shape[1]
    for chain in range(len(places)):
        place, velocity, time = places[chain], velocities[chain], times[chain]
        for bounce in range(_MOST_BOUNCES + 1):
            wall, soonest, leaving = -1, time, 0
            for i in range(d):
                leaving += flat[i] & (abs(place[i] + time * velocity[i] - 0.5) > 0.5)
            for i in range(d if leaving else 0):
                gap = 1 - place[i] if velocity[i] > 0 else place[i]
                if flat[i] and gap < soonest * abs(velocity[i]):
                    wall, soonest = i, max(gap, 0.0) / abs(velocity[i])
            for i in range(d):
                place[i] += soonest * velocity[i]
            if wall < 0:
                break
            time, recoil = time - soonest, 2 * velocity[wall] / covariance[wall, wall]
            for i in range(d):
                velocity[i] -= recoil * covariance[wall, i]
            if bounce == _MOST_BOUNCES:
                velocity[0] = np.inf


class Surrogate:
    """Of a target's ln L. It learns from the target's `calls`."""

    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        self.target, self.flat, self.rng, runs = target, target.flat, rng, len(target.run_cuts) - 1
        self.trained, self.level, self.run_scales = Network.random(len(self.flat), runs, rng), 0.0, np.zeros(runs)
        self.network = self.trained.without_runs()  # plus `level`, it is ln L
        self.events = 0.0  # that counted at the last training
        # The network's input y is whitened: place = centre + factor y.
        self.centre, self.factor, self.inverse = np.zeros(len(self.flat)), *[np.eye(len(self.flat))] * 2
        self.archive = np.zeros((1, len(self.flat)))  # places that sampled the target at the last training
        self.memory = np.ones(len(self.flat))  # each parameter's correlation across the last glide
        self.step, self.trajectories = 0.4, 2.0  # of a glide. The step is the longest, in posterior widths

    def _places(self, points: Array) -> Array:
        return np.where(self.flat, ndtr(points), points)

    def _inputs(self, places: Array) -> Array:
        inputs = np.ones((len(places), len(self.flat) + 1), np.float32)
        inputs[:, :-1] = (places - self.centre) @ self.inverse.T
        return inputs

    def __call__(self, points: Array) -> Array:
        return self.level + self.network(self._inputs(self._places(points))).astype(float)

    def _whiten(self, places: Array) -> None:
        """Make y the standard score among these places, and leave a trained network the same function of the place."""
        centre, covariance = places.mean(axis=0), np.atleast_2d(np.cov(places.T))
        factor = np.linalg.cholesky(covariance + np.diag(1e-6 * np.diag(covariance) + 1e-14))
        for weights in (self.trained.first, self.trained.direct) if self.events else ():
            of_place = self.inverse.T @ weights[:-1]
            weights[-1] += (centre - self.centre) @ of_place
            weights[:-1] = factor.T @ of_place
        self.centre, self.factor, self.inverse = centre, factor, np.linalg.inv(factor)

    def train(self, points: Array, terms: Array, steps: int) -> None:
        """Learn from the calls so far. `points` sample the target, and set the network's scales and its zero."""
        target, calls = self.target, self.target.calls or []
        self.archive = self._places(points)
        self._whiten(self.archive)
        self.level = float(np.median(target.tempered(terms)))
        inputs = self._inputs(self._places(np.vstack([tried for tried, _ in calls])))
        runs = np.hstack([found for _, found in calls])
        heights = target.tempered(target.join(runs)) - self.level
        # How each run departs from their mean, as a standard score among the calls of the most typical ln L.
        runs = np.where(heights > FLOOR, runs, 0.0).T
        runs -= runs.mean(axis=1, keepdims=True)
        typical = runs[np.argsort(np.abs(heights))[:_TYPICAL_CALLS]]
        scales = typical.std(axis=0) + 1e-6
        if self.events:  # ln L grows about as the number of events that count
            self.trained.multiply(target.events / self.events, self.run_scales / scales)
        self.events, self.run_scales = target.events, scales
        self.trained.direct[-1, 0] -= np.median(self.trained(self._inputs(self.archive)))
        telling = np.maximum(heights, self.trained(inputs)) > FLOOR / 2
        runs = (runs[telling] - typical.mean(axis=0)) / scales
        self.trained.train(inputs[telling], heights[telling], runs, steps, self.rng)
        self.network = self.trained.without_runs()

    def _height(self, places: Array, powers: Array) -> tuple[Array, Array]:
        """ln of prior x surrogate^power, and the acceleration: the covariance times its gradient."""
        value, gradient = self.network.with_gradient(self._inputs(places))
        scores = places * ~self.flat
        acceleration = (powers[:, None] * gradient[:, :-1] - scores @ self.factor) @ self.factor.T
        return powers * value - np.einsum("nd,nd->n", scores, scores) / 2, acceleration

    def _trajectory(self, start: Array, powers: Array) -> tuple[Array, np.ndarray]:
        """One Hamiltonian step of each chain, and whether it was accepted."""
        places, momenta, covariance = start.copy(), self.rng.standard_normal(start.shape), self.factor @ self.factor.T
        steps = self.step * _STEP_RANGE ** -self.rng.random(len(places))
        height, acceleration = self._height(places, powers)
        before, velocities = height - (momenta**2).sum(axis=1) / 2, momenta @ self.factor.T
        with np.errstate(over="ignore", invalid="ignore"):  # a trajectory that diverges is rejected
            for leap in range(_LEAPS):
                velocities += (steps if leap else steps / 2)[:, None] * acceleration
                _drift(places, velocities, steps, covariance, self.flat)
                height, acceleration = self._height(places, powers)
            momenta = (velocities + steps[:, None] / 2 * acceleration) @ self.inverse.T
            accepted = height - (momenta**2).sum(axis=1) / 2 - before > -self.rng.standard_exponential(len(places))
        return np.where(accepted[:, None], places, start), accepted

    def _jump(self, places: Array, powers: Array) -> Array:
        """Metropolis steps that can cross to another mode, most often in a parameter that glides change slowly.

        It moves by the difference of two archived values, and the other parameters follow their regression on it.
        """

        def height(places: Array) -> Array:
            inside = (np.abs(places[:, self.flat] - 0.5) < 0.5).all(axis=1)
            log_prior = -(places[:, ~self.flat] ** 2).sum(axis=1) / 2
            return np.where(inside, powers * self.network(self._inputs(places)) + log_prior, -np.inf)

        covariance, chances, now = self.factor @ self.factor.T, np.maximum(self.memory, 0.1) ** 3, height(places)
        regressions = covariance / np.diag(covariance)[:, None]
        for leader in self.rng.choice(len(chances), (_JUMPS, len(places)), p=chances / chances.sum()):
            first, second = self.archive[self.rng.integers(len(self.archive), size=(2, len(places))), leader]
            then = height(proposed := places + (first - second)[:, None] * regressions[leader])
            accepted = now - self.rng.standard_exponential(len(places)) < then
            places, now = np.where(accepted[:, None], proposed, places), np.where(accepted, then, now)
        return places

    def glide(self, points: Array, powers: Array) -> Array:
        """New points, by a chain that is reversible under prior x surrogate^power. It tunes the next glide."""
        start, count, accepted = self._places(points), math.ceil(self.trajectories), 0.0
        places = start.copy()
        for first in range(0, len(places), _CHAINS_AT_ONCE):
            block = slice(first, first + _CHAINS_AT_ONCE)
            ends = self._jump(start[block], powers[block])
            for _ in range(count):  # the order reads the same backwards, which keeps the whole reversible
                ends, moved = self._trajectory(ends, powers[block])
                ends, accepted = self._jump(ends, powers[block]), accepted + moved.sum() / (count * len(places))
            places[block] = ends
        self.step *= math.exp(accepted - _ACCEPTANCE)
        self.memory = 1 - (places - start).var(axis=0) / (start.var(axis=0) + places.var(axis=0) + 1e-300)
        wanted = self.trajectories * math.exp(self.memory.max() - _MEMORY)
        self.trajectories = float(np.clip(wanted, 1, _MOST_TRAJECTORIES))
        return np.where(self.flat, ndtri(np.clip(places, 1e-15, 1 - 1e-15)), places)

    def move(self, points: Array, terms: Array) -> tuple[Array, Array, np.ndarray]:
        """A Metropolis-Hastings step under the target: a glide, corrected by L over the surrogate.

        It returns the new points and their terms, and which of them moved.
        """
        powers = self.rng.uniform(_LEAST_POWER, 1.0, len(points))
        proposed = self.glide(points, powers)
        found = self.target.terms(proposed)
        gain = self.target.tempered(found) - self.target.tempered(terms) - powers * (self(proposed) - self(points))
        accepted = -self.rng.standard_exponential(len(points)) < gain
        return np.where(accepted[:, None], proposed, points), np.where(accepted, found, terms), accepted

"""A change of variables that straightens a thin, curved posterior.

Far sirens tie H0 to the other cosmological parameters, and the burst's luminosity to all of them, along curves
that a few ellipses cannot follow. So each coordinate gives up its regression on those less well measured. That is
done in the prior's unit cube, where the physics is simple: in Gaussian coordinates a ridge that meets a prior's end
bends off to infinity, and the posterior near that end would be missed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from siren_dist.constants import Array

_MOST_TERMS = 14
_WORTH = 0.6  # a coordinate is sheared if that leaves under this share of what a plane leaves
_THIN = 0.1  # or any less, if a plane leaves under this share of its variance
_BEYOND = 0.3  # how far past the fitted points a regression is followed, in units of their range
_EDGE = 1e-15


def _basis(places: Array, span: Array) -> Array:
    """(row, point): one; the places (coordinate, point) in their priors, from the middle; those squared.

    They are held within `span` (2, coordinate, 1), since a polynomial goes wild far from the points that it fits.
    """
    held = np.minimum(np.maximum(places, span[0]), span[1])
    return np.vstack([np.ones(places.shape[1]), held, held**2])


def _pairs(inputs: np.ndarray, dimension: int) -> np.ndarray:
    """(2, feature): the rows of the basis whose products a coordinate is regressed on."""
    unit, square = 1 + inputs, 1 + dimension + inputs
    first, second = np.triu_indices(len(inputs))
    return np.array([[*unit, *unit[first], *unit], [*np.zeros_like(inputs), *unit[second], *square]])


def _log_slope(points: Array) -> Array:
    """ln of d(unit) / d(point)."""
    return -(points**2 + np.log(2 * np.pi)) / 2


def _shift(basis: Array, pairs: np.ndarray, coefficients: Array) -> Array:
    return coefficients @ (basis[pairs[0]] * basis[pairs[1]])


def _regress(features: Array, target: Array, weights: Array, size: float) -> tuple[Array, float]:
    """Coefficients by forward selection under the Bayesian information criterion, and the variance left."""
    both = np.vstack([features, target])
    both -= (both @ weights)[:, None]
    full = (both * weights) @ both.T
    left, chosen = full.copy(), []
    for _ in range(_MOST_TERMS):
        variances = np.diag(left)[:-1]
        gains = np.where(variances > 1e-7 * np.diag(full)[:-1], left[-1, :-1] ** 2 / np.maximum(variances, 1e-300), 0)
        best = int(np.argmax(gains))
        if gains[best] * size <= 1.5 * np.log(size) * left[-1, -1]:
            break
        chosen.append(best)
        left -= np.outer(left[best], left[best]) / left[best, best]
    coefficients = np.zeros(len(features))
    coefficients[chosen] = np.linalg.solve(full[np.ix_(chosen, chosen)], full[chosen, -1])
    return coefficients, left[-1, -1]


class Step(NamedTuple):
    target: int  # a coordinate
    pairs: np.ndarray  # the `_pairs` that it follows
    coefficients: Array
    scale: float  # of what is left of it, to about the size that it has in Gaussian coordinates


@dataclass(frozen=True)
class Shear:
    steps: tuple[Step, ...]
    span: Array  # as `_basis` takes it

    def _log_jacobian(self, points: Array) -> Array:
        return sum(
            (np.log(step.scale) + _log_slope(points[:, step.target]) for step in self.steps), np.zeros(len(points))
        )

    def straighten(self, points: Array) -> tuple[Array, Array]:
        """The straightened points, and ln of the Jacobian."""
        straight = points
        if self.steps:
            straight, places = points.copy(order="K"), ndtr(points.T) - 0.5
            basis = _basis(places, self.span)
            for target, pairs, coefficients, scale in self.steps:
                straight[:, target] = scale * (places[target] - _shift(basis, pairs, coefficients))
        return straight, self._log_jacobian(points)

    def bend(self, straight: Array) -> tuple[Array, Array]:
        """The inverse, with the same Jacobian. It is infinite outside the prior, where a point has no weight."""
        points, outside = straight, np.zeros(len(straight), bool)
        if self.steps:
            points, basis = straight.copy(order="K"), _basis(ndtr(straight.T) - 0.5, self.span)
            for target, pairs, coefficients, scale in self.steps:
                unit = 0.5 + straight[:, target] / scale + _shift(basis, pairs, coefficients)
                beyond = np.abs(unit - 0.5) > 0.5 - _EDGE
                unit, outside = np.where(beyond, 0.5, unit), outside | beyond
                points[:, target] = ndtri(unit)
                basis[1 + target :: points.shape[1]] = _basis(unit[None] - 0.5, self.span[:, target, None])[1:]
        return points, np.where(outside, np.inf, self._log_jacobian(points))

    @classmethod
    def fit(cls, points: Array, weights: Array) -> "Shear":
        """`weights` sum to the effective number of points."""
        size, d = weights.sum(), points.shape[1]
        span = np.zeros((2, d, 1))
        if d < 2 or size < 5 * d:
            return cls((), span)
        shares = weights / size
        centred = points - shares @ points
        covariance = (centred.T * shares) @ centred + 1e-14 * np.eye(d)
        left, steps, basis = list(range(d)), [], None
        while len(left) > 1:  # the coordinate that the others fix best comes last
            block = covariance[np.ix_(left, left)]
            precision = np.diag(np.linalg.inv(block))
            tied = precision * np.diag(block) > 2
            if not tied.any():
                break
            if basis is None:
                places = ndtr(points.T) - 0.5
                low, high = places.min(axis=1), places.max(axis=1)
                span = np.array([low - _BEYOND * (high - low), high + _BEYOND * (high - low)])[..., None]
                basis = _basis(places, span)
            best = int(np.argmax(precision * tied))
            target = left.pop(best)
            pairs, scale = _pairs(np.array(left), d), float(np.exp(-shares @ _log_slope(points[:, target])))
            coefficients, variance = _regress(basis[pairs[0]] * basis[pairs[1]], basis[1 + target], shares, size)
            thin = precision[best] * block[best, best] > 1 / _THIN
            if variance * scale**2 * precision[best] < (1.0 if thin else _WORTH):
                steps.append(Step(target, pairs[:, coefficients != 0], coefficients[coefficients != 0], scale))
        return cls(tuple(reversed(steps)), span)

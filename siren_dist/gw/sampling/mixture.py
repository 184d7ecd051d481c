"""A density on the unit cube that learns from importance weights, for events that the first proposal fits badly.

`EventProposal` maps the unit cube to an event's parameters, and takes the curvature of their degeneracies out. What
it gets wrong, such as a second peak that the noise has raised, is a lump of weight in the cube. In y = logit(u), a
mixture is fitted to the weighted points by expectation-maximization, and is drawn from in place of the flat cube.
Each component is a linear map of independent logistic variables, so its tails are exponential. Two are fixed: the
flat cube itself, whose share bounds every weight by that of plain sampling over the share, and one twice as wide,
which looks for peaks farther out.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from siren_dist.constants import Array
from siren_dist.numerics.accelerate import kernel
from siren_dist.numerics.vector_math import exp, log

_FIXED_SHARES, _FIXED_SCALES = np.array([0.15, 0.1]), np.array([1.0, 2.0])
_COMPONENTS = 8
_ITERATIONS = 8
_LOGISTIC_SCALE = 0.62  # for a unit variance: 12% wider than the logistic of that variance
_LARGEST_LOGIT = 25.0  # the proposal's maps are exact within this


@dataclass(frozen=True, eq=False)
class CubeMixture:
    """In component k, which has the probability shares[k], logit(u) = means[k] + factors[k] . (logistic variables)."""

    shares: Array  # (components,)
    means: Array  # (components, dimensions)
    factors: Array  # (components, dimensions, dimensions)

    @classmethod
    def fit(cls, cube: Array, weight: Array, rng: np.random.Generator) -> "CubeMixture":
        """The mixture for the points `cube` (dimensions, n) with these weights."""
        y, weight, identity = logit(np.clip(cube, 1e-12, 1 - 1e-12)), weight / weight.sum(), np.eye(len(cube))
        # A component that rests on a few heavy points borrows from the covariance of all, and so explores around them.
        centred = y - (y @ weight)[:, None]
        borrowed = (centred * weight) @ centred.T / 3 + identity * (weight @ weight)
        membership = _clusters(y, weight, rng)
        for _ in range(_ITERATIONS):
            part = membership * weight
            part = part[part.sum(axis=1) > 1e-6]
            shares = part.sum(axis=1)
            part /= shares[:, None]
            means, effective = part @ y.T, 1 / (part**2).sum(axis=1)[:, None, None]
            offsets = y - means[:, :, None]
            scatter = (offsets * part[:, None]) @ offsets.transpose(0, 2, 1)
            factors = np.linalg.cholesky((effective * scatter + borrowed) / (effective + 1))
            log_density = _log_heights(shares, factors) - 0.5 * ((np.linalg.inv(factors) @ offsets) ** 2).sum(axis=1)
            membership = np.exp(log_density - log_density.max(axis=0))
            membership /= membership.sum(axis=0)
        shares += 0.02  # a small peak's weight is the least well known
        return cls(
            np.append(_FIXED_SHARES, (1 - _FIXED_SHARES.sum()) * shares / shares.sum()),
            np.vstack([np.zeros((len(_FIXED_SHARES), len(y))), means]),
            np.concatenate([_FIXED_SCALES[:, None, None] * identity, _LOGISTIC_SCALE * factors]),
        )

    def with_scouts(self, cube: Array, widths: Array, share: float) -> "CubeMixture":
        """With that share in further components: about each point (dimensions, n), one of each of these `widths`.

        `widths` is (kinds, dimensions), in logit(u).
        """
        centres = np.repeat(logit(np.clip(cube, 1e-12, 1 - 1e-12)).T, len(widths), axis=0)
        factors = np.tile(widths[:, :, None] * np.eye(len(cube)), (cube.shape[1], 1, 1))
        shares = np.append((1 - share) * self.shares, np.full(len(centres), share / len(centres)))
        return CubeMixture(shares, np.vstack([self.means, centres]), np.concatenate([self.factors, factors]))

    def draw(self, choice: Array, uniform: Array) -> tuple[Array, Array]:
        """Points (dimensions, n) of the cube, and ln of the flat density over the mixture's at each.

        Both arguments are uniform: `choice` (n,) picks the component, and `uniform` is (dimensions, n).
        """
        component = np.searchsorted(np.cumsum(self.shares)[:-1], choice)
        y = logit(np.clip(uniform, 1e-12, 1 - 1e-12))
        for k in range(len(self.shares)):
            own = component == k
            y[:, own] = self.means[k, :, None] + self.factors[k] @ y[:, own]
        heights = _log_heights(self.shares, self.factors)[:, 0]
        log_weight = _log_flat_over_mixture(y, self.means, np.linalg.inv(self.factors), heights)
        log_weight[np.abs(y).max(axis=0) > _LARGEST_LOGIT] -= 1e3
        return expit(np.clip(y, -_LARGEST_LOGIT, _LARGEST_LOGIT)), log_weight

    def density(self, cube: Array) -> Array:
        """At points (dimensions, n) of the cube."""
        y, heights = logit(np.clip(cube, 1e-12, 1 - 1e-12)), _log_heights(self.shares, self.factors)[:, 0]
        return np.exp(-_log_flat_over_mixture(y, self.means, np.linalg.inv(self.factors), heights))

    def without_first(self) -> "CubeMixture":
        """A mixture for the other coordinates, with the same means and covariances."""
        covariance = self.factors[:, 1:] @ self.factors[:, 1:].transpose(0, 2, 1)
        return CubeMixture(self.shares, self.means[:, 1:], np.linalg.cholesky(covariance))


def _clusters(y: Array, weight: Array, rng: np.random.Generator) -> Array:
    """Each point's membership (components, n) of the nearest of some seeds, which are chosen as in k-means++."""
    distances, chance = [], weight
    for _ in range(_COMPONENTS):
        seed = y[:, rng.choice(len(weight), p=chance / chance.sum()), None]
        distances.append(((y - seed) ** 2).sum(axis=0))
        chance = weight * (np.min(distances, axis=0) + 1e-12)
    return (np.argmin(distances, axis=0) == np.arange(_COMPONENTS)[:, None]).astype(float)


def _log_heights(shares: Array, factors: Array) -> Array:
    """ln of each component's share over its determinant: (components, 1)."""
    return (np.log(shares) - np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1))[:, None]


@kernel
def _log_logistic(y: Array) -> Array:
    """ln of the density of independent logistic variables: (dimensions, n) to (n,)."""
    total, product = np.zeros(y.shape[1]), np.ones(y.shape[1])
    for row in range(len(y)):
        for i in range(len(total)):
            total[i] -= abs(y[row, i])
            product[i] *= 1 + exp(-abs(y[row, i]))
    for i in range(len(total)):
        total[i] -= 2 * log(product[i])
    return total


@kernel
def _log_flat_over_mixture(y: Array, means: Array, inverses: Array, log_heights: Array) -> Array:
    """At logits y (dimensions, n). `inverses` are those of the components' factors."""
    flat, total, whitened = _log_logistic(y), np.zeros(y.shape[1]), np.empty(y.shape)
    for k in range(len(means)):
        whitened[:] = 0.0
        for row in range(len(y)):
            for column in range(row + 1):  # the factors are lower triangular
                entry, mean = inverses[k, row, column], means[k, column]
                for i in range(len(total)):
                    whitened[row, i] += entry * (y[column, i] - mean)
        own = _log_logistic(whitened)
        for i in range(len(total)):
            total[i] += exp(log_heights[k] + own[i] - flat[i])
    return -np.log(total)

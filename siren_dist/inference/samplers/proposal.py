"""A mixture of Student-t laws fitted to weighted points: the sampler's proposal.

It is fitted here because scikit-learn's mixtures take no weights, and cost more than the likelihood does.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.samplers.components import fit_gaussians, log_student, log_sum, spread_out, squared_distances
from siren_dist.inference.samplers.shear import Shear
from siren_dist.inference.samplers.warp import Warp
from siren_dist.numerics.ordering import ascending

_DEGREES = 14.0  # tails heavier than the prior's keep every importance weight bounded
_EM_STEPS = 8
_FIT_POINTS, _FIT_POINTS_PER_PARAMETER = 3000, 140  # the most that a proposal is fitted to
# Shares of two more components, for the tails: a longer one, most of all in H0, and one wherever the data are strong.
_SPARE = (0.15, 0.07)


def effective_size(weights: Array) -> float:
    total = weights.sum()
    return float(total**2 / (weights @ weights)) if total else 0.0


def resample(weights: Array, n: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling: `n` indices, in random order."""
    cumulative = np.cumsum(weights)
    return rng.permutation(np.searchsorted(cumulative, (np.arange(n) + rng.random()) / n * cumulative[-1]))


@dataclass(frozen=True)
class Proposal:
    shares: Array
    means: Array
    factors: Array  # Cholesky factors of the scale matrices
    shear: Shear
    warp: Warp  # the mixture lies in coordinates that are straightened, and then warped

    @cached_property
    def _inverses(self) -> Array:
        return np.linalg.inv(self.factors)

    @cached_property
    def _log_heights(self) -> Array:
        d = self.means.shape[1]
        norm = math.lgamma((_DEGREES + d) / 2) - math.lgamma(_DEGREES / 2) - d / 2 * math.log(_DEGREES * math.pi)
        return norm + np.log(self.shares) - np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)

    def even(self, points: Array) -> tuple[Array, Array]:
        """The points in the mixture's own coordinates, and ln of the Jacobian."""
        straight, log_shear = self.shear.straighten(points)
        even, log_warp = self.warp.even(straight)
        return even, log_shear + log_warp

    def uneven(self, even: Array) -> tuple[Array, Array]:
        """The inverse of `even`, with the same Jacobian: infinite outside the prior."""
        straight, log_warp = self.warp.undo(even)
        points, log_shear = self.shear.bend(straight)
        return points, log_shear + log_warp

    def log_components(self, even: Array) -> Array:
        """ln of each component's part (component, point) of the density in the mixture's own coordinates."""
        squares = squared_distances(np.ascontiguousarray(even.T), self.means, self._inverses)
        return log_student(squares, self._log_heights, _DEGREES, even.shape[1])

    def log_density(self, points: Array) -> Array:
        even, log_jacobian = self.even(points)
        return log_jacobian + log_sum(self.log_components(even))

    def draw(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Points, and ln of the density at each. It is infinite for one that stands in for a draw outside the prior."""
        standard = rng.standard_normal((self.means.shape[1], n))
        scales = np.sqrt(_DEGREES / rng.chisquare(_DEGREES, n))
        even = spread_out(standard, scales, rng.multinomial(n, self.shares), self.means, self.factors).T
        points, log_jacobian = self.uneven(even)
        return points, log_jacobian + log_sum(self.log_components(even))

    def step(self, even: Array, log_components: Array, stride: Array, rng: np.random.Generator) -> Array:
        """A Crank-Nicolson step from each point, which is reversible under the mixture.

        A Student-t is a Gaussian of random scale. Draw the point's component and that scale, given the point, and
        keep sqrt(1 - stride^2) of its offset from the mean. A stride of 1 forgets the point, component and all.
        """
        n, d = even.shape
        fresh = stride >= 1
        chances = np.where(fresh, np.log(self.shares)[:, None], log_components)
        component = np.argmax(chances + rng.gumbel(size=chances.shape), axis=0)
        standard = np.einsum("nij,nj->ni", self._inverses[component], even - self.means[component])
        distance = np.where(fresh, 0.0, (standard**2).sum(axis=1))
        scale = np.sqrt((_DEGREES + distance) / rng.chisquare(_DEGREES + d * ~fresh))
        standard = np.sqrt(1 - stride**2)[:, None] * standard + (stride * scale)[:, None] * rng.standard_normal((n, d))
        return self.means[component] + np.einsum("nij,nj->ni", self.factors[component], standard)

    @classmethod
    def fit(cls, points: Array, weights: Array, rng: np.random.Generator, worth: float = np.inf) -> "Proposal":
        """Expectation-maximisation, with as many components as the points can bear.

        If the points are correlated, `worth` is the number of independent ones that they are worth.
        """
        if len(points) > (most := min(_FIT_POINTS, _FIT_POINTS_PER_PARAMETER * max(points.shape[1], 6))):
            kept, counts = np.unique(resample(weights, most, rng), return_counts=True)
            points, weights = points[kept], counts.astype(float)
        d, size = points.shape[1], min(effective_size(weights), worth)
        weights = weights * size / weights.sum()
        shear = Shear.fit(points, weights)
        points = shear.straighten(points)[0]
        warp = Warp.fit(points, weights)
        points = warp.even(points)[0]
        centred = points - weights @ points / size
        pooled = (centred.T * weights) @ centred / size
        pooled += np.diag(np.diag(pooled)) * d / size**1.5 + 1e-14 * np.eye(d)
        count = int(np.clip(size / (8 * d + 0.7 * d * d), 1, 6))
        # Start from slices along the most skewed standard direction, where one component fits worst.
        standard = centred @ np.linalg.inv(np.linalg.cholesky(pooled)).T
        along = standard @ (weights * (standard**2).sum(axis=1) @ standard)
        order = ascending(along)
        labels = np.empty(len(points), int)
        labels[order] = np.minimum((np.cumsum(weights[order]) - weights[order] / 2) / size * count, count - 1)
        owned = (labels == np.arange(count)[:, None]) * 0.9 + 0.1 / count
        steps = _EM_STEPS if count > 1 else 1
        shares, means, factors = fit_gaussians(np.ascontiguousarray(points.T), weights, owned, pooled, steps)
        variances, axes = np.linalg.eigh(pooled)
        stretched = 1.3 * pooled + 2 * np.outer(pooled[0], pooled[0]) / pooled[0, 0]
        widened = (axes * np.maximum(variances, 1 / (1 + 1 / (6 * variances)))) @ axes.T  # never beyond the prior
        return cls(
            np.append(shares / shares.sum() * (1 - sum(_SPARE)), _SPARE),
            np.vstack([means, *[weights @ points / size] * 2]),
            np.concatenate([factors, np.linalg.cholesky([stretched, widened])]),
            shear,
            warp,
        )

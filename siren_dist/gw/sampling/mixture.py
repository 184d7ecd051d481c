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

from siren_dist.constants import Array
from siren_dist.numerics.accelerate import kernel
from siren_dist.numerics.vector_math import exp, log, to_shares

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
        y, weight, identity = _logits(cube.copy()), weight / weight.sum(), np.eye(len(cube))
        # A component that rests on a few heavy points borrows from the covariance of all, and so explores around them.
        centred = y - (y @ weight)[:, None]
        borrowed = (centred * weight) @ centred.T / 3 + identity * (weight @ weight)
        # With a 1 appended to each point, a Gaussian's moments and its exponent are linear in the point's products.
        extended, membership = np.vstack([centred, np.ones(len(weight))]), _clusters(y, weight, rng)
        products = (extended[:, None] * extended).reshape(-1, len(weight))
        for _ in range(_ITERATIONS):
            part = membership * weight
            part = part[part.sum(axis=1) > 1e-6]
            shares = part.sum(axis=1)
            part /= shares[:, None]
            moments = (part @ products.T).reshape(len(part), len(extended), -1)
            means, effective = moments[:, :-1, -1:], 1 / np.einsum("kn,kn->k", part, part)[:, None, None]
            scatter = moments[:, :-1, :-1] - means * means.transpose(0, 2, 1)
            factors = np.linalg.cholesky((effective * scatter + borrowed) / (effective + 1))
            inverses = np.linalg.inv(factors)
            whiten = np.dstack([inverses, -inverses @ means])
            squares = (whiten.transpose(0, 2, 1) @ whiten).reshape(len(part), -1) @ products
            to_shares(membership := _log_heights(shares, factors) - 0.5 * squares)
        shares += 0.02  # a small peak's weight is the least well known
        return cls(
            np.append(_FIXED_SHARES, (1 - _FIXED_SHARES.sum()) * shares / shares.sum()),
            np.vstack([np.zeros((len(_FIXED_SHARES), len(y))), means[..., 0] + y @ weight]),
            np.concatenate([_FIXED_SCALES[:, None, None] * identity, _LOGISTIC_SCALE * factors]),
        )

    def with_scouts(self, cube: Array, widths: Array, share: float) -> "CubeMixture":
        """With that share in further components: about each point (dimensions, n), one of each of these `widths`.

        `widths` is (kinds, dimensions), in logit(u).
        """
        centres = np.repeat(_logits(cube.copy()).T, len(widths), axis=0)
        factors = np.tile(widths[:, :, None] * np.eye(len(cube)), (cube.shape[1], 1, 1))
        shares = np.append((1 - share) * self.shares, np.full(len(centres), share / len(centres)))
        return CubeMixture(shares, np.vstack([self.means, centres]), np.concatenate([self.factors, factors]))

    def draw(self, choice: Array, uniform: Array) -> tuple[Array, Array]:
        """Points (dimensions, n) of the cube, and ln of the flat density over the mixture's at each.

        Both arguments are uniform: `choice` (n,) picks the component, and `uniform` is (dimensions, n).
        """
        component = np.searchsorted(np.cumsum(self.shares)[:-1], choice)
        y = _in_components(_logits(uniform.copy()), component, self.means.copy(), self.factors)
        cube, is_inside = _to_cube(y)
        return cube, np.where(is_inside, 0.0, -1e3) - np.log(self._density_at_logits(y))

    def density(self, cube: Array) -> Array:
        """At points (dimensions, n) of the cube."""
        return self._density_at_logits(_logits(cube.copy()))

    def _density_at_logits(self, y: Array) -> Array:
        heights = np.exp(_log_heights(self.shares, self.factors)[:, 0])
        return _over_flat(y, self.means.copy(), np.linalg.inv(self.factors), heights)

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
def _logits(cube: Array) -> Array:
    """y = ln(u / (1 - u)), in place."""
    for row in cube:
        for i in range(len(row)):
            u = min(max(row[i], 1e-12), 1 - 1e-12)
            row[i] = log(u / (1 - u))
    return cube


@kernel
def _to_cube(y: Array) -> tuple[Array, np.ndarray]:
    """The points of these logits, held within `_LARGEST_LOGIT`; and whether each was within it already."""
    cube, is_inside = np.empty(y.shape), np.ones(y.shape[1], np.bool_)
    for row in range(len(y)):
        for i in range(y.shape[1]):
            cube[row, i] = 1 / (1 + exp(-min(max(y[row, i], -_LARGEST_LOGIT), _LARGEST_LOGIT)))
        for i in range(y.shape[1]):
            is_inside[i] &= abs(y[row, i]) <= _LARGEST_LOGIT
    return cube, is_inside


@kernel
def _in_components(logistic: Array, component: np.ndarray, means: Array, factors: Array) -> Array:
    """mean + factor . (logistic variables), for each draw's own component."""
    y = np.empty(logistic.shape)
    for row in range(len(y)):
        for i, k in enumerate(component):
            total = means[k, row]
            for column in range(row + 1):  # the factors are lower triangular
                total += factors[k, row, column] * logistic[column, i]
            y[row, i] = total
    return y


@kernel
def _times_logistic(values: Array, density: Array) -> None:
    """Multiply by the logistic density, e / (1 + e)^2 with e = exp(-|value|). It levels off, so as not to underflow."""
    for i in range(len(values)):
        e = exp(-min(abs(values[i]), 64.0))
        density[i] *= e / (1 + e) ** 2


@kernel
def _over_flat(y: Array, means: Array, inverses: Array, heights: Array) -> Array:
    """The mixture's density over the flat cube's, at logits y (dimensions, n). `inverses` are those of the factors."""
    n = y.shape[1]
    flat, total, own, whitened = np.ones(n), np.zeros(n), np.empty(n), np.empty(n)
    for row in range(len(y)):
        _times_logistic(y[row], flat)
    for k in range(len(means)):
        for i in range(n):
            own[i] = heights[k]
        for row in range(len(y)):
            for i in range(n):
                whitened[i] = 0.0
            for column in range(row + 1):
                entry, mean, values = inverses[k, row, column], means[k, column], y[column]
                for i in range(n):
                    whitened[i] += entry * (values[i] - mean)
            _times_logistic(whitened, own)
        for i in range(n):
            total[i] += own[i] / flat[i]
    return total

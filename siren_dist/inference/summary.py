"""The peak, median, highest-density interval and rank of one parameter's posterior.

The peak of a kernel density is noisy when the kernel is narrow and biased by skew when it is wide. Here the
density comes from local likelihood instead: near each point, ln p is a polynomial fitted under a wide Gaussian
window, normalised inside the prior's bounds. That is free of bias to the polynomial's order, at a bound too.
"""

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.priors import Prior
from siren_dist.numerics.accelerate import kernel
from siren_dist.numerics.ordering import ascending
from siren_dist.numerics.vector_math import exp

CREDIBLE_MASS = 0.6827
_BINS = 160
_ANCHORS, _BETWEEN = 21, 64
_TERMS = 4  # a cubic
_EDGES, _GRID = np.linspace(0, 1, _BINS + 1), np.linspace(0, 1, (_ANCHORS - 1) * _BETWEEN + 1)
_STARTS = np.linspace(0, 1 - CREDIBLE_MASS, 201)  # of the intervals that hold the credible mass
_QUANTILES = np.concatenate([[5e-4, 0.02, 0.5, 0.98, 1 - 5e-4], _STARTS, _STARTS + CREDIBLE_MASS])


@kernel
def _solve(matrix: Array, vector: Array) -> Array:
    """Gauss-Jordan elimination for a small positive definite matrix, which it overwrites."""
    for i in range(len(vector)):
        for j in range(len(vector)):
            if j != i:
                factor = matrix[j, i] / matrix[i, i]
                vector[j] -= factor * vector[i]
                for k in range(len(vector)):
                    matrix[j, k] -= factor * matrix[i, k]
    for i in range(len(vector)):
        vector[i] /= matrix[i, i]
    return vector


@kernel
def _power_sums(values: Array, t: Array, out: Array) -> None:
    """out[k] = sum of values t^k. It overwrites the values."""
    for k in range(len(out)):
        total = 0.0
        for j in range(len(t)):
            total += values[j]
            values[j] *= t[j]
        out[k] = total


@kernel
def _local_polynomial(t: Array, mass: Array, beta: Array) -> None:
    """Maximise the sum of exp(-t^2 / 2) (mass P(t) - exp P(t)) over the bins by damped Newton steps."""
    window = np.empty(len(t))
    for j in range(len(t)):
        window[j] = exp(-0.5 * t[j] ** 2)
    observed, moments, model = np.empty(_TERMS), np.empty(2 * _TERMS - 1), window * mass
    _power_sums(model, t, observed)
    best, step = -np.inf, np.zeros(_TERMS)
    for _ in range(60):
        objective, b0, b1, b2, b3 = 0.0, beta[0], beta[1], beta[2], beta[3]
        for j in range(len(t)):
            log_model = b0 + t[j] * (b1 + t[j] * (b2 + t[j] * b3))
            model[j] = window[j] * exp(min(log_model, 50.0))
            objective += window[j] * mass[j] * log_model - model[j]
        _power_sums(model, t, moments)
        if not objective >= best - 1e-12:
            for k in range(_TERMS):
                step[k] /= 2
                beta[k] -= step[k]
            continue
        if objective - best < 1e-7 * moments[0]:
            return
        best, hessian = objective, np.empty((_TERMS, _TERMS))
        for k in range(_TERMS):
            for m in range(_TERMS):
                hessian[k, m] = moments[k + m] + (1e-9 * moments[0] if k == m else 0.0)
        step = _solve(hessian, observed - moments[:_TERMS])
        for k in range(_TERMS):
            beta[k] += step[k]


@kernel
def _log_density(centres: Array, mass: Array, grid: Array, window: float) -> Array:
    """ln of the bin mass on a fine grid, blending the local polynomials of the two nearest anchors."""
    density, t = np.zeros(len(grid)), np.empty(len(centres))
    for anchor in range(0, len(grid), _BETWEEN):
        beta, near, first, last = np.zeros(_TERMS), 1e-12, 0, 0
        for j in range(len(t)):
            t[j] = (centres[j] - grid[anchor]) / window
            near += mass[j] if abs(t[j]) < 1 else 0.0
            first, last = first + (t[j] <= -4), last + (t[j] < 4)
        beta[0] = np.log(near * (t[1] - t[0]) / 2)
        _local_polynomial(t[first:last], mass[first:last], beta)
        for j in range(max(anchor - _BETWEEN, 0), min(anchor + _BETWEEN, len(grid))):
            s = (grid[j] - grid[anchor]) / window
            density[j] += (1 - abs(j - anchor) / _BETWEEN) * (beta[0] + s * (beta[1] + s * (beta[2] + s * beta[3])))
    return density


@kernel
def _in_order(values: Array, weights: Array, order: np.ndarray) -> tuple[Array, Array, float, float]:
    """The values that count, ascending; the share below each; their std; and the sum of their squared shares."""
    ordered, below, least = np.empty(len(order)), np.empty(len(order)), 1e-6 * weights.max()
    count, total, pairs, first, second, origin = 0, 0.0, 0.0, 0.0, 0.0, values[np.argmax(weights)]
    for i in order:
        weight = weights[i]
        if weight > least:
            offset = values[i] - origin
            ordered[count], below[count] = values[i], total + weight / 2
            count, total, pairs = count + 1, total + weight, pairs + weight * weight
            first, second = first + weight * offset, second + weight * offset * offset
    std = np.sqrt(max(second / total - (first / total) ** 2, 0.0))
    return ordered[:count], below[:count] / total, std, pairs / total**2


def summarize(
    name: str, values: Array, weights: Array | None, prior: Prior, truth: float | None = None
) -> dict[str, float]:
    """NAME_peak, _median, _low, _high and _std, and given a truth also NAME_bias_sigma and _rank."""
    given = np.asarray(values, float).ravel()
    weights = np.ones(len(given)) if weights is None else np.asarray(weights, float).ravel()
    values, below, std, squared_shares = _in_order(given, weights, ascending(given))
    quantiles = np.interp(_QUANTILES, below, values)
    (first, first_tail, median, last_tail, last), (lows, highs) = quantiles[:5].tolist(), quantiles[5:].reshape(2, -1)
    lengths = highs - lows
    shortest = int(lengths.argmin())
    sigma = float(lengths[shortest]) / 2
    peak = low = high = median
    if sigma > 0:
        centre = float(lows[shortest]) + sigma
        outer = max(prior.low, centre - 7 * sigma), min(prior.high, centre + 7 * sigma)
        edges = outer[0] + (outer[1] - outer[0]) * _EDGES
        # The window narrows with the sample, at the rate that balances a cubic's bias against its noise, and
        # with the skew, to follow the steep side; a side that the prior cuts short is not steep.
        tails = sorted([median - first_tail, last_tail - median])
        cut = min(first_tail - prior.low, prior.high - last_tail) < 0.15 * sigma
        steepness = 1.0 if cut else max((tails[0] / tails[1]) ** 0.7, 0.3)
        window = min(1.2, 0.95 * (2000 * squared_shares) ** (1 / 11)) * steepness * sigma
        start, end = max(outer[0], centre - 2.5 * sigma), min(outer[1], centre + 2.5 * sigma)
        start, end = (
            start if first - start < 0.1 * sigma else first,
            end if end - last < 0.1 * sigma else last,
        )
        grid, cumulative = start + (end - start) * _GRID, np.interp(edges, values, below)
        density = _log_density((edges[1:] + edges[:-1]) / 2, cumulative[1:] - cumulative[:-1], grid, window)
        peak = min(float(grid[density.argmax()]), end)
        # Of the intervals that hold the credible mass, the shortest under the smooth density.
        at_lows, at_highs = np.exp(-np.interp(quantiles[5:], grid, density)).reshape(2, -1)
        slope, usable = at_highs - at_lows, lengths < 2.6 * sigma
        best = np.where(usable, np.where(usable, slope, 0.0).cumsum() - slope / 2, np.inf).argmin()
        low, high = lows[best], highs[best]
    numbers = {"peak": peak, "median": median, "low": low, "high": high, "std": std}
    if truth is not None:
        numbers["bias_sigma"] = (peak - truth) / ((high - low) / 2) if high > low else np.nan
        numbers["rank"] = min(weights @ (given < truth) / weights.sum(), 1.0)
    return {f"{name}_{key}": float(value) for key, value in numbers.items()}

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

CREDIBLE_MASS = 0.6827
_BINS = 160
_ANCHORS, _BETWEEN = 21, 64
_TERMS = 4  # a cubic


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
def _local_polynomial(t: Array, mass: Array, beta: Array) -> None:
    """Maximise the sum of exp(-t^2 / 2) (mass P(t) - exp P(t)) over the bins by damped Newton steps."""
    window = np.empty(len(t))
    for j in range(len(t)):
        window[j] = np.exp(-0.5 * t[j] ** 2) if abs(t[j]) < 4 else 0.0
    best, step = -np.inf, np.zeros(_TERMS)
    for _ in range(60):
        moments, gradient, objective = np.zeros(2 * _TERMS - 1), np.zeros(_TERMS), 0.0
        for j in range(len(t)):
            if window[j] > 0:
                log_model = beta[0] + t[j] * (beta[1] + t[j] * (beta[2] + t[j] * beta[3]))
                model, power = np.exp(min(log_model, 50.0)), window[j]
                objective += power * (mass[j] * log_model - model)
                for k in range(2 * _TERMS - 1):
                    moments[k] += power * model
                    if k < _TERMS:
                        gradient[k] += power * (mass[j] - model)
                    power *= t[j]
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
        step = _solve(hessian, gradient)
        for k in range(_TERMS):
            beta[k] += step[k]


@kernel
def _log_density(centres: Array, mass: Array, grid: Array, window: float) -> Array:
    """ln of the bin mass on a fine grid, blending the local polynomials of the two nearest anchors."""
    density, t = np.zeros(len(grid)), np.empty(len(centres))
    for anchor in range(0, len(grid), _BETWEEN):
        beta, near = np.zeros(_TERMS), 1e-12
        for j in range(len(t)):
            t[j] = (centres[j] - grid[anchor]) / window
            near += mass[j] if abs(t[j]) < 1 else 0.0
        beta[0] = np.log(near * (t[1] - t[0]) / 2)
        _local_polynomial(t, mass, beta)
        for j in range(max(anchor - _BETWEEN, 0), min(anchor + _BETWEEN, len(grid))):
            s = (grid[j] - grid[anchor]) / window
            density[j] += (1 - abs(j - anchor) / _BETWEEN) * (beta[0] + s * (beta[1] + s * (beta[2] + s * beta[3])))
    return density


def summarize(
    name: str, values: Array, weights: Array | None, prior: Prior, truth: float | None = None
) -> dict[str, float]:
    """NAME_peak, _median, _low, _high and _std, and given a truth also NAME_bias_sigma and _rank."""
    values = np.asarray(values, float).ravel()
    weights = np.ones(len(values)) if weights is None else np.ravel(weights)
    order = np.flatnonzero(weights > 1e-6 * weights.max())
    order = order[ascending(values[order])]
    values, weights = values[order], weights[order] / weights[order].sum()
    below = np.cumsum(weights) - weights / 2
    first, median, last = np.interp([5e-4, 0.5, 1 - 5e-4], below, values)
    starts = np.linspace(0, 1 - CREDIBLE_MASS, 201)
    lows, highs = np.interp(starts, below, values), np.interp(starts + CREDIBLE_MASS, below, values)
    sigma = (highs - lows).min() / 2
    peak = low = high = median
    if sigma > 0:
        centre = (highs + lows)[np.argmin(highs - lows)] / 2
        edges = np.linspace(max(prior.low, centre - 7 * sigma), min(prior.high, centre + 7 * sigma), _BINS + 1)
        # The window narrows with the sample, at the rate that balances a cubic's bias against its noise, and
        # with the skew, to follow the steep side; a side that the prior cuts short is not steep.
        first_tail, last_tail = np.interp([0.02, 0.98], below, values)
        tails = sorted([median - first_tail, last_tail - median])
        cut = min(first_tail - prior.low, prior.high - last_tail) < 0.15 * sigma
        steepness = 1.0 if cut else max((tails[0] / tails[1]) ** 0.7, 0.3)
        window = min(1.2, 0.95 * (2000 * weights @ weights) ** (1 / 11)) * steepness * sigma
        start, end = max(edges[0], centre - 2.5 * sigma), min(edges[-1], centre + 2.5 * sigma)
        start, end = (
            start if first - start < 0.1 * sigma else first,
            end if end - last < 0.1 * sigma else last,
        )
        grid = np.linspace(start, end, (_ANCHORS - 1) * _BETWEEN + 1)
        mass = np.diff(np.interp(edges, values, below))
        density = _log_density((edges[1:] + edges[:-1]) / 2, mass, grid, window)
        peak = grid[np.argmax(density)]
        # Of the intervals that hold the credible mass, the shortest under the smooth density.
        slope = np.exp(-np.interp(highs, grid, density)) - np.exp(-np.interp(lows, grid, density))
        usable = highs - lows < 2.6 * sigma
        best = np.argmin(np.where(usable, np.cumsum(np.where(usable, slope, 0.0)) - slope / 2, np.inf))
        low, high = lows[best], highs[best]
    mean = weights @ values
    numbers = {"peak": peak, "median": median, "low": low, "high": high}
    numbers["std"] = np.sqrt(weights @ (values - mean) ** 2)
    if truth is not None:
        numbers["bias_sigma"] = (peak - truth) / ((high - low) / 2) if high > low else np.nan
        numbers["rank"] = weights[values < truth].sum()
    return {f"{name}_{key}": float(value) for key, value in numbers.items()}

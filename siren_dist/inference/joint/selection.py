"""The selection term of the joint engine: the sums over injections, as one smooth function.

A sum over injections costs far more than the rest of a gradient, and it has a step wherever an injection leaves
the jet. But it depends on the hyperparameters alone. So it is summed at some hundreds of points spread like the
posterior, and NUTS runs on a polynomial through them. `correction` then weights the draws to the sums.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.joint.angles import softplus
from siren_dist.inference.joint.density import JointDensity
from siren_dist.inference.joint.guides import guides

GUIDES = 8  # the inputs from `guides.guides`, which follow the parameters
_REACH = 6.0  # standard deviations of the points, beyond which only the linear terms go on
_PAIRS = ((0, 0), (0, 1), (1, 1))


def _inputs(unit: Any, extras: list[Any], count: int) -> Any:
    places = np.eye(count)
    inputs = (unit[..., :, None] * places[:-GUIDES]).sum(axis=-2)
    for guide, place in zip(extras, places[-GUIDES:], strict=True):
        inputs = inputs + guide * place
    return inputs


def _factors(standard: Any, xp: Any) -> tuple[Any, Any]:
    """Of the first and of the second degree: their products make the polynomial."""
    bent = standard / xp.sqrt(1 + (standard / _REACH) ** 2)
    return bent, (bent**2 - 1) / 2


def smooth_selection(
    unit: Any, extras: list[Any], data: Mapping[str, Any], count: int, xp: Any = np, name: str = "selection"
) -> Any:
    """The sum over the events of ln P(det), for `count` parameters, with the arrays of `regress_selection`."""
    centre, inverse_scale, slope, constant = (data[f"{name}_linear"][k] for k in range(4))
    standard = (_inputs(unit, extras, count + GUIDES) - centre) * inverse_scale
    factors, terms = _factors(standard, xp), slope * standard + constant
    for k, (first, second) in enumerate(_PAIRS):
        terms = terms + (factors[first][..., :, None] * data[f"{name}_products"][k]).sum(axis=-2) * factors[second]
    return terms.sum(axis=-1)


def known_log_odds(density: JointDensity, p: Mapping[str, Any], xp: Any = np) -> Any:
    """The part of ln(bright / dark) that is no polynomial: a lone burst's `jet_fraction`."""
    return 0.0 if density.em.kilonova_channel else xp.log(p["jet_fraction"] + 1e-30).sum(axis=-1)


def log_binomial(log_odds: Any, data: Mapping[str, Any], xp: Any = np) -> Any:
    """ln of q^bright (1 - q)^dark, where q is the share of the waves that are bright."""
    return -data["counts"][0] * softplus(-log_odds, xp) - data["counts"][1] * softplus(log_odds, xp)


def smooth_denominator(
    density: JointDensity, unit: Any, p: Mapping[str, Any], data: Mapping[str, Any], xp: Any = np
) -> Any:
    """All that the injections give of -ln L. If dark waves are counted, their odds have a regression of their own."""
    arguments = unit, guides(density, p, data, xp), data, len(density.names), xp
    if not density.counted:
        return smooth_selection(*arguments)
    log_odds = smooth_selection(*arguments, "odds") + known_log_odds(density, p, xp)
    return smooth_selection(*arguments) - log_binomial(log_odds, data, xp)


def regress_selection(
    unit: Array, extras: list[Array], sums: Array, variance: Array, name: str = "selection"
) -> dict[str, Array]:
    """Ridge regression of the `sums` at the points (point, parameter), with the ridge by cross-validation."""
    inputs = _inputs(unit, extras, unit.shape[1] + GUIDES)
    centre, scale = inputs.mean(axis=0), inputs.std(axis=0)
    varies = scale > 1e-9
    inverse_scale = np.where(varies, 1 / np.maximum(scale, 1e-9), 0.0)
    standard = (inputs - centre) * inverse_scale
    terms, used = np.hstack(_factors(standard, np)), np.flatnonzero(np.tile(varies, 2))
    first, second = (used[index] for index in np.triu_indices(len(used)))
    # The size that a coefficient is expected to have falls with the degree, and with a second variable.
    count = len(centre)
    sizes = 0.3 ** (first // count + second // count) * np.where(first % count == second % count, 1.0, 0.3)
    features = np.hstack([30 * standard, terms[:, first] * terms[:, second] * sizes])
    weights = 1 / (variance + np.median(variance) + 1e-12)
    weights /= weights.sum()
    means, root = weights @ features, np.sqrt(weights * len(sums))
    left, singular, right = np.linalg.svd((features - means) * root[:, None], full_matrices=False)
    targets = (sums - weights @ sums) * root
    projections = targets @ left

    def left_out_error(ridge: float) -> float:
        kept = singular**2 / (singular**2 + ridge)
        return float(np.mean(((targets - left @ (kept * projections)) / (1 - left**2 @ kept - weights)) ** 2))

    ridge = min(10.0 ** np.arange(-5, 4), key=left_out_error)
    coefficients = (projections * singular / (singular**2 + ridge)) @ right
    products = np.zeros((2 * count, 2 * count))
    products[first, second] = coefficients[count:] * sizes
    constant = np.full(count, (weights @ sums - means @ coefficients) / count)
    linear = np.array([centre, inverse_scale, 30 * coefficients[:count], constant])
    blocks = products.reshape(2, count, 2, count)
    return {f"{name}_linear": linear, f"{name}_products": np.array([blocks[j, :, k] for j, k in _PAIRS])}

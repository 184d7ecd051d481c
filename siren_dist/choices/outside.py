"""From the key `outside` to a density, checked against the model that it is to multiply."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from siren_dist.choices.recipes import choose, unknown_key
from siren_dist.constants import InputError
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.outside import FunctionOutside, GaussianOutside, Outside

_KEYS = ("names", "covariance", "mean")
_PROBES = 8  # points of the prior at which a function is tried
_FARTHEST = 3.0  # standard deviations, by which a mean may lie outside its parameter's prior


def choose_outside(choice: Any) -> Outside | None:
    """From a YAML file or a mapping with `names`, `covariance` and perhaps `mean`; or from a function."""
    if choice is None or isinstance(choice, Outside):
        return choice
    if callable(choice):
        return FunctionOutside(choice)
    keys = choose(choice, "outside", {"none": {}})
    if choice == "none":
        return None
    if unknown := [key for key in keys if key not in _KEYS]:
        raise unknown_key("outside", unknown[0], _KEYS)
    names = keys.get("names")
    names = [names] if isinstance(names, str) else names
    if not (isinstance(names, list | tuple) and names and all(isinstance(name, str) for name in names)):
        raise InputError("outside needs `names`: a list of parameters, such as [Om0, w0].")
    if len(set(names)) < len(names):
        raise InputError(f"outside has a name twice in {list(names)}: keep one.")
    covariance = _numbers(keys.get("covariance"), "covariance", (len(names), len(names)))
    scale = np.sqrt(np.abs(np.outer(covariance.diagonal(), covariance.diagonal())))
    if (np.abs(covariance - covariance.T) > 1e-6 * scale).any():
        raise InputError("The covariance of outside is not symmetric: give the whole matrix.")
    if not (scale.all() and np.linalg.eigvalsh(covariance / scale).min() > 1e-12):
        raise InputError("The covariance of outside is not positive definite: each correlation must lie within +-1.")
    mean = keys.get("mean")
    if isinstance(mean, Mapping):
        mean = [mean.get(name) for name in names] if mean.keys() == set(names) else []
    mean = None if mean is None else tuple(_numbers(mean, "mean", (len(names),)).tolist())
    return GaussianOutside(tuple(names), tuple(map(tuple, covariance.tolist())), mean)


def _numbers(given: Any, key: str, shape: tuple[int, ...]) -> np.ndarray:
    try:
        values = np.array(given, float, ndmin=len(shape))
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != shape or not np.isfinite(values).all():
        size = " by ".join(map(str, shape))
        raise InputError(f"outside has {shape[0]} names, so its `{key}` must hold {size} numbers. It is {given!r}.")
    return values


def with_outside(model: Hypermodel, outside: Outside | None, truth: Mapping[str, float]) -> Hypermodel:
    """The model, with this density on its posterior. A Gaussian with no mean is centred on the truth."""
    if isinstance(outside, GaussianOutside):
        _check_gaussian(outside, model, truth)
    elif isinstance(outside, FunctionOutside):
        outside = _tried(outside, model)
    return model if outside is None else replace(model, outside=centred(outside, truth))


def centred(outside: Outside | None, truth: Mapping[str, float]) -> Outside | None:
    if isinstance(outside, GaussianOutside) and outside.mean is None:
        return replace(outside, mean=tuple(truth[name] for name in outside.names))
    return outside


def _check_gaussian(outside: GaussianOutside, model: Hypermodel, truth: Mapping[str, float]) -> None:
    for name in outside.names:
        if name in model.all_priors.keys() - model.priors.keys() or name == model.population.rate_name:
            raise InputError(f"outside cannot name {name}, which a fit integrates out: give priors.{name} instead.")
        if name not in model.priors:
            raise InputError(f"outside names {name}, which the fit lacks. It has {', '.join(model.priors)}.")
        if outside.mean is None and name not in truth:
            raise InputError(f"outside has no `mean`, and these events have no true {name} to take: give the mean.")
    if not set(outside.names) & set(model.free):
        raise InputError(f"The fit fixes {', '.join(outside.names)}, so outside would change nothing: give it a prior.")
    means = outside.mean or tuple(truth[name] for name in outside.names)
    for name, mean, std in zip(outside.names, means, np.sqrt(np.diagonal(outside.covariance)), strict=True):
        low, high = model.ranges[name]
        if name in model.free and not low - _FARTHEST * std < mean < high + _FARTHEST * std:
            raise InputError(
                f"outside puts {name} at {mean:g} +- {std:g}, outside its prior, {low:g} to {high:g}: "
                f"check the unit, or widen priors.{name}."
            )


def _tried(outside: FunctionOutside, model: Hypermodel) -> FunctionOutside:
    """It is given arrays if that gives what it gives point by point."""
    values = model.fixed | model.from_unit(np.random.default_rng(0).random((_PROBES, len(model.free))))
    try:
        one_by_one = outside.log_density(values)
    except KeyError as error:
        raise InputError(f"outside reads {error}, and is given only {', '.join(values)}.") from None
    if one_by_one.shape != (_PROBES,) or not (one_by_one < np.inf).all():
        raise InputError("outside must give one ln density for each point: a number, or minus infinity.")
    at_once = replace(outside, takes_arrays=True)
    try:
        together = at_once.log_density(values)
    except Exception:  # a function of numbers may raise anything when it is given arrays
        return outside
    return at_once if together.shape == (_PROBES,) and np.allclose(together, one_by_one) else outside

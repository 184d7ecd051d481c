"""What was fitted and what was assumed, in a reader's words."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from siren_dist.io.store.annotations import RATES

_WHOLE_FITS = {
    "neglect": "EM selection ignored",
    "known": "EM selection known",
    "none": "waves alone, with their masses",
    "reference": "every assumption right",
}
_CHANNELS = {
    "gaussian": "Gaussian jet",
    "top_hat": "top-hat jet",
    "power_law": "power-law jet",
    "flexible": "free-form jet",
    "structured": "structured jet",
    "sigmoid": "sigmoid in angle",
    "polynomial": "polynomial in angle",
    "kilonova": "kilonova",
}
_COSMOLOGICAL = ("H0", "Om0", "w0", "wa", "Xi0")  # named in every statement of years, whether free or fixed


def fit_in_words(model: str) -> str:
    """An EM model's label, for a legend. A user's own label is kept as it is."""
    if model in _WHOLE_FITS:
        return _WHOLE_FITS[model]
    channels = model.split("+")
    if not all(channel.removesuffix("_scatter") in _CHANNELS for channel in channels):
        return model
    words = [_CHANNELS[x.removesuffix("_scatter")] + " with scatter" * x.endswith("_scatter") for x in channels]
    return f"{' and '.join(words)} fitted"


def size_in_words(dimension: str, size: float) -> str:
    return f"{size:g} {'year' if dimension == 'years' else 'event'}{'' if size == 1 else 's'}"


def spelling(value: object) -> str:
    """A value of the configuration, as it is typed on the command line."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(spelling, value))}]"
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _prior(spec: list[Any]) -> str:
    kind, first, second = spec if len(spec) == 3 else ["uniform", *spec]
    if kind == "normal":
        return f"normal {first:g} ± {second:g}"
    return f"{'log-uniform' if kind == 'loguniform' else kind} {first:g} to {second:g}"


def mergers_in_words(facts: Mapping[str, Any]) -> str:
    if table := facts["population"]:
        text = f"For the population in {table['file']}: {table['rows']:,} rows for {table['years']:.3g} years"
        if table["merger_rate"]:
            return f"{text}, a merger rate of {table['merger_rate']:.3g} per Gpc^3 and year."
        return (
            f"{text}, a merger rate of {table['per_year']:,.0f} a year over the sky."
            if table["per_year"]
            else f"{text}."
        )
    if rates := facts.get("merger_rates"):
        each = [
            f"{name} drawn {_prior(facts['priors'][name])}"
            if {name, "all"} & set(facts["drawn"]) and isinstance(facts["priors"].get(name), list)
            else f"{name} {rate:.4g}"
            for name, rate in rates.items()
        ]
        return f"Per Gpc^3 and year: {', '.join(each)}."
    for name in RATES:
        if isinstance(facts["priors"].get(name), list) and {name, "all"} & set(facts["drawn"]):
            return f"Each catalog draws its merger rate, {_prior(facts['priors'][name])} per Gpc^3 and year."
    return f"At a merger rate of {facts['merger_rate']:.4g} per Gpc^3 and year."


def priors_in_words(facts: Mapping[str, Any], brief: bool = False) -> str:
    """The priors and the outside knowledge. In brief, default priors other than the cosmology's are only counted."""
    priors = facts["priors"]
    named = [name for name in priors if name in _COSMOLOGICAL or name in facts["chosen_priors"]]
    others = [name for name, spec in priors.items() if isinstance(spec, list) and name not in named]
    fixed = [name for name in named if not isinstance(priors[name], list)]
    listed = [f"{name} {_prior(priors[name])}" for name in (named if brief else named + others) if name not in fixed]
    listed += [f"the defaults for {len(others)} more"] * bool(brief and others)
    text = f"Priors: {'; '.join(listed) or 'none'}."
    text += f" Fixed: {', '.join(f'{name} = {priors[name]:g}' for name in fixed)}." * bool(fixed)
    if outside := facts["outside"]:
        stds = np.diag(outside["covariance"]) ** 0.5
        means = [f"{mean:g}" for mean in outside.get("mean") or ()] or ["its truth"] * len(stds)
        known = [f"{x} = {mean} ± {std:.2g}" for x, mean, std in zip(outside["names"], means, stds, strict=True)]
        correlated = np.count_nonzero(outside["covariance"]) > len(stds)
        text += f" Outside knowledge{', correlated' * bool(correlated)}: {'; '.join(known)}."
    return text


def basis_of_years(facts: Mapping[str, Any], brief: bool = False) -> str:
    """What every statement of years ends with, from `io.store.annotations.assumptions`."""
    return f"{mergers_in_words(facts)} {priors_in_words(facts, brief)}"


def assumptions_in_words(assumptions: xr.DataArray) -> xr.DataArray:
    """`basis_of_years` for each job of a sweep, from the summary's variable. A job with no result has none."""

    def words(facts: object) -> str:
        return basis_of_years(json.loads(facts)) if facts and isinstance(facts, str) else ""

    return xr.apply_ufunc(np.vectorize(words, otypes=[object]), assumptions.compute(), keep_attrs=False)

"""What a summary must carry of its store's root, so that statistics can be taken from summaries alone.

A sweep, or a user, joins the summaries of several stores, and the roots' attributes are lost on the way. So the facts
that the statistics need are added to each summary as variables, when it is opened. They are not written to disk.
"""

import json
from collections.abc import Mapping
from math import log10, nan
from typing import Any

import numpy as np
import xarray as xr

RATES = ("merger_rate", "nsbh_merger_rate", "bbh_merger_rate")


def root_attribute(attributes: Mapping[Any, Any], name: str) -> Any:
    """One of the root's JSON attributes; an empty dictionary if it is absent or null."""
    value = attributes.get(name)
    return (json.loads(value) if isinstance(value, str) else value) or {}


def _outside_stds(outside: Mapping[str, Any], priors: Mapping[str, Any]) -> dict[str, float]:
    """The standard deviations that outside knowledge alone leaves the free parameters, given the fixed ones."""
    free = {name: k for k, name in enumerate(outside.get("names", ())) if priors.get(name, {}).get("std")}
    if not free:
        return {}
    precision = np.linalg.inv(outside["covariance"])[np.ix_(list(free.values()), list(free.values()))]
    return dict(zip(free, np.diag(np.linalg.inv(precision)) ** 0.5, strict=True))


def _prior_widths(attributes: Mapping[Any, Any], models: list[str], name: str) -> dict[str, list[float]]:
    """For each model, the parameter's standard deviation before any event, and the decades of a log-uniform prior."""
    outside, priors = root_attribute(attributes, "outside"), root_attribute(attributes, "priors")
    stds, decades = [], []
    for model in models:
        prior, known_to = priors.get(model, {}).get(name, {}), _outside_stds(outside, priors.get(model, {}))
        std = prior.get("std") or nan
        # Outside knowledge is one more Gaussian factor, whose precision adds to the prior's.
        stds.append((std**-2 + known_to[name] ** -2) ** -0.5 if name in known_to else std)
        in_logarithm = isinstance(spec := prior.get("spec"), list) and spec[0] == "loguniform" and name not in known_to
        decades.append(log10(prior["high"] / prior["low"]) if in_logarithm else nan)
    return {"std": stds, "decades": decades}


def _median(values: xr.DataArray) -> np.ndarray:
    """Over the realizations that have been computed."""
    done = values.compute().dropna("realization")
    return done.median("realization").values if done.size else np.full(values.sizes.get("epoch", ()), nan)


def assumptions(attributes: Mapping[Any, Any], truth: xr.Dataset) -> dict[str, Any]:
    """What a number of years rests on: the merger rate, the priors, outside knowledge, the population, the timeline.

    Each of the timeline's `epochs` has the `events_per_year` that enter a fit.
    """
    config = root_attribute(attributes, "config")
    priors: dict[str, Any] = {}
    for own in root_attribute(attributes, "priors").values():
        # A parameter that one model fixes and another fits is listed with its prior.
        priors |= {name: prior["spec"] for name, prior in own.items() if prior["std"] or name not in priors}
    rates = {name: float(_median(truth[name])) for name in RATES if name in truth}
    if population := root_attribute(attributes, "population"):
        yearly = _median(truth["mergers_per_year"]).max() if "mergers_per_year" in truth else 0.0
        population = population | {"per_year": float(np.nan_to_num(yearly))}
    epochs = list(root_attribute(attributes, "survey"))
    counted = "waves_per_year" if list(root_attribute(attributes, "em_models")) == ["none"] else "sirens_per_year"
    if epochs:
        yearly = _median(truth[counted]) if counted in truth else np.full(len(epochs), nan)
        epochs = [epoch | {"events_per_year": float(rate)} for epoch, rate in zip(epochs, yearly, strict=True)]
    return {
        "merger_rate": next(iter(rates.values()), config.get("merger_rate")),
        **({"merger_rates": rates} if len(rates) > 1 else {}),
        "drawn": ["all"] if config.get("experiment") == "calibration" else config.get("forecast", {}).get("draw", []),
        "priors": priors,
        "chosen_priors": list(config.get("priors", {})),
        "outside": root_attribute(attributes, "outside"),
        "population": population,
        "epochs": epochs,
    }


def annotations(summary: xr.Dataset, truth: xr.Dataset, attributes: Mapping[Any, Any]) -> dict[str, xr.Variable]:
    """The variables that a summary gains: `NAME_prior_std`, `NAME_prior_decades`, and in a forecast `assumptions`.

    `truth` is empty for real events.
    """
    found = {}
    for name in [str(key).removesuffix("_peak") for key in summary.data_vars if str(key).endswith("_peak")]:
        widths = _prior_widths(attributes, summary["em_model"].values.tolist(), name)
        units = summary[f"{name}_peak"].attrs.get("units", "1")
        meaning = {"long_name": f"standard deviation of {name} before any event", "units": units}
        found[f"{name}_prior_std"] = xr.Variable("em_model", widths["std"], meaning)
        if np.isfinite(widths["decades"]).any():
            meaning = {"long_name": f"decades that the log-uniform prior of {name} spans", "units": "1"}
            found[f"{name}_prior_decades"] = xr.Variable("em_model", widths["decades"], meaning)
    if "years" in summary.dims:
        meaning = {"long_name": "the merger rate, priors and timeline that the years rest on, as JSON", "units": "1"}
        found["assumptions"] = xr.Variable((), np.array(json.dumps(assumptions(attributes, truth)), object), meaning)
    return found

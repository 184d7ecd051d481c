"""One run's store as the report reads it: metadata parsed once, and large groups read a slice at a time."""

import inspect
import os
from collections.abc import Mapping
from functools import cached_property
from importlib import import_module
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from siren_dist.constants import Array, InputError
from siren_dist.io.store.annotations import annotations, assumptions, root_attribute
from siren_dist.io.store.opening import open_study
from siren_dist.models.cosmology import Cosmology, FlatW0Wa
from siren_dist.models.detection import EMModel
from siren_dist.models.kilonova import Kilonova, TwoChannels
from siren_dist.report import statistics
from siren_dist.report.fit_results import as_store, is_fit_result
from siren_dist.report.timeline import Timeline

Model = TypeVar("Model")


class Run:
    def __init__(self, tree: xr.DataTree) -> None:
        if "config" not in tree.attrs:
            raise InputError("This is not a siren_dist store: its root holds no configuration.")
        self.tree = tree
        self.config: dict[str, Any] = self.attribute("config")
        self.priors: dict[str, dict[str, dict[str, Any]]] = self.attribute("priors")
        self._bias: dict[str, xr.Dataset] = {}

    @classmethod
    def of(cls, study: "Study") -> "Run":
        """Of a store or its path, of what `siren_dist.fit` gives, or of several such results by their labels."""
        if isinstance(study, Run):
            return study
        if isinstance(study, str | os.PathLike):
            return cls(open_study(study))
        if isinstance(study, xr.DataTree):
            return cls(as_store({study.attrs["em_model"]: study}) if is_fit_result(study) else study)
        if isinstance(study, dict) and study and all(map(is_fit_result, study.values())):
            return cls(as_store(study))
        raise InputError(
            f"This {type(study).__name__} is no study: give a store or its path, the result of siren_dist.fit, or a "
            "dictionary of such results."
        )

    def attribute(self, name: str) -> dict[str, Any]:
        return root_attribute(self.tree.attrs, name)

    def choice(self, group: str) -> str:
        """The name chosen for a group of the configuration, such as `experiment` or `network`."""
        value = self.config.get(group, "")
        return str(value.get("name", "") if isinstance(value, Mapping) else "" if value is None else value)

    def has(self, group: str) -> bool:
        return group in self.tree.children and bool(self.tree.children[group].data_vars)

    def __getitem__(self, group: str) -> xr.Dataset:
        if not self.has(group):
            raise InputError(
                f"This needs the group `{group}`, and the study has only: {', '.join(self.tree.children)}."
            )
        return self.tree.children[group].to_dataset()

    def optional(self, group: str) -> xr.Dataset:
        """The group; empty if the store lacks it."""
        return self[group] if self.has(group) else xr.Dataset()

    @cached_property
    def summary(self) -> xr.Dataset:
        """The summaries, with `status` read once, so that the tables of a growing store agree."""
        summary = self["summary"]
        summary = summary.assign(status=summary["status"].compute())
        return summary.assign(annotations(summary, self.optional("truth"), self.tree.attrs))

    @cached_property
    def assumptions(self) -> dict[str, Any]:
        """What a number of years rests on."""
        return assumptions(self.tree.attrs, self.optional("truth"))

    @property
    def drawn(self) -> list[str]:
        """The names whose truths vary from realization to realization, or "all"."""
        return self.assumptions["drawn"]

    @cached_property
    def timeline(self) -> Timeline | None:
        return Timeline.of(self.assumptions["epochs"])

    @cached_property
    def finished(self) -> xr.DataArray:
        return statistics.finished(self.summary["status"])

    @cached_property
    def size(self) -> str:
        return statistics.size_dimension(self.summary)

    @cached_property
    def sizes(self) -> Array:
        return self.summary[self.size].values

    @cached_property
    def models(self) -> list[str]:
        if "em_model" not in self.summary.dims:
            raise InputError("This store holds single events' posteriors, and no hierarchical fit.")
        return [str(model) for model in self.summary["em_model"].values]

    @cached_property
    def has_counterparts(self) -> bool:
        """False under `counterpart=none`, whose model has no channel."""
        return any(em is None or em.channels for em in map(self.em, self.models))

    @cached_property
    def reference_model(self) -> str:
        """What other models are compared with: the true jet with its parameters free, or else the first."""
        jet, recipes = self.attribute("counterpart"), self.attribute("em_models")
        true = [model for model in self.models if model != "known" and recipes.get(model) == jet]
        return (true or self.models)[0]

    def comparable(self, model: str) -> list[str]:
        """The models whose evidence is of the same data as this one's. With two channels, what saw an event is data."""
        recipes = self.attribute("em_models")
        two = {name: isinstance((recipes.get(name) or {}).get("kilonova"), Mapping) for name in self.models}
        return [name for name in self.models if two[name] == two[model]]

    @property
    def has_only_ratios_of_rates(self) -> bool:
        """Whether its fits have merger rates as parameters, and no observing time that would measure their scale."""
        return bool(self.attribute("only_ratios_of_rates"))

    def em(self, model: str) -> EMModel | None:
        """The counterpart that a fit assumes."""
        return em_model(self.attribute("em_models").get(model) or {})

    @property
    def true_em(self) -> EMModel | None:
        """The counterpart that was simulated."""
        return em_model(self.attribute("counterpart")) if self.has("truth") else None

    @property
    def true_laws(self) -> dict[str, Any]:
        """The recipes of the simulated cosmology and laws. Where the root has none of its own, they are its keys."""
        return self.attribute("true_laws") or self.config

    def laws(self, model: str) -> dict[str, Any]:
        """The recipes of the mass and rate laws that a fit assumes."""
        return self.attribute("laws_by_fit").get(model) or self.attribute("laws")

    @cached_property
    def free(self) -> list[str]:
        return statistics.free_parameters(self.summary)

    @cached_property
    def cosmology(self) -> Cosmology | None:
        """That of the fits; None if it is a user's class which is not installed."""
        return built(self.attribute("laws").get("cosmology") or self.config["cosmology"], Cosmology)

    @cached_property
    def headline(self) -> list[str]:
        """The free parameters that the terminal and the figures show: the cosmological ones, if any is free."""
        return [name for name in (self.cosmology or FlatW0Wa).parameters if name in self.free] or self.free[:1]

    @cached_property
    def examples(self) -> list[int]:
        """The first realizations among those with the most finished fits: chosen blind to their results."""
        done = self.finished.sum(["em_model", self.size])
        best = done["realization"].values[(done == done.max()) & (done > 0)]
        return [int(realization) for realization in best[:8]]

    def has_truth(self, name: str) -> bool:
        """False for a parameter of a model or a law that is not the simulated one."""
        return f"{name}_bias_sigma" in self.summary

    def bias(self, name: str) -> xr.Dataset:
        if name not in self._bias:
            self._bias[name] = statistics.bias_statistics(self.summary, name)
        return self._bias[name]

    def units(self, name: str) -> str:
        units = str(self.summary[f"{name}_peak"].attrs.get("units", ""))
        return "" if units == "1" else units

    def title(self, name: str) -> str:
        return name + (f" [{self.units(name)}]" if self.units(name) else "")

    def is_free(self, model: str, name: str) -> bool:
        return self.priors[model].get(name, {}).get("std", 0) > 0

    def is_of_population(self, name: str) -> bool:
        """False for a parameter of a counterpart's model."""
        return not any(em and name in em.parameters for em in map(self.em, self.models))

    def check_free(self, name: str) -> None:
        if name not in self.free:
            raise InputError(f"No fit here has {name} free. There are: {', '.join(self.free) or 'none'}.")

    def is_unconstrained(self, name: str) -> bool:
        """Whether the data hardly narrow this parameter, under every model that fits it and at every size."""
        return bool(statistics.width_over_prior(self.summary, name).min() > statistics.HARDLY_NARROWED)

    def bounds(self, model: str, name: str) -> tuple[float, float]:
        prior = self.priors[model][name]
        return float(prior["low"]), float(prior["high"])

    def truth(self, realization: int) -> dict[str, float]:
        """The simulated parameters; empty for real events."""
        truth = self.optional("truth")
        names = [str(name) for name in truth.data_vars if not str(name).endswith("_per_year")]
        return {name: float(truth[name].sel(realization=realization)) for name in names}

    def event_names(self, realization: int) -> list[str]:
        if not self.has("catalog"):
            return []
        catalog = self["catalog"].sel(realization=realization)
        return [str(name) for name in catalog["name" if "name" in catalog else "event"].values]


Study = Run | xr.DataTree | str | os.PathLike[str] | dict[str, xr.DataTree]


def finite(values: xr.DataArray) -> Array:
    flat = np.asarray(values.values, float).ravel()
    return flat[np.isfinite(flat)]


def built(recipe: Mapping[str, Any], base: type[Model] | Any) -> Model | None:
    """The model that a store names; None if its package is not installed, or its class has lost those options.

    Only a subclass of `base` is ever called.
    """
    module, _, name = str(recipe.get("_target_", "")).rpartition(".")
    try:
        kind = getattr(import_module(module), name)
    except (ImportError, AttributeError, ValueError):
        return None
    if not (isinstance(kind, type) and issubclass(kind, base)):
        return None
    options = {option: value for option, value in recipe.items() if not option.startswith("_")}
    return kind(**options) if set(options) <= set(inspect.signature(kind).parameters) else None


def em_model(recipe: Mapping[str, Any]) -> EMModel | None:
    if not isinstance(recipe.get("kilonova"), Mapping):
        return built(recipe, EMModel)
    options = dict(recipe)
    kilonova: Kilonova | None = built(options.pop("kilonova"), Kilonova)
    burst: EMModel | None = built(options, EMModel)
    return TwoChannels.of(burst, kilonova) if burst and kilonova else None

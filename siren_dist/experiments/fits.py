"""What the experiments with hierarchical fits share: every model on every size of a catalog, in the stored form."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from siren_dist.choices.outside import with_outside
from siren_dist.experiments.base import Experiment
from siren_dist.inference.engine import Engine, Fit, FitSettings
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.outside import Outside
from siren_dist.io.store.schema import Labels, Meaning, Row, Variable
from siren_dist.library.catalog import Catalog
from siren_dist.library.fit import assumptions, fit_stages
from siren_dist.library.model import Model
from siren_dist.status import Status

Fits = list[list[Fit]]  # by EM model and size


@dataclass(frozen=True)
class FitPlan:
    """The fits that are made of each catalog."""

    models: Mapping[str, Model]  # by label
    sizes: Sequence[Any]  # numbers of events, or years, ascending
    engine: Engine
    settings: FitSettings
    seed: int
    outside: Outside | None = None
    fingerprint: Mapping[str, str] = field(default_factory=dict)  # of the user's files behind these


def _stack(
    fits: Sequence[Sequence[Mapping[str, Any]]], dimensions: tuple[str, ...], dtype: type
) -> dict[str, Variable]:
    """Each name's values by model and size, with NaN where a fit has none, or fewer."""
    stacked = {}
    for name in dict.fromkeys(name for model in fits for fit in model for name in fit):
        shapes = {np.shape(fit[name]) for model in fits for fit in model if name in fit}
        values: np.ndarray = np.full((len(fits), len(fits[0]), *map(max, zip(*shapes, strict=True))), np.nan, dtype)
        for i, model in enumerate(fits):
            for j, fit in enumerate(model):
                if name in fit:
                    where: Any = (i, j, *map(slice, np.shape(fit[name])))
                    values[where] = fit[name]
        stacked[name] = (dimensions, values)
    return stacked


class FitExperiment(Experiment):
    """`models` are the plan's, as the catalogs' `hypermodel` gives them. `truth` centres outside knowledge."""

    size_dimension = "n_events"

    def __init__(self, plan: FitPlan, models: Mapping[str, Hypermodel], truth: Mapping[str, float]) -> None:
        self.plan, self.sizes, self.settings = plan, plan.sizes, plan.settings
        self.models = {label: with_outside(model, plan.outside, truth) for label, model in models.items()}
        for model in self.models.values():
            plan.engine.check(model)

    @property
    def any_model(self) -> Hypermodel:
        """For the population and its priors, which all the fitted models have in common."""
        return next(iter(self.models.values()))

    def fingerprint(self) -> dict[str, str]:
        return dict(self.plan.fingerprint)

    @property
    def most_events(self) -> int:
        """The bright ones that a row has room for."""
        return max(self.sizes)

    @property
    def grid_keys(self) -> dict[str, str]:
        return {"em_model": "em_models", "n_events": "n_events"}

    def part(self, labels: Labels) -> Self:
        part = copy.copy(self)
        part.models = {name: self.models[name] for name in labels["em_model"]}
        part.sizes = list(labels[self.size_dimension])
        return part

    def contradiction(self, row: int, stored: Row) -> str | None:
        for k, (label, model) in enumerate(self.models.items()):
            free = {name for name, (_, draws) in stored.get("posterior", {}).items() if np.isfinite(draws[k]).any()}
            if (free := free - {"log_likelihood"}) and free != set(model.inferred):
                return f"its fits of {label} free {', '.join(sorted(free))}"
        return None

    def coordinates(self) -> dict[str, Any]:
        return {
            "em_model": list(self.models),
            self.size_dimension: list(self.sizes),
            "event": self.most_events,
            "event_draw": self.settings.event_draws,
        }

    def meanings(self) -> dict[str, Meaning]:
        every = {name: each for model in self.plan.models.values() for name, each in model.possible_parameters.items()}
        return {name: Meaning(each.long_name, each.units) for name, each in every.items()}

    def attributes(self) -> dict[str, Any]:
        return assumptions(self.models)

    def row_bytes(self) -> int:
        names = 1 + len({name for model in self.models.values() for name in model.inferred})
        draws = names * self.settings.chains * self.settings.draws
        fit = 4 * (draws + 2 * self.most_events * self.settings.event_draws) + 60 * names
        return len(self.models) * len(self.sizes) * fit

    def worker_bytes(self) -> int:
        fits = 1000 * self.settings.effective_samples + 4 * self.row_bytes()
        return self.plan.engine.worker_bytes + 200_000 * self.most_events + fits

    def failed(self, status: Status) -> Row:
        return {"summary": self.fit_groups([[Fit(status)] * len(self.sizes)] * len(self.models))["summary"]}

    def fitted(self, label: str, catalog: Catalog) -> tuple[Hypermodel, str]:
        """The model that is fitted to this catalog under this label, and the name of its random numbers."""
        return self.models[label], label

    def fit(self, stages: Sequence[Catalog]) -> Row:
        """The groups of `fit_groups`, for every model on these catalogs: one for each size."""
        plan, fits = self.plan, []
        for label in self.models:
            try:
                model, stream = self.fitted(label, stages[-1])
                fits.append(fit_stages(stages, model, plan.engine, self.settings, plan.seed, stream, label))
            except Exception as error:  # the other models go on
                fits.append([Fit(Status.of_error(error))] * len(stages))
        groups = self.fit_groups(fits)
        if self.any_model.mergers != "bright":
            groups["summary"]["n_dark"] = self.by_size([stage.dark_counts().sum() for stage in stages])
        return groups

    def by_size(self, values: Sequence[float]) -> Variable:
        """A number that all the models' fits of one size share, for the group `summary`."""
        return ("em_model", self.size_dimension), np.tile(values, (len(self.models), 1))

    def fit_groups(self, fits: Fits) -> Row:
        """The groups posterior, summary, event_fits and classes."""
        lead = ("em_model", self.size_dimension)

        def each(part: Callable[[Fit], Any]) -> list[list[Any]]:
            return [[part(fit) for fit in model] for model in fits]

        texts = {
            "status": (lead, np.array(each(lambda fit: str(fit.status)), object)),
            "traceback": (lead, np.array(each(lambda fit: fit.status.traceback), object)),
        }
        return {
            "posterior": _stack(each(lambda fit: fit.draws), (*lead, "chain", "draw"), np.float32),
            "event_fits": _stack(each(lambda fit: fit.events), (*lead, "event", "event_draw"), np.float32),
            "classes": _stack(each(lambda fit: fit.classes), (*lead, "wave"), np.float32),
            "summary": _stack(each(lambda fit: fit.summary), lead, np.float64) | texts,
        }

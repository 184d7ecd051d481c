"""How simulated catalogs are observed: all that a fit must know of them, beside their events."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from siren_dist.choices.counterparts import Channels, check_channels
from siren_dist.choices.populations import Sources, chosen_sources
from siren_dist.choices.recipes import choose, construct, default_of, group_recipes
from siren_dist.constants import InputError
from siren_dist.inference.census import Thresholds
from siren_dist.inference.engine import Engine
from siren_dist.inference.model import Hypermodel
from siren_dist.library.jobs import Job
from siren_dist.library.model import Model
from siren_dist.library.selections import Instruments, injections_for
from siren_dist.library.several_classes import source_class
from siren_dist.library.source_classes import SourceClass
from siren_dist.library.survey import Epoch, Survey
from siren_dist.models.drift import DRIFT
from siren_dist.models.measurement import Measurement
from siren_dist.models.parameters import SCATTERS, SYSTEMATICS, default_truth, named

if TYPE_CHECKING:
    from siren_dist.gw.likelihood.approximant import Approximant

# No counterpart gives these, so a forecast frees them. The paper's studies, and its approximant, fix them.
UNKNOWN_IN_A_FORECAST = ("lambda_1", "lambda_2", "phase", "psi")


def with_forecast_unknowns(keys: Mapping[str, Any]) -> dict[str, Any]:
    """An approximant's keys, with what a forecast frees by default."""
    more = () if keys["name"] == "paper" else UNKNOWN_IN_A_FORECAST
    return {**keys, "free": list(dict.fromkeys([*keys["free"], *more]))}


def choose_approximant(choice: Any, forecast: bool = False) -> "Approximant":
    """From a name, a YAML file, a mapping of its keys, or the object itself."""
    from siren_dist.gw.likelihood.approximant import Approximant

    if isinstance(choice, Approximant):
        return choice
    built_in = group_recipes("approximant")
    given = choose("refined" if choice is None else choice, "approximant", built_in)
    keys = {**built_in["refined"], **given}
    is_default = "free" not in given or any(given is each for each in built_in.values())
    return construct(Approximant, with_forecast_unknowns(keys) if forecast and is_default else keys, "approximant")


@dataclass(frozen=True, eq=False)
class Observing:
    """Each epoch of the survey is one selection term."""

    survey: Survey
    channels: Channels
    measurement: Measurement  # the true one
    approximant: "Approximant"
    waveform: str
    seed: int
    laws: Mapping[str, Any]  # `Model.recipes` of the true model, for the record
    least_samples: int = default_of("stored_samples")  # of a bright event's posterior, whatever the engine needs
    injections: int | None = None  # the found ones of each epoch, if that is not left to the size of the fit
    sources: Sources = "bns"

    @property
    def source_class(self) -> SourceClass:
        return source_class(self.sources)

    @cached_property
    def instruments(self) -> list[Instruments]:
        waveform = self.source_class.waveform(self.waveform)
        return [Instruments.of(epoch.network, waveform) for epoch in self.survey.epochs]

    def largest_area(self, epoch: int) -> float:
        """In deg2, that is searched for a kilonova: minus infinity if there is no search."""
        return (self.survey.epochs[epoch].follow_up.max_area or math.inf) if self.channels.kilonova else -math.inf

    @property
    def thresholds(self) -> list[Thresholds]:
        """Each epoch's own. Those of a survey with one network are in the truth, where a prior can free them."""
        return [tuple(epoch.thresholds.items()) * self.survey.is_timeline for epoch in self.survey.epochs]

    def table_jobs(self, n_events: Sequence[int] = ()) -> list[Job]:
        """Each epoch's, for a fit of these bright events in each. The yearly rates take those for no events."""
        cuts = [epoch.follow_up.max_area if self.channels.kilonova else None for epoch in self.survey.epochs]
        return list(map(self.source_class.table_job, self.instruments, cuts, n_events or [0] * len(cuts)))

    def injection_count(self, n_summed: int = 0) -> int:
        """`n_summed` is the number of events of a fit that sums over them."""
        return self.injections or injections_for(n_summed, default_of("injections"))

    def true_values(self, truth: Mapping[str, float]) -> dict[str, float]:
        """The truth, with the parameters that the simulation had no need to name."""
        scatters = {name: getattr(self.measurement, name) for name in SCATTERS}
        no_drift = {name + DRIFT: 0.0 for name in truth}
        return default_truth(SYSTEMATICS | named("jet_fraction")) | scatters | no_drift | dict(truth)

    def approximant_for(self, engine: Engine) -> "Approximant":
        """With no more samples than a fit by this engine and the store need."""
        asked = self.approximant.samples
        return replace(self.approximant, samples=max(engine.samples_needed(asked), min(self.least_samples, asked)))

    def hypermodel(
        self, model: Model, truth: Mapping[str, float], mergers: str, has_time: bool, label: str = ""
    ) -> Hypermodel:
        """What a fit of this model assumes, if the observing time is known or not. `label` names it in a message."""
        if model.sources != self.sources:
            raise InputError(
                f"The catalog has sources={self.sources}, and the model sources={model.sources}: match them."
            )
        follow_ups = [epoch.follow_up for epoch in self.survey.epochs]
        fitted = model.hypermodel(truth, follow_ups, mergers, self.measurement, self.channels.kilonova, has_time)
        check_channels(self.channels, fitted, label or model.label)
        if not any(self.channels) and mergers != "all":
            raise InputError(f"With counterpart=none every wave is dark, and mergers={mergers} fits none: use all.")
        for name in {name for own in self.thresholds for name, _ in own} & model.priors.keys():
            raise InputError(f"An epoch of the survey has a {name} of its own: leave out priors.{name}.")
        for key in ("vlbi", "peculiar_velocity_measured"):
            if getattr(fitted.measurement, key) and not getattr(self.measurement, key):
                raise InputError(
                    f"The fit assumes measurement.{key}, and nothing of the kind is simulated: set it in the truth too."
                )
        return fitted

    def record(self) -> dict[str, Any]:
        """All of it as plain data, which `from_record` reads."""
        plain = {
            name: getattr(self, name)
            for name in ("channels", "waveform", "seed", "laws", "least_samples", "injections", "sources")
        }
        plain |= {"measurement": asdict(self.measurement), "approximant": asdict(self.approximant)}
        return plain | {"survey": [epoch.record() for epoch in self.survey.epochs]}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Observing":
        objects = {
            "survey": Survey([Epoch.from_record(each) for each in record["survey"]]),
            "sources": chosen_sources(record.get("sources", "bns")),
            "channels": Channels(*record["channels"]),
            "measurement": Measurement(**record["measurement"]),
            "approximant": choose_approximant(record["approximant"]),
        }
        return cls(**{**record, **objects})

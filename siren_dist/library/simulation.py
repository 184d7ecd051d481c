"""What simulated catalogs are drawn from, and how many mergers to expect of it.

Kernels are imported where they are used, so that an error in a prior is answered before Numba has loaded.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from siren_dist.choices.limits import MAX_EVENTS, check_mergers
from siren_dist.choices.model_checks import check_classes, check_model
from siren_dist.constants import Array, InputError
from siren_dist.inference.model import Hypermodel
from siren_dist.library.dark_plan import DarkPlan, plan_dark, poisson_room
from siren_dist.library.jobs import Job, Kept
from siren_dist.library.model import Model
from siren_dist.library.observing import Observing
from siren_dist.models.parameters import default_truth

if TYPE_CHECKING:
    from siren_dist.simulation.universe import Universe

Truth = Mapping[str, float]
_TRUTHS_AT_A_TIME = 1000


@dataclass(frozen=True)
class Size:
    """A catalog ends after so many events, or so many years after the survey's start."""

    n_events: int | None = None
    years: float | None = None
    key: str = "n_events"  # by which the user set it


@dataclass(frozen=True, eq=False)
class Simulation:
    """The true model with its values, and how it is observed. `truth` is from `Model.true_values`."""

    model: Model
    observing: Observing
    truth: Truth
    mergers: str
    population: Any = None  # a table of mergers, in place of the model's laws of mass and rate
    kept: Kept = field(default_factory=Kept)  # the detection tables, and the yearly rates of the latest truth

    def __post_init__(self) -> None:
        check_mergers(self.mergers)
        if not any(self.observing.channels) and self.mergers != "all":
            raise InputError(f"With counterpart=none every wave is dark, so mergers is all, and not {self.mergers}.")
        check_classes(self.model.classes, self.mergers)
        check_model(self.true_model(self.truth))
        self.observing.source_class.check_observing(self.observing, self.mergers)

    def _values(self, truth: Truth, epoch: int) -> dict[str, float]:
        """With the epoch's own thresholds. A table's truth lacks the laws' parameters, which then have no effect."""
        population = self.model.population
        defaults = default_truth(population.parameters | population.rates)
        return defaults | dict(truth) | dict(self.observing.thresholds[epoch])

    def true_model(self, truth: Truth, epoch: int = 0) -> Hypermodel:
        """With every parameter fixed, so that no prior can change what is simulated."""
        model, values = self.model, self._values(truth, epoch)
        values.pop(model.population.rate_name, None)  # with a rate of its own, a model would count
        own: dict[str, Any] = {
            "population": model.population,
            "follow_up": self.observing.survey.epochs[epoch].follow_up,
        }
        built = Hypermodel.build(model.counterpart, values, self.observing.measurement, **own)
        return replace(built, measurement=built.measured_at(values))

    def with_priors(self) -> Hypermodel:
        """The true model with its priors, from which a calibration draws its truths."""
        model = self.model
        own: dict[str, Any] = {"truth": self.truth, "population": model.population, "mergers": self.mergers}
        own["timed"] = bool(model.rate_priors) and not model.population.rate_name
        return Hypermodel.build(model.counterpart, model.priors, self.observing.measurement, **own)

    def universe(self, truth: Truth, epoch: int = 0) -> "Universe":
        """That of the latest truth is kept, and with it what it has tabulated."""
        from siren_dist.simulation.universe import Universe

        values, latest = self._values(truth, epoch), self.kept.events.get(("universe", epoch))
        if latest is None or latest[0] is not self or latest[1].truth != values:
            true, instruments = self.true_model(truth, epoch), self.observing.instruments[epoch]
            laws = true.measurement, true.population, true.follow_up, self.population
            universe = Universe(instruments.network, instruments.waveform, true.em, values, *laws)
            latest = self.kept.events["universe", epoch] = self, universe
        return latest[1]

    def check_yield(self, truth: Truth) -> None:
        """Raise InputError if the waveform cannot describe the sources, or a channel that looks gives no siren."""
        for k in range(len(self.observing.survey.epochs)):
            self.observing.source_class.check_universe(self.universe(truth, k), self.observing.waveform)

    def injection_jobs(self, fitted: Hypermodel, n_events: int = 0) -> list[Job]:
        """Each epoch's. They serve another tool's fit of this model to so many events.

        Such tools allow a variance of ln L near 1, for which a ninth of the joint engine's injections is enough.
        """
        observing, true = self.observing, self.true_model(self.truth)
        own = true, fitted, observing.injection_count(n_events // 3), observing.seed
        return [observing.source_class.injection_job(each, *own) for each in observing.instruments]

    def selections(self) -> list[Any]:
        return [self.kept.result(job) for job in self.observing.table_jobs()]

    def rates(self, truth: Truth) -> list[dict[str, float]]:
        """Each epoch's counts in a year, by the store's names. They depend on the truth alone."""
        latest = self.kept.events.get("rates")
        if latest is None or latest[0] != truth:
            of_epoch = self.observing.source_class.yearly_rates
            rates = [
                of_epoch(x, self.true_model(truth, k), self.universe(truth, k)) for k, x in enumerate(self.selections())
            ]
            latest = self.kept.events["rates"] = dict(truth), rates
        return latest[1]

    def sirens_and_waves(self, truths: Sequence[Truth]) -> Array:
        """(2, truth, epoch): how many of each a year. For many truths of the laws it is much quicker than `rates`."""
        if len(truths) == 1 or self.population is not None:
            rates = [self.rates(truth) for truth in truths]
            return np.array(
                [[[x[name] for x in own] for own in rates] for name in ("sirens_per_year", "waves_per_year")]
            )
        yearly = np.empty((2, len(truths), len(self.observing.instruments)))
        for k, selection in enumerate(self.selections()):
            model = replace(self.with_priors(), follow_up=self.observing.survey.epochs[k].follow_up)
            for start in range(0, len(truths), _TRUTHS_AT_A_TIME):
                some = slice(start, start + _TRUTHS_AT_A_TIME)
                columns: dict[str, Any] = {name: np.array([each[name] for each in truths[some]]) for name in truths[0]}
                columns |= dict(self.observing.thresholds[k])
                yearly[:, some, k] = self.observing.source_class.sirens_and_waves(selection, model, columns)
        return yearly

    def check_population(self, size: Size, truth: Truth) -> list[str]:
        """Refuse a table that is too small or too shallow for the survey. The result is what to tell of it."""
        if self.population is None:
            return []
        from siren_dist.simulation.table_checks import check_table

        years = self.observing.survey.observed(size.years or math.inf).tolist()
        tables = map(self.observing.source_class.detection_table, self.selections())
        epochs = [(self.universe(truth, k), table, years[k]) for k, table in enumerate(tables) if years[k]]
        return [*self.population.notes, *check_table(epochs, size.n_events, self.mergers != "bright")]

    def years_to_expect(self, count: float, yearly: Array) -> float:
        """When `count` events are expected, at these yearly rates of the epochs. Infinite if the survey ends first."""
        survey = self.observing.survey
        for epoch, offset, rate in zip(survey.epochs, survey.offsets, yearly.tolist(), strict=True):
            if rate > 0 and count <= rate * epoch.years:
                return float(offset + count / rate)
            count -= rate * epoch.years if rate > 0 else 0.0
        return math.inf

    def plan(self, size: Size, truths: Sequence[Truth]) -> tuple[int, DarkPlan]:
        """The most bright events that a catalog can have, and its dark waves. The first truth is the typical one."""
        survey, has_counterpart = self.observing.survey, any(self.observing.channels)
        if size.years is not None and size.years > survey.years + 1e-9:
            raise InputError(f"{size.key} reaches {size.years:g}, and the survey ends after {survey.years:g} years.")
        if size.n_events is not None and has_counterpart and size.n_events > MAX_EVENTS:
            raise InputError(f"n_events is {size.n_events}: give a value from 1 to {MAX_EVENTS:,}.")
        plan = partial(plan_dark, self.mergers, size.key, len(survey.epochs), self.observing.source_class.working_bytes)
        if size.n_events is not None and not survey.is_timeline:  # these two need no rate
            if self.mergers == "bright":
                return size.n_events, DarkPlan(self.mergers)
            if not has_counterpart:
                return 0, plan(size.n_events, size.n_events)

        self.check_yield(truths[0])
        sirens, waves = self.sirens_and_waves(truths)
        if size.n_events is None:
            typical = longest = np.tile(survey.observed(size.years or 0.0), (len(truths), 1))
            most_bright = poisson_room(expected := (sirens * longest).sum(axis=1).max()) * has_counterpart
            if most_bright > MAX_EVENTS:
                raise InputError(
                    f"{size.years:g} years would give about {expected:,.0f} events, and a fit takes at most "
                    f"{MAX_EVENTS:,}: lower {size.key}"
                    + ", or narrow the priors that truths are drawn from" * (len(truths) > 1)
                    + "."
                )
        else:
            counted, most_bright = sirens if has_counterpart else waves, size.n_events * has_counterpart
            self._check_enough(size.n_events, counted[0])
            typical, longest = (
                np.array([self._years_observed(count, yearly) for yearly in counted])
                for count in (size.n_events, poisson_room(size.n_events))
            )
        dark = np.maximum(waves - sirens, 0.0)
        most_dark = poisson_room((dark * longest).sum(axis=1).max())
        if size.n_events is not None and not has_counterpart:
            most_dark = size.n_events
        return most_bright, plan(dark[0] @ typical[0], most_dark)

    def _years_observed(self, count: float, yearly: Array) -> Array:
        """By each epoch, until `count` events are expected. A truth that gives no event has none."""
        return self.observing.survey.observed(self.years_to_expect(count, yearly) if yearly.any() else 0.0)

    def _check_enough(self, n_events: int, yearly: Array) -> None:
        survey = self.observing.survey
        expected = yearly @ survey.observed(survey.years) if survey.years < math.inf else math.inf
        if n_events > max(expected - 4 * math.sqrt(min(expected, 1e18)), 0):
            raise InputError(
                f"The whole survey gives about {expected:.3g} events, so a catalog may well lack n_events={n_events}: "
                "lower that, lengthen the survey, or give `years` (in the command, experiment=forecast)."
            )

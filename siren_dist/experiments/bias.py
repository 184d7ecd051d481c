"""Simulated catalogs, fitted under each EM model. With truths that are drawn from the priors, it is a calibration."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from siren_dist.choices.counterparts import KNOWN
from siren_dist.choices.model_checks import check_model
from siren_dist.choices.outside import centred
from siren_dist.constants import InputError
from siren_dist.experiments.base import Shared
from siren_dist.experiments.fits import FitExperiment, FitPlan
from siren_dist.experiments.truths import Truths
from siren_dist.inference.engines import MarginalEngine
from siren_dist.inference.model import Hypermodel
from siren_dist.io.store.schema import Meaning, Row, Static
from siren_dist.library.catalog import Catalog
from siren_dist.library.jobs import Job
from siren_dist.library.simulation import Simulation, Size
from siren_dist.library.stored_catalog import injections_group, sources_groups, truth_group
from siren_dist.library.workers import WORKERS, Workers
from siren_dist.numerics.threads import one_thread
from siren_dist.status import Status

# The simulation is imported where it is used: an error in a prior is answered before Numba has loaded.
if TYPE_CHECKING:
    from siren_dist.library.realization import Realization
    from siren_dist.library.simulated_catalog import SimulatedCatalog


class Bias(FitExperiment):
    """`drawn` names the parameters whose truths each realization draws from their priors."""

    resumed_from: tuple[str, ...] = ("truth/", "catalog/")

    def __init__(self, simulation: Simulation, plan: FitPlan, realizations: int, drawn: Sequence[str] = ()) -> None:
        self.simulation, self.observing, self.realizations = simulation, simulation.observing, realizations
        priors = simulation.with_priors()
        for rate in simulation.model.rate_priors * (self.size_dimension != "years"):
            raise InputError(
                f"priors.{rate} needs an observing time, and a number of events has none: use "
                "experiment=forecast. With forecast.draw=all that is a calibration too."
            )
        self.truths = Truths(simulation.truth, {name: priors.all_priors[name] for name in drawn}, plan.seed)
        if drawn:
            check_model(priors)
        self.truths.outside_of(plan.outside, 0)  # which may refuse it
        models = {label: self._hypermodel(label, plan) for label in plan.models}
        super().__init__(plan, models, self.observing.true_values(self.truths.typical))
        self._notes = self.truths.check(self._sound_models)

    def make_room(self) -> None:
        """Find the largest catalog that any realization can have, or refuse it."""
        self._notes += self.simulation.check_population(self.size, self.truths.typical)
        drawn = map(self.truths.of, range(self.realizations if self.truths.drawn else 0))
        self._room, self.dark = self.simulation.plan(self.size, [self.truths.typical, *drawn])

    @property
    def _sound_models(self) -> Mapping[str, Hypermodel]:
        """Those whose priors must hold the truth."""
        return self.models

    def _hypermodel(self, label: str, plan: FitPlan) -> Hypermodel:
        model, simulation = plan.models[label], self.simulation
        if self.knows_the_counterpart(label):
            own = simulation.with_priors().em_parameters
            model = model.replace(priors=model.priors | {name: simulation.truth[name] for name in own})
        return self.observing.hypermodel(
            model, simulation.truth, simulation.mergers, self.size_dimension == "years", label
        )

    def knows_the_counterpart(self, label: str) -> bool:
        return label == KNOWN

    def fitted(self, label: str, catalog: Catalog) -> tuple[Hypermodel, str]:
        model, truth = self.models[label], catalog.true_values()
        if self.knows_the_counterpart(label):
            model = model.fixed_at({name: truth[name] for name in model.em_parameters})
        outside = self.truths.outside_of(self.plan.outside, catalog.realization)
        return replace(model, outside=centred(outside, truth)), label

    def check(self) -> None:
        self.simulation.check_yield(self.truths.typical)

    @property
    def size(self) -> Size:
        """That of the largest catalog."""
        return Size(n_events=max(self.sizes))

    def stages(self, catalog: "SimulatedCatalog") -> Sequence["SimulatedCatalog"]:
        """The catalog at each size."""
        return [catalog.first(n_events) for n_events in self.sizes]

    @property
    def most_events(self) -> int:
        return self._room

    @property
    def stored_samples(self) -> int:
        return min(self.observing.least_samples, self.observing.approximant.samples)

    @property
    def spreads(self) -> bool:
        return self.dark.spreads

    @property
    def rows(self) -> int:
        return self.realizations

    def coordinates(self) -> dict[str, Any]:
        own = {"sample": self.stored_samples} | self.dark.coordinates()
        if len(self.simulation.model.classes) > 1:
            own["wave"] = self.most_events + self.dark.room * (self.simulation.mergers == "all")
        return super().coordinates() | own

    def meanings(self) -> dict[str, Meaning]:
        true = {name: Meaning(x.long_name, x.units) for name, x in self.simulation.model.possible_parameters.items()}
        return {"epoch": Meaning("index of the survey's epoch")} | true | super().meanings()

    def attributes(self) -> dict[str, Any]:
        observing = self.observing
        own: dict[str, Any] = {
            "counterpart": observing.laws["counterpart"],
            "observing": observing.record(),
            "true_laws": observing.laws,
        }
        if (table := self.simulation.population) is not None:
            own["population"] = {
                "file": Path(table.where).name,
                "years": table.years,
                "rows": len(table),
                "merger_rate": None,
            }
        return (
            super().attributes()
            | own
            | ({"survey": observing.survey.outline()} if observing.survey.is_timeline else {})
        )

    def fingerprint(self) -> dict[str, str]:
        table = self.simulation.population
        return super().fingerprint() | ({} if table is None else {"population": table.digest})

    def notes(self) -> list[str]:
        networks = dict.fromkeys(note for epoch in self.observing.survey.epochs for note in epoch.notes)
        return [*self._notes, *self.dark.notes(), *networks]

    def row_bytes(self) -> int:
        columns = len(self.observing.approximant.free) + 2
        events = self.most_events * (4 * columns * self.stored_samples + 400)
        return super().row_bytes() + events + self.dark.row_bytes()

    def worker_bytes(self) -> int:
        samples = self.observing.approximant_for(self.plan.engine).samples
        return super().worker_bytes() + 100 * samples * self.most_events + self.dark.worker_bytes()

    @property
    def rehearsals(self) -> tuple[str, ...]:
        fits_bright_sirens = any(self.observing.channels) and isinstance(self.plan.engine, MarginalEngine)
        return ("likelihood", "event", "sampler") if fits_bright_sirens else ()

    def _jobs(self) -> dict[str, Job]:
        tables, found = self.observing.table_jobs(), self.simulation.injection_jobs(self.any_model)
        jobs = {f"selection {k}": job for k, job in enumerate(tables)}
        return jobs | {f"injections {k}": job for k, job in enumerate(found)}

    def shared(self) -> dict[str, Job]:
        """But for the tables that the driver has had to make already."""
        return {name: job for name, job in self._jobs().items() if not self.simulation.kept.has(job)}

    def _remember(self, shared: Shared) -> None:
        self.simulation.kept.results += [(job, shared[name]) for name, job in self.shared().items() if name in shared]

    def static(self, shared: Shared) -> Static:
        self._remember(shared)
        jobs = self.simulation.injection_jobs(self.any_model)
        return injections_group([self.simulation.kept.result(job) for job in jobs])

    def common_key(self) -> Any:
        observing, model = self.observing, self.simulation.model
        follow_ups = [epoch.follow_up if observing.channels.kilonova else None for epoch in observing.survey.epochs]
        laws = model.counterpart, model.population, observing.measurement, self.simulation.population
        return observing.instruments, observing.thresholds, follow_ups, laws, self.truths

    def common(self, row: int, shared: Shared) -> "Realization":
        from siren_dist.library.realization import Realization

        self._remember(shared)
        return Realization(self.simulation, row, self.truths.of(row))

    def resumed(self, common: "Realization", stored: Row) -> tuple["Bias", "Realization"]:
        from siren_dist.experiments.stored_realization import resumed

        return self, resumed(replace(common, simulation=self.simulation), stored)

    def contradiction(self, row: int, stored: Row) -> str | None:
        from siren_dist.experiments.stored_realization import contradiction

        return super().contradiction(row, stored) or contradiction(self.common(row, {}), stored)

    @one_thread()
    def compute(self, row: int, shared: Shared, common: "Realization") -> Row:
        from siren_dist.library.bright_events import events_group

        self._remember(shared)
        realization = replace(common, simulation=self.simulation)  # `common` may be another job's
        realization.kept.workers = shared.get(WORKERS, Workers())
        is_timeline = self.observing.survey.is_timeline
        stored = truth_group(realization.truth, (), is_timeline)
        try:
            stored = truth_group(realization.truth, realization.rates, is_timeline)
            catalog = realization.catalog(self.size)
            stored |= sources_groups(catalog)
            if catalog.n_bright:
                posteriors = catalog.bright_posteriors(self.observing.approximant_for(self.plan.engine))
                stored["events"] = events_group(posteriors, self.stored_samples)
                if "sky_area" in stored["events"]:  # an area that a cut was made on stays
                    stored["catalog"].setdefault("sky_area", stored["events"]["sky_area"])
            if "dark" in stored and catalog.mergers == "all":
                stored["dark"] |= {name: (("dark_event",), x) for name, x in catalog.dark_data().items()}
            return stored | self.fit(self.stages(catalog))
        except Exception as error:  # what was made so far is kept, to show what went wrong
            return stored | self.failed(Status.of_error(error))

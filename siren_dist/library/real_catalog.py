"""A catalog of real events. It holds each one's samples, and the observing runs that found them."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from siren_dist.choices.limits import MERGERS
from siren_dist.choices.populations import chosen_sources
from siren_dist.constants import YEAR_S, Array, InputError
from siren_dist.inference.census import Thresholds
from siren_dist.inference.engine import Engine, FitSettings
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.siren import DarkSiren
from siren_dist.library.catalog import SAMPLE_COLUMNS, Catalog
from siren_dist.library.columns import Columns
from siren_dist.library.display import count_progress, showing_progress
from siren_dist.library.faint_events import too_faint, with_suited_cut
from siren_dist.library.jobs import Job, Kept, random_stream
from siren_dist.library.model import Model
from siren_dist.library.observing_runs import ObservingRun, check_covered, check_times, usable_injections
from siren_dist.library.real_classes import check_classes_of, injections_by_class, mixed_event
from siren_dist.library.real_sirens import RealSiren, check_siren, is_of_black_holes, naming, with_inclination
from siren_dist.library.selections import Instruments
from siren_dist.library.several_classes import source_class
from siren_dist.library.source_classes import SOURCE_CLASSES, SourceClass
from siren_dist.models.follow_up import FollowUp
from siren_dist.models.measurement import Measurement
from siren_dist.models.merger_classes import CLASSES
from siren_dist.models.parameters import default_truth
from siren_dist.numerics.threads import one_thread
from siren_dist.status import Status

if TYPE_CHECKING:
    import pandas as pd

    from siren_dist.inference.lattice.points import WeightedPoints
    from siren_dist.inference.marginal.dark_event import DarkEvent
    from siren_dist.inference.mixtures.mixture import EventMixture

OF_ALL_EVENTS = ("peculiar_velocity", "lensing", "lensing_law")  # the other keys of `measurement` are each event's own


class Term(NamedTuple):
    """One selection term: the events of one run that have the same thresholds of their own."""

    run: int
    thresholds: Thresholds


@dataclass(frozen=True, eq=False, repr=False)
class RealCatalog(Catalog):
    """`events` are in the list's order. The terms of bright events come first, since most fits need no others."""

    events: Sequence[RealSiren]
    runs: Sequence[ObservingRun]
    terms: Sequence[Term]
    mergers: str
    follow_up: FollowUp
    fixed: Mapping[str, float]  # the values of parameters that have no prior, such as the instruments' thresholds
    waveform: str  # these three make a network's selection term
    n_injections: int
    seed: int
    left_out: Sequence[str] = ()  # the dark events that were not read
    is_whole: bool = True  # it holds all that its runs found
    kept: Kept = field(default_factory=Kept)

    truth = None
    realization = 0
    fit_settings = FitSettings(effective_samples=10_000, draws=10_000)

    @property
    def bright(self) -> list[RealSiren]:
        return [real for real in self.events if not real.event.is_dark]

    @property
    def dark(self) -> list[RealSiren]:
        return [real for real in self.events if real.event.is_dark]

    @property
    def n_bright(self) -> int:
        return len(self.bright)

    def __len__(self) -> int:
        return len(self.events)

    def _between(self, first: int, end: int) -> "RealCatalog":
        return replace(self, events=self.events[first:end], is_whole=False)

    def first(self, n_events: int) -> "RealCatalog":
        """Up to this many bright events, with the dark ones before the last. With no bright one, this many waves."""
        counted = [k for k, real in enumerate(self.events) if not (real.event.is_dark and self.n_bright)]
        return self if n_events >= len(counted) else self._between(0, counted[n_events - 1] + 1)

    def run_of(self, real: RealSiren) -> ObservingRun:
        return self.runs[self.terms[real.selection].run]

    def redshifts(self) -> Array:
        return np.array([real.event.redshift for real in self.bright])

    # What a model must agree with

    def is_bright(self) -> np.ndarray:
        return np.array([not real.event.is_dark for real in self.events])

    def suited(self, model: Model) -> Model:
        return model.for_bright_events() if self.bright else model

    def chosen_mergers(self, model: Model, mergers: str | None) -> str:
        chosen = mergers or model.usual_mergers
        if chosen in MERGERS[1:] and self.mergers == "bright":
            raise InputError(f"This catalog was read with mergers=bright: read the list with mergers={chosen}.")
        return super().chosen_mergers(model, chosen)

    def hypermodel(self, model: Model, mergers: str, label: str = "") -> Hypermodel:
        """`label` names the model in a message."""
        for key in (each.name for each in fields(Measurement) if each.name not in OF_ALL_EVENTS):
            if getattr(model.measured(), key) != getattr(Measurement(), key):
                raise InputError(f"measurement.{key} is for simulations: a real event has its own, in the list.")
        if self.follow_up.max_area and model.channels.kilonova:
            raise InputError(
                "follow_up.max_area, which telescope=rubin sets too, is for simulations: real events do not record "
                "which waves were searched. Add follow_up.max_area=null."
            )
        taken = self.bright if mergers == "bright" else self.events
        if not taken and (self.dark or self.left_out):
            raise InputError(
                "No listed event has a counterpart, and mergers=bright fits no other: add mergers=all, or for black "
                "holes sources=bbh."
            )
        if not taken:
            raise InputError("The catalog holds no event.")
        searched = any(real.event.counterpart in ("kilonova", "both") for real in taken)
        fitted = model.hypermodel(
            self.fixed, [self.follow_up], mergers, None, searched, self.observing_years() is not None
        )
        for run in dict.fromkeys(self.runs[term.run] for term in self.terms_of(fitted)):
            with naming(run.members[0]):
                if run.found:
                    (injections_by_class if fitted.has_classes else usable_injections)(
                        run.found, fitted, label or model.label
                    )
        for real in taken:
            with naming(real.event.name):
                check_siren(real, fitted, label or model.label)
                if fitted.has_classes:
                    check_classes_of(real, self.run_of(real), fitted)
                check_covered(real, self.run_of(real))
        if fitted.takes_time:
            self.check_rate(mergers)
        return fitted

    def check_rate(self, mergers: str) -> None:
        if not self.is_whole:
            raise InputError("A fit of the merger rate needs all that the observing time held: leave n_events out.")
        check_times(self.runs)
        for k, run in enumerate(self.runs if mergers == "bright" else ()):
            own = [index for index, term in enumerate(self.terms) if term.run == k]
            if len({real.selection for real in self.bright if real.selection in own} or own) > 1:
                raise InputError(
                    f"The events of {run.members[0]}'s run have different thresholds, so the number of sirens to "
                    "expect is unknown. Give them the same ones, or fit the rate with mergers=counted."
                )

    # The events

    def mixture(self, real: RealSiren) -> "EventMixture":
        """The smooth density of a bright event's samples, which is what a fit sees of it."""
        from siren_dist.inference.mixtures.mixture import fit_mixture

        def make() -> "EventMixture":
            with naming(real.event.name):
                return fit_mixture(real.siren, self._stream(real))

        return self.kept.once((real.event.name, "mixture"), make)

    def _stream(self, real: RealSiren) -> np.random.Generator:
        return random_stream(self.seed, "mixture", self.realization, real.number)

    def prepared(self, model: Hypermodel, engine: Engine) -> list[Any]:
        def prepare(real: RealSiren) -> Any:
            count_progress("events tabulated")
            mixture = self.mixture(real)
            siren = replace(real.siren, log_marginal=mixture.log_marginal)
            return engine.prepare(siren, model.measurement, partial(self._stream, real), mixture)

        purpose = type(engine), model.measurement
        tables = [self.kept.once((real.event.name, *purpose), partial(prepare, real)) for real in self.bright]
        return list(map(mixed_event, self.bright, tables)) if model.has_classes else tables

    def dark_events(self, model: Hypermodel) -> list[Any]:
        make: Any = mixed_event if model.has_classes else black_hole_points if is_of_black_holes(model) else dark_table
        return [self.kept.once((real.event.name, make), partial(make, real)) for real in self.dark]

    def dark_counts(self) -> Array:
        return np.bincount([real.selection for real in self.dark], minlength=len(self.terms)).astype(float)

    # The selection

    def terms_of(self, model: Hypermodel) -> Sequence[Term]:
        """Those that a fit needs. Unless it counts mergers, the runs with no bright event do not enter."""
        return self.terms if model.counts else self.terms[: 1 + max(real.selection for real in self.bright)]

    @property
    def thresholds(self) -> list[Thresholds]:
        return [term.thresholds for term in self.terms]

    def observing_years(self) -> Array | None:
        """Where events with their own thresholds split a run into several terms, the first has all its time."""
        if not self.is_whole or any(run.years is None for run in self.runs):
            return None
        runs = [term.run for term in self.terms]
        return np.array([self.runs[run].years if runs.index(run) == k else 0.0 for k, run in enumerate(runs)])

    def _instruments(self, run: ObservingRun) -> Instruments:
        from siren_dist.gw.waveforms.waveform import get_waveform

        assert run.network is not None
        return Instruments.of(run.network, get_waveform(self.waveform))

    def _table_job(self, run: ObservingRun, model: Hypermodel) -> Job:
        return _class_of(model).table_job(self._instruments(run), None)

    def _injection_job(self, run: ObservingRun, model: Hypermodel) -> Job:
        """Neutron stars are drawn to cover the priors, and black holes around their law's default values."""
        typical = model.fixed_at(default_truth(model.population.parameters))
        return _class_of(model).injection_job(self._instruments(run), typical, model, self.n_injections, self.seed)

    def jobs(self, model: Hypermodel, engine: Engine) -> dict[str, Job]:
        """The work behind `selections` and `found_injections`, for a caller that has it done elsewhere."""
        jobs = {}
        for k in {term.run: None for term in self.terms_of(model) if self.runs[term.run].network}:
            jobs[f"injections {k}"] = self._injection_job(self.runs[k], model)
            if engine.selection == "table":
                jobs[f"selection {k}"] = self._table_job(self.runs[k], model)
        return jobs

    def found_injections(self, run: ObservingRun, model: Hypermodel) -> Columns:
        """As a store keeps them: `draw_density` is a density in cos(theta_jn) too."""
        if run.found:
            return (
                dict(with_inclination(run.found.columns)) if model.has_classes else usable_injections(run.found, model)
            )
        return self.kept.result(self._injection_job(run, model))

    def selections(self, model: Hypermodel, engine: Engine) -> list[Any]:
        from siren_dist.inference.lattice.points import WeightedPoints, prepare_injections
        from siren_dist.inference.mixed.events import ClassSelection
        from siren_dist.inference.selection.terms import InjectionSelection

        def summed(found: Mapping[str, Array], name: str) -> Any:
            if name == "bns":
                return InjectionSelection(found)
            return WeightedPoints(**prepare_injections(_over_isotropic(found)), selection=0)

        def selection(run: ObservingRun) -> Any:
            if run.network and engine.selection == "table":
                return self.kept.result(self._table_job(run, model))
            if run.found and model.has_classes:
                by_class = injections_by_class(run.found, model)
                return ClassSelection(*(summed(by_class[name], name) if name in by_class else None for name in CLASSES))
            return summed(self.found_injections(run, model), model.population.name)

        return [selection(self.runs[term.run]) for term in self.terms_of(model)]

    def _black_holes_by_network(self) -> Iterator[tuple[ObservingRun, list[RealSiren], Job]]:
        """Each run on a network that has any black holes, with those, and the job that gives its P(detection)."""
        for run in self.runs:
            if run.network and (events := [x for x in self.dark if self.run_of(x) is run and x.has_two_black_holes]):
                yield run, events, SOURCE_CLASSES["bbh"].table_job(self._instruments(run), None)

    def with_suited_cuts(self) -> "RealCatalog":
        suited = {
            run: with_suited_cut(run, events, self.kept.result(table))
            for run, events, table in self._black_holes_by_network()
            if run.has_usual_cut
        }
        return replace(self, runs=[suited.get(run, run) for run in self.runs])

    def doubted(self, status: Status, engine: Engine) -> Status:
        faint = (too_faint(run, events, self.kept.result(job)) for run, events, job in self._black_holes_by_network())
        return status.flag(*(str(each) for each in faint if each))

    # For other tools

    def posteriors(self) -> "list[pd.DataFrame]":
        """A file's own weights are in `prior` too. The event's name is in the frame's `attrs`."""
        import pandas as pd

        frames = []
        for real in self.events:
            columns = {name: real.samples[name] for name in SAMPLE_COLUMNS if name in real.samples}
            frames.append(pd.DataFrame(columns | {"prior": real.prior}))
            frames[-1].attrs["name"] = real.event.name
        return frames

    @showing_progress("Drawing injections")
    @one_thread()
    def injections(self) -> "pd.DataFrame":
        """Of several runs, the probability is the mean over the observing time, and `run` is a further column."""
        import pandas as pd

        years = np.array([run.years for run in self.runs] if len(self.runs) > 1 else [1.0], float)
        if np.isnan(years).any():
            raise InputError("The injections of several runs are joined by their times: give each `observing_years`.")
        tables = []
        for k, (run, share) in enumerate(zip(self.runs, years / years.sum(), strict=True)):
            found = run.found.columns if run.found else self.found_injections(run, self._default_model())
            columns = _over_isotropic(found)
            columns["draw_density"] /= share
            tables.append(pd.DataFrame(columns | ({"run": k} if len(years) > 1 else {})))
        joined = pd.concat(tables, join="inner", ignore_index=True)
        if (times := self.observing_years()) is not None:
            joined.attrs["analysis_time_s"] = float(times.sum()) * YEAR_S
        return joined

    def _default_model(self) -> Hypermodel:
        """That for which a network's injections are drawn: of neutron stars, of black holes, or of every class."""
        two_holes = {real.has_two_black_holes for real in self.events}
        model = (
            Model(sources=CLASSES if len(two_holes) > 1 else "bbh") if any(two_holes) else Model(counterpart="neglect")
        )
        return model.hypermodel(self.fixed, [self.follow_up], self.chosen_mergers(model, None))

    def save(self, path: str | os.PathLike[str]) -> Path:
        from siren_dist.library.stored_events import save_real

        return save_real(self, path)

    def _facts(self) -> Mapping[str, Any]:
        counts = {"real events": len(self), "bright": self.n_bright, "dark": len(self.dark)}
        return counts | {f"run {k + 1}:": run for k, run in enumerate(self.runs)}

    def _table(self) -> "pd.DataFrame":
        import pandas as pd

        rows = {
            real.event.name: {"counterpart": real.event.counterpart, "redshift": real.event.redshift}
            | {f"median {name}": real.quantiles(real.samples[name], 0.5)[0] for name in SAMPLE_COLUMNS[:3]}
            | {"run": self.terms[real.selection].run + 1, **real.read_as, "caution": "; ".join(real.cautions)}
            for real in self.events
        }
        return pd.DataFrame.from_dict(rows, orient="index")


def _class_of(model: Hypermodel) -> SourceClass:
    return source_class(chosen_sources(list(model.population.classes)))


def _over_isotropic(found: Mapping[str, Array]) -> Columns:
    """The columns of `Catalog.injections`. An isotropic source has a density of 1/2 in cos(theta_jn)."""
    return {name: found[name] for name in SAMPLE_COLUMNS if name in found} | {"draw_density": 2 * found["draw_density"]}


def black_hole_points(real: RealSiren) -> "WeightedPoints":
    from siren_dist.inference.lattice.points import WeightedPoints, prepare_posterior

    return WeightedPoints(**prepare_posterior({**real.samples, "prior": real.prior}), selection=real.selection)


def dark_table(real: RealSiren) -> "DarkEvent":
    """From its samples themselves: a dark event's term needs none of the detail near the axis that a mixture gives."""
    from siren_dist.inference.marginal.dark_event import tabulate_dark

    siren = real.siren
    samples, distance = siren.samples, siren.samples["luminosity_distance"]
    weights = np.ones(len(distance)) if siren.weights is None else siren.weights
    geometry = np.log(distance), np.cos(samples["theta_jn"]), weights * distance ** -(1 + siren.distance_power)
    masses = samples["mass_1"], samples["mass_2"], weights
    return tabulate_dark(DarkSiren(*geometry, *masses, selection=siren.selection, sighting=siren.sighting))

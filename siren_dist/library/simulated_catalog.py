"""A simulated catalog. It holds its sources and the seeds of their noise, and observes them when it is asked to."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from siren_dist.constants import Array, InputError
from siren_dist.gw.posterior import Approximant, EventPosterior
from siren_dist.inference.census import Thresholds
from siren_dist.inference.engine import Engine
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.selection.terms import InjectionSelection, Selection
from siren_dist.library import bright_events
from siren_dist.library.catalog import SAMPLE_COLUMNS, Catalog
from siren_dist.library.columns import Columns, joined, rows_of
from siren_dist.library.dark_plan import SIMULATED_WHEN_COUNTED
from siren_dist.library.display import count_progress, showing_progress
from siren_dist.library.jobs import Job, Kept, random_stream
from siren_dist.library.model import Model
from siren_dist.library.observing import Observing
from siren_dist.library.workers import Workers
from siren_dist.models.merger_classes import CLASSES
from siren_dist.numerics.threads import one_thread
from siren_dist.simulation.catalog import SimulatedEvent
from siren_dist.status import Status

if TYPE_CHECKING:
    import pandas as pd

_EVENTS_A_PIECE = 100
_GAPS_AT_A_TIME = 2**16
Rates = Mapping[str, float]  # by the store's names, such as sirens_per_year


def dark_per_year(rates: Rates) -> float:
    return max(rates["waves_per_year"] - rates["sirens_per_year"], 1e-30)


def epoch_stream(seed: int, purpose: str, realization: int, epoch: int, *more: int) -> np.random.Generator:
    """The first epoch has the streams of a survey with one network."""
    return random_stream(seed, purpose, realization, *more, *("epoch", epoch) * (epoch > 0))


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedCatalog(Catalog):
    """Times are in years from the survey's start. `bright` and `dark` are in order of their column `arrival`."""

    observing: Observing
    realization: int
    truth: Mapping[str, float]
    rates: Sequence[Rates]  # of each epoch
    mergers: str
    bright: Columns  # its `number` names the stream of an event's noise
    dark: Columns  # under `counted`, only the first of each epoch
    found: Sequence[Job | Columns]  # each epoch's injections
    span: tuple[float, float]
    timed: bool  # its span was fixed in advance, and not by the arrival of an event
    kept: Kept = field(default_factory=Kept)

    @property
    def n_bright(self) -> int:
        return len(self.bright["arrival"])

    def __len__(self) -> int:
        return self.n_bright + len(self.dark["arrival"]) * (self.mergers == "all")

    @property
    def _arrivals(self) -> Array:
        """Of the bright events, and then of the dark ones whose data it holds."""
        return np.append(self.bright["arrival"], self.dark["arrival"])[: len(self)]

    def is_bright(self) -> np.ndarray:
        return np.argsort(self._arrivals, kind="stable") < self.n_bright

    def _within(self, span: tuple[float, float], bright: slice, timed: bool) -> "SimulatedCatalog":
        dark = rows_of(self.dark, slice(*self.dark["arrival"].searchsorted(span, "right")))
        return replace(self, bright=rows_of(self.bright, bright), dark=dark, span=span, timed=timed)

    def _between(self, first: int, end: int) -> "SimulatedCatalog":
        order = np.argsort(self._arrivals, kind="stable")
        times, bright = np.append(self.span[0], self._arrivals[order]), np.append(0, np.cumsum(order < self.n_bright))
        return self._within((times[first], times[end]), slice(bright[first], bright[end]), False)

    def until(self, years: float) -> "SimulatedCatalog":
        """All that had arrived this long after the survey's start."""
        end = min(years, self.span[1])
        return self._within((self.span[0], end), slice(self.bright["arrival"].searchsorted(end, "right")), self.timed)

    def first(self, n_events: int) -> "SimulatedCatalog":
        """All that had arrived with this many bright events, or with this many waves if there is no counterpart."""
        if not any(self.observing.channels):
            return self._between(0, n_events)
        return self._within((self.span[0], self.bright["arrival"][n_events - 1]), slice(n_events), False)

    @property
    def sources(self) -> "pd.DataFrame":
        import pandas as pd

        hidden = ("online", "number", "noise_seed", *["epoch"] * (not self.observing.survey.is_timeline))
        parts = [self.bright, *[self.dark] * (self.mergers == "all")]
        columns = joined([{name: x for name, x in part.items() if name != "online"} for part in parts], 0)
        table = pd.DataFrame({name: x for name, x in columns.items() if name not in hidden})
        for name in ("mass_1", "mass_2") if len(table) else ():
            table[f"{name}_source"] = table[name] / (1 + table["redshift"])
        if "black_holes" in table:
            table["source_class"] = np.array(CLASSES)[table["black_holes"].to_numpy(int)]
        table["has_counterpart"] = np.arange(len(table)) < self.n_bright
        return table.sort_values("arrival", kind="stable", ignore_index=True).rename_axis("event")

    def redshifts(self) -> Array:
        return np.append(self.bright.get("redshift", []), self.dark.get("redshift", []))[: len(self)]

    # The bright events

    def bright_event(self, k: int) -> SimulatedEvent:
        network = self.observing.survey.epochs[int(self.bright["epoch"][k])].network
        event = SimulatedEvent.of(self.bright, k)
        return replace(event, online=event.online[: network.n_instruments])

    def _once(self, k: int, purpose: tuple[Any, ...], make: Any) -> Any:
        """A source is known by its number and by its right ascension, which no model changes."""
        return self.kept.once((self.bright["number"][k], self.bright["ra"][k], *purpose), make)

    def bright_posteriors(self, approximant: Approximant) -> list[EventPosterior | Status]:
        """Each one's posterior, or why it has none."""

        def sample(k: int) -> EventPosterior | Status:
            count_progress("events observed")
            try:
                return bright_events.posterior_of(self.observing, self.realization, self.bright_event(k), approximant)
            except Exception as error:  # the fits that end before this event go on
                return Status.of_error(error)

        return [self._once(k, (approximant,), partial(sample, k)) for k in range(self.n_bright)]

    def prepared(self, model: Hypermodel, engine: Engine) -> list[Any]:
        approximant, assumed, events = self.observing.approximant_for(engine), model.measurement, []

        def prepare(k: int, posterior: EventPosterior) -> Any:
            count_progress("events tabulated")
            event, number = self.bright_event(k), int(self.bright["number"][k])
            siren = bright_events.siren_of(self.observing, event, posterior, assumed)
            stream = partial(random_stream, self.observing.seed, "mixture", self.realization, number)
            merger = rows_of(self.bright, slice(k, k + 1), len(event.online))
            for_engine = partial(engine.prepare, measurement=assumed, stream=stream)
            return self.observing.source_class.prepared(self.observing, merger, siren, for_engine)

        for k, posterior in enumerate(self.bright_posteriors(approximant)):
            if isinstance(posterior, Status):
                break
            events.append(self._once(k, (approximant, type(engine), assumed), partial(prepare, k, posterior)))
        return events

    def doubted(self, status: Status, engine: Engine) -> Status:
        """A fit is no sounder than the posteriors of its events."""
        for k, posterior in enumerate(self.bright_posteriors(self.observing.approximant_for(engine))):
            if (own := bright_events.status_of(posterior)).kind != "ok":
                flagged = status.flag(f"event {k}: {'; '.join(own.reasons)}")
                return replace(flagged, traceback=status.traceback or own.traceback)
        if len(self) > self.n_bright and (least := self.observing.source_class.observer(self.observing, 0).least_ess):
            ess = self.dark_data()["ess"]
            if ess.min() < least:
                return status.flag(f"event {ess.argmin()}: only {ess.min():.0f} effective points")
        return status

    # The dark waves

    def _dark_by_epoch(self) -> Iterator[tuple[Any, Columns]]:
        for k, epoch in enumerate(self.observing.survey.epochs):
            if (own := self.dark["epoch"] == k).any():
                yield (
                    self.observing.source_class.observer(self.observing, k),
                    rows_of(self.dark, own, epoch.network.n_instruments),
                )

    def _observed_dark(self) -> list[tuple[Any, list[float]]]:
        """Each one's table, and what a store keeps of it. A wave is known by the seed of its noise."""
        observed = []
        for observer, waves in self._dark_by_epoch():
            known, seeds = self.kept.once(observer, dict), waves["noise_seed"].tolist()
            if missing := [k for k, seed in enumerate(seeds) if seed not in known]:
                pieces = np.split(missing, range(_EVENTS_A_PIECE, len(missing), _EVENTS_A_PIECE))
                task, key = f"observing {len(missing):,} dark mergers", f"waves-{seeds[missing[0]]:.0f}-{len(missing)}"
                done = self.kept.workers.map(task, key, observer.observe, [(rows_of(waves, rows),) for rows in pieces])
                for rows in pieces:
                    arrays = done.pop(0)
                    stored = np.column_stack([arrays[name] for name in observer.stored]).tolist()
                    known.update(
                        zip([seeds[k] for k in rows], zip(observer.tables(arrays), stored, strict=True), strict=True)
                    )
            observed += [known[seed] for seed in seeds]
        return observed

    def dark_events(self, model: Hypermodel | None = None) -> list[Any]:
        return [table for table, _ in self._observed_dark()]

    def dark_data(self) -> Columns:
        """What a store keeps of their data."""
        names = self.observing.source_class.observer(self.observing, 0).stored
        stored = np.reshape([values for _, values in self._observed_dark()], (-1, len(names)))
        return dict(zip(names, stored.T, strict=True))

    def dark_counts(self) -> Array:
        epochs = len(self.observing.survey.epochs)
        counts = np.bincount(self.dark["epoch"].astype(int), minlength=epochs)
        return counts + np.array([self._unsimulated(k) for k in range(epochs)], float)

    def _unsimulated(self, epoch: int) -> int:
        """Under `counted`, an epoch's later dark waves are only arrival times, at the rate of the network's table."""
        if self.mergers != "counted":
            return 0
        yearly, count = dark_per_year(self.rates[epoch]), 0
        start, end = (self.observing.survey.observed(time)[epoch] for time in self.span)
        rng, reached = (
            epoch_stream(self.observing.seed, "later dark", self.realization, epoch),
            SIMULATED_WHEN_COUNTED / yearly,
        )
        while reached < end:
            arrivals = reached + np.cumsum(rng.standard_exponential(_GAPS_AT_A_TIME)) / yearly
            count, reached = count + int(arrivals.searchsorted(end) - arrivals.searchsorted(start)), arrivals[-1]
        return count

    # The selection

    def hypermodel(self, model: Model, mergers: str) -> Hypermodel:
        for rate in model.rate_priors * (not self.timed):
            raise InputError(
                f"priors.{rate} needs an observing time, and a catalog of so many events has none: simulate it "
                "with `years`, and fit all of it or `catalog.until(years)`."
            )
        return self.observing.hypermodel(model, self.truth, mergers, self.timed)

    def selections(self, model: Hypermodel, engine: Engine) -> list[Selection]:
        epochs = self.bright["epoch"] if self.n_bright and model.mergers != "all" else ()  # `all` needs no cut
        counts = np.bincount(np.array(epochs, int), minlength=len(self.observing.instruments)).tolist()
        tables = [self.kept.result(job) for job in self.observing.table_jobs(counts)]
        if engine.selection == "table":
            return tables
        summed: list[Selection] = []
        count = self.observing.injection_count(self.n_bright)
        jobs = [each.injection_job(model, count, self.observing.seed) for each in self.observing.instruments]
        for table, found in zip(tables, map(self.kept.result, jobs), strict=True):
            passing = {"localised": table.detection.localised_share(found)} if table.localised else {}
            summed.append(InjectionSelection(found | passing))
        return summed

    def _years(self) -> Array:
        return self.observing.survey.observed(self.span[1]) - self.observing.survey.observed(self.span[0])

    def observing_years(self) -> Array | None:
        return self._years() if self.timed else None

    @property
    def thresholds(self) -> Sequence[Thresholds]:
        return self.observing.thresholds

    @property
    def true_laws(self) -> Mapping[str, Any]:
        return self.observing.laws

    def true_values(self) -> dict[str, float]:
        return self.observing.true_values(self.truth)

    @property
    def workers(self) -> Workers | None:
        return None if type(self.kept.workers) is Workers else self.kept.workers

    # For other tools

    @showing_progress("Sampling the events")
    @one_thread()
    def posteriors(self) -> "list[pd.DataFrame]":
        import pandas as pd

        samples: list[Mapping[str, Any]] = []
        for k, posterior in enumerate(self.bright_posteriors(self.observing.approximant)):
            if isinstance(posterior, Status):
                raise InputError(f"Bright event {k} has no posterior: {'; '.join(posterior.reasons)}")
            samples.append({name: posterior.samples[name] for name in SAMPLE_COLUMNS} | {"prior": 1.0})
        for observer, waves in self._dark_by_epoch() if self.mergers == "all" else ():
            for k, seed in enumerate(waves["noise_seed"]):
                samples.append(observer.samples(waves, k, random_stream(int(seed), "samples")))
        return [pd.DataFrame(samples[k]) for k in np.argsort(self._arrivals, kind="stable")]

    def found_injections(self) -> list[Columns]:
        """Each epoch's, as a store keeps them: `draw_density` is a density in cos(theta_jn) too."""
        return [self.kept.result(each) if isinstance(each, Job) else each for each in self.found]

    def injections(self) -> "pd.DataFrame":
        """On a timeline the probability is the mean over the observing time, and `epoch` is a further column."""
        import pandas as pd

        is_timeline, tables = self.observing.survey.is_timeline, []
        shares = self._years() / self._years().sum() if is_timeline and self._years().any() else [1.0]
        for epoch, (found, share) in enumerate(zip(self.found_injections(), shares, strict=False)):
            if share > 0:  # an isotropic source has a density of 1/2 in cos(theta_jn)
                columns = {name: found[name] for name in SAMPLE_COLUMNS} | {
                    "draw_density": 2 * found["draw_density"] / share
                }
                tables.append(pd.DataFrame(columns | ({"epoch": epoch} if is_timeline else {})))
        return pd.concat(tables, ignore_index=True)

    def save(self, path: str | os.PathLike[str]) -> Path:
        from siren_dist.library.stored_catalog import save_simulated

        return save_simulated(self, path)

    def _facts(self) -> Mapping[str, Any]:
        dark = {"dark": int(self.dark_counts().sum())} if self.mergers != "bright" else {}
        networks = ", ".join(dict.fromkeys(epoch.network.name for epoch in self.observing.survey.epochs))
        facts = {"events": len(self), "bright": self.n_bright, **dark, "simulated on": networks}
        return facts | {"years": f"{self.span[1] - self.span[0]:.3g}", "counterpart": self.observing.channels}

    def _table(self) -> "pd.DataFrame":
        shown = ["arrival", "mass_1_source", "mass_2_source", "redshift", "luminosity_distance", "viewing_angle"]
        labels = ["source_class"] * ("black_holes" in self.bright | self.dark)
        return self.sources.reindex(columns=[*labels, *shown, "snr_observed", "has_counterpart"])

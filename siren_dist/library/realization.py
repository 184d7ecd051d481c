"""One realization of a simulation: its mergers, as they arrive epoch by epoch."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from siren_dist.constants import Array, InputError
from siren_dist.library.columns import Columns, joined, no_mergers, rows_of
from siren_dist.library.dark_plan import SIMULATED_WHEN_COUNTED, poisson_room
from siren_dist.library.jobs import Kept
from siren_dist.library.simulated_catalog import Rates, SimulatedCatalog, dark_per_year, epoch_stream
from siren_dist.library.simulation import Simulation, Size, Truth
from siren_dist.library.survey import Survey
from siren_dist.simulation.catalog import simulate_catalog


def bright_arrivals(survey: Survey, rates: Sequence[Rates], seed: int, realization: int, size: Size) -> list[Array]:
    """When each epoch's bright events arrive, in years from the survey's start: a Poisson process at its rate."""
    observed, wanted, arrivals = survey.observed(size.years or math.inf), size.n_events, []
    for k, (years, own) in enumerate(zip(observed.tolist(), rates, strict=True)):
        yearly = own["sirens_per_year"]
        count = poisson_room(yearly * years) if wanted is None else wanted
        waits = np.cumsum(epoch_stream(seed, "arrivals", realization, k).standard_exponential(count))
        times = waits / max(yearly, 1e-300)
        arrivals.append(survey.offsets[k] + times[times < years])
        wanted = wanted and wanted - len(arrivals[-1])
    return arrivals


def _dark_slice(process: Callable[[], Any], stream: tuple[int, str, int, int], number: int, years: float) -> Columns:
    return process().simulate(number, years, epoch_stream(*stream, number))


@dataclass(frozen=True, eq=False)
class Realization:
    """The first events of a catalog do not depend on how many follow, so the jobs of a sweep share `kept`."""

    simulation: Simulation
    index: int
    truth: Truth
    kept: Kept = field(default_factory=Kept)

    @property
    def rates(self) -> Sequence[Rates]:
        return self.simulation.rates(self.truth)

    def bright_sources(self, epoch: int, count: int) -> Columns:
        """The first `count` mergers of an epoch that are seen with a counterpart."""
        key, seed = ("bright sources", epoch), self.simulation.observing.seed
        if len(self.kept.events.get(key, {}).get("ra", ())) < count:
            universe, rng = (
                self.simulation.universe(self.truth, epoch),
                epoch_stream(seed, "catalog", self.index, epoch),
            )
            self.kept.events[key] = simulate_catalog(universe, count, rng)
        return rows_of(self.kept.events[key], slice(count))

    def _dark_sources(self, epoch: int, years: float) -> Columns:
        """An epoch's waves with no counterpart, in its first `years`."""
        simulation = self.simulation
        if simulation.mergers == "counted":
            years = min(years, SIMULATED_WHEN_COUNTED / dark_per_year(self.rates[epoch]))
        slices = []
        for name, process in simulation.observing.source_class.processes(
            simulation.universe(self.truth, epoch)
        ).items():
            stream, key = (
                (simulation.observing.seed, name, self.index, epoch),
                f"{name.replace(' ', '-')}-{epoch}-{years!r}",
            )
            with self.kept.workers.sharing(process) as shared:  # it may hold a large table
                pieces = [(shared, stream, number, years) for number in range(math.ceil(years / process.slice_years))]
                slices += self.kept.workers.map("simulating mergers", key, _dark_slice, pieces)
        waves = joined(slices, simulation.observing.survey.epochs[epoch].network.n_instruments)
        offset = simulation.observing.survey.offsets[epoch]
        waves |= {"arrival": offset + waves["arrival"], "epoch": np.full(len(waves["arrival"]), float(epoch))}
        return rows_of(waves, np.argsort(waves["arrival"], kind="stable"))

    def _bright(self, size: Size, instruments: int) -> Columns:
        observing, parts = self.simulation.observing, []
        for k, times in enumerate(bright_arrivals(observing.survey, self.rates, observing.seed, self.index, size)):
            if len(times):
                own = {"arrival": times, "epoch": np.full(len(times), float(k))}
                parts.append(self.bright_sources(k, len(times)) | own)
        bright = joined(parts, instruments)
        return bright | {"number": np.arange(len(bright["arrival"]), dtype=float)}

    def _end(self, size: Size, bright: Mapping[str, Array]) -> float:
        """Until when the dark waves are simulated."""
        simulation = self.simulation
        if size.n_events is None:
            return size.years or 0.0
        if any(simulation.observing.channels):
            return float(bright["arrival"].max(initial=0.0))
        yearly = np.array([each["waves_per_year"] for each in self.rates])
        return min(
            simulation.years_to_expect(1.02 * poisson_room(size.n_events), yearly), simulation.observing.survey.years
        )

    def catalog(self, size: Size) -> SimulatedCatalog:
        simulation, observing = self.simulation, self.simulation.observing
        instruments, has_counterpart = (
            max(each.network.n_instruments for each in observing.instruments),
            any(observing.channels),
        )
        bright = self._bright(size, instruments) if has_counterpart else no_mergers()
        end = self._end(size, bright)
        observed = observing.survey.observed(end).tolist() * (simulation.mergers != "bright")
        dark = joined([self._dark_sources(k, years) for k, years in enumerate(observed) if years > 0], instruments)
        self.kept.results[:] = [*self.kept.results, *(x for x in simulation.kept.results if not self.kept.has(x[0]))]
        held = len(bright["arrival"]) + len(dark["arrival"]) * (simulation.mergers == "all")
        found = simulation.injection_jobs(simulation.with_priors(), held)
        whole = SimulatedCatalog(
            observing,
            self.index,
            self.truth,
            self.rates,
            simulation.mergers,
            bright,
            dark,
            found,
            (0.0, end),
            True,
            self.kept,
        )
        if size.n_events is None:
            return whole
        if (count := whole.n_bright if has_counterpart else len(whole)) < size.n_events:
            raise InputError(f"The survey ended after {count} events: lower n_events, or lengthen the survey.")
        return whole.first(size.n_events)

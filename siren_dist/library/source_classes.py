"""What differs between the classes of merger in a simulation. `several_classes` has those that are mixed.

Kernels are imported where they are used, so that an error in a prior is answered before Numba has loaded.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from siren_dist.constants import Array, InputError
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.siren import Siren
from siren_dist.library.columns import Columns
from siren_dist.library.jobs import Job, random_stream
from siren_dist.library.selections import Instruments
from siren_dist.numerics.threads import one_thread

if TYPE_CHECKING:
    from siren_dist.gw.likelihood.approximant import Approximant
    from siren_dist.gw.waveforms.waveform import Waveform
    from siren_dist.library.observing import Observing
    from siren_dist.simulation.universe import Universe

_TRIAL_MASSES = 4000


class SourceClass(ABC):
    working_bytes: ClassVar[int]  # of a fit, for each wave with no counterpart

    def waveform(self, name: str) -> "Waveform":
        """That of its `Instruments`, given the key `waveform`."""
        from siren_dist.gw.waveforms.waveform import get_waveform

        return get_waveform(name)

    def check_observing(self, observing: "Observing", mergers: str) -> None:
        """Refuse a way of observing that cannot serve."""
        if mergers == "all" and any(epoch.network.snr_statistic != "observed" for epoch in observing.survey.epochs):
            raise InputError(
                "mergers=all needs waves that are detected by their data, and network.snr_statistic=optimal cuts on "
                "their true distance: use network.snr_statistic=observed, or mergers=counted."
            )

    @abstractmethod
    def check_universe(self, universe: "Universe", waveform: str) -> None:
        """Refuse sources that the waveform cannot describe, or that are never detected."""

    @abstractmethod
    def table_job(self, instruments: Instruments, max_area: float | None, n_events: int = 0) -> Job:
        """It gives the selection term that the marginal engine takes, fine enough for a fit of `n_events`."""

    @abstractmethod
    def detection_table(self, selection: Any) -> Any:
        """The chance that a wave is detected, out of that selection term."""

    @abstractmethod
    def injection_job(
        self, instruments: Instruments, true: Hypermodel, fitted: Hypermodel, count: int, seed: int
    ) -> Job:
        """It gives found injections, as a store keeps them."""

    @abstractmethod
    def yearly_rates(self, selection: Any, true: Hypermodel, universe: "Universe") -> dict[str, float]:
        """The counts in a year, by the store's names."""

    def sirens_and_waves(self, selection: Any, model: Hypermodel, truths: Mapping[str, Array]) -> tuple[Array, Array]:
        """How many of each a year, for arrays of true values within the model's priors."""
        from siren_dist.inference.selection.rates import sirens_and_waves

        return sirens_and_waves(selection, model, truths)

    @abstractmethod
    def processes(self, universe: "Universe") -> dict[str, Any]:
        """The waves with no counterpart as they arrive, by random stream: each has `slice_years` and `simulate`."""

    @abstractmethod
    def observer(self, observing: "Observing", epoch: int) -> Any:
        """What gives their data: it has `observe`, `tables`, `samples` and `stored`."""

    def bright_approximant(self, asked: "Approximant", source: Mapping[str, float]) -> "Approximant":
        """That of a merger with a counterpart."""
        return asked

    def prepared(self, observing: "Observing", merger: Columns, siren: Siren, prepare: Callable[[Siren], Any]) -> Any:
        """What a fit takes of one merger with a counterpart. `prepare` is the engine's."""
        return prepare(siren)


class NeutronStars(SourceClass):
    working_bytes = 40_000

    def check_observing(self, observing: "Observing", mergers: str) -> None:
        super().check_observing(observing, mergers)
        if mergers == "all":
            self.observer(observing, 0)

    def check_universe(self, universe: "Universe", waveform: str) -> None:
        from siren_dist.choices.waveforms import waveform_for_stars
        from siren_dist.simulation.catalog import check_yield

        if universe.merger_table is None:  # a table's masses were checked when it was read
            masses = universe.population.masses.draw(_TRIAL_MASSES, universe.truth, np.random.default_rng(0))
            waveform_for_stars(waveform, masses[0])
        if any(channel.exposure(universe.follow_up, {}) > 0 for channel in universe.counterpart.channels):
            check_yield(universe)

    def table_job(self, instruments: Instruments, max_area: float | None, n_events: int = 0) -> Job:
        return instruments.table_job(max_area, n_events)

    def detection_table(self, selection: Any) -> Any:
        return selection.detection

    def injection_job(
        self, instruments: Instruments, true: Hypermodel, fitted: Hypermodel, count: int, seed: int
    ) -> Job:
        return instruments.injection_job(fitted, count, seed)

    def yearly_rates(self, selection: Any, true: Hypermodel, universe: "Universe") -> dict[str, float]:
        from siren_dist.inference.selection.rates import yearly_rates
        from siren_dist.simulation.table_rates import table_yearly_rates

        if universe.merger_table is not None:
            return table_yearly_rates(universe, selection.detection)
        return yearly_rates(selection, true, universe.truth, universe.truth["merger_rate"])

    def processes(self, universe: "Universe") -> dict[str, Any]:
        from siren_dist.simulation.dark_catalog import DarkProcess

        return {"dark": DarkProcess.of(universe, universe.truth[universe.population.rate_name])}

    def observer(self, observing: "Observing", epoch: int) -> Any:
        from siren_dist.library.dark_events import DarkObserver

        return DarkObserver.of(observing, epoch)


class BlackHoles(SourceClass):
    working_bytes = 150_000

    @property
    def sources(self) -> str:
        """For a message."""
        return "bbh"

    def check_observing(self, observing: "Observing", mergers: str) -> None:
        from siren_dist.library.observing import choose_approximant

        super().check_observing(observing, mergers)
        if observing.waveform not in ("auto", "IMRPhenomD"):
            raise InputError(
                f"sources={self.sources} is simulated with IMRPhenomD: leave out waveform={observing.waveform}."
            )
        asked = observing.approximant
        usual = [choose_approximant(name, forecast) for name in ("refined", "exact") for forecast in (False, True)]
        if asked not in [replace(each, noise=asked.noise, samples=asked.samples) for each in usual]:
            raise InputError(
                f"sources={self.sources} always has the full likelihood, with every parameter unknown: of "
                "`approximant`, set only `noise` and `samples`."
            )

    def check_universe(self, universe: "Universe", waveform: str) -> None:
        self.processes(universe)

    def table_job(self, instruments: Instruments, max_area: float | None, n_events: int = 0) -> Job:
        return Job(_tabulate_black_holes, (instruments,))

    def detection_table(self, selection: Any) -> Any:
        return selection

    def injection_job(
        self, instruments: Instruments, true: Hypermodel, fitted: Hypermodel, count: int, seed: int
    ) -> Job:
        return Job(_inject_black_holes, (instruments, true, count, seed))

    def yearly_rates(self, selection: Any, true: Hypermodel, universe: "Universe") -> dict[str, float]:
        from siren_dist.simulation.black_hole_table import sample_black_holes

        if universe.merger_table is not None:
            waves = float(sample_black_holes(universe, universe.merger_table)["yearly"].sum())
        else:
            waves = float(self.sirens_and_waves(selection, true, universe.truth)[1][0])  # type: ignore[arg-type]
        return {"waves_per_year": waves, "sirens_per_year": 0.0}

    def sirens_and_waves(self, selection: Any, model: Hypermodel, truths: Mapping[str, Array]) -> tuple[Array, Array]:
        from siren_dist.inference.lattice.likelihood import LatticeLikelihood

        one_year = LatticeLikelihood([], [selection], model, [0], years=np.ones((1, 1)))
        waves = truths[model.population.rate_name] * one_year.expected_per_rate(truths, one_year.steps([0])[0])
        return 0 * waves, waves

    def processes(self, universe: "Universe") -> dict[str, Any]:
        from siren_dist.simulation.black_hole_table import BlackHolesOfTable
        from siren_dist.simulation.black_holes import BlackHoleProcess

        if universe.merger_table is not None:
            return {"dark": BlackHolesOfTable.of(universe, universe.merger_table)}
        return {"dark": BlackHoleProcess.of(universe, universe.truth[universe.population.rate_name])}

    def observer(self, observing: "Observing", epoch: int) -> Any:
        from siren_dist.library.black_hole_events import BlackHoleObserver

        return BlackHoleObserver.of(observing, epoch)


@functools.lru_cache(maxsize=8)
@one_thread()
def _tabulate_black_holes(instruments: Instruments) -> Any:
    from siren_dist.simulation.black_hole_selection import tabulate_black_hole_detection

    return tabulate_black_hole_detection(instruments.network)


@one_thread()
def _inject_black_holes(instruments: Instruments, true: Hypermodel, count: int, seed: int) -> dict[str, Array]:
    """They are densest where the true population is found. A store's `draw_density` is in cos(theta_jn) too."""
    from siren_dist.simulation.black_hole_selection import found_injections
    from siren_dist.simulation.black_holes import BlackHoleProcess
    from siren_dist.simulation.universe import Universe

    universe = Universe(
        instruments.network, instruments.waveform, true.em, true.fixed, true.measurement, true.population
    )
    processes = [BlackHoleProcess.of(universe.of_class(name), 1.0) for name in true.population.classes]
    found = found_injections(processes, count, random_stream(seed, "injections"))
    return found | {"draw_density": found["draw_density"] / 2}


SOURCE_CLASSES: dict[str, SourceClass] = {"bns": NeutronStars(), "bbh": BlackHoles()}

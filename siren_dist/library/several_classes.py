"""The `SourceClass` of mixed binaries, and of several classes together: each wave is weighed under every class."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from siren_dist.constants import Array, InputError
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.priors import Fixed
from siren_dist.inference.siren import Siren
from siren_dist.library.columns import Columns
from siren_dist.library.jobs import Job
from siren_dist.library.selections import Instruments
from siren_dist.library.source_classes import SOURCE_CLASSES, BlackHoles, SourceClass
from siren_dist.models.black_hole_spins import share_above
from siren_dist.models.disruption import least_spin
from siren_dist.models.merger_classes import CLASSES
from siren_dist.models.mixed_binaries import RADIUS

if TYPE_CHECKING:
    from siren_dist.gw.likelihood.approximant import Approximant
    from siren_dist.gw.waveforms.waveform import Waveform
    from siren_dist.inference.mixed.events import ClassSelection
    from siren_dist.library.observing import Observing
    from siren_dist.simulation.universe import Universe

_TRIALS, _FEWEST_DISRUPTED = 20_000, 1e-4


@dataclass(frozen=True)
class SeveralClasses(BlackHoles):
    names: tuple[str, ...]

    working_bytes = 250_000

    @property
    def sources(self) -> str:
        return self.names[0] if len(self.names) == 1 else f"[{','.join(self.names)}]"

    def waveform(self, name: str) -> "Waveform":
        from siren_dist.simulation.class_hypotheses import WAVEFORM

        return WAVEFORM

    def check_universe(self, universe: "Universe", waveform: str) -> None:
        from siren_dist.simulation.catalog import check_yield

        self.processes(universe)
        if not any(universe.exposure(channel) > 0 for channel in universe.counterpart.channels):
            return
        if "bns" not in self.names:
            masses = universe.population.classes["nsbh"].draw_masses(
                np.zeros(_TRIALS), universe.truth, np.random.default_rng(0)
            )
            if (share := share_above(least_spin(*masses, universe.truth[RADIUS])).mean()) < _FEWEST_DISRUPTED:
                raise InputError(
                    f"Only {share:.1g} of these mixed binaries leave matter outside the hole, as a counterpart needs. "
                    f"Make the holes lighter, raise truth.{RADIUS}, or use counterpart=none."
                )
        check_yield(universe)

    def table_job(self, instruments: Instruments, max_area: float | None, n_events: int = 0) -> Job:
        instruments = replace(instruments, waveform=self.waveform("auto"))
        of_stars, of_holes = instruments.table_job(max_area, n_events), super().table_job(instruments, None)
        return Job(_tabulate_classes, (instruments, self.names, of_stars, of_holes))

    def yearly_rates(self, selection: Any, true: Hypermodel, universe: "Universe") -> dict[str, float]:
        rates = {"sirens_per_year": 0.0, "waves_per_year": 0.0}
        for name, yearly in zip(self.names, _yearly(selection, true, universe.truth)[..., 0].tolist(), strict=True):
            for kind, count in zip(("sirens", "waves"), yearly, strict=True):
                rates[f"{kind}_per_year"] += count
                rates[f"{name}_{kind}_per_year"] = count
        return rates

    def sirens_and_waves(self, selection: Any, model: Hypermodel, truths: Mapping[str, Array]) -> tuple[Array, Array]:
        sirens, waves = _yearly(selection, model, truths).sum(axis=0)
        return sirens, waves

    def processes(self, universe: "Universe") -> dict[str, Any]:
        from siren_dist.simulation.dark_catalog import ClassProcess

        own = {name: SOURCE_CLASSES["bbh" if name == "bbh" else "bns"] for name in self.names}
        return {
            f"dark {name}": ClassProcess(kind.processes(universe.of_class(name))["dark"], CLASSES.index(name))
            for name, kind in own.items()
        }

    def observer(self, observing: "Observing", epoch: int) -> Any:
        from siren_dist.library.mixed_events import MixedObserver

        return MixedObserver.of(observing, epoch)

    def bright_approximant(self, asked: "Approximant", source: Mapping[str, float]) -> "Approximant":
        from siren_dist.library.mixed_events import bright_approximant

        return bright_approximant(asked, int(source["black_holes"]))

    def prepared(self, observing: "Observing", merger: Columns, siren: Siren, prepare: Callable[[Siren], Any]) -> Any:
        from siren_dist.inference.mixed.events import MixedEvent

        points, siren = self.observer(observing, siren.selection).bright(merger, 0, siren)
        return MixedEvent(points, siren.selection, siren.sighting, prepare(siren))


def source_class(sources: Any) -> SourceClass:
    """That of `Model.sources`."""
    if sources in ("bns", "bbh"):
        return SOURCE_CLASSES[sources]
    return SeveralClasses((sources,) if isinstance(sources, str) else tuple(sources))


@functools.lru_cache(maxsize=8)
def _tabulate_classes(instruments: Instruments, names: tuple[str, ...], stars: Job, holes: Job) -> "ClassSelection":
    from siren_dist.inference.mixed.events import ClassSelection
    from siren_dist.simulation.black_hole_selection import LogPower

    mixed, pairs = (holes() if name in names else None for name in CLASSES[1:])
    return ClassSelection(stars(), mixed, pairs, LogPower(instruments.network))


def _yearly(selection: "ClassSelection", model: Hypermodel, truths: Mapping[str, Any]) -> Array:
    """The sirens and the waves in a year: (class, 2, truth)."""
    from siren_dist.inference.mixed.likelihood import MixedLikelihood

    # A model that does not count has no jet_fraction, and the rates need the true one.
    model = replace(model, mergers="counted", priors={"jet_fraction": Fixed(1.0, 1.0), **model.priors})
    values = {name: truths[name] for name in model.priors if name in truths}
    return MixedLikelihood([], [selection], model, [0], None).yearly(values)[:, :, 0]

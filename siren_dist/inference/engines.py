"""The two built-in engines. Each loads its kernels on first use, so that bad input is answered without them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from siren_dist.constants import InputError
from siren_dist.inference.census import Census
from siren_dist.inference.engine import Engine, Fit, FitSettings, Stream
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.outside import GaussianOutside, Outside
from siren_dist.inference.samplers.base import Sampler
from siren_dist.inference.siren import Siren
from siren_dist.models.measurement import Measurement
from siren_dist.models.splines import SplineMasses

if TYPE_CHECKING:
    from siren_dist.inference.marginal.event_table import EventTable
    from siren_dist.inference.mixtures.mixture import EventMixture


@dataclass(frozen=True)
class MarginalEngine(Engine):
    """Each event is integrated out, and `sampler` draws the hyperparameters alone: by default, `importance`."""

    sampler: Sampler | None = None

    selection = "table"
    mergers = ("bright", "counted", "all")
    optional_priors = ("merger_rate", "lensing", "peculiar_velocity")
    takes_drift = True
    takes_classes = True
    outsides = (Outside,)

    @property
    def chosen_sampler(self) -> Sampler:
        from siren_dist.inference.samplers.importance import ImportanceSampler

        return self.sampler or ImportanceSampler()

    def samples_needed(self, asked: int) -> int:
        """It takes only the masses from them."""
        return max(asked // 8, min(asked, 500))

    def prepare(
        self, siren: Siren, measurement: Measurement, stream: Stream, mixture: "EventMixture | None" = None
    ) -> "EventTable":
        from siren_dist.inference.marginal.event_table import tabulate_event

        return tabulate_event(siren, measurement)

    def fit(
        self,
        events: Sequence["EventTable"],
        selections: Sequence[Any],
        model: Hypermodel,
        n_events: Sequence[int],
        rng: np.random.Generator,
        settings: FitSettings,
        truth: Mapping[str, float] | None = None,
        census: Census | None = None,
    ) -> list[Fit]:
        from siren_dist.inference.marginal.engine import fit_marginal

        return fit_marginal(events, selections, model, n_events, rng, settings, truth, self.chosen_sampler, census)


@dataclass(frozen=True)
class JointEngine(Engine):
    """NUTS over the hyperparameters and every event's own parameters, as in the paper."""

    selection = "injections"
    worker_bytes = 1_000_000_000
    mergers = ("bright", "counted")
    outsides = (GaussianOutside,)
    chains = 4  # R-hat needs several

    def check(self, model: Hypermodel) -> None:
        super().check(model)
        if isinstance(model.population.masses, SplineMasses):
            raise InputError("engine=joint cannot take mass_law=spline: use engine=marginal.")

    def prepare(
        self, siren: Siren, measurement: Measurement, stream: Stream, mixture: "EventMixture | None" = None
    ) -> tuple[Siren, "EventMixture"]:
        from siren_dist.inference.mixtures.mixture import fit_mixture

        return siren, mixture or fit_mixture(siren, stream())

    def fit(
        self,
        events: Sequence[tuple[Siren, "EventMixture"]],
        selections: Sequence[Any],
        model: Hypermodel,
        n_events: Sequence[int],
        rng: np.random.Generator,
        settings: FitSettings,
        truth: Mapping[str, float] | None = None,
        census: Census | None = None,
    ) -> list[Fit]:
        from siren_dist.inference.joint.engine import fit_joint

        sirens, mixtures = [event[0] for event in events], [event[1] for event in events]
        injections = [selection.injections for selection in selections]
        return fit_joint(sirens, mixtures, injections, model, n_events, rng, settings, truth, census)

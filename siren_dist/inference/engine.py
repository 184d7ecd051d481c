"""What an experiment needs of an engine, and the settings and the result of one hierarchical fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np

from siren_dist.constants import Array, InputError
from siren_dist.inference.census import Census
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.outside import Outside
from siren_dist.inference.siren import Siren
from siren_dist.models.measurement import Measurement
from siren_dist.models.parameters import SCATTERS
from siren_dist.status import Status

if TYPE_CHECKING:
    from siren_dist.inference.mixtures.mixture import EventMixture
    from siren_dist.inference.selection.terms import Selection

MIN_EFFECTIVE_SAMPLES = 500
Stream = Callable[[], np.random.Generator]  # seeded only if it is needed, since that takes long


@dataclass(frozen=True)
class FitSettings:
    effective_samples: int = 2000  # to aim for
    chains: int = 1
    draws: int = 1000  # kept for each chain
    event_draws: int = 0  # of each event's own angle and distance


@dataclass(frozen=True)
class Fit:
    status: Status
    draws: dict[str, Array] = field(default_factory=dict)  # each free parameter and log_likelihood: (chain, draw)
    summary: dict[str, float] = field(default_factory=dict)
    events: dict[str, Array] = field(default_factory=dict)  # viewing_angle (deg), luminosity_distance (Mpc)
    # Among several classes of merger: by class, each event's chance of being of it. The bright events come first.
    classes: dict[str, Array] = field(default_factory=dict)


class NoSupportError(InputError):
    """The likelihood is zero wherever the sampler looked."""


@dataclass(frozen=True)
class Engine(ABC):
    """A way from sirens to the posterior of the hyperparameters. It is pickled to the workers."""

    # What it takes as a simulated network's selection term. A file of injections is always summed.
    selection: ClassVar[Literal["table", "injections"]]
    worker_bytes: ClassVar[int] = 400_000_000
    mergers: ClassVar[tuple[str, ...]] = ("bright",)  # the values of that key which it takes
    optional_priors: ClassVar[tuple[str, ...]] = ()  # those that it takes of merger_rate, lensing and peculiar_velocity
    takes_drift: ClassVar[bool] = False  # of a mass law with redshift
    takes_classes: ClassVar[bool] = False  # mixed binaries, or several classes of merger
    outsides: ClassVar[tuple[type[Outside], ...]] = ()  # the kinds of outside knowledge that it takes
    chains: ClassVar[int] = 1  # that a fit keeps by default

    @property
    def name(self) -> str:
        return type(self).__name__.removesuffix("Engine").lower()

    def check(self, model: Hypermodel) -> None:
        """Refuse a model that this engine cannot fit."""
        if model.has_classes and not self.takes_classes:
            names = ",".join(model.population.classes)
            raise InputError(f"engine={self.name} cannot fit sources=[{names}]: use engine=marginal.")
        if model.mergers not in self.mergers and not model.em.channels:
            raise InputError(f"engine={self.name} cannot fit waves with no counterpart: use engine=marginal.")
        if model.mergers not in self.mergers:
            raise InputError(
                f"engine={self.name} cannot fit mergers={model.mergers}: use engine=marginal, or "
                f"mergers={self.mergers[-1]}."
            )
        for name in ("merger_rate", *SCATTERS):
            if name in model.all_priors and name not in self.optional_priors:
                raise InputError(f"engine={self.name} cannot fit priors.{name}: use engine=marginal, or leave it out.")
        if model.drifts and not self.takes_drift:
            raise InputError(f"engine={self.name} cannot fit {model.drifts[0]}_drift: use engine=marginal.")
        if model.outside and not isinstance(model.outside, self.outsides):
            raise InputError(f"engine={self.name} cannot take this kind of `outside`: use engine=marginal.")

    def samples_needed(self, asked: int) -> int:
        """Of a simulated event's posterior, if `approximant.samples` asks for so many."""
        return asked

    @abstractmethod
    def prepare(
        self, siren: Siren, measurement: Measurement, stream: Stream, mixture: "EventMixture | None" = None
    ) -> Any:
        """The event in the form that `fit` takes, which serves every model. A real event comes with its mixture."""

    @abstractmethod
    def fit(
        self,
        events: Sequence[Any],
        selections: Sequence["Selection"],
        model: Hypermodel,
        n_events: Sequence[int],
        rng: np.random.Generator,
        settings: FitSettings,
        truth: Mapping[str, float] | None = None,
        census: Census | None = None,
    ) -> list[Fit]:
        """One fit for each N in `n_events`, which ascend, to the first N of the prepared events.

        `Siren.selection` indexes `selections`. With a `truth`, the summaries hold biases and ranks. A `census` is
        given only if the model counts mergers.
        """


def selection_flags(n_events: int, n_eff: float, variance: float) -> list[str]:
    """Why a sum over injections is too noisy for this fit, if it is."""
    flags = []
    if not n_eff > 4 * n_events:
        flags.append(f"{n_eff:.0f} effective injections, not over 4 N")
    if not variance < 1:
        flags.append(f"the injections give ln L a variance of {variance:.2g}")
    return flags

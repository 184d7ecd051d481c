"""All that a catalog is drawn from."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from siren_dist.constants import Array
from siren_dist.gw.detectors.network import Network
from siren_dist.gw.waveforms.waveform import Waveform
from siren_dist.models.detection import EMModel
from siren_dist.models.follow_up import FollowUp
from siren_dist.models.measurement import Measurement
from siren_dist.models.merger_classes import MergerClasses
from siren_dist.models.population import Population
from siren_dist.simulation.merger_table import MergerTable


@dataclass(frozen=True)
class Universe:
    """The true models and their values, and the instruments.

    With a `merger_table` the mergers come from it, and only the cosmology from `population`.
    """

    network: Network
    waveform: Waveform
    counterpart: EMModel
    truth: Mapping[str, float]
    measurement: Measurement = field(default_factory=Measurement)
    population: Population = field(default_factory=Population)
    follow_up: FollowUp = field(default_factory=FollowUp)
    merger_table: MergerTable | None = None

    @cached_property
    def tabulated(self) -> dict[str, Any]:
        """What one catalog has worked out of this universe, and the next can use."""
        return {}

    @property
    def has_classes(self) -> bool:
        """Whether its mergers are drawn through `of_class`."""
        return isinstance(self.population, MergerClasses)

    def of_class(self, name: str) -> "Universe":
        """The same with one class of its mergers."""
        counterpart = self.counterpart.without_mass_limit() if name == "nsbh" else self.counterpart
        return replace(self, population=self.population.classes[name], counterpart=counterpart)

    def with_stars(self) -> "list[Universe]":
        """That of each class that can have a counterpart."""
        return [self.of_class(name) for name in self.population.classes if name != "bbh"]

    def exposure(self, channel: EMModel) -> float:
        """The share of the mergers that one of the counterpart's channels watches."""
        return float(channel.exposure(self.follow_up, self.truth))

    def luminosity_distance(self, z: Array) -> Array:
        """d_L in Mpc, which sets a counterpart's flux."""
        return self.population.cosmology.luminosity_distance(z, self.truth)

    def gw_distance(self, z: Array, luminosity_distance: Array, lensing_sigmas: Array | float) -> Array:
        """The distance in Mpc that a signal's amplitude shows: distance_scale Xi(z) d_L exp(sigma_lens(z) x)."""
        ratio = self.population.cosmology.propagation_ratio(z, self.truth)
        lensing = np.exp(self.measurement.lensing_std(z) * lensing_sigmas)
        return luminosity_distance * ratio * lensing * self.truth.get("distance_scale", 1.0)

"""A batch of hyperparameter points, with each part of the model tabulated for the kernels.

universe_tables   distance and the density of mergers, against redshift
channel_tables    each channel's detection probability, which `channel_product` multiplies
chirp_table       the law of the masses
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.channel_product import ChannelProduct, Factor
from siren_dist.inference.channel_tables import ANGLE_ONLY, CELL_EDGES, ChannelTables, no_channel, tabulate_channel
from siren_dist.inference.chirp_table import MassTables
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.universe_tables import (
    UniverseTables,
    for_each_point,
    redshift_rows,
    tabulate_universe,
)
from siren_dist.models.cones import solid_fraction
from siren_dist.models.detection import EMModel
from siren_dist.models.parameters import Values

_BEAM_EDGES = np.pi / 2 * np.linspace(0, 1, 1001) ** 4  # angles, dense near the axis


class Channel(NamedTuple):
    model: EMModel
    tables: ChannelTables


@dataclass(frozen=True)
class Points:
    model: Hypermodel
    values: Values  # of every parameter: a number, or an array (point,)
    universe: UniverseTables
    distance_over_z: Array  # d_L / z, on the rows of `universe`
    all_masses: MassTables
    launched_masses: MassTables  # times the factor in mass, of the one channel that may have one
    channels: tuple[Channel, ...] = ()  # those of the model, or some of them

    def __len__(self) -> int:
        return self.universe.density.shape[1]

    @classmethod
    def of(cls, model: Hypermodel, free: Values) -> "Points":
        """`free` holds the values of the free parameters, and may replace fixed ones."""
        values = model.fixed | dict(free)
        n = max(getattr(value, "size", 1) for value in values.values())
        masses = MassTables(model.population.masses, values, n, model.refinement, z_top=model.z_top)
        launched = replace(masses, channel=model.em) if model.em.depends_on_mass else masses
        return cls(model, values, *tabulate_universe(model, values, n), masses, launched)._with_channels()

    def _with_channels(self) -> "Points":
        rows = redshift_rows(self.model.z_top)[0], self.distance_over_z, len(self)
        channels = (Channel(each, tabulate_channel(each, self.values, *rows)) for each in self.model.em.channels)
        return replace(self, channels=tuple(channels))

    def of_term(self, index: int, thresholds: Mapping[str, float] | None = None) -> "Points":
        """With one selection term's own follow-up, and the thresholds that its events have of their own."""
        if not (thresholds or self.model.follow_ups):
            return self
        own = replace(self, model=self.model.of_term(index), values={**self.values, **(thresholds or {})})
        return own._with_channels() if thresholds else own

    def seen_by(self, channels: Sequence[Channel]) -> "Points":
        """The same points with only these channels."""
        return replace(self, channels=tuple(channels))

    @property
    def waves(self) -> "Points":
        """The same points, for mergers with a counterpart or without."""
        return self.seen_by(())

    def exposure(self, channel: Channel) -> Array:
        return for_each_point(channel.model.exposure(self.model.follow_up, self.values), len(self))

    @property
    def burst_exposure(self) -> Array:
        return for_each_point(self.model.follow_up.burst_exposure(self.values), len(self))

    @property
    def depends_on_mass(self) -> bool:
        return any(channel.model.depends_on_mass for channel in self.channels)

    @property
    def masses(self) -> MassTables:
        """Those of the mergers that all these channels can see."""
        return self.launched_masses if self.depends_on_mass else self.all_masses

    @property
    def tabulates_masses(self) -> bool:
        """`Hypermodel.tabulates_masses`, for the product of just these channels."""
        return self.depends_on_mass or not self.model.population.masses.is_gaussian

    @cached_property
    def _no_channel(self) -> ChannelTables:
        return no_channel(self.universe.gw_distance)

    @cached_property
    def _products(self) -> dict[tuple[bool | None, ...], ChannelProduct]:
        """Those made so far: the selection term and each run of events ask for the same few."""
        return {}

    def product(self, outcomes: Sequence[bool | None], launched: Array | None = None) -> ChannelProduct:
        """The product of the channels, given each one's `EMModel.outcome`.

        `launched` (node, point) is the mean of the factor in mass, for a channel that has one and missed.
        """
        if launched is None and (known := self._products.get(tuple(outcomes))):
            return known
        factors = []
        for channel, seen in zip(self.channels, outcomes, strict=True):
            if seen is not None:
                share = launched if launched is not None and channel.model.depends_on_mass else np.ones((2, 1))
                factors.append(Factor(channel.tables, bool(seen), share * self.exposure(channel)))
        product = ChannelProduct.of(factors, self._no_channel)
        return product if launched is not None else self._products.setdefault(tuple(outcomes), product)

    @property
    def seen_by_all(self) -> ChannelProduct:
        return self.product([True] * len(self.channels))

    def with_true_beam(self) -> "Points":
        """For the joint engine, whose events take an angle model exactly.

        In the cells that model is a staircase, which may be wider than its whole beam. So scale it to let through the
        model's own share of isotropic sources.
        """
        for model, tables in self.channels:
            if tables.kind == ANGLE_ONLY:
                middles = (_BEAM_EDGES[1:, None] + _BEAM_EDGES[:-1, None]) / 2
                exact = np.diff(solid_fraction(_BEAM_EDGES)) @ model.cones(self.values).given(0, 1).probability(
                    middles, 1
                )
                tables.in_cells[:] *= (exact / (tables.in_cells @ np.diff(CELL_EDGES, prepend=0.0)))[:, None]
        return self

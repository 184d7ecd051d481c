"""An event and a selection term, as a fit of several classes takes them: once under each class that they may be of."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.lattice.points import LatticeSelection, WeightedPoints
from siren_dist.inference.marginal.dark_event import DarkEvent, tabulate_dark
from siren_dist.inference.marginal.event_table import EventTable
from siren_dist.inference.selection.terms import Selection
from siren_dist.inference.siren import DarkSiren
from siren_dist.models.follow_up import Sighting

# ln of a network's SNR^2, up to a constant, from two detector-frame masses and the heavier body's spin
LogPower = Callable[[Array, Array, Array | float], Array]
_LOG_GPC = np.log(1e3)


@dataclass(frozen=True)
class ClassPoints(WeightedPoints):
    """A wave's likelihood under one class. `log_total` has the same scale under all the classes of that wave.

    Where a counterpart matters, the likelihood is taken as a product of a part in the masses and a part in distance and
    inclination. A neutron star's chirp mass is all but exact, and so is its wave's amplitude at a given distance.
    """

    cos_iota: Array = field(default_factory=lambda: np.zeros(0), repr=False)
    chi_1: Array | None = field(default=None, repr=False)  # the heavier body's aligned spin, where it is known

    @property
    def masses(self) -> Array:
        """(2, point), in Msun in the detector frame."""
        return np.exp(self.log_masses.astype(float))

    def mass_part(self, in_logarithms: bool) -> tuple[Array, float]:
        """Weights that sum to one, and ln of their factor. They sum a density in ln(masses), or else in the masses.

        The part in distance is then that of a prior flat in distance^2, in Gpc^2.
        """
        weights = self.shares * np.exp(2 * (self.log_distance.astype(float) - _LOG_GPC))
        weights = weights if in_logarithms else weights * self.masses.prod(axis=0)
        return weights / weights.sum(), float(np.log(weights.sum()) + self.log_total[0])

    def dark_table(self, sighting: Sighting) -> DarkEvent:
        geometry = self.log_distance.astype(float), self.cos_iota.astype(float), self.shares * self.masses.prod(axis=0)
        masses = self.masses[0], self.masses[1], self.mass_part(in_logarithms=False)[0]
        return tabulate_dark(DarkSiren(*geometry, *masses, selection=self.selection, sighting=sighting))


class MixedEvent(NamedTuple):
    points: Mapping[str, ClassPoints]  # by class
    selection: int
    sighting: Sighting
    table: EventTable | None = None  # of a bright event. Its masses are those of two neutron stars, if it may be that.


class ClassSelection(NamedTuple):
    """One epoch's or observing run's selection of each class. It is None for a class that the search did not cover."""

    bns: Selection | None
    nsbh: LatticeSelection | None
    bbh: LatticeSelection | None
    log_power: LogPower | None = None  # of a network, whose table for `bns` then serves bright mixed binaries too

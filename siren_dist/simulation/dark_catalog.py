"""The detected mergers that have no counterpart with a redshift, as they arrive. Their rate is in proportion to

    P(detected) (1 - F_burst) (1 - F_kilonova)

with the F of `catalog`. They are a Poisson process of their own beside the sirens, so those are the same with or
without them. Time is cut in slices of `_SLICE` mergers on average, and each slice can be simulated apart.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from siren_dist.models.detection import Neglect
from siren_dist.simulation import sources
from siren_dist.simulation.mergers import Mergers, mergers_seen_by
from siren_dist.simulation.observation import HOST_COLUMNS, detect, draw_found, draw_noise_seeds, sky_area_of
from siren_dist.simulation.sources import Columns
from siren_dist.simulation.universe import Universe

if TYPE_CHECKING:
    from siren_dist.simulation.black_holes import BlackHoleProcess

_SLICE = 8192


@dataclass(frozen=True)
class DarkProcess:
    universe: Universe
    mergers: Mergers  # all those within the network's reach
    slice_years: float

    @classmethod
    def of(cls, universe: Universe, merger_rate: float) -> "DarkProcess":
        """`merger_rate` is in Gpc^-3 yr^-1 at z = 0. A universe with a table of mergers has the table's rate."""
        mergers = mergers_seen_by(universe, Neglect())
        return cls(universe, mergers, _SLICE / mergers.per_year(merger_rate))

    def simulate(self, number: int, years: float, rng: np.random.Generator) -> Columns:
        """The dark mergers of one slice that arrive within `years`, in order. The first do not depend on `years`."""
        universe, max_area = self.universe, self.universe.follow_up.max_area
        detected = detect(self.mergers, rng.poisson(_SLICE), rng)
        count = len(detected["redshift"])
        detected["arrival"] = self.slice_years * (number + np.sort(rng.random(count)))
        detected["noise_seed"] = draw_noise_seeds(count, rng)
        dark = detected["arrival"] < years
        for channel in universe.counterpart.channels:
            found = draw_found(universe, channel, detected, rng)
            if channel.needs_search and max_area is not None:  # only an area that decides anything is mapped
                detected["sky_area"] = np.full(count, np.nan)
                for k in np.flatnonzero(dark & found).tolist():
                    detected["sky_area"][k] = sky_area_of(universe, detected, k)
                found &= detected["sky_area"] <= max_area
            dark &= ~found
        return sources.select({name: x for name, x in detected.items() if name not in HOST_COLUMNS}, dark)


@dataclass(frozen=True)
class ClassProcess:
    """That of one class among several. Its mergers say how many `black_holes` they have."""

    process: "DarkProcess | BlackHoleProcess"
    black_holes: int

    @property
    def slice_years(self) -> float:
        return self.process.slice_years

    def simulate(self, number: int, years: float, rng: np.random.Generator) -> Columns:
        mergers = self.process.simulate(number, years, rng)
        return mergers | {"black_holes": np.full(len(mergers["arrival"]), float(self.black_holes))}

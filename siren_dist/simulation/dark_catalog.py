"""The detected waves that have no counterpart with a redshift, as they arrive.

They are a Poisson process of their own beside the bright events, so those are the same with or without them. Time is
cut in slices of `_SLICE` mergers on average, and each slice can be simulated apart.
"""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import trapezoid

from siren_dist.constants import Array
from siren_dist.models.detection import Neglect
from siren_dist.simulation import sources
from siren_dist.simulation.catalog import Universe, also_seen, heard_waves, redshift_law

_SLICE = 8192
_OF_A_COUNTERPART = (
    "redshift_observed",
    "peculiar_velocity_measured",
    "viewing_angle_observed",
    "viewing_angle_distance",
)


@dataclass(frozen=True)
class DarkProcess:
    universe: Universe
    law: tuple[Array, Array]  # of the redshifts of all the mergers within the network's reach
    slice_years: float

    @classmethod
    def of(cls, universe: Universe, merger_rate: float) -> "DarkProcess":
        """`merger_rate` is in Gpc^-3 yr^-1 at z = 0."""
        z, density = redshift_law(universe, Neglect())
        yearly = merger_rate * universe.population.yearly_per_volume(universe.truth) * trapezoid(density, z)
        return cls(universe, (z, density), _SLICE / yearly)

    def simulate(self, number: int, years: float, rng: np.random.Generator) -> dict[str, Array]:
        """The dark waves of one slice that arrive within `years`, in order. The first do not depend on `years`."""
        universe, em, follow_up = self.universe, self.universe.counterpart, self.universe.follow_up
        waves = heard_waves(universe, Neglect(), self.law, rng.poisson(_SLICE), rng)
        count = len(waves["redshift"])
        waves["arrival"] = self.slice_years * (number + np.sort(rng.random(count)))
        waves["noise_seed"] = rng.integers(2**53, size=count).astype(float)
        dark, found = waves["arrival"] < years, np.zeros(count, bool)
        if burst := em.burst_channel:
            dark &= ~(
                also_seen(universe, burst, waves, rng) & (rng.random(count) < follow_up.burst_exposure(universe.truth))
            )
        if kilonova := em.kilonova_channel:
            found = also_seen(universe, kilonova, waves, rng) & (rng.random(count) < follow_up.share)
        if kilonova and follow_up.max_area is not None:
            from siren_dist.simulation.localisation import area_of

            waves["sky_area"] = np.full(count, np.nan)
            for k in np.flatnonzero(dark & found).tolist():
                noise = np.random.default_rng(int(waves["noise_seed"][k]))
                waves["sky_area"][k] = area_of(universe.network, universe.waveform, waves, k, noise)
            found &= waves["sky_area"] <= follow_up.max_area
        return sources.select({name: x for name, x in waves.items() if name not in _OF_A_COUNTERPART}, dark & ~found)

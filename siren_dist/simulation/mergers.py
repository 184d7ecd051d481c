"""Where mergers come from: the population's laws, or a table of it.

A narrow jet shows one merger in hundreds, so mergers are drawn already weighted by one channel's chance of seeing them:

    from the laws    p(z, angle) ~ R(z) / (1+z) dVc/dz  sin(angle) P(seen | angle, z)
    from a table     p(row, angle) ~ weight  sin(angle) P(seen | angle, z),   or with the row's own angle if it has one

Those beyond the network's reach are left out.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.integrate import trapezoid

from siren_dist.constants import Array, InputError
from siren_dist.models.cones import inverse_cdf
from siren_dist.models.detection import EMModel
from siren_dist.simulation import sources
from siren_dist.simulation.merger_table import MergerTable
from siren_dist.simulation.sources import Columns
from siren_dist.simulation.universe import Universe

_MOST_MAGNIFIED = -5.0  # in standard deviations of lensing
_REDSHIFT_NODES = 4096


def no_event(channel: EMModel, why: str) -> InputError:
    if channel.kilonova_channel:
        cure = "Raise truth.limiting_magnitude, or make truth.kilonova_magnitude more negative."
        return InputError(f"The search finds no kilonova: {why}. {cure}")
    threshold = "photon_flux_threshold" if "photon_flux_threshold" in channel.parameters else "flux_threshold"
    cure = f"Raise truth.log10_A0, lower truth.{threshold} or network.snr_threshold, or widen the jet's limits."
    return InputError(f"The jet yields no event: {why}. {cure}")


def _within_reach(
    universe: Universe, z: Array, luminosity_distance: Array, mean_mass_source: Array | float
) -> np.ndarray:
    farthest = sources.farthest_distance(universe.network, universe.waveform, mean_mass_source * (1 + z))
    return universe.gw_distance(z, luminosity_distance, _MOST_MAGNIFIED) < farthest


def _redshift_range(universe: Universe, channel: EMModel) -> tuple[float, float]:
    low, high = channel.redshift_range(universe.truth)
    if low >= high:
        raise InputError(f"truth.z_min is {low:g} and truth.z_max is {high:g}: put z_max above z_min.")
    return float(low), float(high)


@dataclass(frozen=True)
class MergersOfLaws:
    """The mergers that one channel can see, with their density in Mpc^3 on a grid that ends at the reach."""

    universe: Universe
    channel: EMModel
    redshift: Array
    density: Array

    @classmethod
    def of(cls, universe: Universe, channel: EMModel) -> "MergersOfLaws":
        population, (low, high) = universe.population, _redshift_range(universe, channel)
        z = np.geomspace(max(low, 1e-8), high, 512)
        distance = universe.luminosity_distance(z)
        within = _within_reach(universe, z, distance, population.mass_bounds(universe.truth)[1])
        within &= channel.visible_share(z, distance, universe.truth) > 0
        if not within.any():
            raise no_event(channel, f"none is seen within the reach of {universe.network.name}")
        z = np.linspace(z[0], z[min(np.flatnonzero(within)[-1] + 1, len(z) - 1)], _REDSHIFT_NODES)
        distance = universe.luminosity_distance(z)
        if distance[-1] < 1:
            raise no_event(channel, "it is seen only within 1 Mpc")
        density = np.exp(population.log_redshift_density(z, distance, universe.truth))
        return cls(universe, channel, z, density * channel.visible_share(z, distance, universe.truth))

    def per_year(self, merger_rate: float) -> float:
        """At this rate in Gpc^-3 yr^-1 at z = 0."""
        per_volume = merger_rate * self.universe.population.yearly_per_volume(self.universe.truth)
        return per_volume * trapezoid(self.density, self.redshift)

    def draw(self, n: int, rng: np.random.Generator) -> Columns:
        """Redshifts, their d_L, viewing angles in rad and source-frame masses; and each one's `chance` to be kept.

        That is the channel's factor in mass, which the draw leaves out.
        """
        z = inverse_cdf(self.redshift, self.density, rng.random(n))
        distance = self.universe.luminosity_distance(z)
        angle = self.channel.draw_angles(z, distance, self.universe.truth, rng)
        mass_1, mass_2 = self.universe.population.draw_masses(z, self.universe.truth, rng)
        chance = np.exp(self.channel.log_mass_factor(mass_1 + mass_2, self.universe.truth))
        masses = {"mass_1_source": mass_1, "mass_2_source": mass_2}
        masses |= self.universe.population.draw_bodies(n, rng)
        return {"redshift": z, "distance": distance, "angle": angle, **masses, "chance": chance * (angle > 0)}


def _viewing_angle(theta_jn: Array) -> Array:
    """From the nearer pole, in rad."""
    return np.minimum(theta_jn, np.pi - theta_jn)


@dataclass(frozen=True)
class MergersOfTable:
    """The `rows` of a table that one channel can see, and how many times a year it would see each."""

    universe: Universe
    channel: EMModel
    table: MergerTable
    rows: np.ndarray
    yearly: Array

    @classmethod
    def of(cls, universe: Universe, channel: EMModel, table: MergerTable, anywhere: bool = False) -> "MergersOfTable":
        """With `anywhere`, also those beyond the network's reach."""
        (low, high), z = _redshift_range(universe, channel), table.redshift
        nodes = np.geomspace(z.min(), z.max() * 1.001, _REDSHIFT_NODES)
        node_distance = universe.luminosity_distance(nodes)
        distance, kept = np.interp(z, nodes, node_distance), (low <= z) & (z <= high)
        if not anywhere:
            kept &= _within_reach(universe, z, distance, (table.mass_1_source + table.mass_2_source) / 2)
        rows = np.flatnonzero(kept)
        total_mass = table.mass_1_source[rows] + table.mass_2_source[rows]
        if "theta_jn" in table.given:
            angle = _viewing_angle(table.given["theta_jn"][rows])
            seen = channel.probability(angle, z[rows], distance[rows], total_mass, universe.truth)
        else:
            seen = np.interp(z[rows], nodes, channel.visible_share(nodes, node_distance, universe.truth))
            seen *= np.exp(channel.log_mass_factor(total_mass, universe.truth))
        yearly = table.weight[rows] * seen / table.years
        return cls(universe, channel, table, rows[yearly > 0], yearly[yearly > 0])

    def per_year(self, merger_rate: float) -> float:
        """A table has its own rate, whatever `merger_rate` is."""
        return float(self.yearly.sum())

    def at(self, rows: np.ndarray, rng: np.random.Generator) -> Columns:
        """One merger of each of these rows, as `MergersOfLaws.draw` gives them, with all else that the table gives."""
        table, z = self.table, self.table.redshift[rows]
        given, distance = (
            {name: column[rows] for name, column in table.given.items()},
            self.universe.luminosity_distance(z),
        )
        if "theta_jn" in given:
            angle = _viewing_angle(given["theta_jn"])
        else:
            angle = self.channel.draw_angles(z, distance, self.universe.truth, rng)
        masses = {"mass_1_source": table.mass_1_source[rows], "mass_2_source": table.mass_2_source[rows]}
        chance = np.ones(len(rows)) if "theta_jn" in given else (angle > 0).astype(float)
        return (
            {"redshift": z, "distance": distance, "angle": angle, **masses, "chance": chance}
            | given
            | {"population_row": rows + 0.0}
        )

    def draw(self, n: int, rng: np.random.Generator) -> Columns:
        return self.at(self.rows[self._cumulative.searchsorted(rng.random(n) * self._cumulative[-1])], rng)

    @cached_property
    def _cumulative(self) -> Array:
        return np.cumsum(self.yearly)


Mergers = MergersOfLaws | MergersOfTable


def mergers_seen_by(universe: Universe, channel: EMModel) -> Mergers:
    """Raises InputError if there is none."""
    if (table := universe.merger_table) is None:
        return MergersOfLaws.of(universe, channel)
    mergers = MergersOfTable.of(universe, channel, table)
    if not len(mergers.rows):
        raise no_event(channel, f"none of the population's table is seen within the reach of {universe.network.name}")
    return mergers

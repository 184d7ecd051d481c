"""The mergers of black holes that could be detected at all, so that no time goes to drawing the rest.

If the rate rises steeply with redshift, only one merger in a million is detected: a heavy one that the noise helped.
So mergers are drawn in cells of redshift and of that noise, each with its primary above the least mass that the network
could detect there. Nothing that could be detected is left out, so the detected mergers follow the same law.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from siren_dist.constants import Array
from siren_dist.models.black_hole_masses import PairedMasses
from siren_dist.models.drift import DRIFT
from siren_dist.models.subclasses import overrides
from siren_dist.simulation.sources import Columns, snr_floor
from siren_dist.simulation.universe import Universe

_NOISE_EDGES = np.array([-np.inf, 0.0, 1.0, 2.0, 3.0, np.inf])  # of what the noise adds to the SNR
_MOST_MAGNIFIED = -5.0  # in standard deviations of lensing


@dataclass(frozen=True)
class Candidates:
    """The arrays are (cell of noise, cell of redshift), flattened."""

    universe: Universe
    edges: Array  # of the cells of redshift
    cumulative: Array  # of the candidates, in the Mpc^3 of `log_redshift_density`
    too_light: Array | None  # the share of the primaries that is left out, if the law can draw the rest alone

    @classmethod
    def of(cls, universe: Universe, z: Array, density: Array, least_total: Callable[[Array], Array]) -> "Candidates":
        """`density` is that of all the mergers on the grid z.

        `least_total(d)` is the least detector-frame total mass that can have the SNR `snr_floor` at d Mpc.
        """
        network, law, truth = universe.network, universe.population.masses, universe.truth
        is_observed = network.snr_statistic == "observed"
        least_snr = np.maximum(
            network.snr_threshold - is_observed * _NOISE_EDGES[1:, None].clip(max=99), snr_floor(network)
        )
        nearest = universe.gw_distance(z[:-1], universe.luminosity_distance(z[:-1]), _MOST_MAGNIFIED)
        lightest = least_total(nearest * least_snr / snr_floor(network)) / (2 * (1 + z[1:]))
        drifts = any(truth.get(name + DRIFT) for name in law.parameters)
        share, too_light = 1.0 * (lightest < universe.population.mass_bounds(truth)[1]), None
        if isinstance(law, PairedMasses) and not (drifts or overrides(law, PairedMasses, "draw")):
            too_light = law.share_below(lightest, truth).ravel()
            share *= 1 - too_light.reshape(share.shape)
        mergers = np.diff(ndtr(_NOISE_EDGES))[:, None] * (density[1:] + density[:-1]) / 2 * np.diff(z)
        return cls(universe, z, np.cumsum(mergers * share), too_light)

    def draw(self, n: int, rng: np.random.Generator) -> Columns:
        """Their redshifts and source-frame masses, and `snr_noise`: the observed less the optimal SNR."""
        unit, population, truth = rng.random((3, n)), self.universe.population, self.universe.truth
        cell = self.cumulative.searchsorted(unit[0] * self.cumulative[-1])
        of_noise, of_redshift = np.divmod(cell, len(self.edges) - 1)
        z = self.edges[of_redshift] + unit[1] * np.diff(self.edges)[of_redshift]
        low, high = ndtr(_NOISE_EDGES[of_noise]), ndtr(_NOISE_EDGES[of_noise + 1])
        if self.too_light is not None and isinstance(population.masses, PairedMasses):
            heavier, lighter = population.masses.draw_above(self.too_light[cell], truth, rng)
        else:
            heavier, lighter = population.draw_masses(z, truth, rng)
        noise = ndtri(low + unit[2] * (high - low))
        return {"redshift": z, "mass_1_source": heavier, "mass_2_source": lighter, "snr_noise": noise}

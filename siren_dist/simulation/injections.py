"""Found injections, with the GW cut only, drawn quasi-randomly from a law that covers the whole prior.

Distance is drawn first, then the masses at that distance, as a mixture of the mass laws and redshifts that the
prior allows there. The angle leans to the axis, where a jet's few per cent of isotropic sources are.
"""

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from siren_dist.constants import Array, InputError
from siren_dist.gw.detectors.network import Network
from siren_dist.gw.waveforms.waveform import Waveform
from siren_dist.models.cones import angle_of
from siren_dist.models.cosmology import Z_LIMIT
from siren_dist.models.drift import lever
from siren_dist.models.masses import extent_up_to
from siren_dist.models.measurement import Measurement
from siren_dist.models.parameters import Ranges, corners
from siren_dist.models.population import Population
from siren_dist.simulation import sources

_BATCH = 4096
_WIDE = 0.15  # share of the masses drawn from the wide law
_ISOTROPIC = 0.35  # share of the angles; the rest fall as 1 / (1 - cos + _CORE), out to _LEAN
_CORE, _LEAN = 5e-4, 0.2
_DRIFT_REDSHIFTS = (0.0, 0.3, 1.0, Z_LIMIT)


class DrawLaw:
    """Each `draw_*` maps unit numbers to values and their density."""

    def __init__(
        self, network: Network, waveform: Waveform, population: Population, ranges: Ranges, measurement: Measurement
    ) -> None:
        ranges = {name: (p.truth, p.truth) for name, p in population.parameters.items()} | dict(ranges)
        masses, cosmology = extent_up_to(population.masses, ranges, Z_LIMIT), population.cosmology
        self.mean, self.std = masses.centre, masses.width
        z = np.geomspace(1e-5, Z_LIMIT, 400)
        distances = [
            cosmology.gw_distance(z, p) for p in corners({name: ranges[name] for name in cosmology.parameters})
        ]
        far, near = np.max(distances, axis=0), np.min(distances, axis=0)
        lens = np.exp(3 * measurement.lensing_std(z))
        heaviest = masses.bounds[1] * (1 + z)
        limit = sources.farthest_distance(network, waveform, heaviest)
        top = np.minimum(limit, far * lens)[near / lens < limit].max()
        self.edges = np.concatenate([[0.0], np.geomspace(top * 1e-4, top, 400)])
        centres = (self.edges[1:] + self.edges[:-1]) / 2
        self.log_shift = np.array([np.log1p(np.interp(centres, d, z)) for d in (far * lens, near)])
        # The least and the greatest centre (2, cell) that a drift allows, out to each distance.
        steps, farthest = np.array(_DRIFT_REDSHIFTS), np.expm1(self.log_shift[1])
        extremes = np.transpose([extent_up_to(population.masses, ranges, each).centre for each in steps])
        self.log_mean = np.log([np.interp(lever(farthest), lever(steps), each) for each in extremes])
        # Uniform in volume nearby, and thinning where space runs out or few are found.
        typical = np.exp(self.log_shift.mean(axis=0))
        found = sources.farthest_distance(network, waveform, np.mean(self.mean) * typical)
        found *= 0.55 * sources.snr_floor(network) / network.snr_threshold
        density = centres * (centres + 0.1 * np.minimum(found, 4000)) / typical**4 / (1 + (centres / found) ** 7)
        self.cumulative = np.concatenate([[0.0], np.cumsum(density * np.diff(self.edges))])
        self.density = density / self.cumulative[-1]

    def cell_of(self, distance: Array) -> Array:
        return np.clip(np.searchsorted(self.edges, distance) - 1, 0, len(self.density) - 1)

    def draw_distance(self, unit: Array) -> tuple[Array, Array, Array]:
        distance = np.interp(unit * self.cumulative[-1], self.cumulative, self.edges)
        cell = self.cell_of(distance)
        return distance, self.density[cell], cell

    def draw_masses(self, unit: Array, cell: Array) -> tuple[Array, Array, Array]:
        """The mean mass is flat in its logarithm with soft ends; the half-difference has heavy tails."""
        spread = self.std[1] / self.mean[0] / np.sqrt(2)
        low, high = self.log_mean[:, cell] + self.log_shift[:, cell] + [[-0.02], [0.02]]
        softness = np.array([[max(spread / 4, 0.01)], [1.3 * spread]])
        wide = unit[:, 0] < _WIDE
        position = np.where(wide, unit[:, 0] / _WIDE, (unit[:, 0] - _WIDE) / (1 - _WIDE))
        log_mean = low + (high - low) * position + softness[wide.astype(int), 0] * ndtri(unit[:, 1])
        flat = (ndtr((log_mean - low) / softness) - ndtr((log_mean - high) / softness)) / (high - low)
        # Half-Cauchy in the asymmetry (m1 - m2) / (m1 + m2), from 0 to 1.
        scale = np.sqrt(np.prod(self.std) / np.prod(self.mean) / 2)
        arc = np.arctan(1 / scale)
        asymmetry = scale * np.tan(arc * unit[:, 2])
        mean = np.exp(log_mean)
        density = np.array([1 - _WIDE, _WIDE]) @ flat * scale / (arc * (scale**2 + asymmetry**2)) / (2 * mean**2)
        return mean * (1 + asymmetry), mean * (1 - asymmetry), density

    @staticmethod
    def draw_inclination(unit: Array) -> tuple[Array, Array]:
        span = np.log1p(_LEAN / _CORE)
        leaning = _CORE * np.expm1(span * (unit[:, 0] - _ISOTROPIC) / (1 - _ISOTROPIC))
        fraction = np.where(unit[:, 0] < _ISOTROPIC, unit[:, 0] / _ISOTROPIC, leaning)
        density = _ISOTROPIC + (1 - _ISOTROPIC) * (fraction < _LEAN) / (span * (fraction + _CORE))
        angle = angle_of(fraction)
        return np.where(unit[:, 1] < 0.5, angle, np.pi - angle), density / 2


def draw_injections(
    network: Network,
    waveform: Waveform,
    ranges: Ranges,
    measurement: Measurement,
    n_found: int,
    rng: np.random.Generator,
    population: Population | None = None,
) -> dict[str, Array]:
    """`n_found` detected sources, for which P(det) = sum of p_pop / draw_density.

    `draw_density` is the number drawn times their density in detector-frame mass_1 >= mass_2, distance and
    cos(theta_jn). `ranges` gives the lowest and highest value of each hyperparameter, and of each drift.
    """
    law = DrawLaw(network, waveform, population or Population(), ranges, measurement)
    n_nuisance = len(sources.NUISANCE)
    sequence = qmc.Sobol(7 + n_nuisance + network.n_instruments, seed=rng)
    batches: list[dict[str, Array]] = []
    while sum(len(batch["draw"]) for batch in batches) < n_found:
        if len(batches) > 100 + n_found:
            raise InputError(f"{network.name} finds no injection: lower network.snr_threshold.")
        unit = sequence.random(_BATCH) + 2.0**-31
        distance, distance_density, cell = law.draw_distance(unit[:, 0])
        theta_jn, angle_density = law.draw_inclination(unit[:, [1, 6]])
        mass_1, mass_2, mass_density = law.draw_masses(unit[:, [2, 4, 3]], cell)
        drawn = sources.nuisance(unit[:, 7 : 7 + n_nuisance]) | {
            "mass_1": mass_1,
            "mass_2": mass_2,
            "luminosity_distance": distance,
            "theta_jn": theta_jn,
            "draw_density": distance_density * angle_density * mass_density,
            "draw": len(batches) * _BATCH + np.arange(_BATCH),
        }
        drawn["geocent_time"][:] = sources.EPOCH_GPS  # time only turns the sky, and would undo its even cover
        valid = (mass_2 > sources.MASS_RANGE[0]) & (mass_1 < sources.MASS_RANGE[1])
        uptime, noise = unit[valid, 7 + n_nuisance :], ndtri(unit[valid, 5])
        observed = sources.observe(network, waveform, sources.select(drawn, valid), uptime, noise)
        batches.append(sources.select(*observed))
    found = sources.select(sources.concatenate(batches), slice(n_found))
    found["draw_density"] *= found["draw"][-1] + 1
    names = ("mass_1", "mass_2", "luminosity_distance", "theta_jn", "snr_optimal", "draw_density")
    return {name: found[name] for name in names}

"""The detected mergers of black holes, as they arrive, and what each one's wave says.

They are a Poisson process. Time is cut in slices of `_SLICE` candidates on average, and each can be simulated apart.
The waveform is always IMRPhenomD, and the universe's `waveform`, `counterpart` and `follow_up` are not read.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from siren_dist.constants import Array, InputError
from siren_dist.gw.detectors.network import Network
from siren_dist.gw.sky.black_holes import (
    LEAST_MASS_RATIO,
    POINTS,
    WAVEFORM,
    LikelihoodPoints,
    gaussian_spin_prior,
    observe_black_holes,
)
from siren_dist.gw.snr import noise_weighted_power
from siren_dist.gw.waveforms import taylorf2
from siren_dist.gw.waveforms.waveform import to_points
from siren_dist.models.black_hole_spins import SPIN_LIMIT, SPIN_MEAN, SPIN_STD, spin_quantile
from siren_dist.models.cones import inverse_cdf
from siren_dist.models.cosmology import Z_LIMIT
from siren_dist.models.population import Population
from siren_dist.simulation import sources
from siren_dist.simulation.black_hole_candidates import Candidates
from siren_dist.simulation.observation import draw_noise_seeds
from siren_dist.simulation.sources import Columns
from siren_dist.simulation.universe import Universe

TOTAL_MASS_RANGE = (2.0, 20_000.0)  # Msun, in the detector frame. Nothing outside counts as detected
SPIN_PRIOR = gaussian_spin_prior(SPIN_MEAN, SPIN_STD, SPIN_LIMIT)
_SLICE = 8192
_LOG_TOTAL_MASS = np.log(np.geomspace(*TOTAL_MASS_RANGE, 200))


@dataclass(frozen=True)
class BlackHoleProcess:
    """The black holes' mergers within a network's reach. `redshift_density` is unnormalised, on the grid `redshift`."""

    universe: Universe
    population: Population
    redshift: Array
    redshift_density: Array
    candidates: Candidates
    slice_years: float

    @classmethod
    def of(cls, universe: Universe, merger_rate: float) -> "BlackHoleProcess":
        """`merger_rate` is in Gpc^-3 yr^-1 at z = 0. Injections are drawn around those of any class."""
        population, truth = universe.population, universe.truth
        z = np.geomspace(1e-5, Z_LIMIT, 512)
        nearest = universe.gw_distance(z, universe.luminosity_distance(z), -5.0)
        heaviest = np.log(2 * population.mass_bounds(truth)[1] * (1 + z))
        horizon = np.interp(heaviest, _LOG_TOTAL_MASS, np.maximum.accumulate(_horizons(universe.network)))
        within = np.flatnonzero(nearest < horizon)
        if not len(within) or not merger_rate > 0:
            raise InputError(
                f"{universe.network.name} detects none of these mergers. Check {population.rate_name}, the mass law "
                "and network.snr_threshold."
            )
        z = np.linspace(1e-8, z[min(within[-1] + 1, len(z) - 1)], 16384)
        density = np.exp(population.log_redshift_density(z, universe.luminosity_distance(z), truth))
        candidates = Candidates.of(universe, z, density, functools.partial(_least_total_mass, universe.network))
        yearly = merger_rate * population.yearly_per_volume(truth) * candidates.cumulative[-1]
        return cls(universe, population, z, density, candidates, float(_SLICE / yearly))

    def draw_mergers(self, n: int, rng: np.random.Generator) -> Columns:
        """The redshifts and source-frame masses of `n` mergers, detected or not."""
        z = inverse_cdf(self.redshift, self.redshift_density, rng.random(n))
        heavier, lighter = self.population.draw_masses(z, self.universe.truth, rng)
        return {"redshift": z, "mass_1_source": heavier, "mass_2_source": lighter}

    def simulate(self, number: int, years: float, rng: np.random.Generator) -> Columns:
        """One slice's detected mergers that arrive within `years`, in order. The first do not depend on `years`."""
        detected = detect_black_holes(self.universe, self.candidates.draw(rng.poisson(_SLICE), rng), rng)
        detected["arrival"] = self.slice_years * (number + np.sort(rng.random(len(detected["redshift"]))))
        return sources.select(detected, detected["arrival"] < years)


def detect_black_holes(universe: Universe, mergers: Columns, rng: np.random.Generator) -> Columns:
    """Those of these mergers that the network detects, under bilby's names, with their SNRs and a `noise_seed`.

    `mergers` has `redshift`, `mass_1_source` and `mass_2_source`, the heavier first. Any other column is kept, and
    stands in for what would be drawn: `chi_1`, `theta_jn`, `ra` and so on.
    """
    given = dict(mergers)
    z, heavier, lighter = given["redshift"], given.pop("mass_1_source"), given.pop("mass_2_source")
    for name in sorted(given.keys() & {"chi_1", "chi_2"}):
        if (largest := np.abs(given[name]).max(initial=0)) > SPIN_LIMIT:
            raise InputError(
                f"A black hole has |{name}| = {largest:.2f}, and the likelihood of simulated black holes covers spins "
                f"up to {SPIN_LIMIT}. Leave the spins' columns out, and they are drawn."
            )
    distance = universe.luminosity_distance(z)
    wave = {"mass_1": heavier * (1 + z), "mass_2": lighter * (1 + z), "luminosity_distance_em": distance}
    wave["luminosity_distance"] = universe.gw_distance(z, distance, rng.standard_normal(len(z)))
    detected = detect_waves(universe.network, wave | given, rng)
    return detected | {"noise_seed": draw_noise_seeds(len(detected["redshift"]), rng)}


def detect_waves(network: Network, waves: Columns, rng: np.random.Generator) -> Columns:
    """As `detect_black_holes`, from the detector-frame `mass_1` and `mass_2` and the wave's `luminosity_distance`."""
    log_total = np.log(waves["mass_1"] + waves["mass_2"])
    possible = waves["luminosity_distance"] < np.interp(log_total, _LOG_TOTAL_MASS, _horizons(network), 0, 0)
    waves = sources.select(waves, possible & (waves["mass_2"] >= LEAST_MASS_RATIO * waves["mass_1"]))
    n = len(waves["mass_1"])
    drawn = sources.nuisance(rng.random((n, len(sources.NUISANCE))))
    drawn["chi_1"], drawn["chi_2"] = spin_quantile(rng.random((2, n)))
    drawn["theta_jn"] = np.arccos(rng.uniform(-1, 1, n))
    drawn |= waves | {"lambda_1": np.zeros(n), "lambda_2": np.zeros(n)}
    drawn["viewing_angle"] = np.degrees(np.minimum(drawn["theta_jn"], np.pi - drawn["theta_jn"]))
    uptime, noise = rng.random((n, network.n_instruments)), drawn.pop("snr_noise", rng.standard_normal(n))
    return sources.select(*sources.observe(network, WAVEFORM, drawn, uptime, noise))


def event_points(
    network: Network, detected: Mapping[str, Array], k: int, *, noise: bool = True, effort: int = 1
) -> LikelihoodPoints:
    """The likelihood of detected merger k, in the noise of its `noise_seed`. `effort` multiplies the points."""
    rng = np.random.default_rng(int(detected["noise_seed"][k]))
    source, online = sources.one_source(detected, k), detected["online"][k]
    return observe_black_holes(network, source, SPIN_PRIOR, rng, online, noise=noise, effort=effort)


def posterior_samples(
    network: Network, detected: Mapping[str, Array], k: int, count: int, *, noise: bool = True
) -> Columns:
    """`count` equally weighted samples of the same likelihood, with the columns of `Catalog.posteriors()`.

    Their `prior` is flat in ln mass_1, ln mass_2 and the distance, and is not normalised. They are worth about half as
    many independent ones.
    """
    points = event_points(network, detected, k, noise=noise, effort=effort_for(count))
    return equal_weights(vars(points), count, np.random.default_rng([int(detected["noise_seed"][k]), 1]))


def effort_for(samples: int) -> int:
    return -(-3 * samples // (2 * POINTS))


def equal_weights(points: Mapping[str, Array], count: int, rng: np.random.Generator) -> Columns:
    """The samples of `posterior_samples`, from the columns of `LikelihoodPoints`."""
    below = np.cumsum(points["weight"] * points["luminosity_distance"])
    chosen = rng.permutation(np.searchsorted(below[:-1] / below[-1], (np.arange(count) + rng.random()) / count))
    samples = {name: points[name][chosen] for name in ("mass_1", "mass_2", "luminosity_distance", "theta_jn")}
    return samples | {"prior": 1 / (samples["mass_1"] * samples["mass_2"])}


def _least_total_mass(network: Network, distance: Array) -> Array:
    """The detector-frame total mass in Msun below which nothing is detected at each distance. It may be infinite."""
    heavy_enough = np.maximum.accumulate(_horizons(network)).searchsorted(distance)
    return np.exp(np.concatenate([[-10.0], _LOG_TOTAL_MASS[:-1], [np.inf]])[heavy_enough])


@functools.lru_cache(maxsize=8)
def _horizons(network: Network) -> Array:
    """At each of `_LOG_TOTAL_MASS`, a distance in Mpc beyond which nothing is detected.

    The loudest binary of a total mass has equal masses and the largest spins, and is face-on above every instrument at
    once.
    """
    half = np.exp(_LOG_TOTAL_MASS) / 2
    points = to_points({"mass_1": half, "mass_2": half, "chi_1": SPIN_LIMIT, "chi_2": SPIN_LIMIT})
    power = noise_weighted_power(network, WAVEFORM, points)[0][network.sites].sum(axis=0)
    return 1.05 * 2 * taylorf2.AMPLITUDE * np.sqrt(power) / sources.snr_floor(network)

"""What the network, the counterpart's channels and the astronomers make of mergers.

Random numbers are used in a fixed order: a stored catalog can be extended only while its seed gives it again.
"""

import numpy as np

from siren_dist.constants import C_KM_S, Array
from siren_dist.models.cosmology import FlatW0Wa
from siren_dist.models.detection import DEGREE, EMModel
from siren_dist.models.parameters import default_truth
from siren_dist.simulation import sources
from siren_dist.simulation.mergers import Mergers
from siren_dist.simulation.sources import Columns
from siren_dist.simulation.universe import Universe

# The columns that only a merger with a counterpart has.
HOST_COLUMNS = ("redshift_observed", "peculiar_velocity_measured", "viewing_angle_observed", "viewing_angle_distance")


def as_sources(universe: Universe, mergers: Columns, lensing_sigmas: Array, rng: np.random.Generator) -> Columns:
    """The mergers of `Mergers.draw` under bilby's names, with whatever they leave open drawn."""
    given = {name: values for name, values in mergers.items() if name != "chance"}
    z, distance, angle = (given.pop(name) for name in ("redshift", "distance", "angle"))
    drawn = sources.nuisance(rng.random((len(z), len(sources.NUISANCE)))) | {
        "redshift": z,
        "luminosity_distance": universe.gw_distance(z, distance, lensing_sigmas),
        "luminosity_distance_em": distance,
        "viewing_angle": angle / DEGREE,
        "theta_jn": np.where(rng.random(len(z)) < 0.5, angle, np.pi - angle),
        "mass_1": given.pop("mass_1_source") * (1 + z),
        "mass_2": given.pop("mass_2_source") * (1 + z),
    }
    return drawn | given


def _host_measurements(
    universe: Universe, drawn: Columns, errors: Array, has_angle: np.ndarray, rng: np.random.Generator
) -> Columns:
    """The measured redshift and viewing angle. `errors` (2, source) are theirs, in standard deviations.

    z_observed = z + sigma_z x + (1+z) v / c,      angle_observed = angle + viewing_angle_offset + sigma_angle y

    v is the part of the peculiar velocity that is known for the host, and sigma_z holds the rest.
    """
    measurement, z, distance = universe.measurement, drawn["redshift"], drawn["luminosity_distance_em"]
    redshift = z + measurement.redshift_std(z, measurement.redshift_error) * errors[0]
    angle, columns = drawn["viewing_angle"], {}
    if measurement.peculiar_velocity_measured:
        columns["peculiar_velocity_measured"] = measurement.peculiar_velocity_measured * rng.standard_normal(len(z))
    if measurement.vlbi:  # the angle is quoted at the distance that the redshift has in the default cosmology
        quoted = FlatW0Wa().luminosity_distance(np.maximum(redshift, 1e-4), default_truth())
        angle, columns["viewing_angle_distance"] = angle * distance / quoted, quoted
    angle = angle + universe.truth.get("viewing_angle_offset", 0.0) + measurement.viewing_angle_error * errors[1]
    has_angle = has_angle & (distance <= (measurement.viewing_angle_reach or np.inf))
    redshift = redshift + (1 + redshift) * columns.get("peculiar_velocity_measured", 0.0) / C_KM_S
    return columns | {"redshift_observed": redshift, "viewing_angle_observed": np.where(has_angle, angle, np.nan)}


def detect(mergers: Mergers, n: int, rng: np.random.Generator) -> Columns:
    """Of `n` of these mergers, those that their channel sees and the network detects."""
    universe, network = mergers.universe, mergers.universe.network
    merged = mergers.draw(n, rng)
    errors = rng.standard_normal((3, n))  # of lensing, the redshift and the viewing angle
    has_angle = rng.random(n) < universe.measurement.viewing_angle_share
    drawn = as_sources(universe, merged, errors[0], rng)
    drawn |= _host_measurements(universe, drawn, errors[1:], has_angle, rng)
    seen = (rng.random(n) < merged["chance"]) & (drawn["mass_2"] > sources.MASS_RANGE[0])
    uptime, noise = rng.random((n, network.n_instruments)), rng.standard_normal(n)
    observed = sources.observe(network, universe.waveform, sources.select(drawn, seen), uptime[seen], noise[seen])
    return sources.select(*observed)


def as_channels_see(detected: Columns) -> tuple[Array, Array, Array, Array]:
    """The viewing angle in rad, z, d_L and the source-frame total mass: what a channel's probability depends on."""
    z = detected["redshift"]
    total_mass = (detected["mass_1"] + detected["mass_2"]) / (1 + z)
    return detected["viewing_angle"] * DEGREE, z, detected["luminosity_distance_em"], total_mass


def draw_found(universe: Universe, channel: EMModel, detected: Columns, rng: np.random.Generator) -> np.ndarray:
    """Which of these mergers a channel finds, each with the chance F = exposure x P. No cut on area is made."""
    seen = channel.draw_seen(*as_channels_see(detected), universe.truth, rng)
    seen &= universe.population.leaves_matter(detected, universe.truth)
    return seen & (rng.random(len(seen)) < universe.exposure(channel))


def draw_noise_seeds(count: int, rng: np.random.Generator) -> Array:
    """One for each signal's noise, so that its posterior is of the same data as its sky area. A float holds each."""
    return rng.integers(2**53, size=count).astype(float)


def sky_area_of(universe: Universe, detected: Columns, k: int) -> float:
    """The 90% area in deg2 of source k, in the noise of its `noise_seed`."""
    from siren_dist.simulation.localisation import area_of  # whose kernels only a cut on area needs

    return area_of(
        universe.network, universe.waveform, detected, k, np.random.default_rng(int(detected["noise_seed"][k]))
    )

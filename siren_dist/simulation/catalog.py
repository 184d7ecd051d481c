"""Catalogs of mergers seen both as a gravitational wave and by a counterpart.

A narrow jet shows one merger in hundreds, so redshift and angle are drawn already weighted by one channel's detection
probability. The wave's detection, the limit on mass, the other channel and the sky area are left to rejection.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.integrate import trapezoid

from siren_dist.constants import C_KM_S, Array, InputError
from siren_dist.gw.detectors.network import Network
from siren_dist.gw.waveforms.waveform import Waveform
from siren_dist.models.cones import inverse_cdf
from siren_dist.models.cosmology import FlatW0Wa
from siren_dist.models.detection import DEGREE, EMModel
from siren_dist.models.follow_up import FollowUp, Sighting
from siren_dist.models.measurement import Measurement
from siren_dist.models.parameters import default_truth
from siren_dist.models.population import Population
from siren_dist.simulation import sources

_BATCH = 1024  # fixed, so that the first events do not depend on how many are asked for
_BARREN_BATCHES = 200  # in a row without an event, before giving up
_BARREN_SEARCHES = 20_000  # waves in a row that are too poorly localised, likewise
_NEAREST_GALAXIES_MPC = 5.0
_CHECKED_SEARCHES = 1500  # the same, in the check before a run


@dataclass(frozen=True)
class Universe:
    """All that a catalog is drawn from: the true models and their values, and the instruments."""

    network: Network
    waveform: Waveform
    counterpart: EMModel
    truth: Mapping[str, float]
    measurement: Measurement = field(default_factory=Measurement)
    population: Population = field(default_factory=Population)
    follow_up: FollowUp = field(default_factory=FollowUp)


@dataclass(frozen=True)
class SimulatedEvent:
    """One merger of a catalog, and what was observed of it beside the wave."""

    source: dict[str, float]  # by bilby's names, with the redshift and the SNRs
    online: Array  # (instrument)
    snr_noise: float  # the true template's matched filter on the noise alone
    redshift_observed: float
    viewing_angle_observed: float  # deg, or NaN

    @classmethod
    def of(cls, catalog: Mapping[str, Array], event: int) -> "SimulatedEvent":
        source = {name: float(values[event]) for name, values in catalog.items() if values.ndim == 1}
        noise = source["snr_observed"] - source["snr_optimal"]
        return cls(
            source, catalog["online"][event], noise, source["redshift_observed"], source["viewing_angle_observed"]
        )

    def sighting(self, follow_up: FollowUp) -> Sighting:
        source = self.source
        localised = follow_up.max_area is None or source.get("sky_area", 0.0) <= follow_up.max_area
        return Sighting(source["has_burst"] != 0, source["has_kilonova"] == 1, localised)


def _no_event(channel: EMModel, why: str) -> InputError:
    if channel.kilonova_channel:
        cure = "Raise truth.limiting_magnitude, or make truth.kilonova_magnitude more negative."
        return InputError(f"The search finds no kilonova: {why}. {cure}")
    cure = "Raise truth.log10_A0, lower truth.flux_threshold or network.snr_threshold, or widen the jet's limits."
    return InputError(f"The jet yields no event: {why}. {cure}")


def _wave_distance(universe: Universe, z: Array, distance: Array, lens: Array | float) -> Array:
    """What the wave shows of a source at this d_L, which lensing moves by `lens` standard deviations."""
    p, ratio = universe.truth, universe.population.cosmology.propagation_ratio(z, universe.truth)
    return distance * ratio * np.exp(universe.measurement.lensing_std(z) * lens) * p.get("distance_scale", 1.0)


def _host_and_angle(
    universe: Universe,
    drawn: Mapping[str, Array],
    errors: Sequence[Array],
    measured: np.ndarray,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """The measured redshift and angle, whose `errors` are in standard deviations."""
    measurement, z, distance = universe.measurement, drawn["redshift"], drawn["luminosity_distance_em"]
    redshift = z + measurement.redshift_std(z, measurement.redshift_error) * errors[0]
    angle, columns = drawn["viewing_angle"], {}
    if measurement.peculiar_velocity_measured:
        columns["peculiar_velocity_measured"] = measurement.peculiar_velocity_measured * rng.standard_normal(len(z))
    if measurement.vlbi:  # the angle is quoted at the distance that the redshift has in the default cosmology
        quoted = FlatW0Wa().luminosity_distance(np.maximum(redshift, 1e-4), default_truth())
        angle, columns["viewing_angle_distance"] = angle * distance / quoted, quoted
    angle = angle + universe.truth.get("viewing_angle_offset", 0.0) + measurement.viewing_angle_error * errors[1]
    measured = measured & (distance <= (measurement.viewing_angle_reach or np.inf))
    redshift = redshift + (1 + redshift) * columns.get("peculiar_velocity_measured", 0.0) / C_KM_S
    return columns | {"redshift_observed": redshift, "viewing_angle_observed": np.where(measured, angle, np.nan)}


def redshift_law(universe: Universe, channel: EMModel) -> tuple[Array, Array]:
    """The density in redshift of one channel's counterparts, on a grid that ends where nothing more is detected."""
    network, population, p = universe.network, universe.population, universe.truth
    cosmology, cones = population.cosmology, channel.cones(p)
    low, high = channel.redshift_range(p)
    if low >= high:
        raise InputError(f"truth.z_min is {low:g} and truth.z_max is {high:g}: put z_max above z_min.")
    z = np.geomspace(max(low, 1e-8), high, 512)
    distance = cosmology.luminosity_distance(z, p)
    nearest = _wave_distance(universe, z, distance, -5.0)
    heaviest = population.masses.bounds_msun(p)[1] * (1 + z)
    within = nearest < sources.farthest_distance(network, universe.waveform, heaviest)
    within &= cones.visible_share(channel.apparent_distance(z, distance, p)) > 0
    if not within.any():
        raise _no_event(channel, f"none is seen where {network.name} can hear")
    z = np.linspace(z[0], z[min(np.flatnonzero(within)[-1] + 1, len(z) - 1)], 4096)
    distance = cosmology.luminosity_distance(z, p)
    if distance[-1] < 1:
        raise _no_event(channel, "it is seen only within 1 Mpc")
    visible = cones.visible_share(channel.apparent_distance(z, distance, p))
    return z, np.exp(population.log_redshift_density(z, distance, p)) * visible


def heard_waves(
    universe: Universe, em: EMModel, law: tuple[Array, Array], n: int, rng: np.random.Generator
) -> dict[str, Array]:
    """The detected waves among `n` mergers that this channel would see."""
    network, p, measurement = universe.network, universe.truth, universe.measurement
    cosmology = universe.population.cosmology
    z = inverse_cdf(*law, rng.random(n))
    distance = cosmology.luminosity_distance(z, p)
    angle = em.cones(p).draw_angles(em.apparent_distance(z, distance, p), rng)
    heavy, light = universe.population.masses.draw(n, p, rng)
    lens, *errors = rng.standard_normal((3, n))
    measured = rng.random(n) < measurement.viewing_angle_share
    drawn = sources.nuisance(rng.random((n, len(sources.NUISANCE)))) | {
        "redshift": z,
        "luminosity_distance": _wave_distance(universe, z, distance, lens),
        "luminosity_distance_em": distance,
        "viewing_angle": angle / DEGREE,
        "theta_jn": np.where(rng.random(n) < 0.5, angle, np.pi - angle),
        "mass_1": heavy * (1 + z),
        "mass_2": light * (1 + z),
    }
    drawn |= _host_and_angle(universe, drawn, errors, measured, rng)
    seen = (angle > 0) & (drawn["mass_2"] > sources.MASS_RANGE[0])
    seen &= rng.random(n) < np.exp(em.log_mass_factor(heavy + light, p))
    uptime, noise = rng.random((n, network.n_instruments)), rng.standard_normal(n)
    observed = sources.observe(network, universe.waveform, sources.select(drawn, seen), uptime[seen], noise[seen])
    return sources.select(*observed)


def also_seen(universe: Universe, em: EMModel, heard: dict[str, Array], rng: np.random.Generator) -> np.ndarray:
    """Which of these mergers the other channel sees too, if it looks."""
    p, z, (low, high) = universe.truth, heard["redshift"], em.redshift_range(universe.truth)
    distance = em.apparent_distance(z, heard["luminosity_distance_em"], p)
    launched = rng.random(len(z)) < np.exp(em.log_mass_factor((heard["mass_1"] + heard["mass_2"]) / (1 + z), p))
    return em.cones(p).draw_seen(heard["viewing_angle"] * DEGREE, distance, rng) & launched & (low <= z) & (z <= high)


def _labelled(heard: dict[str, Array], burst: np.ndarray | bool, kilonova: np.ndarray | bool) -> dict[str, Array]:
    zeros = np.zeros_like(heard["redshift"])
    return heard | {"has_burst": zeros + burst, "has_kilonova": zeros + kilonova}


def _batches(universe: Universe, rng: np.random.Generator) -> Iterator[dict[str, Array]]:
    """The sirens among `_BATCH` mergers at a time, as they would be with no cut on sky area."""
    em, follow_up = universe.counterpart, universe.follow_up
    burst, kilonova = em.burst_channel, em.kilonova_channel
    if not (burst and kilonova):
        law = redshift_law(universe, em)
        while True:
            yield _labelled(heard_waves(universe, em, law, _BATCH, rng), bool(burst), bool(kilonova))
    # The bursts, and the kilonovae that have none, in proportion to their rates.
    laws, exposure = (
        [redshift_law(universe, burst), redshift_law(universe, kilonova)],
        follow_up.burst_exposure(universe.truth),
    )
    rates = np.array([exposure, follow_up.share]) * [trapezoid(density, z) for z, density in laws]
    while True:
        count = rng.binomial(_BATCH, rates[0] / rates.sum())
        bursts = heard_waves(universe, burst, laws[0], count, rng)
        found = also_seen(universe, kilonova, bursts, rng)
        bursts = _labelled(bursts, True, found & (rng.random(len(found)) < follow_up.share))
        kilonovae = _labelled(heard_waves(universe, kilonova, laws[1], _BATCH - count, rng), False, True)
        found = also_seen(universe, burst, kilonovae, rng)
        both = sources.concatenate([bursts, sources.select(kilonovae, ~found | (rng.random(len(found)) >= exposure))])
        yield sources.select(both, rng.permutation(len(both["redshift"])))


def _after_area_cut(universe: Universe, batch: dict[str, Array], n: int, rng: np.random.Generator) -> dict[str, Array]:
    """The batch with its sky areas, as far as its n-th siren. A wave that fails the cut has no kilonova.

    Each wave keeps the seed of its noise, so that its posterior is of the same data as its area.
    """
    from siren_dist.simulation.localisation import area_of

    count = len(batch["redshift"])
    batch = batch | {"noise_seed": rng.integers(2**53, size=count).astype(float), "sky_area": np.full(count, np.nan)}
    for k, seed in enumerate(batch["noise_seed"]):
        batch["sky_area"][k] = area_of(universe.network, universe.waveform, batch, k, np.random.default_rng(int(seed)))
        batch["has_kilonova"][k] *= batch["sky_area"][k] <= universe.follow_up.max_area
        n -= bool(batch["has_burst"][k] or batch["has_kilonova"][k])
        if n <= 0:
            return sources.select(batch, slice(k + 1))
    return batch


def simulate_catalog(
    universe: Universe, n: int, rng: np.random.Generator, patience: int = _BARREN_SEARCHES
) -> dict[str, Array]:
    """The first `n` sirens in a universe. `luminosity_distance` is the one that the wave shows."""
    em, max_area = universe.counterpart, universe.follow_up.max_area
    batches: list[dict[str, Array]] = []
    found = barren = mapped = 0
    for batch in _batches(universe, rng):
        if em.kilonova_channel and max_area is not None:
            batch = _after_area_cut(universe, batch, n - found, rng)
        batches.append(sources.select(batch, batch["has_burst"] + batch["has_kilonova"] > 0))
        found += (new := len(batches[-1]["redshift"]))
        if found >= n:
            break
        barren, mapped = (0, 0) if new else (barren + 1, mapped + len(batch["redshift"]))
        if mapped >= patience or (mapped and barren == _BARREN_BATCHES):
            raise InputError(
                f"The search finds no kilonova: of {mapped:,} waves on {universe.network.name} that have one bright "
                f"enough, none is localised to {max_area:g} deg2. Raise follow_up.max_area, or add detectors."
            )
        if barren == _BARREN_BATCHES:
            raise _no_event(em, f"none of {barren * _BATCH} was detected")
    return sources.select(sources.concatenate(batches), slice(n))


def check_yield(universe: Universe) -> None:
    """Raise InputError if a channel of this universe gives no siren."""
    em = universe.counterpart
    if not em.kilonova_channel and not universe.follow_up.burst_exposure(universe.truth) > 0:
        raise InputError("The jet yields no event: truth.jet_fraction is 0. Raise it.")
    if em.kilonova_channel and not em.kilonova_channel.cones(universe.truth).depth(_NEAREST_GALAXIES_MPC) > 0:
        raise _no_event(em.kilonova_channel, f"a typical one is too faint even at {_NEAREST_GALAXIES_MPC:g} Mpc")
    for channel in filter(None, (em.burst_channel, em.kilonova_channel)):
        alone = replace(universe, counterpart=channel, measurement=Measurement())
        simulate_catalog(alone, 1, np.random.default_rng(0), _CHECKED_SEARCHES)

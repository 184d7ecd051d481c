"""What a wave with no host says of its distance, inclination and masses, in a few milliseconds.

The likelihood is taken as a product of two parts, which rest on different components of the same noise.

Distance and inclination come from the true template's `SkyMap`. Directions and arrival times are drawn from it, each
with several polarization states. A state with norm H and matched-filter SNR rho has the likelihood

    L(d) = exp(rho^2 / 2) exp(-(sqrt(H) / d - rho)^2 / 2)

so it is one point at the distance sqrt(H) / rho, and `amplitude_blur` spreads all the points alike. A simulated
wave is detected by its true template's SNR, so a state whose rho is under the threshold cannot be the true one.

The masses come from the true direction, with time and phase free.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from siren_dist.constants import Array, InputError
from siren_dist.gw.detectors.network import Network
from siren_dist.gw.likelihood.approximant import Approximant, checked_source
from siren_dist.gw.likelihood.frame import draw_noise, signal_frame
from siren_dist.gw.posterior import Observation, observe
from siren_dist.gw.sampling.intrinsic_proposal import IntrinsicProposal
from siren_dist.gw.sky.polarization import CANDIDATES, draw_polarization
from siren_dist.gw.sky.response import Sites
from siren_dist.gw.sky.series import sums_towards
from siren_dist.gw.sky.sky_map import SkyMap, true_template_map
from siren_dist.gw.waveforms.waveform import Waveform, to_masses

_DIRECTIONS, _EFFECTIVE_DIRECTIONS, _MOST_ROUNDS = 768, 150, 16
_TEMPLATES = 1024
_WIDER = 1.2  # the arrival times' proposal, over their Laplace width
_NEGLIGIBLE = 1e-7  # of the total weight
_STEPS = np.sqrt([2.0, 3.0, 5.0, 7.0, 11.0, 13.0, 17.0]) % 1  # of a Kronecker sequence
_AMPLITUDE_OFFSETS = np.linspace(-5.5, 5.5, 177)  # sigmas


@dataclass(frozen=True)
class HostlessWave:
    """Weighted points of the likelihood. Each set of weights sums to one.

    Attributes
    ----------
    log_distance, cos_iota, weights : array
        Under a prior flat in ln(distance / Mpc) and in cos(iota), and before `amplitude_blur`.
    mass_1, mass_2, mass_weights : array
        Under a prior flat in the detector-frame masses, in Msun.
    snr : float
        The states' mean rho.
    effective_directions : float
        The effective number of the directions that were drawn.
    sky_area : float
        In deg2, as `sky_map.sky_area` gives it.
    """

    log_distance: Array
    cos_iota: Array
    weights: Array
    mass_1: Array
    mass_2: Array
    mass_weights: Array
    snr: float
    effective_directions: float
    sky_area: float

    @property
    def amplitude_blur(self) -> Array:
        """(2, node): offsets in ln(distance) from a state's best one, and their shares."""
        snr = self.snr + _AMPLITUDE_OFFSETS
        kept = snr > self.snr / 4
        shares = np.exp(-(_AMPLITUDE_OFFSETS[kept] ** 2) / 2) / snr[kept]
        return np.array([np.log(self.snr / snr[kept]), shares / shares.sum()])


def _even_points(dimension: int, n: int, rng: np.random.Generator) -> Array:
    """(dimension, n) in the unit cube: each is uniform, and together they cover it evenly. The first row ascends."""
    steps = np.append(1 / n, _STEPS[: dimension - 1])[:, None]
    return (steps * np.arange(n) + rng.random((dimension, 1)) * np.where(steps == 1 / n, steps, 1.0)) % 1


def _states(sky_map: SkyMap, n: int, threshold: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """ln of the weight of `n` directions, and their states (4, n, CANDIDATES): ln(distance), cos(iota), rho, share."""
    cube = _even_points(4, n, rng)
    direction, _, log_chance = sky_map.draw(cube[:2], rng)
    arrival, offset = np.zeros(n), rng.standard_normal(n)
    log_width = sums_towards(sky_map.series, direction, arrival, True)[2]
    sums, slopes, _ = sums_towards(sky_map.series, direction, arrival + _WIDER * np.exp(log_width) * offset, False)
    states = np.empty((4, n, CANDIDATES))
    log_mean = draw_polarization(sums, slopes, cube[[2, 3, 3]], states)[0]
    cos_iota, best, norm, share = states
    # `best` is rho^2 at the best phase and, as the Earth turns, the best chirp mass. The true ones fit less well.
    loss = rng.standard_exponential(best.shape) * 2 if len(slopes) else rng.standard_normal(best.shape) ** 2
    snr = np.sqrt(np.maximum(best - loss, 1.0))
    # From the weight g of `polarization`, which is flat in distance, to exp(best / 2) / (sqrt(best) rho).
    share = share * (best + 4) * np.sqrt((best + 4) / (norm * (best + 1e-30))) / snr * (snr >= threshold)
    log_distance = np.log(np.sqrt(norm) / snr)
    return log_mean + log_width + offset**2 / 2 - log_chance, np.array([log_distance, cos_iota, snr, share])


def _geometry(sky_map: SkyMap, threshold: float, effort: int, rng: np.random.Generator) -> tuple[Array, float]:
    """The rows of `_states` with weights for shares, (4, state), and the effective number of directions."""
    rounds = []
    for _ in range(_MOST_ROUNDS):
        rounds.append(_states(sky_map, effort * _DIRECTIONS, threshold, rng))
        log_weight = np.concatenate([each[0] for each in rounds])
        scale = np.exp(np.maximum(log_weight - log_weight.max(), -100.0))
        weight = scale * np.concatenate([each[1][3].sum(axis=1) for each in rounds])
        effective = weight.sum() ** 2 / (weight @ weight + 1e-300)
        if effective >= effort * _EFFECTIVE_DIRECTIONS:
            break
    if threshold and effective < 3:  # it lay at the very threshold, where hardly a state passes
        return _geometry(sky_map, threshold - 0.1 if threshold > 1 else 0.0, effort, rng)
    states = np.concatenate([each[1] for each in rounds], axis=1)
    states[3] *= scale[:, None] / weight.sum()
    states = states.reshape(4, -1)
    return states.compress(states[3] > _NEGLIGIBLE, axis=1), float(effective)


def _masses(observation: Observation, n: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """The two masses and their weights. Nearly equal masses are drawn most often, since a narrow law looks there."""
    likelihood = observation.likelihood
    proposal, peak = IntrinsicProposal(likelihood, observation.box), likelihood.peak
    cube = _even_points(len(proposal.rows) + 1, n, rng)
    log_stretch = np.log(cube[0] + 1e-300)
    cube[0] **= 2
    points, log_ratio = proposal.draw(np.zeros(n), (0.0, 0.0), cube)
    terms = likelihood.terms(np.full(n, peak.theta_jn), np.full(n, peak.psi), points)
    fit = (terms.real**2 + terms.imag**2) / terms.norm
    log_weight = log_stretch + log_ratio + fit / 2 - np.log(fit + 4)
    weights = np.exp(log_weight - log_weight.max())
    return *to_masses(points), weights / weights.sum()


def without_host(approximant: Approximant) -> Approximant:
    """The approximant for the masses of a wave whose time and phase no counterpart has fixed."""
    if approximant.name not in ("refined", "exact"):
        raise InputError(
            f"mergers=all needs each wave's sky map, which the {approximant.name} approximant cannot give: "
            "use approximant=refined, or mergers=counted."
        )
    free = {*approximant.free, "geocent_time", "phase"} - {"ra", "dec", "psi"}
    return replace(approximant, free=tuple(free), exact_in=("luminosity_distance", "theta_jn"))


def observe_hostless(
    network: Network,
    waveform: Waveform,
    source: Mapping[str, float],
    approximant: Approximant,
    rng: np.random.Generator,
    online: np.ndarray | None = None,
    snr_noise: float | None = None,
    effort: int = 1,
) -> HostlessWave:
    """Simulate one source's data, in the noise that `posterior.infer` draws from a generator in the same state.

    `approximant` is one from `without_host`. With `snr_noise`, the source is taken to have passed the network's
    threshold. `effort` multiplies the number of draws.
    """
    source = checked_source(source)
    signal = signal_frame(network, waveform, source, online)
    noise = draw_noise(signal, rng, snr_noise) if approximant.noise else None
    data = signal.data if noise is None else signal.data + noise
    sky_map = true_template_map(Sites(network, online, signal, data, source), signal, source)
    threshold = 0.0 if noise is None or snr_noise is None else network.snr_threshold
    (log_distance, cos_iota, snr, weights), effective = _geometry(sky_map, threshold, effort, rng)
    masses = _masses(observe(signal, noise, source, approximant), effort * _TEMPLATES, rng)
    return HostlessWave(log_distance, cos_iota, weights, *masses, float(weights @ snr), effective, sky_map.area())

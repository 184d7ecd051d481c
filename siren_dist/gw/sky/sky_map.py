"""The sky map of one template, and its 90% area.

Given the masses and spins, each site's complex SNR against time holds all that the data say of direction, time, phase,
polarization, inclination and distance. A direction fixes the delays between sites; the arrival time is integrated out
by Laplace's method, and the rest by `polarization`. The priors are the sampler's: isotropic, and flat in distance.

As the Earth turns, it modulates the wave's amplitude and phase, in a way that depends on direction. A change in chirp
mass mimics much of that phase, so each direction and polarization gets its own; and it mimics nearly all of the Doppler
shift, which is therefore not varied with direction here.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from siren_dist.constants import Array, InputError
from siren_dist.gw.detectors.network import Network
from siren_dist.gw.likelihood.approximant import checked_source
from siren_dist.gw.likelihood.frame import Frame, draw_noise, signal_frame
from siren_dist.gw.sky.pixels import (
    AREA,
    ARRIVAL,
    LOG_DENSITY,
    PHI,
    THETA,
    angles_inside,
    directions_of,
    highest_densities,
    refined_pixels,
)
from siren_dist.gw.sky.polarization import draw_polarization
from siren_dist.gw.sky.response import Channels, Sites
from siren_dist.gw.sky.series import LONGEST_SHIFT, Series, sums_towards, tabulate_filters
from siren_dist.gw.waveforms.waveform import Waveform, to_points

CREDIBLE_LEVEL = 0.9
_SQUARE_DEGREES = np.degrees(1.0) ** 2
_TEMPERING = 0.7  # draws follow the map to this power, since other templates than its own widen it
_DEPTHS = np.array([0.25, 0.5, 0.7, 0.85, 0.93, 0.97, 0.99, 0.997, 0.9995])  # credible levels, between zones


class SkyMap:
    """The probability of each direction, for the template of this `amplitude` whose phase `channels` has taken off.

    The arguments between `sites` and `amplitude` are what `Sites.channels` returns. Without `free_masses` the
    chirp mass is known.

    Attributes
    ----------
    pixels : array (pixels, columns)
    axes : array (3, 3)
        Its rows are the pixels' x, y and polar axes.
    first_position : array (3,)
        Of the site that times the wave best, in light seconds.
    """

    def __init__(
        self,
        sites: Sites,
        channels: Channels,
        strengths: Array,
        amplitude: Array,
        free_masses: bool = True,
    ) -> None:
        self.sites = sites
        snr_squared = sites.power.sum(axis=1) + 2  # noise gives even a deaf site a peak
        shares = sites.members @ (sites.tensors**2).sum(axis=0) * amplitude**2 + 1e-300
        mean, square, fourth = sites.omega ** np.array([[1], [2], [4]]) @ shares.T / shares.sum(axis=1)
        timing = snr_squared * (square - mean**2)  # 1 / sigma_t^2
        self.first_position = sites.final_positions[timing.argmax()]
        baselines, time_error = sites.final_positions - self.first_position, timing.max() ** -0.5
        lengths, rates = np.linalg.norm(baselines, axis=1), np.sqrt(snr_squared * square)
        self.axes = _axes_about(baselines[(rates * lengths).argmax()] if lengths.any() else self.first_position)

        # A cubic through four times then gives ln L to about 0.03. One of the times is zero.
        step = np.minimum((snr_squared * fourth) ** -0.25, 5e-4)
        middle, half = baselines @ sites.true_direction, lengths + LONGEST_SHIFT * time_error + 4 * step
        start = step * np.floor((middle - half) / step)
        counts = np.ceil(2 * half / step).astype(np.int64) + 2
        filters = (
            amplitude * np.array([np.ones_like(amplitude), sites.chirp_phase])[: 1 + (sites.rotating and free_masses)]
        )
        values = tabulate_filters(
            channels.first, channels.real, channels.imag, filters, sites.omega, start, step, counts
        )
        products = np.array([sites.products(each) for each in filters])
        geometry = baselines, sites.true_direction, products
        self.series = Series(
            channels.first, channels.tensors, values, start, step, *geometry, sites.snr_squared, time_error
        )

        # Each site's SNR^2 against time, with the channels that the signal cannot fill counted less.
        site = np.repeat(np.arange(len(step)), np.diff(channels.first))
        expected = 4 * snr_squared[site] * strengths / (strengths[channels.first[site]] + 1e-300)
        weights = expected / (1 + expected) / (strengths + 1e-300)
        power = np.add.reduceat((values[0].real ** 2 + values[0].imag ** 2) * weights[:, None], channels.first[:-1])
        # Any direction fits two channels: it takes a third to tell directions apart by amplitude and phase alone.
        spare = max(np.linalg.eigvalsh(products[0])[:3].sum(), 0.0)
        self.angle_rate = min(4 * sites.strain * np.sqrt(spare), 2 * np.sqrt(sites.snr_squared))  # sigmas a radian
        self.pixels = refined_pixels(self.series, power, self.axes, rates, self.angle_rate)

    def complete(self, direction: Array, pixel: np.ndarray, uniform: Array) -> tuple[Array, Array, Array, Array]:
        """Draw the rest for directions (3, n) in these pixels, from `uniform` (3, n).

        Returns
        -------
        cos_iota, psi : array
            With psi in (0, pi / 2).
        step : array (7, n)
            The change in the template's time and chirp mass that suits them.
        log_weight : array
            ln of prior over proposal in inclination and psi.
        """
        arrival = self.pixels[pixel, ARRIVAL]
        sums, slopes, _ = sums_towards(self.series, direction, arrival, False)
        log_mean, log_chosen, cos_iota, psi, chirp = draw_polarization(sums, slopes, uniform, np.empty((0, 0, 0)))
        away = direction - self.sites.true_direction[:, None]
        step = self.sites.chirp_step[:, None] * chirp
        step[6] += arrival + self.first_position @ away
        if len(self.series.values) > 1:
            step += self.sites.doppler_step @ away
        return cos_iota, psi, step, log_mean - log_chosen

    def most_probable(self) -> tuple[Array, np.ndarray]:
        """The direction (3, 1) of the densest pixel, and its index (1,)."""
        best = self.pixels[:, LOG_DENSITY].argmax(keepdims=True)
        return directions_of(self.pixels[best, THETA], self.pixels[best, PHI], self.axes), best

    def area(self) -> float:
        """In deg2, of the densest pixels that hold 90% of the map's probability."""
        log_mass = self.pixels[:, LOG_DENSITY] + np.log(self.pixels[:, AREA])
        return self.area_holding(np.arange(len(log_mass)), log_mass)

    def area_holding(self, pixel: np.ndarray, log_weight: Array) -> float:
        """In deg2, of the densest pixels that hold 90% of the weight of draws, which lie in these pixels."""
        area, log_density = self.pixels[:, AREA], self.pixels[:, LOG_DENSITY]
        probability = np.bincount(pixel, np.exp(log_weight - log_weight.max()), len(area))
        order = np.argsort(-log_density)
        inside, areas = (np.append(0.0, each[order].cumsum()) for each in (probability, area))
        return float(np.interp(CREDIBLE_LEVEL * inside[-1], inside, areas) * _SQUARE_DEGREES)

    def draw(self, cube: Array, rng: np.random.Generator) -> tuple[Array, np.ndarray, Array]:
        """Directions (3, n) from a broadened map; their pixels; and ln of their density per steradian.

        The two rows of `cube` choose how deep in the map's tails, and where round the sky. Both mean something, so a
        `CubeMixture` can learn that a tail, or a mirror image, goes with other masses.
        """
        order, cumulative, edges, log_density = self._zones
        zone = edges[1:-1].searchsorted(cube[0], "right")
        position = edges[zone] + cube[1] * (edges[zone + 1] - edges[zone])
        index = order[cumulative[:-1].searchsorted(position, "right")]
        angles = angles_inside(self.pixels, index, rng.uniform(-1, 1, cube.shape))
        return directions_of(*angles, self.axes), index, log_density[index]

    @cached_property
    def _zones(self) -> tuple[np.ndarray, Array, Array, Array]:
        """The pixels by zone and azimuth; their summed chances; that sum at each zone's edges; their ln density."""
        pixels, top = self.pixels, self.pixels[:, LOG_DENSITY].max()
        log_density = _TEMPERING * (highest_densities(pixels, top, 0.3, self.angle_rate) - top)
        log_density -= np.log(pixels[:, AREA] @ np.exp(log_density))
        chance, densest, zone = (
            pixels[:, AREA] * np.exp(log_density),
            np.argsort(-log_density),
            np.empty(len(pixels), int),
        )
        zone[densest] = _DEPTHS.searchsorted(chance[densest].cumsum())
        order = np.lexsort((pixels[:, PHI], pixels[:, THETA] > np.pi / 2, zone))
        return order, chance[order].cumsum(), np.append(0.0, np.bincount(zone, chance).cumsum()), log_density


def sky_area(
    network: Network,
    waveform: Waveform,
    source: Mapping[str, float],
    rng: np.random.Generator | None,
    online: np.ndarray | None = None,
    snr_noise: float | None = None,
) -> float:
    """The 90% credible sky area of one noisy observation, from its sky map alone.

    The data are filtered with the true masses, spins and tides, as they are for the observed SNR.

    Parameters
    ----------
    network, waveform, source, online, snr_noise
        As in `posterior.infer`.
    rng : Generator or None
        Gives the noise: the same as `infer` draws from a generator in the same state. None for no noise.

    Returns
    -------
    float
        In deg2.

    Raises
    ------
    InputError
        If the instruments that are up have no response to the source.
    """
    source = checked_source(source)
    signal = signal_frame(network, waveform, source, online)
    if not signal.snr > 0:
        raise InputError("The source's optimal SNR is 0, so it has no sky area. Add a detector that faces it.")
    data = signal.data if rng is None else signal.data + draw_noise(signal, rng, snr_noise)
    return true_template_map(Sites(network, online, signal, data, source), signal, source).area()


def true_template_map(sites: Sites, signal: Frame, source: Mapping[str, float]) -> SkyMap:
    """The map of the sites' data, filtered with the source's own masses, spins and tides."""
    amplitude = signal.expansion(to_points(source)[:, None].copy())[0][:, 0] @ signal.expansion.amplitude_basis
    return SkyMap(sites, *sites.channels(amplitude, 0.0), amplitude)


def _axes_about(pole: Array) -> Array:
    """Three orthogonal unit vectors, as rows, the last along `pole`."""
    return np.linalg.svd(pole[None])[2][::-1].copy()

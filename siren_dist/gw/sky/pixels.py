"""The pixels of a sky map.

Pixels are rectangles in polar angle and azimuth about the baseline of the two best sites, so that their ring is one
row. A pixel is cut in three while it may hide much of the probability.
"""

import numpy as np

from siren_dist.constants import Array
from siren_dist.gw.sky.series import Series, density_towards
from siren_dist.numerics.accelerate import kernel
from siren_dist.numerics.vector_math import exp, sincos

_ROWS, _COLUMNS = 10, 20  # of the first pixels
_MOST_PIXELS = 30_000
_FINENESS = 150  # a pixel is cut if its probability, times the square of its size in sigmas, is over 1 / this
# A pixel's columns: polar angle, azimuth and their half-widths (rad); its area (sr); ln of the density at its centre;
# the best arrival time there (s); the highest ln density that timing allows in the pixel;
# how many sigmas of timing it spans along each of the two axes, and how much angle (rad).
THETA, PHI, _HALF_THETA, _HALF_PHI, AREA, LOG_DENSITY, ARRIVAL, _CEILING = range(8)
_TIMING, _ANGLE, _PIXEL_SIZE = 8, 10, 12


@kernel
def directions_of(theta: Array, phi: Array, axes: Array) -> Array:
    direction = np.empty((3, len(theta)))
    for i in range(len(theta)):
        (sin_theta, cos_theta), (sin_phi, cos_phi) = sincos(theta[i]), sincos(phi[i])
        for k in range(3):
            direction[k, i] = sin_theta * (cos_phi * axes[0, k] + sin_phi * axes[1, k]) + cos_theta * axes[2, k]
    return direction


@kernel
def angles_inside(pixels: Array, index: np.ndarray, uniform: Array) -> tuple[Array, Array]:
    """Polar angles and azimuths spread evenly over these pixels, from `uniform` (2, n) within +-1."""
    theta, phi = np.empty(len(index)), np.empty(len(index))
    for i, j in enumerate(index):
        (sin, cos), (sin_half, cos_half) = sincos(pixels[j, THETA]), sincos(pixels[j, _HALF_THETA])
        theta[i] = np.arccos(min(max(cos * cos_half + uniform[0, i] * sin * sin_half, -1.0), 1.0))
        phi[i] = pixels[j, PHI] + uniform[1, i] * pixels[j, _HALF_PHI]
    return theta, phi


@kernel
def _measure(pixel: Array, series: Series, power: Array, axes: Array, rates: Array, level: float) -> None:
    """Fill in a pixel's area, spans and ceiling. `level` is ln of the density where every site's time is zero."""
    (sin_theta, cos_theta), (sin_phi, cos_phi) = sincos(pixel[THETA]), sincos(pixel[PHI])
    half_theta, half_phi = pixel[_HALF_THETA], pixel[_HALF_PHI]
    widest = min(sin_theta + half_theta, 1.0)
    pixel[AREA] = 4 * sin_theta * sincos(half_theta)[0] * half_phi
    pixel[_ANGLE], pixel[_ANGLE + 1] = half_theta, widest * half_phi
    along = across = 0.0
    ceiling = level + 3
    for site in range(len(rates)):
        x = y = z = delay = 0.0
        for k in range(3):
            length = series.baselines[site, k]
            x, y, z = x + axes[0, k] * length, y + axes[1, k] * length, z + axes[2, k] * length
            delay += series.true_direction[k] * length
        outward, sideways = x * cos_phi + y * sin_phi, y * cos_phi - x * sin_phi
        towards = outward * sin_theta + z * cos_theta
        # How far the delay can stray from the centre's, to second order.
        by_theta = half_theta * (abs(outward * cos_theta - z * sin_theta) + 0.5 * half_theta * abs(towards))
        by_phi = widest * half_phi * (abs(sideways) + 0.5 * half_phi * abs(outward))
        along, across = along + (rates[site] * by_theta) ** 2, across + (rates[site] * by_phi) ** 2
        step, stray = series.step[site], by_theta + by_phi + 3 * series.time_error
        earliest = (delay - towards - stray - series.start[site]) / step
        loudest = 0.0
        for j in range(max(int(earliest), 0), min(int(earliest + 2 * stray / step) + 2, power.shape[1])):
            loudest = max(loudest, power[site, j])
        ceiling += 0.5 * (loudest - power[site, int(0.5 - series.start[site] / step)])
    pixel[_TIMING], pixel[_TIMING + 1], pixel[_CEILING] = np.sqrt(along), np.sqrt(across), ceiling


@kernel
def highest_densities(pixels: Array, top: float, optimism: float, angle_rate: float) -> Array:
    """ln of the highest density that each pixel may hold.

    sqrt(2 (top - ln density)) is a distance between signals, so it falls by no more than the pixel's span in sigmas.
    """
    hopes = np.empty(len(pixels))
    for i in range(len(pixels)):
        span = pixels[i, _TIMING] ** 2 + pixels[i, _TIMING + 1] ** 2
        span += angle_rate**2 * (pixels[i, _ANGLE] ** 2 + pixels[i, _ANGLE + 1] ** 2)
        distance = max(np.sqrt(2 * max(top - pixels[i, LOG_DENSITY], 0.0)) - optimism * np.sqrt(span), 0.0)
        hopes[i] = max(min(top - 0.5 * distance**2, pixels[i, _CEILING]), pixels[i, LOG_DENSITY])
    return hopes


@kernel
def refined_pixels(series: Series, power: Array, axes: Array, rates: Array, angle_rate: float) -> Array:
    """The pixels. `power` is each site's SNR^2 at its times, and `rates` its sigmas for each second of delay."""
    pixels, count, done = np.empty((_MOST_PIXELS, _PIXEL_SIZE)), _ROWS * _COLUMNS, 0
    level, top = density_towards(series, series.true_direction.copy().reshape(3, 1))[0][0], -1e300
    for i in range(count):
        pixels[i, _HALF_THETA], pixels[i, _HALF_PHI] = 0.5 * np.pi / _ROWS, np.pi / _COLUMNS
        pixels[i, THETA] = (2 * (i // _COLUMNS) + 1) * pixels[i, _HALF_THETA]
        pixels[i, PHI] = (2 * (i % _COLUMNS) + 1) * pixels[i, _HALF_PHI]
        _measure(pixels[i], series, power, axes, rates, level)
    while done < count:
        fresh = pixels[done:count]
        direction = directions_of(fresh[:, THETA].copy(), fresh[:, PHI].copy(), axes)
        log_density, arrival = density_towards(series, direction)
        for i in range(len(fresh)):
            fresh[i, LOG_DENSITY], top = log_density[i], max(top, log_density[i])
            fresh[i, ARRIVAL] = arrival[i]
        done, total, hopes = count, 0.0, highest_densities(pixels[:count], top, 1.0, angle_rate)
        for i in range(done):
            total += pixels[i, AREA] * exp(pixels[i, LOG_DENSITY] - top)
        for i in range(done):
            # The prior's own structure, where a wave looks circular, is as fine as 1 / SNR whatever the network.
            along = pixels[i, _TIMING] ** 2 + series.snr_squared * pixels[i, _ANGLE] ** 2
            across = pixels[i, _TIMING + 1] ** 2 + series.snr_squared * pixels[i, _ANGLE + 1] ** 2
            hidden = pixels[i, AREA] * exp(max(hopes[i] - top, -650.0)) * min(along + across, 8.0)
            if hidden * _FINENESS < total or count + 2 > _MOST_PIXELS:
                continue
            axis = THETA if along > across else PHI
            pixels[i, _HALF_THETA + axis] /= 3
            for side in (-2.0, 2.0):
                for column in range(AREA):
                    pixels[count, column] = pixels[i, column]
                pixels[count, axis] += side * pixels[i, _HALF_THETA + axis]
                _measure(pixels[count], series, power, axes, rates, level)
                count += 1
            _measure(pixels[i], series, power, axes, rates, level)
    return pixels[:count].copy()

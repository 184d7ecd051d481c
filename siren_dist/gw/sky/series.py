"""Each site's matched filter against time, and the sums that it gives for a direction and an arrival time."""

from typing import NamedTuple

import numpy as np

from siren_dist.constants import Array
from siren_dist.gw.sky.polarization import draw_polarization, inverse_product, stiffened
from siren_dist.gw.sky.response import fill_norms, polarization_tensors
from siren_dist.numerics.accelerate import kernel, lean_kernel
from siren_dist.numerics.vector_math import log, sincos

LONGEST_SHIFT = 5.0  # of the arrival time at the first site, in its sigmas


class Series(NamedTuple):
    """The channels' matched filters against time, counted from the template's arrival from the true direction."""

    first: np.ndarray  # as in `Channels`
    tensors: Array
    values: np.ndarray  # (filters, channels, times), complex; a second filter has `chirp_phase` as a factor
    start: Array  # of each site's times, in s
    step: Array
    baselines: Array  # (sites, 3), in light seconds from the first site, which is the one that times the wave best
    true_direction: Array
    products: Array  # sum |u|^2 T T of each filter: (filters, 5, 5)
    snr_squared: float
    time_error: float  # at the first site, in s


@kernel
def tabulate_filters(
    first: np.ndarray,
    real: Array,
    imag: Array,
    filters: Array,
    omega: Array,
    start: Array,
    step: Array,
    counts: np.ndarray,
) -> np.ndarray:
    """sum_bins filter (real + i imag) exp(i omega t), for each filter and channel at its site's times."""
    values, bins = np.zeros((len(filters), len(real), counts.max()), np.complex128), len(omega)
    sin, cos, sin_step, cos_step = np.empty(bins), np.empty(bins), np.empty(bins), np.empty(bins)
    for site in range(len(start)):
        for k in range(bins):
            sin[k], cos[k] = sincos(omega[k] * start[site])
            sin_step[k], cos_step[k] = sincos(omega[k] * step[site])
        for j in range(counts[site]):
            for channel in range(first[site], first[site + 1]):
                for number in range(len(filters)):
                    re, im, size, total_re, total_im = real[channel], imag[channel], filters[number], 0.0, 0.0
                    for k in range(bins):
                        total_re += size[k] * (re[k] * cos[k] - im[k] * sin[k])
                        total_im += size[k] * (re[k] * sin[k] + im[k] * cos[k])
                    values[number, channel, j] = complex(total_re, total_im)
            for k in range(bins):
                sin[k], cos[k] = (
                    sin[k] * cos_step[k] + cos[k] * sin_step[k],
                    cos[k] * cos_step[k] - sin[k] * sin_step[k],
                )
    return values


@lean_kernel
def _sum_sites(series: Series, number: int, gains: Array, offset: Array, time: float) -> tuple[complex, complex]:
    """x_1 and x_2 of one filter, from each channel's antenna `gains` (2, channels) and each site's delay."""
    values, re0, im0, re1, im1 = series.values[number], 0.0, 0.0, 0.0, 0.0
    for site in range(len(offset)):
        place = (time + offset[site]) / series.step[site]
        j = min(max(int(place) - 1, 0), values.shape[1] - 4)
        t = place - j - 1  # Lagrange's cubic through the nodes at -1, 0, 1 and 2
        outer, inner = t * (t - 1) * (1 / 6), 0.5 * (t + 1) * (t - 2)
        w0, w1, w2, w3 = outer * (2 - t), inner * (t - 1), -inner * t, outer * (t + 1)
        for channel in range(series.first[site], series.first[site + 1]):
            y = values[channel, j:]
            re = w0 * y[0].real + w1 * y[1].real + w2 * y[2].real + w3 * y[3].real
            im = w0 * y[0].imag + w1 * y[1].imag + w2 * y[2].imag + w3 * y[3].imag
            re0, im0 = re0 + gains[0, channel] * re, im0 + gains[0, channel] * im
            re1, im1 = re1 + gains[1, channel] * re, im1 + gains[1, channel] * im
    return complex(re0, im0), complex(re1, im1)


@kernel
def density_towards(series: Series, direction: Array) -> tuple[Array, Array]:
    """In each direction: ln of the density, and the best arrival time at the first site."""
    n = direction.shape[1]
    arrival = np.zeros(n)
    sums, slopes, log_width = sums_towards(series, direction, arrival, np.bool_(True))
    log_density = draw_polarization(sums, slopes, np.full((3, n), 0.5), np.empty((0, 0, 0)))[0]
    for i in range(n):
        log_density[i] += log_width[i]
    return log_density, arrival


@kernel
def sums_towards(series: Series, direction: Array, arrival: Array, search: bool) -> tuple[Array, Array, Array]:
    """The `sums` and `slopes` of `draw_polarization` in each direction, at these arrival times.

    With `search`, the times are first set to their best values; the last result is then ln of their widths.
    """
    tensors, baselines, n, e = series.tensors, series.baselines, direction.shape[1], polarization_tensors(direction)
    both, log_width = np.empty((len(series.values), 7, n)), np.zeros(n)
    for number in range(len(both)):
        fill_norms(both[number], e, series.products[number : number + 1])
    gains, offset, fit = np.empty((2, len(tensors))), np.empty(len(baselines)), np.empty(5)
    probe, limit = 1.5 * series.time_error, LONGEST_SHIFT * series.time_error
    for i in range(n):
        for channel in range(len(tensors)):
            plus = cross = 0.0
            for c in range(5):
                plus += tensors[channel, c] * e[0, c, i]
                cross += tensors[channel, c] * e[1, c, i]
            gains[0, channel], gains[1, channel] = plus, cross
        for site in range(len(baselines)):
            offset[site] = -series.start[site]
            for k in range(3):
                offset[site] += baselines[site, k] * (series.true_direction[k] - direction[k, i])
        m, best = stiffened(both[0], i, series.snr_squared), 0
        if search:
            for k in range(5):  # of five times, the best three give a parabola
                x = _sum_sites(series, 0, gains, offset, (k - 2) * probe)
                fit[k] = 0.5 * inverse_product(x, m, x).real
                best = k if fit[k] > fit[best] else best
            k = min(max(best, 1), 3)
            curvature = max((2 * fit[k] - fit[k - 1] - fit[k + 1]) / probe**2, 0.5 / series.time_error**2)
            top = (k - 2) * probe + (fit[k + 1] - fit[k - 1]) / (2 * probe * curvature)
            arrival[i], log_width[i] = min(max(top, -limit), limit), -0.5 * log(curvature)
        for number in range(len(both)):
            x0, x1 = _sum_sites(series, number, gains, offset, arrival[i])
            both[number, 0, i], both[number, 1, i] = x0.real, x0.imag
            both[number, 2, i], both[number, 3, i] = x1.real, x1.imag
    return both[0], both[-1, : 7 * (len(both) - 1)], log_width

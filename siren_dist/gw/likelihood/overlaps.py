"""The hot loops of the likelihood: seven `sums` over frequency for each template, and what they give.

    x_a = sum u* (g_a . D)   (two complex numbers, as four rows),   M_ab = sum |u|^2 (g_a . g_b)   (three rows)
    (h|D) = z* . x,   (h|h) = z* M z

The sums run over bands of frequency. In a band, a template's phase differs from that of the best one by
m + s xi, where xi is ln f scaled to zero mean and unit variance under the signal's power. The mean m is applied
exactly and the tilt s to second order, in a form that lets a template far out of step fade away:

    sum_bins y exp(i Psi) = exp(i m) (sum y + i s sum xi y) / (1 + s^2/2 + s^4/8)

A band of one bin has no tilt, and is exact.
"""

from typing import NamedTuple

import numpy as np

from siren_dist.constants import Array
from siren_dist.gw.likelihood.frame import Frame
from siren_dist.numerics.accelerate import kernel, lean_kernel
from siren_dist.numerics.vector_math import sincos

_LANES = 64  # templates at a time; each loop over them becomes vector instructions


class Bands(NamedTuple):
    """Each has one row a band. The last three turn a template's coefficients into its amplitude, m and s."""

    series: Array  # the seven sums for the best template, then the four of x weighted by xi
    amplitude: Array
    mean: Array
    tilt: Array


def summarize(frame: Frame, pairs: Array, shape: Array, power: Array, count: int) -> Bands:
    """`pairs` is g_a . g_b; `shape` is the best template's amplitude, and `power` its SNR^2, in each bin."""
    expansion = frame.expansion
    bases = np.ascontiguousarray(expansion.amplitude_basis), np.ascontiguousarray(expansion.phase_basis)
    filtered = (frame.response * frame.data).sum(axis=1)
    return Bands(*_summarize(filtered, pairs, shape, power + 1e-30 * power.max(), *bases, count))


@kernel
def _summarize(
    filtered: np.ndarray, pairs: Array, shape: Array, power: Array, amplitudes: Array, phases: Array, count: int
) -> tuple[Array, Array, Array, Array]:
    """`filtered` is g_a . D in each bin, and `amplitudes` and `phases` are the waveform's bases."""
    width = len(shape) // count
    series, amplitude = np.zeros((count, 11)), np.zeros((count, len(amplitudes)))
    mean, tilt = np.zeros((count, len(phases))), np.zeros((count, len(phases) if width > 1 else 0))
    for band in range(count):
        first, total, centre, variance = band * width, 0.0, 0.0, 0.0
        for k in range(width):
            total, centre = total + power[first + k], centre + k * power[first + k]
        for k in range(width):
            variance += power[first + k] / total * (k - centre / total) ** 2
        for k in range(first, first + width):
            share, xi = power[k] / total, (k - first - centre / total) / np.sqrt(variance + 1e-20)
            for a in range(2):
                x = filtered[a, k] * shape[k]
                series[band, 2 * a] += x.real
                series[band, 2 * a + 1] += x.imag
                series[band, 7 + 2 * a] += xi * x.real
                series[band, 8 + 2 * a] += xi * x.imag
            for a in range(3):
                series[band, 4 + a] += pairs[a, k] * shape[k] ** 2
            for j in range(len(amplitudes)):
                amplitude[band, j] += amplitudes[j, k] * share * shape[k] / (shape[k] ** 2 + 1e-30)
            for j in range(len(phases)):
                mean[band, j] += phases[j, k] * share
            for j in range(tilt.shape[1]):
                tilt[band, j] += phases[j, k] * share * xi
    return series, amplitude, mean, tilt


@kernel
def sum_bands(
    series: Array, to_amplitude: Array, to_mean: Array, to_tilt: Array, amplitude: Array, phase: Array
) -> Array:
    """The seven sums of each template, (7, templates): Re and Im of x_1 and of x_2, then M_11, M_12 and M_22.

    The first four arguments are the `Bands`. `amplitude` and `phase` are the templates' coefficients (terms, n).
    """
    n, lanes = phase.shape[1], _LANES
    sums = np.empty((7, n))
    amplitudes, phases = np.zeros(len(amplitude) * lanes), np.zeros(len(phase) * lanes)
    size, mean, tilt, total = np.empty(lanes), np.empty(lanes), np.empty(lanes), np.empty(7 * lanes)
    for start in range(0, n, lanes):
        _load(amplitude, start, amplitudes)
        _load(phase, start, phases)
        total[:] = 0.0
        for band in range(len(series)):
            _combine(to_amplitude, band, amplitudes, size)
            _combine(to_mean, band, phases, mean)
            _combine(to_tilt, band, phases, tilt)
            _accumulate(series, band, size, mean, tilt, total)
        for row in range(7):
            target, source = sums[row, start:], total[row * lanes :]
            for i in range(min(lanes, n - start)):
                target[i] = source[i]
    return sums


@lean_kernel
def _load(coefficients: Array, start: int, block: Array) -> None:
    for j in range(len(coefficients)):
        source, target = coefficients[j, start:], block[j * _LANES :]
        for i in range(min(_LANES, len(source))):
            target[i] = source[i]


@lean_kernel
def _combine(matrix: Array, band: int, block: Array, result: Array) -> None:
    """result = matrix[band] . block: one band's amplitude, m or s, from each template's coefficients."""
    terms = matrix.shape[1]
    for i in range(_LANES):
        result[i] = 0.0
    for j in range(0, terms - 3, 4):
        a, b, c, d = matrix[band, j], matrix[band, j + 1], matrix[band, j + 2], matrix[band, j + 3]
        rows = block[j * _LANES :]
        for i in range(_LANES):
            result[i] += a * rows[i] + b * rows[_LANES + i] + c * rows[2 * _LANES + i] + d * rows[3 * _LANES + i]
    for j in range(terms - terms % 4, terms):
        a, rows = matrix[band, j], block[j * _LANES :]
        for i in range(_LANES):
            result[i] += a * rows[i]


@lean_kernel
def _accumulate(series: Array, band: int, size: Array, mean: Array, tilt: Array, total: Array) -> None:
    """Add one band to the seven sums, for templates of relative amplitude `size`, phase m = `mean` and s = `tilt`."""
    y = series[band]
    y0, y1, y2, y3, m0, m1, m2, t0, t1, t2, t3 = (
        y[0],
        y[1],
        y[2],
        y[3],
        y[4],
        y[5],
        y[6],
        y[7],
        y[8],
        y[9],
        y[10],
    )
    for i in range(_LANES):
        s, power = tilt[i], size[i] * size[i]
        fade = size[i] / (1 + s * s * (0.5 + 0.125 * s * s))
        sin, cos = sincos(mean[i])
        sin, cos = fade * sin, fade * cos
        total[i] += (y0 - s * t1) * cos - (y1 + s * t0) * sin
        total[_LANES + i] += (y0 - s * t1) * sin + (y1 + s * t0) * cos
        total[2 * _LANES + i] += (y2 - s * t3) * cos - (y3 + s * t2) * sin
        total[3 * _LANES + i] += (y2 - s * t3) * sin + (y3 + s * t2) * cos
        total[4 * _LANES + i] += m0 * power
        total[5 * _LANES + i] += m1 * power
        total[6 * _LANES + i] += m2 * power


@kernel
def contract(sums: Array, plus: Array, cross: Array, psi: Array) -> tuple[Array, Array, Array]:
    """Re and Im of (h|D) = z* . x, and (h|h) = z* M z, at 1 Mpc, from the seven `sums`.

    `plus` is (1 + cos^2 iota) / 2, `cross` is cos iota, and `psi` is in rad: one of each for each template.
    """
    n = len(plus)
    real, imag, norm = np.empty(n), np.empty(n), np.empty(n)
    for i in range(n):
        sin, cos = sincos(2 * psi[i])
        along = plus[i] * (sums[0, i] * cos + sums[2, i] * sin) + cross[i] * (sums[1, i] * sin - sums[3, i] * cos)
        across = plus[i] * (sums[1, i] * cos + sums[3, i] * sin) - cross[i] * (sums[0, i] * sin - sums[2, i] * cos)
        mixed = sums[4, i] * cos * cos + 2 * sums[5, i] * sin * cos + sums[6, i] * sin * sin
        total = sums[4, i] + sums[6, i]
        norm[i] = plus[i] ** 2 * mixed + cross[i] ** 2 * (total - mixed) + 1e-15 * total
        real[i], imag[i] = along, across
    return real, imag, norm

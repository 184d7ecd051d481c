"""Inclination and psi, given the seven sums of one direction, time and template.

With phase and distance integrated out, under a prior flat in distance, the likelihood of a polarization state z is

    g = sqrt(H) exp(rho^2 / 2) / rho^3,      H = z* M z,      rho^2 = |z* . x|^2 / H

nearly. Its integral over cos(iota) and psi is estimated from a few candidates, and one of them is picked in proportion
to its part in that estimate. Some candidates lie round the state that fits best, which a loud, inclined source needs.
The rest favour face-on and face-off, where the prior piles up: all inclinations within a radian are nearly circular.

As the Earth turns, each state has its own drift in phase, much of which the chirp mass can undo. So each is judged with
the best of the templates u (1 - i s b), where b is `chirp_phase`. With y and N the sums x and M of the template u b,

    rho^2 = |z* . (x + i s y)|^2 / z* (M + s^2 N) z

A state enters through its Stokes parameters. With c = cos(iota) they are
I = (1 + 6 c^2 + c^4) / 4,   Q + i U = (1 - c^2)^2 exp(4 i psi) / 4,   V = -c (1 + c^2).
"""

import numpy as np

from siren_dist.constants import Array
from siren_dist.numerics.accelerate import kernel
from siren_dist.numerics.vector_math import exp, log, sincos

_EACH = 8  # candidates of each of the two kinds
CANDIDATES = 2 * _EACH
_LONGEST_STEP = 0.5  # of s, in rad
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5.0))

Pair = tuple[complex, complex]
Stokes = tuple[float, float, float, float]


@kernel
def stiffened(sums: Array, i: int, snr_squared: float) -> tuple[float, float, float]:
    """M_11, M_12 and M_22, raised so that a polarization which the network hardly sees cannot fit the noise."""
    floor = (sums[4, i] + sums[6, i]) * 2 / (snr_squared + 20) + 1e-100
    return sums[4, i] + floor, sums[5, i], sums[6, i] + floor


@kernel
def inverse_product(x: Pair, m: tuple[float, float, float], y: Pair) -> complex:
    """x* M^-1 y."""
    both = x[0].conjugate() * (m[2] * y[0] - m[1] * y[1]) + x[1].conjugate() * (m[0] * y[1] - m[1] * y[0])
    return both * (1 / (m[0] * m[2] - m[1] * m[1]))


@kernel
def _form(x: Pair, y: Pair) -> Stokes:
    """Re (z* . x)* (z* . y), as the coefficients of a state's Stokes parameters."""
    first, second = (x[0].conjugate() * y[0]).real, (x[1].conjugate() * y[1]).real
    mixed = x[0].conjugate() * y[1] + y[0].conjugate() * x[1]
    return 0.5 * (first + second), 0.5 * (first - second), 0.5 * mixed.real, 0.5 * mixed.imag


@kernel
def _unpack(sums: Array, i: int) -> tuple[Pair, Stokes]:
    """x, and z* M z as `_form` would give it."""
    x = complex(sums[0, i], sums[1, i]), complex(sums[2, i], sums[3, i])
    return x, (0.5 * (sums[4, i] + sums[6, i]) + 1e-100, 0.5 * (sums[4, i] - sums[6, i]), sums[5, i], 0.0)


@kernel
def _at(form: Stokes, c: float, cos: float, sin: float) -> float:
    """A form's value for the state with this cos(iota), cos(4 psi) and sin(4 psi)."""
    linear = 0.25 * (1 - c * c) ** 2
    return linear * (form[0] + form[1] * cos + form[2] * sin) + c * (2 * c * form[0] - (1 + c * c) * form[3])


@kernel
def draw_polarization(
    sums: Array, slopes: Array, uniform: Array, states: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """One state for each column of `sums` (7, n), from three `uniform` numbers (3, n).

    `slopes` (7, n) holds y and N in the same way; with no rows, the chirp mass is kept.
    `states` (4, n, CANDIDATES), unless it is empty, is filled with every candidate's cos(iota), rho^2, H and weight.
    The weight is its share of the estimate, times the likelihood's width in s.

    Returns
    -------
    log_mean, log_chosen : array
        ln of an unbiased estimate of the prior's mean of g, and ln g of the chosen state.
    cos_iota, psi, chirp : array
        That state, with psi in (0, pi / 2), and its s.
    """
    n, count, turning = sums.shape[1], CANDIDATES, len(slopes) > 0
    log_mean, log_chosen, cos_iota, psi, chirp = np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    c, cos, sin = np.empty(count), np.empty(count), np.empty(count)  # cos(iota), and those of 4 psi
    fit, size, part, step = np.empty(count), np.empty(count), np.empty(count), np.zeros(count)
    curvature = np.ones(count)  # of rho^2 / 2 in s
    for i in range(n):
        x, norm = _unpack(sums, i)
        y, slope_norm = _unpack(slopes if turning else sums, i)
        overlap, centre = _form(x, x), x
        m = stiffened(sums, i, overlap[0] / norm[0])
        if turning:  # one Newton step in s
            s = _bounded(-inverse_product(x, m, y).imag / (inverse_product(x, m, x).real + 1))
            centre = x[0] + 1j * s * y[0], x[1] + 1j * s * y[1]
        central, determinant = _form(centre, centre), m[0] * m[2] - m[1] * m[1]
        best = max(inverse_product(centre, m, centre).real, 1e-30)  # rho^2 of the best state
        sharpness, stiff = max(best / 3, 1.0), (0.5 * (m[0] + m[2]), norm[1], norm[2], 0.0)
        # That state, and the one orthogonal to it under M, with equal norms.
        along = m[2] * centre[0] - m[1] * centre[1], m[0] * centre[1] - m[1] * centre[0]
        across = -centre[1].conjugate() * np.sqrt(determinant), centre[0].conjugate() * np.sqrt(determinant)
        face_on = 0.01 + 0.98 / (1 + exp(0.7 * central[3] / norm[0]))  # against face-off, by their likelihoods

        for j in range(_EACH):
            u = (j + uniform[0, i]) / _EACH
            sin[j], cos[j] = sincos(2 * np.pi * uniform[1, i] + _GOLDEN_ANGLE * j)
            c[j] = 1 - (u / face_on) ** 2 if u < face_on else ((1 - u) / (1 - face_on)) ** 2 - 1
            radius = np.sqrt((1 / np.sqrt(1 - u + 1e-15) - 1 + 1e-15) / sharpness)
            mix = complex(radius * cos[j], radius * sin[j])
            z = along[0] + mix * across[0], along[1] + mix * across[1]
            total, q, diagonal, v = _form(z, z)
            linear = np.sqrt(q * q + diagonal * diagonal) + 1e-300
            root = np.sqrt(linear / (total + abs(v) + 1e-300))  # (1 - |c|) / (1 + |c|)
            c[_EACH + j] = (1 - root) / (1 + root) * (1.0 if v < 0 else -1.0)
            cos[_EACH + j], sin[_EACH + j] = q / linear, diagonal / linear

        for j in range(count):
            size[j] = max(_at(norm, c[j], cos[j], sin[j]), 1e-14 * norm[0])
            fit[j] = max(_at(overlap, c[j], cos[j], sin[j]), 0.0) / size[j]
        if turning:
            cross, slope = _form(x, (1j * y[0], 1j * y[1])), _form(y, y)
            for j in range(count):
                pull, rise = _at(cross, c[j], cos[j], sin[j]) / size[j], _at(slope, c[j], cos[j], sin[j]) / size[j]
                spread = max(_at(slope_norm, c[j], cos[j], sin[j]), 0.0) / size[j]
                curvature[j] = max(fit[j] * spread - rise, 1.0)
                s = step[j] = _bounded(pull / curvature[j])
                fit[j] = max(fit[j] + s * (2 * pull + s * rise), 0.0) / (1 + s * s * spread)
        top, total = fit.max(), 1e-300
        for j in range(count):
            power = _at(stiff, c[j], cos[j], sin[j])
            match = min(max(_at(central, c[j], cos[j], sin[j]) / (power * best), 0.0), 1.0)
            # The densities of the two kinds of candidate, over the prior's.
            near_best = sharpness * match * determinant * (1 - c[j] * c[j]) ** 3
            near_best /= 2 * power * power * (match + sharpness * (1 - match)) ** 3
            near_pole = (face_on if c[j] > 0 else 1 - face_on) / np.sqrt(1 - abs(c[j]) + 1e-300)
            size[j] = np.sqrt(size[j] / (fit[j] + 4) ** 3)
            part[j] = size[j] * exp(max(0.5 * (fit[j] - top), -200.0)) / (_EACH * (near_best + near_pole))
            total += part[j]
        for j in range(count if len(states) else 0):
            states[0, i, j], states[1, i, j], states[2, i, j] = c[j], fit[j], size[j] ** 2 * (fit[j] + 4) ** 3
            states[3, i, j] = part[j] / (total * np.sqrt(curvature[j]))
        chosen, left = 0, uniform[2, i] * total - part[0]
        while left > 0 and chosen < count - 1:
            chosen += 1
            left -= part[chosen]
        log_mean[i], log_chosen[i] = 0.5 * top + log(total), 0.5 * fit[chosen] + log(size[chosen])
        cos_iota[i], psi[i], chirp[i] = c[chosen], 0.25 * (np.pi + np.arctan2(-sin[chosen], -cos[chosen])), step[chosen]
    return log_mean, log_chosen, cos_iota, psi, chirp


@kernel
def _bounded(step: float) -> float:
    return min(max(step, -_LONGEST_STEP), _LONGEST_STEP)

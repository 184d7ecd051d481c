"""The maximum-likelihood point within the prior's bounds, by damped Gauss-Newton steps from the truth.

The vector of parameters is (ln amplitude, 2 phase, cos iota, psi, the waveform's seven rows). Amplitude and a
free phase are set to their best values at every step.
"""

from dataclasses import dataclass

import numpy as np

from siren_dist.constants import Array
from siren_dist.gw.likelihood.frame import Frame
from siren_dist.numerics.accelerate import kernel
from siren_dist.numerics.vector_math import sincos

STEPS = np.array([1e-7, 1e-6, 1e-6, 1e-6, 1.0, 1.0, 1e-7])  # of forward differences in the waveform's rows
_STENCIL = np.hstack([np.zeros((7, 1)), np.diag(STEPS)])
_TOLERANCE = 2e-3  # in ln L
_MAX_STEPS = 60


@dataclass(frozen=True, eq=False)
class Peak:
    """`phase` is counted from the true one. `snr` is the norm of the template, which is also its matched SNR."""

    distance: float
    phase: float
    theta_jn: float
    psi: float
    point: Array
    snr: float


def find_peak(frame: Frame, start: Array, free: np.ndarray, box: Array, search: bool = True) -> Peak:
    """`start` is (cos iota, psi, rows); `free` marks (phase, psi, rows). Without `search`, `start` is kept."""
    moves = np.concatenate([[True, free[0], True], free[1:]])
    low, high = np.hstack([[[-np.inf, -np.inf, -1, -np.inf], [np.inf, np.inf, 1, np.inf]], box])
    scale = np.concatenate([[1e3, 1e3, 0.5, 0.5, 1.0, 0.2], 0.5 * (box[1, 2:] - box[0, 2:])])
    here = np.concatenate([[0.0, 0.0], start])
    if search:  # face-on and equal masses are stationary points, whatever the data
        here[2] = min(max(here[2], -0.97), 0.97)
        here[5] = max(here[5], 0.01 * moves[5])

    def measure(x: Array) -> tuple[complex, float, Array]:
        amplitude, phase = frame.expansion(x[4:, None] + _STENCIL)
        series = np.dot(amplitude.T, frame.expansion.amplitude_basis), np.dot(phase.T, frame.expansion.phase_basis)
        factor, snr, rows = _linearise(frame.response, frame.data, *series, x[2], x[3], moves)
        return factor, snr, _products(rows)

    factor, snr, products = measure(here)
    damping = 0.3
    for _ in range(_MAX_STEPS if search else 0):
        trial, gain = _step(products, here, low, high, damping / scale**2, moves)
        if gain < _TOLERANCE:
            if damping < 0.01 or damping > 1:
                break
            damping *= 0.1
            continue
        result = measure(trial)
        if result[1] < snr:  # a long step leaves the curved mass-spin degeneracy: let a short one come back to it
            trial = _step(result[2], trial, low, high, 300 * damping / scale**2, moves)[0]
            result = measure(trial)
        earned = 0.5 * (result[1] * abs(result[1]) - snr * abs(snr))
        if earned > 0:
            here, (factor, snr, products) = trial, result
        damping *= 0.2 if earned > 0.5 * gain else 6.0
    return Peak(1 / abs(factor), 0.5 * float(np.angle(factor)), np.arccos(here[2]), here[3], here[4:], abs(snr))


@kernel
def _linearise(
    response: Array,
    data: np.ndarray,
    amplitude: Array,
    phase: Array,
    cos: float,
    psi: float,
    moves: np.ndarray,
) -> tuple[complex, float, Array]:
    """One template's best complex factor (1 / d, and twice the phase), its matched-filter SNR, and its Jacobian.

    `amplitude` and `phase` are (8, bins): the template's, and then one step away in each of the waveform's rows.
    The Jacobian has a row for each parameter that `moves`, and a last one with the residual D - h.
    """
    bins = data.shape[1]
    sin_psi, cos_psi = sincos(2 * psi)
    template, tilted, turned = np.empty((3, 2, bins), np.complex128)
    residual = np.empty((2, bins), np.complex128)  # with the template's phase taken off
    overlap, norm = 0j, 1e-300
    for k in range(bins):
        sine, cosine = sincos(phase[0, k])
        for v in range(2):
            plus = response[0, v, k] * cos_psi + response[1, v, k] * sin_psi
            cross = response[1, v, k] * cos_psi - response[0, v, k] * sin_psi
            template[v, k] = complex(0.5 * (1 + cos * cos) * plus, -cos * cross)
            tilted[v, k] = complex(cos * plus, -cross)
            turned[v, k] = complex((1 + cos * cos) * cross, 2 * cos * plus)
            residual[v, k] = data[v, k] * complex(cosine, sine)
            overlap += template[v, k].conjugate() * amplitude[0, k] * residual[v, k]
            norm += (template[v, k].real ** 2 + template[v, k].imag ** 2) * amplitude[0, k] ** 2
    factor = (overlap if moves[1] else complex(overlap.real, 0.0)) / norm

    rows = np.empty((moves.sum() + 1, 2, bins), np.complex128)
    row = 0
    for j in range(12):
        if j < 11 and not moves[j]:
            continue
        shape = tilted if j == 2 else turned if j == 3 else template
        weight = factor * (1j if j == 1 else 1.0)
        for v in range(2):
            if j < 4:
                for k in range(bins):
                    rows[row, v, k] = weight * shape[v, k] * amplitude[0, k]
            elif j < 11:
                for k in range(bins):
                    change = amplitude[j - 3, k] - amplitude[0, k]
                    slope = complex(change, amplitude[0, k] * (phase[0, k] - phase[j - 3, k]))
                    rows[row, v, k] = weight * (1 / STEPS[j - 4]) * shape[v, k] * slope
            else:
                for k in range(bins):
                    rows[row, v, k] = residual[v, k] - weight * shape[v, k] * amplitude[0, k]
        row += 1
    snr = (abs(overlap) if moves[1] else overlap.real) / np.sqrt(norm)
    return factor, snr, rows.reshape(row, 2 * bins).view(np.float64)


@kernel
def _products(rows: Array) -> Array:
    """rows @ rows.T, for which BLAS takes several times as long with so few rows."""
    products = np.empty((len(rows), len(rows)))
    for i in range(len(rows)):
        for j in range(i + 1):
            total = 0.0
            for k in range(rows.shape[1]):
                total += rows[i, k] * rows[j, k]
            products[i, j] = products[j, i] = total
    return products


@kernel
def _step(
    products: Array, here: Array, low: Array, high: Array, damping: Array, moves: np.ndarray
) -> tuple[Array, float]:
    """The damped step within the bounds, by an active set, and the gain in ln L that it promises."""
    index = np.nonzero(moves)[0]
    m = len(index)
    step, held = np.zeros(m), np.zeros(m, np.bool_)
    system = np.empty((m, m + 1))
    for _ in range(3 * m):
        for i in range(m):
            for j in range(m + 1):
                system[i, j] = 0.0 if held[i] else products[i, j]
            system[i, i] += 1.0 if held[i] else damping[index[i]] + 1e-14 * products[i, i]
            system[i, m] += step[i] if held[i] else 0.0
        for i in range(m):
            for row in range(m):
                ratio = 0.0 if row == i else system[row, i] / system[i, i]
                for j in range(m + 1):
                    system[row, j] -= ratio * system[i, j]
        share, blocked = 1.0, -1
        for i in range(m):
            wanted = system[i, m] / system[i, i]
            allowed = min(max(wanted, low[index[i]] - here[index[i]]), high[index[i]] - here[index[i]])
            if not held[i] and allowed != wanted and (allowed - step[i]) / (wanted - step[i]) < share:
                share, blocked = (allowed - step[i]) / (wanted - step[i]), i
        for i in range(m):
            step[i] += 0.0 if held[i] else share * (system[i, m] / system[i, i] - step[i])
        if blocked >= 0:
            held[blocked] = True
            continue
        for i in range(m):  # let go of a bound that the slope points away from
            slope = products[i, m] - damping[index[i]] * step[i]
            for j in range(m):
                slope -= products[i, j] * step[j]
            if held[i] and slope * (low[index[i]] + high[index[i]] - 2 * (here[index[i]] + step[i])) > 0:
                blocked = i
        if blocked < 0:
            break
        held[blocked] = False
    trial, gain = here.copy(), 0.0
    for i in range(m):
        trial[index[i]] = min(max(here[index[i]] + step[i], low[index[i]]), high[index[i]])
        gain += step[i] * products[i, m]
        for j in range(m):
            gain -= 0.5 * step[i] * products[i, j] * step[j]
    return trial, gain

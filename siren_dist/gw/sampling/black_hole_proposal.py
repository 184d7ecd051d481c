"""A proposal for the masses, spins, tides and time of a binary with a black hole, whose time and phase are free.

The merger is in the band, so a template's amplitude changes shape with its masses, and the spins range widely. With
distance and phase at their best values, and the direction and polarization of a good fit,

    ln L(x) = |sum_bins a(x) exp(i Psi(x)) y|^2 / 2

where a is the template's whitened amplitude, of unit norm, and y the instruments' data added coherently.

At each of a few mass asymmetries (the nodes), Gauss-Newton steps find the maximum c of ln L + ln prior in the other
variables, and the Cholesky factor F of their covariance. The nodes close in on the asymmetries that matter. A draw
takes its asymmetry from the nodes' evidences, and then, from independent variables e of unit width,

    x = c + F (e + Q e^2)

Q is strictly lower triangular, so it changes no density. It bends the draws along the curved degeneracies.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from siren_dist.constants import Array
from siren_dist.gw.likelihood.frame import Frame, bin_frequencies, polarization
from siren_dist.gw.likelihood.maximum import STEPS, Peak
from siren_dist.gw.sampling.distributions import draw_tabulated
from siren_dist.numerics.accelerate import kernel
from siren_dist.numerics.vector_math import exp, log, sincos

_ORDER = np.array([5, 4, 3, 2, 0, 6])  # of the rows of a waveform's `points`, the least measured first
_LONGEST_STEPS = np.array([0.3, 1.0, 0.5, 0.5, np.inf, np.inf, np.inf])
_NODES = 16
_MOST_STEPS, _PATIENCE = 48, 10  # in all, and at one set of nodes
_DEPTH = 14.0  # asymmetries whose ln evidence is this far below the highest are left out
_CONVERGED = 0.1  # the gain in ln L that another step promises
_OFF_RIDGE = 2.0  # the same, of a step that holds the least measured variable
_SHORT_MOVE = 7.0  # in posterior widths. Over a longer one, the gradient's change says little about the peak
_MOST_EXCESS = 3.0  # of the curvature over the Fisher matrix's, as a share of that
_CLOSE_MATCH = 0.85  # of the good fit's SNR
_PROBE = 1.5  # the value of e at which Q is measured
# e = _SCALE y (1 + _TAIL y^2) for a logistic y. Noise raises lesser peaks, and so the tails must be long.
_SCALE, _TAIL = 0.56, 0.012


@dataclass(frozen=True, eq=False)
class IntrinsicPrior:
    """ln prior = mass_index ln(m1 m2) / 2 - sum precision (x - mean)^2 / 2 within `box`, in a unit of ln m1 and ln m2.

    `box` is (2, 7), and `mean` and `precision` are (7,), by the rows of a waveform's `points`.
    """

    box: Array
    mass_index: float
    mean: Array
    precision: Array

    @classmethod
    def flat(cls, box: Array) -> "IntrinsicPrior":
        """Flat in the two masses, and in every other row."""
        return cls(box, 2.0, box.mean(axis=0), np.zeros(7))

    def log_measure(self, points: Array) -> Array:
        """The masses' part, in a unit of ln Mc and of the asymmetry."""
        return self.mass_index * points[0] - (1 + 0.1 * self.mass_index) * np.log(1 - points[1] ** 2)

    def log_volume(self, free: np.ndarray) -> float:
        """ln of the integral of `log_density` over the spins and tides that are free."""
        std = np.where(self.precision > 0, self.precision, 1.0) ** -0.5
        gaussian = np.sqrt(2 * np.pi) * std * np.ptp(ndtr((self.box - self.mean) / std), axis=0)
        return float(np.log(np.where(self.precision > 0, gaussian, np.ptp(self.box, axis=0))[2:6][free[2:6]]).sum())

    def log_density(self, points: Array) -> Array:
        inside = ((self.box[0, :6, None] <= points[:6]) & (points[:6] <= self.box[1, :6, None])).all(axis=0)
        gaussian = -0.5 * self.precision @ (points - self.mean[:, None]) ** 2
        return np.where(inside, self.log_measure(points) + gaussian, -1e100)


class _GoodFit(NamedTuple):
    """In each bin: the network's sensitivity, y, a good template's a and Psi, and 2 pi f. Also that template's SNR."""

    sensitivity: Array
    data: np.ndarray
    amplitude: Array
    phase: Array
    omega: Array
    snr: float


class BlackHoleProposal:
    """It serves the samplers as `IntrinsicProposal` does.

    Parameters
    ----------
    frame : Frame
        The data.
    peak : Peak
        A template, inclination and psi that fit them well. It need not be the best.
    free : array of bool (7,)
        Which rows of a waveform's `points` are free. The time must be.
    prior : IntrinsicPrior
    start : array (7,), optional
        Where the search for the maxima starts, with the values of the rows that are not free. By default, at the peak.

    Attributes
    ----------
    best_point : array (7,)
        The maximum c at the node of highest evidence.
    """

    phase_shift_mean, phase_shift_std = 0.0, 1.0  # a free phase asks for no shift

    def __init__(
        self, frame: Frame, peak: Peak, free: np.ndarray, prior: IntrinsicPrior, start: Array | None = None
    ) -> None:
        self.expansion, self.prior, self.good_fit = frame.expansion, prior, _good_fit(frame, peak)
        self.free, self.rows, self.free_masses = free, _ORDER[free[_ORDER]], bool(free[1])
        # A Gaussian of the same variance stands in for a flat prior on a spin or a tide.
        precision = np.where(prior.precision > 0, prior.precision, 12 / np.ptp(prior.box, axis=0) ** 2)
        precision[[0, 6]] = 1.0
        mean = np.concatenate([peak.point[:2], prior.mean[2:6], peak.point[6:]])
        self.mean, self.precision = mean[self.rows], precision[self.rows]
        steps = np.diag(STEPS)[:, None, self.rows[:-1]]  # the last variable is the time, whose effect is known
        self.stencil = np.dstack([np.zeros((7, 1)), steps])
        self.holding_first = np.diag(1e14 * (np.arange(len(self.rows)) == 0) * (len(self.rows) > 2))
        self.low, self.high = np.where(self.rows == 6, [[-1e3], [1e3]], (1 - 1e-5) * prior.box[:, self.rows])

        start = peak.point if start is None else start
        centres = np.repeat(start[:, None], _NODES if self.free_masses else 4, axis=1)
        if self.free_masses:
            centres[1] = np.linspace(prior.box[0, 1], prior.box[1, 1], _NODES)
        centres, hessian, self.evidence = self._maximize(centres, start[1])
        self.nodes, self.best_point = centres[1].copy(), centres[:, self.evidence.argmax()].copy()
        # H = U U^T with U upper triangular, so F = U^-T is lower triangular.
        factor = np.linalg.inv(np.linalg.cholesky(hessian[:, ::-1, ::-1])[:, ::-1, ::-1].transpose(0, 2, 1))
        widths = np.diagonal(factor, axis1=1, axis2=2)
        parts = centres.T, np.log(widths), factor / widths[:, None], self._bends(centres, factor)
        self.table = np.hstack([part.reshape(len(widths), -1) for part in parts])

    def _quadratic_model(self, points: Array) -> tuple[Array, Array, Array]:
        """ln L + ln prior at each point, with its gradient and minus its Hessian in the free rows."""
        stencil = (points[:, :, None] + self.stencil).reshape(7, -1)
        amplitude, phase = (np.ascontiguousarray(each) for each in self.expansion.in_bins(stencil))
        value, gradient, hessian = _gauss_newton(self.good_fit, amplitude, phase, STEPS[self.rows[:-1]])
        away = points[self.rows].T - self.mean
        value += self.prior.log_measure(points) - 0.5 * away**2 @ self.precision
        gradient += self.prior.mass_index * (self.rows == 0) - away * self.precision
        return value, gradient, hessian + np.diag(self.precision)

    def _maximize(self, centres: Array, fitting_asymmetry: float) -> tuple[Array, Array, Array]:
        """The maxima c (7, nodes), minus the Hessians there, and ln of the nodes' evidences."""
        n, waited = centres.shape[1], 0
        best_value, best_centres, setbacks = np.full(n, -np.inf), centres, np.zeros(n)
        last_centres, last_gradient = centres, np.zeros((n, len(self.rows)))
        for number in range(_MOST_STEPS):
            value, gradient, hessian = self._quadratic_model(centres)
            curvature = _stiffened(hessian, (centres - last_centres)[self.rows].T, last_gradient - gradient)
            last_centres, last_gradient = centres, gradient
            step, gain = self._step(centres, gradient, curvature)

            # A long step in the least measured variable leaves a curved ridge. Then the next holds it, and comes back.
            back, gain_back = self._step(centres, gradient, curvature + self.holding_first)
            on_ridge = gain_back < _OFF_RIDGE
            reached, reached_centres = value + gain_back * on_ridge, centres + back * on_ridge
            better = reached > best_value - _CONVERGED
            best_value, setbacks = np.where(better, reached, best_value), np.where(better, 0, setbacks + 1)
            best_centres = np.where(better, reached_centres, best_centres)
            retreat = ~better & (on_ridge | (setbacks % 3 == 0))
            centres = np.where(retreat, (reached_centres + best_centres) / 2, centres + np.where(on_ridge, step, back))

            # A node counts as high as it may yet get. The nodes move only when those that matter, and their neighbours,
            # have settled: one that lags behind would pass for the end of the ridge.
            evidence = best_value - 0.5 * np.linalg.slogdet(hessian)[1]
            promised = np.maximum(value + gain - best_value, 0.0)
            depth = np.maximum(evidence.max() - evidence - promised, 0.0)
            matters = np.convolve(depth < _DEPTH / 2, (1, 1, 1), "same") > 0
            settled, waited = promised < _CONVERGED * (1 + np.minimum(depth, 4.0) ** 2), waited + 1
            if not settled[matters].all() and waited < _PATIENCE:
                continue
            nodes = self._better_nodes(centres[1], depth, fitting_asymmetry)
            if nodes is None or number >= _MOST_STEPS - _PATIENCE:
                break
            centres = np.array([np.interp(nodes, centres[1], row) for row in best_centres])
            centres[1], best_value, waited, last_centres = nodes, np.full(n, -np.inf), 0, centres
        return best_centres, hessian, evidence

    def _step(self, centres: Array, gradient: Array, hessian: Array) -> tuple[Array, Array]:
        """Newton's step (7, nodes), and the gain that it promises. A variable stops at the side of the prior's box."""
        start = centres[self.rows].T
        step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
        if (held := (start + step < self.low) | (start + step > self.high)).any():
            allowed = np.clip(start + step, self.low, self.high) - start
            system = np.where(held[..., None], np.eye(len(self.rows)), hessian)
            step = np.linalg.solve(system, np.where(held, allowed, gradient)[..., None])[..., 0]
            step = np.clip(start + step, self.low, self.high) - start
        step /= np.maximum(np.abs(step / _LONGEST_STEPS[self.rows]).max(axis=1, keepdims=True), 1.0)
        move = np.zeros_like(centres)
        move[self.rows] = step.T
        return move, (step * (gradient - 0.5 * (hessian @ step[..., None])[..., 0])).sum(axis=1)

    def _better_nodes(self, nodes: Array, depth: Array, fitting_asymmetry: float) -> Array | None:
        """Even nodes over the asymmetries that matter, if those fill little of the present range, or outrun it."""
        if not self.free_masses:
            return None
        open_ends = (depth[[0, -1]] < _DEPTH / 2) & (nodes[[0, -1]] != self.prior.box[:, 1])
        if open_ends.any():
            first, last = np.clip(nodes[[0, -1]] + 0.5 * np.ptp(nodes) * open_ends * [-1, 1], *self.prior.box[:, 1])
            return np.linspace(first, last, _NODES)
        kept = np.flatnonzero((depth < _DEPTH) | (np.abs(nodes - fitting_asymmetry) < 0.5 * (nodes[1] - nodes[0])))
        first, last = max(kept[0] - 1, 0), min(kept[-1] + 1, _NODES - 1)
        return np.linspace(nodes[first], nodes[last], _NODES) if last - first < 0.65 * _NODES else None

    def _bends(self, centres: Array, factor: Array) -> Array:
        """Q (nodes, rows, rows), from Newton's steps in the later variables at probes on either side of c.

        The probes lie along the columns of F, within the prior's box.
        """
        nodes, m = factor.shape[:2]
        rays = np.dstack([factor[..., :-1], -factor[..., :-1], np.zeros((nodes, m, 1))]).transpose(1, 0, 2)
        start, sides = (
            centres[self.rows, :, None],
            np.where(rays > 0, self.high[:, None, None], self.low[:, None, None]),
        )
        e = np.minimum((np.abs(sides - start) / np.maximum(np.abs(rays), 1e-100)).min(axis=0), _PROBE)
        probes = np.repeat(centres[..., None], 2 * m - 1, axis=2)
        probes[self.rows] += rays * e
        steps = self._quadratic_model(probes.reshape(7, -1))[1].reshape(nodes, -1, m) @ factor
        steps = (steps[:, :-1] - steps[:, -1:]).reshape(nodes, 2, m - 1, m).sum(axis=1)
        bends = np.zeros((nodes, m, m))
        bends[..., :-1] = steps.transpose(0, 2, 1) / ((e[:, :-1] ** 2).reshape(nodes, 2, 1, m - 1).sum(axis=1) + 0.1)
        return np.tril(bends, -1)

    def draw(self, phase_shift: Array, shift_range: tuple[float, float], uniform: Array) -> tuple[Array, Array]:
        """Templates' `points` (7, n), from `uniform` (len(rows) + 1, n); and ln of the prior over the proposal."""
        n = uniform.shape[1]
        asymmetry, density, place = np.full(n, self.nodes[0]), np.ones(n), np.zeros(n)
        if self.free_masses:
            asymmetry, density, place = draw_tabulated(self.nodes, 0.9 * self.evidence[None], place, uniform[0], 0.01)
        e, densities = _unit_variables(uniform[1:].copy())
        points, widths = _bent_draws(_cubic_weights(place, len(self.nodes)), self.table, self.rows, e)
        points[~self.free], points[1] = self.best_point[~self.free, None], asymmetry
        density *= (densities / widths).prod(axis=0)
        log_weight = self.prior.log_density(points) - np.log(density)
        return np.where(log_weight > -1e99, points, self.best_point[:, None]), log_weight


def _stiffened(hessian: Array, move: Array, fall: Array) -> Array:
    """H (nodes, rows, rows), raised along each node's last `move` to the curvature that the gradient's `fall` shows.

    Noise can make a peak twice as sharp as the Fisher matrix says. Each step would then overshoot it by as much as it
    had fallen short, for ever.
    """
    pull = (hessian @ move[..., None])[..., 0]
    expected = (pull * move).sum(axis=1) + 1e-12
    excess = np.clip((fall * move).sum(axis=1) / expected - 1, 0.0, _MOST_EXCESS) * (expected < _SHORT_MOVE**2)
    return hessian + (excess / expected)[:, None, None] * pull[:, :, None] * pull[:, None, :]


def _good_fit(frame: Frame, peak: Peak) -> _GoodFit:
    cos = np.cos(peak.theta_jn)
    response = np.tensordot(polarization(0.5 * (1 + cos**2), cos, peak.psi), frame.response, 1)
    sensitivity = np.linalg.norm(response, axis=0)
    data = (response.conj() * frame.data).sum(axis=0) / (sensitivity + 1e-300)
    amplitude, phase = (each[0].copy() for each in frame.expansion.in_bins(peak.point[:, None].copy()))
    amplitude *= sensitivity / np.linalg.norm(amplitude * sensitivity)
    omega = 2 * np.pi * bin_frequencies(frame.log_edges)
    return _GoodFit(sensitivity, data, amplitude, phase, omega, float(abs(amplitude * np.exp(1j * phase) @ data)))


@kernel
def _gauss_newton(fit: _GoodFit, amplitude: Array, phase: Array, steps: Array) -> tuple[Array, Array, Array]:
    """ln L, its gradient and the Fisher matrix, at points that are each followed by one a step away in each variable.

    The time has no such point, and comes last.

    Far from the signal, where whole turns of phase would trap the steps, the distance from the good fit stands in:

        ln L = snr^2 (1 - sum (a - a_fit)^2 - sum a_fit^2 (Psi - Psi_fit - its mean)^2) / 2
    """
    m, bins = len(steps) + 1, amplitude.shape[1]
    n = len(amplitude) // m
    value, gradient, fisher = np.empty(n), np.empty((n, m)), np.empty((n, m, m))
    a, amplitude_slope, phase_slope = np.empty((m, bins)), np.zeros((m, bins)), np.empty((m, bins))
    real, imag = np.empty(bins), np.empty(bins)  # of exp(i Psi) y; then d ln L / d a and d ln L / d (a Psi)
    for i in range(n):
        first = i * m
        for j in range(m):
            norm = 1e-300
            for k in range(bins):
                a[j, k] = amplitude[first + j, k] * fit.sensitivity[k]
                norm += a[j, k] ** 2
            for k in range(bins):
                a[j, k] *= 1 / np.sqrt(norm)
        overlap_real = overlap_imag = 0.0
        for k in range(bins):
            sin, cos = sincos(phase[first, k])
            y = fit.data[k]
            real[k], imag[k] = cos * y.real - sin * y.imag, sin * y.real + cos * y.imag
            overlap_real, overlap_imag = overlap_real + a[0, k] * real[k], overlap_imag + a[0, k] * imag[k]
        snr_squared, weight = overlap_real**2 + overlap_imag**2, a[0]
        if snr_squared > (_CLOSE_MATCH * fit.snr) ** 2:
            value[i] = 0.5 * snr_squared
            for k in range(bins):
                real[k], imag[k] = (
                    overlap_real * real[k] + overlap_imag * imag[k],
                    overlap_imag * real[k] - overlap_real * imag[k],
                )
        else:
            snr_squared, weight, mean, distance = fit.snr**2, fit.amplitude, 0.0, 0.0
            for k in range(bins):
                mean += weight[k] ** 2 * (phase[first, k] - fit.phase[k])
            for k in range(bins):
                in_amplitude, in_phase = a[0, k] - weight[k], weight[k] * (phase[first, k] - fit.phase[k] - mean)
                distance += in_amplitude**2 + in_phase**2
                real[k], imag[k] = -snr_squared * in_amplitude, -snr_squared * in_phase
            value[i] = 0.5 * snr_squared * (1 - distance)
        for j in range(m - 1):
            for k in range(bins):
                amplitude_slope[j, k] = (a[j + 1, k] - a[0, k]) / steps[j]
                phase_slope[j, k] = (phase[first + j + 1, k] - phase[first, k]) / steps[j]
        for k in range(bins):
            phase_slope[m - 1, k] = fit.omega[k]
        for j in range(m):
            mean = total = 0.0
            for k in range(bins):
                mean += weight[k] ** 2 * phase_slope[j, k]
            for k in range(bins):
                phase_slope[j, k] = weight[k] * (phase_slope[j, k] - mean)
                total += amplitude_slope[j, k] * real[k] + phase_slope[j, k] * imag[k]
            gradient[i, j] = total
            for other in range(j + 1):
                total = 0.0
                for k in range(bins):
                    total += (
                        amplitude_slope[j, k] * amplitude_slope[other, k] + phase_slope[j, k] * phase_slope[other, k]
                    )
                fisher[i, j, other] = fisher[i, other, j] = snr_squared * total * (1 + 1e-13 * (j == other))
    return value, gradient, fisher


@kernel
def _cubic_weights(place: Array, nodes: int) -> Array:
    """The weights (nodes, n) that interpolate between even nodes, by Lagrange's cubic, at these fractional indices."""
    weights = np.zeros((nodes, len(place)))
    for i in range(len(place)):
        j = min(max(int(place[i]) - 1, 0), nodes - 4)
        t = place[i] - j - 1
        outer, inner = t * (t - 1) / 6, 0.5 * (t + 1) * (t - 2)
        weights[j, i], weights[j + 3, i] = outer * (2 - t), outer * (t + 1)
        weights[j + 1, i], weights[j + 2, i] = inner * (t - 1), -inner * t
    return weights


@kernel
def _unit_variables(uniform: Array) -> tuple[Array, Array]:
    """The variables e, and their densities."""
    e, density = np.empty(uniform.shape), np.empty(uniform.shape)
    for j in range(len(uniform)):
        for i in range(uniform.shape[1]):
            u = min(max(uniform[j, i], 1e-12), 1 - 1e-12)
            y = log(u / (1 - u))
            e[j, i], density[j, i] = _SCALE * y * (1 + _TAIL * y * y), u * (1 - u) / (_SCALE * (1 + 3 * _TAIL * y * y))
    return e, density


@kernel
def _bent_draws(weights: Array, table: Array, rows: np.ndarray, e: Array) -> tuple[Array, Array]:
    """x = c + F (e + Q e^2), as `points` (7, n); and the diagonal of F at each.

    A row of `table` has one node's c, ln of the diagonal of F, F with each column over its diagonal entry, and Q.
    """
    m, n = e.shape
    own = np.dot(table.T, weights)
    points, log_width, slope, bend = own[:7].copy(), own[7 : 7 + m], own[7 + m :], own[7 + m + m * m :]
    widths = np.empty((m, n))
    for j in range(m):
        step = e[j].copy()
        for earlier in range(j):
            for i in range(n):
                step[i] += bend[m * j + earlier, i] * e[earlier, i] ** 2
        for i in range(n):
            widths[j, i] = exp(min(max(log_width[j, i], -40.0), 20.0))
        for later in range(j, m):
            for i in range(n):
                points[rows[later], i] += slope[m * later + j, i] * widths[j, i] * step[i]
    return points, widths

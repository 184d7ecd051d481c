"""A proposal for the masses, spins, tides and time, given the shift in mean phase that the template should have.

Chirp mass, mass ratio and spins are degenerate: their posterior is thin and curved, and the prior's bounds cut it.
At a fixed mass asymmetry, (m1 - m2) / (m1 + m2), the wave's phase is nearly linear in the rest. So a Laplace
approximation is made at each of a few asymmetries (the nodes), where a Gaussian of the same variance stands in for
each bounded prior. A draw takes the asymmetry from the nodes' evidences, and then each other variable in turn,
given those before it and within its true bounds. A prior flat in the masses is regular in the asymmetry, though
singular in eta.
"""

import numpy as np

from siren_dist.constants import Array
from siren_dist.gw.likelihood.likelihoods import Likelihood
from siren_dist.gw.likelihood.maximum import STEPS
from siren_dist.gw.sampling.distributions import (
    draw_logistic,
    draw_smoothed_uniform,
    draw_tabulated,
    interpolate,
    locate,
    regrid,
)
from siren_dist.numerics.accelerate import kernel
from siren_dist.numerics.vector_math import log

_ORDER = np.array([5, 4, 3, 2, 6, 0])  # of the rows, the least measured first
_BOUNDED = (2, 3, 4, 5)
_PARTNER = {5: 4, 3: 2}  # one combination of these is measured, so the second's bounds limit the first
_NODES = 24
_LEVELS = 16  # of the phase shift, at which the asymmetry's distribution is tabulated
_LEVEL_STEPS = np.arange(float(_LEVELS))
_LOGISTIC = 0.64  # the scale of the logistic that best covers a unit Gaussian
_PROBE = (np.arange(0.5, 31) / 31 * np.array([1, 12, 7, 9, 5, 14, 3])[:, None]) % 1  # a lattice
_FIRST_NODES = np.sinh(np.linspace(-7, 7, _NODES - 1)) / np.sinh(7)


class IntrinsicProposal:
    """The Laplace approximations along the mass-spin degeneracy, and draws from them.

    Parameters
    ----------
    likelihood : Likelihood
        Gives the quadratic model of ln L in the wave's phase.
    box : array (2, 7)
        The prior's bounds on the rows of a waveform's `points`.

    Attributes
    ----------
    phase_shift_mean, phase_shift_std : float
        Of the shift in the template's mean phase, in rad, that the free variables can give at little cost in ln L.
    evidence : array (3, nodes)
        ln of the integral over the other variables at each node, as c0 + c1 shift - c2 shift^2 / 2.
    """

    evidence: Array

    def __init__(self, likelihood: Likelihood, box: Array) -> None:
        self.likelihood, self.box, peak = likelihood, box, likelihood.peak
        free = likelihood.approximant.free_rows
        self.rows, self.free_masses = _ORDER[free[_ORDER]], free[1]
        half_width = 0.5 * (box[1] - box[0])
        middle = box[0] + half_width
        middle[[0, 6]] = peak.point[[0, 6]]
        self.middle, self.half_width = middle[self.rows], half_width[self.rows]
        self.precision = 3 / self.half_width**2  # of the Gaussian that stands in for each prior
        self.low, self.high = box[:, :, None]
        self.stencil = np.zeros((7, 1, len(self.rows) + 1))
        self.stencil[self.rows, 0, 1 + np.arange(len(self.rows))] = STEPS[self.rows]
        self.stiffness = 0.0 if likelihood.free_phase else peak.snr**2
        self._set_quadratic_model(1.0)
        # The square of the spins curves the degeneracy; this is about that curvature over its width.
        self.curved = likelihood.periodic and peak.snr * (half_width[2] / 0.05) ** 2 > 30

        self.nodes = peak.point[[1, 1]] + [0.0, 1e-9]
        if self.free_masses:
            self.nodes = np.unique(np.clip(peak.point[1] + _FIRST_NODES, box[0, 1], box[1, 1]))
        self.centres = np.repeat(peak.point[:, None], len(self.nodes), axis=1)
        self._solve(regrid_nodes=False)
        self._solve()
        many = len(self.rows) > 3 + likelihood.approximant.free_sky  # which frees the time too
        for _ in range(likelihood.periodic * (1 + many)):
            self._widen(4.0 * (1 + many))
            self._solve()
        if self.curved:
            self._solve(regrid_nodes=False)

        constant, linear, square = self.evidence
        log_mass = constant + 0.5 * linear**2 / square - 0.5 * np.log(square)
        mass = np.exp(log_mass - log_mass.max()) * np.convolve(self.nodes[1:] - self.nodes[:-1], (1, 1))
        mass /= mass.sum()
        self.phase_shift_mean = mass @ (linear / square)
        self.phase_shift_std = np.sqrt(mass @ (1 / square + (linear / square - self.phase_shift_mean) ** 2))

    def _set_quadratic_model(self, trust: Array | float) -> None:
        self.slope, self.metric = self.likelihood.quadratic_model(trust)
        self.metric += self.stiffness * np.outer(self.likelihood.mean_phase, self.likelihood.mean_phase)

    def _widen(self, caution: float) -> None:
        """A bin whose phase strays by a radian or so no longer pulls on the likelihood: trust it less."""
        probe = self.draw(np.zeros(_PROBE.shape[1]), (0.0, 0.0), _PROBE)[0]
        phase = self.likelihood.phase_coefficients(probe).T @ self.likelihood.basis
        self._set_quadratic_model(1 / (1 + caution * np.abs(phase).mean(axis=0) ** 2))

    def _solve(self, regrid_nodes: bool = True) -> None:
        """One Gauss-Newton step at every node, after moving the nodes to where the weight is."""
        if regrid_nodes and self.free_masses:
            nodes = regrid(self.nodes, self.evidence[0], _NODES, 1.5, 0.1)
            self.centres = interpolate(self.centres, locate(nodes**2, self.nodes**2))
            self.nodes = nodes
        self.centres[1] = self.nodes
        start = np.minimum(np.maximum(self.centres, self.low), self.high)
        phase = self.likelihood.phase_coefficients((start[:, :, None] + self.stencil).reshape(7, -1))
        model = self.slope, self.metric, self.stiffness * self.likelihood.mean_phase, self.stiffness
        self.centres, self.drift, self.factor, self.evidence, self.gradient = _laplace_at_nodes(
            phase, start, self.rows, self.middle, self.precision, *model
        )
        if self.likelihood.periodic and self.free_masses:
            self._raise_tails()
        self.evidence[0] -= 1.2 * np.log(1 - self.nodes**2)

    def _raise_tails(self) -> None:
        """Noise and the bounded cosine can leave far more likelihood at a far node than the quadratic model expects."""
        peak, ones = self.likelihood.peak, np.ones(len(self.nodes))
        terms = self.likelihood.terms(peak.theta_jn * ones, peak.psi * ones, self.centres)
        fit = (terms.real**2 + self.likelihood.free_phase * terms.imag**2) / terms.norm - peak.snr**2
        _raise_evidence(self.evidence, fit, self.centres, self.factor, self.rows, self.middle, self.precision)

    def draw(self, phase_shift: Array, shift_range: tuple[float, float], uniform: Array) -> tuple[Array, Array]:
        """Turn points of the unit cube into templates.

        `phase_shift` (n,) is the mean phase to aim for, in rad and within `shift_range`, and `uniform` is
        (len(rows) + 1, n). The result is the templates' `points` (7, n), and ln of the prior's density over the
        proposal's at each.
        """
        if self.free_masses:
            low, high = shift_range
            levels = low + (high - low) / (_LEVELS - 1) * _LEVEL_STEPS[: 2 if low == high else _LEVELS]
            table, level = _asymmetry_table(self.evidence, levels, phase_shift)
            table /= self.likelihood.stretch(levels[:, None]) ** 2
            _, density, place = draw_tabulated(self.nodes, table, level, uniform[0], 0.005)
        else:
            density, place = np.ones(len(phase_shift)), np.zeros(len(phase_shift))
        points = _conditional_means(self.centres, self.drift, self.rows, place, phase_shift)
        stretch = self.likelihood.stretch(phase_shift) + np.zeros(len(place))

        for j, row in enumerate(self.rows.tolist()):
            if self.curved and row in (2, 0):
                inside = np.minimum(np.maximum(points, self.low), self.high)
                phase = self.likelihood.phase_coefficients(inside)
                priors = self.middle, self.precision
                _newton_step(
                    points, inside, phase, phase_shift, place, self.gradient, self.factor, self.rows, j, *priors
                )
            paired = j + 1 < len(self.rows) and _PARTNER.get(row) == self.rows[j + 1]
            bounds = self.box[0, row], self.box[1, row], row in _BOUNDED, paired
            priors = self.middle, self.half_width
            _draw_row(points, density, place, stretch, uniform[j + 1], self.factor, self.rows, j, *priors, *bounds)

        return points, _log_weight(points, density)


@kernel
def _raise_evidence(
    evidence: Array, fit: Array, centres: Array, factor: Array, rows: np.ndarray, middle: Array, precision: Array
) -> None:
    """To what the true likelihood gives at each node's centre, if that is more. `fit` is 2 ln L there."""
    raised, ceiling = np.empty(len(fit)), -np.inf
    for i in range(len(fit)):
        value = 0.5 * fit[i]
        for j in range(len(rows)):
            value += np.log(factor[i, j, j]) - 0.5 * precision[j] * (centres[rows[j], i] - middle[j]) ** 2
        raised[i] = value if value > evidence[0, i] else evidence[0, i]
        ceiling = max(ceiling, raised[i] + 2)
    for i in range(len(fit)):
        evidence[1, i] *= (ceiling - raised[i]) / (ceiling - evidence[0, i])
        evidence[0, i] = raised[i]


@kernel
def _asymmetry_table(evidence: Array, levels: Array, phase_shift: Array) -> tuple[Array, Array]:
    """The nodes' ln evidence (level, node), a little flattened, and each shift's place among the even levels."""
    table, place = np.empty((len(levels), evidence.shape[1])), np.empty(len(phase_shift))
    for k, level in enumerate(levels):
        for i in range(table.shape[1]):
            table[k, i] = 0.9 * (evidence[0, i] + level * (evidence[1, i] - 0.5 * level * evidence[2, i]))
    low, high = levels[0], levels[-1]
    for i in range(len(place)):
        place[i] = (min(max(phase_shift[i], low), high) - low) * ((len(levels) - 1.000001) / (high - low + 1e-12))
    return table, place


@kernel
def _draw_row(
    points: Array,
    density: Array,
    place: Array,
    stretch: Array,
    uniform: Array,
    factor: Array,
    rows: np.ndarray,
    j: int,
    middle: Array,
    half_width: Array,
    low: float,
    high: float,
    bounded: bool,
    paired: bool,
) -> None:
    """Draw variable j of `points` about its present mean, and multiply `density` by its pdf."""
    shape, mean = _bounded_shape(factor, half_width, j, paired), points[rows[j]]
    shape = interpolate(shape if bounded else shape[2:], place)
    edge = shape[-1]
    for i in range(len(place)):
        edge[i] *= stretch[i]
    if bounded:
        centre = shape[0]
        for i in range(len(place)):
            centre[i] = middle[j] + centre[i] * (mean[i] - middle[j])
        value = draw_smoothed_uniform(centre, shape[1], edge, low, high, uniform, density)
    else:
        value = draw_logistic(mean, edge, uniform, density)
    _condition_on(points, value, place, factor, rows, j)


@kernel
def _log_weight(points: Array, density: Array) -> Array:
    """A prior flat in the two masses is M^2 in ln Mc and the asymmetry."""
    result = np.empty(len(density))
    for i in range(len(density)):
        result[i] = 2 * points[0, i] - 1.2 * log(1 - points[1, i] ** 2) - log(density[i])
    return result


@kernel
def _bounded_shape(factor: Array, half_width: Array, j: int, paired: bool) -> Array:
    """The distribution of variable j at each node, without the Gaussian that stood in for its own prior.

    It is a smoothed uniform, since its partner's flat prior is integrated out. The three rows: the factor by which
    its mean moves away from the prior's middle; the half-width of its flat top; the scale of its edges.
    """
    shape = np.zeros((3, len(factor)))
    for i in range(len(factor)):
        variance = factor[i, j, j] ** 2
        gain = shape[0, i] = 1 / max(1 - 3 * variance / half_width[j] ** 2, 0.01)
        if paired:
            shape[1, i] = 3 * gain * abs(factor[i, j, j] * factor[i, j + 1, j]) / half_width[j + 1]
        shape[2, i] = _LOGISTIC * np.sqrt(max(gain * variance - shape[1, i] ** 2 / 3, 0.02 * gain * variance))
    return shape


@kernel
def _laplace_at_nodes(
    phase: Array,
    start: Array,
    rows: np.ndarray,
    middle: Array,
    precision: Array,
    slope: Array,
    metric: Array,
    coupling: Array,
    stiffness: float,
) -> tuple[Array, Array, Array, Array, Array]:
    """One Gauss-Newton step at each node.

    ln L = slope . p - p metric p / 2 + shift coupling . p - stiffness shift^2 / 2.

    p is the template's phase coefficients, and `phase` holds them at `start` and one step away in each of `rows`.
    The Gaussian priors have means `middle` and inverse variances `precision`.

    Returns
    -------
    centres : array (7, nodes)
        The maximum at no phase shift.
    drift : array (rows, nodes)
        Its derivative in the phase shift.
    factor : array (nodes, rows, rows)
        The lower Cholesky factor of the covariance.
    evidence : array (3, nodes)
        ln of the integral, as c0 + c1 shift - c2 shift^2 / 2.
    gradient : array (nodes, rows, terms + 2)
        The gradient of ln L, as a linear function of (p, 1, shift).
    """
    terms, n, m = len(phase), start.shape[1], len(rows)
    centres, drift, factor = start.copy(), np.zeros((m, n)), np.zeros((n, m, m))
    evidence, gradient = np.zeros((3, n)), np.zeros((n, m, terms + 2))
    jacobian, upper, pull, lean = np.empty((m, terms)), np.zeros((m, m)), np.empty(m), np.empty(m)
    for i in range(n):
        here = phase[:, i * (m + 1)]
        for a in range(terms):
            evidence[1, i] += coupling[a] * here[a]
            evidence[0, i] += slope[a] * here[a]
            for b in range(terms):
                evidence[0, i] -= 0.5 * here[a] * metric[a, b] * here[b]
        for j in range(m):
            for a in range(terms):
                jacobian[j, a] = (phase[a, i * (m + 1) + j + 1] - here[a]) / STEPS[rows[j]]
                gradient[i, j, terms] += jacobian[j, a] * slope[a]
                gradient[i, j, terms + 1] += jacobian[j, a] * coupling[a]
                for b in range(terms):
                    gradient[i, j, b] -= jacobian[j, a] * metric[a, b]
            away = start[rows[j], i] - middle[j]
            evidence[0, i] -= 0.5 * precision[j] * away**2
            pull[j], lean[j] = gradient[i, j, terms] - precision[j] * away, gradient[i, j, terms + 1]
            for a in range(terms):
                pull[j] += gradient[i, j, a] * here[a]
        for j in range(m - 1, -1, -1):  # Hessian = upper upper^T, so the factor is the inverse of upper^T
            for k in range(j, -1, -1):
                entry = precision[j] if k == j else 0.0
                for a in range(terms):
                    entry -= gradient[i, j, a] * jacobian[k, a]
                for a in range(j + 1, m):
                    entry -= upper[j, a] * upper[k, a]
                upper[k, j] = np.sqrt(max(entry, precision[j])) if k == j else entry / upper[j, j]
        evidence[2, i] = stiffness
        for j in range(m):
            whitened_pull = whitened_lean = 0.0
            for k in range(j, m):
                entry = 1.0 if k == j else 0.0
                for a in range(j, k):
                    entry -= upper[a, k] * factor[i, a, j]
                factor[i, k, j] = entry / upper[k, k]
                whitened_pull += factor[i, k, j] * pull[k]
                whitened_lean += factor[i, k, j] * lean[k]
            for k in range(j, m):
                centres[rows[k], i] += factor[i, k, j] * whitened_pull
                drift[k, i] += factor[i, k, j] * whitened_lean
            evidence[0, i] += 0.5 * whitened_pull**2 + np.log(factor[i, j, j])
            evidence[1, i] += whitened_pull * whitened_lean
            evidence[2, i] -= whitened_lean**2
        evidence[2, i] = max(evidence[2, i], 1e-3)
    return centres, drift, factor, evidence, gradient


@kernel
def _conditional_means(centres: Array, drift: Array, rows: np.ndarray, place: Array, phase_shift: Array) -> Array:
    """The Gaussians' means (7, n) at these phase shifts, and at the asymmetries that lie at `place` in the nodes."""
    points, slopes = np.empty((len(centres), len(place))), interpolate(drift, place)
    for row in range(len(centres)):
        if centres[row].min() == centres[row].max():
            points[row] = centres[row, 0]
        else:
            values = interpolate(centres[row : row + 1], place)
            for i in range(len(place)):
                points[row, i] = values[0, i]
    for j in range(len(rows)):
        moving = points[rows[j]]
        for i in range(len(place)):
            moving[i] += slopes[j, i] * phase_shift[i]
    return points


@kernel
def _condition_on(points: Array, value: Array, place: Array, factor: Array, rows: np.ndarray, j: int) -> None:
    """Set variable j of `points` to `value`, and move the later ones to their Gaussian means given it."""
    table = np.empty((len(rows) - j - 1, len(factor)))
    for k in range(len(table)):
        for node in range(len(factor)):
            table[k, node] = factor[node, j + 1 + k, j] / factor[node, j, j]
    slopes, own = interpolate(table, place), points[rows[j]]
    for k in range(len(table)):
        row = points[rows[j + 1 + k]]
        for i in range(len(place)):
            row[i] += slopes[k, i] * (value[i] - own[i])
    for i in range(len(place)):
        own[i] = value[i]


@kernel
def _newton_step(
    points: Array,
    at: Array,
    phase: Array,
    phase_shift: Array,
    place: Array,
    gradient: Array,
    factor: Array,
    rows: np.ndarray,
    first: int,
    middle: Array,
    precision: Array,
) -> None:
    """A Newton step in the variables not yet drawn, from the true phase `at` a nearby point."""
    terms, m = len(phase), len(rows)
    pull = np.empty(m)
    for i in range(len(place)):
        node = int(place[i] + 0.5)
        for j in range(first, m):
            total = gradient[node, j, terms] + gradient[node, j, terms + 1] * phase_shift[i]
            for a in range(terms):
                total += gradient[node, j, a] * phase[a, i]
            pull[j] = total - precision[j] * (at[rows[j], i] - middle[j])
            points[rows[j], i] = at[rows[j], i]
        for j in range(first, m):
            whitened = 0.0
            for k in range(j, m):
                whitened += factor[node, k, j] * pull[k]
            for k in range(j, m):
                points[rows[k], i] += factor[node, k, j] * whitened

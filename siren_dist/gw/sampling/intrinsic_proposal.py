"""A proposal for the masses, spins, tides and time, given the shift in mean phase that the template should have.

Chirp mass, mass ratio and spins are degenerate: their posterior is thin and curved, and the prior's bounds cut it.
At a fixed mass asymmetry delta = (m1 - m2) / (m1 + m2), the wave's phase is nearly linear in the other variables x. So
`laplace` fits a Gaussian at each of a few asymmetries (the nodes), and the proposal's density, at a shift s, is

    q(delta, x | s) = q(delta | s) prod_j q(x_j | x_1 ... x_(j-1), delta, s)

q(delta | s) follows the nodes' evidences. Each x_j is drawn about the Gaussian's mean given those before it: within its
true bounds if it is a spin or a tide, and from a logistic if it is the time or ln Mc. The importance weight is the
prior over q. A prior flat in the masses is regular in delta, though singular in eta:

    dm1 dm2 = (M^2 / 2) d ln(Mc) d delta,      M^2 = Mc^2 ((1 - delta^2) / 4)^(-6/5)
"""

from typing import NamedTuple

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
from siren_dist.gw.sampling.laplace import NodeGaussians, PhaseModel, Variables, laplace_at_nodes, raise_evidence
from siren_dist.numerics.accelerate import kernel
from siren_dist.numerics.vector_math import log

_CHIRP_MASS, _ASYMMETRY, _CHI_1, _CHI_2, _LAMBDA_1, _LAMBDA_2, _TIME = range(7)  # the rows of a waveform's `points`
_LEAST_MEASURED_FIRST = np.array([_LAMBDA_2, _LAMBDA_1, _CHI_2, _CHI_1, _TIME, _CHIRP_MASS])
_NODES = 24
_FIRST_NODES = np.sinh(np.linspace(-7, 7, _NODES - 1)) / np.sinh(7)  # about the best asymmetry
_SHIFTS = 16  # at which the asymmetry's distribution is tabulated
_SHIFT_STEPS = np.arange(float(_SHIFTS))
_TEMPERING = 0.9  # the asymmetry is drawn from its evidence to this power
_LOGISTIC = 0.64  # the scale of the logistic that best covers a unit Gaussian
_TRIAL_POINTS = (np.arange(0.5, 31) / 31 * np.array([1, 12, 7, 9, 5, 14, 3])[:, None]) % 1  # a lattice in the cube


class Templates(NamedTuple):
    """n templates that are being drawn, one variable after another."""

    points: Array  # (7, n): the values drawn so far, and the means of the rest given those
    density: Array  # q of the values drawn so far
    place: Array  # of each asymmetry among the nodes, as a fractional index
    phase_shift: Array  # s, in rad
    stretch: Array  # the factor on each variable's width at that shift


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
    rows : array of int
        The free rows but the asymmetry, in the order in which they are drawn.
    nodes : array
        The asymmetries at which the `gaussians` are fitted.
    phase_shift_mean, phase_shift_std : float
        Of the shift in the template's mean phase, in rad, that the free variables can give at little cost in ln L.
    """

    gaussians: NodeGaussians

    def __init__(self, likelihood: Likelihood, box: Array) -> None:
        self.likelihood, self.box, peak = likelihood, box, likelihood.peak
        free = likelihood.approximant.free_rows
        self.rows, self.free_masses = _LEAST_MEASURED_FIRST[free[_LEAST_MEASURED_FIRST]], free[_ASYMMETRY]
        half_width = 0.5 * (box[1] - box[0])
        middle = box[0] + half_width
        middle[[_CHIRP_MASS, _TIME]] = peak.point[[_CHIRP_MASS, _TIME]]
        self.variables = Variables(self.rows, middle[self.rows], half_width[self.rows], 3 / half_width[self.rows] ** 2)
        self.stencil = np.zeros((7, 1, len(self.rows) + 1))  # no step, and then one in each variable
        self.stencil[self.rows, 0, 1 + np.arange(len(self.rows))] = STEPS[self.rows]
        # The square of the spins curves the degeneracy; this is about that curvature over its width.
        self.curved = likelihood.periodic and peak.snr * (half_width[_CHI_1] / 0.05) ** 2 > 30

        self.model, self.nodes = self._phase_model(1.0), peak.point[_ASYMMETRY] + np.array([0.0, 1e-9])
        if self.free_masses:
            self.nodes = np.unique(np.clip(peak.point[_ASYMMETRY] + _FIRST_NODES, *box[:, _ASYMMETRY]))
        self._fit_gaussians(np.repeat(peak.point[:, None], len(self.nodes), axis=1))
        self._fit_gaussians(self._move_nodes())
        many_variables = len(self.rows) > 3 + likelihood.approximant.free_sky  # which frees the time too
        for _ in range(likelihood.periodic * (1 + many_variables)):
            self.model = self._phase_model(self._trust_in_bins(4.0 * (1 + many_variables)))
            self._fit_gaussians(self._move_nodes())
        if self.curved:
            self._fit_gaussians(self.gaussians.centres)
        self.phase_shift_mean, self.phase_shift_std = self._phase_shift_moments()

    def _phase_model(self, trust: Array | float) -> PhaseModel:
        """The quadratic model, with each frequency bin's part in it multiplied by `trust`."""
        likelihood = self.likelihood
        (slope, metric), mean_phase = likelihood.quadratic_model(trust), likelihood.mean_phase
        stiffness = 0.0 if likelihood.free_phase else likelihood.peak.snr**2
        return PhaseModel(
            slope, metric + stiffness * np.outer(mean_phase, mean_phase), stiffness * mean_phase, stiffness
        )

    def _trust_in_bins(self, caution: float) -> Array:
        """1 / (1 + caution <|change in phase|>^2), over some trial draws.

        The likelihood is periodic, so a bin whose phase strays by a radian or so no longer constrains the template.
        """
        trials = self.draw(np.zeros(_TRIAL_POINTS.shape[1]), (0.0, 0.0), _TRIAL_POINTS)[0]
        phase = self.likelihood.phase_coefficients(trials).T @ self.likelihood.basis
        return 1 / (1 + caution * np.abs(phase).mean(axis=0) ** 2)

    def _move_nodes(self) -> Array:
        """Put the nodes where the evidence is, and give the centres there. Those are nearly linear in delta^2."""
        if not self.free_masses:
            return self.gaussians.centres
        old, self.nodes = self.nodes, regrid(self.nodes, self.gaussians.evidence[0], _NODES, 1.5, 0.1)
        return interpolate(self.gaussians.centres, locate(self.nodes**2, old**2))

    def _fit_gaussians(self, centres: Array) -> None:
        """One Gauss-Newton step at every node, from these `centres` (7, nodes)."""
        centres[_ASYMMETRY] = self.nodes
        start = _within_bounds(centres, self.box)
        phase = self.likelihood.phase_coefficients((start[:, :, None] + self.stencil).reshape(7, -1))
        self.gaussians = laplace_at_nodes(phase, start, self.variables, self.model)
        if self.likelihood.periodic and self.free_masses:
            # Noise and the bounded cosine can leave far more likelihood at a far node than the quadratic model expects.
            raise_evidence(self.gaussians, self.variables, self._log_likelihood_at_centres())
        self.gaussians.evidence[0] -= 1.2 * np.log(1 - self.nodes**2)  # the prior's M^2

    def _log_likelihood_at_centres(self) -> Array:
        """Less the peak's, at its inclination and psi, and at the best distance: (SNR^2 - the peak's) / 2."""
        peak, ones = self.likelihood.peak, np.ones(len(self.nodes))
        terms = self.likelihood.terms(peak.theta_jn * ones, peak.psi * ones, self.gaussians.centres)
        return 0.5 * ((terms.real**2 + self.likelihood.free_phase * terms.imag**2) / terms.norm - peak.snr**2)

    def _phase_shift_moments(self) -> tuple[float, float]:
        """At each node the evidence is a Gaussian in s, of mean c1 / c2 and variance 1 / c2. These are of their sum."""
        c0, c1, c2 = self.gaussians.evidence
        log_share = c0 + 0.5 * c1**2 / c2 - 0.5 * np.log(c2)
        share = np.exp(log_share - log_share.max()) * np.convolve(self.nodes[1:] - self.nodes[:-1], (1, 1))
        share /= share.sum()
        mean = share @ (c1 / c2)
        return mean, np.sqrt(share @ (1 / c2 + (c1 / c2 - mean) ** 2))

    def draw(self, phase_shift: Array, shift_range: tuple[float, float], uniform: Array) -> tuple[Array, Array]:
        """Turn points of the unit cube into templates.

        `phase_shift` (n,) is the mean phase to aim for, in rad and within `shift_range`, and `uniform` is
        (len(rows) + 1, n). The result is the templates' `points` (7, n), and ln of the prior's density over the
        proposal's at each.
        """
        density, place = self._draw_asymmetry(phase_shift, shift_range, uniform[0])
        means = _means(self.gaussians, self.rows, place, phase_shift)
        stretch = self.likelihood.stretch(phase_shift) + np.zeros(len(place))
        templates = Templates(means, density, place, phase_shift, stretch)
        for j, row in enumerate(self.rows.tolist()):
            if self.curved and row in (_CHI_1, _CHIRP_MASS):
                nearby = _within_bounds(templates.points, self.box)
                phase = self.likelihood.phase_coefficients(nearby)
                _newton_step(templates, self.gaussians, self.variables, j, nearby, phase)
            _draw_variable(templates, self.gaussians.factor, self.variables, j, self.box, uniform[j + 1])
        return templates.points, _log_prior_over_proposal(templates.points, templates.density)

    def _draw_asymmetry(
        self, phase_shift: Array, shift_range: tuple[float, float], uniform: Array
    ) -> tuple[Array, Array]:
        """q(delta | s) of each draw, and its place among the nodes."""
        if not self.free_masses:
            return np.ones(len(phase_shift)), np.zeros(len(phase_shift))
        low, high = shift_range
        shifts = low + (high - low) / (_SHIFTS - 1) * _SHIFT_STEPS[: 2 if low == high else _SHIFTS]
        table, table_row = _asymmetry_table(self.gaussians.evidence, shifts, phase_shift)
        table /= self.likelihood.stretch(shifts[:, None]) ** 2
        return draw_tabulated(self.nodes, table, table_row, uniform, 0.005)[1:]


@kernel
def _within_bounds(points: Array, box: Array) -> Array:
    held = np.empty(points.shape)
    for row in range(len(points)):
        low, high = box[0, row], box[1, row]
        for i in range(points.shape[1]):
            held[row, i] = min(max(points[row, i], low), high)
    return held


@kernel
def _asymmetry_table(evidence: Array, shifts: Array, phase_shift: Array) -> tuple[Array, Array]:
    """The tempered c0 + c1 s - c2 s^2 / 2 (shifts, nodes), and each `phase_shift`'s place among the even `shifts`."""
    table, place = np.empty((len(shifts), evidence.shape[1])), np.empty(len(phase_shift))
    for k, s in enumerate(shifts):
        for node in range(table.shape[1]):
            table[k, node] = _TEMPERING * (evidence[0, node] + s * (evidence[1, node] - 0.5 * s * evidence[2, node]))
    low, high = shifts[0], shifts[-1]
    for i in range(len(place)):
        place[i] = (min(max(phase_shift[i], low), high) - low) * ((len(shifts) - 1.000001) / (high - low + 1e-12))
    return table, place


@kernel
def _means(gaussians: NodeGaussians, rows: np.ndarray, place: Array, phase_shift: Array) -> Array:
    """centre + s drift (7, n), at the asymmetries that lie at `place` among the nodes."""
    centres, drift = gaussians.centres, interpolate(gaussians.drift, place)
    points = np.empty((len(centres), len(place)))
    for row in range(len(centres)):
        if centres[row].min() == centres[row].max():  # a fixed row keeps its value to the last digit
            points[row] = centres[row, 0]
        else:
            centre = interpolate(centres[row : row + 1], place)
            for i in range(len(place)):
                points[row, i] = centre[0, i]
    for j in range(len(rows)):
        mean = points[rows[j]]
        for i in range(len(place)):
            mean[i] += drift[j, i] * phase_shift[i]
    return points


@kernel
def _draw_variable(
    templates: Templates, factor: Array, variables: Variables, j: int, box: Array, uniform: Array
) -> None:
    """Draw x_j about its present mean, multiply the density by q(x_j | ...), and move the later means to suit it."""
    row, place = variables.rows[j], templates.place
    bounded, mean = _CHI_1 <= row <= _LAMBDA_2, templates.points[row]
    shape = _shape_without_prior(factor, variables, j)
    shape = interpolate(shape if bounded else shape[2:], place)
    edge = shape[-1]
    for i in range(len(place)):
        edge[i] *= templates.stretch[i]
    if bounded:
        gain, flat_top, middle, centre = shape[0], shape[1], variables.middle[j], np.empty(len(place))
        for i in range(len(place)):
            centre[i] = middle + gain[i] * (mean[i] - middle)
        value = draw_smoothed_uniform(centre, flat_top, edge, box[0, row], box[1, row], uniform, templates.density)
    else:
        value = draw_logistic(mean, edge, uniform, templates.density)
    _condition_on(templates, factor, variables.rows, j, value)


@kernel
def _shape_without_prior(factor: Array, variables: Variables, j: int) -> Array:
    """The distribution of x_j at each node, (3, nodes), without the Gaussian that stood in for its own prior.

    Taking that Gaussian off multiplies the variance F_jj^2, and the mean's distance from the prior's middle, by

        gain = 1 / (1 - precision F_jj^2)

    One combination of the two spins is measured, and one of the two tides. So the flat prior of the partner, which is
    drawn next, gives the first a flat top. The rest of its variance goes to logistic edges. The three rows are the
    gain, the half-width of the flat top, and the scale of the edges.
    """
    rows, half_width, shape = variables.rows, variables.half_width, np.zeros((3, len(factor)))
    has_partner = (rows[j] == _CHI_2 or rows[j] == _LAMBDA_2) and j + 1 < len(rows) and rows[j + 1] == rows[j] - 1
    for node in range(len(factor)):
        variance = factor[node, j, j] ** 2
        gain = 1 / max(1 - 3 * variance / half_width[j] ** 2, 0.01)
        flat_top = (
            3 * gain * abs(factor[node, j, j] * factor[node, j + 1, j]) / half_width[j + 1] if has_partner else 0.0
        )
        edge = _LOGISTIC * np.sqrt(max(gain * variance - flat_top**2 / 3, 0.02 * gain * variance))
        shape[0, node], shape[1, node], shape[2, node] = gain, flat_top, edge
    return shape


@kernel
def _condition_on(templates: Templates, factor: Array, rows: np.ndarray, j: int, value: Array) -> None:
    """Set x_j to `value`. The mean of each later x_k moves by (F_kj / F_jj) (value - the mean of x_j)."""
    at_nodes = np.empty((len(rows) - j - 1, len(factor)))
    for k in range(len(at_nodes)):
        for node in range(len(factor)):
            at_nodes[k, node] = factor[node, j + 1 + k, j] / factor[node, j, j]
    slopes, drawn = interpolate(at_nodes, templates.place), templates.points[rows[j]]
    for k in range(len(at_nodes)):
        later = templates.points[rows[j + 1 + k]]
        for i in range(len(value)):
            later[i] += slopes[k, i] * (value[i] - drawn[i])
    for i in range(len(value)):
        drawn[i] = value[i]


@kernel
def _newton_step(
    templates: Templates, gaussians: NodeGaussians, variables: Variables, first: int, nearby: Array, phase: Array
) -> None:
    """Move the means of the variables from `first` on to nearby + F F^T score, with the nearest node's F.

    The score, d ln(L prior) / dx, takes the true `phase` p at the points `nearby`. So the means follow the degeneracy
    where it curves away from the node's straight line.
    """
    points, rows, gradient, factor = templates.points, variables.rows, gaussians.gradient, gaussians.factor
    terms, count = len(phase), len(rows)
    score = np.empty(count)
    for i in range(points.shape[1]):
        node = int(templates.place[i] + 0.5)
        for j in range(first, count):
            total = gradient[node, j, terms] + gradient[node, j, terms + 1] * templates.phase_shift[i]
            for a in range(terms):
                total += gradient[node, j, a] * phase[a, i]
            score[j] = total - variables.precision[j] * (nearby[rows[j], i] - variables.middle[j])
            points[rows[j], i] = nearby[rows[j], i]
        for j in range(first, count):
            w = 0.0
            for k in range(j, count):
                w += factor[node, k, j] * score[k]
            for k in range(j, count):
                points[rows[k], i] += factor[node, k, j] * w


@kernel
def _log_prior_over_proposal(points: Array, density: Array) -> Array:
    """ln(M^2 / q), up to a constant."""
    result = np.empty(len(density))
    for i in range(len(density)):
        result[i] = 2 * points[_CHIRP_MASS, i] - 1.2 * log(1 - points[_ASYMMETRY, i] ** 2) - log(density[i])
    return result

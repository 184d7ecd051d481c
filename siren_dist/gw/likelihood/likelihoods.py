"""The four likelihoods of one event. At fixed inclination, psi and waveform rows, each is

    ln L = offset + x Re(R exp(-2i phase)) - x^2 H / 2

with x = 1/d (for the Fisher matrix x = d), so one sampler serves them all through `terms`.

`Phased` is `refined` and `exact`: the norm is exact, and the overlap depends on the true phase difference from
the maximum-likelihood template: to second order within each of a few bands (`overlaps`), or bin by bin.
`Linear` is `paper`, the supplement of arXiv:2405.02286: the waveform is linear about the maximum-likelihood
point in all but `exact_in`, and that point's waveform stands for the data. `Fisher` is linear in everything.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from siren_dist.constants import Array
from siren_dist.gw.likelihood import overlaps
from siren_dist.gw.likelihood.approximant import Approximant
from siren_dist.gw.likelihood.frame import Frame, polarization
from siren_dist.gw.likelihood.maximum import STEPS, Peak
from siren_dist.gw.waveforms.waveform import to_points
from siren_dist.numerics.vector_math import cosines

BANDS = 16


class Terms(NamedTuple):
    real: Array  # of R
    imag: Array
    norm: Array  # H
    offset: Array | float = 0.0


class Likelihood(ABC):
    """One event's likelihood, given its data, their maximum-likelihood point and the values of what is fixed.

    Beside `terms`, the sampler needs a rough `quadratic_model`: ln L ~ slope . p - p metric p / 2. Here p is a
    template's `phase_coefficients`, and `mean_phase` . p is the shift in its mean phase, which that model leaves out.
    """

    periodic = True  # in the mean phase
    linear_in_distance = False

    def __init__(self, frame: Frame, peak: Peak, approximant: Approximant, source: Mapping[str, float]) -> None:
        self.frame, self.peak, self.approximant, self.source = (
            frame.about(peak.point),
            peak,
            approximant,
            source,
        )
        self.free_phase = "phase" in approximant.free
        self.exact_in_inclination = "theta_jn" in approximant.exact_in
        expansion = self.frame.expansion
        self.shape = expansion(peak.point[:, None].copy())[0][:, 0] @ expansion.amplitude_basis
        cos = np.cos(peak.theta_jn)
        self.z = polarization(0.5 * (1 + cos**2), cos, peak.psi)
        first, second = self.frame.response
        self.pairs = np.array([first * first, first * second, second * second]).sum(axis=1)
        self.template = (self.z[0] * first + self.z[1] * second) * (self.shape / peak.distance)

    def _set_quadratic_model(self, basis: Array, pull: Array) -> None:
        """`pull` is d ln L / d Psi in each bin."""
        weight = (self.template.real**2 + self.template.imag**2).sum(axis=0)
        self.shares = weight / weight.sum()
        self.mean_phase = basis @ self.shares
        self.basis, self.pull = basis - self.mean_phase[:, None], pull

    def quadratic_model(self, trust: Array | float = 1.0) -> tuple[Array, Array]:
        """Slope and metric, with each bin's part in them multiplied by `trust`."""
        weight = self.peak.snr**2 * self.shares * trust
        return self.basis @ (self.pull * trust), (self.basis * weight) @ self.basis.T

    @abstractmethod
    def phase_coefficients(self, points: Array) -> Array: ...

    @abstractmethod
    def terms(self, theta_jn: Array, psi: Array, points: Array | None) -> Terms:
        """R, H and the offset of n templates at 1 Mpc. The angles (n,) are in rad.

        `points` is (7, n), with the waveform's rows; or None for those of the maximum-likelihood point.
        """

    def shared_terms(self, theta_jn: Array, psi: Array, points: Array, which: np.ndarray) -> Terms:
        """`terms`, where each pair of angles goes with the column `which` of the points."""
        return self.terms(theta_jn, psi, points.take(which, axis=1))

    def best_phase_shift(self, terms: Terms) -> Array:
        """The mean phase that would bring the template into step with the data."""
        return -np.arctan2(terms.imag, terms.real)

    def stretch(self, phase_shift: Array) -> Array | float:
        """How much wider the waveform's rows range at this shift in phase than at none."""
        return 1.0

    def inclination_factors(self, theta_jn: Array) -> tuple[Array, Array]:
        """c+ and cx."""
        if self.exact_in_inclination:
            cos = cosines(theta_jn)
            return 0.5 + 0.5 * cos * cos, cos
        cos = np.cos(self.peak.theta_jn)
        change = -np.sin(self.peak.theta_jn) * (theta_jn - self.peak.theta_jn)
        return 0.5 * (1 + cos**2) + cos * change, cos + change

    def __call__(self, parameters: Mapping[str, Any]) -> Array:
        """ln L less that of noise alone, in the parameters' common shape. Those not given are the source's."""
        arrays = np.broadcast_arrays(*(np.asarray(parameters.get(n, v), float) for n, v in self.source.items()))
        p = {name: array.ravel().copy() for name, array in zip(self.source, arrays, strict=True)}
        points = to_points(p)
        points[6] = p["geocent_time"] - self.source["geocent_time"]
        swap = points[1] < 0  # the lighter body was given first
        points[1], points[2:6] = np.abs(points[1]), np.where(swap, points[[3, 2, 5, 4]], points[2:6])
        terms = self._terms_of(p, points)
        angle = 2 * (p["phase"] - self.source["phase"])
        return self._at(terms, p["luminosity_distance"], angle).reshape(arrays[0].shape)

    def _terms_of(self, p: Mapping[str, Array], points: Array) -> Terms:
        return self.terms(p["theta_jn"], p["psi"], points)

    def _at(self, terms: Terms, distance: Array, angle: Array) -> Array:
        overlap = terms.real * np.cos(angle) + terms.imag * np.sin(angle)
        return (overlap - 0.5 * terms.norm / distance) / distance


class Phased(Likelihood):
    """`refined` and `exact`: ln L = (D|h) - (h|h) / 2, with the template's true phase in the overlap."""

    def __init__(self, frame: Frame, peak: Peak, approximant: Approximant, source: Mapping[str, float]) -> None:
        super().__init__(frame, peak, approximant, source)
        exact = approximant.name == "exact"
        self.exact_in_inclination |= exact
        pull = -((self.template.conj() * self.frame.data).sum(axis=0) * np.exp(-2j * peak.phase)).imag
        self._set_quadratic_model(self.frame.expansion.phase_basis, pull)
        count = len(pull) if exact else BANDS
        self.bands = overlaps.summarize(self.frame, self.pairs, self.shape, self.shares, count)
        self.peak_sums = self.bands.series[:, :7].sum(axis=0)[:, None]

    def phase_coefficients(self, points: Array) -> Array:
        return self.frame.expansion(points)[1]

    def terms(self, theta_jn: Array, psi: Array, points: Array | None) -> Terms:
        if points is None:
            sums = np.repeat(self.peak_sums, len(psi), axis=1)
        else:
            sums = overlaps.sum_bands(*self.bands, *self.frame.expansion(points))
        return Terms(*overlaps.contract(sums, *self.inclination_factors(theta_jn), psi))

    def shared_terms(self, theta_jn: Array, psi: Array, points: Array, which: np.ndarray) -> Terms:
        sums = overlaps.sum_bands(*self.bands, *self.frame.expansion(points)).take(which, axis=1)
        return Terms(*overlaps.contract(sums, *self.inclination_factors(theta_jn), psi))


class Linear(Likelihood):
    """h d = (z . g) A + (z' . g) sum_i p_i dA_i, where p is the step in (ln Mc, eta, spins, tides, time).

    z' = z if the inclination is exact; otherwise z' is the peak's, and z is linear in the inclination.
    """

    periodic = False

    def __init__(self, frame: Frame, peak: Peak, approximant: Approximant, source: Mapping[str, float]) -> None:
        super().__init__(frame, peak, approximant, source)
        expansion, steps = self.frame.expansion, STEPS.copy()
        if peak.point[1] < 0.02:  # d/d eta diverges at equal masses if spins or tides differ: take a secant
            steps[1] = 0.02
        points = peak.point[:, None] + np.diag(steps)
        amplitude, phase = expansion(points)
        taken = np.diag(self.phase_coefficients(points))[:, None]
        shape = self.shape
        phase_slopes = phase.T @ expansion.phase_basis / taken
        slopes = (amplitude.T @ expansion.amplitude_basis - shape) / taken - 1j * shape * phase_slopes
        self._set_quadratic_model(phase_slopes, np.zeros(len(shape)))
        self.zeroth = self.pairs @ shape**2
        self.first = (self.pairs * shape) @ slopes.T
        self.second = ((self.pairs[:, None] * slopes.conj()) @ slopes.T).real

    def phase_coefficients(self, points: Array) -> Array:
        step = points - self.peak.point[:, None]
        step[1] *= -0.25 * (points[1] + self.peak.point[1])
        return step

    def _z(self, theta_jn: Array, psi: Array) -> np.ndarray:
        return polarization(*self.inclination_factors(theta_jn), psi)

    def terms(self, theta_jn: Array, psi: Array, points: Array | None) -> Terms:
        def product(left: np.ndarray, matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
            first, second = (
                matrix[0] * right[0] + matrix[1] * right[1],
                matrix[1] * right[0] + matrix[2] * right[1],
            )
            return left[0].conj() * first + left[1].conj() * second

        z = self._z(theta_jn, psi)
        overlap, norm = product(z, self.zeroth, self.z), product(z, self.zeroth, z).real
        if points is not None:
            step = self.phase_coefficients(points)
            first, second = self.first @ step, (self.second @ step * step).sum(axis=1)
            varied = z if self.exact_in_inclination else self.z
            overlap += product(self.z, first, varied).conj()
            norm += 2 * product(z, first, varied).real + product(varied, second, varied).real
        overlap /= self.peak.distance
        return Terms(overlap.real.copy(), overlap.imag.copy(), norm + 1e-15 * self.zeroth[::2].sum())

    def best_phase_shift(self, terms: Terms) -> Array:
        return -terms.imag / np.maximum(terms.real, 1e-3 * np.abs(terms.imag) + 1e-100)

    def stretch(self, phase_shift: Array) -> Array | float:
        """A linear step in phase also makes the template louder, so it fits from farther away."""
        return 1.0 if self.linear_in_distance else np.sqrt(1 + np.minimum(phase_shift * phase_shift, 9.0))


class Fisher(Linear):
    """`fisher`: the Gaussian about the maximum-likelihood point."""

    linear_in_distance = True

    def __init__(self, frame: Frame, peak: Peak, approximant: Approximant, source: Mapping[str, float]) -> None:
        super().__init__(frame, peak, approximant, source)
        self.exact_in_inclination = False

    def _z(self, theta_jn: Array, psi: Array) -> np.ndarray:
        change = (psi - self.peak.psi + np.pi / 2) % np.pi - np.pi / 2
        turned = 2 * np.array([-self.z[1], self.z[0]])[:, None] * change
        return polarization(*self.inclination_factors(theta_jn), self.peak.psi) + turned

    def terms(self, theta_jn: Array, psi: Array, points: Array | None) -> Terms:
        """With h1 the linear waveform at the peak's distance d0, -2 ln L = |h1 - (d / d0) h0|^2."""
        linear, distance, power = super().terms(theta_jn, psi, points), self.peak.distance, self.peak.snr**2
        offset = 0.5 * (power - linear.norm / distance**2)
        norm = np.full(len(psi), power / distance**2)
        return Terms(linear.real / distance**2, linear.imag / distance**2, norm, offset)

    def best_phase_shift(self, terms: Terms) -> Array:
        return -terms.imag / (terms.norm * self.peak.distance)

    def _at(self, terms: Terms, distance: Array, angle: Array) -> Array:
        arc = self.peak.distance * ((angle - 2 * self.peak.phase + np.pi) % (2 * np.pi) - np.pi)
        return terms.offset + distance * terms.real + arc * terms.imag - 0.5 * terms.norm * (distance**2 + arc**2)


LIKELIHOODS: dict[str, type[Likelihood]] = {"refined": Phased, "exact": Phased, "paper": Linear, "fisher": Fisher}

"""The importance sampler's proposal: a map from the unit cube to one event's parameters, for any of the likelihoods.

A draw goes inclination, psi, the waveform's rows (`IntrinsicProposal`) and distance, each from a close guess at its
distribution given those before. The guesses are made at the likelihood's maximum, and weights correct them.
"""

import functools
import random
from typing import NamedTuple, Protocol

import numpy as np
from scipy.integrate import trapezoid

from siren_dist.constants import Array
from siren_dist.gw.likelihood.likelihoods import Likelihood, Terms
from siren_dist.gw.sampling.distributions import draw_tabulated, interpolate, locate, regrid
from siren_dist.gw.sampling.mixture import CubeMixture
from siren_dist.numerics.accelerate import inline_kernel, kernel
from siren_dist.numerics.vector_math import log, sincos

_BITS = 30
_SHARED_SHIFT = 1.0  # over the SNR: the range of mean phase that one set of templates serves
_INCLINATIONS, _PSIS = np.linspace(0, np.pi, 129), np.linspace(0, np.pi, 97)


class Draws(NamedTuple):
    """With the phase integrated out if it is free, the weight at x (see `likelihoods`) is

    exp(log_weight + x overlap - x^2 norm / 2), where ln I0(x overlap) replaces x overlap for a periodic phase.
    """

    psi: Array
    points: Array
    terms: Terms
    overlap: Array
    log_weight: Array


class Batch(NamedTuple):
    """Weighted draws, along the last axis of each array, and the points of the unit cube that they came from.

    `columns` has the waveform's `points`, `luminosity_distance`, `theta_jn`, `psi`, and `real`, `imag` and `norm`.
    """

    columns: dict[str, Array]
    cube: Array
    log_weight: Array


class TemplateProposal(Protocol):
    """What draws the masses, spins, tides and time: an `IntrinsicProposal`, or its like for black holes."""

    rows: np.ndarray
    free_masses: bool
    phase_shift_mean: float
    phase_shift_std: float

    def draw(self, phase_shift: Array, shift_range: tuple[float, float], uniform: Array) -> tuple[Array, Array]: ...


class EventProposal:
    """The importance sampler's proposal for one event: a map from the unit cube to its parameters.

    With the phase at coalescence known, each inclination and psi fits the data only if the masses and spins shift the
    template's mean phase by a certain amount, give or take `phase_wraps`, which are multiples of 2 pi.

    Attributes
    ----------
    inclinations, psis : array
        Grids, in rad.
    table : array (inclinations, psis)
        About ln L, with the rest integrated out.
    profile : array (inclinations,)
        The same with psi integrated out too.
    mixture : CubeMixture or None
        The density to draw the cube's points from, if not the flat one.
    cube_rows : array of int
        The coordinates of the cube that matter: inclination, psi if it is free, the intrinsic ones, the wrap if any.
    """

    thrift = 1

    def __init__(self, likelihood: Likelihood, intrinsic: TemplateProposal) -> None:
        self.likelihood, self.intrinsic, peak = likelihood, intrinsic, likelihood.peak
        self.mixture: CubeMixture | None = None
        self.free_psi = "psi" in likelihood.approximant.free
        self.bessel = likelihood.free_phase and likelihood.periodic
        self.linear_in_distance = likelihood.linear_in_distance
        self.effective_points = 192 if self.free_psi else 64
        self.dimensions = len(self.intrinsic.rows) + 3
        wraps = likelihood.periodic and not likelihood.free_phase
        most_wraps = min(int((4.5 * self.intrinsic.phase_shift_std + np.pi) / (2 * np.pi)), 8) if wraps else 0
        self.phase_wraps = 2 * np.pi * np.arange(-most_wraps, most_wraps + 1)[:, None]

        self.inclinations, self.psis = _INCLINATIONS, _PSIS if self.free_psi else np.array([peak.psi])
        temperature = (peak.snr / 20) ** 2  # a loud event's peaks are found by closing in on them
        while True:
            self.table = self._tabulate()
            if temperature <= 1:
                break
            self.inclinations = regrid(self.inclinations, self.table.max(axis=1) / temperature * 16, 129, 1.0, 0.1)
            if self.free_psi:
                self.psis = regrid(self.psis, self.table.max(axis=0) / temperature * 16, 97, 1.0, 0.1)
            temperature /= 16
        self.profile = self.table.max(axis=1)
        if self.free_psi:
            self.profile += np.log(trapezoid(np.exp(self.table - self.profile[:, None]), self.psis))
        shifts = np.zeros(1) if likelihood.free_phase else self._within_reach(self.phase_shifts + self.phase_wraps)
        self.shift_range = shifts.min(), shifts.max()
        matters = [True, self.free_psi, self.intrinsic.free_masses, *len(self.intrinsic.rows) * [True], most_wraps > 0]
        self.cube_rows = np.flatnonzero(matters)

    def _tabulate(self) -> Array:
        theta_jn, psi = np.repeat(self.inclinations, len(self.psis)), np.tile(self.psis, len(self.inclinations))
        terms = self.likelihood.terms(theta_jn, psi, None)
        snr_squared = (terms.real**2 + terms.imag**2) / terms.norm
        table = terms.offset + 0.5 * snr_squared
        if self.likelihood.linear_in_distance:
            table -= 0.5 * np.minimum(terms.real, 0) ** 2 / terms.norm
        else:  # the range of distance that fits
            table += 0.5 * np.log(terms.norm) - np.log(snr_squared + 9)
        if not self.likelihood.free_phase:
            self.phase_shifts = self._phase_shift(terms)[None]
            table += np.logaddexp.reduce(self._log_prior_of_shift(self.phase_shifts + self.phase_wraps))
        return table.reshape(len(self.inclinations), -1)

    def _phase_shift(self, terms: Terms) -> Array:
        phase_shift = self.likelihood.best_phase_shift(terms)
        if self.likelihood.periodic:
            phase_shift -= 2 * np.pi * np.rint((phase_shift - self.intrinsic.phase_shift_mean) * (0.5 / np.pi))
        return phase_shift

    def _log_prior_of_shift(self, phase_shift: Array) -> Array:
        """About ln of the prior volume in which masses and spins give this shift in the mean phase."""
        stretch = self.likelihood.stretch(phase_shift)
        sigmas = (phase_shift - self.intrinsic.phase_shift_mean) / (stretch * self.intrinsic.phase_shift_std)
        return 2 * np.log(stretch) - 0.45 * sigmas**2

    def _within_reach(self, phase_shift: Array) -> Array:
        """The nearest shifts that the masses and spins can be asked to give."""
        mean = self.intrinsic.phase_shift_mean
        limit = 8 * self.intrinsic.phase_shift_std * self.likelihood.stretch(phase_shift)
        return np.minimum(np.maximum(phase_shift, mean - limit), mean + limit)

    def _angles(self, theta_jn: Array, place: Array, uniform: Array) -> tuple[Array, Array, Array | float]:
        """psi, the shift in mean phase that fits the angles, and the density with which psi was drawn."""
        likelihood, n = self.likelihood, len(theta_jn)
        psi, density = np.full(n, likelihood.peak.psi), 1.0
        if self.free_psi:
            psi, density, _ = draw_tabulated(self.psis, 0.9 * self.table, place, uniform, 0.01)
        if likelihood.free_phase:
            return psi, np.zeros(n), density
        if self.free_psi:
            return psi, self._phase_shift(likelihood.terms(theta_jn, psi, None)), density
        return psi, interpolate(self.phase_shifts, place)[0], density

    def _templates(self, phase_shift: Array, uniform: Array) -> tuple[Array, Array]:
        """Points that give about these shifts, give or take a wrap, and ln of the prior over their density."""
        if len(self.phase_wraps) == 1:
            return self.intrinsic.draw(self._within_reach(phase_shift), self.shift_range, uniform[:-1])
        log_chance = self._log_prior_of_shift(phase_shift + self.phase_wraps)
        chance = np.exp(log_chance - np.logaddexp.reduce(log_chance))
        wrap = (chance.cumsum(axis=0)[:-1] < uniform[-1]).sum(axis=0)
        phase_shift = phase_shift + self.phase_wraps[wrap, 0]
        points, log_weight = self.intrinsic.draw(self._within_reach(phase_shift), self.shift_range, uniform[:-1])
        miss = self.likelihood.mean_phase @ self.likelihood.phase_coefficients(points) - phase_shift
        log_weight[np.abs(miss) > np.pi] -= 1e3  # each multiple of 2 pi answers for its own part of the space
        return points, log_weight - np.log(chance[wrap, np.arange(len(wrap))])

    def _weighed(self, psi: Array, points: Array, terms: Terms, log_weight: Array) -> Draws:
        overlap, log_weight = terms.real, log_weight + terms.offset
        if self.bessel:
            overlap = np.sqrt(terms.real**2 + terms.imag**2)
        elif self.likelihood.free_phase:
            log_weight += 0.5 * terms.imag**2 / terms.norm
        return Draws(psi, points, terms, overlap, log_weight)

    def draw(self, theta_jn: Array, place: Array, uniform: Array) -> Draws:
        """All but distance and phase, at inclinations that lie at `place` in `inclinations`."""
        psi, phase_shift, density = self._angles(theta_jn, place, uniform[0])
        points, log_weight = self._templates(phase_shift, uniform[1:])
        return self._weighed(psi, points, self.likelihood.terms(theta_jn, psi, points), log_weight - np.log(density))

    def _draw_sharing(self, nodes: Array, place: Array, uniform: Array) -> Draws:
        """`draw` on the same points at every node, where nodes that need nearly the same shift share templates."""
        count = uniform.shape[1]
        shifts = np.zeros(len(nodes)) if self.likelihood.free_phase else interpolate(self.phase_shifts, place)[0]
        group, centres = _group(shifts, shifts.argsort(), _SHARED_SHIFT / self.likelihood.peak.snr)
        points, log_weight = self._templates(np.repeat(centres, count), np.tile(uniform[1:], len(centres)))
        theta_jn, which = np.repeat(nodes, count), (count * group[:, None] + np.arange(count)).ravel()
        psi = np.full(len(which), self.likelihood.peak.psi)
        density: Array | float = 1.0
        if self.free_psi:
            psi, _, density = self._angles(theta_jn, np.repeat(place, count), np.tile(uniform[0], len(nodes)))
        terms = self.likelihood.shared_terms(theta_jn, psi, points, which)
        return self._weighed(psi, points, terms, log_weight[which] - np.log(density))

    def weighted_draws(self, n: int, max_distance: float, rng: np.random.Generator) -> Batch:
        """n draws of everything but the phase, out to `max_distance` in Mpc."""
        cube, log_weight = rng.random((self.dimensions + 1, n)), np.zeros(n)
        if self.mixture is not None:
            cube[self.cube_rows], log_weight = self.mixture.draw(rng.random(n), cube[self.cube_rows])
        table = (0.9 * self.profile + np.log(np.sin(self.inclinations) + 1e-12))[None]
        theta_jn, density, place = draw_tabulated(self.inclinations, table, np.zeros(n), cube[0], 1e-3)
        draws = self.draw(theta_jn, place, cube[1:])
        log_weight += draws.log_weight
        (real, imag, norm, _), options = draws.terms, (self.linear_in_distance, self.bessel, max_distance)
        distance = draw_distance(draws.overlap, norm, rng.standard_normal(n), theta_jn, density, log_weight, *options)
        columns = {"points": draws.points, "luminosity_distance": distance, "theta_jn": theta_jn, "psi": draws.psi}
        return Batch(columns | {"real": real, "imag": imag, "norm": norm}, cube, log_weight)

    @property
    def point_counts(self) -> tuple[int, ...]:
        return (512, 2048) if self.free_psi or self.mixture else (128, 512, 2048)

    def inclination_nodes(self, count: int) -> Array:
        return regrid(self.inclinations, self.profile, count, 0.5, 0.3)

    def at_inclinations(self, nodes: Array, seed: int, count: int) -> list[Array]:
        """Log-weights, overlaps and norms, each (nodes, count), from the same quasi-random points at every node."""
        dimensions, log_weight = self.dimensions + (self.mixture is not None), np.zeros(count)
        bits = random.Random(seed)  # quicker to seed than NumPy's
        shift = np.array([[bits.getrandbits(_BITS)] for _ in range(dimensions)])
        uniform = ((_sobol(dimensions, count) ^ shift) + 0.5) / 2**_BITS
        if self.mixture is not None:
            choice, uniform, rows = uniform[0], uniform[1:], self.cube_rows[1:] - 1
            uniform[rows], log_weight = self.mixture.without_first().draw(choice, uniform[rows])
        elif not self.free_psi:  # the first dimensions are the most even, so give them to what varies
            uniform = uniform[np.arange(-1, dimensions - 1)]
        place = locate(nodes, self.inclinations)
        if self.free_psi and not self.likelihood.free_phase:  # each point needs a shift of its own
            draws = self.draw(np.repeat(nodes, count), np.repeat(place, count), np.tile(uniform, len(nodes)))
        else:
            draws = self._draw_sharing(nodes, place, uniform)
        arrays = draws.log_weight + np.tile(log_weight, len(nodes)), draws.overlap, draws.terms.norm
        return [array.reshape(len(nodes), count) for array in arrays]


@kernel
def _group(values: Array, order: np.ndarray, span: float) -> tuple[np.ndarray, Array]:
    """Each value's group, and the groups' middles. Those of one lie within `span` of each other. `order` sorts them."""
    group, middles, count, start = np.empty(len(values), np.int64), np.empty(len(values)), 0, -np.inf
    for i in order:
        if values[i] > start + span:
            start, count = values[i], count + 1
        group[i], middles[count - 1] = count - 1, (start + values[i]) / 2
    return group, middles[:count]


@functools.cache
def _sobol(dimensions: int, points: int) -> np.ndarray:
    from scipy.stats import qmc

    return (qmc.Sobol(dimensions, bits=_BITS, seed=0).random(points).T * 2**_BITS).astype(np.int64)


def sobol_points(dimensions: int, n: int, rng: np.random.Generator) -> Array:
    """(dimensions, n) in the unit cube. Each is uniform, and for n a power of two they cover it evenly."""
    points = _sobol(dimensions, 1 << (n - 1).bit_length())[:, :n]
    return ((points ^ rng.integers(2**_BITS, size=(dimensions, 1))) + 0.5) / 2**_BITS


@inline_kernel
def log_bessel(x: float) -> float:
    """ln I0(x), to 1e-3 at worst (near x = 5) and to 1e-6 above 30."""
    over, quarter = 1 / max(x, 5.0), 0.25 * min(x, 5.0) ** 2
    small = 1.0
    for k in (8, 7, 6, 5, 4, 3, 2, 1):
        small = 1 + small * quarter * (1 / (k * k))
    large = (1 + over * (1 / 8 + over * (9 / 128 + over * 0.088))) ** 2 * over / (2 * np.pi)
    return (x if x > 5 else 0.0) + 0.5 * log(large if x > 5 else small * small)


@kernel
def draw_distance(
    overlap: Array,
    norm: Array,
    normal: Array,
    theta_jn: Array,
    density: Array,
    log_weight: Array,
    linear: bool,
    bessel: bool,
    max_distance: float,
) -> Array:
    """Distances in Mpc, from one unit `normal` each: the template's SNR is drawn about its matched-filter SNR.

    `overlap` is (h|D) and `norm` is (h|h), at 1 Mpc. To `log_weight` are added ln L = overlap / d - norm / (2 d^2),
    and ln of prior over proposal in distance and in inclination, where `density` is the proposal's.
    """
    distance = np.empty(len(norm))
    for i in range(len(norm)):
        size = np.sqrt(norm[i])
        matched = overlap[i] / size
        lean = 0.0 if linear else 2 / max(matched, 3.0)  # a prior flat in distance favours a fainter signal
        width = 1 + lean * lean
        snr = max(matched - lean + width * normal[i], 1e-9)
        distance[i] = snr / size if linear else size / snr
        ratio = width * distance[i] * sincos(theta_jn[i])[0] / (snr * density[i])
        fit = log_bessel(snr * abs(matched)) if bessel else snr * matched
        value = log_weight[i] + fit - 0.5 * snr * snr + 0.5 * normal[i] ** 2 + log(abs(ratio) + 1e-300)
        log_weight[i] = value if snr > 1e-9 and distance[i] < max_distance and value < 1e200 else -1e300
    return distance

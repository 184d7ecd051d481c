"""What one black-hole binary's wave says of its masses and distance.

The likelihood is the full one of `SkyLikelihood`, exp((D|h) - (h|h) / 2), and is not taken as a product of parts.
Masses, aligned spins, direction, time, inclination, polarization and distance are drawn together and weighted by it,
and the phase is integrated out. The spins' prior is the population's law.

A simulated wave is detected by its true template's SNR, Re (D|h) / sqrt(h|h). So the likelihood of a detected wave
holds only the templates whose SNR passes too. Among the phases of a template whose best SNR is rho, and whose norm is
s, those are the share

    erf(sqrt(s (rho - threshold)))
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import erf

from siren_dist.constants import Array
from siren_dist.gw.detectors.network import Network
from siren_dist.gw.likelihood.approximant import TIME_WINDOW, Approximant
from siren_dist.gw.likelihood.frame import Frame, draw_noise, signal_frame
from siren_dist.gw.likelihood.maximum import Peak, find_peak
from siren_dist.gw.sampling.black_hole_proposal import BlackHoleProposal, IntrinsicPrior
from siren_dist.gw.sampling.event_proposal import Batch, sobol_points
from siren_dist.gw.sampling.intrinsic_proposal import IntrinsicProposal
from siren_dist.gw.sampling.mixture import CubeMixture
from siren_dist.gw.sampling.sampler import Pool
from siren_dist.gw.sky.likelihood import SkyLikelihood
from siren_dist.gw.sky.proposal import SkyProposal
from siren_dist.gw.sky.response import Sites
from siren_dist.gw.waveforms.tabulated import TabulatedPhenomD
from siren_dist.gw.waveforms.waveform import Waveform, to_masses, to_points

WAVEFORM = TabulatedPhenomD()
LEAST_MASS_RATIO = 0.005
POINTS = 2048
_BINS = 96
_EFFECTIVE_POINTS = 800
_MOST_ROUNDS, _RIVAL_ROUNDS = 24, 4
_ROUNDS_BEFORE_SCOUTS, _SCOUTS, _SCOUT_SHARE = 2, 3, 0.4  # components about the heaviest draws
_SCOUT_SKY_WIDTHS, _SCOUT_WIDTH = np.array([[0.01], [0.05], [0.25]]), 0.6  # along the cube's two sky axes, and the rest
_LESSON = 768  # draws that a mixture is fitted to
_CAPPED = 12  # of the heaviest weights
_FAINTEST = 1.0  # optimal SNR, at which the prior on distance ends
_NEGLIGIBLE = 1e-12  # of the total weight
UNKNOWN = Approximant("refined", free=("masses", "spins", "sky"))
_OF_STARS = Approximant("exact", free=("masses", "spins", "tides", "sky"))


@dataclass(frozen=True)
class LikelihoodPoints:
    """Weighted points of one event's likelihood, with all else integrated out.

    The integral of the likelihood times a density p, in a unit of ln mass_1, ln mass_2 and ln distance, is the sum of
    weight times p, up to a factor that does not depend on p.

    Attributes
    ----------
    mass_1, mass_2 : array
        In Msun, in the detector frame; the heavier first.
    luminosity_distance : array
        In Mpc, as the wave shows it.
    theta_jn : array
        In rad. Its prior, which is in the weights, is isotropic.
    chi_1 : array
        The heavier body's aligned spin.
    weight : array
        They sum to one.
    effective_points : float
        The number of independent, equally weighted points that they are worth, under a prior flat in distance.
    sky_area : float
        In deg2, of the region that holds 90% of the best template's sky map.
    log_evidence : float
        ln of the factor that was taken out of the weights. Its constant is the same under every prior of one wave.
    """

    mass_1: Array
    mass_2: Array
    luminosity_distance: Array
    theta_jn: Array
    chi_1: Array
    weight: Array
    effective_points: float
    sky_area: float
    log_evidence: float


class Cut(NamedTuple):
    """The rule that detected an event: the network's `snr_statistic`, and its threshold."""

    statistic: str
    threshold: float


def gaussian_spin_prior(mean: float, std: float, limit: float) -> IntrinsicPrior:
    """Flat in ln mass_1 and ln mass_2, with each aligned spin from a Gaussian that is cut at +-limit."""
    asymmetry, spins = (1 - LEAST_MASS_RATIO) / (1 + LEAST_MASS_RATIO), np.array([0, 0, 1, 1, 0, 0, 0])
    box = [[-2.0, 0, -limit, -limit, 0, 0, -TIME_WINDOW], [11.0, asymmetry, limit, limit, 1, 1, TIME_WINDOW]]
    return IntrinsicPrior(np.array(box), 0.0, mean * spins, spins / std**2)


@dataclass(frozen=True, eq=False)
class WaveData:
    """One detected source's data. `signal` is its frame without noise, and `source` is by bilby's names."""

    sites: Sites
    signal: Frame
    source: Mapping[str, float]
    cut: Cut | None

    @classmethod
    def of(
        cls,
        network: Network,
        signal: Frame,
        source: Mapping[str, float],
        online: np.ndarray,
        rng: np.random.Generator | None,
    ) -> "WaveData":
        """The noise is drawn to give the source's `snr_observed`. With no `rng` there is none."""
        data, cut = signal.data, None
        if rng is not None:
            data = data + draw_noise(signal, rng, source["snr_observed"] - source["snr_optimal"])
            # These bins give an optimal SNR that differs from the catalog's in the fourth digit.
            cut = Cut(network.snr_statistic, network.snr_threshold + signal.snr - source["snr_optimal"])
        return cls(Sites(network, online, signal, data, source), signal, source, cut)

    def points(
        self, prior: IntrinsicPrior, free: np.ndarray, rng: np.random.Generator, effort: int, least: float | None = None
    ) -> LikelihoodPoints:
        """`effort` times `POINTS` points of the likelihood, with these rows of a waveform free and the others zero.

        A prior that is only a rival gets fewer rounds of draws, and no more once its `log_evidence` is under `least`.
        """
        proposal, log_volume = DetectedProposal(self, prior, free), prior.log_volume(free)
        pool = filled_pool(proposal, effort, rng, None if least is None else least + log_volume)
        distance = pool.column("luminosity_distance")
        kept, weight = _thinned(pool.log_weight, np.argsort(distance), effort * POINTS, rng)
        kept = np.where(weight > _NEGLIGIBLE, kept, kept[weight.argmax()])  # a draw of no weight may lie anywhere
        templates, in_log = pool.column("points")[:, kept], weight / distance[kept]
        return LikelihoodPoints(
            *to_masses(templates),
            distance[kept],
            pool.column("theta_jn")[kept],
            templates[2],
            in_log / in_log.sum(),
            float(1 / (weight @ weight)),
            proposal.likelihood.sky_map.area(),
            _log_integral(pool) - log_volume,
        )


class DetectedProposal(SkyProposal):
    """Quasi-random draws under a prior flat in distance, weighted by the chance that they pass the cut, if any."""

    def __init__(self, data: WaveData, prior: IntrinsicPrior, free: np.ndarray) -> None:
        source, frame = data.source, replace(data.signal, data=data.sites.data)
        angles = source["theta_jn"], source["psi"]
        truth = Peak(source["luminosity_distance"], 0.0, *angles, to_points(source), data.signal.snr)
        start, self.cut, self.prior = np.clip(truth.point, *prior.box) * free, data.cut, prior
        if free[4]:  # two neutron stars, whose spins and tides the prior's box holds in
            if (start != truth.point).any():  # the source is of another class, so its own template is no good start
                start = BlackHoleProposal(frame, truth, free, prior, start).best_point
            angles_too = np.concatenate([[np.cos(truth.theta_jn), truth.psi], start]), np.append([True, True], free)
            peak = find_peak(frame := frame.compressed(), *angles_too, prior.box, search=True)
            likelihood = SkyLikelihood(frame, peak, _OF_STARS, source, data.sites)
            super().__init__(likelihood, IntrinsicProposal(likelihood, prior.box))
        else:
            intrinsic = BlackHoleProposal(frame, truth, free, prior, start)
            best = replace(truth, point=intrinsic.best_point)
            super().__init__(SkyLikelihood(frame, best, UNKNOWN, source, data.sites), intrinsic)

    def unit_points(self, dimension: int, n: int, rng: np.random.Generator) -> Array:
        return sobol_points(dimension, n, rng)

    def weighted_draws(self, n: int, max_distance: float, rng: np.random.Generator) -> Batch:
        columns, cube, log_weight = super().weighted_draws(n, max_distance, rng)
        if isinstance(self.intrinsic, IntrinsicProposal):  # whose prior is flat in the masses
            points, flat = columns["points"], IntrinsicPrior.flat(self.prior.box)
            log_weight += self.prior.log_measure(points) - flat.log_measure(points)
        size = np.sqrt(columns["norm"])
        optimal, best = size / columns["luminosity_distance"], np.hypot(columns["real"], columns["imag"]) / size
        share = 1.0 * (optimal > _FAINTEST)
        if self.cut is not None and self.cut.statistic == "observed":
            share *= erf(np.sqrt(optimal * np.maximum(best - self.cut.threshold, 0.0)))
        elif self.cut is not None:
            share *= optimal >= self.cut.threshold
        return Batch(columns, cube, log_weight + np.log(share + 1e-300))


def binned_signal(
    network: Network, source: Mapping[str, float], online: np.ndarray | None = None, waveform: Waveform = WAVEFORM
) -> Frame:
    return signal_frame(network, waveform, source, online, _BINS)


def observe_black_holes(
    network: Network,
    source: Mapping[str, float],
    prior: IntrinsicPrior,
    rng: np.random.Generator,
    online: np.ndarray,
    *,
    noise: bool = True,
    effort: int = 1,
) -> LikelihoodPoints:
    """Simulate one detected source's data, and give `effort` times `POINTS` points of their likelihood.

    `source` is by bilby's names, with `snr_optimal` and `snr_observed`: the noise is drawn to give that observed SNR.
    """
    data = WaveData.of(network, binned_signal(network, source, online), source, online, rng if noise else None)
    return data.points(prior, UNKNOWN.free_rows, rng, effort)


def _log_integral(pool: Pool) -> float:
    """ln of the likelihood's integral under a prior flat in ln(distance).

    Each batch gives it by its own weights, and counts by its effective size. The pool's joint weights would read it
    low by tenths, since each mixture was fitted to the draws before it.
    """
    top, total, sizes = max(batch.log_weight.max() for batch in pool.batches), 0.0, 0.0
    for batch in pool.batches:
        weight = np.exp(np.maximum(batch.log_weight - top, -100.0))
        weight = np.divide(weight, batch.columns["luminosity_distance"], out=0 * weight + 1e-50, where=weight > 1e-40)
        size = weight.sum() ** 2 / (weight @ weight) * (weight.max() > 1e-50)
        total, sizes = total + size * weight.mean(), sizes + size
    return float(top + np.log(total / sizes))


def filled_pool(proposal: SkyProposal, effort: int, rng: np.random.Generator, least: float | None = None) -> Pool:
    """Draws that are worth `_EFFECTIVE_POINTS` times `effort`, if `_MOST_ROUNDS` can give that.

    Given `least`, they end after `_RIVAL_ROUNDS`, or once ln of the likelihood's integral is under it.

    If the first are worth few, each further round comes from a mixture that is fitted to all the draws so far. Every
    draw is then weighted as one from all the rounds' densities together, so that a heavy one is tamed once it has
    neighbours.
    """
    pool, size, wanted = Pool(proposal, np.inf, rng), effort * POINTS, effort * _EFFECTIVE_POINTS
    pool.grow(size)
    if 0.6 * wanted < pool.effective_size < wanted:
        pool.grow(size // 2)
    if pool.effective_size >= wanted:
        return pool
    cube, log_flat_weight = np.hstack([batch.cube for batch in pool.batches]), pool.log_weight
    first, mixtures = len(log_flat_weight), list[CubeMixture]()
    expected = np.full(first, float(first))  # the sum over the rounds of the number drawn times the density
    while pool.effective_size < wanted and len(mixtures) < _MOST_ROUNDS:
        if least is not None and (len(mixtures) == _RIVAL_ROUNDS or _log_integral(pool) < least):
            break
        mixture = _mixture_for(cube, pool.log_weight, rng)
        if len(mixtures) >= _ROUNDS_BEFORE_SCOUTS:  # what is left is a lump so small that only a few draws have met it
            widths = np.where(np.arange(len(cube)) < 2, _SCOUT_SKY_WIDTHS, _SCOUT_WIDTH)
            mixture = mixture.with_scouts(cube[:, np.argsort(pool.log_weight)[-_SCOUTS:]], widths, _SCOUT_SHARE)
        mixtures.append(mixture)
        proposal.mixture = mixture
        pool.grow(size)
        new = np.hstack([batch.cube for batch in pool.batches])[:, cube.shape[1] :]
        densities = [each.density(new) for each in mixtures]
        expected = np.append(expected + size * mixture.density(cube), first + size * sum(densities))
        log_flat_weight = np.append(log_flat_weight, pool.log_weight[-new.shape[1] :] + np.log(densities[-1]))
        cube, pool.log_weight = np.hstack([cube, new]), log_flat_weight - np.log(expected)
    return pool


def _mixture_for(cube: Array, log_weight: Array, rng: np.random.Generator) -> CubeMixture:
    """The heaviest weights are capped, so that the mixture spreads round those draws and does not shrink onto them."""
    capped = np.minimum(log_weight, np.partition(log_weight, -_CAPPED)[-_CAPPED])
    kept, weight = _thinned(0.8 * capped + 0.2 * log_weight, np.arange(len(capped)), _LESSON, rng)
    return CubeMixture.fit(cube[:, kept], weight, rng)


def _thinned(log_weight: Array, order: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, Array]:
    """The indices of `count` distinct draws, and their weights.

    The heaviest are kept as they are. Each of the rest is kept with a chance in proportion to its weight, evenly along
    `order`, and those all get one weight (Fearnhead and Clifford's resampling).
    """
    weight = np.exp(np.maximum(log_weight - log_weight.max(), -60.0))[order]
    falling = np.sort(weight)[::-1]
    levels = falling[::-1].cumsum()[::-1][:count] / np.arange(count, 0, -1)
    level = levels[np.argmax(falling[:count] <= levels * (1 + 1e-12))]
    chance = np.minimum(weight / level, 1.0).cumsum()
    kept = np.searchsorted(chance, (np.arange(count) + rng.uniform(1e-6, 1 - 1e-6)) * (chance[-1] / count))
    weight = np.maximum(weight[kept], level)
    return order[kept], weight / weight.sum()

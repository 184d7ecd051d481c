"""The denominator of the hierarchical likelihood: P(det | hyperparameters), for wave and counterpart at once.

    alpha = integral of dz p(z), over masses and angles, of P(det_GW) P(det_EM)

With several channels P(det_EM) = 1 - product of (1 - e P), where e is each one's exposure. That is multiplied out, and
each product of channels is integrated apart: with two, P_burst + P_kilonova - P_burst P_kilonova.
Where the kilonova enters, the wave must be localised too. That is a cut on the data, and so enters nowhere else
(Essick and Fishbach, arXiv:2310.02017).

`TabulatedSelection` integrates a network's table of P(det_GW), and has no sampling noise. `InjectionSelection`
sums found injections, and says how many of them count. Both leave p(z) unnormalised, in Mpc^3.
"""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.interpolate import CubicSpline

from siren_dist.constants import Array
from siren_dist.inference.channel_tables import CELL_EDGES
from siren_dist.inference.drift_layers import layered_runs
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.model_tables import Points
from siren_dist.inference.selection.detection_integral import (
    RANGE_NODES,
    SPREAD_STEP,
    SPREADS,
    DetectionGrid,
    Sources,
    add_alpha,
)
from siren_dist.inference.selection.injection_sum import DISTANCE_STEP, Injections, Population, sum_injections
from siren_dist.inference.universe_tables import distance_nodes, tabulate_lensing
from siren_dist.models.cosmology import Z_LIMIT
from siren_dist.models.detection_table import DetectionTable
from siren_dist.models.follow_up import FollowUp
from siren_dist.models.masses import gaussian_exponent
from siren_dist.models.parameters import corners
from siren_dist.numerics.deposit import cubic_weights


@functools.cache
def _gauss_legendre(count: int) -> Array:
    """Nodes and weights on (0, 1)."""
    return np.add(np.polynomial.legendre.leggauss(count), [[1], [0]]) / 2


def _shifted_sum(table: Array, shifts: Array, weights: Array) -> Array:
    """The weighted sum of copies of a table, each read this many rows further on by cubic interpolation."""
    n, left = len(table), np.floor(shifts).astype(int)
    t, taps = shifts - left, np.zeros(2 * n + 1)
    for offset, share in enumerate(cubic_weights.py_func(t), start=-1):  # type: ignore[attr-defined]
        taps += np.bincount(np.clip(left + offset, -n, n) + n, weights * share, len(taps))
    # Row i of the sum takes taps[n + j - i] of row j. The first and the last row stand for all those beyond them.
    taps[np.abs(taps) < 1e-12] = 0.0  # in single precision, they would underflow, slowly
    matrix = sliding_window_view(taps.astype(table.dtype), n)[n:0:-1].copy()
    matrix[:, 0], matrix[:, -1] = np.cumsum(taps)[n:0:-1], np.cumsum(taps[::-1])[1 : n + 1]
    return matrix @ table


class Selection(ABC):
    localised: "Selection | None" = None  # of the waves that pass `FollowUp.max_area`

    @abstractmethod
    def integrate(self, points: Points) -> tuple[Array, Array]:
        """The integral of the product of the points' channels, without exposures, and its relative variance."""

    def reach(self, model: Hypermodel) -> float:
        """A redshift beyond which nothing is detected, anywhere in the priors."""
        return Z_LIMIT

    def searchable(self, follow_up: FollowUp) -> "Selection":
        """That of the waves whose kilonova may be searched for."""
        if follow_up.max_area is None:
            return self
        if self.localised is None:
            raise ValueError("The model has a cut on sky area, and its selection term was made without one.")
        return self.localised

    def sirens(self, points: Points) -> tuple[Array, Array]:
        """alpha of the mergers that any channel finds, with the exposures; and a bound on its relative variance."""
        alpha, error = np.zeros((2, len(points)))
        for size in range(1, len(points.channels) + 1):
            for channels in itertools.combinations(points.channels, size):
                exposure = math.prod(map(points.exposure, channels), start=np.ones(1))
                if exposure.any():
                    searched = any(channel.model.needs_search for channel in channels)
                    waves = self.searchable(points.model.follow_up) if searched else self
                    product, variance = waves.integrate(points.seen_by(channels))
                    alpha -= (-1) ** size * exposure * product
                    error += exposure * product * np.sqrt(variance) if size == 1 else 0.0
        return np.maximum(alpha, 0.0), (error / np.maximum(alpha, 1e-100)) ** 2

    def evaluate(self, points: Points) -> tuple[Array, Array]:
        """As `sirens`, but that a lone burst's exposure is left out, since it cancels between this and the events."""
        return self.integrate(points) if points.model.em.is_lone_burst else self.sirens(points)


class TabulatedSelection(Selection):
    """From a network's `DetectionTable`."""

    def __init__(self, detection: DetectionTable) -> None:
        self.detection = detection
        if detection.localised is not None:
            probability = detection.probability * detection.localised
            self.localised = TabulatedSelection(replace(detection, probability=probability, localised=None))

    def __reduce__(self) -> tuple[type, tuple[DetectionTable]]:
        return type(self), (self.detection,)  # the derived tables are large, and quick to make again

    @functools.cached_property
    def _grid(self) -> DetectionGrid:
        """The mean P(det) inside each cone, over Gaussian laws of each mean and spread.

        The masses act through the range alone, which goes as that of equal masses times sqrt(4 eta).
        """
        log_mass, log_distance = np.log(self.detection.mass), self.detection.log_distance
        log_range, step = CubicSpline(log_mass, self.detection.log_range), np.diff(log_distance)[0]
        outside = 1 - self.detection.cos_angle
        inside = CubicSpline(outside, np.eye(len(outside))).antiderivative()(CELL_EDGES) / CELL_EDGES[:, None]
        means = self.detection.probability @ np.vstack([np.eye(len(outside))[0], inside]).T
        # The kernel's spline blurs by a variance of step^2 / 4, so sharpen by as much beforehand. Straight lines
        # would not do: the quadrature's nodes slide over their corners, and 1000 events feel that.
        means[:, 1:-1] -= np.diff(means, 2, axis=1) / 8
        means = np.where(np.abs(means) > 1e-18, means, 0.0).astype(np.float32)
        # A law's nodes: the mean of the two masses and half their difference, in units of one star's width.
        total, half = np.linspace(-5, 5, 41)[:, None] / np.sqrt(2), np.arange(0.125, 5, 0.25) / np.sqrt(2)
        law = np.exp(gaussian_exponent(total + half, total - half, 0.0, 1.0))
        table = np.empty((len(log_mass), SPREADS, *means.shape[1:]), np.float32)
        for j in range(SPREADS):
            mean, difference = np.broadcast_arrays(1 + total * j * SPREAD_STEP, half * j * SPREAD_STEP)
            positive = mean - difference > 0.02
            mean, difference, weights = mean[positive], difference[positive], law[positive] / law.sum()
            for i, centre in enumerate(log_mass):
                shift = log_range(np.clip(centre + np.log(mean), log_mass[0] - 1, log_mass[-1])) - log_range(centre)
                position = -(shift + np.log1p(-((difference / mean) ** 2)) / 2) / step
                table[i, j] = _shifted_sum(means[i], position, weights)
        table[table < 1e-15] = 0.0
        volume = (table[..., 0] * np.exp(3 * log_distance)).max(axis=0)
        ends = [log_distance[np.flatnonzero(row > 2e-6 * row.max())[-1]] for row in volume]
        fine = np.linspace(log_mass[0], log_mass[-1], RANGE_NODES * (len(log_mass) - 1) + 1)
        grids = log_mass[0], 1 / np.diff(log_mass)[0], log_distance[0], 1 / step
        return DetectionGrid(table, log_range(fine), np.maximum.accumulate(ends), *map(float, grids))

    def reach(self, model: Hypermodel) -> float:
        table, cosmology, z = self.detection, model.population.cosmology, np.geomspace(0.01, Z_LIMIT, 100)
        priors = {name: model.ranges[name] for name in cosmology.parameters}
        extremes = {name: np.array([[p[name]] for p in corners(priors)]) for name in priors}
        nearest = cosmology.gw_distance(z, extremes).min(axis=0) * model.ranges.get("distance_scale", (1.0,))[0]
        extent = model.mass_extent
        heaviest, last = extent.bounds[1], table.log_distance[table.probability.any(axis=(0, 2))][-1]
        if not model.tabulates_masses:  # as the kernel ends its integral
            widest = math.ceil(extent.width[1] / extent.centre[0] / SPREAD_STEP)
            heaviest, last = extent.centre[1], self._grid.ends[min(widest, SPREADS - 1)]
        log_range = np.interp(np.log(heaviest * (1 + z)), np.log(table.mass), np.maximum.accumulate(table.log_range))
        detected = np.log(nearest) - 3 * model.measurement.lensing_std(z) < log_range + last
        return float(z[min(np.flatnonzero(detected).max(initial=0) + 1, len(z) - 1)])

    def integrate(self, points: Points) -> tuple[Array, Array]:
        model, alpha = points.model, np.zeros(len(points))
        # A binary is detected as far away as its equal masses would be.
        masses = points.masses.nodes if points.tabulates_masses else points.masses.gaussian_nodes
        sources = Sources(points.universe, tabulate_lensing(model), points.seen_by_all)
        add_alpha(self._grid, sources, masses, _gauss_legendre(model.selection_nodes), alpha)
        return alpha, np.zeros_like(alpha)


class InjectionSelection(Selection):
    """From found injections: mass_1, mass_2, luminosity_distance, theta_jn and draw_density.

    Under a cut on sky area, the column `localised` is each one's chance of passing it.
    """

    def __init__(self, injections: Mapping[str, Array]) -> None:
        self.injections = injections
        if "localised" in injections:
            kept = {name: column[injections["localised"] > 1e-6] for name, column in injections.items()}
            kept["draw_density"] = kept["draw_density"] / kept.pop("localised")
            self.localised = InjectionSelection(kept)
        self._found = Injections.of(injections)

    def integrate(self, points: Points) -> tuple[Array, Array]:
        found, lensing = self._found, tabulate_lensing(points.model)
        nodes = distance_nodes(points.universe, lensing, found.log_nearest, DISTANCE_STEP, len(found.starts))
        masses = points.masses
        whole = Population(nodes, lensing.weights, points.seen_by_all, masses.gaussians, None, None, 0, len(points))
        if not points.tabulates_masses:
            runs: Iterable[Population] = [whole]
        elif not masses.drifts:
            runs = [whole._replace(masses=masses.table)]
        else:  # the first node of lensing is the most magnified, and so the farthest
            z_top = np.minimum(np.expm1(nodes[0].log1p_z.max(axis=1), dtype=float), whole.channels.z_high)
            runs = (
                whole._replace(masses=run.table(), layers=run.layers, first=run.points.start, last=run.points.stop)
                for run in layered_runs(masses, z_top)
            )
        total, squares = np.hstack([sum_injections(found, run) for run in runs])
        return total, squares / np.maximum(total**2, 1e-300)

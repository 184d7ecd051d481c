"""One event's likelihood as tables, on grids fitted to that event, for the `marginal` engine.

The likelihood is taken as a product of a part in distance and angle and a part in the masses. The first is
stored cumulatively in 1 - cos(viewing angle), so that a cone costs one look-up. The second is kept as samples,
and also integrated against a Gaussian law, as a function of that law's detector-frame mean and width.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import ive

from siren_dist.constants import Array, InputError
from siren_dist.inference.channel_tables import CELL_EDGES
from siren_dist.inference.siren import Siren
from siren_dist.models.cones import angle_of
from siren_dist.models.detection import DEGREE
from siren_dist.models.follow_up import Sighting
from siren_dist.models.masses import gaussian_exponent
from siren_dist.models.measurement import Measurement
from siren_dist.models.parameters import POPULATION
from siren_dist.numerics.accelerate import kernel, lean_kernel
from siren_dist.numerics.ordering import ascending
from siren_dist.numerics.vector_math import exp, log, logarithms

_DEPTH = 16.0  # the table ends where ln L has fallen by this much
_MAX_NODES = 768
_MASS_NODES = 32
_MASS_EDGES = (np.arange(1, _MASS_NODES) / _MASS_NODES) ** 1.5  # the share of the samples below each
MASS_OFFSETS = np.arange(-6.0, 7.0)  # (mean of the law - the event's mass) / width of the law
LOG_WIDTH_STEP = 0.115
N_WIDTHS = 44

_gaussian_exponent = lean_kernel(gaussian_exponent)


class Grid(NamedTuple):
    """The wave's own likelihood, from which an event's table is made again for another angle or lensing."""

    log_distance: Array
    opening: Array  # sqrt(1 - cos)
    values: Array  # ln L
    sharpness: float
    angle: float  # deg. These three are `Siren.viewing_angle`, its error and its distance.
    angle_error: float
    angle_distance: float


@dataclass(frozen=True)
class EventTable:
    redshift: float
    redshift_error: float
    selection: int
    log_distance: Array  # evenly spaced
    opening_step: float  # of the angle's grid, which is even in sqrt(1 - cos) from zero
    log_mean: Array  # (distance, angle): ln of the likelihood's mean inside the cone, less log_scale
    log_scale: float
    sharpness: float  # the likelihood's width in ln(distance) at a fixed angle
    mass_centre: float
    log_width_low: float
    log_mass: Array  # (width, offset): ln of the mass integral, less its form for a sharp event at mass_centre
    sighting: Sighting
    mass_samples: tuple[Array, Array, Array]  # mass_1, mass_2 and weight
    grid: Grid
    lensing: float  # the rms of ln(distance) that the table is blurred by

    def assuming(self, angle: float | None = None, lensing: float | None = None) -> "EventTable":
        """The same with another measured angle in degrees, or with less lensing."""
        grid = self.grid if angle is None else self.grid._replace(angle=angle)
        return replace(self, **_from_grid(grid, self.lensing if lensing is None else lensing))

    @functools.cached_property
    def cells(self) -> Array:
        """(distance, cell): the share of each row's likelihood that is in each cell of `channel_tables`.

        What is interpolated is ln of the mean inside a cone over the mean outside it, which keeps both tails.
        """
        computed, last = self.log_mean[::2].astype(float), self.log_mean.shape[1] - 1
        inside, solid = computed[:, :-1] - computed[:, -1:], (np.arange(last) / last) ** 2
        odds = inside - np.log(np.maximum(1 - solid * np.exp(inside), 1e-6) / (1 - solid))
        cones = np.minimum(CELL_EDGES / (self.opening_step * last) ** 2, 1.0)
        log_odds = np.empty((len(self.log_mean), len(CELL_EDGES)))
        log_odds[::2] = make_interp_spline(solid, odds, k=1, axis=1)(cones)
        log_odds[1::2] = _midpoints(log_odds[::2].copy())
        share = np.maximum.accumulate(cones / (cones + (1 - cones) * np.exp(-np.maximum(log_odds, -40.0))), axis=1)
        return np.maximum(np.diff(share, axis=1, prepend=0.0), 1e-18).astype(np.float32)


@kernel
def _midpoints(values: Array) -> Array:
    """Cubic interpolation halfway between the rows; quadratic next to the ends."""
    last = len(values) - 1
    middle = np.empty((last, values.shape[1]))
    for i in range(last):
        for j in range(values.shape[1]):
            near, far = values[i, j], values[i + 1, j]
            before = values[i - 1, j] if i > 0 else 3 * (near - far) + values[2, j]
            after = values[i + 2, j] if i + 1 < last else 3 * (far - near) + values[i - 1, j]
            # No overshoot at a floor's corner.
            middle[i, j] = min((9 * (near + far) - before - after) / 16, max(near, far) + 0.5)
    return middle


@kernel
def _even(first: float, last: float, count: int) -> Array:
    """NumPy's own takes ten times as long on grids this short."""
    return np.linspace(first, last, count)


def _sharpness(log_marginal: Callable[[Array, Array], Array], log_distance: Array, cos_iota: Array) -> float:
    """The narrowest width in ln(distance), over three of the samples' inclinations."""
    low, high = float(log_distance.min()), float(log_distance.max())
    steps = 128 if high - low >= 0.2 else 1024  # a loud event's ridge is far thinner than it is long
    step = 1.2 * (high - low) / steps
    grid = low - 0.1 * (high - low) + step * np.arange(steps + 1)
    probes = cos_iota[ascending(np.abs(cos_iota))[[int(len(cos_iota) * share) for share in (0.2, 0.5, 0.9)]]]
    return step * max(_narrowest(np.array(log_marginal(np.exp(grid), probes).T, float, order="C")), 0.25)


@kernel
def _narrowest(log_densities: Array) -> float:
    """The least standard deviation of any row, in steps of its grid."""
    least = np.inf
    for row in log_densities:
        peak, total, first, second = np.argmax(row), 0.0, 0.0, 0.0
        for i in range(len(row)):
            weight = exp(row[i] - row[peak])
            total, first, second = total + weight, first + weight * (i - peak), second + weight * (i - peak) ** 2
        least = min(least, np.sqrt(max(second / total - (first / total) ** 2, 0.0)))
    return least


@kernel
def _fold(both: Array, floor: float) -> Array:
    """ln of the mean of L over the two halves of the columns."""
    columns = both.shape[1] // 2
    values = np.empty((len(both), columns))
    for i in range(len(both)):
        for j in range(columns):
            north, south = max(both[i, j], floor), max(both[i, columns + j], floor)
            values[i, j] = max(north, south) + log((1 + exp(-abs(north - south))) / 2)
    return values


def _folded_likelihood(siren: Siren, sharpness: float, margin: float) -> tuple[Array, Array, Array]:
    """ln(distance), sqrt(1 - cos) and ln L averaged over the two hemispheres, on a grid that holds it all."""
    assert siren.log_marginal is not None
    log_distance = np.log(siren.samples["luminosity_distance"])
    reach = 1 - np.abs(np.cos(siren.samples["theta_jn"])).min()
    top = min(1.0, 1.7 * reach)
    low = log_distance.min() - 4 * sharpness - 1.2 * (top - reach)
    high = log_distance.max() + sharpness * (4 + 30 * sharpness)
    ceiling = log_distance.max() + 1.5  # a faint event's likelihood levels off at that of pure noise
    angle_error = siren.viewing_angle_error * DEGREE if np.isfinite(siren.viewing_angle) else np.inf
    angle_error *= np.fmin(siren.viewing_angle_distance / np.exp(log_distance.max()), 1.0)
    for _ in range(8):
        rows = int(min(max((high - low + 2 * margin) / (sharpness / 2), 16), _MAX_NODES))
        columns = int(min(max(3.5 * top / sharpness, 3 * np.sqrt(2 * top) / angle_error, 24), _MAX_NODES))
        grid, opening = _even(low - margin, high + margin, rows), _even(0.0, np.sqrt(top), columns)
        both = siren.log_marginal(np.exp(grid), np.concatenate([1 - opening**2, opening**2 - 1]))
        if not np.isfinite(both.max()):
            raise InputError("An event's likelihood is not finite on its own samples' range: check the samples.")
        values = _fold(np.ascontiguousarray(both, float), float(both.max()) - 600)
        cut, span = values.max() - _DEPTH, high - low
        nearer, farther = values[0].max() > cut, values[-1].max() > cut and high < ceiling
        wider = top < 1 and values[:, -1].max() > cut
        if not (nearer or farther or wider):
            break
        low, high, top = low - nearer * span / 3, high + farther * span / 4, min(1.0, top * (1 + wider / 2))
    return grid, opening, values


@kernel
def _mass_nodes(mass_1: Array, mass_2: Array, weights: Array, order: np.ndarray) -> Array:
    """The mass samples in bins of their difference, finest near equal masses, where a narrow law looks.

    `order` sorts them by that difference.
    """
    sums, total, below, own = np.zeros((3, _MASS_NODES)), weights.sum(), 0.0, 0
    for i in order:
        while own < _MASS_NODES - 1 and below + weights[i] / 2 >= total * _MASS_EDGES[own]:
            own += 1
        below += weights[i]
        sums[0, own] += weights[i]
        sums[1, own] += weights[i] * (mass_1[i] + mass_2[i]) / 2
        sums[2, own] += weights[i] * ((mass_1[i] - mass_2[i]) / 2) ** 2
    filled = np.nonzero(sums[0])[0]
    nodes = np.empty((3, len(filled)))
    for k, own in enumerate(filled):
        mean, half = sums[1, own] / sums[0, own], np.sqrt(sums[2, own] / sums[0, own])
        nodes[0, k], nodes[1, k], nodes[2, k] = mean + half, mean - half, sums[0, own] / total
    return nodes


@kernel
def _mass_table(nodes: Array, centre: float, log_width_low: float) -> Array:
    table, exponents = np.empty((N_WIDTHS, len(MASS_OFFSETS)), np.float32), np.empty(nodes.shape[1])
    for j in range(N_WIDTHS):
        width = exp(log_width_low + LOG_WIDTH_STEP * j)
        for i, offset in enumerate(MASS_OFFSETS):
            largest, total = -1e300, 0.0
            for k in range(len(exponents)):
                exponents[k] = _gaussian_exponent(nodes[0, k], nodes[1, k], centre + offset * width, width)
                largest = exponents[k] if exponents[k] > largest else largest
            for k in range(len(exponents)):
                total += nodes[2, k] * exp(max(exponents[k] - largest, -50.0))
            table[j, i] = largest + log(total / np.pi) + offset**2
    return table


@kernel
def _means_in_cones(values: Array, opening: Array) -> Array:
    """From ln L (angle, distance): the mean of L over opening^2 up to each `opening`, by Simpson's rule."""
    middles, mean = _midpoints(values), np.empty(values.shape)
    inside, last = np.zeros(values.shape[1]), np.zeros(values.shape[1])
    for i in range(len(inside)):
        mean[0, i] = exp(values[0, i])
    for j in range(1, len(opening)):
        for i in range(len(inside)):
            end = 2 * opening[j] * exp(values[j, i])
            inside[i] += (last[i] + 4 * (opening[j] + opening[j - 1]) * exp(middles[j - 1, i]) + end) * opening[1] / 6
            mean[j, i], last[i] = inside[i] / opening[j] ** 2, end
    return mean


def _from_grid(grid: Grid, lensing: float) -> dict[str, Any]:
    """The fields of an `EventTable` that follow from its grid."""
    log_distance, opening, values = grid[:3]
    if np.isfinite(grid.angle):
        stretch = np.exp(log_distance[:, None]) / grid.angle_distance if np.isfinite(grid.angle_distance) else 1.0
        values = (
            values - ((stretch * angle_of(opening**2) - grid.angle * DEGREE) / (grid.angle_error * DEGREE)) ** 2 / 2
        )
    log_scale = values.max()
    mean = _means_in_cones(np.maximum(values.T - log_scale, -600.0, order="C"), opening).T
    if lensing > 0:
        index = np.arange(len(log_distance))
        blur = ive(index, (lensing / (log_distance[1] - log_distance[0])) ** 2)  # a grid's Gaussian, of exact variance
        mean = np.where(blur > 1e-20, blur, 0.0)[np.abs(index - index[:, None])] @ mean
    log_mean = np.empty((2 * len(log_distance) - 1, len(opening)), np.float32)
    coarse = logarithms(mean.ravel()).reshape(mean.shape)
    log_mean[::2], log_mean[1::2] = coarse, _midpoints(coarse)
    sharpness = float(np.hypot(grid.sharpness, lensing))
    return {"log_mean": log_mean, "log_scale": log_scale, "sharpness": sharpness, "grid": grid, "lensing": lensing}


def tabulate_event(siren: Siren, measurement: Measurement) -> EventTable:
    """The tables of one event, which serve every EM model and every prior."""
    if siren.log_marginal is None:
        raise ValueError("The marginal engine needs Siren.log_marginal: take it from a mixture.")
    samples, redshift = siren.samples, max(siren.redshift, 0.0)
    sharpness = _sharpness(siren.log_marginal, np.log(samples["luminosity_distance"]), np.cos(samples["theta_jn"]))
    lensing = measurement.lensing_std(redshift)
    if np.isfinite(siren.viewing_angle_distance):  # at a fixed angle, that measurement is one of distance too
        sharpness = 1 / np.hypot(1 / sharpness, siren.viewing_angle / siren.viewing_angle_error)
    log_distance, opening, values = _folded_likelihood(siren, sharpness, 4 * lensing)
    angle = siren.viewing_angle, siren.viewing_angle_error, siren.viewing_angle_distance
    weights = np.ones(len(samples["mass_1"])) if siren.weights is None else siren.weights
    mass_1, mass_2, weights = (np.array(each, float) for each in (samples["mass_1"], samples["mass_2"], weights))
    nodes = _mass_nodes(mass_1, mass_2, weights, ascending(np.abs(mass_1 - mass_2)))
    centre, log_width_low = nodes[:2, 0].mean(), np.log(POPULATION["mass_std"].lower * (1 + redshift)) - 0.15
    return EventTable(
        redshift=siren.redshift,
        redshift_error=siren.redshift_error,
        selection=siren.selection,
        log_distance=_even(log_distance[0], log_distance[-1], 2 * len(log_distance) - 1),
        opening_step=opening[1],
        mass_centre=centre,
        log_width_low=log_width_low,
        log_mass=_mass_table(nodes, centre, log_width_low),
        sighting=siren.sighting,
        mass_samples=(mass_1, mass_2, weights),
        **_from_grid(Grid(log_distance, opening, values, sharpness, *angle), lensing),
    )

"""A drifting law on the lattice: it is tabulated at even steps of z / (1+z), and read between them by cubics.

The number of steps is set once, from the priors, so ln L is one smooth function of the parameters.
"""

import math

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.lattice.mass_tables import MassTable, tabulate
from siren_dist.models.black_hole_masses import BlackHoleMassLaw, PairedMasses
from siren_dist.models.cosmology import Z_LIMIT
from siren_dist.models.drift import DRIFT, LONGEST_LEVER, drifted, drifts
from siren_dist.models.parameters import Ranges, Values
from siren_dist.numerics.accelerate import kernel, lean_kernel
from siren_dist.numerics.deposit import cubic_weights

_MOST_STEPS, _FEWER_STEPS = 48, (4, 6, 8, 12, 16, 24)  # each divides the most
_TOLERANCE = 0.01  # of the mean error of ln L at any redshift, for events that are measured as well as any can be
_BEST_ERROR = 0.02  # of ln(primary's source-frame mass) at 10 Msun. It grows as the square root of the mass.
_TILTS = np.array([0.0, 2.5])  # that mean is over all mergers, and over detected ones: their number grows as mass^2.5
_GENERAL_TRIALS = 8


def node_redshifts(steps: int) -> Array:
    """From 0 to the population's end. With no steps, 0 alone."""
    lever = np.linspace(0, LONGEST_LEVER, steps + 1)
    return lever / (1 - lever)


def node_places(log_stretch: Array, steps: int) -> Array:
    """Where each ln(1+z) lies among the `node_redshifts`."""
    return np.minimum(np.expm1(-log_stretch) * (-steps / LONGEST_LEVER), steps)


def nodes_read(places: Array, steps: int) -> slice:
    """The nodes that the cubics read at these places."""
    first = max(min(int(places.min()) - 1, steps - 3), 0)
    return slice(first, max(int(places.max()) + 3, first + 4))


@lean_kernel
def cubic_stencil(place: float, nodes: int) -> tuple[int, tuple[float, float, float, float]]:
    """The first of four nodes, and their weights."""
    left = min(max(int(place), 1), nodes - 3)
    return left - 1, cubic_weights(place - left)


@kernel
def interpolation(places: Array, nodes: int) -> Array:
    """The matrix (place, node) that reads a table at these places."""
    matrix = np.zeros((len(places), nodes))
    for row in range(len(places)):
        first, weights = cubic_stencil(places[row], nodes)
        for k in range(4):
            matrix[row, first + k] = weights[k]
    return matrix


def _errors(table: MassTable, steps: int) -> Array:
    """The mean error of ln L (point) at the worst redshift, if only so many of the table's steps are kept."""
    matrix = interpolation(np.linspace(0, steps, _MOST_STEPS + 1), steps + 1).astype(np.float32)
    log_mass = table.log_masses
    blur = np.exp(-(((log_mass[:, None] - log_mass) / _BEST_ERROR) ** 2) / 2 * 10 / np.exp(log_mass))
    blur /= blur.sum(axis=0)

    def missed(exact: Array) -> Array:
        if exact.shape[1] == 1:
            return np.zeros_like(exact)
        kept = exact[:, :: _MOST_STEPS // steps]
        return (matrix @ kept.reshape(*kept.shape[:2], -1)).reshape(exact.shape) - exact

    if table.is_paired:
        a, b = table.values
        below = b.cumsum(axis=2)
        primaries, errors = a * below, np.abs((missed(a) * below) @ blur) + a * np.abs(missed(b)).cumsum(axis=2)
    else:  # the table is symmetric, so either axis is the primary's
        primaries, errors = (np.triu(x).sum(axis=2) for x in (*table.values, np.abs(missed(*table.values) @ blur)))
    tilts = np.exp(np.outer(log_mass, _TILTS))
    return (errors @ tilts / (primaries @ tilts + 1e-300)).max(axis=(1, 2))


def _edge_travel(law: BlackHoleMassLaw, values: Values) -> float:
    """How far the law's jumps move in ln(mass), at nine in ten of these points. Few events lie at one, so the mean
    error hides theirs."""
    if not isinstance(law, PairedMasses):
        return 0.0
    ends = zip(law.edges_msun(values), law.edges_msun(drifted(law, values, Z_LIMIT)), strict=True)
    return max((float(np.quantile(np.abs(np.log(far / near)), 0.9)) for near, far in ends), default=0.0)


def drift_steps(law: BlackHoleMassLaw, trials: Values, ranges: Ranges, mass_step: float, scale: float) -> int:
    """The fewest steps that follow the law at nine in ten of the `trials`, with each drift at an end of its range.

    `scale` is the factor by which the lattice's other steps have shrunk for a large catalog.
    """
    count = None if isinstance(law, PairedMasses) else _GENERAL_TRIALS
    values, rng = {name: each[:count, None] for name, each in trials.items()}, np.random.default_rng(0)
    for name in (each + DRIFT for each in drifts(law, ranges)):
        values[name] = rng.choice([end for end in ranges[name] if end], values[name].shape)
    table = tabulate(law, values, mass_step, node_redshifts(_MOST_STEPS))
    enough = (steps for steps in _FEWER_STEPS if np.quantile(_errors(table, steps), 0.9) < _TOLERANCE * scale**4)
    return min(max(next(enough, _MOST_STEPS), math.ceil(_edge_travel(law, values) / mass_step)), _MOST_STEPS)

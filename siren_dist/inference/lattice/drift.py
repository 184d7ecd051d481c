"""A drifting law on the lattice: it is tabulated at even steps of z / (1+z), and read between them by cubics.

The number of steps is set once, from the priors, so ln L is one smooth function of the parameters.
"""

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.lattice.mass_tables import MassTable, tabulate
from siren_dist.models.black_hole_masses import BlackHoleMassLaw, PairedMasses
from siren_dist.models.drift import DRIFT, LONGEST_LEVER, drifts
from siren_dist.models.parameters import Ranges, Values
from siren_dist.numerics.accelerate import kernel, lean_kernel
from siren_dist.numerics.deposit import cubic_weights

_MOST_STEPS, _FEWER_STEPS = 48, (3, 4, 6, 8, 12, 16, 24)  # each divides the most
_TOLERANCE = 0.005  # of the mean error of ln n, which is about the error of ln L of the worst event in 250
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
    """The mean error of ln n (point), if only so many of the table's steps are kept."""
    matrix = interpolation(np.linspace(0, steps, _MOST_STEPS + 1), steps + 1).astype(np.float32)

    def missed(exact: Array) -> Array:
        if exact.shape[1] == 1:
            return np.zeros_like(exact)
        kept = exact[:, :: _MOST_STEPS // steps]
        return np.abs((matrix @ kept.reshape(*kept.shape[:2], -1)).reshape(exact.shape) - exact)

    if table.is_paired:
        a, b = table.values
        below = b.cumsum(axis=2)
        primaries, errors = a * below, missed(a) * below + a * missed(b).cumsum(axis=2)
    else:
        primaries, errors = (np.tril(each).sum(axis=3) for each in (*table.values, missed(*table.values)))
    tilts = np.exp(np.outer(table.log_masses, _TILTS))
    return (errors @ tilts / (primaries @ tilts + 1e-300)).mean(axis=1).max(axis=1)


def drift_steps(law: BlackHoleMassLaw, trials: Values, ranges: Ranges, mass_step: float, scale: float) -> int:
    """The fewest steps that follow the law at nine in ten of the `trials`, with each drift at an end of its range.

    `scale` is the factor by which the lattice's other steps have shrunk for a large catalog.
    """
    count = None if isinstance(law, PairedMasses) else _GENERAL_TRIALS
    values = {name: each[:count, None] for name, each in trials.items()}
    for name in (each + DRIFT for each in drifts(law, ranges)):
        values[name] = np.where(values[name] < np.median(values[name]), *ranges[name])
    table = tabulate(law, values, mass_step, node_redshifts(_MOST_STEPS))
    enough = (steps for steps in _FEWER_STEPS if np.quantile(_errors(table, steps), 0.9) < _TOLERANCE * scale**4)
    return next(enough, _MOST_STEPS)

"""A wave with no counterpart, on grids that all such waves share, so that one table of the population serves all."""

from dataclasses import dataclass

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.chirp_table import ASYMMETRIES, event_masses
from siren_dist.inference.siren import DarkSiren
from siren_dist.models.follow_up import Sighting
from siren_dist.numerics.deposit import deposit

DISTANCE_STEP = 0.02  # in ln(distance / Mpc), from zero
ANGLE_CELLS = 24  # even in sqrt(1 - cos)
QUANTILES = {"distance_median": 0.5, "distance_low": 0.1587, "distance_high": 0.8413}
_NEGLIGIBLE = 2e-6  # of the likeliest node, under a prior flat in area


@dataclass(frozen=True)
class DarkEvent:
    first: int  # its nearest node
    step: float
    weights: Array  # (angle cell, node): the likelihood's integral, under a prior flat in distance^2 and in cos(iota)
    log_mass: float  # these two are those of `chirp_table.event_masses`
    asymmetry: Array
    selection: int
    sighting: Sighting

    @property
    def log_distance(self) -> Array:
        return self.step * (self.first + np.arange(self.weights.shape[1]))

    def distances(self) -> dict[str, float]:
        """The median and the central 68.3% in Mpc, under a prior flat in volume."""
        density = np.maximum(self.weights.sum(axis=0), 0.0) * np.exp(self.log_distance)
        below = (np.cumsum(density) - density / 2) / density.sum()
        return {name: float(np.exp(np.interp(level, below, self.log_distance))) for name, level in QUANTILES.items()}


def tabulate_dark(siren: DarkSiren, refinement: int = 1) -> DarkEvent:
    """It serves every model and every prior."""
    step, cells = DISTANCE_STEP / refinement, ANGLE_CELLS * refinement
    cell = np.minimum(np.sqrt(1 - np.abs(siren.cos_iota)) * cells, cells - 1).astype(int)
    first, weights = deposit(siren.log_distance / step, siren.weights, cell, cells)
    if siren.blur is not None:
        shift, (blur,) = deposit(siren.blur[0] / step, siren.blur[1])
        nodes, matrix = np.arange(weights.shape[1])[:, None], np.zeros((weights.shape[1], weights.shape[1] + len(blur)))
        matrix[nodes, nodes + np.arange(len(blur))] = blur
        first, weights = first + shift, weights @ matrix
    weights *= np.exp(2 * step * np.arange(weights.shape[1]))
    total = np.abs(weights).sum(axis=0)
    low, high = np.flatnonzero(total > _NEGLIGIBLE / refinement**4 * total.max())[[0, -1]]
    weights = weights[:, low : high + 1] / weights.sum()
    weights = np.where(np.abs(weights) > 1e-10, weights, 0.0).astype(np.float32)
    masses = event_masses(siren.mass_1, siren.mass_2, siren.mass_weights, ASYMMETRIES * refinement)
    return DarkEvent(int(first + low), step, weights, *masses, siren.selection, siren.sighting)

"""The weights W on the lattice of an event, of found injections, and of a table of P(detection)."""

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.lattice.geometry import Lattice, mass_law, trial_points
from siren_dist.inference.lattice.points import DetectionProbability, WeightedPoints
from siren_dist.inference.lattice.redshifts import Redshifts
from siren_dist.inference.lattice.tiles import SIDE, Tiles, tiles_of_box, tiles_of_points
from siren_dist.inference.model import Hypermodel
from siren_dist.models.cosmology import Z_LIMIT
from siren_dist.models.drift import drifted
from siren_dist.numerics.deposit import deposit

_TABLE_MASS_STEP, _TABLE_DISTANCE_STEP = 0.08, 0.06  # in the logarithms: where P(detection) is read
_NEAREST_MPC = 8.0  # the volume within it is left out
_MASS_MARGIN = 0.25  # in ln(mass), beyond the law at its trial points
_LENS_REACH = 3.0  # standard deviations
# The share of a node's B-splines that has mass_2 <= mass_1, for i - j from -3 to 3
_ORDERED_SHARE = np.array([0, 1, 58, 360, 662, 719, 720]) / 720


def point_weights(points: WeightedPoints, lattice: Lattice, owner: int) -> tuple[Tiles, float]:
    """The tiles, whose weights sum to one, and ln of the factor that was taken out of them."""
    place, log_stretch, log_density = lattice.at(points.log_distance)
    weights = points.shares * np.exp(log_density)
    places, total = np.vstack([place, (points.log_masses - log_stretch) / lattice.mass_step]), weights.sum()
    return tiles_of_points(places, weights / total, owner), float(np.log(total) + points.log_total[0])


def _reach(model: Hypermodel, lattice: Lattice) -> tuple[Array, Array, float]:
    """Anywhere in the priors: the law's least y (distance node), its greatest (mass, node), and the last ln d."""
    trials = trial_points(model)
    redshifts = Redshifts(model, {name: values[:, None] for name, values in trials.items()})
    log_stretch = redshifts.endless(lattice.log_distances).log_stretch
    lensing = _LENS_REACH * redshifts.lensing_std(log_stretch)
    shift, margin = log_stretch - lattice.at_nodes[0], lensing + _MASS_MARGIN
    law, z = mass_law(model), np.minimum(np.expm1(log_stretch), Z_LIMIT)
    p = drifted(law, redshifts.values, z)
    lightest, *heaviest = (np.broadcast_to(x, z.shape) for x in (*law.bounds_msun(p), law.heaviest_secondary_msun(p)))
    least = np.log(lightest.min(axis=0)) + (shift - margin).min(axis=0)
    greatest = np.log(np.max(heaviest, axis=1)) + (shift + margin).max(axis=0)
    return least, greatest, float(redshifts.log_farthest.max() + lensing.max())


def table_weights(
    probability: DetectionProbability, model: Hypermodel, lattice: Lattice, owner: int
) -> tuple[Tiles, float]:
    """As `point_weights`, for the integral of P(detection) x the population over mass_2 <= mass_1.

    P is smooth, so it is read on a coarser grid in the masses, and interpolated to the nodes by cubics.
    """
    least, greatest, log_farthest = _reach(model, lattice)
    distance_step, mass_step = _TABLE_DISTANCE_STEP / model.refinement, _TABLE_MASS_STEP / model.refinement
    log_distance = np.arange(np.log(_NEAREST_MPC), log_farthest + 0.3, distance_step)
    place, log_stretch, log_density = lattice.at(log_distance)
    first_k, to_nodes = deposit(place, np.exp(log_density), np.arange(len(place)), len(place))
    least, greatest = (ends[..., first_k : first_k + to_nodes.shape[1]] for ends in (least, greatest))

    first_i, last_i = (int(np.floor(y / lattice.mass_step)) for y in (least.min(), greatest.max()))
    nodes = first_i + np.arange(SIDE * ((last_i - first_i) // SIDE + 1))
    y = nodes * lattice.mass_step
    first_coarse, to_fine = deposit(y / mass_step, np.ones(len(y)), np.arange(len(y)), len(y))
    mass = np.exp((first_coarse + np.arange(to_fine.shape[1])) * mass_step)
    heavier, lighter = np.tril_indices(len(mass))
    coarse = np.zeros((to_nodes.shape[1], len(heavier)))
    for weights, stretch, distance in zip(to_nodes, np.exp(log_stretch), np.exp(log_distance), strict=True):
        detected = probability(stretch * mass[heavier], stretch * mass[lighter], distance)
        coarse[weights != 0] += np.outer(weights[weights != 0], detected)

    scale = np.abs(coarse).max() + 1e-300
    ordered = _ORDERED_SHARE[np.clip(nodes[:, None] - nodes, -3, 3) + 3]
    box, square = np.zeros((len(coarse), len(y), len(y)), np.float32), np.empty((len(mass), len(mass)))
    for k, row in enumerate(np.where(np.abs(coarse) > 1e-14 * scale, coarse / scale, 0.0)):
        square[heavier, lighter] = square[lighter, heavier] = row
        first, second = (slice(*y.searchsorted([least[k], end])) for end in greatest[:, k])
        box[k, first, second] = to_fine[first] @ square @ to_fine[second].T * ordered[first, second]
    log_scale = np.log(scale * distance_step * lattice.mass_step**2)
    return tiles_of_box(box, np.array([first_k, first_i, first_i]), owner), float(log_scale)

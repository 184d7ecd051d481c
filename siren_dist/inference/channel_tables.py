"""Each channel's detection probability P(angle, z), for a batch of points, as tables that kernels interpolate.

This is how one definition of each model, a user's included, reaches compiled code: the model fills these tables in
NumPy, and the kernels of `channel_product` know nothing else of it. A channel is of one of six kinds:

    ALL_ANGLES        P = 1
    ONE_CONE          P = 1 inside the angle edge(depth), and 0 outside
    SCATTERED_CONES   the mean of that over a scatter of depth, which is a weighted sum of cones
    ANGLE_ONLY        P = any function of the angle, which is a weighted sum of cones that end at the cells' edges
    KILONOVA          P = normal_cdf((depth - fading(angle)) / depth_std)
    SPECTRAL          P = trigger(depth - fading(angle), log_peak(angle) - ln(1+z)): see `models.spectral_cones`

The depth is ln of the flux on the axis over the threshold. It falls as -2 ln(apparent distance).

The first three kinds have sharp edges, which are kept exact. The others are given in `CELLS` cells of the viewing
angle. Those are even in the opening, sqrt(1 - cos(angle)), and 0.85 degrees wide near the axis.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.universe_tables import for_each_point, redshift_at
from siren_dist.models.cones import AngleCones, FluxCones, angle_of
from siren_dist.models.cosmology import Z_LIMIT
from siren_dist.models.detection import EMModel
from siren_dist.models.parameters import Values
from siren_dist.models.spectral_cones import DEPTHS, SLOPES, SpectralCones, TriggerTable
from siren_dist.models.tensors import Operand
from siren_dist.numerics.accelerate import lean_kernel

ALL_ANGLES, ONE_CONE, SCATTERED_CONES, ANGLE_ONLY, KILONOVA, SPECTRAL = range(6)

CELLS = 96
CELL_EDGES = (np.arange(1, CELLS + 1) / CELLS) ** 2  # 1 - cos(angle) at the outer edge of each
# Where P is taken in each cell. The twelfth cancels the leading error of a sum over cells across a jet's core.
_CELL_ANGLES = angle_of(((np.arange(CELLS) + 0.5) ** 2 + 1 / 12) / CELLS**2)[:, None]

EDGE_ROWS, EDGE_STEP = 97, 1 / 16  # in sqrt(depth)
_EDGE_DEPTHS = np.maximum(EDGE_STEP * np.arange(EDGE_ROWS)[:, None], 1e-15) ** 2
LEAST_CHANCE = 1e-7  # that single precision can tell 1 - P from 1 by
_UNUSED = np.zeros((1, 1), np.float32)


class ChannelTables(NamedTuple):
    """An array with one axis has a value for each point. The others are in single precision."""

    kind: int
    distance: Array  # (row of `universe_tables`, point): ln(apparent distance / z)
    z_low: Array
    z_high: Array  # beyond which it finds nothing, whether for its limit or for want of flux
    depth: Array  # at 1 Mpc
    depth_std: Array
    heavy_tail: bool = False  # as in `FluxCones`
    edge: Array = _UNUSED  # (sqrt(depth), point), in radians
    in_cells: Array = _UNUSED  # (point, cell): P if ANGLE_ONLY; fading / depth_std if KILONOVA; fading if SPECTRAL
    log_peak: Array = _UNUSED  # (point, cell)
    trigger: Array = _UNUSED[None]  # `TriggerTable.log_chance`
    trigger_layer: Array = np.zeros(1)  # the place of the point's luminosity slope along its first axis
    faintest: Array = np.zeros(1)  # the depth below which a trigger's chance is under `LEAST_CHANCE`

    @property
    def is_cones(self) -> bool:
        return self.kind <= ANGLE_ONLY


def no_channel(distance: Array) -> ChannelTables:
    """One that sees every merger."""
    zeros = np.zeros(distance.shape[1])
    return ChannelTables(ALL_ANGLES, distance, zeros, zeros + Z_LIMIT, zeros, zeros)


@functools.lru_cache(maxsize=8)
def _faintest_depths(trigger: TriggerTable) -> Array:
    """`ChannelTables.faintest`, for each layer of the table and the next."""
    row = (trigger.log_chance.max(axis=2) > math.log(LEAST_CHANCE)).argmax(axis=1)
    depths = np.where(row > 0, DEPTHS[row - 1], -np.inf)
    return np.minimum(depths, np.append(depths[1:], np.inf))


def tabulate_channel(channel: EMModel, p: Values, z: Array, distance_over_z: Array, n: int) -> ChannelTables:
    """For `n` points. `z` and d_L / z are on the rows of `universe_tables`."""

    def by_cell(values: Operand) -> Array:
        return for_each_point(np.transpose(values), n, CELLS, dtype=np.float32)

    apparent = np.log(channel.apparent_distance(z, distance_over_z, p))
    z_low, z_high = (for_each_point(limit, n) for limit in channel.redshift_range(p))
    tables = no_channel(for_each_point(apparent, len(z), n, dtype=np.float32))._replace(z_low=z_low, z_high=z_high)
    cones = channel.cones(p)
    if isinstance(cones, AngleCones):
        if cones.everywhere:
            return tables
        log_probability = cones.log_probability(_CELL_ANGLES) + np.zeros((CELLS, 1))
        log_probability[0] = 0.0  # so that a beam which is narrower than a cell stays a beam
        return tables._replace(kind=ANGLE_ONLY, in_cells=by_cell(np.exp(np.maximum(log_probability, -40.0))))
    assert isinstance(cones, FluxCones | SpectralCones)
    tables = tables._replace(depth=for_each_point(cones.depth(1.0), n))
    if isinstance(cones, SpectralCones):
        layer = np.interp(cones.luminosity_slope, SLOPES, np.arange(len(SLOPES))).round(6)
        return tables._replace(
            kind=SPECTRAL,
            in_cells=by_cell(cones.fading(_CELL_ANGLES)),
            log_peak=by_cell(cones.log_peak(_CELL_ANGLES)),
            trigger=cones.trigger.log_chance,
            trigger_layer=for_each_point(layer, n),
            faintest=for_each_point(_faintest_depths(cones.trigger)[np.nan_to_num(layer).astype(int)], n),
        )
    depth_std = for_each_point(cones.depth_std if cones.scatter else 0.0, n)
    if kilonova := channel.kilonova_channel:
        fading = kilonova.fading(_CELL_ANGLES, p)
        depth_std = np.maximum(depth_std, 0.4 * (fading[-1] - fading[-2]))  # no edge is sharper than a cell
        tables = tables._replace(kind=KILONOVA, in_cells=by_cell(fading / depth_std))
    else:
        edge = for_each_point(np.minimum(cones.edge(_EDGE_DEPTHS), math.pi), EDGE_ROWS, n, dtype=np.float32)
        tables = tables._replace(kind=SCATTERED_CONES if cones.scatter else ONE_CONE, edge=edge)
    tables = tables._replace(depth_std=depth_std, heavy_tail=cones.heavy_tail)
    _limit_to_horizon(tables)
    return tables


@lean_kernel
def _limit_to_horizon(tables: ChannelTables) -> None:
    """Lower `z_high` to where even the brightest source is too faint on its axis."""
    brightest = 16 if tables.heavy_tail else 6  # times depth_std
    for k in range(len(tables.z_high)):
        log_horizon = (tables.depth[k] + brightest * tables.depth_std[k]) / 2
        tables.z_high[k] = min(tables.z_high[k], redshift_at(tables.distance, k, log_horizon))

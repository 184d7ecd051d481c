"""A mass law that drifts, as layers of its `ChirpTable` at several redshifts, for dark events and injections.

With u = z / (1+z), let s(u) = 1 + growth u follow the law's centre. What is interpolated between two layers, linearly
in u, is the law in units of that centre:

    p(m1, m2 | u) = sum over the two layers l of  share_l(u)  (s_l / s)^2  p_l(m1 s_l / s, m2 s_l / s)

So a drift that rescales the masses is exact, and only a change of shape needs more than two layers. Each point has as
many as its own change of shape needs. Like its rows, they move smoothly with the point.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.chirp_table import ChirpTable, MassTables, Rows
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.universe_tables import for_each_point
from siren_dist.models.drift import DRIFT, lever
from siren_dist.models.masses import extent_up_to
from siren_dist.numerics.accelerate import lean_kernel
from siren_dist.numerics.vector_math import cell, clip, log

_CHANGE_PER_LAYER = 0.23  # of one star's ln(density). A Gaussian peak then moves by a seventh of its width.
_PROBE_LEVERS = np.array([0.0, 1 / 32, 31 / 32, 1.0])  # of the last layer's u: a short step at each end, and the rest
_PROBE_MASSES = 96
_PROBE_RATIOS = np.array([1.0, 0.8, 0.6])  # m2 / m1, for a law that is no product of two stars' laws
_RARE = 0.1  # of the law's mean density. A change well below this does not count.
_ROWS_AT_A_TIME = 2**16  # of all the layers of a run of points


class Layers(NamedTuple):
    """Each point's layers are at u = 0, `step`, 2 `step` and so on, but that the last is at `top`."""

    first: np.ndarray  # where each point's first layer lies in `ChirpTable.density`; and where the last point's end
    step: Array
    top: Array
    growth: Array


class BetweenLayers(NamedTuple):
    """How to read the law at one redshift."""

    layer: int  # the nearer one's place in `ChirpTable.density`
    log_scale: float  # ln s, which is to be taken off ln(equal mass)
    nearer: float  # the weights of that layer and of the next
    farther: float


@lean_kernel
def between_layers(layers: Layers, k: int, z: float) -> BetweenLayers:
    step, top, growth = layers.step[k], layers.top[k], layers.growth[k]
    u = clip(z / (1 + z), 0.0, top)
    layer, start = cell(u / step, layers.first[k + 1] - layers.first[k] - 1)
    low, high, scale = start * step, min(start * step + step, top), 1 + growth * u
    share = clip((u - low) / (high - low), 0.0, 1.0)
    nearer, farther = (1 + growth * low) / scale, (1 + growth * high) / scale
    return BetweenLayers(layers.first[k] + layer, log(scale), (1 - share) * nearer**2, share * farther**2)


@dataclass(frozen=True)
class LayeredRun:
    """The layers of a run of points."""

    points: slice
    layers: Layers
    masses: MassTables  # with each layer as one point

    def table(self, launched: bool = True) -> ChirpTable:
        """With or without the channel's factor in mass. Its rows are given once for each point, as those at z = 0."""
        *rows, density = (self.masses if launched else replace(self.masses, channel=None)).table
        log_low, step, count = (each[self.layers.first[:-1]] for each in rows)
        return ChirpTable(log_low, step, count, density)


def _redshift(u: Array) -> Array:
    return u / (1 - u)


def _shared_rows(masses: MassTables, top: Array) -> tuple[Rows, Array]:
    """Each point's rows at z = 0, which serve all its layers once they are scaled; and its `Layers.growth`."""
    u = np.linspace(0, 1, 3)[:, None] * top
    along = masses.at(np.arange(masses.n), _redshift(u))
    centre = for_each_point(masses.law.scale_msun(along.values)[0], along.n).reshape(u.shape)
    growth = (centre[-1] / centre[0] - 1) / top
    log_low, step, count = (each.reshape(u.shape) for each in along.rows)
    log_low = log_low - np.log1p(growth * u)
    span = (log_low + step * (count - 1)).max(axis=0) - log_low.min(axis=0)
    return Rows(log_low.min(axis=0), step.min(axis=0), np.ceil(span / step.min(axis=0)).astype(np.int64) + 1), growth


@np.errstate(over="ignore", divide="ignore")
def _change_per_lever(masses: MassTables, top: Array, rows: Rows, growth: Array) -> Array:
    """The greatest |d ln(density) / du| of one star, at any mass in units of the centre where stars are not rare."""
    law, u = masses.law, _PROBE_LEVERS[:, None] * top
    along = masses.at(np.arange(masses.n), _redshift(u))
    p = {name: value.reshape(*u.shape, 1) for name, value in along.single_values.items()}
    # The probes end on a smooth function of the point, which the last row is not.
    lightest, heaviest = np.exp(rows.log_low), for_each_point(law.bounds_msun(along.values)[1], along.n)
    scale = 1 + growth * u
    span = (heaviest.reshape(u.shape) / scale).max(axis=0) - lightest
    unscaled = (lightest[:, None] + span[:, None] * np.linspace(0, 1, _PROBE_MASSES)).astype(np.float32)
    scale, span = scale[..., None].astype(np.float32), span[:, None].astype(np.float32)
    mass = scale * unscaled
    if star := law.of_one_star:
        shapes = [np.exp(star.log_star_density(mass, p)) * (scale * span)]
    else:
        pairs = (law.log_density(mass, np.float32(ratio) * mass, p) for ratio in _PROBE_RATIOS)
        shapes = [np.exp(each / 2) * (scale * span) for each in pairs]
    if masses.channel:
        shapes.append(np.exp(masses.channel.log_mass_factor(2 * mass, p)))
    changes = [np.abs(np.diff(np.log(np.fmax(each, 0) + _RARE), axis=0)).max(axis=2) for each in shapes]
    return (np.array(changes) / np.diff(u, axis=0)).max(axis=(0, 1))


def layered_runs(masses: MassTables, z_top: Array) -> Iterator[LayeredRun]:
    """The law out to each point's `z_top`, in runs of points whose tables are of a bounded size."""
    top = np.asarray(lever(np.maximum(z_top, 1e-3)))
    rows, growth = _shared_rows(masses, top)
    needed = np.maximum(top * _change_per_lever(masses, top, rows, growth) * masses.refinement / _CHANGE_PER_LAYER, 1)
    step, counts = top / needed, np.ceil(needed).astype(np.int64) + 1
    start = 0
    while start < masses.n:
        sizes = np.cumsum(counts[start:]) * np.maximum.accumulate(rows.number[start:])
        run = slice(start, start + max(int(sizes.searchsorted(_ROWS_AT_A_TIME)), 1))
        first, owner = np.cumsum([0, *counts[run]]), np.repeat(np.arange(masses.n)[run], counts[run])
        u = np.minimum((np.arange(first[-1]) - first[owner - start]) * step[owner], top[owner])
        scaled = Rows(rows.log_low[owner] + np.log1p(growth[owner] * u), rows.step[owner], rows.number[owner])
        layers = Layers(first, step[run], top[run], growth[run])
        yield LayeredRun(run, layers, replace(masses.at(owner, _redshift(u)), given_rows=scaled))
        start = run.stop


def finest_in_redshift(model: Hypermodel, z: float) -> float:
    """The least range of ln(1+z), out to this z, in which a peak or an edge can pass a given detector-frame mass.

    That is its width over its mass, unless it drifts to meet that mass.
    """
    if not model.drifts:
        return model.mass_extent.finest
    ranges = model.ranges
    extent = extent_up_to(model.population.masses, ranges, z)
    # Whatever their units are, the drifts are taken to move a feature by as many Msun, up to twice the centre.
    speed = sum(max(map(abs, ranges[name + DRIFT])) for name in model.drifts) / extent.centre[0]
    return extent.finest / (1 + min(speed, 2.0))

"""The selection term as a sum over found injections, each with a distance, an angle and detector-frame masses m:

    alpha = sum over injections of  w,      w = mean over lensing of  p_pop / p_draw  x  F(angle, z)
    p_pop = p(z) (dz / d ln d_GW) / d_GW  x  p(m / (1+z)) / (1+z)^2  x  1/2

F is the product of some channels, all of which see the merger, and 1/2 is an isotropic source's density in
cos(theta_jn). The redshift of each distance is interpolated between `DistanceNodes`.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.channel_product import ChannelProduct, depth_at, product_at, widest_opening
from siren_dist.inference.chirp_table import ASYMMETRIES, ChirpTable, asymmetry_position, row_of
from siren_dist.inference.drift_layers import Layers, between_layers
from siren_dist.inference.gaussian_masses import Gaussians, gaussian_at
from siren_dist.inference.universe_tables import DistanceNodes, Redshift, from_log
from siren_dist.models.detection_table import equal_mass
from siren_dist.models.masses import gaussian_exponent
from siren_dist.numerics.accelerate import kernel, lean_kernel
from siren_dist.numerics.vector_math import LANES, between, cell, exp, lanes

DISTANCE_STEP = 0.04  # of the nodes, in ln(distance)

_gaussian_exponent = lean_kernel(gaussian_exponent)


class Injections(NamedTuple):
    """In order of the node in distance that lies below each, and then of the viewing angle."""

    log_nearest: float  # ln(distance / Mpc) of the first node
    starts: np.ndarray  # (node): the first injection beyond each
    across: Array  # the way from the node below to the next
    opening: Array  # sqrt(1 - |cos(theta_jn)|)
    mass_1: Array
    mass_2: Array
    log_equal_mass: Array
    asymmetry: Array  # its place among the columns of a `ChirpTable`, over their number
    weight: Array  # 1 / (2 d_GW p_draw)

    @classmethod
    def of(cls, columns: Mapping[str, Array]) -> "Injections":
        log_distance = np.log(np.asarray(columns["luminosity_distance"], float))
        log_nearest, opening = float(log_distance.min(initial=10.0)), np.sqrt(1 - np.abs(np.cos(columns["theta_jn"])))
        node, across = np.divmod((log_distance - log_nearest) / DISTANCE_STEP, 1.0)
        order = np.lexsort((opening, node))
        distance, mass_1, mass_2, draw_density = (
            np.asarray(columns[name], float)[order]
            for name in ("luminosity_distance", "mass_1", "mass_2", "draw_density")
        )
        return cls(
            log_nearest,
            node[order].searchsorted(np.arange(node.max(initial=0) + 2)),
            across[order],
            np.asarray(opening, float)[order],
            mass_1,
            mass_2,
            np.log(equal_mass(mass_1, mass_2)),
            (asymmetry_position(mass_1, mass_2, ASYMMETRIES) + 0.5) / ASYMMETRIES,
            1 / (2 * distance * draw_density),
        )


class Population(NamedTuple):
    """What the sum takes of the points."""

    nodes: tuple[DistanceNodes, ...]  # for each node of lensing
    lensing_weights: Array
    channels: ChannelProduct
    gaussians: Gaussians
    masses: ChirpTable | None  # None for the Gaussians' closed form. Kernels are compiled apart for None.
    layers: Layers | None  # of `masses`, if they drift
    first: int  # the points to sum at, which are those that `masses` and `layers` hold
    last: int


@lean_kernel
def _in_table(found: Injections, i: int, table: ChirpTable, k: int, layer: int, log_shift: float) -> float:
    """One of point k's tables at injection i's masses, with `log_shift` taken off their logarithms."""
    (row, down), columns = row_of(table, k, found.log_equal_mass[i] - log_shift), table.density.shape[2]
    position = max(found.asymmetry[i] * columns - 0.5, 0.0)
    b, start = cell(position, columns - 1)
    lighter = between(table.density, (layer, row, b), position - start)
    return lighter + down * (between(table.density, (layer, row + 1, b), position - start) - lighter)


@lean_kernel
def _tabulated_density(
    found: Injections, i: int, table: ChirpTable, layers: Layers | None, k: int, at: Redshift
) -> float:
    if layers is None:
        return _in_table(found, i, table, k, k, at.log1p_z)
    layer, log_scale, nearer, farther = between_layers(layers, k, at.z)
    density = nearer * _in_table(found, i, table, k, layer, at.log1p_z + log_scale)
    return density + farther * _in_table(found, i, table, k, layer + 1, at.log1p_z + log_scale)


@lean_kernel
def _mass_density(
    found: Injections, i: int, population: Population, table: ChirpTable | None, k: int, at: Redshift
) -> float:
    """p(m / (1+z)) / (1+z)^2 of injection i. `table` is the population's `masses`."""
    if table is None:
        source_mean, source_std, _ = gaussian_at(population.gaussians, population.gaussians.drifts, k, at.z)
        mean, std = source_mean * (1 + at.z), source_std * (1 + at.z)
        exponent = _gaussian_exponent(found.mass_1[i], found.mass_2[i], mean, std)
        return exp(exponent) / (math.pi * std * std) if exponent > -30 else 0.0
    return _tabulated_density(found, i, table, population.layers, k - population.first, at) / (1 + at.z) ** 2


@kernel
def _add_weights(found: Injections, population: Population, m: int, k: int, weights: Array) -> None:
    """Add node m of lensing to each injection's w, at point k."""
    nodes, channels, z, density = population.nodes[m], population.channels, lanes(), lanes()
    for node in range(nodes.filled[k] - 1):
        log_z, log1p_z, log_density = nodes.log_z[k, node:], nodes.log1p_z[k, node:], nodes.log_density[k, node:]
        start, end, nearer, farther = found.starts[node], found.starts[node + 1], from_log(log_z[0]), from_log(log_z[1])
        if nearer.z > channels.z_high[k]:
            break
        if start < end:  # leave out those beyond the widest cone
            depth = max(depth_at(channels.cones, k, nearer), depth_at(channels.cones, k, farther))
            widest = widest_opening(channels.cones, k, depth)
            end = start + np.searchsorted(found.opening[start:end], widest + 1e-6)
        for first in range(start, end, LANES):
            across = found.across[first : min(first + LANES, end)]
            for j in range(len(across)):  # a loop of their own runs over several exponentials at once
                z[j] = exp(log_z[0] + across[j] * (log_z[1] - log_z[0]))
                density[j] = exp(log_density[0] + across[j] * (log_density[1] - log_density[0]))
            for j, t in enumerate(across):
                at = Redshift(z[j], log1p_z[0] + t * (log1p_z[1] - log1p_z[0]), log_z[0] + t * (log_z[1] - log_z[0]))
                seen = product_at(channels, channels.factors, k, at, 0.0, found.opening[first + j])
                if seen > 0:
                    masses = _mass_density(found, first + j, population, population.masses, k, at)
                    weights[first + j] += (
                        population.lensing_weights[m] * found.weight[first + j] * density[j] * masses * seen
                    )


@kernel
def sum_injections(found: Injections, population: Population) -> Array:
    """The sums (2, point) of w and of w^2."""
    sums, weights = np.zeros((2, population.last - population.first)), np.empty(len(found.weight))
    for k in range(sums.shape[1]):
        weights[:] = 0.0
        for m in range(len(population.nodes)):
            _add_weights(found, population, m, population.first + k, weights)
        total = squares = 0.0
        for i in range(len(weights)):
            total, squares = total + weights[i], squares + weights[i] ** 2
        sums[0, k], sums[1, k] = total, squares
    return sums

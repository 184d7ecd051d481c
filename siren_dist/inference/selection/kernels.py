"""The loops behind the two selection terms."""

import math
from typing import NamedTuple

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference import model_tables
from siren_dist.inference.angle_cells import burst_cones, burst_in_cells, kilonova_in_cell, kilonova_margin
from siren_dist.inference.model_tables import (
    CONES,
    N_CONES,
    N_X,
    X_STEP,
    KilonovaTables,
    ModelTables,
    at_redshift,
    cone,
    cone_cell,
    cone_count,
)
from siren_dist.models.masses import gaussian_exponent
from siren_dist.numerics.accelerate import lean_kernel
from siren_dist.numerics.vector_math import LANES, cell, clip, exp, lanes, log

N_SPREADS, SPREAD_STEP = 10, 0.07  # the mass law's width over its mean
RANGE_NODES = 32  # of ln(range), in each cell of mass
N_TOTALS, TOTAL_STEP = 801, 0.01  # source-frame total mass
_Z = np.maximum(np.expm1(X_STEP * np.arange(N_X)), 1e-9)
_LOG_Z = np.log(_Z)
_NEAREST = 1e-12  # ln(1+z) of the nodes of an empty range
_SEGMENT = 0.04  # of ln z, over which an injection's redshift and density are interpolated

_gaussian_exponent = lean_kernel(gaussian_exponent)

Law = tuple[float, int, float]  # ln of the mean mass, the cell of its spread, and the way across that
Laws = tuple[Array, Array]  # for each of some points, ln of the mean mass, and the spread in steps
Place = tuple[int, float, int, float, int, float]  # the cell, and the way across it, in mass, spread and distance


class DetectionGrid(NamedTuple):
    """A `DetectionTable`, averaged over Gaussian masses and over the angles inside each cone."""

    table: Array  # (mass, spread, distance, cone): mean P(det) inside the cone; cone 0 is the axis
    log_range: Array  # on a finer grid of mass
    ends: Array  # for each spread, the ln(distance / range) beyond which nothing is detected
    log_mass_low: float
    per_log_mass: float
    log_low: float
    per_log: float


@lean_kernel
def _mass_cell(grid: DetectionGrid, log_mass: float) -> tuple[int, float, float]:
    """The cell of a detector-frame mass, the way across it, and ln of the range."""
    t = clip((log_mass - grid.log_mass_low) * grid.per_log_mass, 0.0, grid.table.shape[0] - 1.0)
    (i, start), (j, fine) = cell(t, grid.table.shape[0] - 1), cell(t * RANGE_NODES, len(grid.log_range) - 1)
    return i, t - start, grid.log_range[j] + (t * RANGE_NODES - fine) * (grid.log_range[j + 1] - grid.log_range[j])


@lean_kernel
def _beyond(grid: DetectionGrid, tables: ModelTables, k: int, log_mass: float, lens: float, row: int) -> float:
    """ln of the wave's distance over the network's range, at one row of the tables."""
    wave = tables.distance[row, k] + tables.ratio[row, k] + _LOG_Z[row] - lens * _Z[row]
    return wave - _mass_cell(grid, log_mass + row * X_STEP)[2]


@lean_kernel
def _last_heard(grid: DetectionGrid, tables: ModelTables, first: int, laws: Laws, lens: float, out: Array) -> None:
    """The ln(1+z) beyond which the network detects nothing, for the points from `first` on, searched abreast.

    It is continuous in the hyperparameters.
    """
    (log_mass, spreads), top, count = laws, len(tables.distance) - 1, len(out)
    ends, rows, insides, outsides = lanes(), lanes(), lanes(), lanes()
    for i in range(count):
        j, start = cell(spreads[i], N_SPREADS - 1)
        ends[i] = grid.ends[j] + (spreads[i] - start) * (grid.ends[j + 1] - grid.ends[j])
        rows[i], insides[i], outsides[i] = 0.0, 1.0, 1.0
    for row in range(top, -1, -1):
        searching = 0
        for i in range(count):
            beyond, found = _beyond(grid, tables, first + i, log_mass[i], lens, row) - ends[i], insides[i] < 0
            rows[i], outsides[i] = (rows[i], outsides[i]) if found else (float(row), insides[i])
            insides[i] = insides[i] if found else beyond
            searching += insides[i] >= 0
        if not searching:
            break
    for i in range(count):
        across = (1 - exp(insides[i])) / (exp(outsides[i]) - exp(insides[i]))
        out[i] = X_STEP * min(rows[i] + across, top) if insides[i] < 0 else 0.0


@lean_kernel
def _blend(grid: DetectionGrid, place: Place, column: int) -> float:
    i, a, j, b, row, t = place
    near, middle, far = (1 - t) * (1 - t) / 2, 0.5 + t * (1 - t), t * t / 2  # a quadratic B-spline
    total = 0.0
    for di in range(2):
        for dj in range(2):
            value = (
                near * grid.table[i + di, j + dj, row, column] + middle * grid.table[i + di, j + dj, row + 1, column]
            )
            value += far * grid.table[i + di, j + dj, row + 2, column]
            total += (a if di else 1 - a) * (b if dj else 1 - b) * value
    return total


@lean_kernel
def _in_cone(grid: DetectionGrid, place: Place, root: float) -> float:
    column, s = cone_cell(root)
    inner, outer = _blend(grid, place, column), _blend(grid, place, column + 1)
    return root * root * (inner + s * (outer - inner))


@lean_kernel
def _place(grid: DetectionGrid, law: Law, x: float, wave: float) -> tuple[Place, bool]:
    """Where a source at x = ln(1+z) and this ln d_GW lies in the table, and whether it is within it."""
    i, a, log_range = _mass_cell(grid, law[0] + x)
    t = clip((wave - log_range - grid.log_low) * grid.per_log - 0.5, 0.0, 1e9)
    row, start = cell(t, grid.table.shape[2] - 2)
    return (i, a, law[1], law[2], row, t - start), t - start <= 1


@lean_kernel
def _law(log_mass: float, spread: float) -> Law:
    j, start = cell(spread, N_SPREADS - 1)
    return log_mass, j, (spread * spread - start * start) / (2 * start + 1)


@lean_kernel
def _in_one_cone(
    grid: DetectionGrid, tables: ModelTables, first: int, laws: Laws, lens: Array, x: Array, out: Array
) -> None:
    """The integrand at x = ln(1+z), summed over the nodes of lensing, for a model with one cone or none.

    It takes the points from `first` on. Arithmetic and look-ups have loops of their own, so that the arithmetic runs
    over several points at once.
    """
    z, light, wave, density, roots, count = lanes(), lanes(), lanes(), lanes(), lanes(), len(out)
    for i in range(count):
        z[i] = exp(x[i]) - 1
        light[i], wave[i], density[i] = at_redshift(tables, first + i, x[i], log(z[i]))
    for i in range(count):
        density[i], out[i] = exp(density[i] + x[i]), 0.0
    if tables.kind == model_tables.ONE_CONE:
        for i in range(count):
            roots[i] = model_tables.cone_at_depth(tables, first + i, tables.depth[first + i] - 2 * light[i])
    for m in range(lens.shape[1]):
        for i in range(count):
            place, within = _place(grid, _law(laws[0][i], laws[1][i]), x[i], wave[i] + lens[0, m] * z[i])
            everywhere = tables.kind == model_tables.ALL_ANGLES
            detected = _blend(grid, place, N_CONES) if everywhere else _in_cone(grid, place, roots[i])
            out[i] += lens[1, m] * density[i] * detected if within else 0.0


@lean_kernel
def _column_weights(tables: ModelTables, k: int, light: float, weights: Array) -> tuple[int, int]:
    """Spread the mixture's cones at this ln d_L over the table's columns. It returns the range that they take."""
    if tables.kind == model_tables.FIXED_CONES:
        for m in range(N_CONES):
            weights[m + 1] = tables.mix[k, m] * CONES[m]
        return 1, N_CONES + 1
    for column in range(N_CONES + 1):
        weights[column] = 0.0
    first, last, roots, chances = N_CONES, 0, lanes(), lanes()
    for m in range(burst_cones(tables, k, light, roots, chances)):
        root, weight = roots[m], chances[m]
        column, s = cone_cell(root)
        weights[column] += weight * root * root * (1 - s)
        weights[column + 1] += weight * root * root * s
        first, last = min(first, column), max(last, column + 2)
    return first, last


@lean_kernel
def _column_weights_with_kilonova(
    tables: ModelTables, kilonova: KilonovaTables, k: int, light: float, margin: float, weights: Array
) -> tuple[int, int]:
    """The same for the product of the mixture and a kilonova: each fixed cone weighs as much as that falls there."""
    found, seen, roots, cells = lanes(), lanes(), lanes(), N_CONES
    if tables.kind != model_tables.ALL_ANGLES:
        cells = burst_in_cells(roots, weights, burst_cones(tables, k, light, roots, weights), seen)
    for j in range(np.uint32(cells)):
        found[j] = kilonova_in_cell(kilonova, k, np.float32(margin), np.float32(1), j)
    if tables.kind != model_tables.ALL_ANGLES:
        for j in range(np.uint32(cells)):
            found[j] *= seen[j]
    found[cells] = 0.0
    for j in range(np.uint32(cells)):
        weights[j + 1] = (found[j] - found[j + 1]) * CONES[j]
    return 1, cells + 1


@lean_kernel
def _in_many_cones(
    grid: DetectionGrid, tables: ModelTables, kilonova: KilonovaTables | None, k: int, law: Law, lens: Array, x: float
) -> float:
    """The integrand at x = ln(1+z), summed over the nodes of lensing, for a mixture of cones."""
    z, weights, total = exp(x) - 1, lanes(), 0.0
    light, wave, density = at_redshift(tables, k, x, log(z))
    if kilonova is None:  # settled when the kernel is compiled
        first, last = _column_weights(tables, k, light, weights)
    else:
        margin = kilonova_margin(kilonova, k, x, log(z))
        first, last = _column_weights_with_kilonova(tables, kilonova, k, light, margin, weights)
    for m in range(lens.shape[1]):
        place, within = _place(grid, law, x, wave + lens[0, m] * z)
        if within:
            detected = 0.0
            for column in range(np.uint32(first), np.uint32(last)):
                detected += weights[column] * _blend(grid, place, column)
            total += lens[1, m] * detected
    return exp(density + x) * total


@lean_kernel
def integrate_detection(
    grid: DetectionGrid,
    tables: ModelTables,
    kilonova: KilonovaTables | None,
    z_high: Array,
    masses: Array,
    stds: Array,
    weights: Array,
    lens: Array,
    rule: Array,
    alpha: Array,
) -> None:
    """Add alpha at each point, by the `rule` (2, node) on (0, 2) in ln(1+z), up to that point's horizon."""
    log_mass, spreads, lows, halves, x, integrand = lanes(), lanes(), lanes(), lanes(), lanes(), lanes()
    many = tables.kind == model_tables.SCATTERED_CONES or tables.kind == model_tables.FIXED_CONES
    for block in range((len(alpha) + LANES - 1) // LANES):
        first = np.int64(np.uint32(block * LANES))
        count = min(LANES, len(alpha) - int(first))
        for n in range(len(masses)):
            for i in range(count):
                log_mass[i] = log(masses[n, first + i])
                spreads[i] = clip(stds[n, first + i] / masses[n, first + i] / SPREAD_STEP, 0.0, N_SPREADS - 1.0)
            _last_heard(grid, tables, first, (log_mass, spreads), lens[0, -1] / 2, x[:count])
            for i in range(count):
                lows[i] = log(1 + tables.z_low[first + i])
                halves[i] = max(min(log(1 + z_high[first + i]), x[i]) - lows[i], 0.0) / 2
            if many or kilonova is not None:
                for i in range(count):
                    k, law = first + i, _law(log_mass[i], spreads[i])
                    for node in range(rule.shape[1] if halves[i] > 0 else 0):
                        at = lows[i] + halves[i] * rule[0, node]
                        weight = weights[n, k] * halves[i] * rule[1, node]
                        alpha[k] += weight * _in_many_cones(grid, tables, kilonova, k, law, lens, at)
                continue
            for node in range(rule.shape[1]):
                for i in range(count):
                    x[i] = max(lows[i] + halves[i] * rule[0, node], _NEAREST)
                _in_one_cone(grid, tables, first, (log_mass, spreads), lens, x, integrand[:count])
                for i in range(count):
                    alpha[first + i] += weights[n, first + i] * halves[i] * rule[1, node] * integrand[i]


@lean_kernel
def _seen(tables: ModelTables, k: int, wider: Array, light: float, root: float) -> float:
    """P(det_EM) at this sqrt(1 - cos): the weight of the cones that hold it."""
    if tables.kind == model_tables.FIXED_CONES:
        return wider[k, min(int(root * N_CONES), N_CONES - 1)]
    total = 0.0
    for m in range(cone_count(tables) - 1, -1, -1):
        edge, weight = cone(tables, k, light, m)
        if edge < root:
            break
        total += weight
    return total


@lean_kernel
def _gaussian_density(tables: ModelTables, k: int, mass_factor: Array, mass_1: float, mass_2: float) -> float:
    """The density of two source-frame masses, times the EM model's factor (point, total mass) if it has one."""
    exponent = _gaussian_exponent(mass_1, mass_2, tables.mass_mean[k], tables.mass_std[k])
    if exponent < -30:
        return 0.0
    density = math.exp(exponent) / (math.pi * tables.mass_std[k] ** 2)
    if mass_factor.shape[1] > 1:
        s = min((mass_1 + mass_2) / TOTAL_STEP, N_TOTALS - 1.000001)
        density *= mass_factor[k, int(s)] * (1 + int(s) - s) + mass_factor[k, int(s) + 1] * (s % 1)
    return density


@lean_kernel
def _gridded_density(masses: Array, probability: Array, k: int, mass_1: float, mass_2: float) -> float:
    """The same for any law, linear between the centres (point, cell) of the cells of `MassLaw.on_grid`."""
    step, last = masses[k, 1] - masses[k, 0], masses.shape[1] - 1
    first, second = (mass_1 - masses[k, 0]) / step, (mass_2 - masses[k, 0]) / step
    if min(first, second) < -0.5 or max(first, second) > last + 0.5:
        return 0.0
    (i, first_start), (j, second_start) = cell(first, last), cell(second, last)
    a, b = clip(first - first_start, 0.0, 1.0), clip(second - second_start, 0.0, 1.0)
    near = (1 - b) * probability[k, i, j] + b * probability[k, i, j + 1]
    far = (1 - b) * probability[k, i + 1, j] + b * probability[k, i + 1, j + 1]
    return 2 * ((1 - a) * near + a * far) / step**2


@lean_kernel
def sum_injections(
    columns: Array,
    tables: ModelTables,
    kilonova: KilonovaTables | None,
    z_high: Array,
    first: int,
    wider: Array,
    masses: Array,
    mass_grid: Array,
    lens: Array,
    terms: Array,
    sums: Array,
) -> None:
    """Sum each injection's weight and its square, walking out in redshift beside the sorted distances.

    `wider` (point, cone) is the weight of each fixed cone and all those outside it. `masses` and `mass_grid` are
    the arguments of `_gridded_density` for the points from `first` on, and only those points are summed. For
    Gaussian masses the grid is empty, and `masses` is the factor that `_gaussian_density` takes.
    """
    log_distance, count = columns[0], columns.shape[1]
    for k in range(first, first + len(masses)):
        for i in range(count):
            terms[i] = 0.0
        for m in range(lens.shape[1]):
            log_z = math.log(max(tables.z_low[k], 0.9 * model_tables.redshift_at(tables, k, log_distance[0], True)))
            log_top, z, i = math.log(z_high[k]), math.exp(log_z), 0
            light, wave, density = at_redshift(tables, k, math.log1p(z), log_z)
            wave += lens[0, m] * z
            margin = next_margin = 0.0 if kilonova is None else kilonova_margin(kilonova, k, math.log1p(z), log_z)
            while i < count and log_distance[i] < wave:
                i += 1
            while i < count and log_z < log_top:
                next_log_z = min(log_z + _SEGMENT / (1 + z) ** 0.5, log_top)
                next_z = math.exp(next_log_z)
                next_light, next_wave, next_density = at_redshift(tables, k, math.log1p(next_z), next_log_z)
                next_wave += lens[0, m] * next_z
                if kilonova is not None:
                    margin, next_margin = next_margin, kilonova_margin(kilonova, k, math.log1p(next_z), next_log_z)
                if next_wave <= wave:  # a far lensing node has folded back: it carries next to no weight
                    break
                jacobian = lens[1, m] * (next_log_z - log_z) / (next_wave - wave)
                while i < count and log_distance[i] < next_wave:
                    t = (log_distance[i] - wave) / (next_wave - wave)
                    seen = _seen(tables, k, wider, light + t * (next_light - light), columns[1, i])
                    if seen > 0:
                        if kilonova is not None:
                            face_on, j = np.float32(margin + t * (next_margin - margin)), cone_cell(columns[1, i])[0]
                            seen *= kilonova_in_cell(kilonova, k, face_on, np.float32(1), j)
                        here = z + (next_z - z) * t * (1 - (1 - t) * (next_log_z - log_z) / 2)
                        mass_1, mass_2 = columns[2, i] / (1 + here), columns[3, i] / (1 + here)
                        if mass_grid.size:
                            seen *= _gridded_density(masses, mass_grid, k - first, mass_1, mass_2)
                        else:
                            seen *= _gaussian_density(tables, k, masses, mass_1, mass_2)
                        if seen > 0:
                            in_redshift = math.exp(density + t * (next_density - density)) / (1 + here) ** 2
                            terms[i] += seen * jacobian * columns[4, i] * here * in_redshift
                    i += 1
                log_z, z, light, wave, density = next_log_z, next_z, next_light, next_wave, next_density
        for i in range(count):
            sums[0, k] += terms[i]
            sums[1, k] += terms[i] ** 2

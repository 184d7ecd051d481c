"""M_i(z): a bright event's likelihood of its detector-frame masses m, integrated against the mass law.

    M_i(z) = mean over the event's masses of  p(m / (1+z)) / (1+z)^2

It is read from the points' `chirp_table`, at a few even redshifts across the range that the measured one allows.
A law that drifts is another one at each of them, so no table serves: it is evaluated at the event's own masses.
For independent Gaussians, `event_terms` has a closed form instead.
"""

import functools
import math
from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np
from scipy.interpolate import CubicSpline

from siren_dist.constants import Array
from siren_dist.inference.chirp_table import (
    ASYMMETRIES,
    FLOOR,
    ChirpLaw,
    MassTables,
    asymmetry_nodes,
    empty_columns,
    event_masses,
    fill_columns,
    row_of,
)
from siren_dist.inference.drift_layers import finest_in_redshift
from siren_dist.inference.marginal.event_table import EventTable
from siren_dist.inference.model import Hypermodel
from siren_dist.models.drift import drifted
from siren_dist.numerics.accelerate import kernel
from siren_dist.numerics.vector_math import LANES, between, cell, lanes, log

REDSHIFT_SIGMAS = 5.5  # an event's integral over redshift ends this far from the measured one
_STEPS_PER_FEATURE = 6  # a straight line between two nodes then misses ln M by under 0.01
_MOST_STEPS = 64  # on each side
_STEPS_PER_EVALUATION = 3  # of a law that drifts. A spline of ln M fills in the nodes.
_VALUES_AT_A_TIME = 2**15  # of that law, whose arrays then stay in the processor's cache


@kernel
def _log_mass_terms(law: ChirpLaw, log_masses: Array, weights: Array, log1p_z: Array) -> Array:
    """ln M (node, point). Each node is one event at one redshift, and `weights` is (asymmetry, node)."""
    terms, positions, sums = np.empty((len(log1p_z), len(law.rows))), lanes(), lanes()
    columns, work = empty_columns(law, len(weights))
    for k in range(len(law.rows)):
        fill_columns(law, k, columns, work)
        for first in range(0, len(log1p_z), LANES):
            count = min(LANES, len(log1p_z) - first)
            for i in range(count):
                row, across = row_of(law, k, log_masses[first + i] - log1p_z[first + i])
                positions[i], sums[i] = row + across, 0.0
            for b in range(len(weights)):
                own = weights[b, first:]
                for i in range(count):
                    row, start = cell(positions[i], law.rows[k] - 1)
                    sums[i] += own[i] * between(columns, (b, row), positions[i] - start)
            for i in range(count):
                terms[first + i, k] = sums[i]
    for node in range(len(log1p_z)):
        for k in range(len(law.rows)):
            terms[node, k] = log(max(terms[node, k], FLOOR)) - 2 * log1p_z[node]
    return terms


@functools.cache
def _spline_to_nodes(count: int) -> tuple[Array, Array]:
    """A few places among `count` even nodes, and the matrix that takes values at those places to the nodes."""
    cells = max(math.ceil((count - 1) / _STEPS_PER_EVALUATION), 3)
    places = (np.arange(cells) + 0.5) * (count - 1) / cells
    return places, CubicSpline(places, np.eye(cells))(np.arange(count))


@np.errstate(over="ignore", divide="ignore")  # a far tail may leave the range of single precision, which is quicker
def _drifting_log_mass_terms(masses: MassTables, log_masses: Array, weights: Array, log1p_z: Array) -> Array:
    """As `_log_mass_terms`, with the law of each node's own redshift."""
    nodes, values = asymmetry_nodes(len(weights)), {name: each.T for name, each in masses.single_values.items()}
    ratios = np.array([nodes.heavier, nodes.lighter], np.float32)[:, None, :, None]
    equal_masses = np.exp(log_masses - log1p_z).astype(np.float32)[:, None, None]
    z = np.maximum(np.expm1(log1p_z), 0.0).astype(np.float32)[:, None, None]
    sums, needed = np.empty((len(z), 1, masses.n)), len(weights) - (weights[::-1] != 0).argmax(axis=0)
    by_need, size = np.argsort(needed), max(_VALUES_AT_A_TIME // (int(needed.max()) * masses.n), 1)
    for start in range(0, len(z), size):  # arrays are (node, asymmetry, point)
        some = by_need[start : start + size]
        (heavier, lighter), p = (
            equal_masses[some] * ratios[:, :, : needed[some[-1]]],
            drifted(masses.law, values, z[some]),
        )
        log_density = masses.law.log_density(heavier, lighter, p)
        if masses.channel:
            log_density = log_density + masses.channel.log_mass_factor(heavier + lighter, p)
        sums[some] = weights[: needed[some[-1]], some].T[:, None] @ np.exp(np.fmax(log_density, -50.0))
    return np.log(np.maximum(sums[:, 0], FLOOR)) - 2 * log1p_z[:, None]


def _split(terms: Array, sizes: Sequence[int]) -> list[Array]:
    return [terms[start:end] for start, end in pairwise(accumulate(sizes, initial=0))]


def redshift_nodes(table: EventTable, model: Hypermodel) -> Array:
    """ln(1+z) at the nodes of an event's curve of ln M, which are even in z."""
    half_range = REDSHIFT_SIGMAS * model.measurement.redshift_std(table.redshift, table.redshift_error)
    finest = finest_in_redshift(model, max(table.redshift, 0.0) + half_range)
    steps = math.ceil(half_range / (1 + table.redshift) / finest * _STEPS_PER_FEATURE)
    steps = min(steps, _MOST_STEPS * (_STEPS_PER_EVALUATION if model.drifts else 1))
    return np.log1p(np.maximum(table.redshift + half_range * np.linspace(-1, 1, 2 * steps + 1), -0.5))


class MassTerms:
    """Those of all the bright events of a fit."""

    def __init__(self, tables: Sequence[EventTable], model: Hypermodel) -> None:
        masses = [event_masses(*table.mass_samples, ASYMMETRIES * model.refinement) for table in tables]
        self._log_masses, self._weights = np.array([each[0] for each in masses]), np.array([each[1] for each in masses])
        self._log1p_z = [redshift_nodes(table, model) for table in tables]

    def at_points(self, masses: MassTables, events: range) -> list[Array]:
        """ln M (redshift, point) of each of these events."""
        if not masses.drifts:
            return self._from_table(masses.chirp_law, events)
        splines, log1p_z = zip(*(self._few_nodes[index] for index in events), strict=True)
        sizes = [len(each) for each in log1p_z]
        owners = np.repeat(events, sizes)
        terms = _drifting_log_mass_terms(
            masses, self._log_masses[owners], self._weights[owners].T, np.concatenate(log1p_z)
        )
        return [spline @ own for spline, own in zip(splines, _split(terms, sizes), strict=True)]

    @functools.cached_property
    def _few_nodes(self) -> list[tuple[Array, Array]]:
        """Each event's spline, and the ln(1+z) at which that takes its values."""
        few = []
        for log1p_z in self._log1p_z:
            places, spline = _spline_to_nodes(len(log1p_z))
            few.append((spline, np.log(np.interp(places, np.arange(len(log1p_z)), np.exp(log1p_z)))))
        return few

    def _from_table(self, law: ChirpLaw, events: range) -> list[Array]:
        sizes = [len(self._log1p_z[index]) for index in events]
        owners, log1p_z = np.repeat(events, sizes), np.concatenate(self._log1p_z[events.start : events.stop])
        used = np.flatnonzero(self._weights[events].any(axis=0))[-1] + 1  # the greater asymmetries need no column
        return _split(
            _log_mass_terms(law, self._log_masses[owners], self._weights[owners, :used].T.copy(), log1p_z), sizes
        )

"""M_i(z): a bright event's likelihood of its detector-frame masses m, integrated against the mass law.

    M_i(z) = mean over the event's masses of  p(m / (1+z)) / (1+z)^2

It is read from the points' `chirp_table`, at a few even redshifts across the range that the measured one allows,
and cubics fill in the nodes between them.
A law that drifts is another one at each of them, so no table serves: it is evaluated at the event's own masses.
For independent Gaussians, `event_terms` has a closed form instead.
"""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.chirp_table import (
    ASYMMETRIES,
    FLOOR,
    VALUES_AT_A_TIME,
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
_MOST_STEPS = 192  # on each side
_STEPS_PER_EVALUATION = 3
_SHARPEST_BEND = 2.5  # of ln M from one evaluation to the next. Beyond it lies an edge, which a cubic would overshoot.


@kernel
def _log_mass_terms(law: ChirpLaw, log_masses: Array, weights: Array, log1p_z: Array) -> Array:
    """ln M (node, point). Each node is one event at one redshift, and `weights` is (asymmetry, node)."""
    terms, positions, sums = np.empty((len(log1p_z), len(law.rows))), lanes(), lanes()
    (columns, work), in_source = empty_columns(law, len(weights)), log_masses - log1p_z
    lightest, heaviest = in_source.min() - 1e-9, in_source.max() + 1e-9
    for k in range(len(law.rows)):
        fill_columns(law, k, row_of(law, k, lightest)[0], row_of(law, k, heaviest)[0] + 1, columns, work)
        for first in range(0, len(log1p_z), LANES):
            count = min(LANES, len(log1p_z) - first)
            for i in range(count):
                row, across = row_of(law, k, in_source[first + i])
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


@kernel
def _refined(values: Array, count: int) -> Array:
    """Three or more even rows of `values`, at `count` even ones: by cubics, or parabolas next to the ends."""
    last, out = len(values) - 1, np.empty((count, values.shape[1]))
    for node in range(count):
        i, start = cell(node * last / (count - 1), last)
        t, near, far = node * last / (count - 1) - start, max(i, 1), min(i + 1, last - 1)
        for k in range(values.shape[1]):
            bend = (2 - t) / 3 * (2 * values[near, k] - values[near - 1, k] - values[near + 1, k])
            bend += (1 + t) / 3 * (2 * values[far, k] - values[far - 1, k] - values[far + 1, k])
            out[node, k] = (1 - t) * values[i, k] + t * (values[i + 1, k] + (1 - t) / 2 * min(bend, _SHARPEST_BEND))
    return out


@np.errstate(over="ignore", divide="ignore")  # a far tail may leave the range of single precision, which is quicker
def _drifting_log_mass_terms(masses: MassTables, log_masses: Array, weights: Array, log1p_z: Array) -> Array:
    """As `_log_mass_terms`, with the law of each node's own redshift."""
    nodes, values = asymmetry_nodes(len(weights)), {name: each.T for name, each in masses.single_values.items()}
    ratios = np.array([nodes.heavier, nodes.lighter], np.float32)[:, None, :, None]
    equal_masses = np.exp(log_masses - log1p_z).astype(np.float32)[:, None, None]
    z = np.maximum(np.expm1(log1p_z), 0.0).astype(np.float32)[:, None, None]
    sums, needed = np.empty((len(z), 1, masses.n)), len(weights) - (weights[::-1] != 0).argmax(axis=0)
    by_need, size = np.argsort(needed), max(VALUES_AT_A_TIME // (int(needed.max()) * masses.n), 1)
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


def redshift_nodes(table: EventTable, model: Hypermodel) -> Array:
    """ln(1+z) at the nodes of an event's curve of ln M, which are even in z."""
    half_range = REDSHIFT_SIGMAS * model.measurement.redshift_std(table.redshift, table.redshift_error)
    finest = finest_in_redshift(model, max(table.redshift, 0.0) + half_range)
    steps = min(math.ceil(half_range / (1 + table.redshift) / finest * _STEPS_PER_FEATURE), _MOST_STEPS)
    return np.log1p(np.maximum(table.redshift + half_range * np.linspace(-1, 1, 2 * steps + 1), -0.5))


class MassTerms:
    """Those of all the bright events of a fit."""

    def __init__(self, tables: Sequence[EventTable], model: Hypermodel) -> None:
        masses = [event_masses(*table.mass_samples, ASYMMETRIES * model.refinement) for table in tables]
        self._log_masses, self._weights = np.array([each[0] for each in masses]), np.array([each[1] for each in masses])
        self._counts, self._log1p_z = [], []  # of each event's nodes; and where ln M is evaluated
        for table in tables:
            stretch = np.exp(redshift_nodes(table, model))
            # A range of less than a feature on each side is one parabola, whose middle is what counts.
            steps = len(stretch) // 2
            sides = 1 if steps <= _STEPS_PER_FEATURE else math.ceil(steps / _STEPS_PER_EVALUATION)
            self._counts.append(len(stretch))
            self._log1p_z.append(
                np.log(np.interp(np.linspace(0, 2 * steps, 2 * sides + 1), range(len(stretch)), stretch))
            )

    def at_points(self, masses: MassTables, events: range) -> list[Array]:
        """ln M (redshift, point) of each of these events."""
        sizes = [len(self._log1p_z[index]) for index in events]
        owners, log1p_z = np.repeat(events, sizes), np.concatenate(self._log1p_z[events.start : events.stop])
        log_masses, weights = self._log_masses[owners], self._weights[owners].T
        if masses.drifts:
            terms = _drifting_log_mass_terms(masses, log_masses, weights, log1p_z)
        else:  # the greater asymmetries need no column
            used = np.flatnonzero(weights.any(axis=1))[-1] + 1
            terms = _log_mass_terms(masses.chirp_law, log_masses, weights[:used].copy(), log1p_z)
        ranges = zip(events, pairwise(accumulate(sizes, initial=0)), strict=True)
        return [_refined(terms[start:end], self._counts[index]) for index, (start, end) in ranges]

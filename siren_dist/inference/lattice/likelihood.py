"""The hierarchical likelihood of black-hole binaries, whose redshifts come from their masses alone.

    ln L = sum over the events of ln L_i - ln alpha

L_i and the selection term alpha are both sums of weights x the population on one lattice: see `sums`. Given a prior on
the merger rate, the number of events is data too, as in `selection.counting`.

A sampler adds events in steps. A step is one event, and one more step completes each size with its Poisson term.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from siren_dist.constants import Array, InputError
from siren_dist.inference.engine import selection_flags
from siren_dist.inference.lattice import sums
from siren_dist.inference.lattice.drift import node_redshifts
from siren_dist.inference.lattice.geometry import Lattice, mass_law, trial_points
from siren_dist.inference.lattice.layer import Layer
from siren_dist.inference.lattice.mass_tables import tabulate
from siren_dist.inference.lattice.noise import variances
from siren_dist.inference.lattice.points import LatticeSelection, WeightedPoints
from siren_dist.inference.lattice.redshifts import Redshifts
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.selection.counting import draw_rates, log_number, log_poisson
from siren_dist.models.black_hole_masses import PairedMasses
from siren_dist.models.black_holes import BlackHolePopulation
from siren_dist.models.cosmology import Z_LIMIT
from siren_dist.models.drift import LONGEST_LEVER, drifted
from siren_dist.models.parameters import SCATTERS, Values

_BLOCK, _GENERAL_BLOCK = 8 * sums.LANES, 4  # points at a time
_BLOCK_STEPS = 8  # a law that drifts over more steps than these takes fewer points, to stay in the processor's cache
_NOISE_EVENTS, _NOISE_POINTS = 400, 16  # the most that the variance of ln L is estimated from
_RATE = BlackHolePopulation.rate_name
_LIGHTEST_EVENTS, _LIGHTEST_SHARE, _LIGHTEST_REFINEMENT = 6, 0.01, 3


def _lightest(events: Sequence[WeightedPoints], n_events: Sequence[int], lattice: Lattice, tilts: Array) -> list[int]:
    """The events of each size whose primary or secondary is surely among the lightest.

    They bound the law's least mass. A fit moves the taper up until they sit on its foot, where the law falls by orders
    of magnitude within a usual step. So they get a finer lattice of their own. If ln of the least mass may rise by any
    of `tilts` x z / (1+z), the lightest beside each such line are taken.
    """
    ceilings, chosen = np.empty((len(events), 2, len(tilts))), set[int]()
    for ceiling, event in zip(ceilings, events, strict=True):
        log_stretch = lattice.at(event.log_distance)[1]
        log_masses = event.log_masses - log_stretch
        mean, lever = log_masses @ event.shares, -np.expm1(-log_stretch @ event.shares)
        ceiling[:] = (mean + np.sqrt((log_masses - mean[:, None]) ** 2 @ event.shares))[:, None] - tilts * lever
    for n in n_events:
        chosen |= {
            *np.argsort(ceilings[:n], axis=0)[: max(_LIGHTEST_EVENTS, int(_LIGHTEST_SHARE * n))].ravel().tolist()
        }
    return sorted(chosen)


def _foot_tilts(model: Hypermodel) -> Array:
    """How fast ln of the law's least mass can rise with z / (1+z) in the priors: the least, 0 and the most."""
    law, trials = mass_law(model), trial_points(model)
    today, farthest = (law.bounds_msun(drifted(law, trials, z))[0] for z in (0.0, Z_LIMIT))
    tilts = np.log(farthest / today) / LONGEST_LEVER
    return np.unique([np.min(tilts), 0.0, np.max(tilts)])


class LatticeLikelihood:
    """ln L of the first N events, for each N in `n_events`, which ascend.

    Parameters
    ----------
    events : sequence of WeightedPoints
    selections : sequence
        For each epoch or observing run: found injections, or P(detection) as a function.
    model : Hypermodel
        Of a `BlackHolePopulation`.
    n_events : sequence of int
    years : array (size, selection term), optional
        The observing time, as in `Census`. A prior on the merger rate needs it.
    simulated : bool
        Whether the events are. Their noise is then judged by what it does to the posterior: see `noise`.
    """

    def __init__(
        self,
        events: Sequence[WeightedPoints],
        selections: Sequence[LatticeSelection],
        model: Hypermodel,
        n_events: Sequence[int],
        years: Array | None = None,
        simulated: bool = False,
    ) -> None:
        if free := [name for name in SCATTERS if name in model.free]:
            raise InputError(f"priors.{free[0]} cannot be free in a fit of black holes: fix it.")
        if model.rate_prior and years is None:
            raise InputError(f"priors.{_RATE} needs the observing time: give each run's years, or drop that prior.")
        self.model, self.selections, self.simulated = model, selections, simulated
        self._years = np.zeros((len(n_events), len(selections))) if years is None else np.asarray(years, float)
        self._sizes = np.array([0, *n_events])
        self._ends = self._sizes + np.arange(len(self._sizes))
        count, terms = n_events[-1], len(selections)
        events, lattice = events[:count], Lattice.of(model, count)
        own_terms = np.eye(terms)[[event.selection for event in events]]
        self._counts = np.vstack([np.zeros(terms), own_terms.cumsum(axis=0)])  # (events so far, selection term)
        sampled = {*np.geomspace(1, count + 1, _NOISE_EVENTS // 4).astype(int).tolist()}
        sampled |= {*range(1, count + 1, count // _NOISE_EVENTS + 1)}
        self._sampled = {n - 1: events[n - 1] for n in sorted(sampled) if n <= count}  # kept whole, for `noise`
        members = dict(enumerate([*selections, *events]))
        tilts = _foot_tilts(model)
        lightest = _lightest(events, n_events, lattice, tilts) if isinstance(mass_law(model), PairedMasses) else []
        finer = {terms + index: members.pop(terms + index) for index in lightest}
        self.layers = [Layer(members, model, lattice)]
        if finer:
            # From one of its redshifts to the next, the foot moves by at most one usual step in mass.
            steps = max(lattice.drift_steps, math.ceil(np.abs(tilts).max() * LONGEST_LEVER / lattice.mass_step))
            self.layers.append(Layer(finer, model, replace(lattice.refined(_LIGHTEST_REFINEMENT), drift_steps=steps)))

    def steps(self, n_events: Sequence[int]) -> list[int]:
        """The step with which each size is complete."""
        return self._ends[1:].tolist()

    def bright_events(self, step: int) -> int:
        return 0

    def _size(self, step: int) -> int:
        """The last size that is complete after this step, or -1."""
        return int(self._ends.searchsorted(step, "right")) - 2

    def _taken(self, step: int) -> int:
        """How many events are in after this step."""
        return step - 1 - self._size(step)

    @property
    def _block_size(self) -> int:
        steps = max(layer.lattice.drift_steps for layer in self.layers)
        if not isinstance(mass_law(self.model), PairedMasses):
            return 1 if steps else _GENERAL_BLOCK
        return max(_BLOCK // (1 + steps // _BLOCK_STEPS) // sums.LANES, 1) * sums.LANES

    def blocks(self, free: Values, size: int | None = None) -> Iterator[dict[str, Array]]:
        """Every parameter as a column (point, 1), for some of the points at a time."""
        given = self.model.fixed | {name: free[name] for name in self.model.priors if name in free}
        table = np.array(np.broadcast_arrays(*given.values(), *free.values()), float)[: len(given)]
        table = table.reshape(len(given), -1, 1)
        size = size or self._block_size
        for start in range(0, table.shape[1], size):
            yield dict(zip(given, table[:, start : start + size], strict=True))

    def log_sums(self, values: Values, first: int, last: int) -> tuple[Array, Array]:
        """ln alpha (selection term, point), and ln L_i (event, point) of the events from `first` up to `last`."""
        terms, redshifts, norm = len(self.selections), Redshifts(self.model, values), None
        logs = np.empty((terms + last - first, len(values["H0"])))
        for layer in self.layers:
            rows = np.where(layer.numbers < terms, layer.numbers, layer.numbers - first)
            wanted = (layer.numbers < terms) | ((terms <= rows) & (rows < len(logs)))
            if wanted.any():
                logs[rows[wanted]], norm = layer.log_sums(redshifts, wanted, norm)
        return logs[:terms], logs[terms:]

    def _per_rate(self, values: Values, log_alpha: Array, size: int) -> Array:
        """The events that each point expects at a merger rate of one."""
        return np.ravel(self.model.population.yearly_per_volume(values)) * (self._years[size] @ np.exp(log_alpha))

    def _counting(self, values: Values, log_alpha: Array, step: int) -> Array:
        """All of ln L after this step, but for the events' own terms."""
        total, size = -self._counts[self._taken(step)] @ log_alpha, self._size(step)
        if self.model.rate_prior and size >= 0:
            counts = self._counts[self._sizes[size + 1]]
            total += log_number(self.model.rate_prior, counts.sum(), self._per_rate(values, log_alpha, size))
            if len(counts) > 1:  # how they divide among the observing runs
                total += counts @ (log_alpha - np.log(self._years[size] @ np.exp(log_alpha) + 1e-300))
        return total

    def _block(self, values: Values, cuts: Sequence[int]) -> Array:
        taken = [self._taken(step) for step in cuts]
        log_alpha, log_terms = self.log_sums(values, taken[0], taken[-1])
        # Where nothing can be detected, the events that were rule the point out.
        possible = np.isfinite(log_alpha[self._counts[taken[-1]] > 0]).all(axis=0)
        counting = [self._counting(values, np.maximum(log_alpha, -700.0), step) for step in cuts]
        own = [log_terms[first - taken[0] : last - taken[0]].sum(axis=0) for first, last in pairwise(taken)]
        return np.where(possible, own + np.diff(counting, axis=0), -np.inf)

    def parts(self, free: Values, cuts: Sequence[int]) -> Array:
        """ln L (run, point) of each run of steps, from one in `cuts` up to the next."""
        return np.hstack([self._block(values, cuts) for values in self.blocks(free)])

    def expected_per_rate(self, free: Values, step: int) -> Array:
        """The events that each point expects by this step's size, at a merger rate of 1 Gpc^-3 yr^-1."""
        size, blocks = self._size(step), self.blocks(free)
        return np.concatenate([self._per_rate(each, self.log_sums(each, 0, 0)[0], size) for each in blocks])

    def integrated_out(self, free: Values, step: int, rng: np.random.Generator) -> dict[str, Array]:
        """Given each point, a draw of the merger rate, if it is free."""
        if not (self.model.rate_prior and _RATE in self.model.inferred):
            return {}
        return {_RATE: draw_rates(self.model.rate_prior, self._taken(step), self.expected_per_rate(free, step), rng)}

    def log_rate_given_point(self, values: Values, step: int) -> Array:
        """What to add to the sum of `parts` up to this step, to get ln L at the merger rate in `values`."""
        if not (self.model.rate_prior and _RATE in self.model.inferred):
            return np.zeros(max(map(np.size, values.values()), default=1))
        count, per_rate = self._taken(step), self.expected_per_rate(values, step)
        at_rate = log_poisson(count, np.asarray(values[_RATE]) * per_rate)
        return at_rate - log_number(self.model.rate_prior, count, per_rate)

    def noise(self, free: Values, step: int, shares: Array | None = None) -> tuple[dict[str, float], list[str]]:
        """The variance of ln L at the worse tenth of these posterior points, and why the fit is too noisy, if it is.

        Real events are flagged as the LVK does, if that variance is over 1. It grows with the number of events even
        where the noise is the same at every point and moves nothing. So simulated events are flagged only if the
        variance of ln L about its mean over the posterior is over 1 too. That is the sum over the parameters of the
        squared shifts that the noise causes, in standard deviations.

        In a catalog of several classes, `shares` is each event's chance of being of this one.
        """
        count = self._taken(step)
        if not count:
            return {}, []
        shares = np.ones(count) if shares is None else shares[:count]
        values, counts = next(self.blocks(free, _NOISE_POINTS)), shares @ np.diff(self._counts[: count + 1], axis=0)
        kept = [index for index in self._sampled if index < count]
        events = [self._sampled[index] for index in kept]
        found = {k: each for k, each in enumerate(self.selections) if isinstance(each, WeightedPoints) and counts[k]}
        lattice = self.layers[0].lattice
        table = tabulate(mass_law(self.model), values, lattice.mass_step / 2, node_redshifts(lattice.drift_steps))
        squares, changes = variances([*events, *found.values()], Redshifts(self.model, values), table)
        stands_for, of_injections = np.diff([*kept, count]) * shares[kept] ** 2, counts[list(found)] ** 2
        factors = np.concatenate([stands_for, of_injections])
        even = stands_for @ [1 / len(event.shares) for event in events]
        variance, shifts = float(np.quantile(factors @ squares, 0.9) - even), float(np.mean(factors @ changes))
        summary, flags = {"likelihood_variance": variance, "likelihood_shift_variance": shifts}, []
        if found:
            n_eff = float(1 / np.quantile(squares[len(events) :].max(axis=0), 0.9))
            of_selection = float(np.quantile(of_injections @ squares[len(events) :], 0.9))
            summary |= {"selection_n_eff": n_eff, "selection_variance": of_selection}
            flags += selection_flags(round(counts.sum()), n_eff, of_selection)
        if not flags and not variance < 1 and not (self.simulated and shifts < 1):
            flags.append(f"the samples{' and injections' * bool(found)} give ln L a variance of {variance:.2g}")
        return summary, flags

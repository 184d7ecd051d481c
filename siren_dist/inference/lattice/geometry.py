"""Where the lattice's nodes lie.

Its mass coordinates are y = ln(detector-frame mass) - s_ref(d), where s_ref is ln(1+z) in a reference cosmology, and
its weights carry that cosmology's density of mergers R_ref(d). What is left of the population then changes slowly with
distance, so a few dozen distances serve. The reference changes the lattice's error, and nothing else.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.lattice.drift import drift_steps
from siren_dist.inference.lattice.redshifts import Redshifts
from siren_dist.inference.model import Hypermodel
from siren_dist.models.black_hole_masses import BlackHoleMassLaw
from siren_dist.models.cosmology import Z_LIMIT
from siren_dist.models.drift import drifted

FINEST_FEATURE = 0.005  # of a mass law, over the mass: a lattice for anything finer would not fit in memory
_USUAL_FEATURE = 0.02
_FAR_ALLOWANCE = 1.5  # a drift may narrow a feature by this factor at the population's end, before the steps shrink
_USUAL_EVENTS, _MASS_STEP, _DISTANCE_STEP = 250, 0.035, 0.45  # the steps in ln(mass) and ln(distance), for so many
_CROWDING = 3.0  # nodes are even in ln(distance) + this x ln(1+z): they crowd where the redshift changes fast
_TRIALS, _DRIFT_TRIALS = 256, 64
_LOG_DISTANCES = np.linspace(-3.0, 17.0, 4001)  # ln(Mpc), of the reference's tables


def trial_points(model: Hypermodel, count: int = _TRIALS) -> dict[str, Array]:
    """Every parameter at some fixed points of its priors: half are corners, and half lie inside."""
    unit = np.random.default_rng(0).random((count, len(model.free)))
    unit[: count // 2] = unit[: count // 2].round()
    return {name: np.full(count, value) for name, value in model.fixed.items()} | model.from_unit(unit)


def mass_law(model: Hypermodel) -> BlackHoleMassLaw:
    law = model.population.masses
    if not isinstance(law, BlackHoleMassLaw):
        raise TypeError(f"The lattice takes a law of black-hole masses, and not {type(law).__name__}.")
    return law


@dataclass(frozen=True)
class Lattice:
    """Node (k, i, j) is at the k-th distance, y_1 = i x `mass_step` and y_2 = j x `mass_step`."""

    mass_step: float
    drift_steps: int  # in z / (1+z), at which the mass law is tabulated: none if it does not drift
    reference: Array  # (3, ln distance): the place among the distance nodes, s_ref and ln R_ref

    @classmethod
    def of(cls, model: Hypermodel, n_events: int) -> "Lattice":
        """The error of ln L grows slowly with the events, since the posterior narrows as their errors add up."""
        scale = min((_USUAL_EVENTS / max(n_events, 1)) ** 0.1, 1.0)
        law, trials = mass_law(model), trial_points(model)
        inside = {name: values[-_DRIFT_TRIALS:] for name, values in trials.items()}
        today, farthest = (np.min(law.relative_resolution(p)) for p in (trials, drifted(law, inside, Z_LIMIT)))
        finest = min(today, _FAR_ALLOWANCE * farthest)
        defaults = {name: each.truth for name, each in model.population.parameters.items()}
        values = {name: np.clip([[defaults.get(name, 1.0)]], *ends) for name, ends in model.ranges.items()}
        log_stretch, density = (each[0] for each in Redshifts(model, values).endless(_LOG_DISTANCES))
        place = (_LOG_DISTANCES - _LOG_DISTANCES[0] + _CROWDING * log_stretch) / (_DISTANCE_STEP * scale)
        mass_step = _MASS_STEP * min(scale, float(np.clip(finest / _USUAL_FEATURE, 0.25, 1.0)))
        steps = drift_steps(law, inside, model.ranges, mass_step, scale) if model.drifts else 0
        return cls(mass_step, steps, np.array([place, log_stretch, np.log(density)])).refined(model.refinement)

    def refined(self, factor: int) -> "Lattice":
        """With every step so many times shorter."""
        return Lattice(self.mass_step / factor, self.drift_steps * factor, self.reference * [[factor], [1], [1]])

    def at(self, log_distance: Array) -> Array:
        """The three rows of `reference`, at these distances."""
        step = _LOG_DISTANCES[1] - _LOG_DISTANCES[0]
        position = np.clip((log_distance - _LOG_DISTANCES[0]) / step, 200, len(_LOG_DISTANCES) - 200)
        left = position.astype(int)
        return self.reference.take(left, axis=1) + (position - left) * self._differences.take(left, axis=1)

    @cached_property
    def _differences(self) -> Array:
        return np.diff(self.reference)

    @cached_property
    def log_distances(self) -> Array:
        """Of each distance node."""
        return np.interp(np.arange(int(self.reference[0, -1])), self.reference[0], _LOG_DISTANCES)

    @cached_property
    def at_nodes(self) -> Array:
        """s_ref, ln R_ref and the cell's width in ln(distance), at each distance node."""
        rows = [np.interp(self.log_distances, _LOG_DISTANCES, row) for row in self.reference[1:]]
        return np.array([*rows, np.gradient(self.log_distances)])

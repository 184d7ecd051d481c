"""The drift of a mass law with redshift. Any parameter of any law may have one:

    NAME(z) = NAME + NAME_drift z / (1+z)

The value is held within the parameter's own limits, so a share stops at zero. A model has NAME_drift only if its truth
or its priors name it, and the law itself never sees it.
"""

from collections.abc import Callable, Mapping
from typing import Protocol

import numpy as np

from siren_dist.constants import Array
from siren_dist.models.cosmology import Z_LIMIT
from siren_dist.models.parameters import Parameter, Ranges, Values
from siren_dist.models.tensors import Operand

DRIFT = "_drift"
LONGEST_LEVER = Z_LIMIT / (1 + Z_LIMIT)
_DRAW_STEPS = 64  # in z / (1+z)


class Law(Protocol):
    @property
    def parameters(self) -> Mapping[str, Parameter]: ...


def lever(z: Operand) -> Operand:
    """What multiplies a drift."""
    return z / (1 + z)


def drift_parameters(law: Law) -> dict[str, Parameter]:
    """All that the law can have."""
    return {
        name + DRIFT: Parameter(
            f"drift of the {each.long_name}",
            each.units,
            0.0,
            None,
            each.lower - each.upper,
            each.upper - each.lower,
            each.vector and each.vector + DRIFT,
        )
        for name, each in law.parameters.items()
    }


def drifts(law: Law, ranges: Ranges) -> tuple[str, ...]:
    """The law's parameters whose drift is not fixed at zero."""
    return tuple(name for name in law.parameters if any(ranges.get(name + DRIFT, ())))


def drifted(law: Law, p: Values, z: Operand) -> Values:
    """`p`, with the law's parameters as they are at redshift z. The values and z broadcast."""
    moved = {
        name: np.clip(p[name] + p[name + DRIFT] * lever(z), each.lower, each.upper)
        for name, each in law.parameters.items()
        if name + DRIFT in p and np.any(p[name + DRIFT])
    }
    return {**p, **moved}


def drifted_ranges(law: Law, ranges: Ranges) -> dict[str, tuple[float, float]]:
    """`ranges`, widened to hold the law's parameters at every redshift."""
    widened = dict(ranges)
    for name in drifts(law, ranges):
        (low, high), (falling, rising), limits = ranges[name], ranges[name + DRIFT], law.parameters[name]
        widened[name] = (
            max(low + LONGEST_LEVER * min(falling, 0.0), limits.lower),
            min(high + LONGEST_LEVER * max(rising, 0.0), limits.upper),
        )
    return widened


def draw_drifting(
    law: Law, draw: Callable[[int, Values], tuple[Array, Array]], z: Array, truth: Values, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The two masses of a merger at each z, where `draw(n, p)` gives n of them at one value of the parameters.

    Each merger takes the law at one of the two steps of z / (1+z) about its own, and the nearer one more often.
    """
    if not any(truth.get(name + DRIFT) for name in law.parameters):
        return draw(len(z), truth)
    steps, masses = np.floor(lever(z) * _DRAW_STEPS + rng.random(len(z))), np.empty((2, len(z)))
    for step in np.unique(steps):
        masses[:, steps == step] = draw(int((steps == step).sum()), drifted(law, truth, step / (_DRAW_STEPS - step)))
    return masses[0], masses[1]

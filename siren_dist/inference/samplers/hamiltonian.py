"""Hamiltonian Monte Carlo on a `Surrogate`, in the prior's unit cube, whose walls reflect.

The posterior's ridges are straighter in the cube than in any unbounded coordinates, and a wall there costs nothing.
"""

import math

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.samplers.surrogate import Network, Surrogate
from siren_dist.numerics.accelerate import kernel, lean_kernel

_TRAJECTORIES, _LEAPS = 10, 16
_STEP_RANGE = 8.0  # the longest step over the shortest: a funnel's neck needs short ones
_MOST_BOUNCES = 64  # in one leap


@lean_kernel
def _accumulate(matrix: Array, vector: Array, out: Array) -> None:
    """out += vector @ matrix, in a loop: a call to BLAS costs more than these products do."""
    for i in range(len(vector)):
        factor = vector[i]
        for j in range(len(out)):
            out[j] += factor * matrix[i, j]


@lean_kernel
def _pull_back(matrix: Array, vector: Array, out: Array) -> None:
    """out += matrix @ vector."""
    for i in range(len(out)):
        total = np.float32(0.0)
        for j in range(len(vector)):
            total += matrix[i, j] * vector[j]
        out[i] += total


@lean_kernel
def _activate(values: Array, slopes: Array) -> None:
    one, half = np.float32(1.0), np.float32(0.5)
    for j in range(len(values)):
        root = np.sqrt(values[j] * values[j] + one)
        values[j], slopes[j] = (values[j] + root - one) * half, (values[j] / root + one) * half


@lean_kernel
def _height(network: Network, y: Array, work: tuple[Array, ...], force: Array) -> float:
    """The surrogate's value at y, less its level. Its gradient goes to `force`, which has one spare entry."""
    inputs, first, first_slope, second, second_slope, r = work
    for j in range(len(y)):
        inputs[j] = y[j]
    inputs[-1] = 1.0
    for j in range(len(first)):
        first[j], second[j] = 0.0, network.bias[j]
    r[:] = 0.0
    _accumulate(network.first, inputs, first)
    _activate(first, first_slope)
    _accumulate(network.second, first, second)
    _activate(second, second_slope)
    _accumulate(network.last, second, r)
    _accumulate(network.direct, inputs, r)
    height, r[0] = float(r[0]), 1.0
    for k in range(1, len(r)):
        height, r[k] = height - r[k] * r[k] / 2, -r[k]
    force[:], first[:], second[:] = 0.0, 0.0, 0.0
    _pull_back(network.direct, r, force)
    _pull_back(network.last, r, second)
    for j in range(len(second)):
        second[j] *= second_slope[j]
    _pull_back(network.second, second, first)
    for j in range(len(first)):
        first[j] *= first_slope[j]
    _pull_back(network.first, first, force)
    return height


@lean_kernel
def _drift(centre: Array, factor: Array, y: Array, momentum: Array, time: float) -> bool:
    """Move in a straight line, and reflect off each wall that is met. False if they are too many."""
    for _ in range(_MOST_BOUNCES):
        wall, soonest, wall_speed = -1, time, 0.0
        for i in range(len(y)):
            place, speed = centre[i], 0.0
            for j in range(len(y)):
                place += factor[i, j] * y[j]
                speed += factor[i, j] * momentum[j]
            gap = 1 - place if speed > 0 else place
            if gap < soonest * abs(speed):
                wall, soonest, wall_speed = i, max(gap, 0.0) / abs(speed), speed
        for j in range(len(y)):
            y[j] += soonest * momentum[j]
        if wall < 0:
            return True
        time, norm = time - soonest, 0.0
        for j in range(len(y)):
            norm += factor[wall, j] ** 2
        for j in range(len(y)):
            momentum[j] -= 2 * wall_speed / norm * factor[wall, j]
    return False


@lean_kernel
def _kinetic(momentum: Array) -> float:
    total = 0.0
    for each in momentum:
        total += each * each / 2
    return total


@kernel
def _glide(
    network: Network,
    centre: Array,
    factor: Array,
    points: Array,
    momenta: Array,
    steps: Array,
    allowances: Array,
    power: float,
) -> int:
    """Move `points` (chain, y) along their trajectories, in place. It returns how many were accepted."""
    d, hidden, accepted = points.shape[1], np.empty((4, len(network.bias)), np.float32), 0
    inputs, outputs = np.empty(d + 1, np.float32), np.empty(network.last.shape[1], np.float32)
    work = (inputs, hidden[0], hidden[1], hidden[2], hidden[3], outputs)
    y, force = np.empty(d), np.empty(d + 1, np.float32)
    for chain in range(len(points)):
        for k in range(steps.shape[1]):
            momentum, step, inside = momenta[chain, k], steps[chain, k], True
            for j in range(d):
                y[j] = points[chain, j]
            height = _height(network, y, work, force)
            gain = _kinetic(momentum) - power * height
            for _ in range(_LEAPS):
                for j in range(d):
                    momentum[j] += step / 2 * power * force[j]
                inside = _drift(centre, factor, y, momentum, step)
                if not inside:
                    break
                height = _height(network, y, work, force)
                for j in range(d):
                    momentum[j] += step / 2 * power * force[j]
            gain += power * height - _kinetic(momentum)
            if inside and gain > -allowances[chain, k]:
                for j in range(d):
                    points[chain, j] = y[j]
                accepted += 1
    return accepted


def glide(
    surrogate: Surrogate, unit: Array, longest_step: float, rng: np.random.Generator, power: float = 1.0
) -> tuple[Array, float]:
    """New points in the unit cube by a chain that is reversible under the surrogate to this power.

    It also returns the share of the trajectories that were accepted. Steps are in posterior widths.
    """
    points, shape = surrogate.whiten(unit), (len(unit), _TRAJECTORIES)
    steps = longest_step * np.exp(-math.log(_STEP_RANGE) * rng.random(shape))
    momenta, allowances = rng.standard_normal((*shape, unit.shape[1])), rng.standard_exponential(shape)
    accepted = _glide(surrogate.network, surrogate.centre, surrogate.factor, points, momenta, steps, allowances, power)
    return surrogate.centre + points @ surrogate.factor.T, accepted / steps.size

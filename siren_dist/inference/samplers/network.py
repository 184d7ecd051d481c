"""A small neural network in the form of a log-likelihood, and its training.

    f(y) = r_0(y) - (r_1(y)^2 + ... + r_k(y)^2) / 2

r is linear in y, plus two hidden layers. Many events make ln L nearly quadratic in a few smooth functions of the
hyperparameters, which is this form. scikit-learn's networks cannot be given it.

In training, more outputs follow ln L of separate runs of the events. Those depend on the same smooth functions, so one
call of the likelihood teaches the hidden layers many numbers, and f's error falls to about a third.
"""

from typing import NamedTuple

import numpy as np

from siren_dist.constants import Array
from siren_dist.numerics.accelerate import kernel

_HIDDEN, _SQUARES = 64, 23
_BATCH, _RATE = 256, 0.03
_NEAR = 5.0  # this far below zero, an error counts half
FLOOR = -60.0  # a value under it only says "no higher than this"
_RUN_WEIGHT = 1.5  # of a run's error in the loss, beside that of f
_STEPS_PER_ROTATION = 40


@kernel
def _activate(values: Array) -> Array:
    """Apply a smooth ramp in place, and return its slopes. The first unit is a constant: the next layer's bias."""
    one, half, slopes = np.float32(1.0), np.float32(0.5), np.empty_like(values)
    flat, flat_slopes = values.reshape(-1), slopes.reshape(-1)
    for i in range(len(flat)):
        x = flat[i]
        inverse = one / np.sqrt(x * x + one)
        gate = half + half * x * inverse
        flat[i], flat_slopes[i] = x * gate, gate + half * x * inverse * inverse * inverse
    for i in range(len(values)):
        values[i, 0], slopes[i, 0] = 1.0, 0.0
    return slopes


@kernel
def _adam(gradient: Array, mean: Array, square: Array, rate: float, step: int) -> Array:
    """Update the running moments in place, and return the change of the weights."""
    change, of_mean, of_square = np.empty_like(gradient), np.float32(0.1), np.float32(0.02)
    scale = np.float32(-rate * np.sqrt(1 - 0.98**step) / (1 - 0.9**step))
    for i in range(gradient.shape[0]):
        for j in range(gradient.shape[1]):
            mean[i, j] += of_mean * (gradient[i, j] - mean[i, j])
            square[i, j] += of_square * (gradient[i, j] * gradient[i, j] - square[i, j])
            change[i, j] = scale * mean[i, j] / np.sqrt(square[i, j] + np.float32(1e-12))
    return change


class _RotatedAdam:
    """Adam for one matrix, along the principal axes of its gradients' rows and columns: the method SOAP."""

    def __init__(self, weights: Array) -> None:
        self.weights, self.step = weights, 0
        self.mean, self.square = np.zeros((2, *weights.shape), np.float32)
        self.left, self.right = (np.eye(n, dtype=np.float32) for n in weights.shape)
        self.rows, self.columns = 1e-9 * self.left, 1e-9 * self.right

    def descend(self, gradient: Array, rate: float) -> None:
        self.step += 1
        if self.step % 2 or self.step < 10:
            self.rows += gradient @ gradient.T
            self.columns += gradient.T @ gradient
        if self.step % _STEPS_PER_ROTATION == 8:
            left, right = np.linalg.eigh(self.rows)[1], np.linalg.eigh(self.columns)[1]
            turn_left, turn_right = left.T @ self.left, self.right.T @ right
            self.mean, self.square = turn_left @ self.mean @ turn_right, turn_left**2 @ self.square @ turn_right**2
            self.left, self.right, self.rows, self.columns = left, right, self.rows / 2, self.columns / 2
        change = _adam(self.left.T @ gradient @ self.right, self.mean, self.square, rate, self.step)
        self.weights += self.left @ change @ self.right.T


class _Layers(NamedTuple):
    """Each is (point, unit). The second layer is a product, since shares multiply shapes in every mixture law."""

    first: Array
    first_slope: Array
    gate: Array
    gate_slope: Array
    linear: Array
    second: Array  # gate x linear
    outputs: Array  # r, and then the runs

    @property
    def value(self) -> Array:
        squared = self.outputs[:, 1 : _SQUARES + 1]
        return self.outputs[:, 0] - np.einsum("nk,nk->n", squared, squared) / 2

    @property
    def slopes(self) -> Array:
        """Of f in r. The runs' columns are not set."""
        slopes = -self.outputs
        slopes[:, 0] = 1
        return slopes


class Network(NamedTuple):
    """Single-precision weights. An input is y with a one appended."""

    first: Array  # (input, hidden)
    gate: Array  # (hidden, hidden)
    linear: Array  # (hidden, hidden)
    last: Array  # (hidden, output)
    direct: Array  # (input, output)

    @classmethod
    def random(cls, dimension: int, runs: int, rng: np.random.Generator) -> "Network":
        n, outputs = dimension + 1, 1 + _SQUARES + runs
        shapes = (n, _HIDDEN), (_HIDDEN, _HIDDEN), (_HIDDEN, _HIDDEN), (_HIDDEN, outputs), (n, outputs)
        return cls._make(
            rng.normal(0, scale / np.sqrt(shape[0]), shape).astype(np.float32)
            for shape, scale in zip(shapes, (0.3, 1.0, 1.0, 0.2, 0.3), strict=True)
        )

    def without_runs(self) -> "Network":
        """A copy that gives f more quickly."""
        return self._replace(last=self.last[:, : _SQUARES + 1].copy(), direct=self.direct[:, : _SQUARES + 1].copy())

    def multiply(self, growth: float, of_runs: Array) -> None:
        """Multiply f by `growth`, and each run's output by its own factor."""
        for weights in (self.last, self.direct):
            weights *= np.concatenate([[growth], np.full(_SQUARES, np.sqrt(growth)), of_runs])

    def _forward(self, inputs: Array) -> _Layers:
        first = inputs @ self.first
        first_slope = _activate(first)
        gate, linear = first @ self.gate, first @ self.linear
        gate_slope = _activate(gate)
        second: Array = np.multiply(gate, linear)
        return _Layers(first, first_slope, gate, gate_slope, linear, second, second @ self.last + inputs @ self.direct)

    def _backward(self, layers: _Layers, at_outputs: Array) -> tuple[Array, Array, Array]:
        """The slopes in the products with `first`, `gate` and `linear`, from those in the outputs."""
        at_second = at_outputs @ self.last.T
        at_gate, at_linear = at_second * layers.linear * layers.gate_slope, at_second * layers.gate
        return (at_gate @ self.gate.T + at_linear @ self.linear.T) * layers.first_slope, at_gate, at_linear

    def __call__(self, inputs: Array) -> Array:
        return self._forward(inputs).value

    def with_gradient(self, inputs: Array) -> tuple[Array, Array]:
        """f (point) and its gradient (point, input), of a network `without_runs`."""
        layers = self._forward(inputs)
        slopes = layers.slopes
        return layers.value, self._backward(layers, slopes)[0] @ self.first.T + slopes @ self.direct.T

    def train(self, inputs: Array, targets: Array, runs: Array, steps: int, rng: np.random.Generator) -> None:
        """Go on from the present weights, on a Huber loss that cares most for targets near zero or above.

        `runs` (point, run) are of order one there.
        """
        optimisers = [_RotatedAdam(weights) for weights in self]
        targets, runs = np.maximum(targets, FLOOR).astype(np.float32), runs.astype(np.float32)
        for step, rows in enumerate(rng.integers(len(inputs), size=(steps, _BATCH))):
            x, target = inputs[rows], targets[rows, None]
            layers = self._forward(x)
            value, at_outputs, known = layers.value[:, None], layers.slopes, target > FLOOR
            care = 1 / (1 - np.minimum(np.maximum(target, value), 0) / _NEAR)
            at_outputs *= care * np.clip(care * (value - target), -known.astype(np.float32), 1)
            run_misses = 2 * care * (layers.outputs[:, _SQUARES + 1 :] - runs[rows])
            at_outputs[:, _SQUARES + 1 :] = _RUN_WEIGHT * care * known * np.clip(run_misses, -1, 1)
            at_first, at_gate, at_linear = self._backward(layers, at_outputs)
            sources = x, layers.first, layers.first, layers.second, x
            slopes = at_first, at_gate, at_linear, at_outputs, at_outputs
            rate = _RATE * min(1.0, (step + 1) / 16) * (1 - step / steps)
            for optimiser, source, slope in zip(optimisers, sources, slopes, strict=True):
                optimiser.descend(source.T @ slope, rate)

"""From draws under the regression of the selection term, to draws under the sums over injections themselves.

The two posteriors differ only in that term, so a draw has the importance weight

    w = exp(regression - sum over the events of ln P(det)).
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.engine import NoSupportError
from siren_dist.inference.joint.diagnostics import effective_size
from siren_dist.inference.joint.posterior import JointPosterior

_MIN_DRAWS = 200


@dataclass(frozen=True)
class CorrectedDraws:
    values: dict[str, Array]  # (chain, draw, ...): those of `JointPosterior.physical`, and "log_likelihood"
    weights: Array  # (chain, draw), which add up to 1
    shift: float  # the most that the weights move a free parameter's mean, in standard deviations
    injections: float  # their effective number, at the worse tenth of the draws
    variance: float  # that they give ln L, likewise

    @property
    def efficiency(self) -> float:
        """Kish's effective size of the weights, over their number."""
        return float(1 / (self.weights.size * np.sum(self.weights**2)))

    def effective_size(self, name: str) -> float:
        """The chains' own, less what the weights take."""
        return effective_size(self.values[name]) * self.efficiency

    def resampled(self, name: str, count: int) -> Array:
        """`count` draws of equal weight, evenly through the chains and in their order."""
        rows = np.searchsorted(np.cumsum(self.weights), (np.arange(count) + 0.5) / count)
        return self.values[name].reshape(self.weights.size, *self.values[name].shape[2:])[rows]


def _stride(draws: Array, size: float, stored: int) -> int:
    """A sum costs more than a draw, so the draws (chain, draw) are thinned as far as they keep this effective size."""
    if (reached := effective_size(draws)) < size:  # the chains met their limit
        size = 0.9 * reached
    stride, least = 1, max(size, stored, _MIN_DRAWS)
    while draws.size / (stride + 1) >= least and effective_size(draws[:, :: stride + 1]) >= size:
        stride += 1
    return stride


def correct(
    posterior: JointPosterior, drawn: Mapping[str, Array], watched: str, size: float, stored: int
) -> CorrectedDraws:
    """Weight enough of the draws that `watched` keeps this effective size, and at least `stored` of them."""
    stride = _stride(drawn[watched], size, stored)
    values = {name: each[:, ::stride] for name, each in drawn.items()}
    shape, unit = values[watched].shape, np.concatenate(values["unit"])
    sums, variance, injections, _ = posterior.summed(unit)
    found = np.isfinite(sums)
    if not found.any():
        raise NoSupportError("no injection is found under the posterior: use more, or wider ones")
    log_weights = np.where(found, posterior.smoothed(unit) - sums, -np.inf)
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    free = unit @ posterior.data["free"].T
    return CorrectedDraws(
        values | {"log_likelihood": values["log_events"] - sums.reshape(shape)},
        weights.reshape(shape),
        shift=float(np.max(np.abs(weights @ free - free.mean(axis=0)) / free.std(axis=0))),
        injections=float(np.quantile(injections, 0.1)),
        variance=float(np.quantile(variance, 0.9)),
    )

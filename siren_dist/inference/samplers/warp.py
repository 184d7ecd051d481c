"""A change of variables that makes a lopsided coordinate nearly Gaussian.

The farthest burst puts a wall under the jets' luminosity. The posterior piles up against it, and may have a tail
many times longer than the pile is wide. An inverse hyperbolic sine about the pile draws that tail in.
"""

from dataclasses import dataclass

import numpy as np

from siren_dist.constants import Array
from siren_dist.numerics.accelerate import kernel
from siren_dist.numerics.ordering import ascending
from siren_dist.numerics.vector_math import exp, log

_LOPSIDED = 0.6  # the least skewness that is worth a warp
_PILE = (0.02, 0.1, 0.3)  # the quantiles, from the steep side, of its foot, centre and crest


@kernel
def _undo(warped: Array, centre: float, width: float, scale: float, log_jacobian: Array) -> Array:
    values = np.empty(len(warped))
    for i in range(len(warped)):
        rise = exp(warped[i] / scale)
        values[i] = centre + width * (rise - 1 / rise) / 2
        log_jacobian[i] -= log(width * (rise + 1 / rise) / (2 * scale))
    return values


@dataclass(frozen=True)
class Warp:
    columns: np.ndarray
    centres: Array
    widths: Array  # of the part that stays linear
    scales: Array  # which keep each coordinate's variance

    def even(self, points: Array) -> tuple[Array, Array]:
        """The warped points, and ln of the Jacobian."""
        offsets, warped = points[:, self.columns] - self.centres, points.copy(order="K")
        warped[:, self.columns] = self.scales * np.arcsinh(offsets / self.widths)
        return warped, np.log(self.scales / np.hypot(offsets, self.widths)).sum(axis=1)

    def undo(self, warped: Array) -> tuple[Array, Array]:
        """The inverse of `even`, with the same Jacobian."""
        points, log_jacobian = warped.copy(order="K"), np.zeros(len(warped))
        for column, *numbers in zip(self.columns, self.centres, self.widths, self.scales, strict=True):
            points[:, column] = _undo(warped[:, column].copy(), *numbers, log_jacobian)
        return points, log_jacobian

    @classmethod
    def fit(cls, points: Array, weights: Array) -> "Warp":
        shares = weights / weights.sum()
        centred = points - shares @ points
        squares = centred * centred
        std = np.sqrt(shares @ squares) + 1e-14
        skewness = shares @ (squares * centred) / std**3
        columns = np.flatnonzero(np.abs(skewness) > _LOPSIDED)
        numbers = np.empty((3, len(columns)))
        for k, column in enumerate(columns):
            sign = np.sign(skewness[column])
            order = ascending(sign * points[:, column])
            foot, centre, crest = np.interp(_PILE, np.cumsum(shares[order]), points[order, column])
            width = max(abs(crest - foot), 0.05 * std[column])
            warped = np.arcsinh((points[:, column] - centre) / width)
            numbers[:, k] = centre, width, std[column] / np.sqrt(shares @ (warped - shares @ warped) ** 2)
        return cls(columns, *numbers)

"""One waveform for every class of merger: IMRPhenomD, with TaylorF2's tidal phase for each body that is a star.

A catalog of several classes weighs each wave under all of them, and so needs one model that holds them all.

    Psi = Psi_IMRPhenomD + Psi_tides(w),      w = v / (1 + (v / 0.41)^8)^(1/8),      v = (pi M f)^(1/3)

The tidal phase is a series that holds in the inspiral. So its velocity w levels off at that of the innermost stable
orbit, and the merger, which is that of two holes, says nothing of the tides.
"""

from dataclasses import dataclass

import numpy as np

from siren_dist.constants import MSUN_S, Array
from siren_dist.gw.waveforms import taylorf2
from siren_dist.gw.waveforms.tabulated import TabulatedPhenomD
from siren_dist.gw.waveforms.waveform import total_mass
from siren_dist.numerics.accelerate import kernel

_LAST_VELOCITY = 6**-0.5
_TIDAL_TERMS = slice(9, 11)  # of `taylorf2.coefficients`: those of u^5 and u^7, with u = (pi Msun f)^(1/3)


@dataclass(frozen=True)
class TidalPhenomD(TabulatedPhenomD):
    name: str = "IMRPhenomD with tides"

    def evaluate(self, frequency: Array, points: Array, reference_frequency: float) -> tuple[Array, Array]:
        amplitude, phase = super().evaluate(frequency, points, reference_frequency)
        if points[4:6].any():
            terms = taylorf2.coefficients(np.ascontiguousarray(points), np.zeros(taylorf2.TERMS))[_TIDAL_TERMS]
            last_u = _LAST_VELOCITY / np.cbrt(total_mass(points))
            _add_tides(terms, last_u**-8, np.cbrt(np.pi * MSUN_S * frequency) ** 2, phase)
        return amplitude, phase


@kernel
def _add_tides(terms: Array, over_last_u8: Array, u_squared: Array, phase: Array) -> None:
    for i in range(len(phase)):
        for k in range(len(u_squared)):
            square = u_squared[k] / np.sqrt(np.sqrt(1 + u_squared[k] ** 4 * over_last_u8[i]))
            phase[i, k] += square * square * np.sqrt(square) * (terms[0, i] + terms[1, i] * square)

"""TaylorF2: Newtonian amplitude, and the phase to 3.5PN with aligned spins and tides at 5PN and 6PN.

    A(f) = sqrt(5/24) pi^(-2/3) Mc^(5/6) f^(-7/6) / d,   up to the Schwarzschild ISCO
    Psi(f) = 3 / (128 eta v^5) sum_n (psi_n + psi_nl ln v) v^n,   v = (pi M f)^(1/3)

So Psi + 2 pi f t is a sum of twelve fixed functions of frequency (`basis`), with `coefficients` that depend on
the source.
This is gwfast's TaylorF2_RestrictedPN(is_tidal=True), and LAL's TaylorF2 at a reference frequency of zero.
"""

import numpy as np

from siren_dist.constants import MPC_S, MSUN_S, Array
from siren_dist.numerics.accelerate import inline_kernel, kernel
from siren_dist.numerics.vector_math import exp, log

AMPLITUDE = np.sqrt(5 / 24) * np.pi ** (-2 / 3) * MSUN_S ** (5 / 6) / MPC_S  # at 1 Msun, 1 Mpc and 1 Hz
ISCO_HZ = 1 / (6**1.5 * np.pi * MSUN_S)  # at a total mass of 1 Msun
TERMS = 12


def basis(frequency: Array) -> Array:
    """(TERMS, frequencies), in powers of u = (pi Msun f)^(1/3)."""
    u = np.cbrt(np.pi * MSUN_S * frequency)
    u2, over, log_u = u * u, 1 / u, np.log(u)
    u5 = u2 * u2 * u
    point_masses = [1 / u5, over / u2, 1 / u2, over, np.ones_like(u), log_u, u, u * log_u, u2]
    return np.array([*point_masses, u5, u5 * u2, 2 * np.pi * frequency])


@inline_kernel
def _one_body(x: float, chi: float, tide: float) -> tuple[float, float, float, float]:
    """What a body with the share x of the mass adds by itself, at 2PN, 3PN, 5PN and 6PN."""
    spin_squared, tidal = (x * chi) ** 2, tide * x**4
    return (
        -405 / 8 * spin_squared,
        np.pi * chi * x * (1490 / 3 + 260 * x) + spin_squared * (-34545 / 672 + x * (398.75 - 3065 / 36 * x)),
        tidal * (264 * x - 288),
        tidal * (-15895 / 28 + x * (4595 / 28 + x * (5715 / 14 - 325 / 7 * x))),
    )


@kernel
def coefficients(points: Array, origin: Array) -> Array:
    """(TERMS, n), less `origin`, from rows of ln Mc, (m1 - m2) / M, chi_1, chi_2, lambda_1, lambda_2 and t."""
    n = points.shape[1]
    result = np.empty((TERMS, n))
    block = np.empty(TERMS * 64)  # fixed strides show the compiler that the rows do not overlap
    for start in range(0, n, 64):
        size = min(64, n - start)
        log_chirp, asymmetry = points[0, start:], points[1, start:]
        spin_1, spin_2 = points[2, start:], points[3, start:]
        tide_1, tide_2, time = points[4, start:], points[5, start:], points[6, start:]
        for i in range(size):
            delta, chi_1, chi_2 = asymmetry[i], spin_1[i], spin_2[i]
            eta = 0.25 * (1 - delta * delta)
            even, odd, both = 0.5 * (chi_1 + chi_2), 0.5 * delta * (chi_1 - chi_2), eta * chi_1 * chi_2
            one = _one_body(0.5 * (1 + delta), chi_1, tide_1[i])
            two = _one_body(0.5 * (1 - delta), chi_2, tide_2[i])
            psi_2 = 3715 / 756 + 55 / 9 * eta
            psi_3 = -16 * np.pi + 113 / 3 * odd + (113 - 76 * eta) / 3 * even
            psi_4 = 15293365 / 508032 + eta * (27145 / 504 + 3085 / 72 * eta) - 98.75 * both + one[0] + two[0]
            psi_5 = np.pi * (38645 / 756 - 65 / 9 * eta) - (732985 / 2268 + 140 / 9 * eta) * odd
            psi_5 -= (732985 / 2268 - eta * (24260 / 81 + 340 / 9 * eta)) * even
            psi_6 = 11583231236531 / 4694215680 - 640 / 3 * np.pi**2
            psi_6 -= 6848 / 21 * (np.euler_gamma + np.log(4.0))
            psi_6 += eta * (2255 / 12 * np.pi**2 - 15737765635 / 3048192)
            psi_6 += eta * eta * (76055 / 1728 - 127825 / 1296 * eta)
            psi_6 += (32675 / 112 + 5575 / 18 * eta) * both + one[1] + two[1]
            psi_7 = np.pi * (77096675 / 254016 + eta * (378515 / 1512 - 74045 / 756 * eta))
            psi_7 += even * eta * (10566655595 / 762048 + eta * (5345 / 36 * eta - 1042165 / 3024))
            psi_7 += odd * eta * (26804935 / 6048 - 1985 / 48 * eta) - 25150083775 / 3048192 * (even + odd)
            log_w = (log_chirp[i] - 0.6 * log(eta)) / 3  # v = w u
            w = exp(log_w)
            scale, over = 3 / (128 * eta), 1 / w
            block[i] = scale * over**5
            block[64 + i] = scale * over**3 * psi_2
            block[128 + i] = scale * over**2 * psi_3
            block[192 + i] = scale * over * psi_4
            block[256 + i] = scale * psi_5 * (1 + 3 * log_w)
            block[320 + i] = scale * psi_5 * 3
            block[384 + i] = scale * w * (psi_6 - 6848 / 21 * log_w)
            block[448 + i] = scale * w * (-6848 / 21)
            block[512 + i] = scale * w**2 * psi_7
            block[576 + i] = scale * w**5 * (one[2] + two[2])
            block[640 + i] = scale * w**7 * (one[3] + two[3])
            block[704 + i] = time[i]
        for term in range(TERMS):
            row, part, zero = result[term, start:], block[64 * term :], origin[term]
            for i in range(size):
                row[i] = part[i] - zero
    return result


@kernel
def amplitude_and_phase(points: Array, origin: Array) -> tuple[Array, Array]:
    """Mc^(5/6) in Msun (1, n), and the `coefficients`."""
    amplitude = np.empty((1, points.shape[1]))
    for i in range(points.shape[1]):
        amplitude[0, i] = exp(5 / 6 * points[0, i])
    return amplitude, coefficients(points, origin)

"""Whether a black hole tears a neutron star apart. Only then can their merger have a counterpart.

Foucart, Hinderer and Nissanke (arXiv:1807.00011, eq. 4) give the baryon mass that is left outside the hole:

    M_rem / M_b = max(0.406 (1 - 2C) / eta^(1/3) - 0.139 R_isco C / eta + 0.255, 0)^1.761

C = G m / (R c^2) is the star's compactness, eta the symmetric mass ratio, and R_isco the radius of the innermost stable
orbit over the hole's mass. The star's baryon mass is M_b = m (1 + 0.6 C / (1 - 0.5 C)). Masses are in the source frame.
"""

import numpy as np

from siren_dist.constants import C_KM_S, MSUN_S, Array

LEAST_REMNANT_MSUN = 0.01
_SPINS = np.sin(np.linspace(np.pi / 2, -np.pi / 2, 2001))


def isco_radius(spin: Array) -> Array:
    """In units of the hole's mass, for an aligned spin: 6 at zero, and 1 at +1."""
    z1 = 1 + np.cbrt(1 - spin**2) * (np.cbrt(1 + spin) + np.cbrt(1 - spin))
    z2 = np.sqrt(3 * spin**2 + z1**2)
    return 3 + z2 - np.sign(spin) * np.sqrt((3 - z1) * (3 + z1 + 2 * z2))


def least_spin(hole_mass: Array, star_mass: Array, star_radius_km: float) -> Array:
    """The hole's aligned spin above which `LEAST_REMNANT_MSUN` is left outside it. Infinite if no spin is enough."""
    compactness = np.minimum(star_mass * MSUN_S * C_KM_S / star_radius_km, 0.5)
    baryon_mass = star_mass * (1 + 0.6 * compactness / (1 - 0.5 * compactness))
    eta = hole_mass * star_mass / (hole_mass + star_mass) ** 2
    margin = 0.406 * (1 - 2 * compactness) / np.cbrt(eta) + 0.255 - (LEAST_REMNANT_MSUN / baryon_mass) ** (1 / 1.761)
    return np.interp(margin * eta / (0.139 * compactness), isco_radius(_SPINS), _SPINS, left=np.inf)

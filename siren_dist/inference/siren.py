"""One bright siren, as both engines take it, and one dark siren."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from math import nan

from siren_dist.constants import Array
from siren_dist.models.follow_up import Sighting


@dataclass(frozen=True)
class Siren:
    redshift: float
    redshift_error: float  # without the peculiar velocity of `Measurement`
    # luminosity_distance, theta_jn and detector-frame mass_1, mass_2. With their weights, they follow the
    # likelihood times distance^distance_power, flat in cos(theta_jn) and in the masses.
    samples: Mapping[str, Array]
    weights: Array | None = None
    distance_power: float = 0.0
    # (distance (n,), cos theta_jn (m,)) -> ln likelihood (n, m), up to a constant, all else integrated out.
    log_marginal: Callable[[Array, Array], Array] | None = None
    viewing_angle: float = nan  # deg, measured apart from the wave
    viewing_angle_error: float = nan
    selection: int = 0  # which of the fit's selection terms is this event's. Those that share it share thresholds.
    sighting: Sighting = field(default_factory=Sighting)
    viewing_angle_distance: float = nan  # Mpc. If given, what was measured is the angle times d_L over this.


@dataclass(frozen=True)
class DarkSiren:
    """A wave with no counterpart and no redshift. Its likelihood is a product of two sets of weighted points."""

    log_distance: Array  # these three under a prior flat in ln(distance / Mpc) and in cos(iota)
    cos_iota: Array
    weights: Array
    mass_1: Array  # these three under a prior flat in the detector-frame masses
    mass_2: Array
    mass_weights: Array
    blur: Array | None = None  # (2, node): offsets in ln(distance) over which each point is spread, and their shares
    selection: int = 0
    sighting: Sighting = field(default_factory=lambda: Sighting(burst=False))

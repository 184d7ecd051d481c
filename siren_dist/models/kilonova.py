"""A kilonova behind a search's limiting magnitude, alone or beside a burst.

    m = kilonova_magnitude + kilonova_dimming (1 - cos angle) + 5 log10(d_L / 10 pc) + kilonova_scatter x N(0, 1)

It is found if m < limiting_magnitude. docs/counterparts.md gives the model's sources and limits.
"""

from dataclasses import dataclass, field

import numpy as np

from siren_dist.constants import InputError
from siren_dist.models.cones import Cones, FluxCones, angle_of, last_true, solid_fraction
from siren_dist.models.detection import EMModel, Neglect
from siren_dist.models.follow_up import FollowUp, Sighting
from siren_dist.models.parameters import Parameter, Values, named
from siren_dist.models.spectral_cones import SpectralCones
from siren_dist.models.subclasses import overrides, refuse_overrides
from siren_dist.models.tensors import ArrayLibrary, Operand, Tensor

LOG_FLUX_PER_MAGNITUDE = 0.4 * np.log(10)
_TEN_PARSECS_MPC = 1e-5
_R_BAND_KELVIN = 23_200.0  # h c / (k lambda) at 620 nm


def normal_cdf(x: Operand, xp: ArrayLibrary = np) -> Tensor:
    from scipy.special import ndtr

    return ndtr(x) if xp is np else xp.erfc(-x / np.sqrt(2)) / 2


@dataclass(frozen=True)
class Kilonova(EMModel):
    """A kilonova that is fainter edge-on, and differs from merger to merger.

    Parameters
    ----------
    k_correction : bool
        It is a black body of `kilonova_temperature`, and is observed in the r band.
    """

    k_correction: bool = False

    needs_search = True
    shape = named("kilonova_magnitude", "kilonova_dimming", "kilonova_scatter", "limiting_magnitude")

    def __init_subclass__(cls) -> None:
        refuse_overrides(cls, Kilonova, ("cones", "margin"), "`fading` or `apparent_distance`")

    @property
    def parameters(self) -> dict[str, Parameter]:
        return super().parameters | (named("kilonova_temperature") if self.k_correction else {})

    @property
    def burst_channel(self) -> None:
        return None

    @property
    def kilonova_channel(self) -> "Kilonova":
        return self

    def exposure(self, follow_up: FollowUp, p: Values) -> Operand:
        return follow_up.share

    def outcome(self, sighting: Sighting) -> bool | None:
        return sighting.kilonova if sighting.kilonova or sighting.localised else None

    def apparent_distance(self, z: Operand, distance: Operand, p: Values, xp: ArrayLibrary = np) -> Tensor:
        """f_nu = (1+z) L_nu((1+z) nu) / (4 pi d_L^2), with Planck's L_nu."""
        if not self.k_correction:
            return distance
        x = _R_BAND_KELVIN / p["kilonova_temperature"]
        return distance * xp.exp(x * z / 2) * xp.sqrt(xp.expm1(-x * (1 + z)) / xp.expm1(-x)) / (1 + z) ** 2

    def fading(self, angle: Operand, p: Values, xp: ArrayLibrary = np) -> Tensor:
        """ln of the face-on flux over that at this viewing angle. It is zero face-on, and does not fall."""
        return LOG_FLUX_PER_MAGNITUDE * p["kilonova_dimming"] * solid_fraction(angle, xp)

    def _edge(self, depth: Operand, p: Values, xp: ArrayLibrary) -> Tensor:
        """The inverse of `fading`, in radians."""
        if overrides(self, Kilonova, "fading"):
            return last_true(lambda angle: self.fading(angle, p, xp) < depth, np.pi / 2, xp)
        return angle_of(xp.minimum(depth / (self.fading(np.pi / 2, p) + 1e-9), 1.0), xp)

    def cones(self, p: Values, xp: ArrayLibrary = np) -> FluxCones:
        at_ten_parsecs = LOG_FLUX_PER_MAGNITUDE * (p["limiting_magnitude"] - p["kilonova_magnitude"])
        return FluxCones(
            depth=lambda distance: at_ten_parsecs - 2 * xp.log(distance / _TEN_PARSECS_MPC),
            edge=lambda depth: self._edge(depth, p, xp),
            depth_std=LOG_FLUX_PER_MAGNITUDE * p["kilonova_scatter"],
        )

    def margin(self, angle: Operand, distance: Operand, p: Values, xp: ArrayLibrary = np) -> Tensor:
        """(limiting_magnitude - the median m) / kilonova_scatter. Its `normal_cdf` is the chance of being found."""
        cones = self.cones(p, xp)
        return (cones.depth(distance) - self.fading(angle, p, xp)) / cones.depth_std


@dataclass(frozen=True)
class TwoChannels(EMModel):
    """A burst and a kilonova, which are found independently given the source. `of` makes one.

    Its cones, its limits in redshift and its factor in mass are the burst's.
    """

    burst: EMModel = field(default_factory=Neglect)
    kilonova: Kilonova = field(default_factory=Kilonova)

    @classmethod
    def of(cls, burst: EMModel, kilonova: Kilonova) -> "TwoChannels":
        if burst.kilonova_channel:
            raise InputError("BURST+kilonova needs a burst model before the plus sign, such as gaussian+kilonova.")
        if kilonova.limited_in_redshift or kilonova.depends_on_mass:
            raise InputError(
                "Beside a burst, the kilonova takes neither redshift_limits nor mass_limit: leave them off."
            )
        return cls(burst.redshift_limits, burst.mass_limit, burst, kilonova)

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self.burst.parameters | named("jet_fraction") | self.kilonova.parameters

    @property
    def burst_channel(self) -> EMModel:
        return self.burst

    @property
    def kilonova_channel(self) -> Kilonova:
        return self.kilonova

    @property
    def depends_on_mass(self) -> bool:
        return self.burst.depends_on_mass

    def without_mass_limit(self) -> "TwoChannels":
        return self.of(self.burst.without_mass_limit(), self.kilonova)

    @property
    def limited_in_redshift(self) -> bool:
        return self.burst.limited_in_redshift

    def redshift_range(self, p: Values) -> tuple[Operand, Operand]:
        return self.burst.redshift_range(p)

    def log_mass_factor(self, total_mass: Operand, p: Values, xp: ArrayLibrary = np) -> Tensor:
        return self.burst.log_mass_factor(total_mass, p, xp)

    def apparent_distance(self, z: Operand, distance: Operand, p: Values, xp: ArrayLibrary = np) -> Tensor:
        return self.burst.apparent_distance(z, distance, p, xp)

    def cones(self, p: Values, xp: ArrayLibrary = np) -> Cones | SpectralCones:
        return self.burst.cones(p, xp)

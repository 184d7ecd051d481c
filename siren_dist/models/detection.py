"""P(det_EM): the base of every EM model, and the models that depend on the viewing angle alone.

Angles are in radians in every function; hyperparameters that are angles are in degrees.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from siren_dist.constants import Array, InputError
from siren_dist.models.cones import AngleCones, Cones
from siren_dist.models.cosmology import Z_LIMIT, Cosmology, FlatW0Wa
from siren_dist.models.follow_up import FollowUp, Sighting
from siren_dist.models.parameters import Parameter, Values, named
from siren_dist.models.spectral_cones import SpectralCones
from siren_dist.models.subclasses import overrides, refuse_overrides
from siren_dist.models.tensors import ArrayLibrary, Operand, Tensor

if TYPE_CHECKING:
    from siren_dist.models.kilonova import Kilonova

DEGREE = np.pi / 180


@dataclass(frozen=True)
class EMModel(ABC):
    """A counterpart's detection probability in angle and distance, times two optional factors.

    A subclass names its own parameters in `shape`, and gives its `cones`. `Jet` and `AngleModel` do that for you.

    Parameters
    ----------
    redshift_limits : bool
        A counterpart is found only from `z_min` to `z_max`.
    mass_limit : bool
        Binaries heavier than about `mass_limit` collapse at once, and launch no jet.
    """

    redshift_limits: bool = False
    mass_limit: bool = False

    shape: ClassVar[Mapping[str, Parameter]] = {}  # the subclass's own parameters
    needs_search: ClassVar[bool] = False  # it is found only if the wave's sky area is small enough to search

    def __init_subclass__(cls) -> None:
        refuse_overrides(cls, EMModel, ("probability", "draw_seen", "visible_share", "draw_angles"), "`cones`")

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Those in `shape`, and those of the options that are on."""
        redshift = named("z_min", "z_max") if self.redshift_limits else {}
        mass = named("mass_limit", "mass_limit_width") if self.mass_limit else {}
        return {**self.shape, **redshift, **mass}

    @property
    def burst_channel(self) -> "EMModel | None":
        """The part of the model that a burst monitor sees."""
        return self

    @property
    def kilonova_channel(self) -> "Kilonova | None":
        """The part that a search of the wave's sky area finds."""
        return None

    @property
    def channels(self) -> "tuple[EMModel, ...]":
        """The ways in which a counterpart can be found, each a model of its own. They are independent given the source.

        A channel finds a source with a chance of `exposure` x `probability`. So a merger's likelihood has that factor
        for each channel that saw it, one minus it for each that looked and did not, and none for the others.
        """
        return tuple(channel for channel in (self.burst_channel, self.kilonova_channel) if channel)

    @property
    def is_lone_burst(self) -> bool:
        """Whether a burst is its only channel. Its exposure then cancels, unless a fit counts mergers."""
        return bool(self.burst_channel) and not self.kilonova_channel

    def exposure(self, follow_up: FollowUp, p: Values) -> Operand:
        """The part of a channel's chance that is the same for every source."""
        return follow_up.burst_exposure(p)

    def outcome(self, sighting: Sighting) -> bool | None:
        """True if this channel saw the merger, False if it looked and did not, and None if it did not look."""
        return sighting.burst

    @property
    def depends_on_mass(self) -> bool:
        """Whether `log_mass_factor` can differ from zero."""
        return self.mass_limit or overrides(self, EMModel, "log_mass_factor")

    def without_mass_limit(self) -> "EMModel":
        """For mixed binaries, where the star's disruption takes the place of that option."""
        return replace(self, mass_limit=False) if self.mass_limit else self

    @property
    def limited_in_redshift(self) -> bool:
        """Whether `redshift_range` can be narrower than the population's."""
        return self.redshift_limits or overrides(self, EMModel, "redshift_range")

    def apparent_distance(self, z: Operand, distance: Operand, p: Values, xp: ArrayLibrary = np) -> Tensor:
        """The distance in Mpc that `cones` takes: d_L, times any factor in z that a K-correction amounts to."""
        return distance

    def redshift_range(self, p: Values) -> tuple[Operand, Operand]:
        """The lowest and the highest redshift at which a counterpart is found."""
        return (p["z_min"], p["z_max"]) if self.redshift_limits else (0.0, Z_LIMIT)

    def log_mass_factor(self, total_mass: Operand, p: Values, xp: ArrayLibrary = np) -> Tensor:
        """ln of the probability that a binary of this source-frame total mass launches a jet."""
        if not self.mass_limit:
            return 0.0 * total_mass
        return -xp.logaddexp(0.0, (total_mass - p["mass_limit"]) / p["mass_limit_width"])

    @abstractmethod
    def cones(self, p: Values, xp: ArrayLibrary = np) -> Cones | SpectralCones:
        """The detection probability, without the optional factors.

        Parameters
        ----------
        p : mapping
            Each parameter's value by name: numbers, arrays that broadcast, or PyTensor variables.
        xp : module
            The array library, NumPy or ``pytensor.tensor``.

        Returns
        -------
        AngleCones, FluxCones or SpectralCones
            Of the same kind whatever the values are.
        """

    def max_viewing_angle(self, z: Array | float, p: Values, cosmology: Cosmology | None = None) -> Array:
        """The angle at which the detection probability falls to a half, without the optional factors.

        Parameters
        ----------
        z : array
            Redshift.
        p : mapping
            The values of the model's parameters, and of the cosmology's.
        cosmology : Cosmology, optional
            The built-in one by default.

        Returns
        -------
        array
            In radians.
        """
        if isinstance(cones := self.cones(p), AngleCones):  # which needs no cosmology in `p`
            return cones.median_angle(z)
        cones, apparent = self._cones_of(z, (cosmology or FlatW0Wa()).luminosity_distance(z, p), p)
        return cones.median_angle(apparent)

    # What follows is derived from the methods above, for one channel. It leaves out the channel's `exposure`.
    # Sources are arrays that broadcast: the viewing angle in radians, z, d_L in Mpc, and the source-frame total mass.

    def _cones_of(self, z: Operand, distance: Operand, p: Values) -> tuple[Cones, Tensor]:
        apparent = self.apparent_distance(z, distance, p)
        return self.cones(p).given(z, apparent), apparent

    def _in_range(self, z: Operand, p: Values) -> Tensor:
        low, high = self.redshift_range(p)
        return np.logical_and(low <= z, z <= high)

    def probability(self, angle: Array, z: Operand, distance: Operand, total_mass: Operand, p: Values) -> Array:
        """P(det_EM) of each source, with the limits in redshift and the factor in mass."""
        cones, apparent = self._cones_of(z, distance, p)
        return cones.probability(angle, apparent) * np.exp(self.log_mass_factor(total_mass, p)) * self._in_range(z, p)

    def draw_seen(
        self, angle: Array, z: Array, distance: Array, total_mass: Array, p: Values, rng: np.random.Generator
    ) -> np.ndarray:
        """Whether each source is seen: true with that `probability`."""
        cones, apparent = self._cones_of(z, distance, p)
        launched = rng.random(len(z)) < np.exp(self.log_mass_factor(total_mass, p))
        return cones.draw_seen(angle, apparent, rng) & launched & self._in_range(z, p)

    def visible_share(self, z: Array, distance: Array, p: Values) -> Array:
        """The share of isotropic sources that is seen, without the limits in redshift and the factor in mass."""
        cones, apparent = self._cones_of(z, distance, p)
        return cones.visible_share(apparent)

    def draw_angles(self, z: Array, distance: Array, p: Values, rng: np.random.Generator) -> Array:
        """The viewing angle of one seen source at each redshift and distance."""
        cones, apparent = self._cones_of(z, distance, p)
        return cones.draw_angles(apparent, rng)


@dataclass(frozen=True)
class AngleModel(EMModel):
    """A detection probability that falls with the viewing angle, and ignores distance."""

    @abstractmethod
    def log_probability(self, angle: Operand, p: Values, xp: ArrayLibrary = np) -> Tensor:
        """ln P(det_EM).

        Parameters
        ----------
        angle : array
            The viewing angle, in radians.
        p : mapping
            Each parameter's value by name. Values broadcast against `angle`.
        xp : module
            The array library, NumPy or ``pytensor.tensor``.

        Returns
        -------
        array
            Zero on the axis. It must not rise.
        """

    def cones(self, p: Values, xp: ArrayLibrary = np) -> Cones:
        return AngleCones(lambda angle: self.log_probability(angle, p, xp))


@dataclass(frozen=True)
class Neglect(AngleModel):
    """No EM selection: the usual analysis, and the source of the bias."""

    def log_probability(self, angle: Operand, p: Values, xp: ArrayLibrary = np) -> Tensor:
        return 0.0 * angle

    def cones(self, p: Values, xp: ArrayLibrary = np) -> Cones:
        return AngleCones(
            lambda angle: self.log_probability(angle, p, xp), everywhere=not overrides(self, Neglect, "log_probability")
        )


@dataclass(frozen=True)
class NoCounterpart(EMModel):
    """No channel at all: every wave is dark, and only the masses tell its redshift."""

    def __post_init__(self) -> None:
        if self.redshift_limits or self.mass_limit:
            raise InputError("`counterpart=none` takes neither redshift_limits nor mass_limit: leave them off.")

    @property
    def burst_channel(self) -> None:
        return None

    def cones(self, p: Values, xp: ArrayLibrary = np) -> Cones:
        return AngleCones(lambda angle: 0.0 * angle - np.inf)


@dataclass(frozen=True)
class Sigmoid(AngleModel):
    """P = (1 - s(angle)) / (1 - s(0)), with s a logistic function."""

    shape = named("theta_edge", "theta_width")

    def log_probability(self, angle: Operand, p: Values, xp: ArrayLibrary = np) -> Tensor:
        edge, width = p["theta_edge"] * DEGREE, p["theta_width"] * DEGREE
        return xp.log1p(xp.exp(-edge / width)) - xp.log1p(xp.exp((angle - edge) / width))


@dataclass(frozen=True)
class Polynomial(AngleModel):
    """ln P = -a1 angle - a2 angle^2 - a3 angle^3 - a4 angle^4."""

    shape = named("a1", "a2", "a3", "a4")

    def log_probability(self, angle: Operand, p: Values, xp: ArrayLibrary = np) -> Tensor:
        return -angle * (p["a1"] + angle * (p["a2"] + angle * (p["a3"] + angle * p["a4"])))

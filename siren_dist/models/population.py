"""The population of mergers: a cosmology, a rate law and a mass law.

Orientations are isotropic, and spins and tides uniform (supplement of arXiv:2405.02286, "Populations and detectors").
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from siren_dist.constants import Array
from siren_dist.models.cosmology import Z_LIMIT, Cosmology, FlatW0Wa
from siren_dist.models.drift import draw_drifting, drift_parameters, drifted
from siren_dist.models.masses import GaussianMasses, MassLaw
from siren_dist.models.parameters import MERGER_RATE, Parameter, Values
from siren_dist.models.rates import MadauDickinson, RateLaw
from siren_dist.models.tensors import ArrayLibrary, Operand, Tensor

SPIN_LIMIT = 0.05
TIDE_LIMIT = 2000.0


@dataclass(frozen=True)
class Population:
    cosmology: Cosmology = field(default_factory=FlatW0Wa)
    rate: RateLaw = field(default_factory=MadauDickinson)
    masses: MassLaw = field(default_factory=GaussianMasses)

    name: ClassVar[str] = "bns"  # of its class of mergers
    rate_name: ClassVar[str] = "merger_rate"  # of the parameter that is its rate at z = 0
    rate_parameter: ClassVar[Parameter] = MERGER_RATE

    @property
    def classes(self) -> "Mapping[str, Population]":
        """The population of each class of merger that it holds."""
        return {self.name: self}

    @property
    def rates(self) -> dict[str, Parameter]:
        """Each class's merger rate at z = 0."""
        return {self.rate_name: self.rate_parameter}

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {**self.cosmology.parameters, **self.rate.parameters, **self.masses.parameters}

    @property
    def drift_parameters(self) -> dict[str, Parameter]:
        """Those that it can have. A model has only the ones that its truth or its priors name."""
        return drift_parameters(self.masses)

    def draw_masses(self, z: Array, truth: Values, rng: np.random.Generator) -> tuple[Array, Array]:
        """The source-frame masses of a merger at each redshift, the heavier first."""
        return draw_drifting(self.masses, lambda n, p: self.masses.draw(n, p, rng), z, truth, rng)

    def draw_bodies(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        """The spins and tides of `n` mergers, where they are not those of neutron stars."""
        return {}

    def leaves_matter(self, sources: Mapping[str, Array], truth: Values) -> np.ndarray:
        """Which of these simulated sources leave matter behind, without which there is no counterpart."""
        return np.ones(len(sources["redshift"]), bool)

    def mass_bounds(self, p: Values) -> tuple[float, float]:
        """The lightest and the heaviest source-frame mass in Msun, at any redshift and any of these values."""
        ends = [self.masses.bounds_msun(drifted(self.masses, p, z)) for z in (0.0, Z_LIMIT)]
        return min(float(np.min(low)) for low, _ in ends), max(float(np.max(high)) for _, high in ends)

    def yearly_per_volume(self, p: Values) -> Tensor:
        """Mergers a year in each Mpc^3 of `log_redshift_density`, at a local rate of 1 Gpc^-3 yr^-1."""
        return 1e-9 / np.exp(self.rate.log_rate(0.0, p))

    def log_redshift_density(
        self, z: Operand, distance: Operand, p: Values, xp: ArrayLibrary = np, hubble: Tensor | None = None
    ) -> Tensor:
        """ln of psi(z) / (1+z) dVc/dz in Mpc^3, given the luminosity distance at z, and c / H(z) if it is at hand.

        It is not normalised: the norm cancels between the events and the selection term.
        """
        hubble = self.cosmology.hubble_distance(z, p, xp) if hubble is None else hubble
        shell = 4 * np.pi / (1 + z) ** 3 * distance**2 * hubble
        return self.rate.log_rate(z, p, xp) + xp.log(shell)

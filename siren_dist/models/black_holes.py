"""The population of black-hole binaries: a cosmology, a rate law and a mass law, under names that start with `bbh_`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from siren_dist.models.black_hole_laws import TwoPeaks
from siren_dist.models.black_hole_masses import BlackHoleMassLaw
from siren_dist.models.parameters import Parameter, Values
from siren_dist.models.population import Population
from siren_dist.models.rates import MadauDickinson, RateLaw

PREFIX = "bbh_"

# GWTC-5 gives 38 Gpc^-3 yr^-1 at z = 0.2. Under the default rate law that is 23.4 at z = 0, as gwforge has it.
MERGER_RATE = Parameter("merger rate of black-hole binaries at z = 0", "Gpc-3 yr-1", 23.4, None, 0.0, 1e6)

# Where black holes differ from neutron stars. The truths are those of star formation (arXiv:1403.0007).
_RATE_DEFAULTS: dict[str, dict[str, Any]] = {
    "gamma": {"truth": 2.7, "prior": (-2.0, 8.0)},
    "kappa": {"truth": 2.9},
    "z_peak": {"truth": 1.9},
}


def prefixed(name: str, prefix: str = PREFIX) -> str:
    return prefix + name.removeprefix(PREFIX).removeprefix(prefix)


@dataclass(frozen=True)
class BlackHoleRate(RateLaw):
    """Any rate law, with a prefix before the names of its parameters."""

    law: RateLaw = field(default_factory=MadauDickinson)
    prefix: str = PREFIX

    @property
    def parameters(self) -> Mapping[str, Parameter]:  # type: ignore[override]
        built_in = MadauDickinson.parameters
        return {
            prefixed(name, self.prefix): replace(each, **_RATE_DEFAULTS[name]) if each is built_in.get(name) else each
            for name, each in self.law.parameters.items()
        }

    def log_rate(self, z: Any, p: Values, xp: Any = np) -> Any:
        return self.law.log_rate(z, {**p, **{name: p[prefixed(name, self.prefix)] for name in self.law.parameters}}, xp)


@dataclass(frozen=True)
class BlackHolePopulation(Population):
    """`rate` may be any rate law: its parameters get the prefix here."""

    masses: BlackHoleMassLaw = field(default_factory=TwoPeaks)  # type: ignore[assignment]

    name: ClassVar[str] = "bbh"
    rate_name: ClassVar[str] = "bbh_merger_rate"
    rate_parameter: ClassVar[Parameter] = MERGER_RATE

    def __post_init__(self) -> None:
        if not isinstance(self.rate, BlackHoleRate):
            object.__setattr__(self, "rate", BlackHoleRate(self.rate))

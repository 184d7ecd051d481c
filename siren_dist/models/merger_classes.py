"""Several classes of merger in one universe, with one cosmology and a merger rate for each.

Mixed binaries alone are held in the same way, since they too are simulated and fitted as one class among others.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from siren_dist.constants import Array
from siren_dist.models.cosmology import Z_LIMIT, FlatW0Wa
from siren_dist.models.detection_table import equal_mass
from siren_dist.models.parameters import Parameter, default_truth
from siren_dist.models.population import Population

CLASSES = ("bns", "nsbh", "bbh")  # a class's place here is its number of black holes
# Beyond these, no law is taken to reach: one star, two equal stars, and a hole.
HEAVIEST_STAR_MSUN, _HEAVIEST_PAIR_MSUN, LIGHTEST_HOLE_MSUN = 3.0, 2.5, 1.9
_EXTREME_COSMOLOGIES = ((20.0, 0.1), (140.0, 0.5))  # H0 and Om0, at the ends of the default priors
_NEGLIGIBLE = 1e-3  # of an event's likelihood
# Gpc^-3 yr^-1. Each reaches well beyond the range that GWTC-5 allows.
_RATE_PRIORS = {"bns": (1.0, 2000.0), "nsbh": (0.5, 500.0), "bbh": (1.0, 500.0)}


@dataclass(frozen=True)
class MergerClasses(Population):
    """Its own `rate` and `masses` are not read. The merger rates are ordinary parameters, which a sampler draws."""

    members: tuple[Population, ...] = ()

    rate_name: ClassVar[str] = ""  # no rate is integrated out

    @property
    def classes(self) -> Mapping[str, Population]:
        return {member.name: member for member in self.members}

    @property
    def rates(self) -> dict[str, Parameter]:
        """Among several classes each is free by default, since their ratios say which class an event is of."""
        if len(self.members) == 1:
            return self.members[0].rates
        return {
            each.rate_name: replace(each.rate_parameter, prior=("loguniform", *_RATE_PRIORS[each.name]))
            for each in self.members
        }

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {name: each for member in self.members for name, each in member.parameters.items()} | self.rates

    @property
    def drift_parameters(self) -> dict[str, Parameter]:
        return {name: each for member in self.members for name, each in member.drift_parameters.items()}


def possible_classes(mass_1: Array, mass_2: Array, distance: Array, weight: Array) -> list[str]:
    """The classes that a wave could be of in any cosmology, from weighted points of its likelihood.

    They have detector-frame masses in Msun, and the distance in Mpc. The rest need not be computed.
    """
    least, most = extreme_stretches(distance)
    reaches = {
        "bns": equal_mass(mass_1, mass_2) < _HEAVIEST_PAIR_MSUN * most,
        "nsbh": mass_2 < HEAVIEST_STAR_MSUN * most,
        "bbh": mass_2 > LIGHTEST_HOLE_MSUN * least,
    }
    return [name for name in CLASSES if weight[reaches[name]].sum() > _NEGLIGIBLE * weight.sum()]


def extreme_stretches(distance: Array) -> list[Array]:
    """The least and the greatest 1+z at these distances in Mpc."""
    return [1 + np.interp(distance, *_redshifts(*cosmology)) for cosmology in _EXTREME_COSMOLOGIES]


@functools.cache
def _redshifts(hubble_constant: float, matter: float) -> tuple[Array, Array]:
    """Distances in Mpc, and their redshifts."""
    z = np.geomspace(1e-4, Z_LIMIT, 200)
    return FlatW0Wa().luminosity_distance(z, default_truth() | {"H0": hubble_constant, "Om0": matter}), z

"""What a hierarchical fit assumes: a population, an EM model, a prior on each hyperparameter, and the errors."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from siren_dist.constants import Array, InputError
from siren_dist.inference.priors import Fixed, Prior, parse_prior
from siren_dist.models.cosmology import Z_LIMIT
from siren_dist.models.detection import EMModel, NoCounterpart
from siren_dist.models.drift import drifted_ranges, drifts
from siren_dist.models.follow_up import FollowUp
from siren_dist.models.kilonova import LOG_FLUX_PER_MAGNITUDE
from siren_dist.models.masses import MassExtent
from siren_dist.models.measurement import Measurement
from siren_dist.models.merger_classes import MergerClasses
from siren_dist.models.parameters import SCATTERS, SYSTEMATICS, Parameter, Values, named
from siren_dist.models.population import Population
from siren_dist.models.tensors import ArrayLibrary, Tensor


def counterpart_parameters(em: EMModel, counts: bool) -> dict[str, Parameter]:
    """The model's own. A lone burst's `jet_fraction` cancels, unless the fit `counts` mergers."""
    return em.parameters | (named("jet_fraction") if counts and em.burst_channel else {})


class OutsideKnowledge(Protocol):
    """What other probes know of the parameters."""

    def log_density(self, values: Values, xp: ArrayLibrary = np) -> Tensor: ...


@dataclass(frozen=True)
class Hypermodel:
    em: EMModel
    priors: Mapping[str, Prior]
    measurement: Measurement
    population: Population = field(default_factory=Population)
    follow_up: FollowUp = field(default_factory=FollowUp)
    mergers: str = "bright"  # or counted, or all: what the fit takes of the waves with no counterpart
    rate_prior: Prior | None = None  # of the local merger rate, if the number of events is data too
    refinement: int = 1  # of the grids in mass and of those of dark events, to test them
    z_top: float = Z_LIMIT  # its tables end here, beyond all that the fit's events and selection terms reach
    selection_nodes: int = 32  # in redshift
    follow_ups: tuple[FollowUp, ...] = ()  # one for each selection term. If there are none, `follow_up` serves all.
    timed: bool = False  # of `MergerClasses`: the observing time is known, and the number of events is data too
    outside: "OutsideKnowledge | None" = None  # it multiplies the posterior, and is no part of the likelihood

    @classmethod
    def build(
        cls,
        em: EMModel,
        priors: Mapping[str, Any] | None = None,
        measurement: Measurement | None = None,
        fixed: Mapping[str, float] | None = None,
        truth: Mapping[str, float] | None = None,
        population: Population | None = None,
        follow_up: FollowUp | None = None,
        mergers: str = "bright",
        timed: bool = False,
    ) -> "Hypermodel":
        """Give each parameter its value in `fixed`, or its prior in `priors`, or its default prior.

        One with no default prior is fixed at its value in `truth`. Names that the model lacks are passed over.
        """
        chosen = {name: spec for name, spec in {**(priors or {}), **(fixed or {})}.items() if spec is not None}
        population, parsed = population or Population(), {}
        rate_name = population.rate_name
        rate = parse_prior(rate_name, chosen[rate_name], population.rate_parameter) if rate_name in chosen else None
        counts = mergers != "bright" or rate is not None or timed
        if_named = population.drift_parameters | SYSTEMATICS
        optional = {name: each for name, each in if_named.items() if name in chosen or name in (truth or {})}
        optional |= named(*(name for name in SCATTERS if name in chosen))
        for name, parameter in (population.parameters | counterpart_parameters(em, counts) | optional).items():
            default = parameter.prior or (truth or {}).get(name, parameter.truth)
            parsed[name] = parse_prior(name, chosen.get(name, default), parameter)
        errors, watching = measurement or Measurement(), follow_up or FollowUp()
        return cls(em, parsed, errors, population, watching, mergers, rate, timed=timed)

    @property
    def counts(self) -> bool:
        """Whether it matters how rare counterparts are, and not only which mergers have one."""
        return self.mergers != "bright" or self.takes_time

    @property
    def takes_time(self) -> bool:
        """Whether the number of events in the observing time is data."""
        return self.timed or self.rate_prior is not None

    @property
    def has_classes(self) -> bool:
        """Whether it is of mixed binaries or of several classes, and so is fitted through `of_class`."""
        return isinstance(self.population, MergerClasses)

    def of_class(self, name: str) -> "Hypermodel":
        """The model of one class of its mergers, without the merger rates."""
        population = self.population.classes[name]
        own = population.parameters | population.drift_parameters
        others = (self.population.parameters | self.population.drift_parameters).keys() - own.keys()
        others |= self.em_parameters.keys() if name == "bbh" else set()
        em = self.em if name == "bns" else self.em.without_mass_limit() if name == "nsbh" else NoCounterpart()
        priors = {key: prior for key, prior in self.priors.items() if key not in others}
        return replace(self, em=em, priors=priors, population=population, outside=None)

    @property
    def em_parameters(self) -> dict[str, Parameter]:
        return counterpart_parameters(self.em, self.counts)

    @property
    def all_priors(self) -> dict[str, Prior]:
        """With that of the merger rate, which the engines integrate out and no sampler sees."""
        return {**self.priors, **({self.population.rate_name: self.rate_prior} if self.rate_prior else {})}

    @property
    def inferred(self) -> tuple[str, ...]:
        """The parameters that get a posterior: the free ones, and the merger rate."""
        return tuple(name for name, prior in self.all_priors.items() if not isinstance(prior, Fixed))

    @property
    def free(self) -> tuple[str, ...]:
        return tuple(name for name, prior in self.priors.items() if not isinstance(prior, Fixed))

    @property
    def fixed(self) -> dict[str, float]:
        return {name: prior.low for name, prior in self.priors.items() if isinstance(prior, Fixed)}

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        return {name: (prior.low, prior.high) for name, prior in self.priors.items()}

    @property
    def middle(self) -> dict[str, float]:
        """Every parameter at the median of its prior."""
        return {name: float(prior.from_unit(np.array([0.5]))[0]) for name, prior in self.priors.items()}

    @property
    def tabulates_masses(self) -> bool:
        """Whether bright events and selection terms read a `ChirpTable`. Plain Gaussians have closed forms instead."""
        return self.em.depends_on_mass or not self.population.masses.is_gaussian

    @cached_property
    def drifts(self) -> tuple[str, ...]:
        """The parameters of the mass law that change with redshift."""
        laws = [each.masses for each in self.population.classes.values()]
        return tuple(dict.fromkeys(name for law in laws for name in drifts(law, self.ranges)))

    @cached_property
    def mass_extent(self) -> MassExtent:
        """What the mass law can be, anywhere in the priors and at any redshift."""
        return self.population.masses.extent(drifted_ranges(self.population.masses, self.ranges))

    @cached_property
    def sharpest_fading(self) -> float:
        """The least range of ln(distance) over which a kilonova's probability can fall, anywhere in the priors."""
        scatter = self.ranges["kilonova_scatter"][0] if self.em.kilonova_channel else np.inf
        return LOG_FLUX_PER_MAGNITUDE * scatter / 2

    def of_term(self, index: int) -> "Hypermodel":
        """The model of one selection term and its events: `follow_up` is that term's own."""
        return self._of_terms[index] if self.follow_ups else self

    @cached_property
    def _of_terms(self) -> "list[Hypermodel]":
        return [replace(self, follow_up=each, follow_ups=()) for each in self.follow_ups]

    def measured_at(self, values: Mapping[str, float]) -> Measurement:
        """Its measurement, with the scatters that have priors at these values."""
        scatters: dict[str, Any] = {name: values[name] for name in SCATTERS if name in self.priors}
        return replace(self.measurement, **scatters)

    def fixed_at(self, values: Mapping[str, float]) -> "Hypermodel":
        """The same model with these of its parameters held at these values."""
        held = {name: Fixed(values[name], values[name]) for name in self.priors if name in values}
        return replace(self, priors={**self.priors, **held})

    def require_free(self) -> None:
        if not self.free:
            raise InputError("Every hyperparameter is fixed: give at least one a prior, such as priors.H0=[20,140].")

    def from_unit(self, unit: Array) -> dict[str, Array]:
        """The free parameters at points (n, free) of the prior's unit cube."""
        return {name: self.priors[name].from_unit(unit[:, k]) for k, name in enumerate(self.free)}

    def draw(self, rng: np.random.Generator) -> dict[str, float]:
        """One value of every parameter, from the priors."""
        drawn = self.from_unit(rng.random((1, len(self.free))))
        return self.fixed | {name: float(values[0]) for name, values in drawn.items()}

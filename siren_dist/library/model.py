"""`Model`: what is out there, and what is unknown of it."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

from siren_dist.choices.counterparts import (
    Channels,
    choose_counterpart,
    counterpart_label,
    counterpart_recipe,
    takes_any,
)
from siren_dist.choices.limits import LIMITS, checked
from siren_dist.choices.model_checks import check_classes, check_model
from siren_dist.choices.populations import choose_population, chosen_sources, law_recipes
from siren_dist.choices.recipes import (
    choose,
    construct,
    unknown_key,
)
from siren_dist.constants import InputError
from siren_dist.inference.model import Hypermodel, counterpart_parameters
from siren_dist.inference.priors import is_number, parse_prior
from siren_dist.library.display import Shown
from siren_dist.models.detection import Neglect
from siren_dist.models.follow_up import THRESHOLDS, FollowUp
from siren_dist.models.measurement import HIRATA_LENSING, Measurement
from siren_dist.models.merger_classes import MergerClasses
from siren_dist.models.parameters import OPTIONAL, PARAMETERS, SCATTERS, Parameter, by_entry, default_truth

if TYPE_CHECKING:
    import pandas as pd


class Model(Shown):
    """What is out there, and what is unknown of it. It is the truth in `simulate`, and is fitted in `Likelihood`.

    Each law is a built-in name, the path of a YAML file, or a class or an object of your own.

    Parameters
    ----------
    sources : str or sequence of str
        The class of merger, or several: ``"bns"``, two neutron stars; ``"nsbh"``, a star and a black hole; ``"bbh"``,
        two black holes.
    counterpart : optional
        The EM model, ``"gaussian"`` by default. Two channels are ``"BURST+kilonova"``, or a pair of objects.
        ``"none"`` is for waves alone. It is the default if `sources` has ``"bbh"``.
    cosmology, mass_law, rate_law : optional
        By default ``"flat_w0wa"``, ``"gaussian"`` and ``"madau_dickinson"``. The last two are the neutron stars'.
    bbh : mapping, optional
        The black holes' `mass_law` and `rate_law`: by default ``"two_peaks"`` and ``"madau_dickinson"``.
    nsbh : mapping, optional
        Likewise for mixed binaries: the hole's `mass_law`, ``"power_law"`` by default, and `rate_law`. Their star has
        the neutron stars' `mass_law`.
    measurement : mapping or path, optional
        The keys of the command's `measurement`, and `redshift_error`. A fit to a simulated catalog takes the ones
        that are left out from that catalog.
    priors : mapping, optional
        By parameter: a number that fixes it, ``[low, high]``, ``["loguniform", low, high]`` or
        ``["normal", mean, std]``. The others have their default priors, or are fixed at the catalog's truth.
        NAME_drift lets a parameter of a mass law change with redshift, as NAME + NAME_drift z / (1+z).

    Attributes
    ----------
    parameters : dict of str to Parameter
        The meaning, the unit, the default truth and the default prior of each.

    Raises
    ------
    InputError
        If a choice, a key or a prior is at fault.
    """

    def __init__(
        self,
        *,
        sources: str | Sequence[str] = "bns",
        counterpart: Any = None,
        cosmology: Any = None,
        mass_law: Any = None,
        rate_law: Any = None,
        bbh: Any = None,
        nsbh: Any = None,
        measurement: Any = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        self._arguments = {name: value for name, value in locals().items() if name != "self"}
        self.sources = chosen_sources(sources)
        self.population = choose_population(self.sources, cosmology, mass_law, rate_law, bbh=bbh, nsbh=nsbh)
        self.classes = self.population.classes
        if counterpart is None:
            counterpart = "none" if "bbh" in self.classes else "gaussian"
        self.counterpart = choose_counterpart(counterpart)
        self.label = counterpart_label(counterpart, self.counterpart)
        if self.sources == "bbh" and any(self.channels):
            raise InputError("Two black holes have no counterpart: with sources=bbh, leave `counterpart` out.")
        self.measurement = _measurement_keys(measurement)
        self.priors = self._checked_priors(priors or {})

    def _checked_priors(self, priors: Mapping[str, Any]) -> dict[str, Any]:
        if not isinstance(priors, Mapping):
            raise InputError(f"priors is {priors!r}: give a mapping, such as {{'H0': [20, 140]}}.")
        known = self.possible_parameters
        priors = by_entry(priors, known, are_truths=False)
        if unknown := [name for name in priors if name not in known]:
            if unknown[0] in PARAMETERS:
                raise InputError(f"This model has no {unknown[0]}: leave out its prior, or change the model's laws.")
            raise unknown_key("priors", unknown[0], known)
        return {name: parse_prior(name, spec, known[name]).spec for name, spec in priors.items() if spec is not None}

    def replace(self, **changes: Any) -> "Model":
        """The same model, but for these arguments.

        Parameters
        ----------
        **changes
            Arguments of `Model`. `priors` replaces all the priors that this model was given.

        Returns
        -------
        Model
        """
        return Model(**(self._arguments | changes))

    def with_priors_among(self, priors: Mapping[str, Any]) -> "Model":
        """With those of these priors that are of its own parameters."""
        known = self.possible_parameters
        priors = by_entry(priors, known, are_truths=False)
        return self.replace(priors={name: spec for name, spec in priors.items() if name in known})

    @property
    def parameters(self) -> dict[str, Parameter]:
        own = self.population.parameters | counterpart_parameters(self.counterpart, counts=False)
        return own | {name: self.possible_parameters[name] for name in self.priors if name not in own}

    @property
    def possible_parameters(self) -> dict[str, Parameter]:
        """With those that a fit has only if it counts mergers, or if they are given a truth or a prior."""
        optional = {name: each for name, each in OPTIONAL.items() if name != "merger_rate"}
        optional |= self.population.rates | self.population.drift_parameters
        return self.population.parameters | counterpart_parameters(self.counterpart, counts=True) | optional

    @property
    def channels(self) -> Channels:
        return Channels.of(self.counterpart)

    @property
    def usual_mergers(self) -> str:
        """The default of `mergers`."""
        return "bright" if any(self.channels) and len(self.classes) == 1 else "all"

    @property
    def rate_priors(self) -> list[str]:
        """The merger rates whose priors make the number of events data, and so need an observing time.

        Among several classes there is none: their rates are always fitted, and with no time only in their ratios.
        """
        return [name for name in self.population.rates if name in self.priors and len(self.classes) == 1]

    def takes_time(self, mergers: str, has_time: bool) -> bool:
        """Whether the number of events is data, in a catalog whose observing time is known or not."""
        return bool(self.rate_priors) or (has_time and len(self.classes) > 1 and mergers != "bright")

    def for_bright_events(self) -> "Model":
        """With the usual counterpart, if it has a neutron star and has no counterpart only by default."""
        is_by_default = self._arguments["counterpart"] is None and self.sources != "bbh"
        return self.replace(counterpart="gaussian") if is_by_default else self

    def recipes(self) -> dict[str, Any]:
        """Each of its models as a YAML file would name it, by the command's key."""
        return {"counterpart": counterpart_recipe(self.counterpart), **law_recipes(self.population)}

    def true_values(self, truth: Mapping[str, Any], counts: bool = False) -> dict[str, float]:
        """The simulated value of every parameter: that in `truth`, or its default. `counts` is as in `Hypermodel`."""
        known = {name: PARAMETERS[name] for name in THRESHOLDS} | self.possible_parameters
        truth = by_entry(truth, known, are_truths=True)
        for name, value in truth.items():
            if name in SCATTERS:
                raise InputError(f"truth.{name} is a key of its own: write measurement.{name}={value}.")
            if name not in known:
                if name in PARAMETERS:
                    raise InputError(
                        f"truth.{name} is set, but the true counterpart has no {name}, nor has the true population: "
                        "change `counterpart`, its options or the laws."
                    )
                raise unknown_key("truth", name, (x for x in known if x not in SCATTERS))
            low, high = known[name].lower, known[name].upper
            if not (is_number(value) and low <= value <= high):
                raise InputError(f"truth.{name} is {value}, but the model holds only from {low:g} to {high:g}.")
        parameters = self.parameters | counterpart_parameters(self.counterpart, counts)
        values = {name: parameter.truth for name, parameter in parameters.items()}
        values |= {name: getattr(self.measured(), name) for name in SCATTERS if name in values}
        values |= default_truth(self.population.rates) | {name: float(x) for name, x in truth.items()}
        for rate in self.population.rates:
            checked(rate, values[rate], *LIMITS["merger_rate"])
        return values

    def measured(self, otherwise: Measurement | None = None) -> Measurement:
        """The measurement's errors. Those that the model does not state are as in `otherwise`, or the defaults."""
        return replace(otherwise or Measurement(), **self.measurement)

    def hypermodel(
        self,
        truth: Mapping[str, float],
        follow_ups: Sequence[FollowUp],
        mergers: str,
        measurement: Measurement | None = None,
        searched: bool = False,
        has_time: bool = False,
    ) -> Hypermodel:
        """What an engine takes for a fit of this model, checked.

        Parameters
        ----------
        truth : mapping
            The values of the parameters that have no prior.
        follow_ups : sequence of FollowUp
            One for all the selection terms, or one for each.
        mergers : str
            What the fit takes of the waves with no counterpart.
        measurement : Measurement, optional
            That of a simulated catalog.
        searched : bool
            Whether the catalog's waves were searched for kilonovae.
        has_time : bool
            Whether the catalog's observing time is known.
        """
        # A scatter that the fit infers is at the top of its prior here.
        tops: dict[str, Any] = {
            name: parse_prior(name, self.priors[name]).high for name in SCATTERS if name in self.priors
        }
        assumed = replace(self.measured(measurement), **tops)
        timed = isinstance(self.population, MergerClasses) and self.takes_time(mergers, has_time)
        own: dict[str, Any] = {"truth": truth, "population": self.population, "mergers": mergers, "timed": timed}
        model = Hypermodel.build(self.counterpart, self.priors, assumed, **own)
        follow_ups = [_assumed_follow_up(each, model, searched) for each in follow_ups]
        model = replace(model, follow_up=follow_ups[0], follow_ups=tuple(follow_ups) * (len(set(follow_ups)) > 1))
        check_classes(self.classes, mergers)
        check_model(model)
        if not model.free:
            beside = f", beside {self.population.rate_name}" * bool(model.rate_prior)
            raise InputError(f"The priors fix every parameter of {self.label}: leave at least one free{beside}.")
        return model

    def _facts(self) -> Mapping[str, Any]:
        laws = {key: recipe["_target_"].rpartition(".")[2] for key, recipe in law_recipes(self.population).items()}
        return {"sources": self.sources, "counterpart": self.label} | laws | self.measurement

    def _table(self) -> "pd.DataFrame":
        import pandas as pd

        rows = {
            name: (
                each.long_name,
                each.units,
                each.truth,
                str(self.priors.get(name, list(each.prior or ()) or "fixed")),
            )
            for name, each in self.parameters.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index", columns=["meaning", "unit", "default truth", "prior"])


def _measurement_keys(given: Any) -> dict[str, Any]:
    if isinstance(given, Measurement):
        return asdict(given)
    keys = {} if given is None else dict(choose(given, "measurement", {}))
    if keys.get("lensing_law") == "hirata":
        keys.setdefault("lensing", HIRATA_LENSING)
    construct(Measurement, keys, "measurement")
    return keys


def _assumed_follow_up(follow_up: FollowUp, model: Hypermodel, searched: bool) -> FollowUp:
    """With all the mergers, a fit is told which waves were searched, and not by what rule.

    A model that does not ask what the counterpart was has no monitor: its `jet_fraction` is the whole of the chance.
    """
    if model.mergers == "all":
        follow_up = replace(follow_up, max_area=None)
    if model.counts and takes_any(model) and (isinstance(model.em, Neglect) or searched):
        return replace(follow_up, monitored_share=1.0, burst_redshift_share=1.0)
    return follow_up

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
from siren_dist.choices.model_checks import check_model
from siren_dist.choices.recipes import (
    choose,
    chosen_object,
    construct,
    default_of,
    group_recipes,
    recipe_of,
    unknown_key,
)
from siren_dist.constants import InputError
from siren_dist.inference.model import Hypermodel, counterpart_parameters
from siren_dist.inference.priors import is_number, parse_prior
from siren_dist.library.display import Shown
from siren_dist.models.black_hole_masses import BlackHoleMassLaw
from siren_dist.models.black_holes import BlackHolePopulation, BlackHoleRate
from siren_dist.models.cosmology import Cosmology
from siren_dist.models.detection import Neglect
from siren_dist.models.follow_up import THRESHOLDS, FollowUp
from siren_dist.models.masses import MassLaw
from siren_dist.models.measurement import HIRATA_LENSING, Measurement
from siren_dist.models.parameters import OPTIONAL, PARAMETERS, SCATTERS, Parameter, by_entry
from siren_dist.models.population import Population
from siren_dist.models.rates import RateLaw

if TYPE_CHECKING:
    import pandas as pd


class Model(Shown):
    """What is out there, and what is unknown of it. It is the truth in `simulate`, and is fitted in `Likelihood`.

    Each law is a built-in name, the path of a YAML file, or a class or an object of your own.

    Parameters
    ----------
    sources : str
        The class of merger: ``"bns"``, two neutron stars, or ``"bbh"``, two black holes.
    counterpart : optional
        The EM model, ``"gaussian"`` by default. Two channels are ``"BURST+kilonova"``, or a pair of objects.
        ``"none"`` is for waves alone, as those of black holes always are.
    cosmology, mass_law, rate_law : optional
        By default ``"flat_w0wa"``, ``"gaussian"`` and ``"madau_dickinson"``. The last two are the neutron stars'.
    bbh : mapping, optional
        The black holes' `mass_law` and `rate_law`: by default ``"two_peaks"`` and ``"madau_dickinson"``.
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
        sources: str = "bns",
        counterpart: Any = None,
        cosmology: Any = None,
        mass_law: Any = None,
        rate_law: Any = None,
        bbh: Any = None,
        measurement: Any = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        self._arguments = {name: value for name, value in locals().items() if name != "self"}
        self.sources = one_class(sources)
        background = _law(cosmology, "cosmology", "flat_w0wa", Cosmology)
        if self.sources == "bbh":
            counterpart = "none" if counterpart is None else counterpart
            self.population: Population = _black_holes(background, bbh, mass_law=mass_law, rate_law=rate_law)
        elif bbh is not None:
            raise InputError('`bbh` holds the laws of black holes: add sources="bbh", or leave it out.')
        else:
            rate = _law(rate_law, "rate_law", "madau_dickinson", RateLaw)
            self.population = Population(background, rate, _law(mass_law, "mass_law", "gaussian", MassLaw))
        self.counterpart = choose_counterpart("gaussian" if counterpart is None else counterpart)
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
        optional[self.population.rate_name] = self.population.rate_parameter
        optional |= self.population.drift_parameters
        return self.population.parameters | counterpart_parameters(self.counterpart, counts=True) | optional

    @property
    def channels(self) -> Channels:
        return Channels.of(self.counterpart)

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
        rate = self.population.rate_name
        values |= {rate: self.population.rate_parameter.truth} | {name: float(x) for name, x in truth.items()}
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
        """
        # A scatter that the fit infers is at the top of its prior here.
        tops: dict[str, Any] = {
            name: parse_prior(name, self.priors[name]).high for name in SCATTERS if name in self.priors
        }
        assumed = replace(self.measured(measurement), **tops)
        model = Hypermodel.build(
            self.counterpart, self.priors, assumed, truth=truth, population=self.population, mergers=mergers
        )
        follow_ups = [_assumed_follow_up(each, model, searched) for each in follow_ups]
        model = replace(model, follow_up=follow_ups[0], follow_ups=tuple(follow_ups) * (len(set(follow_ups)) > 1))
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


def law_recipes(population: Population) -> dict[str, Any]:
    laws = {"cosmology": population.cosmology, "mass_law": population.masses, "rate_law": population.rate}
    if isinstance(population.rate, BlackHoleRate):
        laws = {
            "cosmology": population.cosmology,
            "bbh.mass_law": population.masses,
            "bbh.rate_law": population.rate.law,
        }
    return {key: recipe_of(law) for key, law in laws.items()}


def one_class(sources: Any) -> str:
    """The name of a class of mergers, which may stand alone in a list."""
    names = list(sources) if isinstance(sources, list | tuple) else [sources]
    if len(names) != 1 or names[0] not in ("bns", "bbh"):
        raise InputError(f"sources is {sources!r}: give one class of mergers, bns or bbh.")
    return names[0]


def _law(choice: Any, key: str, default: str, base: type, group: str = "") -> Any:
    return chosen_object(default if choice is None else choice, key, group_recipes(group or key), base)


def _black_holes(cosmology: Cosmology, bbh: Any, **of_neutron_stars: Any) -> BlackHolePopulation:
    for key, choice in of_neutron_stars.items():
        if choice is not None:
            raise InputError(f"`{key}` is that of neutron stars: give the black holes' as bbh={{'{key}': ...}}.")
    keys = {} if bbh is None else choose(bbh, "bbh", {})
    if unknown := [key for key in keys if key not in of_neutron_stars]:
        raise unknown_key("bbh", unknown[0], of_neutron_stars)
    masses = _law(keys.get("mass_law"), "bbh.mass_law", default_of("bbh.mass_law"), BlackHoleMassLaw, "bbh/mass_law")
    rate = _law(keys.get("rate_law"), "bbh.rate_law", default_of("bbh.rate_law"), RateLaw, "rate_law")
    return BlackHolePopulation(cosmology, rate, masses)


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

"""The same catalogs, fitted once with every assumption right and then with one wrong at a time."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from siren_dist.choices.counterparts import KNOWN, choose_counterpart
from siren_dist.choices.populations import hole_laws
from siren_dist.choices.recipes import choose, group_recipes
from siren_dist.constants import InputError
from siren_dist.experiments.bias import Bias
from siren_dist.experiments.fits import FitPlan
from siren_dist.experiments.mistakes import Mistakes
from siren_dist.inference.model import Hypermodel
from siren_dist.library.catalog import Catalog
from siren_dist.library.model import Model
from siren_dist.library.simulation import Simulation, Truth
from siren_dist.models.black_hole_laws import PowerLawPeak
from siren_dist.models.black_hole_masses import BlackHoleMassLaw
from siren_dist.models.drift import DRIFT
from siren_dist.models.jets import TopHatJet
from siren_dist.models.masses import MassLaw
from siren_dist.models.mixed_binaries import HoleAndStar
from siren_dist.models.parameters import Parameter

REFERENCE = "reference"


class Mistake(NamedTuple):
    key: str  # under `budget`
    words: str  # what the fit assumes, or why it does not apply
    changes: Mapping[str, Any] = {}  # to the reference's `Model`; none if it does not apply
    owner: str = ""  # of its mass law, if the reference has several

    @property
    def name(self) -> str:
        """That of its fit."""
        return f"{self.owner}_{self.key}" if self.owner else self.key


def _of_the_counterpart(asked: Mistakes, reference: Model) -> Iterator[Mistake]:
    burst = reference.counterpart.burst_channel
    if asked.selection and any(reference.channels):
        wrong = choose_counterpart(asked.selection, "budget.selection")
        yield Mistake("selection", f"the EM model {asked.selection}", {"counterpart": wrong})
    elif asked.selection:
        yield Mistake("selection", "there is no counterpart")
    if asked.jet and burst:
        jet = asked.jet if asked.jet != "another" else "gaussian" if isinstance(burst, TopHatJet) else "top_hat"
        own = reference.recipes()["counterpart"]
        kept = {key: x for key, x in own.items() if key in ("kilonova", "redshift_limits", "mass_limit")}
        yield Mistake(
            "jet",
            f"the jet {jet}",
            {"counterpart": {**choose(jet, "budget.jet", group_recipes("counterpart")), **kept}},
        )
    elif asked.jet:
        yield Mistake("jet", "the counterpart has no burst")


class _Law(NamedTuple):
    """One of the reference's mass laws."""

    owner: str  # bbh, nsbh for a mixed binary's hole, or stars for the one law of all neutron stars
    law: MassLaw | BlackHoleMassLaw
    parameters: Mapping[str, Parameter]  # by the names that they have in the fit

    @property
    def built_in(self) -> Mapping[str, Any]:
        return group_recipes("mass_law") if self.owner == "stars" else hole_laws(self.owner)


def _mass_laws(reference: Model) -> list[_Law]:
    laws = {}
    for name, population in reference.classes.items():
        masses, owner = population.masses, "stars" if name == "bns" else name
        if isinstance(masses, HoleAndStar):
            laws["stars"] = _Law("stars", masses.star, masses.star.parameters)
            own = {key: each for key, each in masses.parameters.items() if key not in masses.star.parameters}
            laws[owner] = _Law(owner, masses.hole, own)
        else:
            laws[owner] = _Law(owner, masses, masses.parameters)
    return list(laws.values())


def _another_law(asked: str, true: _Law, reference: Model) -> Mistake:
    if isinstance(true.law, MassLaw):
        law = asked if asked != "another" else "uniform" if true.law.is_gaussian else "gaussian"
        return Mistake("mass_law", f"the mass law {law}", {"mass_law": law})
    law = asked if asked != "another" else "two_peaks" if isinstance(true.law, PowerLawPeak) else "power_law_peak"
    rate_law = reference.recipes()[f"{true.owner}.rate_law"]
    return Mistake("mass_law", f"the mass law {law}", {true.owner: {"mass_law": law, "rate_law": rate_law}})


def _denied_drift(share: float, true: _Law, reference: Model, truth: Truth) -> Mistake:
    """The catalogs are shared. So if their law does not drift, the fit is wrong the other way: its own law does."""
    drifts = [name + DRIFT for name in true.parameters]
    if any(map(truth.get, drifts)):
        return Mistake("drift", "no drift", {"priors": {name: 0.0 for name in drifts if name in truth}})
    if inferred := [name for name in drifts if isinstance(reference.priors.get(name), list)]:
        return Mistake("drift", f"priors.{inferred[0]} infers it, and its truth is 0")
    masses = [name for name, each in true.parameters.items() if each.units == "Msun"]
    peaks = [name for name in masses if name.endswith("_mean")]
    if not masses:
        return Mistake("drift", "no parameter of the mass law is a mass, and the truth has no drift")
    words = f"{'peaks' if peaks else 'masses'} that drift {100 * share:+g}% z/(1+z) off"
    return Mistake("drift", words, {"priors": {name + DRIFT: -share * truth[name] for name in peaks or masses}})


def _missing_peak(asked: str, true: _Law, truth: Truth) -> Mistake:
    shares = [name for name in true.parameters if name.endswith("_share") and 0 < truth[name] < 1]
    if not shares and asked == "weakest":
        return Mistake("peak", "the mass law has no peak with a share of its own")
    name = min(shares, key=truth.__getitem__) if asked == "weakest" else asked
    return Mistake("peak", f"{name} = 0, for {truth[name]:g}", {"priors": {name: 0.0}})


def _of_the_masses(asked: Mistakes, reference: Model, truth: Truth) -> Iterator[Mistake]:
    """For each mass law. A law that is named serves each class that has it built in, and a user's file the first."""
    laws = _mass_laws(reference)
    if asked.drift and not abs(asked.drift) < 1:
        raise InputError(f"budget.drift is {asked.drift:g}: give a share of the masses, between -1 and 1.")
    shares = [name for each in laws for name in each.parameters if name.endswith("_share") and truth[name]]
    if asked.peak and asked.peak not in ("weakest", *shares):
        raise InputError(f"budget.peak is {asked.peak}: give one of {', '.join(['weakest', *shares])}, or null.")
    replaced = [each for each in laws if asked.mass_law in ("another", *each.built_in)] or laws[:1]
    for true in laws:
        own = []
        if asked.mass_law and true in replaced:
            own.append(_another_law(asked.mass_law, true, reference))
        if asked.drift:
            own.append(_denied_drift(asked.drift, true, reference, truth))
        if asked.peak and asked.peak in ("weakest", *true.parameters):
            own.append(_missing_peak(asked.peak, true, truth))
        yield from (each._replace(owner=true.owner * (len(laws) > 1)) for each in own)


def _of_the_measurement(asked: Mistakes, reference: Model, simulation: Simulation) -> Iterator[Mistake]:
    true, truth = simulation.observing.measurement, simulation.truth
    if asked.calibration:
        scale = truth.get("distance_scale", 1.0) / (1 + asked.calibration)
        yield Mistake(
            "calibration", f"distances {100 * asked.calibration:+g}% off", {"priors": {"distance_scale": scale}}
        )
    for name, unit in (("peculiar_velocity", " km/s"), ("lensing", " z" * (true.lensing_law == "linear"))):
        if (size := getattr(asked, name)) is None:
            continue
        assumed = {name: size} | ({"peculiar_velocity_measured": 0.0} if name == "peculiar_velocity" else {})
        if name == "peculiar_velocity" and not any(reference.channels):
            yield Mistake(name, "no redshift is measured")
        elif name in reference.priors:
            yield Mistake(name, f"priors.{name} infers it")
        elif all(getattr(true, key) == value for key, value in assumed.items()):
            yield Mistake(name, f"measurement.{name} is {size:g} too")
        else:
            words = f"{size:g}{unit}, for {getattr(true, name):g}"
            yield Mistake(name, words, {"measurement": reference.measurement | assumed})
    if asked.viewing_angle_offset and true.viewing_angle_share:
        offset = truth.get("viewing_angle_offset", 0.0) - asked.viewing_angle_offset
        words = f"angles {asked.viewing_angle_offset:+g} deg off"
        yield Mistake("viewing_angle_offset", words, {"priors": {"viewing_angle_offset": offset}})
    elif asked.viewing_angle_offset:
        yield Mistake("viewing_angle_offset", "no angle is measured (measurement.viewing_angle_share)")


class Budget(Bias):
    """`priors` are all the user's, of which each wrong model takes those of its own parameters."""

    def __init__(
        self, simulation: Simulation, plan: FitPlan, realizations: int, asked: Mistakes, priors: Mapping[str, Any]
    ) -> None:
        if len(plan.models) != 1:
            raise InputError("experiment=budget needs one reference fit, with H0 free: give at most one of em_models.")
        if plan.engine.selection != "table":
            raise InputError(f"experiment=budget cannot use engine={plan.engine.name}: use engine=marginal.")
        ((self._label, reference),) = plan.models.items()
        self.mistakes = [
            *_of_the_counterpart(asked, reference),
            *_of_the_masses(asked, reference, simulation.truth),
            *_of_the_measurement(asked, reference, simulation),
        ]
        models = {REFERENCE: reference}
        for name, key, changes in ((each.name, each.key, each.changes) for each in self.mistakes if each.changes):
            try:
                wrong = reference.replace(**{**changes, "priors": None})
                models[name] = wrong.with_priors_among({**priors, **changes.get("priors", {})})
            except InputError as error:
                raise InputError(f"budget.{key}: {error}") from None
        super().__init__(simulation, replace(plan, models=models), realizations)
        if "H0" not in self.any_model.free:
            raise InputError(
                "experiment=budget needs one reference fit, with H0 free: leave out the value of priors.H0."
            )

    @property
    def _sound_models(self) -> Mapping[str, Hypermodel]:
        return {REFERENCE: self.any_model}

    def knows_the_counterpart(self, label: str) -> bool:
        return self._label == KNOWN and label not in ("selection", "jet")

    def fitted(self, label: str, catalog: Catalog) -> tuple[Hypermodel, str]:
        """All have the same random numbers, so that some of the sampler's noise cancels in their differences."""
        return super().fitted(label, catalog)[0], REFERENCE

    @property
    def grid_keys(self) -> dict[str, str]:
        """Its fits belong together, so a store gains only realizations."""
        return {}

    def fingerprint(self) -> dict[str, str]:
        """The recipes of the wrong models, which may come from a user's files."""
        recipes = {}
        for name, model in self.plan.models.items():
            laws, label = model.recipes(), name if name in ("selection", "jet") else self._label
            recipes[name] = {label: laws.pop("counterpart")}, {key: x for key, x in laws.items() if key != "cosmology"}
        return super().fingerprint() | {"budget": json.dumps(recipes, sort_keys=True)}

    def attributes(self) -> dict[str, Any]:
        return super().attributes() | {"assumptions": {each.name: each.words for each in self.mistakes if each.changes}}

    def notes(self) -> list[str]:
        left_out = [(x.key, f" for {x.owner}" * bool(x.owner), x.words) for x in self.mistakes if not x.changes]
        return super().notes() + [
            f"Note: budget.{key} is left out{whose}, since {why}." for key, whose, why in left_out
        ]

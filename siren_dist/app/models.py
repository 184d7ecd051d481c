"""From the keys to the library's models, and to the plan of the fits."""

import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any

from siren_dist.app.keys import RECIPE_KEYS
from siren_dist.app.reading import Keys
from siren_dist.choices.counterparts import Channels, choose_counterpart
from siren_dist.choices.engines import ENGINES, SAMPLERS, choose_engine
from siren_dist.choices.outside import choose_outside
from siren_dist.choices.populations import LAWS, classes_in, hole_laws, star_keys
from siren_dist.choices.recipes import choose, group_recipes, unknown_key
from siren_dist.constants import InputError
from siren_dist.experiments.fits import FitPlan
from siren_dist.inference.engine import FitSettings
from siren_dist.inference.model import Hypermodel
from siren_dist.library.model import Model
from siren_dist.models.measurement import Measurement
from siren_dist.models.parameters import OPTIONAL, PARAMETERS, SCATTERS

NO_COUNTERPART = "there is no counterpart"
NO_ANGLES = "no viewing angle is measured (measurement.viewing_angle_share is 0)"
# The keys that take a built-in name or a user's file.
_BUILT_IN = {key: group_recipes(group) for key, group in RECIPE_KEYS.items() if key.endswith("_law")}
_BUILT_IN |= dict.fromkeys(("nsbh.mass_law", "fit.nsbh.mass_law"), hole_laws("nsbh"))
_BUILT_IN |= {"engine": ENGINES, "fit.sampler": SAMPLERS}


def laws(keys: Keys, fitted: bool) -> dict[str, Any]:
    """`Model`'s arguments for the population. The fits assume the true laws, but for those that `fit` names."""
    sources, arguments = keys["sources"], dict[str, Any]()

    def chosen(key: str) -> Any:
        return (fitted and keys[f"fit.{key}"]) or keys[key]

    for law in LAWS:
        keys.read_if(
            False, "it is for pairs of neutron stars: the others' laws are under `bbh` and `nsbh`", law, f"fit.{law}"
        )
    for name in ("bbh", "nsbh"):
        keys.read_if(False, f"it is for sources={name}", name, f"fit.{name}")
        if name in classes_in(sources):
            arguments[name] = {law: chosen(f"{name}.{law}") for law in LAWS}
    return (
        {"sources": sources, "cosmology": keys["cosmology"]}
        | {law: chosen(law) for law in star_keys(sources)}
        | arguments
    )


def measurement(keys: Keys, group: str, has_counterpart: bool) -> dict[str, Any]:
    """The keys of `measurement`, or those of `fit.measurement` that are set, where they matter."""
    own = {each.name: f"{group}.{each.name}" for each in fields(keys.peek(group))}
    own.setdefault("redshift_error", "redshift_error")
    of_angles = [own.pop(name) for name in ("viewing_angle_error", "viewing_angle_reach", "vlbi") if name in own]
    read = {"lensing": keys[own.pop("lensing")]}
    has_lensing = any(map(keys.peek, ("measurement.lensing", "fit.measurement.lensing", "priors.lensing")))
    read |= keys.read_if(has_lensing, "there is no lensing (measurement.lensing is 0)", own.pop("lensing_law"))
    read |= keys.read_if(has_counterpart, NO_COUNTERPART, *own.values())
    read |= keys.read_if(
        read.get("viewing_angle_share", keys.peek("measurement.viewing_angle_share")), NO_ANGLES, *of_angles
    )
    return {name: value for name, value in read.items() if value is not None}


def fitted_models(keys: Keys, assumed: Mapping[str, Any]) -> dict[str, Model]:
    """Each of `em_models`, with those of the priors that are of its parameters. `assumed` is their `measurement`."""
    for name in SCATTERS.keys() & assumed.keys():
        if keys.peek(f"priors.{name}") is not None and keys.peek(f"fit.measurement.{name}") is not None:
            raise InputError(f"priors.{name} and fit.measurement.{name} say the same thing: keep one of the two.")
    try:
        Measurement(**assumed)
    except InputError as error:
        raise InputError(f"fit.measurement.{error}") from None
    population, recipes = laws(keys, fitted=True), keys["em_options"]
    counterparts = {label: choose_counterpart(recipes[label], f"em_options.{label}") for label in keys["em_models"]}
    models = {label: Model(counterpart=em, measurement=assumed, **population) for label, em in counterparts.items()}
    return {label: model.with_priors_among(usable_priors(keys, model.channels)) for label, model in models.items()}


def usable_priors(keys: Keys, channels: Channels) -> dict[str, Any]:
    """The priors, but for those of measurements that are not made. None counts as read yet: see `read_priors`."""
    priors = {name: spec for name, spec in keys.peek("priors").items() if spec is not None}
    simulated = keys.peek("experiment") not in ("events", "gw170817")
    if not any(channels):
        priors.pop("peculiar_velocity", None)
    if not any(channels) or (simulated and not keys.peek("measurement.viewing_angle_share")):
        priors.pop("viewing_angle_offset", None)
    return priors


def read_priors(keys: Keys, plan: FitPlan, used: Collection[str]) -> None:
    """Once the fits are built: `used` names the parameters whose priors have an effect."""
    given = keys.peek("priors")
    known = PARAMETERS | OPTIONAL | {name: x for model in plan.models.values() for name, x in model.parameters.items()}
    used = [*used, *(known[name].vector for name in used if name in known and known[name].vector)]
    keys.pick("priors", [*used, *(name for name, spec in given.items() if spec is None)], "no fit has that parameter")
    if unknown := [name for name in given if name not in (*known, *used)]:
        raise unknown_key(
            "priors", unknown[0], [name for model in plan.models.values() for name in model.possible_parameters]
        )


def prior_names(models: Iterable[Hypermodel]) -> set[str]:
    return {name for model in models for name in model.all_priors}


def fit_plan(keys: Keys, models: Mapping[str, Model], sizes: Sequence[Any]) -> FitPlan:
    has_events = any(any(model.channels) for model in models.values())
    sizes_of_fits = {name: keys[f"fit.{name}"] for name in ("effective_samples", "chains", "draws")}
    settings = FitSettings(**sizes_of_fits, **keys.read_if(has_events, NO_COUNTERPART, "fit.event_draws"))
    own = [key for key, built_in in _BUILT_IN.items() if keys.peek(key) not in (None, *built_in)]
    files = {key: json.dumps(choose(keys.peek(key), key, _BUILT_IN[key]), sort_keys=True) for key in own}
    if outside := choose_outside(keys["outside"]):
        files["outside"] = repr(outside)
    return FitPlan(
        models, sizes, choose_engine(keys["engine"], keys["fit.sampler"]), settings, keys["seed"], outside, files
    )

"""From the keys to what is simulated: the true model, the survey, and the truth."""

import hashlib
import json
from collections.abc import Iterable

from siren_dist.app.models import NO_COUNTERPART, laws, measurement, usable_priors
from siren_dist.app.reading import Keys
from siren_dist.choices.counterparts import Channels
from siren_dist.constants import InputError
from siren_dist.library.model import Model
from siren_dist.library.observing import Observing, choose_approximant
from siren_dist.library.simulate import simulation_of
from siren_dist.library.simulation import Simulation
from siren_dist.library.survey import FOLLOW_UP_KEYS, Survey
from siren_dist.models.follow_up import THRESHOLDS
from siren_dist.models.parameters import PARAMETERS

_OF_THE_SEARCH = ("telescope", "follow_up.max_area", "follow_up.share")
_OF_THE_MONITOR = ("monitor", *(key for key in FOLLOW_UP_KEYS.values() if key not in _OF_THE_SEARCH))


def follow_up(keys: Keys, channels: Channels) -> dict[str, float]:
    """The keys of an epoch's `follow_up`, for the channels that look. Hydra has already applied the presets."""
    read = keys.read_if(channels.kilonova, "the counterpart has no kilonova", *_OF_THE_SEARCH)
    read |= keys.read_if(channels.burst, "the counterpart has no burst", *_OF_THE_MONITOR)
    return {name: value for name, value in read.items() if name in FOLLOW_UP_KEYS}


def survey(keys: Keys, channels: Channels) -> Survey:
    if keys["survey"] is None:
        return Survey(keys["network"], follow_up=follow_up(keys, channels))
    keys.read_if(False, "each epoch of `survey` has its own", "network", *_OF_THE_SEARCH, *_OF_THE_MONITOR)
    return Survey.timeline(keys["survey"])


def survey_digest(chosen: Survey) -> dict[str, str]:
    """For a store's identity: a timeline counts by all its numbers, wherever its files lie."""
    text = json.dumps([epoch.record() for epoch in chosen.epochs], sort_keys=True)
    return {"survey": hashlib.sha256(text.encode()).hexdigest()[:16]} if chosen.is_timeline else {}


def true_model(keys: Keys) -> Model:
    model = Model(counterpart=keys["counterpart"], **laws(keys, fitted=False))
    model = model.replace(measurement=measurement(keys, "measurement", any(model.channels)))
    return model.with_priors_among(usable_priors(keys, model.channels))


def _truth(keys: Keys, model: Model, fitted: Iterable[Model]) -> dict[str, float]:
    """A name that no model knows is passed on, to be refused with the nearest one that exists."""
    given = keys.peek("truth")
    if "merger_rate" in given:
        raise InputError(f"truth.merger_rate is a key of its own: write merger_rate={given['merger_rate']}.")
    names = {*model.possible_parameters, *(given.keys() - PARAMETERS.keys())}
    names |= {name for each in fitted for name in THRESHOLDS if name in each.parameters}
    if not model.measured().viewing_angle_share:
        names.remove("viewing_angle_offset")
    truth = keys.pick("truth", names, "the true model has no such parameter")
    if keys["population"] is not None:
        return truth | keys.read_if(False, "the table in `population` gives the rate", "merger_rate")
    return truth | keys.read_if(
        "bns" in model.classes, f"the rate of this class is truth.{next(iter(model.population.rates))}", "merger_rate"
    )


def simulation(keys: Keys, model: Model, fitted: Iterable[Model]) -> Simulation:
    observing = Observing(
        survey(keys, model.channels),
        model.channels,
        model.measured(),
        choose_approximant(keys["approximant"]),
        keys["waveform"],
        keys["seed"],
        model.recipes(),
        keys.read_if(any(model.channels), NO_COUNTERPART, "stored_samples").get("stored_samples", 1),
        keys["injections"],
        model.sources,
    )
    table = keys.read_if(
        keys["population"], "there is no `population`", "population", "population_years", "catalog_columns"
    )
    return simulation_of(model, observing, _truth(keys, model, fitted), keys["mergers"], **table)

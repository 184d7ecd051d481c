"""From the keys to an experiment, which holds the library's objects and no key."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from importlib import import_module

from siren_dist.app import models, simulations
from siren_dist.app.reading import Keys, refuse_unread
from siren_dist.app.schema import Config
from siren_dist.choices.recipes import group_recipes
from siren_dist.constants import InputError
from siren_dist.experiments.base import Experiment
from siren_dist.experiments.bias import Bias
from siren_dist.experiments.budget import Budget
from siren_dist.experiments.fits import FitPlan
from siren_dist.experiments.forecast import Forecast
from siren_dist.experiments.mistakes import Mistakes
from siren_dist.library.observing import choose_approximant
from siren_dist.library.simulation import Simulation
from siren_dist.library.survey import Survey

# Only for the words of a refusal.
_MEANT_FOR = {"samples": "gw170817", "events": "events", "catalog": "posteriors", "budget": "budget"}
_MEANT_FOR |= dict.fromkeys(("forecast.years", "forecast.draw", "forecast.precisions"), "forecast")
_ASSUMED = ("fit.mass_law", "fit.rate_law", "fit.bbh", "fit.nsbh", "fit.measurement")
_OF_EVERY_CLUSTER = ("kind", "dashboard", "dry_run", "start_timeout")
# What the fit of GW170817 in the paper's figures shares with the study around it.
_SHARED_WITH_GW170817 = ("samples", "label", "distance_prior", "mass_prior")
_ALSO_SHARED = ("priors", "engine", "seed", "cosmology", "rate_law", "mass_law")


def _study(keys: Keys, sizes_key: str, assumes_the_truth: bool = False) -> tuple[Simulation, FitPlan]:
    true = simulations.true_model(keys)
    if assumes_the_truth and any(map(keys.is_given, _ASSUMED)):
        raise InputError(
            "The reference of experiment=budget assumes the truth: set the wrong ones under `budget`, and leave "
            f"out {', '.join(_ASSUMED)}."
        )
    fitted = models.fitted_models(keys, models.measurement(keys, "fit.measurement", any(true.channels)))
    simulation, plan = (
        simulations.simulation(keys, true, fitted.values()),
        models.fit_plan(keys, fitted, keys[sizes_key]),
    )
    digests = {**plan.fingerprint, **simulations.survey_digest(simulation.observing.survey)}
    return simulation, replace(plan, fingerprint=digests)


def _with_priors_read(keys: Keys, study: Bias) -> Bias:
    known = {
        name
        for label, model in study.models.items()
        if study.knows_the_counterpart(label)
        for name in model.em_parameters
    }
    inferring = [model for label, model in study.models.items() if not study.knows_the_counterpart(label)]
    used = models.prior_names(inferring) | (models.prior_names(study.models.values()) - known) | set(study.truths.drawn)
    models.read_priors(keys, study.plan, used)
    parameters = study.simulation.model.possible_parameters
    for name in (*study.truths.drawn, *filter(None, (parameters[entry].vector for entry in study.truths.drawn))):
        if keys.is_given(key := name if name == "merger_rate" else f"truth.{name}"):
            raise InputError(f"Each realization draws {name} from its prior: use priors.{name} in place of {key}.")
    return study


def _bias(keys: Keys) -> Experiment:
    return _with_priors_read(keys, Bias(*_study(keys, "n_events"), keys["realizations"]))


def _calibration(keys: Keys) -> Experiment:
    simulation, plan = _study(keys, "n_events")
    return _with_priors_read(
        keys,
        Bias(
            simulation,
            plan,
            keys["realizations"],
            [name for name in simulation.with_priors().free if name in simulation.truth],
        ),
    )


def _drawn(asked: Sequence[str], inferred: Sequence[str]) -> list[str]:
    if unknown := [name for name in asked if name not in (*inferred, "all")]:
        raise InputError(
            f"forecast.draw has {unknown[0]}, which has no prior to draw from. Give priors.{unknown[0]}, or choose "
            f"among all, {', '.join(inferred)}."
        )
    return [name for name in inferred if name in asked or "all" in asked]


def _forecast(keys: Keys) -> Experiment:
    keys.read_if(False, "a forecast's sizes are forecast.years", "n_events")
    keys.read_if(True, "", "forecast.precisions")  # by the report
    simulation, plan = _study(keys, "forecast.years")
    drawn = _drawn(keys["forecast.draw"], [x for x in simulation.with_priors().inferred if x in simulation.truth])
    return _with_priors_read(keys, Forecast(simulation, plan, keys["realizations"], drawn))


def _budget(keys: Keys) -> Experiment:
    simulation, plan = _study(keys, "n_events", assumes_the_truth=True)
    asked = Mistakes(**{each.name: keys.peek(f"budget.{each.name}") for each in fields(Mistakes)})
    priors = models.usable_priors(keys, simulation.observing.channels)
    budget = Budget(simulation, plan, keys["realizations"], asked, priors)
    applies = {mistake.name: bool(mistake.changes) or mistake.words for mistake in budget.mistakes}
    for name in (each.name for each in fields(Mistakes)):
        keys.read_if(applies.get(name, True) is True, str(applies.get(name)), f"budget.{name}")
    return _with_priors_read(keys, budget)


def _paper(keys: Keys) -> Experiment:
    from siren_dist.app.compose import load_config
    from siren_dist.experiments.paper import Paper

    real = None
    if shared := keys.read_if(keys["samples"], "no `samples` of GW170817 are given", *_SHARED_WITH_GW170817):
        own = load_config("experiment=gw170817")
        fit = replace(own.fit, **{key: keys[f"fit.{key}"] for key in ("sampler", "rate_law", "mass_law")})
        real = build_experiment(replace(own, fit=fit, **shared, **{key: keys.peek(key) for key in _ALSO_SHARED}))
    return _with_priors_read(keys, Paper(*_study(keys, "n_events"), keys["realizations"], real))


def _posteriors(keys: Keys) -> Experiment:
    from siren_dist.experiments.posteriors import Posteriors

    if not keys["catalog"]:
        raise InputError("experiment=posteriors needs catalog=FILE: a table of sources, as in docs/catalogs.md.")
    observing = (
        Survey(keys["network"]).epochs[0],
        keys["waveform"],
        choose_approximant(keys["approximant"]),
    )
    return Posteriors(keys["catalog"], keys["catalog_columns"], *observing, keys["stored_samples"], keys["seed"])


def _events(keys: Keys) -> Experiment:
    from siren_dist.app import real_events

    return real_events.events(keys)


def _gw170817(keys: Keys) -> Experiment:
    from siren_dist.app import real_events

    return real_events.gw170817(keys)


_BUILDERS: dict[str, Callable[[Keys], Experiment]] = {
    "bias": _bias,
    "budget": _budget,
    "calibration": _calibration,
    "events": _events,
    "forecast": _forecast,
    "gw170817": _gw170817,
    "paper": _paper,
    "posteriors": _posteriors,
}


def _read_cluster(keys: Keys) -> None:
    """Each kind's file lists its keys. A batch system of the user's own has SLURM's."""
    kind, files = keys["cluster.kind"], group_recipes("cluster")
    own = {*files.get(kind, files["slurm"]), *_OF_EVERY_CLUSTER}
    own |= {"local": {"interface"}, "existing": set()}.get(kind, {"log_directory"})
    for name in (each.name for each in fields(keys.peek("cluster"))):
        keys.read_if(name in own, f"cluster={kind} has no use for it", f"cluster.{name}")


def build_experiment(config: Config) -> Experiment:
    """The checked experiment that `config` names. ``package.module:Class`` names one that takes the whole Config."""
    if config.experiment not in _BUILDERS:
        module, _, name = config.experiment.partition(":")
        if not name:
            raise InputError(f"There is no experiment {module!r}. Use one of {', '.join(group_recipes('experiment'))}.")
        return getattr(import_module(module), name)(config)
    keys = Keys(config)
    keys.read_if(True, "", "experiment", "store", "report")  # by the driver
    _read_cluster(keys)
    for key, name in _MEANT_FOR.items():
        keys.read_if(False, f"it is for experiment={name}", key)
    experiment = _BUILDERS[config.experiment](keys)
    config.unread = frozenset(keys.unread().items())
    if not config.in_sweep:
        refuse_unread([config])
    experiment.make_room()
    return experiment

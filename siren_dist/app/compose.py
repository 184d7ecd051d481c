"""From what Hydra has composed to one job's checked `Config`."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Any, cast

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import ConfigKeyError, MissingMandatoryValue, OmegaConfBaseException

from siren_dist.app.hydra_state import Search, own_hydra
from siren_dist.app.keys import (
    PATH_KEYS,
    RECIPE_KEYS,
    is_file_name,
    is_hydra,
    is_known,
    no_such_choice,
    unknown_key,
)
from siren_dist.app.overrides import Typed, expand, hydra_overrides, split_words
from siren_dist.app.reading import built_in_keys, changed_keys, is_within
from siren_dist.app.schema import Config, check_config, lookup
from siren_dist.app.sources import SCHEME, choice_files
from siren_dist.choices.counterparts import KNOWN, PLUS_KILONOVA, split_kilonova, with_kilonova
from siren_dist.choices.locations import CONF, absolute
from siren_dist.choices.recipes import Recipe, group_recipes
from siren_dist.choices.text_files import read_yaml
from siren_dist.constants import InputError
from siren_dist.execution.identity import leaves
from siren_dist.models.measurement import HIRATA_LENSING

DERIVED_KEYS = (
    "fit.chains",
    "injections",
    "approximant.free",
    "mergers",
    "forecast.years",
    "measurement.lensing",
    "measurement.lensing_law",
)  # whose defaults follow from other keys


def _set(config: Config, key: str, value: Any) -> None:
    parent, _, name = key.rpartition(".")
    setattr(lookup(config, parent) if parent else config, name, value)


def search_folders(hydra: Any) -> list[Path]:
    """The folders in which Hydra has looked for choices, in its order. `hydra` is its node of a configuration."""
    folders = []
    for source in hydra.runtime.config_sources:
        if source.schema in ("file", SCHEME):
            folders.append(absolute(source.path))
        elif source.schema == "pkg" and source.provider.startswith("hydra.searchpath"):
            folders.append(Path(str(files(source.path.replace("/", ".")))))
    return folders


def _note_origins(config: Config, hydra: Any) -> None:
    """Which keys the user has set. A file with no defaults list is a run's record, which holds every key."""
    words = (override.lstrip("+~").partition("=")[0] for override in hydra.overrides.task)
    config.typed = frozenset(key for key in words if is_known(key) and not is_hydra(key))
    files = [read_yaml(path) for path in search_folders(hydra) if path.is_file()]
    written = {key for file in files for key, _ in leaves(file) if key != "defaults" and not is_hydra(key)}
    entries = [entry for file in files for entry in file.get("defaults") or () if isinstance(entry, dict)]
    written |= {
        group
        for entry in entries
        for key in entry
        if is_known(group := re.split("[ /]", key)[-1]) and "hydra" not in key
    }
    is_record = bool(files) and not files[0].get("defaults")
    config.given = frozenset(config.typed | changed_keys(config) | (set() if is_record else written))
    config.named, config.in_sweep = config.given | written, hydra.mode == RunMode.MULTIRUN
    for group in ("telescope", "monitor") if is_record else ():
        _check_recorded_preset(config, group)


def _check_recorded_preset(config: Config, group: str) -> None:
    """In a record a preset is only a name. If the keys are exactly another preset's, that name has been edited."""
    presets = {name: built_in_keys("config", {group: name}) for name in group_recipes(group)}
    keys = {key for name in presets for key in built_in_keys(f"{group}/{name}")} - {group}
    matching = [name for name, own in presets.items() if all(lookup(config, key) == own.get(key) for key in keys)]
    if matching and (named := getattr(config, group) or "none") not in matching and named != "none":
        raise InputError(
            f"The file says `{group}: {named}`, but holds every key as {group}={matching[0]} sets it. Edit those keys "
            f"too, or write a file that starts with `defaults: [config, _self_]` and holds only what differs."
        )


def _name_with_kilonova(recipe: Recipe, options: Mapping[str, Path]) -> str | None:
    """What `em_models` would call this counterpart, if it has a kilonova."""
    target, plus = str(recipe.get("_target_")), PLUS_KILONOVA * isinstance(recipe.get("kilonova"), dict)
    if not plus:
        return "kilonova" if target == with_kilonova({})["kilonova"]["_target_"] else None
    for name, file in options.items():
        other = read_yaml(file)
        if other.get("_target_") == target and bool(other.get("scatter")) == bool(recipe.get("scatter")):
            return name + plus
    return target.rpartition(".")[2] + plus


def _resolve_em_models(config: Config, folders: Sequence[Path], typed: bool) -> None:
    """Name each model, and put its `_target_` and options in `em_options`.

    The default, `gaussian`, cannot fit a kilonova: unless it was `typed`, the true model then takes its place.
    """
    options = choice_files("counterpart", folders)
    recipes: dict[str, Any] = {}
    if config.experiment == "budget" and not typed and config.em_models == ["reference"]:
        recipes, config.em_models = {"reference": dict(config.counterpart)}, []
    for entry in dict.fromkeys(config.em_models):
        first, kilonova = (entry, "") if entry in options else split_kilonova(entry)
        name = Path(first).stem + kilonova if is_file_name(first) else entry
        if name in recipes or (name == KNOWN and entry != KNOWN):
            raise InputError(f"em_models: the name {name!r} of {entry} is taken. Rename the file.")
        if entry == KNOWN:
            recipes[name] = dict(config.counterpart)
        elif entry == "gaussian" and not typed and (own := _name_with_kilonova(config.counterpart, options)):
            recipes[own] = dict(config.counterpart)
        elif is_file_name(first) or first in options:
            recipe = read_yaml(absolute(first) if is_file_name(first) else options[first])
            recipes[name] = with_kilonova(recipe) if kilonova else recipe
        elif "," in entry:
            raise InputError(f"em_models={entry} has several values: write [{entry}], or add -m to sweep.")
        else:
            raise no_such_choice("EM model", entry, [KNOWN, *options])
    for name, changes in config.em_options.items():
        if name not in recipes or name == KNOWN or not isinstance(changes, dict):
            raise InputError(
                f"em_options.{name}: write em_options.MODEL.OPTION=VALUE, for a model in em_models "
                f"({', '.join(recipes)}). `known` takes the options of `counterpart`."
            )
        if isinstance(changes.get("kilonova"), dict) and "kilonova" in recipes[name]:
            changes = changes | {"kilonova": recipes[name]["kilonova"] | changes["kilonova"]}
        recipes[name] |= changes
    config.em_models, config.em_options = list(recipes), recipes


def _derive_defaults(config: Config) -> None:
    """Those of `DERIVED_KEYS` that the user has not named."""
    from siren_dist.choices.populations import chosen_sources, classes_in
    from siren_dist.library.observing import with_forecast_unknowns
    from siren_dist.library.selections import injections_for

    def is_default(key: str) -> bool:
        return not any(is_within(each, key) for each in config.named)

    if config.engine == "joint":  # R-hat needs several chains
        config.fit.chains = 4 if is_default("fit.chains") else config.fit.chains
        if config.experiment in ("bias", "calibration", "paper") and is_default("injections"):
            config.injections = injections_for(config.n_events[-1], config.injections)
    if config.experiment == "forecast" and is_default("approximant.free"):
        config.approximant = with_forecast_unknowns(config.approximant)
    if config.experiment == "forecast" and config.survey is not None and is_default("forecast.years"):
        from siren_dist.library.survey import Survey

        config.forecast.years = Survey.timeline(config.survey).milestones()
    measurement = config.measurement
    if (
        config.experiment == "budget"
        and is_default("measurement.lensing_law")
        and not is_default("measurement.lensing")
    ):
        measurement.lensing_law = "linear"  # as in every other experiment
    if is_default("measurement.lensing") and measurement.lensing_law == "hirata":
        measurement.lensing = HIRATA_LENSING
    classes = classes_in(chosen_sources(config.sources))
    config.sources = classes[0] if len(classes) == 1 else list(classes)
    # A list of real events may hold bright ones, and is fitted with `em_models`.
    is_waves_alone = classes == ("bbh",) or ("bbh" in classes and config.experiment not in ("events", "gw170817"))
    if is_waves_alone and not any(is_within(key, "counterpart") for key in config.given):
        config.counterpart = dict(group_recipes("counterpart")["none"])
    if len(classes) > 1 and is_default("mergers"):
        config.mergers = "all"
    if config.counterpart == group_recipes("counterpart")["none"]:
        config.mergers = "all" if is_default("mergers") else config.mergers
        config.em_models = ["none"] if "em_models" not in config.given else config.em_models


def _find_recipe_files(config: Config, folders: Sequence[Path]) -> None:
    """A key such as `engine` keeps a built-in name. A user's choice becomes the absolute path of its file."""
    for key, group in RECIPE_KEYS.items():
        if lookup(config, key) == "none" and key in ("survey", "outside"):
            _set(config, key, None)
        if not isinstance(choice := lookup(config, key), str):
            continue
        file = absolute(choice) if is_file_name(choice) else choice_files(group, folders).get(choice)
        if file and file.parent != CONF / group:
            _set(config, key, str(file))


def _explain(error: Exception) -> InputError:
    """The cause in one line, without OmegaConf's account of its own types."""
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        return no_such_choice(group, choice, list(error.options))
    inner = error.__cause__ or error.__context__
    cause = inner if isinstance(inner, OmegaConfBaseException) else error
    override = re.match(r"Error merging override \+*([^=]+)", str(error))
    key = override[1] if override else getattr(cause, "full_key", None)
    file = re.match(r"In '(.*?)':", str(error))
    where = f"In {file[1]}: " if file and cause is not error else ""
    if isinstance(cause, ConfigKeyError) and key:
        return InputError(f"{where}{unknown_key(key)}")
    if isinstance(cause, MissingMandatoryValue):
        return InputError(f"{key} has no value. Give one, or start your file with `defaults: [config, _self_]`.")
    first = str(cause).strip().splitlines()[0].rstrip(".")
    return InputError(f"{where}{f'{key}: ' if key else ''}{first}. `siren-dist --cfg job` shows every key.")


@contextmanager
def explained() -> Iterator[None]:
    """What Hydra refuses becomes an InputError."""
    try:
        yield
    except InputError:
        raise
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError) as error:
        raise _explain(error) from None
    except RecursionError:
        raise InputError("A configuration file names itself in its defaults list, or is nested too deep.") from None


def checked_config(job: DictConfig, hydra: Any) -> Config:
    """A job's keys, with its paths made absolute, its EM models read, and its values checked.

    Parameters
    ----------
    job
        What Hydra hands to an application.
    hydra
        Hydra's own node of that configuration.
    """
    if OmegaConf.get_type(job) is not Config:
        raise InputError("The top-level file must start from `config`: write `defaults: [config, _self_]`.")
    with explained():
        config = cast(Config, OmegaConf.to_object(job))
    check_config(config)
    _note_origins(config, hydra)
    for key in PATH_KEYS:
        if lookup(config, key) is not None:
            _set(config, key, str(absolute(lookup(config, key))))
    config.n_events = sorted(set(config.n_events))
    config.forecast.years = sorted(set(config.forecast.years))
    folders = search_folders(hydra)
    _find_recipe_files(config, folders)
    _derive_defaults(config)
    _resolve_em_models(config, folders, "em_models" in config.typed)
    return config


def split_hydra(whole: DictConfig) -> tuple[DictConfig, Any]:
    """The job's keys and Hydra's own node, as an application gets them. ``${hydra:...}`` then refers to this job."""
    HydraConfig.instance().set_config(whole)
    job = whole.copy()
    with open_dict(job):
        del job["hydra"]
    return job, HydraConfig.get()


def compose_config(values: Typed, search: Search) -> Config:
    """The configuration of one job, without running Hydra's application."""
    with explained(), own_hydra(search), initialize_config_dir(str(CONF), version_base="1.3"):
        whole = compose(search.config_name, hydra_overrides(values), return_hydra_config=True)
        return checked_config(*split_hydra(whole))


def load_config(*overrides: str) -> Config:
    """The configuration of ``siren-dist OVERRIDES``."""
    return compose_config(expand(split_words(overrides), False, [CONF])[0].values, Search())

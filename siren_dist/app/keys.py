"""What the schema and conf/ say of each key: its type, and whether it is a group of choices."""

from dataclasses import fields, is_dataclass
from difflib import get_close_matches
from typing import Any, get_origin

from siren_dist.app.schema import Config
from siren_dist.choices.locations import CONF
from siren_dist.constants import InputError

RUN_DIR, SWEEP_DIR = "hydra.run.dir", "hydra.sweep.dir"
# A new group is a folder in conf/, and a line in the defaults list of config.yaml.
GROUPS = tuple(sorted({path.parent.name for path in CONF.glob("*/*.yaml")} - {"hydra", "timelines"}))
# Keys that take a built-in name or a YAML file, and the folder of a --config-dir that holds more choices for each.
RECIPE_KEYS = {"engine": "engine", "fit.sampler": "sampler", "fit.mass_law": "mass_law", "fit.rate_law": "rate_law"}
RECIPE_KEYS |= {"survey": "survey", "outside": "outside"}
RECIPE_KEYS |= {f"{fit}{name}.mass_law": f"{name}/mass_law" for fit in ("", "fit.") for name in ("bbh", "nsbh")}
RECIPE_KEYS |= {f"{fit}{name}.rate_law": "rate_law" for fit in ("", "fit.") for name in ("bbh", "nsbh")}
PATH_KEYS = (
    *("store", "samples", "events", "catalog", "population"),
    *("cluster.log_directory", "cluster.tls_ca_file", "cluster.tls_cert", "cluster.tls_key"),
)


def _key_types(kind: Any = Config, prefix: str = "") -> dict[str, Any]:
    types = {}
    for entry in fields(kind):
        types[prefix + entry.name] = entry.type
        if is_dataclass(entry.type):
            types |= _key_types(entry.type, f"{prefix}{entry.name}.")
    return types


KEY_TYPES = _key_types()
_OPEN_KEYS = tuple(key for key, kind in KEY_TYPES.items() if get_origin(kind) is dict)


def is_hydra(key: str) -> bool:
    return key.startswith(("hydra.", "hydra/"))


def is_open(key: str) -> bool:
    """Whether the key lies in a mapping that takes any name, such as `truth`."""
    return any(f"{key}.".startswith(f"{each}.") for each in _OPEN_KEYS)


def is_known(key: str) -> bool:
    return key in (*KEY_TYPES, *GROUPS) or is_open(key) or is_hydra(key)


def is_path(key: str) -> bool:
    return key in (*PATH_KEYS, RUN_DIR, SWEEP_DIR) or key.endswith(".noise_curve")


def is_text(key: str) -> bool:
    """Whether its value is a path, a name or free text, and so is taken as typed."""
    return is_path(key) or key in (*GROUPS, *RECIPE_KEYS) or KEY_TYPES.get(key) in (str, str | None, list[str])


def is_file_name(choice: str) -> bool:
    return choice.lower().endswith((".yaml", ".yml")) or "/" in choice


def package_of(group: str) -> str:
    """Where a choice's keys go: under the group's own key, or at the top if the schema has no mapping of that name."""
    return group if group in _OPEN_KEYS or is_dataclass(KEY_TYPES.get(group)) else "_global_"


def unknown_key(key: str) -> InputError:
    nested = [known for known in KEY_TYPES if known.endswith(f".{key}")]
    if key.partition(".")[0] == "jet":
        nested = [key.replace("jet", "counterpart", 1)]
    near = nested or get_close_matches(key, [*KEY_TYPES, *GROUPS], 1)
    hint = f"Did you mean {near[0]}?" if near else "`siren-dist --help` lists the keys."
    return InputError(f"Unknown key {key!r}. {hint}")


def no_such_choice(group: str, choice: str, names: list[str]) -> InputError:
    near = get_close_matches(choice, names, 1)
    several = "," in choice or choice.endswith(")")
    hint = "For a sweep, add -m. " if several else f"Did you mean {near[0]}? " if near else ""
    files = ", or install its plugin" if is_hydra(group) else ", or a YAML file"
    if "+" in choice:
        hint += "Two channels are written BURST+kilonova. "
    return InputError(f"There is no {group} {choice!r}. {hint}Use one of {', '.join(names)}{files}.")

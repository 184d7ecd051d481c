"""A store's record of its study, in its root attributes: how it is made, compared with a command, and extended."""

import importlib.metadata
import json
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from siren_dist import __version__
from siren_dist.constants import InputError
from siren_dist.execution.corrections import WITHOUT_SIMULATION, corrections_since
from siren_dist.execution.study import Study
from siren_dist.io.store.schema import CODE_OF, CONTENT_OF, Labels
from siren_dist.models.parameters import OPTIONAL

if TYPE_CHECKING:
    from siren_dist.io.store.store import Store

Record = dict[str, Any]

_PACKAGES = ("numpy", "scipy", "numba", "gwfast", "scikit-learn", "pymc", "nutpie", "zarr", "xarray", "dask")
# By experiment: a key that changes nothing, which an earlier store may hold at a value that cannot be given now.
_UNUSED = dict.fromkeys(WITHOUT_SIMULATION, "merger_rate") | {"forecast": "n_events"}
_JSON = ("versions", "earlier_versions", "config", "identity", "priors", "em_models")


def new_record(study: Study) -> Record:
    versions = {"siren_dist": __version__}
    for name in _PACKAGES:
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    record = {"versions": versions, "config": study.settings, "identity": study.identity.keys}
    return record | study.experiment.attributes()


def stored_record(store: "Store") -> Record:
    return {name: json.loads(text) if name in _JSON else text for name, text in store.attributes.items()}


def _concerns(key: str, record: Record) -> bool:
    """False for the options, the priors and the code of EM models that this study does not fit."""
    if key.startswith((CODE_OF, CONTENT_OF)):
        return key in record["identity"]
    kind, _, rest = key.partition(".")
    config = record["config"]
    if kind == "em_options":
        return any(rest.startswith(f"{model}.") for model in config["em_options"])
    draws_truths = config["experiment"] == "calibration" or config["forecast"].get("draw")
    if kind == "priors" and rest not in OPTIONAL and "priors" in record and not draws_truths:
        return any(rest in names for names in record["priors"].values())
    return True


def _same_prior(one: Mapping[str, float], other: Mapping[str, float]) -> bool:
    return all(math.isclose(one[each], other[each]) for each in ("low", "high", "std"))


def _spells_the_same_prior(key: str, stored: Record, asked: Record) -> bool:
    """True for ``priors.NAME`` if all the fits have one prior, which a command may give or leave to the default."""
    kind, _, name = key.partition(".")
    before, now = ([own[name] for own in each.get("priors", {}).values() if name in own] for each in (stored, asked))
    return kind == "priors" and bool(before and now) and all(_same_prior(each, now[0]) for each in before + now)


def _other_priors(stored: Record, asked: Record) -> list[str]:
    """A default prior or truth is in no key, and another release may have another."""
    lines = {}
    for model, priors in asked.get("priors", {}).items():
        for name, before in stored.get("priors", {}).get(model, {}).items():
            if not _same_prior(before, now := priors.get(name, before)):
                lines[name] = f"priors.{name}: {before['spec']} in the store, {now['spec']} now"
    return list(lines.values())


def _spelt(identity: Record, key: str) -> Any:
    return "unset" if key not in identity else "null" if identity[key] is None else identity[key]


def conflicts(store: "Store", study: Study, asked: Record) -> list[str]:
    """A line for each thing that makes the command another study than the store's."""
    stored = stored_record(store)
    if "identity" not in stored:
        raise InputError(f"{store.layout.path} holds a saved catalog, which no command goes on with: name another.")
    if corrected := corrections_since(stored):
        return corrected
    before, now = stored["identity"], asked["identity"]
    keys = study.identity.differing(before, stored["config"])
    if growing := study.experiment.grid_keys.values():
        keys = [key for key in keys if key not in growing and _concerns(key, stored) and _concerns(key, asked)]
    unused = _UNUSED.get(stored["config"]["experiment"])
    keys = [key for key in keys if key != unused and not _spells_the_same_prior(key, stored, asked)]
    lines = {key: f"{key}: {_spelt(before, key)} in the store, {_spelt(now, key)} now" for key in keys}
    # A network's name changes no number. But where the network differs, its name says more than all its keys.
    if (named := lines.pop("network.name", None)) and any(key.startswith("network.") for key in lines):
        others = [line for key, line in lines.items() if not key.startswith("network.")]
        return [named.replace("network.name", "network", 1), *others]
    return list(lines.values()) or _other_priors(stored, asked)


def extended_record(stored: Record, asked: Record, grid_keys: Mapping[str, str], labels: Labels) -> Record:
    """The record of a store that goes on: the command's, with the fits that only the store has.

    `grid_keys` gives the configuration's key for each dimension of the store's `labels`.
    """
    record = stored | json.loads(json.dumps(asked))
    if (release := stored["versions"]["siren_dist"]) != __version__:
        record["earlier_versions"] = stored.get("earlier_versions", {}) | {release: stored["versions"]}
    if not grid_keys:
        return record

    def joined(before: Mapping[str, Any], now: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
        ours = {key: value for key, value in now.items() if _concerns(prefix + key, asked)}
        return {key: value for key, value in before.items() if not _concerns(prefix + key, asked)} | ours

    config = record["config"]
    record["identity"] = joined(stored["identity"], record["identity"])
    config["priors"] = joined(stored["config"]["priors"], config["priors"], "priors.")
    config["em_options"] = stored["config"]["em_options"] | config["em_options"]
    for name in record.keys() & stored.keys() & {"priors", "em_models"}:  # by EM model
        record[name] = stored[name] | record[name]
    for dimension, key in grid_keys.items():
        group, _, name = key.rpartition(".")
        record["identity"][key] = (config[group] if group else config)[name] = list(labels[dimension])
    return record

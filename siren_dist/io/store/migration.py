"""A store of an earlier release, in today's format. No other reader of a store knows what those releases wrote.

In format 1, which releases 0.1.0 and 0.2.0 wrote, the counterpart is called `jet` and the network `a_plus` is called
`o5`. Some later keys are missing, and a user's code is not recorded.

Only the root's attributes change, and only in memory. They reach the disk when the store gains results, and an earlier
release then refuses it by its format.
"""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from siren_dist.io.store import chunks
from siren_dist.io.store.schema import CODE_OF, FORMAT_VERSION, LEADING_DIMENSIONS

Node = dict[str, Any]  # the content of a zarr.json

_FIRST_LAWS = {
    "mass_law": {"_target_": "siren_dist.models.masses.GaussianMasses"},
    "rate_law": {"_target_": "siren_dist.models.rates.MadauDickinson"},
}
# What release 0.1.0 always did, in the keys that came later.
_FIRST_SETTINGS: dict[str, Mapping[str, Any]] = {
    **_FIRST_LAWS,
    "cosmology": {"_target_": "siren_dist.models.cosmology.FlatW0Wa"},
    "follow_up": {"share": 1.0, "burst_redshift_share": 1.0},
}


def renamed(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Keys, dotted or not, under today's names."""
    return {re.sub(r"^jet(?=\.|$)", "counterpart", key): value for key, value in keys.items()}


def _labels(path: Path, layout: Mapping[str, Any], nodes: Mapping[str, Node]) -> dict[str, list[Any]]:
    """Release 0.1.0 has them only as coordinates, of which each group has a copy."""
    labels = {}
    for name, node in nodes.items():
        group, _, dimension = name.partition("/")
        if dimension in LEADING_DIMENSIONS and group not in layout["static"]:
            with suppress(FileNotFoundError, chunks.DamagedChunk):
                file = chunks.chunk_path(path / name, [0])
                labels[dimension] = chunks.read_chunk(file, node["shape"], node["data_type"]).tolist()
    return labels


def _own_modules(identity: Mapping[str, Any]) -> set[str]:
    """Those of a user's classes. Some are named in the JSON text of a file's content."""
    targets = re.findall(r'_target_\\*": \\*"([\w.]+)\.\w+', json.dumps(identity))
    modules = {*targets, identity["experiment"].rpartition(":")[0]}
    return {module for module in modules if module.partition(".")[0] not in ("", "siren_dist")}


def _migrated_record(attributes: dict[str, Any]) -> dict[str, Any]:
    config, identity = (renamed(json.loads(attributes[name])) for name in ("config", "identity"))
    if identity.pop("siren_dist's version", None):  # only 0.1.0 wrote this
        config |= _FIRST_SETTINGS
        identity |= {f"{group}.{key}": x for group, keys in _FIRST_SETTINGS.items() for key, x in keys.items()}
    config["measurement"].setdefault("lensing_law", "linear")
    identity.setdefault("measurement.lensing_law", "linear")
    if identity["experiment"] == "budget":  # it had neither of these fits
        config["budget"] |= {"drift": None, "peak": None}
        identity |= {"budget.drift": None, "budget.peak": None}
    # The identity takes today's names for the same things. The configuration stays as it was typed.
    if identity.get("network.name") == "o5":
        identity["network.name"] = "a_plus"
    if identity["waveform"] == "taylorf2" and identity["experiment"] != "posteriors":
        identity["waveform"] = "auto"
    identity |= {CODE_OF + module: "not recorded" for module in _own_modules(identity)}
    laws = {"laws": json.dumps(_FIRST_LAWS)} if "priors" in attributes else {}
    return laws | attributes | {"config": json.dumps(config), "identity": json.dumps(identity)}


def migrated(path: Path, root: Node) -> Node:
    """The root metadata of the store at `path`, as this release would have written it."""
    if root["attributes"]["format_version"] == FORMAT_VERSION:
        return root
    attributes, nodes = renamed(root["attributes"]), root["consolidated_metadata"]["metadata"]
    layout = json.loads(attributes["layout"])
    if "labels" not in layout:
        layout["labels"] = _labels(path, layout, nodes)
        layout["static_nodes"] = [name for name in nodes if name.split("/")[0] in layout["static"]]
    if "config" in attributes:
        attributes = _migrated_record(attributes)
    return root | {"attributes": attributes | {"format_version": FORMAT_VERSION, "layout": json.dumps(layout)}}

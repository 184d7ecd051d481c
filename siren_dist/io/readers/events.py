"""Lists of real events: YAML or JSON with a list under `events`, or a table with one event a row."""

import difflib
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import yaml

from siren_dist.constants import InputError
from siren_dist.io.readers.columns import split_unit
from siren_dist.io.readers.files import (
    MAX_NESTING,
    UNDECODED,
    PathLike,
    existing_file,
    file_format,
    parse_json,
    read_text,
)
from siren_dist.io.readers.numbers import NumberStyle, is_missing
from siren_dist.io.readers.table import read_table

MAX_LIST_BYTES = 2**20
MAX_EVENTS = 2000

_REQUIRED = ("name", "samples", "redshift", "redshift_error")
_TEXTS = (
    "name",
    "samples",
    "label",
    "distance_prior",
    "mass_prior",
    "sample_weights",
    "network",
    "snr_statistic",
    "injections",
    "counterpart",
    "searched",
)
_RANGES = {
    "redshift": (1e-5, 10.0),
    "redshift_error": (1e-7, 1.0),
    "viewing_angle": (0.0, 90.0),
    "viewing_angle_error": (0.05, 90.0),
    "far_threshold": (1e-12, 1e4),
    "snr_threshold": (1.0, 1000.0),
    "max_spin": (0.01, 1.0),
    "flux_threshold": (1e-12, 1e-3),
    "limiting_magnitude": (5.0, 35.0),
    "observing_years": (1e-4, 1000.0),
    "viewing_angle_distance": (1.0, 1e5),
    "peculiar_velocity_measured": (-5000.0, 5000.0),
}
_UNITS = {
    "far_threshold": ("1yr", "yr1", "peryear"),
    "flux_threshold": ("ergscm2", "ergcm2s"),
    "limiting_magnitude": ("mag", "ab"),
    "observing_years": ("yr",),
    "viewing_angle_distance": ("mpc",),
    "peculiar_velocity_measured": ("kms", "kms1"),
}
# Names near these are a user's own, such as `search` for a pipeline, and no misspellings.
_NEVER_SUGGESTED = ("searched", "observing_years", "viewing_angle_distance", "peculiar_velocity_measured")
_OF_A_HOST = ("redshift", "redshift_error", "viewing_angle", "peculiar_velocity_measured")
_ANSWERS = dict.fromkeys(("true", "yes", "1", "1.0"), True) | dict.fromkeys(("false", "no", "0", "0.0"), False)
_COUNTERPARTS = {"grb": "burst", "kn": "kilonova", "burst+kilonova": "both", "grb+kn": "both"} | {
    name: name for name in ("burst", "kilonova", "both", "none")
}
_KEYS = {key.replace("_", ""): key for key in (*_TEXTS, *_RANGES)} | {
    "event": "name",
    "file": "samples",
    "z": "redshift",
    **dict.fromkeys(("redshifterr", "zerr", "zerror", "sigmaz"), "redshift_error"),
}
_DEGREES = {"": 1.0, "deg": 1.0, "degrees": 1.0, "rad": 180 / math.pi, "radians": 180 / math.pi}

Entry = list[tuple[str, str]]  # keys and values, as written


@dataclass(frozen=True)
class Event:
    name: str
    samples: Path
    redshift: float = math.nan
    redshift_error: float = math.nan
    label: str | None = None
    distance_prior: str | None = None
    mass_prior: str | None = None
    viewing_angle: float = math.nan  # deg
    viewing_angle_error: float = math.nan
    network: str | None = None  # a name, or the absolute path of a YAML file
    snr_statistic: str | None = None
    injections: Path | None = None
    far_threshold: float | None = None  # per year
    snr_threshold: float | None = None
    max_spin: float | None = None
    ignored: tuple[str, ...] = ()  # the user's own keys
    sample_weights: str | None = None  # a column of the samples, or "none"; by default their format decides
    counterpart: str | None = None  # burst, kilonova, both or none
    flux_threshold: float | None = None  # erg/s/cm2
    limiting_magnitude: float | None = None
    searched: bool | None = None  # for a kilonova
    observing_years: float | None = None  # of its run
    viewing_angle_distance: float = math.nan  # Mpc, at which the measured angle holds
    peculiar_velocity_measured: float = 0.0  # km/s, away from us; it is still in `redshift`

    @property
    def is_dark(self) -> bool:
        return self.counterpart == "none"


def read_events(path: PathLike) -> list[Event]:
    """The events in the file's order. Their paths are taken from the file's folder."""
    file = existing_file(path)
    kind = file_format(file)
    if kind == "hdf5":
        raise InputError(f"{file} is HDF5. An event list is YAML or a table, and names each event's samples.")
    text = read_text(file, MAX_LIST_BYTES)
    unused: list[str] = []
    if kind == "json":
        listed = parse_json(text, str(file))
        if isinstance(listed, dict):
            listed, unused = _under_events(file, list(listed.items()), dict)
        if not isinstance(listed, list):
            raise InputError(f"{file} needs a list under `events`.")
        return _with_ignored(events_from(listed, file.parent, str(file)), unused)
    if re.search(r"""^[ \t{]*(- +)?["']?(events|name|samples)["']? *:""", text, re.MULTILINE | re.IGNORECASE):
        entries, unused = _yaml_entries(file, text)
        return _with_ignored(_events(entries, file.parent, str(file)), unused)
    table = read_table(file, lambda name: _key(name) is not None, ", ".join(_REQUIRED), True, MAX_LIST_BYTES)
    entries = {
        f"line {line}": [(table.header[column], cells[row]) for column, cells in table.cells.items()]
        for row, line in enumerate(table.lines)
    }
    return _events(entries, file.parent, str(file))


def events_from(mappings: Sequence[Any], folder: Path, where: str) -> list[Event]:
    """The same from mappings with the keys of an event list."""
    entries = {}
    for number, mapping in enumerate(mappings, start=1):
        if not isinstance(mapping, Mapping):
            raise InputError(f"{where}, event {number}: give a mapping with {', '.join(_REQUIRED)}.")
        entries[f"event {number}"] = [(str(k), "" if v is None else str(v)) for k, v in mapping.items()]
    return _events(entries, folder, where)


def _under_events(file: Path, pairs: list[tuple[str, Any]], mapping: type) -> tuple[Any, list[str]]:
    """The value of a document's key `events`, and its other keys but those of mappings, which events may share."""
    lists = [value for key, value in pairs if key.lower() == "events"]
    if len(lists) > 1:
        raise InputError(f"{file}: `events` is given twice. Put all the events in one list.")
    if stray := [key for key, _ in pairs if _key(key) not in (None, "name")]:
        raise InputError(f"{file}: `{stray[0]}` belongs inside an event, in the list under `events`.")
    unused = [key for key, value in pairs if key.lower() != "events" and not isinstance(value, mapping)]
    return next(iter(lists), None), unused


def _with_ignored(events: list[Event], keys: list[str]) -> list[Event]:
    return [replace(event, ignored=(*keys, *event.ignored)) for event in events]


def _yaml_entries(file: Path, text: str) -> tuple[dict[str, Entry], list[str]]:
    """The entries by place, and the unused keys beside their list.

    Values stay as written, so that a name such as 0817 or "no" is not turned into something else.
    """
    text = re.sub(r"(?m)^[ \u00a0-]+|:\u00a0", lambda blank: blank[0].replace("\u00a0", " "), text)  # pasted
    try:
        depth = 0
        for item in yaml.parse(text, yaml.BaseLoader):
            depth += isinstance(item, yaml.CollectionStartEvent) - isinstance(item, yaml.CollectionEndEvent)
            if depth > MAX_NESTING:
                raise InputError(f"{file} is nested deeper than the limit of {MAX_NESTING} levels.")
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", error)
        line = f", line {mark.line + 1}" if mark else ""
        hint = " Indent with spaces, not tabs." if "'\\t'" in str(problem) else ""
        raise InputError(f"{file}{line}: not valid YAML ({problem}).{hint}") from None
    unused: list[str] = []
    if isinstance(root, yaml.MappingNode):
        root, unused = _under_events(file, [(_scalar(key), value) for key, value in root.value], yaml.MappingNode)
    if not isinstance(root, yaml.SequenceNode):
        raise InputError(f"{file} needs one list under `events`, each item starting with `- name:`.")
    entries = {
        f"event {number} (line {node.start_mark.line + 1})": _yaml_entry(file, node, merge=True)
        for number, node in enumerate(root.value[: MAX_EVENTS + 1], start=1)
    }
    return entries, unused


def _scalar(node: yaml.Node) -> str:
    return node.value if isinstance(node, yaml.ScalarNode) else ""


def _yaml_entry(file: Path, node: yaml.Node, merge: bool) -> Entry:
    where = f"{file}, line {node.start_mark.line + 1}"
    if not isinstance(node, yaml.MappingNode) or len(node.value) > 100:
        raise InputError(f"{where}: an event is a mapping with {', '.join(_REQUIRED)}, and under 100 keys.")
    if sum(_scalar(key) == "<<" for key, _ in node.value) > 1:
        raise InputError(f"{where}: `<<` is given twice. An event takes one set of shared keys.")
    own, merged = [], []
    for key, value in node.value:
        if _scalar(key) == "<<" and merge:
            merged = _yaml_entry(file, value, merge=False)
        elif not isinstance(value, yaml.ScalarNode) and (_key(_scalar(key)) or _scalar(key) == "<<"):
            raise InputError(f"{where}: `{_scalar(key)}` takes a single value here.")
        else:
            own.append((_scalar(key), "" if _scalar(value) == "~" else _scalar(value)))
    return own + [(key, value) for key, value in merged if key not in dict(own)]


def _key(name: str) -> str | None:
    return _KEYS.get(split_unit(name)[0])


def _events(entries: dict[str, Entry], folder: Path, where: str) -> list[Event]:
    if not entries:
        raise InputError(f"{where} lists no events.")
    if len(entries) > MAX_EVENTS:
        raise InputError(f"{where} is over the limit of {MAX_EVENTS:,} events.")
    style = NumberStyle.of(value for entry in entries.values() for key, value in entry if _key(key) in _RANGES)
    events: dict[str, Event] = {}
    for place, entry in entries.items():
        try:
            event = _event(entry, folder, style)
        except ValueError as error:
            raise InputError(f"{where}, {place}: {str(error).rstrip('.')}.") from None
        if events.setdefault(event.name, event) is not event:
            raise InputError(f"{where}, {place}: {event.name!r} is listed twice.")
    return list(events.values())


def _event(entry: Entry, folder: Path, style: NumberStyle) -> Event:
    values: dict[str, Any] = {}
    seen, ignored = set(), []
    for written, cell in entry:
        key, cell = _key(written), cell.strip()
        if key is None:
            stem = split_unit(written)[0]
            is_about_the_counterpart = stem.startswith("counterpart") and stem != "counterparts"  # its name, or its id
            known = [name for name, meant in _KEYS.items() if meant not in _NEVER_SUGGESTED]
            if not is_about_the_counterpart and (close := difflib.get_close_matches(stem, known, n=1, cutoff=0.8)):
                raise ValueError(f"unknown key {written!r}: write `{_KEYS[close[0]]}`, or rename it")
            ignored += [written] if written else []
            continue
        if key in seen:
            hint = ". In YAML, each event starts with a dash" if key == "name" else ""
            raise ValueError(f"`{key}` is given twice{hint}")
        seen.add(key)
        if UNDECODED in cell:
            raise ValueError(f"`{key}` is in an unknown text encoding. Save the file as UTF-8")
        literal = key == "name" or (key in ("sample_weights", "counterpart") and cell.lower() == "none")
        if not cell or (not literal and (is_missing(cell) or cell.lower() in ("nan", ".nan"))):
            continue
        if key in _RANGES:
            values[key] = _number(key, written, cell, style)
        elif len(cell) > (200 if key == "name" else 4096) or re.search("[\x00-\x1f\x7f\ud800-\udfff]", cell):
            raise ValueError(f"`{key}` is too long or holds a control character")
        else:
            values[key] = cell

    if "counterpart" in values:
        values["counterpart"] = _counterpart(values["counterpart"], ignored)
    _check_counterpart(values)
    if ("viewing_angle" in values) != ("viewing_angle_error" in values):
        raise ValueError("give viewing_angle and viewing_angle_error together")
    if "injections" in values and ("network" in values or "snr_statistic" in values):
        raise ValueError("give either `injections`, or `network` and its `snr_statistic`")
    if "injections" not in values and ("far_threshold" in values or "max_spin" in values):
        raise ValueError("far_threshold and max_spin apply to a file of `injections`, and none is given")
    for key in ("samples", "injections"):
        if key in values:
            values[key] = _locate(values[key], folder)
    if values.get("network", "").lower().endswith((".yaml", ".yml")):
        values["network"] = str(_locate(values["network"], folder))
    return Event(**values, ignored=tuple(ignored))


def _check_counterpart(values: dict[str, Any]) -> None:
    """An event has a redshift unless it has no counterpart. `searched` becomes true or false."""
    is_dark = values.get("counterpart") == "none"
    if absent := [key for key in _REQUIRED[: 2 if is_dark else None] if key not in values]:
        hint = ". For a wave with no counterpart, write `counterpart: none`" if absent == list(_REQUIRED[2:]) else ""
        raise ValueError(f"no value for {', '.join(absent)}{hint}")
    if is_dark and (stray := [key for key in _OF_A_HOST if key in values]):
        raise ValueError(f"`counterpart` is none, so it can have no `{stray[0]}`: take one of the two out")
    if "viewing_angle_distance" in values and "viewing_angle" not in values:
        raise ValueError("viewing_angle_distance is the distance at which `viewing_angle` holds: give that too")
    if "searched" in values:
        if values["searched"].lower() not in _ANSWERS:
            raise ValueError(f"`searched` is {values['searched']!r}: write true or false")
        values["searched"] = _ANSWERS[values["searched"].lower()]
        if not values["searched"] and values.get("counterpart") in ("kilonova", "both"):
            raise ValueError("it has a kilonova, and `searched` is false: correct one of the two")


def _counterpart(cell: str, ignored: list[str]) -> str | None:
    """A list may well hold a counterpart's name, such as AT2017gfo, under this key. That is no channel."""
    word = cell.lower().replace(" ", "")
    if word in _COUNTERPARTS:
        return _COUNTERPARTS[word]
    if not any(letter.isdigit() for letter in word):
        raise ValueError(f"`counterpart` is {cell!r}: write burst, kilonova, both or none")
    ignored.append(f"counterpart ({cell} is a name, and not burst, kilonova or both)")
    return None


def _number(key: str, written: str, cell: str, style: NumberStyle) -> float:
    unit = split_unit(written)[1]
    units = (
        _DEGREES if key in ("viewing_angle", "viewing_angle_error") else dict.fromkeys(("", *_UNITS.get(key, ())), 1.0)
    )
    if unit not in units:
        raise ValueError(f"{written!r} has a unit that `{key}` does not take")
    try:
        value = style.parse(cell) * units[unit]
    except ValueError as error:
        raise ValueError(f"`{key}`: {error}") from None
    low, high = _RANGES[key]
    if not low <= value <= high:
        hint = ". Divide a velocity in km/s by 299792.458" if "redshift" in key and value > high else ""
        raise ValueError(f"`{key}` is {cell}: give a value from {low:g} to {high:g}{hint}")
    return value


def _locate(text: str, folder: Path) -> Path:
    path = folder / os.path.expanduser(text)
    if not os.path.exists(path) and os.path.exists(folder / text.replace("\\", "/")):  # written on Windows
        path = folder / text.replace("\\", "/")
    return existing_file(path).absolute()

"""`Survey`: who looks, and when."""

import inspect
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from siren_dist.choices.limits import LIMITS, checked
from siren_dist.choices.recipes import choose, default_of, group_recipes, unknown_key
from siren_dist.constants import Array, InputError
from siren_dist.library.display import Shown
from siren_dist.models.follow_up import THRESHOLDS, FollowUp
from siren_dist.models.parameters import PARAMETERS

if TYPE_CHECKING:
    import pandas as pd


MOST_EPOCHS = 50
_CALENDAR = (1900.0, 3000.0)
_ROUNDING_YEARS = 1e-6  # by which one epoch's end may pass the next one's start
# Each key of an epoch's `follow_up`, but for the thresholds, and the command's key for it.
FOLLOW_UP_KEYS = {name: f"follow_up.{name}" for name in ("max_area", "share", "burst_redshift_share")} | {
    name: f"forecast.{name}" for name in ("sky_fraction", "duty_cycle")
}


def _preset(choice: Any, key: str) -> dict[str, Any]:
    """A telescope's or a monitor's file, whose keys are the command's, as keys of an epoch's `follow_up`."""
    preset = dict(choose("none" if choice is None else choice, key, group_recipes(key)))
    preset.pop(key, None)
    sections = {name: preset.pop(name) or {} for name in ("truth", "follow_up", "forecast") if name in preset}
    return preset | {name: value for section in sections.values() for name, value in section.items()}


def _name(choice: Any) -> str | None:
    if choice is None or choice == "none":
        return None
    return "custom" if isinstance(choice, Mapping) else Path(choice).stem


class Epoch(Shown):
    """A time during which one network observes, with one follow-up.

    Parameters
    ----------
    network : str, path, mapping or Network
        What `load_network` takes, or what it gives.
    years : float
        Its length. The network's duty cycle acts within it.
    start : float, optional
        The calendar year in which it starts, such as 2029.5. By default it starts as the epoch before it ends.
    telescope, monitor : str or path, optional
        Presets of the search for kilonovae and of the burst monitor, as in the command. Without one, the defaults of
        the command's keys hold.
    follow_up : mapping, optional
        Keys that replace the presets': `max_area` (deg2), `share`, `limiting_magnitude`; and the monitor's
        `sky_fraction`, `duty_cycle`, `burst_redshift_share` and `flux_threshold`. A share of 0 switches a channel off.
    snr_threshold : float, optional
        In place of the network's own.

    Raises
    ------
    InputError
        If a choice or a key is at fault.
    """

    def __init__(
        self,
        network: Any,
        years: float,
        *,
        start: float | None = None,
        telescope: Any = None,
        monitor: Any = None,
        follow_up: Any = None,
        snr_threshold: float | None = None,
    ) -> None:
        from siren_dist.choices.networks import read_network
        from siren_dist.gw.detectors.network import Network

        self.network: Network = network
        self.notes: list[str] = []  # what was assumed of a user's network
        self.cautions: list[str] = []
        if not isinstance(network, Network):
            if not isinstance(network, str | os.PathLike | Mapping):
                raise InputError(f"network is {network!r}: give a name such as 'o5', a YAML file or a Network.")
            self.network, notes = read_network(network)
            self.notes, self.cautions = notes.lines, notes.cautions
        if snr_threshold is not None:
            threshold = checked("An epoch's `snr_threshold`", snr_threshold, 1.0, 1000.0)
            self.network = replace(self.network, snr_threshold=threshold)
        self.years = years if years == math.inf else checked("An epoch's `years`", years, *LIMITS["forecast.years"])
        self.start = None if start is None else checked("An epoch's `start`, a calendar year,", start, *_CALENDAR)
        keys = {name: default_of(key) for name, key in FOLLOW_UP_KEYS.items()}
        keys |= _preset(telescope, "telescope") | _preset(monitor, "monitor") | _own_keys(follow_up)
        self.telescope, self.monitor, self._keys = _name(telescope), _name(monitor), _checked_keys(keys)
        self.thresholds = {name: self._keys[name] for name in THRESHOLDS if name in keys}
        monitored = self._keys["sky_fraction"] * self._keys["duty_cycle"]
        self.follow_up = FollowUp(
            self._keys["max_area"], self._keys["share"], self._keys["burst_redshift_share"], monitored
        )

    def record(self) -> dict[str, Any]:
        """All of it as plain data, with the noise curves' own numbers. `from_record` reads that."""
        network = asdict(self.network)
        for detector in network["detectors"]:
            detector.update(frequency=detector["frequency"].tolist(), asd=detector["asd"].tolist())
        names = {"telescope": self.telescope, "monitor": self.monitor}
        return {"network": network, "years": self.years, "start": self.start, "follow_up": self._keys, **names}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Epoch":
        from siren_dist.gw.detectors.network import Detector, Network

        detectors = tuple(
            Detector(**each | {"frequency": np.array(each["frequency"]), "asd": np.array(each["asd"])})
            for each in record["network"]["detectors"]
        )
        network = Network(**record["network"] | {"detectors": detectors})
        epoch = cls(network, record["years"], start=record["start"], follow_up=record["follow_up"])
        epoch.telescope, epoch.monitor = record["telescope"], record["monitor"]
        return epoch

    def _facts(self) -> Mapping[str, Any]:
        years = None if self.years == math.inf else self.years
        facts = {"network": self.network.name, "start": self.start, "years": years}
        facts |= {"telescope": self.telescope, "monitor": self.monitor} | self._keys
        return {name: fact for name, fact in facts.items() if fact is not None}


def _own_keys(follow_up: Any) -> dict[str, Any]:
    if isinstance(follow_up, FollowUp):
        keys = asdict(follow_up)
        return {"sky_fraction": keys.pop("monitored_share"), "duty_cycle": 1.0, **keys}
    return {} if follow_up is None else dict(choose(follow_up, "follow_up", {}))


def _checked_keys(keys: Mapping[str, Any]) -> dict[str, Any]:
    ranges = {name: (0.0, 1.0) for name in FOLLOW_UP_KEYS} | {"max_area": LIMITS["follow_up.max_area"]}
    ranges |= {name: (float(PARAMETERS[name].lower), PARAMETERS[name].upper) for name in THRESHOLDS}
    if unknown := [name for name in keys if name not in ranges]:
        raise unknown_key("follow_up", unknown[0], ranges)
    return {
        name: None if (name, value) == ("max_area", None) else checked(f"follow_up.{name}", value, *ranges[name])
        for name, value in keys.items()
    }


class Survey(Shown):
    """Who looks, and when: one network for as long as it takes, or a timeline of epochs.

    Parameters
    ----------
    network : str, path, mapping, Network or list of Epoch
        One network, as `load_network` takes it. Or a timeline: a list of epochs in order, a preset such as
        ``"planned"``, or a YAML file whose `epochs` each hold the arguments of `Epoch`.
    telescope, monitor, follow_up : optional
        As in `Epoch`, for one network. On a timeline each epoch has its own.

    Attributes
    ----------
    epochs : tuple of Epoch
    offsets : numpy.ndarray
        The years from the survey's start to that of each epoch, gaps included.
    start : float or None
        The calendar year of the survey's start, if an epoch has a date.
    years : float
        From its start to its end: infinite for one network.

    Raises
    ------
    InputError
        If a choice or a key is at fault, or epochs overlap.
    """

    def __init__(self, network: Any, *, telescope: Any = None, monitor: Any = None, follow_up: Any = None) -> None:
        own = {"telescope": telescope, "monitor": monitor, "follow_up": follow_up}
        epochs = _timeline(network)
        if epochs is None:
            epochs = [Epoch(network, math.inf, **own)]
        elif given := [name for name, value in own.items() if value is not None]:
            raise InputError(f"On a timeline each epoch has its own {given[0]}: give it to the epochs.")
        self.epochs = tuple(epochs)
        self.start, self.offsets = _dates(self.epochs)
        self.years = float(self.offsets[-1] + self.epochs[-1].years)

    @classmethod
    def timeline(cls, choice: Any) -> "Survey":
        """That of the key `survey`, which takes no lone network."""
        if isinstance(choice, str | os.PathLike):
            choose(choice, "survey", group_recipes("timelines"))  # which refuses what is neither a preset nor a file
        if (epochs := _timeline(choice)) is None:
            raise InputError(f"The survey {choice} has no `epochs`. If it is a network, give it as `network`.")
        return cls(epochs)

    @property
    def is_timeline(self) -> bool:
        return len(self.epochs) > 1 or self.years < math.inf

    def observed(self, years: float) -> Array:
        """The years for which each epoch has observed, this long after the survey's start."""
        return np.clip(years - self.offsets, 0.0, [epoch.years for epoch in self.epochs])

    def milestones(self) -> list[float]:
        """The years from the start at which a forecast looks by default: the middle and the end of each epoch."""
        if self.years == math.inf:
            raise InputError("The survey has no end: give forecast.years.")
        ends = [
            (offset + epoch.years / 2, offset + epoch.years)
            for epoch, offset in zip(self.epochs, self.offsets.tolist(), strict=True)
        ]
        return [round(years, 9) for pair in ends for years in pair]

    def outline(self) -> list[dict[str, Any]]:
        """Each epoch's instruments and dates, for a report."""
        return [
            {"network": epoch.network.name, "telescope": epoch.telescope, "monitor": epoch.monitor}
            | {"start": self.start and self.start + offset, "offset": offset, "years": epoch.years}
            for epoch, offset in zip(self.epochs, self.offsets.tolist(), strict=True)
        ]

    def _facts(self) -> Mapping[str, Any]:
        if not self.is_timeline:
            return self.epochs[0]._facts()
        dates = {} if self.start is None else {"from": f"{self.start:g} to {self.start + self.years:g}"}
        return {"networks": ", ".join(epoch.network.name for epoch in self.epochs), "years": f"{self.years:g}"} | dates

    def _table(self) -> "pd.DataFrame | None":
        import pandas as pd

        rows = [outline | dict(epoch._facts()) for outline, epoch in zip(self.outline(), self.epochs, strict=True)]
        return pd.DataFrame(rows).rename_axis("epoch") if self.is_timeline else None


def _timeline(choice: Any) -> list[Epoch] | None:
    """The epochs that a choice names, or None if it names one network."""
    folder, presets = Path(), group_recipes("timelines")
    if isinstance(choice, str | os.PathLike) and (choice in presets or Path(choice).expanduser().is_file()):
        folder, choice = Path(choice).expanduser().parent, choose(choice, "survey", presets)
    if isinstance(choice, Mapping) and "detectors" not in choice:
        if unknown := [key for key in choice if key not in ("epochs", "name")]:
            raise InputError(f"A survey has `epochs`, and a network has `detectors`. Neither has a key {unknown[0]!r}.")
        choice = choice.get("epochs") or []
        if not isinstance(choice, list | tuple):
            raise InputError("A survey's `epochs` must be a list: start each epoch with `- network: NAME`.")
    if not isinstance(choice, list | tuple | Epoch):
        return None
    entries = [choice] if isinstance(choice, Epoch) else choice
    if not 0 < len(entries) <= MOST_EPOCHS:
        raise InputError(f"The survey has {len(entries)} epochs: give 1 to {MOST_EPOCHS}.")
    return [each if isinstance(each, Epoch) else _epoch(each, k + 1, folder) for k, each in enumerate(entries)]


def _epoch(entry: Any, number: int, folder: Path) -> Epoch:
    """From an entry of a survey's file. The files that it names lie beside that one."""
    known = inspect.signature(Epoch).parameters
    try:
        if not isinstance(entry, Mapping):
            raise InputError(f"It is {entry!r}: give it `network` and `years`.")
        if unknown := [key for key in entry if key not in known]:
            raise unknown_key("epoch", unknown[0], known)
        if lacking := [key for key in ("network", "years") if entry.get(key) is None]:
            raise InputError(f"It lacks `{lacking[0]}`.")
        files = {
            key: folder / Path(x).expanduser() for key, x in entry.items() if isinstance(x, str) and Path(x).suffix
        }
        return Epoch(**{**entry, **{key: file for key, file in files.items() if key not in ("years", "start")}})
    except InputError as error:
        raise InputError(f"Epoch {number} of the survey: {error}") from None


def _dates(epochs: Sequence[Epoch]) -> tuple[float | None, Array]:
    """The calendar year of the first epoch's start, if any epoch has a date, and each one's offset from it."""
    if any(epoch.years == math.inf for epoch in epochs[:-1]):
        raise InputError("Only a survey's last epoch can be endless: give the others their `years`.")
    offsets, first = np.array([0.0, *accumulate(epoch.years for epoch in epochs[:-1])]), None
    for k, epoch in enumerate(epochs):
        if epoch.start is None:
            continue
        first = float(epoch.start - offsets[k]) if first is None else first
        gap = epoch.start - first - offsets[k]
        if gap < -_ROUNDING_YEARS:
            raise InputError(
                f"Epoch {k + 1} of the survey starts in {epoch.start:g}, and the one before it ends in "
                f"{first + offsets[k]:g}. List epochs in order. Detectors that observe together are one network."
            )
        offsets[k:] += max(gap, 0.0)
    return first, offsets

"""What a list of real events says beside its bright ones: the waves with no counterpart, and the observing time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from siren_dist.constants import InputError
from siren_dist.experiments.real_inputs import RealSiren, run_of, sighting_of
from siren_dist.inference.census import Census
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.siren import DarkSiren, Siren
from siren_dist.io.readers import Event

if TYPE_CHECKING:
    from siren_dist.inference.marginal.dark_event import DarkEvent


def events_taken(listed: Sequence[Event], most_bright: int, mergers: str) -> list[Event]:
    """The first bright events, and the dark ones that are listed before the last of them: or all, if that is all."""
    bright = [k for k, event in enumerate(listed) if not event.is_dark]
    if not bright and mergers == "bright":
        raise InputError("No listed event has a counterpart, and mergers=bright fits no other: add mergers=all.")
    taken = listed[: bright[most_bright - 1] + 1] if most_bright < len(bright) else listed
    return [event for event in taken if mergers != "bright" or not event.is_dark]


def observing_years(taken: Sequence[RealSiren], model: Hypermodel) -> list[float]:
    """For each selection term. Where events with their own thresholds split a run in several, the first has it all."""
    years, runs = [0.0] * (1 + max(real.siren.selection for real in taken)), dict[object, list[RealSiren]]()
    for real in taken:
        runs.setdefault(run_of(real.event), []).append(real)
    for first, *others in runs.values():
        given = {real.event.observing_years for real in (first, *others)} - {None}
        if len(given) != 1:
            raise InputError(
                f"priors.merger_rate needs one observing time for each run, and the events of {first.event.name}'s "
                f"network or injections give {len(given) or 'none'}: give them the same `observing_years`."
            )
        if model.mergers == "bright" and any(real.siren.selection != first.siren.selection for real in others):
            raise InputError(
                f"The events of {first.event.name}'s run have different thresholds, so the number of sirens to expect "
                "is unknown. Give them the same ones, or fit the rate with mergers=counted."
            )
        years[first.siren.selection] = float(given.pop() or 0.0)
    return years


def dark_table(siren: Siren) -> "DarkEvent":
    """From its samples themselves: a dark event's term needs none of the detail near the axis that a mixture gives."""
    from siren_dist.inference.marginal.dark_event import tabulate_dark

    samples, distance = siren.samples, siren.samples["luminosity_distance"]
    weights = np.ones(len(distance)) if siren.weights is None else siren.weights
    geometry = np.log(distance), np.cos(samples["theta_jn"]), weights * distance ** -(1 + siren.distance_power)
    masses = samples["mass_1"], samples["mass_2"], weights
    return tabulate_dark(DarkSiren(*geometry, *masses, selection=siren.selection, sighting=siren.sighting))


def real_census(taken: Sequence[RealSiren], sizes: Sequence[int], model: Hypermodel) -> Census:
    """`taken` are in the list's order, and `sizes` count the bright ones."""
    thresholds = {real.siren.selection: sighting_of(real.event).thresholds for real in taken}
    bright = [k for k, real in enumerate(taken) if not real.event.is_dark]
    counts = np.zeros((len(sizes), len(thresholds)))
    for row, size in zip(counts, sizes, strict=True):
        for real in taken[: bright[size - 1] if size < len(bright) else None]:
            row[real.siren.selection] += real.event.is_dark
    years = np.tile(observing_years(taken, model), (len(sizes), 1)) if model.rate_prior else None
    dark = [dark_table(real.siren) for real in taken if real.event.is_dark and model.mergers == "all"]
    return Census(counts, years, dark, [thresholds[index] for index in range(len(thresholds))])

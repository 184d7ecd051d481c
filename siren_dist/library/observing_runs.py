"""The observing runs of real events: what decides whether a wave is detected, and for how long.

The number of detections to expect is the merger rate times the sum, over the runs, of each one's time and sensitive
volume. So a run must count once, however a list spells it, and must count even if it had no event.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from siren_dist.choices.networks import NetworkNotes, network_settings, read_network
from siren_dist.choices.recipes import group_recipes
from siren_dist.constants import Array, InputError
from siren_dist.gw.detectors.network import Detector, Network
from siren_dist.inference.model import Hypermodel
from siren_dist.io.readers import Event, FoundInjections, read_injections
from siren_dist.io.readers.injections import HEAVIEST_STAR_MSUN
from siren_dist.library.real_sirens import (
    RealSiren,
    black_hole_bounds_msun,
    depends_on_inclination,
    extreme_cosmologies,
    is_of_black_holes,
    mass_priors,
    naming,
    redshift_at,
    with_inclination,
)
from siren_dist.library.sampling_priors import planck15_redshift
from siren_dist.models.parameters import Values

_SAME_TIME = 0.02  # two times within this share of each other are one, rounded
_SAME_SITE_DEG, _SAME_NOISE = 0.05, 2e-3
_PROBES_HZ = np.geomspace(20.0, 1000.0, 8)  # at which two detectors' noise is compared


@dataclass(frozen=True, eq=False)
class ObservingRun:
    """It has a `network`, or the `found` injections of a file."""

    description: str
    network: Network | None = None
    found: FoundInjections | None = None
    settings: Mapping[str, Any] | None = None  # the network's keys, unless it was given as an object
    cautions: tuple[str, ...] = ()
    members: tuple[str, ...] = ()  # the names of the list's entries
    stated_years: tuple[float, ...] = ()  # their `observing_years`
    has_usual_cut: bool = False  # it is a built-in network's own, which the user did not state

    @property
    def years(self) -> float | None:
        """An injection file's own analysis time, or else the one time that the list gives."""
        if self.found and self.found.years:
            return self.found.years
        times = self.stated_years
        return times[0] if times and np.allclose(times, times[0], _SAME_TIME, 0) else None

    def __str__(self) -> str:
        if self.years is None:
            return f"{self.description}; {'several times' if self.stated_years else 'no time'} given"
        source = "the file's analysis time" if self.found and self.found.years else "observing_years"
        return f"{self.description}; {self.years:.4g} years ({source})"

    def has_the_instruments_of(self, other: "ObservingRun") -> bool:
        """The same detectors, or the same campaign of injections, whatever the names and the cuts."""
        if self.found and other.found:
            return self.found.campaign == other.found.campaign
        if not (self.network and other.network) or len(self.network.detectors) != len(other.network.detectors):
            return False
        pairs = zip(*(sorted(run.detectors, key=_site) for run in (self.network, other.network)), strict=True)
        return all(_same_detector(*pair) for pair in pairs)

    def selects_as(self, other: "ObservingRun") -> bool:
        if not self.has_the_instruments_of(other):
            return False
        if self.found and other.found:
            ours, theirs = (np.sort(run.columns["draw_density"]) for run in (self.found, other.found))
            return len(ours) == len(theirs) and np.allclose(ours, theirs, 1e-3, 0)
        rule = ("duty_cycle", "snr_threshold", "snr_statistic", "earth_rotation")
        return all(getattr(self.network, key) == getattr(other.network, key) for key in rule)


def _site(detector: Detector) -> tuple[float, float, float]:
    return detector.latitude, detector.longitude % 360, detector.bisector % 180


def _same_detector(first: Detector, second: Detector) -> bool:
    noise = [each.noise_integral(_PROBES_HZ) for each in (first, second)]
    same_site = first.shape == second.shape and np.allclose(_site(first), _site(second), 0, _SAME_SITE_DEG)
    return same_site and np.allclose(noise[0], noise[1], 0, _SAME_NOISE * noise[0][-1])


def run_of(entry: Event, usual_network: Any) -> ObservingRun:
    if entry.injections is not None:
        found = read_injections(entry.injections, entry.far_threshold, entry.snr_threshold, entry.max_spin)
        count = len(found.columns["draw_density"])
        description = f"{count:,} injections from {entry.injections.name} ({found.description})"
        return ObservingRun(description, found=found, cautions=found.cautions)
    chosen = usual_network if entry.network is None else entry.network
    if chosen is None:
        raise InputError(
            "nothing says which run detected it, and its selection depends on that. Give it a `network`, such as o3 "
            "or o4, or a file of `injections`; or name a network for all the events, as in network=o4."
        )
    cuts = {"snr_threshold": entry.snr_threshold, "snr_statistic": entry.snr_statistic and entry.snr_statistic.lower()}
    own: dict[str, Any] = {key: value for key, value in cuts.items() if value is not None}
    if isinstance(chosen, Network):
        return network_run(replace(chosen, **own))
    if not isinstance(chosen, str | os.PathLike | Mapping):
        raise InputError(f"network is {chosen!r}: give a name such as 'o4', a YAML file or a Network.")
    run = network_run({**(chosen if isinstance(chosen, Mapping) else network_settings(chosen)), **own})
    is_built_in = isinstance(chosen, str) and chosen in group_recipes("network")
    return replace(run, has_usual_cut=is_built_in and "snr_threshold" not in own)


def network_run(chosen: Network | Mapping[str, Any]) -> ObservingRun:
    network, notes = (chosen, NetworkNotes()) if isinstance(chosen, Network) else read_network(chosen)
    description = f"network {network.name}, {network.snr_statistic} SNR at least {network.snr_threshold:g}"
    cautions = tuple(caution.rstrip(".") for caution in notes.cautions)
    return ObservingRun(description, network, None, None if isinstance(chosen, Network) else chosen, cautions)


def observing_runs(entries: Sequence[Event], usual_network: Any = None) -> tuple[list[ObservingRun], list[int]]:
    """The distinct runs of a list, and the index of each entry's. Entries that select alike are of one run."""
    runs: list[ObservingRun] = []
    known: dict[tuple[Any, ...], int] = {}  # by spelling, so that a file is read once
    indices = []
    for entry in entries:
        sources = entry.network, getattr(entry.injections, "columns", entry.injections)
        spelling: tuple[object, ...] = tuple(x if isinstance(x, str | os.PathLike) else id(x) for x in sources)
        spelling += (entry.snr_statistic, entry.snr_threshold, entry.far_threshold, entry.max_spin)
        with naming(entry.name):
            if spelling not in known:
                new = run_of(entry, usual_network)
                known[spelling] = next((k for k, run in enumerate(runs) if run.selects_as(new)), len(runs))
                runs += [new] * (known[spelling] == len(runs))
            runs[known[spelling]] = _joined_by(runs[known[spelling]], entry)
        indices.append(known[spelling])
    return runs, indices


def _joined_by(run: ObservingRun, entry: Event) -> ObservingRun:
    stated = () if entry.observing_years is None else (entry.observing_years,)
    if stated and run.found and (own := run.found.years) and abs(stated[0] / own - 1) > _SAME_TIME:
        raise InputError(
            f"its `observing_years` is {stated[0]:g}, and its injection file stands for {own:.4g} years: the "
            "file's own analysis time, without the gaps between runs. Leave `observing_years` out."
        )
    has_usual_cut = run.has_usual_cut and entry.snr_threshold is None
    members, times = (*run.members, entry.name), run.stated_years + stated
    return replace(run, members=members, stated_years=times, has_usual_cut=has_usual_cut)


def check_times(runs: Sequence[ObservingRun]) -> None:
    """A fit of the merger rate needs one time for each run, and must not count any time twice."""
    for k, run in enumerate(runs):
        if run.years is None:
            given = " and ".join(f"{years:g}" for years in sorted(set(run.stated_years))) or "none"
            raise InputError(
                f"A fit of the merger rate needs one observing time for each run, and the events of {run.members[0]}'s "
                f"({run.description}) give {given}: give them the same `observing_years`, that of the whole run."
            )
        for other in filter(run.has_the_instruments_of, runs[:k]):
            raise InputError(
                f"{other.members[0]} and {run.members[0]} have the same detectors or injections under different cuts "
                f"or duty cycles ({other.description}; {run.description}), so one run's time would count twice in the "
                "merger rate. Give them the same selection."
            )


def usable_injections(found: FoundInjections, model: Hypermodel, label: str = "") -> dict[str, Array]:
    """The injections that the model's population can reach, or an InputError if they are of another."""
    if "theta_jn" not in found.columns and depends_on_inclination(model):
        raise InputError(
            f"its injections have no inclination (theta_jn), on which the fitted model {label} depends. Give ones that "
            "have it, or fit neglect alone."
        )
    columns = with_inclination(found.columns)
    if is_of_black_holes(model):
        if np.sum(source_masses(found, model)[1] > 2 * HEAVIEST_STAR_MSUN) < 10:
            raise InputError(f"{_span(found, model)}. Give a file that covers black holes.")
        return dict(columns)
    # A mass is lightest in the cosmology that puts its distance at the highest redshift.
    z = np.max([redshift_at(columns["luminosity_distance"], model, p) for p in extreme_cosmologies(model)], axis=0)
    near = columns["mass_1"] / (1 + z) < model.mass_extent.bounds[1] + 4 * model.mass_extent.width[1]
    if _covered_shares(found, model).max() < 0.9 or near.sum() < 10:
        raise InputError(
            f"{_span(found, model)}, and {near.sum()} found ones are near the mass prior. "
            "Give a file that covers neutron stars."
        )
    return {name: values[near] for name, values in columns.items()}


def coverage_cautions(found: FoundInjections, model: Hypermodel) -> list[str]:
    """A sum over injections takes a merger beyond their masses as one that cannot be detected."""
    if found.source_mass_range is None:
        return []
    beyond = f"{_span(found, model)}. Mergers beyond those count as undetectable"
    if is_of_black_holes(model):
        heaviest = black_hole_bounds_msun(model)[1]
        return [f"{beyond}, and the mass law reaches {heaviest:.3g}"] * (heaviest > 1.05 * found.source_mass_range[1])
    least = float(_covered_shares(found, model).min())
    return [f"{beyond}, and are up to {1 - least:.0%} of a mass law in {mass_priors(model)}"] * (least < 0.9)


def check_covered(real: RealSiren, run: ObservingRun) -> None:
    """An event whose masses were never injected has no selection term."""
    if run.found and run.found.source_mass_range:
        (low, high), z = run.found.source_mass_range, planck15_redshift(real.samples["luminosity_distance"])
        outside = (real.samples["mass_1"] > high * (1 + z)) | (real.samples["mass_2"] < low * (1 + z))
        if np.average(outside, weights=real.weights) > 0.99:
            raise InputError(
                f"its masses lie outside those of its injections, {low:.3g} to {high:.3g} Msun. Give a file that "
                "covers it, or leave it out."
            )


def source_masses(found: FoundInjections, model: Hypermodel) -> Array:
    """(body, injection), in the middle of the priors."""
    z = redshift_at(found.columns["luminosity_distance"], model, model.middle)
    return np.array([found.columns["mass_1"], found.columns["mass_2"]]) / (1 + z)


def _mass_range(found: FoundInjections, model: Hypermodel) -> tuple[float, float]:
    """A plain table shows only that of its found ones."""
    if found.source_mass_range:
        return found.source_mass_range
    masses = source_masses(found, model)
    return float(masses.min()), float(masses.max())


def _span(found: FoundInjections, model: Hypermodel) -> str:
    return "the injections have source-frame masses from {:.3g} to {:.3g} Msun".format(*_mass_range(found, model))


def _covered_shares(found: FoundInjections, model: Hypermodel) -> Array:
    """The share of the binaries within the injected masses, at the priors' corners and on the way to them."""
    (low, high), law, middle = _mass_range(found, model), model.population.masses, model.middle

    def covered(p: Values) -> float:
        masses, probability = law.on_grid(p, 400)
        inside = (low <= masses) & (masses <= high)
        return float(inside @ probability @ inside)

    ways = np.linspace(0, 1, 5)
    tried = [{k: middle[k] + way * (p[k] - middle[k]) for k in p} for p in law.corners(model.ranges) for way in ways]
    return np.array([covered(p) for p in tried])

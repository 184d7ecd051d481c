"""Real events: one catalog, fitted under each EM model. `experiment=gw170817` is a list of one."""

import hashlib
import json
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from siren_dist.choices.noise_curves import curve_identity, is_named_curve
from siren_dist.experiments.base import Shared
from siren_dist.experiments.fits import FitExperiment, FitPlan
from siren_dist.experiments.real_groups import MEANINGS, MIXTURE_SAMPLES, event_groups
from siren_dist.io.store.schema import Meaning, Row, Static
from siren_dist.library import stored_events
from siren_dist.library.jobs import Job
from siren_dist.library.observing_runs import ObservingRun, coverage_cautions
from siren_dist.library.real_catalog import RealCatalog
from siren_dist.library.real_classes import uncovered_classes
from siren_dist.library.real_sirens import RealSiren
from siren_dist.library.stored_catalog import injections_group
from siren_dist.numerics.threads import one_thread

_EVENTS_IN_FULL = 6  # of a longer list, the others that were read alike are printed as one


class RealEvents(FitExperiment):
    """One realization: the events of a list, each with the selection term of its own observing run."""

    def __init__(self, catalog: RealCatalog, plan: FitPlan, mergers: str) -> None:
        # The sizes count the bright events, or the waves if no model has a counterpart.
        has_channels = any(any(model.channels) for model in plan.models.values())
        sizes = sorted({min(size, catalog.n_bright if has_channels else len(catalog)) for size in plan.sizes})
        self.catalog = catalog.first(sizes[-1]) if sizes[-1] else catalog
        settings = plan.settings if catalog.n_bright else replace(plan.settings, event_draws=0)
        models = {label: self.catalog.hypermodel(model, mergers, label) for label, model in plan.models.items()}
        super().__init__(replace(plan, sizes=sizes, settings=settings), models, {})
        if self.any_model.takes_time and len(sizes) > 1:
            catalog.first(sizes[0]).check_rate(mergers)

    @property
    def most_events(self) -> int:
        return self.catalog.n_bright

    @property
    def _runs(self) -> list[ObservingRun]:
        """That of each selection term that the fits use."""
        return [self.catalog.runs[term.run] for term in self.catalog.terms_of(self.any_model)]

    @property
    def _most_channels(self) -> int:
        return max(sum(self.plan.models[label].channels) for label in self.models)

    def _cautions(self, run: ObservingRun) -> list[str]:
        if self.any_model.has_classes:
            lacking = " or ".join(uncovered_classes(run, self.any_model))
            return [
                *run.cautions,
                *[f"its injections hold no {lacking}, so its search is taken to find none"] * bool(lacking),
            ]
        return [*run.cautions, *(coverage_cautions(run.found, self.any_model) if run.found else ())]

    def meanings(self) -> dict[str, Meaning]:
        return super().meanings() | MEANINGS

    def attributes(self) -> dict[str, Any]:
        return super().attributes() | {stored_events.RECORD: stored_events.record(self.catalog)}

    def notes(self) -> list[str]:
        catalog, model = self.catalog, self.any_model
        lines = list(_event_notes(catalog))
        for run in dict.fromkeys(self._runs):
            lines += [_filled(f"Run {catalog.runs.index(run) + 1}, of {_listed(run.members)}: {run}", 0)]
            lines += [_filled(entry, 4) for entry in (run.found.account if run.found else ())]
            lines += [f"  Caution: {caution}." for caution in self._cautions(run)]
        if catalog.left_out:
            lines.append(f"Note: mergers=bright leaves out {_listed(catalog.left_out)}, which had no counterpart.")
        if model.counts:
            whole = "siren" if model.mergers == "bright" else "merger of the fitted kind"
            runs = ", and every run" * model.takes_time
            lines.append(f"Note: this fit counts, so the list must hold every {whole} that its selections pass{runs}.")
        if self._most_channels > (0 if model.counts else 1):
            lines.append(
                f"A channel that did not see an event had a chance of {catalog.follow_up.burst_exposure({}):.2g} "
                f"(monitor) or {catalog.follow_up.share:.2g} (search) of looking: see docs/counterparts.md."
            )
        if ignored := dict.fromkeys(key for real in catalog.events for key in real.event.ignored):
            lines.append(f"Note: these keys of the event list are not used: {', '.join(ignored)}.")
        return lines

    def fingerprint(self) -> dict[str, str]:
        """Digests of what was read, which is far less than a release file."""
        catalog = self.catalog
        read = _digest([], list(map(_event_digest, catalog.events)))
        digests = {"samples": read, "events": read, "selection": _digest([], list(map(self._run_digest, self._runs)))}
        sightings = [real.siren.sighting for real in catalog.events]
        if any(x.thresholds or not x.localised for x in sightings) or self._most_channels > 1:
            digests["counterparts"] = _digest([], list(map(astuple, sightings)))
        if self.any_model.takes_time:
            digests["observing time"] = _digest([catalog.observing_years()])
            if unseen := catalog.thresholds[1 + max((real.selection for real in catalog.events), default=-1) :]:
                digests["runs with no event"] = _digest([], unseen)
        return super().fingerprint() | digests

    def _run_digest(self, run: ObservingRun) -> str:
        """A built-in noise curve counts by its name, and a user's by its numbers."""
        arrays = list(self.catalog.found_injections(run, self.any_model).values()) if run.found else []
        network = json.loads(json.dumps(run.settings, default=str))
        sites = filter(None, network["detectors"].values()) if network else ()
        for site, detector in zip(sites, run.network.detectors if run.network else (), strict=True):
            if not is_named_curve(site["noise_curve"]):
                arrays += [detector.frequency, detector.asd]
            site["noise_curve"] = curve_identity(site["noise_curve"])
        return _digest(arrays, json.dumps(network, sort_keys=True))

    def row_bytes(self) -> int:
        longest = max((len(real.samples["mass_1"]) for real in self.catalog.bright), default=0)
        return super().row_bytes() + 40 * self.most_events * (longest + MIXTURE_SAMPLES) + 2000 * len(self.catalog)

    def shared(self) -> dict[str, Job]:
        jobs = self.catalog.jobs(self.any_model, self.plan.engine)
        return {name: job for name, job in jobs.items() if not self.catalog.kept.has(job)}

    def _remember(self, shared: Shared) -> None:
        self.catalog.kept.results += [(job, shared[name]) for name, job in self.shared().items()]

    def static(self, shared: Shared) -> Static:
        self._remember(shared)
        found = [self.catalog.found_injections(run, self.any_model) for run in self._runs]
        return injections_group(found) | stored_events.listed_groups(self.catalog)

    @one_thread()
    def compute(self, row: int, shared: Shared, common: Any) -> Row:
        self._remember(shared)
        catalog = self.catalog
        groups = event_groups(catalog, {run: self._cautions(run) for run in self._runs})
        return groups | self.fit([catalog.first(size) if size else catalog for size in self.sizes])


def _digest(arrays: Sequence[Any], *more: Any) -> str:
    digest = hashlib.sha256(repr(more).encode())
    for values in arrays:
        digest.update(np.ascontiguousarray(values, float).tobytes())
    return digest.hexdigest()[:16]


def _event_digest(real: RealSiren) -> str:
    siren = real.siren
    numbers = [siren.redshift, siren.redshift_error, siren.viewing_angle, siren.viewing_angle_error]
    numbers += [siren.viewing_angle_distance] * bool(np.isfinite(siren.viewing_angle_distance))
    arrays = [*real.samples.values(), [] if real.weights is None else real.weights, numbers]
    return _digest(arrays, real.event.name, real.distance_power, real.selection)


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names) if len(names) <= _EVENTS_IN_FULL else f"{names[0]} and {len(names) - 1} more"


def _filled(text: str, indent: int) -> str:
    return textwrap.fill(text, 120, initial_indent=" " * indent, subsequent_indent=" " * (indent + 2))


def _event_notes(catalog: RealCatalog) -> Iterator[str]:
    """How each event was read. Most lists hold many files of one layout, which is spelled out once."""
    first_with: dict[tuple[str, ...], str] = {}
    alike: dict[str, list[str]] = {}
    for real in catalog.events:
        event, read_as = real.event, real.read_as
        sighting, redshift = real.siren.sighting, f"z = {real.siren.redshift:g} +- {event.redshift_error:.3g}"
        if event.peculiar_velocity_measured:
            redshift += f", once {event.peculiar_velocity_measured:g} km/s is taken off"
        own = "".join(f", {name} {value:g}" for name, value in sighting.thresholds)
        if event.is_dark or event.searched is not None:
            own += ", searched for a kilonova" if sighting.localised else ", not searched for a kilonova"
        facts = [
            f"  weights         {read_as['sample_weights']}",
            f"  distance prior  {read_as['distance_prior']}",
            f"  mass prior      {read_as['mass_prior'].replace(read_as['distance_prior'], 'the same')}",
            f"  counterpart     {event.counterpart or 'not named, and no fitted model asks'}{own}",
        ]
        if np.isfinite(event.viewing_angle):
            at = f" at {event.viewing_angle_distance:g} Mpc" * bool(np.isfinite(event.viewing_angle_distance))
            facts.append(f"  viewing angle   {event.viewing_angle:g} +- {event.viewing_angle_error:g} deg{at}")
        facts += [f"  Caution: {caution}." for caution in real.cautions]
        like = first_with.setdefault((*real.account, *facts), event.name)
        if like != event.name and event.is_dark and len(catalog) > _EVENTS_IN_FULL:
            alike.setdefault(like, []).append(event.name)
            continue
        first = first_with.setdefault(real.account, event.name)
        yield f"{event.name}: {'no redshift' if event.is_dark else redshift}"
        yield f"  samples         {event.samples and event.samples.name} ({read_as['analysis']})"
        yield from (
            _filled(entry, 4) for entry in (real.account if first == event.name else [f"columns as for {first}"])
        )
        yield from facts
    yield from (f"{_listed(names)}: as {first}" for first, names in alike.items())

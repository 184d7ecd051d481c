"""Catalogs of sirens: mergers that the network detects, and whose counterpart gives a redshift.

Each channel finds a merger independently, with the chance F = exposure x P(seen | angle, z, masses). Sirens then come
at a rate in proportion to

    P(detected) [F_burst + (1 - F_burst) F_kilonova]

Each of the two terms is drawn from the mergers that its own channel can see (`mergers`). The network's detection, the
other channel and the cut on sky area, which F_kilonova includes, are left to rejection. So is a mixed binary that
leaves no matter outside its hole.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from siren_dist.constants import Array, InputError
from siren_dist.models.detection import EMModel
from siren_dist.models.follow_up import FollowUp, Sighting
from siren_dist.models.measurement import Measurement
from siren_dist.models.merger_classes import CLASSES
from siren_dist.simulation import sources
from siren_dist.simulation.mergers import Mergers, mergers_seen_by, no_event
from siren_dist.simulation.observation import detect, draw_found, draw_noise_seeds, sky_area_of
from siren_dist.simulation.sources import Columns
from siren_dist.simulation.universe import Universe

__all__ = ["SimulatedEvent", "Universe", "check_yield", "simulate_catalog"]

_BATCH = 1024  # fixed, so that the first events do not depend on how many are asked for
_BARREN_BATCHES = 200  # in a row without an event, before giving up
_BARREN_SEARCHES = 20_000  # signals in a row that are too poorly localised, likewise
_CHECKED_SEARCHES = 1500  # the same, in the check before a run
_NEAREST_GALAXIES_MPC = 5.0


@dataclass(frozen=True)
class SimulatedEvent:
    """One merger of a catalog, and what was observed of it beside its signal."""

    source: dict[str, float]  # by bilby's names, with the redshift and the SNRs
    online: Array  # (instrument)
    snr_noise: float  # the true template's matched filter on the noise alone
    redshift_observed: float
    viewing_angle_observed: float  # deg, or NaN

    @classmethod
    def of(cls, catalog: Mapping[str, Array], event: int) -> "SimulatedEvent":
        source = sources.one_source(catalog, event)
        noise = source["snr_observed"] - source["snr_optimal"]
        return cls(
            source, catalog["online"][event], noise, source["redshift_observed"], source["viewing_angle_observed"]
        )

    def sighting(self, follow_up: FollowUp) -> Sighting:
        source = self.source
        localised = follow_up.max_area is None or source.get("sky_area", 0.0) <= follow_up.max_area
        return Sighting(source["has_burst"] != 0, source["has_kilonova"] == 1, localised)


def _watching(universe: Universe) -> list[EMModel]:
    """The channels whose exposure is not zero. Raises InputError if there is none."""
    em = universe.counterpart
    if watching := [channel for channel in em.channels if universe.exposure(channel) > 0]:
        return watching
    if not em.channels:
        raise InputError("With counterpart=none there is no siren to simulate: use mergers=all, or name a counterpart.")
    if em.kilonova_channel:
        raise InputError("The search finds no kilonova: follow_up.share is 0. Raise it.")
    raise InputError("The jet yields no event: truth.jet_fraction, or a share of `follow_up`, is 0. Raise it.")


def _label(channel: EMModel) -> str:
    return "has_kilonova" if channel.needs_search else "has_burst"


def _sirens_of(mergers: Mergers, count: int, rng: np.random.Generator) -> Columns:
    """One channel's term of the sum, from `count` of the mergers that it can see."""
    universe, own, detected = mergers.universe, _label(mergers.channel), detect(mergers, count, rng)
    detected = sources.select(detected, universe.population.leaves_matter(detected, universe.truth))
    found = {label: np.full(len(detected["redshift"]), label == own) for label in ("has_burst", "has_kilonova")}
    for channel in universe.counterpart.channels:
        if _label(channel) != own:
            found[_label(channel)] = draw_found(universe, channel, detected, rng)
    detected |= {label: flags.astype(float) for label, flags in found.items()}
    return detected if own == "has_burst" else sources.select(detected, ~found["has_burst"])


class _Terms:
    """The terms of the sum, for one class of mergers, with the `yearly` mergers that each draws from at a rate of 1."""

    def __init__(self, universe: Universe) -> None:
        self.universe = universe
        self.mergers = {_label(channel): mergers_seen_by(universe, channel) for channel in _watching(universe)}
        self.yearly = {label: universe.exposure(x.channel) * x.per_year(1.0) for label, x in self.mergers.items()}

    def sirens(self, count: int, rng: np.random.Generator) -> Columns:
        if len(self.universe.counterpart.channels) == 1:
            return _sirens_of(next(iter(self.mergers.values())), count, rng)
        bursts = rng.binomial(count, self.yearly.get("has_burst", 0.0) / sum(self.yearly.values()))
        counts = {"has_burst": bursts, "has_kilonova": count - bursts}
        return _shuffled([_sirens_of(term, counts[label], rng) for label, term in self.mergers.items()], rng)


def _shuffled(parts: list[Columns], rng: np.random.Generator) -> Columns:
    joined = sources.concatenate(parts)
    return sources.select(joined, rng.permutation(len(joined["redshift"])))


def _batches(universe: Universe, rng: np.random.Generator) -> Iterator[Columns]:
    """The sirens among `_BATCH` mergers at a time, as they would be with no cut on sky area."""
    if "terms" not in universe.tabulated:
        universe.tabulated["terms"] = [_Terms(each) for each in universe.with_stars()]
    classes: list[_Terms] = universe.tabulated["terms"]
    while not universe.has_classes:
        yield classes[0].sirens(_BATCH, rng)
    yearly = np.array([sum(x.yearly.values()) * universe.truth[x.universe.population.rate_name] for x in classes])
    while True:
        parts = []
        for terms, count in zip(classes, rng.multinomial(_BATCH, yearly / yearly.sum()).tolist(), strict=True):
            sirens, holes = terms.sirens(count, rng), CLASSES.index(terms.universe.population.name)
            found = len(sirens["redshift"])
            parts.append(
                sirens | {"black_holes": np.full(found, 1.0 * holes), "noise_seed": draw_noise_seeds(found, rng)}
            )
        yield _shuffled(parts, rng)


def _after_area_cut(universe: Universe, batch: Columns, n: int, rng: np.random.Generator) -> Columns:
    """The batch with its sky areas, as far as its n-th siren. A signal that fails the cut has no kilonova."""
    count = len(batch["redshift"])
    batch = batch | {"noise_seed": draw_noise_seeds(count, rng), "sky_area": np.full(count, np.nan)}
    for k in range(count):
        batch["sky_area"][k] = sky_area_of(universe, batch, k)
        batch["has_kilonova"][k] *= batch["sky_area"][k] <= universe.follow_up.max_area
        n -= bool(batch["has_burst"][k] or batch["has_kilonova"][k])
        if n <= 0:
            return sources.select(batch, slice(k + 1))
    return batch


def simulate_catalog(universe: Universe, n: int, rng: np.random.Generator, patience: int = _BARREN_SEARCHES) -> Columns:
    """The first `n` sirens in a universe. `luminosity_distance` is the one that the signal shows."""
    em, max_area = universe.counterpart, universe.follow_up.max_area
    batches: list[Columns] = []
    found = barren = mapped = 0
    for batch in _batches(universe, rng):
        if em.kilonova_channel and max_area is not None:
            batch = _after_area_cut(universe, batch, n - found, rng)
        batches.append(sources.select(batch, batch["has_burst"] + batch["has_kilonova"] > 0))
        found += (new := len(batches[-1]["redshift"]))
        if found >= n:
            break
        barren, mapped = (0, 0) if new else (barren + 1, mapped + len(batch["redshift"]))
        if mapped >= patience or (mapped and barren == _BARREN_BATCHES):
            raise InputError(
                f"The search finds no kilonova: of {mapped:,} waves on {universe.network.name} that have one bright "
                f"enough, none is localised to {max_area:g} deg2. Raise follow_up.max_area, or add detectors."
            )
        if barren == _BARREN_BATCHES:
            raise no_event(em, f"none of {barren * _BATCH} was detected")
    return sources.select(sources.concatenate(batches), slice(n))


def check_yield(universe: Universe) -> None:
    """Raise InputError if no channel of this universe watches, or if one that does gives no siren."""
    for channel in _watching(universe):
        if (kilonova := channel.kilonova_channel) and not kilonova.cones(universe.truth).depth(
            _NEAREST_GALAXIES_MPC
        ) > 0:
            raise no_event(channel, f"a typical one is too faint even at {_NEAREST_GALAXIES_MPC:g} Mpc")
        alone = replace(universe, counterpart=channel, measurement=Measurement())
        simulate_catalog(alone, 1, np.random.default_rng(0), _CHECKED_SEARCHES)

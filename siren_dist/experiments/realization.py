"""One simulated universe: its truth, its catalog and its events' posteriors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from siren_dist.experiments.base import random_stream
from siren_dist.gw.posterior import Approximant, EventPosterior, infer
from siren_dist.inference.siren import Siren
from siren_dist.io.store.schema import Variable
from siren_dist.models.measurement import Measurement, without_velocity
from siren_dist.simulation.catalog import SimulatedEvent, Universe, simulate_catalog
from siren_dist.status import Status


@dataclass
class Realization:
    """Each part is made when it is first asked for, and kept for the other jobs of a sweep."""

    seed: int
    index: int
    universe: Universe
    _kept: dict[Any, tuple[int, Any]] = field(default_factory=dict)

    def once(self, key: Any, n: int, make: Callable[[], Any]) -> Any:
        """What `make` gives for `n` events, or gave for more: the first events do not depend on the rest."""
        if self._kept.get(key, (-1,))[0] < n:
            self._kept[key] = (n, make())
        return self._kept[key][1]

    def catalog(self, n: int) -> dict[str, Any]:
        def simulate() -> Any:
            return simulate_catalog(self.universe, n, random_stream(self.seed, "catalog", self.index))

        return {name: values[:n] for name, values in self.once("catalog", n, simulate).items()}

    def posterior(self, event: SimulatedEvent, number: int, approximant: Approximant) -> EventPosterior:
        """That of the catalog's event of this number. Its noise is the same under every approximant."""
        rng, universe = random_stream(self.seed, "event", self.index, number), self.universe
        if "noise_seed" in event.source:  # its sky area came from that noise
            rng = np.random.default_rng(int(event.source["noise_seed"]))
        return infer(universe.network, universe.waveform, event.source, approximant, rng, event.online, event.snr_noise)

    def posteriors(self, n: int, approximant: Approximant) -> list[EventPosterior | Status]:
        """Each event's posterior, or why it has none."""
        catalog = self.catalog(n)

        def one(number: int) -> EventPosterior | Status:
            try:
                return self.posterior(SimulatedEvent.of(catalog, number), number, approximant)
            except Exception as error:  # the fits that end before this event go on
                return Status.of_error(error)

        return self.once(repr(approximant), n, lambda: [one(number) for number in range(n)])[:n]

    def statuses(self, n: int, approximant: Approximant) -> list[Status]:
        return [_status(posterior) for posterior in self.posteriors(n, approximant)]

    def sirens(self, n: int, approximant: Approximant, assumed: Measurement | None = None) -> list[Siren]:
        """The events as a fit sees them that assumes this of the errors, up to the first that has no posterior."""
        catalog, measurement, sirens = self.catalog(n), assumed or self.universe.measurement, []
        trusted = measurement.peculiar_velocity_measured / (self.universe.measurement.peculiar_velocity_measured or 1.0)
        for number, posterior in enumerate(self.posteriors(n, approximant)):
            if isinstance(posterior, Status):
                break
            event = SimulatedEvent.of(catalog, number)
            angle = event.viewing_angle_observed
            velocity = trusted * event.source.get("peculiar_velocity_measured", 0.0)
            quoted_at = event.source.get("viewing_angle_distance", np.nan)
            sirens.append(
                Siren(
                    redshift=without_velocity(event.redshift_observed, velocity),
                    redshift_error=measurement.redshift_error,
                    samples=posterior.samples,
                    log_marginal=posterior.log_marginal,
                    viewing_angle=angle,
                    viewing_angle_error=np.nan if np.isnan(angle) else measurement.viewing_angle_error,
                    sighting=event.sighting(self.universe.follow_up),
                    viewing_angle_distance=quoted_at if measurement.vlbi and np.isfinite(angle) else np.nan,
                )
            )
        return sirens


def _status(posterior: EventPosterior | Status) -> Status:
    return posterior if isinstance(posterior, Status) else posterior.status


def catalog_group(catalog: Mapping[str, Any]) -> dict[str, Variable]:
    return {name: (("event", "instrument")[: values.ndim], values) for name, values in catalog.items()}


def events_group(posteriors: list[EventPosterior | Status], samples: int) -> dict[str, Variable]:
    """The first `samples` samples of each event, which are independent, with its status and prior bounds."""
    n = len(posteriors)
    status = np.array([str(_status(each)) for each in posteriors], dtype=object)
    group: dict[str, Variable] = {"status": (("event",), status)}
    for event, posterior in enumerate(posteriors):
        if isinstance(posterior, Status):
            continue
        numbers = {"ess": posterior.ess} | ({"sky_area": posterior.sky_area} if "ra" in posterior.samples else {})
        for name, (low, high) in posterior.prior_bounds.items():
            numbers |= {f"{name}_prior_min": low, f"{name}_prior_max": high}
        for name, number in numbers.items():
            if name not in group:
                group[name] = (("event",), np.full(n, np.nan))
            group[name][1][event] = number
        for name, values in posterior.samples.items():
            if name not in group:
                precision = np.float64 if name == "geocent_time" else np.float32
                group[name] = (("event", "sample"), np.full((n, samples), np.nan, precision))
            group[name][1][event, : len(values)] = values[:samples]
    return group

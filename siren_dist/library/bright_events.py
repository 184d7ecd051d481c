"""A simulated catalog's events with a counterpart: each one's posterior, and the siren that a fit sees."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from siren_dist.gw.posterior import Approximant, EventPosterior, infer
from siren_dist.inference.siren import Siren
from siren_dist.io.store.schema import Variable
from siren_dist.library.jobs import random_stream
from siren_dist.library.observing import Observing
from siren_dist.models.measurement import Measurement, without_velocity
from siren_dist.simulation.catalog import SimulatedEvent
from siren_dist.status import Status


def posterior_of(
    observing: Observing, realization: int, event: SimulatedEvent, approximant: Approximant
) -> EventPosterior:
    """Its noise is the same under every approximant."""
    source, instruments = event.source, observing.instruments[int(event.source["epoch"])]
    rng = random_stream(observing.seed, "event", realization, int(source["number"]))
    if np.isfinite(source.get("noise_seed", np.nan)):  # its sky area came from that noise
        rng = np.random.default_rng(int(source["noise_seed"]))
    approximant = observing.source_class.bright_approximant(approximant, source)
    return infer(instruments.network, instruments.waveform, source, approximant, rng, event.online, event.snr_noise)


def siren_of(observing: Observing, event: SimulatedEvent, posterior: EventPosterior, assumed: Measurement) -> Siren:
    """The event as a fit sees it that assumes this of the errors."""
    epoch, angle = int(event.source["epoch"]), event.viewing_angle_observed
    trusted = assumed.peculiar_velocity_measured / (observing.measurement.peculiar_velocity_measured or 1.0)
    velocity = trusted * event.source.get("peculiar_velocity_measured", 0.0)
    quoted_at = event.source.get("viewing_angle_distance", np.nan)
    sighting = event.sighting(observing.survey.epochs[epoch].follow_up)
    return Siren(
        redshift=float(without_velocity(event.redshift_observed, velocity)),
        redshift_error=assumed.redshift_error,
        samples=posterior.samples,
        log_marginal=posterior.log_marginal,
        viewing_angle=angle,
        viewing_angle_error=np.nan if np.isnan(angle) else assumed.viewing_angle_error,
        selection=epoch,
        sighting=replace(sighting, thresholds=observing.thresholds[epoch]),
        viewing_angle_distance=quoted_at if assumed.vlbi and np.isfinite(angle) else np.nan,
    )


def status_of(posterior: EventPosterior | Status) -> Status:
    return posterior if isinstance(posterior, Status) else posterior.status


def events_group(posteriors: Sequence[EventPosterior | Status], samples: int) -> dict[str, Variable]:
    """The first `samples` samples of each event, which are independent, with its status and prior bounds."""
    n = len(posteriors)
    status = np.array([str(status_of(each)) for each in posteriors], dtype=object)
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

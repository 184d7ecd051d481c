"""A simulated catalog's black holes: each one's data, as weighted points for the fit or as samples."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.lattice.points import WeightedPoints, prepare_points
from siren_dist.inference.marginal.dark_event import QUANTILES
from siren_dist.library.columns import Columns
from siren_dist.library.display import count_progress
from siren_dist.library.observing import Observing
from siren_dist.library.selections import Instruments
from siren_dist.simulation.black_holes import LikelihoodPoints, event_points, posterior_samples


def distance_quantiles(points: LikelihoodPoints) -> Array:
    """`QUANTILES`, under a prior flat in the masses and in Euclidean volume: d^2 dd dm1 dm2 = d^3 m1 m2 dln(...)."""
    order = np.argsort(points.luminosity_distance)
    weights = (points.weight * points.mass_1 * points.mass_2 * points.luminosity_distance**3)[order]
    return np.interp(list(QUANTILES.values()), weights.cumsum() / weights.sum(), points.luminosity_distance[order])


@dataclass(frozen=True)
class BlackHoleObserver:
    """What observes the black holes of one epoch. It has the methods of `DarkObserver`."""

    instruments: Instruments
    noise: bool
    sample_count: int
    epoch: int = 0

    stored = ("sky_area", "ess", *QUANTILES)
    least_ess = 100  # of an event's points, below which a fit is flagged

    @classmethod
    def of(cls, observing: Observing, epoch: int) -> "BlackHoleObserver":
        return cls(observing.instruments[epoch], observing.approximant.noise, observing.approximant.samples, epoch)

    def observe(self, mergers: Columns) -> Columns:
        events, stored = [], []
        for k in range(len(mergers["arrival"])):
            count_progress("mergers observed")
            points = event_points(self.instruments.network, mergers, k, noise=self.noise)
            events.append(prepare_points(points.mass_1, points.mass_2, points.luminosity_distance, points.weight))
            stored.append([points.sky_area, points.effective_points, *distance_quantiles(points)])
        arrays = {name: np.concatenate([event[name] for event in events], axis=-1) for name in events[0]}
        arrays["points"] = np.array([len(event["shares"]) for event in events])
        return arrays | dict(zip(self.stored, np.array(stored).T, strict=True))

    def tables(self, arrays: Mapping[str, Array]) -> Iterator[WeightedPoints]:
        ends = np.cumsum(arrays["points"]).tolist()
        for k, (start, end) in enumerate(zip([0, *ends], ends, strict=False)):
            own = {name: arrays[name][..., start:end] for name in ("log_masses", "log_distance", "shares")}
            yield WeightedPoints(**own, log_total=arrays["log_total"][k : k + 1], selection=self.epoch)

    def samples(self, mergers: Columns, k: int, rng: np.random.Generator) -> Columns:
        """The merger's own seed fixes them, and `rng` is not used."""
        count_progress("mergers observed")
        return posterior_samples(self.instruments.network, mergers, k, self.sample_count, noise=self.noise)

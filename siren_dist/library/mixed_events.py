"""A simulated catalog's waves, where they may be of several classes: each one's data, for the fit or as samples."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from siren_dist.choices.populations import classes_in
from siren_dist.constants import Array
from siren_dist.gw.likelihood.approximant import Approximant, BlackHoleApproximant
from siren_dist.inference.census import Thresholds
from siren_dist.inference.lattice.points import prepare_points
from siren_dist.inference.marginal.dark_event import QUANTILES
from siren_dist.inference.mixed.events import ClassPoints, MixedEvent
from siren_dist.inference.siren import Siren
from siren_dist.library.black_hole_events import distance_quantiles
from siren_dist.library.columns import Columns
from siren_dist.library.display import count_progress
from siren_dist.library.observing import Observing
from siren_dist.library.selections import Instruments
from siren_dist.models.follow_up import Sighting
from siren_dist.models.merger_classes import CLASSES
from siren_dist.simulation.black_holes import LikelihoodPoints, effort_for, equal_weights
from siren_dist.simulation.class_hypotheses import Hypotheses, observe_classes

_BRIGHT_EFFORT = 2  # few of a bright mixed binary's points may disrupt its star


def _as_rows(points: LikelihoodPoints) -> Array:
    """(6, point) in single precision: ln of the masses and the distance, the shares, cos(iota) and chi_1."""
    used = points.weight > 0
    own = prepare_points(points.mass_1, points.mass_2, points.luminosity_distance, points.weight)
    further = np.cos(points.theta_jn[used]), points.chi_1[used]
    return np.vstack([own["log_masses"], own["log_distance"], own["shares"], *further]).astype(np.float32)


def _class_points(rows: Array, log_evidence: float, epoch: int) -> ClassPoints:
    return ClassPoints(rows[:2], rows[2], rows[3], np.array([log_evidence]), epoch, rows[4], rows[5])


def bright_approximant(asked: Approximant, holes: int) -> Approximant:
    """That of a wave from a known direction, whose heaviest `holes` bodies are black holes."""
    free = ("masses", "spins", "time", "phase", "psi", *("lambda_1", "lambda_2")[holes:])
    if not holes:
        return Approximant("refined", free=free, noise=asked.noise, samples=asked.samples)
    return BlackHoleApproximant("exact", free=free, noise=asked.noise, samples=asked.samples, holes=holes)


@dataclass(frozen=True)
class MixedObserver:
    """What observes the waves of one epoch. It has the methods of `DarkObserver`."""

    instruments: Instruments
    classes: tuple[str, ...]
    noise: bool
    sample_count: int
    largest_area: float  # as in `DarkObserver`
    epoch: int
    thresholds: Thresholds

    stored = ("sky_area", "searched", "ess", *QUANTILES)
    least_ess = 100

    @classmethod
    def of(cls, observing: Observing, epoch: int) -> "MixedObserver":
        asked, searched = observing.approximant, observing.largest_area(epoch)
        return cls(
            observing.instruments[epoch],
            classes_in(observing.sources),
            asked.noise,
            asked.samples,
            searched,
            epoch,
            observing.thresholds[epoch],
        )

    def _hypotheses(self, mergers: Columns, k: int, effort: int = 1, classes: Sequence[str] = CLASSES) -> Hypotheses:
        count_progress("mergers observed")
        network, cut = self.instruments.network, bool(np.isfinite(self.largest_area))
        classes = [name for name in classes if name in self.classes]
        return observe_classes(network, mergers, k, classes, noise=self.noise, effort=effort, has_area_cut=cut)

    def observe(self, mergers: Columns) -> Columns:
        count = len(mergers["arrival"])
        rows, sizes, log_evidence, stored = (
            [],
            np.zeros((count, len(CLASSES)), int),
            np.zeros((count, len(CLASSES))),
            [],
        )
        for k in range(count):
            points, area, effective_points = self._hypotheses(mergers, k)
            for place, name in enumerate(CLASSES):
                if name in points:
                    rows.append(_as_rows(points[name]))
                    sizes[k, place], log_evidence[k, place] = rows[-1].shape[1], points[name].log_evidence
            likeliest = max(points.values(), key=lambda each: each.log_evidence)
            stored.append([area, area <= self.largest_area, effective_points, *distance_quantiles(likeliest)])
        arrays = {"rows": np.hstack(rows), "sizes": sizes, "log_evidence": log_evidence}
        return arrays | dict(zip(self.stored, np.array(stored).T, strict=True))

    def tables(self, arrays: Mapping[str, Array]) -> Iterator[MixedEvent]:
        pieces = iter(np.split(arrays["rows"], np.cumsum(arrays["sizes"])[:-1].tolist(), axis=1))
        for log_evidence, searched in zip(arrays["log_evidence"], arrays["searched"], strict=True):
            own = zip(CLASSES, pieces, log_evidence, strict=False)
            points = {name: _class_points(rows.copy(), total, self.epoch) for name, rows, total in own if rows.size}
            yield MixedEvent(points, self.epoch, Sighting(False, False, bool(searched), self.thresholds))

    def bright(self, mergers: Columns, k: int, siren: Siren) -> tuple[dict[str, ClassPoints], Siren]:
        """Bright merger k under each class with a star, and its siren with the masses that two stars would have."""
        seen = self._hypotheses(mergers, k, _BRIGHT_EFFORT, ("bns", "nsbh")).points
        points = {x: _class_points(_as_rows(each), each.log_evidence, self.epoch) for x, each in seen.items()}
        if stars := points.get("bns"):
            masses = dict(zip(("mass_1", "mass_2"), stars.masses, strict=True))
            siren = replace(siren, samples={**siren.samples, **masses}, weights=stars.mass_part(in_logarithms=False)[0])
        return points, siren

    def samples(self, mergers: Columns, k: int, rng: np.random.Generator) -> Columns:
        """Their prior on spins and tides is that of each class in equal parts, so they do not give the class away."""
        every = list(self._hypotheses(mergers, k, effort_for(self.sample_count)).points.values())
        top = max(each.log_evidence for each in every)
        weighted = [vars(each) | {"weight": each.weight * np.exp(each.log_evidence - top)} for each in every]
        names = ("mass_1", "mass_2", "luminosity_distance", "theta_jn", "weight")
        return equal_weights({x: np.concatenate([each[x] for each in weighted]) for x in names}, self.sample_count, rng)

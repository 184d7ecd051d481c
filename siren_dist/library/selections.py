"""A network's selection terms, as jobs that all the catalogs of a study share.

The simulation is imported where it is used, so that an error in a prior is answered before Numba has loaded.
"""

import functools
import hashlib
import math
from dataclasses import astuple, dataclass, field
from typing import TYPE_CHECKING

from siren_dist.constants import Array
from siren_dist.inference.model import Hypermodel
from siren_dist.library.display import showing_progress
from siren_dist.library.jobs import Job, random_stream
from siren_dist.models.drift import DRIFT
from siren_dist.models.measurement import Measurement
from siren_dist.models.parameters import Ranges
from siren_dist.models.population import Population
from siren_dist.numerics.threads import one_thread

if TYPE_CHECKING:
    from siren_dist.gw.detectors.network import Network
    from siren_dist.gw.waveforms.waveform import Waveform
    from siren_dist.inference.selection.terms import TabulatedSelection

_EVENTS_A_TABULATION = 200


@dataclass(frozen=True)
class Instruments:
    """A network and a waveform. Two are equal if all their numbers are, whatever the networks are called."""

    network: "Network" = field(compare=False)
    waveform: "Waveform"
    digest: str

    @classmethod
    def of(cls, network: "Network", waveform: "Waveform") -> "Instruments":
        sites = [(*astuple(each)[1:-2], each.frequency.tobytes(), each.asd.tobytes()) for each in network.detectors]
        rule = float(network.duty_cycle), float(network.snr_threshold), network.snr_statistic, network.earth_rotation
        return cls(network, waveform, hashlib.sha256(repr((sites, rule)).encode()).hexdigest()[:16])

    def table_job(self, max_area: float | None = None, n_events: int = 0) -> Job:
        """It gives the `TabulatedSelection`, with the share of the waves that pass a cut on sky area in deg2.

        An error e of that share can move a fit of N events by e sqrt(N) sigma, so its effort grows with `n_events`.
        """
        repeats = 1 if max_area is None else max(math.ceil(n_events / _EVENTS_A_TABULATION), 1)
        return Job(_tabulate, (self, max_area, repeats))

    def injection_job(self, model: Hypermodel, count: int, seed: int) -> Job:
        """It gives `count` found injections, which cover the priors of the model's population."""
        names = *model.population.parameters, *(name + DRIFT for name in model.drifts)
        ranges = {name: model.ranges[name] for name in names}
        return Job(_inject, (self, model.population, ranges, model.measurement, count, seed))


def injections_for(n_events: int, least: int) -> int:
    """The variance of N ln(alpha) grows as N^2 over the injections, so a fit that sums over them needs so many."""
    return max(least, min(160 * n_events**2, 2_000_000))


@functools.lru_cache(maxsize=16)
@one_thread()
def _tabulate(instruments: Instruments, max_area: float | None, repeats: int) -> "TabulatedSelection":
    from siren_dist.inference.selection.terms import TabulatedSelection
    from siren_dist.simulation.detection_table import tabulate_detection

    network, waveform = instruments.network, instruments.waveform
    if max_area is None:
        return TabulatedSelection(tabulate_detection(network, waveform))
    from siren_dist.simulation.localisation import with_localisation

    uncut = _tabulate(instruments, None, 1).detection
    with showing_progress(f"Mapping the sky of {network.name} for the cut on area", "later runs reuse it"):
        return TabulatedSelection(with_localisation(uncut, network, waveform, max_area, repeats))


@one_thread()
def _inject(
    instruments: Instruments, population: Population, ranges: Ranges, measurement: Measurement, count: int, seed: int
) -> dict[str, Array]:
    from siren_dist.simulation.injections import draw_injections

    rng = random_stream(seed, "injections")
    return draw_injections(instruments.network, instruments.waveform, ranges, measurement, count, rng, population)

"""A simulated catalog's waves with no counterpart: each one's data, as a table for the fit or as samples."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from siren_dist.constants import Array
from siren_dist.gw.likelihood.approximant import Approximant
from siren_dist.gw.sky.hostless import HostlessWave, observe_hostless, without_host
from siren_dist.inference.census import Thresholds
from siren_dist.inference.marginal.dark_event import QUANTILES, DarkEvent, tabulate_dark
from siren_dist.inference.siren import DarkSiren
from siren_dist.library.columns import Columns
from siren_dist.library.display import count_progress
from siren_dist.library.observing import Observing
from siren_dist.library.selections import Instruments
from siren_dist.models.follow_up import Sighting

_SAMPLES_AN_EFFORT = 1000


@dataclass(frozen=True)
class DarkObserver:
    """What observes the dark waves of one epoch. It is small, since it goes to a worker with each piece of them."""

    instruments: Instruments
    approximant: Approximant
    largest_area: float  # deg2, that is searched for a kilonova: minus infinity if there is no search
    epoch: int = 0
    thresholds: Thresholds = ()

    stored = ("sky_area", "searched", "ess", *QUANTILES)  # what a store keeps of each wave's data
    least_ess = 0  # of a wave's samples, below which a fit is flagged

    @classmethod
    def of(cls, observing: Observing, epoch: int) -> "DarkObserver":
        approximant, searched = without_host(observing.approximant), observing.largest_area(epoch)
        return cls(observing.instruments[epoch], approximant, searched, epoch, observing.thresholds[epoch])

    def likelihood(self, waves: Mapping[str, Array], k: int, effort: int = 1) -> HostlessWave:
        """That of wave k, in its own noise."""
        count_progress("dark waves observed")
        source = {name: float(values[k]) for name, values in waves.items() if values.ndim == 1}
        rng, snr_noise = (
            np.random.default_rng(int(source["noise_seed"])),
            source["snr_observed"] - source["snr_optimal"],
        )
        network, waveform = self.instruments.network, self.instruments.waveform
        return observe_hostless(network, waveform, source, self.approximant, rng, waves["online"][k], snr_noise, effort)

    def _sighting(self, sky_area: float) -> Sighting:
        """Whether it was searched follows from its own data."""
        return Sighting(False, False, bool(sky_area <= self.largest_area), self.thresholds)

    def siren(self, wave: HostlessWave) -> DarkSiren:
        geometry = wave.log_distance, wave.cos_iota, wave.weights
        masses = wave.mass_1, wave.mass_2, wave.mass_weights
        return DarkSiren(*geometry, *masses, wave.amplitude_blur, self.epoch, self._sighting(wave.sky_area))

    def observe(self, waves: Columns) -> Columns:
        """The waves' tables, as plain arrays that a store can keep until its row is done, and the columns `stored`."""
        tables, stored = [], []
        for k in range(len(waves["arrival"])):
            wave = self.likelihood(waves, k)
            tables.append(table := tabulate_dark(self.siren(wave)))
            distances = table.distances().values()
            stored.append([wave.sky_area, table.sighting.localised, wave.effective_directions, *distances])
        numbers = ("first", "step", "log_mass", "asymmetry")
        arrays = {name: np.array([getattr(table, name) for table in tables]) for name in numbers}
        arrays["nodes"] = np.array([table.weights.shape[1] for table in tables])
        arrays["weights"] = np.hstack([table.weights for table in tables])
        return arrays | dict(zip(self.stored, np.array(stored).T, strict=True))

    def tables(self, arrays: Mapping[str, Array]) -> Iterator[DarkEvent]:
        """From the result of `observe`."""
        for k, weights in enumerate(np.split(arrays["weights"], np.cumsum(arrays["nodes"])[:-1].tolist(), axis=1)):
            grid, masses = (
                (int(arrays["first"][k]), float(arrays["step"][k])),
                (arrays["log_mass"][k], arrays["asymmetry"][k]),
            )
            yield DarkEvent(*grid, weights, *masses, self.epoch, self._sighting(arrays["sky_area"][k]))

    def samples(self, waves: Columns, k: int, rng: np.random.Generator) -> Columns:
        """Samples of wave k under a prior flat in the masses and in Euclidean volume: d^2 dd = d^3 d ln(d)."""
        count = self.approximant.samples
        wave = self.likelihood(waves, k, math.ceil(count / _SAMPLES_AN_EFFORT))
        offsets, shares = wave.amplitude_blur

        def draw(weights: Array) -> np.ndarray:
            return rng.choice(len(weights), count, p=weights / weights.sum())

        state, masses = draw(wave.weights * np.exp(3 * wave.log_distance)), draw(wave.mass_weights)
        distance = np.exp(wave.log_distance[state] + offsets[draw(shares * np.exp(3 * offsets))])
        return {
            "mass_1": wave.mass_1[masses],
            "mass_2": wave.mass_2[masses],
            "luminosity_distance": distance,
            "theta_jn": np.arccos(wave.cos_iota[state]),
            "prior": distance**2,
        }

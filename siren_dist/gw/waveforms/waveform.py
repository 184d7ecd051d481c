"""What every waveform gives, and the package's own TaylorF2. All have one harmonic and aligned spins.

A waveform takes `points`, with the rows in `ROWS`. Near one source it is an `Expansion`: the amplitude, and the
difference in phase from that source, as sums of fixed functions of frequency. The sampler sees nothing else.
"""

import functools
import importlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike

from siren_dist.constants import Array

# "asymmetry" is (m1 - m2) / (m1 + m2). The time is counted from the true merger.
ROWS = ("log_chirp_mass", "asymmetry", "chi_1", "chi_2", "lambda_1", "lambda_2", "geocent_time")


@functools.cache
def taylorf2_kernels() -> ModuleType:
    """That module loads Numba, which a driver that only names a waveform does not need."""
    return importlib.import_module("siren_dist.gw.waveforms.taylorf2")


def to_points(sources: Mapping[str, ArrayLike]) -> Array:
    """Spins and tides that are not given are zero."""
    mass_1, mass_2 = np.asarray(sources["mass_1"], float), np.asarray(sources["mass_2"], float)
    total = mass_1 + mass_2
    rest = [np.asarray(sources.get(name, 0.0)) + 0 * total for name in ROWS[2:6]] + [0 * total]
    return np.array([0.6 * np.log(mass_1 * mass_2) - 0.2 * np.log(total), (mass_1 - mass_2) / total, *rest])


def total_mass(points: Array) -> Array:
    return np.exp(points[0] - 0.6 * np.log(0.25 * (1 - points[1] ** 2)))


def to_masses(points: Array) -> tuple[Array, Array]:
    half = 0.5 * total_mass(points)
    return half * (1 + points[1]), half * (1 - points[1])


@dataclass(frozen=True, eq=False)
class Expansion:
    """`coefficients(points, origin)` gives those of the amplitude, and those of the phase less `origin`.

    Each is (terms, n). The amplitude is in units of the Newtonian one of a chirp mass of 1 Msun.
    """

    amplitude_basis: Array
    phase_basis: Array
    coefficients: Callable[[Array, Array], tuple[Array, Array]]
    origin: Array

    def __call__(self, points: Array) -> tuple[Array, Array]:
        return self.coefficients(points, self.origin)

    def in_bins(self, points: Array) -> tuple[Array, Array]:
        """The amplitude and the phase themselves: each (n, frequencies)."""
        amplitude, phase = self(points)
        return amplitude.T @ self.amplitude_basis, phase.T @ self.phase_basis

    def about(self, point: Array) -> "Expansion":
        """The same, with phases counted from those of `point`."""
        return replace(self, origin=self.origin + self(point[:, None].copy())[1][:, 0])


class BinnedExpansion(Expansion):
    """One whose coefficients are the values at each frequency."""

    def in_bins(self, points: Array) -> tuple[Array, Array]:
        amplitude, phase = self(points)
        return amplitude.T, phase.T


@dataclass(frozen=True)
class TaylorF2:
    name: str = "taylorf2"

    def cutoff(self, points: Array) -> Array:
        return taylorf2_kernels().ISCO_HZ / total_mass(points)

    def expansion(self, frequency: Array, point: Array, reference_frequency: float) -> Expansion:
        """Exact everywhere. The phase is that at coalescence, whatever the reference frequency."""
        bases = np.ones((1, len(frequency))), taylorf2_kernels().basis(frequency)
        return Expansion(*bases, self._coefficients, np.zeros(len(bases[1]))).about(point)

    @staticmethod
    def _coefficients(points: Array, origin: Array) -> tuple[Array, Array]:
        return taylorf2_kernels().amplitude_and_phase(points, origin)


@dataclass(frozen=True)
class SampledWaveform(ABC):
    """A model that is known by its values. It holds its name alone, so that it pickles."""

    name: str

    @abstractmethod
    def cutoff(self, points: Array) -> Array:
        """The frequency in Hz at which each signal ends."""

    @abstractmethod
    def evaluate(self, frequency: Array, points: Array, reference_frequency: float) -> tuple[Array, Array]:
        """The amplitude, in the units of `Expansion`, and the phase, time included: each (n, frequencies)."""

    def amplitude(self, frequency: Array, points: Array) -> Array:
        return self.evaluate(frequency, points, frequency[0])[0]

    def expansion(self, frequency: Array, point: Array, reference_frequency: float) -> Expansion:
        def coefficients(points: Array, origin: Array) -> tuple[Array, Array]:
            amplitude, phase = self.evaluate(frequency, points, reference_frequency)
            phase -= origin
            return amplitude.T, phase.T

        identity = np.eye(len(frequency))
        return BinnedExpansion(identity, identity, coefficients, np.zeros(len(frequency))).about(point)


Waveform = TaylorF2 | SampledWaveform


def get_waveform(name: str = "auto") -> Waveform:
    """The waveform of this name. `auto` gives that of neutron stars: `choices.waveforms` chooses for any source."""
    if name in ("auto", "taylorf2"):
        return TaylorF2()
    from siren_dist.gw.waveforms.libraries import library_waveform

    return library_waveform(name)

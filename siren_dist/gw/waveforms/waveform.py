"""Waveforms by name: our own TaylorF2, or a model of gwfast's with one harmonic and aligned spins.

A waveform takes `points`, with the rows in `ROWS`. Near one source it is an `Expansion`: the amplitude, and the
difference in phase from that source, as sums of fixed functions of frequency. The sampler sees nothing else.
"""

import contextlib
import functools
import importlib.util
import io
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from siren_dist.constants import Array, InputError

# "asymmetry" is (m1 - m2) / (m1 + m2). The time is counted from the true merger.
ROWS = ("log_chirp_mass", "asymmetry", "chi_1", "chi_2", "lambda_1", "lambda_2", "geocent_time")

_GWFAST = {
    "IMRPhenomD": {"apply_fcut": False},
    "IMRPhenomD_NRTidalv2": {"apply_fcut": False},
    "IMRPhenomNSBH": {"apply_fcut": False, "verbose": False},
    "NewtInspiral": {"is_chi1chi2": False},  # its default looks for spins that it lacks
    "TaylorF2_RestrictedPN": {"is_tidal": True},
}
_REFUSED = {
    "IMRPhenomHM": "it has higher modes, so inclination and phase do not factor out of the signal",
    "LAL_WF": "it is a wrapper round other models, most of them with higher modes or precession",
    "TEOBResumSPA_WF": "it has higher modes, so inclination and phase do not factor out of the signal",
}
_NODES = 64  # frequencies at which a gwfast model is evaluated for each sample
_BATCH = 64  # JAX compiles anew for each shape, so it always gets this many sources and _NODES frequencies


@functools.cache
def _taylorf2() -> Any:
    """That module loads Numba, which a driver that only names a waveform does not need."""
    return importlib.import_module("siren_dist.gw.waveforms.taylorf2")


def to_points(sources: Mapping[str, Any]) -> Array:
    """Spins and tides that are not given are zero."""
    mass_1, mass_2 = np.asarray(sources["mass_1"], float), np.asarray(sources["mass_2"], float)
    total = mass_1 + mass_2
    rest = [sources.get(name, 0.0) + 0 * total for name in ROWS[2:6]] + [0 * total]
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

    def about(self, point: Array) -> "Expansion":
        """The same, with phases counted from those of `point`."""
        return replace(self, origin=self.origin + self(point[:, None].copy())[1][:, 0])


@dataclass(frozen=True)
class TaylorF2:
    name: str = "taylorf2"

    def cutoff(self, points: Array) -> Array:
        return _taylorf2().ISCO_HZ / total_mass(points)

    def expansion(self, frequency: Array, point: Array, reference_frequency: float) -> Expansion:
        """Exact everywhere. The phase is that at coalescence, whatever the reference frequency."""
        bases = np.ones((1, len(frequency))), _taylorf2().basis(frequency)
        return Expansion(*bases, self._coefficients, np.zeros(len(bases[1]))).about(point)

    @staticmethod
    def _coefficients(points: Array, origin: Array) -> tuple[Array, Array]:
        return np.exp(5 / 6 * points[:1]), _taylorf2().coefficients(points, origin)


@dataclass(frozen=True)
class GwfastWaveform:
    """Holds the name alone, so that it pickles; each process loads gwfast and JAX on first use."""

    name: str

    def cutoff(self, points: Array) -> Array:
        return _in_batches(_compiled(self.name, None)[0], points)[0]

    def evaluate(self, frequency: Array, points: Array, reference_frequency: float) -> tuple[Array, Array]:
        """Amplitude, in the units of `Expansion`, and phase: each (n, frequencies)."""
        function = _compiled(self.name, reference_frequency)[1]
        grids = np.pad(frequency, (0, -len(frequency) % _NODES), mode="edge").reshape(-1, _NODES, 1)
        parts = [_in_batches(functools.partial(function, grid), points) for grid in grids]
        amplitude, phase = np.concatenate(parts, axis=2)[..., : len(frequency)]
        return amplitude * frequency ** (7 / 6) / _taylorf2().AMPLITUDE, phase

    def expansion(self, frequency: Array, point: Array, reference_frequency: float) -> Expansion:
        """The differences from `point` are smooth, so they are interpolated between a few frequencies."""
        from scipy.interpolate import make_interp_spline

        nodes = np.geomspace(frequency[0], frequency[-1], _NODES)
        linear, quintic = (make_interp_spline(np.log(nodes), np.eye(_NODES), k=k)(np.log(frequency)).T for k in (1, 5))
        amplitude, at_nodes = (
            self.evaluate(grid, point[:, None], reference_frequency)[0] for grid in (frequency, nodes)
        )
        amplitude_basis = np.ascontiguousarray(np.vstack([amplitude, linear]))
        phase_basis = np.ascontiguousarray(np.vstack([quintic, 2 * np.pi * frequency]))
        coefficients = functools.partial(self._coefficients, nodes, at_nodes, reference_frequency)
        return Expansion(amplitude_basis, phase_basis, coefficients, np.zeros(_NODES + 1)).about(point)

    def _coefficients(
        self, nodes: Array, at_nodes: Array, reference_frequency: float, points: Array, origin: Array
    ) -> tuple[Array, Array]:
        amplitude, phase = self.evaluate(nodes, points, reference_frequency)
        return (
            np.ascontiguousarray(np.vstack([np.ones(len(phase)), (amplitude - at_nodes).T])),
            np.ascontiguousarray(np.vstack([phase.T, points[6]]) - origin[:, None]),
        )


Waveform = TaylorF2 | GwfastWaveform


def get_waveform(name: str) -> Waveform:
    if name == "taylorf2":
        return TaylorF2()
    if name in _GWFAST:
        if not importlib.util.find_spec("gwfast"):
            raise InputError(f"Waveform {name} needs gwfast, which needs Python 3.11 or 3.12. Use one, or taylorf2.")
        return GwfastWaveform(name)
    reason = _REFUSED.get(name, "it is not a gwfast model without higher modes or precession")
    raise InputError(f"Waveform {name!r} cannot be used: {reason}. Use one of taylorf2, {', '.join(_GWFAST)}.")


def _in_batches(function: Callable[[Array], Any], points: Array) -> list[Array]:
    n = points.shape[1]
    padded = np.pad(points[:6], ((0, 0), (0, -n % _BATCH)), mode="edge")
    parts = [function(padded[:, start : start + _BATCH]) for start in range(0, n, _BATCH)]
    return [np.concatenate([np.asarray(array) for array in arrays])[:n] for arrays in zip(*parts, strict=True)]


@functools.cache
def _compiled(name: str, reference_frequency: float | None) -> tuple[Callable[..., Any], Callable[..., Any]]:
    with contextlib.redirect_stdout(io.StringIO()):  # gwfast prints as it loads
        import jax
        from gwfast import waveforms

        reference = {"fRef": reference_frequency} if name.startswith("IMR") else {}
        model = getattr(waveforms, name)(**_GWFAST[name], **reference)

    def parameters(points: Any) -> dict[str, Any]:
        rest = dict(zip(("chi1z", "chi2z", "Lambda1", "Lambda2"), points[2:], strict=True))
        chirp_mass, eta = jax.numpy.exp(points[0]), 0.25 * (1 - points[1] ** 2)
        return {"Mc": chirp_mass, "eta": eta, "dL": 1e-3 + 0 * eta, **rest}

    def cutoff(points: Any) -> tuple[Any]:
        return (model.fcut(**parameters(points)),)

    def evaluate(frequency: Any, points: Any) -> tuple[Any, Any]:
        grid, source = frequency + 0 * points[0], parameters(points)
        amplitude, phase = model.Ampl(grid, **source), model.Phi(grid, **source)
        return jax.numpy.nan_to_num(amplitude).T, phase.T

    return jax.jit(cutoff), jax.jit(evaluate)

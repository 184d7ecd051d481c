"""The chance that a black-hole binary is detected: as a smooth table, and as found injections.

With one harmonic, instrument i has SNR^2 = P_i(masses, spins) R_i(sky, inclination, psi) / d^2. So

    ln SNR = ln(range / d) + ln(threshold) + a + s,      range^2 = sum_i P_i / threshold^2 at the mean spins

where a comes from the angles and from which instruments are up, and s from the spins. The table takes the two as
independent: the spins hardly change the instruments' shares of the SNR. The Earth's rotation is left out of it, since
it turns a source's angles without changing their distribution.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter
from scipy.special import ndtr
from scipy.stats import qmc

from siren_dist.constants import Array, InputError
from siren_dist.gw.detectors.network import Network
from siren_dist.gw.sky.black_holes import LEAST_MASS_RATIO, WAVEFORM
from siren_dist.gw.snr import noise_weighted_power, snr_squared
from siren_dist.gw.waveforms import taylorf2
from siren_dist.gw.waveforms.waveform import to_points
from siren_dist.models.black_hole_spins import SPIN_MEAN, spin_quantile
from siren_dist.numerics.accelerate import kernel
from siren_dist.numerics.vector_math import log
from siren_dist.simulation import sources
from siren_dist.simulation.black_holes import TOTAL_MASS_RANGE, BlackHoleProcess, detect_waves
from siren_dist.simulation.sources import Columns

# The table's three axes each run from 0 to 1: over ln(total mass), sqrt(-ln(mass ratio)), and ln(distance / range).
_LOG_LIGHTEST, _LOG_MASS_SPAN = np.log(TOTAL_MASS_RANGE[0]), np.log(TOTAL_MASS_RANGE[1] / TOTAL_MASS_RANGE[0])
_NEAREST, _LOG_DISTANCE_SPAN = -6.0, 8.5
_RANGE_NODES, _NODES = (461, 64), (93, 6, 851)
_ANGLES, _SPINS = 32768, 7
_BIN, _LOWEST, _BINS = 0.004, -7.0, 2000  # of a + s
_LARGEST_SHIFT = 375  # of s, in bins
_CELLS = (92, 24, 68)  # from which injections are drawn
_BATCH = 65536
_MOST_BATCHES = 1000


@dataclass(frozen=True, eq=False)
class BlackHoleDetection:
    """P(detection | mass_1, mass_2, distance), averaged over spins, sky, orientation and the instruments' uptime.

    `log_range` is ln(range / Mpc) on the first two axes, and `probability` is on all three.
    """

    log_range: Array
    probability: Array

    def __call__(self, mass_1: ArrayLike, mass_2: ArrayLike, distance: ArrayLike) -> Array:
        """At detector-frame masses in Msun, in either order, and the wave's distance in Mpc. They are broadcast."""
        arrays = np.broadcast_arrays(*(np.asarray(each, float) for each in (mass_1, mass_2, distance)))
        places = _places(self.log_range, np.array([each.ravel() for each in arrays]))
        return _probabilities(self.probability, places).reshape(arrays[0].shape)


@functools.lru_cache(maxsize=8)
def tabulate_black_hole_detection(network: Network) -> BlackHoleDetection:
    """The table of one network, in a few seconds."""
    fine = _masses_at(*np.meshgrid(*(np.linspace(0, 1, n) for n in _RANGE_NODES), indexing="ij"))
    log_range = np.log(_powers(network, fine).sum(axis=0)) / 2 - np.log(network.snr_threshold)

    masses = _masses_at(*np.meshgrid(*(np.linspace(0, 1, n) for n in _NODES[:2]), indexing="ij"))
    powers, response, (sets, uptime) = _powers(network, masses), _angular_response(network), network.uptimes
    histograms = []
    for share, shifts in zip((powers / powers.sum(axis=0)).T, _spin_shifts(network, masses), strict=True):
        angles = _histograms((sets * share) @ response) @ uptime
        histograms.append(np.convolve(angles, shifts, "same"))
    log_distance = _NEAREST + _LOG_DISTANCE_SPAN * np.linspace(0, 1, _NODES[2])
    snr = network.snr_threshold * np.exp(_LOWEST + _BIN * (np.arange(_BINS)[:, None] + 0.5) - log_distance)
    detected = np.where(snr >= sources.snr_floor(network), network.detection_probability(snr), 0.0)
    return BlackHoleDetection(log_range.reshape(_RANGE_NODES), (np.array(histograms) @ detected).reshape(_NODES))


def _masses_at(mass_place: Array, ratio_place: Array) -> Columns:
    total = np.exp(_LOG_LIGHTEST + _LOG_MASS_SPAN * mass_place.ravel())
    ratio = LEAST_MASS_RATIO ** (ratio_place.ravel() ** 2)
    return {"mass_1": total / (1 + ratio), "mass_2": total * ratio / (1 + ratio)}


def _powers(network: Network, masses: Columns, chi_1: Array | float = SPIN_MEAN, chi_2: float = SPIN_MEAN) -> Array:
    """P_i: each instrument's SNR^2 at 1 Mpc for a unit response, (instruments, sources)."""
    power = noise_weighted_power(network, WAVEFORM, to_points({**masses, "chi_1": chi_1, "chi_2": chi_2}))[0]
    return (2 * taylorf2.AMPLITUDE) ** 2 * power[network.sites] + 1e-30


@dataclass(frozen=True)
class LogPower:
    """ln of the sum of P_i, at detector-frame masses and the heavier body's spin. The lighter one does not spin."""

    network: Network

    def __call__(self, mass_1: Array, mass_2: Array, chi_1: Array | float) -> Array:
        return np.log(_powers(self.network, {"mass_1": mass_1, "mass_2": mass_2}, chi_1, 0.0).sum(axis=0))


def _angular_response(network: Network) -> Array:
    """R_i over an even cover of sky, inclination and psi: (instruments, points)."""
    unit, light = qmc.Sobol(4, seed=0).random(_ANGLES).T, {"mass_1": np.ones(1), "mass_2": np.ones(1)}
    angles = {"theta_jn": np.arccos(unit[0]), "dec": np.arcsin(unit[1]), "ra": 2 * np.pi * unit[2]}
    fixed = {"chi_1": SPIN_MEAN, "chi_2": SPIN_MEAN, "luminosity_distance": 1.0, "geocent_time": sources.EPOCH_GPS}
    source = {**light, **angles, **fixed, "psi": np.pi / 2 * unit[3]}  # R is the same in the opposite direction
    return snr_squared(replace(network, earth_rotation=False), WAVEFORM, source).T / _powers(network, light)


def _spin_shifts(network: Network, masses: Columns) -> Array:
    """The distribution of s over bins, with s = 0 in the middle: (sources, bins). By Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_SPINS)
    spins, weights, usual = spin_quantile(ndtr(nodes)), weights / weights.sum(), _powers(network, masses).sum(axis=0)
    shares, each = np.zeros((len(usual), 2 * _LARGEST_SHIFT + 1)), np.arange(len(usual))
    for i, j in np.ndindex(_SPINS, _SPINS):
        shift = np.log(_powers(network, masses, spins[i], spins[j]).sum(axis=0) / usual) / 2
        above, below = np.modf(np.clip(shift / _BIN + _LARGEST_SHIFT, 0, 2 * _LARGEST_SHIFT - 1))
        shares[each, below.astype(int)] += weights[i] * weights[j] * (1 - above)
        shares[each, below.astype(int) + 1] += weights[i] * weights[j] * above
    return shares


@kernel
def _histograms(squared: Array) -> Array:
    """The distribution of a over the bins, for each row of exp(2 a): (bins, rows)."""
    shares, index = np.zeros((len(squared), _BINS)), np.empty(squared.shape[1], np.int32)
    for row in range(len(squared)):
        for i in range(len(index)):
            index[i] = np.int32(min(max((0.5 * log(squared[row, i] + 1e-30) - _LOWEST) / _BIN, 0.0), _BINS - 1.0))
        for i in range(len(index)):
            shares[row, index[i]] += 1 / len(index)
    return shares.T.copy()


@kernel
def _cell(place: float, nodes: int) -> tuple[int, float]:
    """The node before a place from 0 to 1, and the share of the way to the next."""
    position = min(max(place, 0.0), 1 - 1e-12) * (nodes - 1)
    return int(position), position - int(position)


@kernel
def _log_range_at(log_range: Array, mass_place: float, ratio_place: float) -> float:
    (i, s), (j, t) = _cell(mass_place, log_range.shape[0]), _cell(ratio_place, log_range.shape[1])
    lighter = (1 - t) * log_range[i, j] + t * log_range[i, j + 1]
    return (1 - s) * lighter + s * ((1 - t) * log_range[i + 1, j] + t * log_range[i + 1, j + 1])


@kernel
def _places(log_range: Array, waves: Array) -> Array:
    """The places on the three axes, (3, n), of rows of two masses and a distance."""
    places = np.empty(waves.shape)
    for k in range(waves.shape[1]):
        places[0, k] = (log(waves[0, k] + waves[1, k]) - _LOG_LIGHTEST) / _LOG_MASS_SPAN
        places[1, k] = np.sqrt(abs(log(waves[0, k] / waves[1, k]) / np.log(LEAST_MASS_RATIO)))
        places[2, k] = log(waves[2, k])
    for k in range(waves.shape[1]):
        places[2, k] -= _log_range_at(log_range, places[0, k], places[1, k])
        places[2, k] = (places[2, k] - _NEAREST) / _LOG_DISTANCE_SPAN
    return places


@kernel
def _probabilities(table: Array, places: Array) -> Array:
    """By linear interpolation. It is zero outside the masses of the table, and beyond its last distance."""
    result = np.zeros(places.shape[1])
    for k in range(len(result)):
        if 0 <= places[0, k] <= 1 and places[1, k] <= 1 and places[2, k] < 1:
            (i, s), (j, t) = _cell(places[0, k], table.shape[0]), _cell(places[1, k], table.shape[1])
            m, u = _cell(places[2, k], table.shape[2])
            for a in range(2):
                for b in range(2):
                    along = (1 - u) * table[i + a, j + b, m] + u * table[i + a, j + b, m + 1]
                    result[k] += (s if a else 1 - s) * (t if b else 1 - t) * along
    return result


def found_injections(processes: Sequence[BlackHoleProcess], count: int, rng: np.random.Generator) -> Columns:
    """At least `count` detected sources, with the columns of `Catalog.injections()`.

    `draw_density` is that of the draws in mass_1, mass_2 and luminosity_distance, times the number drawn. They are
    drawn from cells on the table's axes: most often where the true population, broadened, is detected, and at times
    anywhere. Each of the `processes`, one for each class of merger, gets an equal share.
    """
    network = processes[0].universe.network
    table = tabulate_black_hole_detection(network)
    chance, found = np.mean([_cell_chances(each, table, rng) for each in processes], axis=0), list[Columns]()
    while sum(len(batch["mass_1"]) for batch in found) < count:
        if len(found) == _MOST_BATCHES:
            raise InputError(f"{network.name} finds too few of these black holes to give {count:,} injections.")
        cell = rng.choice(chance.size, _BATCH, p=chance.ravel())
        place = (np.unravel_index(cell, _CELLS) + rng.random((3, _BATCH))) / np.array(_CELLS)[:, None]
        waves = _masses_at(place[0], place[1])
        at_1_mpc = _places(table.log_range, np.array([waves["mass_1"], waves["mass_2"], np.ones(_BATCH)]))[2]
        waves["luminosity_distance"] = np.exp((place[2] - at_1_mpc) * _LOG_DISTANCE_SPAN)
        # d ln(m1) d ln(m2) = d ln(total mass) d ln(mass ratio)
        volume = _LOG_MASS_SPAN * 2 * place[1] * -np.log(LEAST_MASS_RATIO) * _LOG_DISTANCE_SPAN / chance.size
        volume *= waves["mass_1"] * waves["mass_2"] * waves["luminosity_distance"]
        found.append(detect_waves(network, waves | {"draw_density": chance.ravel()[cell] / volume}, rng))
    columns = sources.concatenate(found)
    columns["draw_density"] *= _BATCH * len(found)
    return {name: columns[name] for name in ("mass_1", "mass_2", "luminosity_distance", "theta_jn", "draw_density")}


def _cell_chances(process: BlackHoleProcess, table: BlackHoleDetection, rng: np.random.Generator) -> Array:
    """In proportion to the population times sqrt(P(detection)), which gives the selection term its least variance."""
    mergers, universe = process.draw_mergers(4 * _BATCH, rng), process.universe
    z = mergers["redshift"]
    distance = universe.gw_distance(z, universe.luminosity_distance(z), rng.standard_normal(len(z)))
    waves = np.array([mergers["mass_1_source"] * (1 + z), mergers["mass_2_source"] * (1 + z), distance])
    places = _places(table.log_range, waves).T.clip(0, 1)
    counts = np.histogramdd(places, _CELLS, 3 * [(0, 1)], weights=np.sqrt(table(*waves)))[0] + 1e-300
    narrow, wide = (gaussian_filter(counts, width) for width in (1.0, 4.0))
    return 0.55 * narrow / narrow.sum() + 0.4 * wide / wide.sum() + 0.05 / counts.size

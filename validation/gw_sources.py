"""Sources and comparisons that the checks of single events share."""

from pathlib import Path

import numpy as np

from siren_dist.gw.snr import snr_squared
from siren_dist.gw.waveforms.waveform import get_waveform

TAYLORF2 = get_waveform("taylorf2")
PLANNED_O4 = str(Path(__file__).with_name("planned_o4.yaml"))
EVERYTHING = ("masses", "spins", "tides", "phase", "psi", "geocent_time")
SOURCE = {
    **{"mass_1": 1.55, "mass_2": 1.3, "chi_1": 0.02, "chi_2": -0.01, "lambda_1": 300.0, "lambda_2": 700.0},
    **{"luminosity_distance": 200.0, "theta_jn": 0.5, "ra": 1.2, "dec": -0.4, "psi": 0.7, "phase": 1.1},
    "geocent_time": 1_400_000_000.0,
}


def random_sources(rng, n, masses=(1.1, 1.8)):
    """Isotropic, at 100 Mpc, with spins and tides from the sampling prior."""
    light, heavy = np.sort(rng.uniform(*masses, (2, n)), axis=0)
    ranges = {"chi_1": (-0.05, 0.05), "chi_2": (-0.05, 0.05), "lambda_1": (0, 2000), "lambda_2": (0, 2000)}
    ranges |= {"ra": (0, 2 * np.pi), "psi": (0, np.pi), "phase": (0, 2 * np.pi), "geocent_time": (1.4e9, 1.5e9)}
    return {
        **{name: rng.uniform(*bounds, n) for name, bounds in ranges.items()},
        **{"mass_1": heavy, "mass_2": light, "luminosity_distance": np.full(n, 100.0)},
        **{"theta_jn": np.arccos(rng.uniform(-1, 1, n)), "dec": np.arcsin(rng.uniform(-1, 1, n))},
    }


def rows(sources):
    return [dict(zip(sources, values, strict=True)) for values in zip(*sources.values(), strict=True)]


def at_snr(network, source, snr, waveform=TAYLORF2, online=None):
    """The source, or sources, moved to the distance that gives this optimal SNR."""
    now = np.sqrt((snr_squared(network, waveform, source) * (1 if online is None else online)).sum(axis=1))
    distance = source["luminosity_distance"] * now.reshape(np.shape(source["mass_1"])) / snr
    return source | {"luminosity_distance": distance}


def burst_sources(network, n):
    """Within 15 degrees of face-on, with the SNRs of a uniform population above 12."""
    rng = np.random.default_rng(0)
    sources = random_sources(rng, n)
    sources["theta_jn"] = np.arccos(rng.choice([-1, 1], n) * rng.uniform(np.cos(np.radians(15)), 1, n))
    return rows(at_snr(network, sources, 12 / np.cbrt(rng.random(n))))


def chirp_mass(p):
    return (p["mass_1"] * p["mass_2"]) ** 0.6 / (p["mass_1"] + p["mass_2"]) ** 0.2


def masses(chirp, ratio):
    heavy = chirp * (1 + ratio) ** 0.2 / ratio**0.6
    return {"mass_1": heavy, "mass_2": heavy * ratio}


def jensen_shannon(p, q):
    """In bits, between two histograms."""
    p, q = p / p.sum(), q / q.sum()
    return sum(0.5 * a[a > 0] @ np.log2(2 * a[a > 0] / (p + q)[a > 0]) for a in (p, q))

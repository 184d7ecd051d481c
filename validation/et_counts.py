"""Detections by the Einstein Telescope, against those that Nitz and Dal Canton published (arXiv:2106.15259).

    python -m validation.et_counts

Their population is 100,000 binaries of 1.4 + 1.4 Msun, isotropic, uniform in luminosity distance to 20 Gpc, in the
Planck 2015 cosmology. Their triangle has the ET-D curve, is always up, and hears each signal until a given time
before the merger. It exits with 1 if a count differs by 10%: their SNRs come from searches of
simulated noise, which ours only model. The counts of `et_10km` and `et_2l` are not checked against published ones.
"""

from dataclasses import replace

import numpy as np
from astropy.cosmology import Planck15
from scipy.integrate import trapezoid

from siren_dist.choices.networks import load_network
from siren_dist.gw.detectors.network import time_to_merger
from siren_dist.gw.snr import snr_squared
from validation.gw_sources import TAYLORF2, random_sources
from validation.studies import show, verdict

INJECTIONS, FARTHEST_MPC, MASS = 100_000, 20_000.0, 1.4
# By seconds before the merger and threshold: the entries of `snr` above it, in summary_files/ET/SECONDS/summ.hdf of
# their data release, github.com/gwastro/gw-3g-merger-forecasting.
PUBLISHED = {
    60: {12: 12396, 20: 6621, 50: 2309},
    300: {12: 10029, 20: 5469, 50: 1971},
    1800: {12: 4995, 20: 3041, 50: 1182},
}
REDSHIFTS = 5 * np.linspace(0.007, 1, 70) ** 2
DISTANCES = Planck15.luminosity_distance(REDSHIFTS).value


def until(network, frequency):
    """The network, deaf above this frequency."""

    def cut(detector):
        nodes = np.append(detector.frequency[detector.frequency < frequency], frequency)
        return replace(detector, frequency=nodes, asd=np.interp(nodes, detector.frequency, detector.asd**2) ** 0.5)

    return replace(network, detectors=tuple(map(cut, network.detectors)))


def snrs(network, seconds_before=None, orientations=10_000):
    """Optimal network SNRs, (redshift, orientation), with each instrument up as its duty cycle says."""
    rng, rows = np.random.default_rng(0), []
    for z, distance in zip(REDSHIFTS, DISTANCES, strict=True):
        mass = MASS * (1 + z)
        sources = random_sources(rng, orientations) | {"mass_1": mass, "mass_2": mass, "luminosity_distance": distance}
        heard = network
        if seconds_before:
            heard = until(network, (time_to_merger(1.0, mass * 2**-0.2) / seconds_before) ** (3 / 8))
        power = snr_squared(heard, TAYLORF2, sources)
        rows.append(np.sqrt((power * (rng.random(power.shape) < network.duty_cycle)).sum(axis=1)))
    return np.array(rows)


def injections_found(network, snr):
    share = network.detection_probability(snr).mean(axis=1)
    distances = np.linspace(0, FARTHEST_MPC, 4001)
    return INJECTIONS * trapezoid(np.interp(distances, DISTANCES, share), distances) / FARTHEST_MPC


def mergers_per_year(network):
    """At their rate: Madau and Dickinson's star formation, with 300 per Gpc^3 and year within z = 0.1."""
    z = np.linspace(0, REDSHIFTS[-1], 2501)
    volume = 4 * np.pi * Planck15.differential_comoving_volume(z).value / 1e9
    rate = volume * (1 + z) ** 1.7 / (1 + ((1 + z) / 2.9) ** 5.6)
    rate *= 300 * volume[z <= 0.1].sum() / rate[z <= 0.1].sum()
    return trapezoid(rate * np.interp(z, REDSHIFTS, network.detection_probability(snrs(network)).mean(axis=1)), z)


if __name__ == "__main__":
    triangle, differences, rows = load_network("et", duty_cycle=1), [], []
    for seconds, counts in PUBLISHED.items():
        snr = snrs(triangle, seconds)
        for threshold, theirs in counts.items():
            ours = injections_found(replace(triangle, snr_threshold=threshold), snr)
            differences.append(ours / theirs - 1)
            rows.append([f"{seconds // 60} min", threshold, theirs, f"{ours:.0f}", f"{differences[-1]:+.1%}"])
    show("Binaries found", ["before the merger", "SNR over", "published", "et", "difference"], rows)
    rows = [[name, f"{mergers_per_year(load_network(name)):,.0f}"] for name in ("et", "et_10km", "et_2l")]
    show("Whole signals, with the duty cycle", ["network", "detections a year"], rows)
    raise SystemExit(verdict({"every count agrees within 10%": np.abs(differences).max() < 0.1}))

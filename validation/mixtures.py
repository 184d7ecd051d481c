"""Mixtures over simulated events' samples, against those events' own likelihoods, inside a 10 degree cone.

    python -m validation.mixtures [--events 200]

It exits with 1 if the mean distance in the cone has a systematic error of 0.1%.
"""

import argparse
import time

import numpy as np

import siren_dist as sd
from siren_dist.gw.likelihood.approximant import Approximant
from siren_dist.inference.mixtures.mixture import fit_mixture
from siren_dist.library.bright_events import siren_of
from tests.inference.toy_events import cone_moments
from validation.studies import show, verdict

CASES = {
    "lvki": ("lvki", Approximant()),
    "lvki, free phase and polarization": ("lvki", Approximant(free=("masses", "spins", "phase", "psi"))),
    "o4, duty cycle 70%": ("o4", Approximant()),
    "3g": ("3g", Approximant()),
}


def sirens_of(catalog):
    """A simulated catalog's events, as a fit sees them."""
    observing = catalog.observing
    posteriors = enumerate(catalog.bright_posteriors(observing.approximant))
    return [siren_of(observing, catalog.bright_event(k), each, observing.measurement) for k, each in posteriors]


def errors(siren, mixture):
    """Relative, of the cone's mean distance, its spread, and its share of the likelihood."""
    distances = np.geomspace(*np.quantile(siren.samples["luminosity_distance"], [0, 1]) * [0.8, 1.3], 400)
    ours, exact = (
        np.array([cone_moments(log_marginal, distances, cone) for cone in (10, 90)])
        for log_marginal in (mixture.log_marginal, _from_its_peak(siren.log_marginal, distances))
    )
    ratio = ours / exact
    return ratio[0, 0] - 1, ratio[0, 1] - 1, ratio[0, 2] / ratio[1, 2] - 1


def _from_its_peak(log_marginal, distances):
    peak = log_marginal(distances, np.linspace(-1, 1, 41)).max()
    return lambda distance, cosine: log_marginal(distance, cosine) - peak


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--events", type=int, default=200)
    n, rng, holds = parser.parse_args().events, np.random.default_rng(0), True
    rows = []
    for name, (network, approximant) in CASES.items():
        sirens = sirens_of(sd.simulate(sd.Model(), network, n_events=n, approximant=approximant))
        start = time.process_time()
        mixtures = [fit_mixture(siren, rng) for siren in sirens]
        seconds = (time.process_time() - start) / len(sirens)
        found = 100 * np.array([errors(*pair) for pair in zip(sirens, mixtures, strict=True)])
        means, scatter = found.mean(axis=0), found.std(axis=0)
        distance, width, share = (
            f"{mean:+.{digits}f} ± {std / np.sqrt(len(found)):.{digits}f}%"
            for mean, std, digits in zip(means, scatter, (3, 1, 1), strict=True)
        )
        rows.append([name, distance, f"{scatter[0]:.2f}%", width, share, f"{1e3 * seconds:.0f}"])
        holds &= abs(means[0]) < 0.1
    header = ["events", "mean distance", "its scatter", "width in distance", "share in the cone", "ms a fit"]
    show("The mixtures' errors", header, rows)
    raise SystemExit(verdict({"the mean distance has a systematic error under 0.1%": holds}))


if __name__ == "__main__":
    main()

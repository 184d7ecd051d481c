"""Each approximant's mean distance against that of `exact`, in the same noise; and the error of `log_marginal`.

    python -m validation.gw_distance [EVENTS]

The means are integrals of `log_marginal`, so they carry almost no sampling noise.
"""

import sys

import numpy as np

from siren_dist.choices.networks import load_network
from siren_dist.gw.posterior import Approximant, infer
from siren_dist.gw.sampling.marginal import MarginalLikelihood
from validation.gw_sources import EVERYTHING, TAYLORF2, burst_sources
from validation.studies import add_row, verdict

MEANS = "The mean distance's excess over that of `exact` in per cent, for {} sources within 15 deg of face-on"
PLACES = ("rms", "rms face-on", "the largest face-on, out to 5 sigma")


def mean_distances(posterior, truth):
    """Over all inclinations, and for a source known to be face-on."""
    distance, cos = truth * np.linspace(0.1, 2.2, 300), np.linspace(-1, 1, 401)
    log_likelihood = posterior.log_marginal(distance, cos)
    likelihood = np.exp(log_likelihood - log_likelihood.max())
    return [distance @ p / p.sum() for p in (np.trapz(likelihood), likelihood[:, 0] + likelihood[:, -1])]


def distance_errors(network, free, names, n):
    """{approximant: (events, 2)} of relative errors."""
    errors = {name: [] for name in names}
    for seed, source in enumerate(burst_sources(network, n)):
        means = {}
        for name in ("exact", *names):
            approximant, rng = Approximant(name, free=free, samples=100), np.random.default_rng(seed)
            posterior = infer(network, TAYLORF2, source, approximant, rng)
            means[name] = np.array(mean_distances(posterior, source["luminosity_distance"]))
        for name in names:
            errors[name].append(means[name] / means["exact"] - 1)
    return {name: np.array(values) for name, values in errors.items()}


def marginal_errors(network, free, n):
    """Against 32 times the points: rms over the posterior; face-on, rms over it and the most at 5 sigma out."""
    errors = []
    for seed, source in enumerate(burst_sources(network, n)):
        posterior = infer(network, TAYLORF2, source, Approximant(free=free, samples=100), np.random.default_rng(seed))
        finer = MarginalLikelihood(posterior._proposal, seed, 8192, inclinations=48)
        distance, cos = source["luminosity_distance"] * np.linspace(0.1, 2.2, 400), np.linspace(-1, 1, 401)
        expected = finer(distance, cos)
        weight = np.exp(expected - expected.max())
        error = posterior.log_marginal(distance, cos) - expected
        error -= np.average(error, weights=weight)
        end = 0 if expected[:, 0].max() > expected[:, -1].max() else -1
        near = expected[:, end] > expected[:, end].max() - 12.5
        face_on = np.average(error[:, end] ** 2, weights=weight[:, end])
        errors.append([np.average(error**2, weights=weight) ** 0.5, face_on**0.5, np.abs(error[near, end]).max()])
    return np.array(errors)


if __name__ == "__main__":
    events, passed, default = int((sys.argv[1:] or [200])[0]), True, Approximant().free
    cases = [("lvki", default, ("refined", "paper", "fisher")), ("3g", default, ("refined",))]
    for name, free, names in [*cases, ("lvki", EVERYTHING, ("refined",))]:
        network, label = load_network(name), f"{name}{', all free' * (free == EVERYTHING)}"
        for approximant, errors in distance_errors(network, free, names, events).items():
            mean, spread = 100 * errors.mean(axis=0), 100 * errors.std(axis=0)
            anywhere, face_on = (f"{x:+.3f} ± {s / events**0.5:.3f}" for x, s in zip(mean, spread, strict=True))
            cells = {"any inclination": anywhere, "its scatter": f"{spread[0]:.2f}", "known to be face-on": face_on}
            add_row(MEANS.format(events), {"case": f"{label}: {approximant}"} | cells)
            passed &= approximant != "refined" or np.abs(mean).max() < 0.1
        median, high = np.quantile(marginal_errors(network, free, events // 4), [0.5, 0.9], axis=0)
        cells = {where: f"{x:.3f} ({y:.3f})" for where, x, y in zip(PLACES, median, high, strict=True)}
        add_row("The error of ln L: the median over events, and the 90th percentile", {"case": label} | cells)
    raise SystemExit(verdict({"the mean distance of `refined` is within 0.1% of that of `exact`": passed}))

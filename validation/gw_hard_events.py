"""Simulated events that a fixed proposal samples badly, against a brute-force sum that knows nothing of that proposal.

    python -m validation.gw_hard_events

The sum is over millions of uniform draws of the same likelihood, so it needs no peak to start from. The mean phase
stands in for the chirp mass, which is known to a part in a million. `gw_flags` found the events in hard_events.json.
"""

import json
from pathlib import Path

import numpy as np

from siren_dist import load_network
from siren_dist.gw.posterior import Approximant, observe_source, sample_posterior
from siren_dist.gw.waveforms.waveform import to_masses, total_mass
from validation.gw_sources import TAYLORF2, chirp_mass
from validation.studies import add_row, formatted, verdict

EVENTS = json.loads(Path(__file__).with_name("hard_events.json").read_text())
NAMES = ("distance", "cos(iota)", "chirp mass", "mass ratio", "chi_1", "chi_2")


def observed(name, samples=4000):
    """The event's data, and the generator that gave its noise."""
    event = EVENTS[name]
    rng, given = np.random.default_rng(event["seed"]), (np.array(event["online"]), event["snr_noise"])
    network, approximant = load_network(event["network"]), Approximant(samples=samples)
    return observe_source(network, TAYLORF2, event["source"], approximant, rng, *given), rng


def coordinates(p):
    rest = chirp_mass(p), p["mass_2"] / p["mass_1"], p["chi_1"], p["chi_2"]
    return np.array([p["luminosity_distance"], np.cos(p["theta_jn"]), *rest])


def flat_draws(observation, box, count, rng):
    """Uniform draws in `box` of (mass asymmetry, chi_1, chi_2, mean phase, cos iota); their parameters; ln weights."""
    likelihood = observation.likelihood
    x = rng.uniform(*box[:, :, None], (5, count))
    points = np.repeat(likelihood.peak.point[:, None], count, axis=1)
    points[1:4] = x[:3]

    def mean_phase(step):
        return likelihood.mean_phase @ likelihood.phase_coefficients(points + step * np.eye(7, 1))

    for _ in range(3):  # Newton's method for the chirp mass
        here = mean_phase(0.0)
        slope = (mean_phase(1e-6) - here) / 1e-6
        points[0] += (x[3] - here) / slope
    terms = likelihood.terms(np.arccos(x[4]), np.full(count, likelihood.peak.psi), points)
    matched = np.maximum(terms.real, 0) / np.sqrt(terms.norm)
    distance = np.sqrt(terms.norm) / np.maximum(matched + rng.standard_normal(count), 1e-9)
    p = dict(zip(("mass_1", "mass_2"), to_masses(points), strict=True))
    p |= {"luminosity_distance": distance, "theta_jn": np.arccos(x[4]), "chi_1": x[1], "chi_2": x[2]}
    prior = (distance * total_mass(points)) ** 2 / np.abs(slope) / np.sqrt(terms.norm)  # flat in distance and masses
    inside = distance < observation.prior_bounds["luminosity_distance"][1]
    return x, coordinates(p), np.where(inside, 0.5 * matched**2 + np.log(prior), -np.inf)


def brute_force(observation, batches):
    """Parameters (NAMES, draws) and their weights. The box first closes in on all that is within e^-12 of the top."""
    rng = np.random.default_rng(0)
    box = whole = np.array([[0.0, -0.05, -0.05, -np.pi, -1.0], [0.75, 0.05, 0.05, 2 * np.pi, 1.0]])
    for size in (batches // 4, batches // 8, batches // 8, batches):
        kept = []
        for _ in range(size):
            x, parameters, log_weight = flat_draws(observation, box, 10_000, rng)
            best = np.argpartition(-log_weight, 100)[:100]
            best = np.union1d(best, np.flatnonzero(log_weight > log_weight.max() - 12))
            kept.append((x[:, best], parameters[:, best], log_weight[best]))
        x, parameters, log_weight = (np.hstack(each) for each in zip(*kept, strict=True))
        x = x[:, log_weight >= min(log_weight.max() - 12, np.sort(log_weight)[-100])]
        margin = 0.05 * np.ptp(x, axis=1)
        box = np.clip([x.min(axis=1) - margin, x.max(axis=1) + margin], *whole)
    weight = np.exp(log_weight - log_weight.max())
    return parameters, weight / weight.sum()


def compare(name, batches):
    """The posterior; its Kolmogorov-Smirnov distance from brute force in each of NAMES; and that of chance, at 0.1%."""
    observation, rng = observed(name)
    posterior, (theirs, weight) = sample_posterior(observation, rng), brute_force(observation, batches)
    distances = []
    for ours, values in zip(coordinates(posterior.samples), theirs, strict=True):
        order = values.argsort()
        distances.append(np.abs(np.sort(ours).searchsorted(values[order]) / len(ours) - weight[order].cumsum()).max())
    return posterior, np.array(distances), 1.95 * np.sqrt(1 / posterior.ess + weight @ weight)


if __name__ == "__main__":
    passed = True
    for name in EVENTS:
        posterior, distances, chance = compare(name, 400)
        cells = {"event": name, "status": posterior.status, "effective samples": round(posterior.ess)}
        cells |= formatted((*NAMES, "by chance, at 0.1%"), (*distances, chance), ".3f")
        add_row("Kolmogorov-Smirnov distances from brute force", cells)
        passed &= str(posterior.status) == "ok" and distances.max() < chance
    raise SystemExit(verdict({"every event is ok, and its KS distances are within chance": passed}))

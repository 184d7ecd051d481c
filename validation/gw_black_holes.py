"""P-P tests of black-hole binaries: the true masses and distance must have uniform ranks.

    python -m validation.gw_black_holes [EVENTS [CASE ...]]

A case is a network, with a threshold after a colon if it is not the network's own. Its events are the default
population's detected ones, and each likelihood is weighted by that population. The mean of the ranks' normal scores is
the bias of one event, in its sigmas. The case `posterior` is `event_posterior`'s sampler instead, on sources from its
own flat prior.
"""

import sys

import numpy as np
from scipy.special import ndtri
from scipy.stats import kstest

from siren_dist.choices.networks import load_network
from siren_dist.gw.likelihood.approximant import BlackHoleApproximant
from siren_dist.gw.posterior import infer
from siren_dist.gw.sky.black_holes import WAVEFORM
from siren_dist.models.black_hole_spins import SPIN_LIMIT
from siren_dist.models.black_holes import BlackHolePopulation
from siren_dist.models.detection import Neglect
from siren_dist.simulation import sources
from siren_dist.simulation.black_holes import BlackHoleProcess, detect_waves, event_points
from siren_dist.simulation.universe import Universe
from validation.studies import UNIFORM, add_row, verdict

POPULATION = BlackHolePopulation()
TRUTH = {name: parameter.truth for name, parameter in POPULATION.parameters.items()}
NAMES = ("mass_1", "mass_2", "luminosity_distance")


def black_hole_process(network, truth=TRUTH):
    universe = Universe(network, WAVEFORM, Neglect(), truth, population=POPULATION)
    return BlackHoleProcess.of(universe, POPULATION.rate_parameter.truth)


def detected_black_holes(network, count, seed=0):
    """The default population's process, and its first `count` detected mergers."""
    process, slices = black_hole_process(network), []
    while sum(len(each["redshift"]) for each in slices) < count:
        slices.append(process.simulate(len(slices), np.inf, np.random.default_rng([seed, len(slices)])))
    return process, sources.select(sources.concatenate(slices), slice(count))


def population_density(process):
    """Its density as a function of the detector-frame masses and the distance, normalised within its reach."""
    z, grid = process.redshift, process.universe.luminosity_distance(process.redshift)
    in_distance = process.redshift_density / np.gradient(grid, z)
    in_distance /= in_distance @ np.gradient(grid)

    def density(mass_1, mass_2, distance):
        stretch = 1 + np.interp(distance, grid, z)
        masses = POPULATION.masses.density(mass_1 / stretch, mass_2 / stretch, process.universe.truth) / stretch**2
        return masses * np.interp(distance, grid, in_distance, 0, 0)

    return density


def population_ranks(network, count):
    """The truths' ranks (event, name), and each event's effective number of points under the population."""
    process, detected = detected_black_holes(network, count)
    density, ranks, sizes = population_density(process), [], []
    for k in range(count):
        points = event_points(network, detected, k)
        values = np.array([getattr(points, name) for name in NAMES])
        weight = points.weight * density(*values) * values.prod(axis=0)
        weight /= weight.sum()
        ranks.append([weight @ (row < detected[name][k]) for name, row in zip(NAMES, values, strict=True)])
        sizes.append(1 / (weight @ weight))
    return np.array(ranks), np.array(sizes)


def posterior_ranks(count, samples=200):
    """The same on o4, with the sky known. The table stands in for LAL, which is a hundred times as slow.

    Only events whose data put mass_1 under 110 Msun count, far from the end of the masses that are drawn.
    """
    network, rng, n = load_network("o4", snr_threshold=14), np.random.default_rng(0), 150 * count
    free = ("masses", "spins", "geocent_time", "phase", "psi")
    approximant = BlackHoleApproximant("exact", free=free, samples=samples, spin_limit=SPIN_LIMIT)
    lighter, heavier = np.sort(rng.uniform(0, 180, (2, n)), axis=0)
    waves = {"mass_1": heavier, "mass_2": lighter, "luminosity_distance": rng.uniform(0, 15_000, n)}
    waves["chi_1"], waves["chi_2"] = rng.uniform(-SPIN_LIMIT, SPIN_LIMIT, (2, n))
    detected = detect_waves(network, sources.select(waves, lighter > 0.05 * heavier), rng)
    ranks, sizes = [], []
    for k in np.flatnonzero(detected["snr_observed"] < 100):
        source = sources.one_source(detected, k)
        noise = source["snr_observed"] - source["snr_optimal"]
        posterior = infer(network, WAVEFORM, source, approximant, rng, detected["online"][k], noise)
        if np.median(posterior.samples["mass_1"]) < 110:
            ranks.append([((posterior.samples[x] < source[x]).sum() + rng.random()) / (samples + 1) for x in NAMES])
            sizes.append(posterior.ess)
        if len(ranks) == count:
            break
    return np.array(ranks), np.array(sizes)


def ranks_of(case, count):
    if case == "posterior":
        return posterior_ranks(count)
    name, _, threshold = case.partition(":")
    return population_ranks(load_network(name, **({"snr_threshold": float(threshold)} if threshold else {})), count)


if __name__ == "__main__":
    events, cases, p_values = int((sys.argv[1:] or [1000])[0]), sys.argv[2:] or ["o4", "et_2l", "et_2l:50"], []
    for case in cases:
        ranks, sizes = ranks_of(case, events)
        scores = ndtri(ranks.clip(1e-4, 1 - 1e-4))
        for name, column, score in zip(NAMES, ranks.T, scores.T, strict=True):
            p_values.append(kstest(column, "uniform").pvalue)
            bias = f"{score.mean():+.3f} ± {score.std() / np.sqrt(len(score)):.3f}"
            cells = {"p": f"{p_values[-1]:.2g}", "bias, sigma": bias, "scatter, sigma": f"{score.std():.3f}"}
            add_row(f"The truths' ranks in {events} events", {"case": case, "quantity": name} | cells)
        cells = {"median": np.median(sizes), "least": sizes.min(), "harmonic mean": 1 / np.mean(1 / sizes)}
        add_row("An event's effective points", {"case": case} | {name: round(x) for name, x in cells.items()})
    raise SystemExit(verdict({UNIFORM: min(p_values) * len(p_values) > 0.01}))

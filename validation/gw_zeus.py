"""Our samples against zeus, run on the same likelihood through the public function.

    python -m validation.gw_zeus

zeus starts in a small ball round the maximum-likelihood point, and moves in chirp mass and mass ratio.
"""

import logging
import random

import numpy as np
import zeus
from scipy.stats import ks_2samp, kstwobign

from siren_dist import event_likelihood, event_posterior, load_network
from validation.gw_sources import SOURCE, at_snr, chirp_mass, masses
from validation.studies import add_row, formatted, verdict

NAMES = ("distance", "cos(iota)", "chirp mass", "mass ratio", "chi_1", "chi_2")
CASES = [("paper", 0.2, 20.0), ("refined", 0.2, 20.0), ("refined", 1.2, 14.0), ("fisher", 0.9, 30.0)]


def coordinates(p):
    rest = chirp_mass(p), p["mass_2"] / p["mass_1"], p["chi_1"], p["chi_2"]
    return np.array([p["luminosity_distance"], np.cos(p["theta_jn"]), *rest])


def compare(name, theta_jn, snr, walkers=400, steps=700):
    """Kolmogorov-Smirnov distances, their p-values, and zeus's effective size for each parameter."""
    network = load_network("lvki")
    source = at_snr(network, SOURCE | {"theta_jn": theta_jn}, snr)
    likelihood = event_likelihood(network, source, name, seed=1)
    ours = event_posterior(network, source, name, seed=1, samples=50_000)
    low = np.array([1e-3, -1, 0.5, 0.05, -0.05, -0.05])
    high = np.array([likelihood.prior_bounds["luminosity_distance"][1], 1, 3, 1, 0.05, 0.05])

    def log_posterior(walker_rows):
        inside = np.clip(walker_rows, low, high)
        distance, cos, chirp, ratio, chi_1, chi_2 = inside.T
        p = {"luminosity_distance": distance, "theta_jn": np.arccos(cos), "chi_1": chi_1, "chi_2": chi_2}
        p |= masses(chirp, ratio)
        log_prior = np.log(p["mass_1"] ** 2 / chirp)  # flat in the component masses
        return np.where((inside == walker_rows).all(axis=1), likelihood(p) + log_prior, -np.inf)

    np.random.seed(0)  # zeus draws from the global generators
    random.seed(0)
    ball = np.array([1, 1e-2, 1e-6, 1e-3, 1e-4, 1e-4])
    centre = np.clip(coordinates(likelihood.maximum_likelihood), low + ball, high - ball)
    sampler = zeus.EnsembleSampler(walkers, 6, log_posterior, vectorize=True, verbose=False)
    sampler.run_mcmc(centre + ball * np.random.uniform(-1, 1, (walkers, 6)), steps, progress=False)
    chain = sampler.get_chain(discard=steps // 2)
    sizes = walkers * chain.var(axis=(0, 1)) / chain.mean(axis=0).var(axis=0)  # from the scatter between walkers
    drawn = coordinates({key: ours[key].values for key in ours})
    distances = np.array([ks_2samp(a, chain[..., j].ravel(), method="asymp").statistic for j, a in enumerate(drawn)])
    return distances, kstwobign.sf(distances / np.sqrt(1 / sizes + 1 / ours.ess)), sizes


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    lowest = 1.0
    for case in CASES:
        distances, p_values, sizes = compare(*case)
        cells = dict(zip(("approximant", "theta_jn, rad", "SNR"), case, strict=True)) | formatted(
            NAMES, distances, ".3f"
        )
        cells |= {"least p": f"{p_values.min():.2g}", "zeus's effective samples": round(sizes.min())}
        add_row("Kolmogorov-Smirnov distances from zeus's samples", cells)
        lowest = min(lowest, p_values.min())
    raise SystemExit(
        verdict({"the least p, times the number of tests, is over 0.01": lowest * len(CASES) * len(NAMES) > 0.01})
    )

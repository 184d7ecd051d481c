"""P-P tests: sources from the sampler's own prior, cut on the observed SNR alone, must have uniform ranks.

    python -m validation.gw_pp [EVENTS [CASE ...]]

A prior flat in the masses puts most sources at a mass ratio below 0.3. The case `near-equal` keeps only events
whose data put it above 0.75, which is a cut on the data and so leaves the ranks uniform.
"""

import sys

import numpy as np
from scipy.stats import kstest

from siren_dist.choices.networks import load_network
from siren_dist.gw.posterior import Approximant, infer
from siren_dist.gw.snr import snr_squared
from validation.gw_sources import EVERYTHING, TAYLORF2, chirp_mass, masses, random_sources, rows
from validation.studies import UNIFORM, add_row, formatted, verdict

DEFAULT = Approximant().free
CASES = {  # network, approximant, free parameters, lowest mass ratio drawn
    "lvki": ("lvki", "refined", DEFAULT, 0.05),
    "lvki-all-free": ("lvki", "refined", EVERYTHING, 0.05),
    "near-equal": ("lvki", "refined", DEFAULT, 0.4),
    "a_plus": ("a_plus", "refined", DEFAULT, 0.05),
    "et": ("et", "refined", DEFAULT, 0.05),
    "3g": ("3g", "refined", DEFAULT, 0.05),
    "exact": ("lvki", "exact", DEFAULT, 0.05),
    "paper": ("lvki", "paper", DEFAULT, 0.05),
    "fisher": ("lvki", "fisher", DEFAULT, 0.05),
}
QUANTITIES = {
    "distance": lambda p: p["luminosity_distance"],
    "inclination": lambda p: np.minimum(p["theta_jn"], np.pi - p["theta_jn"]),
    "theta_jn": lambda p: p["theta_jn"],
    "chirp mass": chirp_mass,
    "mass ratio": lambda p: p["mass_2"] / p["mass_1"],
}


def detected_sources(network, lowest_ratio, rng):
    """Without end: (source, online, observed less optimal SNR), flat in distance and in the masses."""
    farthest = None
    while True:
        sources = random_sources(rng, 4000)
        ratio = np.geomspace(lowest_ratio, 1, 2000)
        density = (1 + ratio) ** 0.4 / ratio**1.2  # the Jacobian from component masses at a fixed chirp mass
        cdf = np.append(0, np.cumsum((density[1:] + density[:-1]) * np.diff(ratio)))
        ratio = np.interp(rng.uniform(0, cdf[-1], 4000), cdf, ratio)
        sources |= masses(np.sqrt(rng.uniform(1.0**2, 2.0**2, 4000)), ratio)
        power = snr_squared(network, TAYLORF2, sources)
        farthest = farthest or 100 * np.sqrt(power.sum(axis=1).max()) / (network.snr_threshold / 2)
        sources["luminosity_distance"] = farthest * rng.random(4000)
        online, noise = rng.random(power.shape) < network.duty_cycle, rng.normal(size=4000)
        snr = np.sqrt((power * online).sum(axis=1)) * 100 / sources["luminosity_distance"]
        for i in np.flatnonzero(snr + noise >= network.snr_threshold):
            yield rows({name: column[i : i + 1] for name, column in sources.items()})[0], online[i], noise[i]


def pp_test(case, events, samples=500, seed=0):
    """Each quantity's Kolmogorov-Smirnov p-value, and how many of the events were flagged. None is left out."""
    network_name, name, free, lowest_ratio = CASES[case]
    network, approximant = load_network(network_name), Approximant(name, free=free, samples=samples)
    rng, ranks, flagged = np.random.default_rng(seed), [], 0
    for source, online, noise in detected_sources(network, lowest_ratio, rng):
        posterior = infer(network, TAYLORF2, source, approximant, rng, online, noise)
        if lowest_ratio > 0.05 and np.median(QUANTITIES["mass ratio"](posterior.samples)) < 0.75:
            continue
        flagged += str(posterior.status) != "ok"
        below = [(f(posterior.samples) < f(source)).sum() for f in QUANTITIES.values()]
        ranks.append((below + rng.random(len(below))) / (samples + 1))
        if len(ranks) == events:
            break
    p_values = [kstest(column, "uniform").pvalue for column in np.transpose(ranks)]
    return dict(zip(QUANTITIES, p_values, strict=True)), flagged


if __name__ == "__main__":
    events, cases = int((sys.argv[1:] or [2000])[0]), sys.argv[2:] or list(CASES)
    must_pass, lowest = [case for case in cases if case not in ("paper", "fisher")], 1.0
    for case in cases:
        p_values, flagged = pp_test(case, events)
        cells = {"case": case} | formatted(p_values, p_values.values(), ".2g") | {"flagged": flagged}
        add_row(f"The Kolmogorov-Smirnov p of the truths' ranks, for {events} events", cells)
        lowest = min(lowest, *p_values.values()) if case in must_pass else lowest
    uniform = lowest * len(must_pass) * len(QUANTITIES) > 0.01 or not must_pass
    raise SystemExit(verdict({f"but for `paper` and `fisher`, {UNIFORM}": uniform}))

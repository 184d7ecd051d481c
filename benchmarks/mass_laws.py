"""What a drift and `spline` cost: the CPU time of a fit, over that of the same catalog's fit under the true law.

python -m benchmarks.mass_laws
"""

import time

import siren_dist as sd
from validation.studies import show, verdict
from validation.wrong_masses import DRIFT_PRIORS, EVENTS

SEEDS = 3
MOST = {"drift": 2, "spline": 10}
STAR_DRIFT = {"priors": {"mass_mean_drift": [-0.1, 0.1]}}  # Msun
# The class's Model, its survey and its events; and by kind, the arguments of each freer Model
CLASSES = {
    "black holes": (
        {"sources": "bbh"},
        ("o5", EVENTS),
        {
            ("drift", "of one peak"): {"priors": {"bbh_low_peak_mean_drift": DRIFT_PRIORS["bbh_low_peak_mean_drift"]}},
            ("drift", "of both peaks"): {"priors": DRIFT_PRIORS},
            ("spline", ""): {"bbh": {"mass_law": "spline"}},
        },
    ),
    "bright neutron stars": ({}, ("3g", 200), {("drift", "of the Gaussian"): STAR_DRIFT}),
    "dark neutron stars": ({"counterpart": "none"}, ("et_2l", 200), {("drift", "of the Gaussian"): STAR_DRIFT}),
    "dark neutron stars in two peaks": (
        {"counterpart": "none", "mass_law": "bimodal"},
        ("et_2l", 200),
        {("drift", "of one peak"): STAR_DRIFT, ("spline", ""): {"mass_law": "spline"}},
    ),
}


def seconds(catalog, model):
    """The mean over some seeds, with the events' tables made and the kernels compiled."""
    likelihood = sd.Likelihood(catalog, model)
    likelihood({name: prior.ppf(0.6) for name, prior in likelihood.priors.items()})  # at the median a drift is 0
    start = time.process_time()
    for seed in range(SEEDS):
        sd.fit(likelihood, seed=seed)
    return (time.process_time() - start) / SEEDS


def main():
    rows, checks = [], {}
    for name, (own, (network, events), freer) in CLASSES.items():
        model = sd.Model(**own)
        catalog = sd.simulate(model, network, n_events=events, seed=1)
        sd.fit(sd.Likelihood(catalog[:10], model), effective_samples=200)  # which compiles the sampler
        plain = seconds(catalog, model)
        rows.append([f"{events} {name} on {network}", "the true law", f"{plain:.1f}", "1"])
        for (kind, which), changes in freer.items():
            cost, fit = seconds(catalog, model.replace(**changes)), f"{kind} {which}".strip()
            rows.append(["", fit, f"{cost:.1f}", f"{cost / plain:.1f}"])
            checks[f"{name}: {fit} costs at most {MOST[kind]} times the true law"] = cost <= MOST[kind] * plain
    show("CPU time of a fit, to 2000 effective samples", ["catalog", "fit", "seconds", "ratio"], rows, left=(0, 1))
    return verdict(checks)


if __name__ == "__main__":
    raise SystemExit(main())

"""The benchmark's row for the hierarchical fit."""

import time

import numpy as np

import siren_dist as sd
from siren_dist.choices.engines import choose_engine
from validation.engines import timed_fit, with_injections
from validation.mixtures import sirens_of


def fit_row() -> dict:
    """Processor seconds for each effective sample of H0, at the default settings, on one `lvki` catalog.

    Both engines are warm, and neither pays for what a study makes once: the selection table and the injections.
    `ours` and `theirs` leave out each event's table or mixture too, which all the fits to a catalog share;
    `ratio_with_events` has them.
    """
    catalog = with_injections(sd.simulate(sd.Model(), "lvki", n_events=50), 200_000)
    likelihood, sirens, rng = sd.Likelihood(catalog, sd.Model()), sirens_of(catalog), np.random.default_rng(0)
    alone, whole = {}, {}
    for engine, repeats in (("marginal", 10), ("joint", 1)):
        timed_fit(sd.Likelihood(catalog[:2], sd.Model()), engine=engine, effective_samples=100)
        fits = [timed_fit(likelihood, engine=engine, seed=seed) for seed in range(repeats)]
        start = time.process_time()
        for siren in sirens:
            choose_engine(engine).prepare(siren, likelihood.hypermodel.measurement, lambda: rng)
        preparing = time.process_time() - start
        seconds, size = (np.mean([fit[key] for fit in fits]) for key in ("seconds", "ess"))
        alone[engine], whole[engine] = seconds / size, (seconds + preparing) / size
    return {
        "work": "a 50-event fit, for each effective sample of H0",
        "against": "`joint` with reweighted injections, itself tuned",
        "ours": alone["marginal"],
        "theirs": alone["joint"],
        "ratio": alone["joint"] / alone["marginal"],
        "must": 150,
        "aim": 500,
        "ratio_with_events": whole["joint"] / whole["marginal"],
    }


if __name__ == "__main__":
    print(fit_row())

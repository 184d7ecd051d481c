"""The two engines on the same catalogs: three of 10 events and one of 50, under three EM models.

    python -m validation.engines [--results engines.jsonl]

`marginal` takes each event's likelihood and the tabulated selection term; `joint` takes mixtures over the samples,
and injections. Each pair of fits is a line of the results file, so a rerun resumes. It exits
with 1 if a pair disagrees or too many chains are unsound.
"""

import argparse
import functools
import json
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import siren_dist as sd
from siren_dist.choices.engines import choose_engine
from siren_dist.inference.joint.engine import MAX_DIVERGENT_SHARE, MAX_R_HAT
from validation.studies import show, verdict

MODELS = ("neglect", "gaussian", "sigmoid")
SIZES = [10] * 3 + [50]  # by catalog
EFFECTIVE_SAMPLES = 4000
MEDIAN_LIMIT, WIDTH_LIMIT = 0.15, 0.10


def with_injections(catalog, count):
    """As under the command's key `injections`."""
    return replace(catalog, observing=replace(catalog.observing, injections=count))


def timed_fit(likelihood, **options):
    """A fit's summary, with its status and its processor time. That leaves out the events and the injections."""
    engine, catalog = choose_engine(options["engine"]), likelihood.catalog
    catalog.prepared(likelihood.hypermodel, engine)
    catalog.selections(likelihood.hypermodel, engine)
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):  # the status has them
        result = sd.fit(likelihood, **options)
    seconds = time.process_time() - start
    return {name: value.item() for name, value in result["summary"].items()} | {"seconds": seconds}


def compare(likelihood, effective_samples=EFFECTIVE_SAMPLES, outside=None):
    # More from the cheap engine, whose noise would otherwise add to that of the other.
    sizes = {"marginal": 2 * effective_samples, "joint": effective_samples}
    return {
        engine: timed_fit(likelihood, engine=engine, effective_samples=size, outside=outside)
        for engine, size in sizes.items()
    }


def differences(pair, name="H0"):
    """joint against marginal: the shift of the median in sigma, and the excess width of the 68.3% interval."""
    joint, marginal = (pair[engine] for engine in ("joint", "marginal"))
    if f"{name}_median" not in joint or f"{name}_median" not in marginal:
        return np.nan, np.nan
    ours, theirs = (fit[f"{name}_high"] - fit[f"{name}_low"] for fit in (joint, marginal))
    return (joint[f"{name}_median"] - marginal[f"{name}_median"]) / (theirs / 2), ours / theirs - 1


def is_sound(fit):
    return "r_hat" in fit and fit["r_hat"] < MAX_R_HAT and fit["divergences"] < MAX_DIVERGENT_SHARE * fit["transitions"]


def resume(path, keys, compute):
    """compute(key) for each key, but for those that the file of results already holds."""
    lines = path.read_text().split("\n")[:-1] if path.exists() else []  # the last is empty, or was cut short
    done = dict(map(json.loads, lines))
    for key in keys:
        if key not in done:
            done[key] = compute(key)
            path.write_text("".join(json.dumps(item) + "\n" for item in done.items()))
            print(key, *np.round(differences(done[key]), 3), done[key]["joint"]["status"], file=sys.stderr)
    return {key: done[key] for key in keys}


def table_row(n, name, pairs):
    shift, width = np.array([differences(pair) for pair in pairs]).T
    joint = {
        key: np.array([pair["joint"].get(key, np.nan) for pair in pairs])
        for key in ("r_hat", "divergences", "transitions", "selection_variance", "seconds")
    }
    return [
        *(n, name, len(pairs), f"{shift.mean():+.3f}", f"{np.abs(shift).max():.3f}"),
        *(f"{np.abs(width).max():.1%}", f"{joint['r_hat'].max():.3f}"),
        f"{(joint['divergences'] / joint['transitions']).max():.2%}",
        *(f"{joint['selection_variance'].max():.2f}", f"{np.median(joint['seconds']):.0f}"),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--results", type=Path, default=Path("engines.jsonl"))
    arguments = parser.parse_args()
    simulated = functools.lru_cache(1)(lambda k: sd.simulate(sd.Model(), "lvki", n_events=SIZES[k], realization=k))
    cases = {
        f"catalog {catalog}, {name}": (catalog, name) for catalog in reversed(range(len(SIZES))) for name in MODELS
    }

    def compute(key):
        catalog, name = cases[key]
        return compare(sd.Likelihood(simulated(catalog), sd.Model(counterpart=name)))

    results = resume(arguments.results, cases, compute)
    rows = []
    for n in sorted(set(SIZES)):
        for name in MODELS:
            keys = [key for key, case in cases.items() if (SIZES[case[0]], case[1]) == (n, name)]
            rows.append(table_row(n, name, [results[key] for key in keys]))
    header = ["N", "EM model", "fits", "mean shift", "largest shift", "largest change in width", "largest R-hat"]
    show("`joint` less `marginal`, in sigma", [*header, "most divergences", "largest Var(ln L)", "seconds a fit"], rows)
    pairs = list(results.values())
    agree = sum(abs(shift) < MEDIAN_LIMIT and abs(width) < WIDTH_LIMIT for shift, width in map(differences, pairs))
    sound = sum(is_sound(pair["joint"]) for pair in pairs)
    least = min(fit.get("ess", 0) for pair in pairs for fit in pair.values())
    checks = {
        f"medians agree to {MEDIAN_LIMIT} sigma and widths to {WIDTH_LIMIT:.0%}, in {agree} pairs": agree == len(pairs),
        f"90% of the fits have sound chains ({sound} of {len(pairs)})": sound >= 0.9 * len(pairs),
        f"every fit has {EFFECTIVE_SAMPLES} effective samples (fewest: {least:.0f})": least >= EFFECTIVE_SAMPLES,
    }
    raise SystemExit(verdict(checks))


if __name__ == "__main__":
    main()

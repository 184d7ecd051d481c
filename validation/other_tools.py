"""The library's likelihood in other people's tools: each must agree with `fit` within 0.15 sigma.

    python -m validation.other_tools [--case emcee] [--python PYTHON]

emcee and bilby sample the likelihood of 30 bursts. gwpopulation computes its own, from the `posteriors()` and
`injections()` of 100 waves of `3g` with no counterpart; its posterior is ours, reweighted by the ratio of the two
likelihoods. Without --python, gwpopulation and JAX are installed under --folder. `batch` times a batch of points
through the library and inside `fit`.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import siren_dist as sd
from siren_dist.inference.samplers.importance import ImportanceSampler
from validation.studies import each_case, show

LIMIT, EFFECTIVE = 0.15, 8000
WAVES, SAMPLES, POINTS = 100, 8000, 200
COLUMNS = ["mass_1", "mass_2", "luminosity_distance"]


def bursts(**priors):
    model = sd.Model(priors=priors)
    return sd.Likelihood(sd.simulate(model, "lvki", n_events=30, seed=1), model)


def compared(tool, ours, theirs, weights=None):
    """The checks of every parameter's mean, given draws of each."""
    rows, apart = [], {}
    for name, draws in theirs.items():
        mean = np.average(draws, weights=weights)
        std = np.average((draws - mean) ** 2, weights=weights) ** 0.5
        apart[name] = (mean - ours[name].mean()) / ours[name].std()
        rows.append([name, f"{ours[name].mean():.4g} ± {ours[name].std():.2g}", f"{apart[name]:+.2f}"])
        rows[-1].append(f"{std / ours[name].std():.2f}")
    show(tool, ["", "fit", "sigmas apart", "ratio of widths"], rows)
    worst = max(map(abs, apart.values()))
    return {f"{tool}: every mean is within {LIMIT} sigma (at worst {worst:.2f})": worst < LIMIT}


def draws_of(likelihood, count=EFFECTIVE):
    posterior = sd.fit(likelihood, effective_samples=count)["posterior"]
    return {name: posterior[name].values.ravel() for name in likelihood.priors}


def with_emcee(_):
    import emcee

    likelihood, rng = bursts(), np.random.RandomState(0)
    names = list(likelihood.priors)  # all flat, so that ln L is the ln posterior
    truth = np.array([likelihood.catalog.truth[name] for name in names])
    sampler = emcee.EnsembleSampler(
        128, len(names), lambda x: likelihood(dict(zip(names, x.T, strict=True))), vectorize=True
    )
    start = emcee.State(truth * (1 + 1e-3 * rng.randn(128, len(names))), random_state=rng.get_state())
    sampler.run_mcmc(start, 5000)
    chain = sampler.get_chain(discard=1500, flat=True)
    return compared("emcee", draws_of(likelihood), dict(zip(names, chain.T, strict=True)))


def with_bilby(_):
    import bilby

    likelihood = bursts(gamma=1.5, kappa=5, z_peak=2, Om0=["normal", 0.3, 0.02], H0=["loguniform", 40, 110])
    bilby.core.utils.random.seed(0)
    with tempfile.TemporaryDirectory() as folder:
        result = bilby.run_sampler(
            *likelihood.to_bilby(),
            sampler="dynesty",
            sample="unif",
            nlive=800,
            outdir=folder,
            print_progress=False,
            check_point=False,
            save=False,
            seed=0,
        )
    return compared(
        "bilby", draws_of(likelihood), {name: result.posterior[name].to_numpy() for name in likelihood.priors}
    )


def peer_python(folder):
    python = folder / "gwpopulation" / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
    subprocess.run([python, "-m", "pip", "install", "-q", "gwpopulation>=1.4", "jax"], check=True)
    return python


def with_gwpopulation(args):
    model, folder = sd.Model(counterpart="none"), args.folder
    catalog = sd.simulate(model, "3g", n_events=WAVES, approximant={"samples": SAMPLES}, seed=1)
    likelihood = sd.Likelihood(catalog, model)
    points = {name: draws[:POINTS] for name, draws in draws_of(likelihood, 2000).items()}
    np.savez(
        folder / "for_gwpopulation.npz",
        samples=[each[[*COLUMNS, "prior"]].to_numpy().T for each in catalog.posteriors()],
        injections=catalog.injections()[[*COLUMNS, "draw_density"]].to_numpy().T,
        names=list(points),
        points=np.transpose(list(points.values())),
    )
    files = [
        Path(__file__).with_name("gwpopulation_peer.py"),
        *(folder / f"{x}_gwpopulation.npz" for x in ("for", "from")),
    ]
    subprocess.run([args.python or peer_python(folder), "-I", *files], check=True)
    theirs, start = np.load(folder / "from_gwpopulation.npz"), time.process_time()
    log_ratio = theirs["log_likelihood"] - likelihood(points)
    seconds, weights = (time.process_time() - start) / POINTS / WAVES, np.exp(log_ratio - log_ratio.max())
    checks = compared(f"gwpopulation {theirs['version']}", points, points, weights)
    size, ratio = weights.sum() ** 2 / (weights @ weights), float(theirs["seconds"]) / seconds
    speed = (
        f"an event at a point: {1e9 * seconds:.0f} ns with all shared work, against {1e3 * theirs['seconds']:.2f} ms"
    )
    return checks | {
        f"{size:.0f} of {POINTS} points count": size > POINTS / 2,
        f"{speed}, {ratio:,.0f} times": ratio > 300,
    }


@dataclass(frozen=True)
class Spy(ImportanceSampler):
    """It keeps the function that a sampler is given inside `fit`."""

    given: list = field(default_factory=list)

    def sample(self, log_likelihood, priors, n_events, *others):
        self.given.append(lambda points: log_likelihood(points, (0, n_events[-1])))
        return super().sample(log_likelihood, priors, n_events, *others)


def batch(_):
    likelihood, spy = bursts(), Spy()
    posterior = sd.fit(likelihood, sampler=spy)["posterior"]
    points = {name: posterior[name].values.ravel() for name in likelihood.priors}

    def seconds(function):
        start = time.process_time()
        function(points)
        return time.process_time() - start

    outside, inside = np.min([[seconds(likelihood), seconds(spy.given[0])] for _ in range(200)], axis=0)
    text = f"1000 points take {1e3 * outside:.2f} ms through the library, and {1e3 * inside:.2f} ms inside fit"
    return {text: outside < 1.1 * inside}


CASES = {"emcee": with_emcee, "bilby": with_bilby, "gwpopulation": with_gwpopulation, "batch": batch}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--case", action="append", choices=list(CASES), help="all by default")
    parser.add_argument("--folder", type=lambda text: Path(text).resolve(), default="results/validation")
    parser.add_argument("--python", help="of an environment that has gwpopulation and JAX")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    raise SystemExit(each_case(options.case or CASES, lambda case: CASES[case](options)))

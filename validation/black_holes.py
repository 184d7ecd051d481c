"""The fit of black holes: beside gwpopulation, beside GWTC-3's result, and on a year of the Einstein Telescope.

    python -m validation.black_holes [--case gwpopulation] [--python PYTHON]

Without --python, gwpopulation and JAX are installed under --folder. `gwtc3` reads its events from $SIREN_DATA.
"""

import argparse
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import joblib
import numpy as np

import siren_dist as sd
from benchmarks.meter import measure
from siren_dist.choices.engines import choose_engine
from siren_dist.inference.lattice.likelihood import LatticeLikelihood
from siren_dist.inference.lattice.points import WeightedPoints, prepare_injections, prepare_posterior
from siren_dist.inference.marginal.engine import likelihood_of
from siren_dist.library.likelihood import census_of
from siren_dist.numerics.threads import one_thread
from validation.studies import each_case, note, show

MODEL = sd.Model(sources="bbh", bbh={"mass_law": "power_law_peak"})
EVENTS, POINTS, MOST_SIGMAS = 250, 160, 0.2
COLUMNS = ("mass_1", "mass_2", "luminosity_distance")
# GWTC-3's medians at a fixed cosmology (arXiv:2111.03634), where the rate is a power law in 1 + z.
GWTC3 = {name: MODEL.parameters[name].truth for name in MODEL.population.masses.parameters} | {"bbh_gamma": 2.9}
LOUDEST = ("sources=bbh", "network=et_2l", "network.snr_threshold=49")  # about 12,000 a year pass it


def _shared_events():
    catalog = sd.simulate(MODEL, "o5", n_events=EVENTS)
    return catalog, sd.Likelihood(catalog, MODEL).hypermodel, catalog.posteriors(), catalog.injections()


def shared_events(folder):
    """A catalog of `o5`, its samples and injections, and our likelihood of those. The samples are kept in `folder`."""
    catalog, model, posteriors, found = joblib.Memory(folder / "black_holes", verbose=0).cache(_shared_events)()
    events = [WeightedPoints(**prepare_posterior(each)) for each in posteriors]
    likelihood = LatticeLikelihood(events, [WeightedPoints(**prepare_injections(found))], model, [EVENTS])
    return catalog, posteriors, found, likelihood


def ask_gwpopulation(folder, python, posteriors, found, points):
    """Its `log_likelihood` at these points, the `seconds` of a call, and its `version`."""
    if not python:
        python = folder / "gwpopulation" / "bin" / "python"
        subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", "gwpopulation>=1.4", "jax"], check=True)
    given, answer = folder / "black_holes_for_peer.npz", folder / "black_holes_from_peer.npz"
    np.savez(
        given,
        samples=[[each[name] for name in (*COLUMNS, "prior")] for each in posteriors],
        injections=[found[name] for name in (*COLUMNS, "draw_density")],
        names=list(points),
        points=np.transpose(list(points.values())),
    )
    subprocess.run([python, "-I", Path(__file__).with_name("black_hole_peer.py"), given, answer], check=True)
    return np.load(answer)


def shifts(points, change):
    """How far each mean moves, in standard deviations, if ln L at these posterior draws changes by so much."""
    weights = np.exp(change - change.max())
    return {name: (np.average(x, weights=weights) - x.mean()) / x.std() for name, x in points.items()}


def against_gwpopulation(args):
    """Its posterior is ours, reweighted by the ratio of the two likelihoods.

    The last column has other samples and no injections, so it shows the Monte Carlo noise of gwpopulation's inputs too.
    """
    catalog, posteriors, found, same = shared_events(args.folder)
    likelihood = sd.Likelihood(catalog, MODEL)
    draws = sd.fit(likelihood)["posterior"]
    points = {name: draws[name].values.ravel()[:POINTS] for name in likelihood.priors}
    peer = ask_gwpopulation(args.folder, args.python, posteriors, found, points)
    own, theirs = likelihood(points), peer["log_likelihood"]
    reference, ours = shifts(points, theirs - own), same.parts(points, (0, EVENTS + 1))[0]
    columns = {
        label: {name: shift - reference[name] for name, shift in shifts(points, values - own).items()}
        for label, values in {"the same samples and injections": ours, "our own points and table": own}.items()
    }
    rows = [
        [name, f"{x.mean():.4g} ± {x.std():.2g}", *(f"{each[name]:+.3f}" for each in columns.values())]
        for name, x in points.items()
    ]
    show(f"Sigmas from gwpopulation {peer['version']}, on {POINTS} draws", ["", "posterior", *columns], rows)
    worst, differences = max(map(abs, columns["the same samples and injections"].values())), ours - theirs
    text = f"on the same inputs ln L differs by {differences.std():.2f} rms, and the means by at most {worst:.3f} sigma"
    return {text: worst < MOST_SIGMAS}


def against_gwtc3(_):
    """The events were chosen by false-alarm rate, so `o3` lowers its cut to suit them. A cut of 9 shows its effect."""
    laws = {"mass_law": "power_law_peak", "rate_law": "power_law"}
    planck15, fits = sd.Model(sources="bbh", bbh=laws, priors={"H0": 67.74, "Om0": 0.3075}), []
    cases = {"Planck15": ("o3", planck15), "Planck15, SNR 9": (sd.load_network("o3", snr_threshold=9), planck15)}
    cases["H0 and Om0 free"] = ("o3", MODEL)
    for network, model in cases.values():
        catalog = sd.read_events(Path(os.environ["SIREN_DATA"], "gwtc3_black_holes.nc"), network=network)
        fits.append(sd.fit(sd.Likelihood(catalog, model), effective_samples=1000))
    ranges = [{name: np.quantile(x, [0.05, 0.5, 0.95]) for name, x in fit["posterior"].items()} for fit in fits]
    rows = [
        [name, str(GWTC3.get(name, ""))]
        + ["{1:.3g} ({0:.3g} to {2:.3g})".format(*each[name]) if name in each else "" for each in ranges]
        for name in ("H0", *GWTC3)
    ]
    title = f"Medians and 90% intervals from {len(catalog)} binaries, beside those of GWTC-3 (arXiv:2111.03634)"
    show(title, ["", "GWTC-3", *cases], rows)
    note("The cut in SNR is lowered to suit these events, but in the column that names it.")
    outside = [name for name, value in GWTC3.items() if not ranges[0][name][0] < value < ranges[0][name][2]]
    summary = fits[0]["summary"]
    return {
        f"GWTC-3's values lie in the first fit's intervals (outside: {', '.join(outside) or 'none'})": not outside,
        f"it is ok (variance of ln L {summary['likelihood_variance'].item():.2f})": summary["status"].item() == "ok",
    }


def refined(store, points):
    """The change of ln L at these points when every step of the lattice is halved."""
    catalog = sd.open_catalog(store)
    model = sd.Likelihood(catalog, sd.Model(sources="bbh")).hypermodel
    given = catalog.selections(model, choose_engine())
    usual, fine = (
        likelihood_of([], given, replace(model, refinement=refinement), [0], census_of([catalog], model)).parts(
            points, (0, len(catalog) + 1)
        )[0]
        for refinement in (1, 2)
    )
    return fine - usual


def einstein_telescope(args):
    """A store that is there already is resumed, so remove it to measure the costs again."""
    rows, checks, costs = [], {}, {}
    for n in args.events:
        store = args.folder / f"black_holes_{n}.zarr"
        words = (f"n_events={n}", "realizations=1", "cluster.workers=2", "report=false", f"store={store}")
        costs[n] = cost = measure(args.folder, *LOUDEST, *words)
        study = sd.open_study(store)
        draws = {name: x.values.ravel() for name, x in study["posterior"].items() if name != "log_likelihood"}
        hubble = draws["H0"] * np.sqrt(draws["Om0"] * 2.5**3 + 1 - draws["Om0"])
        widths = [f"{100 * x.std() / x.mean():.1f}" for x in (hubble, draws["H0"], draws["Om0"])]
        used = (cost.seconds / 60, (cost.worker_cpu + cost.driver_cpu) / 60, cost.worker_memory / 1000)
        rows.append([str(n), *(f"{x:.1f}" for x in used), *widths])
        rows[-1].insert(2, f"{os.getloadavg()[1]:.1f}")
        print(rows[-1], file=sys.stderr, flush=True)
        points = {name: x[:128] for name, x in draws.items()}
        change = refined(store, points)
        worst = max(map(abs, shifts(points, change).values()))
        checks |= {
            f"{n}: the fit is {study['summary']['status'].item()}": study["summary"]["status"].item() == "ok",
            f"{n}: under 30 minutes, and 4 GB a worker": cost.seconds < 1800 and cost.worker_memory < 4000,
            f"{n}: refining changes ln L by {change.std():.3f} rms": change.std() < 0.1,
            f"{n}: and moves no parameter by more than {worst:.3f} sigma": worst < MOST_SIGMAS,
        }
    header = ["events", "minutes", "machine's load", "CPU minutes", "GB a worker", "H(1.5), %", "H0, %", "Om0, %"]
    show("The loudest black holes of et_2l", header, rows)
    (few, least), (many, most) = min(costs.items()), max(costs.items())
    linear = most.worker_cpu * few <= least.worker_cpu * many and most.worker_memory * few <= least.worker_memory * many
    return checks | ({"time and memory grow no faster than the number of events": linear} if many > few else {})


CASES = {"gwpopulation": against_gwpopulation, "gwtc3": against_gwtc3, "et": einstein_telescope}


def command_line(description):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--folder", type=lambda name: Path(name).resolve(), default="results/validation")
    parser.add_argument("--python", help="of an environment that has gwpopulation and JAX")
    return parser


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("--case", action="append", choices=list(CASES), help="all by default")
    parser.add_argument("--events", type=int, nargs="+", default=[1200, 12_000], help="of the case `et`")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    with one_thread():
        raise SystemExit(each_case(options.case or CASES, lambda case: CASES[case](options)))

"""Fits of every merger on `3g`.

    python -m validation.every_merger [--case modes]

modes      sigma of H0, Om0 and w0 from one year's catalog, under each value of `mergers`
grids      how far finer grids, more draws and a finer selection table would move that year's fit
wrong_law  the shift from fitting `gaussian` masses to `bimodal` ones, with about a thousand mergers
engines    `joint` against `marginal` on `lvki`, with dark waves counted, each law, and the systematic errors
"""

from dataclasses import replace
from itertools import pairwise

import joblib
import numpy as np

from benchmarks.year import YEAR
from siren_dist import Model, open_catalog
from siren_dist.inference.marginal.dark_event import tabulate_dark
from siren_dist.inference.marginal.dark_terms import log_dark_terms, pack_dark
from siren_dist.inference.model_tables import Points
from siren_dist.inference.selection.terms import TabulatedSelection
from siren_dist.library.dark_events import DarkObserver
from siren_dist.models.detection import Neglect
from siren_dist.numerics.threads import one_thread
from siren_dist.report.table import plus_minus
from siren_dist.simulation.detection_table import tabulate_detection
from siren_dist.simulation.sources import select
from validation.studies import arguments, each_case, show, study

COSMOLOGY = ("H0", "Om0", "w0")
AS_BENCHMARKED = ("stored_samples=500", "fit.draws=1000", "injections=100000", "forecast.years=1")
DRAWS = 120
ENGINE_CASES = {
    "counted, bimodal, delay_time": "mergers=counted mass_law=bimodal rate_law=delay_time",
    "power_law masses and rate; VLBI, scale and offset": "mass_law=power_law rate_law=power_law "
    "measurement.viewing_angle_share=0.5 measurement.vlbi=true priors.distance_scale=[normal,1,0.02] "
    "priors.viewing_angle_offset=[-4,4]",
}


def year(args, mode):
    return study(args, f"year_{mode}", 1, *YEAR, *AS_BENCHMARKED, f"mergers={mode}")


def modes(args):
    fits = {
        mode: year(args, mode)["summary"].to_dataset().isel(realization=0).squeeze()
        for mode in ("bright", "counted", "all")
    }
    rows = [
        [mode, *(plus_minus(fit[f"{x}_median"].item(), fit[f"{x}_std"].item(), 2 + (x != "H0")) for x in COSMOLOGY)]
        for mode, fit in fits.items()
    ]
    every = fits["all"]
    show(f"{every['n_detected'].item():.0f} bright and {every['n_dark'].item():,.0f} dark", ["", *COSMOLOGY], rows)
    pulls = {str(name): float(every[name]) for name in every if name.endswith("_bias_sigma")}
    show("all", list(pulls), [[f"{pull:+.1f}" for pull in pulls.values()]], left=())
    return {"every fit is ok": all(fit["status"] == "ok" for fit in fits.values())}


def _dark_sums(observer, model, catalog, draws):
    """The sum of these waves' ln L at the draws: as fitted, on finer grids, and from more directions and templates."""
    catalog["online"] = catalog["online"] > 0
    with one_thread():  # as a decorator in __main__, it could not be pickled for the workers
        tables = []
        for k in range(len(catalog["arrival"])):
            siren, again = (observer.siren(observer.likelihood(catalog, k, effort)) for effort in (1, 3))
            tables.append((tabulate_dark(siren), tabulate_dark(siren, 2), tabulate_dark(again)))
        sums = []
        for events, refinement in zip(zip(*tables, strict=True), (1, 2, 1), strict=True):
            points = Points.of(replace(model, refinement=refinement), draws)
            sums.append(
                log_dark_terms(pack_dark(events, np.arange(len(events)), 1), points, False, (0, len(events)))[0]
            )
    return np.array(sums)


def _log_waves(selection, model, draws, pieces=1):
    """ln of the waves' selection term, with its range of redshift cut in pieces that each get the whole quadrature."""
    limited, total = replace(model, em=Neglect(redshift_limits=True)), 0.0
    for low, high in pairwise(np.expm1(np.linspace(0, np.log(11), pieces + 1))):
        total += selection.integrate(Points.of(limited, draws | {"z_min": low, "z_max": high}))[0]
    return np.log(total)


def grids(args):
    tree = year(args, "all")
    stored, fitted_model = open_catalog(tree), Model(priors={"w0": [-1.7, -0.3]})
    observer = DarkObserver.of(stored.observing, 0)
    model, count = stored.hypermodel(fitted_model, "all"), int(tree["summary"]["n_dark"].item())
    draws = {name: tree["posterior"][name].values.ravel()[:DRAWS].astype(float) for name in model.free}
    catalog = {name: values[0, :count].values for name, values in tree["dark"].data_vars.items()}
    parts = [select(catalog, slice(start, start + 500)) for start in range(0, count, 500)]
    kept = joblib.Memory(args.folder / "year_grids", verbose=0).cache(_dark_sums, ignore=["observer", "model"])
    fitted, finer, more = sum(joblib.Parallel(-1)(joblib.delayed(kept)(observer, model, part, draws) for part in parts))
    instruments = observer.instruments.network, observer.instruments.waveform
    table, n = TabulatedSelection(tabulate_detection(*instruments)), count + tree["summary"]["n_detected"].item()
    fine_table = TabulatedSelection(tabulate_detection(*instruments, 32_768, 2))
    usual = _log_waves(table, model, draws)
    changes = {
        "grids in distance, angle and mass, twice as fine": finer - fitted,
        "three times the draws of each wave": more - fitted,
        "the selection table: twice as fine, on four times the sky": n * (usual - _log_waves(fine_table, model, draws)),
        "its quadrature in redshift: four times the nodes": n * (usual - _log_waves(table, model, draws, 4)),
    }
    # To first order, a change in ln L moves a mean by its covariance with that parameter.
    moves = {
        what: {name: np.cov(change, x)[0, 1] / x.std(ddof=1) for name, x in draws.items()}
        for what, change in changes.items()
    }
    rows = [[what, f"{changes[what].std():.3f}", *(f"{x:+.3f}" for x in own.values())] for what, own in moves.items()]
    show("Shifts, in sigma", ["refined", "rms of ln L", *draws], rows)
    return {f"{what}: under 0.2 sigma": max(map(abs, own.values())) < 0.2 for what, own in moves.items()}


def wrong_law(args):
    words = (*YEAR[:-1], "mergers=all", "mass_law=bimodal", "forecast.years=0.03", "fit.effective_samples=600")
    fits = {law: study(args, f"law_{law}", 4, *words, f"fit.mass_law={law}") for law in ("bimodal", "gaussian")}
    rows, summaries = [], [tree["summary"].to_dataset().squeeze() for tree in fits.values()]
    for name in COSMOLOGY:
        right, wrong = (each[f"{name}_median"].values - fits["bimodal"]["truth"][name].values for each in summaries)
        cells = [
            plus_minus(x.mean(), x.std(ddof=1) / len(x) ** 0.5, 2 + (name != "H0"), "+")
            for x in (right, wrong, wrong - right)
        ]
        rows.append([name, *cells, *(f"{each[f'{name}_std'].mean().item():.3g}" for each in summaries)])
    show("Median less truth", ["", *fits, "their difference", "sigma, bimodal", "sigma, gaussian"], rows)
    return {"every fit is ok": all((each["status"] == "ok").all() for each in summaries)}


def engines(args):
    rows, checks = [], {}
    for number, (label, words) in enumerate(ENGINE_CASES.items()):
        common = ("n_events=10", "em_models=gaussian", "approximant.samples=4000", "injections=60000", *words.split())
        marginal, joint = (
            study(args, f"engines_{number}_{name}", 1, *common, f"engine={name}")["summary"].to_dataset().squeeze()
            for name in ("marginal", "joint")
        )
        names = [name.removesuffix("_median") for name in marginal if name.endswith("_median")]
        apart = {x: float((joint[f"{x}_median"] - marginal[f"{x}_median"]) / marginal[f"{x}_std"]) for x in names}
        largest, width = max(map(abs, apart.values())), float(joint["H0_std"] / marginal["H0_std"]) - 1
        rows.append([label, f"{apart['H0']:+.2f}", f"{width:+.0%}", f"{largest:.2f}", joint["status"].item()])
        checks[label] = abs(apart["H0"]) < 0.15 and largest < 0.3 and joint["status"] == marginal["status"] == "ok"
    show("`joint` less `marginal`, in sigma", ["case", "H0", "its width", "largest of any", "status"], rows)
    return checks


CASES = {"modes": modes, "grids": grids, "wrong_law": wrong_law, "engines": engines}

if __name__ == "__main__":
    options = arguments(__doc__, CASES)
    raise SystemExit(each_case(options.case, lambda case: CASES[case](options)))

"""Each claim of arXiv:2405.02286 beside the mean and scatter over many realizations, under several priors.

    python -m validation.paper_claims [--realizations 200] [--samples GW170817_GWTC-1.hdf5]

One sweep fits the same catalogs under each set of priors, and a rerun resumes it.

The paper shows one catalog. So a figure that it quotes is reproduced if it is no outlier: at least 5% of our catalogs
must give it. A significance that the bias "reaches" is a lower bound on our mean. The bias is removed if the mean shift
is under 1 sigma, and the angles are recovered if their 68.3% intervals cover that share of the truths, less three
standard errors. The limits on the jet's angles follow priors that the paper does not state: they are shown, not judged.
"""

import argparse
import os
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from sys import stderr

import numpy as np
import xarray as xr
import yaml

import siren_dist
from siren_dist.app.cli import execute
from siren_dist.io.store.sweep_index import read_index
from siren_dist.models.jets import GaussianJet
from siren_dist.report.event_figures import viewing_angle
from siren_dist.report.event_tables import CENTRAL, angle_table, results_table, spelling
from siren_dist.report.run import Run
from siren_dist.report.statistics import count_outcomes, mean_and_error
from siren_dist.report.table import NOT_KNOWN, Table, number, plus_minus
from validation.studies import note, show, verdict

# By name: the priors that differ from the defaults, and the models that those touch.
PRIOR_SETS = {
    "default": ({}, ["neglect", "gaussian", "sigmoid", "polynomial"]),
    "log_angles": (
        {"theta_core": ["loguniform", 0.5, 15], "theta_edge": ["loguniform", 2, 45]},
        ["gaussian", "sigmoid"],
    ),
    "wide": (
        {"theta_core": [0.5, 45], "log10_A0": [48.43, 54.43], "theta_edge": [2, 90]}
        | {f"a{k}": ["loguniform", 1e-4, 1e6] for k in (1, 2, 3, 4)},
        ["gaussian", "sigmoid", "polynomial"],
    ),
    "known_A0": ({"log10_A0": 51.43}, ["gaussian"]),
    "log_H0": ({"H0": ["loguniform", 20, 140]}, ["neglect", "gaussian"]),
}
SHOWN_ANGLES = 10  # the events of the paper's figure


def shift_percent(run: Run, fit: dict) -> xr.DataArray:
    return 100 * (run.summary["H0_peak"].sel(fit) / run["truth"]["H0"] - 1)


def shift_sigma(run: Run, fit: dict) -> xr.DataArray:
    return run.summary["H0_bias_sigma"].sel(fit)


def core_limit(run: Run, fit: dict) -> xr.DataArray:
    return run["posterior"]["theta_core"].sel(fit).quantile(0.95, ["chain", "draw"])


def _typical_redshift(run: Run) -> xr.DataArray:
    return run["catalog"]["redshift"].isel(event=slice(SHOWN_ANGLES)).median("event")


def true_cone(run: Run, fit: dict) -> xr.DataArray:
    redshift = _typical_redshift(run)
    return redshift.copy(data=np.degrees(GaussianJet().max_viewing_angle(redshift.values, run.truth(0))))


def fitted_cone(run: Run, fit: dict) -> xr.DataArray:
    draws, redshift = run["posterior"].sel(fit).isel(chain=0), _typical_redshift(run)
    values = {
        name: draws[name].values.astype(float) if run.is_free("gaussian", name) else prior["low"]
        for name, prior in run.priors["gaussian"].items()
    }
    angles = GaussianJet().max_viewing_angle(redshift.values[:, None], values)
    return redshift.copy(data=np.degrees(np.median(angles, axis=1)))


def _angle_intervals(run: Run, fit: dict, gw_alone: bool) -> xr.DataArray:
    first = {"event": slice(SHOWN_ANGLES)}
    if gw_alone:
        return viewing_angle(run["events"]["theta_jn"].isel(first)).quantile(CENTRAL[1:], "sample")
    return run["event_fits"]["viewing_angle"].sel(fit).isel(first).quantile(CENTRAL[1:], "event_draw")


def angles_held(run: Run, fit: dict, gw_alone: bool = False) -> xr.DataArray:
    low, high = _angle_intervals(run, fit, gw_alone)
    truth = run["catalog"]["viewing_angle"].isel(event=slice(SHOWN_ANGLES))
    return 100 * ((low <= truth) & (truth <= high)).mean("event")


def gw_angles_held(run: Run, fit: dict) -> xr.DataArray:
    return angles_held(run, fit, gw_alone=True)


def angle_error(run: Run, fit: dict) -> xr.DataArray:
    low, high = _angle_intervals(run, fit, False)
    return (high - low).mean("event") / 2


def is_no_outlier(values: xr.DataArray, low: float, high: float) -> bool:
    """The paper's figure is that of 5% of the catalogs or more."""
    return ((low <= values) & (values <= high)).sum() >= 0.05 * values.count()


def is_reached(values: xr.DataArray, low: float, high: float) -> bool:
    """The mean reaches the paper's figure."""
    return values.mean() >= low


def is_inside(values: xr.DataArray, low: float, high: float) -> bool:
    """The mean lies in the paper's range."""
    return low <= values.mean() <= high


def covers(values: xr.DataArray) -> bool:
    """The intervals cover 68.3% of the truths or more."""
    mean, error, _ = mean_and_error(values)
    return mean + 3 * error >= 68.3


@dataclass(frozen=True)
class Measure:
    claim: str
    quantity: str
    model: str
    n_events: int
    values: Callable[[Run, dict], xr.DataArray]  # one for each realization
    within: tuple[float, float] | None = None  # what a catalog like the paper's would give
    criterion: Callable[..., bool] | None = None  # of the values and `within`. Its docstring says it in words

    def of(self, runs: list[Run]) -> xr.DataArray | None:
        run = next((run for run in runs if self.model in run.models), None)
        if run is None:
            return None
        fit = {"em_model": self.model, "n_events": self.n_events}
        return self.values(run, fit).compute().where(run.finished.sel(fit))


SHIFT, PULL, LIMIT = "shift of the H0 peak, %", "shift / sigma", "95% limit on the core angle, deg"
HELD = "true angles in the 68% interval, %"
MEASURES = [
    Measure("7 to 10% at 2 events", SHIFT, "neglect", 2, shift_percent, (7, 10), is_no_outlier),
    Measure("and stable", SHIFT, "neglect", 50, shift_percent, (7, 10), is_no_outlier),
    Measure("2 sigma at 10 to 20", PULL, "neglect", 10, shift_sigma, (1.5, 2.5), is_reached),
    Measure("", PULL, "neglect", 20, shift_sigma, (1.5, 2.5), is_reached),
    Measure("3 sigma at 50", PULL, "neglect", 50, shift_sigma, (2.5, 3.5), is_reached),
    Measure("removed from 2 events", SHIFT, "gaussian", 2, shift_percent),
    Measure("", PULL, "gaussian", 2, shift_sigma, (-1, 1), is_inside),
    Measure("", PULL, "gaussian", 10, shift_sigma, (-1, 1), is_inside),
    Measure("", PULL, "sigmoid", 10, shift_sigma, (-1, 1), is_inside),
    Measure("", PULL, "polynomial", 10, shift_sigma, (-1, 1), is_inside),
    Measure("by all three models at 50", PULL, "gaussian", 50, shift_sigma, (-1, 1), is_inside),
    Measure("", PULL, "sigmoid", 50, shift_sigma, (-1, 1), is_inside),
    Measure("", PULL, "polynomial", 50, shift_sigma, (-1, 1), is_inside),
    Measure("cores over 5 deg excluded from 10", LIMIT, "gaussian", 10, core_limit, (0, 5)),
    Measure("", LIMIT, "gaussian", 50, core_limit, (0, 5)),
    Measure("largest angle near 11 deg", "true largest angle, deg", "gaussian", 10, true_cone, (10, 12), is_inside),
    Measure("", "inferred largest angle, deg", "gaussian", 10, fitted_cone, (9, 13)),
    Measure("", "inferred largest angle, deg", "gaussian", 50, fitted_cone, (9, 13)),
    Measure("viewing angles within 1 sigma", HELD, "gaussian", 10, angles_held, None, covers),
    Measure("but not from GW data alone", HELD, "neglect", 10, gw_angles_held),
    Measure("50 events improve them little", "sigma of an angle, deg", "gaussian", 10, angle_error),
    Measure("", "sigma of an angle, deg", "gaussian", 50, angle_error),
]


def claims_table(runs: list[Run]) -> Table:
    rows = []
    for measure in MEASURES:
        values = measure.of(runs)
        mean, error, scatter = mean_and_error(values)
        like = ""
        if measure.within:
            low, high = measure.within
            like = f"{100 * ((low <= values) & (values <= high)).sum() / values.count():.0f}% in {low} to {high}"
        names = [measure.claim, measure.quantity, measure.model, str(measure.n_events)]
        rows.append([*names, plus_minus(mean, error), number(scatter, ".2f"), like])
    header = ["the paper", "quantity", "model", "N", "mean", "scatter", "realizations"]
    return Table("Claims, under the default priors", header, rows, left=(0, 1, 2, 6))


def judged_claims(runs: list[Run]) -> dict[str, bool]:
    return {
        f"{each.quantity}, {each.model}, N = {each.n_events}. {each.criterion.__doc__.rstrip('.')}": each.criterion(
            each.of(runs), *each.within or ()
        )
        for each in MEASURES
        if each.criterion
    }


def priors_table(runs: dict[str, list[Run]]) -> Table:
    """Differences on the same catalogs, which scatter far less than the quantities themselves."""
    default, *others = runs.values()
    rows = []
    for measure in MEASURES:
        before, found = measure.of(default), [measure.of(each) for each in others]
        if any(values is not None for values in found) and measure.values not in (true_cone, gw_angles_held):
            changes = [
                NOT_KNOWN if values is None else plus_minus(*mean_and_error(values - before)[:2], sign="+")
                for values in found
            ]
            rows.append([measure.quantity, measure.model, str(measure.n_events), *changes])
    header = ["quantity", "model", "N", *list(runs)[1:]]
    return Table("Change of the mean under other priors", header, rows, left=(0, 1))


def priors_of(model: str, priors: dict) -> dict:
    """Those on this model's own parameters. The command refuses any other."""
    parameters = siren_dist.Model(counterpart=model).parameters
    return {name: prior for name, prior in priors.items() if name in parameters}


def simulate(folder: Path, realizations: int, fewer: int, runtime: list[str]) -> dict[str, list[Run]]:
    """A job for each set of priors and each model, so that only `gaussian` pays for drawing every event's angle."""
    (folder / "experiment").mkdir(parents=True, exist_ok=True)
    jobs = {f"{name}_{model}": (name, model) for name, (_, models) in PRIOR_SETS.items() for model in models}
    for job, (name, model) in jobs.items():
        priors = priors_of(model, PRIOR_SETS[name][0])
        settings = {
            "experiment": "bias",
            "priors": priors,
            "em_models": [model],
            "n_events": sorted({measure.n_events for measure in MEASURES if measure.model == model}),
            "realizations": min(fewer, realizations) if priors else realizations,
            # Few samples: the noise of one fit averages out.
            "stored_samples": 200,
            "approximant": {"samples": 1000},
            "fit": {"effective_samples": 600, "draws": 400, "event_draws": 200 if model == "gaussian" else 0},
        }
        (folder / "experiment" / f"{job}.yaml").write_text("# @package _global_\n" + yaml.safe_dump(settings))
    words = [f"experiment={','.join(jobs)}", f"hydra.sweep.dir={folder}", *runtime]
    for error in execute([*words, "--multirun", f"--config-dir={folder}"]).errors.values():
        raise error
    runs = {name: [] for name in PRIOR_SETS}
    for store, labels in read_index(folder).items():
        runs[jobs[labels["experiment"]][0]].append(Run(siren_dist.open_study(folder / store)))
    return runs


def gw170817(folder: Path, samples: str, runtime: list[str]) -> tuple[Table, list[Run]]:
    """Under a log-uniform prior on H0, as in the LIGO-Virgo result that the paper compares with."""
    rows, runs = [], []
    for name in ("default", "log_angles", "wide", "known_A0"):
        priors = priors_of("gaussian", PRIOR_SETS[name][0] | PRIOR_SETS["log_H0"][0])
        words = [f"priors.{key}={spelling(value)}" for key, value in priors.items()]
        words += [f"samples={samples}", f"store={folder / f'gw170817-{name}.zarr'}"]
        words += [] if name == "default" else ["em_models=gaussian"]
        runs.append(Run(siren_dist.open_study(siren_dist.run("experiment=gw170817", *words, *runtime))))
        results, angles = results_table(runs[-1]).rows, angle_table(runs[-1]).rows[0][2:]
        rows += [[name, row[0], row[2], angle] for row, angle in zip(results, angles, strict=True)]
    return Table("GW170817", ["priors", "model", "H0", "viewing angle, deg"], rows, left=(0, 1)), runs


def main() -> dict[str, bool]:
    data = os.environ.get("SIREN_DATA")
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--realizations", type=int, default=200)
    parser.add_argument("--prior-realizations", type=int, default=40, help="fitted again under other priors")
    parser.add_argument("--folder", type=Path, default=Path("results/paper_claims"))
    parser.add_argument("--samples", default=data and f"{data}/GW170817_GWTC-1.hdf5")
    parser.add_argument("overrides", nargs="*", help="for siren-dist, such as cluster.workers=1")
    args = parser.parse_args()
    folder, runtime = args.folder.resolve(), ["report=false", *args.overrides]
    with redirect_stdout(stderr):
        runs = simulate(folder, args.realizations, args.prior_realizations, runtime)
        tables, every_run = [claims_table(runs["default"]), priors_table(runs)], list(chain(*runs.values()))
        if args.samples:
            table, real = gw170817(folder, args.samples, runtime)
            tables, every_run = [*tables, table], every_run + real
        else:
            print("GW170817 is left out: give --samples, or set SIREN_DATA.")
    for table in tables:
        show(table.title, table.header, table.rows, table.left)
    counts = sum(count_outcomes(run.summary["status"]).sum() for run in every_run)
    note("Fits: " + ", ".join(f"{int(count)} {word}" for word, count in counts.items()))
    return {"no fit has failed": counts["failed"] + counts["missing"] == 0} | judged_claims(runs["default"])


if __name__ == "__main__":
    raise SystemExit(verdict(main()))

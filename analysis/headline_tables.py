"""The stores of the three headline jobs, as two tables at full precision: bias.csv and years.csv."""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import siren_dist
from siren_dist.constants import InputError
from siren_dist.report.precision import years_to_precision
from siren_dist.report.statistics import bias_statistics

SWEEPS = {"bursts": "headline", "kilonovae": "headline_kilonovae"}
NETWORKS = ("o5", "a_sharp", "et_2l")
STORES = {"bursts": "bursts.zarr", "both": "both/mergers=bright.zarr", "counted": "both/mergers=counted.zarr"}
PRECISIONS = (2.0, 1.0)  # per cent
RATE, MEASURED_RATES = 100.0, (7.6, 250.0)  # mergers in a Gpc^3 and a year
LEVELS = {"median": 0.5, "low": 0.05, "high": 0.95}
BIAS = ["shift_percent", "shift_percent_error", "bias_sigma", "bias_sigma_error", "sigma_percent", "coverage"]
OUTCOMES = ["ok", "flagged", "failed", "missing"]


def bias_rows(results: Path) -> pd.DataFrame:
    tables = {
        counterpart: bias_statistics(siren_dist.open_sweep(results / folder))[BIAS + OUTCOMES].to_dataframe(
            ["network", "em_model", "n_events"]
        )
        for counterpart, folder in SWEEPS.items()
    }
    return pd.concat(tables, names=["counterpart"])[BIAS + OUTCOMES].reset_index()


def quantiles(years: np.ndarray) -> dict[str, float]:
    """Of the catalogs' own values, since one that is outside the spans has zero or infinity."""
    return {name: float(np.quantile(years, level, method="inverted_cdf")) for name, level in LEVELS.items()}


def years_row(study: xr.DataTree, precision: float) -> dict[str, float]:
    """Time enters only as rate x time, so a catalog that takes T years at the rate R takes T R / R' at the rate R'."""
    summary = study["summary"].to_dataset()
    speed_up = json.loads(study.attrs["config"])["merger_rate"] / RATE
    years = speed_up * years_to_precision(summary, [precision])["each"].values.ravel()
    years = years[~np.isnan(years)]
    edges = np.geomspace(*MEASURED_RATES, 1001)
    any_rate = np.outer(years, RATE / np.sqrt(edges[1:] * edges[:-1]))  # log-uniform
    resampled = np.random.default_rng(0).choice(years, (2000, len(years)))
    medians = np.quantile(resampled, 0.5, axis=1, method="inverted_cdf")
    bias = bias_statistics(summary).squeeze("em_model")
    return {
        "precision_percent": precision,
        "merger_rate": RATE,
        **quantiles(years),
        "median_error": float(np.ptp(np.quantile(medians, [0.16, 0.84], method="inverted_cdf")) / 2),
        **{f"{name}_any_rate": value for name, value in quantiles(any_rate).items()},
        "events_per_year": float(bias["n_detected"][-1] / bias["years"][-1] / speed_up),
        "catalogs": len(years),
        "outside_spans": int(np.sum((years == 0) | np.isinf(years))),
        **{f"last_{name}": float(bias[name][-1]) for name in ("shift_percent", "shift_percent_error")},
        **{name: int(bias[name].sum()) for name in OUTCOMES},
    }


def years_rows(folder: Path) -> pd.DataFrame:
    rows = []
    for network in NETWORKS:
        for data, store in STORES.items():
            study = siren_dist.open_study(folder / network / store)
            rows += [{"network": network, "data": data, **years_row(study, precision)} for precision in PRECISIONS]
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help="the folder in which the jobs left their stores")
    parser.add_argument("output", type=Path, help="the folder for the tables")
    args = parser.parse_args()
    try:
        tables = {"bias": bias_rows(args.results), "years": years_rows(args.results / "headline_years")}
    except InputError as error:
        parser.error(f"{error} The three jobs/headline*.sh make the stores.")
    args.output.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        table.to_csv(args.output / f"{name}.csv", index=False)
        print(f"Wrote {args.output / name}.csv")


if __name__ == "__main__":
    main()

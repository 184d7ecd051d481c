"""A table drawn from the default laws gives the default forecast.

python -m validation.population [--case plain] [--realizations 200]

The table is drawn apart from the package, with astropy's volumes. `plain` has masses and redshifts alone, and
`weighted` is even in redshift, with weights and inclinations. Each forecast is compared with that of the laws.
"""

import numpy as np
import pandas as pd
from scipy import stats

from siren_dist.models.parameters import MERGER_RATE, default_truth
from tests.simulation.plain import plain_population
from validation.studies import arguments, each_case, show, study

REALIZATIONS = 100
CASES = {"plain": (False, 400_000), "weighted": (True, 4_000_000)}  # whether it has weights, and its rows
DEPTH = 0.35  # in redshift
RATES = ("waves_per_year", "sirens_per_year")


def write_table(folder, case):
    (weighted, rows), rng = CASES[case], np.random.default_rng(0)
    table, years = plain_population(default_truth(), rows, DEPTH, rng, MERGER_RATE.truth, weighted)
    if weighted:
        table["cos_theta_jn"] = rng.uniform(-1, 1, rows)
    folder.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(table).to_parquet(path := folder.resolve() / f"population_{case}.parquet")
    return f"population={path}", f"population_years={years}"


def forecast(args, name, *overrides):
    """The yearly rates, and samples whose laws must agree: over the events, and over each model's longest fits."""
    tree = study(args, f"population_{name}", REALIZATIONS, "experiment=forecast", *overrides)
    rates = {rate: float(tree["truth"][rate][0]) for rate in RATES}
    samples = {column: tree["catalog"][column].values.ravel() for column in ("redshift", "viewing_angle", "mass_1")}
    summary = tree["summary"].to_dataset().isel(years=-1)
    for model in summary["em_model"].values:
        samples |= {f"{x} under {model}": summary[x].sel(em_model=model).values for x in ("H0_std", "H0_median")}
    return rates, {name: values[np.isfinite(values)] for name, values in samples.items()}


def against_the_laws(options, case):
    law_rates, law_samples = forecast(options, "laws")
    rates, samples = forecast(options, case, *write_table(options.folder, case))
    rows = [[name, f"{law_rates[name]:.4g}", f"{rates[name]:.4g}", ""] for name in RATES]
    checks = {f"{name} within 3%": abs(rates[name] / law_rates[name] - 1) < 0.03 for name in RATES}
    for name, values in samples.items():
        p = stats.ks_2samp(values, law_samples[name]).pvalue
        rows.append([name, f"{np.median(law_samples[name]):.4g}", f"{np.median(values):.4g}", f"{p:.2f}"])
        checks[f"{name} has the same distribution"] = p > 0.01 / len(samples)
    show(f"The {case} table", ["rate, or median", "laws", "table", "p (KS)"], rows)
    return checks


if __name__ == "__main__":
    options = arguments(__doc__, CASES)
    raise SystemExit(each_case(options.case, lambda case: against_the_laws(options, case)))

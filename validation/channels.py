"""With a kilonova: the shift of H0 from neglect, what inference leaves, and the errors of the numerical methods.

python -m validation.channels [--case kilonova]

`brute_force` is the event term of the tests' cases.
"""

import numpy as np

from siren_dist.report.statistics import bias_statistics
from tests.inference import test_channels
from validation.calibration import BOTH, KILONOVA, RUBIN
from validation.studies import arguments, each_case, show, study, tally

STUDIES = {"kilonova": KILONOVA, "both": BOTH, "rubin": RUBIN}
CATALOGS = 30


def shifts(args, case):
    overrides = STUDIES[case]
    keys = dict(override.split("=") for override in overrides)
    models = f"em_models=[neglect,{keys['em_models']}]"
    quick = ("n_events=50", "fit.effective_samples=600")
    summary = study(args, f"shifts_{case}", CATALOGS, *overrides, models, *quick)["summary"].to_dataset()
    statistics, rows = bias_statistics(summary, "H0").isel(n_events=0), []
    medians = 100 * (summary["H0_median"].isel(n_events=0).compute() / 70 - 1)
    medians = {str(model): medians.sel(em_model=model).values for model in summary["em_model"].values}
    medians["their difference"] = medians["neglect"] - medians[keys["em_models"]]
    for model, values in medians.items():
        own = (
            [
                f"{100 * float(summary['H0_std'].sel(em_model=model).mean()) / 70:.1f}",
                tally(statistics.sel(em_model=model)),
            ]
            if model in summary["em_model"]
            else ["", ""]
        )
        rows.append([model, f"{values.mean():+.2f} ± {values.std(ddof=1) / len(values) ** 0.5:.2f}", *own])
    show(f"{case}: 50 events", ["fit", "median H0 less the truth, %", "sigma, %", "ok/flagged/failed"], rows)
    return {f"{case}: no fit has failed": not statistics["failed"].any()}


def brute_force():
    errors = []
    for which, case in test_channels.CASES:
        siren = case.sighted(test_channels.event(which))
        errors.append(test_channels.likelihood_of(case, siren).parts({}, (0, 1))[0, 0] - case.log_event(siren))
    worst = np.abs(errors).max()
    return {f"ln L of {len(errors)} events is within 0.02 of brute force (at worst {worst:.4f})": worst < 0.02}


if __name__ == "__main__":
    options = arguments(__doc__, ["brute_force", *STUDIES])
    raise SystemExit(each_case(options.case, lambda case: shifts(options, case) if case in STUDIES else brute_force()))

"""The bias and its removal on lvki, the coverage of a known jet, and the effect of freeing phase and polarization.

python -m validation.bias_study
"""

import numpy as np

from siren_dist.inference.summary import CREDIBLE_MASS
from siren_dist.models.parameters import POPULATION
from siren_dist.report.statistics import bias_statistics, finished, mean_and_error
from siren_dist.report.table import plus_minus
from validation.studies import arguments, each_case, show, study, tally


def table(title, statistics):
    rows = []
    for model in statistics["em_model"].values:
        for n in statistics["n_events"].values:
            row = statistics.sel(em_model=model, n_events=n)
            numbers = [plus_minus(row[key], row[f"{key}_error"]) for key in ("shift_percent", "sigma", "bias_sigma")]
            coverage = plus_minus(100 * row["coverage"], 100 * row["coverage_error"], 1)
            rows.append([model, str(n), *numbers, coverage, tally(row)])
    show(title, ["model", "N", "shift, %", "sigma", "shift / sigma", "coverage, %", "ok/flagged/failed"], rows)


def bias(args):
    summary = study(args, "bias", 200)["summary"].to_dataset()
    statistics = bias_statistics(summary)
    table("H0 on lvki", statistics)
    neglect, gaussian = (statistics.sel(em_model=name) for name in ("neglect", "gaussian"))
    return {
        "neglect shifts the peak by 7 to 13% at every N": (abs(neglect["shift_percent"] - 10) <= 3).all(),
        "neglect is 3 sigma off at N = 50": neglect["bias_sigma"].sel(n_events=50) >= 3,
        "gaussian is within 0.5 sigma at every N": (abs(gaussian["bias_sigma"]) <= 0.5).all(),
        f"every fit has 500 effective samples (fewest: {summary['ess'].min().values:.0f}), or says not": (
            (summary["ess"] >= 500) | (summary["status"] != "ok")
        ).all(),
    }


def known(args):
    fixed = [f"priors.{name}={p.truth}" for name, p in POPULATION.items() if name != "H0"]
    statistics = bias_statistics(study(args, "known", 200, "em_models=known", *fixed)["summary"].to_dataset())
    table("The known jet, with only H0 free", statistics)
    error = np.sqrt(CREDIBLE_MASS * (1 - CREDIBLE_MASS) / statistics["n"])
    return {"known covers within 3 errors at every N": (abs(statistics["coverage"] - CREDIBLE_MASS) < 3 * error).all()}


def phase(args):
    """The same catalogs and noise as `bias`, so the differences are paired."""
    free = "approximant.free=[masses,spins,phase,psi]"
    freed = study(args, "phase", 50, "n_events=[10,50]", free)["summary"].to_dataset()
    fixed = study(args, "bias", 200)["summary"].to_dataset()
    fixed = fixed.sel(n_events=freed["n_events"], realization=freed["realization"])
    table("Phase and polarization free", bias_statistics(freed))
    change = ((freed["H0_peak"] - fixed["H0_peak"]) / POPULATION["H0"].truth * 100).compute()
    mean, error, _ = mean_and_error(change)
    rows = [
        [m, *(plus_minus(*pair) for pair in zip(mean.loc[m], error.loc[m], strict=True))]
        for m in mean["em_model"].values
    ]
    show("Change of the shift, in % of H0", ["model", "N = 10", "N = 50"], rows)
    return {"every fit with free phase and polarization finished": finished(freed["status"]).all()}


CASES = {"bias": bias, "known": known, "phase": phase}

if __name__ == "__main__":
    options = arguments(__doc__, CASES)
    raise SystemExit(each_case(options.case, lambda case: CASES[case](options)))

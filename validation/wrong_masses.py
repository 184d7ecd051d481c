"""The bias of H0 from a wrong law of black-hole masses, what a freer fit leaves of it, and what that freedom costs.

    python -m validation.wrong_masses [--case o5_drift]

The truth is `two_peaks`. In the `drift` cases both peaks rise with redshift, by 10% of their masses at z = 1. Each
catalog gets three fits: the right one, a wrong one, and a freer one that holds the truth or can follow it. The right
and the freer fits must be unbiased: the mean shift is under 1 sigma, and the 68.3% interval holds the truth that often,
less three standard errors. The wrong fit's bias is a result, and is not judged.

It runs in one process, and keeps each catalog's results in a file. Run several cases at once to use more cores.
"""

import json
import warnings

import numpy as np

import siren_dist as sd
from siren_dist.report.statistics import CREDIBLE
from siren_dist.report.table import plus_minus
from validation.studies import arguments, each_case, show

EVENTS, REALIZATIONS, EFFECTIVE_SAMPLES, TRUE_H0 = 250, 100, 600, 70.0
DRIFTS = {"bbh_low_peak_mean_drift": 2.0, "bbh_high_peak_mean_drift": 6.7}  # Msun
DRIFT_PRIORS = {name: [-2 * size, 2 * size] for name, size in DRIFTS.items()}
# The truth, and the arguments of the right, the wrong and the freer fit's Model
MISTAKES = {
    "drift": (
        DRIFTS,
        {
            "drift known": {"priors": DRIFTS},
            "drift denied": {"priors": dict.fromkeys(DRIFTS, 0.0)},
            "drift inferred": {"priors": DRIFT_PRIORS},
        },
    ),
    "shape": ({}, {law: {"bbh": {"mass_law": law}} for law in ("two_peaks", "power_law_peak", "spline")}),
}
CASES = [f"{network}_{mistake}" for network in ("o5", "et_2l") for mistake in MISTAKES]
_KEPT = ("H0_median", "H0_low", "H0_high")


def fitted(catalog, model):
    likelihood = sd.Likelihood(catalog, model)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # a flag is in the status too
            summary = sd.fit(likelihood, effective_samples=EFFECTIVE_SAMPLES)["summary"]
    except sd.InputError as error:
        return dict.fromkeys(_KEPT, np.nan) | {"status": f"failed: {error}"}
    return {name: summary[name].item() for name in (*_KEPT, "status")}


def one_catalog(folder, case, realization):
    """Each fit's result, by label."""
    path = folder / f"wrong_masses_{case}" / f"{realization}.json"
    if not path.exists():
        network, _, mistake = case.rpartition("_")
        drifts, fits = MISTAKES[mistake]
        truth = drifts | {"H0": TRUE_H0}
        catalog = sd.simulate(sd.Model(sources="bbh"), network, n_events=EVENTS, truth=truth, realization=realization)
        results = {label: fitted(catalog, sd.Model(sources="bbh", **own)) for label, own in fits.items()}
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_text(json.dumps(results))
        path.with_suffix(".part").replace(path)
    return json.loads(path.read_text())


def mean_and_error(values):
    values = values[np.isfinite(values)]
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def study_case(options, case):
    catalogs = [one_catalog(options.folder, case, k) for k in range(options.realizations or REALIZATIONS)]
    fits = {label: np.array([[each[label][name] for each in catalogs] for name in _KEPT]) for label in catalogs[0]}
    right, wrong, _ = fits
    right_median, right_sigma = fits[right][0], (fits[right][2] - fits[right][1]) / 2
    rows, checks, percent = [], {}, 100 / TRUE_H0
    for label, (median, low, high) in fits.items():
        sigma, covered = (high - low) / 2, np.mean((low <= TRUE_H0) & (high >= TRUE_H0))
        statuses = [each[label]["status"] for each in catalogs]
        ok, flagged, failed = (sum(x.startswith(word) for x in statuses) for word in ("ok", "flagged", "failed"))
        shift, in_sigma, from_right, width, cost = map(
            mean_and_error,
            (
                percent * (median - TRUE_H0),
                (median - TRUE_H0) / sigma,
                percent * (median - right_median),
                percent * sigma,
                sigma / right_sigma,
            ),
        )
        shifts = plus_minus(*shift, 1, "+"), plus_minus(*in_sigma, 2, "+"), plus_minus(*from_right, 1, "+")
        widths = plus_minus(*width, 1), plus_minus(*cost, 2)
        rows.append([label, *shifts, *widths, f"{covered:.0%}", f"{ok}/{flagged}/{failed}"])
        if label != wrong:
            least = CREDIBLE - 3 * np.sqrt(CREDIBLE * (1 - CREDIBLE) / len(catalogs))
            checks[f"{label}: the mean shift is under 1 sigma"] = abs(in_sigma[0]) < 1
            checks[f"{label}: the 68.3% interval holds the truth in over {least:.0%} of the catalogs"] = covered > least
            checks[f"{label}: at most 1% of the fits are not ok"] = flagged + failed <= len(catalogs) / 100
    header = ["fit", "shift, %", "in sigma", "from the right fit, %", "sigma, %", "over the right fit's", "covered"]
    title = f"{case}: the median of H0 and half its 68.3% interval, over {len(catalogs)} catalogs of {EVENTS} events"
    show(title, [*header, "ok/flagged/failed"], rows)
    return checks


if __name__ == "__main__":
    options = arguments(__doc__, CASES)
    if options.overrides:
        raise SystemExit("This validation calls the library, and takes no keys of siren-dist: leave them out.")
    raise SystemExit(each_case(options.case, lambda case: study_case(options, case)))

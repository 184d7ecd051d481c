"""The bias of H0 at 50 events when the fitted EM model is not the true jet.

    python -m validation.jet_mismatch [--case 3g]

The paper (arXiv:2405.02286) says that its sigmoid and its polynomial leave H0 unbiased when the true jet is Gaussian.
Unbiased means, as in its figures, that the truth lies within the 68.3% interval: a mean shift under 1 sigma. A fit of
the true jet must meet that too. As a control, `neglect` must raise H0 by over three standard errors of the mean. The
bias of any other pair of truth and fit is a result, and is not judged.
"""

from siren_dist.report.statistics import bias_statistics
from siren_dist.report.table import plus_minus
from validation.studies import arguments, each_case, show, study, tally

# The top hat is as wide as the Gaussian jet's cone at lvki's distances.
JETS = {"gaussian": (), "top_hat": ("truth.theta_core=10",), "power_law": (), "gaussian_scatter": ()}
MODELS = ("neglect", "sigmoid", "polynomial", "gaussian", "top_hat", "power_law", "flexible")
UNBIASED = {"gaussian": ("gaussian", "sigmoid", "polynomial"), "top_hat": ("top_hat",), "power_law": ("power_law",)}


def mismatch(args, network):
    columns = []
    for jet, truth in JETS.items():
        fitted = f"em_models=[{','.join(MODELS)}]"
        quick = ("n_events=50", "fit.effective_samples=600")
        tree = study(
            args, f"jets_{network}_{jet}", 20, f"network={network}", f"counterpart={jet}", fitted, *truth, *quick
        )
        columns.append(bias_statistics(tree["summary"].to_dataset()).isel(n_events=0))

    def cell(fit):
        text = (
            f"{plus_minus(fit['shift_percent'], fit['shift_percent_error'], 1, '+')} ({float(fit['bias_sigma']):+.1f})"
        )
        return text + (f" [{tally(fit)}]" if fit["flagged"] + fit["failed"] else "")

    rows = [[model, *(cell(column.sel(em_model=model)) for column in columns)] for model in MODELS]
    show(f"{network}: shift in % (in sigma) [ok/flagged/failed]", ["fitted", *(f"true {jet}" for jet in JETS)], rows)
    checks = {"no fit has failed": not any((column["failed"] + column["missing"]).any() for column in columns)}
    for jet, column in zip(JETS, columns, strict=True):
        neglect = column.sel(em_model="neglect")
        checks[f"true {jet}: neglect raises H0"] = neglect["shift_percent"] > 3 * neglect["shift_percent_error"]
        for model in UNBIASED.get(jet, ()):
            checks[f"true {jet}: {model} is within 1 sigma"] = abs(column["bias_sigma"].sel(em_model=model)) < 1
    return checks


if __name__ == "__main__":
    options = arguments(__doc__, ("lvki", "3g"))
    raise SystemExit(each_case(options.case, lambda case: mismatch(options, case)))

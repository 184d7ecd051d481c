"""Ranks of truths drawn from the priors, for all three classes of merger in one fit, with kilonovae on `a_sharp`.

    python -m validation.several_classes

The rates are far from nature's, so that a catalog of about a hundred events has a dozen or more of each class, and the
holes of mixed binaries are light enough to be mistaken for stars. An event's chance of being of a class must also be
how often such events are: the sum of (is of the class - its chance) lies within three standard deviations of zero.
"""

import numpy as np

from siren_dist import open_study
from siren_dist.models.merger_classes import CLASSES
from siren_dist.report.table import number
from validation import calibration
from validation.studies import arguments, each_case, show

KEYS = ("experiment=forecast", "forecast.draw=all", "forecast.years=0.05", "sources=[bns,nsbh,bbh]", "network=a_sharp")
KEYS += ("counterpart=kilonova", "em_models=kilonova", "truth.limiting_magnitude=23.5", "bbh.mass_law=power_law_peak")
PRIORS = {
    "H0": "[50,100]",
    "merger_rate": "[loguniform,100,600]",
    "nsbh_merger_rate": "[loguniform,20,120]",
    "bbh_merger_rate": "[loguniform,1,8]",
    "nsbh_min": "[2,3.5]",
    "kilonova_magnitude": "[-17,-15.5]",
    # These keep the number of events within a factor of a few.
    "nsbh_gamma": "[0,4]",
    "bbh_gamma": "[1.5,3.5]",
    "bbh_slope": "[2.5,4.5]",
    "bbh_peak_share": "[0,0.1]",
    # The network does not reach the turnover of the light classes' rates.
    **{"kappa": 5, "z_peak": 2, "nsbh_kappa": 2.9, "nsbh_z_peak": 1.9, "bbh_kappa": 2.9, "bbh_z_peak": 1.9},
}
CASES = {"classes": (100, (*KEYS, *(f"priors.{name}={spec}" for name, spec in PRIORS.items())))}


def chances_against_classes(tree):
    is_bright = tree["classes"]["has_counterpart"].squeeze().values
    holes = np.full(is_bright.shape, np.nan)
    for group, bright in (("catalog", 1), ("dark", 0)):
        for own, flags, true in zip(holes, is_bright, tree[group]["black_holes"].values, strict=True):
            own[flags == bright] = true[: np.sum(flags == bright)]
    rows, checks = [], {}
    for count, name in enumerate(CLASSES):
        chance, is_own = (
            tree["classes"][f"p_{name}"].squeeze().values[np.isfinite(holes)],
            holes[np.isfinite(holes)] == count,
        )
        excess, std = np.sum(is_own - chance), np.sqrt(np.sum(chance * (1 - chance)))
        doubtful = np.sum(np.abs(chance - 0.5) < 0.49)
        rows.append([name, str(is_own.sum()), number(chance.sum(), ".1f"), number(std, ".1f"), str(doubtful)])
        checks[f"classes: the chances of {name} add up to the true number"] = abs(excess) < 3 * max(std, 1.0)
    show("Events by class", ["class", "simulated", "sum of chances", "its scatter", "with a chance of 1 to 99%"], rows)
    return checks


def run(options, case):
    checks = calibration.calibrate(options, case)
    return checks | chances_against_classes(open_study(options.folder / f"calibration_{case}.zarr"))


if __name__ == "__main__":
    options = arguments(__doc__, CASES)
    calibration.CASES |= CASES
    raise SystemExit(each_case(options.case, lambda case: run(options, case)))

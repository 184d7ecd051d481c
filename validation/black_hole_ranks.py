"""Ranks of truths drawn from the priors, for black holes: they are uniform if the simulation and the fit agree.

python -m validation.black_hole_ranks [--case two_peaks]
"""

from validation import calibration
from validation.studies import arguments, each_case

PEAK = ("sources=bbh", "bbh.mass_law=power_law_peak", "network=et_2l", "n_events=1000", calibration.DARK[0])
DRIFT = ("sources=bbh", "network=et_2l", "n_events=250", "priors.bbh_low_peak_mean_drift=[-3,3]")
DRIFT += ("priors.bbh_high_peak_mean_drift=[-10,10]", "priors.bbh_low_slope_drift=[-2,2]")
# realizations, overrides
CASES = {
    "two_peaks": (150, ("sources=bbh", "network=o5", "n_events=250")),
    "power_law_peak": (50, PEAK),
    "drift": (100, DRIFT),
    "spline": (100, ("sources=bbh", "bbh.mass_law=spline", "network=o5", "n_events=250")),
}

if __name__ == "__main__":
    options = arguments(__doc__, CASES)
    calibration.CASES |= CASES
    raise SystemExit(each_case(options.case, lambda case: calibration.calibrate(options, case)))

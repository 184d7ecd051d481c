"""Ranks of truths drawn from the priors, for black holes: they are uniform if the simulation and the fit agree.

python -m validation.black_hole_ranks [--case two_peaks]
"""

from validation import calibration
from validation.studies import arguments, each_case

PEAK = ("sources=bbh", "bbh.mass_law=power_law_peak", "network=et_2l", "n_events=1000", calibration.DARK[0])
# realizations, overrides
CASES = {"two_peaks": (150, ("sources=bbh", "network=o5", "n_events=250")), "power_law_peak": (50, PEAK)}

if __name__ == "__main__":
    options = arguments(__doc__, CASES)
    calibration.CASES |= CASES
    raise SystemExit(each_case(options.case, lambda case: calibration.calibrate(options, case)))

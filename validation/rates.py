"""Detections a year for each network, counterpart and preset, checked against a closed form.

    python -m validation.rates

The yearly number of waves in O4a follows from the two detectors' published ranges, with none of this package's tables.
That closed form takes the detectors as aligned, space as Euclidean and the SNR as noiseless. Each is wrong by up to
about 5%, so the two must agree within 15%. The number of bursts must not depend on the network, and no step of a search
may count more than the step before it.
"""

import numpy as np

from siren_dist.app.compose import load_config
from siren_dist.app.experiments import build_experiment
from siren_dist.models.parameters import default_truth
from validation.studies import show, verdict

MERGER_RATE = load_config().merger_rate
FERMI = "counterpart=structured monitor=fermi_gbm"
RUBIN = "counterpart=kilonova telescope=rubin"
SETTINGS = (
    *(f"network={network}" for network in ("o4a", "o4", "o5", "a_plus", "lvki", "et", "3g")),
    *(f"network={network} {FERMI}" for network in ("o4", "o5", "et_2l")),
    "network=o4 network.snr_threshold=8 " + FERMI,
    "network=et_2l counterpart=structured monitor=theseus",
    "network=lvki counterpart=kilonova",
    "network=o5 counterpart=kilonova telescope=ztf",
    *(f"network={network} {RUBIN}" for network in ("o5", "a_sharp", "et_10km", "et_2l")),
)
STEPS = ("waves", "bursts", "joint_bursts", "searches", "kilonovae")
PART_OF = (("joint_bursts", "bursts"), ("joint_bursts", "waves"), ("searches", "waves"), ("kilonovae", "searches"))
O4A_RANGES_GPC = np.array([0.140, 0.155])  # Hanford and Livingston, for 1.4 + 1.4 Msun at an SNR of 8


def waves_in_o4a(merger_rate, mass_msun, duty_cycle=0.7, snr_threshold=12):
    """A range grows as mass^(5/6) over the threshold, and those of aligned detectors add in quadrature."""
    ranges = O4A_RANGES_GPC * (mass_msun / 1.4) ** (5 / 6) * 8 / snr_threshold
    both_up, one_up = duty_cycle**2 * np.hypot(*ranges) ** 3, duty_cycle * (1 - duty_cycle) * np.sum(ranges**3)
    return merger_rate * 4 * np.pi / 3 * (both_up + one_up)


def yearly_rates(setting):
    study = build_experiment(load_config(*setting.split(), "em_models=neglect")).simulation
    (rates,) = study.rates(study.truth)
    return {step: rates[f"{step}_per_year"] for step in STEPS}


def checks(rates):
    ours, expected = rates["network=o4a"]["waves"], waves_in_o4a(MERGER_RATE, default_truth()["mass_mean"])
    bursts = [each["bursts"] for setting, each in rates.items() if "counterpart" not in setting]
    return {
        f"O4a has {ours:.3f} waves a year, within 15% of the closed form's {expected:.3f}": (
            abs(ours / expected - 1) < 0.15
        ),
        "the number of bursts is the same for every network, to 1%": max(bursts) < 1.01 * min(bursts),
        "no step counts more than the step before it": all(
            each[part] <= each[whole] * (1 + 1e-6) for each in rates.values() for part, whole in PART_OF
        ),
    }


if __name__ == "__main__":
    rates = {setting: yearly_rates(setting) for setting in SETTINGS}
    rows = [[setting, *(f"{each[step]:.3g}" for step in STEPS)] for setting, each in rates.items()]
    show(f"A year, at {MERGER_RATE:g} mergers per Gpc^3 and year", ["", *STEPS], rows)
    raise SystemExit(verdict(checks(rates)))

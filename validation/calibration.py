"""Ranks of truths drawn from the priors: uniform for a sound fit, and not for `neglect`.

python -m validation.calibration [--case lvki]
"""

import json
from pathlib import Path

from siren_dist.report.statistics import calibration_statistics, size_dimension
from siren_dist.report.table import number
from validation.studies import arguments, each_case, show, study, tally

DARK = ("priors.w0=[-1.7,-0.3]", "priors.Xi0=[0.5,1.5]")
# Every optional effect at once: each is in the simulation and in the fit, or the ranks show it.
EFFECTS = (
    *(
        "network=3g",
        "n_events=30",
        "counterpart=power_law_scatter",
        "em_models=power_law_scatter",
        "counterpart.mass_limit=true",
    ),
    *("counterpart.redshift_limits=true", "em_options.power_law_scatter={mass_limit:true,redshift_limits:true}"),
    *("measurement.lensing=0.05", "measurement.peculiar_velocity=300", "measurement.viewing_angle_share=0.2"),
)
FLEXIBLE = (
    *("counterpart=flexible_scatter", "em_models=flexible_scatter", DARK[0], "priors.wa=[-1,1]"),
    *("measurement.lensing=0.05", "measurement.peculiar_velocity=300"),
)
KILONOVA = ("counterpart=kilonova", "em_models=kilonova")
BOTH = ("network=a_plus", "counterpart=gaussian+kilonova", "em_models=gaussian+kilonova", "follow_up.max_area=100")
RUBIN = ("network=et_2l", "counterpart=structured+kilonova", "em_models=structured+kilonova", "telescope=rubin")
COUNTED = ("n_events=30", "em_models=gaussian", "mergers=counted")
ALL = ("n_events=15", *KILONOVA, "mergers=all", "mass_law=bimodal", "follow_up.max_area=100")
ALL += ("priors.kilonova_magnitude=[-17.5,-15.5]", "priors.H0=[50,140]")
# The fit is told which waves were searched, and not that it was those within 6 deg2: about a quarter.
RULE = ("n_events=8", *KILONOVA, "mergers=all", "follow_up.max_area=6", *ALL[-2:])
DRAWN = ("forecast.draw=all", "em_models=gaussian")
RATE = ("experiment=forecast", *DRAWN, "forecast.years=[1,5]", "priors.merger_rate=[loguniform,7.6,250]")
RATE += ("priors.H0=[50,100]",)
THOUSAND = (
    f"experiment={Path(__file__).with_name('thousand.yaml')}",
    *DRAWN,
    "forecast.years=1",
    "network=3g",
    "mergers=all",
)
SYSTEMATICS = ("n_events=30", "em_models=gaussian", "measurement.viewing_angle_share=0.3", "measurement.vlbi=true")
SYSTEMATICS += ("priors.distance_scale=[normal,1,0.02]", "priors.viewing_angle_offset=[-4,4]")
SYSTEMATICS += ("measurement.viewing_angle_reach=500", "measurement.peculiar_velocity=150")
SYSTEMATICS += ("measurement.peculiar_velocity_measured=300",)
SCATTER = ("network=3g", "n_events=50", "em_models=gaussian", "priors.lensing=[0,0.1]")
# Three unlike epochs, with a gap, and the rate free.
TIMELINE = ("experiment=forecast", "forecast.draw=all", f"survey={Path(__file__).with_name('three_epochs.yaml')}")
TIMELINE += (*BOTH[1:3], "forecast.years=7", "priors.merger_rate=[loguniform,15,155]", "priors.H0=[50,100]")
# realizations, overrides
CASES = {
    "lvki": (300, ("n_events=50", "em_models=[gaussian,neglect]")),
    "o5": (200, ("network=o5", "n_events=50", "em_models=gaussian")),
    "3g": (200, ("network=3g", "n_events=200", "em_models=gaussian", *DARK)),
    "flexible": (100, ("network=3g", "n_events=200", *FLEXIBLE)),
    "et_2l": (200, ("network=et_2l", "n_events=200", "em_models=gaussian", DARK[0])),
    "large": (40, ("network=3g", "n_events=2000", "em_models=gaussian", *DARK)),
    "kilonova": (300, ("n_events=50", *KILONOVA)),
    "both": (300, ("n_events=30", *BOTH)),
    "rubin": (300, ("n_events=20", *RUBIN)),
    "counted": (300, COUNTED),
    "all": (200, ALL),
    "rule": (150, RULE),
    "rate": (200, RATE),
    "timeline": (200, TIMELINE),
    "all_3g": (50, (*THOUSAND, DARK[0])),
    "systematics": (200, SYSTEMATICS),
    "scatter": (100, SCATTER),
    "effects": (60, EFFECTS),
}
LEVEL = 0.01


def calibrate(args, case):
    realizations, overrides = CASES[case]
    quick = "fit.effective_samples=600"  # a rank needs no more
    kind = () if overrides[0].startswith("experiment=") else ("experiment=calibration",)
    tree = study(args, f"calibration_{case}", realizations, *kind, quick, *overrides)
    widths = {
        m: {name: prior["std"] for name, prior in each.items()} for m, each in json.loads(tree.attrs["priors"]).items()
    }
    statistics = calibration_statistics(tree["summary"].to_dataset(), widths)
    size = size_dimension(statistics)
    fits = [
        statistics.sel({"em_model": m, size: n}) for m in statistics["em_model"].values for n in statistics[size].values
    ]
    rows = [
        [name, *(f"{number(fit['p'].loc[name], '.2g')} ({number(fit['width'].loc[name], '.2f')})" for fit in fits)]
        for name in statistics["parameter"].values
    ]
    header = ["", *(f"{fit['em_model'].item()}, {size} = {fit[size].item()}" for fit in fits)]
    show(f"{case}: KS p (posterior width / prior width)", header, [*rows, ["ok/flagged/failed", *map(tally, fits)]])
    sound = statistics.isel(em_model=0)
    least = float(sound["p_adjusted"].min())
    checks = {
        f"{case}: every rank is uniform (least p times {int(sound['tests'])} tests: {least:.2g})": least > LEVEL,
        f"{case}: no realization is left out": (statistics["failed"] + statistics["missing"] == 0).all(),
        f"{case}: at most 1% of the fits are not ok": (sound["flagged"] + sound["failed"] <= sound["ok"] / 99).all(),
    }
    if "neglect" in widths:
        rejected = statistics["p_adjusted"].sel(em_model="neglect", parameter="H0") < LEVEL
        checks[f"{case}: neglect fails on H0"] = rejected.all()
    return checks


if __name__ == "__main__":
    options = arguments(__doc__, CASES)
    raise SystemExit(each_case(options.case, lambda case: calibrate(options, case)))

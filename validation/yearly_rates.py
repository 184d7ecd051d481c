"""The yearly rates against a plain isotropic simulation, without a cut on sky area and with one.

python -m validation.yearly_rates [--case a_sharp] [--maps 40000]

Under the cut, each plain source that has a kilonova is mapped. A rate passes if it is within 1%, with two standard
errors of the plain simulation added in quadrature. A case takes about three minutes, and `et` six.
"""

import argparse
from dataclasses import replace

import joblib
import numpy as np

from siren_dist.choices.networks import load_network
from siren_dist.gw.sky.sky_map import sky_area
from siren_dist.gw.waveforms.waveform import get_waveform
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.selection.rates import yearly_rates
from siren_dist.inference.selection.terms import TabulatedSelection
from siren_dist.models.follow_up import FollowUp
from siren_dist.models.jets import GaussianJet
from siren_dist.models.kilonova import Kilonova, TwoChannels
from siren_dist.models.parameters import default_truth
from siren_dist.simulation import sources
from siren_dist.simulation.detection_table import tabulate_detection
from siren_dist.simulation.localisation import with_localisation
from tests.inference import brute_force
from tests.simulation.plain import plain_catalog
from validation.studies import each_case, show

WAVEFORM = get_waveform("taylorf2")
MAX_AREA = 100.0  # deg2
TRUTH = default_truth() | {"limiting_magnitude": 24.5, "theta_core": 15.0}  # a jet wide enough for the plain way
# The redshift beyond which no wave is detected, and no kilonova; and how many plain mergers are drawn, in millions.
CASES = {"a_sharp": (0.65, 0.55, 16), "o5": (0.22, 0.22, 16), "et": (6.0, 0.55, 6)}


def plain_rate(name, step):
    """The rate a year at 1 Gpc^-3 yr^-1, its relative error, and the sources."""
    (wave_reach, kilonova_reach, millions), rng = CASES[name], np.random.default_rng(1)
    z_top, jet, chance = wave_reach, "gaussian" if step == "joint_bursts" else "neglect", None
    if step == "kilonovae":
        z_top, chance = kilonova_reach, lambda *place: brute_force.kilonova_probability(*place, TRUTH, False)
    network = load_network(name)
    parts = [plain_catalog(network, WAVEFORM, jet, TRUTH, 10**6, z_top, rng, chance=chance) for _ in range(millions)]
    found = sources.concatenate([catalog for catalog, _ in parts])
    rate_today = 1 / (1 + (1 + TRUTH["z_peak"]) ** -(TRUTH["gamma"] + TRUTH["kappa"]))
    return 1e-9 * np.mean([alpha for _, alpha in parts]) / rate_today, len(found["redshift"]) ** -0.5, found


def areas(name, found):
    network, rng = load_network(name), np.random.default_rng(2)
    noise = found["snr_observed"] - found["snr_optimal"]
    return np.array(
        [
            sky_area(network, WAVEFORM, sources.one_source(found, k), rng, found["online"][k], noise[k])
            for k in range(len(noise))
        ]
    )


def compare(name, maps, folder):
    """Rows of the step, our rate, the plain rate and its relative error."""
    network, em = load_network(name), TwoChannels.of(GaussianJet(), Kilonova())
    table, model = tabulate_detection(network, WAVEFORM), Hypermodel.build(em)
    ours, rows = yearly_rates(TabulatedSelection(table), model, TRUTH, 1.0), []
    for step in ("waves", "joint_bursts", "kilonovae"):
        rate, error, found = plain_rate(name, step)
        rows.append((step, ours[f"{step}_per_year"], rate, error))

    selection = TabulatedSelection(with_localisation(table, network, WAVEFORM, MAX_AREA))
    cut = yearly_rates(selection, replace(model, follow_up=FollowUp(MAX_AREA)), TRUTH, 1.0)["kilonovae_per_year"]
    passed = joblib.Memory(folder, verbose=0).cache(areas)(name, sources.select(found, slice(maps))) <= MAX_AREA
    error = np.hypot(error, passed.std() / passed.mean() / np.sqrt(len(passed)))
    return [*rows, (f"kilonovae within {MAX_AREA:g} deg2", cut, rate * passed.mean(), error)]


def check(options, case):
    rows, checks = [], {}
    for step, ours, plain, error in compare(case, options.maps, options.folder):
        rows.append([step, f"{ours:.4g}", f"{plain:.4g}", f"{ours / plain - 1:+.2%} ± {error:.2%}"])
        checks[f"{step}: within 1% and two standard errors"] = abs(ours / plain - 1) < np.hypot(0.01, 2 * error)
    show("A year, at 1 merger per Gpc^3 and year", ["", "ours", "plain", "difference"], rows)
    return checks


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--case", action="append", choices=list(CASES), help="all by default")
    parser.add_argument("--maps", type=int, default=40_000)
    parser.add_argument("--folder", default="results/validation/sky_areas")
    options = parser.parse_args()
    raise SystemExit(each_case(options.case or CASES, lambda case: check(options, case)))

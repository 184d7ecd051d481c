"""The two engines beyond the paper's case: few events, the other EM models, and every option at least once.

    python -m validation.engine_options [--results engine_options.jsonl] [--only WORD]

One catalog a case, with 2000 effective samples of H0 from `joint`. A rerun resumes. It exits
with 1 if the median of H0 differs by 0.15 sigma, or that of any parameter by 0.3 sigma, or if a fit is not `ok`.
"""

import argparse
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import siren_dist as sd
from siren_dist.models.jets import FlexibleJet, PowerLawJet
from validation.engines import MEDIAN_LIMIT, compare, differences, resume, with_injections
from validation.studies import show, verdict


@dataclass(frozen=True)
class Case:
    network: str  # or the name of a timeline in TIMELINES
    n: int
    fitted: object  # the counterpart
    true: object = None  # by default the same
    measurement: dict = field(default_factory=dict)
    priors: dict = field(default_factory=dict)
    follow_up: dict | None = None
    truth: dict = field(default_factory=dict)
    outside: dict | None = None


TIMELINES = {
    "two epochs": [
        {"network": "a_plus", "years": 1, "follow_up": {"share": 0.1, "limiting_magnitude": 22}},
        {"network": "lvki", "years": 20, "follow_up": {"share": 0.6, "sky_fraction": 0.3}},
    ]
}
CASES = {
    "gaussian, one event": Case("lvki", 1, "gaussian"),
    "gaussian, two events": Case("lvki", 2, "gaussian"),
    "polynomial": Case("lvki", 10, "polynomial", "gaussian"),
    "flexible; mass limit, peculiar velocities, measured angles": Case(
        "lvki", 10, FlexibleJet(mass_limit=True), "gaussian", {"peculiar_velocity": 300, "viewing_angle_share": 0.5}
    ),
    "gaussian; lensing, free w0, wa and Xi0": Case(
        "3g",
        30,
        "gaussian",
        measurement={"lensing": 0.05},
        priors={"w0": [-1.7, -0.3], "wa": [-1, 1], "Xi0": [0.5, 1.5]},
    ),
    "top_hat": Case("3g", 20, "top_hat"),
    "power_law; scatter, redshift limits": Case("3g", 20, PowerLawJet(scatter=True, redshift_limits=True)),
    "kilonova": Case("lvki", 20, "kilonova"),
    "gaussian+kilonova; a wide jet, a cut at 100 deg²": Case(
        "a_plus", 20, "gaussian+kilonova", follow_up={"max_area": 100, "share": 0.7}, truth={"theta_core": 7.0}
    ),
    "structured": Case("lvki", 10, "structured"),
    "structured+kilonova": Case("lvki", 15, "structured+kilonova", follow_up={"share": 0.05}),
    "gaussian+kilonova; unlike follow-ups, outside, Hirata's lensing": Case(
        "two epochs",
        12,
        "gaussian+kilonova",
        measurement={"lensing": 0.05, "lensing_law": "hirata"},
        truth={"theta_core": 7.0},
        outside={"names": ["H0", "Om0"], "covariance": [[25, -0.09], [-0.09, 4e-4]]},
    ),
}


def compute(key):
    case = CASES[key]
    epochs = [sd.Epoch(**epoch) for epoch in TIMELINES.get(case.network, [])]
    survey = sd.Survey(epochs or case.network, follow_up=case.follow_up)
    true = sd.Model(counterpart=case.true or case.fitted, measurement=case.measurement)
    catalog = sd.simulate(true, survey, n_events=case.n, truth=case.truth)
    if case.network == "3g":
        catalog = with_injections(catalog, 400_000)  # for Var(ln L) under 1
    return compare(sd.Likelihood(catalog, sd.Model(counterpart=case.fitted, priors=case.priors)), 2000, case.outside)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--results", type=Path, default=Path("engine_options.jsonl"))
    parser.add_argument("--only", default="", help="the cases whose name holds this word")
    arguments = parser.parse_args()
    results = resume(arguments.results, [key for key in CASES if arguments.only in key], compute)
    agree, rows = True, []
    for key, pair in results.items():
        shift, width = differences(pair)
        names = [name.removesuffix("_median") for name in pair["marginal"] if name.endswith("_median")]
        largest = np.max([abs(differences(pair, name)[0]) for name in names or ["H0"]])
        agree &= abs(shift) < MEDIAN_LIMIT and largest < 2 * MEDIAN_LIMIT
        agree &= all(fit["status"] == "ok" for fit in pair.values())
        joint = pair["joint"]
        cells = [key, CASES[key].network, CASES[key].n, f"{shift:+.2f}", f"{width:+.0%}", f"{largest:.2f}"]
        cells += [f"{joint.get('selection_shift', np.nan):.2f}", joint["status"], f"{joint['seconds']:.0f}"]
        rows.append(cells)
    header = ["case", "network", "N", "shift of H0", "change in its width", "largest shift of any"]
    show("`joint` less `marginal`, in sigma", [*header, "selection_shift", "joint's status", "seconds"], rows)
    criterion = f"every fit is ok, H0 agrees to {MEDIAN_LIMIT} sigma, and all else to {2 * MEDIAN_LIMIT}"
    raise SystemExit(verdict({criterion: agree}))


if __name__ == "__main__":
    main()

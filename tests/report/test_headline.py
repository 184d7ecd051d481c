"""The scripts behind the headline's bias and years."""

import runpy

import numpy as np
import pandas as pd
import pytest

import siren_dist
from siren_dist.report.run import Run
from tests.commands import ROOT
from tests.report import synthetic

TABLES, FIGURES, YEARS = (
    runpy.run_path(str(ROOT / f"analysis/headline_{name}.py")) for name in ("tables", "figures", "years")
)
COMMITTED = pd.read_csv(FIGURES["TABLES"] / "bias.csv")


def test_two_sweeps_give_a_table_like_the_committed_one(monkeypatch, tmp_path):
    sweep = synthetic.sweep({"lvki": 7.0, "3g": 3.5}, realizations=2000)
    monkeypatch.setattr(siren_dist, "open_sweep", lambda folder: sweep)
    rows = TABLES["bias_rows"](tmp_path)
    assert list(rows) == list(COMMITTED)
    shifts = rows.query("counterpart == 'bursts' and em_model == 'neglect' and n_events == 50")["shift_percent"]
    assert shifts.tolist() == pytest.approx([10, 5], abs=0.2)


def test_the_printed_table_has_each_line_of_the_figure():
    first = COMMITTED.iloc[0]
    lines = FIGURES["bias_table"](COMMITTED).splitlines()[2:]
    assert len(lines) == len(COMMITTED) / COMMITTED["n_events"].nunique()
    assert lines[0].startswith(
        f"| bursts | {first['network']} | {first['em_model']} | {first['shift_percent']:+.2f} ± "
    )


def gaussian_forecast(covariance, seed):
    """A timeline on which every fit's posterior of H0 and Om0 is this Gaussian, about the truth."""
    groups = synthetic.timeline(realizations=1, draws=20_000)
    for name in ("summary", "posterior"):
        groups[name] = groups[name].isel(em_model=[1])
    draws = np.random.default_rng(seed).multivariate_normal([70, 0.3], covariance, 20_000).T
    synthetic.with_parameter(groups, "H0", [20, 140], draws[0])
    synthetic.with_parameter(groups, "Om0", [0.1, 0.5], draws[1])
    return Run(synthetic.tree(groups))


def test_the_years_combine_two_gaussians_and_outside_knowledge_as_their_precisions_add():
    bright, holes = np.array([[4, -0.072], [-0.072, 0.0016]]), np.array([[4, 0.03], [0.03, 0.0009]])
    runs = dict.fromkeys(YEARS["RATES"], gaussian_forecast(bright, 1)), gaussian_forecast(holes, 2)
    curves = YEARS["all_curves"](*runs)
    sources = {"bright sirens": [bright], "loud black holes": [holes], "both together": [bright, holes]}
    for (source, _, om0_known), curve in curves.items():
        precision = sum(map(np.linalg.inv, sources[source])) + np.diag([0, om0_known / 0.007**2])
        expected = 100 * np.sqrt(np.linalg.inv(precision)[0, 0]) / 70
        assert YEARS["median_percent"](curve).values == pytest.approx(expected, rel=0.05)
    assert len(YEARS["precision_rows"](curves, 2030)) == 3 * len(curves)
    assert YEARS["years_table"](curves, 2045).rows[0][2:4] == ["in O5", "after 2045"]

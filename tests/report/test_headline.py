"""The scripts behind the headline's bias."""

import runpy

import pandas as pd
import pytest

import siren_dist
from tests.commands import ROOT
from tests.report import synthetic

TABLES, FIGURES = (runpy.run_path(str(ROOT / f"analysis/headline_{name}.py")) for name in ("tables", "figures"))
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

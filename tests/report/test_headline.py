"""The scripts behind the headline, and the manual's copies of their tables."""

import json
import runpy

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.commands import ROOT

TABLES, FIGURES = (runpy.run_path(str(ROOT / f"analysis/headline_{name}.py")) for name in ("tables", "figures"))


def forecast(first, rate):
    """A study at this merger rate in which sigma, in per cent, is `first` over the root of the years."""
    years = np.array([1.0, 10.0, 100.0])
    axes = {"em_model": ["true"], "years": years, "realization": range(len(first))}
    sigma = xr.DataArray([first / np.sqrt(years[:, None])], axes)
    zero = 0 * sigma
    summary = xr.Dataset({"H0_peak": 100 + zero, "H0_low": 100 - sigma, "H0_high": 100 + sigma, "H0_bias_sigma": zero})
    summary = summary.assign(status=xr.full_like(sigma, "ok", object), n_detected=zero + 3 * sigma["years"])
    return xr.DataTree.from_dict(
        {"/": xr.Dataset(attrs={"config": json.dumps({"merger_rate": rate})}), "summary": summary}
    )


def test_years_at_any_rate_are_those_of_a_log_uniform_one():
    row = TABLES["years_row"](forecast(np.full(5, 6.0), 1000), 2.0)  # nine years at ten times the rate
    assert (row["median"], row["events_per_year"]) == pytest.approx((90, 0.3))
    rates = 7.6 * (250 / 7.6) ** np.array([0.95, 0.5, 0.05])
    assert [row[f"{name}_any_rate"] for name in ("low", "median", "high")] == pytest.approx(9000 / rates, rel=0.005)
    assert {value for name, value in row.items() if name.endswith("_is")} == {"="}


def test_a_quantile_beyond_the_spans_is_only_a_bound():
    row = TABLES["years_row"](forecast(np.array([0.5, 5.0, 5.0, 5.0, 20.0]), 100), 1.0)
    assert [FIGURES["two_figures"](pd.Series(row), name) for name in ("low", "median", "high")] == [
        "< 1",
        "25",
        "> 100",
    ]


def test_the_manual_shows_the_committed_tables():
    years, bias = (pd.read_csv(FIGURES["TABLES"] / f"{name}.csv") for name in ("years", "bias"))
    readme, page = ((ROOT / name).read_text() for name in ("README.md", "docs/headline.md"))
    assert FIGURES["years_table"](years, "_any_rate") in readme
    assert FIGURES["years_table"](years, "") in page and FIGURES["bias_table"](bias) in page

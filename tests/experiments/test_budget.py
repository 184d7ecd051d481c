"""Fits that assume something wrong of the measurements, the error budget, and the years to a precision."""

import numpy as np
import pytest
import xarray as xr

import siren_dist
from siren_dist.app.compose import load_config
from siren_dist.app.experiments import build_experiment
from siren_dist.choices.engines import choose_engine
from siren_dist.constants import C_KM_S, InputError
from siren_dist.library.simulation import Size
from siren_dist.report.error_budget import shifts
from siren_dist.report.precision import years_to_precision
from tests.experiments.test_every_merger import QUIET, SMALL


def test_the_simulation_has_its_systematics_and_the_fit_takes_off_the_measured_velocity():
    angles = ("measurement.viewing_angle_share=1", "measurement.viewing_angle_reach=400", "measurement.vlbi=true")
    truths = ("truth.distance_scale=1.1", "truth.viewing_angle_offset=3", "measurement.peculiar_velocity_measured=3000")
    whole = build_experiment(load_config(*angles, *truths)).common(0, {}).catalog(Size(3000))
    catalog = whole.bright
    z, distance = catalog["redshift"], catalog["luminosity_distance_em"]
    np.testing.assert_allclose(catalog["luminosity_distance"], 1.1 * distance)
    np.testing.assert_array_equal(np.isfinite(catalog["viewing_angle_observed"]), distance <= 400)
    error = catalog["viewing_angle_observed"] - catalog["viewing_angle"] * distance / catalog["viewing_angle_distance"]
    assert np.nanmean(error) == pytest.approx(3, abs=0.3) and np.nanstd(error) == pytest.approx(2, rel=0.1)
    assert np.std((catalog["redshift_observed"] - z) / (1 + z)) == pytest.approx(3000 / C_KM_S, rel=0.05)
    tables = whole[:8].prepared(whole.hypermodel(siren_dist.Model(), "bright"), choose_engine())
    np.testing.assert_allclose([table.redshift for table in tables], z[:8], atol=4e-3)


def test_the_budget_finds_the_shifts_that_are_known_in_closed_form(tmp_path, capsys):
    words = ("experiment=budget", "n_events=[10,20]", "realizations=3", "budget.calibration=0.05", "budget.jet=null")
    store = siren_dist.run(*SMALL, *QUIET, *words, f"store={tmp_path / 'budget.zarr'}")
    assert "budget.viewing_angle_offset is left out" in capsys.readouterr().out
    budget = shifts(siren_dist.open_study(store)["summary"].to_dataset()).sel(n_events=20)
    rows = ["selection", "mass_law", "drift", "calibration", "peculiar_velocity", "lensing"]
    assert list(budget["em_model"].values) == rows
    calibration = budget.sel(em_model="calibration")
    assert calibration["shift"] == pytest.approx(100 / 1.05 - 100, abs=0.4)  # H0 d is what the data fix
    assert calibration["overtakes"] == pytest.approx(20 * float(budget["sigma"] / 4.76) ** 2, rel=0.2)
    assert 6 < budget["shift"].sel(em_model="selection") < 16 and abs(budget["shift"].sel(em_model="lensing")) < 0.5
    assert "overtakes at N" in next(tmp_path.rglob("*.html")).read_text()


def mass_mistakes(*words):
    """By row, the values that the wrong fit holds and the reference does not; and the notes."""
    budget = build_experiment(load_config("experiment=budget", "network=o5", *words))
    right = budget.models["reference"].fixed
    held = {
        row: {name: x for name, x in model.fixed.items() if right.get(name) != x}
        for row, model in budget.models.items()
        if row.endswith(("drift", "peak"))
    }
    return held, " ".join(budget.notes())


def test_a_drift_is_denied_or_else_held_off_its_truth_and_the_weakest_peak_is_missing():
    held, _ = mass_mistakes("sources=bbh")
    assert held["drift"] == pytest.approx({"bbh_low_peak_mean_drift": -0.999, "bbh_high_peak_mean_drift": -3.33})
    assert held["peak"] == {"bbh_high_peak_share": 0}
    held, _ = mass_mistakes("sources=bbh", "truth.bbh_break_drift=5", "budget.peak=bbh_low_peak_share")
    assert held == {"drift": {"bbh_break_drift": 0}, "peak": {"bbh_low_peak_share": 0}}
    held, notes = mass_mistakes("priors.mass_mean_drift=[-0.1,0.1]")
    assert not held and "priors.mass_mean_drift infers it" in notes and "budget.peak is left out" in notes


def test_each_mass_law_of_several_classes_has_its_own_rows():
    held, notes = mass_mistakes("sources=[bns,nsbh,bbh]", "mass_law=bimodal")
    assert list(held) == ["stars_drift", "stars_peak", "nsbh_drift", "bbh_drift", "bbh_peak"]
    assert held["stars_peak"] == {"heavy_share": 0} and all(name.startswith("nsbh_") for name in held["nsbh_drift"])
    assert "budget.peak is left out for nsbh" in notes


def test_the_years_to_a_precision_of_a_power_law():
    years, first = np.array([1.0, 3.0, 10.0]), np.linspace(2.5, 4.5, 21)  # per cent, after a year
    sigma = xr.DataArray(first / np.sqrt(years[:, None]), {"years": years, "realization": range(21)})
    summary = xr.Dataset({"H0_peak": 100 + 0 * sigma, "H0_low": 100 - sigma, "H0_high": 100 + sigma})
    found = years_to_precision(summary.assign(status=xr.full_like(sigma, "ok", object)), [5, 2, 1])
    np.testing.assert_allclose(found["median"], [0, (3.5 / 2) ** 2, np.inf])
    np.testing.assert_allclose(found["low"], [0, (2.6 / 2) ** 2, 2.6**2])
    np.testing.assert_allclose(found["each"].sel(precision=2), (first / 2) ** 2)
    np.testing.assert_allclose(found["reached"], [1, 1, 7 / 21])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit.measurement.lensing=3", "fit.measurement.lensing is 3"),
        ("fit.measurement.vlbi=true measurement.viewing_angle_share=0.5", "nothing of the kind is simulated"),
        ("priors.lensing=[0,0.1] fit.measurement.lensing=0", "keep one of the two"),
        ("priors.lensing=[0,0.1] engine=joint", "cannot fit priors.lensing"),
        ("priors.lensing=[0,0.1] mergers=counted", "cannot be free in a fit that counts"),
        ("budget.calibration=0.02", "it is for experiment=budget"),
        ("experiment=budget engine=joint", "use engine=marginal"),
        ("experiment=budget budget.jet=cone", "There is no budget.jet"),
        ("experiment=budget budget.drift=5", "between -1 and 1"),
        ("experiment=budget mass_law=bimodal budget.peak=heavy", "give one of weakest, heavy_share"),
        ("experiment=budget fit.mass_law=uniform", "assumes the truth"),
    ],
)
def test_what_is_refused(words, message):
    with pytest.raises(InputError, match=message):
        build_experiment(load_config(*words.split()))

"""Timelines: their dates, the events of each epoch, and one fit of them all."""

import json

import numpy as np
import pytest
import yaml

import siren_dist as sd
from siren_dist.app.compose import load_config
from siren_dist.app.experiments import build_experiment
from siren_dist.library.realization import bright_arrivals
from siren_dist.library.simulation import Size

EPOCHS = [
    {"network": "o5", "years": 4, "start": 2029, "monitor": "fermi_gbm"},
    {"network": "a_sharp", "years": 1, "start": 2035, "telescope": "ztf", "follow_up": {"limiting_magnitude": 23}},
    {"network": "lvki", "years": 2, "follow_up": {"share": 0}},
]
MODEL = sd.Model(counterpart="gaussian+kilonova")


@pytest.fixture(scope="module")
def catalog():
    return sd.simulate(MODEL, sd.Survey([sd.Epoch(**each) for each in EPOCHS]), truth={"theta_core": 8}, seed=4)


def test_epochs_follow_each_other_or_their_dates():
    survey = sd.Survey(
        [sd.Epoch("o5", 1), sd.Epoch("o5", 2, start=2030), sd.Epoch("o5", 1, start=2034), sd.Epoch("o5", 1)]
    )
    assert (survey.start, survey.years, survey.offsets.tolist()) == (2029, 7, [0, 1, 5, 6])
    assert survey.observed(5.5).tolist() == [1, 2, 0.5, 0]
    assert [epoch.network.name for epoch in sd.Survey("planned").epochs] == ["o5a", "o5b", "o5", "a_sharp", "et_2l"]


def test_an_epochs_snr_threshold_replaces_its_networks():
    surveys = sd.Survey([sd.Epoch("o5", 1, snr_threshold=24)]), sd.Survey(sd.load_network("o5", snr_threshold=24))
    own, same, usual = (sd.simulate(sd.Model(), each, years=0.01).rates[0] for each in (*surveys, "o5"))
    assert own == pytest.approx(same)
    assert own["waves_per_year"] == pytest.approx(usual["waves_per_year"] / 2**3, rel=0.15)  # nearly Euclidean


def test_each_epoch_has_the_rates_of_its_own_survey_and_no_event_comes_in_a_gap(catalog):
    for k, keys in enumerate(EPOCHS):
        alone = sd.Survey(**{key: value for key, value in keys.items() if key not in ("years", "start")})
        assert catalog.rates[k] == pytest.approx(
            sd.simulate(MODEL, alone, years=0.01, truth={"theta_core": 8}).rates[0]
        )
    sources, survey = catalog.sources, catalog.observing.survey
    starts = survey.offsets[sources["epoch"].astype(int)]
    assert (starts < sources["arrival"]).all() and not sources["arrival"].between(4, 6).any()
    assert set(sources["epoch"]) == {0, 1, 2} and not sources.query("epoch == 2")["has_kilonova"].any()
    counts = [list(map(len, bright_arrivals(survey, catalog.rates, 0, row, Size(years=8)))) for row in range(2000)]
    expected = np.array([each["sirens_per_year"] for each in catalog.rates]) * [4, 1, 1]
    np.testing.assert_allclose(np.mean(counts, axis=0), expected, rtol=0.06)
    np.testing.assert_allclose(np.corrcoef(np.transpose(counts)), np.eye(3), atol=0.08)


def test_the_first_epochs_events_have_the_likelihood_of_its_own_survey(catalog):
    alone = sd.simulate(MODEL, sd.Survey("o5", monitor="fermi_gbm"), years=4, truth={"theta_core": 8}, seed=4)
    at = {"H0": [60, 70, 80], "kilonova_magnitude": [-16.5, -16, -15.8]}
    np.testing.assert_allclose(sd.Likelihood(catalog.until(5), MODEL)(at), sd.Likelihood(alone, MODEL)(at), atol=0.01)


def test_the_command_forecasts_along_a_timeline(catalog, tmp_path):
    (tmp_path / "plan.yaml").write_text(yaml.safe_dump({"epochs": EPOCHS}))
    (tmp_path / "bao.yaml").write_text("names: [Om0]\ncovariance: [[4.9e-5]]\n")
    words = ["experiment=forecast", f"survey={tmp_path}/plan.yaml", f"outside={tmp_path}/bao.yaml", "seed=4"]
    words += ["counterpart=gaussian+kilonova", "em_models=gaussian+kilonova", "truth.theta_core=8", "realizations=1"]
    words += ["forecast.years=[5,9]", "injections=1000", "fit.effective_samples=600", "cluster.dashboard=null"]
    store = sd.run(*words, f"store={tmp_path}/plan.zarr")
    study = sd.open_study(store)
    summary = study["summary"].to_dataset().squeeze()
    assert summary["n_detected"].values.tolist() == [len(catalog.until(5)), len(catalog)]
    assert (summary["status"] == "ok").all() and summary["Om0_std"].values == pytest.approx(0.007, rel=0.15)
    assert [each["start"] for each in json.loads(study.attrs["survey"])] == [2029, 2035, 2036]
    assert sd.Likelihood(sd.open_catalog(store), MODEL)({}) == sd.Likelihood(catalog, MODEL)({})
    assert "2035" in (tmp_path / "plan-report" / "report.html").read_text()

    (tmp_path / "plan.yaml").write_text(yaml.safe_dump({"epochs": [*EPOCHS[:2], EPOCHS[2] | {"network": "o5"}]}))
    with pytest.raises(sd.InputError, match="another study"):
        sd.run(*words, f"store={store}")


@pytest.mark.parametrize(
    ("epochs", "words", "message"),
    [
        ([{"network": "o5"}], "", "Epoch 1 of the survey: It lacks `years`"),
        ([EPOCHS[0] | {"telscope": "ztf"}], "", "epoch.telescope"),
        ([EPOCHS[0] | {"snr_threshold": 0}], "", "`snr_threshold` is 0: give a value from 1"),
        ([EPOCHS[0] | {"start": 29}], "", "a calendar year"),
        ([EPOCHS[0], EPOCHS[0]], "", "starts in 2029, and the one before it ends in 2033"),
        (EPOCHS, "network=o5", "network would change nothing"),
        (EPOCHS, "monitor=theseus", "each epoch of `survey` has its own"),
        (EPOCHS, "forecast.years=[1,10]", "the survey ends after 9 years"),
        (EPOCHS, "priors.flux_threshold=[1e-7,1e-6]", "has a flux_threshold of its own"),
        (EPOCHS, "experiment=bias n_events=50", "may well lack n_events=50"),
    ],
)
def test_a_timeline_that_cannot_serve_is_refused(tmp_path, epochs, words, message):
    (tmp_path / "plan.yaml").write_text(yaml.safe_dump({"epochs": epochs}))
    with pytest.raises(sd.InputError, match=message):
        build_experiment(load_config("experiment=forecast", f"survey={tmp_path}/plan.yaml", *words.split()))


def test_outside_knowledge_of_a_drawn_truth_is_a_measurement_of_it(tmp_path):
    (tmp_path / "bao.yaml").write_text("names: [Om0]\ncovariance: [[1e-4]]\n")
    study = build_experiment(load_config("experiment=calibration", f"outside={tmp_path}/bao.yaml"))
    errors = [study.truths.outside_of(study.plan.outside, k).mean[0] - study.truths.of(k)["Om0"] for k in range(400)]
    assert (np.mean(errors), np.std(errors)) == pytest.approx((0, 0.01), abs=0.0015)
    (tmp_path / "bao.yaml").write_text("names: [Om0]\ncovariance: [[1e-4]]\nmean: [0.3]\n")
    with pytest.raises(sd.InputError, match="leave that out"):
        build_experiment(load_config("experiment=calibration", f"outside={tmp_path}/bao.yaml"))

"""The catalog and the likelihood in a user's hands."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import siren_dist as sd
from siren_dist.library import display
from siren_dist.models.jets import GaussianJet
from siren_dist.models.kilonova import Kilonova
from siren_dist.models.masses import IndependentMasses
from siren_dist.models.parameters import Parameter

# With these, H0 alone is free, and its posterior is a sum over a grid.
KNOWN = {"Om0": 0.3, "gamma": 1.5, "kappa": 5, "z_peak": 2, "mass_mean": 1.3, "mass_std": 0.09}
JET = {"theta_core": 3.27, "log10_A0": 51.43}
MODEL, H0_ALONE = sd.Model(), sd.Model(priors=KNOWN | JET)
QUIET = ("cluster.workers=1", "cluster.dashboard=null", "report=false", "injections=1000", "realizations=2")


@pytest.fixture(scope="module")
def catalog():
    return sd.simulate(MODEL, sd.Survey("lvki"), n_events=12, truth={"H0": 68}, seed=3, realization=1)


def mean_and_std(grid, log_density):
    weights = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=weights)
    return mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5


@pytest.mark.parametrize(
    ("words", "model", "survey", "arguments"),
    [
        ("n_events=12 em_models=gaussian", {}, {}, {"n_events": 12}),
        (
            "experiment=forecast forecast.years=6 counterpart=kilonova em_models=kilonova telescope=ztf mergers=all",
            {"counterpart": "kilonova"},
            {"telescope": "ztf"},
            {"years": 6, "mergers": "all"},
        ),
        ("n_events=20 counterpart=none", {"counterpart": "none"}, {}, {"n_events": 20}),
    ],
)
def test_the_library_gives_the_commands_numbers_and_opens_its_store(tmp_path, words, model, survey, arguments):
    store = sd.run(*words.split(), *QUIET, "truth.H0=68", "seed=3", f"store={tmp_path}/s.zarr")
    stored = sd.open_study(store)["summary"].to_dataset().isel(realization=1).squeeze()
    model = sd.Model(**model)
    made = sd.simulate(model, sd.Survey("lvki", **survey), truth={"H0": 68}, seed=3, realization=1, **arguments)
    opened = sd.open_catalog(store, realization=1)
    assert opened.truth == made.truth and len(opened) == len(made) > 0
    for each in (made, opened):
        summary = sd.fit(sd.Likelihood(each, model), seed=3)["summary"]
        for name in ("H0_median", "H0_rank", "mass_mean_std", "log_evidence"):
            assert summary[name].item() == pytest.approx(stored[name].item(), rel=1e-9)


def test_a_fit_agrees_with_a_sum_over_the_likelihood(catalog):
    likelihood, grid = sd.Likelihood(catalog, H0_ALONE), np.linspace(50, 90, 801)
    mean, std = mean_and_std(grid, likelihood({"H0": grid}))
    result = sd.fit(likelihood, effective_samples=4000)
    assert result["posterior"]["H0"].dims == ("chain", "draw") and result["summary"]["status"] == "ok"
    assert float(result["posterior"]["H0"].mean()) == pytest.approx(mean, abs=0.08 * std)
    assert float(result["summary"]["H0_std"]) == pytest.approx(std, rel=0.06) and result["truth"]["H0"] == 68


def test_the_likelihood_broadcasts_fills_in_the_truth_and_pickles(catalog):
    likelihood = sd.Likelihood(catalog, MODEL)
    grid = likelihood({"H0": [[66.0], [68.0], [150.0]], "Om0": [0.3, 0.4]})
    assert grid.shape == (3, 2) and np.isneginf(grid[2]).all() and np.isfinite(grid[:2]).all()
    assert isinstance(likelihood({}), float) and likelihood({}) == pytest.approx(grid[1, 0], abs=1e-4)
    assert pickle.loads(pickle.dumps(likelihood))({"H0": 66, "w0": -1}) == pytest.approx(grid[0, 0], abs=1e-4)
    assert likelihood({"H0": np.nan}) == -np.inf
    for given, message in (({"h0": 70}, "no parameter 'h0'"), ({"w0": -0.9}, "w0 is fixed at -1")):
        with pytest.raises(sd.InputError, match=message):
            likelihood(given)
    with pytest.raises(sd.InputError, match="no true mass_min"):
        sd.Likelihood(catalog, sd.Model(mass_law="uniform"))({})


def test_the_priors_are_the_same_for_scipy_and_for_the_fit(catalog):
    priors = {"H0": ["loguniform", 30, 120], "Om0": ("normal", 0.05, 0.1), "gamma": np.array([0, 3])}
    likelihood, unit = sd.Likelihood(catalog, sd.Model(priors=priors)), np.linspace(0.01, 0.99, 7)
    for name, distribution in likelihood.priors.items():
        np.testing.assert_allclose(distribution.ppf(unit), likelihood.hypermodel.priors[name].from_unit(unit))
    assert likelihood.priors["Om0"].support() == pytest.approx((0, 0.65)) and "w0" not in likelihood.priors


@pytest.mark.lal
def test_bilby_gets_the_same_likelihood_and_priors(catalog):
    own = sd.Likelihood(catalog, sd.Model(priors={"H0": ["loguniform", 30, 120], "Om0": ["normal", 0.3, 0.02]}))
    likelihood, priors = pickle.loads(pickle.dumps(own.to_bilby()))
    point = dict(zip(priors, priors.rescale(list(priors), np.full(len(priors), 0.6)), strict=True))
    assert point == pytest.approx({name: each.ppf(0.6) for name, each in own.priors.items()})
    assert likelihood.log_likelihood(point) == own(point) > -np.inf


def test_slices_are_catalogs_whose_likelihoods_add_up(catalog):
    at = {"H0": [60.0, 70.0, 80.0]}
    first, rest, whole = (sd.Likelihood(each, MODEL)(at) for each in (catalog[:5], catalog[5:], catalog))
    np.testing.assert_allclose(first + rest, whole, atol=1e-3)
    short = sd.simulate(MODEL, "lvki", n_events=5, truth={"H0": 68}, seed=3, realization=1)
    assert catalog[:5].sources.equals(short.sources) and len(catalog[-1]) == 1 and not len(catalog[:0])
    with pytest.raises(sd.InputError, match="selection of its own"):
        catalog[::2]


def test_a_prior_changes_neither_the_catalog_nor_its_rates():
    plain, other = (
        sd.simulate(sd.Model(counterpart="kilonova", priors=priors), sd.Survey("a_sharp", telescope="rubin"), years=1)
        for priors in ({}, {"Om0": ["normal", 0.3, 0.007], "H0": [60, 80], "mass_std": 0.09})
    )
    assert plain.rates == other.rates and plain.sources.equals(other.sources) and len(plain)


def test_a_forecast_frees_what_no_counterpart_gives(catalog):
    forecast, paper = (sd.simulate(MODEL, "lvki", years=1, approximant=name) for name in (None, "paper"))
    unknown = {"phase", "psi", "lambda_1", "lambda_2"}
    assert unknown < set(forecast.observing.approximant.free)
    assert not unknown & {*catalog.observing.approximant.free, *paper.observing.approximant.free}


def test_posteriors_and_injections_give_the_likelihood_of_waves_alone():
    """By the sums that gwpopulation takes, with astropy's cosmology."""
    from astropy.cosmology import FlatLambdaCDM

    model = sd.Model(counterpart="none", priors={**KNOWN, "mass_mean": [1.2, 1.4], "H0": [50, 90]})
    waves = sd.simulate(model, "a_sharp", n_events=10, approximant={"samples": 8000}, seed=2)
    posteriors, found = waves.posteriors(), waves.injections()
    assert [len(each) for each in posteriors] == [8000] * 10 == [8000] * len(waves.sources)

    def density(table, H0, mean):
        cosmology, grid = FlatLambdaCDM(H0, 0.3), np.geomspace(1e-4, 3, 2000)
        distance = cosmology.luminosity_distance(grid).value
        in_z = cosmology.differential_comoving_volume(grid).value * (1 + grid) ** 0.5 / (1 + ((1 + grid) / 3) ** 6.5)
        z = np.interp(table["luminosity_distance"], distance, grid)
        masses = stats.norm(mean, 0.09).pdf(table[["mass_1", "mass_2"]].to_numpy().T / (1 + z)).prod(axis=0)
        return 2 * masses / (1 + z) ** 2 * np.interp(z, grid, 4 * np.pi * in_z / np.gradient(distance, grid))

    def summed(H0, mean):
        events = sum(np.log(np.mean(density(each, H0, mean) / each["prior"])) for each in posteriors)
        return events - len(posteriors) * np.log(np.sum(density(found, H0, mean) / found["draw_density"]))

    points = {"H0": [70, 55, 85, 70], "mass_mean": [1.3, 1.3, 1.3, 1.35]}
    expected, own = np.array(list(map(summed, *points.values()))), sd.Likelihood(waves, model)(points)
    np.testing.assert_allclose(own - own[0], expected - expected[0], atol=0.15)
    yearly = waves.truth["merger_rate"] * 1e-9 * np.sum(density(found, 70, 1.3) / found["draw_density"])
    assert yearly == pytest.approx(waves.rates[0]["waves_per_year"], rel=0.04)


def test_a_free_rate_has_the_poisson_likelihood():
    model = sd.Model(priors={"merger_rate": ["loguniform", 5, 500], "jet_fraction": 1})
    catalog = sd.simulate(model, "lvki", years=30, seed=1)
    rates, mean = np.array([20.0, 59.0, 200.0]), 30 * catalog.rates[0]["sirens_per_year"]
    own = sd.Likelihood(catalog, model)({"merger_rate": rates})
    np.testing.assert_allclose(np.diff(own), np.diff(stats.poisson.logpmf(len(catalog), mean * rates / 59)), atol=0.02)
    with pytest.raises(sd.InputError, match="needs an observing time"):
        sd.Likelihood(catalog[:3], model)


def test_a_model_of_ones_own_is_simulated_saved_and_fitted(tmp_path):
    @dataclass(frozen=True)
    class LogNormal(IndependentMasses):
        parameters = {"median": Parameter("median mass", "Msun", 1.5, (1.3, 1.7))}  # noqa: RUF012

        def log_star_density(self, mass, p, xp=np):
            return -(xp.log(mass / p["median"]) ** 2) / (2 * 0.05**2) - xp.log(mass * 0.05 * (2 * np.pi) ** 0.5)

        def bounds_msun(self, p):
            return 0.78 * p["median"], 1.28 * p["median"]

    model = sd.Model(counterpart=(GaussianJet(), Kilonova), mass_law=LogNormal)
    catalog = sd.simulate(model, "lvki", n_events=6, mergers="counted")[1:]
    opened = sd.open_catalog(catalog.save(tmp_path / "mine.zarr"))
    at = {"median": [1.4, 1.5, 1.6]}
    own = sd.Likelihood(opened, model)(at)
    np.testing.assert_array_equal(own, sd.Likelihood(catalog, model)(at))
    assert own.argmax() == 1 and model.label == "gaussian+kilonova" and opened.dark_counts() == catalog.dark_counts()
    with pytest.raises(sd.InputError, match="left as it is"):
        catalog.save(tmp_path / "mine.zarr")


def test_outside_knowledge_multiplies_the_posterior(catalog):
    likelihood = sd.Likelihood(catalog, sd.Model(priors=KNOWN | JET | {"Om0": [0.1, 0.5]}))
    covariance = [[4.0, -0.05], [-0.05, 0.001]]
    gaussian = stats.multivariate_normal([72, 0.32], covariance)
    H0, Om0 = (axis.ravel() for axis in np.meshgrid(np.linspace(55, 85, 121), np.linspace(0.1, 0.5, 81)))
    log_density = likelihood({"H0": H0, "Om0": Om0}) + gaussian.logpdf(np.column_stack([H0, Om0]))
    for outside in (
        {"names": ["H0", "Om0"], "covariance": covariance, "mean": [72, 0.32]},
        lambda p: gaussian.logpdf([p["H0"], p["Om0"]]),  # which takes no arrays
    ):
        posterior = sd.fit(likelihood, outside=outside, effective_samples=2000)["posterior"]
        for name, grid in (("H0", H0), ("Om0", Om0)):
            mean, std = mean_and_std(grid, log_density)
            assert float(posterior[name].mean()) == pytest.approx(mean, abs=0.1 * std)
            assert float(posterior[name].std()) == pytest.approx(std, rel=0.08)
    alone = sd.fit(sd.Likelihood(catalog[:0], MODEL), outside={"names": ["H0"], "covariance": [[1]]})["summary"]
    assert (alone["H0_median"], alone["H0_std"]) == pytest.approx((68, 1), abs=0.1)


@pytest.mark.parametrize(
    ("outside", "message"),
    [
        ({"names": ["Om0"], "covariance": [[1e-4]], "mean": [30]}, "outside its prior"),
        ({"names": ["Om0", "H0"], "covariance": [[1, 2], [2, 1]]}, "not positive definite"),
        ({"names": ["Om0", "H0"], "covariance": [[1, 0], [0.5, 1]]}, "not symmetric"),
        ({"names": ["Om0", "H0"], "covariance": [1, 1]}, "2 by 2 numbers"),
        ({"names": ["Omega_m"], "covariance": [[1]]}, "which the fit lacks"),
        ({"names": ["w0"], "covariance": [[1]]}, "would change nothing"),
        ({"names": ["H0"], "cov": [[1]]}, "Unknown key 'outside.cov'"),
        (lambda p: p["Omega_m"], "outside reads 'Omega_m'"),
        (lambda p: np.nan, "one ln density"),
    ],
)
def test_outside_knowledge_that_cannot_serve_is_refused(catalog, outside, message):
    with pytest.raises(sd.InputError, match=message):
        sd.fit(sd.Likelihood(catalog, MODEL), outside=outside)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: sd.Model(counterpart="gauss"), "no counterpart 'gauss'"),
        (lambda _: sd.Model(mass_law=GaussianJet()), "not a subclass"),
        (lambda _: sd.Model(priors={"Ho": [20, 140]}), "priors.Ho"),
        (lambda _: sd.Model(priors={"kilonova_dimming": 1}), "has no kilonova_dimming"),
        (lambda _: sd.Model(measurement={"lens": 1}), "measurement.lensing"),
        (lambda _: sd.Model(sources="bbh", mass_law="bimodal"), "that of pairs of neutron stars"),
        (lambda _: sd.Model(sources="bbh", counterpart="kilonova"), "have no counterpart"),
        (lambda _: sd.Survey("o5", follow_up={"shares": 1}), "follow_up.share"),
        (lambda _: sd.simulate(MODEL, "o5"), "either n_events or years"),
        (lambda _: sd.simulate(MODEL, "o5", n_events=2.5), "whole number"),
        (lambda _: sd.simulate(MODEL, "o5", n_events=2, truth={"h0": 70}), "truth.H0"),
        (lambda _: sd.simulate(MODEL, "o5", n_events=2, population_years=1), "describe a `population`"),
        (lambda _: sd.simulate(MODEL, "3g", years=1000), "at most 10,000"),
        (lambda catalog: sd.Likelihood(catalog, MODEL, mergers="all"), "simulate it with mergers=all"),
        (lambda catalog: sd.Likelihood(catalog, sd.Model(counterpart="kilonova")), "Fit the same channels"),
        (lambda catalog: sd.Likelihood(catalog, sd.Model(sources="bbh")), "sources=bns"),
        (lambda catalog: sd.fit(sd.Likelihood(catalog, MODEL), engine="joint", outside=lambda p: 0), "`outside`"),
    ],
)
def test_bad_arguments_are_refused_by_name(catalog, call, message):
    with pytest.raises(sd.InputError, match=message):
        call(catalog)


def test_objects_show_themselves_and_users_text_stays_text(catalog):
    survey = sd.Survey([sd.Epoch(sd.load_network("o5", name="<b>mine"), 2, start=2030)])
    for each, word in ((MODEL, "gaussian"), (catalog, "12"), (sd.Likelihood(catalog, MODEL), "H0"), (survey, "2030")):
        assert word in repr(each) and word in each._repr_html_()
    assert "<b>mine" not in survey._repr_html_()


def test_a_call_is_silent_unless_it_is_long(catalog, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(display, "_PATIENCE_SECONDS", 1e6)
    assert isinstance(sd.fit(sd.Likelihood(catalog, H0_ALONE)), xr.DataTree)
    assert capsys.readouterr() == ("", "") and not any(tmp_path.iterdir())
    monkeypatch.setattr(display, "_PATIENCE_SECONDS", 0)
    sd.fit(sd.Likelihood(catalog, H0_ALONE))
    assert "Fitting" in capsys.readouterr().err

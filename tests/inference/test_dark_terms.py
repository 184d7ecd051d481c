"""A wave with no counterpart: its term against a dense integral, and the terms that count against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import expit

from siren_dist.inference.census import Census
from siren_dist.inference.engine import FitSettings
from siren_dist.inference.marginal.dark_event import tabulate_dark
from siren_dist.inference.marginal.dark_terms import distance_stride, log_dark_terms, pack_dark
from siren_dist.inference.marginal.engine import fit_marginal
from siren_dist.inference.marginal.event_table import tabulate_event
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.model_tables import Points
from siren_dist.inference.priors import parse_prior
from siren_dist.inference.selection.counting import draw_rates, log_number
from siren_dist.inference.selection.rates import yearly_rates
from siren_dist.inference.siren import DarkSiren
from siren_dist.models.follow_up import FollowUp
from siren_dist.models.jets import GaussianJet
from siren_dist.models.mass_laws import BimodalMasses, PowerLawMasses
from siren_dist.models.masses import GaussianMasses
from siren_dist.models.measurement import Measurement
from siren_dist.models.parameters import default_truth
from siren_dist.models.population import Population
from tests.inference import brute_force
from tests.inference.channel_cases import Case
from tests.inference.simulated import selection_of, simulated_sirens
from tests.models.test_laws import star_pdf

WIDE, DEEP = {"theta_core": 12.0}, {"limiting_magnitude": 24.0}
# The case, the mass law, and the wave's redshift and SNR. "kilonova" is searched for, and "burst" is not.
CASES = {
    "a burst": (Case("gaussian", None, WIDE), GaussianMasses(), 0.3, 14),
    "a loud one": (Case("gaussian", None, WIDE), PowerLawMasses(), 0.1, 150),
    "far, with lensing": (Case("gaussian", None, measurement=Measurement(lensing=0.05)), GaussianMasses(), 1.5, 13),
    "a kilonova": (Case(None, "kilonova"), BimodalMasses(), 0.08, 20),
    "both": (Case("structured", "kilonova", DEEP), BimodalMasses(), 0.2, 14),
    "not searched": (Case("sigmoid", "burst", DEEP | {"theta_edge": 30.0}), GaussianMasses(), 0.2, 14),
    "with limits": (
        Case("gaussian", "kilonova", WIDE | DEEP | {"z_max": 0.2}, {"mass_limit": True, "redshift_limits": True}),
        GaussianMasses(),
        0.2,
        14,
    ),
}


def dark_toy(z, snr):
    """The siren, its points, and the integral of its likelihood under the prior flat in area that tables take."""
    siren = brute_force.toy_siren(z, snr, 20.0, np.random.default_rng(2))
    middle = np.log(np.median(siren.samples["luminosity_distance"]))
    log_distance, cos = middle + np.linspace(-2, 1, 1500), 1 - ((np.arange(600) + 0.5) / 600) ** 2
    folded = sum(np.exp(siren.log_marginal(np.exp(log_distance), sign * cos)) for sign in (1, -1))
    weights = folded * 2 * np.sqrt(1 - cos) / 600
    places = (x.flatten() for x in np.broadcast_arrays(log_distance[:, None], cos, weights))
    dark = DarkSiren(*places, siren.samples["mass_1"], siren.samples["mass_2"], np.ones(2000))
    return siren, dark, np.exp(2 * log_distance) @ weights.sum(axis=1) * (log_distance[1] - log_distance[0])


def log_dark_by_brute_force(siren, case, pair_pdf, p):
    """`pair_pdf` is of the two source-frame masses and the redshift."""
    edges = np.geomspace(siren.redshift / 6, min(3 * siren.redshift, 10), 701)
    edges *= p["z_max"] / edges[np.abs(edges - p["z_max"]).argmin()] if case.em.redshift_limits else 1.0
    z, angle = np.sqrt(edges[1:] * edges[:-1]), np.pi / 2 * (np.arange(900) + 0.5) / 900
    light, wave, density = brute_force.universe(z, p)
    nodes, weights = np.polynomial.hermite_e.hermegauss(15 if case.measurement.lensing else 1)
    likelihood = sum(
        weight / weights.sum() * np.exp(siren.log_marginal(wave * np.exp(node * case.measurement.lensing * z), cos))
        for node, weight in zip(nodes, weights, strict=True)
        for cos in (np.cos(angle), -np.cos(angle))
    ) * (np.sin(angle) * np.pi / 1800)
    place = angle, z[:, None], light[:, None]
    likelihood *= 1 - case.kilonova_probability(*place) if case.seen == "kilonova" else 1.0
    burst = case.exposure * case.burst_probability(*place) if case.burst else 0.0
    burst = burst * (z[:, None] < case.em.redshift_range(p)[1])
    heavy, lighter = (siren.samples[key][:, None] / (1 + z) for key in ("mass_1", "mass_2"))
    masses = pair_pdf(heavy, lighter, z) / (1 + z) ** 2
    launched = expit((p["mass_limit"] - heavy - lighter) / p["mass_limit_width"]) if case.em.mass_limit else 1.0
    terms = masses.mean(axis=0) * likelihood.sum(axis=1)
    terms -= (masses * launched).mean(axis=0) * (likelihood * burst).sum(axis=1)
    return np.log(terms @ (density * np.diff(edges)))


@pytest.mark.parametrize("name", CASES)
def test_a_dark_events_term_equals_brute_force(name):
    case, law, z, snr = CASES[name]
    siren, dark, norm = dark_toy(z, snr)
    p = case.p | {"H0": 74.0}
    pdf = (
        stats.norm(p["mass_mean"], p["mass_std"]).pdf
        if law.is_gaussian
        else star_pdf(law, {key: p[key] for key in law.parameters})
    )
    shared = {"truth": p, "population": Population(masses=law), "follow_up": case.follow_up, "mergers": "all"}
    model, events = Hypermodel.build(case.em, measurement=case.measurement, **shared), [tabulate_dark(dark)]
    group = pack_dark(events, np.array([0]), distance_stride(events, model))
    points = Points.of(model, {key: p[key] for key in model.priors})
    ours = log_dark_terms(group, points, case.seen == "kilonova", (0, 1))[0, 0] + np.log(1e3 * norm)
    expected = log_dark_by_brute_force(siren, case, lambda heavy, lighter, _: 2 * pdf(heavy) * pdf(lighter), p)
    assert ours == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("spec", [[0, 500], ["loguniform", 7.6, 250], ["normal", 100, 5]])
@pytest.mark.parametrize(("count", "per_rate"), [(0, 0.02), (3, 0.02), (40, 0.1), (30_000, 290.0)])
def test_the_rate_is_integrated_out_and_drawn_from_its_posterior(spec, count, per_rate):
    prior = parse_prior("merger_rate", spec)
    rate = np.linspace(prior.low + 1e-9, prior.high, 200_001)
    density = stats.poisson.pmf(count, rate * per_rate) * np.exp(prior.log_density(rate))
    below = integrate.cumulative_trapezoid(density, rate, initial=0)
    ours = log_number(prior, count, np.array([per_rate]))[0] - np.log(np.arange(1, count + 1)).sum()
    assert ours == pytest.approx(np.log(below[-1]), abs=0.01)
    drawn = draw_rates(prior, count, np.full(2000, per_rate), np.random.default_rng(0))
    assert stats.kstest(drawn, lambda x: np.interp(x, rate, below / below[-1])).pvalue > 0.001


def test_counting_gives_the_binomial_posterior_of_the_jet_fraction_and_the_poisson_one_of_the_rate():
    truth, selection = default_truth(), selection_of("lvki")
    fixed = {name: value for name, value in truth.items() if name != "jet_fraction"}
    priors = {"merger_rate": ["loguniform", 1, 1e4]}
    model = Hypermodel.build(GaussianJet(), priors, follow_up=FollowUp(monitored_share=0.5), mergers="counted")
    model = model.fixed_at(fixed)
    rates = yearly_rates(selection, replace(model, rate_prior=None), truth, 1.0)
    tables = [tabulate_event(siren, Measurement()) for siren in simulated_sirens("lvki", 6)]
    census = Census(np.array([[100], [400]]), years=np.array([[2.0], [10.0]]))
    fits = fit_marginal(tables, [selection], model, [6, 6], np.random.default_rng(0), FitSettings(), census=census)
    share = np.linspace(0, 1, 2001)
    for fit, dark, years in zip(fits, (100, 400), (2, 10), strict=True):
        weights = stats.binom.pmf(6, 6 + dark, share * rates["sirens_per_year"] / rates["waves_per_year"])
        median = np.interp(0.5, np.cumsum(weights) / weights.sum(), share)
        assert fit.summary["jet_fraction_median"] == pytest.approx(median, abs=0.02)
        rate = stats.gamma(6 + dark, scale=1 / (years * rates["waves_per_year"]))
        assert fit.summary["merger_rate_median"] == pytest.approx(rate.median(), abs=0.1 * rate.std())
        assert fit.summary["merger_rate_std"] == pytest.approx(rate.std(), rel=0.07)

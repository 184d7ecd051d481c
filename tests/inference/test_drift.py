"""Neutron-star masses that drift with redshift: each term of the likelihood against brute force."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.special import expit

from siren_dist import Likelihood, Model, fit, simulate
from siren_dist.choices.networks import load_network
from siren_dist.choices.star_checks import check_star_masses
from siren_dist.constants import InputError
from siren_dist.inference import drift_layers
from siren_dist.inference.marginal.dark_event import tabulate_dark
from siren_dist.inference.marginal.dark_terms import dark_terms, distance_stride, pack_dark
from siren_dist.inference.marginal.event_table import tabulate_event
from siren_dist.inference.marginal.likelihood import MarginalLikelihood
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.model_tables import Points
from siren_dist.inference.selection.rates import yearly_rates
from siren_dist.inference.selection.terms import InjectionSelection
from siren_dist.models.detection import Neglect
from siren_dist.models.jets import GaussianJet
from siren_dist.models.mass_laws import BimodalMasses, PowerLawMasses
from siren_dist.models.measurement import Measurement
from siren_dist.models.parameters import default_truth
from siren_dist.models.population import Population
from siren_dist.simulation.injections import draw_injections
from tests.inference import brute_force
from tests.inference.channel_cases import Case
from tests.inference.drifting_laws import DRIFTS, at_redshift, drifting, masses_from_unit, pair_pdf
from tests.inference.simulated import WAVEFORM, Everything, selection_of
from tests.inference.test_dark_terms import dark_toy, log_dark_by_brute_force

TOLERANCE = 0.02
LIMITED = {"theta_core": 25.0, "log10_A0": 53.5, "mass_limit": 2.65}


def model_of(em, law, p, **more):
    return Hypermodel.build(em, fixed=p, population=Population(masses=law), **more)


@pytest.mark.parametrize(("z", "error", "mass_limit"), [(0.12, 1e-3, False), (2.5, 1e-3, True), (1.0, 0.15, False)])
@pytest.mark.parametrize("name", DRIFTS)
def test_a_bright_events_term_equals_brute_force(name, z, error, mass_limit):
    law, own = drifting(name)
    siren, p = brute_force.toy_siren(z, 14, 5.0, np.random.default_rng(1), error), default_truth() | own | LIMITED

    def masses(angle, z, distance):
        heavy, lighter = (siren.samples[key] / (1 + z) for key in ("mass_1", "mass_2"))
        launched = expit((p["mass_limit"] - heavy - lighter) / p["mass_limit_width"]) if mass_limit else 1.0
        return np.mean(pair_pdf(law, p)(heavy, lighter, z) * launched, axis=1, keepdims=True)

    expected = brute_force.log_event(siren, "gaussian", p, mass_pdf=lambda m: np.full_like(m, 0.5**0.5), factor=masses)
    model = model_of(GaussianJet(mass_limit=mass_limit), law, p)
    likelihood = MarginalLikelihood([tabulate_event(siren, model.measurement)], [Everything()], model)
    assert likelihood.parts({"H0": 70.0}, (0, 1))[0, 0] == pytest.approx(expected, abs=TOLERANCE)


DARK = {
    "loud": (Case("gaussian", None, {"theta_core": 12.0}), 0.5, 150),
    "far": (Case("gaussian", None, LIMITED, {"mass_limit": True}, measurement=Measurement(lensing=0.05)), 2.5, 13),
}


@pytest.fixture(scope="module", params=DARK)
def dark(request):
    case, z, snr = DARK[request.param]
    return case, *dark_toy(z, snr)


@pytest.mark.parametrize("name", DRIFTS)
def test_a_dark_events_term_equals_brute_force(name, dark):
    (law, own), (case, siren, points, norm) = drifting(name), dark
    p, events = case.p | own, [tabulate_dark(points)]
    model = model_of(case.em, law, p, measurement=case.measurement, follow_up=case.follow_up, mergers="all")
    group = pack_dark(events, np.array([0]), distance_stride(events, model))
    ours = np.log(dark_terms(group, Points.of(model, {}), False, 0, 1)[0, 0] * 1e3 * norm)
    assert ours == pytest.approx(log_dark_by_brute_force(siren, case, pair_pdf(law, p), p), abs=TOLERANCE)


@pytest.fixture(scope="module")
def injections():
    """Of `3g`, for laws that drift both ways from the Gaussian's own priors."""
    ranges = {"mass_mean": (1.1, 1.6), "mass_std": (0.05, 0.3), "mass_mean_drift": (-0.4, 0.5)}
    found = draw_injections(load_network("3g"), WAVEFORM, ranges, Measurement(), 30_000, np.random.default_rng(0))
    return InjectionSelection(found)


@pytest.mark.parametrize("name", DRIFTS)
def test_both_selection_terms_equal_brute_force(name, injections):
    (law, own), network = drifting(name), load_network("3g")
    p, unit = default_truth() | own, brute_force.sobol_points(network, 14, 0)
    masses = masses_from_unit(law, p, np.expm1(np.log(11) * unit[:, 0]), unit[:, 5:7])
    expected = brute_force.log_selection(network, WAVEFORM, "neglect", p, unit, masses)
    points = Points.of(model_of(Neglect(), law, p), {})
    assert np.log(selection_of("3g").evaluate(points)[0][0]) == pytest.approx(expected, abs=TOLERANCE / 2)
    alpha, variance = injections.evaluate(points)
    assert abs(np.log(alpha[0]) - expected) < 3 * np.sqrt(variance[0]) < 0.12  # test_injection_sum.py has no noise


@pytest.mark.parametrize("name", ["the mean", "one peak"])
def test_rates_with_a_factor_in_mass_are_sums_over_thin_shells_that_do_not_drift(name):
    (law, own), edges = drifting(name), np.geomspace(1, 11, 41) - 1
    p, em = default_truth() | own | LIMITED, GaussianJet(mass_limit=True, redshift_limits=True)
    steady = {key: value for key, value in p.items() if not key.endswith("_drift")}
    shells = [
        steady | at_redshift(law, p, (low + high) / 2) | {"z_min": low, "z_max": high} for low, high in pairwise(edges)
    ]
    whole, *parts = (
        yearly_rates(selection_of("3g"), model_of(em, law, each), each, 100.0)
        for each in (p | {"z_max": 10.0}, *shells)
    )
    for step in ("bursts_per_year", "sirens_per_year"):
        assert whole[step] == pytest.approx(sum(each[step] for each in parts), rel=0.01)


def test_a_points_terms_do_not_depend_on_its_batch(dark, injections, monkeypatch):
    monkeypatch.setattr(drift_layers, "_ROWS_AT_A_TIME", 30_000)  # so that the batch is split
    (case, _, points, _), priors = dark, {"mass_mean_drift": [-0.3, 0.3], "heavy_share_drift": [-1, 1]}
    shared = {"measurement": case.measurement, "population": Population(masses=BimodalMasses()), "mergers": "all"}
    model, events = Hypermodel.build(case.em, priors, **shared).fixed_at({"H0": 70.0}), [tabulate_dark(points)]
    group = pack_dark(events, np.array([0]), 1)
    free = model.from_unit(np.random.default_rng(0).random((8, len(model.free))))

    def terms(values):
        own = Points.of(model, values)
        alphas = (each.evaluate(own)[0] for each in (selection_of("3g"), injections))
        return np.array([dark_terms(group, own, False, 0, 1)[0], *alphas])

    alone = np.hstack([terms({name: values[k : k + 1] for name, values in free.items()}) for k in range(8)])
    np.testing.assert_allclose(terms(free), alone, rtol=1e-3)


def test_the_reach_holds_what_a_drift_brings_into_range():
    law, own = drifting("the mean")
    model, selection = model_of(Neglect(), law, default_truth() | own | {"mass_mean_drift": 2.0}), selection_of("lvki")
    cut = replace(model, z_top=selection.reach(model))
    assert cut.z_top > selection.reach(model.fixed_at({"mass_mean_drift": 0.0}))
    assert selection.evaluate(Points.of(cut, {}))[0] == pytest.approx(selection.evaluate(Points.of(model, {}))[0], 1e-3)


@pytest.mark.parametrize(
    ("law", "priors"),
    [(BimodalMasses(), {"mass_std_drift": [-0.1, 0.1]}), (PowerLawMasses(), {"mass_min_drift": [0, 1]})],
)
def test_a_drift_that_breaks_the_law_is_refused_by_name(law, priors):
    with pytest.raises(InputError, match=next(iter(priors))):
        check_star_masses(Hypermodel.build(Neglect(), priors, population=Population(masses=law)))


@pytest.mark.parametrize(
    ("law", "name", "half_range"),
    [(BimodalMasses(), "mass_mean", 0.3), (BimodalMasses(), "heavy_share", 1.0), (PowerLawMasses(), "mass_min", 0.2)],
)
def test_a_moderate_drift_passes_under_the_default_priors(law, name, half_range):
    model = Hypermodel.build(Neglect(), {f"{name}_drift": [-half_range, half_range]}, population=Population(masses=law))
    check_star_masses(model)
    assert model.drifts == (name,)


def test_a_denied_drift_biases_h0_and_an_inferred_one_does_not():
    truth = {"mass_mean_drift": 0.4, "mass_std": 0.05}
    catalog = simulate(Model(counterpart="none"), "3g", n_events=150, truth=truth, mergers="all", seed=0)
    known = {name: catalog.truth[name] for name in Population().parameters if name != "H0"}

    def pull(name, drift):
        model = Model(counterpart="none", priors=known | {"mass_mean_drift": drift})
        draws = fit(Likelihood(catalog, model), effective_samples=600, seed=0).posterior[name].values
        return (draws.mean() - catalog.truth[name]) / draws.std()

    assert pull("H0", 0.0) > 5
    assert abs(pull("H0", [-0.3, 0.9])) < 3 and abs(pull("mass_mean_drift", [-0.3, 0.9])) < 3

"""The laws of a free shape: their spline against SciPy's, their prior, their norm, and what they can follow."""

import numpy as np
import pytest
from scipy import optimize, special
from scipy.integrate import simpson
from scipy.interpolate import BSpline

import siren_dist as sd
from siren_dist.inference.lattice.likelihood import LatticeLikelihood
from siren_dist.inference.lattice.mass_tables import tabulate
from siren_dist.models.black_hole_laws import TwoPeaks
from siren_dist.models.mass_laws import BimodalMasses
from siren_dist.models.masses import GaussianMasses
from siren_dist.models.parameters import default_truth
from siren_dist.models.splines import Spline, SplineBlackHoles, SplineMasses
from tests.inference import mock_black_holes as mock

HOLES, STARS = SplineBlackHoles(), SplineMasses()


def drawn(law, rng, shape=()):
    """The default truths, with the coefficients from their prior."""
    return {name: rng.normal(size=shape) if x.vector else np.full(shape, x.truth) for name, x in law.parameters.items()}


def test_the_spline_is_scipys_under_the_stated_gaussian_process():
    spline, rng = Spline("x", 8, (1.0, 8.0), lambda mass: mass, scale=1.5, length=2.0), np.random.default_rng(0)
    mixing = spline.coefficients({f"x_{k}": row for k, row in enumerate(np.eye(8))})[:, 2:-3]
    apart = np.abs(np.arange(8)[:, None] - np.arange(8))
    np.testing.assert_allclose(mixing.T @ mixing, 1.5**2 * np.exp(-apart / 2), atol=1e-12)
    x, mass = rng.normal(size=(8, 5)), np.linspace(-2, 11, 200)
    expected = BSpline(np.arange(-6.0, 16), np.pad(mixing.T @ x, ((5, 5), (0, 0)), "edge"), 3)(mass)
    rows, columns = (spline.coefficients({f"x_{k}": y[k] for k in range(8)}) for y in (x[..., None], x))
    np.testing.assert_allclose(spline.at(mass, rows), expected.T, atol=1e-12)
    np.testing.assert_allclose(spline.at(np.tile(mass, (5, 1)), rows), expected.T, atol=1e-12)
    np.testing.assert_allclose(spline.at(mass[:, None], columns), expected, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, float])
def test_the_stars_law_integrates_to_one(dtype):
    mass = np.linspace(0.1, 4, 4001)
    p = {name: 2 * x.astype(dtype) for name, x in drawn(STARS, np.random.default_rng(0), (200, 1)).items()}
    density = np.exp(STARS.log_star_density(mass.astype(dtype), p))
    np.testing.assert_allclose(simpson(density, x=mass), 1, atol=1e-4)
    assert density[:, (mass < 0.7) | (mass > 3)].max() < 1e-30


def test_the_black_holes_table_integrates_to_one():
    table = tabulate(HOLES, drawn(HOLES, np.random.default_rng(0), (200, 1)) | {"H0": np.ones((200, 1))}, 0.005)
    a, b = (each[:, 0].astype(float) for each in table.values)
    np.testing.assert_allclose((a * (b.cumsum(axis=1) - b / 2)).sum(axis=1) * 0.005**2, 1, atol=0.005)


@pytest.mark.parametrize("true_law", [TwoPeaks(), GaussianMasses(), BimodalMasses()], ids=lambda x: type(x).__name__)
def test_it_follows_the_built_in_laws_with_coefficients_that_its_prior_allows(true_law):
    """At the most probable shape given 3000 masses, each of them loses under 0.003 in ln p."""
    holes = isinstance(true_law, TwoPeaks)
    law, mass = (HOLES, np.geomspace(3.6, 299, 1000)) if holes else (STARS, np.linspace(0.71, 2.99, 1000))

    def log_shares(of, changes):
        p = default_truth(of.parameters) | changes
        logs = np.log(mass * of.primary(mass, p) + 1e-300) if holes else of.log_star_density(mass, p)
        return logs - special.logsumexp(logs)

    names, target = [name for name, x in law.parameters.items() if x.vector], log_shares(true_law, {})
    base, *rows = (log_shares(law, dict(zip(names, x, strict=True))) for x in np.eye(len(names) + 1)[:, 1:])
    basis = np.array(rows) - base

    def loss(x):
        return np.exp(target) @ (target - special.log_softmax(base + x @ basis))

    best = optimize.minimize(lambda x: 3000 * loss(x) + x @ x / 2, np.zeros(len(names))).x
    assert loss(best) < 0.003
    assert best @ best < len(names)  # as for a typical draw
    if not isinstance(true_law, GaussianMasses):  # the default truths are that law
        assert np.exp(target) @ (target - log_shares(law, {})) < 0.003


@pytest.mark.parametrize("drifts", [{}, {"bbh_spline_9_drift": -2.0}], ids=["still", "drifting"])
def test_the_black_holes_likelihood_is_the_direct_sum(drifts):
    model, rng = mock.hypermodel(HOLES, {name: [-2, 2] for name in drifts}), np.random.default_rng(1)
    detector = mock.Detector(10_000.0)
    for truth in (mock.truth_of(model) | drifts, mock.truth_of(model) | drawn(HOLES, rng) | drifts):
        events, p = mock.mock_events(HOLES, truth, detector, 20, rng, 500), truth | {"H0": 64.0}
        likelihood = LatticeLikelihood(events, [detector], model, [20])
        log_alpha, own = likelihood.log_sums(next(likelihood.blocks(p)), 0, 20)
        np.testing.assert_allclose(own[:, 0], mock.direct_log_sums(events, HOLES, p), rtol=0, atol=0.02)
        assert log_alpha.item() == pytest.approx(mock.direct_log_alpha(detector, HOLES, p), abs=0.002)


def test_the_stars_likelihood_is_that_of_the_law_that_it_follows():
    catalog, values = sd.simulate(sd.Model(mass_law="spline"), "lvki", n_events=5, seed=1), {"H0": [60.0, 70.0, 80.0]}
    ours = sd.Likelihood(catalog, sd.Model(mass_law="spline"))(values)
    theirs = sd.Likelihood(catalog, sd.Model(mass_law="bimodal"))(default_truth(BimodalMasses.parameters) | values)
    np.testing.assert_allclose(ours, theirs, atol=0.1)

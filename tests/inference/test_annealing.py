"""Fits of many parameters, against closed forms."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import stats

from siren_dist.inference.engine import NoSupportError
from siren_dist.inference.priors import Uniform, parse_prior
from siren_dist.inference.samplers.importance import ImportanceSampler

SIZE = 600


def fit(terms, priors, n_events, seed):
    """The posteriors, and the number of calls. `terms` gives ln L (event, point) of values (parameter, point)."""
    calls = []

    def log_likelihood(values, cuts):
        each = terms(np.array(list(values.values())))
        calls.append(each.shape[1])
        return np.array([each[first:last].sum(axis=0) for first, last in pairwise(cuts)])

    named = {f"x{k}": prior for k, prior in enumerate(priors)}
    posteriors = list(ImportanceSampler().sample(log_likelihood, named, n_events, SIZE, np.random.default_rng(seed)))
    assert all(min(each.effective_samples.values()) >= SIZE for each in posteriors)
    return posteriors, sum(calls)


def assert_evidence(posterior, exact):
    assert posterior.log_evidence_error < 0.1
    assert posterior.log_evidence == pytest.approx(exact, abs=4 * posterior.log_evidence_error)


def test_a_linear_model_of_36_parameters_at_two_sizes():
    rng, d = np.random.default_rng(0), 36
    design = rng.standard_normal((120, d)) * np.geomspace(3, 0.02, d) @ stats.ortho_group.rvs(d, random_state=rng)
    data = design @ rng.standard_normal(d) + rng.standard_normal(120)
    priors = [parse_prior("x", ["normal", 0, 1])] * d
    posteriors, calls = fit(lambda x: stats.norm.logpdf(data[:, None] - design @ x), priors, [40, 120], 1)
    assert calls < 60_000
    for n, posterior in zip((40, 120), posteriors, strict=True):
        precision = np.eye(d) + design[:n].T @ design[:n]
        mean, values = np.linalg.solve(precision, design[:n].T @ data[:n]), np.array(list(posterior.values.values()))
        standard = (values.T - mean) @ np.linalg.cholesky(precision)
        np.testing.assert_allclose(standard.mean(axis=0), 0, atol=4 / np.sqrt(SIZE))
        np.testing.assert_allclose(standard.std(axis=0), 1, atol=4 / np.sqrt(2 * SIZE))
        assert_evidence(
            posterior, stats.multivariate_normal.logpdf(data[:n], cov=design[:n] @ design[:n].T + np.eye(n))
        )


def test_two_modes_a_curved_sheet_and_a_wall_among_30_parameters():
    """Each is an event of its own, and integrates to one over the parameter that it fixes."""

    def terms(x):
        modes = np.logaddexp(*stats.norm.logpdf(x[0], [[0.3], [0.7]], 0.03) + np.log([[0.25], [0.75]]))
        sheet = stats.norm.logpdf(x[1], 0.2 + 0.6 * x[2] * x[3], 0.003)
        pile = stats.expon.logpdf(x[4], 0.6, 0.03)
        return np.array([modes, sheet, pile, *stats.norm.logpdf(x[5:12], 0.5, 0.05)])

    (posterior,), _ = fit(terms, [Uniform(0.0, 1.0)] * 30, [10], 2)
    x = np.array(list(posterior.values.values()))
    assert np.mean(x[0] < 0.5) == pytest.approx(0.25, abs=4 * np.sqrt(0.25 * 0.75 / SIZE))
    assert x[1].mean() == pytest.approx(0.35, abs=4 * x[1].std() / np.sqrt(SIZE))
    assert x[4].min() >= 0.6 and x[4].mean() == pytest.approx(0.63, abs=4 * 0.03 / np.sqrt(SIZE))
    assert_evidence(posterior, 0.0)


def test_walls_that_no_draw_of_the_prior_passes_are_met_in_an_earlier_stage():
    def terms(x):
        return np.where(x[0] > [[0.95], [0.997]], 0.0, -np.inf)

    (posterior,), _ = fit(terms, [Uniform(0.0, 1.0)] * 17, [12], 3)
    assert_evidence(posterior, np.log(0.003))


def test_a_likelihood_of_many_parameters_that_is_zero_everywhere_is_an_error():
    with pytest.raises(NoSupportError):
        fit(lambda x: np.full(x.shape, -np.inf), [Uniform(0.0, 1.0)] * 17, [2], 4)

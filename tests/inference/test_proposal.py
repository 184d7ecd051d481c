"""The sampler's proposal, on a posterior that can be drawn from exactly: a funnel, an arch and a thin slope."""

import numpy as np
import pytest
from scipy import stats

from siren_dist.inference.samplers.proposal import Lesson, Proposal


def exact_draws(n, rng):
    neck, across, along, off, free, tied = rng.standard_normal((6, n))
    funnel, arch = [0.5 * neck, 0.2 * across * np.exp(0.4 * neck)], [along, 0.1 * (along**2 + 0.3 * off)]
    return np.column_stack([*funnel, *arch, 0.5 * free, 0.25 * free + 0.02 * free**2 + 0.005 * tied])


def log_posterior(points):
    neck, across, along, off, free, tied = points.T
    funnel = stats.norm.logpdf(neck, 0, 0.5) + stats.norm.logpdf(across, 0, 0.2 * np.exp(0.8 * neck))
    arch = stats.norm.logpdf(along) + stats.norm.logpdf(off, 0.1 * along**2, 0.03)
    return funnel + arch + stats.norm.logpdf(free, 0, 0.5) + stats.norm.logpdf(tied, free / 2 + 0.08 * free**2, 0.005)


@pytest.fixture(scope="module")
def proposal():
    rng = np.random.default_rng(1)
    points = exact_draws(800, rng)
    return Proposal.fit(Lesson(points, np.ones(len(points)), log_posterior(points)), rng)


def test_coordinates_that_depend_on_each_other_share_a_mixture(proposal):
    assert [step.target for step in proposal.shear.steps] == [5]
    assert [group.tolist() for group in proposal.groups] == [[0, 1], [2, 3], [4, 5]]


def test_the_draws_have_the_density_that_comes_with_them(proposal):
    """The posterior is normalised, so the importance weights have a mean of one."""
    points, log_density = proposal.draw(100_000, np.random.default_rng(2))
    weights = np.exp(log_posterior(points) - log_density)
    assert weights.mean() == pytest.approx(1, abs=4 * weights.std() / np.sqrt(len(weights)))
    np.testing.assert_allclose(proposal.log_density(points[weights > 0]), log_density[weights > 0], atol=1e-6)


def test_it_lies_far_closer_to_the_posterior_than_the_best_gaussian_does(proposal):
    points = exact_draws(20_000, np.random.default_rng(5))
    gaussian = stats.multivariate_normal(points.mean(axis=0), np.cov(points.T))
    ours, plain = (np.mean(log_posterior(points) - each(points)) for each in (proposal.log_density, gaussian.logpdf))
    assert 0 < ours < plain / 2  # Kullback-Leibler divergences


@pytest.mark.parametrize("stride", [0.25, 0.7])
def test_steps_move_the_points_and_keep_their_distribution(proposal, stride):
    rng, n = np.random.default_rng(3), 20_000
    start, fresh = (proposal.step(np.zeros((n, 6)), np.ones(n), rng) for _ in range(2))
    moved = start
    for _ in range(10):
        moved = proposal.step(moved, np.full(n, stride), rng)
    assert (moved != start).all()
    assert stats.ks_2samp(proposal.log_even_density(moved), proposal.log_even_density(fresh)).pvalue > 1e-3
    assert stats.ks_2samp(moved, fresh).pvalue.min() > 1e-3


def test_points_with_no_weight_teach_nothing():
    rng = np.random.default_rng(4)
    points = exact_draws(400, rng)
    lesson = Lesson(points, np.ones(400), log_posterior(points))
    walled = Lesson(np.vstack([points, points + 3]), np.repeat([1.0, 0.0], 400), np.append(lesson[2], [-np.inf] * 400))
    densities = [Proposal.fit(each, rng).log_density(points) for each in (lesson, walled)]
    np.testing.assert_allclose(*densities)

from itertools import pairwise

import numpy as np
import pytest
from scipy import stats

from siren_dist.inference.engine import NoSupportError
from siren_dist.inference.samplers.ensemble import drift
from siren_dist.inference.samplers.importance import SequentialRun


def test_posterior_and_evidence_of_a_linear_model_equal_the_closed_form():
    rng, dimension, noise = np.random.default_rng(0), 8, 0.3
    design = rng.standard_normal((200, dimension)) * np.geomspace(3, 0.01, dimension)
    data = design @ rng.standard_normal(dimension) + noise * rng.standard_normal(200)

    def parts(points, cuts):
        terms = stats.norm.logpdf(data[:, None], design @ points.T, noise)
        return np.array([terms[first:last].sum(axis=0) for first, last in pairwise(cuts)])

    sizes = [0, 1, 10, 10, 200]
    for n, sample in zip(sizes, SequentialRun(parts, dimension, rng).run(sizes, 2000), strict=True):
        covariance = np.linalg.inv(np.eye(dimension) + design[:n].T @ design[:n] / noise**2)
        mean = covariance @ design[:n].T @ data[:n] / noise**2
        standard = (sample.points - mean) / np.sqrt(np.diag(covariance))
        assert sample.sizes().min() >= 1999
        np.testing.assert_allclose(np.average(standard, 0, sample.weights()), 0, atol=4 / np.sqrt(2000))
        np.testing.assert_allclose(np.average(standard**2, 0, sample.weights()), 1, atol=4 / np.sqrt(1000))
        predictive = design[:n] @ design[:n].T + noise**2 * np.eye(n)
        evidence = stats.multivariate_normal.logpdf(data[:n], cov=predictive) if n else 0.0
        assert sample.log_evidence == pytest.approx(evidence, abs=0.08)


def test_a_wall_that_leaves_a_sliver_of_the_prior():
    def parts(points, cuts):
        wall = np.where(points[:, 1] > 2.7, 0.0, -np.inf)
        return np.array([wall if last > first else np.zeros(len(wall)) for first, last in pairwise(cuts)])

    (sample,) = SequentialRun(parts, 3, np.random.default_rng(1)).run([1], 2000)
    assert sample.log_evidence == pytest.approx(stats.norm.logsf(2.7), abs=0.08)


def test_a_later_event_may_move_a_wall_past_every_point():
    def parts(points, cuts):
        terms = np.array([-20 * points[:, 1], np.zeros(len(points))])
        terms[points[:, 1] < np.array([[0.0], [1.0]])] = -np.inf
        return np.array([terms[first:last].sum(axis=0) for first, last in pairwise(cuts)])

    samples = SequentialRun(parts, 3, np.random.default_rng(5)).run([1, 2], 2000)
    for wall, sample in zip((0, 1), samples, strict=True):
        assert sample.log_evidence == pytest.approx(200 + stats.norm.logsf(20 + wall), abs=0.08)


def test_a_pile_at_a_wall_with_a_long_tail():
    def height(x):
        return np.where(x > 0, np.exp(-40 * np.abs(x)) + 0.01, 0.0)

    def parts(points, cuts):
        with np.errstate(divide="ignore"):
            terms = np.log(height(points[:, 1]))
        return np.array([terms if last > first else np.zeros(len(terms)) for first, last in pairwise(cuts)])

    (sample,) = SequentialRun(parts, 6, np.random.default_rng(6)).run([1], 2000)
    x = (np.arange(60_000) + 0.5) * 1e-4
    mass = height(x) * stats.norm.pdf(x) * 1e-4
    assert sample.log_evidence == pytest.approx(np.log(mass.sum()), abs=0.08)
    in_tail = np.average(sample.points[:, 1] > 0.3, weights=sample.weights())
    assert in_tail == pytest.approx(mass[x > 0.3].sum() / mass.sum(), abs=4 * 0.5 / np.sqrt(2000))
    assert sample.worth is None and 2000 <= sample.size() > len(sample.points) / 5  # no chains were needed


def test_a_likelihood_that_is_zero_everywhere_is_an_error():
    sampler = SequentialRun(
        lambda points, cuts: np.full((len(cuts) - 1, len(points)), -np.inf), 2, np.random.default_rng(2)
    )
    with pytest.raises(NoSupportError):
        list(sampler.run([2], 500))


@pytest.mark.parametrize("flat_prior", [True, False])
def test_a_thin_curved_ridge_is_sampled_rightly(flat_prior):
    """Under a flat prior on the first parameter, which is what the shear is made for, it takes few points too."""
    prior = stats.uniform(-1.25, 2.5) if flat_prior else stats.norm()

    def curve(points):
        return 2 * stats.norm.cdf(points[:, 1]) * stats.norm.cdf(points[:, 2]) - stats.norm.cdf(points[:, 1]) ** 2

    def first_parameter(points):
        return prior.ppf(stats.norm.cdf(points[:, 0]))

    def parts(points, cuts):
        ridge = stats.norm.logpdf(first_parameter(np.clip(points, -8, 8)), curve(points), 0.01)
        return np.array([ridge * (last - first) for first, last in pairwise(cuts)])

    (sample,) = SequentialRun(parts, 4, np.random.default_rng(3)).run([1], 2000)
    centres = curve(np.random.default_rng(4).standard_normal((200_000, 4)))
    heights = prior.pdf(centres)  # the first parameter integrates out
    assert sample.log_evidence == pytest.approx(np.log(heights.mean()), abs=0.08)
    mean = np.average(first_parameter(np.clip(sample.points, -8, 8)), weights=sample.weights())
    assert mean == pytest.approx(np.average(centres, weights=heights), abs=4 * centres.std() / np.sqrt(2000))
    if flat_prior:
        assert len(sample.points) < 8000


def test_a_thin_ridge_is_followed_to_the_end_of_a_prior():
    """On it u2 = u0 + u1 - 1/2 in the unit cube, so u2 has a triangle's density, cut off at both ends."""

    def parts(points, cuts):
        unit = stats.norm.cdf(points)
        terms = stats.norm.logpdf(unit[:, 2], unit[:, 0] + unit[:, 1] - 0.5, 0.002)
        return np.array([terms * (last - first) for first, last in pairwise(cuts)])

    (sample,) = SequentialRun(parts, 8, np.random.default_rng(0)).run([1], 4000)
    at_the_ends = np.average(np.abs(stats.norm.cdf(sample.points[:, 2]) - 0.5) > 0.48, weights=sample.weights())
    assert at_the_ends == pytest.approx(2 * 0.02 * 0.51 / 0.75, abs=0.01)
    assert sample.log_evidence == pytest.approx(np.log(0.75), abs=0.06)


@pytest.mark.parametrize(("shift", "stretch", "drifts"), [(0, 0, False), (0.3, 0, True), (0, 0.3, True)])
def test_a_drift_that_all_chains_share_is_seen(shift, stretch, drifts):
    values, time = np.random.default_rng(0).standard_normal((12, 400, 3)), np.linspace(0, 1, 12)[:, None]
    values[..., 1] = values[..., 1] * (1 + stretch * time) + shift * time
    assert (drift(values) > 3.3) == drifts

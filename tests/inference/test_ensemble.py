"""The Markov chains, their surrogate and their evidence, against closed forms."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import signal, stats
from scipy.special import ndtr

from siren_dist.inference.priors import Uniform
from siren_dist.inference.samplers import ensemble
from siren_dist.inference.samplers.evidence import bridge
from siren_dist.inference.samplers.importance import ImportanceSampler
from siren_dist.inference.samplers.nested import NautilusSampler
from siren_dist.inference.samplers.sample import Target, log_prior, sizes_of_means
from siren_dist.inference.samplers.surrogate import Surrogate

RADIUS, WIDTH = 0.3, 0.01
FLAT = np.ones(3, bool)


def rings(unit):
    """Thin rings in successive pairs of coordinates, each normalised: no mixture of a few ellipses covers them."""
    radii = np.hypot(unit[:, ::2] - 0.5, unit[:, 1::2] - 0.5)
    return (stats.norm.logpdf(radii, RADIUS, WIDTH) - np.log(2 * np.pi * RADIUS)).sum(axis=1)


def as_events(terms, cuts):
    return np.array(
        [terms * (last - first) if last > first else np.zeros(len(terms)) for first, last in pairwise(cuts)]
    )


def test_rings_reach_their_size_in_every_parameter_and_give_the_evidence():
    priors = dict.fromkeys("abcd", Uniform(0.0, 1.0))

    def log_likelihood(values, cuts):
        return as_events(rings(np.column_stack(list(values.values()))), cuts)

    (posterior,) = ImportanceSampler().sample(log_likelihood, priors, [1], 1000, np.random.default_rng(0))
    assert np.ptp(posterior.weights) < 1e-12, "the chains took over"
    assert min(posterior.effective_samples.values()) >= 1000
    assert posterior.log_evidence == pytest.approx(0.0, abs=4 * posterior.log_evidence_error)
    assert posterior.log_evidence_error < 0.06
    std = np.sqrt((RADIUS**2 + 3 * WIDTH**2) / 2)
    for values in posterior.values.values():
        assert values.mean() == pytest.approx(0.5, abs=4 * std / np.sqrt(1000))
        assert values.std() == pytest.approx(std, rel=0.05)


def test_gliding_chains_are_right_although_their_surrogate_is_wrong():
    """The posterior is a Gaussian cut by the cube's wall. The surrogate has learnt one that lies elsewhere."""
    rng, centre, std = np.random.default_rng(1), np.array([0.05, 0.5, 0.6]), np.array([0.1, 0.05, 0.3])

    def log_likelihood(unit, shift=0.0):
        return stats.norm.logpdf(unit, centre + shift * std, std).sum(axis=1)

    def target(shift):
        return Target(lambda unit, cuts: as_events(log_likelihood(unit, shift), cuts), ndtr, (0, 0, 1), 1.0, FLAT, [])

    points, right, wrong = rng.standard_normal((20_000, 3)), target(0.0), target(0.6)
    chains, surrogate = (
        ensemble.Ensemble(right, right.evaluate(points, log_prior(points)), 256, rng),
        Surrogate(wrong, rng),
    )
    wrong.terms(points)
    surrogate.train(chains.points, wrong.terms(chains.points), 200)
    chains.surrogate, surrogate.target = surrogate, right
    chains.advance(24)
    sample, exact = chains.sample(), stats.truncnorm(-centre / std, (1 - centre) / std, centre, std)
    assert sample.size() > 1000
    np.testing.assert_allclose((sample.values.mean(axis=0) - exact.mean()) / exact.std(), 0, atol=4 / np.sqrt(1000))
    np.testing.assert_allclose(sample.values.std(axis=0), exact.std(), rtol=0.07)


@pytest.mark.parametrize("power", [1.0, 0.5])
def test_a_glide_samples_its_surrogate_inside_slanted_walls(power):
    """Two priors are flat, and the third is normal."""

    def log_likelihood(points):
        unit = ndtr(points)
        return -(((unit[:, 0] - unit[:, 1]) / 0.1) ** 2) / 2 + 2 * unit[:, 0] + points[:, 2] * unit[:, 1]

    def parts(points, cuts):
        return as_events(log_likelihood(points), cuts)

    rng = np.random.default_rng(2)
    points, target = rng.standard_normal((100_000, 3)), Target(parts, np.asarray, (0, 0, 1), 1.0, np.arange(3) < 2, [])
    terms, surrogate = target.terms(points), Surrogate(target, rng)
    near = terms[1] > -1
    surrogate.train(points[near], terms[:, near], 300)
    assert np.std((surrogate(points) - terms[1])[near]) < 0.1
    weights, moved = np.exp(power * surrogate(points)), np.zeros((2000, 3))
    for _ in range(5):
        moved = surrogate.glide(moved, np.full(2000, power))
    for column in range(3):
        reference = rng.choice(points[:, column], 20_000, p=weights / weights.sum())
        assert stats.ks_2samp(moved[:, column], reference).pvalue > 0.001


def test_the_size_of_chains_is_that_of_their_known_autocorrelation():
    memory, noise = np.array([0.0, 0.9]), np.random.default_rng(3).standard_normal((1200, 1000, 2))
    chains = np.stack([signal.lfilter([1], [1, -memory[k]], noise[..., k], axis=0) for k in (0, 1)], axis=-1)[200:]
    np.testing.assert_allclose(ensemble.chain_sizes(chains), 1e6 * (1 - memory) / (1 + memory), rtol=0.15)


def test_the_size_of_a_weighted_mean_is_that_of_its_scatter():
    points = 0.85 * np.random.default_rng(4).standard_normal((1000, 2000, 1))
    weights = np.exp(points[..., 0] ** 2 * (0.85**-2 - 1) / 2)  # to a unit Gaussian, whose tails then weigh heavily
    means = (weights * points[..., 0]).sum(axis=1) / weights.sum(axis=1)
    sizes = [sizes_of_means(*each)[0] for each in zip(points, weights, strict=True)]
    assert np.median(sizes) == pytest.approx(1 / means.var(), rel=0.15)


def test_the_bridge_and_its_error_hold_with_a_proposal_that_is_too_narrow():
    rng, estimates = np.random.default_rng(5), []

    def log_weight(x):
        return 3.0 + stats.norm.logpdf(x) - stats.norm.logpdf(x, 0.5, 0.3)

    for _ in range(200):
        at_posterior, at_proposal = log_weight(rng.standard_normal(500)), log_weight(rng.normal(0.5, 0.3, 1000))
        estimates.append(bridge(at_posterior, 500, at_proposal, np.ones(1000)))
    values, errors = np.transpose(estimates)
    assert values.mean() == pytest.approx(3.0, abs=4 * values.std() / np.sqrt(200))
    assert errors.mean() == pytest.approx(values.std(), rel=0.2)


def test_nautilus_gives_the_closed_form_through_the_same_seam():
    def log_likelihood(values, cuts):
        return as_events(stats.norm.logpdf(values["H0"], 70, 10), cuts)

    sampler = NautilusSampler(live_points=300, networks=1)
    (posterior,) = sampler.sample(log_likelihood, {"H0": Uniform(20, 140)}, [1], 1000, np.random.default_rng(6))
    assert posterior.effective_samples["H0"] >= 1000
    assert posterior.weights @ posterior.values["H0"] == pytest.approx(70, abs=4 * 10 / np.sqrt(1000))
    assert posterior.log_evidence == pytest.approx(-np.log(120), abs=0.1)

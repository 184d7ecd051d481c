"""The evidence of a posterior that Markov chains have sampled, by bridge sampling."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import expit

from siren_dist.constants import Array
from siren_dist.inference.samplers.proposal import Proposal
from siren_dist.inference.samplers.sample import Sample, Target, log_prior

_ERROR = 0.04  # of ln evidence, to aim for
_FIRST_DRAWS, _MOST_CALLS, _MOST_DRAWS = 1000, 6000, 128_000
_CHANCES = (0.003, 0.25)  # the least and the greatest, that a draw is evaluated when there is a guess


def bridge(at_posterior: Array, worth: float, at_proposal: Array, counts: Array) -> tuple[float, float]:
    """ln evidence and its error, from draws of the posterior and draws of a proposal q.

    With w = prior x L / q, and s the two samples' shares of their effective number, the evidence Z solves

        Z = mean_q[w / (s_1 w + s_2 Z)] / mean_posterior[1 / (s_1 w + s_2 Z)].

    Both terms are bounded, so neither density need have the heavier tails.

    Parameters
    ----------
    at_posterior, worth
        ln w at the posterior's draws, and the number of independent ones that they are worth.
    at_proposal, counts
        ln w at the proposal's draws. A draw may have several values (value, draw), which count so many times.
    """
    draws = at_proposal.shape[-1]
    log_odds, log_evidence = math.log(worth / draws), float(np.median(at_posterior))
    for _ in range(200):
        upper = np.atleast_2d(counts * expit(log_odds + at_proposal - log_evidence)).sum(axis=0) / math.exp(log_odds)
        lower = expit(log_evidence - log_odds - at_posterior)
        if not upper.sum() > 0:
            return np.nan, np.inf
        change = math.log(upper.sum() / draws / lower.mean())
        log_evidence += change
        if abs(change) < 1e-5:
            break
    variance = upper @ upper / upper.sum() ** 2 - 1 / draws + lower.var() / lower.mean() ** 2 / worth
    return log_evidence, math.sqrt(max(variance, 0.0))


def log_evidence(
    target: Target,
    chains: Sample,
    proposal: Proposal,
    rng: np.random.Generator,
    guess: Callable[[Array], Array] | None = None,
) -> tuple[float, float]:
    """ln evidence and its error, from points of chains that `proposal` was not fitted to.

    `guess` is a cheap approximation of ln L, and serves as a control variate. Only a draw in 1 / chance is evaluated,
    and corrects its guess 1 / chance times over, which leaves the mean as it was.
    """
    at_posterior = log_prior(chains.points) + chains.log_likelihood - proposal.log_density(chains.points)
    worth, typical = float(np.median(chains.sizes())), np.median(at_posterior)
    at_proposal, counts = np.zeros((2, 2, 0))
    while True:
        points, log_density = proposal.draw(max(counts.shape[1], _FIRST_DRAWS), rng)
        log_weights, chance = np.zeros((2, len(points))), np.ones(len(points))  # the true ones, and the guessed
        if guess:
            log_weights[1] = log_prior(points) + guess(points) - log_density
            chance = np.clip(np.exp(np.minimum(log_weights[1] - typical, 0.0)), *_CHANCES)
        kept = rng.random(len(points)) < chance
        if kept.any():
            log_weights[0, kept] = target.evaluate(points[kept], log_density[kept]).log_weights()
        at_proposal, counts = (
            np.hstack([at_proposal, log_weights]),
            np.hstack([counts, [kept / chance, 1 - kept / chance]]),
        )
        estimate, error = bridge(at_posterior, worth, at_proposal, counts)
        if error < _ERROR or np.count_nonzero(counts[0]) > _MOST_CALLS or counts.shape[1] >= _MOST_DRAWS:
            return estimate, error

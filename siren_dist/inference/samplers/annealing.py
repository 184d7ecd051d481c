"""Sequential Monte Carlo from one posterior to the next, for more parameters than a fitted proposal can cover.

The entering events' likelihood is raised to a power that grows from zero to one. At each power the points are
resampled, the `Surrogate` learns from every call so far, and each point glides on it. So a call of the likelihood both
corrects a long move and teaches the surrogate, which is ready for the final chains when the power reaches one.
"""

from dataclasses import replace

import numpy as np

from siren_dist.inference.samplers import ensemble
from siren_dist.inference.samplers.proposal import effective_size, resample
from siren_dist.inference.samplers.sample import ALMOST_ZERO, Sample, Target
from siren_dist.inference.samplers.surrogate import Surrogate

POINTS = 1024
_KEPT_SHARE = 0.3  # of the points that must still count at the next power
_MOVED_SHARE, _MOST_GLIDES = 0.5, 5  # at each power they glide until this share has moved
_TRAINING_STEPS = 200  # before each glide


def anneal(target: Target, start: Sample, size: float, rng: np.random.Generator) -> Sample:
    """A sample of the target at full power, with this effective size, from one at the power zero."""
    surrogate = Surrogate(target, rng)
    sample, power = start, ALMOST_ZERO
    while power < 1:
        power = sample.next_power(power, _KEPT_SHARE * effective_size(sample.weights(power)))
        target, rows = replace(target, power=power), resample(sample.weights(power), POINTS, rng)
        points, terms, moved = sample.points[rows], sample.terms[:, rows], np.zeros(POINTS, bool)
        surrogate.target = target
        for _ in range(_MOST_GLIDES):
            surrogate.train(points, terms, _TRAINING_STEPS)
            points, terms, accepted = surrogate.move(points, terms)
            moved |= accepted
            if moved.mean() > _MOVED_SHARE:
                break
        sample = Sample(points, target.to_values(points), -target.tempered(terms), *terms)
    return ensemble.converge(target, sample, size, rng, surrogate)

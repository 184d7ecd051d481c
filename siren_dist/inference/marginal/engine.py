"""The `marginal` engine: the posterior of the hyperparameters, with each event integrated out."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.census import Census
from siren_dist.inference.engine import MIN_EFFECTIVE_SAMPLES, Fit, FitSettings, NoSupportError, selection_flags
from siren_dist.inference.lattice.likelihood import LatticeLikelihood
from siren_dist.inference.marginal.build import build_likelihood
from siren_dist.inference.marginal.event_table import EventTable
from siren_dist.inference.marginal.likelihood import MarginalLikelihood
from siren_dist.inference.mixed.likelihood import MixedLikelihood
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.samplers.base import LogLikelihood, Posterior, Sampler
from siren_dist.inference.samplers.importance import ImportanceSampler
from siren_dist.inference.samplers.proposal import resample
from siren_dist.inference.selection.terms import InjectionSelection, Selection
from siren_dist.inference.summary import summarize
from siren_dist.models.black_holes import BlackHolePopulation
from siren_dist.status import Status

AnyLikelihood = MarginalLikelihood | LatticeLikelihood | MixedLikelihood


def likelihood_of(
    tables: Sequence[Any],
    selections: Sequence[Any],
    model: Hypermodel,
    n_events: Sequence[int],
    census: Census | None,
) -> AnyLikelihood:
    """That of the model's class of mergers. Black holes are all in the census, since none has a counterpart."""
    if model.has_classes:
        return MixedLikelihood(tables, selections, model, n_events, census)
    if census and isinstance(model.population, BlackHolePopulation):
        counts = census.dark_counts.sum(axis=1).astype(int).tolist()
        return LatticeLikelihood(census.dark, selections, model, counts, census.years, census.simulated)
    return build_likelihood(tables, selections, model, n_events, census)


def _result(
    likelihood: AnyLikelihood,
    sample: Posterior,
    n: int,
    settings: FitSettings,
    truth: Mapping[str, float],
    at_truth: float | None,
    rng: np.random.Generator,
) -> Fit:
    """`n` is the likelihood's step, and `at_truth` is ln L there."""
    model, weights = likelihood.model, sample.weights
    values = sample.values | likelihood.integrated_out(sample.values, n, rng)
    sizes = sample.effective_samples
    worst = min(sizes, key=sizes.__getitem__)
    summary = {"ess": sizes[model.free[0]], "ess_min": sizes[worst]}
    summary |= {"log_evidence": sample.log_evidence, "log_evidence_error": sample.log_evidence_error}
    for name in model.inferred:
        summary |= summarize(name, values[name], weights, model.all_priors[name], truth.get(name))
    if n and at_truth is not None:
        summary["log_likelihood_rank"] = float(weights[sample.log_likelihood < at_truth].sum())

    def thinned(count: int) -> dict[str, np.ndarray]:
        rows = resample(weights, count, rng)
        return {name: each[rows] for name, each in sample.values.items()}

    flags = [] if sizes[worst] >= MIN_EFFECTIVE_SAMPLES else [f"{sizes[worst]:.0f} effective samples of {worst}"]
    classes = {}
    if isinstance(likelihood, MixedLikelihood):
        classes = likelihood.class_chances(points := thinned(256), n)
        noise, reasons = likelihood.noise(points, n, classes)
        summary, flags = summary | noise, flags + reasons
    elif isinstance(likelihood, LatticeLikelihood):
        noise, reasons = likelihood.noise(thinned(200), n)
        summary, flags = summary | noise, flags + reasons
    elif n and any(isinstance(selection, InjectionSelection) for selection in likelihood.selections):
        count, n_eff, variance = likelihood.selection_noise(thinned(200), n)
        summary |= {"selection_n_eff": n_eff, "selection_variance": variance}
        flags += selection_flags(count, n_eff, variance)
    rows = resample(weights, settings.chains * settings.draws, rng).reshape(settings.chains, -1)
    draws = {name: each[rows] for name, each in (values | {"log_likelihood": sample.log_likelihood}).items()}
    events = {}
    if settings.event_draws and isinstance(likelihood, MarginalLikelihood):
        events = likelihood.draw_events(thinned(settings.event_draws), likelihood.bright_events(n), rng)
    elif settings.event_draws and isinstance(likelihood, MixedLikelihood):
        events = likelihood.draw_events(thinned(settings.event_draws), n, classes, rng)
    return Fit(Status.of_flags(flags), draws, summary, events, classes if len(classes) > 1 else {})


def _posteriors(
    sampler: Sampler, parts: LogLikelihood, model: Hypermodel, steps: Sequence[int], size: int, rng: np.random.Generator
) -> Iterator[Posterior]:
    """One for each step. Outside knowledge enters as one more event, before the first."""
    priors, outside = {name: model.priors[name] for name in model.free}, model.outside
    if outside is None:
        yield from sampler.sample(parts, priors, steps, size, rng)
        return

    def with_outside(values: Mapping[str, Array], cuts: Sequence[int]) -> Array:
        runs = parts(values, [max(cut - 1, 0) for cut in cuts])
        if cuts[0] == 0 < cuts[-1]:
            runs[np.searchsorted(cuts, 1) - 1] += outside.log_density(model.fixed | dict(values))
        return runs

    for sample in sampler.sample(with_outside, priors, [step + 1 for step in steps], size, rng):
        log_outside = np.nan_to_num(outside.log_density(model.fixed | sample.values), neginf=0.0)
        yield replace(sample, log_likelihood=sample.log_likelihood - log_outside)


def fit_marginal(
    tables: Sequence[EventTable],
    selections: Sequence[Selection],
    model: Hypermodel,
    n_events: Sequence[int],
    rng: np.random.Generator,
    settings: FitSettings,
    truth: Mapping[str, float] | None = None,
    sampler: Sampler | None = None,
    census: Census | None = None,
) -> list[Fit]:
    """One fit for each N in `n_events`, which must ascend, to the first N events."""
    model.require_free()
    likelihood = likelihood_of(tables, selections, model, n_events, census)
    # What is drawn from a result takes its own stream, so asking for more of it changes no posterior.
    sampling, thinning = rng.spawn(2)
    steps, fits = likelihood.steps(n_events), list[Fit]()
    at_truth: Sequence[float | None] = [None] * len(steps)
    if truth and truth.keys() >= set(model.free):
        at_truth = likelihood.parts({name: truth[name] for name in model.free}, (0, *steps))[:, 0].cumsum().tolist()
    with (census.spread if census else nullcontext)(likelihood.parts) as parts:
        samples = _posteriors(sampler or ImportanceSampler(), parts, model, steps, settings.effective_samples, sampling)
        try:
            for step, sample, log_likelihood in zip(steps, samples, at_truth, strict=True):
                fits.append(_result(likelihood, sample, step, settings, truth or {}, log_likelihood, thinning))
        except NoSupportError as error:
            fits += [Fit(Status.of_error(error))] * (len(n_events) - len(fits))
    return fits

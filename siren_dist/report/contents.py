"""What each experiment's page holds, and the answer that goes to the terminal."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from siren_dist.report import (
    classes,
    cosmology,
    error_budget,
    event_figures,
    event_tables,
    expansion,
    forecast_figures,
    paper_figures,
    posterior_figures,
    precision,
    sections,
    sirens,
    study_figures,
    study_tables,
    terminal,
)
from siren_dist.report.event_figures import MOST_PANELS
from siren_dist.report.evidence import bayes_factors, rival_evidence
from siren_dist.report.fits import Fits
from siren_dist.report.page import Chart, Section
from siren_dist.report.run import Run
from siren_dist.report.statistics import calibration_statistics, some_sizes
from siren_dist.report.table import Table, file_stem

_MOST_MIXTURES = 50


class Contents(NamedTuple):
    page: list[Section]
    answer: terminal.Answer


def _bias_table(run: Run, name: str) -> Table:
    if not run.has_truth(name):
        return study_tables.estimate_table(run, name)
    return study_tables.bias_table(run.bias(name), name, run.units(name))


def _bayes_table(run: Run) -> Table | None:
    evidence = rival_evidence(run, reference := run.reference_model)
    return None if evidence is None else study_tables.bayes_table(bayes_factors(evidence, reference), reference)


def _no_result(run: Run) -> Contents:
    counts = study_tables.outcome_table(run)
    return Contents([Section("No fit has finished", [counts]), sections.quality(run)], [counts])


def _bias_section(run: Run) -> Section:
    items: list[Table | Chart] = []
    for name in run.headline:
        items.append(_bias_table(run, name))
        if run.has_truth(name) and not run.is_unconstrained(name):
            along = "years" if run.size == "years" else "N"
            caption = f"{name} against {along}: means over realizations, with their errors."
            items.append(Chart(f"{file_stem(name)}_bias", partial(study_figures.bias, run, name), caption))
        caption = f"Posteriors of {name}: realization {run.examples[0]} in bold, and up to seven more behind it."
        draw = partial(posterior_figures.posterior_against_size, run, name)
        items.append(Chart(f"{file_stem(name)}_posteriors", draw, caption))
    return Section("Bias and precision", items)


def study(run: Run, rows_of_bias: int = 10) -> Contents:
    """Bias and precision against the number of events, or against years."""
    if not run.examples or not run.free:
        return _no_result(run)
    joint, hubble, waits = cosmology.joint_bias(run), expansion.reported(run), sirens.waiting_table(run)
    others = [_bias_table(run, name) for name in run.free if name not in run.headline]
    page = [
        Section("Cosmology", [cosmology.bias_table(run, joint), *sections.cosmology(run, hubble)]),
        _bias_section(run),
        Section("Observing time", [sirens.epoch_table(run), waits]),
        sections.population(run),
        sections.events(run),
        Section("Other parameters", others, folded=True),
        Section("Evidence", [_bayes_table(run)]),
        sections.quality(run),
    ]
    answer = [
        terminal.bias_summary(run, rows_of_bias),
        terminal.unconstrained_sentence(run),
        cosmology.sentence(run, joint),
        expansion.sentence(run, hubble),
        sirens.waiting_sentence(run, waits),
    ]
    return Contents(page, answer)


def calibration(run: Run) -> Contents:
    if not run.examples or not run.free:
        return _no_result(run)
    tests, joint = calibration_statistics(run.summary), cosmology.joint_bias(run)
    verdicts = study_tables.verdict_table(tests)
    charts = [
        Chart(
            f"ranks_{i + 1}",
            partial(study_figures.ranks, run, model),
            f"Ranks under {model}: the share below each rank, minus the uniform share. A curve that leaves "
            "the grey band fails.",
        )
        for i, model in enumerate(run.models)
        if tests["tests"].sel(em_model=model)
    ]
    page = [
        Section("Calibration", [verdicts, *charts, study_tables.calibration_table(tests)]),
        Section("Cosmology", [cosmology.bias_table(run, joint), *sections.cosmology(run, expansion.reported(run))]),
        Section("Bias and coverage", [_bias_table(run, name) for name in run.free], folded=True),
        sections.population(run),
        sections.events(run),
        Section("Observing time", [sirens.epoch_table(run), sirens.waiting_table(run)]),
        sections.quality(run),
    ]
    return Contents(page, [study_tables.brief_verdicts(verdicts)])


def forecast(run: Run) -> Contents:
    if not run.examples or "H0" not in run.free:
        return study(run)
    page, answer = calibration(run) if "all" in run.drawn else study(run, rows_of_bias=4)
    caption = "The precision of H0: median, and 90% of catalogs."
    caption += " Grey stripes are the epochs, and markers the fits." * bool(run.timeline)
    chart = Chart("precision", partial(forecast_figures.precision, run), caption)
    first = Section("Years to a precision", [precision.years_table(run), chart])
    years = [precision.brief_table(run)]
    return Contents([first, *page], [*answer, *years] if "all" in run.drawn else [*years, *answer])


def budget(run: Run) -> Contents:
    """What each wrong assumption does to H0."""
    if not run.examples:
        return _no_result(run)
    shifts, assumed = error_budget.shifts(run.summary), run.attribute("assumptions")
    caption = "The size of each shift of H0, beside the statistical error (black). A cross: within two errors of zero."
    chart = Chart("budget", partial(error_budget.error_budget, run), caption)
    page = [
        Section("Error budget", [error_budget.table(shifts, assumed), chart]),
        Section("Bias and precision", [_bias_table(run, "H0")], folded=True),
        sections.events(run),
        sections.quality(run),
    ]
    return Contents(page, [error_budget.table(shifts.sel(n_events=some_sizes(run.sizes, 2)), assumed)])


def _paper_charts(run: Run) -> list[Chart]:
    """Each of the paper's figures that the chosen models and priors allow."""
    charts = []
    if run.has("approximants"):
        caption = (
            f"Figure 1. The loudest source of realization 0 (SNR {run['approximants'].attrs['snr_observed']:.0f}), on "
            "one noise: 68% (solid) and 95% (dashed) regions. The full likelihood is the approximant `exact`."
        )
        charts.append(Chart("figure_1", partial(paper_figures.paper_approximants, run), caption))
    if not run.examples or "H0" not in run.free:
        return charts
    model, example = paper_figures.inferring_model(run), f"realization {run.examples[0]}"
    if model and "neglect" in run.models:
        caption = f"Figure 2. H0 in {example}, for neglect and {model}. Inset: the bias of neglect there"
        count = run.summary.sizes["realization"]
        caption += f" (red), and its mean and scatter over {count} realizations (grey)." if count > 1 else "."
        charts.append(Chart("figure_2", partial(paper_figures.paper_h0, run), caption))
    if model and run.is_free(model, "theta_core") and "theta_core" in run.free:
        caption = f"Figure 3. H0 and the core angle in {example}: 68% (solid) and 95% (dashed) regions."
        charts.append(Chart("figure_3", partial(paper_figures.paper_core_angle, run), caption))
    if model and run.has("event_fits"):
        caption = (
            f"Figure 4. The first {paper_figures.angle_size(run)} events of {example}: medians and "
            "central 68% of their viewing angles, and 68% and 95% bands of the largest angle at which "
            "a counterpart is seen (with two channels, the burst)."
        )
        charts.append(Chart("figure_4", partial(paper_figures.paper_viewing_angles, run), caption))
    caption = f"Figure 5. H0 from {Fits(run).title}, under each EM model."
    return [*charts, Chart("figure_5", partial(posterior_figures.posterior, run), caption)]


def paper(run: Run) -> Contents:
    """The study's report, after the paper's figures."""
    real = event_tables.gw170817_table(run)
    page, answer = study(run, rows_of_bias=4 if real else 10)
    return Contents(
        [Section("The paper's figures", [*_paper_charts(run), real]), *page], [answer[0], real, *answer[1:]]
    )


def _event_charts(run: Run) -> tuple[list[Chart], list[Chart]]:
    """Of the real events' viewing angles, and of their mixtures."""
    names = run.event_names(0)
    fitted = range(min(len(names), Fits(run).event_count, _MOST_MIXTURES) if run.has("event_fits") else 0)
    angles = [
        Chart(
            f"viewing_angles_{start // MOST_PANELS + 1}",
            partial(event_figures.viewing_angles, run, fitted[start : start + MOST_PANELS]),
            "Each event's viewing angle, given the fit to all events.",
        )
        for start in fitted[::MOST_PANELS]
    ]
    mixtures = [
        Chart(
            f"mixture_{event + 1}",
            partial(event_figures.mixture, run, event),
            f"{name}: the mixture should follow the samples, most of all at small viewing angles. Event "
            f"{event + 1} of {len(names)}.",
        )
        for event, name in enumerate(names[:_MOST_MIXTURES] if run.has("mixtures") else [])
    ]
    return angles, mixtures


def real_events(run: Run) -> Contents:
    if not run.examples:
        return _no_result(run)
    rates = [name for name in run.free if name.endswith("merger_rate")]
    emission = [name for name in run.free if name not in (*run.headline, *rates) and not run.is_of_population(name)]
    rest = [name for name in run.free if name not in (*emission, *run.headline, *rates)]
    angles, hubble, (cautions, *inputs) = (
        event_tables.angle_table(run),
        expansion.reported(run),
        event_tables.input_tables(run),
    )
    angle_charts, mixtures = _event_charts(run)

    def chart(stem: str, names: list[str], caption: str) -> Chart | None:
        return Chart(stem, partial(posterior_figures.posteriors, run, names), caption) if names else None

    of_rates = event_tables.parameter_table(run, "Merger rate", rates)
    if of_rates and run.has_only_ratios_of_rates:
        of_rates = replace(of_rates, note="With no observing time, the events measure only the ratios of these.")
    results = [cautions, event_tables.results_table(run), of_rates]
    marginals = chart("cosmology", run.headline, "Posteriors from all events.") if run.headline != ["H0"] else None
    jet = [event_tables.parameter_table(run, "EM detection", emission), event_tables.cone_table(run)]
    population = sections.population(run)
    page = [
        Section("Cosmology", [*results, *sections.cosmology(run, hubble), marginals]),
        Section("The counterpart", [*jet, chart("jet", emission, "Posteriors of each EM model's own parameters.")]),
        Section("Viewing angles", [angles, *angle_charts]),
        replace(population, items=[*population.items, event_tables.parameter_table(run, "Population", rest)]),
        sections.events(run),
        Section("Input", [*inputs, *mixtures]),
        sections.quality(run),
    ]
    others = event_tables.parameter_table(run, "Other parameters", rates + (emission or rest))
    answer: terminal.Answer = [
        event_tables.results_table(run, brief=True),
        expansion.sentence(run, hubble),
        *(replace(table, note="") for table in classes.tables(Fits(run))),
        others and replace(others, header=others.header[:4], rows=[row[:4] for row in others.rows], note=""),
        angles and replace(angles, title=f"{angles.title}: median and central 68.3%", note=""),
    ]
    return Contents(page, answer)


def posteriors(run: Run) -> Contents:
    """Single-event posteriors of a user's catalog."""
    words = np.array([str(status).partition(":")[0] for status in event_tables.source_column(run, "status")])
    sampled = np.flatnonzero(np.isin(words, ["ok", "flagged"])).tolist()
    troubled = np.flatnonzero(np.isin(words, ["failed", "flagged"])).tolist()
    counts = event_tables.outcome_table(run)
    draw = partial(event_figures.event_posteriors, run, sampled[:MOST_PANELS])
    caption = "The first sources with a posterior: 68% (solid) and 95% (dashed) regions, and the truth (star)."
    items = [
        counts,
        sections.cures(run),
        Chart("sources", draw, caption) if sampled else None,
        event_tables.source_table(run, "Failed and flagged sources", troubled),
        event_tables.source_table(run, "Sources", range(words.size)),
    ]
    return Contents([Section("Posteriors", items)], [counts])


BY_EXPERIMENT: dict[str, Callable[[Run], Contents]] = {
    "bias": study,
    "forecast": forecast,
    "calibration": calibration,
    "budget": budget,
    "paper": paper,
    "gw170817": real_events,
    "events": real_events,
    "posteriors": posteriors,
}

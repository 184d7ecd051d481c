"""What each experiment's report holds, and which of its tables go to the terminal."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from siren_dist.models.parameters import OTHER_LAWS, POPULATION
from siren_dist.report import (
    cosmology,
    error_budget,
    event_figures,
    event_tables,
    paper_figures,
    population,
    precision,
    sirens,
    study_figures,
    study_tables,
)
from siren_dist.report.cures import cure_table
from siren_dist.report.event_tables import spelling
from siren_dist.report.evidence import bayes_factors, log_evidence
from siren_dist.report.page import Chart, Section
from siren_dist.report.run import Run
from siren_dist.report.statistics import calibration_statistics, count_outcomes, ranks
from siren_dist.report.table import Table

Contents = tuple[list[Section], list[Table | None]]  # the page, and the terminal
_MOST_PANELS = 12
_MOST_MIXTURES = 50


def alert(run: Run) -> str:
    """The store's own caution, and a sentence on the fits that are not ok; empty if there is neither."""
    caution = str(run.tree.attrs.get("caution", ""))
    if "em_model" not in run.summary.dims:
        return caution
    counts = {str(word): int(count.sum()) for word, count in count_outcomes(run.summary["status"]).items()}
    trouble = ", ".join(f"{count} {word}" for word, count in counts.items() if count and word != "ok")
    return f"Of {sum(counts.values())} fits: {trouble}. {caution}".rstrip() if trouble else caution


def cures(run: Run) -> Table | None:
    """For all that is flagged or has failed, the paper's fit of GW170817 included."""
    groups = [run.summary, *([run["gw170817"]] if run.has("gw170817") else [])]
    statuses = np.concatenate([group["status"].values.ravel() for group in groups])
    return cure_table(statuses, run.choice("engine"), "fits" if "em_model" in run.summary.dims else "sources")


def _bias_table(run: Run, name: str) -> Table:
    if not run.has_truth(name):
        return study_tables.estimate_table(run, name)
    return study_tables.bias_table(run.bias(name), name, run.units(name))


def _bayes_table(run: Run) -> Table | None:
    reference = run.reference_model
    if len(models := run.comparable(reference)) < 2 or "log_evidence" not in run.summary:
        return None
    evidence = log_evidence(run.summary).sel(em_model=models)
    return study_tables.bayes_table(bayes_factors(evidence, reference), reference) if evidence.count() else None


def _quality(run: Run) -> Section:
    tables = [cures(run), study_tables.diagnostics_table(run), study_tables.release_table(run)]
    return Section("Quality of the fits", [*tables, study_tables.trouble_table(run)])


def _no_result(run: Run) -> Contents:
    counts = study_tables.outcome_table(run)
    return [Section("No fit has finished", [counts]), _quality(run)], [counts]


def study(run: Run) -> Contents:
    """Bias and precision against the number of events, or against years."""
    if not run.examples or not run.free:
        return _no_result(run)
    tables = [_bias_table(run, name) for name in run.headline]
    results: list[Table | Chart | None] = []
    along = "years" if run.size == "years" else "N"
    for name, table in zip(run.headline, tables, strict=True):
        if not run.has_truth(name):
            results.append(table)
            continue
        bias = partial(study_figures.bias_against_size, run.bias(name), name, run.units(name))
        caption = f"Posteriors of {name}: realization {run.examples[0]} in bold, and up to seven more behind it."
        results += [
            table,
            Chart(f"{name}_bias", bias, f"{name} against {along}: means over realizations, with their errors."),
            Chart(f"{name}_posteriors", partial(study_figures.posteriors, run, name), caption),
        ]
    years = study_tables.years_table(run) if run.size == "n_events" else None
    others = [_bias_table(run, name) for name in run.free if name not in run.headline]
    joint = cosmology.bias_table(run)
    sections = [
        Section("Cosmology", [joint, *cosmology.charts(run)]),
        Section("Bias and precision", [*results, years]),
        population.section(run),
        sirens.section(run),
        Section("Other parameters", others, folded=True),
        Section("Evidence", [_bayes_table(run)]),
        _quality(run),
    ]
    return sections, [*tables, joint, sirens.step_table(run), years]


def calibration(run: Run) -> Contents:
    if not run.examples or not run.free:
        return study(run)
    stds = {model: {name: prior["std"] for name, prior in run.priors[model].items()} for model in run.models}
    tests, rank = calibration_statistics(run.summary, stds), ranks(run.summary)
    table = study_tables.verdict_table(tests)
    charts = [
        Chart(
            f"ranks_{i + 1}",
            partial(study_figures.rank_plot, rank.sel(em_model=model), count),
            f"Ranks under {model}: the share below each rank, minus the uniform share. A curve that leaves "
            "the grey band fails.",
        )
        for i, model in enumerate(run.models)
        if (count := int(tests["tests"].sel(em_model=model)))
    ]
    bias = Section("Bias and coverage", [_bias_table(run, name) for name in run.free], folded=True)
    timing = Section("Observing time", [study_tables.years_table(run) if run.size == "n_events" else None])
    return [
        Section("Calibration", [table, *charts, study_tables.calibration_table(tests)]),
        Section("Cosmology", [cosmology.bias_table(run), *cosmology.charts(run)]),
        bias,
        population.section(run),
        sirens.section(run),
        timing,
        _quality(run),
    ], [table]


def forecast(run: Run) -> Contents:
    if not run.examples or "H0" not in run.free:
        return study(run)
    sections, terminal = calibration(run) if "all" in run.drawn else study(run)
    table = precision.years_table(run)
    chart = Chart(
        "precision", partial(precision.against_years, run), "The precision of H0: median, and 90% of catalogs."
    )
    return [Section("Years to a precision", [table, chart]), *sections], [*terminal, table]


def budget(run: Run) -> Contents:
    """What each wrong assumption does to H0."""
    if not run.examples:
        return _no_result(run)
    shifts = error_budget.shifts(run.summary)
    table = error_budget.table(shifts, run.attribute("assumptions"))
    caption = "The size of each shift of H0, beside the statistical error (black). A cross: within two errors of zero."
    items: list[Table | Chart] = [table, Chart("budget", partial(error_budget.figure, shifts), caption)]
    sections = [Section("Error budget", items), Section("Bias and precision", [_bias_table(run, "H0")], folded=True)]
    return [*sections, sirens.section(run), _quality(run)], [table]


def paper(run: Run) -> Contents:
    """The study's report, after each of the paper's figures that the chosen models and priors allow."""
    sections, terminal = study(run)
    charts = []
    if run.has("approximants"):
        source = run["approximants"].attrs
        caption = (
            f"Figure 1. The loudest source of realization 0 (SNR {source['snr_observed']:.0f}), on one "
            "noise: 68% (solid) and 95% (dashed) regions. The full likelihood is the approximant `exact`."
        )
        charts.append(Chart("figure_1", partial(paper_figures.distance_inclination, run), caption))
    if run.examples and "H0" in run.free:
        model = next((m for m in ("gaussian", *run.models) if m in run.models and m != "neglect"), None)
        example = f"realization {run.examples[0]}"
        if model and "neglect" in run.models:
            caption = f"Figure 2. H0 in {example}, for neglect and {model}. Inset: the bias of neglect there"
            count = run.summary.sizes["realization"]
            caption += f" (red), and its mean and scatter over {count} realizations (grey)." if count > 1 else "."
            charts.append(Chart("figure_2", partial(paper_figures.h0_with_inset, run, model), caption))
        if model and run.is_free(model, "theta_core"):
            caption = f"Figure 3. H0 and the core angle in {example}: 68% (solid) and 95% (dashed) regions."
            charts.append(Chart("figure_3", partial(paper_figures.h0_core_angle, run, model), caption))
        if model and run.has("event_fits"):
            caption = (
                f"Figure 4. The first {paper_figures.angle_size(run)} events of {example}: medians and "
                "central 68% of their viewing angles, and 68% and 95% bands of the largest angle at which "
                "a counterpart is seen (with two channels, the burst)."
            )
            charts.append(Chart("figure_4", partial(paper_figures.angle_redshift, run, model), caption))
        caption = f"Figure 5. H0 from {run.sizes[-1]} events of {example}, under each EM model."
        charts.append(Chart("figure_5", partial(paper_figures.h0_models, run), caption))
    real = event_tables.gw170817_table(run)
    return [Section("The paper's figures", [*charts, real]), *sections], [*terminal, real]


def real_events(run: Run) -> Contents:
    if not run.examples:
        return _no_result(run)
    results, angles = event_tables.results_table(run), event_tables.angle_table(run)
    emission = [name for name in run.free if name not in (*POPULATION, *OTHER_LAWS, "merger_rate")]
    rest = [name for name in run.free if name not in (*emission, *run.headline, "merger_rate")]
    rate = event_tables.parameter_table(run, "Merger rate", ["merger_rate"])
    jet = event_tables.parameter_table(run, "EM detection", emission)
    names, (cautions, *inputs) = run.event_names(0), event_tables.input_tables(run)

    def chart(stem: str, shown: list[str], caption: str) -> Chart | None:
        return Chart(stem, partial(event_figures.hyperparameters, run, shown), caption) if shown else None

    angle_charts = [
        Chart(
            f"viewing_angles_{start // _MOST_PANELS + 1}",
            partial(event_figures.viewing_angles, run, range(len(names))[start : start + _MOST_PANELS]),
            "Each event's viewing angle, given the fit to all events.",
        )
        for start in range(0, min(len(names), _MOST_MIXTURES) if run.has("event_fits") else 0, _MOST_PANELS)
    ]
    mixtures = [
        Chart(
            f"mixture_{event + 1}",
            partial(event_figures.mixture_check, run, event),
            f"{name}: the mixture should follow the samples, most of all at small viewing angles. Event "
            f"{event + 1} of {len(names)}.",
        )
        for event, name in enumerate(names[:_MOST_MIXTURES] if run.has("mixtures") else [])
    ]
    sections = [
        Section(
            "Cosmology",
            [
                cautions,
                results,
                rate,
                chart("cosmology", run.headline, "Posteriors from all events."),
                *cosmology.charts(run),
            ],
        ),
        Section(
            "The counterpart",
            [
                jet,
                event_tables.cone_table(run),
                chart("jet", emission, "Posteriors of each EM model's own parameters."),
            ],
        ),
        Section("Viewing angles", [angles, *angle_charts]),
        population.section(run),
        sirens.section(run),
        Section("Input", [*inputs, *mixtures]),
        Section("Other parameters", [event_tables.parameter_table(run, "Population", rest)], folded=True),
        _quality(run),
    ]
    return sections, [results, rate, jet, angles]


def posteriors(run: Run) -> Contents:
    """Single-event posteriors of a user's catalog."""
    words = np.array([str(status).partition(":")[0] for status in event_tables.source_column(run, "status")])
    sampled = np.flatnonzero(np.isin(words, ["ok", "flagged"])).tolist()
    troubled = np.flatnonzero(np.isin(words, ["failed", "flagged"])).tolist()
    counts = event_tables.outcome_table(run)
    draw = partial(event_figures.source_posteriors, run, sampled[:_MOST_PANELS])
    caption = "The first sources with a posterior: 68% (solid) and 95% (dashed) regions, and the truth (star)."
    items = [
        counts,
        cures(run),
        Chart("sources", draw, caption) if sampled else None,
        event_tables.source_table(run, "Failed and flagged sources", troubled),
        event_tables.source_table(run, "Sources", range(words.size)),
    ]
    return [Section("Posteriors", items)], [counts]


def _flatten(mapping: Mapping[str, Any], prefix: str = "") -> Iterator[list[str]]:
    for key, value in mapping.items():
        if isinstance(value, list) and value and all(isinstance(item, Mapping) for item in value):
            value = dict(enumerate(value))
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield [f"{prefix}{key}", spelling(value)]


def provenance(run: Run) -> Section:
    priors = [
        [model, name, spelling(prior["spec"])] for model, own in run.priors.items() for name, prior in own.items()
    ]
    tables = [
        Table("Keys", ["key", "value"], list(_flatten(run.config)), left=(0, 1)),
        Table("Priors", ["model", "parameter", "prior"], priors, left=(0, 1, 2)) if priors else None,
        Table("Versions", ["package", "version"], list(_flatten(run.attribute("versions"))), left=(0, 1)),
    ]
    for release, versions in run.attribute("earlier_versions").items():
        tables.append(Table(f"Versions with {release}", ["package", "version"], list(_flatten(versions)), left=(0, 1)))
    return Section("Configuration", tables, folded=True)


BY_EXPERIMENT = {
    "bias": study,
    "forecast": forecast,
    "calibration": calibration,
    "budget": budget,
    "paper": paper,
    "gw170817": real_events,
    "events": real_events,
    "posteriors": posteriors,
}

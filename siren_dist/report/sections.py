"""The parts of the page that several experiments share. Each leaves out what its store does not have."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from siren_dist.report import (
    catalog_figures,
    classes,
    cosmology_figures,
    expansion,
    population_figures,
    posterior_figures,
    sirens,
    study_tables,
)
from siren_dist.report.cures import cure_table
from siren_dist.report.fits import Fits
from siren_dist.report.page import Chart, Section
from siren_dist.report.run import Run
from siren_dist.report.statistics import count_outcomes
from siren_dist.report.table import Table
from siren_dist.report.wording import spelling


def alert(run: Run) -> str:
    """A sentence on the fits that are not ok, and the store's own caution; empty if there is neither."""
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


def quality(run: Run) -> Section:
    tables = [cures(run), study_tables.diagnostics_table(run), study_tables.release_table(run)]
    return Section("Quality of the fits", [*tables, study_tables.trouble_table(run)])


def _hubble_diagram(fits: Fits) -> Chart | None:
    run = fits.run
    if not (run.cosmology and run.has("events")):
        return None
    if cosmology_figures.event_distances(run, fits.event_count, fits.realization)[0].size < 2:
        return None
    many = fits.event_count > cosmology_figures.MOST_ERROR_BARS
    points = "medians, and their means in bins with standard errors" if many else "medians and central 68%"
    reference = "the truth" if fits.truth else f"the fit under {fits.reference}"
    caption = (
        f"Hubble diagram of {fits.title}, with residuals from {reference}. Bands: each fit's median and central 68%. "
        f"Points: {points}, from each event's own samples under a prior d^2. They know nothing of the counterpart, so "
        "a source seen near its axis reads too close, and a sound fit may pass above them."
    )
    return Chart("hubble_diagram", partial(cosmology_figures.hubble_diagram, run), caption)


def cosmology(run: Run, hubble: xr.Dataset | None) -> list[Table | Chart | None]:
    """Of the first realization, at its largest size that has a fit. `hubble` is `expansion.hubble_precision`."""
    fits = Fits(run)
    items: list[Table | Chart | None] = []
    if fits.models_with("H0"):
        caption = f"H0 from {fits.title}, with the 68% bands of Planck (arXiv:1807.06209) and SH0ES (arXiv:2112.04510)."
        items.append(Chart("H0_posterior", partial(posterior_figures.posterior, run, published=True), caption))
    if len(posterior_figures.corner_names(fits)) > 1:
        caption = f"Posteriors from {fits.title}: 68% (solid) and 95% (dashed) regions."
        items.append(Chart("corner", partial(posterior_figures.corner, run), caption))
    items.append(_hubble_diagram(fits))
    if hubble is not None:
        caption = f"H(z) from {fits.title}: each fit's median and central 68%, and the standard deviation of ln H."
        chart = Chart("hubble_parameter", partial(cosmology_figures.hubble_parameter, run), caption)
        items += [chart, expansion.table(run, hubble)]
    return items


def population(run: Run) -> Section:
    fits = Fits(run)
    caption = f"Medians and 90% bands from {fits.title}."
    if population_figures.channels(fits):
        caption += " A chance is that for a source which the monitor or the search looks at, at the median redshift."
    caption += " The truth is a table of mergers, which follows no law." * bool(run.attribute("population"))
    if run.has_only_ratios_of_rates:
        caption += " With no observing time, the fit measures only the ratios of the classes' rates."
    chart = Chart("population", partial(population_figures.population, run), caption)
    return Section("Population", [chart if population_figures.population_panels(fits) else None])


def events(run: Run) -> Section:
    steps = sirens.step_table(run)
    items: list[Table | Chart | None] = [steps, sirens.dark_table(run), *classes.tables(Fits(run))]
    if steps and run.has_counterparts:
        items.append(Chart("steps", partial(sirens.steps, run), "From mergers to sirens."))
    if catalog_figures.records_channels(run):
        where = "true values, in the first realizations" if run.has("truth") else "medians of their samples"
        items.append(
            Chart("channels", partial(catalog_figures.channels, run), f"The events by what saw them: {where}.")
        )
    return Section("Sirens" if run.has_counterparts else "Waves", items)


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
    outside = list(_flatten(run.attribute("outside")))
    tables = [
        study_tables.model_table(run) if "em_model" in run.summary.dims else None,
        Table("Keys", ["key", "value"], list(_flatten(run.config)), left=(0, 1)),
        Table("Priors", ["model", "parameter", "prior"], priors, left=(0, 1, 2)) if priors else None,
        Table("Outside knowledge", ["key", "value"], outside, left=(0, 1)) if outside else None,
        Table("Versions", ["package", "version"], list(_flatten(run.attribute("versions"))), left=(0, 1)),
    ]
    for release, versions in run.attribute("earlier_versions").items():
        tables.append(Table(f"Versions with {release}", ["package", "version"], list(_flatten(versions)), left=(0, 1)))
    return Section("Configuration", tables, folded=True)

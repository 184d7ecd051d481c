"""`simulate`: a catalog of a model's mergers, as a survey finds them."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

from siren_dist.choices.limits import LIMITS, checked
from siren_dist.choices.recipes import default_of
from siren_dist.constants import InputError
from siren_dist.library.catalog import Catalog
from siren_dist.library.display import showing_progress
from siren_dist.library.model import Model
from siren_dist.library.observing import Observing, choose_approximant
from siren_dist.library.simulation import Simulation, Size
from siren_dist.library.survey import Survey
from siren_dist.models.parameters import by_entry
from siren_dist.numerics.threads import one_thread


def simulation_of(
    model: Model,
    observing: Observing,
    truth: Mapping[str, Any],
    mergers: str | None,
    population: Any = None,
    population_years: float | None = None,
    catalog_columns: str | None = None,
) -> Simulation:
    """With the default of `mergers`, a value for every parameter, and the table of mergers if there is one."""
    survey = observing.survey
    mergers = mergers or model.usual_mergers
    for name in truth:
        if survey.is_timeline and all(name in epoch.thresholds for epoch in survey.epochs):
            raise InputError(f"Every epoch of the survey has a {name} of its own: leave out truth.{name}.")
    given = ({} if survey.is_timeline else survey.epochs[0].thresholds) | dict(truth)
    values = model.true_values(given, counts=mergers != "bright" or bool(model.rate_priors))
    if population is None:
        if population_years is not None or catalog_columns is not None:
            raise InputError(
                "population_years and catalog_columns describe a `population`: give one, or leave them out."
            )
        return Simulation(model, observing, values, mergers)

    if model.sources not in ("bns", "bbh"):
        raise InputError("A `population` is the truth of one class, sources=bns or sources=bbh: use the laws instead.")
    from siren_dist.library.population import read_population

    laws = model.population
    of_the_laws = {*laws.masses.parameters, *laws.drift_parameters, *laws.rate.parameters, laws.rate_name}
    for name in of_the_laws & by_entry(truth, model.possible_parameters, are_truths=True).keys():
        raise InputError(f"With `population`, the table gives the masses and the rate: leave out the true {name}.")
    table = read_population(population, population_years, laws.cosmology, values, str(model.sources), catalog_columns)
    return Simulation(
        model, observing, {name: x for name, x in values.items() if name not in of_the_laws}, mergers, table
    )


@showing_progress("Simulating")
@one_thread()
def simulate(
    model: Model,
    survey: Survey | Any,
    *,
    n_events: int | None = None,
    years: float | None = None,
    truth: Mapping[str, float] | None = None,
    mergers: str | None = None,
    population: Any = None,
    population_years: float | None = None,
    catalog_columns: str | None = None,
    approximant: Any = None,
    waveform: str | None = None,
    seed: int = 0,
    realization: int = 0,
) -> Catalog:
    """The catalog that the command makes with the same keys.

    It depends on the model's laws and on the truth, and not on the model's priors.

    Parameters
    ----------
    model : Model
        What is out there.
    survey : Survey
        Who looks, and when; or what `Survey` takes as its first argument.
    n_events : int, optional
        The catalog ends with this many events that have a counterpart, or with ``counterpart="none"`` this many waves.
    years : float, optional
        Or it holds all that arrives in this time from the survey's start. A timeline runs to its end by default.
    truth : mapping of str to float, optional
        The values that differ from `Model.parameters`' defaults, and `merger_rate`, `nsbh_merger_rate` or
        `bbh_merger_rate` in Gpc^-3 yr^-1 at z = 0.
    mergers : {"bright", "counted", "all"}, optional
        What the catalog keeps of the waves with no counterpart: by default nothing, if there are counterparts
        and one class of merger.
    population : path or pandas.DataFrame, optional
        A table of mergers that is the truth, in place of the model's laws of mass and rate: see docs/catalogs.md.
    population_years : float, optional
        The observer's years that the table stands for.
    catalog_columns : str, optional
        What the table's columns mean, where their names do not say.
    approximant : str, path, mapping or Approximant, optional
        Each event's likelihood. With `years` it frees phase, polarization and tides by default, as a forecast does.
    waveform : str, optional
        The model of the signals.
    seed, realization : int
        Together they fix every random number.

    Returns
    -------
    Catalog

    Raises
    ------
    InputError
        If an argument is at fault, or the survey would find nothing or too much.
    """
    from siren_dist.library.realization import Realization

    if not isinstance(model, Model):
        raise InputError(f"simulate takes a Model first, and then a Survey. It got {model!r}.")
    survey = survey if isinstance(survey, Survey) else Survey(survey)
    size = _size(n_events, years, survey)
    observing = Observing(
        survey,
        model.channels,
        model.measured(),
        choose_approximant(approximant, forecast=size.years is not None),
        waveform or default_of("waveform"),
        checked("seed", seed, *LIMITS["seed"]),
        model.recipes(),
        sources=model.sources,
    )
    simulation = simulation_of(model, observing, truth or {}, mergers, population, population_years, catalog_columns)
    cautions = [
        note.strip() for note in simulation.check_population(size, simulation.truth) if "caution" in note.lower()
    ]
    for caution in dict.fromkeys([*cautions, *(caution for epoch in survey.epochs for caution in epoch.cautions)]):
        warnings.warn(caution, stacklevel=4)
    simulation.plan(size, [simulation.truth])
    simulation.check_yield(simulation.truth)
    return Realization(simulation, checked("realization", realization, *LIMITS["seed"]), simulation.truth).catalog(size)


def _size(n_events: int | None, years: float | None, survey: Survey) -> Size:
    if n_events is None and years is None and survey.years < math.inf:
        years = survey.years
    if (n_events is None) == (years is None):
        raise InputError("Give the catalog's size as either n_events or years.")
    if years is None:
        return Size(n_events=checked("n_events", n_events, *LIMITS["n_events"]))
    return Size(years=checked("years", years, *LIMITS["forecast.years"]), key="years")

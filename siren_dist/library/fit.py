"""`fit`: the posterior of a likelihood's free parameters."""

import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from siren_dist.choices.counterparts import counterpart_recipe
from siren_dist.choices.engines import choose_engine
from siren_dist.choices.limits import LIMITS, checked
from siren_dist.choices.outside import choose_outside, with_outside
from siren_dist.choices.populations import law_recipes
from siren_dist.constants import Array, InputError
from siren_dist.inference.engine import Engine, Fit, FitSettings
from siren_dist.inference.engines import MarginalEngine
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.outside import GaussianOutside
from siren_dist.inference.samplers.base import LogLikelihood, Posterior, Sampler
from siren_dist.io.store.schema import Meaning, describe
from siren_dist.library.catalog import Catalog
from siren_dist.library.display import count_progress, showing_progress
from siren_dist.library.jobs import random_stream
from siren_dist.library.likelihood import Likelihood, census_of
from siren_dist.numerics.threads import one_thread
from siren_dist.status import Status

if TYPE_CHECKING:
    import xarray as xr


def fit_stages(
    stages: Sequence[Catalog],
    model: Hypermodel,
    engine: Engine,
    settings: FitSettings,
    seed: int,
    label: str,
    task: str = "",
) -> list[Fit]:
    """One fit to each of these catalogs, of which each holds the ones before it.

    `label` names the stream of random numbers, and `task` the fit itself, if that is another name.
    """
    events = stages[-1].prepared(model, engine)
    possible, fits = [stage for stage in stages if stage.n_bright <= len(events)], []
    if possible:
        whole, counts = possible[-1], [stage.n_bright for stage in possible]
        selections, census = whole.selections(model, engine), census_of(possible, model, task or label)
        rng, truth = random_stream(seed, "fit", whole.realization, label), whole.true_values() or None
        fits = engine.fit(events, selections, model, counts, rng, settings, truth, census)
    fits += [Fit(Status("failed", (f"event {len(events)} has no posterior",)))] * (len(stages) - len(fits))
    return [
        replace(fit, status=stage.doubted(fit.status, engine), classes=_class_columns(fit, stage, model))
        for fit, stage in zip(fits, stages, strict=True)
    ]


def _class_columns(fit: Fit, catalog: Catalog, model: Hypermodel) -> dict[str, Array]:
    """The group `classes`: the fit's events in the catalog's order, with each one's chance of being of each class."""
    if not fit.classes:
        return {}
    is_bright = catalog.is_bright()
    is_bright = is_bright if model.mergers == "all" else is_bright[is_bright]
    place = np.argsort(np.argsort(~is_bright, kind="stable"))
    return {f"p_{name}": chances[place] for name, chances in fit.classes.items()} | {"has_counterpart": 1.0 * is_bright}


def assumptions(models: Mapping[str, Hypermodel]) -> dict[str, Any]:
    """What these fits assume, by label, as a store's root attributes. They have one population in common."""
    any_model = next(iter(models.values()))
    priors = {
        label: {
            name: {"spec": prior.spec, "low": prior.low, "high": prior.high, "std": prior.std}
            for name, prior in model.all_priors.items()
        }
        for label, model in models.items()
    }
    return {
        "priors": priors,
        "em_models": {label: counterpart_recipe(model.em) for label, model in models.items()},
        "laws": law_recipes(any_model.population),
        **({"only_ratios_of_rates": True} if len(any_model.population.classes) > 1 and not any_model.timed else {}),
    } | ({"outside": asdict(any_model.outside)} if isinstance(any_model.outside, GaussianOutside) else {})


@dataclass(frozen=True)
class _Counted(Sampler):
    """Another sampler, whose calls of the likelihood show as progress."""

    sampler: Sampler

    def sample(self, log_likelihood: LogLikelihood, *others: Any, **named: Any) -> Iterator[Posterior]:
        def counted(values: Mapping[str, Array], cuts: Sequence[int]) -> Array:
            parts = log_likelihood(values, cuts)
            count_progress("points", parts.shape[1])
            return parts

        return self.sampler.sample(counted, *others, **named)


@showing_progress("Fitting", "a first run compiles, and engine=joint takes minutes")
@one_thread()
def fit(
    likelihood: Likelihood,
    *,
    outside: Any = None,
    engine: Any = "marginal",
    sampler: Any = "importance",
    effective_samples: int | None = None,
    seed: int = 0,
) -> "xr.DataTree":
    """Sample the posterior, as the command does for one EM model and one size.

    Parameters
    ----------
    likelihood : Likelihood
        With its priors.
    outside : path, mapping or callable, optional
        What other probes know, which multiplies the posterior. A YAML file or a mapping holds a Gaussian's `names`,
        `covariance` and `mean`, which for a simulated catalog is its truth by default. A function takes a mapping of
        the parameters, and gives a ln density.
    engine : {"marginal", "joint"}, path or Engine
        The fast one, or the paper's NUTS over every event's own parameters.
    sampler : {"importance", "nautilus"}, path or Sampler
        Of the marginal engine.
    effective_samples : int, optional
        To reach for every free parameter, and to keep as draws. By default 2000, of which 1000 are kept, and 10,000
        for real events.
    seed : int
        With the catalog's own seed, the numbers are those of the command.

    Returns
    -------
    xarray.DataTree
        `posterior` holds equally weighted draws by `chain` and `draw`, and ArviZ reads it. `summary` holds `status`,
        `log_evidence`, and for each parameter NAME_peak, _median, _low, _high (68.3%) and _std. A simulated catalog's
        fit also has NAME_bias_sigma and NAME_rank, and the group `truth`. With several classes of merger, the group
        `classes` has p_bns, p_nsbh and p_bbh: each event's chance of being of that class, in the catalog's order.

    Raises
    ------
    InputError
        If an argument is at fault, or no parameters within the priors explain the events.

    Warns
    -----
    UserWarning
        If there is a reason to doubt the fit. Its status then starts with "flagged".
    """
    if not isinstance(likelihood, Likelihood):
        raise InputError("fit takes a Likelihood: call fit(Likelihood(catalog, model)).")
    catalog, chosen = likelihood.catalog, choose_engine(engine, sampler)
    model = with_outside(likelihood.hypermodel, choose_outside(outside), catalog.true_values())
    chosen.check(model)
    settings = replace(catalog.fit_settings, chains=chosen.chains, event_draws=0)
    if effective_samples is not None:
        count = checked("effective_samples", effective_samples, *LIMITS["fit.effective_samples"])
        settings = replace(settings, effective_samples=count, draws=max(-(-count // chosen.chains), 1000))
    if isinstance(chosen, MarginalEngine):
        chosen = replace(chosen, sampler=_Counted(chosen.chosen_sampler))
    (result,) = fit_stages([catalog], model, chosen, settings, checked("seed", seed, *LIMITS["seed"]), likelihood.label)
    if result.status.kind == "failed":
        raise InputError(f"The fit failed: {'; '.join(result.status.reasons)}.")
    if result.status.kind == "flagged":
        warnings.warn(f"The fit is {result.status}.", stacklevel=4)
    return _as_tree(result, likelihood, model, chosen)


def _as_tree(result: Fit, likelihood: Likelihood, model: Hypermodel, engine: Engine) -> "xr.DataTree":
    import xarray as xr

    catalog = likelihood.catalog
    meanings = {name: Meaning(each.long_name, each.units) for name, each in likelihood.parameters.items()}

    def group(values: Mapping[str, Any], dimensions: tuple[str, ...] = ()) -> xr.Dataset:
        return xr.Dataset({name: (dimensions, x, describe(name, meanings)) for name, x in values.items()})

    posterior = group(result.draws, ("chain", "draw"))
    posterior = posterior.assign_coords({name: np.arange(size) for name, size in posterior.sizes.items()})
    counts = {"n_events": catalog.n_bright or len(catalog)}
    counts |= {"n_dark": int(catalog.dark_counts().sum())} if model.mergers != "bright" else {}
    groups = {"posterior": posterior, "summary": group(result.summary | counts | {"status": str(result.status)})}
    if result.classes:
        groups["classes"] = group(result.classes, ("wave",))
    if catalog.truth is not None:
        groups["truth"] = group(
            {x: value for x, value in catalog.true_values().items() if x in (*catalog.truth, *model.priors)}
        )
    records = assumptions({likelihood.label: model}) | dict(catalog.true_laws)
    records["config"] = {"experiment": "fit", "engine": engine.name, "mergers": model.mergers} | dict(catalog.true_laws)
    if len(redshifts := catalog.redshifts()):
        records["redshifts"] = [float(np.median(redshifts)), float(redshifts.max())]
    attributes = {name: json.dumps(record, default=repr) for name, record in records.items()}
    attributes |= {"experiment": "fit", "em_model": likelihood.label, "n_events": counts["n_events"]}  # type: ignore[dict-item]
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})

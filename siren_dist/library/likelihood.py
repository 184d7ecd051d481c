"""`Likelihood`: that of a model's parameters, given a catalog.

    ln L = sum over the events of ln p(data, counterpart | parameters) - N ln alpha(parameters)

Each event's own masses, redshift and angle are integrated out. docs/method.md derives it.
"""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from siren_dist.choices.engines import choose_engine
from siren_dist.constants import Array, InputError
from siren_dist.inference.census import Census
from siren_dist.inference.model import Hypermodel
from siren_dist.library.catalog import Catalog
from siren_dist.library.display import Shown, showing_progress
from siren_dist.library.model import Model
from siren_dist.library.workers import spread_likelihood
from siren_dist.numerics.threads import one_thread

if TYPE_CHECKING:
    import pandas as pd

    from siren_dist.inference.marginal.engine import AnyLikelihood


def census_of(stages: Sequence[Catalog], model: Hypermodel, label: str = "") -> Census | None:
    """What a fit that counts takes of these catalogs beside their bright events. Each holds the ones before it."""
    if not model.counts:
        return None
    counts = np.array([stage.dark_counts() * (model.mergers != "bright") for stage in stages])
    years = np.array([stage.observing_years() for stage in stages]) if model.takes_time else None
    whole, key = stages[-1], repr((label, [stage.n_bright for stage in stages], counts.tolist(), years))
    spread = partial(spread_likelihood, whole.workers, f"fitting {label}", key) if whole.workers else nullcontext
    return Census(
        counts,
        years,
        whole.dark_events(model) if model.mergers == "all" else (),
        whole.thresholds,
        spread,
        whole.truth is not None,
    )


class Likelihood(Shown):
    """Call it with a mapping of parameters, numbers or arrays, for ln L with the selection term, up to a constant.

    It pickles, so a pool of processes can call it. It is fastest on hundreds of points at a time.

    Parameters
    ----------
    catalog : Catalog
        Simulated or real.
    model : Model
        Any model that has the catalog's channels, whichever made the catalog.
    mergers : {"bright", "counted", "all"}, optional
        What it takes of the waves with no counterpart. By default all that a simulated catalog holds, and for real
        events nothing.

    Attributes
    ----------
    priors : dict of str to frozen SciPy distribution
        Those of the free parameters.
    fixed : dict of str to float
        The values of the others.

    Raises
    ------
    InputError
        If the model cannot explain the catalog, or the catalog lacks what `mergers` asks for.
    """

    def __init__(self, catalog: Catalog, model: Model, mergers: str | None = None) -> None:
        if not (isinstance(catalog, Catalog) and isinstance(model, Model)):
            raise InputError("Likelihood takes a Catalog first, and then a Model.")
        model = catalog.suited(model)
        self.catalog, self.label = catalog, model.label
        self.mergers = catalog.chosen_mergers(model, mergers)
        self.hypermodel = catalog.hypermodel(model, self.mergers)
        self.fixed = {name: x.low for name, x in self.hypermodel.all_priors.items() if name not in self._free}
        self.parameters = model.possible_parameters
        self._truth = catalog.true_values()

    @property
    def _free(self) -> tuple[str, ...]:
        return self.hypermodel.inferred

    @cached_property
    def priors(self) -> dict[str, Any]:
        return {name: self.hypermodel.all_priors[name].to_scipy() for name in self._free}

    @cached_property
    @showing_progress("Tabulating the events")
    @one_thread()
    def _marginal(self) -> "AnyLikelihood":
        """The events' tables, which are made at the first call."""
        from siren_dist.inference.marginal.engine import likelihood_of

        catalog, model, engine = self.catalog, self.hypermodel, choose_engine()
        events = catalog.prepared(model, engine)
        if len(events) < catalog.n_bright:
            raise InputError(f"Bright event {len(events)} has no posterior: `catalog.posteriors()` says why.")
        selections, census = catalog.selections(model, engine), census_of([catalog], model)
        return likelihood_of(events, selections, model, [len(events)], census)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_marginal": self._marginal}  # so that no other process has to make the tables again

    def _values(self, parameters: Mapping[str, ArrayLike]) -> list[ArrayLike]:
        """Of each free parameter."""
        if not hasattr(parameters, "keys"):
            raise InputError(f"Call the likelihood with a mapping of its parameters: {', '.join(self._free)}.")
        for name in parameters.keys():  # noqa: SIM118 (a pandas row iterates over its values)
            if name in self.fixed and np.any(np.asarray(parameters[name]) != self.fixed[name]):
                raise InputError(
                    f"{name} is fixed at {self.fixed[name]:g} in this likelihood: give it a prior in the Model."
                )
            if name not in self.fixed and name not in self._free:
                raise InputError(
                    f"The likelihood has no parameter {name!r}. The free ones are {', '.join(self._free)}."
                )
        if lacking := [name for name in self._free if name not in parameters and name not in self._truth]:
            raise InputError(
                f"The catalog has no true {', '.join(lacking)}: give a value, or fix it in the Model's priors."
            )
        return [parameters[name] if name in parameters else self._truth[name] for name in self._free]

    def __call__(self, parameters: Mapping[str, ArrayLike]) -> Array | float:
        """The log-likelihood.

        Parameters
        ----------
        parameters : mapping of str to float or array
            Arrays are broadcast against each other. A free parameter that is left out takes its simulated truth.

        Returns
        -------
        float or numpy.ndarray
            ln L up to a constant, in the arrays' shape. It is minus infinity outside the priors.

        Raises
        ------
        InputError
            If a parameter is unknown or fixed at another value, or a free one has neither a value nor a truth.
        """
        given = np.broadcast_arrays(*self._values(parameters))
        points, priors = np.array(given, float).reshape(len(given), -1), self.hypermodel.all_priors
        low, high = np.array([(priors[name].low, priors[name].high) for name in self._free]).T[..., None]
        inside = ((low <= points) & (points <= high)).all(axis=0)
        result = np.full(len(inside), -np.inf)
        if inside.any():
            marginal, values = (
                self._marginal,
                dict(zip(self._free, np.ascontiguousarray(points[:, inside]), strict=True)),
            )
            step, sampled = marginal.steps([self.catalog.n_bright])[-1], {x: values[x] for x in self.hypermodel.free}
            with one_thread():
                result[inside] = marginal.parts(sampled, (0, step))[0]
                if len(sampled) < len(values):
                    result[inside] += marginal.log_rate_given_point(values, step)
        return result.reshape(given[0].shape) if given[0].ndim else float(result[0])

    def to_bilby(self) -> tuple[Any, Any]:
        """The same, for bilby's samplers: ``bilby.run_sampler(*likelihood.to_bilby())``.

        Returns
        -------
        bilby.Likelihood, bilby.core.prior.PriorDict
        """
        from siren_dist.library.for_bilby import BilbyLikelihood, bilby_priors

        priors = {name: self.hypermodel.all_priors[name] for name in self._free}
        return BilbyLikelihood(self, self._free), bilby_priors(priors, self.parameters)

    def _facts(self) -> Mapping[str, Any]:
        facts = {"events": self.catalog.n_bright if self.mergers != "all" else len(self.catalog)}
        return facts | {"counterpart": self.label, "mergers": self.mergers, "free": ", ".join(self._free)}

    def _table(self) -> "pd.DataFrame":
        import pandas as pd

        rows = {
            name: (self.parameters[name].long_name, self.parameters[name].units, str(prior.spec), self._truth.get(name))
            for name, prior in self.hypermodel.all_priors.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index", columns=["meaning", "unit", "prior", "truth"])

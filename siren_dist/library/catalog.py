"""`Catalog`: the events, with the selection that found them."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from siren_dist.choices.limits import MERGERS, check_mergers
from siren_dist.constants import Array, InputError
from siren_dist.inference.census import Thresholds
from siren_dist.inference.engine import Engine, FitSettings
from siren_dist.inference.model import Hypermodel
from siren_dist.library.display import Shown
from siren_dist.library.model import Model
from siren_dist.library.workers import Workers
from siren_dist.status import Status

if TYPE_CHECKING:
    import pandas as pd

SAMPLE_COLUMNS = ("mass_1", "mass_2", "luminosity_distance", "theta_jn")


class Catalog(Shown, ABC):
    """The events, with the selection that found them. `simulate`, `read_events` and `open_catalog` give one.

    Its events are those whose data it holds, in order: the bright ones, and with ``mergers="all"`` the dark ones among
    them. ``len(catalog)`` counts those, and ``catalog[:10]`` is the catalog of the first ten.

    Attributes
    ----------
    mergers : str
        What it holds of the waves with no counterpart: nothing (``"bright"``), their number (``"counted"``) or their
        data (``"all"``).
    n_bright : int
        The events with a counterpart and a redshift.
    truth : dict of str to float, or None
        Of a simulated catalog: the value of each parameter.
    sources : pandas.DataFrame or None
        Of a simulated catalog: each event's true parameters, in the store's names and units.
    """

    mergers: str
    truth: Mapping[str, float] | None
    realization: int  # it names the streams of random numbers of its fits

    @property
    def sources(self) -> "pd.DataFrame | None":
        return None

    @property
    @abstractmethod
    def n_bright(self) -> int: ...

    @abstractmethod
    def __len__(self) -> int: ...

    def __getitem__(self, events: slice | int) -> "Catalog":
        """A choice by anything but the order of arrival would be a selection that no fit knows of."""
        if isinstance(events, int | np.integer):
            first = range(len(self))[events]
            return self._between(first, first + 1)
        if not isinstance(events, slice) or events.step not in (None, 1):
            raise InputError(
                "A catalog can be cut only into runs of events, as in catalog[:10]. Any other choice of events is a "
                "selection of its own, which would bias the fit."
            )
        first, end, _ = events.indices(len(self))
        return self if (first, end) == (0, len(self)) else self._between(first, max(first, end))

    @abstractmethod
    def _between(self, first: int, end: int) -> "Catalog":
        """The events from `first` up to `end`. Their observing time is unknown."""

    @abstractmethod
    def posteriors(self) -> "list[pd.DataFrame]":
        """Equally weighted samples of each event's posterior, as gwpopulation and its peers take them.

        Returns
        -------
        list of pandas.DataFrame
            With `mass_1` and `mass_2` (Msun, detector frame), `luminosity_distance` (Mpc), `theta_jn` (rad), and
            `prior`: the sampling prior's density in those masses and that distance, up to a factor for each event.
        """

    @abstractmethod
    def injections(self) -> "pd.DataFrame":
        """Simulated sources whose waves were detected, whether or not they had a counterpart.

        For an isotropic population of density p in the two masses and the distance, the sum of p / `draw_density` is
        the probability that a wave is detected.

        Returns
        -------
        pandas.DataFrame
            With the four columns of `posteriors`, and `draw_density`: the draws' density in the masses and the
            distance, times the number drawn, and times their density in orientation over an isotropic one.
        """

    @abstractmethod
    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the catalog as a store, for `open_catalog`.

        Parameters
        ----------
        path : path
            It must not exist yet.

        Returns
        -------
        pathlib.Path
        """

    # What a fit asks of a catalog. A selection term is an epoch of a survey, or an observing run of real events.

    fit_settings = FitSettings()

    @abstractmethod
    def is_bright(self) -> np.ndarray:
        """Whether each of its events, in their order, has a counterpart."""

    def suited(self, model: Model) -> Model:
        """The model, with the defaults that depend on the events."""
        return model

    def chosen_mergers(self, model: Model, mergers: str | None) -> str:
        """The value of `mergers` for a fit of this model, which is the catalog's own by default."""
        chosen = mergers or self.mergers
        check_mergers(chosen)
        if MERGERS.index(chosen) > MERGERS.index(self.mergers):
            raise InputError(f"This catalog was made with mergers={self.mergers}: simulate it with mergers={chosen}.")
        return chosen

    @abstractmethod
    def hypermodel(self, model: Model, mergers: str) -> Hypermodel:
        """`model.hypermodel` for these events, or an InputError if the model cannot explain them."""

    @abstractmethod
    def prepared(self, model: Hypermodel, engine: Engine) -> Sequence[Any]:
        """What `engine.prepare` makes of each bright event, up to the first that has no posterior."""

    @abstractmethod
    def selections(self, model: Hypermodel, engine: Engine) -> Sequence[Any]:
        """Each selection term."""

    @abstractmethod
    def dark_counts(self) -> Array:
        """The waves with no counterpart, in each selection term."""

    @abstractmethod
    def dark_events(self, model: Hypermodel) -> Sequence[Any]:
        """Their tables, in order."""

    @abstractmethod
    def observing_years(self) -> Array | None:
        """Those of each selection term, if they were fixed in advance and are known."""

    @property
    @abstractmethod
    def thresholds(self) -> Sequence[Thresholds]:
        """Those that each selection term's events have of their own."""

    @property
    def true_laws(self) -> Mapping[str, Any]:
        """The recipes of the simulated models, by key, for figures that show the truth."""
        return {}

    def true_values(self) -> Mapping[str, float]:
        """`truth`, with the parameters that the simulation had no need to name."""
        return {}

    def doubted(self, status: Status, engine: Engine) -> Status:
        """A fit's status, with any doubt about the events' posteriors."""
        return status

    @property
    def workers(self) -> Workers | None:
        """Those among whom a large fit is spread."""
        return None

    def redshifts(self) -> Array:
        """The events' redshifts where they are known, for the ranges of figures."""
        return np.zeros(0)

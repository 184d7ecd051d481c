"""What the driver needs of an experiment: independent rows, and the work that they share.

    driver:   Experiment(...)                      checks the input, before any work or any store
    either:   check()                              the rest of the checks
    workers:  shared = {name: job()}               once a sweep for equal jobs
              static(shared)                       once a store
              common(row, shared)                  once a sweep for equal `common_key`
              compute(row, shared, common)         each missing row
              resumed(...), part(...).compute(...) each stored row that lacks fits

An experiment knows neither Dask nor Zarr. It is pickled to the workers once.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from siren_dist.io.store.schema import Labels, Meaning, Row, Static
from siren_dist.library.jobs import Job
from siren_dist.status import Status

Shared = Mapping[str, Any]


class Experiment(ABC):
    """Subclasses raise InputError in `__init__`, give `compute`, and override what else they need."""

    axis = "realization"  # the dimension that rows run along; with "event" there is one realization
    resumed_from: tuple[str, ...] = ()  # the stored arrays that `resumed` takes, by the start of "group/name"

    def make_room(self) -> None:
        """Find the sizes that may need detection tables. That is slow, so it comes after every check of the keys."""
        return None

    def check(self) -> None:
        """The checks that need compiled code. A local worker has that at hand sooner than the driver."""
        return None

    @property
    def rows(self) -> int:
        return 1

    def coordinates(self) -> dict[str, Any]:
        """Labels (a list) or the size (an integer) of dimensions. Shorter rows are padded with NaN.

        A dimension that is not named here takes its size from the first row, and no row may be longer.
        """
        return {}

    def meanings(self) -> dict[str, Meaning]:
        """Hyperparameters, and variables that `io.schema` lacks. NAME_peak and its kin follow from NAME."""
        return {}

    def attributes(self) -> dict[str, Any]:
        """Further root attributes of the store. What is not text or a number is kept as JSON text."""
        return {}

    def fingerprint(self) -> dict[str, str]:
        """What the results depend on beside the configuration, such as ``{"samples": file_digest(path)}``."""
        return {}

    def notes(self) -> list[str]:
        """Lines to print before the work starts."""
        return []

    def row_bytes(self) -> int:
        """About how much one row stores, to size the chunks and to refuse what cannot fit the disk."""
        return 100_000

    def worker_bytes(self) -> int:
        """About how much memory a worker needs, to refuse what cannot fit."""
        return 500_000_000

    @property
    def spreads(self) -> bool:
        """Whether one row is work for many workers. `shared` then holds a `workers.Workers` too."""
        return False

    @property
    def rehearsals(self) -> tuple[str, ...]:
        """The stages of `library.rehearsal` whose kernels a row needs, the longest to compile first."""
        return ()

    def shared(self) -> dict[str, Job]:
        """Work that every row needs. An InputError raised in it ends the run before a store is made."""
        return {}

    def static(self, shared: Shared) -> Static:
        """Whole groups that belong to no row, such as the injections."""
        return {}

    def common_key(self) -> Any:
        """Everything that `common` depends on, or None if nothing is to be shared across a sweep."""
        return None

    def common(self, row: int, shared: Shared) -> Any:
        """The part of a row that other jobs of a sweep may have too. `compute` must not change it."""
        return None

    @abstractmethod
    def compute(self, row: int, shared: Shared, common: Any) -> Row:
        """``{group: {name: (dimensions, values)}}``, without the dimensions `realization` and `axis`.

        Values are text or numbers; float32 stays so, and other numbers are stored as float64.
        """

    def failed(self, status: Status) -> Row:
        """The row to store when `common` or `compute` raised."""
        return {"summary": {"status": ((), str(status)), "traceback": ((), status.traceback)}}

    @property
    def grid_keys(self) -> dict[str, str]:
        """If a store can gain fits: the dimensions of the EM model and of the size, each with its key."""
        return {}

    def part(self, labels: Labels) -> "Experiment":
        """The same experiment, with only the fits that have these labels along `grid_keys`."""
        return self

    def resumed(self, common: Any, stored: Row) -> tuple["Experiment", Any]:
        """The experiment and the `common` whose fits are of this stored row, which another release may have made."""
        return self, common

    def contradiction(self, row: int, stored: Row) -> str | None:
        """For a store that has lost its record: what shows that this row is of another study, if anything does."""
        return None

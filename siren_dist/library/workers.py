"""Who computes the pieces of one large realization. Any number of workers gives the same numbers."""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.samplers.base import LogLikelihood

WORKERS = "workers"  # its name among an experiment's shared results, if the driver gives one
_POINTS_A_PIECE = 64  # the lattice of black holes sums as many abreast, so fewer would cost as much

Piece = dict[str, np.ndarray]  # the result of one: plain arrays, since they may be kept in a store


class Workers:
    """This process alone. The driver's subclass uses the cluster, and keeps the results until the row is stored."""

    def map(
        self, task: str, key: str, function: Callable[..., Piece], pieces: Sequence[tuple[Any, ...]]
    ) -> list[Piece]:
        """``function(*piece)`` for each piece. `task` is for the progress line, and `key` names these very results."""
        return [function(*piece) for piece in pieces]

    def sharing(self, value: Any) -> AbstractContextManager[Callable[[], Any]]:
        """A small stand-in for a large value, which gives that value when a piece calls it."""
        return nullcontext(lambda: value)


def _evaluate(shared: Callable[[], LogLikelihood], values: Mapping[str, Array], cuts: Sequence[int]) -> Piece:
    return {"log_likelihood": shared()(values, cuts)}


@contextmanager
def spread_likelihood(workers: Workers, task: str, key: str, log_likelihood: LogLikelihood) -> Iterator[LogLikelihood]:
    """The same likelihood, with its points in pieces. A sampler that starts again asks for the same ones, and so
    catches up from what the workers have kept.
    """
    calls = 0

    def spread(values: Mapping[str, Array], cuts: Sequence[int]) -> Array:
        nonlocal calls
        table = np.array([np.atleast_1d(each) for each in values.values()], float)
        calls += table.shape[1]
        pieces = [
            (shared, dict(zip(values, table[:, start : start + _POINTS_A_PIECE], strict=True)), cuts)
            for start in range(0, table.shape[1], _POINTS_A_PIECE)
        ]
        digest = hashlib.sha256(repr((key, list(values), [int(cut) for cut in cuts])).encode() + table.tobytes())
        said = f"{task}, {cuts[-1] - 1:,} mergers in, {calls:,} points"
        done = workers.map(said, digest.hexdigest()[:32], _evaluate, pieces)
        return np.hstack([piece["log_likelihood"] for piece in done])

    with workers.sharing(log_likelihood) as shared:
        yield spread

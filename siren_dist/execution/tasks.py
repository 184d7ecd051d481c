"""What runs on the workers. BLAS gets one thread, so that any cluster gives the same bits."""

import pickle
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any

import cloudpickle
from distributed import WorkerPlugin, get_worker, worker_client

from siren_dist import __version__
from siren_dist.constants import InputError
from siren_dist.execution.identity import Keys
from siren_dist.execution.own_code import check_code
from siren_dist.execution.rows import RowPlan
from siren_dist.execution.workers import ClusterWorkers
from siren_dist.experiments.base import Experiment, Job
from siren_dist.io.store.blocks import Column, write_rows
from siren_dist.io.store.schema import Row
from siren_dist.library.workers import WORKERS
from siren_dist.numerics.threads import one_thread
from siren_dist.status import Status

Pickles = Mapping[str, bytes]
Members = dict[int, tuple[Experiment, RowPlan, dict[str, Any]]]


class Context(WorkerPlugin):
    """The experiments and their shared results, which the scheduler hands to each worker as it joins.

    So a row's task depends on no other task: it can go to any idle worker, and the death of a worker never
    takes the shared work with it.
    """

    def __init__(self, name: str, members: Mapping[int, tuple[bytes, bytes, Pickles]], code: Keys) -> None:
        """Each member is a run's experiment, its `RowPlan` and its shared results. `code` is for `check_code`."""
        self.name, self.members, self.code = name, members, code

    @cached_property
    def loaded(self) -> Members:
        """Unpickled by the first task, since the imports would stall the worker's event loop."""
        distinct = {data for _, _, shared in self.members.values() for data in shared.values()}
        results = {data: pickle.loads(data) for data in distinct}
        members = {
            number: (
                pickle.loads(experiment),
                pickle.loads(plan),
                {name: results[data] for name, data in shared.items()},
            )
            for number, (experiment, plan, shared) in self.members.items()
        }
        check_code(self.code)
        return members


def check_worker(version: str, lock: Path, code: Keys) -> None:
    """A worker must run the driver's code, and see the driver's files."""
    if version != __version__:
        raise InputError(f"A worker has siren_dist {__version__} and the driver {version}: install the same.")
    if not lock.exists():
        raise InputError(f"The workers cannot see {lock.parent}: put `store` on a file system that they share.")
    check_code(code)


@one_thread()
def check_experiment(experiment: bytes) -> None:
    pickle.loads(experiment).check()


@one_thread()
def rehearse(stage: str) -> None:
    from siren_dist.library import rehearsal  # which loads Numba, as the driver need not

    rehearsal.rehearse(stage)


@one_thread()
def run_job(job: bytes) -> bytes:
    """The result stays pickled, since the driver only passes it on."""
    loaded: Job = pickle.loads(job)
    return cloudpickle.dumps(loaded.function(*loaded.args))


@one_thread()
def static_groups(experiment: bytes, shared: Pickles) -> Any:
    return pickle.loads(experiment).static({name: pickle.loads(data) for name, data in shared.items()})


@one_thread()
def compute_rows(works: bytes, context: str) -> dict[tuple[int, int], bytes]:
    """Each of the `works` is a row, with the numbers of the runs that lack it. The results go by row and number.

    They are pickled, since Dask takes milliseconds to size and to send a hundred small arrays.
    """
    return {
        (row, n): pickle.dumps(each)
        for row, numbers in pickle.loads(works)
        for n, each in _compute_row(row, numbers, context).items()
    }


def _compute_row(row: int, numbers: Sequence[int], context: str) -> dict[int, Row]:
    """One row of each of several runs, which have its `common` part in common.

    Only an error of the experiment's own makes a failed row. One of the cluster's leaves the row to be done.
    """
    plugins = get_worker().plugins
    members: Members = plugins[context].loaded  # type: ignore[attr-defined]
    common: list[Any] = []
    rows = {}
    for number in numbers:
        experiment, plan, shared = members[number]
        with worker_client() if experiment.spreads else nullcontext() as client:
            if client:
                shared = shared | {WORKERS: ClusterWorkers(client, plan.layout.path, row, lambda: context in plugins)}
            try:
                common = common or [experiment.common(row, shared)]
                rows[number] = plan.compute(experiment, row, shared, common[0])
            except Exception as error:
                rows[number] = plan.failed(experiment, Status.of_error(error))
    return rows


def write_block(plan: bytes, results: Sequence[Mapping[tuple[int, int], bytes]]) -> dict[str, Column]:
    """`plan` is the layout, the block, the run's number, its rows among `results`, and those that killed their workers.

    What is pickled, Dask need not search for futures.
    """
    layout, block, number, computed, lost = pickle.loads(plan)
    found = {key: data for result in results for key, data in result.items()}
    return write_rows(layout, block, {row: pickle.loads(found[row, number]) for row in computed} | lost)

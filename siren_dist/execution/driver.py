"""Feed the missing rows of one or more runs to a cluster, and have its workers store them.

A task computes a group of rows, each for all the runs that have its catalog in common. They stay on the
workers until their block is full or `FLUSH_SECONDS` have passed, and then one task writes them. Only a window
of tasks is in the scheduler at a time, so the driver's memory does not grow with the study.
"""

import itertools
import pickle
import queue
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import cloudpickle
import numpy as np
from distributed import Future, KilledWorker

from siren_dist import __version__
from siren_dist.constants import InputError
from siren_dist.execution import pieces, tasks
from siren_dist.execution.cluster import Cluster
from siren_dist.execution.progress import Progress
from siren_dist.execution.runs import KILLED, Run
from siren_dist.execution.workers import Stopped
from siren_dist.io.store.schema import CODE_OF, Row

FLUSH_SECONDS = 25.0
_BATCH = 32  # tasks submitted at once, at least: a call costs the scheduler more than a task does
_TASK_SECONDS, _MOST_ROWS = 30.0, 50  # of one task; with the wait for a flush, a kill loses under a minute
_ATTEMPTS = 2  # at a task that Dask has given up because its workers kept dying, or has dropped
_WORKERS_A_ROW = 16  # that a row which spreads keeps busy

Work = tuple[int, tuple[int, ...]]  # a row, and the numbers of the runs that lack it


@dataclass
class _Block:
    """The rows of one block of one store that are not yet on disk."""

    awaited: int
    computed: dict[int, Future] = field(default_factory=dict)
    lost: dict[int, Row] = field(default_factory=dict)
    since: float = 0.0
    writing: bool = False
    failed_writes: int = 0


def _work(runs: Sequence[Run]) -> Iterator[Work]:
    """The runs take turns, a block at a time."""
    keys: list[Any] = []
    groups: list[list[int]] = []
    for number in sorted(range(len(runs)), key=lambda number: -runs[number].experiment.row_bytes()):
        key = runs[number].experiment.common_key()
        if key is None or key not in keys:
            keys.append(key)
            groups.append([])
        groups[-1 if key is None else keys.index(key)].append(number)

    def blocks(group: list[int]) -> Iterator[list[Work]]:
        step = runs[group[0]].store.layout.block
        for start in range(0, max(len(runs[number].todo) for number in group), step):
            live = [(number, runs[number].todo) for number in group if runs[number].error is None]
            rows = [
                (row, tuple(n for n, todo in live if row < len(todo) and todo[row]))
                for row in range(start, start + step)
            ]
            yield [work for work in rows if work[1]]

    for turn in itertools.zip_longest(*map(blocks, groups), fillvalue=[]):
        yield from itertools.chain(*turn)


class Driver:
    """Afterwards each run has either an `error`, or nothing left in `todo`."""

    def __init__(self, runs: Sequence[Run], cluster: Cluster, progress: Progress) -> None:
        self._runs, self._cluster, self._client, self._progress = (
            list(runs),
            cluster,
            cluster.client,
            progress,
        )
        self._name = f"siren_dist-{uuid.uuid4().hex[:8]}"
        self._events: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._running: set[Future] = set()
        self._blocks: dict[tuple[int, int], _Block] = {}  # by run and block
        self._serial = itertools.count()
        self._left = sum(int(run.todo.sum()) for run in runs)
        self._last_watch = 0.0
        self._started, self._finished, self._unsent = 0.0, 0, 0  # the last two count rows
        self._large: dict[Work, None] = {}  # the rows under way that spread over the workers

    @staticmethod
    def workers_wanted(runs: Sequence[Run]) -> int:
        """The most that the missing rows can keep busy."""
        return max(sum(int(run.todo.sum()) * (_WORKERS_A_ROW if run.experiment.spreads else 1) for run in runs), 1)

    def run(self) -> None:
        context = self._prepare()
        self._rehearse()
        try:
            self._register(context)
            self._compute()
        finally:
            leaving = threading.Thread(target=self._unregister, daemon=True)
            leaving.start()
            leaving.join(5)  # the scheduler may be gone

    def _unregister(self) -> None:
        """Large rows that are under way end at this, also on a cluster that outlives the run."""
        with suppress(Exception):
            self._client.unregister_worker_plugin(self._name)

    def _follow(self, future: Future, then: Callable[[Future], None]) -> None:
        def finish() -> None:
            self._running.discard(future)
            then(future)

        self._running.add(future)
        future.add_done_callback(lambda _: self._events.put(finish))

    def _key(self, kind: str) -> tuple[str, int]:
        return f"{kind}-{self._name[-8:]}", next(self._serial)

    def _spreading(self, work: Work) -> list[Run]:
        return [self._runs[number] for number in work[1] if self._runs[number].experiment.spreads]

    def _within(self) -> str:
        """How far the oldest of the large rows has come."""
        for work in self._large:
            said = [text for run in self._spreading(work) if (text := pieces.progress_of(run.path, work[0]))]
            return f"number {work[0]}: {said[-1] if said else 'starting'}"
        return ""

    def _rows_a_task(self) -> int:
        """One at first, until their cost is known; and one at the end, so that all the workers finish together."""
        threads = max(self._cluster.threads, 1)
        each_second = self._finished / (threads * (time.monotonic() - self._started) + 1e-3)
        return max(min(int(_TASK_SECONDS * each_second), _MOST_ROWS, self._unsent // (4 * threads)), 1)

    def _next(self, work: Iterator[Work], room: int) -> list[list[Work]]:
        """The rows of the next tasks. A large row holds its events in memory and frees its worker, so few may start."""
        taken: list[list[Work]] = []
        any_large = any(run.experiment.spreads for run in self._runs)
        while len(taken) < room and len(self._large) <= self._cluster.threads // _WORKERS_A_ROW:
            if not (works := list(itertools.islice(work, 1 if any_large else self._rows_a_task()))):
                break
            taken.append(works)
            self._unsent -= len(works)
            if any_large and self._spreading(works[0]):
                self._large[works[0]] = None
        return taken

    def _handle_events(self) -> None:
        """Wait a moment for something to finish, and deal with all that has."""
        if time.monotonic() - self._last_watch > 1:
            self._last_watch = time.monotonic()
            self._cluster.watch(self._left * (_WORKERS_A_ROW if self._large else 1))
            self._progress.show(self._left, self._cluster.threads, within=self._within())
        with suppress(queue.Empty):
            self._events.get(timeout=0.25)()
            for _ in range(self._events.qsize()):
                self._events.get_nowait()()

    def _call_all(self, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Each ``(function, *arguments)`` on a worker: its result, or its exception."""
        results: list[Any] = [None] * len(calls)

        def submit(index: int, attempt: int) -> None:
            function, *arguments = calls[index]
            future = self._client.submit(partial(function, *arguments), key=self._key(function.__name__))
            self._follow(future, partial(collect, index, attempt))

        def collect(index: int, attempt: int, future: Future) -> None:
            if future.status in ("lost", "pending"):
                return self._follow(future, partial(collect, index, attempt))
            try:
                results[index] = future.result()
            except Exception as error:
                results[index] = error
                if isinstance(error, KilledWorker) and attempt < _ATTEMPTS:
                    submit(index, attempt + 1)

        for index in range(len(calls)):
            submit(index, 1)
        while self._running:
            self._handle_events()
        return results

    def _prepare(self) -> tasks.Context:
        """Do the shared work, once for equal jobs, and only then make or extend each store."""
        runs = self._runs
        lock = runs[0].path.with_name(runs[0].path.name + ".lock")
        code = {key: x for run in runs for key, x in run.study.identity.keys.items() if key.startswith(CODE_OF)}
        if isinstance(fault := self._call_all([(tasks.check_worker, __version__, lock, code)])[0], Exception):
            raise (
                fault if isinstance(fault, InputError) else InputError(f"The workers cannot run siren_dist: {fault}")
            )

        for run in runs:
            if not run.checked:
                run.error = self._call_all([(tasks.check_experiment, cloudpickle.dumps(run.experiment))])[0]

        wanted = [{} if run.error else run.experiment.shared() for run in runs]
        distinct: list[Any] = []
        places = [{name: _place(job, distinct) for name, job in jobs.items()} for jobs in wanted]
        results = self._call_all([(tasks.run_job, cloudpickle.dumps(job)) for job in distinct])
        members = {}
        for number, run in enumerate(runs):
            shared = {name: results[place] for name, place in places[number].items()}
            run.error = next((result for result in shared.values() if isinstance(result, Exception)), run.error)
            if run.error is None:
                members[number] = (cloudpickle.dumps(run.experiment), shared)

        fresh = [number for number in members if runs[number].needs_static]
        statics = dict(zip(fresh, self._call_all([(tasks.static_groups, *members[n]) for n in fresh]), strict=True))
        opened = {}
        for number, (experiment, shared) in members.items():
            try:
                if isinstance(statics.get(number), Exception):
                    raise statics[number]
                runs[number].open(statics.get(number))
                opened[number] = (experiment, pickle.dumps(runs[number].plan()), shared)
            except Exception as error:
                runs[number].error = error
        return tasks.Context(self._name, opened, code)

    def _rehearse(self) -> None:
        """Share out the compiling. That only saves time, so a fault in it is left for the rows to meet."""
        stages = dict.fromkeys(stage for run in self._runs if not run.error for stage in run.experiment.rehearsals)
        if self._cluster.threads > 1:
            self._call_all([(tasks.rehearse, stage) for stage in stages])

    def _register(self, context: tasks.Context) -> None:
        for _ in range(5):
            with suppress(OSError):  # a worker died just then
                self._client.register_plugin(context)
                return
        self._client.register_plugin(context)

    def _compute(self) -> None:
        numbers = [number for number, run in enumerate(self._runs) if run.error is None]
        work = ((row, tuple(numbers[k] for k in group)) for row, group in _work([self._runs[n] for n in numbers]))
        self._left = sum(int(self._runs[number].todo.sum()) for number in numbers)
        self._progress.start(self._left)
        self._started, self._unsent = time.monotonic(), sum(1 for _ in _work([self._runs[n] for n in numbers]))
        while True:
            room = 4 * self._cluster.threads + 2 * _BATCH - len(self._running)
            if room >= _BATCH:
                self._submit(self._next(work, room), 1)
            self._flush()
            if not self._running:
                return self._progress.show(self._left, self._cluster.threads, final=True)
            self._handle_events()

    def _block(self, number: int, row: int) -> _Block:
        run = self._runs[number]
        size = run.store.layout.block
        key = (number, row // size)
        if key not in self._blocks:
            self._blocks[key] = _Block(int(run.todo[key[1] * size :][:size].sum()))
        return self._blocks[key]

    def _submit(self, groups: Sequence[Sequence[Work]], attempt: int) -> None:
        if not groups:
            return
        keys = [self._key("row") for _ in groups]
        futures = self._client.map(tasks.compute_rows, list(map(pickle.dumps, groups)), key=keys, context=self._name)
        for works, future in zip(groups, futures, strict=True):
            self._follow(future, partial(self._on_rows, works, attempt))

    def _on_rows(self, works: Sequence[Work], attempt: int, future: Future) -> None:
        """After a death the rows go on alone, so that one which kills its workers takes no other with it."""
        error = _error_of(future)
        if isinstance(error, KilledWorker | Stopped) and attempt < _ATTEMPTS:
            return self._submit([[work] for work in works], attempt + 1)
        if isinstance(error, Stopped):
            error = InputError("The scheduler dropped the work. Run the same command again to resume.")
        self._finished += len(works)
        for work in works:
            self._on_row(work, future, error)

    def _on_row(self, work: Work, future: Future, error: BaseException | None) -> None:
        row, numbers = work
        self._large.pop(work, None)
        for number in numbers:
            run = self._runs[number]
            if error and not isinstance(error, KilledWorker):
                run.error = run.error or error
            self._left -= 1
            block = self._block(number, row)
            block.awaited -= 1
            if not (block.computed or block.lost):
                block.since = time.monotonic()
            if error:
                block.lost[row] = run.plan().failed(run.experiment, KILLED)
            else:
                block.computed[row] = future

    def _flush(self) -> None:
        for (number, index), block in list(self._blocks.items()):
            run = self._runs[number]
            waiting = block.computed or block.lost
            if block.writing:
                continue
            if run.error or not (waiting or block.awaited):
                del self._blocks[number, index]
            elif waiting and (not block.awaited or time.monotonic() - block.since > FLUSH_SECONDS):
                try:
                    run.lock.check()
                except InputError as error:
                    run.error = error
                    continue
                plan = pickle.dumps((run.store.layout, index, number, list(block.computed), block.lost))
                arguments = plan, list(dict.fromkeys(block.computed.values()))
                future = self._client.submit(tasks.write_block, *arguments, key=self._key("write"), priority=1)
                self._follow(future, partial(self._on_write, number, block, list(block.computed), block.lost))
                block.computed, block.lost, block.writing = {}, {}, True

    def _on_write(self, number: int, block: _Block, computed: list[int], lost: dict[int, Row], future: Future) -> None:
        """If a death took the rows, they are computed again; but not the lost ones, which may have caused it."""
        run, rows = self._runs[number], [*computed, *lost]
        if future.status in ("lost", "pending"):  # its worker has just died, and Dask writes the rows again
            return self._follow(future, partial(self._on_write, number, block, computed, lost))
        try:
            run.store.finish_write(rows[0] // run.store.layout.block, future.result())
            run.todo[np.array(rows)] = False
            for row in rows:
                pieces.clear(run.path, row)
        except Exception as error:
            block.failed_writes += 1
            if isinstance(error, KilledWorker) and block.failed_writes <= _ATTEMPTS:
                block.lost |= lost
                block.awaited += len(computed)
                self._left += len(computed)
                self._submit([[(row, (number,))] for row in computed], 1)
            else:
                run.error = run.error or error
        block.writing = False


def _place(job: Any, distinct: list[Any]) -> int:
    """Where `job` stands among the distinct ones, to which it is added if it is new."""
    for place, other in enumerate(distinct):
        with suppress(ValueError):  # arrays among the arguments have no single truth value
            if job == other:
                return place
    distinct.append(job)
    return len(distinct) - 1


def _error_of(future: Future) -> BaseException | None:
    if future.status == "cancelled":
        return Stopped()
    return future.exception() if future.status == "error" else None

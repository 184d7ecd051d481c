"""One row that spreads over the workers: the same numbers, progress within it, and little lost to a kill."""

import os
import pickle
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, Future

from siren_dist import open_study
from siren_dist.execution.pieces import KeptPieces, progress_of, shared_through_file, work_folder
from siren_dist.execution.workers import ClusterWorkers, Stopped
from siren_dist.library.jobs import random_stream
from siren_dist.library.workers import WORKERS, spread_likelihood
from tests.commands import finish, started
from tests.execution.toy import Toy, log

ROUNDS, POINTS = 12, 512


def slow_likelihood(values, cuts):
    log("piece", cuts[-1])
    time.sleep(0.08)
    return np.sin(values["x"])[None] * cuts[-1]


def walk(log_likelihood):
    """As in a sampler, each batch depends on the one before."""
    x = random_stream(0, "start").random(POINTS)
    for step in range(1, ROUNDS + 1):
        x = x + log_likelihood({"x": x}, (0, step))[0]
    return x


class Large(Toy):
    spreads = True

    def compute(self, row, shared, common):
        with spread_likelihood(shared[WORKERS], "walking", "walk", slow_likelihood) as spread:
            return super().compute(row, shared, common) | {"dark": {"x": (("dark_event",), walk(spread))}}


def test_a_large_row_uses_both_workers_and_goes_on_after_a_kill(tmp_path):
    (tmp_path / "large.yaml").write_text(f"experiment: {__name__}:Large\nreport: false\ncluster:\n  dashboard: null\n")
    words, store = ("experiment=large.yaml", "realizations=1", "cluster.workers=2", "store=s.zarr"), tmp_path / "s.zarr"
    with started(tmp_path, *words, TOY_LOG=tmp_path / "first.log") as process:
        while len(list(work_folder(store, 0).glob("*/*.npz"))) < 5:
            assert process.poll() is None, process.communicate()
            time.sleep(0.02)
        assert progress_of(store, 0).startswith("walking")
        os.killpg(process.pid, signal.SIGKILL)
    with started(tmp_path, *words, TOY_LOG=tmp_path / "second.log") as process:
        finish(process)
    pieces = [line.split() for line in (tmp_path / "second.log").read_text().splitlines() if line.startswith("piece")]
    assert min(int(step) for _, step, _ in pieces) > 5 and len({worker for _, _, worker in pieces}) == 2
    alone = walk(lambda values, cuts: np.sin(values["x"])[None] * cuts[-1])
    np.testing.assert_array_equal(open_study(store)["dark"]["x"][0], alone)
    assert not work_folder(store, 0).exists()


class Trap:
    def __init__(self, file):
        self.file = file

    def __reduce__(self):
        return Path.touch, (self.file,)


def test_kept_pieces_that_are_pickled_or_damaged_are_passed_over(tmp_path):
    KeptPieces(tmp_path, 0).keep("key", {3: {"x": np.arange(2.0), "seen": np.array(True)}})
    (sound,) = work_folder(tmp_path, 0).glob("*/*.npz")
    trap, data = Trap(tmp_path / "sprung"), sound.read_bytes()
    np.savez(sound.with_name("key.objects.npz"), **{"1/x": np.array([trap])})
    sound.with_name("key.pickled.npz").write_bytes(pickle.dumps(trap))
    sound.with_name("key.torn.npz").write_bytes(data[: len(data) // 2])
    sound.with_name("key.flipped.npz").write_bytes(data.replace(b"3/", b"4/").replace(b"\xf0?", b"\xf0@"))
    np.testing.assert_equal(KeptPieces(tmp_path, 0).read("key"), {3: {"x": [0.0, 1.0], "seen": True}})
    assert not trap.file.exists()


def test_a_shared_value_lies_outside_the_store_and_is_not_loaded_once_it_has_changed(tmp_path):
    trap = Trap(tmp_path / "sprung")
    with shared_through_file(tmp_path / "s.zarr", [1, 2]) as shared:
        (file,) = tmp_path.glob(".s.zarr.shared/*")
        file.write_bytes(pickle.dumps(trap))
        with pytest.raises(OSError, match="has changed"):
            shared()
    assert not trap.file.exists() and not file.exists()


def faulty(x):
    return {"inverse": np.array(1 / x)} if x >= 0 else {"event": object()}


def test_a_pieces_own_error_is_raised_and_a_cancelled_one_is_a_stop_that_keeps_the_rest(tmp_path):
    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address="127.0.0.1:0") as client:
        workers = ClusterWorkers(client, tmp_path, 0, lambda: True)
        with pytest.raises(ZeroDivisionError):
            workers.map("task", "zero", faulty, [(0,)])
        with pytest.raises(TypeError, match="plain arrays"):
            workers.map("task", "object", faulty, [(-1,)])

        def cancel_the_rest():
            client.cancel([Future(key, client) for key in list(client.futures)])
            return True

        with pytest.raises(Stopped):
            ClusterWorkers(client, tmp_path, 0, cancel_the_rest).map("task", "key", slow, [(k,) for k in range(5)])
    assert 0 < len(KeptPieces(tmp_path, 0).read("key")) < 5


def slow(k):
    time.sleep(0.2)
    return {"k": np.array(k)}

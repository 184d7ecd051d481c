"""Stop a large realization in each stage with a real signal, resume it, and compare with an undisturbed run.

    python -m validation.stopped_run [KEY=VALUE ...]

It passes if no stop leaves a result in the store, and the last run's arrays equal the undisturbed run's bit for bit.
"""

import os
import signal
import sys
import tempfile
import time
from pathlib import Path

from siren_dist import open_study
from siren_dist.execution.pieces import progress_of
from tests.commands import finish, started, wait_for
from validation.killed_driver import same_numbers
from validation.studies import note, verdict

STUDY = ["experiment=forecast", "network=3g", "forecast.years=0.075", "mergers=all", "em_models=gaussian"]
STUDY += ["merger_rate=100", "realizations=1", "report=false", "cluster.dashboard=null"]  # enough waves to spread
# The stage, the seconds into it, and the signal: to all the command's processes as Ctrl-C is, or to the driver alone.
STOPS = [
    ("simulating", 0, os.killpg, signal.SIGINT),
    ("observing", 12, os.killpg, signal.SIGINT),
    ("observing", 3, os.kill, signal.SIGTERM),
    ("fitting", 5, os.killpg, signal.SIGTERM),
    ("fitting", 5, os.killpg, signal.SIGINT),
]
HOURS = 3600 * 3


def stop(store, words, stage, seconds, send, number):
    began = time.time()

    def has_reached_the_stage():
        told = next(store.glob("progress/checksum/0.work/progress.txt"), None)
        return told and told.stat().st_mtime > began and progress_of(store, 0).startswith(stage)

    with started(store.parent, *words, f"store={store}") as process:
        wait_for(lambda: has_reached_the_stage() or process.poll() is not None, HOURS)
        time.sleep(seconds)
        if process.poll() is not None:
            sys.exit(f"The run ended before its stop in {stage}: {process.communicate()}")
        send(process.pid, number)
        sent = time.monotonic()
        finish(process, 128 + number)
    note(f"{number.name} at '{progress_of(store, 0)}': ended in {time.monotonic() - sent:.1f} s")
    assert "summary" not in open_study(store)


def main():
    words = STUDY + sys.argv[1:]
    with tempfile.TemporaryDirectory() as folder:
        stopped, calm = Path(folder, "stopped.zarr"), Path(folder, "calm.zarr")
        for each in STOPS:
            stop(stopped, words, *each)
        for store in (stopped, calm):
            with started(folder, *words, f"store={store}") as process:
                finish(process, timeout=HOURS)
        same = same_numbers(stopped, calm)
        summary = open_study(stopped)["summary"]
        note(f"{summary['n_dark'].item():,.0f} waves with no counterpart; status {summary['status'].item()}")
    return {f"after {len(STOPS)} stops, every array equals the undisturbed run's bit for bit": same}


if __name__ == "__main__":
    raise SystemExit(verdict(main()))

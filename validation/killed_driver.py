"""Kill the driver of a real study at random moments, rerun it, and compare with an undisturbed run.

    python -m validation.killed_driver [--kills 20] [--toy]

Each run starts from what the last one left. Rows are written every 0.2 s in place of every 25 s, so that the
kills, which come after the store has first been touched, fall among the writes. Every fifth comes at any time
from the start of the process. With --toy, waits and random numbers stand in for the science.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from siren_dist import open_study
from tests.commands import TOY, assert_same_numbers, environment, siren_dist, wait_for
from validation.studies import verdict

STUDY = ["n_events=[2,3]", "em_models=neglect", "fit.effective_samples=600", "injections=1000", "report=false"]
STUDY += ["cluster.dashboard=null", "cluster.workers=2"]
HASTY = "from siren_dist.app import cli; from siren_dist.execution import driver; "
HASTY += "driver.FLUSH_SECONDS = 0.2; raise SystemExit(cli.main())"


def last_write(store):
    return max((path.stat().st_mtime_ns for path in store.glob("summary/status/c.*")), default=0)


def same_numbers(store, other):
    try:
        assert_same_numbers(store, other)
    except AssertionError as difference:
        print(difference)
        return False
    return True


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--realizations", type=int, default=600)
    parser.add_argument("--toy", action="store_true")
    options, rng = parser.parse_args(), np.random.default_rng(0)
    words = [*STUDY, f"realizations={options.realizations}"]
    settings = {"TOY_SECONDS": 0.05, "TOY_ARRAYS": 135}
    words += [TOY] * options.toy
    with tempfile.TemporaryDirectory() as name:
        folder, store = Path(name), Path(name, "killed.zarr")
        siren_dist(folder, *words, "store=calm.zarr", **settings)
        for kill in range(options.kills):
            before = last_write(store)
            command = [sys.executable, "-c", HASTY, *words, f"store={store}"]
            with subprocess.Popen(
                command, cwd=folder, env=environment(**settings), stdout=subprocess.DEVNULL
            ) as driver:
                if kill % 5:
                    wait_for(lambda before=before: last_write(store) > before or driver.poll() is not None, 600)
                time.sleep(rng.uniform(0, 1 if kill % 5 else 8))
                if driver.poll() is not None:
                    sys.exit(f"The run ended with {driver.returncode} before kill {kill + 1}: raise --realizations.")
                driver.kill()
            tree = open_study(store) if store.exists() else {}
            done = int((tree["summary"]["status"][0, 0] != "").sum()) if "summary" in tree else 0
            print(f"kill {kill + 1}: {done} realizations are stored", flush=True)
        siren_dist(folder, *words, f"store={store}", **settings)
        same = same_numbers(store, folder / "calm.zarr")
    return {f"after {options.kills} kills, every array equals the undisturbed run's bit for bit": same}


if __name__ == "__main__":
    raise SystemExit(verdict(main()))

"""Pass 100,000 realizations through the real scheduler and store, with the science replaced by waits.

    python -m validation.scheduler_load [--realizations 100000]

The toy rows have as many arrays as the default study's, but few draws. The driver's cost is CPU time, and includes
the scheduler, which runs in its process.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.meter import measure
from siren_dist import open_study
from tests.commands import TOY
from tests.execution.toy import expected
from validation.studies import note, verdict


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--realizations", type=int, default=100_000)
    parser.add_argument("--wait", type=float, default=0.002, help="seconds in each realization")
    options = parser.parse_args()
    n, words = options.realizations, (TOY, "cluster.workers=2")
    with tempfile.TemporaryDirectory() as name:
        folder, settings = Path(name), {"TOY_SECONDS": options.wait, "TOY_ARRAYS": 135}
        small = measure(folder, *words, "realizations=100", "store=small.zarr", **settings)
        large = measure(folder, *words, f"realizations={n}", "store=large.zarr", **settings)
        again = measure(folder, *words, f"realizations={n}", "store=large.zarr", **settings)
        files = sum(path.is_file() for path in (folder / "large.zarr").rglob("*"))
        start = time.process_time()
        summary = open_study(folder / "large.zarr")["summary"]
        opening = time.process_time() - start
        wanted = np.transpose([expected("lvki", 0, row) for row in range(n)])
        right = bool((summary["status"] == "ok").all()) and np.array_equal(summary["H0_peak"][0], wanted)
    each = (large.driver_cpu - small.driver_cpu) / (n - 100)
    note(f"{n:,} realizations in {large.seconds:.0f} s")
    note(f"driver: {1e3 * each:.2f} ms each, so it can feed {1 / each:.0f} workers whose tasks take 1 s")
    note(f"driver's memory: {small.driver_memory:.0f} MB at 100, {large.driver_memory:.0f} MB at {n:,}")
    note(f"workers: {1e3 * (large.worker_cpu - small.worker_cpu) / (n - 100):.2f} ms each, writing included")
    note(f"files: {files:,}, or {files / n:.2f} each; opening: {opening:.1f} s of CPU")
    note(f"checking the whole store on a rerun: {again.driver_cpu:.0f} s of CPU")
    return {"every realization is stored, with the right numbers": right}


if __name__ == "__main__":
    raise SystemExit(verdict(main()))

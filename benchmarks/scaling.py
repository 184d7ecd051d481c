"""How a study scales with workers and with realizations, and what it costs to start. Run it on an idle machine.

    python -m benchmarks.scaling

The speed-up is for the default study. The growth from 100 to 1000 realizations is for a study with the same
arrays and at most 3 events, where the machinery weighs most. Start-up is measured by a run of two realizations.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.meter import measure
from tests.commands import environment
from validation.studies import note, verdict

LIGHT = ("n_events=[2,3]", "fit.effective_samples=600", "cluster.workers=2")
OPEN = (
    "import time, xarray, zarr, siren_dist.io.store.opening as o; t = time.perf_counter(); "
    "o.open_study('n1000.zarr')['summary']['H0_peak'].load(); print(time.perf_counter() - t)"
)


def speed_up(folder, n):
    runs = {
        (workers, size): measure(
            folder, f"realizations={size}", f"cluster.workers={workers}", "report=false", f"store={workers}-{size}.zarr"
        )
        for workers in (1, 2)
        for size in (2, n)
    }
    one, two = (runs[workers, n].seconds - runs[workers, 2].seconds for workers in (1, 2))
    whole = runs[1, n].seconds / runs[2, n].seconds
    note(f"A realization takes {one / (n - 2):.2f} s, and a run of two {runs[2, 2].seconds:.1f} s")
    return {
        f"two workers: {one / two:.2f} times one ({whole:.2f} with start-up, at {n})": one / two >= 1.8,
        f"worker's memory on lvki: {runs[1, n].worker_memory:.0f} MB": runs[1, n].worker_memory < 1000,
    }


def growth(folder):
    tiny, small, large = (measure(folder, *LIGHT, f"realizations={n}", f"store=n{n}.zarr") for n in (2, 100, 1000))
    early, late = (small.seconds - tiny.seconds) / 98, (large.seconds - small.seconds) / 900
    more = large.driver_memory / small.driver_memory - 1
    opening = float(subprocess.check_output([sys.executable, "-c", OPEN], cwd=folder, env=environment()))
    return {
        f"each realization: {early:.3f} s up to 100, {late:.3f} s from there to 1000": late < 1.25 * early,
        f"driver's memory: {small.driver_memory:.0f} MB at 100, {more:+.0%} at 1000": more < 0.2,
        f"opening 1000 realizations: {opening:.2f} s": opening < 1.5,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--realizations", type=int, default=80, help="for the speed-up")
    n = parser.parse_args().realizations
    with tempfile.TemporaryDirectory() as name:
        folder, checks = Path(name), {}
        for word in ("--help", "realisations=1", "priors.H0=[140,20]"):
            start = time.monotonic()
            subprocess.run(
                [sys.executable, "-m", "siren_dist", word], cwd=folder, env=environment(), capture_output=True
            )
            seconds = time.monotonic() - start
            checks[f"siren-dist {word}: {seconds:.2f} s"] = seconds < 1.5
        measure(folder, "realizations=2", "report=false", "store=compile.zarr")
        far = measure(folder, "network=3g", "realizations=4", "cluster.workers=1", "report=false")
        checks[f"worker's memory on 3g: {far.worker_memory:.0f} MB"] = far.worker_memory < 2000
        checks |= speed_up(folder, n) | growth(folder)
    raise SystemExit(verdict(checks))


if __name__ == "__main__":
    main()

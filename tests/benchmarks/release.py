"""A default realization, and start-up with shut-down, against release 0.1.0. Run it in a git clone, on an idle machine.

    python -m tests.benchmarks.release

Both versions compile first. A realization is CPU time in one process. Start-up and shut-down is the wall time of a run
of one realization on one worker, less that realization. It exits with 1 unless both are twice as fast.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.benchmarks.scaling import verdict
from tests.commands import ROOT, environment

RELEASE = "cbfc75e"
REALIZATION = """
from tests.benchmarks import study_rows
study_rows.default_fisher_seconds = lambda: 1  # its peer is not needed
print(study_rows.realization_row(12)["ours"])
"""


def seconds(source, folder):
    """Of a realization, and of all the rest of a run."""
    settings = environment(OMP_NUM_THREADS=1, OPENBLAS_NUM_THREADS=1) | {"PYTHONPATH": str(source)}
    options, runs = {"cwd": source, "env": settings, "check": True, "capture_output": True}, []
    realization = float(subprocess.run([sys.executable, "-c", REALIZATION], **options).stdout)
    for attempt in range(3):
        words, start = ("realizations=1", "cluster.workers=1", "report=false"), time.monotonic()
        subprocess.run(
            [sys.executable, "-m", "siren_dist", *words, f"store={folder}/{source.name}{attempt}.zarr"], **options
        )
        runs.append(time.monotonic() - start)
    return realization, min(runs) - realization


def main():
    with tempfile.TemporaryDirectory() as folder:
        (released := Path(folder, "released")).mkdir()
        subprocess.run(
            ["tar", "-x", "-C", released],
            input=subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT),
            check=True,
        )
        pairs = zip(
            ("a realization", "start-up and shut-down"), seconds(released, folder), seconds(ROOT, folder), strict=True
        )
        results = [
            verdict(f"{work}: {then:.2f} s then, {now:.2f} s now, {then / now:.2f} times", then > 2 * now)
            for work, then, now in pairs
        ]
    raise SystemExit(not all(results))


if __name__ == "__main__":
    main()

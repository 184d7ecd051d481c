"""Three studies against the last release: their numbers, and the cost of a realization. Run it in a git clone.

    python -m benchmarks.release

Both versions compile first, and then take turns, so that both meet the same state of the machine. A realization is CPU
time in one process. Both simulate the same catalogs, so H0's medians differ by the samplers' noise alone. It exits with
1 if they differ by more, or if a study has become slower by more than the timing's own noise.
"""

import json
import subprocess
import sys
import tempfile
from contextlib import ExitStack

import numpy as np

from tests.commands import ROOT, environment
from validation.studies import verdict

RELEASE = "58dddb6"
# Each study's realizations and keys.
STUDIES = {
    "the default study": (8, ()),
    "two channels": (4, ("counterpart=gaussian+kilonova", "n_events=[10,30]")),
    "every merger": (4, ("mergers=all", "counterpart=kilonova", "n_events=10")),
}
MOST_SIGMAS, TIMING_NOISE = 0.15, 1.05  # at 2000 effective samples, two medians differ by 0.04 sigma rms
IMPORTS = (
    "from siren_dist.config.compose import load_config; from siren_dist.experiments import build_experiment",
    "from siren_dist.app.compose import load_config; from siren_dist.app.experiments import build_experiment",
)
TIMER = """
import json, sys, time

study = build_experiment(load_config("merger_rate=100", "injections=1000", *sys.argv[1:]))
shared = {name: job() for name, job in study.shared().items()}
for row in map(int, sys.stdin):
    start = time.process_time()
    summary = study.compute(row, shared, study.common(row, shared))["summary"]
    numbers = [summary[name][1].ravel().tolist() for name in ("H0_median", "H0_std")]
    print(json.dumps([time.process_time() - start, *numbers]), flush=True)
"""


def started(source, imports, keys):
    settings = environment(OMP_NUM_THREADS=1, OPENBLAS_NUM_THREADS=1) | {"PYTHONPATH": str(source)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", imports + TIMER, *keys], cwd=source, env=settings, **pipes)


def compared(name, sources, realizations, keys):
    """The time of a realization is the lesser of two passes, since the first may compile."""

    def computed(timer, row):
        print(row, file=timer.stdin, flush=True)
        return json.loads(timer.stdout.readline())

    with ExitStack() as stack:
        timers = [stack.enter_context(started(*each, keys)) for each in zip(sources, IMPORTS, strict=True)]
        passes = [[[computed(timer, row) for timer in timers] for row in range(realizations)] for _ in range(2)]
    then, now = np.min([[[each[0] for each in row] for row in rows] for rows in passes], axis=0).mean(axis=0)
    apart = np.abs([np.subtract(new[1], old[1]) / old[2] for old, new in passes[0]]).max()
    return {
        f"{name}: {then:.2f} s then, {now:.2f} s now, {then / now:.2f} times": now < TIMING_NOISE * then,
        f"{name}: H0's medians differ by at most {apart:.3f} sigma": apart < MOST_SIGMAS,
    }


def main():
    with tempfile.TemporaryDirectory() as released:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", released], input=archive, check=True)
        checks = {}
        for name, study in STUDIES.items():
            checks |= compared(name, [released, ROOT], *study)
    raise SystemExit(verdict(checks))


if __name__ == "__main__":
    main()

"""Five studies against the last release: their numbers, and the cost of a realization. Run it in a git clone.

    python -m benchmarks.release

Both versions compile on a first realization, and then take turns, so that both meet the same state of the machine.
A realization is CPU time in one process. Where both simulate the same catalogs, H0's medians differ by the samplers'
noise alone. A first set-up is that of the study on `et_2l`, which compiles the sky map and maps the sky. The wait for
the compiler is wall time, so it needs two idle cores: the default command on two workers with an empty cache, less the
same again.
"""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tests.commands import ROOT, environment
from validation.studies import show, verdict


class Study(NamedTuple):
    keys: str
    realizations: int
    aim: float  # times as fast as the release
    has_same_catalogs: bool = True


RELEASE = "58dddb6"
RUBIN = "network=et_2l counterpart=structured+kilonova telescope=rubin"
STUDIES = [
    Study("", 16, 1.5),
    Study("mass_law=bimodal", 5, 8),
    Study(RUBIN, 4, 4, has_same_catalogs=False),  # the bursts have a spectrum now
    Study("network=3g n_events=500 priors.w0=[-1.7,-0.3]", 5, 2),
    Study("mergers=all counterpart=kilonova n_events=10", 12, 1.5),
]
FIRST_RUN_AIM, FIRST_SET_UP_AIM = 2, 4
MOST_SIGMAS = 0.15  # at 2000 effective samples, two medians differ by 0.04 sigma rms
IMPORTS = (
    "from siren_dist.config.compose import load_config; from siren_dist.experiments import build_experiment",
    "from siren_dist.app.compose import load_config; from siren_dist.app.experiments import build_experiment",
)
TIMER = """
import json, sys, time

start = time.process_time()
study = build_experiment(load_config("merger_rate=100", "injections=1000", *sys.argv[1:]))
shared = {name: job() for name, job in study.shared().items()}
print(time.process_time() - start, flush=True)
for row in map(int, sys.stdin):
    start = time.process_time()
    summary = study.compute(row, shared, study.common(row, shared))["summary"]
    numbers = [summary[name][1].ravel().tolist() for name in ("H0_median", "H0_std")]
    print(json.dumps([time.process_time() - start, *numbers]), flush=True)
"""


def compiler_wait(source, cache):
    """In seconds. It leaves the default study's kernels in the cache."""
    command = [sys.executable, "-m", "siren_dist", "realizations=2", "report=false", "cluster.workers=2"]
    settings, seconds = environment(SIREN_DIST_CACHE=cache, PYTHONPATH=source), []
    for _ in range(2):
        with tempfile.TemporaryDirectory() as folder:
            start = time.monotonic()
            subprocess.run(command, cwd=folder, env=settings, stdout=subprocess.DEVNULL, check=True)
            seconds.append(time.monotonic() - start)
    return seconds[0] - seconds[1]


def started(source, imports, keys, cache):
    settings = environment(OMP_NUM_THREADS=1, OPENBLAS_NUM_THREADS=1, SIREN_DIST_CACHE=cache, PYTHONPATH=source)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", imports + TIMER, *keys.split()], cwd=source, env=settings, **pipes)


def computed(timer, row):
    print(row, file=timer.stdin, flush=True)
    return json.loads(timer.stdout.readline())


def timed(study, sources, caches):
    """Each version's seconds for the set-up and for a realization; and how far apart the H0s lie."""
    with ExitStack() as stack:
        timers, set_ups = [], []
        for source, imports, cache in zip(sources, IMPORTS, caches, strict=True):
            timers.append(stack.enter_context(started(source, imports, study.keys, cache)))
            set_ups.append(float(timers[-1].stdout.readline()))
        rows = [[computed(timer, row) for timer in timers] for row in range(1 + study.realizations)]
    seconds = np.array([[each[0] for each in row] for row in rows])
    apart = np.abs([np.subtract(new[1], old[1]) / old[2] for old, new in rows]).max()
    return np.array(set_ups), np.median(seconds[1:], axis=0), apart


def main():
    rows, checks = [], {}

    def compare(name, seconds, aim, apart=""):
        then, now = seconds
        rows.append([name, f"{then:.3g}", f"{now:.3g}", f"{then / now:.2f}", apart])
        checks[f"{name}: {aim:g} times as fast"] = then >= aim * now

    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", "--prefix=released/", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        released, *caches = (Path(folder, name) for name in ("released", "its cache", "our cache"))
        compare("a first run's wait for the compiler", map(compiler_wait, [released, ROOT], caches), FIRST_RUN_AIM)
        for study in STUDIES:
            set_up, later, apart = timed(study, [released, ROOT], caches)
            name = study.keys or "the default study"
            compare(name, later, study.aim, f"{apart:.2f}" if study.has_same_catalogs else "")
            if study.has_same_catalogs:
                checks[f"{name}: H0's medians agree within {MOST_SIGMAS} sigma"] = apart < MOST_SIGMAS
            if study.keys == RUBIN:
                compare("its first set-up", set_up, FIRST_SET_UP_AIM)
    header = ["study", f"at {RELEASE}", "now", "ratio", "H0's medians differ by at most, in sigma"]
    show("Seconds. Those of a realization are CPU time, and the median over several", header, rows)
    return verdict(checks)


if __name__ == "__main__":
    raise SystemExit(main())

"""The rehearsals that share out a first run's compiling."""

import subprocess
import sys

from siren_dist.library import rehearsal
from tests.commands import environment

# It counts the kernels that the rehearsals compile or load, and those that a realization then adds.
SCRIPT = """
import gc

from numba.core.dispatcher import Dispatcher

from siren_dist.app.compose import load_config
from siren_dist.app.experiments import build_experiment
from siren_dist.library.rehearsal import STAGES


def compiled():
    kernels = [each for each in gc.get_objects() if issubclass(type(each), Dispatcher)]
    return {(each.__name__, types) for each in kernels if "siren_dist" in each.__module__ for types in each.signatures}


study = build_experiment(load_config("injections=1000", "n_events=10"))
shared = {name: job() for name, job in study.shared().items()}
prepared = compiled()
for stage in study.rehearsals:
    STAGES[stage]()
rehearsed = compiled()
study.compute(0, shared, study.common(0, shared))
print(len(rehearsed - prepared), len(compiled() - rehearsed))
"""


def test_they_leave_a_default_realization_next_to_nothing_to_compile():
    output = subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment(), text=True)
    rehearsed, left = map(int, output.split())
    assert left < rehearsed / 10


def test_each_is_run_once_on_a_machine(tmp_path, monkeypatch):
    runs = []
    monkeypatch.setenv("SIREN_DIST_CACHE", str(tmp_path))
    monkeypatch.setitem(rehearsal.STAGES, tmp_path.name, lambda: runs.append(1))
    for _ in range(2):
        rehearsal.rehearse(tmp_path.name)
    assert runs == [1]

"""Workers keep the memory of their temporary arrays, and so do not ask the system for it anew at each call."""

import resource
import subprocess
import sys

import numpy as np

from siren_dist.app.compose import load_config
from siren_dist.execution.cluster import dry_run_script, open_cluster


def test_a_spawned_worker_reuses_the_pages_of_its_arrays(tmp_path, monkeypatch):
    def page_faults():
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        for _ in range(200):
            np.ones(2**17)  # 256 pages
        return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)
    config = load_config("cluster.workers=1", "cluster.dashboard=null").cluster
    with open_cluster(config, 10**8, 1, tmp_path) as cluster:
        assert cluster.client.submit(page_faults).result() < 20 * 256


def test_dask_reads_the_same_setting_from_a_batch_jobs_script():
    script = dry_run_script(load_config("cluster=slurm", "cluster.dry_run=true").cluster)
    exports = [line for line in script.splitlines() if line.startswith("export DASK_")]
    reader = "import dask, distributed; print(dask.config.get('distributed.nanny.pre-spawn-environ'))"
    command = "\n".join([*exports, '"$0" -c "$1"'])
    read = subprocess.check_output(["bash", "-c", command, sys.executable, reader], text=True)
    assert "'MALLOC_TRIM_THRESHOLD_': None" in read and "'OMP_NUM_THREADS': '1'" in read

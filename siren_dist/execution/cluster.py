"""The Dask cluster of a command: local processes, batch jobs, or somebody's running scheduler."""

import logging
import multiprocessing
import socket
import sys
import tempfile
import time
import types
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
import dask.system
import psutil
from dask.utils import format_bytes
from distributed import Client, LocalCluster, Security
from distributed.system import MEMORY_LIMIT

from siren_dist.constants import InputError
from siren_dist.execution.batch.choice import batch_system, check_commands, is_batch
from siren_dist.execution.batch.job_script import job_script
from siren_dist.execution.batch.pool import BatchPool, temporary_credentials
from siren_dist.execution.batch.resources import memory_bytes
from siren_dist.execution.forking import deaf_to_ctrl_c, start_method
from siren_dist.execution.settings import ClusterConfig
from siren_dist.numerics.threads import ONE_THREAD

# A paused worker never resumes, since its memory is not Dask's to spill. One that is killed is replaced.
SETTINGS = {
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.low-level-log-length": 100,
    "distributed.diagnostics.computations.max-history": 1,
    "distributed.diagnostics.computations.nframes": 0,
    # Dask's own threshold has each large array given back to the system, which costs a fit a quarter of its time.
    "distributed.nanny.pre-spawn-environ": ONE_THREAD | {"MALLOC_TRIM_THRESHOLD_": None},
}
# The scheduler's web pages ask for no key. These only show: Dask's proxy and its API for changes are left out.
_PAGES = [
    f"distributed.http.{name}"
    for name in ("scheduler.prometheus", "scheduler.info", "scheduler.json", "health", "statics")
]


class Cluster:
    """A client, and the watch over its workers."""

    def __init__(self, client: Client, config: ClusterConfig, pool: BatchPool | None = None) -> None:
        self.client, self._config, self._pool = client, config, pool
        self.threads = 0
        self._last_worker = time.monotonic()

    def watch(self, tasks_left: int) -> None:
        """Call often. Count the workers, and raise InputError if none is going to come."""
        try:
            self.threads = sum(self.client.nthreads().values())
        except Exception as error:
            raise InputError(f"The scheduler is gone ({error}). Run the same command again to resume.") from None
        if self._pool:
            self._pool.demand(tasks_left)
        if self.threads:
            self._last_worker = time.monotonic()
        elif time.monotonic() - self._last_worker > self._config.start_timeout:
            reason = self._pool.explain_wait() if self._pool else "Start workers for this scheduler."
            raise InputError(f"No worker came in {self._config.start_timeout:g} s (cluster.start_timeout). {reason}")


def _dashboard_host(config: ClusterConfig) -> str:
    host, _, port = (config.dashboard or "127.0.0.1:0").rpartition(":")
    if not port.isdigit() or int(port) > 65535:
        raise InputError(f"cluster.dashboard is {config.dashboard!r}: give a port, HOST:PORT or null.")
    if config.kind == "local" and host not in ("", "127.0.0.1", "localhost"):
        raise InputError("A local cluster listens on loopback only: give cluster.dashboard a port alone.")
    return f"{host or '127.0.0.1'}:{port}"


def _scheduler_host(config: ClusterConfig) -> str:
    """Always one concrete address, since Dask would otherwise listen on all, and guess its own."""
    addresses = {
        name: found[0]
        for name, entries in psutil.net_if_addrs().items()
        if (found := [entry.address for entry in entries if entry.family == socket.AF_INET])
    }
    if config.interface:
        if config.interface not in addresses:
            raise InputError(f"cluster.interface {config.interface!r} has no address: use {', '.join(addresses)}.")
        if config.kind == "local" and not addresses[config.interface].startswith("127."):
            raise InputError("A local cluster listens on loopback only: leave cluster.interface out.")
        return addresses[config.interface]
    if config.kind == "local":
        return "127.0.0.1"
    try:
        host = socket.gethostbyname(socket.gethostname())
    except OSError:
        raise InputError("This host's name has no address: give cluster.interface.") from None
    if host.startswith("127."):
        choices = ", ".join(f"{name} ({address})" for name, address in addresses.items())
        raise InputError(
            f"This host's name stands for the loopback address {host}, which no other node can reach. Give "
            f"cluster.interface, one of {choices}. Choose loopback only if every job runs on this host."
        )
    return host


def dry_run_script(config: ClusterConfig) -> str | None:
    """The script of a job of workers, if the cluster has such jobs."""
    return job_script(batch_system(config), settings=SETTINGS) if is_batch(config) else None


def local_workers(config: ClusterConfig, worker_bytes: int) -> int:
    memory = memory_bytes(config.memory) if config.memory else MEMORY_LIMIT
    return config.workers or max(1, min(dask.system.CPU_COUNT, memory // worker_bytes))


def check_cluster(config: ClusterConfig, worker_bytes: int) -> None:
    """Refuse settings that cannot work, and workers that are too small for the job."""
    if config.kind == "existing":
        if not config.address:
            raise InputError("cluster=existing needs cluster.address, such as tcp://127.0.0.1:8786.")
        files = [config.tls_ca_file, config.tls_cert, config.tls_key]
        if (any(files) or config.address.startswith("tls://")) and not all(f and Path(f).is_file() for f in files):
            raise InputError(
                "TLS needs three existing files: cluster.tls_ca_file, cluster.tls_cert and cluster.tls_key."
            )
        return
    if config.address:
        raise InputError("cluster.address is for cluster=existing.")
    _dashboard_host(config)
    if is_batch(config):
        system = batch_system(config)
        job_script(system)
        if not config.dry_run:
            check_commands(system)
            _scheduler_host(config)
        memory, workers = system.memory_bytes, config.cores
        cure = (
            "ask for more in cluster.directives" if memory == system.memory_in_directives() else "raise cluster.memory"
        )
    else:
        _scheduler_host(config)
        memory = min(memory_bytes(config.memory), MEMORY_LIMIT) if config.memory else MEMORY_LIMIT
        workers, cure = local_workers(config, worker_bytes), "lower cluster.workers"
    if workers * worker_bytes > memory:
        raise InputError(
            f"A worker needs about {format_bytes(worker_bytes)} of memory, and there is "
            f"{format_bytes(memory)} for {workers}: {cure}, "
            "or lower n_events, forecast.years, approximant.samples or the sizes under `fit`."
        )


@contextmanager
def _plain_spawning() -> Iterator[None]:
    """Two things that a spawned process takes from its parent are hidden from it.

    It would run the main script again, which loops if a user's script has no main guard. And it would take over the
    start method, which in a job of the joblib launcher is one that it does not know.
    """
    main, method = sys.modules["__main__"], multiprocessing.get_start_method(allow_none=True)
    sys.modules["__main__"] = types.ModuleType("__main__")
    if method == "loky":
        multiprocessing.set_start_method("spawn", force=True)
    try:
        yield
    finally:
        sys.modules["__main__"] = main
        if method == "loky":
            multiprocessing.set_start_method(method, force=True)


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """Lost workers and closed connections are routine here, and the driver reports what matters."""
    loggers = [logging.getLogger(name) for name in ("distributed", "tornado.application", "asyncio")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Port .* is already in use|Sending large graph")
        for logger in loggers:
            logger.setLevel(logging.CRITICAL + 1)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


@contextmanager
def _private_settings() -> Iterator[None]:
    """Dask imports from its scratch folder, whose default lies at a fixed name that another user could have made."""
    with (
        tempfile.TemporaryDirectory(prefix="siren_dist-", ignore_cleanup_errors=True) as scratch,
        dask.config.set({"temporary-directory": scratch, "distributed.scheduler.http.routes": _PAGES}),
    ):
        yield


def _scheduler(config: ClusterConfig, security: Security | None, **options: Any) -> LocalCluster:
    """With `security`, the scheduler, the workers and their nannies answer only those who have its key."""
    return LocalCluster(
        security=security,
        protocol="tls://" if security else "tcp://",
        host=_scheduler_host(config),
        dashboard_address=_dashboard_host(config),
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard": config.dashboard is not None},
        processes=True,
        threads_per_worker=1,
        silence_logs=logging.CRITICAL + 1,
        **options,
    )


def _join(config: ClusterConfig) -> Client:
    security = config.tls_cert and Security(
        tls_ca_file=config.tls_ca_file,
        tls_client_cert=config.tls_cert,
        tls_client_key=config.tls_key,
        require_encryption=True,
    )
    try:
        return Client(config.address, timeout=10, security=security or None, set_as_default=False)
    except Exception as error:
        raise InputError(f"No Dask scheduler answers at cluster.address={config.address}: {error}") from None


@contextmanager
def open_cluster(config: ClusterConfig, worker_bytes: int, tasks: int, logs: Path) -> Iterator[Cluster]:
    """Whatever this starts is gone when it ends. `logs` is the default folder of the batch jobs' output."""
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(SETTINGS))
        stack.enter_context(_quiet_dask())
        stack.enter_context(_plain_spawning())
        if config.kind == "existing":
            yield Cluster(stack.enter_context(_join(config)), config)
            return
        stack.enter_context(_private_settings())
        if config.kind == "local":
            security = Security.temporary() if config.tls else None  # every user of the machine can reach loopback
            workers = min(local_workers(config, worker_bytes), tasks)
            memory = memory_bytes(config.memory) if config.memory else MEMORY_LIMIT
            stack.enter_context(dask.config.set({"distributed.worker.multiprocessing-method": start_method()}))
            with deaf_to_ctrl_c():
                local = _scheduler(config, security, n_workers=workers, memory_limit=memory // workers)
                stack.enter_context(local)
            yield Cluster(stack.enter_context(Client(local, set_as_default=False)), config)
        else:
            folder = Path(config.log_directory or logs)
            folder.mkdir(parents=True, exist_ok=True)
            security = stack.enter_context(temporary_credentials(folder)) if config.tls else None
            scheduler = stack.enter_context(_scheduler(config, security, n_workers=0))
            client = stack.enter_context(Client(scheduler, set_as_default=False))
            pool = stack.enter_context(BatchPool(batch_system(config, folder), client, security, tasks, SETTINGS))
            yield Cluster(client, config, pool)

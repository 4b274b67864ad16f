"""Dask workers for parallel=True: those of the user's scheduler, or new ones on this machine."""

from __future__ import annotations

import contextlib
import logging
import os
import subprocess
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from casa_dobclean import __version__
from casa_dobclean.casa import log
from casa_dobclean.deconvolve import usable_cores
from casa_dobclean.errors import DobcleanError, ParameterError
from casa_dobclean.imaging.job import Job
from casa_dobclean.observation import resources

CONNECT_SECONDS = 10
NO_WORKER_SECONDS = 600  # a batch queue may take a while to start them
POLL_SECONDS = 0.1
# Dask's watching of itself takes a few per cent of the cores.
CALM = {
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.memory.monitor-interval": "10s",
    "distributed.worker.profile.enabled": False,
}
LOCAL_SETTINGS: dict[str, Any] = CALM | {
    "distributed.scheduler.worker-ttl": None,  # CASA holds the interpreter, so a busy worker sends no heartbeat
    "distributed.scheduler.http.routes": [],
}
WORKER_SETTINGS = {
    **{"DASK_" + key.upper().replace(".", "__").replace("-", "_"): str(value) for key, value in CALM.items()},
    # Work runs in a second thread, whose own heap would give back and ask again for every large array.
    "MALLOC_ARENA_MAX": "1",
    "MALLOC_TOP_PAD_": str(2**26),
}


class Workers:
    def __init__(self, client: Any, count: int, are_gone: Callable[[], bool]) -> None:
        self._client, self.count, self._are_gone = client, count, are_gone

    def map(self, function: Callable[..., Any], job: Job, parts: list[range], *more: Any) -> Iterator[Any]:
        """`function(job, part, *more)` for each part, as they finish. Dask gives a dead worker's part to another."""
        log.info(f"Imaging {len(parts)} blocks of channels on {self.count} workers")
        pending = {
            self._client.submit(_on_worker, __version__, function, job, part, *more, key=f"tdobclean-{uuid.uuid4()}")
            for part in parts
        }
        while pending:
            time.sleep(POLL_SECONDS)
            for future in [future for future in pending if future.done()]:
                pending.remove(future)
                yield _result(future)
            if pending and self._are_gone():
                raise DobcleanError("All the workers have died, perhaps for want of memory. Repeat the call to go on")


@contextlib.contextmanager
def connect(job: Job) -> Iterator[Workers]:
    try:
        import distributed  # noqa: F401
    except ImportError:
        raise ParameterError.of("parallel", True, "this needs Dask. Run: pip install distributed") from None
    with (
        _remote(job.parameters.parallelism.scheduler)
        if job.parameters.parallelism.scheduler
        else _local(job) as workers
    ):
        yield workers


@contextlib.contextmanager
def _remote(address: str) -> Iterator[Workers]:
    import distributed

    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ParameterError.of(
            "scheduler", address, f"no Dask scheduler answers ({error}). Check the address"
        ) from None
    last_seen = time.monotonic()

    def are_gone() -> bool:
        nonlocal last_seen
        if client.nthreads():
            last_seen = time.monotonic()
        return time.monotonic() - last_seen > NO_WORKER_SECONDS

    with contextlib.closing(client):
        try:
            client.wait_for_workers(1, NO_WORKER_SECONDS)
        except distributed.TimeoutError:
            raise ParameterError.of("scheduler", address, "it has no workers. Start some") from None
        if max(client.nthreads().values()) > 1:
            raise ParameterError.of("scheduler", address, "CASA is not thread-safe. Start workers with --nthreads 1")
        yield Workers(client, len(client.nthreads()), are_gone)


@contextlib.contextmanager
def _local(job: Job) -> Iterator[Workers]:
    import dask
    import distributed

    fitting = resources.memory_limit() // (resources.memory_needed(job.parameters) + resources.MEMORY_PER_WORKER)
    count = min(job.parameters.parallelism.nworkers or max(1, min(usable_cores(), fitting)), len(job.grid.frequencies))
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set({**LOCAL_SETTINGS, "temporary-directory": str(Path(job.prefix).parent)}))
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
        cluster = distributed.LocalCluster(n_workers=0, silence_logs=logging.CRITICAL, **options)
        stack.enter_context(cluster)
        processes = [stack.enter_context(_worker(cluster.scheduler_address, job)) for _ in range(count)]
        client = stack.enter_context(contextlib.closing(distributed.Client(cluster, set_as_default=False)))
        yield Workers(client, count, lambda: all(process.poll() is not None for process in processes))


@contextlib.contextmanager
def _worker(address: str, job: Job) -> Iterator[subprocess.Popen[bytes]]:
    # A command of its own, since multiprocessing would run the user's script again in each worker.
    command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--host", "127.0.0.1", "--nthreads", "1"]
    command += ["--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--memory-limit", "0"]
    command += ["--death-timeout", "60", "--local-directory", str(Path(job.prefix).parent)]
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    environment = (
        os.environ | threads | WORKER_SETTINGS | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    )
    quiet = subprocess.DEVNULL
    with subprocess.Popen(command, env=environment, stdin=quiet, stdout=quiet, stderr=quiet) as process:
        try:
            yield process
        finally:
            process.kill()


def _on_worker(version: str, function: Callable[..., Any], job: Job, *more: Any) -> Any:
    if version != __version__:
        raise DobcleanError(f"A worker has casa_dobclean {__version__} and this process {version}. Install the same")
    for path in (*job.parameters.selection.vis, str(Path(job.prefix).parent)):
        if not Path(path).exists():
            raise DobcleanError(f"A worker cannot see {path}. Put the data and imagename on a shared file system")
    return function(job, *more)


def _result(future: Any) -> Any:
    import distributed

    try:
        return future.result()
    except distributed.KilledWorker:
        raise DobcleanError("One block of channels killed several workers. Give them more memory") from None
    except distributed.CancelledError:
        raise DobcleanError("The Dask scheduler has gone. Start it again and repeat the call to go on") from None

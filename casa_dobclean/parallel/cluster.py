"""Dask workers for parallel=True: those of the user's scheduler, or new ones on this machine."""

from __future__ import annotations

import collections
import contextlib
import functools
import importlib.util
import logging
import os
import socket
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from casa_dobclean import __version__
from casa_dobclean.casa import log
from casa_dobclean.core.execution import Executor, executing_on, on_worker, usable_cores
from casa_dobclean.core.parameters import Parameters
from casa_dobclean.data import resources
from casa_dobclean.errors import DobcleanError, ParameterError
from casa_dobclean.parallel import local_workers

CONNECT_SECONDS = 10
NO_WORKER_SECONDS = 600  # a batch queue may take a while to start them
POLL_SECONDS = 0.01
WATCH_SECONDS = 1
PAUSED_SECONDS = 10  # with no task to finish, a paused worker has nothing left to free
MOST_LOCAL_WORKERS = 256
SCHEDULER_GONE = "The Dask scheduler has gone. Start it again and repeat the call to go on"
LOCAL_SETTINGS: dict[str, Any] = local_workers.CALM | {
    "distributed.scheduler.worker-ttl": None,  # CASA holds the interpreter, so a busy worker sends no heartbeat
    "distributed.scheduler.http.routes": [],
}


class Workers(Executor):
    """Dask gives a dead worker's tasks to another."""

    is_remote = True

    def __init__(self, client: Any, count: int, are_gone: Callable[[], bool], paths: list[str]) -> None:
        """`paths` are those that the workers must see."""
        self._client, self.count, self._are_gone, self._paths = client, count, are_gone, paths
        self._has_begun = False
        self._watched = time.monotonic()
        self._paused_since: dict[str, float] = {}

    def map(self, function: Callable[..., Any], job: object, parts: list[range], *more: Any) -> Iterator[Any]:
        """`function(job, part, *more)` for each part, as they finish."""
        log.info(f"Imaging {len(parts)} blocks of channels on {self.count} workers")
        pending = {self._submit(function, job, part, *more) for part in parts}
        while pending:
            for future in [future for future in pending if future.done()]:
                pending.remove(future)
                yield _result(future)
            if pending:
                self._wait()

    def each(self, task: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        names = self._present()
        pending = collections.deque(
            self._submit(task, item, workers=[names[place % len(names)]], allow_other_workers=True)
            for place, item in enumerate(items)
        )
        while pending:
            while not pending[0].done():
                self._wait()
            yield _result(pending.popleft())

    def everywhere(self, task: Callable[[], Any]) -> None:
        """On the workers that are left, if the scheduler is."""
        with contextlib.suppress(DobcleanError):
            futures = {name: self._submit(task, workers=[name]) for name in self._running()}
            while any(not future.done() and name in self._running() for name, future in futures.items()):
                time.sleep(POLL_SECONDS)

    def _submit(self, function: Callable[..., Any], *arguments: Any, **placing: Any) -> Any:
        task = functools.partial(on_worker, __version__, self._paths, function, *arguments)
        with _asking_scheduler():
            return self._client.submit(task, key=f"tdobclean-{uuid.uuid4()}", **placing)

    def _running(self) -> list[str]:
        return sorted(name for name, worker in _workers_of(self._client).items() if not _is_paused(worker))

    def _present(self) -> list[str]:
        """At first it waits a little for them all, or the quickest to start would be given every task."""
        deadline = time.monotonic() + CONNECT_SECONDS * (not self._has_begun)
        self._has_begun = True
        while True:
            names = self._running()
            if len(names) >= self.count or (names and time.monotonic() > deadline):
                return names
            self._wait()

    def _wait(self) -> None:
        if self._are_gone():
            raise DobcleanError("All the workers have died, perhaps for want of memory. Repeat the call to go on")
        if time.monotonic() > self._watched + WATCH_SECONDS:
            self._check_pauses()
        time.sleep(POLL_SECONDS)

    def _check_pauses(self) -> None:
        """Dask pauses a worker that is near its memory limit, and keeps its tasks waiting."""
        workers, now = _workers_of(self._client), time.monotonic()
        idle = (name for name, each in workers.items() if _is_paused(each) and not _task_counts(each).get("executing"))
        self._watched, self._paused_since = now, {name: self._paused_since.get(name, now) for name in idle}
        stuck = [name for name, since in self._paused_since.items() if now - since > PAUSED_SECONDS]
        with _asking_scheduler():
            holds_work = stuck and (len(stuck) == len(workers) or any(self._client.processing(stuck).values()))
        if holds_work:
            raise DobcleanError(
                f"Dask has paused the worker {stuck[0]}, which is near its memory limit of "
                f"{workers[stuck[0]]['memory_limit'] / 1e9:.2g} GB. Start the workers with more, or with "
                "--memory-limit 0, and repeat the call to go on"
            )


@contextlib.contextmanager
def _asking_scheduler() -> Iterator[None]:
    """A client that has lost its scheduler raises errors of many kinds."""
    try:
        yield
    except Exception as error:
        raise DobcleanError(SCHEDULER_GONE) from error


def _workers_of(client: Any) -> dict[str, Any]:
    with _asking_scheduler():
        return dict(client.sync(client.scheduler.identity)["workers"])


def _is_paused(worker: dict[str, Any]) -> bool:
    return worker.get("status") == "paused"


def _task_counts(worker: dict[str, Any]) -> dict[str, int]:
    return dict(worker["metrics"].get("task_counts", {}))


@contextlib.contextmanager
def sharing_rows(parameters: Parameters, folder: Path) -> Iterator[None]:
    """Meanwhile workers make the passes over a continuum image's rows, if the call asks for them."""
    if not parameters.parallelism.parallel or parameters.geometry.is_cube:
        yield
        return
    with connect(parameters, folder, MOST_LOCAL_WORKERS) as workers, executing_on(workers):
        log.info(f"Sharing the rows among {workers.count} workers")
        yield


def connect(parameters: Parameters, folder: Path, most: int) -> contextlib.AbstractContextManager[Workers]:
    """Local workers keep their files in `folder`, and number no more than `most`."""
    if not importlib.util.find_spec("distributed"):
        raise ParameterError.of("parallel", True, "this needs Dask. Run: pip install distributed")
    paths = [*filter(os.path.isdir, parameters.selection.vis), str(folder)]
    if parameters.parallelism.scheduler:
        return _remote(parameters.parallelism.scheduler, paths)
    fitting = resources.memory_limit() // (resources.memory_needed(parameters) + resources.MEMORY_PER_WORKER)
    return _local(min(parameters.parallelism.nworkers or max(1, min(usable_cores(), fitting)), most), folder, paths)


@contextlib.contextmanager
def _remote(address: str, paths: list[str]) -> Iterator[Workers]:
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
        if _workers_of(client):
            last_seen = time.monotonic()
        return time.monotonic() - last_seen > NO_WORKER_SECONDS

    with contextlib.closing(client):
        try:
            client.wait_for_workers(1, NO_WORKER_SECONDS)
        except distributed.TimeoutError:
            raise ParameterError.of("scheduler", address, "it has no workers. Start some") from None
        with _asking_scheduler():
            threads, processes = client.nthreads(), client.run(lambda: (socket.gethostname(), os.getpid(), id(os)))
        if max(threads.values()) > 1:
            raise ParameterError.of("scheduler", address, "CASA is not thread-safe. Start workers with --nthreads 1")
        if len({*processes.values(), (socket.gethostname(), os.getpid(), id(os))}) <= len(processes):
            cure = "CASA is not thread-safe, and its workers share a process. Start them with processes=True"
            raise ParameterError.of("scheduler", address, cure)
        yield Workers(client, len(threads), are_gone, paths)


@contextlib.contextmanager
def _local(count: int, folder: Path, paths: list[str]) -> Iterator[Workers]:
    with contextlib.ExitStack() as stack:
        # The workers load while this process does, and find the scheduler by a file that only this user can read.
        note = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=folder)), "scheduler.json")
        workers = stack.enter_context(contextlib.ExitStack())
        are_gone = workers.enter_context(local_workers.started(count, note, folder))
        import dask
        import distributed

        stack.enter_context(dask.config.set({**LOCAL_SETTINGS, "temporary-directory": str(folder)}))
        logger = logging.getLogger("distributed")  # the cluster's own silence ends before its last messages come
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL)
        scheduler = {"dashboard": False, "scheduler_file": str(note)}
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": scheduler}
        cluster = stack.enter_context(distributed.LocalCluster(n_workers=0, silence_logs=logging.CRITICAL, **options))
        stack.callback(workers.close)  # before the scheduler, which would wait for them
        client = stack.enter_context(contextlib.closing(distributed.Client(cluster, set_as_default=False)))
        yield Workers(client, count, are_gone, paths)


def _result(future: Any) -> Any:
    import distributed

    try:
        return future.result()
    except distributed.KilledWorker:
        raise DobcleanError("One share of the work killed several workers. Give them more memory") from None
    except distributed.CancelledError:
        raise DobcleanError(SCHEDULER_GONE) from None

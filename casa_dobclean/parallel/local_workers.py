"""Dask workers on this machine. One process loads Dask, and the others are forks of it."""

from __future__ import annotations

import contextlib
import importlib
import os
import select
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

# Dask's watching of itself takes a few per cent of the cores.
CALM = {
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.memory.monitor-interval": "10s",
    "distributed.worker.profile.enabled": False,
}
WORKER_SETTINGS = {
    **{"DASK_" + key.upper().replace(".", "__").replace("-", "_"): str(value) for key, value in CALM.items()},
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    # Work runs in a second thread, whose own heap would give back and ask again for every large array.
    "MALLOC_ARENA_MAX": "1",
    "MALLOC_TOP_PAD_": str(2**26),
}
OPTIONS = (
    "--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0",
    "--memory-limit", "0", "--death-timeout", "60",
)  # fmt: skip


@contextlib.contextmanager
def started(count: int, scheduler_file: Path, folder: Path) -> Iterator[Callable[[], bool]]:
    """Yields a function that says whether they have all died. None outlives the context."""
    options = [*OPTIONS, "--scheduler-file", str(scheduler_file), "--local-directory", str(folder)]
    with contextlib.ExitStack() as stack:
        # Each worker holds the pipe open and never writes, so it ends when the last of them does.
        reading, writing = os.pipe()
        pipe = stack.enter_context(os.fdopen(reading, "rb"))
        stack.callback(pipe.read)
        with os.fdopen(writing, "wb"):
            for size in [count] if sys.platform == "linux" else [1] * count:  # elsewhere a fork is not safe
                stack.enter_context(_family(size, options, writing))
        watch = select.poll()
        watch.register(pipe)
        yield lambda: bool(watch.poll(0))


@contextlib.contextmanager
def _family(size: int, options: list[str], held: int) -> Iterator[None]:
    # A command of its own, since multiprocessing would run the user's script again in each worker.
    command = [sys.executable, "-m", __name__, str(size), *options]
    environment = os.environ | WORKER_SETTINGS | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    quiet = subprocess.DEVNULL
    # In a session of its own, so that it is still there after Ctrl-C to finish the major cycle.
    with subprocess.Popen(
        command, env=environment, stdin=quiet, stdout=quiet, stderr=quiet, pass_fds=[held], start_new_session=True
    ) as process:
        try:
            yield
        finally:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)


def _serve(size: int, options: list[str]) -> None:
    from distributed.cli import dask_worker

    for _ in range(size - 1):
        if not os.fork():
            break
    # What a pass over the rows needs. CASA starts threads as it loads, so that comes after the forks.
    importlib.import_module("casa_dobclean.data.gridder_input")
    dask_worker.main(options)


if __name__ == "__main__":
    _serve(int(sys.argv[1]), sys.argv[2:])

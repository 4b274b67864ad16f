"""Where work runs: a transform's threads, the workers of a pass over the rows, and steps that Ctrl-C waits for."""

from __future__ import annotations

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

from casa_dobclean import __version__
from casa_dobclean.errors import DobcleanError

_THREADED_ABOVE = 500_000  # pixels; smaller transforms lose more to threads than they gain


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def fft_workers(pixels: int) -> int:
    """Threads for a transform of this size, within OMP_NUM_THREADS."""
    if pixels < _THREADED_ABOVE:
        return 1
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if asked.isdigit() and int(asked) > 0:
        return int(asked)
    return usable_cores()


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or previous is None:
        yield
        return
    pressed: list[int] = []
    signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if pressed:
        signal.raise_signal(signal.SIGINT)


_Item = TypeVar("_Item")
_Outcome = TypeVar("_Outcome")


class Executor:
    """This process. A task may be run twice, if a worker dies, so it must not count on what it finds of its own."""

    count = 1
    is_remote = False

    def each(self, task: Callable[[_Item], _Outcome], items: Sequence[_Item]) -> Iterator[_Outcome]:
        """In order. The nth item goes to the same process in each call, while that lives."""
        return map(task, items)

    def everywhere(self, task: Callable[[], Any]) -> None:
        task()


_current: ContextVar[Executor | None] = ContextVar("crew", default=None)


def current_executor() -> Executor:
    return _current.get() or Executor()


@contextlib.contextmanager
def executing_on(crew: Executor) -> Iterator[None]:
    token = _current.set(crew)
    try:
        yield
    finally:
        _current.reset(token)


def on_worker(version: str, paths: list[str], task: Callable[..., _Outcome], *arguments: Any) -> _Outcome:
    """Each task on a worker starts here, in a module that is quick to load."""
    if version != __version__:
        raise DobcleanError(f"A worker has casa_dobclean {__version__} and this process {version}. Install the same")
    for path in paths:
        if not Path(path).exists():
            raise DobcleanError(f"A worker cannot see {path}. Put the data and imagename on a shared file system")
    return task(*arguments)

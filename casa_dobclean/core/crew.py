"""Who makes a run's passes over the rows: this process alone, or the workers that the run has taken on."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

from casa_dobclean import __version__
from casa_dobclean.errors import DobcleanError

_Item = TypeVar("_Item")
_Outcome = TypeVar("_Outcome")


class Crew:
    """This process. A task may be run twice, if a worker dies, so it must not count on what it finds of its own."""

    count = 1
    is_remote = False

    def each(self, task: Callable[[_Item], _Outcome], items: Sequence[_Item]) -> Iterator[_Outcome]:
        """In order. The nth item goes to the same process in each call, while that lives."""
        return map(task, items)

    def everywhere(self, task: Callable[[], Any]) -> None:
        task()


_at_hand: ContextVar[Crew | None] = ContextVar("crew", default=None)


def at_hand() -> Crew:
    return _at_hand.get() or Crew()


@contextlib.contextmanager
def employing(crew: Crew) -> Iterator[None]:
    token = _at_hand.set(crew)
    try:
        yield
    finally:
        _at_hand.reset(token)


def on_worker(version: str, paths: list[str], task: Callable[..., _Outcome], *arguments: Any) -> _Outcome:
    """Each task on a worker starts here, in a module that is quick to load."""
    if version != __version__:
        raise DobcleanError(f"A worker has casa_dobclean {__version__} and this process {version}. Install the same")
    for path in paths:
        if not Path(path).exists():
            raise DobcleanError(f"A worker cannot see {path}. Put the data and imagename on a shared file system")
    return task(*arguments)

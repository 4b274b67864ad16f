"""Find out whether a table is in use without waiting for it, as CASA would, for ever."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from casa_dobclean.casa.tools import casatools, closing

LOCK_ATTEMPTS = 3  # a second apart


def is_open_elsewhere(path: str) -> bool:
    """Whether another process, or another tool in this one, has the table open."""
    with closing(casatools.table()) as table:
        if _is_open_here(table, path):
            return True
        try:
            table.open(path, lockoptions={"option": "usernoread"})
        except RuntimeError:
            return False
        return bool(table.ismultiused())


def is_locked(path: str, for_writing: bool) -> bool:
    """Whether another process keeps us from reading the table, or from writing it."""
    with closing(casatools.table()) as table:
        if not Path(path, "table.lock").exists() or _is_open_here(table, path):
            return False
        table.open(path, lockoptions={"option": "usernoread"})
        if not table.ismultiused():
            return False
        table.lock(for_writing, LOCK_ATTEMPTS)
        return not table.haslock(for_writing)


def _is_open_here(table: Any, path: str) -> bool:
    return os.path.realpath(path) in map(os.path.realpath, table.showcache(False))

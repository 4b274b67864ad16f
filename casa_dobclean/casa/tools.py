"""CASA's tools, opened and closed safely, and plain names for paths that CASA must not see.

To copy a subtable, casacore hands `cp -r '<from>' '<to>'` to the shell, so a quote in a path would end the text and
start a command. CASA's FITS library, too, reads brackets and colons in a path as commands.
"""

from __future__ import annotations

import contextlib
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import casatools

__all__ = ["casatools", "closing", "open_image", "open_table", "reason"]

# Warnings that CASA gives on most UVFITS files and VLBI arrays. None bears on an image: a cube that lacks a rest
# frequency has its own warning, and uvfits/file.py reads an equinox that is given as text.
HARMLESS = (
    "XYZHAND keyword not found", "No systemic velocity for field", "No rest frequency for field",
    ": EQUINOX = '", "Keyword value has wrong data type", "Cannot find epoch of data",
    "Did not get the position of", "Please contact CASA to add it", "Using first antenna position",
)  # fmt: skip

if "casatasks" not in sys.modules and casatools.logger is not None:
    casatools.logger.setglobal(True)  # or CASA's C++ code writes every line of its log to the terminal
if "casadata" in sys.modules and casatools.logger is not None:
    # Packaged tables are always too old for CASA's taste, and imaging does not depend on leap seconds.
    casatools.logger.filterMsg(["Leap second table TAI_UTC seems out-of-date"])
if "casatasks" not in sys.modules and casatools.logger is not None:  # someone who uses CASA's tasks keeps their log
    casatools.logger.filterMsg(list(HARMLESS))


def reason(error: BaseException) -> str:
    """CASA's message, on one line and without the time and place in CASA's source."""
    text = re.sub(r"\d{4}-\d\d-\d\d [\d:]+\t\w+\t[^\t]*\t", "", str(error))
    return " ".join(text.removeprefix("Exception: ").partition("... thrown by")[0].split()).rstrip(".")


@contextlib.contextmanager
def closing(tool: Any) -> Iterator[Any]:
    try:
        yield tool
    finally:
        tool.done()


@contextlib.contextmanager
def open_table(path: Path | str, writable: bool = False) -> Iterator[Any]:
    with closing(casatools.table()) as table:
        table.open(str(path), nomodify=not writable)
        yield table


@contextlib.contextmanager
def open_image(path: Path | str) -> Iterator[Any]:
    with closing(casatools.image()) as image:
        image.open(str(path))
        image.dohistory(False)
        yield image


@contextlib.contextmanager
def plain_name(folder: Path | str) -> Iterator[Path]:
    """A name for an existing file or folder that holds none of the user's text."""
    with tempfile.TemporaryDirectory(prefix="dobclean") as links:
        link = Path(links, "link")
        link.symlink_to(Path(folder).absolute(), target_is_directory=True)
        yield link


def knows_primary_beam(telescope: str) -> bool:
    return bool(casatools.vpmanager().numvps(telescope=telescope))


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

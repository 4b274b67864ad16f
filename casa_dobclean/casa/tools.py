"""casatools, started up, and its tools as context managers that always close what they opened."""

from __future__ import annotations

import contextlib
import re
import sys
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

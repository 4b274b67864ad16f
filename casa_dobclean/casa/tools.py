"""casatools, started up, and its tools as context managers that always close what they opened."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import casatools

__all__ = ["casatools", "closing", "open_image", "open_table"]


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
        yield image

"""Messages go to CASA's log, and to Python's `casa_dobclean` logger for whoever listens."""

from __future__ import annotations

import contextlib
import logging
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from casa_dobclean.casa.tools import casatools

ORIGIN = "tdobclean"
_logger = logging.getLogger("casa_dobclean")
_logger.addHandler(logging.NullHandler())
_collected: ContextVar[tuple[list[str], bool] | None] = ContextVar("warnings", default=None)


def info(text: str) -> None:
    _sink().post(text, "INFO", ORIGIN)
    _logger.info(text)


def notice(text: str) -> None:
    """Reaches the terminal like a warning, but casts no doubt on the image, so the result does not list it."""
    _sink().post(text, "WARN", ORIGIN)
    _logger.warning(text)


def warn(text: str) -> None:
    """A sentence that names a likely fault and its cure. A run says each once, and its result lists them."""
    sentence = text.rstrip(".") + "."
    warnings, quietly = _collected.get() or ([], False)
    if sentence not in warnings:
        warnings.append(sentence)
        if not quietly:
            notice(sentence)


@contextlib.contextmanager
def collecting_warnings(quietly: bool = False) -> Iterator[list[str]]:
    """Yields the list that `warn` adds to. `quietly` leaves it to the caller to pass them on."""
    warnings: list[str] = []
    token = _collected.set((warnings, quietly))
    try:
        yield warnings
    finally:
        _collected.reset(token)


def set_file(path: str) -> None:
    _sink().setlogfile(path)


def _sink() -> Any:
    # casatasks takes over CASA's log when it is imported, which takes too long to do just for that.
    return getattr(sys.modules.get("casatasks"), "casalog", None) or casatools.logger

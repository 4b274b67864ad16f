"""Messages go to CASA's log, and to Python's `casa_dobclean` logger for whoever listens."""

from __future__ import annotations

import contextlib
import logging
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

from casa_dobclean.casa.tools import casatools

ORIGIN = "tdobclean"
_logger = logging.getLogger("casa_dobclean")
_logger.addHandler(logging.NullHandler())


class Finding(NamedTuple):
    """One thing to tell the user."""

    code: str  # pipelines match it, so it never changes. docs/verdict.md lists them all
    message: str  # the likely fault, then its cure


_collected: ContextVar[tuple[list[Finding], bool] | None] = ContextVar("findings", default=None)


def info(text: str) -> None:
    _sink().post(text, "INFO", ORIGIN)
    _logger.info(text)


def notice(text: str) -> None:
    """Reaches the terminal like a warning, but casts no doubt on the image, so the result does not list it."""
    _sink().post(text, "WARN", ORIGIN)
    _logger.warning(text, extra={"is_notice": True})


def warn(code: str, text: str) -> None:
    """A sentence that names a likely fault and its cure. A run says each once, and its result lists them."""
    finding = Finding(code, text.rstrip(".") + ".")
    findings, quietly = _collected.get() or ([], False)
    if finding not in findings:
        findings.append(finding)
        if not quietly:
            notice(finding.message)


@contextlib.contextmanager
def collecting_warnings(quietly: bool = False) -> Iterator[list[Finding]]:
    """Yields the list that `warn` adds to. `quietly` leaves it to the caller to pass them on, in nested runs too."""
    findings: list[Finding] = []
    outer = _collected.get()
    token = _collected.set((findings, quietly or bool(outer and outer[1])))
    try:
        yield findings
    finally:
        _collected.reset(token)


def set_file(path: str) -> None:
    _sink().setlogfile(path)


def _sink() -> Any:
    # casatasks takes over CASA's log when it is imported, which takes too long to do just for that.
    return getattr(sys.modules.get("casatasks"), "casalog", None) or casatools.logger

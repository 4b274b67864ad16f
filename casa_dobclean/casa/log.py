"""Messages go to CASA's log, and to Python's `casa_dobclean` logger for whoever listens."""

from __future__ import annotations

import logging
import sys
from typing import Any

from casa_dobclean.casa.tools import casatools

ORIGIN = "tdobclean"
_logger = logging.getLogger("casa_dobclean")
_logger.addHandler(logging.NullHandler())


def info(text: str) -> None:
    _sink().post(text, "INFO", ORIGIN)
    _logger.info(text)


def warn(text: str) -> None:
    _sink().post(text, "WARN", ORIGIN)
    _logger.warning(text)


def set_file(path: str) -> None:
    _sink().setlogfile(path)


def _sink() -> Any:
    # casatasks takes over CASA's log when it is imported, which takes too long to do just for that.
    return getattr(sys.modules.get("casatasks"), "casalog", None) or casatools.logger

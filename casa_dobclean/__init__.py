"""DoB-CLEAN imaging for CASA: `from casa_dobclean import tdobclean`."""

from __future__ import annotations

from typing import Any

from casa_dobclean.casa.startup import configure_casa

__version__ = "0.5.0"
__all__ = ["tdobclean"]

configure_casa()


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the parts that need no CASA import quickly.
    if name != "tdobclean":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from casa_dobclean.interface.entry import tdobclean

    return tdobclean

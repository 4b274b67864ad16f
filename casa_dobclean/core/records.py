"""Versioned JSON records, and the scratch files beside them."""

from __future__ import annotations

import json
import shutil
from pathlib import Path
from typing import Any

from casa_dobclean.errors import DobcleanError

FORMAT_VERSION = 1
STEM = "image"  # of every scratch name


def as_published(text: str) -> str:
    """`text` with the names that products will have in place of their scratch names."""
    return text.replace(f".dobclean/work/{STEM}.", ".")


def read_record(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_text())
    except (FileNotFoundError, ValueError):
        return {}
    if record.get("version") != FORMAT_VERSION:
        raise DobcleanError(f"{path} was written by a newer casa_dobclean. Upgrade, or choose another imagename")
    return record


def write_record(path: Path, record: dict[str, Any]) -> None:
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps({"version": FORMAT_VERSION, **record}, default=float))
    partial.replace(path)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)

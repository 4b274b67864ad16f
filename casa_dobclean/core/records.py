"""Versioned JSON records, the checksums in them, and the scratch files beside them."""

from __future__ import annotations

import json
import shutil
import zlib
from dataclasses import dataclass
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


POLYNOMIAL = 0xEDB88320
ONE, EIGHTH_POWER = 1 << 31, 1 << 23  # the polynomials 1 and x⁸: the highest bit is the lowest power


@dataclass(frozen=True)
class Checksum:
    value: int = 0
    length: int = 0  # bytes

    def extended(self, data: bytes) -> Checksum:
        return Checksum(zlib.crc32(data, self.value), self.length + len(data))

    def followed_by(self, other: Checksum) -> Checksum:
        """crc(A B) = crc(A) x^(8 length of B) + crc(B), modulo the polynomial."""
        shifted, power, exponent = self.value, EIGHTH_POWER, other.length
        while exponent:
            shifted = _product(shifted, power) if exponent & 1 else shifted
            power, exponent = _product(power, power), exponent >> 1
        return Checksum(shifted ^ other.value, self.length + other.length)


def _product(one: int, other: int) -> int:
    total = 0
    for bit in range(32):
        total ^= other if one & (ONE >> bit) else 0
        other = (other >> 1) ^ (POLYNOMIAL if other & 1 else 0)
    return total

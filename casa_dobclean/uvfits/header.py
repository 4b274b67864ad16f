"""The headers of a FITS file, and the tables that follow its data."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from casa_dobclean.core.arrays import Array

BLOCK = 2880
CARD = 80


def padded(size: int) -> int:
    return -(-size // BLOCK) * BLOCK


@dataclass(frozen=True)
class Header:
    cards: tuple[str, ...]

    @classmethod
    def read(cls, file: BinaryIO) -> Header:
        cards: list[str] = []
        while len(block := file.read(BLOCK).decode("latin-1")) == BLOCK:
            for start in range(0, BLOCK, CARD):
                if block[start : start + 8] == "END     ":
                    return cls(tuple(cards))
                cards.append(block[start : start + CARD])
        raise ValueError("it is truncated")

    def text(self, key: str) -> str:
        value = next((card[9:].strip() for card in self.cards if card[:9] == f"{key:8}="), "")
        return (value.split("'")[1] if value.startswith("'") else value.split("/")[0]).strip()

    def number(self, key: str, default: float | None = None) -> float:
        if text := self.text(key):
            return float(text.replace("D", "E"))
        if default is None:
            raise ValueError(f"its header lacks {key}")
        return default

    @property
    def data_bytes(self) -> int:
        lengths = [self.number(f"NAXIS{axis + 1}") for axis in range(int(self.number("NAXIS")))]
        if not lengths:
            return 0
        values = math.prod(lengths[1:] if self.text("GROUPS") == "T" else lengths) + self.number("PCOUNT", 0)
        return int(abs(self.number("BITPIX")) // 8 * self.number("GCOUNT", 1) * values)

    def updated(self, values: Mapping[str, float | str]) -> Header:
        """With these values in full precision. New keys go at the end."""
        new = {key: _card(key, value) for key, value in values.items()}
        cards = [new.pop(card[:8].strip(), card) if card[8] == "=" else card for card in self.cards]
        return Header((*cards, *new.values()))

    def to_bytes(self) -> bytes:
        text = "".join(self.cards) + "END"
        return text.ljust(padded(len(text))).encode("latin-1")


def _card(key: str, value: float | str) -> str:
    if isinstance(value, str):
        return f"{key:8}= '{value:8}'".ljust(CARD)
    text = "FT"[value] if isinstance(value, bool) else repr(value).upper()
    return f"{key:8}= {text:>20}".ljust(CARD)


COLUMN_TYPES = {
    "L": "S1", "X": "u1", "A": "S1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8",
    "C": ">c8", "M": ">c16", "P": "V8", "Q": "V16",
}  # fmt: skip


@dataclass(frozen=True)
class Extension:
    """A header and the place of its data. The primary array counts as one."""

    path: Path
    header: Header
    start: int  # of the data, in bytes

    @property
    def name(self) -> str:
        return self.header.text("EXTNAME")

    @property
    def version(self) -> int:
        return int(self.header.number("EXTVER", 1))

    @property
    def is_table(self) -> bool:
        return self.header.text("XTENSION") in ("BINTABLE", "A3DTABLE")

    @property
    def columns(self) -> dict[str, int]:
        """The FITS number of each column, by name."""
        count = int(self.header.number("TFIELDS"))
        return {self.header.text(f"TTYPE{number}").upper(): number for number in range(1, count + 1)}

    def rows(self) -> Array:
        """The table as it is stored, with a field of shape (row, element) for each column, named by its number."""
        fields = []
        for number in range(1, int(self.header.number("TFIELDS")) + 1):
            repeat, kind = self._form(number)
            fields.append((str(number), COLUMN_TYPES[kind], (-(-repeat // 8) if kind == "X" else repeat,)))
        layout, count = np.dtype(fields), int(self.header.number("NAXIS2"))
        if layout.itemsize != self.header.number("NAXIS1"):
            raise ValueError(f"the columns of its {self.name} table do not fill the rows")
        return np.memmap(self.path, layout, "r", self.start, count) if count else np.zeros(0, layout)

    def column(self, name: str, rows: slice = slice(None)) -> Array:
        """[row, element], as booleans, characters or scaled numbers. Blank integers become NaN."""
        if name not in self.columns:
            raise ValueError(f"its {self.name} table has no column {name}")
        number = self.columns[name]
        cells, (repeat, kind) = np.array(self.rows()[str(number)][rows]), self._form(number)
        if kind == "X":
            return np.unpackbits(cells, axis=1)[:, :repeat].astype(bool)
        if kind in "LA":
            return cells == b"T" if kind == "L" else cells
        return scaled(cells, self.header, f"TSCAL{number}", f"TZERO{number}", f"TNULL{number}")

    def to_bytes(self) -> bytes:
        with self.path.open("rb") as file:
            file.seek(self.start)
            data = file.read(self.header.data_bytes)
        return self.header.to_bytes() + data.ljust(padded(len(data)), b"\0")

    def _form(self, number: int) -> tuple[int, str]:
        form = re.match(rf"(\d*)([{''.join(COLUMN_TYPES)}])", self.header.text(f"TFORM{number}"))
        if not form:
            raise ValueError(f"its {self.name} table has a column of unknown type")
        return int(form[1] or 1), form[2]


def scaled(stored: Array, header: Header, scale: str, zero: str, blank: str = "") -> Array:
    """The true values, given the keys that hold their scale, their offset and the integer that means no value."""
    values = stored.astype(float) * header.number(scale, 1) + header.number(zero, 0)
    if blank and stored.dtype.kind in "iu":
        values[stored == header.number(blank, np.nan)] = np.nan
    return values


def read_extensions(path: Path) -> list[Extension]:
    """Raises ValueError for a file that is cut short, on which CASA's importer can take the process down."""
    size, found = path.stat().st_size, []
    with path.open("rb") as file:
        if file.read(6) != b"SIMPLE":
            raise ValueError("it is not a FITS file")
        file.seek(0)
        while file.read(8)[:6] in (b"SIMPLE", b"XTENSI"):
            file.seek(-8, 1)
            header = Header.read(file)
            if file.tell() + header.data_bytes > size:
                raise ValueError("it is truncated")
            found.append(Extension(path, header, file.tell()))
            file.seek(padded(header.data_bytes), 1)
    return found


def tables_named(extensions: list[Extension], name: str) -> list[Extension]:
    """In order of version."""
    return sorted((table for table in extensions if table.is_table and table.name == name), key=lambda t: t.version)

"""Just enough of the FITS header to check a file and change some of its numbers. CASA users may lack astropy."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import BinaryIO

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

"""CRC-32 checksums of parts of a stream, which join into that of the whole."""

from __future__ import annotations

import zlib
from dataclasses import dataclass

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

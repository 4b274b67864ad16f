"""The boxes of the image in which the field is solved."""

from __future__ import annotations

import math

from scipy import fft, ndimage

from casa_dobclean.core.arrays import Array

from ..stamps import Box

_MARGIN = 3.0, 0.2  # fringes, and more as a share of the island's size: room for the faint edges to grow
_OVERHEAD = 150**2  # pixels that cost as much as one more box does


def boxes_around(lit: Array, fringe: float) -> list[Box]:
    """Boxes that do not overlap, hold every true pixel of `lit` with a margin, and have sizes that FFTs like."""
    boxes: list[Box] = []
    for island in ndimage.find_objects(ndimage.label(lit)[0]):
        margin = math.ceil(_MARGIN[0] * fringe + _MARGIN[1] * max(span.stop - span.start for span in island))
        box = _fast([(span.start - margin, span.stop + margin) for span in island], lit.shape)
        while other := next((each for each in boxes if _belong_together(box, each)), None):
            boxes.remove(other)
            box = _fast(_around(box, other), lit.shape)
        boxes.append(box)
    return boxes


def _around(first: Box, second: Box) -> list[tuple[int, int]]:
    return [(min(a.start, b.start), max(a.stop, b.stop)) for a, b in zip(first, second, strict=True)]


def _belong_together(first: Box, second: Box) -> bool:
    if all(a.start < b.stop and b.start < a.stop for a, b in zip(first, second, strict=True)):
        return True
    apart = sum(math.prod(span.stop - span.start for span in box) for box in (first, second))
    return math.prod(stop - start for start, stop in _around(first, second)) < apart + _OVERHEAD


def _fast(spans: list[tuple[int, int]], shape: tuple[int, ...]) -> Box:
    sides = []
    for (start, stop), size in zip(spans, shape, strict=True):
        start, stop = max(start, 0), min(stop, size)
        length = min(fft.next_fast_len(stop - start, real=True), size)
        first = min(max((start + stop - length) // 2, 0), size - length)
        sides.append(slice(first, first + length))
    return sides[0], sides[1]

"""Boxes around separate regions of an image."""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage

from casa_dobclean.core.arrays import Array

Box = tuple[slice, slice]


def boxes_around(lit: Array, margin: int) -> list[Box]:
    """Boxes that hold all of `lit` with `margin` pixels to spare, do not overlap, and have sides that FFTs like."""
    covered = ndimage.maximum_filter(lit, 2 * margin + 1)
    while True:
        boxes = [
            (_quick(x, lit.shape[0]), _quick(y, lit.shape[1]))
            for x, y in ndimage.find_objects(ndimage.label(covered)[0])
        ]
        filled = np.zeros_like(covered)
        for box in boxes:
            filled[box] = True
        if np.array_equal(filled, covered):
            return boxes
        covered = filled


def _quick(span: slice, size: int) -> slice:
    length = min(fft.next_fast_len(span.stop - span.start, real=True), size)
    start = min(max((span.start + span.stop - length) // 2, 0), size - length)
    return slice(start, start + length)

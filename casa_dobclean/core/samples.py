"""Visibilities beside what a model predicts for them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from casa_dobclean.core.arrays import Array


@dataclass(frozen=True)
class Samples:
    """Unflagged cross-correlations and what the model predicts for them, one entry per baseline and channel."""

    u: Array  # wavelengths
    v: Array
    data: Array  # Jy
    model: Array  # Jy; NaN if the image is not one of total intensity
    weight: Array
    first: Array  # indices into `stations`
    second: Array
    time: Array  # seconds
    channel: Array  # equal for samples of one frequency and one field
    stations: Sequence[str]
    variance: float = 1.0  # measured, of a real or imaginary part of weight 1
    frequency: Array | None = None  # Hz
    uvw: Array | None = None  # (3, n) wavelengths east, north and towards the image's centre, where the phases are

    @property
    def has_model(self) -> bool:
        return bool(np.isfinite(self.model).any())

    @property
    def distance(self) -> Array:
        return np.hypot(self.u, self.v)

"""What one plane's final residual and model show, in a few figures that a block can take where it runs."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from casa_dobclean.core.arrays import Array
from casa_dobclean.deconvolve import image_noise

RIM = 0.03  # of the image's side: a source that is cut by the edge piles its flux up here


@dataclass(frozen=True)
class Leftover:
    peak: float = 0.0  # Jy/beam, with its sign: the residual's extreme
    pixel: tuple[int, int] = (0, 0)  # where that is
    is_in_mask: bool = True
    spread: float = 0.0  # Jy/beam: the residual's rms, from its median
    signal: float = 0.0  # Jy/beam: about the most that the model holds in one beam
    rim_share: float = 0.0  # of the model's absolute flux, along the image's edge

    @classmethod
    def of(cls, residual: Array, valid: Array, mask: Array, model: Array, beam_area: float) -> Leftover:
        """`beam_area` is in pixels."""
        x, y = (int(place) for place in np.unravel_index(abs(residual).argmax(), residual.shape))
        peak, spread = float(residual[x, y]), image_noise(residual, valid)
        if not model.any():
            return cls(peak, (x, y), bool(mask[x, y]), spread)
        side, flux = max(1, round(math.sqrt(beam_area))), abs(model)
        signal = float(abs(ndimage.uniform_filter(model, side, mode="constant")).max()) * side**2
        across, up = (max(1, round(RIM * length)) for length in model.shape)
        return cls(peak, (x, y), bool(mask[x, y]), spread, signal, 1 - flux[across:-across, up:-up].sum() / flux.sum())

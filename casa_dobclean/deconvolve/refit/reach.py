"""Emission that the rules keep out of the model: sources outside the mask, and negative ones.

Left in the residual, such a source hides fainter ones under its sidelobes, or is imitated by false ones. So once it
dominates the residual it is fitted like any other. What the rules forbid is then left out of the model again.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from casa_dobclean.core.arrays import Array

from ..problem import Plane, Settings, State
from .instrument import Instrument
from .shapes import CENTRE, FLUX, inside

_DOMINANT = 1.5  # over the highest residual on the mask; no ordinary PSF has sidelobes of two thirds of its peak
_CLEAR = 6.0  # times the noise, which the largest image does not reach by chance
_ISLAND = 0.5  # of the highest peak: the outline of a source
_NEARBY = 4.0  # the beam's standard deviations, within which a source's calibration errors dig their troughs
_OF_NEARBY_FLUX = 0.2  # a trough that is shallower may be such an error, or a Gaussian that is too bright


class Reach:
    """Widens `instrument.mask`, where components may be centred, and knows which of them belong in the model."""

    def __init__(self, plane: Plane, settings: Settings, instrument: Instrument, earlier: State) -> None:
        self._valid, self._settings, self._allowed = plane.valid, settings, instrument.mask
        self._beam = math.sqrt(instrument.beam_variance)
        # A new mask does not take away what an earlier one let in.
        self._wanted = instrument.mask | _pixels_of(earlier.components, plane.valid.shape)
        if len(earlier.left_out):
            self._open(_pixels_of(earlier.left_out, plane.valid.shape))

    def kept(self, rows: Array) -> Array:
        """Which of `rows` belong in the model."""
        forbidden = (rows[:, FLUX] < 0) & self._settings.positive & self._settings.strict
        return np.asarray(inside(self._wanted, rows[:, CENTRE]) & ~forbidden)

    def widen(self, residual: Array, noise: float) -> None:
        """Allow components at the sources off the mask that dominate `residual`."""
        if self._allowed.all():
            return
        height = np.abs(residual)
        top = float(height.max(where=~self._wanted, initial=0))
        if top < max(_CLEAR * noise, _DOMINANT * height.max(where=self._wanted, initial=0)):
            return
        islands = ndimage.label(height > _ISLAND * top)[0]
        # A source that the mask cuts through is the mask's to fit.
        self._open((islands > 0) & ~np.isin(islands, islands[self._wanted]))

    def troughs(self, residual: Array, rows: Array, noise: float, sidelobes: float) -> Array | None:
        """Where a plane of positive components has a clearly negative source, deeper than `sidelobes`, if anywhere."""
        depth = -float(residual.min(where=self._allowed, initial=0))
        highest = float(residual.max(where=self._allowed, initial=0))
        if not self._settings.positive or depth < max(_CLEAR * noise, _DOMINANT * highest, sidelobes):
            return None
        found = self._allowed & (residual < -_ISLAND * depth)
        pixels, variance = np.argwhere(found), (_NEARBY * self._beam) ** 2
        nearby = np.zeros(len(pixels))
        for flux, x, y, xx, _, yy in rows.tolist():  # the flux that lies within about that distance
            spread = variance + (xx + yy) / 2
            nearby += flux * variance / spread * np.exp(-((pixels - (x, y)) ** 2).sum(axis=1) / (2 * spread))
        found[found] = residual[found] < -_OF_NEARBY_FLUX * nearby
        return found if found.any() else None

    def _open(self, pixels: Array) -> None:
        self._allowed |= ndimage.maximum_filter(pixels, 2 * math.ceil(2 * self._beam) + 1) & self._valid


def _pixels_of(rows: Array, shape: tuple[int, ...]) -> Array:
    image = np.zeros(shape, bool)
    image[tuple(np.rint(rows[:, CENTRE]).astype(int).clip(0, np.array(shape) - 1).T)] = True
    return image

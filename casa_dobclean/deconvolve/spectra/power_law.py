"""A sky whose parts each have a spectrum: I(x, ν) = flux(x) Σ_t shapes[t](x) δ^t, with δ = ν / ν₀ - 1.

The shapes of the imaged terms are smooth fields. Over a wide band a power law needs more terms than are imaged, and
their sidelobes would pass for sources. So two more follow from the index α = shapes[1], as binomial(α, t), times one
factor `bend` for the whole sky, which the data decide.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage, special

from casa_dobclean.core.arrays import Array

from ..dictionary.widths import longest_baseline
from ..problem import Plane
from ..responses import Response
from .corrections import Freedom, likeliest, smoothing_kernel

# The rms that the index is expected to have on each scale, by that scale in fringes of the longest baseline.
INDEX_SPREADS = {0.5: 0.05, 1.5: 0.15, 5.0: 0.3, 15.0: 0.5}
DETAIL_SPREADS = {0.2: 0.6, 0.6: 0.6, 2.0: 0.6}  # for corrections to the brightness itself
STEEPEST = 5.0  # no index is trusted beyond this to predict further terms
NARROW_BAND = 1e-3  # mean δ², below which the further terms are under a thousandth of the flux
BEND_SPREAD = 0.5


class PowerLawSky:
    """`residual` [term, x, y] is always the data less this sky, its further terms included."""

    def __init__(self, planes: list[Plane], response: Response) -> None:
        """From the planes' model, which holds what it can of the further terms."""
        first, self._response, self.terms = planes[0], response, len(planes)
        self._valid, self._least_noise = first.valid, first.thermal_noise
        self._fringe, shape = 1 / longest_baseline(first.uv), first.residual.shape
        self.peaks = response.psfs[:, shape[0], shape[1]].astype(float)
        self._beam_area = 3 * self._fringe**2  # about that of natural weights
        self._index_kernel, self._detail_kernel = (
            smoothing_kernel(shape, {size * self._fringe: rms for size, rms in spreads.items()})
            for spreads in (INDEX_SPREADS, DETAIL_SPREADS)
        )
        self._is_wide = self.peaks[2] > NARROW_BAND and len(self.peaks) > 2 * self.terms
        model = np.array([plane.model for plane in planes], np.float32)
        self.residual = np.array([plane.residual for plane in planes], np.float32)
        self._dirty = self.residual + response(model) if model.any() else self.residual
        self.bend = 1.0
        self._set_terms(model)
        for _ in range(2 if self._is_wide and model.any() else 0):
            absorbed, left = self._absorbed()
            self._learn_bend(np.array([plane.residual for plane in planes]), left, 0.0)
            self._set_terms(model - self.bend * absorbed)
        self._update()

    @property
    def coefficients(self) -> Array:
        """[term, x, y] Jy/pixel of the imaged terms."""
        return np.asarray(self.shapes * self.flux + self._rest)

    def psf(self, order: int) -> Array:
        return np.asarray(self._response.psfs[order])

    def set_flux(self, flux: Array) -> None:
        self.flux = flux.astype(np.float32)
        self._update()

    def fit_spectra(self) -> None:
        """One Gauss-Newton step in the shapes, beside a correction to the flux that is then dropped."""
        if not self.flux.any():
            return
        unit, freedoms, shares = np.eye(self.terms, dtype=np.float32)[:, :, None, None], [], []
        for term in range(1, self.terms):
            # Bright parts get no more room than the residual asks for. That keeps the steps few, and rounds repeat.
            room = 3 * max(abs(self.residual[term]).max() / self.peaks[2 * term], self._noise())
            shares.append(1 / np.hypot(1, self._brightness() / np.float32(room)))
            freedoms.append(Freedom(unit[term] * shares[-1] * self.flux, self._index_kernel))
        freedoms.append(Freedom(0.1 * self.shapes * shares[0] * self.flux, self._detail_kernel))
        fields, residual = likeliest(self.residual, freedoms, self._response, self._noise())
        self.shapes[1:] += np.multiply(shares, fields[:-1])
        if self._is_wide:
            self._learn_bend(residual, self._absorbed()[1], self.bend)
        self._update()

    def as_imaged_terms(self) -> tuple[Array, Array]:
        """The model that the imaged terms alone can give of this sky, and its residual."""
        model = self.coefficients
        if self._is_wide and self.flux.any():
            model = model + self.bend * self._absorbed()[0]
        return model, self._dirty - self._response(model)

    def _set_terms(self, model: Array) -> None:
        """Shapes are averages under ever wider beams, so that they reach into the empty sky."""
        self.flux, self.shapes = model[0], np.zeros_like(model)
        self.shapes[0] = 1
        for term in range(1, self.terms if self.flux.any() else 0):
            power, overlap = self.flux.astype(float) ** 2, self.flux.astype(float) * model[term]
            shape = np.full(self.flux.shape, overlap.sum() / power.sum())
            for side in (round(9 * self._fringe) | 1, round(2 * self._fringe) | 1, 3):
                below, above = (ndimage.uniform_filter(each, side) for each in (power, overlap))
                floor = (self._noise() / self._beam_area) ** 2 + 1e-12 * power.max()
                shape = (above + floor * shape) / (below.clip(0) + floor)
            self.shapes[term] = shape
        self._rest = model - self.shapes * self.flux

    def _further(self) -> Array:
        """[term, x, y] with the imaged terms empty."""
        orders = np.arange(self.terms + 2)
        index, factors = self.shapes[1].clip(-STEEPEST, STEEPEST), [self.flux]
        for order in orders[1:]:
            factors.append(factors[-1] * (index - np.float32(order - 1)))
        scales = (orders >= self.terms) / special.factorial(orders)
        return np.asarray(np.array(factors) * scales[:, None, None].astype(np.float32))

    def _update(self) -> None:
        sky = self.coefficients
        if self._is_wide:
            sky = np.concatenate([sky, np.float32(self.bend) * self._further()[self.terms :]])
        self.residual = (self._dirty - self._response(sky)) * self._valid

    def _absorbed(self) -> tuple[Array, Array]:
        """The change of the imaged terms, near the emission, that best mimics the further ones; and what it misses."""
        further, orders = self._further(), np.arange(self.terms)
        mixing = (
            np.linalg.pinv(self.peaks[orders[:, None] + orders]) @ self.peaks[orders[:, None] + np.arange(len(further))]
        )
        mimic = np.tensordot(mixing.astype(np.float32), further, 1)
        further[: self.terms] = -mimic
        left, brightness = self._response(further) * self._valid, self._brightness()
        room = (
            0.2
            * self.peaks[2]
            * np.sqrt(brightness * brightness.max())
            * (brightness > 3 * self._noise())
            / self._beam_area
        )
        unit = np.eye(self.terms)[:, :, None, None]
        mixes = [(each * room).astype(np.float32) for each in (self.shapes, *(0.3 * unit[1:]))]
        noise = max(self._noise(), float(left[0].std()) / 3)
        fields, left = likeliest(left, [Freedom(mix, self._detail_kernel) for mix in mixes], self._response, noise)
        return mimic + sum(mix * field for mix, field in zip(mixes, fields, strict=True)), left * self._valid

    def _learn_bend(self, residual: Array, trace: Array, held: float) -> None:
        """`trace` is what a bend of 1 leaves in the residual, and `residual` is that of a sky with the bend `held`."""
        variance = max(float(residual[0][self._valid].var()), self._least_noise**2) * self._beam_area
        if variance > 0:
            weight, overlap = (float(np.vdot(trace[0], each[0])) / variance for each in (trace, residual))
            self.bend = float(np.clip((overlap + held * weight + BEND_SPREAD**-2) / (weight + BEND_SPREAD**-2), -1, 3))

    def _brightness(self) -> Array:
        """About the model's Jy/beam."""
        return np.asarray(ndimage.gaussian_filter(abs(self.flux), self._fringe / 2) * self._beam_area)

    def _noise(self) -> float:
        """Jy/beam: the level to which the spectra are fitted now."""
        rough = float(self.residual[1][self._valid].std() / np.sqrt(self.peaks[2])) / 2
        return max(rough, self._least_noise, 1e-7 * float(abs(self._dirty[0]).max()))

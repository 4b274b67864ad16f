"""Visibilities of Gaussians at the points of a coverage, and the products of their derivatives.

V = flux × exp(−2π² kᵀΣk − 2πi k·centre). Each derivative is V times a monomial in k, so none is stored. With
the root of the weights folded in, the real dot product of two vectors is Σ G_i × (PSF ∗ G_j).
"""

from __future__ import annotations

import numpy as np

from casa_dobclean.core.arrays import Array

from .coverage import Coverage
from .shapes import CENTRE, FLUX, MOMENTS, principal_axes

_CHUNK = 512  # points at a time, to stay in cache
_LOWEST_EXPONENT = -18.0  # products of two such values stay clear of subnormal numbers, which are slow
_NEGLIGIBLE_EXPONENT = 10.0  # a visibility of 5e-5 adds nothing to the curvature


class GaussianVisibilities:
    """`coverage` must be sorted by uv radius. Phases about a nearby `centre` keep their digits."""

    def __init__(self, coverage: Coverage, centre: Array) -> None:
        kx, ky = 2 * np.pi * coverage.uv
        self._centre = centre
        self._linear = np.array([kx, ky], np.float32)
        self._quadratic = np.array([-kx * kx / 2, -kx * ky, -ky * ky / 2], np.float32)
        self._monomials = np.array([np.ones_like(kx), 1j * kx, 1j * ky, *self._quadratic], np.complex64)
        self._root_weight = np.sqrt(coverage.weight).astype(np.float32)
        self._chunks = [(slice(i, i + _CHUNK), (kx[i] ** 2 + ky[i] ** 2) / 2) for i in range(0, kx.size, _CHUNK)]

    def unit(self, rows: Array) -> Array:
        """(len(rows), points), complex: the weighted visibilities for unit flux."""
        moments, centres = rows[:, MOMENTS].astype(np.float32), (rows[:, CENTRE] - self._centre).astype(np.float32)
        out = np.empty((len(rows), self._root_weight.size), np.complex64)
        for chunk, _ in self._chunks:
            amplitude, phase = moments @ self._quadratic[:, chunk], centres @ self._linear[:, chunk]
            np.exp(np.maximum(amplitude, _LOWEST_EXPONENT, out=amplitude), out=amplitude)
            amplitude *= self._root_weight[chunk]
            np.multiply(np.cos(phase), amplitude, out=out.real[:, chunk])
            np.multiply(np.sin(phase, out=phase), amplitude, out=out.imag[:, chunk])
        return out

    def total(self, rows: Array, flux_unit: float) -> Array:
        fluxes = (rows[:, FLUX] / flux_unit).astype(np.float32)
        return np.asarray(fluxes @ self.unit(rows).view(np.float32)).view(np.complex64)

    def forward(self, unit: Array, change: Array) -> Array:
        """The visibilities of `change` (n, 6) along the derivatives of `unit`."""
        sums = (change.T.astype(np.float32) @ unit.view(np.float32)).view(np.complex64)
        return np.asarray((sums * self._monomials).sum(axis=0))

    def adjoint(self, unit: Array, visibilities: Array) -> Array:
        """(n, 6): the product of `visibilities` with each derivative of `unit`."""
        return np.asarray(unit.view(np.float32) @ (visibilities * self._monomials.conj()).view(np.float32).T)

    def products(self, rows: Array, unit: Array, others: Array | None = None) -> Array:
        """Each derivative of `unit` times each vector of `others`, or times each derivative if there are none."""
        # A wide Gaussian vanishes on long baselines. With the narrow ones first, each chunk needs only a corner.
        narrowest = principal_axes(rows[:, MOMENTS])[1]
        order = np.argsort(narrowest, kind="stable")
        out = np.zeros((rows.size, rows.size if others is None else len(others)), np.float32)
        for chunk, shortest in self._chunks:
            seen = order[narrowest[order] * shortest < _NEGLIGIBLE_EXPONENT]
            if not seen.size:
                break
            derivatives = (
                (unit[seen, None, chunk] * self._monomials[:, chunk]).view(np.float32).reshape(6 * seen.size, -1)
            )
            block = derivatives @ (derivatives if others is None else others[:, chunk].view(np.float32)).T
            out[: block.shape[0], : block.shape[1]] += block
        back = (6 * np.argsort(order)[:, None] + np.arange(6)).ravel()
        return out[back] if others is not None else out[back].take(back, axis=1)

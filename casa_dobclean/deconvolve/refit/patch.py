"""The joint fit of a group of Gaussians to one box of the residual, by Levenberg-Marquardt steps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..convolve import Convolver
from ..problem import Array
from . import prior
from .coverage import Response
from .shapes import CENTRE, FLUX, MOMENTS, XX, XY, YY, moments_from_axes, principal_axes
from .stamps import Canvas, gradient
from .tune import T

_LEAST_DAMPING = 2e-6  # of the diagonal: the rounding of a single-precision Gram matrix
_MOST_DAMPING = 1e2
STATS = dict(lin=0, ev=0)


@dataclass(frozen=True)
class Linearised:
    """chi-squared + prior ≈ now − 2 slope·δ + δ·curvature·δ, for a change δ of the flattened rows."""

    jacobian: Array  # of unit-flux Gaussians
    scale: Array  # turns `jacobian` into derivatives of the model, over the noise
    curvature: Array
    slope: Array

    def factor(self, damping: float) -> Array:
        """The lower Cholesky factor of the damped curvature."""
        while True:
            damped = self.curvature.copy()
            damped.flat[:: len(damped) + 1] *= 1 + damping
            try:
                return np.asarray(linalg.cholesky(damped.T, lower=True, overwrite_a=True, check_finite=False))
            except linalg.LinAlgError:
                if damping > _MOST_DAMPING:
                    raise
                damping *= 10


@dataclass(frozen=True)
class Window:
    """A box of the image, with what it takes to fit Gaussians there."""

    canvas: Canvas
    convolver: Convolver
    response: Response
    valid: Array | None  # over the box; None if all of it is data
    mask: Array  # over the whole image
    beam_variance: float


class Patch:
    """Gaussians `rows` and the `residual` that they leave in a window. Every method keeps the two in step."""

    def __init__(self, window: Window, rows: Array, residual: Array, noise: float, damping: float) -> None:
        self.window, self.rows, self.residual, self.noise, self.damping = window, rows, residual, noise, damping
        self.canvas, self.response, self.mask, self.beam_variance = window.canvas, window.response, window.mask, window.beam_variance
        self._stamps = window.canvas.stamps(rows)
        self._model = window.canvas.paint(self._stamps, rows[:, FLUX])
        self._linearised: Linearised | None = None
        self.gained = 0.0  # the fall in chi-squared so far

    def linearised(self) -> Linearised:
        if self._linearised is None:
            STATS["lin"] += 1
            rows = self.rows
            jacobian = self.response.jacobian(rows)
            scale = np.repeat(rows[:, :1], 6, axis=1)
            scale[:, FLUX] = 1
            scale = scale.ravel() / self.noise
            curvature = (jacobian @ jacobian.T) * scale
            curvature *= scale[:, None]
            prior_slope, prior_curvature = prior.slope_and_curvature(rows, self.noise, self.beam_variance)
            index = np.arange(len(rows))
            curvature.reshape(len(rows), 6, len(rows), 6)[index, :, index, :] += prior_curvature
            slope = gradient(self._stamps, rows, self.residual) / self.noise**2 - prior_slope
            self._linearised = Linearised(jacobian, scale, curvature, slope.ravel())
        return self._linearised

    def attempt(self, rows: Array, allowance: float) -> float | None:
        """Move to `rows` if chi-squared rises by less than `allowance`; return its fall."""
        STATS["ev"] += 1
        stamps = self.canvas.stamps(rows)
        model = self.canvas.paint(stamps, rows[:, FLUX])
        change = model - self._model
        residual = self.residual - within(self.window.valid, self.window.convolver(within(self.window.valid, change)))
        fall = float(((self.residual + residual) * change).sum(dtype=np.float64)) / self.noise**2
        if not fall > -allowance:
            return None
        self.rows, self.residual, self._stamps, self._model, self._linearised = rows, residual, stamps, model, None
        self.gained += fall
        return fall

    def refine(self, steps: int, enough: float) -> None:
        for _ in range(steps):
            if not len(self.rows) or self._step() < enough:
                return

    def _step(self) -> float:
        linear, before = self.linearised(), prior.cost(self.rows, self.noise)
        now = (self.rows[:, FLUX].astype(np.float32) @ linear.jacobian[::6])
        while self.damping < _MOST_DAMPING:
            factor = (linear.factor(self.damping), True)
            change = linalg.cho_solve(factor, linear.slope, check_finite=False)
            promised = 2 * linear.slope @ change - change @ linear.curvature @ change
            if promised < 0.1:
                break
            aim = now / self.noise + (change * linear.scale).astype(np.float32) @ linear.jacobian
            rows = self.moved(self.rows, change)
            for _ in range(T["chord"]):
                miss = (aim - self.response.total(rows) / self.noise).astype(np.float32)
                if miss @ miss < 0.05 * promised:
                    break
                change = change + linalg.cho_solve(factor, linear.jacobian @ miss * linear.scale, check_finite=False)
                rows = self.moved(self.rows, change)
            saved = before - prior.cost(rows, self.noise)
            fall = self.attempt(rows, saved)
            if T["v"] > 1: print(f"      damp {self.damping:.1e} promised {promised:.4g} got {None if fall is None else fall + saved}")
            if fall is not None:
                quality = (fall + saved) / promised
                self.damping = max(_LEAST_DAMPING, self.damping * (0.2 if quality > 0.6 else 1 if quality > 0.25 else 3))
                return fall + saved
            self.damping *= 8
        self.damping = min(self.damping, 1e-2)
        return 0.0

    def moved(self, rows: Array, change: Array) -> Array:
        change = change.reshape(rows.shape)
        moved = rows.copy()
        growth = np.maximum(1 + change[:, FLUX] / rows[:, FLUX], 0.1)
        moved[:, FLUX] *= growth
        share = 1 / np.maximum(growth, 0.5)[:, None] if T["moment"] else 1
        shift = change[:, CENTRE] * share
        moments = rows[:, MOMENTS] + change[:, MOMENTS] * share
        if T["moment"] > 1:
            moments -= shift[:, [0, 0, 1]] * shift[:, [0, 1, 1]]
        moved[:, CENTRE] += shift
        pixel = np.rint(moved[:, CENTRE]).astype(int)
        clipped = np.clip(pixel, 0, np.array(self.mask.shape) - 1)
        outside = (pixel != clipped).any(axis=1) | ~self.mask[clipped[:, 0], clipped[:, 1]]
        moved[outside, CENTRE] = rows[outside, CENTRE]
        moved[:, MOMENTS] = _within_factor(rows[:, MOMENTS], moments, 4.0)
        major, minor, angle = principal_axes(moved[:, MOMENTS])
        widest = (max(self.mask.shape) / 4) ** 2
        moved[:, MOMENTS] = moments_from_axes(np.clip(major, 1e-3, widest), np.clip(minor, 1e-3, widest), angle)
        return moved


def _within_factor(old: Array, new: Array, factor: float) -> Array:
    """`new` second moments, held within `factor` of `old` along every direction."""
    root = np.linalg.cholesky(old[:, [[0, 1], [1, 2]]])
    inverse = np.linalg.inv(root)
    relative = inverse @ new[:, [[0, 1], [1, 2]]] @ inverse.swapaxes(1, 2)
    major, minor, angle = principal_axes(relative[:, [0, 0, 1], [0, 1, 1]])
    held = moments_from_axes(np.clip(major, 1 / factor, factor), np.clip(minor, 1 / factor, factor), angle)
    return np.asarray((root @ held[:, [[0, 1], [1, 2]]] @ root.swapaxes(1, 2))[:, [0, 0, 1], [0, 1, 1]])


def within(valid: Array | None, image: Array) -> Array:
    """`image`, zeroed in place where it is not data."""
    if valid is not None:
        image *= valid
    return image

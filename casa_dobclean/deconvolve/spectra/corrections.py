"""The likeliest smooth corrections to a stack of Taylor terms, by conjugate gradients."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.threads import fft_workers

from ..gradients import solve
from ..responses import Response

MOST_STEPS = 50
SETTLED = 3e-4  # of what all steps have saved: later rounds take up the rest


@dataclass(frozen=True, eq=False)
class Freedom:
    """One way in which the sky may change: `mix` [term, x, y] times a field of unit variance."""

    mix: Array
    kernel: Array  # the root of the field's spectrum, as `smoothing_kernel` gives it

    def smooth(self, image: Array) -> Array:
        workers = fft_workers(image.size)
        return np.asarray(fft.irfft2(fft.rfft2(image, workers=workers) * self.kernel, image.shape, workers=workers))


def smoothing_kernel(shape: tuple[int, ...], spreads: dict[float, float]) -> Array:
    """For a sum of fields. `spreads` gives the rms of each by its correlation length, in pixels."""
    squared = fft.fftfreq(shape[0])[:, None] ** 2 + fft.rfftfreq(shape[1]) ** 2
    power = sum(
        2 * np.pi * (rms * size) ** 2 * np.exp(-2 * np.pi**2 * size**2 * squared) for size, rms in spreads.items()
    )
    return np.sqrt(power).astype(np.float32)


def likeliest(
    residual: Array, freedoms: Sequence[Freedom], response: Response, noise: float
) -> tuple[list[Array], Array]:
    """The fields f = K w that minimise (s·Rs - 2 s·residual) / noise² + |w|², with s = Σ mix f, and the new residual.

    `residual` is [term, x, y] in Jy/beam, and R is the `response`.
    """

    def pulled(dirty: Array) -> Array:
        return np.array([each.smooth((each.mix * dirty).sum(axis=0) / np.float32(noise) ** 2) for each in freedoms])

    def seen(white: Array) -> Array:
        return response(np.sum([each.mix * each.smooth(part) for each, part in zip(freedoms, white, strict=True)], 0))

    slope = pulled(residual := residual.astype(np.float32))
    white = solve(lambda w: w + pulled(seen(w)), slope, np.zeros_like(slope), MOST_STEPS, _is_settled)
    return [each.smooth(part) for each, part in zip(freedoms, white, strict=True)], residual - seen(white)


def _is_settled(falls: list[float]) -> bool:
    return falls[-1] < SETTLED * sum(falls)

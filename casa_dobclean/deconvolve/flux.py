"""How much of a model's flux the baselines measure. The rest is extrapolated to the zero spacing."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from casa_dobclean.core.arrays import Array

_SHORT = 0.005  # of the weight: the share that the shortest baselines hold
_POINTS = 64  # of those, at which the model's visibility is looked at
# Blur's σ times the shortest baseline. What a Gaussian has in common with its own blur is then about the share of its
# flux that this baseline misses.
_BLUR = 0.345
_BLOCKS = 3  # to the blur's σ


def total_flux(model: Array) -> float:
    return float(np.abs(model).sum(dtype=np.float64))


def measured_flux(model: Array, uv: Array, weight: Array) -> float:
    """Jy: the part of the model's sum that is not extrapolated."""
    if not (model.any() and weight.any()):
        return 0.0
    share = ShortBaselines(uv, weight, model.shape).measured(model) / total_flux(model)
    return float(model.sum()) * min(share, 1)


class ShortBaselines:
    def __init__(self, uv: Array, weight: Array, shape: tuple[int, ...]) -> None:
        """`uv` is (2, n) cycles per pixel, with natural `weight`."""
        lengths = np.hypot(*uv)
        outwards = np.argsort(lengths, kind="stable")
        last = int(np.searchsorted(weight[outwards].cumsum(), _SHORT * weight.sum()))
        chosen = outwards[np.unique(np.linspace(0, last, _POINTS).astype(int))]
        self._waves = [
            np.exp(2j * np.pi * np.outer(k, np.arange(n))) for k, n in zip(uv[:, chosen], shape, strict=True)
        ]
        self._blur = _BLUR / max(float(lengths[outwards[last]]), 0.1 / max(shape))

    def measured(self, model: Array) -> float:
        """Jy of the absolute flux: the most that a short baseline sees, or all that is too compact to escape them.

        The second counts for a field of many sources, whose fringes never all add up.
        """
        size, (along_x, along_y) = np.abs(model), self._waves
        parts = np.vstack([along_x.real, along_x.imag]).astype(size.dtype) @ size
        seen = np.abs(((parts[: len(along_x)] + 1j * parts[len(along_x) :]) * along_y).sum(axis=1)).max()
        return float(max(seen, np.maximum(size - self._blurred(size), 0).sum(dtype=np.float64)))

    def _blurred(self, image: Array) -> Array:
        side = max(1, int(self._blur / _BLOCKS))
        x, y = (np.arange(n) for n in image.shape)
        blocks = np.add.reduceat(np.add.reduceat(image, x[::side]), y[::side], axis=1) / side**2
        return np.asarray(ndimage.gaussian_filter(blocks, self._blur / side, mode="constant")[x // side][:, y // side])

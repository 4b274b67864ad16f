"""How large the errors are, and so how much chi-squared a component must save to be believed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..problem import Array
from .bands import Band
from .shapes import XX, XY, YY
from .tune import T


@dataclass(frozen=True)
class Noise:
    level: float  # Jy/beam: the unit of chi-squared
    in_bands: Array  # Jy/beam, with the errors that are not white
    weights: Array
    centres: Array  # (2, bands): a typical uv point of each band

    def strict(self, rows: Array) -> Array:
        """What each of `rows` must save if it stands alone: the bands' noise, in the mix that its shape sees."""
        kx, ky = 2 * np.pi * self.centres
        exponent = rows[:, [XX, XY, YY]] @ np.array([kx * kx, 2 * kx * ky, ky * ky])
        share = self.weights * np.exp(exponent.min(axis=1, keepdims=True) - exponent)
        return np.asarray(T["strict"] ** 2 * (share @ self.in_bands**2) / share.sum(axis=1) / self.level**2)


def measure(bands: list[Band], modelled: Array, thermal: float, floor: float, cells: float) -> Noise:
    scatter = np.array([band.scatter for band in bands])
    weights = np.array([band.weight for band in bands])
    centres = np.array([band.centre for band in bands]).T
    votes = np.sqrt(weights) * np.hypot(*centres)
    order = np.argsort(scatter)
    typical = float(scatter[order][np.searchsorted(np.cumsum(votes[order]), T["q"] * votes.sum())])
    level = max(thermal, floor, typical * min(1, np.sqrt(cells / T["cells"])))
    excess = np.minimum(T["boost"] * np.maximum(scatter**2 - (1.2 * thermal) ** 2, 0), (T["eps"] * modelled) ** 2)
    if T["v"] > 2: print("   typ", typical / thermal, cells, np.round(scatter / level, 1), np.round(T["eps"] * modelled / level, 1))
    return Noise(level, np.sqrt(np.maximum(level**2, thermal**2 + excess)), weights, centres)

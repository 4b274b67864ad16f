"""Measure an image of M87* as a ring."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates


def measure_ring(model: np.ndarray, cell_uas: float) -> dict[str, float]:
    """About the centre from which the ridge is brightest all round, after a blur of 10 µas.

    `diameter` is in µas. `hole` is the centre's brightness and `gap` the ridge's faintest, each over the ridge's mean.
    `south` is the southern half of the ridge over the northern. `share` is the part of the flux within 35 µas.
    """
    smooth = gaussian_filter(model, 10 / 2.355 / cell_uas)
    radii, angles = np.arange(10, 36, 0.5) / cell_uas, np.radians(np.arange(0, 360, 10))
    near = gaussian_filter(model, 20 / cell_uas)

    def rays(x: float, y: float) -> np.ndarray:
        return map_coordinates(
            smooth, [x + np.outer(np.cos(angles), radii), y + np.outer(np.sin(angles), radii)], order=1
        )

    def roundness(centre: np.ndarray) -> float:
        return float(np.sqrt(rays(*centre).clip(0)).mean(axis=0).max() - np.sqrt(max(smooth[tuple(centre)], 0)))

    centre = max(np.argwhere(near > 0.6 * near.max()), key=roundness)
    profiles = rays(*centre)
    ridge = profiles.max(axis=1)
    return {
        "diameter": 2 * cell_uas * radii[profiles.argmax(axis=1)].mean(),
        "hole": smooth[tuple(centre)] / ridge.mean(),
        "gap": ridge.min() / ridge.mean(),
        "south": ridge[19:].mean() / ridge[1:18].mean(),
        "share": model[np.hypot(*(np.indices(model.shape) - centre[:, None, None])) < 35 / cell_uas].sum()
        / model.sum(),
    }


def is_the_m87_ring(found: dict[str, float]) -> bool:
    is_closed = found["hole"] < 0.35 and found["gap"] > 0.2 and found["share"] > 0.7
    return 38 <= found["diameter"] <= 46 and is_closed and found["south"] > 1.05

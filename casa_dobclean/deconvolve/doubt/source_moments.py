"""A source's flux, centroid and second moments, and their covariance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from casa_dobclean.core.arrays import Array

from ..refit.shapes import CENTRE, FLUX, MOMENTS


@dataclass(frozen=True, eq=False)
class MeasuredSource:
    values: Array  # (6,) as COMPONENT_COLUMNS: the Gaussian with the source's flux, centroid and second moments
    covariance: Array  # (6, 6)

    @property
    def is_resolved(self) -> bool:
        """Whether the variance along its major axis is over three times its error."""
        xx, xy, yy = self.values[MOMENTS]
        variances, axes = np.linalg.eigh([[xx, xy], [xy, yy]])
        x, y = axes[:, 1]
        slopes = np.array([x * x, 2 * x * y, y * y])
        return bool(variances[1] > 3 * np.sqrt(abs(slopes @ self.covariance[MOMENTS, MOMENTS] @ slopes)))


def merged(rows: Array) -> Array:
    """The one Gaussian with the moments of all `rows`, whose fluxes must not add up to zero."""
    flux = rows[:, FLUX].sum()
    centre = rows[:, FLUX] @ rows[:, CENTRE] / flux
    dx, dy = (rows[:, CENTRE] - centre).T
    spread = rows[:, FLUX] @ (rows[:, MOMENTS] + np.column_stack([dx * dx, dx * dy, dy * dy])) / flux
    return np.concatenate([[flux], centre, spread])


def of_pixels(x: Array, y: Array, values: Array) -> Array:
    """The same for pixels. Where they have both signs, the place and the shape are those of the prevailing one."""
    flux = values.sum()
    prevailing = np.maximum(values * (1 if flux >= 0 else -1), 0)
    whole = merged(np.column_stack([prevailing, x, y, np.zeros((len(x), 3))]))
    return np.concatenate([[flux], whole[1:]])


def merged_covariance(rows: Array, changes: Array, whole: Array) -> Array:
    """Of `whole`, from the `changes` (Gaussian, 6, draws) to the moments of each of `rows` about its own centre."""
    m, mx, my, mxx, mxy, myy = changes.transpose(1, 0, 2)
    dx, dy = (rows[:, CENTRE] - whole[CENTRE]).T[..., None]
    xx, xy, yy = (rows[:, MOMENTS] - whole[MOMENTS]).T[..., None]
    moved = [
        m * whole[FLUX],
        mx + m * dx,
        my + m * dy,
        mxx + 2 * mx * dx + m * (xx + dx * dx),
        mxy + mx * dy + my * dx + m * (xy + dx * dy),
        myy + 2 * my * dy + m * (yy + dy * dy),
    ]
    draws = np.sum(moved, axis=1) / whole[FLUX]
    return np.asarray(draws @ draws.T)

"""CLEAN windows: the boxes and polygons that make up a mask."""

from __future__ import annotations

import numpy as np
from matplotlib.path import Path
from scipy import ndimage

from casa_dobclean.core.arrays import Array


class Windows:
    """A mask as regions that can be deleted one by one. With none, the whole field is searched."""

    def __init__(self, mask: Array) -> None:
        self.shape = mask.shape
        self.regions: list[Array] = []  # flat pixel indices, oldest first
        if not mask.all():
            islands = ndimage.value_indices(ndimage.label(mask)[0], ignore_value=0)
            self.regions = [np.ravel_multi_index(pixels, self.shape) for pixels in islands.values()]

    def add(self, vertices: Array) -> None:
        """Add the pixels whose centres lie in the polygon with these (n, 2) corners, in pixels."""
        low = np.maximum(np.ceil(vertices.min(axis=0)).astype(int), 0)
        high = np.maximum(np.minimum(np.floor(vertices.max(axis=0)).astype(int) + 1, self.shape), low)
        pixels = np.indices(high - low).reshape(2, -1).T + low
        inside = pixels[Path(vertices).contains_points(pixels)]
        if inside.size:
            self.regions.append(np.ravel_multi_index(tuple(inside.T), self.shape))

    def delete_at(self, x: float, y: float) -> None:
        """Delete the newest region that holds this position."""
        pixel = np.ravel_multi_index((round(x), round(y)), self.shape, mode="clip")
        holding = [index for index, region in enumerate(self.regions) if pixel in region]
        if holding:
            del self.regions[holding[-1]]

    def mask(self) -> Array:
        mask = np.full(self.shape, not self.regions)
        for region in self.regions:
            mask.flat[region] = True
        return mask

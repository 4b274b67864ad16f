"""A run's mask: where it comes from, and when it changes."""

from __future__ import annotations

import contextlib
import zlib

import numpy as np

from casa_dobclean.casa import log
from casa_dobclean.casa.foreign import ForeignImage
from casa_dobclean.casa.images import Images
from casa_dobclean.casa.masks import grow_automatic_mask
from casa_dobclean.core.arrays import Array, Index
from casa_dobclean.imaging.job import Job


class Mask:
    def __init__(self, job: Job, images: Images) -> None:
        self._job, self._images = job, images
        self._automatic = job.parameters.masking.usemask == "auto-multithresh"
        self._checksums: dict[Index, int] = {}

    def read(self, index: Index) -> Array:
        if not self._images.exists(".mask"):
            return np.ones(self._job.grid.shape, bool)
        return self._images.read(".mask", index) > 0.5

    def update(self) -> list[Index]:
        """Write .mask if it is missing, grow it if it is automatic, and return the planes where it grew."""
        if not self._images.exists(".mask"):
            self._create()
        if not self._automatic:
            return []
        grow_automatic_mask(self._job.parameters.masking, self._job.parameters.geometry.specmode, self._images)
        old, self._checksums = self._checksums, {i: zlib.crc32(self.read(i).tobytes()) for i in self._job.grid.indices}
        return [index for index, checksum in self._checksums.items() if old.get(index) != checksum]

    def _create(self) -> None:
        p, grid = self._job.parameters, self._job.grid
        paths = p.masking.mask
        if ".mask" in self._job.inheritance.images and not (p.masking.mask or p.masking.usemask == "pb"):
            log.info(f"Using the existing {p.outputs.imagename}.mask")
            paths = [f"{p.outputs.imagename}.mask"]
        if self._automatic and not paths:
            return
        self._images.create(".mask", like=".psf")
        with contextlib.ExitStack() as stack:
            sources = [stack.enter_context(contextlib.closing(ForeignImage(path, grid))) for path in paths]
            for index in grid.indices:
                mask = np.any([source.mask(index) for source in sources], 0) if paths else np.ones(grid.shape, bool)
                if p.masking.pbmask or p.masking.usemask == "pb":
                    mask &= self._images.read(".pb", index) > (p.masking.pbmask or abs(p.gridding.pblimit))
                self._images.write(".mask", index, mask)

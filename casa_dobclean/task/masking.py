"""A run's mask: where it comes from, and when it changes."""

from __future__ import annotations

import zlib

import numpy as np

from casa_dobclean.casa import log
from casa_dobclean.casa.grid import Array, Index
from casa_dobclean.casa.images import Images
from casa_dobclean.casa.masks import Masker
from casa_dobclean.task.job import Job


class Mask:
    def __init__(self, job: Job, images: Images) -> None:
        self._job, self._images = job, images
        self._automatic = job.parameters.usemask == "auto-multithresh"
        self._masker: Masker | None = None
        self._checksums: dict[Index, int] = {}

    def close(self) -> None:
        if self._masker:
            self._masker.close()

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
        self._run_masker()
        old, self._checksums = self._checksums, {i: zlib.crc32(self.read(i).tobytes()) for i in self._job.grid.indices}
        return [index for index, checksum in self._checksums.items() if old.get(index) != checksum]

    def _create(self) -> None:
        p = self._job.parameters
        if ".mask" in self._job.inheritance.images and not (p.mask or p.pbmask or p.usemask == "pb"):
            log.info(f"Using the existing {p.imagename}.mask")
            self._images.create(".mask", like=".psf")
            with Images(p.imagename) as earlier:
                for index in self._job.grid.indices:
                    self._images.write(".mask", index, earlier.read(".mask", self._job.in_cube(index)))
        elif not self._automatic:
            self._run_masker()

    def _run_masker(self) -> None:
        self._masker = self._masker or Masker(self._job.parameters, self._images)
        self._masker.update()

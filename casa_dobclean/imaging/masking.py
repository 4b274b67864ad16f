"""A run's mask: where it comes from, and when it changes."""

from __future__ import annotations

import contextlib
import dataclasses
import zlib

import numpy as np

from casa_dobclean.casa import log
from casa_dobclean.casa.foreign import ForeignImage
from casa_dobclean.casa.images import Images
from casa_dobclean.casa.masks import grow_automatic_mask
from casa_dobclean.core.arrays import Array, Index
from casa_dobclean.core.parameters import Masking
from casa_dobclean.deconvolve import image_noise
from casa_dobclean.imaging.beams import highest_sidelobe
from casa_dobclean.imaging.job import Job

HALF_PEAK = 0.5  # above which a source fills a whole beam


class Mask:
    def __init__(self, job: Job, images: Images, covered: Array) -> None:
        """A later field holds the model of the `covered` pixels."""
        self._job, self._images, self.covered = job, images, covered
        self._automatic = job.parameters.masking.usemask == "auto-multithresh"
        self._checksums: dict[Index, int] = {}

    def read(self, index: Index) -> Array:
        if not self._images.exists(".mask"):
            return ~self.covered
        return (self._images.read(".mask", index) > 0.5) & ~self.covered

    def update(self) -> list[Index]:
        """Write .mask if it is missing, grow it if it is automatic, and return the planes where it grew."""
        if not self._images.exists(".mask"):
            self._create()
        if not self._automatic:
            return []
        masking = self._job.parameters.masking
        grown = self._grow(masking)
        missed = [index for index in self._job.grid.indices if index not in grown and self._misses_peak(index)]
        if missed:
            # CASA's threshold for sidelobes can leave so little of a source that it is pruned, however bright it is.
            sidelobe = highest_sidelobe(self._images.read(".psf", missed[0]))
            lower = min(masking.sidelobethreshold, max(HALF_PEAK / sidelobe, 1))
            grown += self._grow(dataclasses.replace(masking, sidelobethreshold=lower))
        return grown

    def _grow(self, masking: Masking) -> list[Index]:
        job = self._job
        grow_automatic_mask(masking, job.parameters.geometry.specmode, job.terms, self._images)
        old, self._checksums = self._checksums, {i: zlib.crc32(self.read(i).tobytes()) for i in job.grid.indices}
        return [index for index, checksum in self._checksums.items() if old.get(index) != checksum]

    def _misses_peak(self, index: Index) -> bool:
        residual, shown = self._images.read(".residual", index), self._images.unmasked(".residual", index)
        peak = residual[shown & ~self.read(index) & ~self.covered].max(initial=0)
        return bool(peak > 1.5 * self._job.parameters.masking.noisethreshold * image_noise(residual, shown) > 0)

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

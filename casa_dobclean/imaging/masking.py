"""A run's mask: where it comes from, where other fields cover it, and when it changes."""

from __future__ import annotations

import contextlib
import dataclasses
import zlib

import numpy as np

from casa_dobclean.casa import log
from casa_dobclean.casa.coordinates import to_pixels
from casa_dobclean.casa.images import Images
from casa_dobclean.casa.masks import ForeignImage, grow_automatic_mask
from casa_dobclean.core.arrays import Array, Index
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import Masking
from casa_dobclean.core.problem import image_noise
from casa_dobclean.imaging.beams import highest_sidelobe
from casa_dobclean.imaging.job import Job


def covered_by(grid: Grid, later: list[Grid]) -> Array:
    """The pixels of `grid` that CASA blanks before it predicts, with one to spare all round."""
    covered = np.zeros(grid.shape, bool)
    for other in later:
        x, y = places_in(grid, other)
        first, stop = (
            np.clip([round(x[end]) + step, round(y[end]) + step], 0, grid.shape) for end, step in ((0, -1), (-1, 2))
        )
        covered[first[0] : stop[0], first[1] : stop[1]] = True
    return covered


def places_in(grid: Grid, other: Grid) -> tuple[Array, Array]:
    """Of the columns and the rows of `other`, in pixels of `grid`."""
    centre = to_pixels(grid, other.centre)
    x, y = (
        centre[axis] + (np.arange(side) - side // 2) * other.cell[axis] / grid.cell[axis]
        for axis, side in enumerate(other.shape)
    )
    return x, y


def moved_to(grid: Grid, other: Grid, model: Array) -> Array:
    """What lies on `grid` of a `model` on `other`. Each pixel's flux is shared among its neighbours there."""
    x, y = (
        (1 - abs(np.arange(side)[:, None] - places)).clip(0)
        for side, places in zip(grid.shape, places_in(grid, other), strict=True)
    )
    return np.asarray(x @ model @ y.T)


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

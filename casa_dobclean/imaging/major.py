"""CASA's side of the loop: the PSF, the primary beam and the major cycles."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterable
from pathlib import Path

from casa_dobclean.casa.batches import open_imager
from casa_dobclean.casa.imager import Imager, OtherField
from casa_dobclean.casa.images import Images
from casa_dobclean.casa.psf import move_mosaic_psf
from casa_dobclean.core import execution
from casa_dobclean.core.names import with_terms
from casa_dobclean.data import resources
from casa_dobclean.imaging import beams, restoring
from casa_dobclean.imaging.hessians import one_pass_gives_both
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.layer import Layer


class MajorCycles:
    def __init__(self, layers: list[Layer]) -> None:
        self._layers, self._job = layers, layers[0].job
        self._tools = contextlib.ExitStack()
        self._optics = layers[0].poser.optics
        self._is_summed = False  # whether .residual is from the direct sums
        self.count = 0

    def release(self) -> None:
        """Close everything in CASA. What is needed later is opened again."""
        self._close_images()
        self._tools.close()
        vars(self).pop("_imager", None)

    def start(self) -> None:
        """Make or take over the PSF, the primary beam, the model and its residual."""
        self._start_psf()
        for layer in self._layers:
            layer.start_model()
        if self._job.parameters.continuing.calcres or self._job.starts_elsewhere:
            self.run()
            return
        for field in self._job.fields:
            _inherit(field, [".residual"])
            restoring.to_flat_noise(field, ".residual")
        for layer in self._layers:
            layer.is_stale = False

    def run(self) -> None:
        with execution.deferred():  # for a while, a mosaic's model on disk is divided by the primary beam
            if self._optics.is_direct:
                self._sum()
            else:
                self._grid()
            self.count += 1
            for layer in self._layers:
                layer.blank_overlap()
                layer.is_stale = False

    def run_if_due(self) -> None:
        if any(layer.is_stale for layer in self._layers):
            self.run()

    def confirm(self) -> bool:
        """Let CASA make .residual again if it was summed, and say whether it was."""
        if was_summed := self._is_summed:
            with execution.deferred():
                self._grid()
        return was_summed

    def _sum(self) -> None:
        images = self._layers[0].images
        if not images.exists(".residual"):
            images.copy(".pb", ".residual")  # for its pixel mask
        self._is_summed = True
        images.write(".residual", (0, 0), self._optics.sums.residual(images.read(".model")))
        self._close_images()  # as CASA's cycle leaves them: flushed

    def _grid(self) -> None:
        self._close_images()
        resources.check_headroom(Path(self._job.prefix).parents[1])
        self._imager.major_cycle()
        self._is_summed = False

    @functools.cached_property
    def _imager(self) -> Imager:
        job = self._job
        others = [OtherField(field.parameters, field.prefix, field.grid) for field in job.outliers]
        imager = open_imager(job.parameters, job.prefix, job.grid, job.gridder_input, job.is_block, others)
        return self._tools.enter_context(contextlib.closing(imager))

    def _close_images(self) -> None:
        for layer in self._layers:
            layer.images.close()

    def _start_psf(self) -> None:
        p, main = self._job.parameters, self._layers[0]
        if p.continuing.calcpsf and one_pass_gives_both(self._job):
            self._optics.grid_both_psfs()
            self._imager.finish_psf()
        elif p.continuing.calcpsf:
            self._imager.make_psf()
        else:
            for field in self._job.fields:
                _inherit(field, field.inheritance.images & {".psf", ".sumwt", ".weight", ".pb"})
        if p.continuing.calcpsf or not main.images.exists(".pb"):
            self._imager.make_pb()
        if p.continuing.calcpsf and p.gridding.psfphasecenter != "" and p.gridding.gridder == "mosaic":
            move_mosaic_psf(p, main.images)
        for layer in self._layers:
            if not layer.term:
                beams.mend_beams(layer.images, layer.job.grid, layer.live)


def _inherit(job: Job, suffixes: Iterable[str]) -> None:
    earlier = Images(job.parameters.outputs.imagename)
    for suffix in filter(earlier.exists, with_terms(suffixes, job.terms)):
        Images(job.prefix).copy_from(earlier, suffix)

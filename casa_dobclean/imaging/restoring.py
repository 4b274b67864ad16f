"""The restored image, with the beam that the call asked for."""

from __future__ import annotations

from casa_dobclean.casa import restore
from casa_dobclean.casa.images import Images
from casa_dobclean.core import units
from casa_dobclean.core.arrays import Index
from casa_dobclean.core.beam import Beam
from casa_dobclean.core.parameters import Outputs
from casa_dobclean.imaging.job import Job


def restore_planes(job: Job, indices: list[Index]) -> None:
    outputs = job.parameters.outputs
    with job.images() as images:
        restore.restore(images, job.grid, indices, restoring_beam(outputs, images))
        if outputs.pbcor:
            restore.correct_primary_beam(images, indices, job.parameters.gridding.pblimit)


def restoring_beam(outputs: Outputs, images: Images) -> Beam | None:
    """None for each plane's own."""
    if outputs.restoringbeam == "common":
        return restore.common_beam(images)
    widths = [units.convert(value, units.ANGLES) for value in outputs.restoringbeam]
    return Beam(*widths) if widths else None

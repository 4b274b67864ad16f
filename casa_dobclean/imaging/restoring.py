"""The restored image, with the beam that the call asked for."""

from __future__ import annotations

from casa_dobclean.casa import restore
from casa_dobclean.casa.images import Images
from casa_dobclean.core import units
from casa_dobclean.core.arrays import Array, Index
from casa_dobclean.core.beam import Beam
from casa_dobclean.core.parameters import Outputs
from casa_dobclean.imaging import overlap, spectral_images
from casa_dobclean.imaging.job import Job


def restore_planes(job: Job, indices: list[Index]) -> None:
    outputs = job.parameters.outputs
    for term in range(job.terms):
        with job.images(term) as images:
            planes = ((index, _whole_model(job, images, index), _residual(job, images, index)) for index in indices)
            restore.restore(images, job.grid, planes, restoring_beam(outputs, images))
            if outputs.pbcor:
                restore.correct_primary_beam(images, indices, job.parameters.gridding.pblimit)
    if job.terms > 1:
        spectral_images.write_index_images(job)


def restoring_beam(outputs: Outputs, images: Images) -> Beam | None:
    """None for each plane's own."""
    if outputs.restoringbeam == "common":
        return restore.common_beam(images)
    widths = [units.convert(value, units.ANGLES) for value in outputs.restoringbeam]
    return Beam(*widths) if widths else None


def _residual(job: Job, images: Images, index: Index) -> Array:
    if images.term is None:
        return images.read(".residual", index)
    return spectral_images.principal_residuals(job, index)[images.term]


def _whole_model(job: Job, images: Images, index: Index) -> Array:
    """With what outlier fields hold of this image's sky."""
    model, term = images.read(".model", index), images.term or 0
    for field in job.outliers:
        if (
            term < field.terms
            and field.grid.indices == job.grid.indices
            and overlap.covered_by(job.grid, [field.grid]).any()
        ):
            with field.images(term) as theirs:
                model += overlap.moved_to(job.grid, field.grid, theirs.read(".model", index))
    return model

"""A mosaic's normalisations. The run works in flat noise, and its products are converted as they come and go."""

from __future__ import annotations

import dataclasses

import numpy as np

from casa_dobclean.core.arrays import Array, Index
from casa_dobclean.core.names import MODEL_ERROR
from casa_dobclean.imaging import restoring
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.result import Result

POWERS = {"flatnoise": 0, "flatsky": -1, "pbsquare": 1}  # of the primary beam, by which each differs from flat noise


def in_flat_noise(job: Job, index: Index, plane: Array) -> Array:
    """From a plane in the call's `normtype`."""
    return _scaled(job, index, plane, -POWERS[job.parameters.gridding.normtype])


def to_flat_noise(job: Job, suffix: str) -> None:
    _scale_image(job, suffix, -POWERS[job.parameters.gridding.normtype])


def from_flat_noise(result: Result) -> Result:
    """Convert .model with its error, .residual and .image. The sky in .image.pbcor is the same in all."""
    job, power = result.job, POWERS[result.job.parameters.gridding.normtype]
    for suffix in (".model", ".residual"):
        _scale_image(job, suffix, power)
    with job.images() as images:
        for index in job.grid.indices if images.exists(MODEL_ERROR) else ():
            images.write(MODEL_ERROR, index, _scaled(job, index, images.read(MODEL_ERROR, index), power))
    if job.parameters.outputs.restoration:
        restoring.restore_planes(
            dataclasses.replace(job, parameters=job.parameters.replace(pbcor=False)), job.grid.indices
        )
    with job.images() as images:
        fluxes = {index: float(images.read(".model", index).sum()) for index in result.planes}
    planes = {index: dataclasses.replace(plane, flux=fluxes[index]) for index, plane in result.planes.items()}
    return dataclasses.replace(result, planes=planes)


def _scale_image(job: Job, suffix: str, power: int) -> None:
    for term in range(job.terms if power else 0):
        with job.images(term) as images:
            for index in job.grid.indices:
                images.write(suffix, index, _scaled(job, index, images.read(suffix, index), power))


def _scaled(job: Job, index: Index, plane: Array, power: int) -> Array:
    """plane × .pb^power, and zero where the mosaic is blank."""
    if not power:
        return plane
    with job.images() as images:
        gain = images.read(".pb", index)
    return plane * np.power(gain, power, out=np.zeros_like(gain), where=gain > abs(job.parameters.gridding.pblimit))

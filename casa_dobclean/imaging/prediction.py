"""The model's visibilities, stored in MeasurementSets."""

from __future__ import annotations

import contextlib

from casa_dobclean.casa.imager import Imager
from casa_dobclean.casa.images import Images
from casa_dobclean.core.parameters import Parameters
from casa_dobclean.imaging.job import Job


def save_model(job: Job, data: Parameters) -> None:
    """Store the visibilities of the job's model in the MeasurementSets that `data` names, as its `savemodel` says."""
    # On a copy, since CASA divides the model by the primary beam and back, and may tie a virtual model to the file.
    images, scratch = job.images(), Images(job.prefix + ".predict")
    for suffix in filter(images.exists, (".model", ".psf", ".residual", ".sumwt", ".weight", ".pb")):
        scratch.copy_from(images, suffix)
    with contextlib.closing(Imager(data, scratch.prefix, job.grid, data.outputs.savemodel)) as imager:
        imager.predict()

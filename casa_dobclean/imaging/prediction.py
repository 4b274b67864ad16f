"""The model's visibilities, stored in MeasurementSets."""

from __future__ import annotations

import contextlib
import shutil

from casa_dobclean.casa import saved_model
from casa_dobclean.casa.imager import Imager, OtherField
from casa_dobclean.casa.images import Images
from casa_dobclean.casa.psf import remove_images
from casa_dobclean.casa.subsets import RowSubset, on_subsets
from casa_dobclean.core.names import with_terms
from casa_dobclean.core.parameters import Parameters, Setup
from casa_dobclean.imaging.job import Job

NEEDED = (".model", ".psf", ".residual", ".sumwt", ".weight", ".pb")


def save_model(job: Job, data: Parameters) -> None:
    """Store the visibilities of the job's model in the MeasurementSets that `data` names, as its `savemodel` says."""
    predict(job, data, data.outputs.savemodel)
    for dataset, vis in enumerate(data.selection.vis):
        if data.outputs.savemodel == "virtual":
            saved_model.mend_virtual_models(vis)
            continue
        # Scripts restore flags and solve again, so flagged samples need their model too.
        copy = RowSubset(job.prefix + ".unflagged.ms", dataset)
        for rows in saved_model.rows_without_model(data.selection, dataset):
            saved_model.write_unflagged_copy(vis, rows, copy.path)
            predict(job, on_subsets(data, [copy]), "modelcolumn")
            saved_model.take_model(copy.path, vis, rows)
            shutil.rmtree(copy.path)


def predict(job: Job, data: Setup, savemodel: str) -> None:
    """For unflagged samples only."""
    # On copies, since CASA divides the model by the primary beam and back.
    for field in job.fields:
        images, scratch = Images(field.prefix), Images(field.prefix + ".predict")
        for suffix in filter(
            images.exists, with_terms(NEEDED if field.parameters.gridding.facets == 1 else [".model"], field.terms)
        ):
            scratch.copy_from(images, suffix)
    others = [OtherField(field.parameters, field.prefix + ".predict", field.grid) for field in job.outliers]
    plain = data.replace(weighting="natural", uvtaper=[])  # other weights cost a pass over the data
    with contextlib.closing(Imager(plain, job.prefix + ".predict", job.grid, savemodel, others)) as imager:
        imager.predict()
    for field in job.fields:
        remove_images(field.prefix + ".predict")

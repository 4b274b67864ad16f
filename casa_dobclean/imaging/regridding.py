"""The images of a finished model on other data than those that it was fitted to, as tclean would make them."""

from __future__ import annotations

import dataclasses
from pathlib import Path

import numpy as np

from casa_dobclean.casa.images import Images
from casa_dobclean.core.arrays import Index
from casa_dobclean.imaging import blocks
from casa_dobclean.imaging.checkpoint import state_key
from casa_dobclean.imaging.job import Inheritance, Job
from casa_dobclean.imaging.result import Interrupted, PlaneResult, Result
from casa_dobclean.imaging.shelf import Shelf

AS_IT_IS = {
    "niter": 0, "calcres": True, "interactive": False, "uncertainty": False,
    "modelclip": 0.0, "modelblur": 0.0, "fillscales": 0.0, "hogbomniter": 0,
}  # fmt: skip


def regridded(fitted: Result, job: Job, shelf: Shelf) -> Result:
    """`job` has the same fields as the `fitted` one. The fit's own figures, errors and mask stay."""
    shelf.put_away()
    main, *others = (_starting_from_shelf(field) for field in job.fields)
    try:
        gridded = blocks.make_model(dataclasses.replace(main, outliers=tuple(others)), None)
    except Interrupted as interruption:
        raise Interrupted(_with_images_of(fitted, interruption.result, job, shelf)) from None
    return _with_images_of(fitted, gridded, job, shelf)


def _with_images_of(fitted: Result, gridded: Result, job: Job, shelf: Shelf) -> Result:
    pairs = zip(job.fields, (fitted, *fitted.outliers), (gridded, *gridded.outliers), strict=True)
    result, *outliers = (_merged(*each) for each in pairs)
    shelf.empty()
    return dataclasses.replace(result, outliers=tuple(outliers))


def _starting_from_shelf(field: Job) -> Job:
    """A mosaic's model is the sky times a primary beam that depends on the weights, so it goes by way of the sky."""
    is_flat_noise, paths = field.parameters.gridding.gridder == "mosaic", []
    for term in range(field.terms):
        with field.images(term, Shelf.prefix(field)) as images:
            paths.append(images.path(".model"))
            for index in field.grid.indices if is_flat_noise else ():
                beam = images.read(".pb", index)
                images.write(".model", index, images.read(".model", index) / np.where(beam > 0, beam, np.inf))
    normtype = "flatsky" if is_flat_noise else "flatnoise"
    parameters = field.parameters.replace(startmodel=paths, normtype=normtype, **AS_IT_IS)
    return dataclasses.replace(
        field, parameters=parameters, checkpoint=None, inheritance=Inheritance(field.inheritance.images - {".model"})
    )


def _merged(field: Job, fitted: Result, gridded: Result) -> Result:
    shelved = Path(Shelf.prefix(field))
    for path in shelved.parent.glob(shelved.name + ".*"):
        if path.suffix != ".ms" and not (target := shelved.parents[1] / path.name).exists():
            path.rename(target)
    with field.images() as images:
        planes = {index: _plane(images, index, plane, gridded.planes[index]) for index, plane in fitted.planes.items()}
    return dataclasses.replace(fitted, job=field, planes=planes, is_restored=gridded.is_restored)


def _plane(images: Images, index: Index, fitted: PlaneResult, gridded: PlaneResult) -> PlaneResult:
    history = fitted.history
    if history and gridded.history:
        last = dataclasses.replace(history[-1], peak=gridded.history[-1].peak, flux=gridded.flux)
        history = (*history[:-1], last)
    stored = {state_key(index, images.read(".model", index)): state for state in fitted.stored.values()}
    return dataclasses.replace(fitted, flux=gridded.flux, rms=gridded.rms, history=history, stored=stored)

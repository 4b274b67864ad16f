"""The images of a finished model on other data than those that it was fitted to, as tclean would make them."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from casa_dobclean.casa.images import Images
from casa_dobclean.core.arrays import Index
from casa_dobclean.core.records import remove
from casa_dobclean.imaging import blocks
from casa_dobclean.imaging.checkpoint import state_key
from casa_dobclean.imaging.job import Inheritance, Job
from casa_dobclean.imaging.result import Interrupted, PlaneResult, Result

SHELF = "shelf"

AS_IT_IS = {
    "niter": 0, "calcres": True, "interactive": False, "uncertainty": False,
    "modelclip": 0.0, "modelblur": 0.0, "fillscales": 0.0, "hogbomniter": 0,
}  # fmt: skip


class Shelf:
    def __init__(self, job: Job) -> None:
        """What lies in the job's scratch folders now is its input, and stays."""
        self._folders = {Path(field.prefix).parent for field in job.fields}
        self._inputs = {path for folder in self._folders for path in (*folder.iterdir(), folder / SHELF)}

    @staticmethod
    def prefix(field: Job) -> str:
        """Of the field's images while they are put away."""
        return str(Path(field.prefix).parent / SHELF / Path(field.prefix).name)

    @contextlib.contextmanager
    def keeping(self) -> Iterator[None]:
        """What is written meanwhile stays, like the input."""
        earlier = set(self._latest())
        yield
        self._inputs |= set(self._latest()) - earlier

    def put_away(self) -> None:
        """The latest fit's files, in place of any that were put away before."""
        self.empty()
        for folder in self._folders:
            (folder / SHELF).mkdir()
        for path in self._latest():
            path.rename(path.parent / SHELF / path.name)

    def bring_back(self) -> None:
        """In place of the latest fit's files."""
        self.discard()
        for folder in self._folders:
            for path in (folder / SHELF).glob("*"):
                path.rename(folder / path.name)

    def discard(self) -> None:
        """The latest fit's files."""
        for path in self._latest():
            remove(path)

    def empty(self) -> None:
        for folder in self._folders:
            remove(folder / SHELF)

    def _latest(self) -> list[Path]:
        return [path for folder in self._folders for path in folder.iterdir() if path not in self._inputs]


def regridded(fitted: Result, job: Job, shelf: Shelf) -> Result:
    """`job` has the same fields as the `fitted` one. The fit's own figures, errors and mask stay."""
    shelf.put_away()
    main, *others = (_starting_from_shelf(field) for field in job.fields)
    try:
        gridded = blocks.make_model(dataclasses.replace(main, outliers=tuple(others)), None)
    except Interrupted as interruption:
        raise Interrupted(_with_images_of(fitted, interruption.result, job, shelf)) from None
    return _with_images_of(fitted, gridded, job, shelf)


def with_intensity_of(shelved: Result, other: Result) -> Result:
    """Give the fit whose images are put away the first Stokes plane of the `other` one."""
    field, planes = other.job, {index: plane for index, plane in other.planes.items() if index[0] == 0}
    for term in range(field.terms):
        with field.images(term) as source, field.images(term, Shelf.prefix(field)) as target:
            for index in planes:
                model = source.read(".model", index)
                if field.parameters.gridding.gridder == "mosaic":  # whose primary beam depends on the weights
                    beam = source.read(".pb", index)
                    model *= target.read(".pb", index) / np.where(beam > 0, beam, np.inf)
                target.write(".model", index, model)
    return dataclasses.replace(shelved, planes={**shelved.planes, **planes})


def _with_images_of(fitted: Result, gridded: Result, job: Job, shelf: Shelf) -> Result:
    pairs = zip(job.fields, (fitted, *fitted.outliers), (gridded, *gridded.outliers), strict=True)
    result, *outliers = (_merged(*each) for each in pairs)
    shelf.empty()
    return dataclasses.replace(result, outliers=tuple(outliers))


def _starting_from_shelf(field: Job) -> Job:
    """A mosaic's model is the sky times a primary beam that depends on the weights, so it goes by way of the sky."""
    is_flat_noise, paths = field.parameters.applies_beam, []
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

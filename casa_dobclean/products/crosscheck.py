"""`crosscheck`: the same call on two independent halves of the data, and what they agree on."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import fft, ndimage, optimize

from casa_dobclean.casa import log, subsets, visibilities
from casa_dobclean.casa.images import Images
from casa_dobclean.casa.tools import open_table
from casa_dobclean.core.arrays import Array, Index
from casa_dobclean.core.names import HALVES
from casa_dobclean.core.parameters import Parameters
from casa_dobclean.deconvolve.uncertainty.sources import share_held
from casa_dobclean.errors import DobcleanError
from casa_dobclean.imaging import masking
from casa_dobclean.imaging.result import Crosscheck, Result
from casa_dobclean.products import tables, writing

STRETCHES = 24  # of time, given to the halves in turn: each covers the whole tracks, and has its own errors of gain
HELD = 0.5, 2.0  # a half holds a source if it has between these shares of its flux
NOT_REPEATED = ("crosscheck", "uncertainty", "report", "fits", "complist", "scalecube", "addresidual", "pbcor")


def add_halves(result: Result, parameters: Parameters, image: Callable[[Parameters], Result]) -> Result:
    """`parameters` are the laid-out call's, and `image` is a whole run."""
    if not parameters.outputs.crosscheck:
        return result
    try:
        halves = [_image_half(result, parameters, half, image) for half in (0, 1)]
    except DobcleanError as error:
        log.warn("crosscheck-failed", f"crosscheck compared nothing, since half of the data cannot be imaged: {error}")
        return result
    shifts = [_shift_of(half, result) if parameters.solver.selfcal else np.zeros(2) for half in halves]
    difference = _write_halves(result, halves, shifts)
    log.info(f"Half the difference of the two halves is {difference:.1%} of their mean, by rms")
    check = Crosscheck(difference, (halves[0].flux, halves[1].flux))
    main, *others = (_with_counts(field, halves, shifts, check) for field in (result, *result.outliers))
    return dataclasses.replace(main, outliers=tuple(others))


def rows_of_half(parameters: Parameters, dataset: int, half: int) -> Array:
    """Every other stretch of each field's time, or every other baseline of a field that has one integration."""
    rows = np.asarray(visibilities.select(parameters.selection, dataset)[0])
    with open_table(parameters.selection.vis[dataset]) as table:
        time, field, first, second = (table.getcol(name)[rows] for name in ("TIME", "FIELD_ID", "ANTENNA1", "ANTENNA2"))
    turn = np.zeros(len(rows), int)
    for number in np.unique(field):
        own = field == number
        rank = np.unique(time[own], return_inverse=True)[1]
        count = rank.max() + 1
        baseline = np.unique(first[own] * 2**16 + second[own], return_inverse=True)[1]
        turn[own] = rank * min(count, STRETCHES) // count if count > 1 else baseline
    kept = turn % 2 == half
    kept[[time.argmin(), time.argmax()]] = True  # CASA takes a cube's channels and a planet's place from these two rows
    return rows[kept]


def _image_half(result: Result, parameters: Parameters, half: int, image: Callable[[Parameters], Result]) -> Result:
    assert result.sharp
    log.info(f"Imaging half {half + 1} of the data, for crosscheck")
    job, solver, beam = result.job, parameters.solver, result.sharp.beam
    name = str(Path(job.prefix).with_name(f"half{half + 1}"))
    parts = [subsets.RowSubset(f"{name}-{dataset}.ms", dataset) for dataset in range(len(parameters.selection.vis))]
    for part in parts:
        rows = rows_of_half(parameters, part.dataset, half)
        subsets.write_reference(parameters.selection.vis[part.dataset], rows, part.path)
    selection = subsets.on_subsets(parameters, parts).selection
    is_blank = all(plane.is_empty for plane in result.planes.values())

    def afresh(field: Parameters, imagename: str) -> Parameters:
        return dataclasses.replace(field, selection=selection).replace(
            imagename=imagename, overwrite=True, calcres=True, calcpsf=True, interactive=False, savemodel="none",
            normtype="flatnoise", restoration=True, modelfit="",
            niter=solver.niter or (0 if is_blank else -1), threshold=solver.threshold * math.sqrt(2),
            **dict.fromkeys(NOT_REPEATED, False),
        )  # fmt: skip

    own = afresh(parameters, name).replace(sharpbeam=[f"{float(each)!r}rad" for each in dataclasses.astuple(beam)])
    if Path(mask := f"{job.prefix}.mask").exists() and (solver.interactive or ".mask" in job.inheritance.images):
        own = own.replace(mask=[mask])
    outliers = tuple(afresh(field, f"{name}-field{number}") for number, field in enumerate(parameters.outliers))
    with log.collecting_warnings(quietly=True):
        return image(dataclasses.replace(own, outliers=outliers))


def _plane(half: Result, suffix: str, result: Result, index: Index) -> Array:
    """The half's plane at the frequency of one of `result`."""
    channel = int(abs(half.job.grid.frequencies - result.job.grid.frequencies[index[1]]).argmin())
    with half.job.images(prefix=half.job.parameters.outputs.imagename) as images:
        return images.read(suffix, (index[0], channel))


def _shift_of(half: Result, result: Result) -> Array:
    """Pixels that bring the half onto the whole: self-calibration may have moved each of them."""
    index = max(result.live, key=lambda index: result.planes[index].leftover.signal)
    with result.job.images() as images:
        cross = fft.fft2(images.read(".sharp", index)) * fft.fft2(_plane(half, ".sharp", result, index)).conj()
    if not cross.any():
        return np.zeros(2)
    shape, cross = np.array(cross.shape), cross / abs(cross).sum()
    nearest = (np.unravel_index(fft.ifft2(cross).real.argmax(), cross.shape) + shape // 2) % shape - shape // 2

    def mismatch(shift: Array) -> float:
        x, y = (np.exp(2j * np.pi * fft.fftfreq(side) * step) for side, step in zip(shape, shift, strict=True))
        return -float((x @ cross @ y).real)

    return np.asarray(optimize.minimize(mismatch, nearest).x)


def _moved(plane: Array, shift: Array) -> Array:
    return np.asarray(ndimage.shift(plane, shift)) if shift.any() else plane


def _write_halves(result: Result, halves: list[Result], shifts: list[Array]) -> float:
    """Returns the rms of half their difference over that of their mean, in the first Stokes plane."""
    assert result.sharp
    squares = np.zeros(2)
    with Images(result.job.prefix) as images:
        for suffix in HALVES:
            images.create(suffix, like=".sharp.tt0" if result.job.terms > 1 else ".sharp", unit="Jy/beam")
            images.set_beams(suffix, result.sharp.beam)
        for index in result.live:
            first, second = (_moved(_plane(h, ".sharp", result, index), s) for h, s in zip(halves, shifts, strict=True))
            for suffix, plane in zip(HALVES, (first, second), strict=True):
                images.write(suffix, index, plane)
            squares += np.array([np.sum((first - second) ** 2), np.sum((first + second) ** 2)]) * (index[0] == 0)
    writing.finish_images(result, HALVES)
    return math.sqrt(squares[0] / (squares[1] or math.inf))


def _with_counts(field: Result, halves: list[Result], shifts: list[Array], check: Crosscheck) -> Result:
    """Say of each source how many halves hold it, and write the table again."""
    job, planes = field.job, dict(field.planes)
    with job.images() as images:
        beams = images.beams()
        for index in (index for index in field.live if planes[index].sources):
            whole, reach = images.read(".model", index), beams[index].covariance(job.grid.cell) / 4
            models = [_model_on(field, half, index, shift) for half, shift in zip(halves, shifts, strict=True)]
            sources = []
            for source in planes[index].sources:
                shares = [share_held(source, reach, model, whole) for model in models]
                sources.append(dataclasses.replace(source, halves=sum(HELD[0] < share < HELD[1] for share in shares)))
            planes[index] = dataclasses.replace(planes[index], sources=tuple(sources))
        field = dataclasses.replace(field, planes=planes, crosscheck=check)
        if job.parameters.outputs.uncertainty or job.parameters.outputs.crosscheck:
            tables.write_sources(field, images)
    return field


def _model_on(field: Result, half: Result, index: Index, shift: Array) -> Array:
    """All that the half's fields hold on the grid of `field`, in flat noise."""
    grid, model = field.job.grid, np.zeros(field.job.grid.shape)
    for part in (half, *half.outliers):
        if masking.covered_by(grid, [part.job.grid]).any():
            model += masking.moved_to(grid, part.job.grid, _plane(part, ".model", field, index))
    return _moved(model, shift * half.job.grid.cell / grid.cell)

"""The restored images, the spectral index, and a mosaic's normalisations."""

from __future__ import annotations

import dataclasses

import numpy as np

from casa_dobclean.casa import restore
from casa_dobclean.casa.images import Images
from casa_dobclean.casa.restore import restored
from casa_dobclean.core import units
from casa_dobclean.core.arrays import TOTAL_INTENSITY, Array, Index
from casa_dobclean.core.beam import Beam
from casa_dobclean.core.names import HALVES, MODEL_ERROR, POWER_LAW, SHARP_ERROR
from casa_dobclean.core.parameters import Outputs
from casa_dobclean.imaging import masking
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.result import Result

FAINTEST_SHOWN = 0.1  # of the highest residual, as in tclean


def principal_residuals(job: Job, index: Index) -> Array:
    """[term, x, y] Jy/beam of each term: the residuals times the inverse of the `spectral_hessian`."""
    with Images(job.prefix) as images:
        name = best_terms(images, ".residual")
        residuals = np.array([images.read(f"{name}.tt{term}", index) for term in range(job.terms)])
    return np.tensordot(np.linalg.pinv(spectral_hessian(job, index), rcond=1e-12), residuals, 1)


def spectral_hessian(job: Job, index: Index) -> Array:
    """The PSFs' peaks, H[t, q] = psf[t + q]."""
    with Images(job.prefix) as images:
        centre = job.grid.shape[0] // 2, job.grid.shape[1] // 2
        peaks = np.array([images.read(f".psf.tt{order}", index)[centre] for order in range(2 * job.terms - 1)])
    orders = np.arange(job.terms)
    return peaks[orders[:, None] + orders]


def write_index_images(job: Job) -> None:
    """.alpha = I₁ / I₀ of the restored terms, with its error, and .beta = I₂ / I₀ - α (α - 1) / 2."""
    names = [".alpha", ".alpha.error", ".beta"][: 2 + (job.terms > 2)]
    with job.images() as images:
        for name in names:
            images.create(name, like=".psf")
            images.set_beams(name, images.beams(".image"))
        for index in job.grid.indices:
            left, beams = principal_residuals(job, index), (images.beams()[index], images.beams(".image")[index])
            models = model_terms(images, index, job.terms)
            terms = [
                restored(model, residual, *beams, job.grid.cell) for model, residual in zip(models, left, strict=True)
            ]
            shown = (terms[0] > FAINTEST_SHOWN * abs(left[0].max())) & images.unmasked(".image", index)
            shown &= job.grid.stokes[index[0]] in TOTAL_INTENSITY
            alpha = ratio(terms[1], terms[0], shown)
            error = ratio(np.hypot(alpha * left[0], left[1]), terms[0], shown)
            beta = ratio(terms[-1] if job.terms < 3 else terms[2], terms[0], shown) - alpha * (alpha - 1) / 2
            for name, plane in zip(names, (alpha, error, beta), strict=False):
                images.write(name, index, plane)
                images.write_mask(name, index, shown)


def write_model_index(job: Job, noise: dict[Index, float]) -> None:
    """.model.alpha = I₁ / I₀ of the model, where a beam filled as brightly as the pixel would be a clear detection."""
    with job.images() as images:
        images.create(".model.alpha", like=".psf")
        beams = images.beams()
        for index in job.grid.indices:
            flux, slope = model_terms(images, index)
            shown = flux * beams[index].area(job.grid.cell) > 5 * noise[index]
            images.write(".model.alpha", index, ratio(slope, flux, shown))
            images.write_mask(".model.alpha", index, shown)


def component_indices(images: Images, index: Index, rows: Array) -> Array:
    """I₁ / I₀ of the model, each averaged under a component. `rows` are flux, x, y, xx, xy, yy."""
    flux, slope = model_terms(images, index)
    indices = np.full(len(rows), np.nan)
    for number, (_, x, y, xx, xy, yy) in enumerate(rows):
        inverse, reach = np.linalg.inv([[xx + 1, xy], [xy, yy + 1]]), 3 * np.sqrt([xx + 1, yy + 1])
        first, stop = (np.clip(np.ceil(np.array([x, y]) + sign * reach), 0, flux.shape).astype(int) for sign in (-1, 1))
        dx, dy = np.arange(first[0], stop[0])[:, None] - x, np.arange(first[1], stop[1]) - y
        shape = np.exp(-0.5 * (inverse[0, 0] * dx**2 + 2 * inverse[0, 1] * dx * dy + inverse[1, 1] * dy**2))
        window = np.s_[first[0] : stop[0], first[1] : stop[1]]
        if total := np.vdot(shape, flux[window]):
            indices[number] = np.vdot(shape, slope[window]) / total
    return indices


def best_terms(images: Images, suffix: str) -> str:
    """That of the sky with its power laws, if the run fitted them."""
    return POWER_LAW + suffix if images.exists(f"{POWER_LAW}{suffix}.tt0") else suffix


def model_terms(images: Images, index: Index, terms: int = 2) -> list[Array]:
    return [images.read(f"{best_terms(images, '.model')}.tt{term}", index) for term in range(terms)]


def ratio(above: Array, below: Array, shown: Array) -> Array:
    return np.divide(above, below, out=np.zeros_like(above), where=shown)


def restore_planes(job: Job, indices: list[Index]) -> None:
    outputs = job.parameters.outputs
    for term in range(job.terms):
        with job.images(term) as images:
            planes = ((index, whole_model(job, images, index), _residual(job, images, index)) for index in indices)
            restore.restore(images, job.grid, planes, restoring_beam(outputs, images))
            if outputs.pbcor:
                restore.correct_primary_beam(images, ".image", indices, job.parameters.gridding.pblimit)
    if job.terms > 1:
        write_index_images(job)


def restoring_beam(outputs: Outputs, images: Images) -> Beam | None:
    """None for each plane's own."""
    if outputs.restoringbeam == "common":
        return restore.common_beam(images)
    return given_beam(outputs.restoringbeam)


def given_beam(values: list[str]) -> Beam | None:
    widths = [units.convert(value, units.ANGLES) for value in values]
    return Beam(*widths) if widths else None


def _residual(job: Job, images: Images, index: Index) -> Array:
    if images.term is None:
        return images.read(".residual", index)
    return principal_residuals(job, index)[images.term]


def whole_model(job: Job, images: Images, index: Index) -> Array:
    """With what outlier fields hold of this image's sky."""
    model, term = images.read(".model", index), images.term or 0
    for field in job.outliers:
        if (
            term < field.terms
            and field.grid.indices == job.grid.indices
            and masking.covered_by(job.grid, [field.grid]).any()
        ):
            with field.images(term) as theirs:
                model += masking.moved_to(job.grid, field.grid, theirs.read(".model", index))
    return model


POWERS = {"flatnoise": 0, "flatsky": -1, "pbsquare": 1}  # of the primary beam, by which each differs from flat noise


def in_flat_noise(job: Job, index: Index, plane: Array) -> Array:
    """From a plane in the call's `normtype`."""
    return _scaled(job, index, plane, -POWERS[job.parameters.gridding.normtype])


def to_flat_noise(job: Job, suffix: str) -> None:
    _scale_image(job, suffix, -POWERS[job.parameters.gridding.normtype])


def from_flat_noise(result: Result) -> Result:
    """Convert .model, .sharp, their errors, .residual and .image. The sky in the .pbcor images is the same in all."""
    job, power = result.job, POWERS[result.job.parameters.gridding.normtype]
    for suffix in (".model", ".residual", *[".sharp"] * job.parameters.outputs.restoration):
        _scale_image(job, suffix, power)
    with job.images() as images:
        for suffix in filter(images.exists, (MODEL_ERROR, SHARP_ERROR, *HALVES, ".sharp.poli", ".sharp.poli.error")):
            for index in (index for index in job.grid.indices if index[0] < images.tool(suffix).shape()[2]):
                images.write(suffix, index, _scaled(job, index, images.read(suffix, index), power))
    if job.parameters.outputs.restoration:
        restore_planes(dataclasses.replace(job, parameters=job.parameters.replace(pbcor=False)), job.grid.indices)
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

"""Spectral index and curvature, from the Taylor terms I(ν) = Σ I_t (ν / ν₀ - 1)^t."""

from __future__ import annotations

import numpy as np

from casa_dobclean.casa.images import Images
from casa_dobclean.casa.restore import restored
from casa_dobclean.core.arrays import Array, Index
from casa_dobclean.core.names import POWER_LAW
from casa_dobclean.core.stokes import TOTAL_INTENSITY
from casa_dobclean.imaging.job import Job

FAINTEST_SHOWN = 0.1  # of the highest residual, as in tclean


def principal_residuals(job: Job, index: Index) -> Array:
    """[term, x, y] Jy/beam of each term: the residuals times the inverse of the PSFs' peaks, H[t, q] = psf[t + q]."""
    with Images(job.prefix) as images:
        name = _best(images, ".residual")
        residuals = np.array([images.read(f"{name}.tt{term}", index) for term in range(job.terms)])
        centre = job.grid.shape[0] // 2, job.grid.shape[1] // 2
        peaks = np.array([images.read(f".psf.tt{order}", index)[centre] for order in range(2 * job.terms - 1)])
    orders = np.arange(job.terms)
    return np.tensordot(np.linalg.pinv(peaks[orders[:, None] + orders], rcond=1e-12), residuals, 1)


def write_index_images(job: Job) -> None:
    """.alpha = I₁ / I₀ of the restored terms, with its error, and .beta = I₂ / I₀ - α (α - 1) / 2."""
    names = [".alpha", ".alpha.error", ".beta"][: 2 + (job.terms > 2)]
    with job.images() as images:
        for name in names:
            images.create(name, like=".psf")
            images.set_beams(name, images.beams(".image"))
        for index in job.grid.indices:
            left, beams = principal_residuals(job, index), (images.beams()[index], images.beams(".image")[index])
            models = _model_terms(images, index, job.terms)
            terms = [
                restored(model, residual, *beams, job.grid.cell) for model, residual in zip(models, left, strict=True)
            ]
            shown = (terms[0] > FAINTEST_SHOWN * abs(left[0].max())) & images.unmasked(".image", index)
            shown &= job.grid.stokes[index[0]] in TOTAL_INTENSITY
            alpha = _ratio(terms[1], terms[0], shown)
            error = _ratio(np.hypot(alpha * left[0], left[1]), terms[0], shown)
            beta = _ratio(terms[-1] if job.terms < 3 else terms[2], terms[0], shown) - alpha * (alpha - 1) / 2
            for name, plane in zip(names, (alpha, error, beta), strict=False):
                images.write(name, index, plane)
                images.write_mask(name, index, shown)


def write_model_index(job: Job, noise: dict[Index, float]) -> None:
    """.model.alpha = I₁ / I₀ of the model, where a beam filled as brightly as the pixel would be a clear detection."""
    with job.images() as images:
        images.create(".model.alpha", like=".psf")
        beams = images.beams()
        for index in job.grid.indices:
            flux, slope = _model_terms(images, index)
            shown = flux * beams[index].area(job.grid.cell) > 5 * noise[index]
            images.write(".model.alpha", index, _ratio(slope, flux, shown))
            images.write_mask(".model.alpha", index, shown)


def component_indices(images: Images, index: Index, rows: Array) -> Array:
    """I₁ / I₀ of the model, each averaged under a component. `rows` are flux, x, y, xx, xy, yy."""
    flux, slope = _model_terms(images, index)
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


def _best(images: Images, suffix: str) -> str:
    """That of the sky with its power laws, if the run fitted them."""
    return POWER_LAW + suffix if images.exists(f"{POWER_LAW}{suffix}.tt0") else suffix


def _model_terms(images: Images, index: Index, terms: int = 2) -> list[Array]:
    return [images.read(f"{_best(images, '.model')}.tt{term}", index) for term in range(terms)]


def _ratio(above: Array, below: Array, shown: Array) -> Array:
    return np.divide(above, below, out=np.zeros_like(above), where=shown)

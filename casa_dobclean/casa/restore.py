"""The restored image, and the same divided by the primary beam."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import fft

from casa_dobclean.casa.images import Images, beam_of
from casa_dobclean.core.arrays import Array, Index
from casa_dobclean.core.beam import Beam
from casa_dobclean.core.grid import Grid

KERNEL_REACH = 6  # standard deviations


def common_beam(images: Images) -> Beam:
    """The smallest beam that holds every plane's."""
    beams = set(images.beams().values())
    if len(beams) == 1:
        return beams.pop()
    record = images.tool(".psf").commonbeam()
    return beam_of(record | {"positionangle": record["pa"]})


def restore(images: Images, grid: Grid, planes: Iterable[tuple[Index, Array, Array]], beam: Beam | None) -> None:
    """Write .image from each plane's model and residual, with `beam`, or with each plane's fitted one."""
    fitted = images.beams()
    images.create(".image", like=".residual", unit="Jy/beam")
    for index, model, residual in planes:
        images.write(".image", index, restored(model, residual, fitted[index], beam or fitted[index], grid.cell))
    images.set_beams(".image", beam or fitted)


def restored(model: Array, residual: Array, fitted: Beam, beam: Beam, cell: tuple[float, float]) -> Array:
    """Jy per `beam`, from a residual in Jy per `fitted` beam."""
    if beam != fitted:
        residual = _rescaled(residual, fitted, beam, cell)
    return convolved(model, beam.covariance(cell)) + residual


def correct_primary_beam(images: Images, suffix: str, indices: list[Index], limit: float) -> None:
    corrected = f"{suffix}.pbcor"
    images.copy(suffix, corrected)
    for index in indices:
        image, gain = images.read(suffix, index), images.read(".pb", index)
        seen = gain > abs(limit)
        images.write(corrected, index, np.divide(image, gain, out=np.zeros_like(image), where=seen))
        if not seen.all():  # a negative pblimit leaves .image without a mask, but not this one
            images.write_mask(corrected, index, seen)


def _rescaled(residual: Array, fitted: Beam, beam: Beam, cell: tuple[float, float]) -> Array:
    """The residual in Jy per `beam`: smoothed along any axis on which that is the wider, and scaled by their areas."""
    variances, axes = np.linalg.eigh(beam.covariance(cell) - fitted.covariance(cell))
    if variances.max() > 0:
        residual = _smoothed(residual, axes * variances.clip(0) @ axes.T)
    return residual * beam.area(cell) / fitted.area(cell)


def _smoothed(plane: Array, covariance: Array) -> Array:
    """Convolved with a Gaussian of unit sum, which may be narrower than a pixel."""
    size = _padded_shape(plane, covariance)
    u, v = fft.fftfreq(size[0])[:, None], fft.rfftfreq(size[1])
    response = np.exp(-2 * np.pi**2 * _quadratic(covariance, u, v))
    return fft.irfft2(fft.rfft2(plane, size) * response, size)[: plane.shape[0], : plane.shape[1]]


def convolved(plane: Array, covariance: Array) -> Array:
    """Convolved with a Gaussian of unit peak."""
    if not plane.any():
        return plane
    size = _padded_shape(plane, covariance)
    x, y = (np.arange(-reach, reach + 1) for reach in _reach(plane, covariance))
    kernel = np.zeros(size)
    kernel[np.ix_(x, y)] = np.exp(-0.5 * _quadratic(np.linalg.inv(covariance), x[:, None], y))
    return fft.irfft2(fft.rfft2(plane, size) * fft.rfft2(kernel), size)[: plane.shape[0], : plane.shape[1]]


def _reach(plane: Array, covariance: Array) -> Array:
    return np.minimum(np.ceil(KERNEL_REACH * np.sqrt(covariance.diagonal())).astype(int), np.array(plane.shape) - 1)


def _padded_shape(plane: Array, covariance: Array) -> list[int]:
    return [fft.next_fast_len(int(side), real=True) for side in plane.shape + _reach(plane, covariance)]


def _quadratic(matrix: Array, x: Array, y: Array) -> Array:
    return matrix[0, 0] * x**2 + 2 * matrix[0, 1] * x * y + matrix[1, 1] * y**2

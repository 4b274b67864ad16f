"""What may be done to a model once it has converged: split by scale, filled, clipped, blurred or CLEANed."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import fft

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.problem import Plane, State
from casa_dobclean.dobclean.dictionary import Atom, Dictionary
from casa_dobclean.dobclean.selection import PlacedAtom, Ring
from casa_dobclean.operators.hessian import Convolver

MEASURED = 0.1  # the threshold t of Eq. 28
_MOST_CELLS = 64  # along an atom's radius, so that a sample of the uv points fills as many as all of them would
_COEFFICIENT_DEPTH = 0.05  # of a band's peak
_MOST_COEFFICIENTS = 200
_GAIN = 0.2
_PSF_DEPTH = 0.8  # of the peak: so far Högbom goes by the one PSF, before it asks the whole Hessian
_SAMPLES_PER_FRINGE = 16  # a coefficient's position must be good enough for a finer atom


def measured_share(atom: Atom, uv: Array, shape: tuple[int, ...]) -> float:
    """Eq. 28: ‖Φ * B‖ / ‖Φ‖, for the DoB atom Φ and a beam B whose transform is 1 in each sampled cell."""
    cell = np.maximum(1 / np.array(shape), atom.reach / _MOST_CELLS)
    half = np.ceil(atom.reach / cell).astype(int)
    cells = np.rint(np.hstack([uv, -uv]) / cell[:, None]).astype(int)
    sampled = np.zeros(2 * half + 1, bool)
    sampled[tuple(cells[:, (abs(cells) <= half[:, None]).all(axis=0)] + half[:, None])] = True
    kx, ky = (np.arange(-n, n + 1) * step for n, step in zip(half, cell, strict=True))
    power = atom.dob_spectrum(kx[:, None], ky) ** 2
    return math.sqrt(power[sampled].sum() / power.sum()) if power.any() else 0.0


def split_by_scale(model: Array, dictionary: Dictionary) -> Iterator[Array]:
    """Images that add up to `model` (Eq. 17): first what is finer than every atom, then each DoG atom's share."""
    transform = _without_beam(model.shape)
    spectrum = transform.spectrum(model)
    finest = dictionary.atoms[0].terms[0][1]
    yield model - transform.image(spectrum * finest.gaussian_spectrum(transform.kx, transform.ky))
    for atom in dictionary.atoms:
        yield transform.image(spectrum * (atom.weight * atom.dog_spectrum(transform.kx, transform.ky)))


def missing_scales(model: Array, dictionary: Dictionary, uv: Array) -> Array:
    """What to add to `model` to give each unmeasured atom coefficients interpolated from its measured neighbours.

    The neighbours are the next finer and next wider atoms of the same direction. The paper's model has nothing on an
    unmeasured atom; ours does, through positivity or the refit, so the atom's own coefficients are taken off.
    """
    transform = _without_beam(model.shape)
    spectrum, everywhere = transform.spectrum(model), np.ones(model.shape, bool)
    measured = [atom for atom in dictionary.atoms if measured_share(atom, uv, model.shape) >= MEASURED]
    addition = np.zeros_like(spectrum)
    for atom in dictionary.atoms:
        shares = {} if atom in measured else _interpolation(atom, measured, dictionary.widths)
        components = [
            replace(component, amplitude=share * atom.weight * component.amplitude)
            for source, share in shares.items()
            for component in _coefficients(Ring([_flat(source)], transform, everywhere, _SAMPLES_PER_FRINGE), spectrum)
        ]
        if components:
            Ring([atom], transform, everywhere).add_dog(components, addition)
    return transform.image(addition)


def _interpolation(atom: Atom, measured: Sequence[Atom], widths: Sequence[float]) -> dict[Atom, float]:
    """Factors on each atom's coefficients, linear in log width. Empty if a neighbour is lacking."""
    alike = [other for other in measured if other.direction in (atom.direction, None)]
    finer = next((other for other in reversed(alike) if other.scale < atom.scale), None)
    wider = next((other for other in alike if other.scale > atom.scale), None)
    if finer is None or wider is None:
        return {}
    low, here, high = (np.log(widths[each.scale : each.scale + 2]).mean() for each in (finer, atom, wider))
    share = float((here - low) / (high - low))
    return {finer: 1 - share, wider: share, atom: -1.0}


def _flat(atom: Atom) -> Atom:
    """A filter of ones and zeros for the atom's part of the uv plane, so that a point's coefficient is its flux."""
    if atom.direction is None or atom.terms[0][1].along == atom.terms[0][1].across:
        return atom
    ellipse, inner = atom.terms[0][1], atom.terms[-1][1]  # a residual atom stands for its whole ring
    return replace(atom, terms=((1.0, replace(ellipse, along=ellipse.across)), (-1.0, inner)))


def _coefficients(ring: Ring, spectrum: Array) -> list[PlacedAtom]:
    band = ring.bands(spectrum)
    return ring.clean(band, _COEFFICIENT_DEPTH * abs(band).max(axis=(1, 2)), _GAIN, _MOST_COEFFICIENTS)


def _without_beam(shape: tuple[int, ...]) -> Convolver:
    point = np.zeros((2 * shape[0], 2 * shape[1]), np.float32)
    point[shape] = 1
    return Convolver(point, shape)


def clip_and_blur(terms: Sequence[Array], state: State, fraction: float, blur: Array) -> tuple[list[Array], State]:
    """Zero what is below `fraction` of the peak, then convolve with a Gaussian of covariance `blur` (2, 2), in pixels².

    The first Taylor term decides what is clipped. The components are treated alike, since the refit goes on
    from them and not from the pixels.
    """
    model = terms[0]
    clipped = [np.where(abs(model) < fraction * abs(model).max(), 0, term) for term in terms]
    rows = state.components
    x, y = np.rint(rows[:, 1:3]).astype(int).clip(0, np.array(model.shape) - 1).T
    kept = rows[clipped[0][x, y] != 0] + [0, 0, 0, blur[0, 0], blur[0, 1], blur[1, 1]]
    return [_blurred(term, blur) if blur.any() else term for term in clipped], State(kept)


def _blurred(image: Array, covariance: Array) -> Array:
    halves = [min(math.ceil(5 * math.sqrt(covariance[axis, axis])), image.shape[axis]) for axis in (0, 1)]
    offsets = np.stack(np.meshgrid(*(np.arange(-half, half + 1) for half in halves), indexing="ij"), -1)
    kernel = np.exp(-0.5 * np.einsum("xyi,ij,xyj->xy", offsets, np.linalg.inv(covariance), offsets))
    grid = [fft.next_fast_len(side + 2 * half, real=True) for side, half in zip(image.shape, halves, strict=True)]
    full = fft.irfft2(fft.rfft2(image, grid) * fft.rfft2(kernel / kernel.sum(), grid), grid)
    blurred = full[halves[0] : halves[0] + image.shape[0], halves[1] : halves[1] + image.shape[1]]
    return np.asarray(blurred.clip(0) if image.min() >= 0 else blurred)  # rounding must not make negative flux


def hogbom(plane: Plane, niter: int, gain: float, positive: bool) -> Array:
    """The model after `niter` steps of Högbom CLEAN. If `positive`, a pixel loses only what it holds."""
    model, residual, psf = plane.model.astype(float), plane.residual * plane.mask, plane.psf
    (nx, ny), trusted = model.shape, _PSF_DEPTH * abs(residual).max()
    for _ in range(niter):
        steps = np.maximum(residual, -model.clip(0)) if positive else residual
        x, y = np.unravel_index((steps * (2 * residual - steps)).argmax(), model.shape)  # the fall in the misfit
        if not (step := gain * steps[x, y]):
            break
        model[x, y] += step
        if abs(residual[x, y]) < trusted:
            residual = (plane.residual - plane.hessian(model - plane.model)) * plane.mask
            trusted = _PSF_DEPTH * abs(residual[x, y])
        else:
            residual = residual - step * plane.mask * psf[nx - x : 2 * nx - x, ny - y : 2 * ny - y]
    return model

"""Each pointing's primary beam and PSF, measured from CASA's own gridding."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from casa_dobclean.casa.batches import LOCAL_WEIGHTINGS
from casa_dobclean.casa.coordinates import to_pixels, widened
from casa_dobclean.casa.imager import Imager, plan_grid
from casa_dobclean.casa.images import Images
from casa_dobclean.casa.psf import BETWEEN_FRAMES, order_psfs, psf_stokes, remove_images
from casa_dobclean.casa.subsets import PointingRows, on_subsets, split_by_pointing
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.parameters import Setup
from casa_dobclean.deconvolve.solvers import non_negative
from casa_dobclean.imaging.job import Job
from casa_dobclean.operators.hessian import Pointing

FAINTEST = 0.02  # of a primary beam's peak: the main lobe ends here, and the sidelobes are no higher
# A pointing's convolution wraps round after this many widths of its window. Only pixels on opposite rims, where the
# beam is faint, are then wrongly coupled.
PERIOD = 1.4
CHANNELS, NEAR = 8, 0.005  # of the data, within this share of a cube's middle frequency, make its PSFs
FAR_SHIFT = 0.1  # pixels by which a channel's farthest sidelobes may be out of place before its PSF is stretched


@dataclass(frozen=True, eq=False)
class _Measured:
    centre: Array  # pixels
    radii: Array  # radians
    gains: Array  # of the primary beam at those
    psfs: Array


class MosaicPointings:
    def __init__(self, job: Job) -> None:
        self._job, self._prefix = job, job.prefix + ".pointing"
        self._setup, self._frequency = _as_continuum(job)
        pointings = split_by_pointing(self._setup.selection, job.profile.directions, self._prefix + "s")
        centres = {each: to_pixels(job.grid, each.direction) for each in pointings}
        middle, profiles = np.array(job.grid.shape) / 2, {}
        for each in sorted(pointings, key=lambda each: np.hypot(*(centres[each] - middle))):
            if each.dishes not in profiles and (profile := self._profile(each, centres[each])):
                profiles[each.dishes] = profile
        self._measured = []
        for each in (each for each in pointings if each.dishes in profiles):
            radii, gains = profiles[each.dishes]
            sides = [part.stop - part.start for part in self._window(centres[each], radii[-1])]
            if min(sides) > 0 and (psfs := self._psfs(each, sides)).any():
                self._measured.append(_Measured(centres[each], radii, gains, psfs))
        remove_images(self._prefix + "s")

    def at(self, channel: int, weight: Array) -> list[Pointing]:
        """With the weights by which their squared beams add up to CASA's image of `weight`."""
        grid = self._job.grid
        ratio = grid.frequencies[channel] / self._frequency if self._job.parameters.geometry.is_cube else 1.0
        pointings = []
        for each in self._measured:
            window = self._window(each.centre, each.radii[-1])
            x, y = (
                (np.arange(part.start, part.stop) - each.centre[axis]) * grid.cell[axis]
                for axis, part in enumerate(window)
            )
            beam = np.interp(np.hypot(x[:, None], y) * ratio, each.radii, each.gains, right=0)
            pointings.append(Pointing(window, beam, _stretched(each.psfs, ratio)))
        shares = _shares(pointings, weight) if pointings else ()
        return [
            Pointing(p.window, p.beam * math.sqrt(share), p.psfs)
            for p, share in zip(pointings, shares, strict=True)
            if share
        ]

    def _window(self, centre: Array, radius: float) -> tuple[slice, slice]:
        grid = self._job.grid
        reach = radius / np.array(grid.cell)
        first, stop = (np.clip(np.ceil(centre + sign * reach), 0, grid.shape).astype(int) for sign in (-1, 1))
        return slice(first[0], stop[0]), slice(first[1], stop[1])

    def _profile(self, pointing: PointingRows, centre: Array) -> tuple[Array, Array] | None:
        """Radii and gains of the main lobe, from the weight image of this pointing alone."""
        grid = self._job.grid
        setup = on_subsets(self._setup, pointing.subsets).replace(weighting="natural", uvtaper=[], nterms=1)
        with contextlib.closing(Imager(setup, self._prefix)) as imager:
            imager.make_psf()
        with Images(self._prefix) as images:
            gain = np.sqrt(images.read(".weight").clip(0))
        remove_images(self._prefix)
        if not gain.max() > 0:
            return None
        x, y = ((np.arange(side) - centre[axis]) * grid.cell[axis] for axis, side in enumerate(grid.shape))
        distance = np.hypot(x[:, None], y).ravel()
        ring = (distance / max(grid.cell)).astype(int)
        counts = np.bincount(ring)
        radii, gains = (
            np.bincount(ring, values)[counts > 0] / counts[counts > 0] for values in (distance, gain.ravel())
        )
        faint = np.flatnonzero(gains < FAINTEST * gains.max())
        end = faint[0] + 1 if faint.size else len(gains)
        return radii[:end], gains[:end] / gains.max()

    def _psfs(self, pointing: PointingRows, sides: list[int]) -> Array:
        grid, centre = self._job.grid, str(pointing.direction)
        setup = on_subsets(self._setup, pointing.subsets).replace(gridder="standard", wprojplanes=1, phasecenter=centre)
        # Where the image's edge cuts the window, the beam is not faint on its rim.
        periods = [
            2 * side if side == whole else PERIOD * max(sides) for side, whole in zip(sides, grid.shape, strict=True)
        ]
        shape = [2 * fft.next_fast_len(math.ceil(period / 2), real=True) for period in periods]
        wanted = widened(plan_grid(setup.replace(imsize=shape), self._prefix), BETWEEN_FRAMES)
        psfs = order_psfs(setup, self._prefix, None, wanted)
        weights = self._job.parameters.weights
        if weights.perchanweightdensity and weights.weighting not in LOCAL_WEIGHTINGS:
            self._take_cube_weights(setup, psfs[0])
        return psfs

    def _take_cube_weights(self, setup: Setup, psf: Array) -> None:
        """CASA weighs a cube's samples by a rule of its own, and gives that PSF only at the image's size."""
        one_channel = setup.replace(
            specmode="cubedata", nchan=1, start=f"{self._frequency!r}Hz", perchanweightdensity=True
        )
        with contextlib.closing(Imager(one_channel, self._prefix)) as imager:
            imager.make_psf()
        with Images(self._prefix) as images:
            own = images.read(".psf")
        remove_images(self._prefix)
        x, y = (np.arange(-half, half) for half in np.minimum(own.shape, psf.shape) // 2)
        if own.any():
            psf[np.ix_(psf.shape[0] // 2 + x, psf.shape[1] // 2 + y)] = own[
                np.ix_(own.shape[0] // 2 + x, own.shape[1] // 2 + y)
            ]


def _as_continuum(job: Job) -> tuple[Setup, float]:
    """One plane like the job's, and the frequency that it stands for."""
    p, grid = job.parameters, job.grid
    setup = p.replace(
        stokes=psf_stokes(p), phasecenter=str(grid.centre), outframe="LSRK", mosweight=False, nterms=job.psf_terms
    )
    if not p.geometry.is_cube:
        return setup.replace(reffreq=f"{float(grid.frequencies[0])!r}Hz"), float(grid.frequencies[0])
    held = np.concatenate([window.frequencies[sums > 0] for window, sums in job.profile.weights.items()])
    middle = float(held[abs(held - grid.frequencies.mean()).argmin()])
    chosen: list[list[str]] = [[] for _ in p.selection.vis]
    for window, sums in job.profile.weights.items():
        distance = np.where(sums > 0, abs(window.frequencies / middle - 1), np.inf)
        if (near := window.channels[[place for place in distance.argsort()[:CHANNELS] if distance[place] < NEAR]]).size:
            chosen[window.dataset].append(f"{window.number}:{near.min()}~{near.max()}")
    weighting = "briggs" if p.weights.weighting == "briggsbwtaper" else p.weights.weighting
    spw = [",".join(texts) or given for texts, given in zip(chosen, p.selection.spw, strict=True)]
    continuum = {"specmode": "mfs", "nchan": -1, "start": "", "width": "", "perchanweightdensity": False}
    return setup.replace(spw=spw, weighting=weighting, **continuum), middle


def _stretched(psfs: Array, ratio: float) -> Array:
    """As at `ratio` times their frequency."""
    centre = np.array(psfs.shape[1:]) // 2
    if abs(ratio - 1) * centre.max() < FAR_SHIFT:
        return psfs
    return np.array([ndimage.affine_transform(psf, [ratio] * 2, centre * (1 - ratio)) for psf in psfs])


def _shares(pointings: list[Pointing], weight: Array) -> Array:
    """The c ≥ 0 that minimises |Σ c_p beam_p² - weight|²."""
    squares = [(each.window, each.beam**2) for each in pointings]
    normal, sheet = np.zeros((len(squares), len(squares))), np.zeros(weight.shape)
    for row, (own, square) in enumerate(squares):
        sheet[own] = square
        for column, (window, other) in enumerate(squares[: row + 1]):
            if all(a.start < b.stop and b.start < a.stop for a, b in zip(own, window, strict=True)):
                normal[row, column] = normal[column, row] = np.einsum("xy,xy", sheet[window], other)
        sheet[own] = 0
    overlap = np.array([np.einsum("xy,xy", weight[window], square) for window, square in squares])
    return non_negative(normal / normal.max(), overlap / normal.max())

"""Each pointing's primary beam and PSF, measured from CASA's own gridding."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace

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
from casa_dobclean.operators.hessian import Pointing, at_nodes

FAINTEST = 0.02  # of a primary beam's peak: the main lobe ends here, and the sidelobes are no higher
# A pointing's convolution wraps round after this many widths of its window. Only pixels on opposite rims, where the
# beam is faint, are then wrongly coupled.
PERIOD = 1.4
CHANNELS, NEAR = 8, 0.005  # of the data, within this share of a cube's middle frequency, make its PSFs
FAR_SHIFT = 0.1  # pixels by which a channel's farthest sidelobes may be out of place before its PSF is stretched
WIDE_BAND = 0.03  # half its width over its middle; in a narrower one the beam changes by less than CASA's errors


@dataclass(frozen=True, eq=False)
class _Measured:
    centre: Array  # pixels
    radii: Array  # radians, at the middle of the band
    gains: Array  # of the primary beam at those
    frequencies: Array  # over that middle
    psfs: Array  # for each of them


class MosaicPointings:
    def __init__(self, job: Job) -> None:
        self._job, self._prefix = job, job.prefix + ".pointing"
        self._setup, self._frequency, self._half_width = _as_continuum(job)
        pointings = split_by_pointing(self._setup.selection, job.profile.directions, self._prefix + "s")
        centres = {each: to_pixels(job.grid, each.direction) for each in pointings}
        middle, profiles = np.array(job.grid.shape) / 2, {}
        for each in sorted(pointings, key=lambda each: np.hypot(*(centres[each] - middle))):
            if each.dishes not in profiles and (profile := self._profile_at_middle(each, centres[each])):
                profiles[each.dishes] = profile
        self._measured = []
        for each in (each for each in pointings if each.dishes in profiles):
            radii, gains = profiles[each.dishes]
            sides = [part.stop - part.start for part in self._window(centres[each], radii[-1])]
            if min(sides) > 0 and (psfs := self._psfs(each, sides)).any():
                offsets, psfs = at_nodes(psfs, self._half_width)
                self._measured.append(_Measured(centres[each], radii, gains, 1 + offsets, psfs))
        remove_images(self._prefix + "s")

    def at(self, channel: int, weight: Array) -> list[Pointing]:
        """With the weights by which their squared beams add up to CASA's image of `weight`."""
        bands = [self._across_the_band(each, channel) for each in self._measured]
        squares = [(band[0].window, np.sum([each.sensitivity for each in band], axis=0)) for band in bands]
        pointings = []
        for band, share in zip(bands, _shares(squares, weight) if bands else (), strict=True):
            for each in band if share else ():
                beam = each.beam * math.sqrt(share)
                gridded = beam if each.gridded is each.beam else each.gridded * math.sqrt(share)
                pointings.append(replace(each, beam=beam, gridded=gridded))
        return pointings

    def _across_the_band(self, measured: _Measured, channel: int) -> list[Pointing]:
        grid, p = self._job.grid, self._job.parameters
        window, reference = (
            self._window(measured.centre, measured.radii[-1]),
            grid.frequencies[channel] / self._frequency,
        )
        x, y = ((np.arange(part.start, part.stop) - measured.centre[n]) * grid.cell[n] for n, part in enumerate(window))

        def beam_at(frequency: float) -> Array:
            return np.asarray(np.interp(np.hypot(x[:, None], y) * frequency, measured.radii, measured.gains, right=0))

        if p.geometry.is_cube:
            beam = beam_at(reference)
            return [Pointing(window, beam, beam, _stretched(measured.psfs, reference)[0])]
        band, is_steady = [], p.gridding.gridder == "awproject" and not p.gridding.wbawp
        for frequency, psf in zip(measured.frequencies, measured.psfs, strict=True):
            beam = gridded = beam_at(1.0 if is_steady else frequency)
            if p.gridding.conjbeams and not is_steady:
                conjugate = math.sqrt(max(2 * reference**2 - frequency**2, 0))
                gridded = beam_at(min(max(conjugate, 1 - self._half_width), 1 + self._half_width))
            band.append(Pointing(window, beam, gridded, psf, frequency / reference - 1))
        return band

    def _profile_at_middle(self, pointing: PointingRows, centre: Array) -> tuple[Array, Array] | None:
        """A wide band's is scaled from its top, where the image holds the most of the beam."""
        setup, dataset = self._setup, pointing.subsets[0].dataset
        if self._half_width > WIDE_BAND:
            top = float(_held(self._job, dataset).max())
            spw = _selection_near(self._job, top, NEAR, 1)
            with contextlib.suppress(RuntimeError):  # this pointing lacks that window
                if profile := self._profile(on_subsets(setup.replace(spw=spw), pointing.subsets[:1]), centre):
                    return profile[0] * top / self._frequency, profile[1]
            remove_images(self._prefix)
        return self._profile(on_subsets(setup, pointing.subsets), centre)

    def _window(self, centre: Array, radius: float) -> tuple[slice, slice]:
        grid = self._job.grid
        reach = radius / np.array(grid.cell)
        first, stop = (np.clip(np.ceil(centre + sign * reach), 0, grid.shape).astype(int) for sign in (-1, 1))
        return slice(first[0], stop[0]), slice(first[1], stop[1])

    def _profile(self, setup: Setup, centre: Array) -> tuple[Array, Array] | None:
        """Radii and gains of the main lobe, from the weight image of one pointing's rows.

        The mosaic gridder's beam is within a few per cent of A-projection's, and takes no time to compute.
        """
        grid = self._job.grid
        setup = setup.replace(
            gridder="mosaic", wprojplanes=1, conjbeams=False, weighting="natural", uvtaper=[], nterms=1
        )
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


def _as_continuum(job: Job) -> tuple[Setup, float, float]:
    """One plane like the job's, the frequency that it stands for, and half its band as a share of that.

    Its Taylor terms give the PSFs that tell the band's frequencies apart.
    """
    p, grid, held = job.parameters, job.grid, _held(job)
    setup = p.as_continuum().replace(
        stokes=psf_stokes(p), phasecenter=str(grid.centre), outframe="LSRK", mosweight=False
    )
    if not p.geometry.is_cube:
        middle = float(held.max() + held.min()) / 2
        half_width = max(float(held.max()) / middle - 1, NEAR)
        terms = max(job.psf_terms, 1 + (half_width > WIDE_BAND) + (half_width > 5 * WIDE_BAND))
        return setup.replace(reffreq=f"{middle!r}Hz", nterms=terms), middle, half_width
    middle = float(held[abs(held - grid.frequencies.mean()).argmin()])
    reach = grid.channel_width / middle / 2  # a wide channel fills the uv plane, as a band does
    spw = _selection_near(job, middle, max(reach, NEAR), CHANNELS if reach < NEAR else len(held))
    weighting = "briggs" if p.weights.weighting == "briggsbwtaper" else p.weights.weighting
    return setup.replace(spw=spw, weighting=weighting), middle, 0.0


def _held(job: Job, dataset: int | None = None) -> Array:
    """The frequencies that have data."""
    windows = job.profile.weights.items()
    return np.concatenate([each.frequencies[sums > 0] for each, sums in windows if dataset in (None, each.dataset)])


def _selection_near(job: Job, frequency: float, reach: float, most: int) -> list[str]:
    """`spw` for the `most` channels of each window that lie within a share `reach` of `frequency`."""
    chosen: list[list[str]] = [[] for _ in job.parameters.selection.vis]
    for window, sums in job.profile.weights.items():
        distance = np.where(sums > 0, abs(window.frequencies / frequency - 1), np.inf)
        if (near := window.channels[[place for place in distance.argsort()[:most] if distance[place] < reach]]).size:
            chosen[window.dataset].append(f"{window.number}:{near.min()}~{near.max()}")
    return [",".join(texts) or given for texts, given in zip(chosen, job.parameters.selection.spw, strict=True)]


def _stretched(psfs: Array, ratio: float) -> Array:
    """As at `ratio` times their frequency."""
    centre = np.array(psfs.shape[1:]) // 2
    if abs(ratio - 1) * centre.max() < FAR_SHIFT:
        return psfs
    return np.array([ndimage.affine_transform(psf, [ratio] * 2, centre * (1 - ratio)) for psf in psfs])


def _shares(squares: list[tuple[tuple[slice, slice], Array]], weight: Array) -> Array:
    """The c ≥ 0 that minimises |Σ c_p square_p - weight|², for squared beams on their windows."""
    normal, sheet = np.zeros((len(squares), len(squares))), np.zeros(weight.shape)
    for row, (own, square) in enumerate(squares):
        sheet[own] = square
        for column, (window, other) in enumerate(squares[: row + 1]):
            if all(a.start < b.stop and b.start < a.stop for a, b in zip(own, window, strict=True)):
                normal[row, column] = normal[column, row] = np.einsum("xy,xy", sheet[window], other)
        sheet[own] = 0
    overlap = np.array([np.einsum("xy,xy", weight[window], square) for window, square in squares])
    return non_negative(normal / normal.max(), overlap / normal.max())

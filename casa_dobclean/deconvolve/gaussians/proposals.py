"""Where new Gaussians may go: proposals from the bands, from the components and from a fit of pixels, and their reach.

A sparse array sees a point much as it sees a row of points one fringe apart, and small steps cannot get from one to
the other. The best non-negative pixels can be found from anywhere, and show which it is.

A source outside the mask, or a negative one, would hide fainter ones under its sidelobes, or be imitated by false ones.
So once it dominates the residual it is fitted like any other. What the rules forbid is then left out of the model.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.problem import Plane, Settings, State, no_components
from casa_dobclean.deconvolve.gaussians.bands import Band
from casa_dobclean.deconvolve.gaussians.drawing import psf_between
from casa_dobclean.deconvolve.gaussians.groups import are_points
from casa_dobclean.deconvolve.gaussians.instrument import Instrument
from casa_dobclean.deconvolve.gaussians.patch import Patch
from casa_dobclean.deconvolve.gaussians.selection import prune
from casa_dobclean.deconvolve.gaussians.shapes import CENTRE, FLUX, MOMENTS, inside, principal_axes, varied
from casa_dobclean.deconvolve.noise import Noise
from casa_dobclean.deconvolve.solvers import non_negative
from casa_dobclean.dobclean.dictionary import Atom, Disc

_LOWEST_PEAK = 2.5  # times the noise. Each band holds only part of a source, so the real test comes later.
_CLEAR_PEAK = 3.7  # times the band's own errors, which noise reaches in one beam in ten thousand
_OF_BAND_PEAK = 0.1, 0.3  # lower peaks may be sidelobes of the band's highest, and wait: for a good PSF and a poor one
_FRINGES_TO_A_PROPOSAL = 400  # squared
_BAND_SIDELOBES = 4.0  # over the PSF's: a band holds fewer baselines
_MODEL_AROUND = 0.3  # of a peak's own brightness: the model there is then about as believable
_BANDS_SHARING = 10  # no band may take more than one part in this many of the proposals
_AT_ONE_PLACE = 5  # shapes, about one for each direction of a ring
_POINT = 1 / 6  # of the finest ring's variance: narrow enough to shrink to a point in one step

# A core, four flanks, a halo and two tails: offsets in standard deviations, then factors on the two variances.
_VARIATIONS = (
    (0, 0, 0.3, 0.3),
    (1.2, 0, 0.3, 0.8),
    (-1.2, 0, 0.3, 0.8),
    (0, 1.2, 0.7, 0.35),
    (0, -1.2, 0.7, 0.35),
    (0, 0, 3, 3),
    (2.5, 0, 2, 2),
    (-2.5, 0, 2, 2),
)


def from_bands(
    bands: list[Band], noise: Noise, model: Array, instrument: Instrument, mask: Array, sign: int, most: int
) -> Array:
    """The Gaussians of each atom at its band's highest peaks of that `sign`, or of either sign if it is 0."""
    found = [no_components()]
    # A wide field has many compact sources, and each of its passes costs much, so its fine bands offer more at once.
    extra = int(mask.size * instrument.longest**2 / _FRINGES_TO_A_PROPOSAL)
    fine_share = float(np.clip(_BAND_SIDELOBES * instrument.far_sidelobe, *_OF_BAND_PEAK))
    for band, errors in zip(bands, noise.in_bands, strict=True):
        is_fine = band.filter.atom.reach > instrument.longest / 3
        share, room = (fine_share, most + extra) if is_fine else (_OF_BAND_PEAK[1], most)
        pixels, heights = band.peaks(mask, _LOWEST_PEAK * min(noise.level, errors), share, sign, room // _BANDS_SHARING)
        # Where the model is fainter than the peak's own Gaussian would be, only a clear peak is worth a trial.
        brightness = heights * band.filter.atom.reach**2 / np.sqrt(band.filter.weight)
        worth = (heights > _CLEAR_PEAK * errors) | (np.abs(model[tuple(pixels.T)]) > _MODEL_AROUND * brightness)
        for moments in _gaussians_of(band.filter.atom) if worth.any() else ():
            found.append(np.column_stack([heights, pixels, np.tile(moments, (len(heights), 1))])[worth])
    rows = np.vstack(found)
    rows = rows[np.argsort(-rows[:, FLUX], kind="stable")]
    # A bright source peaks in every band. Its further shapes wait until other places have had their turn.
    turn = _rank_in_place(rows[:, CENTRE] * bands[0].filter.atom.reach / 2) // _AT_ONE_PLACE
    rows[:, FLUX] *= sign or 1
    return rows[np.argsort(turn, kind="stable")[: most + extra]]


def at_the_peak(residual: Array, instrument: Instrument, noise: Noise, positive: bool) -> Array:
    """A point at the residual's peak, if that is clear: all baselines together show what no single band does."""
    height = np.where(instrument.mask, residual if positive else np.abs(residual), 0)
    pixel = np.unravel_index(height.argmax(), height.shape)
    if height[pixel] < _FAINTEST * noise.level:
        return no_components()
    moments = _POINT * np.array(Disc(instrument.longest, instrument.longest).covariance)
    return np.array([[residual[pixel], *pixel, *moments]])


def _rank_in_place(places: Array) -> Array:
    """How many earlier rows lie in the same unit square."""
    square = np.unique(places.astype(int), axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(square, kind="stable")
    rank = np.empty(len(square), int)
    rank[order] = np.arange(len(square)) - np.searchsorted(square[order], square[order])
    return rank


def _gaussians_of(atom: Atom) -> list[Array]:
    first, last = atom.terms[0][1], atom.terms[-1][1]
    # A directional atom is what an ellipse leaves of a disc, so the emission that it sees lies across that ellipse.
    discs = [last] if last.along == last.across else [first, Disc(last.across, last.along, last.angle)]
    moments = [np.array(disc.covariance) for disc in discs]
    return [*moments, _POINT * np.array(Disc(atom.reach, atom.reach).covariance)] if atom.scale == 0 else moments


def from_components(rows: Array, instrument: Instrument, residual: Array, noise: Noise) -> Array:
    """Variations of `rows`, except of the points that leave nothing in the `residual` around them."""
    reach = round(1 / instrument.longest)
    corners = np.maximum(np.rint(rows[:, CENTRE]).astype(int) - reach, 0)
    left = np.array([np.abs(residual[x : x + 2 * reach + 1, y : y + 2 * reach + 1]).max() for x, y in corners])
    rows = rows[~are_points(rows, instrument.beam_variance) | (left > _LOWEST_PEAK * noise.level)]
    variations = np.vstack([varied(rows, *variation) for variation in _VARIATIONS])
    return variations[inside(instrument.mask, variations[:, CENTRE])]


def shortlist(
    candidates: Array, instrument: Instrument, residual: Array, positive: bool, most: int
) -> tuple[Array, Array]:
    """The `most` candidates that would save most on their own, and the sign that each must keep, or 0 for either.

    Their flux column holds Σ residual × Gaussian.
    """
    signs = np.sign(candidates[:, FLUX]) * positive
    candidates, canvas = candidates.copy(), instrument.canvas
    dots = canvas.dots_with_dirty if instrument.valid is None else canvas.dots
    candidates[:, FLUX] = dots(candidates, residual)
    promise = candidates[:, FLUX] / np.sqrt(instrument.visible(candidates[:, MOMENTS]))
    best = np.argsort(-signs * promise if positive else -np.abs(promise), kind="stable")[:most]
    return candidates[best], signs[best]


_MOST_COMPONENTS = 16  # with more, the pixels' fit is slow and its clumps run together
_CONFUSING = 0.2  # the PSF's highest sidelobe, below which aliases fit too badly to trap the passes
_REFITS, _STEPS = 3, 4  # what three passes would do
_REACH = 2.5  # fringes around each component: the two nearest aliases on each side
_MOST_PIXELS = 40_000  # keeps each round to a few milliseconds
_MOST_ROUNDS = 100  # each adds one pixel, and a point needs about four
_LOWEST_ALIAS = 0.01  # times the noise: aliases leave very little in the residual
_CLUMP = 0.35  # fringes: pixels as close as this are one source to the array
_LEAST_WIDTH = 0.02  # fringes, so that a lone pixel has a shape to refit
_FAINTEST = 5.0  # times the noise, as for any source that stands alone


def nnls_restart(rows: Array, residual: Array, instrument: Instrument, noise: Noise) -> Array | None:
    """`rows`, with the compact ones replaced by the clumps of the pixels that fit best in their place."""
    compact = principal_axes(rows[:, MOMENTS])[1] < instrument.beam_variance  # a thin streak may be false too
    if (
        len(rows) > _MOST_COMPONENTS
        or not compact.any()
        or (rows[:, FLUX] < 0).any()
        or instrument.sidelobe < _CONFUSING
    ):
        return None
    pixels = _pixels_near(rows[compact], instrument)
    dirty = (residual + instrument.dirty(instrument.draw(rows[compact])))[tuple(pixels.T)]
    chosen, fluxes = best_pixels(pixels, dirty / noise.level, instrument.psf)
    clumps = _clumps(pixels[chosen], fluxes * noise.level, 1 / instrument.longest)
    clumps = clumps[(clumps[:, FLUX] > _FAINTEST * noise.level) & inside(instrument.mask, clumps[:, CENTRE])]
    return np.vstack([rows[~compact], clumps]) if 0 < len(clumps) <= 2 * _MOST_COMPONENTS else None


def restart_is_better(patch: Patch, rows: Array, noise: Noise) -> bool:
    """Move `patch` to `rows` and refit it. It must save what a new island would, and as much for each further row."""
    count = len(patch.rows)
    patch.attempt(rows, np.inf)
    for _ in range(_REFITS):
        patch.refine(_STEPS, since=patch.gained)
        prune(patch, no_components(), noise)
    needed = noise.to_join(rows)[1].mean() * (1 + max(len(patch.rows) - count, 0))
    return bool(patch.gained > needed)


def best_pixels(pixels: Array, dirty: Array, psf: Array) -> tuple[Array, Array]:
    """Which of `pixels` (n, 2) hold flux in the non-negative least-squares fit, and how much. The noise is 1."""
    chosen, fluxes, responses = np.zeros(0, int), np.zeros(0), np.zeros((0, len(pixels)))
    for _ in range(_MOST_ROUNDS if len(pixels) else 0):
        left = dirty - fluxes @ responses
        best = int(left.argmax())
        if left[best] < _LOWEST_ALIAS or best in chosen:
            break
        trial = np.append(chosen, best)
        responses = np.vstack([responses, psf_between(psf, pixels.T, pixels[[best]].T).T])
        fluxes = non_negative(responses[:, trial], dirty[trial])
        chosen, responses, fluxes = trial[fluxes > 0], responses[fluxes > 0], fluxes[fluxes > 0]
    return chosen, fluxes


def _pixels_near(rows: Array, instrument: Instrument) -> Array:
    """Every pixel of the mask within reach of `rows`, or every few if they are too many."""
    reach = min(_REACH / instrument.longest, max(instrument.shape))
    area = min(len(rows) * np.pi * reach**2, instrument.mask.size)
    step = int(np.ceil(np.sqrt(area / _MOST_PIXELS)))
    around = np.argwhere(np.ones((2 * int(reach / step) + 1,) * 2)) - int(reach / step)
    around = around[np.hypot(*around.T) * step <= reach]
    pixels = step * (np.rint(rows[:, None, CENTRE] / step).astype(int) + around).reshape(-1, 2)
    flat = np.unique(np.ravel_multi_index(tuple(pixels[inside(instrument.mask, pixels)].T), instrument.shape))
    return np.column_stack(np.unravel_index(flat, instrument.shape))


def _clumps(pixels: Array, fluxes: Array, fringe: float) -> Array:
    """One Gaussian for the brightest pixel and its neighbours, then for the brightest of the rest, and so on."""
    rows = [no_components()]
    while len(pixels):
        near = np.hypot(*(pixels - pixels[fluxes.argmax()]).T) <= max(_CLUMP * fringe, 1.5)
        centre = np.average(pixels[near], axis=0, weights=fluxes[near])
        spread = np.cov(pixels[near].T, aweights=fluxes[near], ddof=0) + (_LEAST_WIDTH * fringe) ** 2 * np.eye(2)
        rows.append(np.array([[fluxes[near].sum(), *centre, *spread[np.triu_indices(2)]]]))
        pixels, fluxes = pixels[~near], fluxes[~near]
    return np.vstack(rows)


_DOMINANT = 1.5  # over the highest residual on the mask; no ordinary PSF has sidelobes of two thirds of its peak
_CLEAR = 6.0  # times the noise, which the largest image does not reach by chance
_ISLAND = 0.5  # of the highest peak: the outline of a source
_NEARBY = 4.0  # the beam's standard deviations, within which a source's calibration errors dig their troughs
_OF_NEARBY_FLUX = 0.2  # a trough that is shallower may be such an error, or a Gaussian that is too bright


class Reach:
    """Widens `instrument.mask`, where components may be centred, and knows which of them belong in the model."""

    def __init__(self, plane: Plane, settings: Settings, instrument: Instrument, earlier: State) -> None:
        self._valid, self._settings, self._allowed = plane.valid, settings, instrument.mask
        self._beam = math.sqrt(instrument.beam_variance)
        # A new mask does not take away what an earlier one let in.
        self._wanted = instrument.mask | _pixels_of(earlier.components, plane.valid.shape)
        if len(earlier.left_out):
            self._open(_pixels_of(earlier.left_out, plane.valid.shape))

    def kept(self, rows: Array) -> Array:
        """Which of `rows` belong in the model."""
        forbidden = (rows[:, FLUX] < 0) & self._settings.positive & self._settings.strict
        return np.asarray(inside(self._wanted, rows[:, CENTRE]) & ~forbidden)

    def widen(self, residual: Array, noise: float) -> None:
        """Allow components at the sources off the mask that dominate `residual`."""
        if self._allowed.all():
            return
        height = np.abs(residual)
        top = float(height.max(where=~self._wanted, initial=0))
        if top < max(_CLEAR * noise, _DOMINANT * height.max(where=self._wanted, initial=0)):
            return
        islands = ndimage.label(height > _ISLAND * top)[0]
        # A source that the mask cuts through is the mask's to fit.
        self._open((islands > 0) & ~np.isin(islands, islands[self._wanted]))

    def troughs(self, residual: Array, rows: Array, noise: float, sidelobes: float) -> Array | None:
        """Where a plane of positive components has a clearly negative source, if anywhere.

        It must be deeper than `sidelobes`, and than what errors of calibration could dig beside `rows`.
        """
        depth = -float(residual.min(where=self._allowed, initial=0))
        highest = float(residual.max(where=self._allowed, initial=0))
        if not self._settings.positive or depth < max(_CLEAR * noise, _DOMINANT * highest, sidelobes):
            return None
        found = self._allowed & (residual < -_ISLAND * depth)
        pixels, variance = np.argwhere(found), (_NEARBY * self._beam) ** 2
        nearby = np.zeros(len(pixels))
        for flux, x, y, xx, _, yy in rows.tolist():  # the flux that lies within about that distance
            spread = variance + (xx + yy) / 2
            nearby += flux * variance / spread * np.exp(-((pixels - (x, y)) ** 2).sum(axis=1) / (2 * spread))
        found[found] = residual[found] < -_OF_NEARBY_FLUX * nearby
        return found if found.any() else None

    def _open(self, pixels: Array) -> None:
        self._allowed |= ndimage.maximum_filter(pixels, 2 * math.ceil(2 * self._beam) + 1) & self._valid


def _pixels_of(rows: Array, shape: tuple[int, ...]) -> Array:
    image = np.zeros(shape, bool)
    image[tuple(np.rint(rows[:, CENTRE]).astype(int).clip(0, np.array(shape) - 1).T)] = True
    return image

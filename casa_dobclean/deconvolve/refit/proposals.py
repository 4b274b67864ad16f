"""Gaussians that might improve the model: from the bands' peaks, and from the components already there."""

from __future__ import annotations

import numpy as np

from casa_dobclean.core.arrays import Array

from ..dictionary.atoms import Atom, Disc
from ..problem import no_components
from .bands import Band
from .instrument import Instrument
from .noise import Noise
from .richness import are_points
from .shapes import CENTRE, FLUX, MOMENTS, inside, varied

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
        pixels, heights = band.peaks(mask, _LOWEST_PEAK * noise.level, share, sign, room // _BANDS_SHARING)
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
    candidates = candidates.copy()
    candidates[:, FLUX] = instrument.canvas.dots(candidates, residual)
    promise = candidates[:, FLUX] / np.sqrt(instrument.visible(candidates[:, MOMENTS]))
    best = np.argsort(-signs * promise if positive else -np.abs(promise), kind="stable")[:most]
    return candidates[best], signs[best]

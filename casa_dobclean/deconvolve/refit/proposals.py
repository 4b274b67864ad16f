"""Gaussians that might improve the model: from the bands' peaks, and from the components already there."""

from __future__ import annotations

import numpy as np

from ..dictionary import Atom, Disc
from ..problem import Array, no_components
from .bands import Band
from .noise import Noise
from .shapes import CENTRE, FLUX, MOMENTS, X, Y, moments_from_axes, principal_axes
from .tune import T

# Offsets along the major and minor axis in standard deviations, then the factors on the two variances.
_VARIATIONS = np.array(
    [(0, 0, 0.3, 0.3), (1.2, 0, 0.3, 0.8), (-1.2, 0, 0.3, 0.8), (0, 1.2, 0.7, 0.35), (0, -1.2, 0.7, 0.35), (0, 0, 3, 3)]
)


def from_bands(bands: list[Band], noise: Noise, mask: Array, positive: bool, most: int) -> Array:
    """The Gaussians of each atom at its band's highest peaks. The flux column holds the peak."""
    found = [no_components()]
    for band in bands:
        peaks = band.peaks(mask, T["pk"] * noise.level, T["half"], positive, max(3, most // T["per"]))
        for moments in _gaussians_of(band.atom):
            found.append(np.column_stack([peaks[:, 2], peaks[:, :2], np.tile(moments, (len(peaks), 1))]))
    rows = np.vstack(found)
    return rows[np.argsort(-np.abs(rows[:, FLUX]), kind="stable")[:most]]


def _gaussians_of(atom: Atom) -> list[Array]:
    first, last = atom.terms[0][1], atom.terms[-1][1]
    if last.along == last.across:
        discs = [last]
    else:
        # The atom is what an ellipse leaves of a disc, so the emission that it sees lies across that ellipse.
        discs = [first, Disc(last.across, last.along, last.angle)]
    moments = [np.array(disc.covariance) for disc in discs]
    return [*moments, moments[0] / 6] if atom.scale == 0 else moments


def from_components(rows: Array, mask: Array) -> Array:
    """A core, a halo and four flanks for each of `rows`."""
    major, minor, angle = principal_axes(rows[:, MOMENTS])
    along, across, longer, wider = _VARIATIONS.T[..., None]
    varied = np.tile(rows, (len(_VARIATIONS), 1, 1))
    along, across = along * np.sqrt(major), across * np.sqrt(minor)
    varied[..., X] += along * np.cos(angle) - across * np.sin(angle)
    varied[..., Y] += along * np.sin(angle) + across * np.cos(angle)
    varied[..., MOMENTS] = moments_from_axes(longer * major, wider * minor, angle)
    varied = varied.reshape(-1, rows.shape[1])
    return varied[inside(mask, varied[:, CENTRE])]


def inside(mask: Array, centres: Array) -> Array:
    pixel = np.rint(centres).astype(int)
    clipped = np.clip(pixel, 0, np.array(mask.shape) - 1)
    return np.asarray((pixel == clipped).all(axis=1) & mask[clipped[:, 0], clipped[:, 1]])

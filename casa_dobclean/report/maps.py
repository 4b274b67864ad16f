"""Pictures of the sky, with east to the left and north up."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.beam import Beam

from .content import Sky
from .scaling import ANGLES, suitable

MOST_PIXELS = 768  # along a side; a figure shows no more
CONTOURS = 0.005 * 2.0 ** np.arange(8)  # of the peak
STRETCH = 2e-3  # of the peak: where the colour scale turns from linear to logarithmic

Cutout = tuple[slice, slice]


def whole(image: Array) -> Cutout:
    return slice(0, image.shape[0]), slice(0, image.shape[1])


def around_emission(sky: Sky) -> Cutout:
    """A square that holds the model with a margin, as far as the image allows."""
    flux = abs(sky.model)
    if not flux.any():
        return whole(flux)
    spans = [np.searchsorted(flux.sum(axis=1 - axis).cumsum() / flux.sum(), [0.002, 0.998]) for axis in (0, 1)]
    beam = sky.beam.major / min(sky.cell) if sky.beam else 4
    half = math.ceil(0.65 * max(np.ptp(span) for span in spans) + 3 * beam)
    starts = [
        max(0, min(int(span.mean()) - half, side - 2 * half)) for span, side in zip(spans, flux.shape, strict=True)
    ]
    x, y = (slice(start, min(start + 2 * half, side)) for start, side in zip(starts, flux.shape, strict=True))
    return x, y


def shrink(image: Array) -> Array:
    """Keep the most extreme pixel of each block, so that point sources stay visible."""
    for axis in (0, 1):
        starts = np.arange(0, image.shape[axis], math.ceil(image.shape[axis] / MOST_PIXELS))
        high, low = np.maximum.reduceat(image, starts, axis), np.minimum.reduceat(image, starts, axis)
        image = np.where(high >= -low, high, low)
    return image


def offsets(image: Array, cell: tuple[float, float], cutout: Cutout) -> tuple[float, float, float, float]:
    """Radians east of the centre at the left and right edges, then north of it at the bottom and top."""
    (left, right), (bottom, top) = (
        (np.array([part.start, part.stop]) - 0.5 - side // 2) * step
        for part, side, step in zip(cutout, image.shape, cell, strict=True)
    )
    return -left, -right, bottom, top


def colours(image: Array, signed: bool) -> tuple[str, Normalize]:
    peak = float(abs(image).max()) or 1.0
    if signed:
        return "RdBu_r", Normalize(-peak, peak)
    return "inferno", AsinhNorm(STRETCH * peak, vmin=min(0.0, float(image.min())), vmax=peak)


def sky_map(image: Array, sky: Sky, cutout: Cutout, unit: str, signed: bool = False, floor: float = 0.0) -> Figure:
    """`image` with its beam, and contours that double from 0.5% of the peak but stay above `floor`."""
    figure = Figure(figsize=(6.4, 5.2), layout="compressed")
    axes = figure.add_subplot()
    shown = shrink(np.nan_to_num(image[cutout])).T
    edges = offsets(image, sky.cell, cutout)
    name, size = suitable(ANGLES, abs(edges[3] - edges[2]) / 2)
    extent = (edges[0] / size, edges[1] / size, edges[2] / size, edges[3] / size)
    colour_map, norm = colours(shown, signed)
    picture = axes.imshow(shown, origin="lower", extent=extent, cmap=colour_map, norm=norm)
    bar = figure.colorbar(picture, label=unit, format="%.2g")
    if not signed:  # ticks in the linear part of the scale would print over one another
        least = STRETCH * abs(shown).max()
        bar.set_ticks(
            [tick for tick in bar.get_ticks() if norm.vmin <= tick <= norm.vmax and not 0 < abs(tick) < least]
        )
    levels = CONTOURS * abs(shown).max()
    levels = np.array([floor]) if signed else levels[levels > floor]
    levels = np.array([level for level in np.r_[-levels[::-1], levels] if level and shown.min() < level < shown.max()])
    if levels.size and min(shown.shape) > 1:
        colour = "black" if signed else "white"
        axes.contour(shown, levels, origin="lower", extent=extent, colors=colour, linewidths=0.5, alpha=0.6)
    if sky.beam:
        draw_beam(axes, sky.beam, size)
    axes.set(xlabel=f"Relative right ascension ({name})", ylabel=f"Relative declination ({name})")
    return figure


def draw_beam(axes: Axes, beam: Beam, unit: float) -> None:
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    inset = 0.6 * beam.major / unit + 0.02 * (top - bottom)
    # The x axis is east, so an angle from north through east is clockwise in data coordinates.
    ellipse = Ellipse(
        (left - inset, bottom + inset), beam.minor / unit, beam.major / unit, angle=-math.degrees(beam.angle)
    )
    ellipse.set(facecolor="0.75", edgecolor="black", linewidth=0.6)
    axes.add_patch(ellipse)
    axes.set(xlim=(left, right), ylim=(bottom, top))

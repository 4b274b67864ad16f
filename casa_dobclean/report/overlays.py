"""Maps that join several images: significance, polarisation, velocity and spectral index."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure

from casa_dobclean.core.arrays import Array

from . import maps
from .content import Errors, Polarisation, Sky

SURE = 2.0  # a pixel over its error
TICKS_ACROSS = 36
MOST_RINGS = 200


def significance(sky: Sky, errors: Errors, cutout: maps.Cutout) -> Figure:
    """The model in grey, and in colour where it is significant. Unresolved sources are ringed."""
    chart = maps.Chart(sky, cutout)
    colour_map, norm = maps.colours(sky.model[cutout], False, maps.model_knee(sky))
    is_dark = colour_map == "inferno"
    greys = LinearSegmentedColormap.from_list("greys", ["black", "0.45", "0.7"] if is_dark else ["0.5", "white", "0.5"])
    chart.paint(sky.model, greys, norm)
    chart.paint(np.where(abs(sky.model) > SURE * errors.pixels, sky.model, np.nan), colour_map, norm, "Jy/pixel")
    x, y = errors.points[:MOST_RINGS].T
    chart.axes.plot(*chart.place(x, y), "o", color="#4dd0e1", markersize=10, fillstyle="none", markeredgewidth=0.7)
    return chart.figure


def polarisation(sky: Sky, linear: Polarisation, cutout: maps.Cutout) -> Figure:
    """Polarised intensity, with ticks along the electric vector and contours of the first Stokes plane."""
    chart, area, intensity = maps.Chart(sky, cutout), maps.beam_area(sky), abs(linear.model)
    chart.paint(intensity, *maps.colours(intensity[cutout], False, maps.SIGNIFICANT * linear.noise / area), "Jy/pixel")
    if linear.has_intensity:
        total = maps.under_beam(sky.model, area)
        chart.outline(total, maps.contour_levels(float(abs(total).max()), maps.noise_of(sky.residual)), "0.7")
    step = math.ceil(max(part.stop - part.start for part in cutout) / TICKS_ACROSS)
    x, y = np.meshgrid(*(np.arange(part.start + step // 2, part.stop, step) for part in cutout))
    seen = maps.under_beam(linear.model, area)[x, y]
    detected = abs(seen) > maps.SIGNIFICANT * linear.noise
    x, y, angle = x[detected], y[detected], np.angle(seen[detected]) / 2  # north through east
    east, north = chart.place(x, y)
    half = 0.45 * np.subtract(*chart.place(np.zeros(2), np.array([step, 0]))[1])
    tips = half * np.column_stack([np.sin(angle), np.cos(angle)])
    middles = np.column_stack([east, north])
    lines = list(np.stack([middles - tips, middles + tips], axis=1))
    chart.axes.add_collection(LineCollection(lines, colors="#4dd0e1", linewidths=1.1, zorder=4), autolim=False)
    return chart.figure


def measured_map(values: Array, sky: Sky, cutout: maps.Cutout, unit: str, colour_map: str) -> Figure:
    """A quantity such as velocity, which is NaN where the emission is too faint to give it."""
    chart = maps.Chart(sky, cutout)
    low, high = np.nanpercentile(values, [1, 99]).tolist()
    margin = 0.05 * (high - low) or 0.5
    chart.axes.set_facecolor("0.85")
    chart.paint(values, colour_map, Normalize(low - margin, high + margin), unit)
    return chart.figure

"""The report's images, with their colour scales and what is drawn on them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import AsinhNorm, Colormap, LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from scipy import ndimage

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.beam import ANGLES, Beam, suitable
from casa_dobclean.core.difmap import ModelComponent
from casa_dobclean.report.content import Errors, Polarisation, Sharp, Sky

BASELINES = (("λ", 1.0), ("kλ", 1e3), ("Mλ", 1e6), ("Gλ", 1e9))


KNEE = 5  # times the noise: where the scale turns logarithmic
TICKS_ACROSS = 36
MOST_RINGS = 200


def sharp_map(sky: Sky, sharp: Sharp, cutout: Cutout, image: Array | None = None) -> Figure:
    """Another `image` gets the colours and contours of the sharp one."""
    chart, image = Chart(replace(sky, beam=sharp.beam), cutout), sharp.image if image is None else image
    chart.paint(image, *colours(sharp.image[cutout], False, KNEE * sharp.faintest), "Jy/beam")
    chart.outline(image, contour_levels(float(abs(sharp.image).max()), sharp.faintest), "white")
    return chart.figure


def components_map(sky: Sky, sharp: Sharp | None, components: Sequence[ModelComponent], cutout: Cutout) -> Figure:
    """The sharp image, or else the model, under each component's half maximum and name."""
    chart = Chart(replace(sky, beam=sharp.beam) if sharp else sky, cutout)
    image, unit = (sharp.image, "Jy/beam") if sharp else (sky.model, "Jy/pixel")
    chart.paint(image, *colours(image[cutout], False, KNEE * sharp.faintest if sharp else model_knee(sky)), unit)
    for each in components:
        place, shape = (each.east / chart.unit, each.north / chart.unit), each.shape
        ellipse = Ellipse(place, shape.minor / chart.unit, shape.major / chart.unit, angle=-math.degrees(shape.angle))
        ellipse.set(fill=False, edgecolor="#4dd0e1", linewidth=1.0)
        chart.axes.add_artist(ellipse)
        chart.axes.plot(*place, "+", color="#4dd0e1", markersize=5)
        chart.axes.annotate(each.name, place, (14, 0), textcoords="offset points", color="#4dd0e1", fontsize=10)
    return chart.figure


def difference_map(sky: Sky, sharp: Sharp, cutout: Cutout) -> Figure:
    """Half the difference of the two halves, out to the peak of the whole."""
    chart, peak = Chart(replace(sky, beam=sharp.beam), cutout), float(abs(sharp.image[cutout]).max()) or 1.0
    norm = AsinhNorm(float(np.clip(KNEE * sharp.faintest / peak, *WIDEST_STRETCH)) * peak, vmin=-peak, vmax=peak)
    chart.paint((sharp.halves[0] - sharp.halves[1]) / 2, "RdBu_r", norm, "Jy/beam")
    return chart.figure


def significance(sky: Sky, sharp: Sharp | None, errors: Errors, cutout: Cutout) -> Figure:
    """The sharp image, or else the model: grey, and in colour where significant. Compact sources are ringed."""
    chart = Chart(replace(sky, beam=sharp.beam) if sharp else sky, cutout)
    image, unit = (sharp.image, "Jy/beam") if sharp else (sky.model, "Jy/pixel")
    colour_map, norm = colours(image[cutout], False, KNEE * sharp.faintest if sharp else model_knee(sky))
    is_dark = colour_map == "inferno"
    greys = LinearSegmentedColormap.from_list("greys", ["black", "0.45", "0.7"] if is_dark else ["0.5", "white", "0.5"])
    chart.paint(image, greys, norm)
    chart.paint(np.where(errors.significant, image, np.nan), colour_map, norm, unit)
    x, y = errors.points[:MOST_RINGS].T
    chart.axes.plot(*chart.place(x, y), "o", color="#4dd0e1", markersize=10, fillstyle="none", markeredgewidth=0.7)
    return chart.figure


def polarisation(sky: Sky, sharp: Sharp | None, linear: Polarisation, cutout: Cutout) -> Figure:
    """Polarised intensity, with ticks along the electric vector and contours of the first Stokes plane."""
    area, noise = beam_area(sky), noise_of(sky.residual)
    if sharp and linear.sharp is not None:
        chart, total, vectors = Chart(replace(sky, beam=sharp.beam), cutout), sharp.image, linear.sharp
        share, noise = math.sqrt(sharp.beam.area(sky.cell) / area), sharp.faintest
    else:
        chart, share = Chart(sky, cutout), 1.0
        total, vectors = under_beam(sky.model, area), under_beam(linear.model, area)
    chart.paint(abs(vectors), *colours(abs(vectors[cutout]), False, KNEE * linear.noise * share), "Jy/beam")
    if linear.has_intensity:
        chart.outline(total, contour_levels(float(abs(total).max()), noise), "0.7")
    step = math.ceil(max(part.stop - part.start for part in cutout) / TICKS_ACROSS)
    x, y = np.meshgrid(*(np.arange(part.start + step // 2, part.stop, step) for part in cutout))
    seen = vectors[x, y]
    detected = abs(seen) > SIGNIFICANT * linear.noise * share
    x, y, angle = x[detected], y[detected], np.angle(seen[detected]) / 2  # north through east
    east, north = chart.place(x, y)
    half = 0.45 * np.subtract(*chart.place(np.zeros(2), np.array([step, 0]))[1])
    tips = half * np.column_stack([np.sin(angle), np.cos(angle)])
    middles = np.column_stack([east, north])
    lines = list(np.stack([middles - tips, middles + tips], axis=1))
    chart.axes.add_collection(LineCollection(lines, colors="#4dd0e1", linewidths=1.1, zorder=4), autolim=False)
    return chart.figure


def measured_map(values: Array, sky: Sky, cutout: Cutout, unit: str, colour_map: str) -> Figure:
    """A quantity such as velocity, which is NaN where the emission is too faint to give it."""
    chart = Chart(sky, cutout)
    low, high = np.nanpercentile(values, [1, 99]).tolist()
    margin = 0.05 * (high - low) or 0.5
    chart.axes.set_facecolor("0.85")
    chart.paint(values, colour_map, Normalize(low - margin, high + margin), unit)
    return chart.figure


MOST_PIXELS = 768  # along a side; a figure shows no more
STRETCH = 2e-3  # of the peak: where the colour scale turns from linear to logarithmic, if the noise is unknown
WIDEST_STRETCH = 1e-6, 0.3
SIGNIFICANT = 3.0  # times the noise, or the error
MOST_CONTOURS = 9
BOTH_SIGNS = 0.3  # of the peak: an image that is more negative than this needs a scale for both signs
_RINGS = 1e-4  # of a peak: a neighbour of the other sign is ringing
_MAD_TO_SIGMA = 1.4826

Cutout = tuple[slice, slice]


def whole(image: Array) -> Cutout:
    return slice(0, image.shape[0]), slice(0, image.shape[1])


def noise_of(residual: Array) -> float:
    pixels = residual[np.isfinite(residual) & (residual != 0)]
    return _MAD_TO_SIGMA * float(np.median(abs(pixels))) if pixels.size else 0.0


def beam_area(sky: Sky) -> float:
    """In pixels."""
    return sky.beam.area(sky.cell) if sky.beam else 20.0


def under_beam(model: Array, area: float) -> Array:
    """Jy/beam, under a round beam of `area` pixels."""
    return np.asarray(area * ndimage.gaussian_filter(model, math.sqrt(area / math.tau), mode="constant"))


def _with_data(residual: Array) -> Cutout:
    return next(iter(ndimage.find_objects((np.nan_to_num(residual) != 0).astype(np.int8))), whole(residual))


def around_emission(sky: Sky, model: Array | None = None) -> Cutout:
    """A square that holds the model with a margin, as far as the image allows. Faint and bright count nearly alike."""
    blurred = abs(under_beam(sky.model if model is None else model, beam_area(sky)))
    floor = max(noise_of(sky.residual), WIDEST_STRETCH[0] * blurred.max())
    if not blurred.max() > floor:
        return whole(blurred)
    weight = np.log(np.maximum(blurred / floor, 1))
    spans = [np.searchsorted(weight.sum(axis=1 - axis).cumsum() / weight.sum(), [0.002, 0.998]) for axis in (0, 1)]
    half = math.ceil(0.55 * max(np.ptp(span) for span in spans) + 1.5 * math.sqrt(beam_area(sky)))
    starts = [
        max(0, min(int(span.mean()) - half, side - 2 * half)) for span, side in zip(spans, weight.shape, strict=True)
    ]
    x, y = (slice(start, min(start + 2 * half, side)) for start, side in zip(starts, weight.shape, strict=True))
    return x, y


def shrink(image: Array) -> Array:
    """Keep the most extreme pixel of each block, so that point sources stay visible."""
    for axis in (0, 1):
        starts = np.arange(0, image.shape[axis], math.ceil(image.shape[axis] / MOST_PIXELS))
        high, low = np.fmax.reduceat(image, starts, axis), np.fmin.reduceat(image, starts, axis)
        image = np.where(high >= -low, high, low)
    return image


def offsets(image: Array, cell: tuple[float, float], cutout: Cutout) -> tuple[float, float, float, float]:
    """Radians east of the centre at the left and right edges, then north of it at the bottom and top."""
    (left, right), (bottom, top) = (
        (np.array([part.start, part.stop]) - 0.5 - side // 2) * step
        for part, side, step in zip(cutout, image.shape, cell, strict=True)
    )
    return -left, -right, bottom, top


def colours(image: Array, signed: bool, knee: float = 0.0) -> tuple[str, Normalize]:
    """Linear if `signed`; otherwise linear up to about `knee`, and logarithmic above it."""
    peak = float(abs(image).max()) or 1.0
    if signed:
        return "RdBu_r", Normalize(-peak, peak)
    knee = float(np.clip(knee / peak or STRETCH, *WIDEST_STRETCH)) * peak
    if image.min() < -BOTH_SIGNS * peak:
        return "RdBu_r", AsinhNorm(knee, vmin=-peak, vmax=peak)
    return "inferno", AsinhNorm(knee, vmin=0, vmax=peak)


class Chart:
    """Axes for a `cutout` of the sky, with the beam in a corner."""

    def __init__(self, sky: Sky, cutout: Cutout) -> None:
        self.figure = Figure(figsize=(6.4, 5.2), layout="compressed")
        self.axes, self._sky, self._cutout = self.figure.add_subplot(), sky, cutout
        edges = offsets(sky.model, sky.cell, cutout)
        name, self.unit = suitable(ANGLES, abs(edges[3] - edges[2]) / 2)
        left, right, bottom, top = (edge / self.unit for edge in edges)
        self._extent = left, right, bottom, top
        self.axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
        self.axes.set(xlabel=f"Relative right ascension ({name})", ylabel=f"Relative declination ({name})")
        if sky.beam:
            draw_beam(self.axes, sky.beam, self.unit)

    def shown(self, image: Array) -> Array:
        return shrink(image[self._cutout]).T

    def place(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Where pixels lie on the axes."""
        (nx, ny), cell = self._sky.model.shape, self._sky.cell
        return (nx // 2 - x) * cell[0] / self.unit, (y - ny // 2) * cell[1] / self.unit

    def paint(self, image: Array, colour_map: str | Colormap, norm: Normalize, unit: str = "") -> None:
        """With a colour bar if `unit` is given. NaN is transparent."""
        picture = self.axes.imshow(
            self.shown(image), colour_map, norm, origin="lower", extent=self._extent, interpolation="nearest"
        )
        if unit:
            bar = self.figure.colorbar(picture, label=unit, format="%.6g")
            if isinstance(norm, AsinhNorm):
                bar.set_ticks(_ticks(norm))
                bar.minorticks_off()

    def outline(self, image: Array, levels: Array, colour: str) -> None:
        shown = self.shown(image)
        levels = np.array([each for each in np.r_[-levels[::-1], levels] if each and shown.min() < each < shown.max()])
        if levels.size and min(shown.shape) > 1:
            self.axes.contour(
                shown, levels, origin="lower", extent=self._extent, colors=colour, linewidths=0.5, alpha=0.5
            )


def _ticks(norm: AsinhNorm) -> list[float]:
    """Round numbers that do not print over one another."""
    low, high = float(norm.vmin or 0), float(norm.vmax or 1)
    decades = 10.0 ** np.arange(math.floor(math.log10(high)), math.floor(math.log10(norm.linear_width)) - 1, -1)
    ticks = [0.0]
    for tick in np.concatenate([decades, 3 * decades]).tolist():
        if tick <= high and min(abs(norm(tick) - norm(other)) for other in ticks) > 0.09:
            ticks.append(tick)
    return sorted({*ticks, *(-tick for tick in ticks if -tick >= low)})


def contour_levels(peak: float, noise: float) -> Array:
    """From three times the noise, by factors of two, or of four if those would be too many."""
    first = max(SIGNIFICANT * noise, WIDEST_STRETCH[0] * peak)
    return np.asarray(first * (2.0 if peak < first * 2**MOST_CONTOURS else 4.0) ** np.arange(MOST_CONTOURS + 1))


def sky_map(image: Array, sky: Sky, cutout: Cutout, unit: str, knee: float = 0.0, noise: float = 0.0) -> Figure:
    """`image` on a scale that turns logarithmic at `knee`, with contours if its `noise` is given."""
    chart, image = Chart(sky, cutout), np.nan_to_num(image)
    chart.paint(image, *colours(image[cutout], False, knee), unit)
    if noise:
        chart.outline(image, contour_levels(float(abs(image).max()), noise), "white")
    return chart.figure


def residual_map(sky: Sky) -> Figure:
    chart, residual = Chart(sky, _with_data(sky.residual)), np.nan_to_num(sky.residual)
    chart.paint(residual, *colours(residual, True), "Jy/beam")
    chart.outline(residual, np.array([SIGNIFICANT * noise_of(residual)]), "black")
    return chart.figure


def without_ringing(model: Array) -> Array:
    """Smoothed around each point that rings because it lies between pixels: a logarithmic scale would show it all."""
    highest, lowest = ndimage.maximum_filter(model, 3), ndimage.minimum_filter(model, 3)
    is_peak = (abs(model) == np.maximum(highest, -lowest)) & (np.minimum(highest, -lowest) > _RINGS * abs(model))
    near = ndimage.gaussian_filter(ndimage.maximum_filter(is_peak, 13).astype(float), 1)
    return np.asarray(model + near * (ndimage.gaussian_filter(model, 0.85) - model))


def model_knee(sky: Sky) -> float:
    """Jy/pixel: the typical brightness of what is detected, which a bright point does not raise."""
    faintest = SIGNIFICANT * noise_of(sky.residual) / beam_area(sky)
    detected = abs(sky.model[abs(sky.model) > faintest])
    return float(np.median(detected)) if detected.size > 4 * beam_area(sky) else faintest


def draw_beam(axes: Axes, beam: Beam, unit: float) -> None:
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    inset = 0.6 * beam.major / unit + 0.02 * (top - bottom)
    # The x axis is east, so an angle from north through east is clockwise in data coordinates.
    ellipse = Ellipse(
        (left - inset, bottom + inset), beam.minor / unit, beam.major / unit, angle=-math.degrees(beam.angle)
    )
    ellipse.set(facecolor="0.75", edgecolor="black", linewidth=0.6, zorder=5)
    axes.add_patch(ellipse)
    axes.set(xlim=(left, right), ylim=(bottom, top))

"""Plots of the visibilities, the fit and the course of a run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.beam import suitable
from casa_dobclean.core.visibilities import Visibilities
from casa_dobclean.imaging.diagnostics import Goodness
from casa_dobclean.report.content import Cycle, Gains, Sky, Spectrum
from casa_dobclean.report.maps import BASELINES

MOST_POINTS = 20_000
MOST_OVER_A_MAP = 5000  # more would hide it
MOST_GAIN_PANELS = 64
DATA, MODEL = "#1f6fb4", "#e8590c"


def blank(rows: int = 1, layout: Literal["constrained", "compressed"] = "constrained") -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(6.4, 5.2), layout=layout)
    return figure, list(figure.subplots(rows, sharex=True, squeeze=False)[:, 0])


def some(count: int) -> Array:
    """Indices of as many points as a plot can show. A regular stride could fall in step with the baselines."""
    return np.random.default_rng(0).choice(count, min(count, MOST_POINTS), replace=False)


def dots(axes: Axes, x: Array, y: Array, colour: str, label: str | None = None, size: float = 2.0) -> None:
    axes.plot(x, y, ".", color=colour, markersize=size, markeredgewidth=0, label=label)


def longest_baseline(samples: Visibilities) -> float:
    return float(samples.distance.max(initial=1))


def draw_coverage(
    axes: Axes, samples: Visibilities, reach: float, colour: str, size: float, most: int = MOST_POINTS
) -> float:
    """Plot the uv points and their conjugates; return the axes' unit in wavelengths."""
    name, unit = suitable(BASELINES, reach)
    rows = some(samples.u.size)[:most]
    u, v = samples.u[rows] / unit, samples.v[rows] / unit
    dots(axes, np.r_[u, -u], np.r_[v, -v], colour, size=size)
    limit = reach / unit
    axes.set(xlim=(limit, -limit), ylim=(-limit, limit), xlabel=f"u ({name})", ylabel=f"v ({name})", aspect="equal")
    return unit


def coverage(samples: Visibilities, ring_radii: Sequence[float]) -> Figure:
    figure, (axes,) = blank()
    unit = draw_coverage(axes, samples, 1.1 * longest_baseline(samples), DATA, 2.0)
    for index, radius in enumerate(sorted(ring_radii, reverse=True)):
        shade = "white" if index % 2 else "0.92"
        axes.add_patch(Circle((0, 0), radius / unit, facecolor=shade, edgecolor="0.6", linewidth=0.5, zorder=0))
    return figure


def fourier_amplitudes(sky: Sky) -> Array:
    """|V| with zero spacing at the centre, indexed like the image."""
    shape = [max(side, 512) for side in sky.model.shape]
    return np.fft.fftshift(abs(np.fft.fft2(sky.model.astype(np.float32), shape)))


def fourier_plane(sky: Sky, samples: Visibilities) -> Figure:
    figure, (axes,) = blank(layout="compressed")
    reach = 1.3 * longest_baseline(samples)
    unit = draw_coverage(axes, samples, reach, "#ffffffb0", 1.0, MOST_OVER_A_MAP)
    amplitudes = fourier_amplitudes(sky)
    u, v = (np.fft.fftshift(np.fft.fftfreq(n, step)) for n, step in zip(amplitudes.shape, sky.cell, strict=True))
    near = [np.flatnonzero(abs(axis) <= max(reach, 2 * (axis[1] - axis[0]))) for axis in (u, v)]
    along_u, along_v = (indices[:: math.ceil(indices.size / 512)] for indices in near)
    shown = amplitudes[np.ix_(along_u, along_v)].T
    peak = float(shown.max()) or 1.0
    low = float(np.clip(np.percentile(shown, 3), 1e-4 * peak, 0.99 * peak))
    # A bright point gives every baseline nearly the same amplitude, so the scale spans only what there is.
    norm = LogNorm(low, peak) if low < 0.1 * peak else Normalize(low, peak)
    mesh = axes.pcolormesh(-u[along_u] / unit, v[along_v] / unit, shown.clip(1e-4 * peak), norm=norm, zorder=0)
    figure.colorbar(mesh, label="Amplitude (Jy)")
    return figure


def draw_amplitudes(axes: Axes, samples: Visibilities) -> tuple[Array, Array]:
    """Plot data and model amplitudes against uv distance; return the rows shown and their x values."""
    name, unit = suitable(BASELINES, longest_baseline(samples))
    rows = some(samples.u.size)
    distance = samples.distance[rows] / unit
    dots(axes, distance, abs(samples.vis[rows]), DATA, "data")
    dots(axes, distance, abs(samples.model[rows]), MODEL, "model")
    axes.set(xlabel=f"uv distance ({name})", ylabel="Amplitude (Jy)")
    axes.legend(markerscale=5, loc="upper right")
    return rows, distance


def against_distance(samples: Visibilities, goodness: Goodness) -> Figure:
    figure, (amplitude, phase, misfit) = blank(3)
    rows, distance = draw_amplitudes(amplitude, samples)
    data, model = samples.vis[rows], samples.model[rows]
    dots(phase, distance, np.angle(data, deg=True), DATA)
    dots(phase, distance, np.angle(model, deg=True), MODEL)
    dots(misfit, distance, abs(data - model) * np.sqrt(samples.weight[rows] / goodness.scatter), "0.3")
    phase.set(ylabel="Phase (°)")
    misfit.set(xlabel=amplitude.get_xlabel(), ylabel="Misfit / noise")
    amplitude.set(xlabel="")
    return figure


def stations(samples: Visibilities, goodness: Goodness) -> Figure:
    figure, (axes,) = blank()
    present = np.flatnonzero(np.isfinite(goodness.with_station))
    axes.bar(range(present.size), goodness.with_station[present], color=DATA)
    names, crowded = [samples.stations[index] for index in present.tolist()], present.size > 14
    axes.set_xticks(range(present.size), names, rotation=90 * crowded, fontsize=6 if crowded else 9, parse_math=False)
    axes.axhline(1, color="black", linewidth=0.8)
    axes.set(ylabel="Reduced χ² of the station's baselines")
    return figure


def closure_phases(goodness: Goodness) -> Figure:
    figure, (axes,) = blank()
    difference = np.angle(np.exp(1j * (goodness.closure_data - goodness.closure_model)))
    deviation = difference / goodness.closure_error
    limit = max(5.0, float(np.percentile(abs(deviation), 99)))
    axes.hist(
        deviation.clip(-limit, limit), bins=61, range=(-limit, limit), density=True, color=DATA, label="closure phases"
    )
    x = np.linspace(-limit, limit, 400)
    axes.plot(x, np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi), color=MODEL, label="noise alone")
    axes.set(xlabel="(data - model) / error", ylabel="Density", title=f"Reduced χ² = {goodness.closure_chi2:.3g}")
    axes.legend()
    return figure


def convergence(cycles: Sequence[Cycle]) -> Figure:
    figure, (residual, flux) = blank(2)
    peaks = [cycle.peak for cycle in cycles]
    residual.plot(peaks, "o-", color=DATA)
    residual.set(ylabel="Peak residual (Jy/beam)", yscale="log" if min(peaks, default=0) > 0 else "linear")
    flux.plot([cycle.flux for cycle in cycles], "o-", color=MODEL)
    flux.set(xlabel="Major cycle", ylabel="Model flux (Jy)")
    flux.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def gains(solutions: Gains) -> Figure:
    """One panel a station: phase on the left axis and amplitude on the right."""
    names = list(dict.fromkeys(solutions.station))[:MOST_GAIN_PANELS]
    columns = 3 if len(names) <= 15 else 5
    rows = math.ceil(len(names) / columns)
    figure = Figure(figsize=(12.8, 0.8 + 1.3 * rows))
    grid = figure.add_gridspec(rows, columns, left=0.07, right=0.93, top=0.98, bottom=0.6 / (0.8 + 1.3 * rows))
    hours, station = (solutions.time - solutions.time.min()) / 3600, np.array(solutions.station)
    phase, amplitude = np.angle(solutions.gain, deg=True), abs(solutions.gain)
    phase_limit, amplitude_limit = 1.1 * max(abs(phase).max(), 1), 1.1 * max(abs(amplitude - 1).max(), 0.01)
    span = max(float(hours.max()), 0.1)
    for index, name in enumerate(names):
        left = figure.add_subplot(grid[index], xlim=(-0.03 * span, 1.03 * span), ylim=(-phase_limit, phase_limit))
        right = left.twinx()
        right.set_ylim(1 - amplitude_limit, 1 + amplitude_limit)
        own = np.flatnonzero(station == name)
        own = own[some(own.size)[:2000]]
        dots(left, hours[own], phase[own], DATA, size=5)
        dots(right, hours[own], amplitude[own], MODEL, size=5)
        left.tick_params(labelleft=index % columns == 0, labelbottom=index + columns >= len(names))
        right.tick_params(labelright=index % columns == columns - 1)
        right.text(0.02, 0.95, name, transform=left.transAxes, va="top", weight="bold", parse_math=False)
    figure.supxlabel("Hours from the first solution")
    figure.supylabel("Phase (°)", color=DATA)
    figure.text(0.98, 0.5, "Amplitude", color=MODEL, rotation=90, va="center", ha="center", size="large")
    return figure


def spectrum(line: Spectrum) -> Figure:
    figure, (axes,) = blank()
    axes.step(line.frequency / 1e9, line.flux, where="mid", color=DATA)
    axes.ticklabel_format(useOffset=False)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.set(xlabel="Frequency (GHz)", ylabel="Model flux (Jy)")
    return figure

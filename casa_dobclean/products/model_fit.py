"""`modelfit`: a core and its knots, as a table and as a Difmap model."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np

from casa_dobclean.calibrate.model_fit import Gaussians, ModelFit, fit_gaussians
from casa_dobclean.calibrate.tracks import condensed
from casa_dobclean.casa import log
from casa_dobclean.core import difmap
from casa_dobclean.core.arrays import TOTAL_INTENSITY, Array
from casa_dobclean.core.beam import FWHM_PER_SIGMA, Beam
from casa_dobclean.core.difmap import MAS, ModelComponent
from casa_dobclean.core.parameters import Parameters
from casa_dobclean.core.units import LIGHT_SPEED
from casa_dobclean.core.visibilities import Visibilities
from casa_dobclean.data.model_files import phase_centre
from casa_dobclean.deconvolve.uncertainty.sources import MeasuredSource
from casa_dobclean.errors import ParameterError
from casa_dobclean.imaging import starts
from casa_dobclean.imaging.result import FittedComponents, Result
from casa_dobclean.operators import nufft
from casa_dobclean.products import tables
from casa_dobclean.products.tables import with_error

VERSION = 1
MOST_POINTS, MOST_PLACES = 8000, 120
BOLTZMANN, JANSKY = 1.380649e-23, 1e-26  # SI
CORE = "core"
COLUMNS: tuple[tables.Column, ...] = (
    ("name", "", "string"), *with_error("flux", "Jy"), *with_error("radius", "mas"), *with_error("theta", "deg"),
    *with_error("east", "mas"), *with_error("north", "mas"), ("resolved", "", "bool"),
    *with_error("major", "mas"), ("major_limit", "mas", "float64"),
    *with_error("minor", "mas"), ("minor_limit", "mas", "float64"), *with_error("angle", "deg"),
    *with_error("temperature", "K"), ("temperature_limit", "K", "float64"), ("frequency", "Hz", "float64"),
)  # fmt: skip


def check(parameters: Parameters) -> None:
    """Before any long work."""
    wanted, geometry = parameters.outputs.modelfit, parameters.geometry
    has_intensity = geometry.stokes == "pseudoI" or geometry.stokes.startswith(tuple(TOTAL_INTENSITY))
    if wanted and (geometry.is_cube or parameters.applies_beam or not has_intensity):
        cure = "this fits the total intensity of one pointing's continuum. Use .sources.ecsv, from uncertainty=True"
        raise ParameterError.of("modelfit", wanted, cure)


def add_model_fit(result: Result) -> Result:
    job, wanted = result.job, result.job.parameters.outputs.modelfit
    if not wanted:
        return result
    if result.planes[0, 0].is_empty:
        log.warn("modelfit-skipped", "modelfit has no source to fit, since the model is empty")
        return result
    if result.outliers:
        log.warn("modelfit-outliers", "modelfit leaves out the outlier fields, whose emission may bias its components")
    tracks, image, places, unit = _observed(result)
    centre = phase_centre(job.parameters.selection, job.grid)
    start = difmap.read_model(wanted) if isinstance(wanted, str) and wanted != "auto" else []
    first = _from_file(start, centre, unit) if start else wanted if isinstance(wanted, int) else 0
    fit = fit_gaussians(tracks, image, places, result.gains.get("amplituderms", 0.0), first)
    order, names = _named(fit.gaussians.rows, start)
    frequency = float(job.grid.frequencies[0])
    rows = _rows(fit, order, names, unit / MAS, frequency)
    tables.write_ecsv(job.prefix + ".modelfit.ecsv", COLUMNS, rows, VERSION, job.grid.centre.frame)
    components = [_component(fit.gaussians, number, names[number], unit) for number in order]
    moved = [dataclasses.replace(each, east=each.east - centre[0], north=each.north - centre[1]) for each in components]
    difmap.write_model(job.prefix + ".modelfit.mod", moved, frequency)
    log.info(f"modelfit: {len(order)} components, with a reduced chi-squared of {fit.chi2:.3g}")
    return dataclasses.replace(result, modelfit=FittedComponents(tuple(components), fit.chi2))


def _observed(result: Result) -> tuple[Visibilities, Array, Array, float]:
    """The data, the image's visibilities, and places on its emission, all in a length that is returned in radians."""
    job, (across, up) = result.job, result.job.grid.cell
    tracks = condensed(starts.averaged_visibilities(job.parameters, job.profile, job.grid), MOST_POINTS)
    tracks = tracks.take(np.maximum(abs(tracks.u) * across, abs(tracks.v) * up) < 0.5)
    terms = []
    for term in range(job.terms):
        with job.images(term) as images:
            terms.append(images.read(".model"))
    model, fluxes = terms[0], np.sum(terms, axis=(1, 2))
    # The components share the whole source's spectrum, and have their fluxes at the image's frequency.
    powers = np.vander(tracks.frequency / job.grid.frequencies[0] - 1, job.terms, increasing=True)
    spectrum = (powers @ fluxes / (fluxes[0] or math.inf)).clip(0.1)
    image = np.sum(powers.T * [nufft.predict(term, -tracks.u * across, tracks.v * up) for term in terms], 0) / spectrum
    unit, weight = 1 / float(tracks.distance.max()), np.sqrt(model.clip(0)).ravel().cumsum()
    chosen = np.r_[model.argmax(), np.searchsorted(weight, (np.arange(MOST_PLACES) + 0.5) * weight[-1] / MOST_PLACES)]
    x, y = np.unravel_index(np.unique(chosen), model.shape) - np.array(model.shape)[:, None] // 2
    scaled = {"u": tracks.u * unit, "v": tracks.v * unit, "vis": tracks.vis / spectrum}
    tracks = dataclasses.replace(tracks, weight=tracks.weight * spectrum**2, **scaled)
    return tracks, image, np.array([-x * across, y * up]) / unit, unit


def _from_file(components: list[ModelComponent], centre: Array, unit: float) -> Gaussians:
    rows = []
    for each in components:
        (xx, xy), (_, yy) = each.shape.covariance((unit, unit))
        size = (xx + yy) / 2
        stretch = ((xx - yy) / (2 * size), -xy / size) if size else (0, 0)
        rows.append([each.flux, *(centre + np.array([each.east, each.north])) / unit, size, *stretch])
    return Gaussians(np.array(rows), np.array([each.is_free for each in components])[:, [0, 1, 1, 2, 3, 3]])


def _named(rows: Array, start: list[ModelComponent]) -> tuple[list[int], list[str]]:
    """The rows from the core outwards, and each row's name. Unless a file names it, the core is the brightest."""
    names = [each.name for each in start] or [""] * len(rows)
    peaks = abs(rows[:, 0]) / (rows[:, 3] + (0.5 / FWHM_PER_SIGMA) ** 2)  # under half a fringe
    core = names.index(CORE) if CORE in names else int(peaks.argmax())
    distances = np.hypot(*(rows[:, 1:3] - rows[core, 1:3]).T)
    order = sorted(range(len(rows)), key=lambda number: (number != core, distances[number]))
    unused = (name for number in itertools.count(1) if (name := f"K{number}") not in names)
    for number in order:
        names[number] = names[number] or (CORE if number == core else next(unused))
    return order, names


def _moments(row: Array) -> tuple[Array, Array]:
    """xx, xy and yy with x to the west, and their slopes (3, 6)."""
    _, _, _, s, a, b = row
    slopes = np.array([[0, 0, 0, 1 + a, s, 0], [0, 0, 0, -b, 0, -s], [0, 0, 0, 1 - a, -s, 0]])
    return s * np.array([1 + a, -b, 1 - a]), slopes


def _component(gaussians: Gaussians, number: int, name: str, unit: float) -> ModelComponent:
    (flux, east, north, s, a, b), (xx, xy, yy) = gaussians.rows[number].tolist(), _moments(gaussians.rows[number])[0]
    width = FWHM_PER_SIGMA * math.sqrt(s) * unit
    shape = Beam.from_covariance(np.array([[xx, xy], [xy, yy]]), (unit, unit)) if a or b else Beam(width, width, 0.0)
    is_free = tuple(gaussians.is_free[number, [0, 1, 3, 4]].tolist())
    return ModelComponent(flux, east * unit, north * unit, shape, name, is_free)


def _rows(fit: ModelFit, order: list[int], names: list[str], unit: float, frequency: float) -> Iterator[tuple]:
    """`unit` is the fit's length in mas."""
    rows, covariance, core = fit.gaussians.rows, fit.covariance, order[0]
    for number in order:
        own, offset = covariance[number, :, number], unit * (rows[number, 1:3] - rows[core, 1:3])
        apart = own + covariance[core, :, core] - covariance[number, :, core] - covariance[core, :, number]
        apart, radius, theta = unit**2 * apart[1:3, 1:3], float(np.hypot(*offset)), math.atan2(*offset)
        axes = np.array([[math.sin(theta), math.cos(theta)], [math.cos(theta), -math.sin(theta)], [1, 0], [0, 1]])
        along, across, east, north = np.sqrt(np.einsum("ai,ij,aj->a", axes, apart, axes).clip(0))
        moments, slopes = _moments(rows[number])
        to_source = np.vstack([np.eye(6)[:3], slopes])
        source = MeasuredSource(np.r_[rows[number, :3], moments], to_source @ own @ to_source.T)
        resolved, major, major_error, major_limit, minor, minor_error, minor_limit, *angle = tables.shape_columns(
            source, unit * np.eye(2)
        )
        flux, flux_error = rows[number, 0], math.sqrt(own[0, 0])
        is_round = not rows[number, 4:].any()
        widths = (major_error / major, minor_error / minor) if resolved and minor else (math.nan, math.nan)
        error = math.hypot(flux_error / (flux or math.nan), sum(widths) if is_round else math.hypot(*widths))
        temperature = _temperature(flux, major, minor, frequency) if math.isfinite(error) else math.nan
        yield (
            *(names[number], flux, flux_error, radius, along, math.degrees(theta)),
            *(math.degrees(math.atan2(across, radius)), offset[0], east, offset[1], north),
            *(resolved, major, major_error, major_limit, minor, minor_error, minor_limit),
            *((0.0, math.nan) if is_round else angle),
            *(
                temperature,
                abs(temperature) * error,
                _temperature(flux, major_limit, minor_limit, frequency),
                frequency,
            ),
        )


def _temperature(flux: float, major: float, minor: float, frequency: float) -> float:
    """Kelvin at the peak of a Gaussian whose widths are in mas, in the observer's frame."""
    area = 2 * math.pi * major * minor * (MAS / FWHM_PER_SIGMA) ** 2
    return flux * JANSKY * (LIGHT_SPEED / frequency) ** 2 / (2 * BOLTZMANN * (area or math.nan))

"""All the data against a model, reduced to the sums that gains are solved from."""

from __future__ import annotations

import dataclasses
import math
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from casa_dobclean.calibrate.calibration import Variation, hands_of
from casa_dobclean.calibrate.gains import ADDITIVE, GainSums
from casa_dobclean.calibrate.intervals import nearest, usual_step
from casa_dobclean.calibrate.patches import Patches, pixels_of
from casa_dobclean.casa import calibration, subsets, visibilities
from casa_dobclean.casa.visibilities import Chunk, SpectralWindow
from casa_dobclean.core.arrays import TOTAL_INTENSITY, Array, numbered
from casa_dobclean.core.units import LIGHT_SPEED
from casa_dobclean.core.visibilities import Visibilities
from casa_dobclean.data import transform
from casa_dobclean.imaging import comparison
from casa_dobclean.imaging.comparison import predict
from casa_dobclean.imaging.job import Job

BAND = 0.02  # the share of the frequency over which channels are summed
MOST_ENTRIES = 2**21  # they take 200 bytes each; with more, times are summed too
MOST_TRANSFORMED = 2**21  # samples that are held at once

MOST_PATCHES = 100
BEAM_WIDTH = 1.13  # wavelengths per dish diameter, at half power


def sums_of(job: Job, sky: Array | None = None) -> GainSums:
    """Against the job's .model, or against `sky`: Jy/pixel on its grid, the same at every frequency."""
    return sums_of_pairs(job, with_model(job, sky))


def with_model(job: Job, sky: Array | None = None) -> Iterator[tuple[Chunk, Array]]:
    """Each chunk with its model [correlation or 1, channel, row], which is NaN where the image has none."""
    return _by_transform(job, sky) if sky is not None or _can_transform(job) else _by_gridder(job)


def sums_of_pairs(job: Job, pairs: Iterator[tuple[Chunk, Array]]) -> GainSums:
    scans = [calibration.scans(vis) for vis in job.parameters.selection.vis]
    bands = max(len(np.unique(_bands(window.frequencies))) for window in job.profile.weights)
    excess = 2 * bands * job.profile.rows / MOST_ENTRIES
    seconds = math.ceil(excess) * usual_step(scans[0][0]) if excess > 1 else 0.0
    colours, pieces = _colours(list(job.profile.weights)), list[GainSums]()
    for chunk, model in pairs:
        times, numbers = scans[dataset := chunk.window.dataset]
        colour = colours.get((dataset, chunk.window.number), 0)
        pieces += _entries(chunk, model, numbers[nearest(times, chunk.time)], colour, seconds)
    sums = GainSums.join(pieces)
    points = Visibilities.of(sums.u, v=sums.v, w=sums.w, field=sums.field, dataset=sums.dataset)
    (u, v, w), to_centre = transform.turned_to(points, job.profile, job.grid)
    return dataclasses.replace(sums, u=u, v=v, w=w, data=sums.data * to_centre, model=sums.model * to_centre)


def sums_of_sample(samples: Visibilities) -> GainSums:
    """As if all were one hand of one data set: enough to tell whether there are gains."""
    weight, data, model, none = samples.weight, samples.vis, samples.model, np.zeros(len(samples.u), int)
    products = weight * data * model.conj(), weight * abs(model) ** 2, weight * abs(data) ** 2, none + 1
    linear = weight, weight * data, weight * model, samples.u, samples.v, none, _bands(samples.frequency)
    sums = GainSums(
        *products,
        *linear,
        numbered(linear[-1]),
        samples.first,
        samples.second,
        none,
        none,
        none,
        samples.time,
        none,
        none,
    )
    return sums.merged(numbered(sums.time, sums.band, sums.first, sums.second))


def patches_of(job: Job) -> Patches:
    """Of all the fields: their first Stokes plane's mean over the channels."""
    profile, grid, gridder = job.profile, job.grid, job.parameters.gridding.gridder
    fluxes, places = [], []
    for field in job.fields:
        with field.images() as images:
            channels = range(len(field.grid.frequencies))
            model = np.asarray(sum(images.read(".model", (0, channel)) for channel in channels)) / len(channels)
        flux, own = pixels_of(model, field.grid.cell)
        fluxes.append(flux)
        places.append((grid.centre.axes() @ field.grid.centre.axes().T)[:2] @ np.vstack([own, np.ones(len(flux))]))
    fringe = 1 / float(np.hypot(profile.extremes.u, profile.extremes.v).max())
    patches = Patches.of(np.concatenate(fluxes), np.hstack(places), fringe, MOST_PATCHES)
    if not job.parameters.gridding.has_beams or not profile.dish:
        return dataclasses.replace(patches, has_w=gridder != "standard" or bool(job.outliers))
    pointings = np.zeros((*(np.max(list(profile.directions), axis=0) + 1), 2))
    for place, direction in profile.directions.items():
        pointings[place] = (grid.centre.axes() @ direction.axes()[2])[:2]
    width = BEAM_WIDTH * LIGHT_SPEED / grid.frequencies.mean() / profile.dish
    return dataclasses.replace(patches, pointings=pointings, beam_width=width)


def placed(job: Job, dataset: int, variation: Variation, core: Patches) -> Variation:
    """With the core's place as each field of the data set sees it."""
    fields = np.arange(max(field for own, field in job.profile.directions if own == dataset) + 1)
    u, v, w = np.tile(np.eye(3), len(fields))
    probes = Visibilities.of(u, v=v, w=w, field=fields.repeat(3), dataset=np.full(len(u), dataset))
    turned, to_centre = transform.turned_to(probes, job.profile, job.grid)
    turns = core.directions()[:, 0] @ turned - np.angle(to_centre) / (2 * np.pi)
    return dataclasses.replace(variation, turns=turns.reshape(-1, 3), beams=core.beams(dataset, fields)[:, 0])


def _bands(frequencies: Array) -> Array:
    return (np.log(frequencies) // BAND).astype(int)


def _colours(windows: list[SpectralWindow]) -> dict[tuple[int, int], int]:
    """By data set and window: the place of the first window that has about the same frequencies."""
    middles = np.array([window.frequencies.mean() for window in windows])
    halves = np.array([(np.ptp(window.frequencies) + window.channel_width) / 2 for window in windows])
    first = (abs(middles[:, None] - middles) <= np.minimum(halves[:, None], halves)).argmax(axis=1)
    return {(window.dataset, window.number): int(place) for window, place in zip(windows, first, strict=True)}


def _can_transform(job: Job) -> bool:
    """Each batch takes its own FFT of every channel, and one plane serves both hands."""
    is_cheap = job.profile.count <= MOST_TRANSFORMED or len(job.grid.frequencies) == 1
    return is_cheap and len(job.grid.stokes) == 1 and all(map(comparison.is_one_transform, job.fields))


def _by_transform(job: Job, sky: Array | None) -> Iterator[tuple[Chunk, Array]]:
    """Each chunk with its model [1, channel, row]."""
    batch: list[Chunk] = []
    for chunk in visibilities.read_chunks(job.parameters.selection):
        batch.append(chunk)
        if sum(each.data[0].size for each in batch) > MOST_TRANSFORMED:
            yield from _transformed(job, batch, sky)
            batch = []
    yield from _transformed(job, batch, sky) if batch else ()


def _transformed(job: Job, chunks: list[Chunk], sky: Array | None) -> Iterator[tuple[Chunk, Array]]:
    places = [np.nonzero(~chunk.flag.all(axis=0) & np.isfinite(chunk.uvw).all(axis=0)) for chunk in chunks]
    points = Visibilities.join([chunk.at(*place) for chunk, place in zip(chunks, places, strict=True)])
    values = comparison.transformed(job, points, sky)
    parts = np.split(values, np.cumsum([len(row) for _, row in places])[:-1])
    for chunk, place, part in zip(chunks, places, parts, strict=True):
        model = np.zeros(chunk.data.shape[1:], complex)
        model[place] = part
        yield chunk, model[None]


def _by_gridder(job: Job) -> Iterator[tuple[Chunk, Array]]:
    """Each chunk with its model [correlation, channel, row], which CASA predicts into a copy."""
    p = job.parameters
    with tempfile.TemporaryDirectory(dir=Path(job.prefix).parent) as folder:
        names = [f"{folder}/{dataset}.ms" for dataset in range(len(p.selection.vis))]
        for dataset, name in enumerate(names):
            calibration.write_copy_for_model(p.selection, dataset, visibilities.select(p.selection, dataset)[0], name)
        copy = p.replace(vis=names, timerange=[""] * len(names))
        # A station with one hand is calibrated, and helps to calibrate, even where the image leaves it out.
        predict(job, copy.replace(stokes="pseudoI") if p.geometry.stokes == "I" else copy, "modelcolumn")
        for chunk, model in subsets.read_with_model(copy.selection):
            yield chunk, np.where(comparison.imaged_channels(job, chunk)[:, None], model.data, np.nan)


def _entries(chunk: Chunk, model: Array, scan: Array, colour: int, seconds: float) -> Iterator[GainSums]:
    """With u, v, w and the phases at each row's own field. With `seconds`, rows are summed over so long.

    The model is NaN where the image has none.
    """
    window, weights = chunk.window, calibration.sound_weights(chunk.stored_weight)
    bands = _bands(window.frequencies)
    time = (chunk.time // seconds + 0.5) * seconds if seconds else chunk.time
    by_row = {"first": chunk.antenna1, "second": chunk.antenna2, "time": time, "scan": scan, "field": chunk.field}
    for place, name in enumerate(window.correlations):
        if name not in TOTAL_INTENSITY:
            continue
        with np.errstate(all="ignore"):
            good = ~chunk.flag[place] & np.isfinite(chunk.data[place] * weights[place]) & (weights[place] > 0)
        own = model[place % len(model)]
        predicted = np.nan_to_num(own)
        data, weight = np.where(good, chunk.data[place], 0), np.where(good & np.isfinite(own), weights[place], 0)
        for band in np.unique(bands):
            channels = slice(*np.flatnonzero(bands == band)[[0, -1]] + [0, 1])
            row = np.flatnonzero(good[channels].any(axis=0) & np.isfinite(chunk.uvw).all(axis=0))
            if not len(row):
                continue
            w, v, m = (values[channels][:, row] for values in (weight, data, predicted))
            products = w * v * m.conj(), w * abs(m) ** 2, w * abs(v) ** 2, w > 0, w, w * v, w * m
            uvw = chunk.uvw[:, row] * window.frequencies[channels].mean() / LIGHT_SPEED
            columns = dict(zip((*ADDITIVE, *"uvw"), (*(each.sum(axis=0) for each in products), *uvw), strict=True))
            shared = {"band": band, "colour": colour, "hand": hands_of(name)[0]}
            shared |= {"window": window.number, "dataset": window.dataset}
            columns |= {label: np.full(len(row), value) for label, value in shared.items()}
            sums = GainSums(**columns, **{label: values[row] for label, values in by_row.items()})
            yield sums.merged(numbered(sums.time, sums.field, sums.first, sums.second)) if seconds else sums

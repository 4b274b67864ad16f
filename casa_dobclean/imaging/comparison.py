"""A bounded sample of the visibilities with their model, for the verdict, the report and the window.

Unlike the profile's sample it holds whole instants, that is, all baselines of a time and a channel: closure phases
need them.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from casa_dobclean.casa import saved_model, subsets
from casa_dobclean.casa.imager import Imager, OtherField
from casa_dobclean.casa.images import Images
from casa_dobclean.casa.motion import is_moving
from casa_dobclean.casa.psf import remove_images
from casa_dobclean.casa.subsets import RowSubset, on_subsets
from casa_dobclean.casa.visibilities import Chunk, read_chunks
from casa_dobclean.casa.wideband import CubeImager
from casa_dobclean.core import units
from casa_dobclean.core.arrays import TOTAL_INTENSITY, Array
from casa_dobclean.core.names import CUBE, SAVED_LAW, SAVED_TERMS, with_terms
from casa_dobclean.core.parameters import Parameters, Setup
from casa_dobclean.core.visibilities import Visibilities
from casa_dobclean.data import transform, uv_coverage
from casa_dobclean.data.summary import total_intensity
from casa_dobclean.imaging.job import Job
from casa_dobclean.operators import nufft

NEEDED = (".model", ".psf", ".residual", ".sumwt", ".weight", ".pb")

PRIORS = (1.0, 1e3, 1e3)  # 1 / variance of the saved curvature, flux and index, about those of the fit
MOST_SAMPLES = 100_000
MOST_PREDICTED = 2_000_000  # when CASA must predict whole rows
TAPERED_AWAY = 0.01  # of a baseline's weight
STELLAR_FRAMES = {"J2000", "ICRS", "B1950", "B1950_VLA", "GALACTIC"}


def save_model(job: Job, data: Parameters) -> None:
    """Store the visibilities of the job's model in the MeasurementSets that `data` names, as its `savemodel` says."""
    if data.outputs.savepowerlaws:
        job, data = _as_power_laws(job), data.replace(nterms=SAVED_TERMS)
    predict(job, data, data.outputs.savemodel)
    for dataset, vis in enumerate(data.selection.vis):
        if data.outputs.savemodel == "virtual":
            saved_model.mend_virtual_models(vis)
            continue
        # Scripts restore flags and solve again, so flagged samples need their model too.
        copy = RowSubset(job.prefix + ".unflagged.ms", dataset)
        for rows in saved_model.rows_without_model(data.selection, dataset):
            saved_model.write_unflagged_copy(vis, rows, copy.path)
            predict(job, on_subsets(data, [copy]), "modelcolumn")
            saved_model.take_model(copy.path, vis, rows)
            shutil.rmtree(copy.path)


def _as_power_laws(job: Job) -> Job:
    """With as much of their curvature as the visibilities show. The images know that only from its sidelobes."""
    laws = dataclasses.replace(_with_power_laws(job), outliers=tuple(map(_with_power_laws, job.outliers)))
    straight = Sampler(job, quick=True).samples()
    for field in laws.fields:
        _keep_the_fit(field, job.terms, straight)
    curved = Sampler(laws, quick=True).samples()
    bend, misfit = (np.nan_to_num(each - straight.model) for each in (curved.model, straight.vis))
    offsets, plain = straight.frequency / job.grid.frequencies[0] - 1, np.nan_to_num(straight.model)
    shapes = np.array([bend, plain, offsets * plain])  # the gains may have taken up a little of the last two
    weighted = shapes.conj() * straight.weight / straight.variance
    factor, scale, tilt = np.linalg.solve(
        (weighted @ shapes.T).real + np.diag(PRIORS), (weighted @ misfit).real + np.array([1, 0, 0])
    )
    for field, own in zip(job.fields, laws.fields, strict=True):
        with Images(field.prefix) as fitted, Images(own.prefix) as images:
            for index in field.grid.indices:
                terms = [fitted.read(name, index) for name in with_terms([".model"], field.terms)]
                for term, name in enumerate(with_terms([".model"], SAVED_TERMS)):
                    lower, same = (terms[n] if 0 <= n < len(terms) else 0 for n in (term - 1, term))
                    further = factor * (images.read(name, index) - same)
                    images.write(name, index, (1 + scale) * same + tilt * lower + further)
    return laws


def _keep_the_fit(field: Job, terms: int, samples: Visibilities) -> None:
    """The fit knew two further terms, so the imaged ones have taken up what they could of the rest. Give that back."""
    offsets, root = samples.frequency / field.grid.frequencies[0] - 1, np.sqrt(samples.weight)
    powers = (offsets[:, None] ** np.arange(SAVED_TERMS)) * root[:, None]
    mimicry = np.linalg.lstsq(powers[:, :terms], powers[:, terms + 2 :], rcond=None)[0]
    with Images(field.prefix) as images:
        for index in field.grid.indices:
            series = np.array([images.read(name, index) for name in with_terms([".model"], SAVED_TERMS)])
            for term, taken in enumerate(np.tensordot(mimicry, series[terms + 2 :], 1)):
                images.write(f".model.tt{term}", index, series[term] - taken)


def _with_power_laws(field: Job) -> Job:
    """The same field, with as many Taylor terms as its power laws take."""
    images, longer = Images(field.prefix), Images(field.prefix + SAVED_LAW)
    for name in with_terms(NEEDED, SAVED_TERMS) if field.parameters.gridding.has_beams else [".pb.tt0"]:
        source = name if images.exists(name) else name.rpartition(".")[0] + ".tt0"  # CASA only wants them there
        if images.exists(source) and not longer.exists(name):
            shutil.copytree(images.path(source), longer.path(name))
    for name in filter(images.exists, (CUBE + name for name in NEEDED)):
        longer.copy_from(images, name)
    return dataclasses.replace(field, prefix=longer.prefix, parameters=field.parameters.replace(nterms=SAVED_TERMS))


def predict(job: Job, data: Setup, savemodel: str) -> None:
    """For unflagged samples only."""
    # On copies, since CASA divides the model by the primary beam and back.
    for field in job.fields:
        images, scratch = Images(field.prefix), Images(field.prefix + ".predict")
        for suffix in filter(
            images.exists, with_terms(NEEDED if field.parameters.gridding.facets == 1 else [".model"], field.terms)
        ):
            scratch.copy_from(images, suffix)
        for suffix in filter(images.exists, (CUBE + name for name in NEEDED)):
            scratch.copy_from(images, suffix)
    others = [OtherField(field.parameters, field.prefix + ".predict", field.grid) for field in job.outliers]
    plain = data.replace(weighting="natural", uvtaper=[])  # other weights cost a pass over the data
    if plain.geometry.specmode == "mvc":
        imager: Imager = CubeImager(plain, job.prefix + ".predict", job.grid, savemodel)
    else:
        imager = Imager(plain, job.prefix + ".predict", job.grid, savemodel, others)
    with contextlib.closing(imager):
        imager.predict()
    for field in job.fields:
        remove_images(field.prefix + ".predict")


class Sampler:
    """Reads the data once; `samples` then compares them with the model as it stands."""

    def __init__(self, job: Job, quick: bool = False, stokes: int | None = None) -> None:
        """With `quick`, the profile's sample will do, though it may hold few whole instants.

        It is of the total intensity, unless the place of one of the image's `stokes` planes is given.
        """
        self._job, self._quick, self._plane, asked = job, quick, stokes or 0, job.parameters.geometry.stokes
        name = job.grid.stokes[self._plane]
        self._has_model = stokes is not None or name in TOTAL_INTENSITY
        self._hands = name if asked in ("RRLL", "XXYY") else asked
        self._polarisation = name if self._has_model and name not in TOTAL_INTENSITY else ""
        self._points: Visibilities | None = None

    def samples(self) -> Visibilities:
        job = self._job
        points, model = self._by_transform() if all(map(is_one_transform, job.fields)) else self._by_gridder()
        uvw, to_centre = transform.turned_to(points, job.profile, job.grid)
        names = [subsets.station_names(vis) for vis in job.parameters.selection.vis]
        stations = list(dict.fromkeys(name for dataset in names for name in dataset))
        numbers = np.array([stations.index(name) for dataset in names for name in dataset])
        offset = np.cumsum([0, *map(len, names)])[points.dataset]
        return points.replace(
            **dict(zip("uvw", uvw, strict=True)),
            vis=points.vis * to_centre,
            model=model * to_centre if self._has_model else np.full(len(points), np.nan),
            first=numbers[offset + points.first],
            second=numbers[offset + points.second],
            stations=stations,
            variance=job.profile.variance or 1.0,
        )

    def _by_transform(self) -> tuple[Visibilities, Array]:
        job = self._job
        if self._points is None:
            whole = self._quick or len(job.profile.sample) == job.profile.count
            whole &= self._hands == job.parameters.geometry.stokes and not self._polarisation
            p = job.parameters
            points = job.profile.sample if whole else self._thin(read_chunks(p.selection), job.profile.count)
            self._points = transform.as_gridded(points.take(_are_imaged(job, points)), p, job.profile, job.grid)
        points = self._points
        return points, np.sum([_predicted(field, points, self._plane) for field in job.fields], axis=0)

    def _by_gridder(self) -> tuple[Visibilities, Array]:
        """Primary beams and w terms are CASA's to apply, so it predicts into a copy of some of the rows."""
        job, p = self._job, self._job.parameters
        fraction = min(1.0, (MOST_SAMPLES if self._quick else MOST_PREDICTED) / job.profile.count)
        with tempfile.TemporaryDirectory(dir=Path(job.prefix).parent) as folder:
            names = [f"{folder}/{dataset}.ms" for dataset in range(len(p.selection.vis))]
            for dataset, name in enumerate(names):
                subsets.copy_rows(
                    p.selection.vis[dataset], subsets.some_integrations(p.selection, dataset, fraction), name
                )
            copy = p.replace(vis=names, timerange=[""] * len(names))
            predict(job, copy, "modelcolumn")
            data, model = zip(*subsets.read_with_model(copy.selection), strict=True)
        points = self._thin(data, fraction * job.profile.count)
        imaged = _are_imaged(job, points)
        return points.take(imaged), self._thin(model, fraction * job.profile.count).vis[imaged]

    def _thin(self, chunks: Iterable[Chunk], count: float) -> Visibilities:
        fraction = MOST_SAMPLES / count
        chunks = (some_instants(chunk, fraction) for chunk in chunks)
        if self._polarisation:
            chunks = (chunk.as_stokes(self._polarisation) for chunk in chunks)
        return Visibilities.join([total_intensity(chunk, self._hands) for chunk in chunks])


def is_one_transform(job: Job) -> bool:
    """Whether the visibilities of its model are one Fourier transform."""
    gridding = job.parameters.gridding
    frames = {direction.frame for direction in job.profile.directions.values()}
    moves = is_moving(job.parameters) or not frames <= STELLAR_FRAMES
    return gridding.gridder == "standard" and gridding.facets == 1 and not moves and not job.parameters.applies_beam


def transformed(job: Job, points: Visibilities, sky: Array | None = None) -> Array:
    """The visibilities of all the job's fields, or of `sky` on its grid; NaN for points that are not imaged."""
    points, model = (
        transform.as_gridded(points, job.parameters, job.profile, job.grid),
        np.full(len(points), np.nan + 0j),
    )
    imaged = _are_imaged(job, points)
    points = points.take(imaged)
    if sky is None:
        model[imaged] = sum(_predicted(field, points) for field in job.fields)
    else:
        uvw, to_centre = transform.turned_to(points, job.profile, job.grid)
        model[imaged] = nufft.predict(sky, -uvw[0] * job.grid.cell[0], uvw[1] * job.grid.cell[1]) / to_centre
    return model


def _predicted(job: Job, points: Visibilities, stokes: int = 0) -> Array:
    """The visibilities of the job's model, with their phases at each point's own field."""
    uvw, to_centre = transform.turned_to(points, job.profile, job.grid)
    places, model = _places(job, points), np.zeros(len(points), complex)
    held, offset = places >= 0, points.frequency / job.grid.frequencies[0] - 1
    u, v = -uvw[0, held] * job.grid.cell[0], uvw[1, held] * job.grid.cell[1]
    for term in range(job.terms):
        with job.images(term) as images:
            model[held] += offset[held] ** term * transform.predict_cube(images, u, v, places[held], stokes)
    return model / to_centre


def _are_imaged(job: Job, points: Visibilities) -> Array:
    """Whether each lies within the image's channels, on its uv grid and within its taper."""
    reach = np.maximum(abs(points.u) * job.grid.cell[0], abs(points.v) * job.grid.cell[1])
    is_held = (reach < uv_coverage.grid_edge(job.grid.shape)) & (points.distance <= _end_of_taper(job))
    return (_places(job, points) >= 0) & is_held


def _end_of_taper(job: Job) -> float:
    """Wavelengths. The model was not fitted to longer baselines, so they cannot judge it or the gains."""
    taper = job.parameters.weights.uvtaper[:2]
    if not taper or job.parameters.solver.selfcal:  # which must calibrate every station
        return math.inf
    if "lambda" in taper[0]:
        half = max(units.convert(width, units.WAVELENGTHS) for width in taper)
    else:
        half = 2 * math.log(2) / math.pi / max(min(units.convert(width, units.ANGLES) for width in taper), 1e-30)
    return max(half * math.sqrt(-math.log2(TAPERED_AWAY)), float(np.percentile(job.profile.sample.distance, 5)))


def imaged_channels(job: Job, chunk: Chunk) -> Array:
    channels = np.arange(len(chunk.window.channels))
    return _places(job, chunk.at(channels, 0 * channels)) >= 0


def share_in_channel(job: Job, points: Visibilities, channel: int) -> Array:
    """How much each point counts in one channel of the image, as CASA interpolates the data to it."""
    places = _places(job, points)
    away = abs(places - channel) * job.grid.channel_width / _data_channel(job)
    return np.asarray((places == channel) if _interpolation(job) != "linear" else (places >= 0) * (1 - away).clip(0))


def _places(job: Job, points: Visibilities) -> Array:
    """Where each point lies among the image's channels, or -1."""
    if not job.parameters.geometry.is_cube:
        return np.zeros(len(points))
    frequency = points.frequency * transform.drift_since_start(points, job.parameters, job.profile, job.grid)
    return transform.places_of(frequency, job.profile, job.grid, _interpolation(job))


def _interpolation(job: Job) -> str:
    """CASA averages the data's channels into one that holds more than two."""
    is_averaged = not job.parameters.geometry.is_cube or job.grid.channel_width > 2 * _data_channel(job)
    return "nearest" if is_averaged or job.parameters.gridding.interpolation == "nearest" else "linear"


def _data_channel(job: Job) -> float:
    return min(window.channel_width for window in job.profile.weights)


def some_instants(chunk: Chunk, fraction: float) -> Chunk:
    """The chunk with all but `fraction` of its instants flagged, by a rule on which all chunks agree."""
    times, moment = np.unique(chunk.time, return_inverse=True)
    # A hash of the time, moved on by irrational steps for each channel and window, spreads evenly over 0 to 1.
    draws = (np.sin(times % 1e6 * 12.9898) * 43758.5453 + chunk.window.channels[:, None] * (5**0.5 - 1) / 2) % 1
    kept = ((draws + chunk.window.number * 2**0.5) % 1 < fraction)[:, moment]
    rows, channels = np.flatnonzero(kept.any(axis=0)), np.flatnonzero(kept.any(axis=1))
    window = chunk.window
    window = dataclasses.replace(window, channels=window.channels[channels], frequencies=window.frequencies[channels])
    data, weight, flag = (cube[:, channels[:, None], rows] for cube in (chunk.data, chunk.weight, chunk.flag))
    by_row = (column[..., rows] for column in (chunk.uvw, chunk.antenna1, chunk.antenna2, chunk.time, chunk.field))
    return Chunk(window, data, weight, flag | ~kept[channels[:, None], rows], *by_row)

"""A bounded sample of the visibilities with their model, for the report and the window.

Unlike the profile's sample it holds whole instants, that is, all baselines of a time and a channel: closure phases
need them.
"""

from __future__ import annotations

import dataclasses
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from casa_dobclean.casa import baselines
from casa_dobclean.casa.visibilities import Chunk, read_chunks
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.samples import Samples
from casa_dobclean.core.stokes import TOTAL_INTENSITY
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.prediction import save_model
from casa_dobclean.observation import transform
from casa_dobclean.observation.profile import Visibilities, total_intensity

MOST_SAMPLES = 100_000
MOST_PREDICTED = 2_000_000  # when CASA must predict whole rows


class Sampler:
    """Reads the data once; `samples` then compares them with the model as it stands."""

    def __init__(self, job: Job) -> None:
        self._job, p = job, job.parameters
        self._hands = job.grid.stokes[0] if p.geometry.stokes in ("RRLL", "XXYY") else p.geometry.stokes
        self._points: Visibilities | None = None

    def samples(self) -> Samples:
        job = self._job
        points, model = self._by_transform() if job.parameters.gridding.gridder == "standard" else self._by_gridder()
        names = [baselines.station_names(vis) for vis in job.parameters.selection.vis]
        stations = list(dict.fromkeys(name for dataset in names for name in dataset))
        numbers = np.array([stations.index(name) for dataset in names for name in dataset])
        offset = np.cumsum([0, *map(len, names)])[points.dataset]
        labels = np.array([points.dataset, points.field, points.window, points.frequency])
        return Samples(
            u=points.u,
            v=points.v,
            data=points.vis,
            model=model if job.grid.stokes[0] in TOTAL_INTENSITY else np.full(len(points), np.nan),
            weight=points.weight,
            first=numbers[offset + points.antenna1],
            second=numbers[offset + points.antenna2],
            time=points.time,
            channel=np.unique(labels, axis=1, return_inverse=True)[1].ravel(),
            stations=stations,
            variance=job.profile.variance or 1.0,
        )

    def _by_transform(self) -> tuple[Visibilities, Array]:
        job = self._job
        if self._points is None:
            whole = len(job.profile.sample) == job.profile.count and self._hands == job.parameters.geometry.stokes
            self._points = (
                job.profile.sample if whole else self._thin(read_chunks(job.parameters.selection), job.profile.count)
            )
        places = self._places(self._points)
        points = self._points.take(places >= 0)
        u, v, vis = transform.at_image_centre(points, job.profile, job.grid)
        with job.images() as images:
            return dataclasses.replace(points, vis=vis), transform.predict_cube(images, u, v, places[places >= 0])

    def _by_gridder(self) -> tuple[Visibilities, Array]:
        """Primary beams and w terms are CASA's to apply, so it predicts into a copy of some of the rows."""
        job, p = self._job, self._job.parameters
        fraction = min(1.0, MOST_PREDICTED / job.profile.count)
        with tempfile.TemporaryDirectory(dir=Path(job.prefix).parent) as folder:
            names = [f"{folder}/{dataset}.ms" for dataset in range(len(p.selection.vis))]
            for dataset, name in enumerate(names):
                baselines.copy_rows(
                    p.selection.vis[dataset], baselines.some_integrations(p.selection, dataset, fraction), name
                )
            copy = p.replace(vis=names, timerange=[""] * len(names), savemodel="modelcolumn")
            save_model(job, copy)
            data, model = zip(*baselines.read_with_model(copy.selection), strict=True)
        points = self._thin(data, fraction * job.profile.count)
        imaged = self._places(points) >= 0
        return points.take(imaged), self._thin(model, fraction * job.profile.count).vis[imaged]

    def _thin(self, chunks: Iterable[Chunk], count: float) -> Visibilities:
        fraction = MOST_SAMPLES / count
        pieces = [total_intensity(some_instants(chunk, fraction), self._hands) for chunk in chunks]
        return Visibilities.join(pieces)

    def _places(self, points: Visibilities) -> Array:
        """Where each point lies among the image's channels, or -1."""
        job = self._job
        interpolation = job.parameters.gridding.interpolation if job.parameters.geometry.is_cube else None
        return transform.places_of(dataclasses.replace(job.profile, sample=points), job.grid, interpolation)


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

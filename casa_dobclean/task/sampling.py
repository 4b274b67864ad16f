"""A bounded sample of the visibilities with their model, for the report and the window.

Unlike the survey's sample it holds whole instants, that is, all baselines of a time and a channel: closure phases
need them.
"""

from __future__ import annotations

import dataclasses
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from casa_dobclean.casa import baselines
from casa_dobclean.casa.grid import Array
from casa_dobclean.casa.visibilities import Chunk, read_chunks
from casa_dobclean.report.result import Samples
from casa_dobclean.task import finish, fit
from casa_dobclean.task.run import TOTAL_INTENSITY, Run
from casa_dobclean.task.survey import Visibilities, total_intensity

MOST_SAMPLES = 100_000
MOST_PREDICTED = 2_000_000  # when CASA must predict whole rows


class Sampler:
    """Reads the data once; `samples` then compares them with the model as it stands."""

    def __init__(self, run: Run) -> None:
        self._run, p = run, run.parameters
        self._hands = run.grid.stokes[0] if p.stokes in ("RRLL", "XXYY") else p.stokes
        self._points: Visibilities | None = None

    def samples(self) -> Samples:
        run = self._run
        points, model = self._by_transform() if run.parameters.gridder == "standard" else self._by_gridder()
        names = [baselines.station_names(vis) for vis in run.parameters.vis]
        stations = list(dict.fromkeys(name for part in names for name in part))
        numbers = np.array([stations.index(name) for part in names for name in part])
        offset = np.cumsum([0, *map(len, names)])[points.part]
        labels = np.array([points.part, points.field, points.window, points.frequency])
        return Samples(
            u=points.u,
            v=points.v,
            data=points.vis,
            model=model if run.grid.stokes[0] in TOTAL_INTENSITY else np.full(len(points), np.nan),
            weight=points.weight,
            first=numbers[offset + points.antenna1],
            second=numbers[offset + points.antenna2],
            time=points.time,
            channel=np.unique(labels, axis=1, return_inverse=True)[1].ravel(),
            stations=stations,
            variance=run.survey.variance or 1.0,
        )

    def _by_transform(self) -> tuple[Visibilities, Array]:
        run = self._run
        if self._points is None:
            whole = len(run.survey.sample) == run.survey.count and self._hands == run.parameters.stokes
            self._points = run.survey.sample if whole else self._thin(read_chunks(run.parameters), run.survey.count)
        places = self._places(self._points)
        points = self._points.take(places >= 0)
        u, v, vis = fit.at_image_centre(points, run.survey, run.grid)
        return dataclasses.replace(points, vis=vis), fit.predict_cube(run.images, u, v, places[places >= 0])

    def _by_gridder(self) -> tuple[Visibilities, Array]:
        """Primary beams and w terms are CASA's to apply, so it predicts into a copy of some of the rows."""
        run, p = self._run, self._run.parameters
        fraction = min(1.0, MOST_PREDICTED / run.survey.count)
        with tempfile.TemporaryDirectory(dir=Path(run.path("")).parent) as folder:
            names = [f"{folder}/{part}.ms" for part in range(len(p.vis))]
            for part, name in enumerate(names):
                baselines.copy_rows(p.vis[part], baselines.some_integrations(p, part, fraction), name)
            copy = p.replace(vis=names, timerange=[""] * len(names), savemodel="modelcolumn")
            finish.save_model(run, copy)
            data, model = zip(*baselines.read_with_model(copy), strict=True)
        points = self._thin(data, fraction * run.survey.count)
        imaged = self._places(points) >= 0
        return points.take(imaged), self._thin(model, fraction * run.survey.count).vis[imaged]

    def _thin(self, chunks: Iterable[Chunk], count: float) -> Visibilities:
        fraction = MOST_SAMPLES / count
        pieces = [total_intensity(some_instants(chunk, fraction), self._hands) for chunk in chunks]
        return Visibilities.join(pieces)

    def _places(self, points: Visibilities) -> Array:
        """Where each point lies among the image's channels, or -1."""
        run = self._run
        interpolation = run.parameters.interpolation if run.is_cube else None
        return fit.places_of(dataclasses.replace(run.survey, sample=points), run.grid, interpolation)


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

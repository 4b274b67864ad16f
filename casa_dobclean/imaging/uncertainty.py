"""The errors of a finished model: .model.error, and each plane's sources."""

from __future__ import annotations

from dataclasses import replace

from casa_dobclean.core.arrays import Index
from casa_dobclean.core.names import MODEL_ERROR
from casa_dobclean.deconvolve.uncertainty.assessment import MeasuredSource, assess
from casa_dobclean.imaging.layer import Layer, View
from casa_dobclean.imaging.result import Result


def write_errors(layer: Layer) -> dict[Index, tuple[MeasuredSource, ...]]:
    """Returns the sources. A plane without data keeps errors of zero."""
    layer.images.create(MODEL_ERROR, unit="Jy/pixel")
    sources, kept = {}, layer.job.kept or range(len(layer.job.grid.frequencies))
    for index in (index for index in layer.live if index[1] in kept):
        problem = View(layer, index).problem()
        assessment = assess(problem.plane, problem.settings, problem.state)
        layer.images.write(MODEL_ERROR, index, assessment.error)
        sources[index] = assessment.sources
    return sources


def with_sources(result: Result, sources: dict[Index, tuple[MeasuredSource, ...]]) -> Result:
    planes = {index: replace(plane, sources=sources.get(index, ())) for index, plane in result.planes.items()}
    return replace(result, planes=planes)

"""The whole image: all components, the residual that they leave, and windows on it for groups of them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..convolve import Convolver
from ..problem import Array, Plane
from ..widths import longest_baseline
from .coverage import Coverage, Response
from .patch import Window, within
from .shapes import CENTRE, bounds
from .stamps import REACH, Box, Canvas
from .tune import T

_CACHED_PIXELS = 4_000_000  # of windows whose PSF spectra are kept: 32 MB
_ROOM_TO_GROW = 1.15
_MOST_IN_GROUP = 130
_CHEAP = 12.0  # ms for one step, by `_cost`
_WORTH_SPLITTING = 1.8  # apart, groups need more steps


@dataclass(frozen=True)
class Group:
    members: Array  # indices of components
    proposals: Array


class Field:
    def __init__(self, plane: Plane) -> None:
        self.shape = plane.residual.shape
        self.mask = plane.mask & plane.valid
        self.valid = None if plane.valid.all() else plane.valid
        self.coverage = Coverage.of(plane.psf, plane.uv, plane.uv_weight)
        self.longest = longest_baseline(self.coverage.uv)
        self.beam_variance = min(self.coverage.beam_variance, (0.5 / self.longest) ** 2)
        self.canvas = Canvas((slice(0, self.shape[0]), slice(0, self.shape[1])), self.longest)
        self._psf = plane.psf
        self._whole = Convolver(plane.psf, self.shape)
        self._convolvers: dict[tuple[int, ...], Convolver] = {}
        self._binned: dict[tuple[int, ...], Coverage] = {}

    def dirty(self, model: Array) -> Array:
        return within(self.valid, self._whole(model))

    def draw(self, rows: Array) -> Array:
        return within(self.valid, self.canvas.draw(rows))

    def window(self, rows: Array, proposals: Array) -> Window:
        both = np.vstack([rows, proposals])
        box = self._box(both)
        canvas = Canvas(box, self.longest)
        valid = None if self.valid is None or self.valid[box].all() else self.valid[box]
        response = Response(self._coverage_for(both), both[:, CENTRE].mean(axis=0))
        return Window(canvas, self._convolver_for(canvas.shape), response, valid, self.mask, self.beam_variance)

    def _box(self, rows: Array) -> Box:
        low, high = bounds(rows, _ROOM_TO_GROW * REACH)
        margin = self.canvas.ringing + 1 / self.longest
        spans = []
        for start, stop, size in zip(low.min(axis=0) - margin, high.max(axis=0) + margin, self.shape, strict=True):
            start, stop = max(start, 0), min(stop, size)
            length = min(size, _rounded_up(stop - start))
            first = min(max(round((start + stop - length) / 2), 0), size - length)
            spans.append(slice(first, first + length))
        return spans[0], spans[1]

    def _convolver_for(self, shape: tuple[int, int]) -> Convolver:
        if shape == self.shape:
            return self._whole
        if shape not in self._convolvers:
            if sum(x * y for x, y in self._convolvers) > _CACHED_PIXELS:
                self._convolvers.clear()
            self._convolvers[shape] = Convolver(self._psf, shape)
        return self._convolvers[shape]

    def _extent(self, rows: Array) -> Array:
        low, high = bounds(rows, T["ext"])
        return np.asarray(np.minimum(high.max(axis=0) - low.min(axis=0), self.shape) + 4 / self.longest)

    def _coverage_for(self, rows: Array) -> Coverage:
        extent = tuple(_rounded_up(length) for length in self._extent(rows))
        if extent not in self._binned:
            self._binned[extent] = self.coverage.binned(1 / (T["bins"] * np.array(extent)))
        return self._binned[extent]

    def groups(self, rows: Array, proposals: Array) -> list[Group]:
        """Components and proposals, divided by position wherever that makes a step much cheaper."""
        both = np.vstack([rows, proposals])
        parts = self._divide(both, len(rows), np.arange(len(both)))[0] if len(both) else []
        return [Group(part[part < len(rows)], both[part[part >= len(rows)]]) for part in parts]

    def _divide(self, both: Array, count: int, part: Array) -> tuple[list[Array], float]:
        members = int((part < count).sum())
        whole = self._cost(both[part], members)
        centres = both[part, CENTRE]
        spread = np.ptp(centres, axis=0)
        if (whole < T["cheap"] and members <= _MOST_IN_GROUP) or spread.max() < 1 / self.longest:
            return [part], whole
        along = centres[:, spread.argmax()]
        order = np.argsort(along, kind="stable")
        rank = np.arange(1, len(part)) / len(part)
        cut = 1 + int((np.diff(along[order]) * (rank * (1 - rank)) ** 2).argmax())
        (left, left_cost), (right, right_cost) = (self._divide(both, count, side) for side in np.split(part[order], [cut]))
        if members <= _MOST_IN_GROUP and T["worth"] * (left_cost + right_cost) > whole:
            return [part], whole
        return left + right, left_cost + right_cost

    def _cost(self, rows: Array, members: int) -> float:
        """Rough milliseconds for one step. Only the ratios matter."""
        pixels = math.prod(span.stop - span.start for span in self._box(rows))
        points = min(self.coverage.weight.size, (T["bins"] * self.longest) ** 2 * self._extent(rows).prod())
        return float(0.7 + 2.5e-5 * pixels + 0.08 * members + points * members * (1.5e-5 + 7e-7 * members))


def _rounded_up(length: float) -> int:
    """The next of a few sizes per octave that FFTs like, so that windows can share what is cached."""
    power = 2 ** max(3, math.floor(math.log2(max(length, 1))) - 2)
    steps = math.ceil(length / power)
    return int(power * (8 if steps == 7 else max(steps, 1)))

"""One pass over the selected visibilities, keeping what the run needs in memory that does not grow with them."""

from __future__ import annotations

import dataclasses
import zlib
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from casa_dobclean.casa import tidy
from casa_dobclean.casa.visibilities import Chunk, SpectralWindow, field_directions, read_chunks, smallest_dish
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.direction import Direction
from casa_dobclean.core.parameters import Selection
from casa_dobclean.core.stokes import SINGLE_HANDS, TOTAL_INTENSITY
from casa_dobclean.core.units import LIGHT_SPEED
from casa_dobclean.observation.census import WeightCensus
from casa_dobclean.observation.thermal_noise import NoiseMeter

SAMPLE_SIZE = 50_000
PRIMARY_BEAM = 1.7  # wavelengths per dish diameter


@dataclass(frozen=True, eq=False)
class Visibilities:
    """Flat arrays of total intensity, or of the one hand that is imaged."""

    u: Array  # wavelengths
    v: Array
    w: Array
    vis: Array
    weight: Array
    frequency: Array
    antenna1: Array
    antenna2: Array
    time: Array
    field: Array
    window: Array
    dataset: Array  # position in the parameter `vis`

    def __len__(self) -> int:
        return len(self.u)

    def take(self, which: Array) -> Visibilities:
        return Visibilities(*(getattr(self, field.name)[which] for field in dataclasses.fields(self)))

    @classmethod
    def join(cls, pieces: list[Visibilities]) -> Visibilities:
        names = [field.name for field in dataclasses.fields(cls)]
        return cls(*(np.concatenate([getattr(piece, name) for piece in pieces]) for name in names))


@dataclass(frozen=True, eq=False)
class DataProfile:
    sample: Visibilities  # drawn evenly from all that are imaged
    extremes: Visibilities  # the shortest and the longest baseline of each window
    count: int  # visibilities that are imaged
    rows: int  # that hold them, or flagged ones
    groups: int  # of rows with one time and window, which CASA takes together
    dropped: int  # those with a good parallel hand that another correlation's flag keeps out
    weights: dict[SpectralWindow, Array]  # the sum in each channel
    variance: float  # measured, of a real or imaginary part of weight 1; 0 if it could not be measured
    directions: dict[tuple[int, int], Direction]  # by dataset and field
    dish: float  # metres, the smallest; 0 if the data do not say
    untidy: frozenset[int]  # data sets that CASA cannot image as they are
    fingerprint: str
    weight_census: WeightCensus

    @property
    def primary_beam(self) -> float:
        """Radians across, at the lowest frequency and about the default pblimit; 0 if the data do not say."""
        return PRIMARY_BEAM * LIGHT_SPEED / float(self.sample.frequency.min()) / self.dish if self.dish else 0.0


def profile_data(selection: Selection, stokes: str) -> DataProfile:
    sample, noise, census = _Reservoir(), NoiseMeter(), WeightCensus()
    extremes: dict[SpectralWindow, Visibilities] = {}
    weights: dict[SpectralWindow, Array] = {}
    fields: dict[int, set[int]] = defaultdict(set)
    count = rows = groups = dropped = checksum = 0
    untidy = set()
    for chunk in read_chunks(selection):
        window = chunk.window
        vis, weight, lost = _combine_hands(chunk, stokes)
        weights[window] = weights.get(window, 0) + weight.sum(axis=1)
        rows, groups, dropped = rows + len(chunk.time), groups + len(np.unique(chunk.time)), dropped + lost
        if tidy.spoils_image(chunk, stokes):
            untidy.add(window.dataset)
        if not weight.any():
            continue
        flat = _flatten(chunk, vis, weight)
        count += len(flat)
        checksum = _checksum(chunk, weight, stokes, checksum)
        fields[window.dataset].update(np.unique(flat.field).tolist())
        sample.add(flat)
        census.add(weight)
        extremes[window] = _extremes([extremes[window], flat] if window in extremes else [flat])
        noise.add(chunk, vis, weight, _parallel_hands(window, stokes))
    directions = {
        (dataset, field): direction
        for dataset, numbers in fields.items()
        for field, direction in field_directions(selection.vis[dataset], sorted(numbers)).items()
    }
    ends = Visibilities.join(list(extremes.values())) if extremes else sample.kept
    return DataProfile(
        sample=sample.kept,
        extremes=ends,
        count=count,
        rows=rows,
        groups=groups,
        dropped=dropped,
        weights=weights,
        variance=noise.variance(),
        directions=directions,
        dish=min(smallest_dish(vis) for vis in selection.vis),
        untidy=frozenset(untidy),
        fingerprint=f"{count}:{checksum:08x}",
        weight_census=census,
    )


def total_intensity(chunk: Chunk, stokes: str = "I") -> Visibilities:
    """The samples of a chunk that an image of `stokes` uses."""
    return _flatten(chunk, *_combine_hands(chunk, stokes)[:2])


def _parallel_hands(window: SpectralWindow, stokes: str) -> list[int]:
    names = (stokes,) if stokes in SINGLE_HANDS else TOTAL_INTENSITY
    return [place for place, name in enumerate(window.correlations) if name in names]


def _combine_hands(chunk: Chunk, stokes: str) -> tuple[Array, Array, int]:
    """Visibilities and weights [channel, row], zero where unused, and how many others' flags kept out."""
    hands = _parallel_hands(chunk.window, stokes)
    used = tidy.used_correlations(chunk.window.correlations, stokes)[:, None, None]
    bad = chunk.flag | (tidy.unusable(chunk) & used)
    good = ~bad[hands]
    present = good.sum(axis=0)
    imaged = present > 0 if stokes == "pseudoI" else (present > 0) & ~bad.any(axis=0)
    vis = np.where(good, chunk.data[hands], 0).sum(axis=0) / np.maximum(present, 1)
    variance = np.divide(1, chunk.weight[hands], out=np.zeros(good.shape), where=good).sum(axis=0)
    weight = np.divide(present**2, variance, out=np.zeros(variance.shape), where=imaged)
    return vis, weight, int(np.count_nonzero(present) - np.count_nonzero(imaged))


def _flatten(chunk: Chunk, vis: Array, weight: Array) -> Visibilities:
    channel, row = np.nonzero(weight)
    frequency = chunk.window.frequencies[channel]
    u, v, w = chunk.uvw[:, row] * (frequency / LIGHT_SPEED)
    by_row = (column[row] for column in (chunk.antenna1, chunk.antenna2, chunk.time, chunk.field))
    origin = (np.full(len(row), number) for number in (chunk.window.number, chunk.window.dataset))
    return Visibilities(u, v, w, vis[channel, row], weight[channel, row], frequency, *by_row, *origin)


def _checksum(chunk: Chunk, weight: Array, stokes: str, checksum: int) -> int:
    used = tidy.used_correlations(chunk.window.correlations, stokes)
    data = np.where(weight > 0, chunk.data[used], 0).astype(np.complex64)
    for array in (data, weight, chunk.uvw, chunk.window.frequencies):
        checksum = zlib.crc32(array.tobytes(), checksum)
    return checksum


def _extremes(pieces: list[Visibilities]) -> Visibilities:
    def ends(piece: Visibilities) -> Visibilities:
        length = piece.u**2 + piece.v**2
        return piece.take(np.array([np.where(length > 0, length, np.inf).argmin(), length.argmax()]))

    return ends(Visibilities.join([ends(piece) for piece in pieces]))


class _Reservoir:
    """Keeps the visibilities that drew the lowest random numbers, which makes an even sample of any stream."""

    def __init__(self) -> None:
        self._random = np.random.default_rng(0)
        self._draws = np.zeros(0)
        self.kept = Visibilities(*(np.zeros(0, int) for _ in dataclasses.fields(Visibilities)))

    def add(self, new: Visibilities) -> None:
        draws = self._random.random(len(new))
        hopeful = draws < (self._draws.max() if len(self._draws) == SAMPLE_SIZE else 1)
        draws = np.concatenate([self._draws, draws[hopeful]])
        lowest = np.sort(np.argsort(draws)[:SAMPLE_SIZE])
        self.kept, self._draws = Visibilities.join([self.kept, new.take(hopeful)]).take(lowest), draws[lowest]

"""One pass over the selected visibilities, keeping what the run needs in memory that does not grow with them."""

from __future__ import annotations

import dataclasses
import functools
import zlib
from collections import Counter
from dataclasses import dataclass

import numpy as np

from casa_dobclean.casa import packing
from casa_dobclean.casa.calibration import ABSURD
from casa_dobclean.casa.visibilities import (
    Chunk,
    RowRange,
    SpectralWindow,
    field_directions,
    read_range,
    row_ranges,
    smallest_dish,
)
from casa_dobclean.core.arrays import SINGLE_HANDS, TOTAL_INTENSITY, Array
from casa_dobclean.core.execution import current_executor
from casa_dobclean.core.grid import Direction
from casa_dobclean.core.parameters import Selection
from casa_dobclean.core.records import Checksum
from casa_dobclean.core.units import LIGHT_SPEED
from casa_dobclean.core.visibilities import Visibilities
from casa_dobclean.data.thermal_noise import NoiseMeter, WeightCensus

SAMPLE_SIZE = 50_000
NOISE_SAMPLES = 500_000  # they give the noise to a few parts in a thousand
NOTABLE_LOSS = 0.01  # of the samples
LOPSIDED = 1.0  # the rise in an image's variance that is worth a second look at the weights
PRIMARY_BEAM = 1.7  # wavelengths per dish diameter


@dataclass(frozen=True, eq=False)
class DataSummary:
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
    # Data set, window, time and stations of the worst row, if hands with absurd weights raise CASA's noise.
    lopsided_row: tuple[int, int, float, int, int] | None = None
    cross_flagged: int = 0  # of the `dropped`, those whose only flags are on cross hands
    # Factors to LSRK that have been worked out, by data set, field, frame and time. CASA takes 3 ms for each.
    doppler: dict[tuple[int, int, str, float], float] = dataclasses.field(default_factory=dict)

    @property
    def loses_to_cross_hands(self) -> bool:
        return self.cross_flagged > NOTABLE_LOSS * (self.count + self.dropped)

    @property
    def primary_beam(self) -> float:
        """Radians across, at the lowest frequency and about the default pblimit; 0 if the data do not say."""
        return PRIMARY_BEAM * LIGHT_SPEED / float(self.sample.frequency.min()) / self.dish if self.dish else 0.0


def summarise(selection: Selection, stokes: str) -> DataSummary:
    """The same whichever crew reads the data."""
    crew, whole = current_executor(), _Tally()
    for findings in crew.each(functools.partial(_read, selection, stokes), row_ranges(selection, crew.count)):
        whole.merge(findings)
    directions = {
        (dataset, field): direction
        for dataset, vis in enumerate(selection.vis)
        for field, direction in field_directions(vis, sorted(n for d, n in whole.fields if d == dataset)).items()
    }
    return DataSummary(
        sample=whole.sample.kept,
        extremes=Visibilities.join(list(whole.extremes.values())) if whole.extremes else whole.sample.kept,
        count=whole.totals["count"],
        rows=whole.totals["rows"],
        groups=whole.totals["groups"],
        dropped=whole.totals["dropped"],
        weights=whole.weights,
        variance=whole.noise.variance(),
        directions=directions,
        dish=min(smallest_dish(vis) for vis in selection.vis),
        untidy=frozenset(whole.untidy),
        fingerprint=f"{whole.totals['count']}:{whole.checksum.value:08x}",
        weight_census=whole.census,
        lopsided_row=whole.lopsided.worst
        if whole.lopsided.harm > LOPSIDED * sum(w.sum() for w in whole.weights.values())
        else None,
        cross_flagged=whole.totals["cross_flagged"],
    )


def _read(selection: Selection, stokes: str, stretch: RowRange) -> _Tally:
    findings = _Tally()
    for chunk in read_range(selection, stretch):
        findings.add(chunk, stokes, stretch.total_rows)
    return findings


class _Tally:
    """What some chunks add to the profile."""

    def __init__(self) -> None:
        self.sample, self.noise, self.census, self.checksum = _Reservoir(), NoiseMeter(), WeightCensus(), Checksum()
        self.extremes: dict[SpectralWindow, Visibilities] = {}
        self.weights: dict[SpectralWindow, Array] = {}
        self.totals: Counter[str] = Counter()
        self.fields: set[tuple[int, int]] = set()
        self.untidy: set[int] = set()
        self.lopsided = _Lopsided()

    def add(self, chunk: Chunk, stokes: str, total_rows: int) -> None:
        window, is_sound = chunk.window, packing.is_sound(chunk)
        weight, lost = _weights(chunk, stokes, is_sound)
        count = int(np.count_nonzero(weight))
        self.weights[window] = self.weights.get(window, 0) + weight.sum(axis=1)
        self.totals.update(rows=len(chunk.time), groups=len(np.unique(chunk.time)), dropped=lost, count=count)
        if lost:
            hands = packing.parallel_hands(window.correlations)
            is_whole = ~(chunk.flag[hands] | packing.unusable(chunk)[hands]).any(axis=0)
            self.totals["cross_flagged"] += int(np.count_nonzero(is_whole & (weight == 0)))
        if not is_sound and packing.spoils_image(chunk, stokes):
            self.untidy.add(window.dataset)
        if not count:
            return
        self.checksum = _checksum(chunk, weight, stokes, self.checksum)
        self.fields.update((window.dataset, field) for field in np.unique(chunk.field[weight.any(axis=0)]).tolist())
        self.census.add(weight)
        self.lopsided.add(chunk, weight)
        self._add_extremes(window, _picked(chunk, stokes, weight, *_extreme_places(chunk, weight)))
        # By the rows alone, so that a calibrated copy gives the same sample.
        random = np.random.default_rng([zlib.crc32(chunk.uvw.tobytes()), zlib.crc32(window.frequencies.tobytes())])
        draws = random.random(weight.shape)
        hopeful = np.nonzero((draws < self.sample.threshold) & (weight > 0))
        self.sample.add(_picked(chunk, stokes, weight, *hopeful), draws[hopeful])
        self._measure_noise(chunk, stokes, weight, NOISE_SAMPLES / (total_rows * len(weight)), random)

    def merge(self, later: _Tally) -> None:
        same = {_identity(window): window for window in self.weights}
        for other, sums in later.weights.items():
            window = same.setdefault(_identity(other), other)
            self.weights[window] = self.weights.get(window, 0) + sums
            if other in later.extremes:
                self._add_extremes(window, later.extremes[other])
        self.sample.add(later.sample.kept, later.sample.draws)
        self.noise.merge(later.noise)
        self.census.merge(later.census)
        self.lopsided.merge(later.lopsided)
        self.checksum = self.checksum.followed_by(later.checksum)
        self.totals.update(later.totals)
        self.fields |= later.fields
        self.untidy |= later.untidy

    def _add_extremes(self, window: SpectralWindow, new: Visibilities) -> None:
        both = Visibilities.join([self.extremes.get(window, new), new])
        self.extremes[window] = both.take(_shortest_and_longest(both.u**2 + both.v**2))

    def _measure_noise(
        self, chunk: Chunk, stokes: str, weight: Array, share: float, random: np.random.Generator
    ) -> None:
        """On that share of the baselines, each with all its times."""
        if share < 1:
            baselines, of_row = np.unique(chunk.antenna1 * 2**16 + chunk.antenna2, return_inverse=True)
            chosen = (random.permutation(len(baselines)) < share * len(baselines))[of_row]
            chunk, weight = chunk.rows(chosen), weight[:, chosen]
        hands = _parallel_hands(chunk.window, stokes)
        self.noise.add(chunk, _mean_of_hands(chunk, hands, *np.ogrid[: len(weight), : weight.shape[1]]), weight, hands)


class _Lopsided:
    """Rows in which one hand has an absurd weight. CASA grids both hands with the mean of their weights."""

    def __init__(self) -> None:
        self.harm, self._most = 0.0, 0.0  # what such rows add to Σ weight² × variance
        self.worst: tuple[int, int, float, int, int] | None = None

    def add(self, chunk: Chunk, weight: Array) -> None:
        one, other = chunk.stored_weight[0], chunk.stored_weight[-1]
        if not (is_absurd := (one > ABSURD * other) | (other > ABSURD * one)).any():
            return
        with np.errstate(all="ignore"):
            harm = np.where(is_absurd & (weight > 0), np.nan_to_num((one + other) ** 2 / weight), 0).sum(axis=0)
        self.harm += float(harm.sum())
        if harm[row := harm.argmax()] > self._most:
            window, stations = chunk.window, (int(chunk.antenna1[row]), int(chunk.antenna2[row]))
            self._most, self.worst = harm[row], (window.dataset, window.number, float(chunk.time[row]), *stations)

    def merge(self, later: _Lopsided) -> None:
        self.harm += later.harm
        if later._most > self._most:
            self._most, self.worst = later._most, later.worst


def _identity(window: SpectralWindow) -> tuple[int, int, tuple[str, ...]]:
    return window.dataset, window.number, window.correlations


def total_intensity(chunk: Chunk, stokes: str = "I") -> Visibilities:
    """The samples of a chunk that an image of `stokes` uses."""
    weight = _weights(chunk, stokes, packing.is_sound(chunk))[0]
    return _picked(chunk, stokes, weight, *np.nonzero(weight))


def _parallel_hands(window: SpectralWindow, stokes: str) -> list[int]:
    names = (stokes,) if stokes in SINGLE_HANDS else TOTAL_INTENSITY
    return [place for place, name in enumerate(window.correlations) if name in names]


def _weights(chunk: Chunk, stokes: str, is_sound: bool) -> tuple[Array, int]:
    """Of the hands' mean, [channel, row] and zero where unused; and how many samples others' flags kept out."""
    hands, bad = _parallel_hands(chunk.window, stokes), chunk.flag
    if not is_sound:
        bad = bad | (
            packing.unusable(chunk) & packing.used_correlations(chunk.window.correlations, stokes)[:, None, None]
        )
    present, variance = np.zeros(bad.shape[1:], np.int8, "F"), np.zeros(bad.shape[1:], order="F")
    for hand in hands:
        present += ~bad[hand]
        with np.errstate(all="ignore"):
            np.add(variance, 1 / chunk.stored_weight[hand], out=variance, where=~bad[hand])
    imaged = present > 0 if stokes == "pseudoI" else (present > 0) & ~functools.reduce(np.logical_or, bad)
    weight = np.divide(present**2, variance, out=np.zeros_like(variance), where=imaged)
    return weight, int(np.count_nonzero(present) - np.count_nonzero(imaged))


def _mean_of_hands(chunk: Chunk, hands: list[int], channel: Array, row: Array) -> Array:
    """Of the hands that are usable, at these places."""
    data, weight, flag = (
        np.stack([cube[hand][channel, row] for hand in hands]) for cube in (chunk.data, chunk.weight, chunk.flag)
    )
    good = ~flag & np.isfinite(data) & np.isfinite(weight) & (weight > 0)
    return np.where(good, data, 0).sum(axis=0) / np.maximum(good.sum(axis=0), 1)


def _picked(chunk: Chunk, stokes: str, weight: Array, channel: Array, row: Array) -> Visibilities:
    hands = _parallel_hands(chunk.window, stokes)
    vis = _mean_of_hands(chunk, hands, channel, row) if hands else np.zeros(0, complex)
    return dataclasses.replace(chunk.at(channel, row), vis=vis, weight=weight[channel, row])


def _checksum(chunk: Chunk, weight: Array, stokes: str, checksum: Checksum) -> Checksum:
    """Records of format version 1 hold it, so its bytes and their order must stay."""
    for correlation in np.flatnonzero(packing.used_correlations(chunk.window.correlations, stokes)):
        with np.errstate(all="ignore"):
            data = chunk.data[correlation].astype(np.complex64)
        data[weight <= 0] = 0
        checksum = checksum.extended(np.ascontiguousarray(data).tobytes())
    for array in (weight, chunk.uvw, chunk.window.frequencies):
        checksum = checksum.extended(np.ascontiguousarray(array).tobytes())
    return checksum


def _extreme_places(chunk: Chunk, weight: Array) -> tuple[Array, Array]:
    """The channels and rows of the shortest and the longest baseline."""
    with np.errstate(all="ignore"):
        squares = np.outer(chunk.uvw[0] ** 2 + chunk.uvw[1] ** 2, chunk.window.frequencies**2)
    used = np.flatnonzero(weight.T)
    rows, channels = np.unravel_index(used[_shortest_and_longest(squares.ravel()[used])], squares.shape)
    return channels, rows


def _shortest_and_longest(length: Array) -> Array:
    return np.array([np.where(length > 0, length, np.inf).argmin(), length.argmax()])


class _Reservoir:
    """Keeps the visibilities that drew the lowest random numbers, which makes an even sample of any stream."""

    def __init__(self) -> None:
        self.threshold = 1.0  # no draw above it can be kept
        self._pieces = [Visibilities.of(np.zeros(0))]
        self._draws = [np.zeros(0)]

    @property
    def kept(self) -> Visibilities:
        self._trim()
        return self._pieces[0]

    @property
    def draws(self) -> Array:
        self._trim()
        return self._draws[0]

    def add(self, new: Visibilities, draws: Array) -> None:
        self._pieces.append(new)
        self._draws.append(draws)
        if sum(map(len, self._draws)) > 2 * SAMPLE_SIZE:
            self._trim()

    def _trim(self) -> None:
        if len(self._draws) > 1:
            draws = np.concatenate(self._draws)
            highest = np.partition(draws, SAMPLE_SIZE - 1)[SAMPLE_SIZE - 1] if len(draws) > SAMPLE_SIZE else 1.0
            is_kept = draws < highest
            is_kept[np.flatnonzero(draws == highest)[: SAMPLE_SIZE - is_kept.sum()]] = True  # the earliest of equals
            lowest = np.flatnonzero(is_kept)
            self._pieces, self._draws = [Visibilities.join(self._pieces).take(lowest)], [draws[lowest]]
            self.threshold = float(draws[lowest].max()) if len(lowest) == SAMPLE_SIZE else 1.0

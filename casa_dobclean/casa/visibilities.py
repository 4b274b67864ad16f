"""Read the selected visibilities, a bounded number at a time."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from casa_dobclean.casa.images import is_table
from casa_dobclean.casa.tools import casatools, closing, open_table, reason
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.grid import Direction
from casa_dobclean.core.parameters import Selection
from casa_dobclean.core.units import LIGHT_SPEED
from casa_dobclean.core.visibilities import Visibilities
from casa_dobclean.errors import DobcleanError

CHUNK_SAMPLES = 2**18
CHUNK_ROWS = 2**16
PROBED_ROWS = 64  # to find out whether a column is empty
CORRELATIONS = dict(enumerate(["I", "Q", "U", "V", "RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY"], start=1))
FRAMES = ("REST", "LSRK", "LSRD", "BARY", "GEO", "TOPO", "GALACTO", "LGROUP", "CMB")
SELECTION_KEYS = {"timerange": "time", "uvrange": "uvdist", "antenna": "baseline", "intent": "scanintent"}


@dataclass(frozen=True, eq=False)
class SpectralWindow:
    """The selected channels of one spectral window of one MeasurementSet."""

    dataset: int  # position in `vis`
    number: int
    channels: Array
    frequencies: Array  # Hz
    channel_width: float
    frame: str
    correlations: tuple[str, ...]


STOKES: dict[str, tuple[dict[str, complex], ...]] = {  # for circular and for linear feeds
    "Q": ({"RL": 0.5, "LR": 0.5}, {"XX": 0.5, "YY": -0.5}),
    "U": ({"RL": -0.5j, "LR": 0.5j}, {"XY": 0.5, "YX": 0.5}),
    "V": ({"RR": 0.5, "LL": -0.5}, {"XY": -0.5j, "YX": 0.5j}),
}


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some cross-correlation rows of one window, just as they are stored."""

    window: SpectralWindow
    data: Array  # [correlation, channel, row]
    weight: Array  # the same
    flag: Array  # the same, with FLAG_ROW folded in
    uvw: Array  # [3, row] metres
    antenna1: Array
    antenna2: Array
    time: Array
    field: Array

    @property
    def stored_weight(self) -> Array:
        """The same with one channel, if all have one weight."""
        return self.weight[:, :1] if self.weight.strides[1] == 0 else self.weight

    def at(self, channel: Array, row: Array) -> Visibilities:
        """Those places, with values and weights of 0."""
        frequency, window = self.window.frequencies[channel], self.window
        u, v, w = self.uvw[:, row] * (frequency / LIGHT_SPEED)
        by_row = {"first": self.antenna1, "second": self.antenna2, "time": self.time, "field": self.field}
        origin = {"window": np.full(len(row), window.number), "dataset": np.full(len(row), window.dataset)}
        return Visibilities.of(u, v=v, w=w, frequency=frequency, **origin, **{k: c[row] for k, c in by_row.items()})

    def as_stokes(self, name: str) -> Chunk:
        """With Q, U or V in every correlation, flagged where one that it needs is."""
        names = self.window.correlations
        shares = next((each for each in STOKES[name] if set(each) <= set(names)), {})
        data = sum((share * self.data[names.index(hand)] for hand, share in shares.items()), 0 * self.data[0])
        flag = self.flag[[names.index(hand) for hand in shares]].any(axis=0) | (not shares)
        return dataclasses.replace(self, data=np.broadcast_to(data, self.data.shape), flag=self.flag | flag)

    def rows(self, which: Array) -> Chunk:
        weight = np.broadcast_to(self.stored_weight[..., which], (data := self.data[..., which]).shape)
        rest = (self.flag, self.uvw, self.antenna1, self.antenna2, self.time, self.field)
        return Chunk(self.window, data, weight, *(column[..., which] for column in rest))


@dataclass(frozen=True, eq=False)
class RowRange:
    """Consecutive chunks of one data set."""

    dataset: int
    rows: Array | range  # whole blocks of CHUNK_ROWS, but for the data set's last
    span: range  # among `rows`: it has the chunks that start there
    channels: Array  # as `select` gives them
    total_rows: int  # selected, in all the data sets


def row_ranges(selection: Selection, count: int = 1) -> list[RowRange]:
    """`count` equal ones of each data set. However many, together they give the same chunks in the same order."""
    chosen = [select(selection, dataset) for dataset in range(len(selection.vis))]
    total, found = sum(len(rows) for rows, _ in chosen), []
    for dataset, (rows, channels) in enumerate(chosen):
        for start, stop in itertools.pairwise(len(rows) * end // count for end in range(count + 1)):
            first, last = start - start % CHUNK_ROWS, stop + -stop % CHUNK_ROWS
            found.append(RowRange(dataset, rows[first:last], range(start - first, stop - first), channels, total))
    return found


def read_chunks(selection: Selection) -> Iterator[Chunk]:
    for stretch in row_ranges(selection):
        yield from read_range(selection, stretch)


def read_range(selection: Selection, stretch: RowRange) -> Iterator[Chunk]:
    vis = selection.vis[stretch.dataset]
    window = functools.cache(lambda number: describe_window(vis, stretch.dataset, number, stretch.channels))
    try:
        with open_table(vis) as table:
            column = data_column(table, selection.datacolumn)
            for place, description, numbers in _numbered_groups(table, stretch.rows, False):
                if place in stretch.span:
                    with closing(table.selectrows(numbers.tolist())) as view:
                        yield read_chunk(view, window(description), column)
    except RuntimeError as error:
        raise damaged(vis, error) from None


def select(selection: Selection, dataset: int) -> tuple[Array | range, Array]:
    """The selected rows, and the selected channels as rows of (window, first, last, step)."""
    vis = selection.vis[dataset]
    given = {name: text for name, text in selection.of(dataset).items() if text}
    with closing(casatools.ms()) as ms:
        try:
            ms.open(vis)
        except RuntimeError as error:
            raise damaged(vis, error) from None
        if not given:
            return range(ms.nrow()), np.zeros((0, 4), int)
        try:
            ms.msselect({SELECTION_KEYS.get(name, name): text for name, text in given.items()})
            if not ms.nrow(True):
                raise RuntimeError("no row matches")
            rows = range(ms.nrow()) if ms.nrow(True) == ms.nrow() else own_rows(vis, ms.range(["rows"])["rows"])
            return rows, ms.msselectedindices()["channel"].reshape(-1, 4)
        except RuntimeError as error:
            asked = ", ".join(f"{name}={text!r}" for name, text in given.items())
            cure = "Check it against listobs"
            raise DobcleanError(f"{asked} selects no data in {vis} ({reason(error)}). {cure}") from None


def own_rows(vis: str, rows: Array) -> Array:
    """CASA numbers the rows of a reference table as its parent does."""
    if not is_reference(vis):
        return np.atleast_1d(rows)
    with open_table(vis) as table:
        return np.flatnonzero(np.isin(table.rownumbers(), rows))


def without_strides(selection: Selection, dataset: int) -> str:
    """The text of `spw`, with a stride such as '0:0~6^2', which CASA's gridder ignores, written out as '0:0;2;4;6'."""
    if "^" not in selection.spw[dataset]:
        return selection.spw[dataset]
    chosen: dict[int, set[int]] = {}
    for window, first, last, step in select(selection, dataset)[1].tolist():
        chosen.setdefault(window, set()).update(range(first, last + 1, max(step, 1)))
    return ",".join(channel_text(window, np.array(sorted(channels))) for window, channels in chosen.items())


def channel_text(window: int, channels: Array) -> str:
    runs = np.split(channels, np.flatnonzero(np.diff(channels) > 1) + 1)
    return f"{window}:" + ";".join(f"{run[0]}~{run[-1]}" for run in runs)


def is_reference(vis: str) -> bool:
    """Whether it holds only the numbers of rows in another MeasurementSet, whose subtables it shares."""
    return not Path(vis, "SPECTRAL_WINDOW").exists()


def subtable_path(vis: str, name: str) -> Path:
    if not is_reference(vis):
        return Path(vis, name)
    with open_table(vis) as table:
        return Path(table.getkeyword(name).removeprefix("Table: "))


def open_subtable(vis: str, name: str) -> AbstractContextManager[Any]:
    return open_table(subtable_path(vis, name))


def is_measurement_set(path: str) -> bool:
    try:
        return is_table(path) and is_table(subtable_path(path, "SPECTRAL_WINDOW"))
    except (RuntimeError, AttributeError):
        return False


def damaged(vis: str, error: BaseException) -> DobcleanError:
    return DobcleanError(f"vis={vis!r} is damaged or is no MeasurementSet ({reason(error)}). Copy or import it again")


def data_column(table: Any, datacolumn: str) -> str:
    return "CORRECTED_DATA" if datacolumn == "corrected" and "CORRECTED_DATA" in table.colnames() else "DATA"


def has_weight_spectrum(table: Any) -> bool:
    """In the first row, by which CASA judges them all."""
    return "WEIGHT_SPECTRUM" in table.colnames() and table.nrows() > 0 and table.iscelldefined("WEIGHT_SPECTRUM", 0)


def filled_share(table: Any, column: str) -> float:
    """Of the rows: exactly 1 only if it is all of them. The definition lets any cell of an array column be empty."""
    if column not in table.colnames() or not (rows := table.nrows()):
        return 0.0
    probed = np.unique(np.linspace(0, rows - 1, PROBED_ROWS, dtype=int)).tolist()
    share = sum(table.iscelldefined(column, row) for row in probed) / len(probed)
    try:
        for start in range(0, rows if share == 1 else 0, CHUNK_ROWS):
            table.getcolshapestring(column, start, min(CHUNK_ROWS, rows - start))
    except RuntimeError:  # at an empty cell
        return 1 - 1 / PROBED_ROWS
    return float(share)


def misdirected_windows(vis: str) -> list[int]:
    """Those whose CHAN_WIDTH has the other sign than their step in frequency. CASA grids no cubedata from them."""
    with open_subtable(vis, "SPECTRAL_WINDOW") as table:
        cells = [(table.getcell("CHAN_FREQ", row), table.getcell("CHAN_WIDTH", row)) for row in range(table.nrows())]
    return [row for row, (frequency, width) in enumerate(cells) if (frequency[-1] - frequency[0]) * width[0] < 0]


def redirect_windows(vis: str) -> None:
    """Only for a MeasurementSet of our own."""
    rows = misdirected_windows(vis)
    with open_table(subtable_path(vis, "SPECTRAL_WINDOW"), writable=True) as table:
        for row in rows:
            table.putcell("CHAN_WIDTH", row, -table.getcell("CHAN_WIDTH", row))


def field_directions(vis: str, fields: list[int]) -> dict[int, Direction]:
    with closing(casatools.ms()) as ms:
        ms.open(vis)
        measures = {field: ms.getfielddirmeas("PHASE_DIR", field) for field in fields}
    if not all(isinstance(measure, dict) for measure in measures.values()):  # CASA logs the fault and goes on
        raise damaged(vis, RuntimeError("its FIELD table cannot be read"))
    return {field: Direction.of(measure) for field, measure in measures.items()}


def field_count(vis: str) -> int:
    with open_subtable(vis, "FIELD") as table:
        return table.nrows()


def field_name(vis: str, field: int) -> str:
    """Its number, with its name."""
    with open_subtable(vis, "FIELD") as table:
        return f"{field} ({table.getcell('NAME', field)!r})"


def smallest_dish(vis: str) -> float:
    """In metres; 0 if the data do not say."""
    with open_subtable(vis, "ANTENNA") as table:
        diameters = table.getcol("DISH_DIAMETER")
    return float(min(diameters[diameters > 1], default=0))


def first_time(vis: str) -> float:
    with open_table(vis) as table:
        starts = range(0, table.nrows(), CHUNK_ROWS)
        return min((float(table.getcol("TIME", start, CHUNK_ROWS).min()) for start in starts), default=0.0)


def row_groups(
    table: Any, rows: Array | range, autocorrelations: bool = False
) -> Generator[tuple[int, Any], None, None]:
    """Views of few enough rows to hold in memory, each with one data description."""
    for _, description, numbers in _numbered_groups(table, rows, autocorrelations):
        with closing(table.selectrows(numbers.tolist())) as view:
            yield description, view


def _numbered_groups(table: Any, rows: Array | range, autocorrelations: bool) -> Iterator[tuple[int, int, Array]]:
    """Where each would start if the groups of a block lay in turn, its data description, and its rows."""
    for start in range(0, len(rows), CHUNK_ROWS):
        numbers = np.asarray(rows[start : start + CHUNK_ROWS])
        with closing(table.selectrows(numbers.tolist())) as view:
            wanted = (view.getcol("ANTENNA1") != view.getcol("ANTENNA2")) | autocorrelations
            descriptions = view.getcol("DATA_DESC_ID")
        for description in np.unique(descriptions[wanted]):
            alike = numbers[wanted & (descriptions == description)]
            step = max(1, CHUNK_SAMPLES // table.getcell("FLAG", int(alike[0])).size)
            for first in range(0, len(alike), step):
                yield start + first, int(description), alike[first : first + step]
            start += len(alike)


def correlation_setups(vis: str) -> list[tuple[str, ...]]:
    with open_subtable(vis, "POLARIZATION") as table:
        codes = [table.getcell("CORR_TYPE", row) for row in range(table.nrows())]
    return [tuple(CORRELATIONS.get(code, "?") for code in setup) for setup in codes]


def selected_windows(selection: Selection, dataset: int) -> list[SpectralWindow]:
    vis, (rows, channels) = selection.vis[dataset], select(selection, dataset)
    with open_table(vis) as table:
        descriptions = {description for _, description, _ in _numbered_groups(table, rows, False)}
    return [describe_window(vis, dataset, description, channels) for description in sorted(descriptions)]


def window_text(vis: str, window: SpectralWindow) -> str:
    """As `spw` selects it."""
    with open_subtable(vis, "SPECTRAL_WINDOW") as table:
        is_whole = len(window.channels) == table.getcell("NUM_CHAN", window.number)
    return str(window.number) if is_whole else channel_text(window.number, window.channels)


def describe_window(vis: str, dataset: int, description: int, selected: Array) -> SpectralWindow:
    with open_subtable(vis, "DATA_DESCRIPTION") as table:
        number, setup = (table.getcell(name, description) for name in ("SPECTRAL_WINDOW_ID", "POLARIZATION_ID"))
    correlations = correlation_setups(vis)[setup]
    with open_subtable(vis, "SPECTRAL_WINDOW") as table:
        frequencies, widths, frame = (table.getcell(n, number) for n in ("CHAN_FREQ", "CHAN_WIDTH", "MEAS_FREQ_REF"))
    spans = [np.arange(first, last + 1, max(step, 1)) for window, first, last, step in selected if window == number]
    channels = np.unique(np.concatenate(spans)) if spans else np.arange(len(frequencies))
    name = FRAMES[frame] if 0 <= frame < len(FRAMES) else "Undefined"
    return SpectralWindow(
        dataset, number, channels, frequencies[channels], float(abs(widths).mean()), name, correlations
    )


def read_chunk(view: Any, window: SpectralWindow, column: str) -> Chunk:
    first, last = int(window.channels[0]), int(window.channels[-1])

    def by_channel(name: str) -> Array:
        values = view.getcolslice(name, [0, first], [len(window.correlations) - 1, last], [1, 1])
        return values if len(window.channels) == values.shape[1] else values[:, window.channels - first]

    data = by_channel(column)
    if (filled := filled_share(view, "WEIGHT_SPECTRUM")) == 1:
        weight = by_channel("WEIGHT_SPECTRUM")
    elif filled:
        weight = np.stack([_row_weights(view, row, window) for row in range(view.nrows())], axis=-1)
    else:
        weight = view.getcol("WEIGHT")[:, None]
    flag = by_channel("FLAG") | view.getcol("FLAG_ROW")
    rest = (view.getcol(name) for name in ("UVW", "ANTENNA1", "ANTENNA2", "TIME", "FIELD_ID"))
    return Chunk(window, data, np.broadcast_to(weight, data.shape), flag, *rest)


def _row_weights(view: Any, row: int, window: SpectralWindow) -> Array:
    if view.iscelldefined("WEIGHT_SPECTRUM", row):
        return view.getcell("WEIGHT_SPECTRUM", row)[:, window.channels]
    return np.repeat(view.getcell("WEIGHT", row)[:, None], len(window.channels), axis=1)

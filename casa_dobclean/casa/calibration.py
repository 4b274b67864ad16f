"""Calibrated copies of MeasurementSets, and CASA's gain tables."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from casa_dobclean.calibrate.calibration import Calibration
from casa_dobclean.calibrate.gains import StationGains
from casa_dobclean.casa import packing, subsets, visibilities
from casa_dobclean.casa.tools import casatools, closing, open_table, plain_name
from casa_dobclean.core.arrays import TOTAL_INTENSITY, Array
from casa_dobclean.core.parameters import Selection

NO_WEIGHT = 1e-3  # a row that keeps less is flagged, or uniform weights would raise it again
ABSURD = 100.0  # times the other hand's weight


def write_calibrated_copy(
    selection: Selection, dataset: int, path: str, calibration: Calibration, is_bare: bool
) -> None:
    """The selected rows, with the imaged column and its weights calibrated. If it `is_bare`, it holds little else."""
    vis, numbers = selection.vis[dataset], visibilities.select(selection, dataset)[0]
    if is_bare:
        packing.write_packed_copy(vis, selection.datacolumn, numbers, path, packing.Packing())
    else:
        subsets.copy_rows(vis, numbers, path)
    with open_table(path, writable=True) as table:
        column = visibilities.data_column(table, selection.datacolumn)
        names = ["WEIGHT"] + ["WEIGHT_SPECTRUM"] * visibilities.has_weight_spectrum(table)
        for description, view in visibilities.row_groups(table, range(table.nrows())):
            window = visibilities.describe_window(path, dataset, description, np.zeros((0, 4), int))
            time, first, second = map(view.getcol, ("TIME", "ANTENNA1", "ANTENNA2"))
            gains, factors = calibration.on_rows(window.correlations, window.number, time, first, second)
            data = view.getcol(column) / gains[:, None]
            if len(calibration.variation.times):
                varying = calibration.variation.visibilities(
                    time, view.getcol("FIELD_ID"), view.getcol("UVW"), window.frequencies
                )
                data[np.isin(window.correlations, TOTAL_INTENSITY)] -= varying
            view.putcol(column, data)
            view.putcol("FLAG", view.getcol("FLAG") | (factors < NO_WEIGHT))
            scale = abs(gains) ** 2 * factors.clip(NO_WEIGHT)
            for name in names:
                weight = sound_weights(view.getcol(name))
                view.putcol(name, weight * (scale if weight.ndim == 2 else scale[:, None]))


def blank_cross_hands(path: str, datacolumn: str) -> None:
    """In a scratch copy. CASA drops a sample if any correlation is flagged, so they become unflagged zeros."""
    with open_table(path, writable=True) as table:
        column = visibilities.data_column(table, datacolumn)
        names = [column, "FLAG", "WEIGHT"] + ["WEIGHT_SPECTRUM"] * visibilities.has_weight_spectrum(table)
        for description, view in visibilities.row_groups(table, range(table.nrows())):
            correlations = visibilities.describe_window(path, 0, description, np.zeros((0, 4), int)).correlations
            is_cross = np.isin(correlations, packing.CROSS_HANDS)
            for name in names:
                values = view.getcol(name)
                values[is_cross] = 0 if name in (column, "FLAG") else values[np.flatnonzero(~is_cross)[-1]]
                view.putcol(name, values)


def subtract(selection: Selection, parts: Iterator[Array]) -> None:
    """From the selected data, one array [correlation, channel, row] for each of their chunks."""
    for dataset, vis in enumerate(selection.vis):
        rows, channels = visibilities.select(selection, dataset)
        with open_table(vis, writable=True) as table:
            column = visibilities.data_column(table, selection.datacolumn)
            for description, view in visibilities.row_groups(table, rows):
                part, data = next(parts), view.getcol(column)
                data[:, visibilities.describe_window(vis, dataset, description, channels).channels] -= part
                view.putcol(column, data)
    next(parts, None)  # so that their source closes


def write_gain_table(vis: str, path: Path, gains: StationGains) -> None:
    _write_table(vis, str(path), gains, np.exp(gains.log_amplitude + 1j * gains.phase))


def sound_weights(weight: Array) -> Array:
    """[correlation, ...]. The mean of two hands is no better than the worse, whatever weight the other claims."""
    lightest = np.minimum(weight[0], weight[-1])
    return np.where((weight > ABSURD * lightest) & (lightest > 0), lightest, weight)


def row_name(selection: Selection, dataset: int, window: int, time: float, first: int, second: int) -> str:
    """In the words of flagdata."""
    names = subsets.station_names(selection.vis[dataset])
    when = casatools.quanta().time({"value": time, "unit": "s"}, form="ymd")[0]
    return f"{names[first]}&{names[second]} in spw {window} at {when}" + f" of vis[{dataset}]" * (
        len(selection.vis) > 1
    )


def write_copy_for_model(selection: Selection, dataset: int, rows: Array | range, path: str) -> None:
    """With a model of 0. CASA fills a new one with 1 Jy, and leaves it so wherever the image predicts nothing."""
    subsets.copy_rows(selection.vis[dataset], rows, path)
    with _calibrater(path, addmodel=True):
        pass
    with open_table(path, writable=True) as table:
        for _, view in visibilities.row_groups(table, range(table.nrows())):
            view.putcol("MODEL_DATA", np.zeros(view.getcol("FLAG").shape, np.complex64))


def scans(vis: str) -> tuple[Array, Array]:
    """Each distinct time, in order, and a number for its scan and observation."""
    found = []
    with open_table(vis) as table:
        for start in range(0, table.nrows(), visibilities.CHUNK_ROWS):
            names = ("TIME", "SCAN_NUMBER", "OBSERVATION_ID")
            time, scan, observation = (table.getcol(name, start, visibilities.CHUNK_ROWS) for name in names)
            times, first = np.unique(time, return_index=True)
            found.append((times, (scan + (observation.astype(int) << 20))[first]))
    times, first = np.unique(np.concatenate([times for times, _ in found]), return_index=True)
    return times, np.concatenate([scan for _, scan in found])[first]


def write_selfcal_copy(
    selection: Selection, dataset: int, path: str, gains: StationGains, folder: Path, ending: str
) -> list[str]:
    """The selected rows, with the input in DATA and CASA's calibration of it in CORRECTED_DATA.

    The tables that CASA applies are left in `folder`, and their names, which have that `ending`, are returned.
    """
    subsets.copy_rows(selection.vis[dataset], visibilities.select(selection, dataset)[0], path)
    with open_table(path, writable=True) as table:
        _rebase(table, visibilities.data_column(table, selection.datacolumn))
    tables = []
    if gains.phase.any() or gains.log_amplitude.any():
        for name, logs in (("phase", 1j * gains.phase), ("amplitude", gains.log_amplitude)):
            if name == "phase" or logs.any():
                tables.append(name + ending)
                _write_table(path, str(folder / tables[-1]), gains, np.exp(logs))
    apply_tables(path, folder, tables)
    return tables


def apply_tables(vis: str, folder: Path, tables: list[str]) -> None:
    """To DATA, giving CORRECTED_DATA and its weights."""
    with _calibrater(vis, addcorr=True) as calibrater, plain_name(folder) as place:
        for name in tables:
            calibrater.setapply(table=str(place / name), interp="nearest", calwt=name.endswith(".gcal"))
        if tables:
            calibrater.correct("calflag")


def write_jones_table(vis: str, path: Path, times: Array, jones: dict[int, Array]) -> None:
    """A J table of matrices [station, time, 2, 2] for each window. Other windows are left as they are."""
    windows = sorted(jones)
    values = np.concatenate(
        [jones[window].reshape(*jones[window].shape[:2], 4).transpose(1, 2, 0) for window in windows]
    )
    none = np.zeros((len(values), 2, values.shape[2]))
    moments = StationGains(np.repeat(windows, len(times)), np.tile(times, len(windows)), none, none, none[:, 0] > 0)
    _write_table(vis, str(path), moments, values)


def mounts(vis: str) -> tuple[Array, list[str], Array]:
    """The stations' geocentric positions [3, station], their kinds of mount, and their first receptors' angles."""
    with visibilities.open_subtable(vis, "ANTENNA") as antennas, visibilities.open_subtable(vis, "FEED") as feeds:
        angles = np.zeros(antennas.nrows())
        for row in range(feeds.nrows()):
            angles[feeds.getcell("ANTENNA_ID", row)] = feeds.getcell("RECEPTOR_ANGLE", row)[0]
        return antennas.getcol("POSITION"), antennas.getcol("MOUNT").tolist(), angles


def write_uvfits(vis: str, path: Path) -> bool:
    """Of CORRECTED_DATA, with the windows as IFs. False if UVFITS cannot hold them, as when their widths differ."""
    with plain_name(Path(vis).parent) as source, plain_name(path.parent) as folder, closing(casatools.ms()) as ms:
        ms.open(str(source / Path(vis).name))
        try:
            options = {"multisource": False, "combinespw": True, "padwithflags": True, "writestation": False}
            return bool(ms.tofits(str(folder / path.name), column="corrected", **options))
        except RuntimeError:
            path.unlink(missing_ok=True)
            return False


@contextlib.contextmanager
def _calibrater(vis: str, addcorr: bool = False, addmodel: bool = False) -> Iterator[Any]:
    with plain_name(Path(vis).parent) as folder, closing(casatools.calibrater()) as calibrater:
        calibrater.open(str(folder / Path(vis).name), compress=False, addcorr=addcorr, addmodel=addmodel)
        yield calibrater


def _write_table(vis: str, path: str, gains: StationGains, values: Array) -> None:
    """For interp='nearest': a G table of `values` [moment, hand, station], or a J table of [moment, 4, station].

    A gain that lasts is written at its first and its last time, so every row takes its own interval's solution.
    """
    with _calibrater(vis) as calibrater, plain_name(Path(path).parent) as folder:
        calibrater.createcaltable(
            str(folder / Path(path).name), "Complex", "G Jones" if values.shape[1] == 2 else "J Jones", True
        )
    with open_table(path, writable=True) as table:
        table.removerows(list(range(table.nrows())))
        columns = _table_columns(vis, gains, values)
        table.addrows(len(columns["TIME"]))
        for name, column in columns.items():
            table.putcol(name, column)


def _table_columns(vis: str, gains: StationGains, values: Array) -> dict[str, Array]:
    """Every station of every window has rows, since CASA refuses or flags the data of those that have none."""
    with (
        visibilities.open_subtable(vis, "ANTENNA") as antennas,
        visibilities.open_subtable(vis, "SPECTRAL_WINDOW") as windows,
    ):
        stations, idle = antennas.nrows(), np.setdiff1d(np.arange(windows.nrows()), gains.window)
    window, time = np.r_[gains.window, idle], np.r_[gains.time, np.full(len(idle), gains.time[0])]
    lacking = stations - values.shape[2]
    unit = np.array([1, 1] if values.shape[1] == 2 else [1, 0, 0, 1])[:, None]
    values = (np.pad(values - unit, ((0, len(idle)), (0, 0), (0, lacking))) + unit).astype(np.complex64)
    flagged = np.pad(gains.flagged, ((0, len(idle)), (0, lacking)))
    changes = (values[1:] != values[:-1]).any(axis=1) | (flagged[1:] != flagged[:-1]) | (np.diff(window) != 0)[:, None]
    changes = np.pad(changes, ((1, 1), (0, 0)), constant_values=True)
    moment, station = np.nonzero(changes[1:] | changes[:-1])
    order = np.lexsort((station, window[moment], time[moment]))
    moment, station = moment[order], station[order]
    cells, none = (len(unit), 1, len(moment)), np.full(len(moment), -1)
    with open_table(vis) as table:
        field = table.getcell("FIELD_ID", 0)
    return {
        "TIME": time[moment],
        "FIELD_ID": np.full(len(moment), field),
        "SPECTRAL_WINDOW_ID": window[moment],
        "ANTENNA1": station,
        "ANTENNA2": none,
        "INTERVAL": np.zeros(len(moment)),
        "SCAN_NUMBER": none,
        "OBSERVATION_ID": np.zeros(len(moment), int),
        "CPARAM": values[moment, :, station].T.reshape(cells),
        "PARAMERR": np.zeros(cells),
        "SNR": np.ones(cells),
        "FLAG": np.broadcast_to(flagged[moment, station], cells).copy(),
    }


def read_gains(folder: Path) -> tuple[list[str], Array, Array]:
    """Station, time and gain of the first hand for each solution: the product of the folder's tables."""
    names: list[str] = []
    times, gains = [np.zeros(0)], [np.zeros(0, complex)]
    for suffix in sorted({path.name.partition(".")[2] for path in folder.glob("*.gcal")}):
        tables = [
            _solutions(path) for path in sorted(folder.glob(f"*.{suffix}")) if path.name.partition(".")[2] == suffix
        ]
        finest, *others = sorted(tables, key=lambda table: -len(table[0]))
        station, track, time, gain = finest
        for _, other_track, other_time, other_gain in others:
            for key in np.intersect1d(track, other_track):
                here, there = track == key, other_track == key
                edges = (other_time[there][1:] + other_time[there][:-1]) / 2
                gain[here] *= other_gain[there][np.searchsorted(edges, time[here])]
        names += station.tolist()
        times.append(time)
        gains.append(gain)
    return names, np.concatenate(times), np.concatenate(gains)


def _solutions(path: Path) -> tuple[Array, Array, Array, Array]:
    """In order of time: station name, a number for each station and window, time and gain."""
    names = np.array(subsets.station_names(str(path)))
    with open_table(path) as table:
        antenna, window, time = (table.getcol(name) for name in ("ANTENNA1", "SPECTRAL_WINDOW_ID", "TIME"))
        gain, flag = (table.getcol(name)[0, 0] for name in ("CPARAM", "FLAG"))
    rows = np.flatnonzero(~flag)
    rows = rows[np.argsort(time[rows], kind="stable")]
    return names[antenna[rows]], (window * len(names) + antenna)[rows], time[rows], gain[rows]


def _rebase(table: Any, column: str) -> None:
    """Make the imaged column the raw data. CASA starts its weights afresh from SIGMA, so that must match."""
    spectral = visibilities.has_weight_spectrum(table)
    unwanted = ["MODEL_DATA", "SIGMA_SPECTRUM"] + ["WEIGHT_SPECTRUM"] * (not spectral)
    if present := [name for name in unwanted if name in table.colnames()]:
        table.removecols(present)
    if spectral:
        cells = {"valueType": "float", "ndim": 2, "option": 0, "maxlen": 0, "comment": ""}
        table.addcols({"SIGMA_SPECTRUM": cells | {"dataManagerGroup": "SelfcalSigma", "dataManagerType": ""}})
    for _, view in visibilities.row_groups(table, range(table.nrows())):
        view.putcol("DATA", view.getcol(column))
        for suffix in ("", "_SPECTRUM")[: 1 + spectral]:
            weight = np.nan_to_num(view.getcol("WEIGHT" + suffix), posinf=0)
            view.putcol("SIGMA" + suffix, np.where(weight > 0, weight.clip(1e-30) ** -0.5, -1.0))
    if spectral:
        _fill_autocorrelations(table)
    if "CORRECTED_DATA" in table.colnames():
        table.removecols(["CORRECTED_DATA"])


def _fill_autocorrelations(table: Any) -> None:
    """They are never imaged, but applycal reads every cell."""
    for row in np.flatnonzero(table.getcol("ANTENNA1") == table.getcol("ANTENNA2")).tolist():
        table.putcell("SIGMA_SPECTRUM", row, np.ones(table.getcell("FLAG", row).shape))

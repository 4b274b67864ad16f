"""A copy of a MeasurementSet, what its gains are solved from, and CASA's gain tables on it."""

from __future__ import annotations

import contextlib
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from casa_dobclean.calibrate.gains import GainSums, StationGains
from casa_dobclean.casa import subsets, visibilities
from casa_dobclean.casa.tools import casatools, closing, open_table
from casa_dobclean.core.arrays import TOTAL_INTENSITY, Array
from casa_dobclean.core.parameters import Selection
from casa_dobclean.core.units import LIGHT_SPEED

FLAGS_AT_START = "before_selfcal"


class Copy:
    """The selected rows of one MeasurementSet. DATA keeps the input, and CORRECTED_DATA takes the calibration."""

    def __init__(self, selection: Selection, dataset: int, path: str) -> None:
        self.path, self._dataset = path, dataset
        rows, self._channels = visibilities.select(selection, dataset)
        subsets.copy_rows(selection.vis[dataset], rows, path)
        with open_table(path, writable=True) as table:
            _rebase(table, visibilities.data_column(table, selection.datacolumn))
        with self._flagger() as flagger:
            flagger.saveflagversion(FLAGS_AT_START, "", "replace")
        self._is_calibrated = self._has_new_flags = False

    def clear_model(self) -> None:
        """CASA fills a new model with 1 Jy, and leaves it so wherever the image predicts nothing."""
        self._restore_flags()
        with closing(casatools.calibrater()) as calibrater:
            calibrater.open(self.path, compress=False, addcorr=False, addmodel=True)
        with open_table(self.path, writable=True) as table:
            for _, view in visibilities.row_groups(table, range(table.nrows())):
                view.putcol("MODEL_DATA", np.zeros(view.getcol("FLAG").shape, np.complex64))

    def sums(self, site_limit: float = 0.0, site_flux: float = 0.0) -> GainSums:
        """DATA against MODEL_DATA. Baselines shorter than `site_limit` wavelengths see `site_flux` instead."""
        pieces = []
        with open_table(self.path) as table:
            sigmas = "SIGMA_SPECTRUM" if visibilities.has_weight_spectrum(table) else "SIGMA"
            for description, view in visibilities.row_groups(table, range(table.nrows())):
                window = visibilities.describe_window(self.path, self._dataset, description, self._channels)
                hands = [place for place, name in enumerate(window.correlations) if name in TOTAL_INTENSITY]
                data, model, flag, sigma = (
                    (cube[hands][:, window.channels] if cube.ndim == 3 else cube[hands][:, None])
                    for cube in map(view.getcol, ("DATA", "MODEL_DATA", "FLAG", sigmas))
                )
                distance = np.hypot(*view.getcol("UVW")[:2]) * window.frequencies.mean() / LIGHT_SPEED
                model = np.where(distance < site_limit, site_flux, model)
                good = ~(flag | view.getcol("FLAG_ROW")) & (sigma > 0) & np.isfinite(data)
                data, weight = np.where(good, data, 0), np.where(good & (model != 0), sigma.clip(1e-15) ** -2.0, 0)
                hand, row = np.nonzero(good.any(axis=1))
                products = (weight * data * model.conj(), weight * abs(model) ** 2, weight * abs(data) ** 2, weight > 0)
                names = ("ANTENNA1", "ANTENNA2", "TIME", "SCAN_NUMBER", "OBSERVATION_ID", "FIELD_ID")
                first, second, time, scan, observation, field = (view.getcol(name)[row] for name in names)
                cross, power, square, count = (product.sum(axis=1)[hand, row] for product in products)
                labels = first, second, hand, np.full(len(row), window.number), time, scan + (observation << 20), field
                pieces.append(GainSums(cross, power, square, count, *labels))
        return GainSums.join(pieces)

    def write_table(self, path: str, gains: StationGains, values: Array) -> None:
        """A G table of `values` [moment, hand, station], for interp='nearest'.

        A gain that lasts is written at its first and its last time, so every row takes its own interval's solution.
        """
        with closing(casatools.calibrater()) as calibrater:
            calibrater.open(self.path, compress=False, addcorr=False, addmodel=False)
            calibrater.createcaltable(path, "Complex", "G Jones", True)
        with open_table(path, writable=True) as table:
            table.removerows(list(range(table.nrows())))
            columns = _table_columns(self.path, gains, values)
            table.addrows(len(columns["TIME"]))
            for name, column in columns.items():
                table.putcol(name, column)

    def apply(self, tables: Sequence[str]) -> None:
        """Write CORRECTED_DATA and its weights, and flag what has no solution. With no tables, undo all of it."""
        self._restore_flags()
        with tempfile.TemporaryDirectory() as folder:
            ones = [f"{folder}/ones"] * (self._is_calibrated and not tables)  # they put the weights back too
            for table in ones:
                zero, cube = np.zeros(1, int), np.zeros((1, 2, 1))
                self.write_table(table, StationGains(zero, zero * 1.0, cube, cube, cube[:, 0] > 0), cube + 1)
            with closing(casatools.calibrater()) as calibrater:
                calibrater.open(self.path, compress=False, addcorr=True, addmodel=False)
                for table in (*tables, *ones):
                    calibrater.setapply(table=table, interp="nearest", calwt=True)
                if tables or ones:
                    calibrater.correct("calflag")
        self._is_calibrated = self._has_new_flags = bool(tables)

    def finish(self) -> None:
        """Remove what only the rounds needed."""
        shutil.rmtree(self.path + ".flagversions")

    def _restore_flags(self) -> None:
        if self._has_new_flags:
            with self._flagger() as flagger:
                flagger.restoreflagversion(FLAGS_AT_START, "replace")
            self._has_new_flags = False

    @contextlib.contextmanager
    def _flagger(self) -> Iterator[Any]:
        with closing(casatools.agentflagger()) as flagger:
            flagger.open(self.path)
            yield flagger


def _table_columns(vis: str, gains: StationGains, values: Array) -> dict[str, Array]:
    """Every station of every window has rows, since CASA refuses or flags the data of those that have none."""
    with (
        visibilities.open_subtable(vis, "ANTENNA") as antennas,
        visibilities.open_subtable(vis, "SPECTRAL_WINDOW") as windows,
    ):
        stations, idle = antennas.nrows(), np.setdiff1d(np.arange(windows.nrows()), gains.window)
    window, time = np.r_[gains.window, idle], np.r_[gains.time, np.full(len(idle), gains.time[0])]
    lacking = stations - values.shape[2]
    values = np.pad(values, ((0, len(idle)), (0, 0), (0, lacking)), constant_values=1).astype(np.complex64)
    flagged = np.pad(gains.flagged, ((0, len(idle)), (0, lacking)))
    changes = (values[1:] != values[:-1]).any(axis=1) | (flagged[1:] != flagged[:-1]) | (np.diff(window) != 0)[:, None]
    changes = np.pad(changes, ((1, 1), (0, 0)), constant_values=True)
    moment, station = np.nonzero(changes[1:] | changes[:-1])
    order = np.lexsort((station, window[moment], time[moment]))
    moment, station = moment[order], station[order]
    cells, none = (2, 1, len(moment)), np.full(len(moment), -1)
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

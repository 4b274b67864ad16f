"""A copy of a MeasurementSet, and gaincal and applycal on it."""

from __future__ import annotations

import contextlib
import os
import shutil
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from casa_dobclean.casa import baselines, log, visibilities
from casa_dobclean.casa.tools import casatools, closing, open_table
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.parameters import Setup

FLAGS_AT_START = "before_selfcal"
LOWEST_SNR = 3.0
WIDEST_AMPLITUDE = 5.0  # a station further than this factor from the median has a failed solution, not a gain


@dataclass(frozen=True)
class Timing:
    integration: float  # seconds
    scan: float  # the median number of integrations in a scan
    integrations: int


class Copy:
    """The selected rows of one MeasurementSet. DATA keeps the input, and CORRECTED_DATA takes the calibration."""

    def __init__(self, setup: Setup, dataset: int, path: str) -> None:
        self.path, self._spw = path, setup.selection.spw[dataset]
        self._total_intensity = setup.geometry.stokes in ("I", "pseudoI", "RR", "LL", "XX", "YY")
        baselines.copy_rows(setup.selection.vis[dataset], visibilities.select(setup.selection, dataset)[0], path)
        with open_table(path, writable=True) as table:
            _rebase(table, visibilities.data_column(table, setup.selection.datacolumn))
            self._reference = _best_connected(table)
        with self._flagger() as flagger:
            flagger.saveflagversion(FLAGS_AT_START, "", "replace")

    def timing(self) -> Timing:
        with open_table(self.path) as table:
            times, first = np.unique(table.getcol("TIME"), return_index=True)
            scans = np.unique(table.getcol("SCAN_NUMBER")[first], return_counts=True)[1]
        return Timing(float(np.median(np.diff(times))) if len(times) > 1 else 1.0, float(np.median(scans)), len(times))

    def restore_flags(self) -> None:
        with self._flagger() as flagger:
            flagger.restoreflagversion(FLAGS_AT_START, "replace")

    def forget_flags(self) -> None:
        shutil.rmtree(self.path + ".flagversions")

    def solve(self, path: str, mode: str, interval: str, prior: Sequence[str]) -> int:
        """Solve against MODEL_DATA, after the tables `prior`. Returns the number of good solutions.

        Both hands share a gain, which leaves the polarisation as it is. Only for an image of total intensity are
        amplitudes solved per hand: in real data the two often differ, and their weighted mean is not what is imaged.
        """
        kind = "G" if mode == "ap" and self._total_intensity else "T"
        combine = "scan,field" if interval == "all" or (mode == "ap" and interval not in ("int", "inf")) else ""
        with _quiet() as tasks:
            tasks.gaincal(
                vis=self.path, caltable=path, spw=self._spw, gaintype=kind, calmode=mode, refant=self._reference,
                solint="inf" if interval == "all" else interval, combine=combine, minsnr=0.0,
                minblperant=2 if mode == "p" else 3, gaintable=list(prior), interp=["nearest"] * len(prior),
            )  # fmt: skip
        if not Path(path).exists():
            return 0
        with open_table(path, writable=True) as table:
            good = ~table.getcol("FLAG")
            if mode == "ap":
                good = _settle_amplitudes(table, good)
        return int(good.any(axis=0).sum())

    def apply(self, tables: Sequence[str]) -> None:
        """Write CORRECTED_DATA and its weights, and flag what has no solution. With no tables, undo all of it."""
        self.restore_flags()
        with _quiet() as tasks:
            if tables:
                interpolation = ["nearest"] * len(tables)
                tasks.applycal(self.path, gaintable=list(tables), interp=interpolation, calwt=True, flagbackup=False)
            else:
                tasks.clearcal(self.path)

    @contextlib.contextmanager
    def _flagger(self) -> Iterator[Any]:
        with closing(casatools.agentflagger()) as flagger:
            flagger.open(self.path)
            yield flagger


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
    names = np.array(baselines.station_names(str(path)))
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


def _best_connected(table: Any) -> str:
    """Antenna numbers for `refant`, those with the most unflagged baselines first."""
    ends = [np.zeros(0, int)]
    for _, view in visibilities.row_groups(table, range(min(table.nrows(), 16 * visibilities.CHUNK_ROWS))):
        good = ~view.getcol("FLAG").all(axis=(0, 1))
        ends += [view.getcol("ANTENNA1")[good], view.getcol("ANTENNA2")[good]]
    antennas, counts = np.unique(np.concatenate(ends), return_counts=True)
    names = _antenna_names(table)
    ranked = [names[antenna] for antenna in antennas[np.argsort(-counts, kind="stable")]]
    return ",".join(name for name in ranked if name.isalnum() and name.isascii())  # others would be read as syntax


def _antenna_names(table: Any) -> list[str]:
    with open_table(f"{table.name()}/ANTENNA") as antennas:
        return list(antennas.getcol("NAME").tolist())


def _settle_amplitudes(table: Any, solved: Array) -> Array:
    """Hold the flux scale, and leave unchanged, rather than flag, the data whose amplitude could not be solved."""
    gain = table.getcol("CPARAM")
    good = solved & (table.getcol("SNR") >= LOWEST_SNR) & (gain != 0)
    if good.any():
        gain = gain / np.median(abs(gain[good]))
        good &= (abs(gain) < WIDEST_AMPLITUDE) & (abs(gain) > 1 / WIDEST_AMPLITUDE)
    table.putcol("CPARAM", np.where(good, gain, 1))
    table.putcol("FLAG", np.zeros_like(good))
    return np.asarray(good)


@contextlib.contextmanager
def _quiet() -> Iterator[Any]:
    """casatasks, with the line that the solver prints for each thin interval kept off the terminal."""
    import casatasks

    if sys.stdout:
        sys.stdout.flush()
    saved = os.dup(1)
    try:
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield casatasks
    finally:
        casatasks.casalog.origin(log.ORIGIN)
        os.dup2(saved, 1)
        os.close(saved)

"""Small MeasurementSets of points and Gaussians, from the benchmarks' simulator. Visibilities are analytic.

vis = simulate(tmp_path / "a.ms", [Source(1.0), Source(0.5, east=4 * VLBA.cell)], replace(VLBA, noise=0.1))
tdobclean(vis=vis, imagename=tmp_path / "a", imsize=64, cell=VLBA.cell)
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import simulator
from benchmarks.simulator import ARCSEC, LIGHT_SPEED
from benchmarks.simulator import read_image as read_image
from casa_dobclean.casa.tools import casatools, open_table

ARRAYS = Path(__file__).resolve().parent.parent / "data" / "arrays"
RIGHT_ASCENSION = 150.0  # degrees


@dataclass(frozen=True)
class Source:
    """A point or a Gaussian. Offsets and full widths at half maximum are in arcseconds, fluxes in Jy."""

    flux: float
    east: float = 0.0
    north: float = 0.0
    major: float = 0.0
    minor: float | None = None
    angle: float = 0.0  # degrees, north through east
    quv: tuple[float, float, float] = (0.0, 0.0, 0.0)
    spectrum: Sequence[float] | None = None  # a factor for each channel of the first window


@dataclass(frozen=True)
class Setup:
    array: str
    telescope: str
    frequency: float  # Hz
    cell: float  # arcseconds: about a quarter of the beam
    declination: float = 40.0
    hours: float = 8.0
    integration: float = 900.0  # seconds
    channels: tuple[int, ...] = (1,)  # of each spectral window
    channel_width: float = 1e6
    correlations: str = "RR LL"
    noise: float = 0.01  # Jy in each correlation's real and imaginary part; weights are 1 / variance
    pointings: tuple[tuple[float, float], ...] = ((0.0, 0.0),)  # arcseconds east and north
    primary_beam: bool = False  # attenuate by the Airy pattern that CASA assumes for ALMA
    stations: int | None = None  # keep only the first few
    autocorrelations: bool = False
    gain_error: tuple[float, float] = (0.0, 0.0)  # per station and time: rms fraction, rms degrees
    seed: int = 1


VLBA = Setup("continental", "VLBA", 15e9, cell=1.5e-4)
VLA = Setup("wye", "VLA", 5e9, cell=2.0, hours=6.0, integration=1800.0)
ALMA = Setup("compact", "ALMA", 100e9, cell=0.5, declination=-30.0, hours=3.0, correlations="XX YY")


edit_table = partial(open_table, writable=True)


def simulate(path: Path | str, sources: Sequence[Source], setup: Setup = VLBA) -> str:
    """Write an observation of `sources` and return its name."""
    simulator.lay_out_rows(path, _schedule(setup))
    random = np.random.default_rng(setup.seed)
    with edit_table(path) as table:
        for window in range(len(setup.channels)):
            for field in range(len(setup.pointings)):
                rows = table.query(f"DATA_DESC_ID=={window} && FIELD_ID=={field}")
                _fill(rows, sources, setup, window, field, random)
                rows.close()
    return str(path)


def point_at(vis: Path | str, planet: str) -> None:
    """Move every field to where the planet is in the middle of the observation."""
    measures = casatools.measures()
    with edit_table(vis) as table:
        measures.doframe(measures.epoch("UTC", f"{table.getcol('TIME').mean()}s"))
    measures.doframe(measures.observatory("VLA"))
    place = measures.measure(measures.direction(planet), "J2000")
    with edit_table(f"{vis}/FIELD") as table:
        for name in ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"):
            table.putcol(
                name, 0 * table.getcol(name) + np.reshape([place[m]["value"] for m in ("m0", "m1")], (2, 1, 1))
            )


def frequencies(setup: Setup, window: int = 0) -> np.ndarray:
    return setup.frequency + setup.channel_width * (sum(setup.channels[:window]) + np.arange(setup.channels[window]))


def _schedule(setup: Setup) -> simulator.Schedule:
    places = np.loadtxt(ARRAYS / f"{setup.array}.txt")[: setup.stations]
    directions = (_direction(setup, *pointing) for pointing in setup.pointings)
    return simulator.Schedule(
        telescope=setup.telescope,
        stations={f"S{index:02d}": place for index, place in enumerate(places)},
        site="VLA" if abs(places).max() > 1e6 else setup.telescope,  # CASA has no place for a continental array
        fields={f"f{index}": (f"{ra}rad", f"{dec}rad") for index, (ra, dec) in enumerate(directions)},
        windows={
            f"w{index}": (frequencies(setup, index)[0], setup.channel_width, count)
            for index, count in enumerate(setup.channels)
        },
        frame="LSRK",
        correlations=setup.correlations,
        date="2021/06/01",
        hours=setup.hours,
        integration=setup.integration,
        lowest_elevation=5,
        autocorrelations=setup.autocorrelations,
    )


def _direction(setup: Setup, east: float, north: float) -> tuple[float, float]:
    """Right ascension and declination of an offset in the SIN projection."""
    east, north, centre = east * ARCSEC, north * ARCSEC, np.radians(setup.declination)
    towards = np.sqrt(1 - east**2 - north**2)
    longitude = np.arctan2(east, towards * np.cos(centre) - north * np.sin(centre))
    return np.radians(RIGHT_ASCENSION) + longitude, np.arcsin(north * np.cos(centre) + towards * np.sin(centre))


def _cosines(setup: Setup, source: Source, field: int) -> tuple[float, float]:
    if setup.pointings[field] == (0, 0):
        return source.east * ARCSEC, source.north * ARCSEC
    (ra, dec), (ra0, dec0) = _direction(setup, source.east, source.north), _direction(setup, *setup.pointings[field])
    return np.cos(dec) * np.sin(ra - ra0), np.sin(dec) * np.cos(dec0) - np.cos(dec) * np.sin(dec0) * np.cos(ra - ra0)


def _response(source: Source, setup: Setup, uvw: np.ndarray, window: int, field: int) -> np.ndarray:
    """Visibilities [channel, row] of the source at unit flux."""
    frequency = frequencies(setup, window)[:, None]
    u, v, w = uvw[:, None] * frequency / LIGHT_SPEED
    east, north = _cosines(setup, source, field)
    phase = u * east + v * north + w * (np.sqrt(1 - east**2 - north**2) - 1)
    sine, cosine = np.sin(np.radians(source.angle)), np.cos(np.radians(source.angle))
    minor = source.major if source.minor is None else source.minor
    extent = (source.major * (u * sine + v * cosine)) ** 2 + (minor * (u * cosine - v * sine)) ** 2
    response = np.exp(2j * np.pi * phase - (np.pi * ARCSEC) ** 2 * extent / (4 * np.log(2)))
    if source.spectrum is not None:
        response *= np.asarray(source.spectrum)[:, None]
    return response * simulator.alma_beam(np.hypot(east, north), frequency) if setup.primary_beam else response


def _fill(rows, sources: Sequence[Source], setup: Setup, window: int, field: int, random: np.random.Generator) -> None:
    data = np.zeros((len(setup.correlations.split()), setup.channels[window], rows.nrows()), complex)
    for source in sources:
        hands = simulator.correlate(setup.correlations, (source.flux, *source.quv))
        data += hands[:, None, None] * _response(source, setup, rows.getcol("UVW"), window, field)
    moment = np.unique(rows.getcol("TIME"), return_inverse=True)[1]
    data *= simulator.baseline_gains(rows, moment, setup.gain_error, random)
    simulator.fill_rows(rows, data, setup.noise, random.normal(size=(2, *data.shape)))

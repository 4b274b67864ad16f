"""Jobs in which the instrument is the difficulty, each beside CASA's own way. Times are the processor's."""

from __future__ import annotations

import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from casa_dobclean.casa.images import Images, beam_of
from casa_dobclean.casa.restore import convolved
from casa_dobclean.casa.tools import open_image, open_table

from .. import simulator
from ..bench import Bench, Scores
from ..imagers import OURS, task
from ..scores import image_error
from ..simulator import ARCSEC, LIGHT_SPEED, read_plane
from ..tables import Table

ARRAYS = Path(__file__).resolve().parents[2] / "data" / "arrays"
TERMS = {"deconvolver": "mtmfs", "nterms": 2}
Signal = Callable[[np.ndarray, np.ndarray, float, Any], np.ndarray]  # of u, v, the frequency, and the rows


def _observe(
    path: Path, telescope: str, scale: float, band: Sequence[float], signal: Signal, noise: float, seed: int,
    pointings: Sequence[tuple[float, float]] = ((0, 0),),
) -> None:  # fmt: skip
    """A flat array with one channel in each window. `pointings` are arcseconds east and north."""
    is_alma = telescope == "ALMA"
    places, declination = scale * np.loadtxt(ARRAYS / ("compact.txt" if is_alma else "wye.txt")), -30 if is_alma else 40
    stretch = 3600 * np.cos(np.radians(declination))
    fields = {
        f"f{n}": (f"{150 + x / stretch}deg", f"{declination + y / 3600}deg") for n, (x, y) in enumerate(pointings)
    }
    width = band[1] - band[0] if len(band) > 1 else 1e6
    windows = {f"w{n}": (frequency, width, 1) for n, frequency in enumerate(band)}
    stations, site = {f"S{n:02d}": place for n, place in enumerate(places)}, "ALMA" if is_alma else "VLA"
    hands = "XX YY" if is_alma else "RR LL"
    simulator.lay_out_rows(
        path, simulator.Schedule(telescope, stations, site, fields, windows, "LSRK", hands, "2021/06/01", 4, 900, 5)
    )
    random = np.random.default_rng(seed)
    with open_table(path, writable=True) as table:
        table.putcol("UVW", table.getcol("UVW") * [[1], [1], [0]])
        for window, frequency in enumerate(band):
            rows = table.query(f"DATA_DESC_ID=={window}")
            u, v, _ = rows.getcol("UVW") * frequency / LIGHT_SPEED
            deviates = random.normal(size=(2, 2, 1, len(u)))
            simulator.fill_rows(rows, np.tile(signal(u, v, frequency, rows), (2, 1, 1)), noise, deviates)
            rows.close()


def _blob(u: np.ndarray, v: np.ndarray, east: float, north: float, width: float = 0) -> np.ndarray:
    """Of unit flux; in arcseconds."""
    extent = (np.pi * width * ARCSEC) ** 2 * (u**2 + v**2) / np.log(16)
    return np.exp(2j * np.pi * ARCSEC * (u * east + v * north) - extent)


def _timed(imager: str, **call: Any) -> float:
    start = time.process_time()
    task(imager)(**{name: str(value) if isinstance(value, Path) else value for name, value in call.items()})
    return time.process_time() - start


WIDE_BEAMS: dict[str, dict[str, Any]] = {
    "mvc": {"specmode": "mvc", "nchan": 4},
    "awproject": {"gridder": "awproject", "conjbeams": True},
}


def _wide_beam(mode: str, bench: Bench) -> dict[str, Scores]:
    """EVLA, 1.1 to 1.9 GHz: 1 Jy of index -0.7 at half power, under the beam that CASA has for that gridder."""
    grid, band, place, noise = {"imsize": 256, "cell": 12.0}, [1.2e9, 1.4e9, 1.6e9, 1.8e9], (128 - 58, 128 - 40), 0.05
    kind = "standard" if mode == "mvc" else "awp2"

    def observe(path: Path) -> None:
        blank, gains = path.with_name("blank.ms"), {}
        _observe(blank, "EVLA", 0.7, band, lambda u, *_: 0 * u, noise, bench.seed)
        for window, frequency in enumerate(band):
            name = path.with_name(f"beam{window}")
            _timed(
                "tclean",
                vis=blank,
                imagename=name,
                spw=str(window),
                gridder=kind,
                calcres=False,
                restoration=False,
                **grid,
            )
            gains[frequency] = read_plane(f"{name}.pb")[place]

        def signal(u: np.ndarray, v: np.ndarray, frequency: float, _: Any) -> np.ndarray:
            far = gains[frequency] * (frequency / 1.5e9) ** -0.7 * _blob(u, v, 58 * 12, -40 * 12)
            return far + 0.5 * _blob(u, v, -50, 30, 80)

        _observe(path, "EVLA", 0.7, band, signal, noise, bench.seed)

    call = {"vis": bench.kept(f"wide-{kind}.ms", observe), "pbcor": True, **grid, **TERMS, **WIDE_BEAMS[mode]}
    if mode == "awproject":  # both imagers find the cache full
        first = partial(_timed, OURS, imagename=bench.scratch / "cache", niter=0, **call)
        call["cfcache"] = bench.kept("awproject.cf", lambda path: first(cfcache=path))
    thermal = noise / np.sqrt(2 * 4 * 16 * 105)

    def run(imager: str, name: Path) -> Scores:
        steering = {} if imager == OURS else {"niter": 5000, "threshold": 5 * thermal, "scales": [0, 5]}
        seconds = _timed(imager, imagename=name, **call, **steering)
        return {
            "flux error": read_plane(f"{name}.image.tt0.pbcor")[place] - 1,
            "index error": read_plane(f"{name}.alpha")[place] + 0.7,
            "rms / noise": read_plane(f"{name}.residual.tt0")[88:168, 88:168].std() / thermal,
            "seconds": seconds,
        }

    return _raced(bench, mode, [OURS, "tclean"], run)


def _single_dish(cloud: float, bench: Bench) -> dict[str, Scores]:
    """Three ALMA pointings on clumps in a lumpy `cloud` of that width in arcseconds, and a 12 m dish's map."""
    side, pointings, dish_sigma, noise = 192, [(-14.0, -8.0), (14.0, -8.0), (0.0, 16.0)], 58 / 2.3548, 0.02
    random, (west, north) = np.random.default_rng(bench.seed), np.indices((2 * side, 2 * side)) - side
    lumps = gaussian_filter(random.normal(size=west.shape), 6)
    sky = np.zeros(west.shape)
    for flux, x, y, width, texture in (
        (0.3, 0, 0, 5, 1),
        (0.2, 12, 8, 4, 1),
        (cloud / 8, -3, 2, cloud, np.exp(0.3 * lumps / lumps.std())),
    ):
        shape = texture * np.exp(-np.log(16) * ((west - x) ** 2 + (north - y) ** 2) / width**2)
        sky += flux * shape / shape.sum()

    def signal(u: np.ndarray, v: np.ndarray, frequency: float, rows: Any) -> np.ndarray:
        values = np.zeros(len(u), complex)
        for field, (x, y) in enumerate(pointings):
            own, beam = (
                rows.getcol("FIELD_ID") == field,
                simulator.alma_beam(np.hypot(west + x, north - y) * ARCSEC, frequency),
            )
            values[own] = simulator.direct_transform(sky * beam, ARCSEC, u[own], v[own]) * _blob(u[own], v[own], -x, -y)
        return values

    vis = bench.kept(
        f"cloud-{cloud:g}.ms", lambda path: _observe(path, "ALMA", 0.5, [1e11], signal, noise, bench.seed, pointings)
    )
    call = {"vis": vis, "imsize": side, "cell": 1.0, "gridder": "mosaic", "phasecenter": "J2000 150deg -30deg"}
    middle = np.s_[side // 2 : 3 * side // 2, side // 2 : 3 * side // 2]
    errors = gaussian_filter(random.normal(size=(side, side)), dish_sigma / 2, mode="wrap")
    mapped = 2 * np.pi * dish_sigma**2 * gaussian_filter(sky, dish_sigma)[middle] + 0.02 * errors / errors.std()
    clean = {"deconvolver": "multiscale", "scales": [0, 5, 12], "niter": 5000, "threshold": "2mJy"}
    clean |= {"usemask": "pb", "pbmask": 0.3, "cycleniter": 50}  # or they diverge

    def run(imager: str, name: Path) -> Scores:
        dish, result = name.with_name("dish"), f"{name}.image.pbcor"
        _timed("tclean", imagename=dish, **call)
        with open_image(f"{dish}.image") as image:
            image.putchunk(mapped[:, :, None, None])
            image.maskhandler("set", "")
            image.setrestoringbeam(major="58arcsec", minor="58arcsec", pa="0deg")
        if imager.startswith(OURS):
            seconds = _timed(OURS, imagename=name, pbcor=True, sdimage=f"{dish}.image" * (imager == OURS), **call)
        elif imager == "feather":
            seconds = _timed("tclean", imagename=name, **call, **clean)
            gain = read_plane(f"{name}.pb")
            with open_image(f"{dish}.image") as image:
                image.putchunk((mapped * gain)[:, :, None, None])
            seconds += _timed(
                imager, imagename=(result := f"{name}.feather"), highres=f"{name}.image", lowres=f"{dish}.image"
            )
            with open_image(result) as image:
                image.putchunk(image.getchunk() / gain.clip(0.1)[:, :, None, None])
        else:
            cube = {"specmode": "cube", "usedata": "sdint", "dishdia": 12.0, "pbcor": True, "cell": "1arcsec"}
            seconds = _timed(imager, imagename=name, sdimage=f"{dish}.image", **call | cube, **clean)
            result = f"{name}.joint.cube.image.pbcor"
        with open_image(result) as image:
            beam = beam_of(image.restoringbeam(0, 0))
        inner, cell = read_plane(f"{dish}.pb") > 0.3, (ARCSEC, ARCSEC)
        truth, found = convolved(sky, beam.covariance(cell))[middle][inner], read_plane(result)[inner]
        return {
            "flux error": found.sum() / truth.sum() - 1,
            "image error": image_error(found, truth),
            "seconds": seconds,
        }

    return _raced(bench, f"cloud-{cloud:g}", [OURS, f"{OURS}-without", "feather", "sdintimaging"], run)


def _peeling(bench: Bench) -> dict[str, Scores]:
    """A 0.2 Jy target, and 0.5 Jy beyond the image with gains of its own that err by 10% and 10°."""
    noise, random = 0.005, np.random.default_rng(bench.seed)

    def signal(u: np.ndarray, v: np.ndarray, _: float, rows: Any) -> np.ndarray:
        gains = simulator.baseline_gains(
            rows, np.unique(rows.getcol("TIME"), return_inverse=True)[1], (0.1, 10), random
        )
        return 0.2 * _blob(u, v, 3, -5, 10) + 0.5 * gains * _blob(u, v, 0, 240)

    vis = bench.kept("peeling.ms", lambda path: _observe(path, "VLA", 1, [5e9], signal, noise, bench.seed))

    def run(imager: str, name: Path) -> Scores:
        call = {"vis": vis, "imagename": name, "imsize": 128, "cell": 2.0}
        if imager == OURS:
            seconds = _timed(imager, selfcal="auto", **call)
        else:  # with a field on the source, and one round of self-calibration
            field = name.with_name("far.txt")
            field.write_text(f"imagename={name}-far\nimsize=[32,32]\nphasecenter=J2000 150deg 40d04m00s\n")
            call |= {
                "vis": shutil.copytree(vis, name.with_name("own.ms")),
                "outlierfile": field,
                "niter": 3000,
                "nsigma": 4,
            }
            seconds = _timed(imager, savemodel="modelcolumn", **call)
            seconds += _timed("gaincal", vis=call["vis"], caltable=f"{name}.cal", solint="int", calmode="ap")
            seconds += _timed("applycal", vis=call["vis"], gaintable=[f"{name}.cal"], calwt=False)
            seconds += _timed(imager, **call)
        with Images(name) as images:
            image, area = images.read(".image"), images.beam((0, 0)).area((2 * ARCSEC, 2 * ARCSEC))
        distance = np.hypot(*(np.indices(image.shape) - 62))
        rms = image[distance > 25].std() / (noise / np.sqrt(2 * 16 * 105))
        return {"flux error": image[distance < 12].sum() / area / 0.2 - 1, "rms / noise": rms, "seconds": seconds}

    return _raced(bench, "peeling", [OURS, "tclean"], run)


def _meerkat(bench: Bench) -> dict[str, Scores]:
    """1 Jy at 40′ from the pointing at 1.3 GHz, where katbeam's gain is about a third."""
    from katbeam import JimBeam

    turns = np.linspace(0, 2 * np.pi, 36, endpoint=False)
    gain = JimBeam("MKAT-AA-L-JIM-2020").I(np.cos(turns) * 2 / 3, np.sin(turns) * 2 / 3, 1300).mean()

    def observe(path: Path) -> None:
        _observe(path, "MeerKAT", 0.15, [1.3e9], lambda u, v, *_: gain * _blob(u, v, 2400, 0), 0.01, bench.seed)
        with open_table(path / "ANTENNA", writable=True) as table:
            table.putcol("DISH_DIAMETER", np.full(table.nrows(), 13.5))

    def run(imager: str, name: Path) -> Scores:
        steering = {} if imager == OURS else {"niter": 1000, "nsigma": 4}
        call = {"vis": bench.kept("meerkat.ms", observe), "imsize": 160, "cell": 60.0, "pbcor": True}
        seconds = _timed(imager, imagename=name, **call, **steering)
        return {"flux error": read_plane(f"{name}.image.pbcor")[40, 80] - 1, "seconds": seconds}

    return _raced(bench, "meerkat", [OURS, "tclean"], run)


def _saved_model(bench: Bench) -> dict[str, Scores]:
    """Over an octave, 1 Jy of index -0.8 and 0.4 Jy of 0.5: the most that DATA - MODEL_DATA leaves at the first."""
    band = np.linspace(3.3e9, 6.3e9, 8)

    def signal(u: np.ndarray, v: np.ndarray, frequency: float, _: Any) -> np.ndarray:
        ratio = frequency / band.mean()
        return ratio**-0.8 * _blob(u, v, 4, 0) + 0.4 * ratio**0.5 * _blob(u, v, -20, 10, 6)

    vis = bench.kept("octave.ms", lambda path: _observe(path, "VLA", 1, list(band), signal, 0.01, bench.seed))

    def run(imager: str, name: Path) -> Scores:
        own = shutil.copytree(vis, name.with_name("own.ms"))
        steering: dict[str, Any] = {"savepowerlaws": imager == OURS}
        steering = steering if imager.startswith(OURS) else {"niter": 3000, "threshold": "1mJy", "scales": [0, 4]}
        seconds = _timed(
            imager, vis=own, imagename=name, imsize=96, cell=1.0, savemodel="modelcolumn", **TERMS, **steering
        )
        with open_table(own) as table:
            window = table.getcol("DATA_DESC_ID")
            u, v, _ = table.getcol("UVW") * band[window] / LIGHT_SPEED
            left = ((table.getcol("DATA") - table.getcol("MODEL_DATA")) * _blob(u, v, -4, 0)).real.mean(axis=(0, 1))
        return {"mJy left": 1e3 * abs(np.bincount(window, left) / np.bincount(window)).max(), "seconds": seconds}

    return _raced(bench, "saved-model", [OURS, f"{OURS}-polynomial", "tclean"], run)


def _raced(bench: Bench, case: str, imagers: list[str], run: Callable[[str, Path], Scores]) -> dict[str, Scores]:
    outcome = bench.race(f"instruments-{case}", imagers, run)
    return {imager: {key: outcome.median(key, imager) for key in runs[0]} for imager, runs in outcome.runs.items()}


# Each case's table, and its measure.
CASES: dict[str, tuple[str, Callable[[Bench], dict[str, Scores]]]] = {
    **{mode: ("wide-beams", partial(_wide_beam, mode)) for mode in WIDE_BEAMS},
    "small-cloud": ("single-dish", partial(_single_dish, 32.0)),
    "wide-cloud": ("single-dish", partial(_single_dish, 80.0)),
    "peeling": ("peeling", _peeling),
    "meerkat": ("meerkat", _meerkat),
    "saved-model": ("saved-model", _saved_model),
}


def measure(bench: Bench, names: Sequence[str]) -> Iterator[Table]:
    for table in dict.fromkeys(CASES[name][0] for name in names):
        own = [name for name in names if CASES[name][0] == table]
        found = [
            (name, *each) for name, by in bench.each(own, lambda name: CASES[name][1](bench)) for each in by.items()
        ]
        rows = [[name, imager, *scores.values()] for name, imager, scores in found]
        yield Table(table, ["Case", "Imager", *(found[0][2] if found else ())], rows)

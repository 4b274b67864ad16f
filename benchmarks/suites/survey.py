"""How often does an ordinary call go wrong? Each seed draws a small observation, which tdobclean and tclean both image.

    python -m benchmarks.suites.survey 7 9 --keep folder    # seeds 7 and 8, leaving their data and images

Both are scored against the true sky at the restoring beam's resolution, `.image` and the smoothed `.model` alike. The
allowances come from an ideal imager, which subtracts the true sky and is left with the noise and the gain errors:

    the worst pixel's error    10% of the true peak + 1.5 times the ideal's worst pixel + 2 σ
    the rms error              0.5% of the true peak + 2 σ, where σ is the ideal's rms
    the model's total          20% of the true flux + the flux that lies under 3 σ + 10 σ

`miss` is the largest error over its allowance, so above 1 is wrong. tclean is told the true noise, and has no mask.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import multiprocessing
import os
import resource
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter, zoom
from scipy.signal import fftconvolve

from casa_dobclean.casa.tools import closing, open_image, open_table

from .. import simulator, skies
from ..arrays import EVN, VLBA
from ..bench import Bench, Scores
from ..cases import GAIN_PERIOD, Case, schedule
from ..imagers import OURS, task
from ..simulator import LIGHT_SPEED, MAS, read_image
from ..tables import Table

SIZES = {"draws-250": 250, "draws-5": 5}
# Stations, GHz, declinations, the hours of a snapshot and of a track, and the integrations in a track.
ARRAYS: dict[str, Any] = {
    "VLBA": (VLBA, 15, (-15, 80), (1, 10), 60), "EVN": (EVN, 5, (15, 80), (1, 10), 60),
    "VLA": ("vla.c.cfg", 5, (-30, 80), (0.1, 6), 24), "ALMA": ("alma.cycle10.1.cfg", 100, (-70, 20), (0.1, 2), 10),
}  # fmt: skip
MODES: dict[str, dict[str, Any]] = {
    "mfs": {}, "cube": {"specmode": "cubedata"}, "IQUV": {"stokes": "IQUV"},
    "mosaic": {"gridder": "mosaic", "pblimit": 0.2}, "terms": {"deconvolver": "mtmfs", "nterms": 2},
}  # fmt: skip
OUTCOMES = (
    "right", "right, and fairly warned", "right, but falsely warned", "wrong, and warned",
    "wrong and silent, as tclean is", "wrong and silent, where tclean is better", "crashed or refused", "not run",
)  # fmt: skip
FWHM = 2.3548  # over σ
CPU_SECONDS = 120  # for one seed
CLEARLY_BETTER = 1.5


@dataclass(frozen=True)
class Draw:
    seed: int
    mode: str
    array: str
    declination: int
    is_track: bool
    band: float  # over the frequency
    snr: int  # the peak over the noise of a naturally weighted plane
    sky: str
    weight_scale: float
    has_flags: bool
    gains: int  # per cent, and degrees
    weighting: str
    pixels: float  # across the beam
    imsize: int

    @property
    def term(self) -> str:
        return ".tt0" * (self.mode == "terms")

    @property
    def offsets(self) -> np.ndarray:
        """Of the channels, in bands."""
        return np.linspace(-0.5, 0.5, 6 if self.mode == "cube" else 4) if self.band else np.zeros(1)

    @property
    def pointings(self) -> np.ndarray:
        return np.array([(0, 0), (26, 0), (13, 22)][: 3 if self.mode == "mosaic" else 1])


@dataclass(frozen=True)
class Observation:
    call: dict[str, Any]
    parts: list[np.ndarray]  # of the sky: each a Jy/pixel image, or a point's flux, x and y
    factors: np.ndarray  # [part, stokes, plane]


def draw(seed: int) -> Draw:
    random = np.random.default_rng(seed)

    def pick(*choices: Any) -> Any:
        return choices[random.integers(len(choices))]

    mode = pick("mfs", "mfs", "mfs", *MODES)
    array = "ALMA" if mode == "mosaic" else pick(*ARRAYS)
    drawn = Draw(
        seed, mode, array, declination=int(random.integers(*ARRAYS[array][2])), is_track=pick(True, False),
        band={"mfs": pick(0, 0, 0.03, 0.12), "terms": pick(0.25, 0.5), "cube": 1e-4}.get(mode, 0),
        snr=round(10 ** random.uniform(1, 4)),
        sky=pick(*2 * ("points", "gaussians", "picture"), "near-edge", "off-edge", "blank"),
        weight_scale=pick(1, 1, 1e-3, 30), has_flags=pick(True, False), gains=pick(0, 0, 1, 3),
        weighting=pick("natural", "natural", "briggs", "briggs", "uniform", "uvtaper"),
        pixels=round(random.uniform(3, 10), 1), imsize=pick(64, 80, 96, 128, 160, 192),
    )  # fmt: skip
    return replace(drawn, pixels=3.0, imsize=192) if mode == "mosaic" else drawn  # it must hold the primary beams


def observe(drawn: Draw) -> Observation:
    """Writes a.ms and the ideal imager's products in the current folder."""
    random, case = np.random.default_rng([drawn.seed, 2]), _case(drawn)
    simulator.lay_out_rows("a.ms", schedule(case, drawn.pointings))
    with open_table("a.ms", writable=True) as rows:
        uvw, flag, first, second, time = map(rows.getcol, ("UVW", "FLAG", "ANTENNA1", "ANTENNA2", "TIME"))
        if drawn.has_flags:  # a station, and a fifth of the rest
            flag |= (first == 2) | (second == 2) | (random.random(flag.shape[1:]) < 0.2)
        uv = uvw[:2, ~flag.all(axis=(0, 1))] * case.frequencies[-1] / LIGHT_SPEED
        natural = FWHM / (2 * np.pi * np.linalg.det(uv @ uv.T / uv.shape[1]) ** 0.25) / MAS
        width = natural * {"briggs": 0.85, "uniform": 0.7, "uvtaper": 1.6}.get(drawn.weighting, 1)
        if drawn.mode != "mosaic":  # never so coarse that baselines are dropped
            case = replace(case, cell_mas=float(f"{min(width / drawn.pixels, 0.4 / abs(uv).max() / MAS):.3g}"))
        parts, beam = _sky(drawn, random), (natural / case.cell_mas, natural / case.cell_mas, 0.0)
        spectra, stokes = _spectra_and_stokes(drawn, len(parts), random)
        signal = _signal(drawn, case, rows, parts, stokes[:, :, None] * spectra[:, None])
        samples = 2 * np.count_nonzero(~flag[0]) / (case.channels if drawn.mode == "cube" else 1)
        sigma = (
            np.sum([_smoothed(part, drawn.imsize, beam) for part in parts], axis=0).max() / drawn.snr * np.sqrt(samples)
        )
        gains = simulator.baseline_gains(
            rows, ((time - time.min()) // GAIN_PERIOD).astype(int), case.gain_error, random
        )
        noise = random.normal(0, sigma, (*flag.shape, 2)) @ [1, 1j] * np.where(flag, 100, 1)
        errors, weight = signal * (gains - 1) + noise, np.full(flag[:, 0].shape, drawn.weight_scale / sigma**2)
        for name, values in {"DATA": errors, "FLAG": flag, "WEIGHT": weight, "SIGMA": weight**-0.5}.items():
            rows.putcol(name, values)
    call = {"vis": "a.ms", "pblimit": -1e-6} | case.grid | MODES[drawn.mode]
    call |= (
        {"uvtaper": [f"{1.25e-3 * natural:.3g}arcsec"]}
        if drawn.weighting == "uvtaper"
        else {"weighting": drawn.weighting}
    )
    call |= {"reffreq": f"{ARRAYS[drawn.array][1]}GHz"} if drawn.mode == "terms" else {}
    task("tclean")(imagename="ideal", niter=0, **call)
    with open_table("a.ms", writable=True) as rows:
        rows.putcol("DATA", signal + errors)
    planes = spectra if drawn.mode == "cube" else spectra.mean(axis=1, keepdims=True)  # also the first Taylor term
    return Observation(call, parts, stokes[:, : 4 if drawn.mode == "IQUV" else 1, None] * planes[:, None])


def score(name: str, drawn: Draw, seen: Observation) -> Scores:
    """`miss`; `excess`, the error over the ideal imager's; and `beams` across the field. Each is the worst plane's."""
    restored, model, ideal = (
        read_image(each + drawn.term) for each in (f"{name}.image", f"{name}.model", "ideal.image")
    )
    gain = simulator.read_plane("ideal.pb") if drawn.mode == "mosaic" else np.ones(model.shape[:2])
    beams, inner = _beams(f"{name}.image{drawn.term}", seen.factors.shape[1:]), gain > 0.3
    truths = {
        (s, c): gain
        * sum(
            f * _smoothed(part, drawn.imsize, beam) for f, part in zip(seen.factors[:, s, c], seen.parts, strict=True)
        )
        for (s, c), beam in beams.items()
    }
    peaks = [max(abs(truth).max() for (s, _), truth in truths.items() if s == plane) for plane in range(model.shape[2])]
    figures = []
    for (s, c), beam in beams.items():
        truth, floor, brightest = truths[s, c][inner], ideal[inner, s, c], max(peaks[s], 0.1 * peaks[0])
        errors = np.array([restored[inner, s, c], _smoothed(model[:, :, s, c], drawn.imsize, beam)[inner]]) - truth
        noise, rms = np.sqrt(np.mean(floor**2)), np.sqrt(np.mean(errors**2, axis=1))
        hidden = abs(truth[abs(truth) < 3 * noise]).sum() + 10 * noise * 1.133 * beam[0] * beam[1]
        misses = (
            abs(errors).max() / (0.1 * brightest + 1.5 * abs(floor).max() + 2 * noise),
            rms.max() / (0.005 * brightest + 2 * noise),
            abs(errors[1].sum()) / (0.2 * abs(truth).sum() + hidden),
        )
        figures.append([np.max(misses), rms[0] / noise, drawn.imsize / beam[0]])
    worst = np.nan_to_num(np.max(figures, axis=0), nan=np.inf).tolist()
    return dict(zip(("miss", "excess", "beams"), worst, strict=True))


def image(drawn: Draw, seen: Observation) -> dict[str, Any]:
    result = task(OURS)(imagename="ours", **seen.call)
    codes = [finding["code"] for finding in result["findings"]]
    return score("ours", drawn, seen) | {"stopcode": result["stopcode"], "findings": codes}


def outcome(drawn: Draw, ours: dict[str, Any], best_peer: float = np.inf) -> str:
    """A warning on a right image is fair if the field is cramped, the gain errors show, or the error is large."""
    is_warned = bool(ours["findings"]) or ours["stopcode"] != 8  # the two tests of docs/verdict.md
    if ours["miss"] > 1:
        return OUTCOMES[3 if is_warned else 5 if best_peer < ours["miss"] / CLEARLY_BETTER else 4]
    is_cramped = (drawn.sky.endswith("edge") or ours["beams"] < 4) and ours["stopcode"] == 8
    is_flawed = is_cramped or (drawn.gains * drawn.snr > 100 and drawn.sky != "blank") or ours["excess"] > 2
    return OUTCOMES[0 if not is_warned else 1 if is_flawed else 2]


def measure(bench: Bench, names: Sequence[str]) -> Iterator[Table]:
    first = 1000 * bench.seed
    yield survey(range(first, first + max(SIZES[name] for name in names)), bench.scratch)


def survey(seeds: range, folder: Path) -> Table:
    """Each seed runs in a process of its own, since a crash is one of the outcomes."""
    task("tclean")
    tally: Counter[str] = Counter()
    for drawn in map(draw, seeds):
        own = folder.resolve() / f"survey-{drawn.seed}"
        own.mkdir(parents=True)
        child = multiprocessing.get_context("fork").Process(target=_run, args=(drawn, own))
        child.start()
        child.join()
        record = json.loads((own / "run.json").read_text()) if (own / "run.json").exists() else {"outcome": "not run"}
        tally[record["outcome"]] += 1
        print(drawn, record, file=sys.stderr, flush=True)
    rows = [[name.capitalize(), tally[name], f"{tally[name] / len(seeds):.1%}"] for name in OUTCOMES]
    return Table("survey", ["Outcome", "Runs", "Share"], rows, f"Seeds {seeds[0]} to {seeds[-1]}.")


def _run(drawn: Draw, folder: Path) -> None:
    os.chdir(folder)
    resource.setrlimit(resource.RLIMIT_CPU, (CPU_SECONDS, CPU_SECONDS))
    seen, record = observe(drawn), Path("run.json")
    record.write_text(json.dumps({"outcome": "crashed or refused"}))
    ours = image(drawn, seen)
    record.write_text(json.dumps({"outcome": outcome(drawn, ours, 0)} | ours))  # in case tclean dies
    if ours["miss"] > 1:
        best = min(_peer(deconvolver, drawn, seen) for deconvolver in ("multiscale", "hogbom"))
        record.write_text(json.dumps({"outcome": outcome(drawn, ours, best), "tclean": best} | ours))


def _peer(deconvolver: str, drawn: Draw, seen: Observation) -> float:
    middle = slice(drawn.imsize // 4, -drawn.imsize // 4)
    noise = np.sqrt(np.mean(read_image("ideal.residual" + drawn.term)[middle, middle] ** 2))
    scales = [round(k * drawn.pixels) for k in (0, 1, 2) if k * drawn.pixels < drawn.imsize / 7]
    options: dict[str, Any] = {"deconvolver": deconvolver, "scales": scales if deconvolver == "multiscale" else []}
    options |= {"niter": 1000 * seen.factors[0].size, "nmajor": 8, "threshold": f"{3 * noise}Jy"}
    with contextlib.suppress(RuntimeError):
        task("tclean")(imagename=deconvolver, **options | seen.call)
        return score(deconvolver, drawn, seen)["miss"]
    return np.inf


def _case(drawn: Draw) -> Case:
    stations, ghz, _, hours, count = ARRAYS[drawn.array]
    frequencies = ghz * (1 + drawn.band * drawn.offsets)
    width = round(1e9 * (frequencies[1] - frequencies[0])) if drawn.band else 1e6  # or CASA may drop the last channel
    return Case(
        stations, drawn.array, frequencies[0], drawn.declination, hours[drawn.is_track],
        integration_s=hours[drawn.is_track] * 3600 / (count if drawn.is_track else count // 3),
        imsize=drawn.imsize, cell_mas=1100, noise_jy=0, gain_error=(drawn.gains / 100, drawn.gains),
        channels=len(frequencies), channel_width_hz=width,
        correlations="RR RL LR LL" if drawn.mode == "IQUV" else "RR LL",
    )  # fmt: skip


def _sky(drawn: Draw, random: np.random.Generator) -> list[np.ndarray]:
    n = drawn.imsize

    def place() -> np.ndarray:
        return random.uniform(-1, 1, 2) * n / 2 * (0.2 if drawn.mode == "mosaic" else 0.55)

    def blob(flux: float) -> np.ndarray:
        widths = np.minimum(random.uniform(0.5, 3, 2) * drawn.pixels, n / 7) / FWHM
        x, y = place()
        return skies.gaussian(n, flux, x, y, widths[0], widths[1], random.uniform(0, 180))

    fluxes = [1, *10 ** random.uniform(-2, 0, random.integers(1, 6))]
    if drawn.sky == "picture":
        pictures = [
            skies.cloud(192, 1, 80, drawn.seed),
            skies.crescent(48),
            skies.ringed_disk(192),
            skies.radio_galaxy(320),
        ]
        picture = pictures[random.integers(len(pictures))]
        scale = random.uniform(0.3, 0.7) * n / len(picture)
        picture = zoom(gaussian_filter(picture, 0.4 / scale), scale, order=1)
        before = (n - len(picture)) // 2 + random.integers(-4, 5, 2)
        return [skies.with_flux(1, np.pad(picture, np.column_stack([before, n - len(picture) - before])))]
    if drawn.sky.endswith("edge"):
        is_near = drawn.sky == "near-edge"
        reach = n / 2 - random.uniform(2, 5) if is_near else n / 2 * random.uniform(1, 2) + 3 * drawn.pixels
        where = random.permutation([reach * random.choice([-1, 1]), place()[0]])
        return [blob(1), np.array([random.uniform(0.2, 1), *where])]
    return [blob(f) for f in fluxes[:3]] if drawn.sky == "gaussians" else [np.array([f, *place()]) for f in fluxes]


def _spectra_and_stokes(drawn: Draw, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """[part, channel] and [part, IQUV]"""
    spectra = (1 + drawn.band * drawn.offsets) ** random.uniform(-1.2, 0.3, (count, 1))
    if drawn.mode == "cube":
        centres = random.uniform(-0.3, 0.3, (count, 1))
        spectra = np.exp(-0.5 * ((drawn.offsets - centres) / random.uniform(0.1, 0.4)) ** 2)
    polarised = random.uniform(-1, 1, (count, 3)) * [0.2, 0.2, 0.01] * (drawn.mode == "IQUV")
    return spectra * (drawn.sky != "blank"), np.column_stack([np.ones(count), polarised])


def _signal(drawn: Draw, case: Case, rows: Any, parts: list[np.ndarray], factors: np.ndarray) -> np.ndarray:
    """[correlation, channel, row], for `factors` [part, IQUV, channel]."""
    uvw, field, signal = rows.getcol("UVW"), rows.getcol("FIELD_ID"), np.zeros(rows.getcol("FLAG").shape, complex)
    for channel, number in np.ndindex(case.channels, len(drawn.pointings)):
        (x, y), chosen, frequency = drawn.pointings[number], field == number, case.frequencies[channel]
        u, v = uvw[:2, chosen] * frequency / LIGHT_SPEED
        for part, stokes in zip(parts, factors[:, :, channel], strict=True):
            px, py = part[1:] if part.ndim == 1 else skies.pixel_offsets(drawn.imsize)
            distance = np.hypot(px - x, py - y) * case.cell_mas * MAS
            gain = simulator.alma_beam(distance, frequency) if drawn.mode == "mosaic" else 1
            vis = gain * case.points(part[None], u, v) if part.ndim == 1 else case.transform(part * gain, u, v)
            vis /= case.points(np.array([[1, x, y]]), u, v)
            signal[:, channel, chosen] += np.outer(simulator.correlate(case.correlations, stokes), vis)
    return signal


def _smoothed(part: np.ndarray, n: int, beam: tuple[float, float, float]) -> np.ndarray:
    """In Jy/beam. `beam` is the two widths in pixels, and the position angle."""

    def shape(side: int, x: float, y: float) -> np.ndarray:
        return np.exp(-0.5 * (FWHM * skies.elliptical_radius(side, x, y, beam[0], beam[1], beam[2] + 90)) ** 2)

    return part[0] * shape(n, *part[1:]) if part.ndim == 1 else fftconvolve(part, shape(n + 1, 0, 0), "same")


def _beams(path: str, planes: tuple[int, ...]) -> dict[tuple[int, ...], tuple[float, float, float]]:
    with open_image(path) as restored, closing(restored.coordsys()) as system:
        cell = np.degrees(abs(system.increment()["numeric"][0])) * 3600
        found = {(s, c): restored.restoringbeam(c, s) for s, c in np.ndindex(planes)}
    return {
        index: (beam["major"]["value"] / cell, beam["minor"]["value"] / cell, beam["positionangle"]["value"])
        for index, beam in found.items()
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("seeds", type=int, nargs=2, metavar="SEED", help="the first, and the one after the last")
    parser.add_argument("--keep", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        print(survey(range(*arguments.seeds), arguments.keep or Path(scratch)))

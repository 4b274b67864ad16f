"""The jobs that VLA, ALMA and VLBA users do every day, each beside tclean with a skilled user's settings.

The seed moves the sources and changes the noise. Every figure is an error or a cost, so lower is better.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from casa_dobclean.casa.tools import open_table

from .. import imagers, simulator
from ..arrays import VLBA
from ..bench import Bench, Outcome, Scores, timed
from ..cases import Case, image_noise, schedule
from ..imagers import OURS
from ..scores import best_blur, image_error
from ..simulator import LIGHT_SPEED, MAS, read_image, read_plane
from ..skies import cloud, gaussian, hollow_jet, pixel_offsets, published, with_flux
from ..tables import Table

Blur = Callable[[np.ndarray, np.ndarray], np.ndarray]  # (model, truth) -> the model as it is scored
MULTISCALE = {"deconvolver": "multiscale", "scales": [0, 6, 18]}
POINTING_STEP = 56  # pixels: half a beam at 100 GHz
OVERLAP = 1 + 6 * 0.53**2  # the sum of the squared beams on a pointing with six neighbours


@dataclass(frozen=True)
class Task:
    case: Case
    vis: Path
    score: Callable[[Path, Blur], Scores]
    skill: Mapping[str, object]  # what only tclean is told
    shared: Mapping[str, object] = field(default_factory=dict)

    def parameters(self, imager: str) -> dict[str, Any]:
        skill = {} if imager.startswith(OURS) else self.skill
        return {"vis": str(self.vis), "pblimit": -1e-6, **self.case.grid, **self.shared, **skill}


def measure(bench: Bench, names: Sequence[str]) -> Iterator[Table]:
    rows = []
    for name, outcome in bench.each(names, partial(_race, bench)):
        for index, key in enumerate(dict.fromkeys(key for runs in outcome.runs.values() for key in runs[0])):
            ours, theirs = outcome.median(key), outcome.median(key, "tclean")
            ratio = outcome.time_ratio("tclean") if key == "seconds" else ours / (theirs or np.nan)
            rows.append(["" if index else name, key, ours, theirs, ratio])
    yield Table("everyday", ["Job", "Score", OURS, "tclean", "ratio"], rows)


def _race(bench: Bench, name: str) -> Outcome:
    job = JOBS[name](bench)

    def run(imager: str, imagename: Path) -> Scores:
        seconds = timed(imagers.task(imager), imagename=str(imagename), **job.parameters(imager))[1]
        return job.score(imagename, (lambda model, _: model) if imager == OURS else best_blur) | {"seconds": seconds}

    return bench.race(name, [OURS, "tclean"], run)


def _deep(threshold: float, niter: int = 100_000) -> dict[str, object]:
    return {"niter": niter, "threshold": f"{threshold}Jy"}


def _far_from(sources: np.ndarray, n: int, pixels: float = 16) -> np.ndarray:
    px, py = pixel_offsets(n)
    return np.all([np.hypot(px - x, py - y) > pixels for _, x, y in sources], axis=0)


def bright_point(bench: Bench) -> Task:
    """A 1 Jy source between pixels, at a dynamic range of 15,000, with faint neighbours."""
    case = Case("vla.c.cfg", "VLA", 8, 10, 1, 120, 160, 500, 0.01)
    sources = np.column_stack([[1, 0.05, 2e-3, 1e-3], np.random.default_rng(bench.seed).uniform(-50, 50, (4, 2))])
    vis = bench.observed("bright-point", case, lambda u, v, _: case.points(sources, u, v))
    noise = image_noise(case, vis)

    def score(name: Path, _: Blur) -> Scores:
        blank = read_plane(f"{name}.image")[_far_from(sources, case.imsize)]
        return {"rms": blank.std() / noise, "peak": abs(read_plane(f"{name}.residual")).max() / noise}

    return Task(case, vis, score, _deep(3 * noise))


def outside_source(bench: Bench) -> Task:
    """A brighter source lies beyond the image's edge."""
    case = Case("vla.c.cfg", "VLA", 5, 30, 1, 120, 128, 900, 0.01)
    angle = np.random.default_rng(bench.seed).uniform(0, 2 * np.pi)
    beyond, target = np.array([[0.2, 130 * np.cos(angle), 130 * np.sin(angle)]]), gaussian(128, 0.05, 3, -5, 4, 7, 30)
    vis = bench.observed(
        "outside-source", case, lambda u, v, _: case.points(beyond, u, v) + case.transform(target, u, v)
    )

    def score(name: Path, _: Blur) -> Scores:
        off = _far_from(np.array([[0, 3, -5]]), case.imsize, 30)
        false = abs(read_plane(f"{name}.model")[off]).sum() / target.sum()
        return {"rms": read_plane(f"{name}.image")[off].std() / image_noise(case, vis), "false": false}

    return Task(case, vis, score, {"niter": 10_000, "nsigma": 4.0})


def wide_band(bench: Bench) -> Task:
    """1 to 2 GHz: a radio galaxy whose spectrum steepens along it, and points."""
    case = Case("vla.c.cfg", "VLA", 1, 30, 3, 600, 256, 2200, 0.01, channels=8, channel_width_hz=1e9 / 7)
    random, galaxy, (px, py) = np.random.default_rng(bench.seed), published(256, "3c353", 3.0, 0.3), pixel_offsets(256)
    index = -0.5 - 0.6 * np.cos(px / 45) ** 2 + 0 * galaxy
    x, y = random.uniform(-100, 100, 6), random.uniform(50, 100, 6) * random.choice([-1, 1], 6)
    sources, indices = np.column_stack([np.geomspace(0.2, 2e-3, 6), x, y]), random.uniform(-1.2, 0.3, 6)

    def sky(u: np.ndarray, v: np.ndarray, channel: int) -> np.ndarray:
        ratio = case.frequencies[channel] / 1.5e9
        scaled = np.column_stack([sources[:, 0] * ratio**indices, x, y])
        return case.transform(galaxy * ratio**index, u, v) + case.points(scaled, u, v)

    vis = bench.observed("wide-band", case, sky)
    noise = image_noise(case, vis)

    def score(name: Path, shown: Blur) -> Scores:
        strip, bright, blank = np.s_[:, 88:168], galaxy > 0.02 * galaxy.max(), _far_from(sources, 256) & (abs(py) > 45)
        return {
            "error": image_error(shown(read_plane(f"{name}.model.tt0")[strip], galaxy[strip]), galaxy[strip]),
            "alpha": np.sqrt(np.mean((read_plane(f"{name}.alpha") - index)[bright] ** 2)),
            "rms": read_plane(f"{name}.image.tt0")[blank].std() / noise,
        }

    terms = {"deconvolver": "mtmfs", "nterms": 2, "reffreq": "1.5GHz"}
    return Task(case, vis, score, _deep(10 * noise, 10_000) | {"scales": [0, 6, 18]}, terms)


def many_visibilities(bench: Bench) -> Task:
    """Ten million visibilities of faint points: nearly all the time goes into passes over the data."""
    case = Case("vla.c.cfg", "VLA", 5, 30, 2.5, 20, 512, 900, 0.1, channels=64, channel_width_hz=2e6)
    places = np.random.default_rng(bench.seed).integers(-150, 150, (12, 2))
    sources = np.column_stack([np.geomspace(5e-3, 3e-4, 12), places])
    vis = bench.observed("many-visibilities", case, lambda u, v, _: case.points(sources, u, v))
    noise = image_noise(case, vis)

    def score(name: Path, _: Blur) -> Scores:
        return {"rms": read_plane(f"{name}.image")[_far_from(sources, case.imsize)].std() / noise}

    return Task(case, vis, score, _deep(5 * noise), {"weighting": "briggs", "robust": 0.5})


def mosaic(bench: Bench) -> Task:
    """Seven ALMA pointings on a nebula."""
    case, random = (
        Case("alma.cycle10.2.cfg", "ALMA", 100, -23, 0.5, 200, 384, 500, 0.004),
        np.random.default_rng(bench.seed),
    )
    sky = np.roll(published(384, "30dor", 3.0, beam=45), random.integers(-15, 16, 2), (0, 1))
    around = POINTING_STEP * np.exp(1j * np.radians(np.arange(0, 360, 60)))
    return _mosaic_task(bench, "mosaic", case, sky, np.r_[0, around], random)


def large_mosaic(bench: Bench) -> Task:
    """Fifty ALMA pointings on a turbulent cloud. On the equator, the fields' axes are parallel, as the sums assume."""
    case = Case("alma.cycle10.2.cfg", "ALMA", 100, 0, 0.5, 600, 640, 500, 0.004)
    first, second = np.mgrid[-5:6, -5:6].reshape(2, -1)
    lattice = POINTING_STEP * (first + second * np.exp(1j * np.pi / 3))
    nearest = lattice[np.argsort(abs(lattice).round(), kind="stable")[:50]]
    sky = cloud(case.imsize, 10.0, 190, bench.seed)
    return _mosaic_task(bench, "mosaic-50", case, sky, nearest, np.random.default_rng([bench.seed, 2]))


def _mosaic_task(
    bench: Bench, name: str, case: Case, sky: np.ndarray, centres: np.ndarray, random: np.random.Generator
) -> Task:
    """Scored where the primary beam is above a half. `centres` are x + iy, in pixels from the image's."""
    pointings, (px, py) = np.column_stack([centres.real, centres.imag]), pixel_offsets(case.imsize)

    def observe(path: Path) -> None:
        simulator.lay_out_rows(path, schedule(case, pointings))
        with open_table(path, writable=True) as rows:
            uv, fields = rows.getcol("UVW")[:2] * case.frequencies / LIGHT_SPEED, rows.getcol("FIELD_ID")
            signal = np.empty((2, 1, len(fields)), complex)
            for number, (x, y) in enumerate(pointings):
                beam = simulator.alma_beam(np.hypot(px - x, py - y) * case.cell_mas * MAS, case.frequencies[0])
                u, v = uv[:, fields == number]
                signal[..., fields == number] = case.transform(sky * beam, u, v) / case.points(
                    np.array([[1, x, y]]), u, v
                )
            simulator.fill_rows(rows, signal, case.noise_jy, np.moveaxis(random.normal(size=(*signal.shape, 2)), -1, 0))

    vis = bench.kept(f"{name}.ms", observe)
    noise = image_noise(case, vis) / OVERLAP**0.5

    def score(name: Path, shown: Blur) -> Scores:
        model, gain, residual = (read_plane(f"{name}.{suffix}") for suffix in ("model", "pb", "residual"))
        inner = gain > 0.5
        model, truth = inner * model / gain.clip(0.5), inner * sky
        return {
            "error": image_error(shown(model, truth), truth),
            "flux": abs(model.sum() / truth.sum() - 1),
            "rms": residual[inner].std() / noise,
        }

    skill = _deep(3 * noise, 20_000) | MULTISCALE | {"usemask": "pb", "pbmask": 0.25}
    return Task(case, vis, score, skill, {"gridder": "mosaic", "pblimit": 0.2})


def line_cube(bench: Bench) -> Task:
    """A faint rotating galaxy in 24 channels."""
    case = Case("alma.cycle10.2.cfg", "ALMA", 115, -30, 0.5, 180, 128, 400, 0.08, channels=24, channel_width_hz=2e6)
    (px, py), turn = pixel_offsets(128), np.random.default_rng(bench.seed).uniform(0, np.pi)
    velocity = 8 * (px * np.cos(turn) + py * np.sin(turn)) / np.sqrt(px**2 + py**2 + 8**2)
    line = np.exp(-0.5 * ((np.arange(24) - 11.5 - velocity[..., None]) / 1.5) ** 2)
    cube = with_flux(4.0, published(128, "m31", 1.0, 0.4)[..., None] * line)
    vis = bench.observed("line-cube", case, lambda u, v, channel: case.transform(cube[..., channel], u, v))

    def score(name: Path, shown: Blur) -> Scores:
        planes = read_image(f"{name}.model")[:, :, 0]
        model = np.stack([shown(planes[..., channel], cube[..., channel]) for channel in range(24)], axis=-1)
        return {
            "error": image_error(model, cube),
            "moment0": image_error(model.sum(2), cube.sum(2)),
            "flux": abs(model.sum() / cube.sum() - 1),
        }

    masking = {"usemask": "auto-multithresh", "noisethreshold": 4.25, "sidelobethreshold": 2.0}
    skill = _deep(24**0.5 * image_noise(case, vis)) | MULTISCALE | masking
    return Task(case, vis, score, skill, {"specmode": "cubedata"})


def polarised_jet(bench: Bench) -> Task:
    """A VLBA jet, 2 to 25% polarised."""
    case = Case(VLBA, "VLBA", 15.4, 42, 10, 240, 320, 0.08, 0.02, correlations="RR RL LR LL")
    (px, py), total = pixel_offsets(320), hollow_jet(320)
    angle = np.random.default_rng(bench.seed).uniform(0, np.pi) + 0.6 * np.tanh(px / 6) + py / 70
    linear = total * (0.02 + 0.23 * np.tanh(abs(py) / 40)) * np.exp(2j * angle)
    planes = total, linear.real, linear.imag, 0 * total
    vis = bench.observed("polarised-jet", case, lambda u, v, _: np.array([case.transform(p, u, v) for p in planes]))

    def score(name: Path, shown: Blur) -> Scores:
        model = read_image(f"{name}.model")
        i, q, u = (shown(model[:, :, index, 0], planes[index]) for index in range(3))
        excess = (np.hypot(q, u) - i.clip(0)).clip(0).sum() / abs(linear).sum()
        return {"error": image_error(q + 1j * u, linear), "excess": excess}

    return Task(case, vis, score, _deep(3 * image_noise(case, vis), 6000) | MULTISCALE, {"stokes": "IQUV"})


JOBS = {
    "bright-point": bright_point,
    "outside-source": outside_source,
    "wide-band": wide_band,
    "many-visibilities": many_visibilities,
    "mosaic": mosaic,
    "mosaic-50": large_mosaic,
    "line-cube": line_cube,
    "polarised-jet": polarised_jet,
}

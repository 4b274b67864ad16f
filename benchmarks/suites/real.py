"""Real observations, whose sky nobody knows, scored by what a model predicts.

Every fifth stretch of time is flagged before imaging. `shape` is the model's reduced χ² on those rows, with free
station gains: published files were calibrated against a CLEAN model, which fixed gains would reward. `repeat` is the
difference between the models of two halves of the data, on an asinh stretch that turns at three times the noise:
speckles that fit noise do not repeat. A blurred model repeats well and has a bad `shape`, so the two go together.
"""

from __future__ import annotations

import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from casa_dobclean.casa.tools import open_image, open_table

from .. import imagers, outside
from ..bench import Bench, Outcome, Scores, timed
from ..imagers import OURS
from ..scores import gain_free_chi2, read_stokes_i
from ..simulator import LIGHT_SPEED, MAS, read_plane
from ..tables import Table
from .known_skies import absentees, beside_best_peer, times


@dataclass(frozen=True)
class Observation:
    file: str
    imsize: int
    cell_mas: float
    shortest_baseline: float = 0.0  # wavelengths


OBSERVATIONS = {
    "bllac-43ghz": Observation("bllac-43ghz.uvfits", 512, 0.03),
    "3c279-43ghz": Observation("3c279-43ghz.uvfits", 256, 0.03),
    "m87-8ghz": Observation("m87-8ghz.uvfits", 512, 0.2),
    "0235-15ghz": Observation("0235-15ghz.uvfits", 300, 0.094),
    "0506-november": Observation("0506-november.uvfits", 360, 0.093),
    "3c111-8ghz": Observation("3c111-8ghz.uvfits", 320, 0.17),
    "ngc3894-15ghz": Observation("ngc3894-15ghz.uvfits", 240, 0.078),
    "oj287-8ghz": Observation("oj287-8ghz.uvfits", 320, 0.18),
    "m87-eht": Observation("m87-eht-selfcal.uvfits", 128, 0.002, shortest_baseline=1e8),
    "hd142-alma": Observation("hd142-alma.ms.tar.xz", 256, 50),
    "3c273-vla": Observation(outside.DEMO, 256, 400),
}
SYNTHETIC = {"paper-gaussian-evn": Observation("paper-gaussian-evn.uvfits", 512, 1000 / 1024)}
_TCLEAN = {"niter": 5000, "gain": 0.05, "pblimit": -1e-6}
_BRIGGS = _TCLEAN | {"weighting": "briggs", "robust": 0.5}
TASKS: dict[str, dict] = {
    OURS: {},
    "tclean-hogbom-natural": _TCLEAN,
    "tclean-hogbom-briggs": _BRIGGS,
    "tclean-multiscale-briggs": _BRIGGS | {"deconvolver": "multiscale", "scales": [0, 6, 18]},
}
IMAGERS = (*TASKS, "wsclean-briggs")
WSCLEAN = "-weight briggs 0.5 -niter 20000 -mgain 0.7 -multiscale-max-scales 3 -auto-mask 4 -auto-threshold 1"


def measure(bench: Bench, names: Sequence[str]) -> Iterator[Table]:
    outcomes = dict(bench.each(names, partial(race, bench)))
    rows = [
        [name, *beside_best_peer(outcome, "shape"), outcome.median("repeat"), outcome.median("flux")]
        for name, outcome in outcomes.items()
    ]
    yield Table(
        "real", ["Data", "shape", "best peer", "ratio", "repeat", "Jy"], rows, absentees(outcomes, IMAGERS)
    ).with_geometric_means(3, 4)
    yield times("real-seconds", outcomes)


def unpack(file: str, vis: Path) -> None:
    """Make a MeasurementSet of an outside file, with CASA's own importer."""
    source = outside.find(file)
    if file.endswith(".tar.xz"):
        shutil.unpack_archive(source, unpacked := vis.with_suffix(".unpacked"))
        next(unpacked.iterdir()).rename(vis)
    else:
        imagers.task("importuvfits")(str(source), str(vis))


def _split_in_time(observation: Observation, folder: Path) -> None:
    """Copies with other flags: the rows to image, the rows to predict, and two halves."""
    folder.mkdir()
    unpack(observation.file, whole := folder / "whole.ms")
    for name, period, kept in (("seen", 5, [0, 1, 3, 4]), ("unseen", 5, [2]), ("odd", 2, [1]), ("even", 2, [0])):
        path = shutil.copytree(whole, folder / f"{name}.ms")
        with open_table(path, writable=True) as rows, open_table(path / "SPECTRAL_WINDOW") as windows:
            rank = np.unique(rows.getcol("TIME"), return_inverse=True)[1]
            length = np.hypot(*rows.getcol("UVW")[:2]) * windows.getcell("REF_FREQUENCY", 0) / LIGHT_SPEED
            dropped = ~np.isin(rank * 30 // (rank.max() + 1) % period, kept) | (length < observation.shortest_baseline)
            rows.putcol("FLAG", rows.getcol("FLAG") | dropped)


def _thermal_noise(vis: Path) -> float:
    """Jy/beam with natural weights. Their scale comes from the differences between neighbouring rows of a baseline."""
    data = read_stokes_i(vis)
    order = np.lexsort((data.time, data.second, data.first))
    steps = abs(np.diff(data.vis[order])) ** 2 / (1 / data.weight[order][1:] + 1 / data.weight[order][:-1])
    return float(np.sqrt(np.median(steps) / np.log(4) / data.weight.sum()))


def _repeat(observation: Observation, folder: Path, name: Path) -> float:
    halves = [_image(OURS, observation, folder / f"{half}.ms", name.with_name(half)) for half in ("odd", "even")]
    with open_image(name.with_name("odd.image")) as image:
        knee = 3 * 2**0.5 * _thermal_noise(folder / "whole.ms") / image.beamarea()["pixels"]
    first, second = np.arcsinh(np.array(halves) / knee)
    return float(np.linalg.norm(first - second) / np.linalg.norm((first + second) / 2))


def _image(imager: str, observation: Observation, vis: Path, name: Path) -> np.ndarray:
    if imager not in TASKS:
        return imagers.wsclean(vis, name, observation.imsize, observation.cell_mas, WSCLEAN)
    grid = {"imsize": observation.imsize, "cell": f"{observation.cell_mas}mas"}
    imagers.task(imager)(vis=str(vis), imagename=str(name), **grid, **TASKS[imager])
    return read_plane(f"{name}.model")


def race(bench: Bench, name: str) -> Outcome:
    observation = (OBSERVATIONS | SYNTHETIC)[name]
    folder = bench.kept(name, partial(_split_in_time, observation))

    def run(imager: str, imagename: Path) -> Scores:
        model, seconds = timed(_image, imager, observation, folder / "seen.ms", imagename)
        shape = gain_free_chi2(model, observation.cell_mas * MAS, read_stokes_i(folder / "unseen.ms"))
        own = {"repeat": _repeat(observation, folder, imagename)} if imager == OURS else {}
        return own | {"shape": shape, "flux": model.sum(), "seconds": seconds}

    return bench.race(name, IMAGERS, run)

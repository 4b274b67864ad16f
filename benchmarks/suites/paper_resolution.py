"""How fine a detail the model shows: the paper's shrinking source, and pairs of points."""

from __future__ import annotations

import math
import shutil
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage, signal

from casa_dobclean.core.beam import FWHM_PER_SIGMA

from .. import imagers
from ..cases import TUNING, Case, observe
from ..drawing import save
from ..scores import read_stokes_i
from ..simulator import MAS
from ..skies import core_and_blob
from ..tables import Table
from .paper_images import METHODS, Studio

ours = partial(imagers.tdobclean, overwrite=True)
ARRAYS = {"ground": TUNING["gaussian-evn"], "space": TUNING["jet-space"]}
SIZE = 256
SKY_SCALE = 0.45  # the largest at which the paper's source fits in SIZE pixels
CORE_PIXELS = 5 * SKY_SCALE * FWHM_PER_SIGMA
CORE_WIDTHS = (1.0, 0.5, 0.25, 0.125)  # in fringes
SEPARATIONS = (48, 34, 24, 16, 12, 8, 6, 4)  # pixels
PIXELS_PER_FRINGE = 24
DIP = 0.8  # of the lower peak: about Rayleigh's criterion


def observed(studio: Studio, case: Case) -> tuple[Case, Path, Path]:
    shutil.rmtree(vis := studio.bench.scratch / "case.ms", ignore_errors=True)
    observe(replace(case, seed=studio.bench.seed), vis)
    return case, vis, vis.with_suffix("")


def finest_fringe(studio: Studio, case: Case) -> tuple[float, np.ndarray]:
    """Its spacing in mas, which is about the minor axis of the beams that the paper quotes, and its direction."""
    data = read_stokes_i(observed(studio, case)[1])
    length = np.hypot(data.u, data.v)
    longest = length.argmax()
    return 1 / length[longest] / MAS, np.array([-data.u[longest], data.v[longest]]) / length[longest]


def best_width(model: np.ndarray, truth: np.ndarray) -> float:
    """The FWHM, in pixels, of the round blur under which the truth correlates best with the model."""
    sigmas = np.r_[0, np.geomspace(0.3, 30, 60)]
    blurred = (ndimage.gaussian_filter(truth, sigma, mode="constant") for sigma in sigmas)
    return FWHM_PER_SIGMA * sigmas[np.argmax([np.corrcoef(each.ravel(), model.ravel())[0, 1] for each in blurred])]


def resolution(studio: Studio) -> Iterator[Table]:
    rows = []
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    truth = core_and_blob(SIZE, SKY_SCALE)
    for axes, (array, case) in zip(figure.subplots(1, 2, sharey=True), ARRAYS.items(), strict=True):
        fringe = finest_fringe(studio, case)[0]
        found: dict[str, list[float]] = {name: [] for name in METHODS}
        for width in CORE_WIDTHS:
            cell = width * fringe / CORE_PIXELS
            given = observed(studio, replace(case, imsize=SIZE, cell_mas=cell, sky=lambda _: truth))
            for name, refit in METHODS.items():
                found[name].append(best_width(ours(*given, refit=refit), truth) * width / CORE_PIXELS)
        for name, widths in found.items():
            rows.append([array, f"{fringe:.2g}", name, *(f"{each:.2f}" for each in widths)])
            axes.plot(CORE_WIDTHS, widths, "o-", label=name)
        axes.axhspan(1 / 3, 1 / 2, color="0.9", label="the paper")
        axes.set(title=array, xlabel="Width of the core (fringes)", xscale="log")
        axes.set_xticks(CORE_WIDTHS, map(str, CORE_WIDTHS))
        axes.minorticks_off()
    figure.axes[0].set_ylabel("Effective resolution (fringes)")
    figure.axes[0].legend()
    save(figure, studio.bench.figures / "paper-resolution.png")
    header = ["Array", "Fringe (mas)", "Model", *(f"core of {width:g}" for width in CORE_WIDTHS)]
    yield Table("paper-resolution", header, rows)


def two_points(n: int, offset: np.ndarray) -> np.ndarray:
    sky = np.zeros((n, n))
    sky[tuple(n // 2 + offset)] = sky[tuple(n // 2 - offset)] = 0.5
    return sky


def told_apart(model: np.ndarray, offset: np.ndarray) -> bool:
    """Whether the flux along the line of the pair has two main peaks, near the points and with a dip between."""
    half = math.hypot(*offset)
    along = np.tensordot(offset / half, np.indices(model.shape) - SIZE // 2, 1)
    steps = np.arange(-3 * half, 3 * half, 0.25)
    profile = np.array([(model * np.exp(-((along - step) ** 2) / (2 * 0.7**2))).sum() for step in steps])
    peaks = signal.find_peaks(profile, height=0.3 * profile.max())[0]
    if len(peaks) != 2 or abs(steps[peaks] - [-half, half]).max() > half / 2:
        return False
    return bool(profile[peaks[0] : peaks[1]].min() < DIP * profile[peaks].min())


def pairs(studio: Studio) -> Iterator[Table]:
    """Two points of 0.5 Jy across the finest fringe, ever closer until no model tells them apart."""
    rows = []
    for array, case in ARRAYS.items():
        fringe, direction = finest_fringe(studio, case)
        for noise in (case.noise_jy, 10 * case.noise_jy):
            setup = replace(case, imsize=SIZE, cell_mas=fringe / PIXELS_PER_FRINGE, noise_jy=noise)
            closest, trying = dict.fromkeys(METHODS, "fails at 2"), dict(METHODS)
            for separation in SEPARATIONS:
                offset = np.rint(separation / 2 * direction).astype(int)
                given = observed(studio, replace(setup, sky=partial(two_points, offset=offset)))
                trying = {
                    name: refit for name, refit in trying.items() if told_apart(ours(*given, refit=refit), offset)
                }
                closest |= dict.fromkeys(trying, f"{2 * math.hypot(*offset) / PIXELS_PER_FRINGE:.2f}")
                if not trying:
                    break
            rows.append([array, f"{noise:g}", *closest.values()])
    yield Table("paper-pairs", ["Array", "Noise per visibility (Jy)", *METHODS], rows)

"""Unattended self-calibration of data whose phases are useless."""

from __future__ import annotations

import shutil
from dataclasses import replace

import numpy as np
from cases import CASES, MAS, simulate
from paper_images import Bench, header, ours, row
from scipy import ndimage, optimize
from score import image_error, read_plane, read_stokes_i, reduced_chi2

from casa_dobclean import tdobclean
from casa_dobclean.casa.tools import open_table


def aligned(image: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """`image` under the shift that matches it best: self-calibration loses the absolute position."""
    spectrum = np.fft.fft2(image)

    def shifted(shift: np.ndarray) -> np.ndarray:
        return np.fft.ifft2(ndimage.fourier_shift(spectrum, shift)).real

    overlap = np.fft.ifft2(np.fft.fft2(reference) * spectrum.conj()).real
    start = np.array(np.unravel_index(overlap.argmax(), overlap.shape), float)
    options = {"initial_simplex": start + 0.4 * np.eye(3, 2), "xatol": 0.01}
    best = optimize.minimize(lambda s: image_error(shifted(s), reference), start, method="Nelder-Mead", options=options)
    return shifted(best.x)


def selfcal(bench: Bench) -> None:
    header("Data", "Result")
    case, vis, name = replace(CASES["jet-vlba"], gain_error=(0.1, 180)), bench.scratch / "jet.ms", bench.scratch / "jet"
    simulate(case, vis)
    model, truth = ours(case, vis, str(name), selfcal="auto"), case.sky(case.imsize)
    chi2 = reduced_chi2(model, case.cell_mas * MAS, read_stokes_i(name.with_suffix(".selfcal.ms")))
    error = image_error(aligned(model, truth), truth)
    row("jet-vlba", f"χ² {chi2:.2f}, error {error:.3f}, flux {model.sum() / truth.sum():.3f} of the truth")

    grid, plain, scrambled = {"imsize": 512, "cell": "0.03mas"}, bench.scratch / "plain", bench.scratch / "scrambled"
    tdobclean(vis=bench.data / "bllac-43ghz.uvfits", imagename=plain, **grid)
    shutil.copytree(f"{plain}.uvfits.ms", f"{scrambled}.ms")
    with open_table(f"{scrambled}.ms", writable=True) as table:
        scan, first, second = (table.getcol(column) for column in ("SCAN_NUMBER", "ANTENNA1", "ANTENNA2"))
        gains = np.exp(2j * np.pi * np.random.default_rng(1).random((scan.max() + 1, max(*first, *second) + 1)))
        table.putcol("DATA", table.getcol("DATA") * gains[scan, first] * gains[scan, second].conj())
    tdobclean(vis=f"{scrambled}.ms", imagename=scrambled, selfcal="auto", **grid)
    expected, found = (read_plane(f"{each}.image") for each in (plain, scrambled))
    row("BL Lac", f"correlation {np.corrcoef(aligned(found, expected).ravel(), expected.ravel())[0, 1]:.4f}")

"""Score any imager's model, in Jy/pixel, against the visibilities and the true sky."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.ndimage import binary_dilation, gaussian_filter, shift
from scipy.optimize import minimize
from scipy.signal import fftconvolve

from casa_dobclean.casa.tools import closing, open_table

from .simulator import LIGHT_SPEED, direct_transform

NEAR = {"initial_simplex": [[0, 0], [0.4, 0], [0, 0.4]], "xatol": 0.02, "fatol": 1e-3}  # a search for a shift


@dataclass(frozen=True)
class StokesI:
    u: np.ndarray  # wavelengths
    v: np.ndarray
    vis: np.ndarray  # Jy
    weight: np.ndarray
    first: np.ndarray  # station
    second: np.ndarray
    time: np.ndarray


def read_stokes_i(path: Path) -> StokesI:
    """Every cross-correlation sample whose two parallel hands are both unflagged."""
    with open_table(path / "SPECTRAL_WINDOW") as windows, open_table(path / "DATA_DESCRIPTION") as descriptions:
        channels = [windows.getcell("CHAN_FREQ", window) for window in descriptions.getcol("SPECTRAL_WINDOW_ID")]
    parts, hands = [], [0, -1]
    for index, frequencies in enumerate(channels):
        selection = f"DATA_DESC_ID=={index} && ANTENNA1!=ANTENNA2 && !FLAG_ROW"
        with open_table(path) as main, closing(main.query(selection)) as rows:
            if not rows.nrows():
                continue
            columns = rows.colnames()
            data = rows.getcol("CORRECTED_DATA" if "CORRECTED_DATA" in columns else "DATA")[hands]
            per_channel = "WEIGHT_SPECTRUM" in columns and rows.iscelldefined("WEIGHT_SPECTRUM", 0)
            weight = (rows.getcol("WEIGHT_SPECTRUM") if per_channel else rows.getcol("WEIGHT")[:, None])[hands]
            weight = weight * ~rows.getcol("FLAG")[hands]
            good = (weight > 0).all(axis=0)
            u, v = rows.getcol("UVW")[:2, None] * frequencies[:, None] / LIGHT_SPEED
            labels = (rows.getcol(name)[np.nonzero(good)[1]] for name in ("ANTENNA1", "ANTENNA2", "TIME"))
            parts.append((u[good], v[good], data.mean(axis=0)[good], 4 / (1 / weight[:, good]).sum(axis=0), *labels))
    return StokesI(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def reduced_chi2(model: np.ndarray, cell_rad: float, data: StokesI) -> float:
    misfit = data.vis - direct_transform(model, cell_rad, data.u, data.v)
    return float(np.mean(data.weight * abs(misfit) ** 2) / 2)


def gain_free_chi2(model: np.ndarray, cell_rad: float, data: StokesI) -> float:
    """The same once each station has its best gain at each time, so that only the model's shape is judged."""
    predicted, instant = direct_transform(model, cell_rad, data.u, data.v), np.unique(data.time, return_inverse=True)[1]
    stations = max(data.first.max(), data.second.max()) + 1
    first, second = instant * stations + data.first, instant * stations + data.second
    own, other, cross = np.r_[first, second], np.r_[second, first], data.weight * data.vis * predicted.conj()
    cross, power = np.r_[cross, cross.conj()], np.tile(data.weight * abs(predicted) ** 2, 2)
    gains = np.ones((instant.max() + 1) * stations, complex)
    for _ in range(200):
        pull = cross * gains[other]
        pull = np.bincount(own, pull.real, gains.size) + 1j * np.bincount(own, pull.imag, gains.size)
        gains = (gains + pull / np.bincount(own, power * abs(gains[other]) ** 2, gains.size).clip(1e-30)) / 2
    return float(np.mean(data.weight * abs(data.vis - gains[first] * gains[second].conj() * predicted) ** 2) / 2)


def image_error(model: np.ndarray, truth: np.ndarray) -> float:
    """Root-mean-square error relative to the truth's own: 0 is perfect, 1 is an empty image."""
    return float(np.linalg.norm(model - truth) / np.linalg.norm(truth))


def faint_error(model: np.ndarray, truth: np.ndarray) -> float:
    """The same error on an asinh stretch, where emission at 1% of the peak counts too."""
    knee = 0.01 * truth.max()
    return image_error(np.arcsinh(model / knee), np.arcsinh(truth / knee))


def best_blur(model: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The model under whichever round blur suits it best: a kindness that needs the truth."""
    blurred = [gaussian_filter(model, sigma) for sigma in (0, *np.geomspace(0.5, 10, 14))]
    return min(blurred, key=lambda candidate: image_error(candidate, truth))


def negative_fraction(model: np.ndarray) -> float:
    return float(abs(model[model < 0].sum()) / model[model > 0].sum())


def true_support(sky: np.ndarray) -> np.ndarray:
    """The pixels that hold 99.95% of the flux, with a margin."""
    rising = np.sort(sky, axis=None)
    faintest = rising[np.searchsorted(rising.cumsum(), 5e-4 * sky.sum())]
    return binary_dilation(sky >= faintest, iterations=4)


def fitted_to(truth: np.ndarray, model: np.ndarray) -> np.ndarray:
    """The model at its best scale and small shift."""

    def moved(step: np.ndarray) -> np.ndarray:
        image = shift(model, step)
        return image * np.vdot(image, truth) / np.vdot(image, image)

    return moved(minimize(lambda step: image_error(moved(step), truth), [0, 0], method="Nelder-Mead", options=NEAR).x)


def aligned_error(model: np.ndarray, truth: np.ndarray) -> float:
    """The error after the best shift, since self-calibration loses the absolute position."""
    match = fftconvolve(truth, model[::-1, ::-1])
    whole = np.array(np.unravel_index(match.argmax(), match.shape)) - (np.array(model.shape) - 1)
    moved = np.roll(model, whole, (0, 1))
    return float(
        minimize(lambda step: image_error(shift(moved, step), truth), [0, 0], method="Nelder-Mead", options=NEAR).fun
    )

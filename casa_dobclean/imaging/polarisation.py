"""Linear polarisation in the sharp beam: its intensity, fraction and angle, with their errors."""

from __future__ import annotations

import numpy as np

from casa_dobclean.casa.images import Images
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.names import POLARISATION, SHARP_ERROR
from casa_dobclean.imaging.restoring import ratio
from casa_dobclean.imaging.result import Result
from casa_dobclean.imaging.sharp import is_bright
from casa_dobclean.imaging.uncertainty import SIGNIFICANT, flux_scale_error

INTENSITY, FRACTION, ANGLE = POLARISATION
LABELS = {INTENSITY: ("Plinear", "Jy/beam"), FRACTION: ("PFlinear", ""), ANGLE: ("Pangle", "deg")}  # CASA's, and units


def write_polarisation(result: Result) -> None:
    """Of the first Taylor term. The fraction needs Stokes I, and the errors .sharp.error."""
    grid = result.job.grid
    if not (result.sharp and {"Q", "U"} <= set(grid.stokes)):
        return
    with result.job.images() as images:
        endings = ["", ".error"][: 1 + images.exists(SHARP_ERROR)]
        names = [name for name in POLARISATION if name != FRACTION or "I" in grid.stokes]
        for suffix, name in ((name + ending, name) for name in names for ending in endings):
            images.create_one_stokes(suffix, ".psf", *LABELS[name])
            images.set_beams(suffix, result.sharp.beam)
        for channel in range(len(grid.frequencies)):
            for name, (*planes, shown) in _measure(result, images, channel).items():
                for ending, plane in zip(endings, planes, strict=False):
                    images.write(name + ending, (0, channel), plane)
                    images.write_mask(name + ending, (0, channel), shown)


def _measure(result: Result, images: Images, channel: int) -> dict[str, tuple[Array, Array, Array]]:
    """For each product: its values, their errors, and where they are shown."""
    assert result.sharp
    stokes, scale = result.job.grid.stokes, flux_scale_error(result)

    def read(name: str) -> tuple[Array, Array]:
        """With the variance that does not come from the flux scale, which no ratio feels."""
        index = stokes.index(name), channel
        value = images.read(".sharp", index)
        error = images.read(SHARP_ERROR, index) if images.exists(SHARP_ERROR) else 0 * value
        return value, (error**2 - (scale * value) ** 2).clip(0)

    (q, q_variance), (u, u_variance), index = read("Q"), read("U"), (stokes.index("Q"), channel)
    linear, seen, turn = np.hypot(q, u), images.unmasked(".sharp", index), np.arctan2(u, q)
    along = np.sqrt(q_variance * np.cos(turn) ** 2 + u_variance * np.sin(turn) ** 2)
    across = np.sqrt(q_variance * np.sin(turn) ** 2 + u_variance * np.cos(turn) ** 2)
    shown = seen & is_bright(result, images, index, linear, SIGNIFICANT)
    products = {
        INTENSITY: (linear, np.hypot(along, scale * linear), seen),
        ANGLE: (shown * np.degrees(turn / 2), np.degrees(ratio(across, linear, shown) / 2).clip(max=90), shown),
    }
    if "I" in stokes:
        total, variance = read("I")
        shown = shown & is_bright(result, images, (stokes.index("I"), channel), total, SIGNIFICANT)
        fraction = ratio(linear, total, shown)
        products[FRACTION] = fraction, ratio(np.hypot(along, fraction * np.sqrt(variance)), total, shown), shown
    return products

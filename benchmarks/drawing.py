"""Rows of images on one colour scale."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure


def panels(rows: int, columns: int, height: float = 2.3, width: float = 2.3) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def show(axes: Axes, image: np.ndarray, reference: np.ndarray, knee: float = 3e-3) -> None:
    """Around the emission of `reference`, on an asinh scale that is linear below `knee` of its peak."""
    peak = reference.max()
    x, y = np.nonzero(reference > knee / 30 * peak)
    half = 0.55 * max(np.ptp(x), np.ptp(y))
    axes.imshow(image.T, origin="lower", cmap="inferno", norm=AsinhNorm(knee * peak, 0, peak))
    xlim, ylim = ((axis.min() + axis.max()) / 2 + np.array([-half, half]) for axis in (x, y))
    axes.set(xlim=xlim, ylim=ylim, xticks=[], yticks=[], facecolor="black")


def save(figure: Figure, path: Path, dpi: int = 80) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=dpi)

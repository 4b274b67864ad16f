"""What the loop shows a user between major cycles, and what it does with the answer."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from casa_dobclean.casa import log
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.problem import Cycle
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.layer import Layer, View


def log_cycle(job: Job, last: Cycle) -> str:
    first = job.first_channel
    where = "" if first is None else f" of channels {first} to {first + len(job.grid.frequencies) - 1}"
    figures = f"peak residual {last.peak:.4g} Jy/beam, model flux {last.flux:.5g} Jy"
    log.info(f"Major cycle {last.cycle}{where}: {figures}, {last.iterations} components added")
    return figures


@contextlib.contextmanager
def progress_bar(unit: str, total: int | None = None) -> Iterator[Callable[[str], None]]:
    """Yields a function that advances the bar by one and shows a note."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield lambda note: None
        return
    from tqdm import tqdm

    with tqdm(desc="tdobclean", unit=f" {unit}", total=total, leave=False, mininterval=0) as bar:

        def advance(note: str) -> None:
            bar.set_postfix_str(note, refresh=False)
            bar.update()

        yield advance


@dataclass(frozen=True, eq=False)
class Snapshot:
    model: Array  # Jy/pixel, the first Stokes plane summed over the channels
    residual: Array  # Jy/beam, each pixel from the plane in which it is most extreme
    mask: Array  # the pixels that are in any plane's mask
    major_cycles: int
    is_finished: bool  # unless the mask changes


@dataclass(frozen=True, eq=False)
class Answer:
    mask: Array | None  # None if it was left alone
    stop: bool
    ask_again: bool


def take_snapshot(layer: Layer, major_cycles: int) -> Snapshot:
    model, residual = np.zeros((2, *layer.job.grid.shape))
    mask = np.zeros(layer.job.grid.shape, bool)
    for index in layer.live:
        view = View(layer, index)
        plane = view.residual()
        residual = np.where(abs(plane) > abs(residual), plane, residual)
        mask |= layer.mask.read(index)
        if index[0] == 0:
            model += view.model()
    return Snapshot(model, residual, mask, major_cycles, all(layer.progress[index].stop for index in layer.live))


def redraw_mask(layer: Layer, before: Array, after: Array) -> None:
    """Make the user's changes in every plane, and leave the other pixels as each plane has them."""
    if not layer.images.exists(".mask"):
        layer.images.create(".mask", like=".psf")
    for index in layer.job.grid.indices:
        layer.images.write(".mask", index, after & (layer.mask.read(index) | ~before | before.all()))
    log.info(f"The mask now holds {np.count_nonzero(after)} pixels")

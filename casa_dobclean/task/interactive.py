"""Let the user draw the mask between major cycles."""

from __future__ import annotations

import numpy as np

from casa_dobclean.casa import log
from casa_dobclean.casa.grid import Array, Index
from casa_dobclean.errors import ParameterError
from casa_dobclean.report import editor
from casa_dobclean.report.result import Sky
from casa_dobclean.report.windows import Windows
from casa_dobclean.task.progress import Ending
from casa_dobclean.task.run import Run
from casa_dobclean.task.sampling import Sampler


def check_display() -> None:
    try:
        editor.require_display()
    except editor.NoDisplayError as error:
        cure = f"no window can be opened ({error}). Set DISPLAY, for example with ssh -X, or use interactive=False"
        raise ParameterError.of("interactive", True, cure) from None


class Dialogue:
    """Asks before each minor cycle, and once more on convergence, when the user may want to add a window."""

    def __init__(self, run: Run) -> None:
        self._run, self._sampler = run, Sampler(run)
        self._windows: Windows | None = None
        self._asking = True

    def ask(self) -> list[Index]:
        """Returns the planes whose mask has changed."""
        run = self._run
        if not self._asking or not run.live:
            return []
        before = self._mask()
        if self._windows is None or not np.array_equal(self._windows.mask(), before):
            self._windows = Windows(before)
        answer, edited = editor.edit(self._sky(), self._sampler.samples(), self._windows)
        self._asking = answer == "continue"
        changed = self._save(before, self._windows.mask()) if edited else []
        if answer == "stop":
            for index in changed:  # what had converged in the old windows has not in the new
                run.progress[index].stop = None
            run.stop_all(Ending.USER)
            return []
        return changed

    def _mask(self) -> Array:
        """The pixels that are in any plane's mask."""
        mask = np.zeros(self._run.grid.shape, bool)
        for index in self._run.live:
            mask |= self._run.mask.read(index)
        return mask

    def _save(self, before: Array, after: Array) -> list[Index]:
        """Make the user's changes in every plane, and leave the other pixels as each plane has them."""
        run = self._run
        if not run.images.exists(".mask"):
            run.images.create(".mask", like=".psf")
        for index in run.indices:
            run.images.write(".mask", index, after & (run.mask.read(index) | ~before | before.all()))
        log.info(f"The mask now holds {np.count_nonzero(after)} pixels")
        return run.live

    def _sky(self) -> Sky:
        """Of several planes, each pixel shows the one in which it is most extreme."""
        run = self._run
        model, residual = np.zeros((2, *run.grid.shape))
        for index in run.live:
            plane = np.where(run.images.unmasked(".residual", index), run.images.read(".residual", index), 0)
            residual = np.where(abs(plane) > abs(residual), plane, residual)
            if index[0] == 0:
                model += run.images.read(".model", index)
        label = f"major cycle {run.major_cycles}"
        if all(run.progress[index].stop for index in run.live):
            label += ", finished unless the windows change"
        return Sky(model, residual, run.grid.cell, label=label)

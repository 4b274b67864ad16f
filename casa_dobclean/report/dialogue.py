"""Let the user draw the mask between major cycles."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from casa_dobclean.errors import ParameterError
from casa_dobclean.imaging.comparison import Sampler
from casa_dobclean.imaging.interaction import Answer, Snapshot
from casa_dobclean.imaging.job import Job
from casa_dobclean.report.content import Sky

if TYPE_CHECKING:
    from casa_dobclean.report.editor import Windows


def asker(job: Job) -> Callable[[Snapshot], Answer] | None:
    return Dialogue(job).ask if job.parameters.solver.interactive else None


def check_display() -> None:
    from casa_dobclean.report import editor  # Matplotlib takes long to import

    try:
        editor.require_display()
    except editor.NoDisplayError as error:
        cure = f"no window can be opened ({error}). Set DISPLAY, for example with ssh -X, or use interactive=False"
        raise ParameterError.of("interactive", True, cure) from None


class Dialogue:
    """Asks before each minor cycle, and once more on convergence, when the user may want to add a window."""

    def __init__(self, job: Job) -> None:
        self._cell, self._sampler = job.grid.cell, Sampler(job)
        self._windows: Windows | None = None

    def ask(self, snapshot: Snapshot) -> Answer:
        from casa_dobclean.report import editor
        from casa_dobclean.report.editor import Windows

        if self._windows is None or not np.array_equal(self._windows.mask(), snapshot.mask):
            self._windows = Windows(snapshot.mask)
        label = f"major cycle {snapshot.major_cycles}" + ", finished unless the windows change" * snapshot.is_finished
        sky = Sky(snapshot.model, snapshot.residual, self._cell, label=label)
        choice, edited = editor.edit(sky, self._sampler.samples(), self._windows)
        return Answer(self._windows.mask() if edited else None, stop=choice == "stop", ask_again=choice == "continue")

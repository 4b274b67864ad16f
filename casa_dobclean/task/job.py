"""All that is needed to image a whole cube or a block of its channels, here or on another machine."""

from __future__ import annotations

import contextlib
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from casa_dobclean.casa.foreign import StartModel
from casa_dobclean.casa.grid import Array, Grid, Index
from casa_dobclean.casa.images import Images
from casa_dobclean.casa.portions import Supply
from casa_dobclean.task.checkpoint import Checkpoint
from casa_dobclean.task.parameters import Parameters
from casa_dobclean.task.products import Inheritance
from casa_dobclean.task.progress import Progress
from casa_dobclean.task.survey import Survey
from casa_dobclean.task.workspace import STATES, Workspace, read_record


@dataclass(frozen=True, eq=False)
class Job:
    parameters: Parameters
    survey: Survey
    grid: Grid  # of this job's channels only
    prefix: str  # of the images that it writes
    checkpoint: Path
    inheritance: Inheritance
    supply: Supply
    first_channel: int | None = None  # in the whole cube, if this is a block of it
    idle: frozenset[int] = frozenset()  # of this job's channels, those that need no model

    @property
    def is_block(self) -> bool:
        return self.first_channel is not None

    def in_cube(self, index: Index) -> Index:
        return index[0], index[1] + (self.first_channel or 0)

    def starting_points(self) -> Iterator[tuple[Index, Array, Progress]]:
        """Each plane's model from the checkpoint, or else from the earlier products, or else from `startmodel`."""
        inherited = ".model" in self.inheritance.images
        states = read_record(Workspace(self.parameters.imagename).folder / STATES) if inherited else {}
        with contextlib.ExitStack() as stack:
            earlier = stack.enter_context(Images(self.parameters.imagename))
            paths = [] if inherited else self.parameters.startmodel
            models = [stack.enter_context(contextlib.closing(StartModel(path, self.grid))) for path in paths]
            for index in self.grid.indices:
                if saved := self._saved(index):
                    model, progress = saved
                elif inherited:
                    model = np.nan_to_num(earlier.read(".model", self.in_cube(index)), posinf=0, neginf=0)
                    stored = states.get(state_key(self.in_cube(index), model))
                    progress = Progress.from_dict(stored | {"iterations": 0}) if stored else Progress()
                else:
                    model, progress = sum((m.plane(index) for m in models), np.zeros(self.grid.shape)), Progress()
                is_own = saved and not self.inheritance.resume  # an earlier attempt at this block saved it
                yield index, model, progress if is_own or self.inheritance.solver else Progress()

    def _saved(self, index: Index) -> tuple[Array, Progress] | None:
        """A block's checkpoint lies within the whole cube's."""
        own = Checkpoint(self.checkpoint).load(index)
        return Checkpoint(self.checkpoint.parent).load(self.in_cube(index)) if self.is_block and not own else own


def state_key(index: Index, model: Array) -> str:
    """Ties stored components to the very pixels that they made: the user may have edited the model since."""
    return f"{index[0]},{index[1]},{zlib.crc32(model.astype(np.float32).tobytes()):08x}"

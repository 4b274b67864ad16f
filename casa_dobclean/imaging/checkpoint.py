"""How far each plane has come, kept so that a run that is killed can go on, and the model that it starts from."""

from __future__ import annotations

import contextlib
import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from casa_dobclean.casa import log
from casa_dobclean.casa.masks import StartModel
from casa_dobclean.core.arrays import Array, Index
from casa_dobclean.core.problem import Cycle, DishFigures, Ending, State
from casa_dobclean.core.records import read_record
from casa_dobclean.imaging import restoring
from casa_dobclean.imaging.job import Job


@dataclass
class Progress:
    state: State = field(default_factory=State)
    iterations: int = 0
    noise: float = 0.0  # Jy/beam
    widths: tuple[float, ...] = ()  # pixels
    retries: int = 0  # after a rise in the misfit
    stop: Ending | None = None
    history: tuple[Cycle, ...] = ()
    dish: DishFigures | None = None

    def to_dict(self) -> dict[str, Any]:
        """What a later run needs in order to go on."""
        return {"state": self.state.to_dict(), "iterations": self.iterations, "widths": list(map(float, self.widths))}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Progress:
        return cls(State.from_dict(stored["state"]), stored["iterations"], widths=tuple(stored["widths"]))


class Checkpoint:
    """One file a plane, replaced atomically. Planes need not be of one age: the residual is always computed afresh."""

    def __init__(self, folder: Path, term: int = 0) -> None:
        self.folder, self._term = folder, f"-term{term}" if term else ""

    def save(self, index: Index, model: Array, progress: Progress) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        partial = self._path(index).with_suffix(f".{os.getpid()}.partial")
        with partial.open("wb") as file:
            stored = json.dumps(progress.to_dict(), default=float).encode()
            np.savez(file, model=model.astype(np.float32), progress=np.frombuffer(stored, np.uint8))
        partial.replace(self._path(index))

    def load(self, index: Index) -> tuple[Array, Progress] | None:
        if not self._path(index).exists():
            return None
        try:
            with self._path(index).open("rb") as file, np.load(file) as stored:
                return stored["model"].astype(float), Progress.from_dict(json.loads(stored["progress"].tobytes()))
        except (zipfile.BadZipFile, ValueError, EOFError, KeyError):
            log.warn("damaged-checkpoint", f"{self._path(index)} is damaged, so that plane starts again")
            return None

    def take_over(self, block: Checkpoint, planes: dict[Index, Index]) -> None:
        """Move a block's planes here, under their indices in the whole cube."""
        for index, in_cube in planes.items():
            if block._path(index).exists():
                block._path(index).replace(self._path(in_cube))

    def _path(self, index: Index) -> Path:
        return self.folder / f"stokes{index[0]}-channel{index[1]}{self._term}.npz"


def starting_points(job: Job, term: int) -> Iterator[tuple[Index, Array, Progress]]:
    inheritance = job.inheritance
    inherited = ".model" in inheritance.images
    states = read_record(inheritance.states) if inherited and inheritance.states else {}
    with contextlib.ExitStack() as stack:
        earlier = stack.enter_context(job.images(term, job.parameters.outputs.imagename))
        paths = [] if inherited else job.parameters.continuing.startmodel
        paths = paths[term : term + 1] if job.terms > 1 else paths  # one for each term, as in tclean
        models = [stack.enter_context(contextlib.closing(StartModel(path, job.grid))) for path in paths if path]
        for index in job.grid.indices:
            if saved := _saved(job, index, term):
                model, progress = saved
            elif inherited:
                model = np.nan_to_num(earlier.read(".model", job.in_cube(index)), posinf=0, neginf=0)
                stored = states.get(state_key(job.in_cube(index), model))
                progress = Progress.from_dict(stored | {"iterations": 0}) if stored else Progress()
            else:
                model, progress = sum((m.plane(index) for m in models), np.zeros(job.grid.shape)), Progress()
            model = model if saved else restoring.in_flat_noise(job, index, model)
            is_own = saved and not inheritance.resume  # an earlier attempt at this block saved it
            yield index, model, progress if is_own or inheritance.solver else Progress()


def state_key(index: Index, model: Array) -> str:
    """Ties stored components to the very pixels that they made: the user may have edited the model since."""
    return f"{index[0]},{index[1]},{zlib.crc32(model.astype(np.float32).tobytes()):08x}"


def _saved(job: Job, index: Index, term: int) -> tuple[Array, Progress] | None:
    """A block's checkpoint lies within the whole cube's."""
    if job.checkpoint is None:
        return None
    own = Checkpoint(job.checkpoint, term).load(index)
    return Checkpoint(job.checkpoint.parent).load(job.in_cube(index)) if job.is_block and not own else own

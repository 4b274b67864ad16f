"""Each plane's first model: from the checkpoint, or else from the earlier products, or else from `startmodel`."""

from __future__ import annotations

import contextlib
import zlib
from collections.abc import Iterator

import numpy as np

from casa_dobclean.casa.foreign import StartModel
from casa_dobclean.core.arrays import Array, Index
from casa_dobclean.core.records import read_record
from casa_dobclean.imaging import normtype
from casa_dobclean.imaging.checkpoint import Checkpoint
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.progress import Progress


def starting_points(job: Job, term: int) -> Iterator[tuple[Index, Array, Progress]]:
    inheritance = job.inheritance
    inherited = ".model" in inheritance.images
    states = read_record(inheritance.states) if inherited and inheritance.states else {}
    with contextlib.ExitStack() as stack:
        earlier = stack.enter_context(job.images(term, job.parameters.outputs.imagename))
        paths = [] if inherited else job.parameters.continuing.startmodel
        paths = paths[term : term + 1] if job.terms > 1 else paths  # one for each term, as in tclean
        models = [stack.enter_context(contextlib.closing(StartModel(path, job.grid))) for path in paths]
        for index in job.grid.indices:
            if saved := _saved(job, index, term):
                model, progress = saved
            elif inherited:
                model = np.nan_to_num(earlier.read(".model", job.in_cube(index)), posinf=0, neginf=0)
                stored = states.get(state_key(job.in_cube(index), model))
                progress = Progress.from_dict(stored | {"iterations": 0}) if stored else Progress()
            else:
                model, progress = sum((m.plane(index) for m in models), np.zeros(job.grid.shape)), Progress()
            model = model if saved else normtype.in_flat_noise(job, index, model)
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

"""One line in the log for each major cycle, and a progress bar on a terminal."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterator

from casa_dobclean.casa import log
from casa_dobclean.core.endings import Cycle
from casa_dobclean.imaging.job import Job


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

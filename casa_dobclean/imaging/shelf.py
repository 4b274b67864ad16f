"""Each fit writes its images under the job's own names. Those of the best so far wait here while another is tried."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

from casa_dobclean.core.records import remove
from casa_dobclean.imaging.job import Job

SHELF = "shelf"


class Shelf:
    def __init__(self, job: Job) -> None:
        """What lies in the job's scratch folders now is its input, and stays."""
        self._folders = {Path(field.prefix).parent for field in job.fields}
        self._inputs = {path for folder in self._folders for path in (*folder.iterdir(), folder / SHELF)}

    @staticmethod
    def prefix(field: Job) -> str:
        """Of the field's images while they are put away."""
        return str(Path(field.prefix).parent / SHELF / Path(field.prefix).name)

    @contextlib.contextmanager
    def keeping(self) -> Iterator[None]:
        """What is written meanwhile stays, like the input."""
        earlier = set(self._latest())
        yield
        self._inputs |= set(self._latest()) - earlier

    def put_away(self) -> None:
        """The latest fit's files, in place of any that were put away before."""
        self.empty()
        for folder in self._folders:
            (folder / SHELF).mkdir()
        for path in self._latest():
            path.rename(path.parent / SHELF / path.name)

    def bring_back(self) -> None:
        """In place of the latest fit's files."""
        self.discard()
        for folder in self._folders:
            for path in (folder / SHELF).glob("*"):
                path.rename(folder / path.name)

    def discard(self) -> None:
        """The latest fit's files."""
        for path in self._latest():
            remove(path)

    def empty(self) -> None:
        for folder in self._folders:
            remove(folder / SHELF)

    def _latest(self) -> list[Path]:
        return [path for folder in self._folders for path in folder.iterdir() if path not in self._inputs]

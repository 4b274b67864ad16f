"""`<imagename>.dobclean`: the lock, the scratch images, the checkpoint, and the record of what made the products.

CASA writes only in `work`. Finished products are moved to `staged` by one rename and from there into place, and a
run that finds `staged` finishes that move first. So a kill at any moment leaves the old products or the new, whole.
"""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from casa_dobclean.core.records import STEM, read_record, remove, write_record
from casa_dobclean.errors import ParameterError

MANIFEST = "manifest.json"
STATES = "states.json"


class Workspace:
    def __init__(self, imagename: str) -> None:
        self.imagename = imagename
        self.folder = Path(imagename + ".dobclean")
        self.work, self.checkpoint = self.folder / "work", self.folder / "checkpoint"
        self.prefix = str(self.work / STEM)
        self._staged = self.folder / "staged"

    @contextlib.contextmanager
    def claimed(self) -> Iterator[Workspace]:
        """Hold the lock. On leaving, remove all that is scratch, and the folder too if nothing else is in it."""
        new_folders = [folder for folder in (self.folder, *self.folder.parents) if not os.path.lexists(folder)]
        with contextlib.ExitStack() as stack:
            stack.callback(_remove_if_empty, new_folders)
            stack.callback(os.close, self._lock())
            stack.callback(self._clear_up)
            self._finish_publishing()
            remove(self.work)
            self.work.mkdir()
            yield self

    def product(self, suffix: str) -> Path:
        return Path(self.imagename + suffix)

    def manifest(self) -> dict[str, Any]:
        """What made the products; empty if we did not."""
        return read_record(self.folder / MANIFEST)

    def unfinished(self) -> dict[str, Any]:
        """What the run that left a checkpoint was doing; empty if there is none."""
        return read_record(self.checkpoint / MANIFEST) if any(self.checkpoint.rglob("*.npz")) else {}

    def begin(self, record: dict[str, Any], resume: bool) -> None:
        if not resume:
            remove(self.checkpoint)
        self.checkpoint.mkdir(exist_ok=True)
        write_record(self.checkpoint / MANIFEST, record)

    def publish(self, suffixes: list[str], stale: list[str], manifest: dict[str, Any], states: dict[str, Any]) -> None:
        write_record(self.work / STATES, states)
        write_record(self.work / MANIFEST, manifest)
        write_record(self.work / "moves.json", {"new": suffixes, "stale": stale})
        self.work.rename(self._staged)
        self._finish_publishing()

    def _finish_publishing(self) -> None:
        moves = read_record(self._staged / "moves.json")
        if moves:
            # Old products all go before any new one comes, so that no moment shows a mixture.
            waiting = [suffix for suffix in moves["new"] if (self._staged / (STEM + suffix)).exists()]
            for suffix in (*waiting, *moves["stale"]):
                with contextlib.suppress(FileNotFoundError):
                    self.product(suffix).rename(self._staged / f"old{suffix}")
            for suffix in waiting:
                (self._staged / (STEM + suffix)).rename(self.product(suffix))
            for name in (STATES, MANIFEST):
                with contextlib.suppress(FileNotFoundError):
                    (self._staged / name).replace(self.folder / name)
            remove(self.checkpoint)
            (self._staged / "moves.json").unlink()
        remove(self._staged)

    def _lock(self) -> int:
        path = self.folder / "lock"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_CLOEXEC, 0o666)
        except OSError as error:
            cure = f"cannot write in {self.folder.parent} ({error.strerror}). Choose another folder"
            raise ParameterError.of("imagename", self.imagename, cure) from None
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last holder may have removed the file between our opening and our locking it.
            taken = not path.exists() or not os.path.samestat(path.stat(), os.fstat(descriptor))
        except OSError as error:
            taken = error.errno in (errno.EAGAIN, errno.EACCES)  # some cluster file systems have no locks at all
        if taken:
            os.close(descriptor)
            cure = "another run is writing these products. Wait for it, or choose another imagename"
            raise ParameterError.of("imagename", self.imagename, cure)
        return descriptor

    def _clear_up(self) -> None:
        shutil.rmtree(self.work, ignore_errors=True)
        if not any(self.checkpoint.rglob("*.npz")):
            remove(self.checkpoint)
        (self.folder / "lock").unlink(missing_ok=True)
        _remove_if_empty([self.folder])


def _remove_if_empty(folders: list[Path]) -> None:
    for folder in folders:
        with contextlib.suppress(OSError):
            folder.rmdir()

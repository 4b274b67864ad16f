"""Each plane's last good model, kept so that a run that is killed can go on."""

from __future__ import annotations

import json
import os
import zipfile
from pathlib import Path

import numpy as np

from casa_dobclean.casa import log
from casa_dobclean.core.arrays import Array, Index
from casa_dobclean.imaging.progress import Progress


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
            log.warn(f"{self._path(index)} is damaged, so that plane starts again")
            return None

    def take_over(self, block: Checkpoint, planes: dict[Index, Index]) -> None:
        """Move a block's planes here, under their indices in the whole cube."""
        for index, in_cube in planes.items():
            if block._path(index).exists():
                block._path(index).replace(self._path(in_cube))

    def _path(self, index: Index) -> Path:
        return self.folder / f"stokes{index[0]}-channel{index[1]}{self._term}.npz"

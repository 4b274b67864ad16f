"""The finished rounds, kept with the checkpoint so that a call that was killed goes on from the last of them."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from casa_dobclean.calibrate.gains import StationGains
from casa_dobclean.core.records import read_record, remove, write_record

RECORD = "round.json"


@dataclass(frozen=True)
class Origin:
    """What every round takes over from the first model."""

    has_position: bool = True
    rival: float = 0.0  # of a joint fit: how far another sky that fits as well differs
    floor: float = 0.0  # of a joint fit: the share of the signal that it left unexplained
    site_limit: float = 0.0  # wavelengths: shorter baselines are calibrated against `site_flux`, and not imaged
    site_flux: float = 0.0


@dataclass(frozen=True)
class Round:
    """A calibration and the model that goes with it."""

    number: int
    step: str
    origin: Origin = field(default_factory=Origin)
    chi2: float = math.inf  # reduced, by the data's own weights; infinite if the round came to nothing
    flux: float = 0.0
    count: int = 0  # of the visibilities that are left
    parameters: float = 0.0  # of the gains
    unexplained: float = 0.0  # the share of the signal's power
    snr: float = 0.0  # of a typical station in a scan
    is_deep: bool = False  # whether its model, and so every later one, goes down to the noise
    beyond: tuple[str, ...] = ()  # the directions of sources that were found beyond the image
    intervals: tuple[str, str] = ("", "")  # those that were asked for, of phases and amplitudes

    @property
    def score(self) -> float:
        """Chi-squared per degree of freedom left: gains that only fit the noise do not lower it."""
        freedom = 1 - self.parameters / max(2 * self.count, 1)
        return self.chi2 / freedom if freedom > 0 else math.inf


class Ledger:
    """The same data give the same rounds in the same order, so going on is replaying those that are stored."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._made = folder, 0
        self.is_replaying = False

    def round(self, make: Callable[[int], Round | None]) -> Round | None:
        """The next round: as stored, or else from `make`, which is given its number and fills its folder."""
        self._made += 1
        folder = self.folder(self._made)
        stored = read_record(folder / RECORD)
        self.is_replaying = bool(stored)
        if stored:
            values = stored["round"]
            if not values:
                return None
            lists = {name: tuple(values[name]) for name in ("beyond", "intervals")}
            return Round(**values | lists | {"origin": Origin(**values["origin"])})
        remove(folder)
        folder.mkdir(parents=True)
        made = make(self._made)
        np.savez(folder / "finished.npz")  # a checkpoint is kept only if it holds such a file
        write_record(folder / RECORD, {"round": made and dataclasses.asdict(made)})
        return made

    def folder(self, number: int) -> Path:
        return self._folder / f"round{number}"

    def save_gains(self, number: int, name: str, gains: list[StationGains]) -> None:
        for dataset, each in enumerate(gains):
            np.savez(self.folder(number) / f"{name}{dataset}.npz", **vars(each))

    def gains(self, number: int, name: str) -> list[StationGains]:
        """One for each data set; none if the round changed no gain."""
        found: list[StationGains] = []
        while (path := self.folder(number) / f"{name}{len(found)}.npz").exists():
            with np.load(path) as arrays:
                found.append(StationGains(**arrays))
        return found

    def keep_only(self, *rounds: Round) -> None:
        """Remove the images and gains of the other rounds so far."""
        for number in set(range(1, self._made + 1)) - {each.number for each in rounds}:
            for path in self.folder(number).iterdir():
                if path.name != RECORD:
                    remove(path)

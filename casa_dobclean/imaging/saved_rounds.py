"""The best calibration so far, kept with the checkpoint so that a call that was killed goes on from it."""

from __future__ import annotations

import dataclasses
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from casa_dobclean.calibrate.calibration import Calibration, Variation
from casa_dobclean.calibrate.gains import StationGains
from casa_dobclean.calibrate.update import Update
from casa_dobclean.casa import log
from casa_dobclean.core.records import read_record
from casa_dobclean.imaging.rounds import Origin, Rounds

FILE, VERSION = "gains.npz", 1
GAINS = [field.name for field in dataclasses.fields(StationGains)]


def save(rounds: Rounds) -> None:
    last, folder = rounds.last, rounds.job.checkpoint
    if folder is None or last.update is None:
        return
    figures = {
        name: value for name, value in vars(last.update).items() if name not in ("calibrations", "peeled", "sky_errors")
    }
    record = {"version": VERSION, "step": last.step, "update": figures, "origin": vars(last.origin)}
    record |= {"history": rounds.history, "asked": rounds.asked, "steps_done": rounds.steps_done}
    record["has_pedestal"] = last.diagnostics.job.has_pedestal
    arrays: dict[str, Any] = {"record": np.frombuffer(json.dumps(record, default=float).encode(), np.uint8)}
    for dataset, own in enumerate(last.update.calibrations):
        named = {name: getattr(own.gains, name) for name in GAINS} | {"rows": own.rows, "factors": own.factors}
        named |= {f"varying_{name}": values for name, values in vars(own.variation).items()}
        arrays |= {f"{name}{dataset}": values for name, values in named.items()}
    with (folder / "gains.partial").open("wb") as file:
        np.savez(file, **arrays)
    (folder / "gains.partial").replace(folder / FILE)


def resume(rounds: Rounds) -> bool:
    """Fit again under the saved calibration. False if there is none."""
    job, datasets = rounds.job, range(len(rounds.job.parameters.selection.vis))
    if job.checkpoint is None or not job.inheritance.resume:
        return False
    try:
        record, calibrations = _load(job.checkpoint, datasets)
    except (zipfile.BadZipFile, ValueError, EOFError, KeyError):
        log.warn("damaged-checkpoint", f"The gains in {job.checkpoint} are damaged, so they are solved again")
        return False
    if not record:
        return False
    new = Update(calibrations, **record["update"] | {"intervals": tuple(record["update"]["intervals"])})
    rounds.job = dataclasses.replace(job, has_pedestal=record.get("has_pedestal", False))
    log.info(f"Going on from the saved gains of {record['step']}")
    if not rounds.fit(record["step"], new, Origin(**record["origin"])):
        return False
    rounds.history, rounds.snr = record.get("history", rounds.history), new.snr
    rounds.asked, rounds.steps_done = tuple(record["asked"]), record["steps_done"]
    return True


def _load(folder: Path, datasets: range) -> tuple[dict[str, Any], list[Calibration]]:
    if not (folder / FILE).exists():
        return _load_round_folders(folder / "selfcal", datasets)
    with (folder / FILE).open("rb") as file, np.load(file) as stored:
        record = json.loads(stored["record"].tobytes())
        if record["version"] != VERSION:
            raise ValueError(record["version"])
        gains = [StationGains(*(stored[f"{name}{dataset}"] for name in GAINS)) for dataset in datasets]
        varying = [Variation(*(stored[f"varying_{name}{n}"] for name in vars(Variation()))) for n in datasets]
        return record, [Calibration(gains[n], stored[f"rows{n}"], stored[f"factors{n}"], varying[n]) for n in datasets]


def _load_round_folders(folder: Path, datasets: range) -> tuple[dict[str, Any], list[Calibration]]:
    """Version 0.3 kept a folder for each round, with gains in the best one. A schedule starts again from them."""
    for path in sorted(folder.glob("round*/applied0.npz"), key=lambda path: int(path.parent.name[len("round") :])):
        if made := read_record(path.with_name("round.json")).get("round"):
            gains = []
            for dataset in datasets:
                with np.load(path.with_name(f"applied{dataset}.npz")) as arrays:
                    gains.append(StationGains(**arrays))
            figures = {name: made[name] for name in ("parameters", "snr", "intervals")}
            origin = {field.name: made["origin"][field.name] for field in dataclasses.fields(Origin)}
            record = {"step": made["step"], "update": figures, "origin": origin, "asked": ("", ""), "steps_done": 0}
            return record, [Calibration(own) for own in gains]
    return {}, []

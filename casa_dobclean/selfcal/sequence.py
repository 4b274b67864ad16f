"""Self-calibration: which rounds to run, which to keep, and when to stop."""

from __future__ import annotations

import math
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from casa_dobclean.casa import log
from casa_dobclean.casa.aliases import plain_name
from casa_dobclean.core.parameters import Parameters
from casa_dobclean.core.records import write_record
from casa_dobclean.core.samples import Samples
from casa_dobclean.core.selfcal_steps import AUTO, POINT, Solve, parse
from casa_dobclean.imaging import feedback
from casa_dobclean.selfcal.rounds import Calibrator, Round

USELESS_PHASES = 0.2  # the share of the signal's power that the first image leaves unexplained
PHASE_SNR, FAINTEST_SNR, AMPLITUDE_SNR = 6.0, 3.0, 20.0  # of a typical station in one interval
AMPLITUDE_SECONDS = 1800.0
FIRST_COMPONENTS = (2, 3, 5, 8, 12, 20)  # from a point: a free model would take on the point's own errors
WORTHWHILE = 0.01  # fall in the score
AT_THE_NOISE = 1.05
MOST_REPEATS = 12
MOST_NEW_FLAGS = 0.25
LEAD = 0.7


def calibrate(parameters: Parameters, prefix: str, checkpoint: Path) -> tuple[Parameters, dict[str, Any]]:
    """Write the calibrated copies and their tables under `prefix`. Returns the parameters that image the copies."""
    suffixes = [".selfcal.ms", *(f".selfcal/part{dataset}.ms" for dataset in range(1, len(parameters.selection.vis)))]
    with plain_name(Path(prefix).parent) as scratch, feedback.progress_bar("rounds of self-calibration") as advance:
        stem = str(scratch / Path(prefix).name)
        folder = Path(stem + ".selfcal")
        folder.mkdir()
        calibrator = Calibrator(parameters, [stem + suffix for suffix in suffixes], Path(stem + ".rounds"))
        sequence = RoundSequence(calibrator, advance)
        sequence.follow(parameters.solver.selfcal, bool(parameters.continuing.startmodel))
        record = sequence.finish(folder)
        write_record(folder / "rounds.json", record)
        shutil.rmtree(stem + ".rounds")
    on_copies = calibrator.on_copies.replace(vis=[prefix + suffix for suffix in suffixes], startmodel=[])
    return on_copies, record | {"vis": [parameters.outputs.imagename + suffix for suffix in suffixes]}


class RoundSequence:
    """The rounds so far, and the best of them."""

    def __init__(self, calibrator: Calibrator, on_round: Callable[[str], None]) -> None:
        self._calibrator, self._on_round = calibrator, on_round
        self._rounds: list[dict[str, Any]] = []

    def follow(self, schedule: list[str], has_startmodel: bool) -> None:
        from_point = schedule[0] == POINT
        self._start(from_point)
        if schedule[-1] != AUTO:
            for step in schedule[from_point:]:
                self._try(parse(step))
            return
        if not from_point and not has_startmodel and _unexplained(self._samples) > USELESS_PHASES:
            log.info("Self-calibration: no image fits the phases as they are, so it starts from a point source")
            log.warn("Starting from a point source loses the absolute position: the core lands at the centre")
            from_point = True
            self._start(from_point)
        self._automatic(from_point)

    def finish(self, folder: Path) -> dict[str, Any]:
        """Leave the best calibration in the copies, and its tables in `folder`."""
        best, names = self._best, {"p": "phase", "ap": "amplitude"}
        self._calibrator.apply(best.tables)
        for copy in self._calibrator.copies:
            copy.forget_flags()
        tables = []
        for mode, paths in best.tables.items():
            for dataset, path in enumerate(paths):
                tables.append(f"{names[mode]}{f'.part{dataset}' if dataset else ''}.gcal")
                shutil.move(path, folder / tables[-1])
        flagged = 1 - best.count / self._count
        if tables:
            log.info(f"Self-calibration left a reduced chi-squared of {best.chi2:.4g} and flagged {flagged:.1%}")
        else:
            log.warn("Self-calibration did not improve the fit, so the data are imaged as they are")
        return {"rounds": self._rounds, "tables": tables, "chi2": best.chi2, "flagged": flagged}

    @property
    def _samples(self) -> Samples:
        assert self._best.samples is not None
        return self._best.samples

    def _start(self, from_point: bool) -> None:
        self._best = self._before = self._calibrator.point() if from_point else self._calibrator.as_given()
        self._count = self._best.count
        self._note(POINT if from_point else "as given", self._best, kept=True)

    def _automatic(self, from_point: bool) -> None:
        timing = self._calibrator.copies[0].timing()
        snr = _station_snr(self._samples, self._count, self._best.windows * timing.integrations, not from_point)
        if snr * math.sqrt(timing.scan) < FAINTEST_SNR:
            log.warn(
                f"The source is too faint to self-calibrate: signal-to-noise {snr:.2g} per station and integration"
            )
            return
        needed = math.ceil((PHASE_SNR / snr) ** 2)
        interval = "int" if needed == 1 else "inf" if needed >= timing.scan else f"{needed * timing.integration:.0f}s"
        for niter in FIRST_COMPONENTS if from_point else ():
            if not self._try(Solve("p", interval), niter):
                break
        self._repeat(Solve("p", interval))
        lengths = {
            "all": timing.integrations,
            f"{AMPLITUDE_SECONDS:.0f}s": AMPLITUDE_SECONDS / timing.integration,
            "inf": timing.scan,
            "int": 1,
        }
        longest = math.inf
        for interval, length in lengths.items():
            if length < longest / 2 and snr * math.sqrt(length) >= AMPLITUDE_SNR and not self._at_the_noise():
                longest = length
                self._repeat(Solve("ap", interval))

    def _at_the_noise(self) -> bool:
        return self._best.score < AT_THE_NOISE * self._samples.variance

    def _repeat(self, solve: Solve) -> None:
        """Until it stops paying. Model and gains approach each other slowly, so the model is carried on ahead."""
        lead = 0.0
        for _ in range(MOST_REPEATS):
            score = self._best.score
            self._try(solve, lead=lead)
            if self._best.score > score * (1 - WORTHWHILE) and not lead:
                return
            lead = LEAD if self._best.score <= score * (1 - WORTHWHILE) else 0.0

    def _try(self, solve: Solve, niter: int = -1, lead: float = 0.0) -> bool:
        best = self._best
        trial = self._calibrator.advance(best, solve, niter, self._before, lead)
        kept = trial.score < best.score and best.count - trial.count <= MOST_NEW_FLAGS * self._count
        if kept:
            self._before, self._best = best, trial
        self._calibrator.keep_images_of(self._before, self._best)
        self._note(str(solve), trial, kept)
        return kept

    def _note(self, step: str, outcome: Round, kept: bool) -> None:
        flagged = 1 - outcome.count / self._count
        self._rounds.append(
            {"step": step, "chi2": outcome.chi2, "flux": outcome.flux, "flagged": flagged, "kept": kept}
        )
        figures = f"reduced chi-squared {outcome.chi2:.4g}, model flux {outcome.flux:.4g} Jy, {flagged:.1%} flagged"
        log.info(f"Self-calibration, {step}: {figures}" + ("" if kept else "; no better, so undone"))
        self._on_round(f"{step}: {figures}")


def _unexplained(samples: Samples) -> float:
    """The share of the power above the noise that the model leaves; 0 if there is hardly any such power."""
    signal, left = (
        np.mean(samples.weight * abs(vis) ** 2) / 2 - samples.variance
        for vis in (samples.data, samples.data - samples.model)
    )
    return float(left / signal) if signal > 0.5 * samples.variance else 0.0


def _station_snr(samples: Samples, count: int, solutions: int, by_model: bool) -> float:
    """The signal-to-noise ratio of the median station in each of its `solutions`."""
    power = samples.weight * abs(samples.model if by_model else samples.data) ** 2 / samples.variance - 2 * (
        not by_model
    )
    ends = np.r_[samples.first, samples.second]
    totals = np.bincount(ends, np.r_[power, power])[np.unique(ends)] * count / len(power)
    return math.sqrt(max(float(np.median(totals)), 0) / solutions)

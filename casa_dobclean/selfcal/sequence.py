"""Self-calibration: where to start, which rounds to run, which to keep, and when to stop."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

from casa_dobclean.calibrate.schedule import AUTO, POINT, finer, parse
from casa_dobclean.calibrate.search import DIFFERENT
from casa_dobclean.calibrate.solving import FAINTEST
from casa_dobclean.casa import log
from casa_dobclean.casa.tools import plain_name
from casa_dobclean.core.parameters import Parameters
from casa_dobclean.core.records import remove, write_record
from casa_dobclean.imaging import interaction
from casa_dobclean.selfcal.joint_start import is_vlbi
from casa_dobclean.selfcal.ledger import Ledger, Round
from casa_dobclean.selfcal.rounds import JOINT, Calibrator

USELESS_PHASES = 0.2  # the share of the signal's power that the first image leaves unexplained
CLOSE_FIT = 0.05  # the share of the signal that a joint fit may leave and still be the source
FIRST_COMPONENTS = (2, 3, 5, 8, 12, 20)  # from a point: a free model would take on the point's own errors
WORTHWHILE = 0.02  # the fall in the score that earns another round
AT_THE_NOISE = 0.03  # a score this near to the measured variance leaves the gains nothing; far below, it measured ill
NEAR_THE_NOISE = 1.15  # times that variance: no image of the data as given can beat such a joint fit by much
MOST_REPEATS = 12
MOST_NEW_FLAGS = 0.25  # of data that could be imaged as they were
LEAD = 0.7  # model and gains approach each other slowly, so the gains are carried on by this share of their change


def calibrate(parameters: Parameters, prefix: str, checkpoint: Path) -> tuple[Parameters, dict[str, Any]]:
    """Write the calibrated copies and their tables under `prefix`. Returns the parameters that image the copies."""
    suffixes = [".selfcal.ms", *(f".selfcal/part{dataset}.ms" for dataset in range(1, len(parameters.selection.vis)))]
    with plain_name(Path(prefix).parent) as scratch, interaction.progress_bar("rounds of self-calibration") as advance:
        stem = str(scratch / Path(prefix).name)
        folder, ledger = Path(stem + ".selfcal"), Ledger(checkpoint / "selfcal")
        folder.mkdir()
        calibrator = Calibrator(parameters, [stem + suffix for suffix in suffixes], Path(stem + ".rounds"), ledger)
        sequence = RoundSequence(calibrator, ledger, advance)
        sequence.follow(parameters.solver.selfcal, bool(parameters.continuing.startmodel))
        record = sequence.finish(folder)
        write_record(folder / "rounds.json", record)
        remove(Path(stem + ".rounds"))
    on_copies = calibrator.on_copies(sequence.best.origin)
    on_copies = on_copies.replace(vis=[prefix + suffix for suffix in suffixes], startmodel=[])
    return on_copies, record | {"vis": [parameters.outputs.imagename + suffix for suffix in suffixes]}


class RoundSequence:
    """The rounds so far, and the best of them."""

    best: Round

    def __init__(self, calibrator: Calibrator, ledger: Ledger, on_round: Callable[[str], None]) -> None:
        self._calibrator, self._ledger, self._on_round = calibrator, ledger, on_round
        self._rounds: list[Round] = []
        self._kept: set[int] = set()
        self._snr = 0.0

    def follow(self, schedule: list[str], has_startmodel: bool) -> None:
        from_point = schedule[0] == POINT
        if schedule == [AUTO] and not has_startmodel:
            self._keep(self._best_start())
        else:
            self._keep(self._make(self._calibrator.point if from_point else self._calibrator.as_given))
        if schedule[-1] == AUTO:
            self._automatic(from_point)
            return
        for mode, interval in map(parse, schedule[from_point:]):
            phase, amplitude = self.best.intervals
            self._try((interval, amplitude) if mode == "p" else (finer(phase, interval), interval))

    def finish(self, folder: Path) -> dict[str, Any]:
        """Leave the best calibration in the copies, and its tables in `folder`."""
        best, count = self.best, self._calibrator.count(self.best.origin)
        tables = self._calibrator.finish(best, folder)
        flagged = max(1 - self._calibrator.count(best.origin, raw=False) / count, 0.0)
        if tables:
            log.info(f"Self-calibration left a reduced chi-squared of {best.chi2:.4g} and flagged {flagged:.1%}")
        self._tell_doubts(bool(tables))
        rounds = [self._entry(each) | {"kept": each.number in self._kept} for each in self._rounds]
        record = {"rounds": rounds, "tables": tables, "chi2": best.chi2, "flagged": flagged}
        return record | {"decided": best.origin.rival < DIFFERENT, "position": best.origin.has_position or not tables}

    def _best_start(self) -> Round:
        """VLBI starts from the joint fit: among few stations a false image can fit useless phases."""
        calibrator, is_first = self._calibrator, is_vlbi(self._calibrator.profile)
        joint = self._attempt(calibrator.joint) if is_first else None
        if joint:
            is_only_hope = joint.origin.floor < CLOSE_FIT and not joint.origin.has_position
            if is_only_hope or joint.score < NEAR_THE_NOISE * calibrator.variance:
                return joint
        given = self._make(calibrator.as_given)
        if not is_first and (given.unexplained > USELESS_PHASES or not given.flux):
            joint = self._attempt(calibrator.joint)
        if not joint:
            return given
        rival = self._ledger.round(lambda number: calibrator.with_best_gains(number, given))
        return given if rival and rival.score < joint.score else joint

    def _automatic(self, from_point: bool) -> None:
        for niter in FIRST_COMPONENTS if from_point else ():
            if not self._try((AUTO, ""), niter):
                break
        if self.best.step != JOINT:  # whose amplitudes are solved already
            self._repeat((AUTO, ""))
        if self._snr >= FAINTEST:
            self._repeat((AUTO, AUTO))
            if self.best.parameters and not self.best.is_deep:
                self.best = dataclasses.replace(self.best, is_deep=True)
                self._repeat((AUTO, AUTO))

    def _repeat(self, intervals: tuple[str, str]) -> None:
        """Until it stops paying."""
        lead = 0.0
        for _ in range(MOST_REPEATS):
            score = self.best.score
            has_overshot = not self._try(intervals, lead=lead) and lead
            pays = self.best.score < score * (1 - WORTHWHILE)
            if not (pays or has_overshot) or abs(self.best.score / self._calibrator.variance - 1) < AT_THE_NOISE:
                return
            lead = LEAD * pays

    def _try(self, intervals: tuple[str, str], niter: int = -1, lead: float = 0.0) -> bool:
        best = self.best
        trial = self._make(lambda number: self._calibrator.advance(number, best, intervals, niter, lead))
        is_lossy = best.origin.has_position and best.count - trial.count > MOST_NEW_FLAGS * best.count
        kept = trial.score < best.score and not is_lossy
        if not kept:
            log.info("Self-calibration: that was no better, so it is undone")
        self._keep(trial if kept else best)
        return kept

    def _keep(self, best: Round) -> None:
        self.best = best
        self._kept.add(best.number)
        if not self._ledger.is_replaying:
            self._ledger.keep_only(best)

    def _make(self, make: Callable[[int], Round]) -> Round:
        made = self._attempt(make)
        assert made is not None
        return made

    def _attempt(self, make: Callable[[int], Round | None]) -> Round | None:
        made = self._ledger.round(make)
        if made:
            self._rounds.append(made)
            self._snr = max(self._snr, made.snr)
            figures = "reduced chi-squared {chi2:.4g}, model flux {flux:.4g} Jy".format(**self._entry(made))
            log.info(f"Self-calibration, {made.step}: {figures}" + "; as stored" * self._ledger.is_replaying)
            self._on_round(f"{made.step}: {figures}")
        return made

    def _entry(self, made: Round) -> dict[str, Any]:
        flagged = max(1 - made.count / self._calibrator.count(made.origin), 0.0)
        return {"step": made.step, "chi2": made.chi2, "flux": made.flux, "flagged": flagged}

    def _tell_doubts(self, has_changed: bool) -> None:
        origin = self.best.origin
        if origin.site_limit:
            log.notice(
                f"Baselines within sites see {origin.site_flux:.3g} Jy, of which the others resolve out all but "
                f"{self.best.flux:.3g} Jy. They are calibrated but not imaged, as with "
                f"uvrange='>{origin.site_limit / 1e6:.3g}Mlambda'"
            )
        if not has_changed and self._snr < FAINTEST:
            log.warn(
                "selfcal-too-faint",
                f"The source is too faint to self-calibrate, with a signal-to-noise ratio of {self._snr:.2g} for a "
                "station in a scan, so the data are imaged as they are. Select more of the band, or leave out selfcal",
            )
        elif not has_changed:
            log.notice("Self-calibration did not improve the fit, so the data are imaged as they are")
        elif not origin.has_position:
            log.warn(
                "position-lost",
                "Self-calibration lost the absolute position, and put the source at the image's centre. "
                "A startmodel at the right position keeps it",
            )
        if has_changed and origin.rival >= DIFFERENT:
            log.warn(
                "image-undecided",
                f"The data do not decide the image: self-calibration from several starts ended on images that differ "
                f"by {origin.rival:.0%} and fit equally well. Add stations or time, or give a startmodel",
            )

"""CASA's major cycles around DoB-CLEAN's minor cycles, one scene in memory at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace

from casa_dobclean.casa import log
from casa_dobclean.core import execution
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.endings import Ending, merged_history
from casa_dobclean.core.problem import State
from casa_dobclean.data import uv_coverage
from casa_dobclean.imaging import channel_runs, interaction
from casa_dobclean.imaging.checkpoint import Checkpoint
from casa_dobclean.imaging.further_terms import write_power_law_terms
from casa_dobclean.imaging.gridder import gridder_for
from casa_dobclean.imaging.interaction import Answer, Snapshot, redraw_mask, take_snapshot
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.layer import View, layers_of
from casa_dobclean.imaging.posing import Problem
from casa_dobclean.imaging.result import Interrupted, Result
from casa_dobclean.imaging.trial import Trial, due_trials

MOST_MAJOR_CYCLES = 100
SIGNIFICANT = 5  # times the noise
REOPENED = (Ending.CONVERGED, Ending.EMPTY_MASK, Ending.THRESHOLD, Ending.NSIGMA)  # by a larger mask


class Loop:
    """Call `start`, then `deconvolve` and `alter` as needed, then `finish`. Nothing else changes its state."""

    def __init__(
        self,
        job: Job,
        on_cycle: Callable[[str], object] | None = None,
        ask_user: Callable[[Snapshot], Answer] | None = None,
    ) -> None:
        """With `on_cycle`, each major cycle is logged, and it is told the same."""
        self.job, self._on_cycle, self._ask_user = job, on_cycle, ask_user
        self._gridder = gridder_for(job)
        self._fields = layers_of(job, self._gridder)
        self._main, self._layers = self._fields[0][0], [layer for terms in self._fields for layer in terms]
        self._count = 0  # of major cycles
        self._trials: list[Trial] = []
        self._is_started = False  # whether there is a residual for all planes
        self._is_altered = False
        self._coupled = uv_coverage.couples_channels(job.parameters, job.profile, job.grid)

    def __enter__(self) -> Loop:
        return self

    def __exit__(self, *_: object) -> None:
        self._gridder.release()

    def start(self) -> None:
        self._gridder.start()
        for layer in self._layers:
            layer.start_model()
        if self.job.parameters.continuing.calcres or self.job.starts_elsewhere:
            self._major_cycle()
        else:
            self._gridder.inherit_residual()
        for layer in self._layers:
            layer.is_stale = False
            for index, progress in layer.progress.items():
                progress.stop = None if index in layer.live else Ending.NO_DATA
        self._is_started = True
        self._record(self._live)

    def deconvolve(self) -> None:
        """Alternate minor and major cycles until every plane has a reason to stop."""
        niter = self.job.parameters.solver.niter
        for view in self._live:
            view.progress.stop = None if niter else Ending.NITER
        if niter:
            self._cycle()
        if self._gridder.is_exact:
            view = View(self._main, (0, 0))
            transformed = view.significance()
            self._confirm()
            if view.significance() > max(SIGNIFICANT, transformed + 1):
                log.info("CASA's major cycle shows more than the non-uniform FFT did, so the fit goes on with CASA's")
                _reopen(self._live)
                self._cycle()

    def _confirm(self) -> None:
        """Let CASA make .residual again if another gridder made it. The last cycle's figures are then CASA's."""
        if self._gridder.step_aside():
            with execution.deferred():
                self._gridder.major_cycle()
            for view in self._live:
                view.progress.history = view.progress.history[:-1]
                view.record(self._count)

    def _major_cycle(self, only_if_due: bool = False) -> None:
        if only_if_due and not any(layer.is_stale for layer in self._layers):
            return
        with execution.deferred():  # for a while, a mosaic's model on disk is divided by the primary beam
            self._gridder.major_cycle()
            self._count += 1
            for layer in self._layers:
                layer.blank_overlap()
                layer.is_stale = False

    def _cycle(self) -> None:
        while True:
            self.update_masks()
            self._consult_user()
            if not (trials := due_trials(self._fields)):
                break
            if ending := self._limit_reached():
                self._stop_all(ending)
                break
            for trial in trials:
                self._trials.append(trial)
                trial.run()
            self._judge_trials()

    def fit_jointly(self) -> None:
        """Let the planes that have converged learn from each other, for one more major cycle."""
        if self._limit_reached() or self.was_stopped_by_user:
            return
        stops = {view: view.progress.stop for view in self._live}
        for steps in filter(None, (run for first, *_ in self._fields for run in channel_runs.joint_steps(first))):
            self._trials.append(Trial([tuple(steps)]))
            for view, (problem, step) in steps.items():
                self._trials[-1].take(view, problem, step)
        self._judge_trials()
        for view, stop in stops.items():
            view.progress.stop = stop

    def update_masks(self) -> None:
        for first, *_ in self._fields:
            _reopen(View(first, index) for index in first.mask.update())

    def alter(self, change: Callable[[Problem], tuple[Array, State] | None]) -> None:
        """Give each plane of the main image the model that `change` returns, and make the residual that model's."""
        self._is_altered = True  # no more checkpoints: a run that went on from one would alter the model twice
        views = [View(self._main, index) for index in self._main.live]
        for view in views:
            if new := change(view.problem()):
                view.store(*new)
        self._major_cycle()
        self._record(views)

    @property
    def was_stopped_by_user(self) -> bool:
        return any(view.progress.stop is Ending.USER for view in self._live)

    def write_power_laws(self) -> None:
        for terms in self._fields:
            write_power_law_terms(terms)

    def finish(self) -> Result:
        self._confirm()
        main, *others = (Result(first.job, first.results(), self._count) for first, *_ in self._fields)
        result = replace(main, outliers=tuple(others))
        self._gridder.release()
        return result

    def interruption(self) -> KeyboardInterrupt:
        """After Ctrl-C: undo what no major cycle has confirmed, and make the residual the model's."""
        if not self._is_started:
            return KeyboardInterrupt()
        self._gridder.release()
        while self._trials:
            self._trials.pop().undo()
        self._major_cycle(only_if_due=True)
        return Interrupted(self.finish())

    @property
    def _live(self) -> list[View]:
        return [View(layer, index) for layer in self._layers for index in layer.live]

    def _stop_all(self, ending: Ending) -> None:
        for view in self._live:
            view.progress.stop = view.progress.stop or ending

    def _consult_user(self) -> None:
        if not self._ask_user or not self._main.live:
            return
        snapshot = take_snapshot(self._main, self._count)
        self._gridder.release()
        answer = self._ask_user(snapshot)
        if answer.mask is not None:
            redraw_mask(self._main, snapshot.mask, answer.mask)
            _reopen(self._live)
        if answer.stop:
            self._stop_all(Ending.USER)
        if not answer.ask_again:
            self._ask_user = None

    def _limit_reached(self) -> Ending | None:
        p = self.job.parameters
        done = self._count - p.continuing.calcres
        if 0 <= p.solver.nmajor <= done:
            return Ending.NMAJOR
        return Ending.STALLED if p.solver.nmajor < 0 and done >= MOST_MAJOR_CYCLES else None

    def _judge_trials(self) -> None:
        """Run a major cycle, and keep the new models of each scene whose misfit did not rise."""
        self._trials = [trial for trial in self._trials if trial.before]
        tried = [view for trial in self._trials for view in trial.before]
        if not tried:
            return
        self._major_cycle()
        while self._trials:
            if (trial := self._trials[-1]).stands():
                self._save(trial.before)
            else:
                _retry(trial)
            self._trials.pop()
        self._major_cycle(only_if_due=True)
        self._record(self._live if self.job.outliers else tried)
        # Where the minor cycle's response is not the major cycle's, only the true residual can confirm an ending.
        if self._coupled or self.job.parameters.gridding.gridder != "standard":
            steps = (-1, 0, 1) if self._coupled else (0,)
            near = {(view.place[0], view.place[1] + step) for view in tried for step in steps}
            _reopen(view for view in self._live if view.place in near and _is_unexplained(view))

    def _save(self, views: Iterable[View]) -> None:
        for view in views:
            if view.layer.job.checkpoint and not self._is_altered:
                Checkpoint(view.layer.job.checkpoint, view.layer.term).save(view.place, view.model(), view.progress)

    def _record(self, views: list[View]) -> None:
        for view in views:
            view.record(self._count)
        history = merged_history({index: progress.history for index, progress in self._main.progress.items()})
        if self._on_cycle and history:
            self._on_cycle(interaction.log_cycle(self.job, history[-1]))


def _reopen(views: Iterable[View]) -> None:
    for view in views:
        if view.progress.stop in REOPENED:
            view.progress.stop = None


def _retry(trial: Trial) -> None:
    trial.undo()
    for view in (view for scene in trial.scenes for view in scene if not set(scene).isdisjoint(trial.before)):
        view.progress.retries += 1
        tries = len(view.layer.poser.psf_errors(view.place))
        view.progress.stop = Ending.MISFIT if view.progress.retries >= tries else None
    first = next(iter(trial.before))
    log.info(f"The misfit rose in plane {first.layer.job.in_cube(first.place)}, so its last minor cycle was undone")


def _is_unexplained(view: View) -> bool:
    residual = view.layer.images.read(".residual", view.place)[view.layer.mask.read(view.place)]
    return bool(abs(residual).max(initial=0) > SIGNIFICANT * view.progress.noise)

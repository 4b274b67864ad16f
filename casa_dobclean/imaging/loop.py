"""Major cycles around minor cycles, with one scene in memory at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace

from casa_dobclean.core import execution
from casa_dobclean.core.problem import Ending, merged_history
from casa_dobclean.imaging import interaction
from casa_dobclean.imaging.checkpoint import Checkpoint
from casa_dobclean.imaging.diagnostics import DEEPEST
from casa_dobclean.imaging.gridder import gridder_for
from casa_dobclean.imaging.interaction import Answer, Snapshot, redraw_mask, take_snapshot
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.layer import REVOCABLE, Scene, View, layers_of
from casa_dobclean.imaging.result import Interrupted, Result
from casa_dobclean.imaging.trial import Trial

MOST_MAJOR_CYCLES = 100


class Loop:
    """Call `start`, then `deconvolve`, `alter` or `judge_trials` as needed, then `finish`."""

    def __init__(
        self,
        job: Job,
        on_cycle: Callable[[str], object] | None = None,
        ask_user: Callable[[Snapshot], Answer] | None = None,
    ) -> None:
        """With `on_cycle`, each major cycle is logged, and it is told the same."""
        self.job, self._on_cycle, self._ask_user = job, on_cycle, ask_user
        self._gridder = gridder_for(job)
        self.fields = layers_of(job, self._gridder)
        self._main, self._layers = self.fields[0][0], [layer for terms in self.fields for layer in terms]
        self._count = 0  # of major cycles
        self._trials: list[Trial] = []
        self._is_started = False  # whether there is a residual for all planes
        self.keeps_checkpoints = True

    def __enter__(self) -> Loop:
        return self

    def __exit__(self, *_: object) -> None:
        self._gridder.release()

    def start(self, change: Callable[[Scene], None] = lambda scene: None) -> None:
        """`change` may store other models to start from."""
        self._gridder.start()
        for layer in self._layers:
            layer.start_model()
        for scene in self.scenes:
            change(scene)
        if self.job.parameters.continuing.calcres or self.job.starts_elsewhere:
            self.major_cycle()
        else:
            self._gridder.inherit_residual()
        for layer in self._layers:
            layer.is_stale = False
            for index, progress in layer.progress.items():
                progress.stop = None if index in layer.live else Ending.NO_DATA
        self._is_started = True
        self._record(self.scenes)

    def deconvolve(self) -> None:
        """Alternate minor and major cycles until every plane has a reason to stop."""
        if not self.job.parameters.solver.niter:
            return _end(self.scenes, Ending.NITER)
        while True:
            self.update_masks()
            if self._user_stops():
                return _end(self._unfinished(), Ending.USER)
            if not (due := self._unfinished()):
                if self._confirm():
                    continue
                return None
            if limit := self.limit_reached():
                return _end(due, limit)
            for scenes in self.groups:
                self.new_trial().run(scenes)
            self.judge_trials()

    @property
    def scenes(self) -> list[Scene]:
        return [tuple(View(layer, index) for layer in terms) for terms in self.fields for index in terms[0].live]

    @property
    def groups(self) -> list[list[Scene]]:
        """Scenes that stand or fall together. Fields lie in each other's sidelobes, and so have but one misfit."""
        return [self.scenes] if self.job.outliers else [[scene] for scene in self.scenes]

    def update_masks(self) -> None:
        for first, *_ in self.fields:
            first.mask.update()

    def limit_reached(self) -> Ending | None:
        p = self.job.parameters
        done = self._count - p.continuing.calcres
        if 0 <= p.solver.nmajor <= done:
            return Ending.NMAJOR
        return Ending.STALLED if p.solver.nmajor < 0 and done >= MOST_MAJOR_CYCLES else None

    def new_trial(self) -> Trial:
        """For new models, which `judge_trials` must then see."""
        self._trials.append(Trial())
        return self._trials[-1]

    def judge_trials(self) -> None:
        """Run a major cycle, and keep the new models of each trial whose misfit did not rise."""
        self._trials = [trial for trial in self._trials if trial.scenes]
        if not (tried := [scene for trial in self._trials for scene in trial.scenes]):
            return
        self.major_cycle()
        while self._trials:
            if (trial := self._trials[-1]).stands():
                self._save(trial.scenes)
            else:
                trial.reject()
            self._trials.pop()
        self._major_cycle_if_due()
        self._record(self.scenes if self.job.outliers else tried)

    def alter(self, change: Callable[[Scene], None]) -> None:
        """Let `change` store other models, whatever they do to the misfit, and make the residual theirs."""
        for scene in self.scenes:
            change(scene)
        self.major_cycle()
        self._record(self.scenes)

    def major_cycle(self) -> None:
        with execution.deferred():  # for a while, a mosaic's model on disk is divided by the primary beam
            self._gridder.major_cycle()
            self._count += 1
            self._main.scan_errors.forget()
            for layer in self._layers:
                layer.blank_overlap()
                layer.is_stale = False

    def finish(self) -> Result:
        self._confirm()
        main, *others = (Result(first.job, first.results(), self._count) for first, *_ in self.fields)
        self._gridder.release()
        return replace(main, outliers=tuple(others))

    def interruption(self) -> KeyboardInterrupt:
        """After Ctrl-C: undo what no major cycle has confirmed, and make the residual the model's."""
        if not self._is_started:
            return KeyboardInterrupt()
        self._gridder.release()
        while self._trials:
            self._trials.pop().undo()
        self._major_cycle_if_due()
        return Interrupted(self.finish())

    def _unfinished(self) -> list[Scene]:
        for first, *others in (scenes := self.scenes):
            ending = first.ending()
            is_open = ending in REVOCABLE and not all(view.ending() for view in others)
            first.progress.stop = None if is_open else ending
        return [scene for scene in scenes if scene[0].progress.stop is None]

    def _confirm(self) -> bool:
        """Let CASA make .residual again if another gridder made it. The last cycle's figures are then CASA's."""
        if not self._gridder.step_aside():
            return False
        with execution.deferred():
            self._gridder.major_cycle()
        for first, *_ in self.scenes:
            first.progress.history = first.progress.history[:-1]
            first.record(self._count)
            # To go on would fit the errors of CASA's gridding, at the cost of the fit to the visibilities.
            if first.progress.stop and first.peak() < DEEPEST * first.progress.state.dirty_peak:
                first.claim(first.progress.stop, first.residual())
        return True

    def _major_cycle_if_due(self) -> None:
        if any(layer.is_stale for layer in self._layers):
            self.major_cycle()

    def _user_stops(self) -> bool:
        if not self._ask_user or not self._main.live:
            return False
        self._unfinished()
        snapshot = take_snapshot(self._main, self._count)
        self._gridder.release()
        answer = self._ask_user(snapshot)
        if answer.mask is not None:
            redraw_mask(self._main, snapshot.mask, answer.mask)
        if not answer.ask_again:
            self._ask_user = None
        return answer.stop

    def _save(self, scenes: Iterable[Scene]) -> None:
        for view in (view for scene in scenes for view in scene):
            if view.layer.job.checkpoint and self.keeps_checkpoints:
                Checkpoint(view.layer.job.checkpoint, view.layer.term).save(view.place, view.model(), view.progress)

    def _record(self, scenes: list[Scene]) -> None:
        for first, *_ in scenes:
            first.record(self._count)
        history = merged_history({index: progress.history for index, progress in self._main.progress.items()})
        if self._on_cycle and history:
            self._on_cycle(interaction.log_cycle(self.job, history[-1]))


def _end(scenes: list[Scene], ending: Ending) -> None:
    for first, *_ in scenes:
        first.progress.stop = ending

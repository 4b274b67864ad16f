"""Gains of their own for bright sources in outlier fields, which pointing errors and the ionosphere give them.

The calibrated data then hold each such source as its model has it, so that its field is imaged like any other.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from casa_dobclean.calibrate.calibration import Calibration
from casa_dobclean.calibrate.schedule import AUTO
from casa_dobclean.calibrate.update import WORTHWHILE, Rules, Update, update
from casa_dobclean.casa import calibration
from casa_dobclean.casa.visibilities import Chunk
from casa_dobclean.core.arrays import TOTAL_INTENSITY, Array
from casa_dobclean.core.parameters import Selection
from casa_dobclean.imaging import gain_sums
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.result import Result

MOST_PEELED = 3
TURNS = 2  # of solving each direction with the others subtracted
TARGET = -1  # stands for all that is not peeled


def peeling_update(job: Job, result: Result, last: Update, rules: Rules) -> Update | None:
    """None unless gains for each direction fit clearly better than the `last`."""
    order = sorted(range(len(job.outliers)), key=lambda number: -abs(result.outliers[number].flux))
    peeled = [number for number in order[:MOST_PEELED] if result.outliers[number].flux]
    gains = {number: last.peeled.get(number, last.calibrations) for number in (TARGET, *peeled)}
    unit = [Calibration()] * len(last.calibrations)
    shared = update(gain_sums.sums_of(job), unit, rules, (AUTO, AUTO))
    solved: dict[int, Update] = {}
    for number in [*peeled, TARGET] * TURNS:
        sums = gain_sums.sums_of_pairs(job, _towards(job, number, gains))
        solved[number] = update(sums, unit, replace(rules, flags=False), (AUTO, AUTO))
        gains[number] = solved[number].calibrations
    target, parameters = solved.pop(TARGET), sum(each.parameters for each in solved.values())
    count = 2 * sums.count.sum()
    saved = (shared.chi2 * shared.freedom - target.chi2 * target.freedom) * count / max(target.chi2, 1)
    if saved < WORTHWHILE * max(parameters + target.parameters - shared.parameters, parameters / 10, 10):
        return None
    return replace(
        target,
        peeled={number: each.calibrations for number, each in solved.items() if each.parameters or target.parameters},
        parameters=target.parameters + parameters,
        freedom=max(target.freedom - parameters / count, 0.1),
    )


def subtract(new: Update, fields: tuple[Job, ...], selection: Selection) -> None:
    """From the calibrated data of `selection`, the errors that the outlier `fields`' own gains leave in them."""
    for number, own in new.peeled.items():
        field = replace(fields[number], parameters=replace(fields[number].parameters, selection=selection))
        errors = (
            (_gains(own, chunk) / _gains(new.calibrations, chunk) - 1) * _in_correlations(chunk, model)
            for chunk, model in gain_sums.with_model(field)
        )
        calibration.subtract(selection, errors)


def _towards(job: Job, number: int, gains: dict[int, list[Calibration]]) -> Iterator[tuple[Chunk, Array]]:
    """Each chunk without the other directions, and this one's model."""
    peeled = [each for each in gains if each != TARGET]
    own = (
        replace(job.outliers[n], parameters=replace(job.outliers[n].parameters, selection=job.parameters.selection))
        for n in peeled
    )
    for (chunk, whole), *others in zip(*map(gain_sums.with_model, (job, *own)), strict=True):
        models = {each: _in_correlations(chunk, model) for each, (_, model) in zip(peeled, others, strict=True)}
        models[TARGET] = _in_correlations(chunk, whole) - sum(models.values())
        rest = sum(_gains(gains[each], chunk) * model for each, model in models.items() if each != number)
        yield replace(chunk, data=chunk.data - rest), np.where(np.isnan(whole), np.nan, models[number])


def _in_correlations(chunk: Chunk, model: Array) -> Array:
    """A model of the total intensity alone is in the parallel hands only."""
    is_parallel = np.isin(chunk.window.correlations, TOTAL_INTENSITY)[:, None, None]
    return np.nan_to_num(model) * (is_parallel if len(model) == 1 else 1)


def _gains(calibrations: list[Calibration], chunk: Chunk) -> Array:
    window = chunk.window
    rows = chunk.time, chunk.antenna1, chunk.antenna2
    return calibrations[window.dataset].on_rows(window.correlations, window.number, *rows)[0][:, None]

"""From the files that the user named to MeasurementSets that CASA images correctly."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

from casa_dobclean.casa import locks, log, tidy, visibilities
from casa_dobclean.casa.images import is_table
from casa_dobclean.casa.tools import open_table
from casa_dobclean.casa.uvfits import import_uvfits
from casa_dobclean.errors import DobcleanError, ParameterError
from casa_dobclean.task.forms import SELECTIONS
from casa_dobclean.task.parameters import Parameters
from casa_dobclean.task.survey import Survey, take_survey
from casa_dobclean.task.workspace import as_published

NOTABLE_LOSS = 0.01
# For each choice of planes, the correlations that give it with circular and with linear feeds.
NEEDED = {
    "Q": ("RL LR", "XX YY"), "U": ("RL LR", "XY YX"), "V": ("RR LL", "XY YX"),
    "RR": ("RR",), "LL": ("LL",), "XX": ("XX",), "YY": ("YY",), "RRLL": ("RR LL",), "XXYY": ("XX YY",),
}  # fmt: skip


def imported_suffixes(parameters: Parameters) -> dict[int, str]:
    """The product that each UVFITS file in `vis` becomes, by its position there."""
    files = [part for part, vis in enumerate(parameters.vis) if not Path(vis).is_dir()]
    return {part: f".uvfits{number or ''}.ms" for number, part in enumerate(files)}


def open_data(parameters: Parameters, prefix: str) -> Parameters:
    """The parameters with `vis` as readable MeasurementSets in order of time, as tclean takes them."""
    names = list(parameters.vis)
    imports = imported_suffixes(parameters)
    for part, vis in enumerate(parameters.vis):
        if not os.access(vis, os.R_OK):
            raise ParameterError.of("vis", vis, "you may not read it. Change its permissions")
        if part in imports:
            names[part] = prefix + imports[part]
            import_uvfits(vis, names[part])
        else:
            _check_measurement_set(vis, parameters.savemodel)
    parameters = parameters.replace(vis=names)
    if len(names) == 1:
        return parameters
    order = np.argsort([visibilities.first_time(name) for name in names], kind="stable")
    return parameters.replace(**{name: [parameters[name][part] for part in order] for name in ("vis", *SELECTIONS)})


def survey_data(parameters: Parameters) -> tuple[Parameters, Survey]:
    """Read the data. Where Stokes I cannot be had from both hands, the parameters come back with 'pseudoI'."""
    survey = take_survey(parameters)
    _check_correlations(parameters, survey)
    if parameters.stokes == "I" and not survey.count and survey.dropped:
        log.warn("Every sample has a flagged correlation, so Stokes I comes from the hands that are left (pseudoI)")
        return survey_data(parameters.replace(stokes="pseudoI"))
    if not survey.count or not np.hypot(survey.extremes.u, survey.extremes.v).any():
        raise DobcleanError(_no_data(parameters, survey))
    for vis in parameters.vis:
        with open_table(vis) as table:
            log.info(
                f"Imaging the {visibilities.data_column(table, parameters.datacolumn)} column of {as_published(vis)}"
            )
    loss = survey.dropped / (survey.dropped + survey.count)
    if loss > NOTABLE_LOSS:
        log.warn(
            f"stokes={parameters.stokes!r} leaves out {loss:.0%} of the samples, which have a flagged correlation. "
            "stokes='pseudoI' keeps them"
        )
    return parameters, survey


def tidied(parameters: Parameters, survey: Survey, prefix: str) -> Parameters:
    """The parameters with a scratch copy in place of each MeasurementSet that would spoil the image."""
    spectra = []
    for vis in parameters.vis:
        with open_table(vis) as table:
            spectra.append(visibilities.has_weight_spectrum(table))
    changes = {name: list(parameters[name]) for name in ("vis", "timerange")}
    for part, vis in enumerate(parameters.vis):
        if part in survey.untidy:
            log.warn(f"{as_published(vis)} has values that are not finite or weights not above 0; they are left out")
        # CASA needs WEIGHT_SPECTRUM in all or none, and tclean would add it to the user's own files.
        if part in survey.untidy or spectra[part] != any(spectra):
            changes["vis"][part], changes["timerange"][part] = f"{prefix}.tidy{part}.ms", ""
            tidy.write_tidy_copy(parameters, part, changes["vis"][part], any(spectra))
    return parameters.replace(**changes)


def _check_measurement_set(vis: str, savemodel: str) -> None:
    if not is_table(vis) or not is_table(f"{vis}/SPECTRAL_WINDOW"):
        raise ParameterError.of("vis", vis, "this folder is no whole MeasurementSet. Give one, or a UVFITS file")
    if savemodel != "none" and not all(os.access(path, os.W_OK) for path in (vis, f"{vis}/table.dat")):
        raise ParameterError.of("savemodel", savemodel, f"{vis} is read-only. Image a copy, or set savemodel='none'")
    try:
        busy = locks.is_locked(vis, for_writing=savemodel != "none")
    except RuntimeError as error:
        raise visibilities.damaged(vis, error) from None
    if busy:
        raise ParameterError.of("vis", vis, "another process holds it locked. Close it there, or wait for it to finish")


def _check_correlations(parameters: Parameters, survey: Survey) -> None:
    stokes = parameters.stokes
    planes = [stokes] if stokes in NEEDED else [letter for letter in stokes if letter in NEEDED]
    for window in survey.weights:
        for plane in planes:
            if not any(set(names.split()) <= set(window.correlations) for names in NEEDED[plane]):
                held = " ".join(window.correlations)
                cure = f"{parameters.vis[window.part]} holds only {held}, which cannot give {plane}. Use stokes='I'"
                raise ParameterError.of("stokes", stokes, cure)


def _no_data(parameters: Parameters, survey: Survey) -> str:
    names = ("vis", *SELECTIONS, "stokes")
    selection = ", ".join(f"{name}={parameters.given[name]!r}" for name in names if name in parameters.given)
    if survey.dropped:
        return f"{selection} selects no data: every sample has a flagged correlation. stokes='pseudoI' keeps them"
    return f"{selection} selects no data: all is flagged, of zero weight or an autocorrelation. Check it and the flags"

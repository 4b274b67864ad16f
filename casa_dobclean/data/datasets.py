"""From the files that the user named to MeasurementSets that CASA images correctly, and what looks wrong with them."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from casa_dobclean.casa import dishes, log, motion, packing, tools, visibilities
from casa_dobclean.casa.coordinates import in_frame
from casa_dobclean.casa.importing import import_uvfits
from casa_dobclean.casa.tools import open_table
from casa_dobclean.casa.visibilities import field_name
from casa_dobclean.core.arrays import SINGLE_HANDS, TOTAL_INTENSITY
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import SELECTIONS, Parameters, Setup
from casa_dobclean.core.records import as_published
from casa_dobclean.data.summary import NOTABLE_LOSS, DataSummary, summarise
from casa_dobclean.errors import DobcleanError, ParameterError

# Samples are too heavy if they have this many times the weight that all but this share of the samples stay under. The
# best baseline of the most uneven VLBI array is a larger share, so it sets that level itself.
HEAVY, FEW = 30, 0.02
NOTABLE_WEIGHT = 0.2  # of the whole: a 5% error in such samples is then a 1% stripe across the image
# In widths of the primary beam at a fifth of its peak.
SAME_POINTING = 1 / 3  # a source at one field's centre has lost half its flux in a field this far away
ONE_BEAM = 0.03  # of the frequency: over such a band a primary beam changes by ±2% at half power
UNRELATED = 3  # beyond the edge of a mosaic: a field so far out is no neighbouring pointing
FLAT_BEAM = 0.05  # from its centre, where any beam has lost under 2%
UNKNOWN_BEAM = math.radians(1)


def check_selection(parameters: Parameters) -> None:
    dropped = [name for name in SELECTIONS if np.any(np.array(parameters.given.get(name, ""), str) != "")]
    if dropped and not parameters.selection.selectdata:
        log.warn(
            "selection-dropped",
            f"selectdata=False has dropped {', '.join(dropped)}, so all the data are imaged. Set selectdata=True",
        )


def check_weights(setup: Setup, profile: DataSummary) -> None:
    count, share = profile.weight_census.heaviest(HEAVY, FEW)
    if share > NOTABLE_WEIGHT and setup.weights.weighting not in ("uniform", "superuniform"):
        log.warn(
            "heavy-weights",
            f"Just {count} of the {profile.count} samples {'holds' if count == 1 else 'hold'} {share:.0%} of all the "
            "weight, so their errors stripe the image. Flag them, weigh the data anew with statwt, or set "
            "weighting='uniform'",
        )


def check_fields(setup: Setup, profile: DataSummary, grid: Grid) -> None:
    """Only the mosaic gridder knows that fields see different skies, and a calibrator belongs in no mosaic."""
    if len(profile.directions) < 2 or motion.is_moving(setup):
        return
    keys, beam = list(profile.directions), profile.primary_beam or UNKNOWN_BEAM
    towards = np.array([in_frame(field, grid.centre.frame).axes()[2] for field in profile.directions.values()])
    nearest = int((towards @ grid.centre.axes()[2]).argmax())
    apart = 2 * np.arcsin(np.linalg.norm(towards - towards[nearest], axis=1).clip(0, 2) / 2)
    is_mosaic = setup.gridding.has_beams
    if apart.max() > (max(grid.shape) * max(grid.cell) + UNRELATED * beam if is_mosaic else SAME_POINTING * beam):
        names = [field_name(setup.selection.vis[keys[n][0]], keys[n][1]) for n in (nearest, int(apart.argmax()))]
        cure = "Select the target with `field`" + ("" if is_mosaic else ", or set gridder='mosaic' for a mosaic")
        log.warn(
            "mixed-fields",
            f"The fields {names[0]} and {names[1]} are {math.degrees(apart.max()):.3g} degrees apart and see different "
            f"skies, but are in one image. {cure}",
        )


def _is_meerkat(grid: Grid) -> bool:
    return bool(grid.record["telescope"].upper() == "MEERKAT")


def _katbeam(profile: DataSummary) -> dishes.Pattern | None:
    return dishes.meerkat_beam(*band_of(profile))


def band_of(profile: DataSummary) -> tuple[float, float]:
    frequencies = np.concatenate([window.frequencies for window in profile.weights])
    return float(frequencies.min()), float(frequencies.max())


def can_take_beam(setup: Setup, profile: DataSummary) -> bool:
    """CASA's mosaic gridder gives every channel the first one's, if it is not a beam of its own."""
    lowest, highest = band_of(profile)
    return not setup.gridding.has_beams or highest < (1 + ONE_BEAM) * lowest


def takes_katbeam(setup: Setup, profile: DataSummary, grid: Grid) -> bool:
    return _is_meerkat(grid) and can_take_beam(setup, profile) and _katbeam(profile) is not None


@contextlib.contextmanager
def beam_pattern(setup: Setup, profile: DataSummary, grid: Grid) -> Iterator[dishes.Pattern | None]:
    """The one that `pbimage` names, if any."""
    if (name := setup.gridding.pbimage) in ("", dishes.KATBEAM):
        yield _katbeam(profile) if name else None
        return
    with contextlib.closing(dishes.BeamImage(name, grid)) as image:
        yield image


def check_primary_beam(parameters: Parameters, profile: DataSummary, grid: Grid) -> None:
    """For a telescope that it does not know, CASA takes the pattern of an evenly lit dish."""
    is_used = parameters.outputs.pbcor or parameters.applies_beam
    is_given = parameters.gridding.vptable or parameters.gridding.pbimage or takes_katbeam(parameters, profile, grid)
    if not is_used or is_given or tools.knows_primary_beam(grid.record["telescope"]):
        return
    towards = np.array([in_frame(field, grid.centre.frame).axes()[2] for field in profile.directions.values()])
    reach = np.linalg.norm(towards - grid.centre.axes()[2], axis=1).max() + max(grid.shape) * max(grid.cell) / 2
    if reach > FLAT_BEAM * profile.primary_beam:
        cure = (
            "Install katbeam with this band, or give" if _is_meerkat(grid) else "Give"
        ) + " an image of it as pbimage"
        if not can_take_beam(parameters, profile):
            cure = "Over so wide a band its mosaic gridder can take no other: image each field alone"
        log.warn(
            "unknown-primary-beam",
            f"CASA has no primary beam for the telescope {grid.record['telescope']!r} and takes a plain dish's, so "
            f"fluxes away from a pointing's centre may be wrong. {cure}",
        )


# For each choice of planes, the correlations that give it with circular and with linear feeds.
NEEDED = {
    "Q": ("RL LR", "XX YY"), "U": ("RL LR", "XY YX"), "V": ("RR LL", "XY YX"),
    "RR": ("RR",), "LL": ("LL",), "XX": ("XX",), "YY": ("YY",), "RRLL": ("RR LL",), "XXYY": ("XX YY",),
}  # fmt: skip
UNGRIDDED_PAIRS = {"circular": ("IQ", "UV"), "linear": ("IV", "QU")}  # tclean writes zeros for them
APART = "Use stokes='IQUV', or image each alone"


def imported_suffixes(parameters: Parameters) -> dict[int, str]:
    """The product that each UVFITS file in `vis` becomes, by its position there."""
    files = [dataset for dataset, vis in enumerate(parameters.selection.vis) if not Path(vis).is_dir()]
    return {dataset: f".uvfits{number or ''}.ms" for number, dataset in enumerate(files)}


def open_data(parameters: Parameters, prefix: str) -> Parameters:
    """The parameters with `vis` as readable MeasurementSets in order of time, as tclean takes them."""
    names = list(parameters.selection.vis)
    imports = imported_suffixes(parameters)
    for dataset, vis in enumerate(parameters.selection.vis):
        if not os.access(vis, os.R_OK):
            raise ParameterError.of("vis", vis, "you may not read it. Change its permissions")
        if dataset in imports:
            names[dataset] = prefix + imports[dataset]
            _check_stokes_held(parameters.geometry.stokes, import_uvfits(vis, names[dataset]), vis)
        else:
            _check_measurement_set(vis, parameters)
    parameters = _with_filled_column(parameters.replace(vis=names))
    parameters = parameters.replace(
        spw=[visibilities.without_strides(parameters.selection, n) for n in range(len(names))]
    )
    if len(names) == 1:
        return parameters
    order = np.argsort([visibilities.first_time(name) for name in names], kind="stable")
    return parameters.replace(
        **{
            name: [values[dataset] for dataset in order]
            for name, values in parameters.named("vis", *SELECTIONS).items()
        }
    )


def examine(parameters: Parameters) -> tuple[Parameters, DataSummary]:
    """Read the data. Where Stokes I cannot be had from both hands, the parameters come back with 'pseudoI'."""
    parameters = _with_windows_that_serve(parameters)
    profile = summarise(parameters.selection, parameters.geometry.stokes)
    if parameters.geometry.stokes == "I" and not profile.count and profile.dropped:
        log.warn(
            "pseudo-i-used",
            "Every sample has a flagged correlation, so Stokes I comes from the hands that are left (pseudoI)",
        )
        return examine(parameters.replace(stokes="pseudoI"))
    if not profile.count or not np.hypot(profile.extremes.u, profile.extremes.v).any():
        raise DobcleanError(_no_data(parameters, profile))
    for vis in parameters.selection.vis:
        with open_table(vis) as table:
            column = visibilities.data_column(table, parameters.selection.datacolumn)
        log.info(f"Imaging the {column} column of {as_published(vis)}")
    loss = profile.dropped / (profile.dropped + profile.count)
    if loss > NOTABLE_LOSS:
        share = profile.cross_flagged / (profile.dropped + profile.count)
        kept = f"The total intensity of .model and .sharp keeps the {share:.0%} that lack only a cross hand. "
        kept *= profile.loses_to_cross_hands and parameters.geometry.stokes.startswith(tuple(TOTAL_INTENSITY))
        log.warn(
            "flagged-correlations",
            f"stokes={parameters.geometry.stokes!r} leaves out {loss:.0%} of the samples, "
            f"which have a flagged correlation. {kept}{_how_to_keep(parameters.geometry.stokes)}",
        )
    check_selection(parameters)
    check_weights(parameters, profile)
    return parameters, profile


def tidied(parameters: Parameters, profile: DataSummary, prefix: str) -> Parameters:
    """The parameters with a scratch copy in place of each MeasurementSet that would spoil the image."""
    spectra, are_incomplete = [], []
    for vis in parameters.selection.vis:
        with open_table(vis) as table:
            spectra.append(visibilities.filled_share(table, "WEIGHT_SPECTRUM"))
            are_incomplete.append(not all(table.iscelldefined(name, 0) for name in ("WEIGHT", "SIGMA")))
    changes = {"vis": list(parameters.selection.vis), "timerange": list(parameters.selection.timerange)}
    for dataset, vis in enumerate(parameters.selection.vis):
        if dataset in profile.untidy:
            log.warn(
                "unusable-samples",
                f"{as_published(vis)} has values that are not finite or weights not above 0; they are left out",
            )
        # CASA needs WEIGHT_SPECTRUM in all or none, and tclean would add it to the user's own files.
        is_incomplete = spectra[dataset] != any(spectra) or are_incomplete[dataset]
        if dataset in profile.untidy or is_incomplete or _is_misdirected(vis, parameters):
            changes["vis"][dataset], changes["timerange"][dataset] = f"{prefix}.tidy{dataset}.ms", ""
            packing.write_tidy_copy(parameters, dataset, changes["vis"][dataset], any(spectra))
    return parameters.replace(**changes)


def _is_misdirected(vis: str, setup: Setup) -> bool:
    return setup.geometry.specmode == "cubedata" and bool(visibilities.misdirected_windows(vis))


def _with_filled_column(parameters: Parameters) -> Parameters:
    """A CORRECTED_DATA column with nothing in it counts as none."""
    wanted, shares = parameters.selection.datacolumn, {}
    for dataset, vis in enumerate(parameters.selection.vis):
        with open_table(vis) as table:
            column = visibilities.data_column(table, wanted)
            if column not in table.colnames():
                cure = "Set datacolumn='corrected'" if "CORRECTED_DATA" in table.colnames() else "Give visibilities"
                raise ParameterError.of("datacolumn", wanted, f"{as_published(vis)} has no DATA column. {cure}")
            if column == "CORRECTED_DATA":
                shares[vis] = _filled_where_selected(table, parameters, dataset)
    if shares and not any(shares.values()):
        return _with_filled_column(parameters.replace(datacolumn="data"))
    for vis in (vis for vis, share in shares.items() if share < 1):
        cure = "Run applycal on all the selected rows, or set datacolumn='data'"
        problem = f"CORRECTED_DATA is empty in some of the selected rows of {as_published(vis)}"
        raise ParameterError.of("datacolumn", wanted, f"{problem}. {cure}")
    return parameters


def _filled_where_selected(table: Any, setup: Setup, dataset: int) -> float:
    try:
        if (share := visibilities.filled_share(table, "CORRECTED_DATA")) in (0, 1):
            return share
    except RuntimeError as error:
        raise visibilities.damaged(setup.selection.vis[dataset], error) from None
    rows = np.asarray(visibilities.select(setup.selection, dataset)[0])
    with tools.closing(table.selectrows(rows.tolist())) as view:
        return visibilities.filled_share(view, "CORRECTED_DATA")


def _check_measurement_set(vis: str, parameters: Parameters) -> None:
    savemodel = parameters.outputs.savemodel
    if not visibilities.is_measurement_set(vis):
        raise ParameterError.of("vis", vis, "this folder is no whole MeasurementSet. Give one, or a UVFITS file")
    if savemodel != "none" and not all(os.access(path, os.W_OK) for path in (vis, f"{vis}/table.dat")):
        raise ParameterError.of("savemodel", savemodel, f"{vis} is read-only. Image a copy, or set savemodel='none'")
    if savemodel == "modelcolumn" and visibilities.is_reference(vis):
        with open_table(vis) as table:
            if "MODEL_DATA" not in table.colnames():
                cure = f"CASA cannot add a column to {vis}, which only refers to another table. Image a copy from split"
                raise ParameterError.of("savemodel", savemodel, cure)
    try:
        busy = tools.is_locked(vis, for_writing=savemodel != "none")
    except RuntimeError as error:
        raise visibilities.damaged(vis, error) from None
    if busy:
        raise ParameterError.of("vis", vis, "another process holds it locked. Close it there, or wait for it to finish")
    if savemodel != "none" and _is_misdirected(vis, parameters):
        problem = f"CHAN_WIDTH in {vis} has the wrong sign, so CASA would predict zeros for specmode='cubedata'"
        raise ParameterError.of("savemodel", savemodel, f"{problem}. Set specmode='cube', or change that sign")


def _with_windows_that_serve(parameters: Parameters) -> Parameters:
    """Without the spectral windows that lack the correlations for `stokes`, from which CASA would grid zeros."""
    stokes, selection = parameters.geometry.stokes, parameters.selection
    texts = list(selection.spw)
    for dataset, vis in enumerate(selection.vis):
        if all(_can_give(stokes, held) for held in visibilities.correlation_setups(vis)):
            windows, lacking = [], []
        else:
            windows = visibilities.selected_windows(selection, dataset)
            lacking = [window for window in windows if not _can_give(stokes, window.correlations)]
        kept = [window for window in windows if window not in lacking]
        if lacking:
            held = " ".join(lacking[0].correlations)
            plane = next(plane for plane in _planes(stokes) if not _can_give(plane, lacking[0].correlations))
            numbers = sorted({window.number for window in lacking})
            if not kept or any(window.number in numbers for window in kept):
                cure = f"{as_published(vis)} holds only {held}, which cannot give {plane}. Use stokes='I'"
                raise ParameterError.of("stokes", stokes, cure)
            texts[dataset] = ",".join(visibilities.window_text(vis, window) for window in kept)
            log.warn(
                "windows-left-out",
                f"spw {','.join(map(str, numbers))} of {as_published(vis)} holds only {held}, which cannot give "
                f"{plane}, and is left out. stokes='I' uses it; spw={texts[dataset]!r} selects the rest",
            )
    parameters = parameters.replace(spw=texts)
    _check_pair(parameters)
    return parameters


def _planes(stokes: str) -> list[str]:
    return [stokes] if stokes in NEEDED else [letter for letter in stokes if letter in NEEDED]


def _can_give(stokes: str, correlations: tuple[str, ...]) -> bool:
    return all(any(set(names.split()) <= set(correlations) for names in NEEDED[plane]) for plane in _planes(stokes))


def _check_pair(parameters: Parameters) -> None:
    stokes = parameters.geometry.stokes
    if not any(stokes in pairs for pairs in UNGRIDDED_PAIRS.values()):
        return
    for dataset in range(len(parameters.selection.vis)):
        for window in visibilities.selected_windows(parameters.selection, dataset):
            feeds = "linear" if window.correlations[0][0] in "XY" else "circular"
            if stokes in UNGRIDDED_PAIRS[feeds]:
                raise ParameterError.of("stokes", stokes, f"CASA cannot grid this pair from {feeds} feeds. {APART}")
    if stokes in UNGRIDDED_PAIRS["circular"] and parameters.gridding.has_beams:
        raise ParameterError.of("stokes", stokes, f"CASA cannot grid this pair in a mosaic. {APART}")


def _how_to_keep(stokes: str) -> str:
    """The samples that have a flagged correlation."""
    if stokes == "I":
        return "stokes='pseudoI' keeps them"
    if stokes in (*SINGLE_HANDS, "RRLL", "XXYY"):
        return "To keep them, image a copy from split with only that correlation"
    return "These planes need all of a sample's correlations. For a deeper Stokes I, image it apart as 'pseudoI'"


def _check_stokes_held(stokes: str, held: str, vis: str) -> None:
    """The correlations that stand for a file's Stokes parameters would give zeros for those that it lacks."""
    if held and set(stokes) <= set("IQUV") and (lacking := set(stokes) - set(held)):
        raise ParameterError.of("stokes", stokes, f"{vis} holds only {held}, and no {min(lacking)}. Use stokes='I'")


def _no_data(parameters: Parameters, profile: DataSummary) -> str:
    names = ("vis", *SELECTIONS, "stokes")
    selection = ", ".join(f"{name}={parameters.given[name]!r}" for name in names if name in parameters.given)
    if profile.dropped:
        cure = _how_to_keep(parameters.geometry.stokes)
        return f"{selection} selects no data: every sample has a flagged correlation. {cure}"
    return f"{selection} selects no data: all is flagged, of zero weight or an autocorrelation. Check it and the flags"

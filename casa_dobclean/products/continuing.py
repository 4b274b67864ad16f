"""What becomes of the products that are there already."""

from __future__ import annotations

import dataclasses
import json
import os
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from casa_dobclean.casa import log, tools
from casa_dobclean.casa.coordinates import grids_match
from casa_dobclean.casa.images import Images, is_table
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.names import IMAGES, is_image, of_term
from casa_dobclean.core.parameters import A_PROJECTIONS, Parameters
from casa_dobclean.data.summary import DataSummary
from casa_dobclean.errors import DobcleanError, ParameterError
from casa_dobclean.imaging.job import Inheritance
from casa_dobclean.products.workspace import STATES, Workspace

GONE_ON_FROM = {".model", ".psf", ".residual"}
UNSTATED = {
    "nterms": 1,
    "facets": 1,
    "normtype": "flatnoise",
    "pbimage": "",
}  # what a record means by leaving an entry out
AFRESH = "Set overwrite=True to start afresh and replace them, or choose another imagename"


def next_free_name(imagename: str) -> str:
    """What restart=False means in tclean: `name_2`, `name_3` and so on."""
    name, number = imagename, 1
    while any(Path(name + of_term(suffix, term)).exists() for suffix in IMAGES for term in (None, 0)):
        number += 1
        name = f"{imagename}_{number}"
    return name


def describe(parameters: Parameters, profile: DataSummary, grid: Grid, earlier: dict[str, Any]) -> dict[str, Any]:
    """The record that goes with the products. Runs may share products only if the first three entries agree."""
    weights = ["weighting", "uvtaper", "mosweight"]
    if parameters.weights.weighting not in ("natural", "radial"):
        weights += ["npixels", "perchanweightdensity"]
    weights += {"briggs": ["robust"], "briggsbwtaper": ["robust"], "briggsabs": ["robust", "noise"]}.get(
        parameters.weights.weighting, []
    )
    gridding = ["stokes", "projection", "specmode", "interpolation", "gridder", "wprojplanes"]
    gridding += ["usepointing", "conjbeams", "vptable"] * (parameters.gridding.has_beams)
    gridding += ["aterm", "psterm", "wbawp", "computepastep", "rotatepastep", "pointingoffsetsigdev"] * (
        parameters.gridding.gridder in A_PROJECTIONS
    )
    gridding += ["nchan", "vptable"] * (parameters.geometry.specmode == "mvc")
    gridding += ["pbimage"] * parameters.applies_beam
    record = {
        "data": {"visibilities": profile.fingerprint, "selfcal": parameters.solver.selfcal or ""},
        "geometry": parameters.named(*gridding)
        | {
            "nterms": parameters.gridding.nterms,
            "facets": parameters.gridding.facets,
            "normtype": parameters.gridding.normtype,
            "imsize": grid.shape,
            "cell": [f"{size:.8g}" for size in grid.cell],
            "phasecenter": f"{grid.centre.frame} {grid.centre.longitude:.14f} {grid.centre.latitude:.14f}",
            "channels": f"{len(grid.frequencies)} from {grid.frequencies[0]:.11g} to {grid.frequencies[-1]:.11g} Hz",
        },
        "weights": parameters.named(*weights),
        "solver": [parameters.solver.refit, parameters.solver.positive],
        "startmodel": [_stamp(path) for path in parameters.continuing.startmodel],
        "fit": _fit_asked_for(parameters),
        "call": parameters.call_text(),
    }
    if earlier and not (parameters.solver.niter or parameters.continuing.calcpsf or parameters.continuing.calcres):
        record["data"] = earlier["data"]  # nothing is gridded, so a model may be saved or restored after new flags
    return json.loads(json.dumps(record))  # as it will be when read back


def _fit_asked_for(parameters: Parameters) -> dict[str, Any]:
    """All that shapes a checkpoint's models, beside the data, the grid and the weights."""
    masks = parameters.masking.mask or [parameters.outputs.imagename + ".mask"]
    settings = dataclasses.asdict(parameters.solver) | dataclasses.asdict(parameters.masking)
    fields = [own.named("imagename", "imsize", "cell", "phasecenter") for own in parameters.outliers]
    return settings | {"mask": [_stamp(entry) for entry in masks], "outliers": fields}


def making_what_is_missing(parameters: Parameters) -> Parameters:
    """With niter=0, tclean's scripts turn off calcres for the PSF alone, and calcpsf too for a prediction alone."""
    wanted, term = parameters.continuing, parameters.gridding.label()

    def has(*suffixes: str) -> bool:
        paths = (Path(parameters.outputs.imagename + of_term(suffix, term)) for suffix in suffixes)
        return wanted.restart and not wanted.overwrite and all(path.exists() for path in paths)

    if parameters.solver.niter:
        return parameters
    needs_psf, needs_residual = not has(".psf", ".sumwt"), not has(".residual")
    made = parameters.replace(
        calcpsf=wanted.calcpsf or needs_psf, calcres=wanted.calcres or needs_psf or needs_residual
    )
    if made.continuing != wanted:
        log.info(f"{parameters.outputs.imagename}.psf or .residual is not there to reuse, so it is made")
    return dataclasses.replace(made, outliers=tuple(map(making_what_is_missing, parameters.outliers)))


def check_replaceable(parameters: Parameters, workspace: Workspace, suffixes: list[str]) -> None:
    """Refuse to write over what is not a product of ours, or is in use."""
    ours = workspace.manifest().get("products", [])
    for suffix in suffixes:
        path = workspace.product(suffix)
        if not path.exists():
            continue
        if suffix not in ours and not (is_image(suffix) and is_table(path) and not _is_measurement_set(path)):
            raise DobcleanError(f"{path} is in the way and tdobclean did not write it. Move it, or change imagename")
        if str(path) in parameters.selection.vis:
            raise ParameterError.of("vis", str(path), "this run would replace it. Choose another imagename")
        if is_table(path) and tools.is_open_elsewhere(str(path)):
            raise DobcleanError(f"{path} is open in a viewer, a tool or another process. Close it and repeat the call")


def inherit(parameters: Parameters, workspace: Workspace, record: dict[str, Any], grid: Grid) -> Inheritance:
    """Decide what to go on from; refuse if the products or the checkpoint belong to another run."""
    unfinished, manifest = workspace.unfinished(), workspace.manifest()
    resume = bool(unfinished) and not _differences(unfinished, record)
    resume = resume and unfinished["startmodel"] == record["startmodel"]
    same = "fit" if "fit" in unfinished else "call"  # older records have only the call
    if resume and unfinished[same] != record[same]:
        log.notice(f"Discarding the unfinished run in {workspace.folder}, which was {unfinished['call']}")
        unfinished, resume = {}, False
    if parameters.continuing.overwrite:
        _require(parameters, frozenset())
        return Inheritance(frozenset(), resume and unfinished["call"] == record["call"], solver=True)
    term = parameters.gridding.label()
    present = frozenset(suffix for suffix in IMAGES if workspace.product(of_term(suffix, term)).exists())
    is_afresh = _were_deleted(parameters, workspace, manifest) if manifest else not present - {".mask"}
    if manifest and is_afresh:
        present &= {".mask"} if not _differences(manifest, record, ("geometry",)) else set()
    if unfinished and not resume and not is_afresh:
        cause = _differences(unfinished, record) or "another startmodel"
        raise DobcleanError(f"{workspace.folder} holds an unfinished run with {cause}. {AFRESH}")
    if not is_afresh:
        _check_same_run(parameters, manifest, record)
    if parameters.continuing.startmodel and (manifest.get("empty") or ".model" not in present):
        present -= {".model"}
    elif parameters.continuing.startmodel and manifest.get("startmodel") != record["startmodel"]:
        raise DobcleanError(
            f"startmodel is given, but {parameters.outputs.imagename}.model and its kin exist. {AFRESH}"
        )
    if (parameters.gridding.vptable or parameters.gridding.pbimage) and not parameters.applies_beam:
        present -= {".pb"}  # tclean's way to correct an image for another beam
    _check_grids(parameters, present, grid)
    _require(parameters, present)
    if resume or ".model" in present:
        log.info(f"Going on from {'the run that was cut short' if resume else parameters.outputs.imagename + '.model'}")
    is_same_solver = (unfinished or manifest).get("solver") == record["solver"]
    shifts = tuple(manifest.get("shifts", ())) if ".model" in present else ()
    return Inheritance(present, resume, is_same_solver, workspace.folder / STATES, shifts)


def left_over(parameters: Parameters, workspace: Workspace, new: list[str], changed: bool) -> tuple[list[str], ...]:
    """Our earlier products that this run did not make again: those to keep, and those of a model that is gone."""
    others = [s for s in workspace.manifest().get("products", []) if s not in new and workspace.product(s).exists()]
    inputs = (*parameters.selection.vis, *parameters.masking.mask, *parameters.continuing.startmodel)
    others_kept = (".ms",) if parameters.continuing.overwrite else (".ms", ".mask")
    stale = [s for s in others if not s.endswith(others_kept) and str(workspace.product(s)) not in inputs]
    if not (changed or parameters.continuing.overwrite):
        stale = []
    if stale:
        log.info(f"Removing {', '.join(stale)}, which showed the earlier model")
    return [suffix for suffix in others if suffix not in stale], stale


def _were_deleted(parameters: Parameters, workspace: Workspace, manifest: dict[str, Any]) -> bool:
    """Whether the user has removed, as a script for tclean would, the products that a run goes on from."""
    plain, termed = (
        {of_term(suffix, term) for suffix in GONE_ON_FROM} & set(manifest["products"]) for term in (None, 0)
    )
    usual = termed if termed and (parameters.gridding.deconvolver == "mtmfs" or not plain) else plain
    return not any(workspace.product(suffix).exists() for suffix in usual)


def _check_same_run(parameters: Parameters, manifest: dict[str, Any], record: dict[str, Any]) -> None:
    if not manifest:
        if not parameters.given.keys() & {"calcpsf", "calcres"}:  # with which the caller asks for them to be reused
            raise DobcleanError(f"{parameters.outputs.imagename}.* are images that tdobclean did not make. {AFRESH}")
        log.warn("foreign-products", f"Reusing {parameters.outputs.imagename}.* on trust: tdobclean did not make them")
    elif cause := _differences(manifest, record):
        raise DobcleanError(f"The products {parameters.outputs.imagename}.* were made with {cause}. {AFRESH}")


def _differences(
    old: dict[str, Any], new: dict[str, Any], groups: Sequence[str] = ("data", "geometry", "weights")
) -> str:
    changed = {
        group: [name for name in new[group] if old[group].get(name, UNSTATED.get(name)) != new[group][name]]
        for group in groups
    }
    return " and ".join(f"other {group} ({', '.join(names)})" for group, names in changed.items() if names)


def _check_grids(parameters: Parameters, present: frozenset[str], grid: Grid) -> None:
    with Images(parameters.outputs.imagename, parameters.gridding.label()) as images:
        for suffix in present & {".model", ".mask", ".psf", ".residual"}:
            try:
                problem = "" if grids_match(images.grid(suffix), grid) else "has another geometry"
            except (RuntimeError, ValueError):
                problem = "cannot be read"
            if problem:
                raise DobcleanError(f"Of the existing products, {images.path(suffix)} {problem}. {AFRESH}")


def _require(parameters: Parameters, present: frozenset[str]) -> None:
    psf = [".psf", ".sumwt"] + [".weight"] * (parameters.gridding.has_beams)
    for name, suffixes in (("calcpsf", psf), ("calcres", [".residual"])):
        for suffix in suffixes:
            if not parameters.named(name)[name] and suffix not in present:
                raise ParameterError.of(
                    name, False, f"there is no {parameters.outputs.imagename}{suffix} to reuse. Set it True"
                )


def _is_measurement_set(path: Path) -> bool:
    return is_table(path / "SPECTRAL_WINDOW")


def _stamp(name: str) -> str:
    """Changes when an image's pixels or a file's regions do. Other text stands for itself."""
    if not os.path.exists(name):  # noqa: PTH110 (Path raises on a name that is too long)
        return name
    path = Path(name)
    files = sorted(path.glob("table.f*")) if path.is_dir() else [path]
    checksum = 0
    for file in files:
        with file.open("rb") as stream:
            while block := stream.read(2**22):
                checksum = zlib.crc32(block, checksum)
    return f"{checksum:08x}"

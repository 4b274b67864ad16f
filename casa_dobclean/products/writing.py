"""From a finished result to the products that the call asked for."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection
from typing import Any

from casa_dobclean import __version__
from casa_dobclean.casa import export
from casa_dobclean.casa.export import write_scale_cube
from casa_dobclean.casa.images import Images
from casa_dobclean.core.names import (
    HALVES,
    IMAGES,
    MODEL_ERROR,
    POLARISATION,
    ROTATION,
    SHARP,
    SHARP_ERROR,
    SHARP_MASK,
    is_image,
    of_term,
    with_terms,
)
from casa_dobclean.core.parameters import Parameters
from casa_dobclean.dobclean.dictionary import Atom, Dictionary
from casa_dobclean.dobclean.postprocessing import MEASURED, measured_share, split_by_scale
from casa_dobclean.imaging import polarisation, restoring, sharp, uncertainty
from casa_dobclean.imaging.layer import dictionary_of, uv_of
from casa_dobclean.imaging.result import Result
from casa_dobclean.products import model_fit, tables

FITS_IMAGES = (".model", ".residual", ".image", ".image.pbcor", *SHARP)
ERRORS = (MODEL_ERROR, SHARP_ERROR, SHARP_MASK)
ON_REQUEST = {
    "complist": (".cl",), "addresidual": (".modelplusresidual",), "scalecube": (".scales",),
    "report": (".report.html", ".report"), "selfcal": (".selfcal.ms", ".selfcal"),
    "modelfit": (".modelfit.ecsv", ".modelfit.mod"),
    "uncertainty": (*ERRORS, ".sources.ecsv"), "crosscheck": (*ERRORS, ".sources.ecsv", *HALVES),
}  # fmt: skip


def planned(parameters: Parameters) -> list[str]:
    """The suffixes of all that the call writes, but for imported data."""
    suffixes = [".psf", ".sumwt", ".pb", ".residual", ".model", ".components.ecsv"]
    suffixes += [".weight"] * (parameters.gridding.has_beams) + [".mask"] * (parameters.solver.niter != 0)
    restored = [".image", ".sharp"] + [".image.pbcor", ".sharp.pbcor"] * parameters.outputs.pbcor
    suffixes += restored * parameters.outputs.restoration
    terms, exported = parameters.gridding.nterms, [suffix for suffix in FITS_IMAGES if suffix in suffixes]
    suffixes, exported = with_terms(suffixes, terms), with_terms(exported, terms)
    if terms > 1:
        spectral = [".sharp.alpha", ".alpha", ".alpha.error", *[".beta"] * (terms > 2)]
        spectral = [".model.alpha", *spectral * parameters.outputs.restoration]
        suffixes, exported = suffixes + spectral, exported + spectral
    elif parameters.gridding.deconvolver == "mtmfs":
        suffixes += [of_term(suffix, 0) for suffix in suffixes if of_term(suffix, 0) != suffix]
    asked = parameters.named(*ON_REQUEST)
    more = list(dict.fromkeys(suffix for name, own in ON_REQUEST.items() if asked[name] for suffix in own))
    if "QU" in parameters.geometry.stokes:
        linear = [name for name in POLARISATION if name != ".sharp.polf" or "I" in parameters.geometry.stokes]
        more += linear + [f"{name}.error" for name in linear] * (SHARP_ERROR in more)
        more += ROTATION * (parameters.outputs.restoration and (terms > 1 or parameters.geometry.is_cube))
    more = [suffix for suffix in more if parameters.outputs.restoration or not suffix.startswith(".sharp")]
    exported += [suffix for suffix in more if suffix.startswith((MODEL_ERROR, ".sharp", *ROTATION))]
    return suffixes + more + [f"{suffix}.fits" for suffix in exported if parameters.outputs.fits]


def write_scales(result: Result, images: Images) -> list[dict[str, Any]]:
    """Returns what each scale is."""
    job, live = result.job, result.live
    # One dictionary serves all planes, or a scale would mean something else in each.
    middle = live[len(live) // 2]
    dictionary, uv = dictionary_of(job, images, middle), uv_of(job, middle)
    scales = [{"kind": "finer", "width": 0.0, "angle": 0.0, "coverage": 0.0, "measured": False}]
    scales += [_describe(atom, dictionary, measured_share(atom, uv, job.grid.shape)) for atom in dictionary.atoms]
    planes = ((index, split_by_scale(images.read(".model", index), dictionary)) for index in live)
    write_scale_cube(images.path(".scales"), job.grid, scales, planes)
    return scales


def _describe(atom: Atom, dictionary: Dictionary, covered: float) -> dict[str, Any]:
    kind = {None: "smoothing", dictionary.nangles: "residual"}.get(atom.direction, "directional")
    angle = math.degrees(atom.terms[1][1].angle) % 180 if kind == "directional" else 0.0
    width = float(dictionary.widths[atom.scale])
    return {"kind": kind, "width": width, "angle": angle, "coverage": covered, "measured": covered >= MEASURED}


def write_products(result: Result) -> Result:
    """Returns the result with the description of .sharp, the sources and .scales."""
    result = write_usual_products(result, with_errors=True)
    result = model_fit.add_model_fit(result)
    job = result.job
    with job.images() as images:
        if job.parameters.outputs.addresidual:
            _write_model_plus_residual(result, images)
        if job.parameters.outputs.scalecube:
            result = dataclasses.replace(result, scales=write_scales(result, images))
        for suffix in filter(images.exists, (".modelplusresidual", ".scales")):
            _sign(result, images, suffix)
    return result


def write_usual_products(result: Result, with_errors: bool = False) -> Result:
    """Those that an interrupted run still writes."""
    job, outputs = result.job, result.job.parameters.outputs
    if outputs.restoration and not result.is_restored:
        restoring.restore_planes(job, job.grid.indices)
    if outputs.restoration:
        result = sharp.write_sharp(result)
    if wants_errors := with_errors and (outputs.uncertainty or outputs.crosscheck):
        result = uncertainty.add_errors(result)
    polarisation.write_polarisation(result)
    with job.images() as images:
        if result.is_restored:  # only the beams of planes without data depend on the whole cube
            for suffix in filter(images.exists, (".image", ".image.pbcor")):
                images.set_beams(suffix, restoring.restoring_beam(outputs, images) or images.beams())
        tables.write_table(result, images)
        if wants_errors:
            tables.write_sources(result, images)
        if outputs.complist:
            tables.write_list(result, images)
    if job.terms > 1:
        restoring.write_model_index(job, {index: plane.rms for index, plane in result.planes.items()})
    finish_images(result)
    return dataclasses.replace(result, outliers=tuple(write_usual_products(f, with_errors) for f in result.outliers))


def in_normtype(result: Result) -> Result:
    """The last step, since all the others take a mosaic's images to be in flat noise."""
    if result.job.parameters.gridding.normtype != "flatnoise":
        result = restoring.from_flat_noise(result)
        finish_images(result, are_signed=True)
    return dataclasses.replace(result, outliers=tuple(map(in_normtype, result.outliers)))


def finish_images(result: Result, only: Collection[str] = (), are_signed: bool = False) -> None:
    """Sign them, and write their other forms."""
    job, suffixes = result.job, planned(result.job.parameters)
    with Images(job.prefix) as images:
        for term in range(1, job.terms):  # blank, as tclean leaves them; CASA's imager makes them only at times
            if not images.exists(f".pb.tt{term}"):
                images.create(f".pb.tt{term}", like=".psf.tt0")
        for suffix in filter(images.exists, filter(is_image, only or suffixes)):
            if not are_signed:
                _sign(result, images, suffix)
            if f"{suffix}.fits" in suffixes:
                export.write_fits(images, suffix, job.grid)
        for suffix in filter(images.exists, (*IMAGES, *SHARP) if job.terms == 1 and not only else ()):
            if suffix != of_term(suffix, 0) in suffixes:
                images.copy(suffix, of_term(suffix, 0))


def _sign(result: Result, images: Images, suffix: str) -> None:
    call = result.job.parameters.call_text().encode("ascii", "backslashreplace").decode()  # as FITS headers must be
    images.tool(suffix).sethistory("tdobclean", [f"casa_dobclean version {__version__}", call])


def _write_model_plus_residual(result: Result, images: Images) -> None:
    beams = images.beams()
    images.create(".modelplusresidual", unit="Jy/pixel")
    for index in result.live:
        residual = images.read(".residual", index) / beams[index].area(result.job.grid.cell)
        images.write(".modelplusresidual", index, images.read(".model", index) + residual)

"""Which products a call writes."""

from __future__ import annotations

from casa_dobclean.core.names import (
    HALVES,
    MODEL_ERROR,
    POLARISATION,
    SHARP,
    SHARP_ERROR,
    SHARP_MASK,
    of_term,
    with_terms,
)
from casa_dobclean.core.parameters import Parameters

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
    suffixes += [".weight"] * (parameters.gridding.gridder == "mosaic") + [".mask"] * (parameters.solver.niter != 0)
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
    more = [suffix for suffix in more if parameters.outputs.restoration or not suffix.startswith(".sharp")]
    exported += [suffix for suffix in more if suffix.startswith((MODEL_ERROR, ".sharp"))]
    return suffixes + more + [f"{suffix}.fits" for suffix in exported if parameters.outputs.fits]

"""Which products a call writes."""

from __future__ import annotations

from casa_dobclean.core.names import MODEL_ERROR, of_term, with_terms
from casa_dobclean.core.parameters import Parameters

FITS_IMAGES = (".model", ".residual", ".image", ".image.pbcor")
ON_REQUEST = {
    "complist": (".cl",), "addresidual": (".modelplusresidual",), "scalecube": (".scales",),
    "report": (".report.html", ".report"), "selfcal": (".selfcal.ms", ".selfcal"),
    "uncertainty": (MODEL_ERROR, ".sources.ecsv"),
}  # fmt: skip


def planned(parameters: Parameters) -> list[str]:
    """The suffixes of all that the call writes, but for imported data."""
    suffixes = [".psf", ".sumwt", ".pb", ".residual", ".model", ".components.ecsv"]
    suffixes += [".weight"] * (parameters.gridding.gridder == "mosaic") + [".mask"] * (parameters.solver.niter != 0)
    suffixes += [".image", ".image.pbcor"][: parameters.outputs.restoration * (1 + parameters.outputs.pbcor)]
    terms, exported = parameters.gridding.nterms, [suffix for suffix in FITS_IMAGES if suffix in suffixes]
    suffixes, exported = with_terms(suffixes, terms), with_terms(exported, terms)
    if terms > 1:
        spectral = [".model.alpha", ".alpha", ".alpha.error", ".beta"]
        spectral = spectral[: 1 + parameters.outputs.restoration * min(terms, 3)]
        suffixes, exported = suffixes + spectral, exported + spectral
    elif parameters.gridding.deconvolver == "mtmfs":
        suffixes += [of_term(suffix, 0) for suffix in suffixes if of_term(suffix, 0) != suffix]
    suffixes += [f"{suffix}.fits" for suffix in exported if parameters.outputs.fits]
    suffixes += [f"{MODEL_ERROR}.fits"] * (parameters.outputs.fits and parameters.outputs.uncertainty)
    asked = parameters.named(*ON_REQUEST)
    return suffixes + [suffix for name, more in ON_REQUEST.items() if asked[name] for suffix in more]

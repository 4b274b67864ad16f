"""The suffixes of the images. `IMAGES` are those that tclean also writes."""

from __future__ import annotations

import re
from collections.abc import Iterable

IMAGES = (".psf", ".sumwt", ".weight", ".pb", ".residual", ".model", ".mask", ".image", ".image.pbcor")
SHARP = (".sharp", ".sharp.pbcor")
MODEL_ERROR, SHARP_ERROR, SHARP_MASK = ".model.error", ".sharp.error", ".sharp.mask"  # of the first Taylor term
HALVES = (".sharp.half1", ".sharp.half2")
POLARISATION = (".sharp.poli", ".sharp.polf", ".sharp.pola")  # linear intensity, fraction and angle
ROTATION = (".rm", ".rm.error")
OF_THE_SKY = (".residual", ".model", ".image", ".sharp")  # each Taylor term has its own
OF_THE_ARRAY = (".psf", ".sumwt", ".weight", ".pb")  # the first term's serves all, and CASA writes others beside it
POWER_LAW = ".powerlaw"  # in the scratch names of the Taylor terms of a sky whose spectra are power laws
SAVED_LAW, SAVED_TERMS = ".savedlaw", 8  # the same for its longer series, which is right to 1e-4 over an octave
CUBE = ".cube"  # in the scratch names of the cube by which specmode='mvc' grids
SPECTRAL = (".alpha", ".alpha.error", ".beta", ".model.alpha", ".sharp.alpha")


def of_term(suffix: str, term: int | None) -> str:
    """The name that one of `IMAGES` has for a Taylor term."""
    if term is None:
        return suffix
    if suffix in (".image.pbcor", ".sharp.pbcor"):
        return suffix.replace(".pbcor", f".tt{term}.pbcor")
    return f"{suffix}.tt{term}" if suffix in OF_THE_SKY else f"{suffix}.tt0" if suffix in OF_THE_ARRAY else suffix


def is_image(suffix: str) -> bool:
    """Whether tclean or this task writes an image of that name."""
    errors = (MODEL_ERROR, SHARP_ERROR, SHARP_MASK, *(f"{name}.error" for name in POLARISATION))
    return re.sub(r"\.tt\d+", "", suffix) in (*IMAGES, *SHARP, *SPECTRAL, *HALVES, *POLARISATION, *ROTATION, *errors)


def with_terms(suffixes: Iterable[str], terms: int) -> list[str]:
    """All the images that these stand for."""
    if terms == 1:
        return list(suffixes)
    names = []
    for suffix in suffixes:
        if suffix in OF_THE_ARRAY:
            names += [f"{suffix}.tt{order}" for order in range(terms if suffix == ".pb" else 2 * terms - 1)]
        else:
            names += dict.fromkeys(of_term(suffix, term) for term in range(terms))
    return names

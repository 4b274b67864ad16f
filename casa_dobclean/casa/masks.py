"""Masks from regions, from images, and from CASA's automatic masking."""

from __future__ import annotations

import codecs
import contextlib
import dataclasses
import os
import re
from pathlib import Path

from casa_dobclean.casa.foreign import ForeignImage
from casa_dobclean.casa.imager import taylor_terms
from casa_dobclean.casa.images import Images
from casa_dobclean.casa.tools import casatools, closing, reason
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import Masking
from casa_dobclean.errors import ParameterError

REGION_FILE_LIMIT = 2**26  # bytes


def is_region_text(entry: str) -> bool:
    return "[" in entry and not os.path.exists(entry)  # noqa: PTH110 (Path raises on a name that is too long)


def as_images(entries: list[str], grid: Grid, folder: Path) -> list[str]:
    """Check the entries of `mask`, and draw those that are regions as images in `folder`."""
    images = []
    for number, entry in enumerate(entries):
        try:
            if is_region_text(entry) or not _is_image(Path(entry)):
                text = entry if is_region_text(entry) else decoded(Path(entry))
                images.append(_draw(_clean_regions(text), grid, folder / f"region{number}"))
            else:
                with contextlib.closing(ForeignImage(entry, grid)):
                    images.append(entry)
        except (RuntimeError, ValueError, OSError) as error:
            cure = "Give a CASA region such as 'circle[[64pix, 64pix], 10pix]', a CRTF file or an image"
            raise ParameterError.of("mask", entry, f"{reason(error)}. {cure}") from None
    return images


def grow_automatic_mask(masking: Masking, specmode: str, terms: int, images: Images) -> None:
    """Add to .mask what CASA's auto-multithresh finds in .residual."""
    images.close()
    settings = dataclasses.asdict(masking) | {"specmode": specmode}
    # A new tool each time: one that has run no minor cycle of its own thinks that its last mask still holds.
    with closing(casatools.synthesisdeconvolver()) as tool:
        tool.setupdeconvolution(settings | {"imagename": images.prefix, "id": 0, "mask": "", **taylor_terms(terms)})
        tool.initminorcycle()
        tool.setupmask()


def _is_image(path: Path) -> bool:
    if path.is_dir():
        return True
    with path.open("rb") as file:
        return file.read(9) == b"SIMPLE  ="


def decoded(path: Path) -> str:
    with path.open("rb") as file:
        raw = file.read(REGION_FILE_LIMIT)
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("latin-1")  # outside comments and labels, only µ can be meant


def _clean_regions(text: str) -> str:
    text = re.sub(r"(?<=[\d.])\s*([µμ]as|micro-?arcsec(ond)?s?)\b", "uas", text.replace("\xa0", " "))
    lines = [line.strip() for line in text.replace("\N{MINUS SIGN}", "-").splitlines()]
    regions = [line for line in lines if line and not line.startswith("#")]
    if not regions:
        raise ValueError("it holds no region")
    return "\n".join(["#CRTFv0", *regions, ""])


def _draw(regions: str, grid: Grid, path: Path) -> str:
    path.with_suffix(".crtf").write_text(regions, "utf-8")
    with closing(casatools.image()) as image, closing(casatools.regionmanager()) as manager:
        image.fromshape(str(path), grid.full_shape, grid.record, log=False)
        try:
            image.set(1.0, region=manager.fromtextfile(str(path.with_suffix(".crtf")), grid.full_shape, grid.record))
        except RuntimeError as error:
            if "No regions found" not in str(error):  # which is CASA's word for regions that all miss the image
                raise
    return str(path)

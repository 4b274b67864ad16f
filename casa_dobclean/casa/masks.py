"""Write .mask from regions, images, the primary beam or CASA's automatic masking."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from casa_dobclean.casa.grid import Grid
from casa_dobclean.casa.imager import SINGLE_TERM, Options
from casa_dobclean.casa.images import Images, is_table
from casa_dobclean.casa.tools import casatools, closing, open_image, reason
from casa_dobclean.errors import ParameterError

MASK_OPTIONS = (
    "usemask", "pbmask", "sidelobethreshold", "noisethreshold", "lownoisethreshold", "negativethreshold",
    "smoothfactor", "minbeamfrac", "cutthreshold", "growiterations", "dogrowprune", "minpercentchange",
    "verbose", "fastnoise", "specmode",
)  # fmt: skip
REGION_FILE_LIMIT = 2**26  # bytes


def is_region_text(entry: str) -> bool:
    return "[" in entry and not Path(entry[:255]).exists()


def is_image(path: str) -> bool:
    if Path(path).is_dir():
        return is_table(path)
    with Path(path).open("rb") as file:
        return file.read(9) == b"SIMPLE  ="


def check_masks(entries: list[str], grid: Grid, folder: Path) -> list[str]:
    """The entries as files that CASA can read, written in `folder` if need be."""
    files = []
    for number, entry in enumerate(entries):
        try:
            if not is_region_text(entry) and is_image(entry):
                with open_image(entry):
                    files.append(entry)
                continue
            path = folder / f"region{number}.crtf"
            path.write_text(_clean_regions(entry if is_region_text(entry) else _decoded(Path(entry))), "utf-8")
            with closing(casatools.regionmanager()) as regions:
                regions.fromtextfile(str(path), grid.full_shape, grid.record)
            files.append(str(path))
        except (RuntimeError, ValueError, OSError) as error:
            cure = "Give a CASA region such as 'circle[[64pix, 64pix], 10pix]', a CRTF file or an image"
            raise ParameterError.of("mask", entry, f"{reason(error)}. {cure}") from None
    return files


def _decoded(path: Path) -> str:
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


class Masker:
    """CASA's deconvolver, used for its masks alone."""

    def __init__(self, options: Options, images: Images) -> None:
        self._images = images
        self._tool = casatools.synthesisdeconvolver()
        settings = {name: options[name] for name in MASK_OPTIONS}
        mask = options["mask"] or ""
        self._tool.setupdeconvolution(settings | {"imagename": images.prefix, "id": 0, "mask": mask, **SINGLE_TERM})

    def close(self) -> None:
        self._tool.done()

    def update(self) -> None:
        """Write .mask; an automatic mask grows with each call."""
        self._images.close()
        self._tool.initminorcycle()
        self._tool.setupmask()

"""tclean's outlier file: lines of name=value, with a new field at each imagename."""

from __future__ import annotations

import ast
import contextlib
from pathlib import Path
from typing import Any

from casa_dobclean.casa import log
from casa_dobclean.casa.masks import decoded
from casa_dobclean.errors import ParameterError

TEXTS = ("imagename", "phasecenter", "startmodel", "mask", "usemask", "specmode", "reffreq", "gridder", "deconvolver")
LITERALS = ("imsize", "cell", "nchan", "start", "width", "nterms", "wprojplanes")


def read_outlier_file(path: str) -> list[dict[str, Any]]:
    """The parameters that each field sets for itself."""
    try:
        lines = [line.strip() for line in decoded(Path(path)).splitlines()]
    except (OSError, ValueError) as error:
        raise ParameterError.of("outlierfile", path, f"cannot read it ({error}). Check the name") from None
    fields: list[dict[str, Any]] = []
    for line in (line for line in lines if line and not line.startswith("#")):
        name, equals, text = (part.strip() for part in line.partition("="))
        if not equals or not (fields or name == "imagename"):
            cure = "Write name=value on each line, and start each field with its imagename"
            raise ParameterError.of("outlierfile", path, f"cannot read the line {line!r}. {cure}")
        if name == "imagename":
            fields.append({})
        if name in TEXTS + LITERALS:
            fields[-1][name] = _value(text, name in LITERALS)
        else:
            log.notice(f"Ignoring {name} in {path}, as tclean does: an outlier field cannot set it")
    return fields


def _value(text: str, is_literal: bool) -> Any:
    if is_literal or text.startswith(("'", '"', "['", '["')):
        with contextlib.suppress(ValueError, SyntaxError):
            return ast.literal_eval(text)
    return [item.strip() for item in text.strip("[]").split(",")] if is_literal and text.startswith("[") else text

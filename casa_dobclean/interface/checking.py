"""Check a call's arguments and its outlier file once, at the door, and bring each to one form."""

from __future__ import annotations

import ast
import contextlib
import dataclasses
import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from casa_dobclean.casa import log
from casa_dobclean.casa.masks import decoded, without_comment
from casa_dobclean.core.parameters import A_PROJECTIONS, BEAM_GRIDDERS, MAIN_FIELD_ONLY, SELECTIONS, Parameters
from casa_dobclean.errors import ParameterError
from casa_dobclean.interface.declaration import Parameter, declaration, unknown_parameter
from casa_dobclean.interface.forms import FORMS, SMALLEST_IMAGE, per_dataset

TEXTS = ("imagename", "phasecenter", "startmodel", "mask", "usemask", "specmode", "reffreq", "gridder", "deconvolver")
LITERALS = ("imsize", "cell", "nchan", "start", "width", "nterms", "wprojplanes")


def read_outlier_file(path: str) -> list[dict[str, Any]]:
    """The parameters that each field sets for itself."""
    try:
        lines = [without_comment(line) for line in decoded(Path(path)).splitlines()]
    except (OSError, ValueError) as error:
        raise ParameterError.of("outlierfile", path, f"cannot read it ({error}). Check the name") from None
    fields: list[dict[str, Any]] = []
    for line in filter(None, lines):
        name, equals, text = (part.strip() for part in line.rstrip(",;").partition("="))
        name = name.lower()
        if not equals or not (fields or name == "imagename") or (name != "mask" and re.search(r"[\s,]\w+\s*=", text)):
            cure = "Write one name=value on each line, and start each field with its imagename"
            raise ParameterError.of("outlierfile", path, f"cannot read the line {line!r}. {cure}")
        if name == "imagename":
            fields.append({})
        if name not in declaration().parameters:
            raise unknown_parameter(name)
        if name in fields[-1]:
            cure = f"{fields[-1]['imagename']} sets {name} twice. Start each field with its imagename"
            raise ParameterError.of("outlierfile", path, cure)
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


GRIDDER_NAMES = {
    "ft": "standard", "gridft": "standard", "wprojectft": "wproject", "widefield": "wproject",
    "mosaicft": "mosaic", "ftmosaic": "mosaic", "awprojectft": "awproject",
}  # fmt: skip
SYNONYMS = {
    "datacolumn": dict.fromkeys(("observed", "obs"), "data")
    | dict.fromkeys(("corrected_data", "corr", ""), "corrected"),
}


def check(arguments: Mapping[str, Any]) -> Parameters:
    declared = declaration().parameters
    for name in arguments.keys() - declared.keys():
        raise unknown_parameter(name)
    plain = {name: plain_value(value) for name, value in arguments.items()}
    if str(plain.get("usemask")).strip().lower() in ("pb", "auto-multithresh") and plain.pop("mask", None):
        log.notice(f"Ignoring mask, as tclean does: usemask={plain['usemask']!r} makes its own")
    if "parallel" not in plain and (plain.get("scheduler") or plain.get("nworkers")):
        plain["parallel"] = True
    values = {
        name: checked_value(parameter, plain.get(name, parameter.default)) for name, parameter in declared.items()
    }
    values["gridder"] = GRIDDER_NAMES.get(values["gridder"], values["gridder"])
    _refuse_unsupported(values, plain)
    if not values["parallel"] and (values["scheduler"] or values["nworkers"]):
        log.notice("Ignoring scheduler and nworkers, since parallel=False")
    _settle(values)
    given = {name: plain[name] for name in declared if name in plain and plain[name] != declared[name].default}
    parameters = Parameters.of(values, given)
    return _with_outliers(parameters, plain) if parameters.gridding.outlierfile else parameters


def _with_outliers(main: Parameters, arguments: dict[str, Any]) -> Parameters:
    """Each field has the call's parameters, but for its own and those that describe the main field alone."""
    path = main.gridding.outlierfile
    shared = arguments | MAIN_FIELD_ONLY | {"outlierfile": "", "facets": 1, "mask": "", "startmodel": ""}
    try:
        fields = tuple(check(shared | own) for own in read_outlier_file(path))
    except ParameterError as error:
        raise (
            error if str(error).startswith("outlierfile=") else ParameterError.of("outlierfile", path, str(error))
        ) from None
    if len({each.outputs.imagename for each in (main, *fields)}) <= len(fields):
        raise ParameterError.of("outlierfile", path, "two fields have one imagename. Give each its own")
    if any(each.geometry.specmode == "mvc" or each.gridding.gridder in A_PROJECTIONS for each in fields):
        raise ParameterError.of("outlierfile", path, "A-projection and specmode='mvc' serve a main field alone")
    if main.outputs.savepowerlaws and any(each.gridding.nterms != main.gridding.nterms for each in fields):
        raise ParameterError.of("savepowerlaws", True, "every field of outlierfile needs the main one's nterms")
    if main.solver.interactive and fields:
        log.notice("The window shows the main field alone. The outlier fields take their masks from outlierfile")
    is_one_plane = not main.geometry.is_cube and main.gridding.nterms == 1
    for mode in {each.geometry.specmode for each in fields} - {main.geometry.specmode, "mfs", "cube" * is_one_plane}:
        cure = f"CASA cannot grid specmode={mode!r} beside this main field. Make that cube the main field"
        raise ParameterError.of("outlierfile", path, cure)
    return dataclasses.replace(main, outliers=fields)


def ignored(parameters: Parameters) -> list[str]:
    """The names that were given a value and have no effect."""
    idle = [name for name in parameters.given if declaration().parameters[name].treatment == "ignored"]
    if parameters.gridding.deconvolver != "mtmfs":
        idle += ["deconvolver"] + ["nterms"] * (parameters.given.get("nterms") != 1)
    if parameters.gridding.gridder != "awproject":
        idle += ["aterm", "psterm", "wbawp", "cfcache", "rotatepastep", "pointingoffsetsigdev", "computepastep"]
    return [name for name in parameters.given if name in idle]


def plain_value(value: Any) -> Any:
    """Built-in types in place of NumPy's, paths and tuples."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [plain_value(item) for item in value]
    if isinstance(value, dict):
        return {key: plain_value(item) for key, item in value.items()}
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def checked_value(parameter: Parameter, value: Any) -> Any:
    if parameter.treatment == "ignored":
        return value
    try:
        typed = _TYPES[parameter.type](parameter, value)
        return FORMS[parameter.name](typed) if parameter.name in FORMS else typed
    except ValueError as error:
        raise ParameterError.of(parameter.name, value, str(error)) from None


def _boolean(_: Parameter, value: Any) -> bool:
    if not isinstance(value, int) or value not in (0, 1):
        raise ValueError("give True or False")
    return bool(value)


def _number(parameter: Parameter, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError("give a number")
    if not parameter.minimum <= value <= parameter.maximum:
        upper = f"to {parameter.maximum:g}" if math.isfinite(parameter.maximum) else "up"
        raise ValueError(f"give a number from {parameter.minimum:g} {upper}")
    return float(value)


def _integer(parameter: Parameter, value: Any) -> int:
    if parameter.name == "niter" and value == math.inf:
        return -1
    if not _number(parameter, value).is_integer():
        raise ValueError("give a whole number")
    return int(value)


def _string(parameter: Parameter, value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError("give a string")
    if not parameter.allowed:
        return value
    choices = {choice.lower(): choice for choice in parameter.allowed} | SYNONYMS.get(parameter.name, {})
    if value.strip().lower() not in choices:
        problem = "tdobclean does not support this; " if value.strip().lower() in parameter.refuses else ""
        raise ValueError(f"{problem}choose from {', '.join(map(repr, parameter.allowed))}")
    return choices[value.strip().lower()]


_TYPES: dict[str, Any] = {
    "bool": _boolean, "int": _integer, "double": _number, "string": _string, "any": lambda _, value: value,
}  # fmt: skip


def _refuse_unsupported(values: dict[str, Any], given: dict[str, Any]) -> None:
    def refuse(name: str, cure: str) -> ParameterError:
        return ParameterError.of(name, given.get(name, values[name]), cure)

    if values["deconvolver"].lower() == "mtmfs" and values["nterms"] > 1 and values["specmode"].startswith("cube"):
        raise refuse("nterms", "Taylor terms describe a continuum image. Set specmode='mfs', or leave out deconvolver")
    if is_via_cube := values["specmode"] == "mvc":
        if values["deconvolver"].lower() != "mtmfs" or values["nterms"] < 2:
            raise refuse("specmode", "this makes Taylor terms. Set deconvolver='mtmfs' and nterms=2 or more")
        if 0 < values["nchan"] < values["nterms"]:
            raise refuse("nchan", f"{values['nterms']} Taylor terms need at least as many channels. About 10 will do")
        if values["gridder"] in BEAM_GRIDDERS and (values["conjbeams"] or not values["wbawp"]):
            raise refuse("specmode", "each channel needs its own beam. Set conjbeams=False and wbawp=True")
    if values["gridder"] == "awproject" and not (values["aterm"] or values["psterm"]):
        raise refuse("aterm", "without it or psterm there is no kernel to grid with. Set psterm=True")
    if values["outlierfile"] and (is_via_cube or values["gridder"] in A_PROJECTIONS):
        raise refuse("outlierfile", "A-projection and specmode='mvc' image one field. Enlarge imsize instead")
    if values["pbimage"] and (values["vptable"] or values["gridder"] in A_PROJECTIONS):
        raise refuse("pbimage", "vptable and A-projection bring a beam of their own. Leave one out")
    has_terms = values["deconvolver"].lower() == "mtmfs" and values["nterms"] > 1
    if values["savepowerlaws"] and not (has_terms and values["savemodel"] == "modelcolumn"):
        raise refuse("savepowerlaws", "this needs savemodel='modelcolumn', deconvolver='mtmfs' and nterms=2 or more")
    applies_beam = is_via_cube or values["gridder"] in BEAM_GRIDDERS
    if values["facets"] > 1:
        if values["specmode"].startswith("cube") or applies_beam:
            raise refuse("facets", "CASA grids neither cubes nor mosaics in facets, nor with a beam. Set facets=1")
        if any(side % values["facets"] or side // values["facets"] < SMALLEST_IMAGE for side in values["imsize"]):
            raise refuse(
                "facets", f"each side of imsize must hold that many equal facets of {SMALLEST_IMAGE} pixels or more"
            )
    if values["totalflux"] and not values["selfcal"]:
        raise refuse("totalflux", "only self-calibration changes the flux scale. Set selfcal='auto', or leave it out")
    if values["selfcal"] and not values["fitgains"]:
        raise refuse("fitgains", "selfcal needs the gains. Leave one of the two out")
    if values["gain"] == 0:
        raise refuse("gain", "give a number above 0, up to 1")
    is_cube = values["specmode"].startswith("cube")
    if values["weighting"] == "briggsbwtaper" and not (is_cube and values["perchanweightdensity"]):
        raise refuse("weighting", "this needs a cube and perchanweightdensity=True. Use 'briggs'")
    if values["weighting"] == "briggsbwtaper" and values["npixels"]:
        raise refuse("npixels", "weighting='briggsbwtaper' needs npixels=0")
    if applies_beam and abs(values["pblimit"]) >= 1:
        cure = "a mosaic is blank wherever its primary beam is below this, whatever the sign. Try pblimit=-0.1"
        raise refuse("pblimit", cure)
    if values["interactive"] and values["parallel"] and is_cube:
        raise refuse("interactive", "workers cannot open windows. Set parallel=False")


def _settle(values: dict[str, Any]) -> None:
    """Values that follow from others, by tclean's rules."""
    values["specmode"] = "mfs" if values["specmode"] == "cont" else values["specmode"]
    values["deconvolver"] = values["deconvolver"].lower()
    if values["deconvolver"] != "mtmfs":
        values["nterms"] = 1
    values["mosweight"] &= values["gridder"] == "mosaic"
    values["perchanweightdensity"] &= values["specmode"].startswith("cube")
    values["outframe"] = values["outframe"] or "LSRK"
    if values["gridder"] == "standard":
        values["wprojplanes"] = 1
    if values["facets"] > 1:
        values["gridder"] = "wproject"
    if values["gridder"] == "awproject":
        values["cfcache"] = values["cfcache"] or values["imagename"] + ".cf"
    if values["gridder"] not in BEAM_GRIDDERS:
        values["normtype"] = "flatnoise"
    if values["specmode"] == "mfs":
        values.update(nchan=-1, start="", width="")
    for name in SELECTIONS:
        values[name] = per_dataset(name, values[name] if values["selectdata"] else [""], len(values["vis"]))

"""The task's parameters, as xml/tdobclean.xml declares them."""

from __future__ import annotations

import ast
import difflib
import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from casa_dobclean.errors import ParameterError

OTHER_NAMES = {"cellsize": "cell", "size": "imsize", "npix": "imsize", "loopgain": "gain", "msname": "vis"}


@dataclass(frozen=True)
class Parameter:
    name: str
    type: str  # bool, int, double, string or any
    default: Any
    help: str
    allowed: tuple[str, ...]
    refuses: tuple[str, ...]
    minimum: float
    maximum: float
    treatment: str  # honoured, ignored, refused or added
    subparameter: bool


@dataclass(frozen=True)
class Declaration:
    summary: str
    description: str
    parameters: dict[str, Parameter]
    constraints: dict[str, dict[Any, tuple[str, ...]]]  # parent -> its value -> the subparameters that then apply


@functools.cache
def declaration() -> Declaration:
    task = ElementTree.parse(_xml_file()).getroot()[0]
    parameters = {node.attrib["name"]: _parameter(node) for node in task.iterfind(".//{*}param")}
    constraints = {
        when.attrib["param"]: {
            _value(case.attrib["value"], parameters[when.attrib["param"]].type): tuple(n.attrib["param"] for n in case)
            for case in when
        }
        for when in task.iterfind(".//{*}when")
    }
    summary, description = (task.findtext(f"{{*}}{tag}", "").strip() for tag in ("shortdescription", "description"))
    return Declaration(summary, description, parameters, constraints)


def unknown_parameter(name: str) -> ParameterError:
    spelling = name.lower().replace("_", "").replace("-", "")
    near = difflib.get_close_matches(OTHER_NAMES.get(spelling, spelling), declaration().parameters, 1)
    cure = f"Did you mean {near[0]!r}?" if near else "help(tdobclean) lists them"
    return ParameterError(f"tdobclean has no parameter {name!r}. {cure}")


def _xml_file() -> Path:
    in_wheel = Path(__file__).with_name("tdobclean.xml")
    return in_wheel if in_wheel.exists() else Path(__file__).resolve().parents[2] / "xml" / in_wheel.name


def _parameter(node: ElementTree.Element) -> Parameter:
    return Parameter(
        name=node.attrib["name"],
        type=node.attrib["type"],
        default=_value(node.findtext("{*}value", ""), node.attrib["type"]),
        help=node.findtext("{*}shortdescription", ""),
        allowed=tuple(value.text or "" for value in node.iterfind("{*}allowed/{*}value")),
        refuses=tuple(node.get("refuses", "").split()),
        minimum=float(node.get("minimum", "-inf")),
        maximum=float(node.get("maximum", "inf")),
        treatment=node.get("treatment", "honoured"),
        subparameter=node.get("subparam") == "true",
    )


def _value(text: str, kind: str) -> Any:
    return text if kind == "string" else ast.literal_eval(text)

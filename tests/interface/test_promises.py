"""Programs written for a release keep working. The surfaces are what commits 2aac6d4, 638f2f8 and aaa9618 offered."""

from __future__ import annotations

import inspect
import json
from dataclasses import replace
from pathlib import Path

from astropy.table import Table
from peers import CELL, JET, listing
from simulation import VLBA, simulate

from casa_dobclean import cli, errors, tdobclean

RELEASES = [json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("surface-*.json"))]


def test_the_parameters_keep_their_order_and_defaults():
    ours = [[name, parameter.default] for name, parameter in inspect.signature(tdobclean).parameters.items()]
    for promised in RELEASES:
        assert ours[: len(promised["signature"])] == promised["signature"]


def test_the_command_keeps_its_flags():
    flags = {flag for action in cli._parser()._actions for flag in action.option_strings}
    assert {flag for promised in RELEASES for flag in promised["flags"]} <= flags


def test_the_errors_keep_their_classes():
    assert issubclass(errors.DobcleanError, RuntimeError)
    assert issubclass(errors.ParameterError, errors.DobcleanError)
    assert issubclass(errors.ParameterError, ValueError)
    assert str(errors.ParameterError.of("cell", 1, "too coarse")) == "cell=1: too coarse"


def test_the_result_keeps_its_keys_and_the_products_their_names():
    vis = simulate("data.ms", JET, replace(VLBA, integration=2400.0))
    everything = dict.fromkeys(("pbcor", "fits", "complist", "addresidual", "scalecube", "report", "uncertainty"), True)
    result = tdobclean(vis=vis, imagename="a", imsize=48, cell=CELL, selfcal=["p:inf"], **everything)
    found = {
        "keys": result,
        "plane keys": result["planes"][0],
        "history keys": result["history"][0],
        "selfcal keys": result["selfcal"],
        "scale keys": result["scales"][0],
        "products": [name[1:] for name in listing()],
    }
    for promised in RELEASES:
        for kind, names in found.items():
            assert set(promised[kind]) <= set(names), kind
        for kind, table in (("columns", "a.components.ecsv"), ("source columns", "a.sources.ecsv")):
            columns = promised.get(kind, [])
            assert Table.read(table).colnames[: len(columns)] == columns

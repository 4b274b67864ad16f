"""Programs written against a release keep working. surface-0.1.0.json is what commit 2aac6d4 offered."""

from __future__ import annotations

import inspect
import json
from dataclasses import replace
from pathlib import Path

from astropy.table import Table
from peers import CELL, JET, listing
from simulation import VLBA, simulate

from casa_dobclean import cli, errors, tdobclean

PROMISED = json.loads(Path(__file__).with_name("surface-0.1.0.json").read_text())


def test_the_parameters_keep_their_order_and_defaults():
    ours = [[name, parameter.default] for name, parameter in inspect.signature(tdobclean).parameters.items()]
    assert ours[: len(PROMISED["signature"])] == PROMISED["signature"]


def test_the_command_keeps_its_flags():
    assert set(PROMISED["flags"]) <= {flag for action in cli._parser()._actions for flag in action.option_strings}


def test_the_errors_keep_their_classes():
    assert issubclass(errors.DobcleanError, RuntimeError)
    assert issubclass(errors.ParameterError, errors.DobcleanError)
    assert issubclass(errors.ParameterError, ValueError)
    assert str(errors.ParameterError.of("cell", 1, "too coarse")) == "cell=1: too coarse"


def test_the_result_keeps_its_keys_and_the_products_their_names():
    vis = simulate("data.ms", JET, replace(VLBA, integration=2400.0))
    everything = dict.fromkeys(("pbcor", "fits", "complist", "addresidual", "scalecube", "report"), True)
    result = tdobclean(vis=vis, imagename="a", imsize=48, cell=CELL, selfcal=["p:inf"], **everything)
    found = {
        "keys": result,
        "plane keys": result["planes"][0],
        "history keys": result["history"][0],
        "selfcal keys": result["selfcal"],
        "scale keys": result["scales"][0],
        "products": [name[1:] for name in listing()],
    }
    for kind, names in found.items():
        assert set(PROMISED[kind]) <= set(names), kind
    assert Table.read("a.components.ecsv").colnames[: len(PROMISED["columns"])] == PROMISED["columns"]

"""The XML, units as people type them, and what becomes of each of tclean's parameters."""

import inspect
import math
import re
import typing
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from peers import SMALL, read_image

from casa_dobclean import tdobclean
from casa_dobclean.core import units
from casa_dobclean.core.parameters import GROUP_OF, GROUPS
from casa_dobclean.errors import ParameterError
from casa_dobclean.interface.checking import check
from casa_dobclean.interface.declaration import declaration

DECLARED = declaration().parameters
DOCS = Path(__file__).resolve().parents[2] / "docs"


def test_every_parameter_of_the_installed_tclean_is_declared_with_its_default():
    from casatasks import tclean

    theirs, ours = inspect.signature(tclean).parameters, inspect.signature(tdobclean).parameters
    assert list(ours)[: len(theirs)] == list(theirs)
    assert {name for name in theirs if ours[name].default != theirs[name].default} == {"imsize", "niter"}
    assert {name for name, parameter in DECLARED.items() if parameter.treatment != "added"} == set(theirs)


def test_every_choice_of_the_installed_tclean_is_taken_or_refused():
    from casatasks import tclean

    lists = re.findall(r"'(\w+)': {'type': 'cStr'[^}]*'allowed': \[([^]]*)]", inspect.getsource(type(tclean)))
    assert len(lists) > 5
    for name, choices in lists:
        if DECLARED[name].allowed:  # or else any value is taken
            assert set(re.findall(r"'([^']+)'", choices)) <= {*DECLARED[name].allowed, *DECLARED[name].refuses}


def test_the_docs_list_every_parameter_with_its_default_and_treatment():
    rows = re.findall(r"^\| `(\w+)` \| `(.*?)` \| (\w+) \|", (DOCS / "parameters.md").read_text(), re.MULTILINE)
    assert rows == [(p.name, repr(p.default), p.treatment) for p in DECLARED.values()]


def test_the_typed_groups_hold_each_parameter_that_has_an_effect():
    assert set(GROUP_OF) == {name for name, parameter in DECLARED.items() if parameter.treatment != "ignored"}
    types = {"bool": bool, "int": int, "double": float, "string": str}
    for group in GROUPS.values():
        for name, kind in typing.get_type_hints(group).items():
            assert types.get(DECLARED[name].type, kind) == kind, name


def test_help_and_subparameters_come_from_the_xml():
    assert all(parameter.help in tdobclean.__doc__ for parameter in DECLARED.values())
    governed = {name for cases in declaration().constraints.values() for names in cases.values() for name in names}
    assert governed == {name for name, parameter in DECLARED.items() if parameter.subparameter}


def test_parameters_of_casas_minor_cycle_are_ignored_with_one_notice(jet, messages):
    ignored = {"deconvolver": "multiscale", "scales": [0, 5], "smallscalebias": 0.6, "cycleniter": 10, "nterms": 2}
    tdobclean(vis=jet, imagename="a", **SMALL, **ignored)
    assert messages().count("Ignoring deconvolver, scales, smallscalebias, cycleniter:") == 1
    tdobclean(vis=jet, imagename="b", **SMALL)
    assert messages().count("Ignoring") == 1
    np.testing.assert_array_equal(read_image("a.model"), read_image("b.model"))


@pytest.mark.parametrize(
    ("name", "typed", "checked"),
    [
        ("cell", "0.1 mas", ["0.1mas"] * 2),
        ("cell", ["2µas", "3 μas"], ["2.0uas", "3.0uas"]),
        ("cell", "2 microarcsec", ["2.0uas"] * 2),
        ("cell", ("0.5\xa0Arcsec",), ["0.5arcsec"] * 2),
        ("cell", 2, ["2.0arcsec"] * 2),
        ("cell", {"value": 3, "unit": "deg"}, ["3.0deg"] * 2),
        ("imsize", 1e2, [100, 100]),
        ("niter", 1e4, 10000),
        ("threshold", "1 mJy/beam", 1e-3),
        ("threshold", "4µJy", 4e-6),
        ("threshold", "0.5", 0.5),
        ("uvtaper", "2 Glambda", ["2000000000lambda", "2000000000lambda", "0deg"]),
        ("uvtaper", [""], []),
        ("uvrange", ">0.1Gλ", [">100000.000000000klambda"]),
        ("uvrange", "500 klambda ~ 2Mlambda", ["500.000000000~2000.000000000klambda"]),
        ("uvrange", "1~2km", ["1~2km"]),
        ("restoringbeam", ["common"], "common"),
        ("start", "−12 km/s", "-12.0km/s"),
        ("start", "3", 3),
        ("restfreq", "230.538 ghz", ["230.538GHz"]),
        ("stokes", "pseudoi", "pseudoI"),
        ("gridder", "mosaicft", "mosaic"),
        ("phasecenter", "2", 2),
    ],
)
def test_values_as_people_type_them(jet, name, typed, checked):
    assert check({"vis": jet, "imagename": "a", "specmode": "cube", name: typed}).named(name) == {name: checked}


@given(st.floats(1e-12, 1e12), st.sampled_from(sorted(units.ANGLES)), st.sampled_from(["", " "]))
def test_casa_reads_a_respelt_angle_as_we_do(number, unit, space):
    from casa_dobclean.casa.tools import casatools

    respelt = units.respell(f"{number}{space}{unit.upper()}", units.ANGLES)
    assert casatools.quanta().convert(respelt, "rad")["value"] == pytest.approx(number * units.ANGLES[unit], rel=1e-12)


ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8) | st.binary(max_size=2),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from(["value", "unit"]), inner),
    max_leaves=4,
)


@given(value=ANYTHING)
def test_any_value_is_taken_or_refused_by_name(jet, value):
    for name in DECLARED:
        try:
            check({"vis": jet, "imagename": "a", name: value})
        except ParameterError as error:
            assert str(error).startswith(f"{name}=")


def test_selectdata_false_selects_everything(jet):
    assert check({"vis": jet, "imagename": "a", "selectdata": False, "field": "7"}).selection.field == [""]


def test_unlimited_niter_may_be_infinite(jet):
    assert check({"vis": jet, "imagename": "a", "niter": math.inf}).solver.niter == -1

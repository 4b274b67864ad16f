"""The task in the real casashell, with commands piped in."""

import importlib.util
import inspect
import os
import pickle
import pydoc
import re
import subprocess
import sys
from pathlib import Path

import casadata
import pytest
from simulation import VLBA, Source, simulate

from casa_dobclean import tdobclean
from casa_dobclean.errors import DobcleanError
from casa_dobclean.interface import shell

NAME = "it's \"a\"\nopen('ran', 'w')#"
COMMANDS = f"""
from casa_dobclean import tdobclean
def mark(name): print('\\n@@' + name + '@@')

default(tdobclean)
mark('defaults'); inp()
vis, imagename, imsize, cell, robust, gain = 'a.ms', 'one', 48, {VLBA.cell}, 0.0, 7
mark('changed'); inp('tdobclean')
gain, weighting, specmode, nchan = 0.2, 'briggs', 'mfs', -7
from astropy.io import fits
mark('briggs')
inp
mark('go'); result = go(); print('flux', round(result['flux'], 1))
mark('default'); default(tdobclean); print('vis' in globals(), fits.__name__)
mark('tget'); tget(tdobclean); print(vis, imsize, weighting, robust, gain, fits.__name__)
imagename = {NAME!r}
tput(tdobclean, 'mine.saved'); default(); tget(tdobclean, 'mine.saved')
mark('name'); print(imagename == {NAME!r})
mark('call'); other = tdobclean('a.ms', imagename='two', niter=0); tget(); print(imagename, weighting, niter)
mark('tclean'); default(tclean); vis, imagename, deconvolver = 'a.ms', 'three', 'multiscale'; inp(tdobclean)
mark('help'); help(tdobclean)
mark('end')
exit
"""


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    """What casashell printed after each mark, and its folder."""
    if not importlib.util.find_spec("casashell"):
        pytest.skip("casashell is not installed")
    folder = tmp_path_factory.mktemp("shell")
    simulate(folder / "a.ms", [Source(1.0)])
    settings = {"measurespath": casadata.datapath, "measures_auto_update": False, "data_auto_update": False}
    (folder / "config.py").write_text("".join(f"{name} = {value!r}\n" for name, value in settings.items()))
    command = [sys.executable, "-m", "casashell", "--nologger", "--nogui", "--agg", "--configfile", "config.py"]
    environment = os.environ | {"HOME": str(folder), "PAGER": "cat", "COLUMNS": "200"}
    run = subprocess.run(
        command, input=COMMANDS, cwd=folder, env=environment, capture_output=True, text=True, timeout=300, check=False
    )
    parts = re.split(r"\n@@(\w+)@@\n", run.stdout)
    assert "end" in parts, run.stdout + run.stderr
    return dict(zip(parts[1::2], parts[2::2], strict=True)) | {"folder": folder}


def listed(text):
    return re.findall(r"^ *(\w+) +=", re.sub(r"\x1b\[\d+m", "", text), re.MULTILINE)


def test_inp_shows_subparameters_only_when_they_apply(session):
    assert listed(session["defaults"])[:3] == ["vis", "selectdata", "field"]
    assert not {"robust", "nchan", "scales"} & set(listed(session["changed"]))
    names = listed(session["briggs"])
    assert names[names.index("weighting") + 1] == "robust"


def test_inp_colours_changed_and_invalid_values(session):
    assert re.search(rf"imsize += {re.escape(shell.CHANGED)}48", session["changed"])
    assert re.search(rf"gain += {re.escape(shell.INVALID)}7", session["changed"])


def test_go_runs_with_what_inp_shows(session):
    assert "flux 1.0" in session["go"]
    assert (session["folder"] / "one.image").exists()


def test_default_and_tget_clear_and_bring_back_the_inputs(session):
    assert "False astropy.io.fits" in session["default"]
    assert "a.ms 48 briggs 0.0 0.2 astropy.io.fits" in session["tget"]


def test_call_with_arguments_ignores_the_variables_and_is_remembered(session):
    assert "two natural 0" in session["call"]


def test_names_stay_text_in_saved_inputs(session):
    assert session["name"].startswith("True")
    values = {}
    exec((session["folder"] / "mine.saved").read_text(), {}, values)  # as CASA's own tget would
    assert values["imagename"] == NAME
    assert not Path("ran").exists()
    assert not (session["folder"] / "ran").exists()


def test_inputs_set_for_tclean_carry_over(session):
    assert re.search(r"deconvolver.*multiscale.*Ignored", session["tclean"])


def test_help_lists_the_parameters(session):
    assert "fillscales = 0.0" in session["help"]


def test_saved_inputs_are_never_run():
    Path("x.last").write_text("vis = open('ran', 'w')\n")
    with pytest.raises(DobcleanError, match="plain value"):
        shell.read_inputs(Path("x.last"))
    assert not Path("ran").exists()


def test_outside_casashell_it_is_a_plain_function(jet):
    assert next(iter(inspect.signature(tdobclean).parameters)) == "vis"
    assert "tdobclean(" in pydoc.plain(pydoc.render_doc(tdobclean))
    assert pickle.loads(pickle.dumps(tdobclean)) is tdobclean
    tdobclean(jet, imagename="a", niter=0)
    assert not Path("tdobclean.last").exists()
    with pytest.raises(DobcleanError, match="only in casashell"):
        tdobclean.inp()

"""Primary beams that change across the band, and those that CASA does not know."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from katbeam import JimBeam
from peers import assert_close, plane
from simulation import ALMA, ARCSEC, VLA, Source, edit_table, frequencies, simulate

from casa_dobclean import tdobclean
from casa_dobclean.casa.tools import open_image
from casa_dobclean.errors import ParameterError

WIDE = replace(ALMA, frequency=8e10, channels=(6,), channel_width=8e9, primary_beam=True, stations=12, noise=0.05)
TERMS = {"deconvolver": "mtmfs", "nterms": 2}


def power_law(setup, index):
    return (frequencies(setup) / frequencies(setup).mean()) ** index


def test_via_a_cube_a_source_at_half_power_has_its_own_flux_and_index():
    from casatasks import tclean

    sky = [Source(1.0, east=20, north=-21, spectrum=power_law(WIDE, -0.7))]
    vis = simulate("a.ms", sky, replace(WIDE, integration=1800.0))
    call = {"vis": vis, "imsize": 160, "cell": 0.5, "specmode": "mvc", "nchan": 6, **TERMS}
    result = tdobclean(imagename="a", pbcor=True, uncertainty=True, **call)
    place = 80 - 40, 80 - 42
    assert result["warnings"] == []
    assert plane("a.pb.tt0")[place] == pytest.approx(0.5, abs=0.05)
    assert result["flux"] / plane("a.pb.tt0")[place] == pytest.approx(1, rel=0.03)
    assert plane("a.alpha")[place] == pytest.approx(-0.7, abs=0.05)

    tclean(imagename="theirs", niter=20, **call)  # which cannot take a start model in this mode
    tdobclean(imagename="b", niter=0, startmodel=["theirs.model.tt0", "theirs.model.tt1"], **call)
    for suffix in (".residual.tt0", ".residual.tt1", ".psf.tt0", ".psf.tt2", ".pb.tt0", ".sumwt.tt1"):
        assert_close(plane("b" + suffix), np.nan_to_num(plane("theirs" + suffix)), name=suffix)


def test_a_projection_equals_tcleans_and_keeps_its_cache(monkeypatch, messages):
    from casatasks import tclean

    monkeypatch.setenv("ATerm_CONVSIZE", "512")  # CASA's own setting: a sixteenth of its usual work
    setup = replace(VLA, telescope="EVLA", frequency=1.5e9, stations=9, noise=0.03)
    vis = simulate("a.ms", [Source(1.0, east=100, north=-60), Source(0.5, east=-200, major=100)], setup)
    call = {"vis": vis, "imsize": 240, "cell": 12.0, "gridder": "awproject"}
    result = tdobclean(imagename="a", **call)
    assert (result["warnings"], result["flux"]) == ([], pytest.approx(1.5, rel=0.03))
    assert result["chi2"] < 1.3
    tclean(imagename="theirs", niter=0, startmodel="a.model", cfcache="a.cf", **call)
    for suffix in (".residual", ".psf", ".pb", ".weight"):
        assert_close(plane("a" + suffix), plane("theirs" + suffix), scale=1, name=suffix)

    assert "Reusing the convolution" not in messages()
    tdobclean(imagename="b", niter=0, cfcache="a.cf", **call)
    assert "Reusing the convolution" in messages()
    assert not Path("b.cf").exists()
    with pytest.raises(ParameterError, match=r"cfcache=.*field of view"):
        tdobclean(imagename="c", cfcache="a.cf", **call | {"imsize": 200})


MEERKAT = replace(VLA, telescope="VLA", frequency=1.3e9, stations=8, noise=0.02)


def meerkat_gain(east, north=0.0):
    turns = np.linspace(0, 2 * np.pi, 36, endpoint=False)
    x, y = np.hypot(east, north) / 3600 * np.array([np.cos(turns), np.sin(turns)])
    return JimBeam("MKAT-AA-L-JIM-2020").I(x, y, 1300).mean()


def observed_by(telescope, name, sky, setup):
    vis = simulate(name, sky, setup)
    with edit_table(f"{vis}/OBSERVATION") as table:
        table.putcol("TELESCOPE_NAME", [telescope] * table.nrows())
    with edit_table(f"{vis}/ANTENNA") as table:
        table.putcol("DISH_DIAMETER", np.full(table.nrows(), 13.5))
    with edit_table(vis) as table:  # a compact and flat array, for a small image of the whole beam
        table.putcol("UVW", table.getcol("UVW") * [[0.15], [0.15], [0]])
    return vis


@pytest.mark.parametrize("gridder", ["standard", "mosaic"])
def test_meerkat_gets_its_own_beam_and_any_other_telescope_that_of_pbimage(gridder):
    call = {"imsize": 160, "cell": 60.0, "gridder": gridder, "pbcor": True, "niter": 0}
    result = tdobclean(vis=observed_by("MeerKAT", "a.ms", [], MEERKAT), imagename="a", pblimit=0.001, **call)
    assert result["warnings"] == []
    assert [plane("a.pb")[80 + x, 80] for x in (15, 33, 45)] == pytest.approx(
        [meerkat_gain(60 * x) for x in (15, 33, 45)], abs=0.005
    )

    vis = observed_by("LOFAR", "b.ms", [], MEERKAT)
    assert [each["code"] for each in tdobclean(vis=vis, imagename="b", **call)["findings"]] == ["unknown-primary-beam"]
    shutil.copytree("a.psf", "beam.im")
    x, y = np.indices((160, 160)) - 80
    with open_image("beam.im") as image:
        image.putchunk(np.exp(-(x**2 + y**2) / 30**2)[:, :, None, None])
    assert tdobclean(vis=vis, imagename="c", pbimage="beam.im", **call | {"cell": 50.0})["warnings"] == []
    assert plane("c.pb")[80, 80 + 36] == pytest.approx(np.exp(-1), abs=0.005)
    assert plane("c.image.pbcor")[80, 116] == pytest.approx(plane("c.image")[80, 116] * np.e, rel=0.02)
    with open_image("beam.im") as image:
        image.putchunk(np.exp(-((x - 40) ** 2 + y**2) / 30**2)[:, :, None, None])
    with pytest.raises(ParameterError, match=r"pbimage=.*reference pixel"):
        tdobclean(vis=vis, imagename="d", pbimage="beam.im", **call)


def test_saved_power_laws_leave_less_of_the_continuum_than_the_polynomial():
    setup = replace(VLA, frequency=3.3e9, channels=(8,), channel_width=4.3e8, noise=0.01, integration=3600.0)
    sky = [
        Source(1.0, east=4, spectrum=power_law(setup, -0.8)),
        Source(0.4, -20, 10, 6, spectrum=power_law(setup, 0.5)),
    ]
    vis, left = simulate("a.ms", sky, setup), {}
    call = {"vis": vis, "imagename": "a", "imsize": 96, "cell": 1.0, "savemodel": "modelcolumn", **TERMS}
    for choice, niter in ((False, -1), (True, 0)):
        tdobclean(savepowerlaws=choice, niter=niter, **call)
        with edit_table(vis) as table:
            u = table.getcol("UVW")[0] * frequencies(setup)[:, None] / 299792458.0
            misfit = (table.getcol("DATA") - table.getcol("MODEL_DATA")) * np.exp(-2j * np.pi * u * 4 * ARCSEC)
        left[choice] = abs(misfit.mean(axis=(0, 2)).real).max()  # the spectrum at the bright source
    assert left[False] > 0.03
    assert left[True] < 0.002

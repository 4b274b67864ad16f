"""Component lists and headers are what CASA's other tasks expect."""

from dataclasses import replace

import numpy as np
import pytest
from simulation import VLA, Source, edit_table, frequencies, simulate

from casa_dobclean import tdobclean
from casa_dobclean.imaging import blocks

SMALL = {"imsize": 32, "cell": VLA.cell}
SPECTRUM = np.array([1.0, 2, 0.5])
HEADER = ("object", "telescope", "observer", "date-obs", "bunit", "reffreqtype", "equinox", "imtype", "restfreq")


@pytest.fixture
def vis():
    source = Source(1.0, east=3 * VLA.cell, quv=(0, 0, -0.2), spectrum=SPECTRUM)
    name = simulate("a.ms", [source], replace(VLA, channels=(3,), stations=9))
    with edit_table(f"{name}/SPECTRAL_WINDOW") as table:
        table.putcell("MEAS_FREQ_REF", 0, 5)
    return name


@pytest.mark.parametrize("options", [{"specmode": "cubedata", "stokes": "IV"}, {"specmode": "cube", "stokes": "RRLL"}])
def test_ft_gives_each_channel_its_own_components(vis, options):
    from casatasks import ft

    tdobclean(vis=vis, imagename="a", complist=True, interpolation="nearest", restfreq="5GHz", **SMALL, **options)
    ft(vis, complist="a.cl", usescratch=True)
    with edit_table(vis) as table:
        misfit = (table.getcol("DATA") - table.getcol("MODEL_DATA"))[..., ~table.getcol("FLAG_ROW")]
    assert np.sqrt(np.mean(abs(misfit) ** 2)) < 2 * VLA.noise


def test_a_cube_of_uvfits_in_blocks_has_tcleans_header(vis, monkeypatch):
    from casatasks import exportuvfits, imhead, tclean

    exportuvfits(vis, "a.uvfits", datacolumn="data")
    monkeypatch.setattr(blocks, "MOST_BLOCK_CHANNELS", 2)
    options = {"specmode": "cubedata", "niter": 0, "pbcor": True} | SMALL
    tdobclean(vis="a.uvfits", imagename="ours", **options)
    tclean(vis="ours.uvfits.ms", imagename="tclean", **options)
    for suffix in (".image", ".model", ".image.pbcor", ".psf"):
        ours, theirs = (
            {key: str(imhead(name + suffix, mode="list")[key]) for key in HEADER} for name in ("ours", "tclean")
        )
        assert ours == theirs
        assert ours["object"] == "f0"


def test_ft_gives_components_their_spectral_index():
    from casatasks import ft

    setup = replace(VLA, channels=(3,), channel_width=2e8, stations=9)
    vis = simulate("a.ms", [Source(1.0, spectrum=(frequencies(setup) / 5e9) ** -0.7)], setup)
    tdobclean(vis=vis, imagename="a", complist=True, deconvolver="mtmfs", **SMALL)
    ft(vis, complist="a.cl", usescratch=True)
    with edit_table(vis) as table:
        misfit = (table.getcol("DATA") - table.getcol("MODEL_DATA"))[..., ~table.getcol("FLAG_ROW")]
    assert abs(misfit.mean(axis=(0, 2))).max() < 0.004

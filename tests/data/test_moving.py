"""Fields that follow an ephemeris."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from peers import assert_equals_tclean
from simulation import VLA, Source, edit_table, read_image, simulate

from casa_dobclean import tdobclean
from casa_dobclean.casa.tools import casatools, closing
from casa_dobclean.errors import ParameterError
from casa_dobclean.imaging import blocks

SPECTRUM = (0.0, 0.5, 1.0, 0.5, 0.0, 0.0)
SMALL = {"imsize": 48, "cell": VLA.cell}
CUBE = {"specmode": "cubesource", "interpolation": "nearest", "restfreq": "5GHz"} | SMALL


@pytest.fixture(scope="module")
def mars(tmp_path_factory):
    """The array follows Mars, and sees a line beside its centre."""
    setup = replace(VLA, channels=(len(SPECTRUM),), channel_width=5e4, declination=23.0)
    vis = simulate(tmp_path_factory.mktemp("data") / "a.ms", [Source(1.0, east=3 * VLA.cell, spectrum=SPECTRUM)], setup)
    ephemeris = casatools.ctsys.resolve("ephemerides/JPL-Horizons/Mars_59214-62866dUTC_J2000.tab")
    with closing(casatools.ms()) as ms:
        ms.open(vis, nomodify=False)
        ms.addephemeris(0, ephemeris, "Mars", 0)
    with edit_table(vis) as table:
        start = table.getcol("TIME").min()
    with edit_table(f"{vis}/FIELD") as table:
        table.putcell("TIME", 0, start)
        for name in ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"):  # which are now offsets from the planet
            table.putcol(name, 0 * table.getcol(name))
    with edit_table(f"{vis}/SPECTRAL_WINDOW") as table:
        table.putcell("MEAS_FREQ_REF", 0, 5)
    return vis


def test_a_cube_in_the_targets_frame(mars, monkeypatch):
    monkeypatch.setattr(blocks, "MOST_BLOCK_CHANNELS", 3)
    result = tdobclean(vis=mars, imagename="a", **CUBE)
    assert_equals_tclean("a", vis=mars, phasecenter="TRACKFIELD", **CUBE)
    np.testing.assert_allclose(read_image("a.model")[20:23, 23:26, 0].sum(axis=(0, 1))[:4], SPECTRUM[:4], atol=0.02)
    assert not result["warnings"]


def test_continuum_of_untidy_data_keeps_the_ephemeris(mars):
    with edit_table(shutil.copytree(mars, "own.ms")) as table:
        table.putcell("DATA", 40, np.nan * table.getcell("DATA", 40))
    tdobclean(vis="own.ms", imagename="a", phasecenter="TRACKFIELD", niter=0, **SMALL)
    assert read_image("a.residual")[21, 24].item() == pytest.approx(np.mean(SPECTRUM), rel=0.02)


def test_a_fixed_field_has_no_frame_of_its_own(jet):
    with pytest.raises(ParameterError, match="has an ephemeris to follow"):
        tdobclean(vis=jet, imagename="a", specmode="cubesource")

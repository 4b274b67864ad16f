"""The reader, the short cuts and CASA's gridder take the same samples, at the same frequencies and directions."""

import math
from dataclasses import replace

import numpy as np
import pytest
from peers import assert_close, assert_equals_tclean, flux_near, plane
from simulation import ALMA, RIGHT_ASCENSION, VLA, VLBA, Source, edit_table, point_at, read_image, simulate

from casa_dobclean import tdobclean
from casa_dobclean.casa.tools import casatools, open_image
from casa_dobclean.data import gridder_input
from casa_dobclean.errors import ParameterError

TOPO = 5
SMALL = {"imsize": 32, "cell": VLA.cell}
SPECTRUM = np.array([1.0, 3, 1, 3, 2, 2, 9, 9])
CUBE = {"specmode": "cube", "interpolation": "nearest", "restfreq": "5GHz", "niter": 0} | SMALL


@pytest.fixture(scope="module")
def narrow(tmp_path_factory):
    """Channels that are narrower than the day's Doppler shift, in the Earth's frame."""
    setup = replace(VLA, channels=(8,), channel_width=1e4, declination=10.0, stations=9)
    vis = simulate(tmp_path_factory.mktemp("data") / "narrow.ms", [Source(1.0, spectrum=SPECTRUM)], setup)
    with edit_table(f"{vis}/SPECTRAL_WINDOW") as table:
        table.putcell("MEAS_FREQ_REF", 0, TOPO)
    return vis


def test_a_narrow_continuum_holds_the_named_channels_in_any_frame(narrow):
    outframe = "TOPO"
    result = tdobclean(vis=narrow, imagename="a", spw="0:4~5", outframe=outframe, weighting="briggs", robust=2, **SMALL)
    assert (result["flux"], result["chi2"]) == pytest.approx((2, 1), rel=0.1)
    assert plane("a.image").max() == pytest.approx(2, rel=0.002)
    tdobclean(vis=narrow, imagename="b", spw="0:4~5", weighting="briggs", robust=2, niter=0, **SMALL)
    assert plane("a.sumwt") == pytest.approx(plane("b.sumwt"), rel=1e-4)
    with open_image("a.image") as image:
        assert image.coordsys().referencecode("spectral") == [outframe]


@pytest.mark.parametrize("options", [{}, {"specmode": "cubedata", "interpolation": "nearest"}])
def test_a_stride_leaves_out_the_channels_between(narrow, options):
    tdobclean(vis=narrow, imagename="a", spw="0:0~3^2", niter=0, **SMALL, **options)
    assert read_image("a.residual").max() == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(("first", "second"), [({"outframe": "BARY"}, {}), ({}, {"specmode": "cubedata"})])
def test_start_models_and_masks_are_converted_between_frames(narrow, first, second):
    tdobclean(vis=narrow, imagename="line", **CUBE | first)
    with open_image("line.model") as image:
        image.putchunk(np.ones((1, 1, 1, 1)), [16, 16, 0, 4])
    tdobclean(
        vis=narrow,
        imagename="a",
        startmodel="line.model",
        mask="line.model",
        **CUBE | second | {"niter": 1, "nmajor": 0},
    )
    for suffix in (".model", ".mask"):
        np.testing.assert_array_equal(np.flatnonzero(read_image("a" + suffix)[16, 16, 0]), [4])


def test_an_image_follows_a_planet_in_batches(monkeypatch):
    from casatasks import tclean

    vis = simulate("a.ms", [Source(1.0)], replace(VLA, hours=0.1, integration=3.0, stations=9))
    point_at(vis, "MARS")
    monkeypatch.setattr(gridder_input, "BATCH_ROWS", 1)
    tdobclean(vis=vis, imagename="a", phasecenter="MARS", niter=0, **SMALL)
    tclean(vis=vis, imagename="b", phasecenter="MARS", niter=0, restoration=False, **SMALL)
    assert_close(plane("a.residual"), plane("b.residual"), 1e-4)


def test_a_reference_table_is_imaged_with_a_further_selection(narrow):
    table = casatools.table(narrow)
    table.query("ANTENNA1 > 1", name="part.ms").close()
    table.close()
    options = {"vis": "part.ms", "antenna": "!S05", "spw": "0"} | SMALL
    result = tdobclean(imagename="a", niter=0, **options)
    assert_equals_tclean("a", **options)
    assert result["chi2"] == pytest.approx(
        tdobclean(imagename="b", niter=0, **options | {"vis": narrow, "antenna": "!S00;!S01;!S05"})["chi2"]
    )


def test_a_reference_table_gets_its_model_on_its_own_rows(own_jet):
    from casatasks import clearcal

    def refer():
        with edit_table(own_jet) as table:
            table.query("ANTENNA1 > 1", name="part.ms").close()

    refer()
    with pytest.raises(ParameterError, match="only refers to another table"):
        tdobclean(vis="part.ms", imagename="a", savemodel="modelcolumn")
    clearcal(own_jet, addmodel=True)
    with edit_table(own_jet) as table:
        table.putcol("MODEL_DATA", 0 * table.getcol("MODEL_DATA"))
        table.putcol("FLAG_ROW", table.getcol("FLAG_ROW") | (np.arange(table.nrows()) % 7 == 0))
    refer()
    tdobclean(vis="part.ms", imagename="a", savemodel="modelcolumn", imsize=64, cell=VLBA.cell)
    with edit_table(own_jet) as table:
        np.testing.assert_array_equal(table.getcol("MODEL_DATA")[0, 0] != 0, table.getcol("ANTENNA1") > 1)


@pytest.mark.parametrize("declination", [90.0, -90.0])
def test_a_field_at_the_pole_is_the_right_way_up(declination):
    setup = replace(VLA if declination > 0 else ALMA, declination=math.copysign(89.9, declination), stations=9)
    source = Source(1.0, 7 * setup.cell, 4 * setup.cell)
    vis = simulate("a.ms", [source], setup)
    with edit_table(f"{vis}/FIELD") as table:
        table.putcol("PHASE_DIR", np.radians([[[RIGHT_ASCENSION]], [[declination]]]))
    result = tdobclean(vis=vis, imagename="a", imsize=48, cell=setup.cell)
    assert flux_near(plane("a.model"), source, setup.cell) == pytest.approx((1, 0), abs=0.05)
    assert (result["warnings"], result["chi2"]) == ([], pytest.approx(1, abs=0.2))


@pytest.mark.parametrize("offset", ["+3mas -25mas", "3 mas, −0.025 arcsec", '3000µas -0.025"'])
def test_the_centre_as_an_offset_east_and_north(offset):
    vis = simulate("a.ms", [Source(1.0, east=0.003, north=-0.025)], replace(VLBA, integration=3600.0))
    tdobclean(vis=vis, imagename="a", imsize=32, cell=VLBA.cell, phasecenter=offset, niter=0)
    assert plane("a.residual")[16, 16] == pytest.approx(1, abs=0.003)

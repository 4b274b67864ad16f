"""Cubes, polarisation, wide fields and mosaics."""

from dataclasses import replace

import numpy as np
import pytest
from peers import CELL, assert_close, assert_equals_tclean, describe, flux_near, plane
from simulation import ALMA, VLA, VLBA, Source, edit_table, read_image, simulate

from casa_dobclean import tdobclean
from casa_dobclean.casa.tools import open_image
from casa_dobclean.imaging import blocks, modelling

LINE = (0.0, 0.4, 1.0, 0.5, -0.3, 0.2)
SPECTRAL = Source(1.0, east=4.0, north=-2.5, major=1.5, spectrum=LINE)
CUBE = {"imsize": 48, "cell": "0.5arcsec", "specmode": "cube"}
POLARISED = Source(1.0, east=5 * CELL, north=8 * CELL, major=3 * CELL, quv=(-0.2, 0.1, -0.05))


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    setup = replace(ALMA, channels=(len(LINE),), channel_width=2e9, integration=1800.0)
    return simulate(tmp_path_factory.mktemp("data") / "line.ms", [SPECTRAL], setup)


def assert_spectrum(name, expected):
    for channel, flux in enumerate(expected):
        model = plane(f"{name}.model", channel=channel)
        assert model.sum() == pytest.approx(flux, abs=0.015)
        assert flux == 0 or flux_near(model, SPECTRAL, ALMA.cell)[1] < 0.15


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, LINE),
        ({"specmode": "cubedata", "weighting": "briggs", "start": 1, "nchan": 4}, LINE[1:5]),
        ({"weighting": "briggsbwtaper", "start": "102GHz", "width": "2GHz", "nchan": 3}, LINE[1:4]),
        ({"weighting": "uniform", "perchanweightdensity": False, "restoringbeam": "common", "start": 3}, LINE[3:]),
        ({"start": "0km/s", "width": "5560km/s", "nchan": 3, "restfreq": "108GHz", "outframe": "BARY",
          "interpolation": "nearest"}, LINE[4:1:-1]),
    ],
)  # fmt: skip
def test_cube(line, options, expected):
    options = {"vis": line} | CUBE | options
    summary = tdobclean(imagename="ours", **options)
    assert_spectrum("ours", expected)
    assert [entry["flux"] for entry in summary["planes"]] == pytest.approx(expected, abs=0.015)
    assert len(describe("ours.image")["beams"]) == (1 if "restoringbeam" in options else len(expected))
    assert_equals_tclean("ours", **options)


def test_widths_follow_the_frequency_and_the_fit_is_per_channel(line):
    summary = tdobclean(vis=line, imagename="ours", **CUBE)
    assert summary["planes"][1]["widths"][0] / summary["planes"][5]["widths"][0] == pytest.approx(110 / 102, rel=0.01)
    assert summary["chi2"] == pytest.approx(1, abs=0.1)


def test_channels_between_the_datas_converge_together_whole_or_in_blocks(monkeypatch):
    spectrum = np.exp(-0.5 * ((np.arange(13) - 6) / 1.5) ** 2)
    setup = replace(ALMA, channels=(13,), integration=1800.0, noise=0.05, stations=10)
    options = {
        "vis": simulate("a.ms", [replace(SPECTRAL, spectrum=spectrum)], setup),
        "imsize": 32,
        "cell": "0.7arcsec",
    }
    options |= {"specmode": "cube", "start": "100.0004GHz", "width": "1MHz", "nchan": 12}
    options["joint"] = False
    whole = tdobclean(imagename="whole", **options)
    noise = whole["planes"][0]["rms"]
    assert max(entry["rms"] for entry in whole["planes"]) < 1.5 * noise
    assert (whole["flux"], whole["chi2"]) == pytest.approx((spectrum.sum(), 1), abs=0.1)
    monkeypatch.setattr(blocks, "MOST_BLOCK_CHANNELS", 6)
    tdobclean(imagename="blocks", **options)
    assert_close(read_image("blocks.image"), read_image("whole.image"), 0.1, scale=noise)


def test_positive_can_be_set(line):
    tdobclean(vis=line, imagename="ours", positive=True, start=4, nchan=1, **CUBE)
    assert read_image("ours.model").min() == 0


@pytest.mark.parametrize("block", [6, 1], ids=["whole", "in-blocks"])
def test_flagged_and_empty_channels_are_left_alone(monkeypatch, block):
    monkeypatch.setattr(blocks, "MOST_BLOCK_CHANNELS", block)
    monkeypatch.setattr(modelling, "RUN_LENGTHS", (block,))
    vis = simulate("a.ms", [SPECTRAL], replace(ALMA, channels=(len(LINE),), integration=1800.0))
    with edit_table(vis) as table:
        flags = table.getcol("FLAG")
        flags[:, 4:] = True
        table.putcol("FLAG", flags)
    options = CUBE | {"vis": vis, "interpolation": "nearest", "restoringbeam": "common", "pbcor": True}
    summary = tdobclean(imagename="ours", **options)
    assert_spectrum("ours", (0, 0.4, 1.0, 0.5, 0, 0))
    assert [summary["planes"][channel]["iterdone"] for channel in (0, 4, 5)] == [0, 0, 0]
    for suffix in (".model", ".residual", ".image", ".image.pbcor", ".psf"):
        assert np.isfinite(read_image("ours" + suffix)).all()
    assert_equals_tclean("ours", **options)


def test_cube_of_one_channel_has_the_continuum_flux_scale():
    vis = simulate("a.ms", [replace(SPECTRAL, spectrum=None)], ALMA)
    cube = tdobclean(vis=vis, imagename="cube", **CUBE)
    continuum = tdobclean(vis=vis, imagename="mfs", **CUBE | {"specmode": "cont"})
    assert cube["flux"] == pytest.approx(continuum["flux"], rel=0.003)
    assert_close(read_image("cube.image"), read_image("mfs.image"), 3e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"weighting": "briggs", "restoringbeam": "common", "pbcor": True, "imsize": 48, "pblimit": 0.85},
        {"restoringbeam": "3arcsec", "pbcor": True, "pblimit": 0.85},
        {"specmode": "cubedata", "mask": "circle[[16pix, 19pix], 8pix], range=[1chan, 4chan]"},
        {"start": "0km/s", "width": "6700km/s", "nchan": 4, "restfreq": "110GHz", "veltype": "optical",
         "interpolation": "nearest"},
    ],
)  # fmt: skip
def test_a_cube_in_blocks_equals_the_whole(line, monkeypatch, options):
    options = {"vis": line} | CUBE | options
    monkeypatch.setattr(modelling, "RUN_LENGTHS", (3,))
    expected = tdobclean(imagename="whole", **options)["planes"]
    monkeypatch.setattr(blocks, "MOST_BLOCK_CHANNELS", 3)
    planes = tdobclean(imagename="blocks", **options)["planes"]
    for key in ("flux", "rms"):
        assert [entry[key] for entry in planes] == pytest.approx([entry[key] for entry in expected], rel=1e-3, abs=1e-7)
    for suffix in [".model", ".image", ".residual", ".psf", ".pb", ".mask", ".sumwt"] + [".image.pbcor"] * (
        "pbcor" in options
    ):
        assert_close(read_image("blocks" + suffix), read_image("whole" + suffix), scale=1.0 * (suffix != ".sumwt"))
        ours, whole = describe("blocks" + suffix), describe("whole" + suffix)
        assert ours.pop("frames") == whole.pop("frames")
        for key in ours:
            np.testing.assert_allclose(ours[key], whole[key], rtol=1e-6)
    assert describe("blocks.image")["unmasked"].all() == ("pblimit" not in options)
    for name in ("blocks.model", "whole.model"):
        with open_image(name) as image:
            assert not [line for line in image.history(False) if "ia.put" in line or "ia.insert" in line]


@pytest.mark.parametrize(
    "options",
    [
        {"specmode": "cubedata"},
        {"specmode": "cubedata", "width": 2, "weighting": "briggs", "spw": "0:0~6;8~15"},
        {"specmode": "cubedata", "weighting": "uniform", "perchanweightdensity": False, "start": 15, "width": -1},
        {"outframe": "BARY", "interpolation": "nearest"},
    ],
)
def test_blocks_keep_their_channels_where_the_doppler_shift_is_several(monkeypatch, options):
    spectrum = np.arange(16) % 5
    setup = replace(ALMA, channels=(len(spectrum),), channel_width=2e6, integration=1800.0)
    vis = simulate("a.ms", [Source(1.0, east=3, spectrum=spectrum)], setup)
    with edit_table(f"{vis}/SPECTRAL_WINDOW") as table:
        table.putcell("MEAS_FREQ_REF", 0, 5)  # TOPO
    options = {"vis": vis, "restfreq": "100GHz", "niter": 0} | CUBE | options
    monkeypatch.setattr(blocks, "MOST_BLOCK_CHANNELS", 4)
    tdobclean(imagename="ours", **options)
    assert read_image("ours.residual").max() > 3
    del options["niter"]
    assert_equals_tclean("ours", **options)


@pytest.mark.parametrize(
    ("correlations", "stokes", "expected"),
    [
        ("RR RL LR LL", "IQUV", (1.0, -0.2, 0.1, -0.05)),
        ("XX XY YX YY", "IQUV", (1.0, -0.2, 0.1, -0.05)),
        ("RR RL LR LL", "QU", (-0.2, 0.1)),
        ("RR RL LR LL", "Q", (-0.2,)),
        ("RR RL LR LL", "U", (0.1,)),
        ("RR LL", "V", (-0.05,)),
        ("RR LL", "IV", (1.0, -0.05)),
        ("RR LL", "RRLL", (0.95, 1.05)),
        ("RR LL", "RR", (0.95,)),
        ("RR LL", "LL", (1.05,)),
        ("RR LL", "pseudoI", (1.0,)),
        ("XX YY", "IQ", (1.0, -0.2)),
        ("XX YY", "XXYY", (0.8, 1.2)),
        ("XX YY", "XX", (0.8,)),
        ("XX YY", "YY", (1.2,)),
        ("XX XY YX YY", "UV", (0.1, -0.05)),
    ],
)
def test_stokes(correlations, stokes, expected):
    vis = simulate("a.ms", [POLARISED], replace(VLBA, correlations=correlations, integration=1800.0))
    options = {"vis": vis, "imsize": 48, "cell": f"{CELL}arcsec", "stokes": stokes}
    tdobclean(imagename="ours", **options)
    for place, value in enumerate(expected):
        flux, offset = flux_near(plane("ours.model", stokes=place), POLARISED, CELL)
        assert flux == pytest.approx(value, abs=0.006)
        assert offset < 0.3
    assert_equals_tclean("ours", **options)


def test_polarised_cube():
    source = replace(POLARISED, spectrum=(1.0, -0.5))
    vis = simulate("a.ms", [source], replace(VLBA, correlations="RR RL LR LL", channels=(2,), integration=1800.0))
    options = {"vis": vis, "imsize": 48, "cell": f"{CELL}arcsec", "stokes": "IQUV", "specmode": "cube"}
    tdobclean(imagename="ours", **options)
    assert_close(read_image("ours.model").sum(axis=(0, 1)), np.outer([1, *source.quv], source.spectrum), 0.008)
    assert_equals_tclean("ours", **options)


def test_wproject_recovers_a_source_that_the_w_term_smears():
    setup = replace(VLA, frequency=20e6, cell=500.0, declination=0.0, hours=8.0)
    source = Source(1.0, east=36 * setup.cell, north=34 * setup.cell)
    vis = simulate("a.ms", [source], setup)
    options = {"vis": vis, "imsize": 128, "cell": "500arcsec", "gridder": "wproject", "wprojplanes": 32}
    tdobclean(imagename="plain", niter=0, **options | {"gridder": "standard"})
    assert plane("plain.image").max() < 0.8
    summary = tdobclean(imagename="ours", **options)
    flux, offset = flux_near(plane("ours.model"), source, setup.cell)
    # CASA's w-projection rounds each baseline to a quarter of a uv cell. That moves tclean's own model by 0.12 pixels
    # here, and leaves 3% of the signal's power unexplained, of which the run must tell.
    assert (flux, offset) == (pytest.approx(1, abs=0.04), pytest.approx(0, abs=0.2))
    assert (summary["stopcode"], "w-projection" in summary["warnings"][0]) == (4, True)
    assert_equals_tclean("ours", **options)


@pytest.mark.parametrize("more", [{}, {"specmode": "cube", "weighting": "briggs", "pblimit": 0.3}])
def test_mosaic_gives_true_fluxes_after_primary_beam_correction(more):
    sky = [Source(1.0, east=36, north=12), Source(0.6, east=-8, north=-20, major=5)]
    pointings = ((0, 0), (28, 0), (-28, 0))
    setup = replace(ALMA, pointings=pointings, primary_beam=True, stations=10, integration=1200.0, channels=(2,))
    options = {"vis": simulate("a.ms", sky, setup), "imsize": [160, 120], "cell": "1arcsec", "gridder": "mosaic"} | more
    summary = tdobclean(imagename="ours", pbcor=True, **options)
    gain = plane("ours.pb")
    for source in sky:
        flux, offset = flux_near(plane("ours.model") / np.maximum(gain, 0.1), source, 1.0, radius=9)
        assert flux == pytest.approx(source.flux, rel=0.05)
        assert offset < 0.2
    assert plane("ours.image.pbcor")[80 - 36, 60 + 12] == pytest.approx(1, rel=0.03)
    assert summary["stopcode"] == 8
    assert_equals_tclean("ours", pbcor=True, **options)
    assert_close(read_image("ours.image.pbcor"), read_image("tclean.image.pbcor"), 1e-4)
    np.testing.assert_array_equal(describe("ours.image.pbcor")["unmasked"], describe("tclean.image.pbcor")["unmasked"])

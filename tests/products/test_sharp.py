""".sharp and its relatives, and the programs that astronomers give them to."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from simulation import ALMA, RIGHT_ASCENSION, VLA, Source, edit_table, frequencies, simulate

from casa_dobclean import tdobclean
from casa_dobclean.casa.images import Images, beam_of
from casa_dobclean.core.beam import Beam
from casa_dobclean.core.units import ARCSEC
from casa_dobclean.imaging.sharp import finest_beam

SKY = [Source(1.0, east=0.9, north=-1.1), Source(0.5, east=-24, north=18, major=16, minor=8, angle=35)]
GRID = {"imsize": 64, "cell": VLA.cell}


def truth(sources, beam, side, cell):
    """Jy/beam, from the sources' parameters."""
    pixel, offsets = (cell * ARCSEC,) * 2, np.indices((side, side)).reshape(2, -1) - side // 2
    image = np.zeros(side * side)
    for each in sources:
        shape = Beam(each.major * ARCSEC, (each.minor or each.major) * ARCSEC, np.radians(each.angle))
        covariance = beam.covariance(pixel) + shape.covariance(pixel)
        steps = offsets - np.array([[-each.east], [each.north]]) / cell
        peak = each.flux * np.sqrt(np.linalg.det(beam.covariance(pixel)) / np.linalg.det(covariance))
        image += peak * np.exp(-(steps * np.linalg.solve(covariance, steps)).sum(axis=0) / 2)
    return image.reshape(side, side)


def plane(path):
    with Images(path) as images:
        return images.read("")


def misfit(image, expected):
    return np.linalg.norm(image - expected) / np.linalg.norm(expected)


def beams(name, suffix=".sharp"):
    with Images(name) as images:
        return set(images.beams(suffix).values())


@pytest.fixture(scope="module")
def vis(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("data") / "a.ms", SKY, VLA)


@pytest.mark.parametrize("positive", ["auto", False])
def test_it_is_the_sky_in_its_stated_beam_and_does_not_ring(vis, positive):
    result = tdobclean(vis=vis, imagename="a", positive=positive, **GRID)
    (beam,), (fitted,), sharp = beams("a"), beams("a", ".image"), plane("a.sharp")
    assert beam_of(result["sharpbeam"]).major == pytest.approx(beam.major)
    assert 2 * VLA.cell * ARCSEC <= beam.minor < 0.6 * fitted.minor
    assert misfit(sharp, truth(SKY, beam, 64, VLA.cell)) < 0.01
    assert result["sharperror"] < 0.05
    assert plane("a.model").min() < -0.01
    assert sharp.min() > -1e-5


def test_noise_widens_the_beam_up_to_the_fitted_one():
    sizes = []
    for noise in (0.01, 2.5, 10.0):
        data = simulate(f"{noise}.ms", [Source(2, major=5)], replace(VLA, noise=noise))
        sizes.append(beam_of(tdobclean(vis=data, imagename=f"a{noise}", **GRID)["sharpbeam"]))
    assert sizes[0].major < sizes[1].major <= sizes[2].major == pytest.approx(beams("a10.0", ".psf").pop().major)


def test_a_round_beam_is_taken_if_it_is_the_smaller():
    fitted = Beam(12, 4, 0.3)
    assert finest_beam(fitted, 1, lambda beam: beam.minor > 3.7).major == pytest.approx(3.75, rel=0.02)
    assert finest_beam(fitted, 1, lambda beam: beam.major > 9).minor == pytest.approx(3, rel=0.03)
    assert finest_beam(fitted, 1, lambda beam: False) == fitted


def test_sharpbeam_changes_a_finished_image_and_warns_if_too_fine(vis):
    options = {"vis": vis, "imagename": "a", **GRID}
    tdobclean(uncertainty=True, **options)
    again = {"niter": 0, "calcres": False, "calcpsf": False, **options}
    assert not tdobclean(sharpbeam=["7arcsec", "5arcsec", "20deg"], **again)["findings"]
    assert misfit(plane("a.sharp"), truth(SKY, Beam(7 * ARCSEC, 5 * ARCSEC, np.radians(20)), 64, VLA.cell)) < 0.01
    assert Path("a.model.error").exists()
    assert not Path("a.sharp.error").exists()  # it had the other beam
    assert [each["code"] for each in tdobclean(sharpbeam="1.5arcsec", **again)["findings"]] == ["sharp-beam"]


def test_casa_measures_it(vis):
    from casatasks import exportfits, feather, imfit, imsmooth, imstat

    tdobclean(vis=vis, imagename="a", **GRID)
    blob = imfit("a.sharp", box="36,33,52,49")["deconvolved"]["component0"]
    assert blob["flux"]["value"][0] == pytest.approx(0.5, rel=0.01)
    assert blob["shape"]["majoraxis"]["value"] == pytest.approx(16, rel=0.02)
    assert blob["shape"]["positionangle"]["value"] == pytest.approx(35, abs=1)
    imsmooth("a.sharp", major="24arcsec", minor="24arcsec", pa="0deg", targetres=True, outfile="dish")
    feather("both", highres="a.sharp", lowres="dish")
    exportfits("both", "both.fits")
    assert imstat("both.fits")["flux"][0] == pytest.approx(1.5, rel=0.02)


def test_a_cube_has_one_beam_and_clean_moments():
    from casatasks import immoments

    setup = replace(ALMA, channels=(6,), channel_width=4e8, noise=0.05)
    lines = [Source(0.3, 3, 2, 2, spectrum=[1, 1, 0, 0, 0, 0]), Source(0.3, -3, -2, 2, spectrum=[0, 0, 0, 0, 1, 1])]
    options = {"imsize": 48, "cell": ALMA.cell, "specmode": "cubedata", "restfreq": "101GHz", "pblimit": -0.1}
    tdobclean(vis=simulate("a.ms", lines, setup), imagename="a", uncertainty=True, fits=True, **options)
    (beam,), cube = beams("a"), fits.getdata("a.sharp.fits").squeeze()
    immoments("a.sharp", moments=[1], mask='"a.sharp.mask" > 0', outfile="velocity")
    with Images("velocity") as images:
        velocity = images.read("")[images.unmasked("")]
    speeds = 299792.458 * (1 - frequencies(setup) / 101e9)
    assert velocity.size > 20
    assert np.mean((velocity > speeds[1] - 1) | (velocity < speeds[4] + 1)) > 0.95
    expected = truth(lines[:1], beam, 48, ALMA.cell)
    misses = (abs(cube[0].T - expected) / fits.getdata("a.sharp.error.fits").squeeze()[0].T)[expected > 0.002]
    assert np.mean(misses < 3) > 0.93
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they have opinions on each other's versions
        import radio_beam
        import spectral_cube

        assert radio_beam.Beam.from_fits_header("a.sharp.fits").major.to_value("rad") == pytest.approx(beam.major)
        read = spectral_cube.SpectralCube.read("a.sharp.fits")
        assert read[0].sum().value / read.pixels_per_beam == pytest.approx(0.3, rel=0.05)
        assert read.to("K").max().value > 0


def test_taylor_terms_give_the_index():
    setup = replace(VLA, channels=(6,), channel_width=3e8)
    ratios = frequencies(setup) / 5.75e9
    sky = [replace(source, spectrum=ratios**alpha) for source, alpha in zip(SKY, (0.5, -0.8), strict=True)]
    options = {"deconvolver": "mtmfs", "nterms": 2, "reffreq": "5.75GHz", "pbcor": True, "imsize": 80, "cell": 1.5}
    tdobclean(vis=simulate("a.ms", sky, setup), imagename="a", **options)
    (beam,), slopes = beams("a", ".sharp.tt0"), [replace(SKY[0], flux=0.5), replace(SKY[1], flux=-0.4)]
    assert misfit(plane("a.sharp.tt0"), truth(SKY, beam, 80, 1.5)) < 0.02
    assert misfit(plane("a.sharp.tt1"), truth(slopes, beam, 80, 1.5)) < 0.05
    assert plane("a.sharp.alpha")[[39, 56], [39, 52]] == pytest.approx([0.5, -0.8], abs=0.05)
    assert Path("a.sharp.tt1.pbcor").exists()


@pytest.mark.parametrize("normtype", ["flatnoise", "flatsky"])
def test_a_mosaic_is_corrected_for_the_primary_beam_across_a_source(normtype):
    places = [(east, north) for east in (22, 25, 28, 31) for north in (0, 3)]
    sky = [Source(0.1, east, north, 4) for east, north in places]
    setup = replace(ALMA, pointings=((-10, 0), (10, 0)), primary_beam=True)
    options = {"gridder": "mosaic", "phasecenter": f"J2000 {RIGHT_ASCENSION}deg -30deg", "normtype": normtype}
    options |= {"imsize": 200, "cell": 0.6, "pbcor": True, "uncertainty": True}
    tdobclean(vis=simulate("a.ms", sky, setup), imagename="a", **options)
    corrected, gain = plane("a.sharp.pbcor"), plane("a.pb")
    assert misfit(corrected, truth(sky, beams("a").pop(), 200, 0.6)) < 0.06
    assert plane("a.sharp") == pytest.approx(corrected * gain ** (normtype == "flatnoise"), abs=1e-6)
    row = Table.read("a.sources.ecsv")[0]
    assert row["flux"] / row["pb"] == pytest.approx(row["flux_pbcor"])
    assert row["flux_pbcor"] == pytest.approx(corrected.sum() / beams("a").pop().area((0.6 * ARCSEC,) * 2), rel=0.003)
    assert abs(row["flux_pbcor"] - 0.8) < 2 * row["flux_pbcor_error"] < 0.16
    assert row["x"] == pytest.approx(100 - 26.5 / 0.6, abs=0.15)


def test_linear_polarisation_with_its_errors():
    sky = [replace(SKY[0], major=4, quv=(0.03, -0.04, 0)), replace(SKY[1], quv=(0, 0.1, 0))]
    vis = simulate("a.ms", sky, replace(VLA, correlations="RR RL LR LL", noise=0.03, channels=(2,)))
    options = {"stokes": "IQUV", "specmode": "cubedata", "uncertainty": True, "fits": True, "report": True}
    tdobclean(vis=vis, imagename="a", **options, **GRID)
    (beam,), places = beams("a"), ([32, 44], [31, 41])
    linear = truth([replace(sky[0], flux=0.05), replace(sky[1], flux=0.1)], beam, 64, VLA.cell)[places]
    for name, expected in {"poli": linear, "polf": [0.05, 0.2], "pola": [-26.565, 45]}.items():
        value, error = (plane(f"a.sharp.{name}{ending}")[places] for ending in ("", ".error"))
        assert (abs(value - expected) < 3 * error).all()
        assert (error < 0.15 * np.abs(expected)).all()
        assert fits.getdata(f"a.sharp.{name}.fits").size == 2 * 64 * 64
    with Images("a") as images:
        assert not images.unmasked(".sharp.pola")[5, 5]


def test_fits_headers_are_valid_whatever_the_names():
    vis = simulate("é.ms", SKY, VLA)
    with edit_table(f"{vis}/FIELD") as table:
        table.putcell("NAME", 0, "η Carinæ, Ångström")
    tdobclean(vis=vis, imagename="é", fits=True, **GRID)
    for suffix in ("residual", "sharp"):
        with fits.open(f"é.{suffix}.fits") as file:
            file.verify("exception")
            assert (file[0].header["BUNIT"], file[0].header["OBJECT"]) == ("Jy/beam", "? Carin?, Angstrom")
            assert file[0].header["BMAJ"] > 0

"""Each post-processing parameter has its effect, and the residual stays that of the model."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from simulation import (
    ARCSEC,
    LIGHT_SPEED,
    RIGHT_ASCENSION,
    VLA,
    VLBA,
    Source,
    edit_table,
    frequencies,
    read_image,
    simulate,
)

from casa_dobclean import tdobclean
from casa_dobclean.casa.tools import open_image

CELL = VLBA.cell
GRID = {"imsize": 64, "cell": CELL}
SKY = [Source(1.0, major=3 * CELL), Source(0.02, east=12 * CELL, north=-9 * CELL, major=6 * CELL)]


@pytest.fixture(scope="module")
def vis(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("data") / "a.ms", SKY)


@pytest.fixture(scope="module")
def gapped(tmp_path_factory):
    """A point, seen by baselines that are all short or all long."""
    name = simulate(tmp_path_factory.mktemp("data") / "gap.ms", [Source(1.0)], replace(VLBA, integration=600.0))
    with edit_table(name) as table:
        length = np.hypot(*table.getcol("UVW")[:2])
        table.putcol("FLAG", table.getcol("FLAG") | (abs(length / length.max() - 0.42) < 0.2))
    return name


def plane(name):
    return read_image(name)[:, :, 0, 0]


def assert_residual_is_the_models(vis, name):
    tdobclean(vis=vis, imagename="check", startmodel=f"{name}.model", niter=0, overwrite=True, **GRID)
    np.testing.assert_allclose(plane(f"{name}.residual"), plane("check.residual"), atol=1e-5)


@pytest.mark.parametrize("refit", [True, False])
def test_clip_and_blur_change_the_model_and_the_run_goes_on_to_mend_it(vis, refit):
    result = tdobclean(vis=vis, imagename="a", refit=refit, modelclip=0.05, modelblur=1.0, **GRID)
    peaks, fluxes = (np.array([entry[key] for entry in result["history"][1:]]) for key in ("peak", "flux"))
    spoilt = peaks.argmax()
    assert 0 < spoilt < len(peaks) - 1
    assert peaks[spoilt] > 0.05
    assert fluxes[spoilt] < fluxes[spoilt - 1] - 0.015  # the faint source is gone
    assert result["chi2"] < 1.3
    assert plane("a.model")[12:28, 15:31].sum() == pytest.approx(0.02, rel=0.3)


def test_hogbom_takes_up_what_an_early_stop_left(vis):
    early = tdobclean(vis=vis, imagename="early", niter=1, **GRID)
    result = tdobclean(vis=vis, imagename="a", niter=1, hogbomniter=60, **GRID)
    assert result["chi2"] < 0.8 * early["chi2"]
    assert 0 < np.count_nonzero(abs(plane("a.model") - plane("early.model")) > 1e-7) <= 60
    assert plane("a.model").min() >= 0
    assert_residual_is_the_models(vis, "a")


def test_fillscales_changes_the_model_in_proportion(gapped):
    changes = []
    for fraction in (0.0, 0.25, 0.5):
        tdobclean(vis=gapped, imagename="a", refit=False, niter=60, fillscales=fraction, overwrite=True, **GRID)
        changes.append(plane("a.model"))
    plain, quarter, half = changes
    assert np.linalg.norm(half - plain) > 1e-3 * np.linalg.norm(plain)
    assert np.linalg.norm(half - plain) == pytest.approx(2 * np.linalg.norm(quarter - plain), rel=0.2)
    assert half.sum() == pytest.approx(plain.sum(), rel=1e-5)
    assert half.min() >= 0
    assert_residual_is_the_models(gapped, "a")


def test_model_plus_residual_is_in_jansky_per_pixel(vis):
    tdobclean(vis=vis, imagename="a", niter=1, addresidual=True, **GRID)
    with open_image("a.modelplusresidual") as image, open_image("a.image") as restored:
        assert image.brightnessunit() == "Jy/pixel"
        area = restored.beamarea()["pixels"]
    np.testing.assert_allclose(plane("a.modelplusresidual"), plane("a.model") + plane("a.residual") / area, atol=1e-7)
    assert abs(plane("a.residual") / area).max() > 1e-5


def test_scale_cube_adds_up_to_the_model_and_marks_the_gap(gapped):
    result = tdobclean(vis=gapped, imagename="a", stokes="IV", scalecube=True, **GRID)
    cube = read_image("a.scales")
    np.testing.assert_allclose(cube.sum(axis=4), read_image("a.model"), atol=1e-5)
    with open_image("a.scales") as image:
        assert image.miscinfo()["measured"].tolist() == [scale["measured"] for scale in result["scales"]]
    assert len(result["scales"]) == cube.shape[4]
    with edit_table(gapped) as table:
        length = np.hypot(*table.getcol("UVW")[:2, ~table.getcol("FLAG")[0, 0]])
    sampled = length * VLBA.frequency / LIGHT_SPEED * CELL * ARCSEC
    rings = list(zip(result["widths"], result["widths"][1:], strict=False))
    empty = {outer for outer, inner in rings if not ((sampled < 1 / outer) & (sampled > 1 / inner)).any()}
    assert empty
    assert {scale["width"] for scale in result["scales"][1:] if not scale["measured"]} == empty


def test_every_step_keeps_the_spectra_of_taylor_terms():
    setup = replace(VLA, frequency=4e9, channels=(5,), channel_width=5e8, integration=3600.0)
    slope = tuple(1 - 2 * (frequencies(setup) / 5e9 - 1))
    vis = simulate("a.ms", [Source(1.0, spectrum=slope), Source(0.05, east=18, north=18, spectrum=slope)], setup)
    options = {"vis": vis, "imsize": 48, "cell": 1.5, "deconvolver": "mtmfs", "reffreq": "5GHz", "imagename": "a"}

    def faint():
        return [plane(f"a.model.tt{term}")[7:18, 31:42].sum() for term in (0, 1)]

    tdobclean(**options)
    assert faint() == pytest.approx([0.05, -0.1], abs=0.01)
    tdobclean(niter=0, modelclip=0.2, **options)
    assert faint() == [0, 0]
    tdobclean(niter=0, hogbomniter=60, **options)
    assert faint() == pytest.approx([0.05, -0.1], abs=0.015)


def test_an_outlier_field_is_post_processed_too():
    vis = simulate("a.ms", [Source(1.0), Source(0.5, north=200 * VLA.cell, major=8)], VLA)
    centre = f"J2000 {RIGHT_ASCENSION}deg {VLA.declination + 200 * VLA.cell / 3600}deg"
    Path("fields.txt").write_text(f"imagename=far\nimsize=[32,32]\nphasecenter={centre}\n")
    options = {"vis": vis, "imagename": "a", "imsize": 32, "cell": VLA.cell, "outlierfile": "fields.txt"}
    tdobclean(**options)
    before = plane("far.model")
    tdobclean(niter=0, modelclip=0.5, **options)
    assert before.sum() == pytest.approx(0.5, rel=0.05)
    np.testing.assert_allclose(plane("far.model"), before * (before >= 0.5 * before.max()), atol=1e-7)

"""Channels and Stokes planes fitted together, through CASA."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from peers import assert_close
from simulation import ALMA, VLBA, Source, read_image, simulate

from casa_dobclean import tdobclean
from casa_dobclean.imaging import blocks, modelling
from casa_dobclean.report import page

CHANNELS = np.arange(16)
SPECTRUM = np.exp(-0.5 * ((CHANNELS - 7.5) / 3) ** 2)
SIZE = 2.5  # arcseconds
FLUX = 0.05


def true_cube():
    x, y = np.indices((32, 32)) - 16
    blob = np.exp(-4 * np.log(2) * (x**2 + y**2) * (ALMA.cell / SIZE) ** 2)
    return FLUX * (blob / blob.sum())[..., None] * SPECTRUM


def errors(name):
    return np.linalg.norm(read_image(f"{name}.model")[:, :, 0] - true_cube(), axis=(0, 1))


def test_a_line_gains_across_the_edge_of_a_block_and_the_blocks_change_nothing(monkeypatch):
    setup = replace(ALMA, channels=(len(CHANNELS),), integration=1800.0, noise=0.05)
    vis = simulate("a.ms", [Source(FLUX, major=SIZE, spectrum=SPECTRUM)], setup)
    options = {"vis": vis, "imsize": 32, "cell": ALMA.cell, "specmode": "cubedata", "uncertainty": True}
    monkeypatch.setattr(modelling, "RUN_LENGTHS", (8,))
    tdobclean(imagename="apart", joint=False, **options)
    tdobclean(imagename="whole", **options)
    monkeypatch.setattr(blocks, "MOST_BLOCK_CHANNELS", 8)
    tdobclean(imagename="blocks", **options)

    for part in (slice(None), slice(7, 9)):
        assert np.linalg.norm(errors("blocks")[part]) < 0.85 * np.linalg.norm(errors("apart")[part])
    for suffix in (".model", ".model.error", ".image"):
        assert_close(read_image("blocks" + suffix), read_image("whole" + suffix), 5e-3)
    rows = Table.read("blocks.sources.ecsv")
    assert set(range(4, 12)) <= set(rows["channel"])
    assert (abs(rows["flux"] - FLUX * SPECTRUM[rows["channel"]]) < 4 * rows["flux_error"]).all()

    before = read_image("whole.model")
    tdobclean(imagename="whole", **options)
    assert_close(read_image("whole.model"), before, 1e-6)


def test_the_report_maps_the_velocity(monkeypatch):
    sky = [Source(0.5, east=4, spectrum=(1, 0, 0)), Source(0.5, east=-4, spectrum=(0, 1, 1))]
    vis, shown = simulate("a.ms", sky, replace(ALMA, channels=(3,), integration=1800.0)), []
    monkeypatch.setattr(page, "write_report", lambda content, *_: shown.append(content.spectrum.velocity))
    tdobclean(vis=vis, imagename="a", imsize=32, cell=ALMA.cell, specmode="cubedata", restfreq="100GHz", report=True)
    assert shown[0][[8, 24], 16] == pytest.approx([0, -1.5 * 2.998], abs=0.05)
    assert np.isnan(shown[0][16, 2])


def test_faint_polarisation_takes_its_shape_from_total_intensity():
    def knot(flux, east, north):
        return Source(flux, east * VLBA.cell, north * VLBA.cell, 3 * VLBA.cell, quv=(0.02 * flux, -0.01 * flux, 0))

    vis = simulate("a.ms", [knot(1, 0, 0), knot(0.5, 4, 3), knot(0.2, 9, 7)], replace(VLBA, correlations="RR RL LR LL"))
    errors = {}
    for joint in (False, True):
        tdobclean(vis=vis, imagename=str(joint), imsize=48, cell=VLBA.cell, stokes="IQUV", joint=joint)
        i, q, u, v = np.moveaxis(read_image(f"{joint}.model")[..., 0], -1, 0)
        errors[joint] = np.linalg.norm(q + 1j * u - (0.02 - 0.01j) * i)
    assert errors[True] < 0.7 * errors[False]
    assert (q.sum(), u.sum(), v.sum()) == pytest.approx((0.034, -0.017, 0), abs=0.002)


def test_polarisation_follows_total_intensity_with_taylor_terms():
    setup = replace(VLBA, correlations="RR RL LR LL", channels=(3,), channel_width=1e9, noise=0.02)
    sky = [Source(f, x * VLBA.cell, 0, 3 * VLBA.cell, quv=(0.02 * f, 0, 0)) for f, x in ((1, 0), (0.5, 4), (0.2, 9))]
    options = {"vis": simulate("a.ms", sky, setup), "imsize": 48, "cell": VLBA.cell, "stokes": "IQUV"}
    errors = {}
    for joint in (False, True):
        tdobclean(imagename=str(joint), joint=joint, deconvolver="mtmfs", **options)
        i, q, *_ = np.moveaxis(read_image(f"{joint}.model.tt0")[..., 0], -1, 0)
        errors[joint] = np.linalg.norm(q - 0.02 * i)
    assert errors[True] < 0.7 * errors[False]

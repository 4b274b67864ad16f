"""Calibration errors that a sparse array's image could absorb."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from peers import CELL, JET, plane
from simulation import RIGHT_ASCENSION, VLBA, Source, read_image, simulate

from casa_dobclean import tdobclean
from casa_dobclean.casa.visibilities import read_chunks
from casa_dobclean.core.visibilities import Visibilities
from casa_dobclean.imaging.scan_errors import error_between_scans
from casa_dobclean.interface.checking import check


@pytest.mark.parametrize("kept", [1, 0.3], ids=["all", "a-sample"])
@pytest.mark.parametrize("size", [0, 1.0])
def test_the_measure_is_the_error_of_an_image(size, kept):
    random = np.random.default_rng(1)
    baseline, scan, step = np.indices((45, 12, 20)).reshape(3, -1)
    zeros, weight = np.zeros(len(scan), int), random.uniform(1, 3, 45)[baseline]
    errors, lasting, noise = (random.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((45, 12), (45,), scan.shape))
    left = size * errors[baseline, scan] + 5 * lasting[baseline] + noise / np.sqrt(weight)
    points = Visibilities.of(zeros, vis=left, weight=weight, second=baseline, time=1800.0 * scan + 10 * step)
    points = points.take(random.random(len(points)) < kept)
    expected = size * np.linalg.norm(np.bincount(baseline * 12 + scan, weight)) / weight.sum()
    assert error_between_scans(points, points.vis, 1.0) == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("weighting", ["natural", "briggs"])
def test_a_snapshots_gain_errors_do_not_become_emission(weighting):
    strays = []
    for seed in range(4):
        setup = replace(VLBA, stations=6, hours=4.0, integration=2400.0, noise=0.005, gain_error=(0.03, 2), seed=seed)
        vis = simulate(f"{seed}.ms", JET, setup)
        tdobclean(vis=vis, imagename=f"a{seed}", imsize=96, cell=1.5 * CELL, weighting=weighting)
        model, (x, y) = plane(f"a{seed}.model"), np.indices((96, 96)) - 48
        strays.append(abs(model[np.hypot(x, y) > 18]).sum() / 1.5)
    assert np.mean(strays) < 0.01


SNAPSHOT = replace(VLBA, stations=6, hours=4.0, integration=2400.0, noise=0.005, gain_error=(0.03, 2))
MODES = {
    "briggs-threshold": (replace(SNAPSHOT, seed=2), {"weighting": "briggs", "threshold": "2mJy"}),
    "cube": (replace(SNAPSHOT, channels=(2,)), {"specmode": "cube"}),
    "taylor-terms": (replace(SNAPSHOT, channels=(4,), channel_width=2e8), {"deconvolver": "mtmfs", "nterms": 2}),
    "outlier-field": (SNAPSHOT, {"outlierfile": "far.txt"}),
    "QU": (replace(SNAPSHOT, correlations="RR RL LR LL"), {"stokes": "QU"}),
    "facets": (SNAPSHOT, {"gridder": "widefield", "facets": 2}),
}


@pytest.mark.parametrize("mode", MODES)
def test_nor_in_other_modes_where_no_gains_are_fitted(mode):
    setup, options = MODES[mode]
    Path("far.txt").write_text(f"imagename=far\nimsize=[32,32]\nphasecenter=J2000 {RIGHT_ASCENSION}deg 40d00m00.05s\n")
    vis = simulate("in.ms", [replace(source, quv=(0.6, -0.6, 0)) for source in JET], setup)
    tdobclean(vis=vis, imagename="a", imsize=96, cell=1.5 * CELL, fitgains=False, **options)
    model, (x, y) = abs(read_image(next(Path().glob("a.model*0"), "a.model"))), np.indices((96, 96)) - 48
    assert (model[np.hypot(x, y) > 18].sum(axis=0) / model.sum(axis=(0, 1))).max() < 0.03


@pytest.mark.parametrize("correlations", ["RR RL LR LL", "XX XY YX YY"])
def test_each_stokes_parameter_comes_from_its_correlations(correlations):
    setup = replace(SNAPSHOT, correlations=correlations, noise=1e-5, gain_error=(0, 0))
    vis = simulate("in.ms", [Source(1.0, quv=(0.3, -0.2, 0.1))], setup)
    chunk = next(read_chunks(check({"vis": vis, "imagename": "a"}).selection))
    assert [chunk.as_stokes(name).data.mean() for name in "QUV"] == pytest.approx([0.3, -0.2, 0.1], abs=1e-4)

"""Calibration errors that a sparse array's image could absorb."""

from dataclasses import replace

import numpy as np
import pytest
from peers import CELL, JET, plane
from simulation import VLBA, simulate

from casa_dobclean import tdobclean
from casa_dobclean.core.visibilities import Visibilities
from casa_dobclean.imaging.scan_errors import error_between_scans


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

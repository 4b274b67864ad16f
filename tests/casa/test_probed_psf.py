"""The wide PSF of a cube, against the Fourier sum."""

from dataclasses import replace

import numpy as np
import pytest
from peers import CELL, assert_close
from simulation import ARCSEC, LIGHT_SPEED, VLBA, Source, edit_table, frequencies, simulate

from casa_dobclean import tdobclean
from casa_dobclean.casa.psf import ProbedPsf
from casa_dobclean.operators import nufft

SNAPSHOT = replace(VLBA, channels=(2,), hours=1.0, integration=360.0, declination=10.0, noise=0.003)
CUBE = {"imagename": "a", "imsize": 96, "cell": CELL, "specmode": "cubedata", "interpolation": "nearest"}


def test_it_is_accurate_for_a_sparse_array(monkeypatch):
    vis, planes, plane = simulate("a.ms", [Source(1.0)], SNAPSHOT), {}, ProbedPsf.plane
    monkeypatch.setattr(ProbedPsf, "plane", lambda psf, channel: planes.setdefault(channel, plane(psf, channel)))
    tdobclean(vis=vis, nmajor=1, **CUBE)
    with edit_table(vis) as table:
        u, v, _ = table.getcol("UVW")[:, ~table.getcol("FLAG")[0, 0]] * CELL * ARCSEC / LIGHT_SPEED
    for channel, frequency in enumerate(frequencies(SNAPSHOT)):
        exact = nufft.point_response(-u * frequency, v * frequency, np.ones(len(u)), (96, 96))
        assert_close(planes[channel][1:, 1:], exact[1:, 1:], 2e-3)


def test_a_bright_point_in_a_snapshot_cube_is_fitted_to_the_noise():
    result = tdobclean(vis=simulate("a.ms", [Source(1.0, 23.4 * CELL, -17.7 * CELL)], SNAPSHOT), fitgains=False, **CUBE)
    assert (result["flux"], result["warnings"]) == (pytest.approx(2, rel=0.01), [])

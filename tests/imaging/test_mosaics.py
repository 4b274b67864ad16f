"""Images whose response is no single convolution: mosaics and wide fields."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pytest
from peers import assert_close, plane
from scipy import signal
from scipy.special import j1
from simulation import ALMA, ARCSEC, LIGHT_SPEED, VLA, Source, edit_table, read_image, simulate

from casa_dobclean import tdobclean
from casa_dobclean.operators.hessian import MosaicHessian, Pointing, PsfHessian, at_nodes

POINTINGS = ((0, 0), (26, 0), (13, 22))
CLOUD = [Source(0.8, east=14, north=6, major=9, minor=5), Source(0.3, east=30, north=-6, major=3), Source(0.1, east=-6)]
MOSAIC = replace(ALMA, pointings=POINTINGS, primary_beam=True, integration=1800.0, noise=0.02)


def on_the_sky(name, channel=0):
    gain = plane(f"{name}.pb", channel=channel)
    return (plane(f"{name}.model", channel=channel) / np.maximum(gain, 0.1)).sum()


def test_the_responses_are_the_slow_sums():
    random = np.random.default_rng(0)
    lags, sky = np.arange(-12, 12), random.normal(size=(2, 12, 12))
    uv, weights = random.uniform(-0.2, 0.2, (2, 30)), random.normal(size=(3, 30))
    psfs = np.tensordot(
        weights, np.cos(2 * np.pi * (uv[0, :, None, None] * lags[:, None] + uv[1, :, None, None] * lags)), 1
    )

    psfs /= psfs[0, 12, 12]

    def slow(sky):
        return np.array([sum(signal.convolve2d(sky[q], psfs[t + q])[12:24, 12:24] for q in (0, 1)) for t in (0, 1)])

    assert_close(PsfHessian(psfs, 2)(sky), slow(sky))
    beams, whole = random.uniform(0.1, 1, (2, 12, 12)), np.s_[0:12, 0:12]
    shares = beams / np.hypot(*beams)
    nodes = list(zip(*at_nodes(psfs, 0.7), strict=True))
    pointings = [Pointing(whole, beam, beam, psf, offset) for beam in beams for offset, psf in nodes]
    mosaic = MosaicHessian(pointings, np.ones((12, 12), bool), psfs, 0.5, 2)
    assert_close(mosaic(sky), sum(share * slow(share * sky) for share in shares))


def test_a_mosaic_cube_of_extended_emission_reaches_the_noise():
    vis = simulate("a.ms", [replace(source, spectrum=(1, 0.5)) for source in CLOUD], replace(MOSAIC, channels=(2,)))
    result = tdobclean(vis=vis, imagename="a", imsize=200, cell=0.7, gridder="mosaic", specmode="cubedata")
    assert (result["warnings"], result["stopcode"]) == ([], 8)
    assert result["nmajordone"] <= 6
    # The shortest baseline sees about half of the largest cloud, so the total is an extrapolation. The noise, and so
    # its error in Jy, is the same in both channels.
    assert [on_the_sky("a", channel) for channel in (0, 1)] == pytest.approx([1.2, 0.6], abs=0.045)


def test_a_mosaic_that_the_edge_cuts_gains_no_false_flux():
    sky = [
        Source(0.8, east=4, north=2, major=5, minor=3),
        Source(0.3, east=-6, north=-6, major=2),
        Source(0.1, east=-6),
    ]
    short = replace(MOSAIC, pointings=((0, 0),), hours=1.0, stations=12, integration=600.0)
    vis = [simulate("a.ms", sky, short), simulate("b.ms", sky, replace(MOSAIC, pointings=((2, 0),), seed=2))]
    result = tdobclean(vis=vis, imagename="a", imsize=160, cell=0.5, gridder="mosaic", nmajor=1)
    assert plane("a.pb")[0].max() > 0.2
    assert on_the_sky("a") == pytest.approx(1.2, rel=0.1)
    assert result["history"][-1]["peak"] < 0.05 * result["history"][0]["peak"]


def test_dishes_of_two_sizes_share_a_mosaic():
    large, small = simulate("12m.ms", CLOUD, MOSAIC), simulate("7m.ms", [], replace(MOSAIC, stations=8, seed=2))
    with edit_table(f"{small}/ANTENNA") as table:
        table.putcol("DISH_DIAMETER", np.full(8, 7.0))
    with edit_table(small) as table:
        table.putcol("UVW", table.getcol("UVW") * 0.25)
        table.putcol("TIME", table.getcol("TIME") + 86164)
        (u, v, _), field, data = (
            table.getcol("UVW") * ALMA.frequency / LIGHT_SPEED,
            table.getcol("FIELD_ID"),
            table.getcol("DATA"),
        )
        for source in CLOUD:
            east, north = (np.array([source.east, source.north]) - np.array(POINTINGS)[field]).T * ARCSEC
            width = (source.major * v) ** 2 + ((source.minor or source.major) * u) ** 2
            beam = airy(np.hypot(east, north), 6.25, 0.75)
            data += (
                source.flux
                * beam
                * np.exp(2j * np.pi * (u * east + v * north) - (np.pi * ARCSEC) ** 2 * width / np.log(16))
            )
        table.putcol("DATA", data)
    result = tdobclean(vis=[large, small], imagename="a", imsize=256, cell=0.8, gridder="mosaic")
    assert (result["warnings"], result["stopcode"]) == ([], 8)
    assert on_the_sky("a") == pytest.approx(1.2, rel=0.04)
    # CASA's mosaic gridder errs by about 1% of each visibility, and the 7 m baselines have a signal of 70σ.
    assert result["chi2"] == pytest.approx(1, abs=0.25)


def airy(radius, dish, blockage):
    phase, share = np.pi * dish * radius * ALMA.frequency / LIGHT_SPEED, blockage / dish
    return (2 * (j1(phase) - share * j1(share * phase)) / phase / (1 - share**2)) ** 2


def test_a_wide_field_reaches_the_noise():
    setup = replace(VLA, frequency=2e7, declination=0.0, hours=8.0, integration=1200.0, noise=0.3)
    places, cell = np.random.default_rng(0).uniform(-45, 45, (4, 2)), 500.0
    sky = [
        Source(f, *place * cell, major=size * cell)
        for f, place, size in zip((0.5, 1, 0.2, 0.1), places, (0, 12, 5, 0), strict=True)
    ]
    options = {"vis": simulate("a.ms", sky, setup), "imsize": 128, "cell": cell, "pblimit": -1e-6}
    result = tdobclean(imagename="a", gridder="wproject", wprojplanes=32, **options)
    assert (result["warnings"], result["flux"]) == ([], pytest.approx(1.8, rel=0.05))
    assert read_image("a.residual").std() < 1.2 * setup.noise / np.sqrt(2 * 24 * 105)

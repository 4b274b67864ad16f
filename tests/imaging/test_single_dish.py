"""A single dish's map, as data and as the start model."""

from dataclasses import replace

import numpy as np
import pytest
from peers import plane
from simulation import ALMA, ARCSEC, LIGHT_SPEED, Source, edit_table, simulate

from casa_dobclean import tdobclean
from casa_dobclean.casa.tools import casatools, closing, open_image
from casa_dobclean.errors import ParameterError


def test_the_flux_that_both_see_is_counted_once():
    sky = [Source(0.5, east=2, major=2), Source(1.0, major=14)]
    vis = simulate("a.ms", sky, replace(ALMA, frequency=3e10, integration=1800.0))
    with edit_table(vis) as table:
        table.putcol("FLAG", table.getcol("FLAG") | (np.hypot(*table.getcol("UVW")[:2]) < 130))
    options = {"vis": vis, "imsize": 96, "cell": 1.0}
    alone = tdobclean(imagename="dish", **options)
    x, y = np.indices((96, 96)) - 48
    seen = np.zeros((96, 96))
    for source in sky:
        shape = np.exp(-np.log(16) * ((x + source.east) ** 2 + y**2) / (source.major**2 + 25**2))
        seen += source.flux * shape / shape.sum()
    with open_image("dish.model") as image:
        image.putchunk(seen[:, :, None, None])
    result = tdobclean(imagename="a", startmodel="dish.model", **options)
    assert alone["flux"] < 1.2
    assert (result["flux"], result["chi2"]) == pytest.approx((1.5, alone["chi2"]), rel=0.05)
    assert plane("a.model")[43:50, 45:52].sum() == pytest.approx(0.68, abs=0.15)


BIG_DISH, DISH_CELL, DISH_SIDE = 9.0, 2.2, 60  # arcseconds, arcseconds and pixels
CLUMPS = [Source(0.4, 3, -2, major=3), Source(0.3, -9, 6, major=5), Source(2.0, 2, 3, major=22)]
ARRAY = replace(ALMA, frequency=3e10, integration=1800.0, channels=(2,), noise=0.02)


def write_dish(name, sky, frequencies, factors, unit="K", beam=BIG_DISH, noise=0.004):
    """On a grid of its own, off the array's centre. `noise` is in Jy/beam."""
    east, north = (np.indices((DISH_SIDE, DISH_SIDE)) - [[[27]], [[33]]]) * [[[-DISH_CELL]], [[DISH_CELL]]]
    seen = np.zeros(east.shape)
    for source in sky:
        width = source.major**2 + beam**2
        distance = (east - source.east) ** 2 + (north - source.north) ** 2
        seen += source.flux * beam**2 / width * np.exp(-np.log(16) * distance / width)
    cube = seen[..., None] * factors + noise * np.random.default_rng(0).normal(size=(*seen.shape, len(factors)))
    if unit == "K":
        cube *= (LIGHT_SPEED / np.array(frequencies)) ** 2 / (2 * 1380.649 * np.pi * (beam * ARCSEC) ** 2 / np.log(16))
    with closing(casatools.coordsys().newcoordsys(direction=True, spectral=True)) as system:
        system.setunits(["deg", "deg", "Hz"])
        system.setreferencevalue([150.0, ALMA.declination, frequencies[0]])
        system.setreferencepixel([27, 33, 0])
        system.setincrement([-DISH_CELL / 3600, DISH_CELL / 3600, np.diff([*frequencies, 4e10])[0]])
        with closing(casatools.image()) as image:
            image.fromarray(name, cube, system.torecord(), overwrite=True)
            image.setbrightnessunit(unit)
            image.setrestoringbeam(major=f"{beam}arcsec", minor=f"{beam}arcsec", pa="0deg")
    return name


def without_short_baselines(name, sky):
    vis = simulate(name, [replace(source, spectrum=(1, 0.5)) for source in sky], replace(ARRAY, primary_beam=True))
    with edit_table(vis) as table:
        table.putcol("FLAG", table.getcol("FLAG") | (np.hypot(*table.getcol("UVW")[:2]) < 90))
    return vis


def test_a_cube_in_kelvin_gives_the_missing_flux_and_its_own_scale():
    # Its channels are half as wide as the array's, and it is 15% too bright.
    frequencies = 3e10 + 1e6 * np.array([-0.25, 0.25, 0.75, 1.25])
    dish = write_dish("dish.im", CLUMPS, frequencies, 1.15 * np.array([0.9, 1.1, 0.6, 0.4]))
    call = {"vis": without_short_baselines("a.ms", CLUMPS), "imsize": 96, "cell": 1.0, "specmode": "cube"}
    result = tdobclean(imagename="a", sdimage=dish, **call)
    assert result["warnings"] == []
    assert result["sdimage"]["scale"] == pytest.approx(1.15, abs=0.03)
    assert result["sdimage"]["noise"] == pytest.approx(0.004 / 8**0.5, rel=0.3)  # of 2 × 2 pixels and 2 channels
    for channel, flux in enumerate([2.7, 1.35]):
        sky = plane("a.model", channel=channel) / plane("a.pb", channel=channel)
        assert sky.sum() == pytest.approx(flux, rel=0.04)
    assert result["chi2"] < 1.1


@pytest.mark.parametrize(
    ("unit", "frequency", "problem"),
    [("K", 3e10, "no beam"), ("K (Ta*)", 3e10, "cannot be turned"), ("", 3e10, "no unit"), ("mJy/beam", 5e9, "5 GHz")],
)
def test_a_map_that_cannot_be_used_is_refused(unit, frequency, problem):
    dish = write_dish("dish.im", CLUMPS, [frequency], [1.0], unit)
    if problem == "no beam":
        with open_image(dish) as image:
            image.setrestoringbeam(remove=True)
    with pytest.raises(ParameterError, match=f"sdimage=.*{problem}"):
        tdobclean(vis=simulate("a.ms", [], ARRAY), imagename="a", imsize=96, cell=1.0, sdimage=dish)

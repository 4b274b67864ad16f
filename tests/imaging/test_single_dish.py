"""A single dish's map as the start model."""

from dataclasses import replace

import numpy as np
import pytest
from peers import plane
from simulation import ALMA, Source, edit_table, simulate

from casa_dobclean import tdobclean
from casa_dobclean.casa.tools import open_image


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

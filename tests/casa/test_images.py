"""The planes that `Images` keeps in memory are always those on disk."""

import numpy as np
from simulation import read_image

from casa_dobclean.casa.images import Images
from casa_dobclean.casa.tools import casatools, closing


def test_a_plane_is_read_as_it_was_last_changed_by_any_means():
    pixels = np.random.default_rng(1).normal(size=(150, 131, 1, 2)).astype(np.float32)
    with closing(casatools.image()) as image:
        image.fromarray("a.model", pixels)
    with Images("a") as images:
        images.read(".model")[:] = 0
        np.testing.assert_array_equal(images.read(".model"), pixels[:, :, 0, 0])
        np.testing.assert_array_equal(images.read(".model", (0, 1)), pixels[:, :, 0, 1])
        images.tool(".model").set(pixels=2.0)
        assert (images.read(".model", (0, 1)) == 2).all()
        images.write(".model", (0, 1), plane := pixels[:, :, 0, 0].copy())
        plane[:] = 0
        np.testing.assert_array_equal(images.read(".model", (0, 1)), pixels[:, :, 0, 0])
        images.create(".other", like=".model")
        assert not images.read(".other").any()
        images.copy(".model", ".other")
        assert (images.read(".other") == 2).all()
    np.testing.assert_array_equal(read_image("a.model")[:, :, 0, 1], pixels[:, :, 0, 0])

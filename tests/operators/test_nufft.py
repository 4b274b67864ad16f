"""The fast sums between pixels and uv points, against the slow and obvious."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from casa_dobclean.operators import nufft

sides, seeds = st.integers(1, 40), st.integers(0, 2**32 - 1)


def fringes(u, v, shape):
    return (np.exp(2j * np.pi * np.outer(k, np.arange(n) - n // 2)) for k, n in zip((u, v), shape, strict=True))


@given(sides, sides, seeds)
def test_a_models_visibilities(nx, ny, seed):
    random = np.random.default_rng(seed)
    model = random.normal(size=(nx, ny)) * (random.random((nx, ny)) < 0.1)
    u, v = random.uniform(-0.7, 0.7, (2, 30))
    x, y = fringes(u, v, model.shape)
    assert abs(nufft.predict(model, u, v) - ((x @ model) * y).sum(axis=1)).max() <= 1e-5 * abs(model).sum()


@given(sides, sides, seeds, st.booleans())
def test_the_dirty_image(nx, ny, seed, in_pieces):
    random = np.random.default_rng(seed)
    u, v = np.hstack([random.uniform(-0.7, 0.7, (2, 30)), [[0, 0.5, -0.5], [0, 0.1, 0.5]]])
    vis = random.normal(size=(len(u), 2)) @ [1, 1j]
    x, y = fringes(-u, -v, (nx, ny))
    with pytest.MonkeyPatch.context() as patch:
        if in_pieces:
            patch.setattr(nufft, "BATCH", 3)
            patch.setattr(nufft, "STRIP", 200)
        image = nufft.dirty_image(u, v, vis, (nx, ny))
    assert abs(image - (x.T * vis @ y).real).max() <= 1e-5 * abs(vis).sum()


@given(sides, sides, seeds)
def test_the_point_response(nx, ny, seed):
    random = np.random.default_rng(seed)
    (u, v), weight = random.uniform(-0.5, 0.5, (2, 30)), random.random(30)
    x, y = fringes(u, v, (2 * nx, 2 * ny))
    expected = (x.T * weight @ y).real / weight.sum()
    assert abs(nufft.point_response(u, v, weight, (nx, ny)) - expected).max() <= 1e-5

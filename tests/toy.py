"""Planes made by direct Fourier sums, for the tests of the minor cycle."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from casa_dobclean.core.problem import Plane, Settings, State
from casa_dobclean.deconvolve.refit import minor_cycle
from casa_dobclean.operators.hessian import PsfHessian


def gaussian(shape, flux, x, y, sigma):
    i, j = np.indices(shape)
    image = np.exp(-((i - x) ** 2 + (j - y) ** 2) / (2 * sigma**2))
    return flux * image / image.sum()


def annuli(*spans, count=1500, seed=0):
    """uv points, in cycles per pixel, spread over rings given as (inner radius, outer radius)."""
    random = np.random.default_rng(seed)
    radius = np.concatenate([random.uniform(*span, count // len(spans)) for span in spans])
    angle = random.uniform(0, 2 * np.pi, radius.size)
    return radius * np.array([np.cos(angle), np.sin(angle)])


def waves(uv, shape):
    return (np.exp(-2j * np.pi * np.outer(k, np.arange(n) - n // 2)) for k, n in zip(uv, shape, strict=True))


def transform(image, uv):
    along_x, along_y = waves(uv, image.shape)
    return ((along_x @ image) * along_y).sum(axis=1)


def dirty(vis, uv, shape):
    along_x, along_y = waves(uv, shape)
    return ((along_x.conj().T * vis) @ along_y.conj()).real / len(vis)


@dataclass
class Observation:
    sky: np.ndarray
    uv: np.ndarray
    noise: float = 0.01
    seed: int = 1

    def __post_init__(self):
        real, imaginary = np.random.default_rng(self.seed).normal(0, self.noise, (2, self.uv.shape[1]))
        self.vis = transform(self.sky, self.uv) + real + 1j * imaginary
        self.psf = dirty(np.ones(len(self.vis)), self.uv, [2 * n for n in self.sky.shape])

    def chi2(self, model):
        return np.mean(abs(self.vis - transform(model, self.uv)) ** 2) / (2 * self.noise**2)

    def plane(self, model, mask=None):
        residual = dirty(self.vis - transform(model, self.uv), self.uv, model.shape)
        valid = np.ones(model.shape, bool)
        thermal = self.noise / np.sqrt(len(self.vis))
        return Plane(
            residual, model, PsfHessian(self.psf[None]), valid if mask is None else mask, valid, self.uv, 0.0, thermal
        )


def deconvolve(observation, model=None, mask=None, change=lambda plane: plane, **settings):
    """Minor and major cycles to the end, with the state stored in between."""
    model, state = np.zeros(observation.sky.shape) if model is None else model, State()
    for _ in range(10):
        step = minor_cycle(change(observation.plane(model, mask)), Settings(**settings), state)
        model, state = step.model, State.from_dict(step.state.to_dict())
        if step.stop:
            return step
    raise AssertionError("the minor cycles never stopped")


def error(model, truth):
    return np.linalg.norm(model - truth) / np.linalg.norm(truth)

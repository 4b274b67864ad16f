"""Whether a sky is as rough as the shared field assumes, or as simple as the planes' own Gaussians draw it.

What the Gaussians miss of a rough sky is the same in neighbouring channels, so it makes their residuals alike. If
those are independent, the field's extra detail is noise, and the planes' own shapes are better once their scatter
from channel to channel is averaged out.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from casa_dobclean.core.arrays import Array

from .fourier import smoothed
from .stack import SIGNIFICANT, Stack

_ALIKE = 0.04, 0.12  # the residuals' correlation: Gaussians and smooth discs stay below, images of galaxies above
_LEAST = 0.1  # of the planes' own shapes: it costs a rough sky nothing
_AVERAGED = 1.2  # σ in channels
_FINE = 0.75  # beam σ: only detail below this is compared


def tempered(stack: Stack, sky: Array, own: Array) -> Array:
    """`sky`, with as much of the lasting difference between the planes' own models and it as the residuals allow."""
    solid = np.clip(stack.brightness / SIGNIFICANT - 1, 0, 1) * (1 - own)
    lasting = solid * ndimage.gaussian_filter1d(solid * (stack.model - sky), _AVERAGED, axis=1, mode="nearest")
    return np.asarray(sky + np.float32(np.interp(likeness(stack), _ALIKE, (1, _LEAST))) * lasting)


def likeness(stack: Stack) -> float:
    """How much more the fine residuals of neighbouring channels are correlated on the emission than off it."""
    fine = (stack.residual - smoothed(stack.residual, _FINE * stack.beam)) * np.sqrt(stack.weight)
    product, power = fine[:, 1:] * fine[:, :-1], (fine[:, 1:] ** 2 + fine[:, :-1] ** 2) / 2
    is_lit = np.maximum(stack.brightness[:, 1:], stack.brightness[:, :-1]) > SIGNIFICANT
    on, off = (float(product[part].sum() / (power[part].sum() or 1)) for part in (is_lit, ~is_lit))
    return (on - off) / max(1 - off, 0.1)

"""What a stack's planes share, and what each keeps for itself."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from casa_dobclean.core.arrays import Array

from .enclosing import boxes_around
from .faint import faint_emission
from .fourier import smoothed
from .profiles import decompose, line_profiles, mixed
from .roughness import tempered
from .shared_field import FieldPrior, fit_field, widened
from .stack import SIGNIFICANT, Stack, channels_per_measurement

_SHARP = 0.2, 0.5  # a single channel's part of the emission, over which it passes from shared to the plane's own
_BRIGHT = 400.0  # σ per beam. A plane knows what is brighter by itself, and the field would be slow to learn it.
_POINTLIKE = 4.0, 5.5  # a peak under 0.3 beams over the same under one beam: 11 for a point, 1.8 at the beam's size
_MARGIN = 3.0  # beam σ around the emission, for the envelopes to grow into

# The scatter of emission about its local mean is 0.6 of it at 1σ per pixel, and a smaller share where it is brighter.
_SCATTER, _GROWTH = 0.6, 0.8
_DETAIL = 0.3  # beam σ: the envelope's smoothing
_EMISSION = 0.1, 1.1  # knee and slope: about the spectrum of a galaxy's gas
# The polarised fraction, from the smoothest to the roughest. The first that fits is taken.
_FRACTIONS = (0.08, 3.0), (0.15, 2.5), (0.25, 2.0)
_REGION = 4.0  # beam σ over which the typical polarised fraction is measured
_CHANCE = 25.0  # chi-squared: 5σ
_PEAK, _RISE = 5.5, 1.08  # the residual's peak in σ, and its rms over what it was, that a joint model may leave
_BESIDE = (1, 1, 1, 1, 0, 0, 0, 0, 0)  # the channels on one side
_TO_FILL = 6.0  # chi-squared that an empty channel must save to take on its neighbours' emission


def fit_stack(stack: Stack, intensity: Array | None = None) -> Array:
    """A better `stack.model`. For Q, U and V, `intensity` is the model of I, (channel, x, y), in the same units."""
    channels = stack.model.shape[1]
    profiles = line_profiles(channels)
    stack = dataclasses.replace(stack, weight=stack.weight / channels_per_measurement(stack.residual))
    faint = faint_emission(stack, profiles[:, channels:])
    lit = smoothed(np.abs(stack.model).max(axis=(0, 1)), stack.beam / 3) * stack.beam_area > 0.3
    lit |= faint.any(axis=0)
    if intensity is not None and lit.any():
        intensity = np.abs(intensity)
        lit |= intensity.max(axis=0) * np.abs(stack.model).sum() / (intensity.sum() or 1) * stack.beam_area > 0.03
    model = stack.model.copy()
    for x, y in boxes_around(lit, round(_MARGIN * stack.beam)):
        guide = None if intensity is None else intensity[:, x, y]
        model[..., x, y] = _fit_box(stack.within((x, y)), profiles, faint[:, x, y], guide)
    return model


def _fit_box(stack: Stack, profiles: Array, faint: Array, intensity: Array | None) -> Array:
    channels = len(profiles)
    lines = decompose(smoothed(stack.model, stack.beam / 3), profiles, SIGNIFICANT / stack.beam_area)
    amplitudes = np.sqrt(np.mean(lines**2, axis=0))
    amplitudes[channels:] = np.maximum(amplitudes[channels:], faint)
    own = 1 - _BRIGHT / np.maximum(stack.brightness * np.sqrt(stack.weight), _BRIGHT)
    if channels > 1:
        own = np.maximum(own, _sharp(stack, profiles, lines))
    if intensity is None:
        own, priors = np.maximum(own, _pointlike(stack)), iter([_emission_prior(stack)])
    else:
        own, priors = np.maximum(own, _unguided(stack, intensity)), _fraction_priors(stack, profiles, intensity)
    own = np.where(stack.allowed, own, 1).astype(np.float32)
    for prior in priors:
        sky = fit_field(stack, prior, profiles, amplitudes, own)
        sky = tempered(stack, sky, own) if intensity is None else sky
        rise, is_flat = stack.judge(sky)[1], _looks_like_noise(stack, sky)
        if rise.sum() < _CHANCE + stack.fitted_noise.sum() / 2 and is_flat.all():
            break
    return np.where((_accepted(stack, rise) & is_flat)[..., None, None], sky, stack.model)


def _looks_like_noise(stack: Stack, sky: Array) -> Array:
    """Which planes' residuals `sky` leaves about as flat as before. Chi-squared alone can hide a few bad baselines."""
    before, after = (np.abs(each) * stack.allowed for each in (stack.residual, stack.judge(sky)[0]))
    noise = np.maximum(stack.weight[..., 0, 0], 1e-12) ** -0.5
    old, new = (
        np.sqrt((each**2).sum(axis=(2, 3)) / stack.allowed.sum(axis=(2, 3)).clip(1)) for each in (before, after)
    )
    is_low = after.max(axis=(2, 3)) <= np.maximum(before.max(axis=(2, 3)) + noise, _PEAK * noise)
    return np.asarray(is_low & (new <= _RISE * np.maximum(old, noise)))


def _accepted(stack: Stack, rise: Array) -> Array:
    """Which planes take the joint model, given how much it raises the chi-squared of each.

    An empty channel is filled if its own data favour the emission, or allow it while those on both sides favour it.
    The whole line must be significant.
    """
    is_empty = (stack.fitted_noise == 0) & (rise.shape[1] > 1)
    saved = np.where(is_empty, -rise, _CHANCE)
    below, above = (ndimage.correlate1d(saved, side, mode="mirror") for side in (_BESIDE, _BESIDE[::-1]))
    is_inside = (np.minimum(below, above) > _TO_FILL) & (ndimage.uniform_filter1d(saved, 3, mode="mirror") > 0)
    to_fill = np.where(is_inside, -_TO_FILL, _TO_FILL)
    accepted = rise < np.where(is_empty, -to_fill, _CHANCE + 2 * stack.fitted_noise)
    lines, count = ndimage.label(accepted | ~is_empty, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    evidence = np.bincount(lines.ravel(), saved.ravel(), count + 1)
    return np.asarray(accepted & (evidence[lines] >= _CHANCE))


def _sharp(stack: Stack, profiles: Array, lines: Array) -> Array:
    """Near 1 where a channel differs from its neighbours: a maser, a narrow absorption line or the edge of one."""
    channels = len(profiles)
    alone = smoothed(np.abs(lines[:, :channels]), stack.beam)
    shared = smoothed(np.abs(mixed(profiles[:, channels:], lines[:, channels:])), stack.beam) + 1 / stack.beam_area
    return widened(np.interp(alone / shared, _SHARP, (0, 1)), stack.beam)


def _pointlike(stack: Stack) -> Array:
    """Near 1 around a point, which a Gaussian describes better than a field can."""
    fine, coarse = (smoothed(np.abs(stack.model), share * stack.beam) for share in (0.3, 1))
    ratio = fine / (coarse + 0.1 / stack.beam_area)
    return widened(np.interp(ratio, _POINTLIKE, (0, 1)), stack.beam)


def _unguided(stack: Stack, intensity: Array) -> Array:
    """Near 1 where there is more polarised flux than I shows, so that I must be resolved out."""
    polarised = smoothed(np.sqrt((stack.model**2).sum(axis=0, keepdims=True)), stack.beam)
    ratio = polarised / (smoothed(intensity, stack.beam) + 1 / stack.beam_area)
    return widened(np.interp(ratio, (0.7, 1.2), (0, 1)), stack.beam)


def _emission_prior(stack: Stack) -> FieldPrior:
    def envelope(amplitudes: Array) -> Array:
        return np.asarray(_SCATTER * smoothed(amplitudes, _DETAIL * stack.beam) ** _GROWTH)

    return FieldPrior(*_EMISSION, 5, envelope)


def _fraction_priors(stack: Stack, profiles: Array, intensity: Array) -> Iterator[FieldPrior]:
    """The sky is I times a smooth fraction, whose typical size is that of the region or else of the whole source."""
    region = smoothed(intensity, _REGION * stack.beam)
    texture = intensity / (region + 1e-6 * region.max() + 1e-30)
    spread = mixed(profiles.T, region[None])[0]
    spread /= spread.sum(axis=(1, 2), keepdims=True) + 1e-30

    def envelope(amplitudes: Array) -> Array:
        overall = amplitudes.sum(axis=(1, 2), keepdims=True) * spread
        return np.asarray(np.maximum(smoothed(amplitudes, _REGION * stack.beam), overall))

    return (FieldPrior(*each, 3, envelope, texture, gives_way=each == _FRACTIONS[-1]) for each in _FRACTIONS)

"""What a stack's planes share, and what each keeps for itself.

Whether a sky is as rough as the shared field assumes, or as simple as the planes' own Gaussians draw it.

What the Gaussians miss of a rough sky is the same in neighbouring channels, so it makes their residuals alike. If
those are independent, the field's extra detail is noise, and the planes' own shapes are better once their scatter
from channel to channel is averaged out.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import ndimage

from casa_dobclean.core.arrays import Array
from casa_dobclean.core.problem import Ending, Plane, Settings, State, Step, image_noise, robust_rms
from casa_dobclean.deconvolve.joint.shared_field import FieldPrior, decompose, fit_field, line_profiles, mixed, widened
from casa_dobclean.deconvolve.joint.stack import (
    SIGNIFICANT,
    Stack,
    boxes_around,
    channels_per_measurement,
    seen_share,
    smoothed,
)
from casa_dobclean.deconvolve.noise import OVERSTATED
from casa_dobclean.dobclean.dictionary import longest_baseline

_SIZES = (0.6, 2.5)  # of the sources looked for, in beams
_DETECTED = 5.5  # σ. More than a plane's 5, since each place is tried with many profiles.
_ADJOINING = 3.0  # σ, for what touches a detection or the model

Label = tuple[str, int]  # a plane's Stokes parameter and channel
Posed = tuple[Plane, Settings, State]

FEWEST_CHANNELS = 4  # fewer hold no line wide enough to share
_LINEAR, _POLARISED = ("Q", "U"), ("Q", "U", "V")
_WINGS = 1e-3  # of a model's peak: a component centred on the mask reaches this far beyond it


def faint_emission(stack: Stack, profiles: Array) -> Array:
    """(profile, x, y): about how bright a pixel each profile finds in the residual; zero where it finds nothing."""
    found = np.zeros((profiles.shape[1], *stack.model.shape[2:]), np.float32)
    for stokes, weight in enumerate(stack.weight[..., 0]):
        depth = np.maximum((weight * profiles**2).sum(axis=0), 1e-12)
        matched = (weight * profiles / depth).T
        means = mixed(matched, stack.residual[stokes, None])[0]
        known = np.abs(mixed(matched, stack.model[stokes, None])[0]) * stack.beam_area * depth[:, None, None] ** 0.5 > 1
        allowed = mixed(profiles.T, stack.allowed[stokes, None].astype(np.float32))[0] > 0.5
        for sigma in np.array(_SIZES) * stack.beam:
            seen = seen_share(stack.psf, sigma)
            for index in range(len(found) if seen > 0 else 0):
                image = np.abs(smoothed(means[index], sigma))
                noise = max(image_noise(image, means[index] != 0), (seen / depth[index]) ** 0.5)
                believed = _believed(image * allowed[index] / noise, known[index])
                np.maximum(found[index], believed * image / (2 * np.pi * sigma**2 * seen), out=found[index])
    return found


def _believed(significance: Array, known: Array) -> Array:
    labels, count = ndimage.label(significance > _ADJOINING)
    chosen = np.zeros(count + 1, bool)
    chosen[labels[known | (significance > _DETECTED)]] = True
    chosen[0] = False
    return np.asarray(chosen[labels])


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
_STEPS, _WORK = (20, 300), 1e7  # of conjugate gradients, and those times the pixels: a bright source needs many
_MOST_POLARISED = 0.5  # the rms of the fraction in Q or U: synchrotron emission is at most about 70% polarised
_LEAKAGE = 0.15  # of the dirty image of I: the most that uncorrected stations leave in Q and U
_LEFT = 0.5  # of the dirty image of Q and U: a model that leaves more has not found the polarisation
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
        size = np.abs(intensity)
        lit |= size.max(axis=0) * np.abs(stack.model).sum() / (size.sum() or 1) * stack.beam_area > 0.03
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
        return _first_that_fits(
            stack, [_emission_prior(stack)], profiles, amplitudes, np.maximum(own, _pointlike(stack))
        )[0]
    # All of the polarisation lies on I, unless only what the planes found by themselves fits.
    priors = list(_fraction_priors(stack, profiles, intensity))
    sharp = _sharp(stack, profiles, lines) if channels > 1 else np.zeros_like(own)
    sky, fits = _first_that_fits(stack, priors, profiles, amplitudes, sharp)
    if fits:
        return sky
    if (leaky := _with_leakage(stack, priors[1], profiles, amplitudes, sharp, intensity)) is not None:
        return leaky
    priors[-1] = dataclasses.replace(priors[-1], gives_way=True)
    own = np.maximum(own, _unguided(stack, np.abs(intensity)))
    return _first_that_fits(stack, priors, profiles, amplitudes, own)[0]


def _first_that_fits(
    stack: Stack, priors: list[FieldPrior], profiles: Array, amplitudes: Array, own: Array
) -> tuple[Array, bool]:
    """The new models, and whether they fit as well as the planes' own. If none does, the last, where it is accepted."""
    own = np.where(stack.allowed, own, 1).astype(np.float32)
    for prior in priors:
        sky = fit_field(stack, prior, profiles, amplitudes, own)
        sky = tempered(stack, sky, own) if np.isscalar(prior.texture) else sky
        rise, is_flat = stack.judge(sky)[1], _looks_like_noise(stack, sky)
        if fits := bool(rise.sum() < _CHANCE + stack.fitted_noise.sum() / 2 and is_flat.all()):
            break
    return np.where((_accepted(stack, rise) & is_flat)[..., None, None], sky, stack.model), fits


def _with_leakage(
    stack: Stack, prior: FieldPrior, profiles: Array, amplitudes: Array, own: Array, intensity: Array
) -> Array | None:
    """The polarisation on I, if what that leaves is no source, and no more than the stations' leakage can make.

    A plane that is fitted by itself takes such errors for emission all over the field.
    """
    own, most = np.where(stack.allowed, own, 1).astype(np.float32), _LEAKAGE * float(stack.blur(intensity).std())
    errors, polarised = most / 30, (stack.residual + stack.blur(stack.model))[stack.allowed]
    for _ in range(3):  # from below: errors that are set too high would take in the source's own polarisation
        noisier = dataclasses.replace(stack, weight=stack.weight / (1 + stack.weight * np.float32(errors) ** 2))
        sky = fit_field(noisier, prior, profiles, amplitudes, own)
        left = stack.judge(sky)[0][stack.allowed]
        errors = min(robust_rms(left), most)
    is_errors = errors < min(most, _LEFT * robust_rms(polarised)) and np.abs(left).max() < _PEAK * errors
    return sky if is_errors else None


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
    region = smoothed(np.abs(intensity), _REGION * stack.beam)
    texture = intensity / (region + 1e-6 * region.max() + 1e-30)
    spread = mixed(profiles.T, region[None])[0]
    spread /= spread.sum(axis=(1, 2), keepdims=True) + 1e-30

    def envelope(amplitudes: Array) -> Array:
        overall = amplitudes.sum(axis=(1, 2), keepdims=True) * spread
        return np.asarray(np.clip(smoothed(amplitudes, _REGION * stack.beam), overall, _MOST_POLARISED * region.max(0)))

    steps = int(np.clip(_WORK / stack.model.size, *_STEPS))
    return (FieldPrior(*each, 3, envelope, texture, steps, gives_way=False) for each in _FRACTIONS)


def fit_together(posed: Mapping[Label, Posed]) -> dict[Label, Step]:
    """Steps for the planes that gain from the others. Each must have converged; channels may be missing."""
    names = list(dict.fromkeys(name for name, _ in posed))
    channels = range(min(channel for _, channel in posed), max(channel for _, channel in posed) + 1)
    linear = tuple(name for name in names if name in _LINEAR)
    groups = [(name,) for name in sorted(names, key="I".__ne__) if name not in linear] + [linear] * bool(linear)
    runs = [channels] if len(channels) >= FEWEST_CHANNELS else [range(each, each + 1) for each in channels]
    steps: dict[Label, Step] = {}
    for run in runs:
        for group in groups:
            is_guided = group[0] in _POLARISED and "I" in names
            if is_guided or len(run) > 1:
                labels = [[(name, channel) for channel in run] for name in group]
                steps |= _fit_group(posed, labels, _intensity(posed, steps, run) if is_guided else None)
    return steps


def _intensity(posed: Mapping[Label, Posed], steps: Mapping[Label, Step], run: range) -> Array:
    cube = np.zeros((len(run), *next(iter(posed.values()))[0].model.shape), np.float32)
    for place, channel in enumerate(run):
        if (label := ("I", channel)) in posed:
            cube[place] = steps[label].model if label in steps else posed[label][0].model
    return cube


def _fit_group(
    posed: Mapping[Label, Posed], labels: Sequence[Sequence[Label]], intensity: Array | None
) -> dict[Label, Step]:
    labelled = {(s, c): label for s, row in enumerate(labels) for c, label in enumerate(row) if label in posed}
    planes = {place: posed[label][0] for place, label in labelled.items()}
    noises = {place: noise for place, plane in planes.items() if (noise := _noise(plane))}
    if not noises:
        return {}
    unit = float(np.median(list(noises.values())))
    stack = _stack(planes, noises, unit, (len(labels), len(labels[0])))
    models = fit_stack(stack, None if intensity is None else intensity / np.float32(unit))
    steps, rise = {}, stack.judge(models)[1] if intensity is not None else np.zeros(models.shape[:2])
    for place, noise in noises.items():
        if not np.array_equal(models[place], stack.model[place]):
            plane, settings, state = posed[labelled[place]]
            model = plane.model + unit * (models[place] - stack.model[place])
            model = np.maximum(model, np.minimum(plane.model, 0)) if settings.positive else model
            state = dataclasses.replace(state, model_flux=float(np.abs(model).sum()), has_pixels=True)
            given_up = (stack.fitted_noise[place] + max(rise[place], 0)) * noise**2
            steps[labelled[place]] = Step(model, state, True, Ending.CONVERGED, 0, noise, (), given_up)
    return steps


def _noise(plane: Plane) -> float:
    """A model of few data takes up so much of their noise that its residual may lie well below it."""
    scatter = image_noise(plane.residual, plane.valid)
    return float(np.clip(plane.thermal_noise, scatter, OVERSTATED * scatter))


def _stack(
    planes: Mapping[tuple[int, int], Plane],
    noises: Mapping[tuple[int, int], float],
    unit: float,
    counts: tuple[int, int],
) -> Stack:
    first = next(iter(planes.values()))
    shape = (*counts, *first.model.shape)
    model, residual, allowed = np.zeros(shape, np.float32), np.zeros(shape, np.float32), np.zeros(shape, bool)
    weight, psfs = np.zeros((*counts, 1, 1), np.float32), [first.psf] * counts[1]
    for place, noise in noises.items():
        plane = planes[place]
        model[place], residual[place] = plane.model / unit, plane.residual / unit
        allowed[place] = plane.valid & (plane.mask | (np.abs(plane.model) > _WINGS * np.abs(plane.model).max()))
        weight[place], psfs[place[1]] = (unit / noise) ** 2, plane.psf
    varying = {place: planes[place].hessian for place in noises if not planes[place].hessian.is_convolution}
    longest = max(longest_baseline(plane.uv) for plane in planes.values())
    return Stack(model, residual, allowed, weight, psfs, longest, varying)

"""Linear polarisation: its intensity, fraction and angle in the sharp beam, and its rotation measure."""

from __future__ import annotations

import numpy as np

from casa_dobclean.casa import restore
from casa_dobclean.casa.images import Images
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.beam import Beam
from casa_dobclean.core.names import POLARISATION, ROTATION, SHARP_ERROR
from casa_dobclean.core.problem import image_noise
from casa_dobclean.core.units import LIGHT_SPEED
from casa_dobclean.imaging.restoring import model_terms, principal_residuals, ratio, spectral_hessian
from casa_dobclean.imaging.result import Result
from casa_dobclean.imaging.sharp import is_bright
from casa_dobclean.imaging.uncertainty import SIGNIFICANT, flux_scale_error

INTENSITY, FRACTION, ANGLE = POLARISATION
LABELS = {INTENSITY: ("Plinear", "Jy/beam"), FRACTION: ("PFlinear", ""), ANGLE: ("Pangle", "deg")}  # CASA's, and units

NARROWEST_BAND = 0.003  # rms, over the frequency: 1% from end to end. A narrower one holds a line, not a continuum
DETECTED = 6.0  # times the noise of the whole band: each pixel is tried at many rotation measures
MOST_TURN = 0.5  # radians rms of Q + iU over the band, up to which its first two Taylor terms are right to 5%
TRIAL_STEP, MOST_TRIALS = 0.05, 2**13  # radians rms of Q + iU over the band, between trial rotation measures
BATCH = 2**21  # pixels times trials


def write_polarisation(result: Result) -> None:
    """Of the first Taylor term. The fraction needs Stokes I, and the errors .sharp.error."""
    grid = result.job.grid
    if not (result.sharp and {"Q", "U"} <= set(grid.stokes)):
        return
    with result.job.images() as images:
        endings = ["", ".error"][: 1 + images.exists(SHARP_ERROR)]
        names = [name for name in POLARISATION if name != FRACTION or "I" in grid.stokes]
        for suffix, name in ((name + ending, name) for name in names for ending in endings):
            images.create_one_stokes(suffix, ".psf", *LABELS[name])
            images.set_beams(suffix, result.sharp.beam)
        for channel in range(len(grid.frequencies)):
            for name, (*planes, shown) in _measure(result, images, channel).items():
                for ending, plane in zip(endings, planes, strict=False):
                    images.write(name + ending, (0, channel), plane)
                    images.write_mask(name + ending, (0, channel), shown)
        _write_rotation(result, images)


def _measure(result: Result, images: Images, channel: int) -> dict[str, tuple[Array, Array, Array]]:
    """For each product: its values, their errors, and where they are shown."""
    assert result.sharp
    stokes, scale = result.job.grid.stokes, flux_scale_error(result)

    def read(name: str) -> tuple[Array, Array]:
        """With the variance that does not come from the flux scale, which no ratio feels."""
        index = stokes.index(name), channel
        value = images.read(".sharp", index)
        error = images.read(SHARP_ERROR, index) if images.exists(SHARP_ERROR) else 0 * value
        return value, (error**2 - (scale * value) ** 2).clip(0)

    (q, q_variance), (u, u_variance), index = read("Q"), read("U"), (stokes.index("Q"), channel)
    linear, seen, turn = np.hypot(q, u), images.unmasked(".sharp", index), np.arctan2(u, q)
    along = np.sqrt(q_variance * np.cos(turn) ** 2 + u_variance * np.sin(turn) ** 2)
    across = np.sqrt(q_variance * np.sin(turn) ** 2 + u_variance * np.cos(turn) ** 2)
    shown = seen & is_bright(result, images, index, linear, SIGNIFICANT)
    products = {
        INTENSITY: (linear, np.hypot(along, scale * linear), seen),
        ANGLE: (shown * np.degrees(turn / 2), np.degrees(ratio(across, linear, shown) / 2).clip(max=90), shown),
    }
    if "I" in stokes:
        total, variance = read("I")
        shown = shown & is_bright(result, images, (stokes.index("I"), channel), total, SIGNIFICANT)
        fraction = ratio(linear, total, shown)
        products[FRACTION] = fraction, ratio(np.hypot(along, fraction * np.sqrt(variance)), total, shown), shown
    return products


def _write_rotation(result: Result, images: Images) -> None:
    """From restored planes, as .alpha is: those of .sharp share their noise across the band, and hide it."""
    job, beam = result.job, restore.common_beam(images)
    found = _from_terms(result, images) if job.terms > 1 else _from_channels(result, images, beam)
    if found is None:
        return
    *planes, shown = found
    for suffix, plane in zip(ROTATION, planes, strict=True):
        images.create_one_stokes(suffix, ".psf", "Pangle", "rad/m2", slice(1))
        images.set_beams(suffix, beam)
        images.write(suffix, (0, 0), np.where(shown, plane, 0))
        images.write_mask(suffix, (0, 0), shown)


def _from_terms(result: Result, images: Images) -> tuple[Array, Array, Array] | None:
    """With x = ν / ν₀ - 1, Q + iU turns by -4 RM λ₀² x near ν₀. Returns values, errors, and where they are shown."""
    job, places = result.job, [(result.job.grid.stokes.index(name), 0) for name in "QU"]
    hessian, beam = spectral_hessian(job, places[0]), images.beam(places[0])
    width = np.sqrt(max(hessian[1, 1] - hessian[0, 1] ** 2, 0))
    if width < NARROWEST_BAND:
        return None
    left = np.array([principal_residuals(job, index)[:2] for index in places])
    kernel, seen = beam.covariance(job.grid.cell), images.unmasked(".residual", places[0])
    q, u = left + [[restore.convolved(term, kernel) for term in model_terms(images, index)] for index in places]
    (linear, slope), covariance = q + 1j * u, np.linalg.pinv(hessian, rcond=1e-12)
    noise = float(np.mean([image_noise(own[0], seen) for own in left]))
    shown = seen & (abs(linear) > DETECTED * noise)
    change = ratio(slope, linear, shown)
    variance = covariance[1, 1] - 2 * change.real * covariance[0, 1] + abs(change) ** 2 * covariance[0, 0]
    error = ratio(noise * np.sqrt(variance / covariance[0, 0]), abs(linear), shown)
    turn = 4 * (LIGHT_SPEED / job.grid.frequencies[0]) ** 2
    return -change.imag / turn, error / turn, shown & (abs(change.imag) * width < MOST_TURN)


def _from_channels(result: Result, images: Images, beam: Beam) -> tuple[Array, Array, Array] | None:
    """The same from a cube, wherever the model holds emission."""
    grid, places = result.job.grid, [result.job.grid.stokes.index(name) for name in "QU"]
    channels = [channel for stokes, channel in result.live if stokes == places[0]]
    if len(channels) < 2 or grid.frequencies[channels].std() < NARROWEST_BAND * grid.frequencies[channels].mean():
        return None
    kernel, beams = beam.covariance(grid.cell), images.beams()
    emission = restore.convolved(np.asarray(sum(abs(images.read(".model", index)) for index in result.live)), kernel)
    lit = emission > np.sqrt(len(channels)) * np.median([result.planes[places[0], each].rms for each in channels])
    lit &= images.unmasked(".residual", (places[0], channels[0]))
    linear, noises = np.zeros((len(channels), lit.sum()), np.complex64), np.zeros(len(channels))
    for number, channel in enumerate(channels):
        for part, index in ((1, (places[0], channel)), (1j, (places[1], channel))):
            model = images.read(".model", index)
            left = restore.restored(0 * model, images.read(".residual", index), beams[index], beam, grid.cell)
            linear[number] += part * (left + restore.convolved(model, kernel))[lit]
            noises[number] += image_noise(left, images.unmasked(".residual", index)) / 2
    planes = np.zeros((3, *grid.shape))
    if lit.any() and noises.all():
        planes[:, lit] = faraday_peak(linear, (LIGHT_SPEED / grid.frequencies[channels]) ** 2, noises)
    return planes[0], planes[1], planes[2] > DETECTED


def faraday_peak(linear: Array, squares: Array, noises: Array) -> Array:
    """RM synthesis of Q + iU [channel, pixel] at wavelengths² `squares`: the peak's place, its error and its SNR.

    Other peaks that fit nearly as well add to the error, so it holds any doubt about whole turns of the angle.
    """
    total = np.sum(noises**-2.0)
    weights = noises**-2.0 / total
    offsets = 2 * (squares - weights @ squares)
    width = np.sqrt(weights @ offsets**2)
    # Beyond this, the angle turns by over 90° from one channel to the next.
    count = min(int(np.pi / np.median(np.diff(np.sort(offsets))) * width / TRIAL_STEP), MOST_TRIALS // 2)
    trials = np.arange(-count, count + 1) * TRIAL_STEP / width
    synthesis, found = weights * np.exp(-1j * np.outer(trials, offsets)), []
    for part in np.array_split(linear, linear.shape[1] * len(trials) // BATCH + 1, axis=1):
        power = abs(synthesis @ part) ** 2 * total
        nearest = trials[power.argmax(axis=0)]
        turned = weights[:, None] * np.exp(-1j * np.outer(offsets, nearest)) * part
        measure = nearest + (offsets @ turned / turned.sum(axis=0)).imag / width**2  # Newton's step
        peak = power.max(axis=0)
        chances = np.exp((power - peak) / 2)
        rivals = np.sum(chances * (trials[:, None] - nearest) ** 2, axis=0) / chances.sum(axis=0)
        found.append([measure, np.sqrt(np.maximum(1 / (peak * width**2), rivals)), np.sqrt(peak)])
    return np.hstack(found)

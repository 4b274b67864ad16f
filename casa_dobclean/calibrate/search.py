"""The sky and the gains of uncalibrated data, found together from several starts and weighed by their evidence.

Lengths are in fringes: 1 / the longest baseline on which the source is still clearly seen.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, optimize

from casa_dobclean.calibrate import stations
from casa_dobclean.calibrate.likelihood import Estimate, Likelihood, descend
from casa_dobclean.calibrate.starting_model import LogNormalField, StartingModel
from casa_dobclean.calibrate.tracks import condensed, intervals_of, site_limit, thinned
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.visibilities import Visibilities

STEP = 0.25  # of the finest fringe, which is the unit of length here
LONGEST = 1.4  # the uv distance, in 1 / fringes, to which a sky is fitted
MOST_REACH = 100.0  # fringes; a map of 800 × 800 pixels
RESOLUTION = 0.25  # σ of the blur at which skies are compared: a little finer than a restoring beam


def brightest(tracks: Visibilities, values: Array, reach: float) -> tuple[float, Array]:
    """The highest Re Σ value × exp(-2πi (u east + v north)) within `reach` of the centre, and its (east, north)."""
    steps = int(min(reach, MOST_REACH) / STEP)
    axis = np.arange(-steps, steps + 1) * STEP
    east, north = (np.exp(-2j * np.pi * np.outer(axis, u)).astype(np.complex64) for u in (tracks.u, tracks.v))
    summed = ((east * values.astype(np.complex64)) @ north.T).real
    start = axis[list(np.unravel_index(summed.argmax(), summed.shape))]

    def depth(place: Array) -> float:
        return -float((values @ np.exp(-2j * np.pi * (tracks.u * place[0] + tracks.v * place[1]))).real)

    options = {"initial_simplex": start + STEP / 2 * np.eye(3, 2), "xatol": 1e-3, "fatol": np.inf}
    best = optimize.minimize(depth, start, method="Nelder-Mead", options=options)
    return -float(best.fun), best.x


def difference(one: StartingModel, other: StartingModel) -> float:
    """The rms difference of two skies over their own rms, at the array's resolution and the best shift and scale."""
    first, second = (_blurred(sky, _extent(one, other))[0] for sky in (one, other))
    match = fft.ifft2(first * second.conj(), norm="forward").real.max()
    return float(np.sqrt(max(1 - (match / np.linalg.norm(first) / np.linalg.norm(second)) ** 2, 0)))


def middle(sky: StartingModel) -> Array:
    """(east, north) of the centroid of the squared brightness: a jet's core, or between the two parts of a double."""
    transform, axis = _blurred(sky, _extent(sky))
    squares = fft.fft2(transform).real ** 2
    return np.array([squares.sum(axis=1) @ axis, squares.sum(axis=0) @ axis]) / squares.sum()


def on_grid(sky: StartingModel, shape: tuple[int, int], cell: Array, shift: Array) -> Array:
    """Jy/pixel [x, y] of the sky moved by `shift` (east, north). A step in x or y is `cell` to the east or north.

    Its visibilities are the sky's wherever they were fitted. Beyond, they fade, so that the glow's lattice does not
    show and a point rings only nearby.
    """
    waves = [fft.fftfreq(side) for side in shape]
    u, v = (wave / step for wave, step in zip(waves, cell, strict=True))
    east, north = (
        _fading(abs(wave), 0.35, 0.5) * np.exp(2j * np.pi * along * move)
        for wave, along, move in zip(waves, (u, v), shift, strict=True)
    )
    transform = sky.transform(u, v) * np.outer(east, north) * _fading(np.hypot(u[:, None], v), LONGEST, 1.5 * LONGEST)
    return fft.fftshift(fft.fft2(transform, norm="forward").real)


def _fading(values: Array, start: float, end: float) -> Array:
    return np.cos(np.pi / 2 * ((values - start) / (end - start)).clip(0, 1)) ** 2


def _extent(*skies: StartingModel) -> float:
    return max(max(sky.glow.axis[-1], abs(sky.knots[:, 1:3]).max(initial=0) + 2) for sky in skies)


def _blurred(sky: StartingModel, reach: float) -> tuple[Array, Array]:
    """The transform of the blurred sky in the FFT's order, and the positions of its map's pixels."""
    step = STEP / 2 if reach < 30 else STEP
    side = fft.next_fast_len(int(2.5 * reach / step))
    u = fft.fftfreq(side, step)
    taper = np.exp(-2 * (np.pi * RESOLUTION * u) ** 2)
    return sky.transform(u, u) * np.outer(taper, taper), fft.fftfreq(side) * side * step


PIXELS, CELL = 30, 0.2  # a start then takes a second, and five pixels to a fringe can draw a point anywhere
MORE_PIXELS = 44  # for a sky that the starts cannot draw; a step costs four times as much
POINTS, MORE_POINTS = 900, 2000  # several times the parameters
DETECTED = 2.0  # the rms signal-to-noise ratio of the averaged points, below which there is nothing to fit
SEEN = 0.05  # of the brightest amplitude: fainter baselines do not set the resolution
FIRST_SPREAD = 0.2  # of the gains' amplitudes, until the data tell
LEAST_SPREAD = 0.1  # as usual for VLBI: real errors drift, so their scatter about a free sky understates them
BIASES = (0.02, 0.1)  # of the stations' amplitudes: as good as none, and as usual
FLOORS = (0.3, 0.1, 0.04, 0.02)  # a high floor smooths the cost, so a start finds the outline before the detail
LOWEST_FLOOR = 0.005
# Each start's envelope and reach. They run from a barely resolved source, through one that fills the pixels, to a jet.
STARTS = ((0.3, 0), (0.45, 0), (0.45, 0), (0.6, 0), (0.6, 0), (0.8, 0), (0.8, 4.5), (0.8, 7), (0.8, 11), (0.8, 18))
FURTHER_STARTS = 4  # with the envelope and reach that did best
AGREEING = 3  # starts that end on the best fit, after which no more are tried
HOPELESS = 50.0  # in -2 ln(evidence): once a wide start is so far behind a good fit, no wider one is tried
POOR = 1.5  # a misfit above which something is missing from the sky
MOST_KNOTS = 10
KNOT_EVIDENCE = 40.0  # in -2 ln(evidence); the best of a million places gains 28 by chance
EQUALLY_GOOD = 10.0  # the same: Laplace's approximation is no better than that
WORTH_A_CHANGE = 5.0  # the same, for a change to the glow's prior
UNSEEN = 0.15  # ln(flux / the brightest amplitude) that counts as 1σ against a sky
DIFFERENT = 0.35  # an rms difference at the array's resolution that shows at a glance
MOST_RIVALS = 4
FEWEST_MEASURED = 25  # numbers about the sky; with fewer, the evidence prefers a small sky only for being small
SITE_EXCESS = 1.25  # baselines within sites that see more than so many times the image's flux see something else
# For so many stations at a time, the mean cosine of the phase errors that no wrong position reaches by chance.
COHERENT = ((6, 10), (0.97, 0.5))


@dataclass(frozen=True, eq=False)
class JointFit:
    sky: StartingModel
    fringe: float  # radians: the sky's unit of length
    shift: Array  # (east, north) in fringes, which puts the sky in its place
    has_position: bool  # whether the phases as given fixed that place
    floor: float  # the share of the signal that neither the sky nor the gains explain
    rival: float  # how far the most different sky that fits as well differs, as `difference`
    site_limit: float  # wavelengths; if not 0, shorter baselines see flux that the sky lacks
    site_flux: float  # Jy, all that they see

    @property
    def is_decided(self) -> bool:
        return self.rival < DIFFERENT

    def image(self, shape: tuple[int, int], cell: Array) -> Array:
        """Jy/pixel [x, y], centred on pixel shape // 2. A step in x or y is `cell` radians to the east or north."""
        return on_grid(self.sky, shape, np.asarray(cell) / self.fringe, self.shift)


def fit_jointly(tracks: Visibilities, field: float, seed: int = 0) -> JointFit | None:
    """The likeliest sky within `field` radians of the phase centre, whatever the stations' phases.

    None if the amplitudes do not stand above the noise, or if no three stations observe together.
    """
    limit, tracks = site_limit(tracks.distance), condensed(tracks, 4 * MORE_POINTS)
    if not _can_be_fitted(tracks.take(tracks.distance > limit)):
        return None
    tracks, fringe = _in_fringes(tracks, limit)
    likelihood = Likelihood(thinned(tracks, POINTS), FIRST_SPREAD, site_limit=limit * fringe)
    reach = field / fringe
    best, rival = _judged(_starts(likelihood, reach, seed))
    best = _finished(_tuned(best, reach), thinned(tracks, MORE_POINTS))
    place = _place(best, limit * fringe, reach)
    return JointFit(
        sky=best.sky,
        fringe=fringe,
        shift=-middle(best.sky) if place is None else place,
        has_position=place is not None,
        floor=best.likelihood.floor * max(best.misfit, 1) ** 0.5,
        rival=rival,
        site_limit=best.likelihood.site_limit / fringe,
        site_flux=best.likelihood.site_flux,
    )


def _can_be_fitted(tracks: Visibilities) -> bool:
    if not len(tracks) or np.mean(tracks.weight * abs(tracks.vis) ** 2) < 2 + DETECTED**2:
        return False
    links = intervals_of(tracks, 0).matrices(tracks.weight)
    return bool((links.any(axis=2) & ~stations.unclosed(links)).any())


def _place(fit: Estimate, limit: float, reach: float) -> Array | None:
    """The shift at which the sky has the phases as given, on the weak baselines as on the strong; None if none has."""
    tracks = fit.likelihood.tracks
    weight = np.minimum(tracks.weight * abs(fit.model) ** 2, stations.SURE) * (tracks.distance > limit)
    errors = np.angle(tracks.vis * fit.model.conj())
    match, place = brightest(tracks, weight * np.exp(1j * errors), reach)
    together = intervals_of(tracks, 0).matrices(weight).any(axis=2).sum(axis=1).mean()
    return place if match > np.interp(together, *COHERENT) * (weight @ np.cos(errors - np.angle(fit.gains))) else None


def _doubt(fit: Estimate) -> float:
    """-2 ln(evidence), with priors on the envelope's size and on flux that no baseline sees.

    On a wide, unseen pedestal any image is positive, and then a few stations fit almost anything.
    """
    seen = np.percentile(abs(fit.likelihood.tracks.vis[~fit.likelihood.on_site]), 99)
    return fit.surprise + float(max(np.log(fit.sky.flux / seen), 0) / UNSEEN) ** 2 + (fit.sky.glow.size / CELL) ** 2


def _in_fringes(tracks: Visibilities, limit: float) -> tuple[Visibilities, float]:
    """Without the baselines that are too long for the pixels, and the length of a fringe in radians."""
    between = tracks.take(tracks.distance > limit)
    amplitude = abs(between.vis)
    longest = float(np.percentile(between.distance[amplitude >= SEEN * np.percentile(amplitude, 99)], 99))
    tracks = tracks.take(tracks.distance < LONGEST * longest)
    return dataclasses.replace(tracks, u=tracks.u / longest, v=tracks.v / longest), 1 / longest


def _starts(likelihood: Likelihood, reach: float, seed: int) -> list[Estimate]:
    flux = 1.1 * float(np.percentile(abs(likelihood.tracks.vis[~likelihood.on_site]), 99))
    seeds = iter(np.random.default_rng(seed).integers(2**31, size=100).tolist())

    def start(size: float, extent: float, knots: bool = False) -> Estimate:
        sky = StartingModel(LogNormalField.drawn(next(seeds), PIXELS, CELL, max(extent, PIXELS * CELL / 2), flux, size))
        fit = likelihood.but(floor=FLOORS[0]).at(sky)
        for floor in FLOORS:
            fit = likelihood.but(floor=floor).at(fit.sky, fit)
            fit = _with_knots(fit, reach) if knots else descend(fit, 20, enough=1)
        return fit

    fits: list[Estimate] = []
    for size, extent in (each for each in STARTS if each[1] < 1.5 * reach):
        fits.append(start(size, extent))
        best = min(fits, key=_doubt)
        if size == STARTS[-1][0] and best.misfit < POOR and _doubt(fits[-1]) > _doubt(best) + HOPELESS:
            break
    for _ in range(FURTHER_STARTS):
        if sum(_doubt(fit) < _doubt(best) + 1 for fit in fits) >= AGREEING:
            break
        fits.append(start(best.sky.glow.size, best.sky.glow.reach))
        best = min(fits, key=_doubt)
    if best.misfit > POOR:
        fits += [_with_knots(best, reach), start(*STARTS[0], knots=True)]
    return fits


def _judged(starts: list[Estimate]) -> tuple[Estimate, float]:
    """The best of the starts and its mirror image, once the gains' prior is known, and how far its equals differ."""
    starts = sorted(starts, key=_doubt)
    first = _with_gain_prior(starts[0])
    skies = [starts[0].sky]
    for sky in (first.sky.mirrored(), *(fit.sky for fit in starts[1:])):
        if len(skies) <= MOST_RIVALS and all(difference(sky, each) > DIFFERENT / 2 for each in skies):
            skies.append(sky)
    fits = [descend(first.likelihood.at(sky, first), 15, enough=1) for sky in (first.sky, *skies[1:])]
    best, *rivals = sorted(fits, key=_doubt)
    equals = [fit for fit in rivals if _doubt(fit) < _doubt(best) + EQUALLY_GOOD * max(best.misfit, 1)]
    # The prior's widths are guesses, and each measured number's share of the evidence is in doubt by about 1.
    equals += [fit for fit in starts if _doubt(fit) < _doubt(starts[0]) + starts[0].measured and fit.misfit < POOR]
    if max(fit.measured for fit in starts) < FEWEST_MEASURED:
        equals += [fit for fit in starts if fit.chi2 < starts[0].chi2 + EQUALLY_GOOD]
    return best, max((difference(best.sky, fit.sky) for fit in equals), default=0.0)


def _with_knots(fit: Estimate, reach: float) -> Estimate:
    """Knots at the residual's peaks, while they pay. Gains give a missing knot a mirror image, so both are tried."""
    fit = descend(fit, 10, enough=1)
    while len(fit.sky.knots) < MOST_KNOTS and fit.misfit > POOR:
        likelihood = fit.likelihood
        weight = likelihood.weight * ~likelihood.on_site
        peaks = []
        for width in (0.1, 0.5, 2.0):
            shape = np.exp(-2 * (np.pi * width * likelihood.tracks.distance) ** 2)
            power = weight @ abs(shape * fit.gains) ** 2 + 1e-30
            height, place = brightest(likelihood.tracks, weight * shape * fit.gains.conj() * fit.residual, reach)
            peaks.append((height / power**0.5, height / power, place, width))
        _, flux, place, width = max(peaks, key=lambda peak: peak[0])
        if flux <= 0:
            break
        places = place, 2 * middle(StartingModel(fit.sky.glow)) - place
        trials = [likelihood.at(fit.sky.with_knot(flux, east, north, width), fit) for east, north in places]
        trial = descend(min((descend(each, 3) for each in trials), key=lambda each: each.cost), 7, enough=1)
        if _doubt(trial) > _doubt(fit) - KNOT_EVIDENCE * fit.misfit:
            break
        fit = trial
    return fit


def _tuned(fit: Estimate, reach: float) -> Estimate:
    """With the gains' intervals and spread, the floor, and the glow's prior that have the best evidence."""
    for _ in range(2):
        fit = first = _with_gain_prior(fit)
        for name, factor in (("size", 1.2), ("reach", 1.25), ("scale", 1.5), ("contrast", 1.4), ("cell", 1.2)):
            for change in (1 / factor, factor):
                before = fit
                for _ in range(2):
                    changes = _changed(fit.sky.glow, name, change, reach)
                    trial = descend(fit.likelihood.at(fit.sky.recast(**changes), fit), 6, 1) if changes else fit
                    if _doubt(trial) > _doubt(fit) - WORTH_A_CHANGE:
                        break
                    fit = trial
                if fit is not before:
                    break
        if fit is first:
            break
    return descend(fit, 20)


def _changed(glow: LogNormalField, name: str, factor: float, reach: float) -> dict[str, float]:
    """Nothing if the change would take the glow beyond the field, or its pixels beyond the longest baselines."""
    changes = {name: getattr(glow, name) * factor}
    other = dataclasses.replace(glow, **changes)
    is_idle = name == "reach" and max(other.reach, glow.reach) < 1.01 * glow.pixels * glow.cell / 2
    return {} if is_idle or other.reach > max(1.5 * reach, glow.reach) or other.cell > 1.5 * CELL else changes


def _with_gain_prior(fit: Estimate) -> Estimate:
    def options(now: Likelihood) -> Iterator[dict[str, float]]:
        yield {"phase_seconds": np.inf if now.phase_seconds == 0 else 0.0}
        yield from ({"amplitude_seconds": span} for span in (0.0, 1800.0, np.inf) if span != now.amplitude_seconds)
        yield from ({"floor": max(now.floor * factor, LOWEST_FLOOR)} for factor in (0.5, 0.7, 1.5, 3))

    for changes in options(fit.likelihood):
        trial = fit.likelihood.but(**changes).at(fit.sky, fit)
        if _doubt(trial) < _doubt(fit) - 1:
            fit = trial
    # The levels trade against the sky, so both must move before their prior is judged.
    others = [descend(fit.likelihood.but(bias=bias).at(fit.sky, fit), 5, enough=1) for bias in BIASES]
    fit = min(others, key=_doubt)
    for _ in range(2):
        likelihood = fit.likelihood
        power = likelihood.amplitudes.matrices(fit.power)
        spread = stations.likely_spread(fit.logs, power, likelihood.spread, LEAST_SPREAD)
        fit = descend(likelihood.but(spread=spread).at(fit.sky, fit), 4, enough=1)
    return fit


def _finished(fit: Estimate, tracks: Visibilities) -> Estimate:
    """On more points, with more pixels if there is detail left, and tied to the flux within sites if that agrees."""
    likelihood, sky = fit.likelihood.but(tracks=tracks), fit.sky
    if likelihood.site_flux < SITE_EXCESS * sky.flux:
        likelihood = likelihood.but(site_limit=0.0)
    if likelihood.floor > 2 * LOWEST_FLOOR and len(tracks) > POINTS:
        sky = sky.recast(pixels=MORE_PIXELS)
    return descend(_with_gain_prior(descend(likelihood.at(sky, fit), 8, enough=2)), 8, enough=2)

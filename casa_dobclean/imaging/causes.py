"""Why a model misfits, by the evidence: the call, the spectrum, the gains, and where in the data the misfit lies."""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterator

import numpy as np

from casa_dobclean.calibrate.calibration import Calibration
from casa_dobclean.calibrate.schedule import AUTO
from casa_dobclean.calibrate.update import WORTHWHILE, Rules, Update, update
from casa_dobclean.casa.log import Finding
from casa_dobclean.casa.visibilities import channel_text
from casa_dobclean.core import units
from casa_dobclean.core.arrays import TOTAL_INTENSITY, Array, Index, numbered
from casa_dobclean.core.parameters import Parameters
from casa_dobclean.core.problem import Ending
from casa_dobclean.core.visibilities import Visibilities
from casa_dobclean.imaging import outliers
from casa_dobclean.imaging.diagnostics import POOR_CHI2, Diagnostics, next_term, triangles
from casa_dobclean.imaging.gain_sums import sums_of_sample
from casa_dobclean.imaging.job import Job
from casa_dobclean.operators import nufft

WIDE_BAND = 0.02  # rms fractional frequency, at which an index of 1 leaves errors like good calibration's
CLEAR, LIKELY = 8.0, 3.0  # σ
ROUNDING = 0.2  # uv cells of the image: a quarter of one on CASA's padded grid
MOST_CHANNELS = 16  # whose mean stands for a cube's model
INCOHERENT = 0.3  # of the signal's power: no fault but one in the phases hides so much from the fit
LARGE_PHASES = 0.3  # radians rms, in gains solved against the model
MUCH = 0.4  # of the misfit above the noise, that a cause must account for
STANDS_OUT = 3.0  # times the misfit of the other samples
SMALL_PART = 0.45  # of the samples, at most: one station of five has 0.4
FEWEST_CLOSURES, FEWEST_PAIRS = 30, 200
EARTH_TURNS, SAME_FRINGE = 7.3e-5, 0.1  # radians in a second; turns of a fringe
MJD_ZERO = datetime.datetime(1858, 11, 17)
LIMITS = {
    Ending.NITER: Finding("stopped-early", "The run was stopped by niter: raise it, or leave it out"),
    Ending.NMAJOR: Finding("stopped-early", "The run was stopped by nmajor: raise it, or leave it out"),
    Ending.THRESHOLD: Finding("stopped-early", "The run was stopped by threshold: lower it, or leave it out"),
    Ending.EMPTY_MASK: Finding("outside-mask", "The mask is empty: check mask and usemask, or leave them out"),
}


def likely_cause(evidence: Diagnostics, index: Index) -> Finding:
    """Of the misfit in this plane, with its cure. The surest kinds of evidence come first."""
    return (
        _in_the_call(evidence, index)
        or spectral_cause(evidence)
        or gridding_cause(evidence)
        or _in_the_solver(evidence, index)
        or _in_part_of_the_data(evidence)
        or _in_the_gains(evidence)
        or _unknown(evidence)
    )


def _in_the_call(evidence: Diagnostics, index: Index) -> Finding | None:
    plane = evidence.result.planes[index]
    if plane.ending in LIMITS:
        return LIMITS[plane.ending]
    if beyond := evidence.sources_beyond:
        is_mosaic = evidence.job.parameters.applies_beam
        cure = "Enlarge imsize" + ", or give it a field of its own in outlierfile" * (not is_mosaic)
        text = f"A source of about {beyond[0].flux:.2g} Jy lies beyond the field, at {beyond[0].direction}. {cure}"
        return Finding("source-beyond", text)
    if not plane.leftover.is_in_mask and (evidence.unexplained < INCOHERENT or evidence.has_peak(index)):
        text = "The brightest of it lies outside the mask: enlarge mask, or leave out mask, usemask and pbmask"
        return Finding("outside-mask", text)
    return None


def _in_the_solver(evidence: Diagnostics, index: Index) -> Finding | None:
    job, left = evidence.job, evidence.result.planes[index].leftover
    solver = job.parameters.solver
    if not solver.refit and evidence.unexplained < INCOHERENT:
        return Finding("published-method", "The method as published leaves some emission unfitted: set refit=True")
    is_kept_positive = solver.positive is True or (solver.positive and job.grid.stokes[index[0]] in TOTAL_INTENSITY)
    if not (is_kept_positive and left.peak < 0 and evidence.has_peak(index)):
        return None
    with job.images() as images:
        reach = math.ceil(math.sqrt(images.beams()[index].area(job.grid.cell)) / 2)
        near = tuple(slice(max(place - reach, 0), place + reach + 1) for place in left.pixel)
        if images.read(".model", index)[near].sum() > -left.peak:  # which the fit could have taken away
            return None
    text = "It is negative, as absorption or an oversubtracted continuum would be: set positive=False"
    return Finding("negative-sky", text)


def spectral_cause(evidence: Diagnostics) -> Finding | None:
    """If the misfit follows the frequency, as a spectrum that the model lacks makes it."""
    samples, p = evidence.samples, evidence.job.parameters
    if samples is None or p.geometry.is_cube:
        return None
    offset = samples.frequency / np.average(samples.frequency, weights=samples.weight) - 1
    terms, misfit = p.gridding.nterms, _misfit(samples)
    if offset.std() < WIDE_BAND or len(np.unique(offset)) <= terms:
        return None
    if p.geometry.specmode == "mvc" and (finding := _coarse_channels(samples, p)):
        return finding
    missing = next_term(samples, terms)
    shape, power = missing * samples.model * np.sqrt(samples.weight), abs(misfit) ** 2
    # One index for the whole sky shows in the misfit itself; indices of either sign show only in its power.
    common = abs(np.vdot(shape, misfit).real) / (np.sqrt(np.sum(abs(shape) ** 2 * power) / 2) or np.inf)
    at_edges = missing**2 > np.median(missing**2)
    mixed = at_edges.any() and power[at_edges].mean() > POOR_CHI2**2 * power[~at_edges].mean()
    if (common < CLEAR and not mixed) or _is_one_line(samples):
        return None
    problem = f"The sky changes across the band more than {terms} Taylor term{'s' * (terms > 1)} can follow"
    return Finding("too-few-terms", f"{problem}: use deconvolver='mtmfs', nterms={terms + 1}")


def _coarse_channels(samples: Visibilities, p: Parameters) -> Finding | None:
    """If the misfit has a slope within each channel of the cube, across which the model is flat."""
    start, width = (float(str(edge).removesuffix("Hz")) for edge in (p.geometry.start, p.geometry.width))
    channel, misfit = np.floor((samples.frequency - start) / width), _misfit(samples)
    shape = (samples.frequency - start - (channel + 0.5) * width) / width * samples.model * np.sqrt(samples.weight)
    if abs(np.vdot(shape, misfit).real) <= CLEAR * np.sqrt(np.sum(abs(shape * misfit) ** 2) / 2):
        return None
    cure = f"set nchan={4 * len(np.unique(channel))}"
    return Finding("too-few-channels", f"The sky and the beam change within a channel of specmode='mvc': {cure}")


def _is_one_line(samples: Visibilities) -> bool:
    """Whether the misfit is all in a few channels, though there are many."""
    part = _worst_stretch(samples.frequency, abs(_misfit(samples)) ** 2)
    return bool(part.mean() < 0.15 and _standing(samples, part))


def gridding_cause(evidence: Diagnostics) -> Finding | None:
    """If the w term, or the rounding of baselines in CASA's w-projection, accounts for the misfit."""
    job, samples = evidence.job, evidence.samples
    gridding = job.parameters.gridding
    if samples is None or (gridding.has_beams and (gridding.gridder == "mosaic" or gridding.wprojplanes != 1)):
        return None
    grid, facets, misfit, (u, v, w) = job.grid, job.parameters.gridding.facets, _misfit(samples), samples.uvw
    with job.images() as images:
        model = np.mean([images.read(".model", (0, channel)) for channel in _some(len(grid.frequencies))], axis=0)
    x, y = ((np.arange(side) - side // 2) * cell for side, cell in zip(grid.shape, grid.cell, strict=True))
    squares, excess = x[:, None] ** 2 + y**2, np.sum(abs(misfit) ** 2 - 1)

    def seen(image: Array) -> Array:
        return nufft.predict(image, -u * grid.cell[0], v * grid.cell[1]) * np.sqrt(
            samples.weight / samples.variance / 2
        )

    cure = "set gridder='widefield' and facets=4, with an imsize that 4 divides"
    if job.parameters.geometry.specmode != "mfs":
        cure = "set gridder='wproject' and wprojplanes=-1, and double imsize"
    if gridding.gridder != "wproject":
        cure = "set wprojplanes=16 or more" if gridding.has_beams else cure
        # The fit leaves the part of the term that no sky or gain imitates, so the misfit is its own overlap with it.
        term = -1j * np.pi * w * seen(model * squares)
        overlap = np.vdot(term, misfit).real
        if overlap > max(MUCH * excess, LIKELY * np.sqrt(np.sum(abs(term * misfit) ** 2) / 2)) and excess > 0:
            return Finding("w-term", f"The field is too wide to be taken as flat: {cure}")
    elif facets == 1 and job.parameters.gridding.wprojplanes != 1:
        step = ROUNDING / min(np.multiply(grid.shape, grid.cell))
        if np.sum(abs(2 * np.pi * step * seen(model * np.sqrt(squares))) ** 2) / 12 > MUCH * excess > 0:
            cure = "double imsize" if job.parameters.geometry.specmode != "mfs" else f"{cure}, and wprojplanes=1"
            return Finding("w-projection", f"CASA's w-projection is too coarse for emission so far out: {cure}")
    return None


def _some(channels: int) -> range:
    return range(0, channels, math.ceil(channels / MOST_CHANNELS))


def _in_part_of_the_data(evidence: Diagnostics) -> Finding | None:
    """The station, baseline, time, frequencies or short spacings that best account for the misfit."""
    if (samples := evidence.samples) is None:
        return None
    parts = _parts(samples, evidence.job)
    standing, part, finding = max(((_standing(samples, part), part, told) for part, told in parts), key=lambda p: p[0])
    if not standing:
        return None
    chi2 = abs(_misfit(samples)) ** 2
    figures = f"chi-squared is {chi2[part].mean():.3g} there and {chi2[~part].mean():.3g} elsewhere"
    return Finding(finding.code, finding.message.replace(": ", f": {figures}. ", 1))


def _parts(samples: Visibilities, job: Job) -> Iterator[tuple[Array, Finding]]:
    chi2, names = abs(_misfit(samples)) ** 2, samples.stations
    ends = np.sort([samples.first, samples.second], axis=0)
    worst = int(np.bincount(ends.ravel(), np.tile(chi2 - chi2.mean(), 2)).argmax())
    text = f"Station {names[worst]} fits badly: Leave it out with antenna='!{names[worst]}'"
    yield (ends == worst).any(axis=0), Finding("bad-station", text)

    baseline = numbered(*ends)
    part = baseline == np.bincount(baseline, chi2 - chi2.mean()).argmax()
    pair = "&".join(names[end] for end in ends[:, part.argmax()])
    yield part, Finding("bad-baseline", f"Baseline {pair} fits badly: Leave it out with antenna='!{pair}'")

    part = _worst_stretch(samples.time, chi2)
    span = samples.time[part].min() - 0.05, samples.time[part].max() + 0.05
    times = "~".join(f"{MJD_ZERO + datetime.timedelta(0, time):%Y/%m/%d/%H:%M:%S.%f}"[:-4] for time in span)
    yield part, Finding("bad-times", f"A stretch of time fits badly: Flag timerange='{times}'")

    part = _worst_stretch(samples.frequency, chi2)
    line = "" if job.parameters.geometry.is_cube else ", or image a line there with specmode='cube'"
    text = f"Some channels fit badly: Flag {_channels_at(job, samples.frequency[part])}{line}"
    yield part, Finding("bad-channels", text)

    order = np.argsort(samples.distance)
    limit = samples.distance[order[np.cumsum(chi2[order] - 2 * chi2.mean()).argmax()]]
    cure = (
        f"Enlarge imsize for emission that is wider than the image, or else set uvrange='>{1.02e-3 * limit:.3g}klambda'"
    )
    yield samples.distance <= limit, Finding("short-baselines", f"The shortest baselines fit badly: {cure}")


def _worst_stretch(values: Array, chi2: Array) -> Array:
    """The samples in the range of `values` that holds the most chi-squared beyond twice the mean."""
    place = np.unique(values, return_inverse=True)[1]
    sums = np.r_[0, np.bincount(place, chi2 - 2 * chi2.mean()).cumsum()]
    stop = max(int((sums - np.minimum.accumulate(sums)).argmax()), 1)
    return (place >= sums[:stop].argmin()) & (place < stop)


def _channels_at(job: Job, frequencies: Array) -> str:
    texts: dict[int, list[str]] = {}
    for window in job.profile.weights:
        inside = (window.frequencies >= frequencies.min()) & (window.frequencies <= frequencies.max())
        if inside.any():
            texts.setdefault(window.dataset, []).append(channel_text(window.number, window.channels[inside]))
    return " and ".join(dict.fromkeys(f"spw='{','.join(own)}'" for own in texts.values()))


def _standing(samples: Visibilities, part: Array) -> float:
    """The gain in ln likelihood from giving this part a variance of its own; 0 unless it stands out."""
    chi2, power = abs(_misfit(samples)) ** 2, samples.weight * abs(samples.model) ** 2
    if not 0 < part.mean() < SMALL_PART:
        return 0.0
    # Against the noise as well as the rest, so that an overfitted rest accuses nobody.
    inside, outside = chi2[part].mean(), max(chi2[~part].mean(), 1)
    # Small errors of any kind leave the most where the signal is strongest.
    is_own = (inside - 1) * power[~part].mean() > STANDS_OUT * (outside - 1) * power[part].mean()
    if inside < STANDS_OUT * outside or (inside - 1) * part.mean() < MUCH * (chi2.mean() - 1) or not is_own:
        return 0.0
    return (
        float(np.log(max(chi2.mean(), 1)) - part.mean() * np.log(inside) - (1 - part.mean()) * np.log(outside)) or 1e-9
    )


def _in_the_gains(evidence: Diagnostics) -> Finding | None:
    samples, solver = evidence.samples, evidence.job.parameters.solver
    if samples is None or solver.selfcal:
        return None
    if evidence.unexplained > INCOHERENT and _has_station_phases(samples) and not _closure_phases_jump(samples):
        return Finding("uncalibrated-phases", "The phases look uncalibrated: calibrate the data, or set selfcal='auto'")
    if (
        not (solver.fitgains and evidence.job.parameters.continuing.calcres)
        and (share := share_of_gains(samples)) > MUCH
    ):
        cure = f"leave out {'calcres' if solver.fitgains else 'fitgains'}=False, so that they are fitted"
        return Finding("station-gains", f"Errors in the stations' gains explain {share:.0%} of the misfit: {cure}")
    return None


def share_of_gains(samples: Visibilities) -> float:
    """Of the misfit above the noise; 0 unless they explain more than chance would."""
    gains = _gains(samples)
    excess = float(np.mean(abs(_misfit(samples)) ** 2)) - 1
    if gains.saving < WORTHWHILE or excess <= 0:
        return 0.0
    return float(np.clip(1 - (gains.chi2 - 1) / excess, 0, 1))


def _has_station_phases(samples: Visibilities) -> bool:
    """Against the model or, since useless phases may leave that empty, against the data's own amplitudes."""
    if _gains(samples).phase_rms > LARGE_PHASES:
        return True
    # The data's amplitudes fit their own errors too, so the model's phases are judged with them as well.
    rivals = samples, samples.replace(model=abs(samples.vis) * np.exp(1j * np.angle(samples.model)))
    best = min(np.mean(abs(_misfit(rival)) ** 2) for rival in rivals)
    return bool(_gains(samples.replace(model=abs(samples.vis) + 0j)).chi2 < best / 2)


def _gains(samples: Visibilities) -> Update:
    return update(sums_of_sample(samples), [Calibration()], Rules(samples.variance), (AUTO, AUTO))


def _closure_phases_jump(samples: Visibilities) -> bool:
    """From one time to the next. Neither a sky nor the stations' phases can make them."""
    sides = triangles(samples, np.arange(len(samples.u)))
    sign = np.where(samples.first < samples.second, 1, -1)[sides] * np.array([[1], [1], [-1]])
    closure = (sign * np.angle(samples.vis[sides])).sum(axis=0)
    triangle = np.vstack([samples.first[sides] + samples.second[sides], samples.channel[sides[0]]])
    order = np.lexsort((samples.time[sides[0]], *triangle))
    steps = np.diff(closure[order])[~np.diff(triangle[:, order]).any(axis=0)]
    # Noise alone makes them jump where the source is faint.
    is_bright = np.median(samples.weight * abs(samples.vis) ** 2) > 25 * samples.variance
    return bool(is_bright and len(steps) >= FEWEST_CLOSURES and np.cos(steps).mean() < 0.2)


def _unknown(evidence: Diagnostics) -> Finding:
    job = evidence.job
    if evidence.samples is None:
        text = "Gains and sources beyond the field are looked for only in total intensity: add I to stokes"
        return Finding("cause-unknown", f"The cause is not known. {text}")
    if _is_erratic(evidence.samples, outliers.reach_of_search(job)):
        text = "It changes from one integration to the next, as no sky does, so the data have errors beyond their noise"
        return Finding("cause-unknown", f"{text}. Their cause is not known. report=True plots the misfit")
    reach = outliers.reach_of_search(job) / units.ARCSEC
    text = "It lies in no one station, baseline, time or channel"
    text += f", and no compact source was found within {reach:.2g} arcsec"
    return Finding("cause-unknown", f"The cause is not known. {text}. report=True plots the misfit")


def _is_erratic(samples: Visibilities, width: float) -> bool:
    """Whether most of the misfit changes along a track faster than any sky within `width` radians can."""
    track = numbered(samples.channel, samples.first, samples.second)
    order = np.lexsort((samples.time, track))
    before, after = (ends[np.diff(track[order]) == 0] for ends in (order[:-1], order[1:]))
    reach = samples.distance[before] * EARTH_TURNS * (samples.time[after] - samples.time[before])
    near = reach * width < SAME_FRINGE
    misfit = _misfit(samples)
    one, other = misfit[before[near]], misfit[after[near]]
    excess = np.sum(abs(one) ** 2 + abs(other) ** 2) / 2 - len(one)
    return bool(len(one) >= FEWEST_PAIRS and excess > len(one) / 2 and np.vdot(one, other).real < excess / 2)


def _misfit(samples: Visibilities) -> Array:
    """With a mean power of 1, if it is noise."""
    return (samples.vis - samples.model) * np.sqrt(samples.weight / samples.variance / 2)

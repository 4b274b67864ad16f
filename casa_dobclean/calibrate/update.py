"""The next calibration of all the data sets, from their sums against the latest model."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from casa_dobclean.calibrate import stations, weights
from casa_dobclean.calibrate.calibration import Calibration, Variation, weights_on
from casa_dobclean.calibrate.gains import GainSums, StationGains, logs_at_both_ends, product, summed
from casa_dobclean.calibrate.intervals import divided
from casa_dobclean.calibrate.joint_step import sky_change
from casa_dobclean.calibrate.patches import PatchErrors, Patches
from casa_dobclean.calibrate.schedule import AUTO
from casa_dobclean.calibrate.solving import SIGNIFICANT, GainSolution, solve_gains, timing
from casa_dobclean.calibrate.tracks import site_limit
from casa_dobclean.core.arrays import Array, numbered
from casa_dobclean.core.visibilities import Visibilities

WORTHWHILE = 3.0  # times what chance would let the gains save
USELESS_PHASES = 0.7  # radians rms
INCOHERENT = 0.1  # of the signal's power: gains that leave so much have found only part of the phases
SAFE_ERRORS = ((5, 7, 10), (0.12, 0.2, 0.5))  # by stations at a time: the rms ln(gain) that hides no other image
MOSTLY, FEW = 0.5, 0.02  # of χ², and of the rows that hold it
TESTED_SECONDS = (60.0, 600.0, 3600.0, math.inf)
MISFIT_OVER_GAINS = 4.0  # a model's own errors are mostly of a kind that no gain mimics
WORTH_WEIGHING = 0.1  # of χ², that new weights must take away


@dataclass(frozen=True, eq=False)
class Rules:
    """What a call and its data fix for every update."""

    variance: float  # of a real or imaginary part of weight 1
    by_hand: bool = True  # whether each hand has amplitudes of its own
    flags: bool = False  # whether stations that close no loop are flagged
    solved: tuple[float, float] = (0.0, math.inf)  # wavelengths: the baselines that gains are solved on
    site_limit: float = 0.0  # wavelengths: shorter baselines see `site_flux`, whatever the model
    site_flux: float = 0.0


@dataclass(frozen=True, eq=False)
class Update:
    calibrations: list[Calibration]
    parameters: float = 0.0  # of the gains, that the data determined; 0 if no gain differs from 1
    freedom: float = 1.0  # the share of the data's degrees of freedom that those leave
    snr: float = 0.0  # of a typical station in a scan
    intervals: tuple[str, str] = ("", "")  # of the phases and of the amplitudes; '' for none
    amplitude_rms: float = 0.0  # of ln|gain|
    phase_rms: float = 0.0  # radians
    scale_error: float = 0.0  # what the stations' lasting errors leave in their mean, and so in every flux
    chi2: float = math.inf  # for each degree of freedom, in units of the noise, against the model it was solved with
    saving: float = 0.0  # Fisher's F: how many times more the gains save, since the last ones, than chance would
    weighed: float = 0.0  # the share of χ² that the weights take away, since the last ones
    set_aside: float = 0.0  # the same, since the data as given
    weighed_signal: float = 1.0  # what they take away since the last ones, as a share of the signal's power
    unexplained: float = 0.0  # the share of the signal's power that is left
    starts_varying: bool = False  # whether a source varies that was steady in the last calibration
    peeled: dict[int, list[Calibration]] = field(default_factory=dict)  # by outlier field: gains of its own
    kept_weight: float = 1.0  # the mean factor for the weights
    stations: float = 0.0  # that observe together, on average
    sky_errors: PatchErrors | None = None  # if the sky moved with the gains

    @property
    def are_useless(self) -> bool:
        """Whether the phases were too far off for an image of the data as given to be any guide."""
        return self.phase_rms > USELESS_PHASES / (2 if self.unexplained > INCOHERENT else 1)

    @property
    def is_in_doubt(self) -> bool:
        """Whether a false image might fit as well, with gains that are as far off."""
        return math.hypot(self.amplitude_rms, self.phase_rms) > float(np.interp(self.stations, *SAFE_ERRORS))

    def is_worthwhile(self, accuracy: float) -> bool:
        """Gains and misfits that are smaller than the `accuracy` of the model's visibilities may be just its errors."""
        is_real = not self.parameters or math.hypot(self.amplitude_rms, self.phase_rms) > accuracy
        is_wild = self.weighed > WORTH_WEIGHING and self.weighed_signal > (MISFIT_OVER_GAINS * accuracy) ** 2
        return (is_real and (self.saving > WORTHWHILE or self.starts_varying)) or is_wild


def shows_gains(samples: Visibilities, parameters: float, accuracy: float) -> bool:
    """Whether an update might be worthwhile, in place of gains that have so many `parameters`."""
    misfit = max(_chi2(samples) / 2 / len(samples), 1)
    # What gains would save that are half as large as the model's own errors.
    least = accuracy**2 / 2 * float(samples.weight @ abs(samples.model) ** 2) / samples.variance
    return any(
        max(pulls) > max(misfit * (2 * max(count, parameters) + SIGNIFICANT), least)
        for count, *pulls in _scores(samples)
    )


def pull_on_gains(samples: Visibilities) -> float:
    """The share of χ², roughly, that they could take away."""
    return max(amplitudes + phases for _, amplitudes, phases in _scores(samples)) / max(_chi2(samples), 1e-30)


def _chi2(samples: Visibilities) -> float:
    return float(samples.weight @ abs(samples.vis - samples.model) ** 2) / samples.variance


def _scores(samples: Visibilities) -> Iterator[tuple[int, float, float]]:
    """Rao's, which need no solution. For each interval: the number of gains, and what amplitudes and phases save."""
    weighted = samples.weight * samples.model.conj() / samples.variance
    pull, power = weighted * (samples.vis - samples.model), np.tile((weighted * samples.model).real, 2)
    times, moment = np.unique(samples.time, return_inverse=True)
    for interval in (np.arange(len(times)), *(numbered(times // seconds) for seconds in TESTED_SECONDS)):
        place = np.tile(interval[moment], 2) * len(samples.stations) + np.r_[samples.first, samples.second]
        information, total = summed(place, power), summed(place, np.r_[pull, pull.conj()])
        amplitudes, phases = (float(np.sum(part**2 / information.clip(1e-30))) for part in (total.real, total.imag))
        yield int(np.count_nonzero(information)), amplitudes, phases


def update(
    sums: GainSums, last: list[Calibration], rules: Rules, intervals: tuple[str, str], patches: Patches | None = None
) -> Update:
    """With `patches` the sky moves too. Without, the gains are solved against the model as it is."""
    solver = _Solver(sums, rules, len(last))
    before = logs_at_both_ends([each.gains for each in last], sums)
    unchanged = solver.left_by(before)
    factors, kept = weights.wild_factors(unchanged, has_gains=False), weights_on(last, sums)
    share = 1 - (unchanged.chi2 @ np.minimum(factors, kept)) / max(unchanged.chi2 @ kept, 1e-30)
    if patches is not None and not before.any() and share > MOSTLY and np.mean(factors < weights.WILD) < FEW:
        # The model is made of a few wild rows, so gains that were solved against it would be false.
        calibrations = [
            Calibration.of(StationGains.ones(sums.take(here)), sums.take(here), factors[here], Variation())
            for here in solver.parts
        ]
        return Update(calibrations, weighed=share, set_aside=share)
    factors = factors * kept.clip(weights.WILD)
    if patches:
        logs = logs_at_both_ends([each.gains for each in solver.solutions(factors, (AUTO, AUTO), False)], sums)
        factors = solver.factors(logs)
        solver.move_sky(factors, logs, patches)
    solutions = solver.solutions(factors, intervals)
    gains = [
        each.gains if rules.flags else replace(each.gains, flagged=each.gains.flagged & False) for each in solutions
    ]
    parameters = sum(each.parameters for each in solutions)
    scales = 0
    if intervals[1]:
        gains, scales = solver.on_one_scale(gains, factors)
        gains, parameters = solver.with_site_flux_kept(gains), parameters + scales
    logs = logs_at_both_ends(gains, sums)
    factors, left = solver.factors(logs), solver.left_by(logs)
    count, chi2 = max(2 * int(sums.count.sum()), 1), float(left.chi2 @ factors)
    share = np.minimum(left.power, stations.SURE)
    share = share / max(2 * share.sum(), 1e-30)
    return Update(
        calibrations=[
            Calibration.of(gains[n], sums.take(here), factors[here], solver.variations.get(n, Variation()))
            for n, here in enumerate(solver.parts)
        ],
        parameters=parameters,
        freedom=max(1 - parameters / count, 0.1),
        snr=max(each.snr for each in solutions),
        intervals=(
            max(each.intervals[0] for each in solutions),
            max(each.intervals[1] for each in solutions) or "all" * bool(scales),
        ),
        amplitude_rms=math.sqrt(np.sum(share * logs.real**2)),
        phase_rms=math.sqrt(np.sum(share * np.angle(np.exp(1j * logs.imag)) ** 2)),
        scale_error=_scale_error(sums, logs.real),
        chi2=chi2 / max(count - parameters, 1),
        saving=solver.saving(solver.left_by(before).weighted(factors), left.weighted(factors), parameters),
        weighed=1 - chi2 / max(float(left.chi2 @ kept), 1e-30),
        weighed_signal=(float(left.chi2 @ kept) - chi2) / max(float(left.square @ factors), 1e-30),
        set_aside=1 - chi2 / max(float(left.chi2.sum()), 1e-30),
        unexplained=max(chi2 - count, 0) / max(float(left.square @ factors) - count, count),
        starts_varying=bool(solver.variations) and not any(len(each.variation.times) for each in last),
        kept_weight=float(factors.mean()),
        stations=solver.stations,
        sky_errors=solver.sky_errors,
    )


def _scale_error(sums: GainSums, logs: Array) -> float:
    station = numbered(np.r_[sums.first, sums.second], np.tile(sums.dataset, 2))
    levels = summed(station, logs.ravel()) / np.bincount(station)
    return float(2 * levels.std() / math.sqrt(max(len(levels) - 1, 1)))


class _Solver:
    """The sums with weights of 1 / variance, and a model that may move."""

    def __init__(self, sums: GainSums, rules: Rules, datasets: int) -> None:
        distance = np.hypot(sums.u, sums.v)
        self._is_solved = (distance >= rules.solved[0]) & (distance <= rules.solved[1])
        self._on_site = distance < rules.site_limit
        self._sums, self._rules = sums.weighted(np.array(1 / rules.variance)), rules
        if self._on_site.any():
            self._sums = self._sums.with_more_sky(
                self._on_site * (rules.site_flux - sums.model / sums.weight.clip(1e-30))
            )
        self.variations: dict[int, Variation] = {}
        self.sky_errors: PatchErrors | None = None
        self.parts = [sums.dataset == dataset for dataset in range(datasets)]
        self._stretch = np.zeros(len(sums), int)
        for here in filter(np.any, self.parts):
            self._stretch[here] = self._stretch.max() + 1 + timing(self._sums.take(here), 1.0)[2]
        period = divided(sums.time, self._stretch, weights.BLOCK_SECONDS)
        self._block = numbered(sums.baseline, sums.band, sums.field, period)
        self._station_periods = int(numbered(np.tile(period, 2), np.r_[sums.first, sums.second]).max()) + 1
        self.stations = self._station_periods / (int(period.max()) + 1)

    def left_by(self, logs: Array) -> GainSums:
        return self._sums.calibrated(product(logs)).at_own_flux()

    def factors(self, logs: Array) -> Array:
        wild = weights.wild_factors(left := self.left_by(logs))
        return wild * weights.floor_factors(left.weighted(wild), self._block)

    def solutions(self, factors: Array, intervals: tuple[str, str], is_final: bool = True) -> list[GainSolution]:
        used = self._sums.weighted(factors * self._is_solved)
        return [solve_gains(used.take(here), 1.0, *intervals, self._rules.by_hand, is_final) for here in self.parts]

    def move_sky(self, factors: Array, logs: Array, patches: Patches) -> None:
        used = self._sums.weighted(factors * self._is_solved * ~self._on_site)
        change, self.variations, self.sky_errors = sky_change(used, logs, self._stretch, patches)
        self._sums = self._sums.with_more_sky(change * ~self._on_site)

    def on_one_scale(self, gains: list[StationGains], factors: Array) -> tuple[list[StationGains], int]:
        """Windows at one frequency get their mean flux scale, if they clearly differ. Also returns how many did."""
        left = self._sums.calibrated(product(logs_at_both_ends(gains, self._sums))).weighted(factors * self._is_solved)
        window = numbered(left.dataset, left.window)
        one, power = np.unique(window, return_index=True)[1], summed(window, left.power)
        colour, logs, present = left.colour[one], np.log(left.flux_ratios(window)), power > 0
        says = np.minimum(power, 1 / 0.01**2)  # no flux scale is known to better than 1%
        logs -= (summed(colour, says * logs) / summed(colour, says).clip(1e-30))[colour]
        misfit = max(left.at_own_flux().chi2.sum() / max(2 * left.count.sum(), 1), 1)
        logs *= (
            present & (summed(colour, power * logs**2) > SIGNIFICANT * misfit * summed(colour, present * 1.0))[colour]
        )
        gains = list(gains)
        for place in np.flatnonzero(logs):
            dataset, number = left.dataset[one[place]], left.window[one[place]]
            gains[dataset] = gains[dataset].scaled(logs[place] * (gains[dataset].window == number))
        return gains, int(np.count_nonzero(logs))

    def with_site_flux_kept(self, gains: list[StationGains]) -> list[StationGains]:
        """If the baselines within sites scatter less than the others, they were calibrated to the total flux."""
        distance, logs = np.hypot(self._sums.u, self._sums.v), logs_at_both_ends(gains, self._sums).real.sum(axis=0)
        within = distance < site_limit(distance)
        if not within.any():
            return gains
        (low, middle, high), (first, third) = np.percentile(logs[within], [25, 50, 75]), np.percentile(logs, [25, 75])
        return [own.scaled(-middle) for own in gains] if high - low < (third - first) / 2 else gains

    def saving(self, before: GainSums, after: GainSums, parameters: float) -> float:
        """What the model lacks lasts from row to row, so chance is judged also by what the blocks' means leave."""
        parameters = max(parameters, 1)
        chi2, weight = weights.block_chi2(after, self._block)
        blocks = np.count_nonzero(weight)
        by_blocks = chi2.sum() / max(2 * blocks - parameters, blocks)
        by_rows = after.chi2.sum() / max(2 * after.count.sum() - parameters, 1)
        of_rows = (before.chi2.sum() - after.chi2.sum()) / parameters / max(by_blocks, by_rows, 1)
        # Lasting gains count for much in an image and for little among many brief ones, so they are judged apart.
        lasting = min(parameters, 2 * self._station_periods)
        by_blocks = chi2.sum() / max(2 * blocks - lasting, blocks / 2)
        of_blocks = (weights.block_chi2(before, self._block)[0].sum() - chi2.sum()) / lasting / max(by_blocks, 1)
        return float(max(of_rows, of_blocks))

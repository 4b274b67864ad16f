"""The gains of one data set against a known sky, as a product of terms that each must earn its place.

gain = what all share, in time × each window's and hand's own, constant × each window's own and each hand's, in time

So a window too weak to stand alone takes the shared solution, and a strong one corrects it as far as it needs.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from casa_dobclean.calibrate import intervals, stations
from casa_dobclean.calibrate.gains import GainSums, StationGains
from casa_dobclean.calibrate.intervals import divided
from casa_dobclean.calibrate.schedule import AUTO, seconds_of
from casa_dobclean.calibrate.stations import GainTerm, SolutionIntervals
from casa_dobclean.core.arrays import Array, numbered

FAINTEST = 3.0  # a station's signal-to-noise ratio, below which its solutions follow the noise
SIGNIFICANT = 10.0  # the fall in -2 ln(evidence) that admits a term: odds of 150 to 1
AT_THE_NOISE = 1.2  # a misfit above this is counted as noise, or the gains would take up what the model lacks
LADDER = 3.0  # from one interval that is tried to the next
PAST_THE_BEST = 0.1  # of the best evidence so far: once an interval has lost so much, shorter ones lose more
OFFSET_TURNS = 4  # enough to line up windows whose offsets are random
OUTLYING = 0.15  # the share of the gains at each end that has no say in the flux scale: one bad station in seven

Solver = Callable[[Array, Array], GainTerm]
ALL = slice(None)
HANDS = np.array([0, 1])


@dataclass(frozen=True, eq=False)
class GainSolution:
    gains: StationGains
    chi2: float  # summed, in units of the noise
    count: int  # of the real numbers in that sum
    parameters: float  # that the data determined; 0 if no gain differs from 1
    snr: float  # of a typical station in the longest interval for phases, with all windows together
    intervals: tuple[str, str]  # of the phases and of the amplitudes; '' for none


def solve_gains(
    sums: GainSums, variance: float, phase: str, amplitude: str, by_hand: bool, is_final: bool = True
) -> GainSolution:
    """`phase` and `amplitude` are intervals as in a schedule, 'auto' for the likeliest, or '' for no amplitudes.

    `variance` is that of a part of weight 1. Unless `by_hand`, both hands share their amplitudes.
    Unless `is_final`, the sky is yet to move, so that what is left says nothing of the noise.
    """
    if not len(sums):
        return GainSolution(StationGains.unit(), 0.0, 0, 0.0, 0.0, ("", ""))
    moments = _Moments(sums, variance)
    solution = _Solving(sums, moments, variance, by_hand).solved(phase, amplitude)
    misfit = solution.chi2 / max(solution.count - solution.parameters, 1)
    if misfit < AT_THE_NOISE or not (is_final and solution.parameters):
        return solution
    wary = _Solving(sums, moments, variance, by_hand, misfit)
    return wary.solved(phase, amplitude)


def timing(sums: GainSums, variance: float) -> tuple[Array, Array, Array]:
    """For each entry of one data set: its integration's time, its scan, and its run of time without a jump."""
    track = numbered(sums.window, sums.band, sums.hand, sums.field, sums.first, sums.second)
    time = sums.time.copy()
    for here in (sums.window == window for window in np.unique(sums.window)):
        time[here] = intervals.integration_times(sums.time[here], sums.baseline[here])
    # Windows that were joined from several files may number the same scan differently.
    _, earliest, instant = np.unique(time, return_index=True, return_inverse=True)
    scan, vis = sums.scan[earliest][instant], sums.cross / np.sqrt(sums.power * variance).clip(1e-30)
    return time, scan, intervals.stretches(time, scan, track, vis, np.ones(len(vis)))


class _Moments:
    """Each time of each window, and the ways to group them into intervals."""

    def __init__(self, sums: GainSums, variance: float) -> None:
        self.of_entry = numbered(sums.window, sums.time)
        one = np.unique(self.of_entry, return_index=True)[1]
        time, scan, stretch = timing(sums, variance)
        self.window, self.stamp = sums.window[one], sums.time[one]
        self.time, self.scan, self.stretch = time[one], scan[one], stretch[one]
        self.stations = int(max(sums.first.max(), sums.second.max())) + 1

    def groupings(self, interval: str, is_phase: bool) -> Iterator[tuple[str, Array]]:
        """Each interval to try, longest first: its name, and its number at each moment."""
        whole = np.zeros(len(self.time), int)
        if interval == "all":
            yield interval, whole
        elif interval != AUTO:
            seconds = seconds_of(interval)
            yield (
                interval,
                divided(self.time, numbered(self.scan) if is_phase or math.isinf(seconds) else whole, seconds),
            )
        else:
            step, count = intervals.usual_step(self.time), 0
            longest = np.bincount(self.stretch[np.unique(self.time, return_index=True)[1]]).max()
            spans = step * LADDER ** np.arange(math.ceil(math.log(longest, LADDER)) - 1, 0, -1)
            options = [("inf", self.stretch, np.inf), *((f"{round(span, 1):g}s", self.stretch, span) for span in spans)]
            options = [("1800s", whole, 1800.0)] * (not is_phase) + [*options, ("int", self.stretch, 0.0)]
            for name, runs, seconds in options:
                number = divided(self.time, runs, seconds)
                if number.max() + 1 > count or name == "inf":
                    count = number.max() + 1
                    yield ("int" if count == len(np.unique(self.time)) else name), number


class _Solving:
    """The sums with the terms so far divided out."""

    def __init__(self, sums: GainSums, moments: _Moments, variance: float, by_hand: bool, misfit: float = 1) -> None:
        self._sums, self._moments, self._variance, self._misfit = sums, moments, variance, misfit
        self._cross, self._power = sums.cross / variance, sums.power / variance
        self._logs = np.zeros((len(moments.time), 2, moments.stations), complex)
        self._flagged = np.zeros((len(moments.time), moments.stations), bool)
        self._hands = HANDS * by_hand
        self._parameters = 0.0
        windows = np.unique(sums.window)
        self._windows = [(window, slice(*np.searchsorted(sums.window, [window, window + 1]))) for window in windows]
        self._has_hands = len(np.unique(sums.hand)) > 1
        self._has_feeds = len(windows) > 1 or self._has_hands

    def solved(self, phase: str, amplitude: str) -> GainSolution:
        longest = next(self._moments.groupings(phase, True))[1]
        snr = stations.signal_to_noise(self._layout(longest[:, None], ALL).matrices(self._power))
        used = ["", ""]
        if snr >= (FAINTEST if phase == AUTO else 1e-9):
            used[0] = self._solve_phases(phase)
            self._match_scales()
            if amplitude:
                used[1] = self._solve_amplitudes(amplitude)
        sums, moments = self._sums, self._moments
        kept = ~(self._flagged[moments.of_entry, sums.first] | self._flagged[moments.of_entry, sums.second])
        chi2 = float(np.sum((sums.square / self._variance - 2 * self._cross.real + self._power)[kept]))
        gains = StationGains(moments.window, moments.stamp, self._logs.imag, self._logs.real, self._flagged)
        return GainSolution(gains, chi2, 2 * int(sums.count[kept].sum()), self._parameters, snr, (used[0], used[1]))

    def _solve_phases(self, interval: str) -> str:
        groupings = list(self._moments.groupings(interval, True))
        shared, constant = [(name, number[:, None]) for name, number in groupings], [("all", HANDS)]
        for turn in range(OFFSET_TURNS + 1):
            # The feeds' offsets are found against the shared solution, which gains when they add up in phase.
            logs, parameters = self._logs.copy(), self._parameters
            name = self._add(stations.phase_term, shared, must=interval != AUTO)
            logs, parameters = self._logs - logs, self._parameters - parameters
            if turn == OFFSET_TURNS or not (self._has_feeds and self._add_to_each(stations.phase_term, constant)):
                break
            self._divide_out(-logs)
            self._parameters -= parameters
        if name:
            number = dict(groupings)[name]
            self._flagged = stations.unclosed(self._layout(number[:, None], ALL).matrices(self._power))[number]
        by_hand, own = [(name, 2 * number + HANDS) for name, number in shared], ""
        if self._has_hands:  # Faraday rotation moves them apart
            own = self._add(stations.phase_term, by_hand)
        if len(self._windows) > 1:
            own = self._add_to_each(stations.phase_term, shared) or own
            own = (self._has_hands and self._add_to_each(stations.phase_term, by_hand)) or own
        return name or own or "all" * bool(self._parameters)

    def _solve_amplitudes(self, interval: str) -> str:
        levels, name = self._add_to_each(stations.amplitude_term, [("all", self._hands)]), ""
        if interval != "all":
            groupings = [(name, number[:, None]) for name, number in self._moments.groupings(interval, False)]
            name = self._add(stations.amplitude_term, groupings, must=interval != AUTO)
            if self._has_feeds:
                by_feed = [(name, 2 * number + self._hands) for name, number in groupings]
                own = self._add_to_each(stations.amplitude_term, by_feed)
                name = name or own
        self._hold_flux_scale()
        return name or levels

    def _match_scales(self) -> None:
        """Give the model each window's and hand's own flux, or the gains would flatten the spectrum."""
        feed = self._sums.feed
        scale = dataclasses.replace(self._sums, cross=self._cross, power=self._power).flux_ratios(feed)[feed]
        self._cross, self._power = self._cross * scale, self._power * scale**2

    def _hold_flux_scale(self) -> None:
        """The typical amplitude of each window, and of each hand that has its own, becomes 1."""
        sums, present = self._sums, np.zeros(self._logs.shape, bool)
        for station in (sums.first, sums.second):
            present[self._moments.of_entry, sums.hand, station] = True
        feed = 2 * self._moments.window[:, None] + self._hands
        for number in np.unique(feed):
            own = feed == number
            if present[own].any():
                logs = np.sort(self._logs.real[own][present[own]])
                cut = int(OUTLYING * len(logs))
                self._logs[own] -= logs[cut : len(logs) - cut].mean()

    def _add_to_each(self, solver: Solver, groupings: list[tuple[str, Array]]) -> str:
        return max(self._add(solver, groupings, window, entries) for window, entries in self._windows)

    def _add(
        self,
        solver: Solver,
        groupings: list[tuple[str, Array]],
        window: int | None = None,
        entries: slice = ALL,
        must: bool = False,
    ) -> str:
        """Take the likeliest of the terms that are strong enough, or that the user asked for. Returns its name.

        Each grouping has an interval's number for every [moment, hand].
        """
        best: tuple[GainTerm, Array, str] | None = None
        for name, number in groupings:
            layout = self._layout(number, entries)
            power = layout.matrices(self._power[entries])
            if not power.any() or (not must and stations.signal_to_noise(power) < FAINTEST):
                continue
            cross, power = layout.matrices(self._cross[entries]) / self._misfit, power / self._misfit
            if not must and not stations.may_differ(cross, power, solver is stations.phase_term):
                continue
            term = solver(cross, power)
            if term.doubt < (best[0].doubt if best else -SIGNIFICANT):
                best = term, number, name
            elif best and term.doubt > (1 - PAST_THE_BEST) * best[0].doubt:
                break
        if best is None:
            return ""
        term, number, name = best
        number = np.broadcast_to(number, self._logs.shape[:2])
        logs = np.pad(term.logs, ((0, number.max() + 1 - len(term.logs)), (0, 0)))
        chosen = ALL if window is None else slice(*np.searchsorted(self._moments.window, [window, window + 1]))
        self._divide_out(logs[number[chosen]], chosen, entries)
        self._parameters += term.parameters
        return name

    def _layout(self, number: Array, entries: slice) -> SolutionIntervals:
        sums = self._sums
        interval = np.broadcast_to(number, self._logs.shape[:2])[self._moments.of_entry[entries], sums.hand[entries]]
        return SolutionIntervals(interval, sums.first[entries], sums.second[entries], self._moments.stations)

    def _divide_out(self, logs: Array, moments: slice = ALL, entries: slice = ALL) -> None:
        """`logs` is ln(gain) [moment, hand, station] for these moments, which hold these entries."""
        sums, gains = self._sums, np.exp(logs)
        place = self._moments.of_entry[entries] - (moments.start or 0), sums.hand[entries]
        factor = gains[(*place, sums.first[entries])] * gains[(*place, sums.second[entries])].conj()
        self._cross[entries] *= factor.conj()
        self._power[entries] *= abs(factor) ** 2
        self._logs[moments] += logs

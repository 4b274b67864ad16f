"""VLBI data whose station phases are random and whose amplitudes are 10% off, imaged in one call.

Two of the EHT skies are not rings, so an imager that favours rings fails. `m87` is the real, network-calibrated file.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from scipy.ndimage import gaussian_filter

from .. import imagers, outside
from ..bench import Bench, Outcome, Scores, timed
from ..cases import KNOWN_SKIES
from ..imagers import OURS
from ..ring import is_the_m87_ring, measure_ring
from ..scores import aligned_error, image_error
from ..skies import elliptical_radius, gaussian, with_flux
from ..tables import Table

SCRAMBLED = (0.1, 180)
EHT = KNOWN_SKIES["crescent-eht"]
SKIES = {
    "crescent": EHT,
    "double": replace(EHT, sky=lambda n: gaussian(n, 0.38, -5, 3, 3.5) + gaussian(n, 0.22, 9, -6, 3)),
    "disc": replace(
        EHT, sky=lambda n: with_flux(0.6, gaussian_filter(1.0 * (elliptical_radius(n, 0, 0, 16, 16) < 1), 2))
    ),
    "grmhd": KNOWN_SKIES["grmhd-eht"],
    "jet": KNOWN_SKIES["jet-vlba"],
    "m31": KNOWN_SKIES["m31-vlbi"],
}
CASES = [*SKIES, "m87"]


def measure(bench: Bench, names: Sequence[str]) -> Iterator[Table]:
    keys = "error", "calibrated", "flux", "seconds"
    outcomes = bench.each([name for name in names if name in SKIES], partial(_scrambled, bench))
    yield Table("uncalibrated", ["Sky", *keys], [[name, *map(outcome.median, keys)] for name, outcome in outcomes])
    features = "diameter", "hole", "gap", "south", "share", "seconds"
    for _, outcome in bench.each({"m87"} & set(names), lambda _: _m87(bench)):
        if not outcome.runs:
            continue
        found = {key: outcome.median(key) for key in features}
        yield Table("m87", ["Is the ring", *features], [["yes" if is_the_m87_ring(found) else "no", *found.values()]])


def _scrambled(bench: Bench, name: str) -> Outcome:
    case = SKIES[name]
    truth, good = case.truth, bench.observed(f"calibrated-{name}", case)
    raw = bench.observed(f"uncalibrated-{name}", replace(case, gain_error=SCRAMBLED))

    def run(_: str, imagename: Path) -> Scores:
        model, seconds = timed(imagers.tdobclean, case, raw, imagename, selfcal="auto")
        return {
            "error": aligned_error(model, truth),
            "calibrated": image_error(imagers.tdobclean(case, good, imagename.with_name("good")), truth),
            "flux": model.sum() / truth.sum(),
            "seconds": seconds,
        }

    return bench.race(f"uncalibrated-{name}", [OURS], run)


def _m87(bench: Bench) -> Outcome:
    vis = outside.find("m87-eht-netcal.uvfits")

    def run(_: str, imagename: Path) -> Scores:
        model, seconds = timed(imagers.tdobclean, EHT, vis, imagename, uvrange=">100Mlambda", selfcal="auto")
        return measure_ring(model, 1e3 * EHT.cell_mas) | {"seconds": seconds}

    return bench.race("uncalibrated-m87", [OURS], run)

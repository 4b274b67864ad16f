"""What the parameters `selfcal` and `solveuvrange` may be."""

from __future__ import annotations

import math
import re
from typing import Any, NamedTuple

from casa_dobclean.core import units

AUTO, POINT = "auto", "point"
SECONDS = {"s": 1, "min": 60, "h": 3600}
CURE = "give 'auto', or steps such as ['point', 'p:int', 'p:60s', 'ap:30min']; an interval is int, inf, all or a time"


class Solve(NamedTuple):
    mode: str  # 'p' or 'ap'
    interval: str  # 'int', 'inf' (a scan), 'all', or seconds as in '60s'

    def __str__(self) -> str:
        return f"{self.mode}:{self.interval}"


def checked_schedule(value: Any) -> list[str]:
    """The steps in one spelling; empty for no self-calibration."""
    if isinstance(value, bool):
        return [AUTO] * value
    steps = value.split(",") if isinstance(value, str) else value
    if not isinstance(steps, list) or not all(isinstance(step, str) for step in steps):
        raise ValueError(CURE)
    steps = [step.replace(" ", "").lower() for step in steps if step.strip()]
    start, rest = (steps[:1], steps[1:]) if steps[:1] == [POINT] else ([], steps)
    if start and rest[:1] != [AUTO] and (not rest or parse(rest[0]).mode != "p"):
        raise ValueError("follow 'point' with a phase step, such as 'p:int', or with 'auto'")
    return start + (rest if rest == [AUTO] else [str(parse(step)) for step in rest])


def parse(step: str) -> Solve:
    match = re.fullmatch(r"(p|ap)(?::(int|inf|all|(\d+\.?\d*|\.\d+)(s|min|h)))?", step)
    if not match or (match[3] and not float(match[3])):
        raise ValueError(f"{step!r} cannot stand there; {CURE}")
    return Solve(match[1], f"{float(match[3]) * SECONDS[match[4]]:.10g}s" if match[3] else match[2] or "inf")


def seconds_of(interval: str) -> float:
    """0 for an integration; infinite for a scan or the whole observation."""
    return {"int": 0.0, "inf": math.inf, "all": math.inf}[interval] if interval.isalpha() else float(interval[:-1])


def finer(one: str, other: str) -> str:
    """Of two intervals, the first of which may be ''."""
    return min(filter(None, (one, other)), key=lambda interval: (interval == "all", seconds_of(interval)))


def baseline_range(text: str) -> tuple[float, float, bool]:
    """The shortest and the longest baseline of a range such as '>5klambda', and whether they are in metres."""
    match = re.fullmatch(rf"(?:([<>])|({units.NUMBER})~)({units.NUMBER})(m|km|klambda|)|", text.replace(" ", ""))
    if not match or (match[2] and float(match[2]) >= float(match[3])):
        raise ValueError("give one range, such as '>50klambda', '<4km' or '10~500klambda'")
    if not text:
        return 0.0, math.inf, False
    scale = 1e3 if match[4].startswith("k") else 1.0
    low, high = (match[3], "inf") if match[1] == ">" else (match[2] or 0, match[3])
    return scale * float(low), scale * float(high), match[4] != "klambda"

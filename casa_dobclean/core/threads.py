"""How many threads a transform may use."""

from __future__ import annotations

import os

_THREADED_ABOVE = 500_000  # pixels; smaller transforms lose more to threads than they gain


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def fft_workers(pixels: int) -> int:
    """Threads for a transform of this size, within OMP_NUM_THREADS."""
    if pixels < _THREADED_ABOVE:
        return 1
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if asked.isdigit() and int(asked) > 0:
        return int(asked)
    return usable_cores()

"""What the benchmarks share: the referee, and timing one call in a process of its own."""

from __future__ import annotations

import importlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

import casa_dobclean  # also makes CASA importable for the peers

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"


def referee(module: str) -> ModuleType:
    """One module of the independent referee, which is not part of this project."""
    if not (SHARED / "referee").is_dir():
        print(f"Skipped: this benchmark needs the referee and its data in {SHARED}")
        raise SystemExit(0)
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(SHARED / "referee"))
    return importlib.import_module(module)


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


@contextmanager
def minor_cycle_clock() -> Iterator[Callable[[], float]]:
    """A function that gives the seconds spent in minor cycles so far. The rest of a run is CASA's share."""
    from casa_dobclean.deconvolve import scene

    original, spent = scene.minor_cycle, []

    def timed(*arguments: Any) -> Any:
        start = time.perf_counter()
        step = original(*arguments)
        spent.append(time.perf_counter() - start)
        return step

    scene.minor_cycle = timed
    try:
        yield lambda: sum(spent)
    finally:
        scene.minor_cycle = original


def geometric_mean(values: list[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


@dataclass(frozen=True)
class Cost:
    seconds: float
    minor_seconds: float
    gigabytes: float

    def __str__(self) -> str:
        share = f", CASA's share {1 - self.minor_seconds / self.seconds:.0%}" if self.minor_seconds else ""
        return f"{self.seconds:.1f} s, {self.gigabytes:.2f} GB{share}"


def cost_of(task: str, threads: int | None = None, timeout: float | None = None, **parameters: Any) -> Cost:
    """Run `tdobclean` or `tclean` in a new process, so that its peak memory is its own. Imports are not timed."""
    limit = {} if threads is None else dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    command = [sys.executable, str(Path(__file__).resolve()), task, json.dumps(parameters, default=str)]
    with scratch() as folder:  # CASA keeps large temporary images in the current one, and a timeout leaves them
        done = subprocess.run(
            command, capture_output=True, text=True, env=os.environ | limit, cwd=folder, check=False, timeout=timeout
        )
    if done.returncode:
        raise RuntimeError(done.stderr[-2000:])
    return Cost(*json.loads(done.stdout.splitlines()[-1]))


def _peak_gigabytes() -> float:
    # Unlike getrusage, this does not inherit the parent's peak.
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return int(line.split()[1]) * 1024 / 1e9


def _measure(task: str, parameters: dict[str, Any]) -> None:
    function = casa_dobclean.tdobclean if task == "tdobclean" else importlib.import_module("casatasks").tclean
    with minor_cycle_clock() as minor_seconds:
        start = time.perf_counter()
        function(**parameters)
        print("\n" + json.dumps([time.perf_counter() - start, minor_seconds(), _peak_gigabytes()]))


if __name__ == "__main__":
    _measure(sys.argv[1], json.loads(sys.argv[2]))

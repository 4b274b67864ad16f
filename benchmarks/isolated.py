"""Run one call in a process of its own, so that its peak memory and its threads are its own."""

from __future__ import annotations

import json
import os
import subprocess
import sys
from pathlib import Path

from .bench import Scores, timed
from .imagers import task


def cost_of(imager: str, threads: int | None = None, timeout: float | None = None, **parameters: object) -> Scores:
    """Seconds, without the imports, and gigabytes. A run that is ended at `timeout` has only `unfinished`."""
    limits = {} if threads is None else dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    search = filter(None, [str(Path(__file__).resolve().parent.parent), os.environ.get("PYTHONPATH")])
    environment = os.environ | limits | {"PYTHONPATH": os.pathsep.join(search)}
    command = [sys.executable, "-m", __name__, imager, json.dumps(parameters, default=str)]
    try:
        done = subprocess.run(command, capture_output=True, text=True, env=environment, check=False, timeout=timeout)
    except subprocess.TimeoutExpired as expired:
        return {"unfinished": expired.timeout}
    if done.returncode:
        raise RuntimeError(done.stderr[-2000:])
    return json.loads(done.stdout.splitlines()[-1])


def _peak_gigabytes() -> float:
    # Unlike getrusage, this does not inherit the parent's peak.
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return int(line.split()[1]) * 1024 / 1e9


if __name__ == "__main__":
    seconds = timed(task(sys.argv[1]), **json.loads(sys.argv[2]))[1]
    print("\n" + json.dumps({"seconds": seconds, "gigabytes": _peak_gigabytes()}))

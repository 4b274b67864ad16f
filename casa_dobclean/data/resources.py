"""Refuse a run that cannot fit in memory or on disk, before CASA finds out the hard way."""

from __future__ import annotations

import bisect
import contextlib
import math
import os
import resource
import shutil
from pathlib import Path

from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import Parameters
from casa_dobclean.errors import DobcleanError, ParameterError

MEMORY_PER_PIXEL = 250  # bytes, to deconvolve one plane
MEMORY_PER_TERM = 500  # bytes a pixel, to deconvolve each of several Taylor terms
DIRTY_MEMORY_PER_PIXEL = 80  # bytes, to grid one plane or term; each further Stokes plane adds this
MEMORY_PER_W_PLANE = 3  # bytes a pixel
MEMORY_PER_WORKER = 2**30
DISK_PER_PIXEL = 72  # bytes: products, scratch images and a checkpoint
DISK_PER_RUN = 2**22
CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_needed(parameters: Parameters) -> int:
    return math.prod(parameters.geometry.imsize) * _memory_per_pixel(parameters) + _memory_for_w_planes(parameters)


def _memory_per_pixel(parameters: Parameters) -> int:
    planes, terms = (
        {"pseudoI": 1}.get(parameters.geometry.stokes, len(parameters.geometry.stokes)),
        parameters.gridding.nterms,
    )
    fitting = MEMORY_PER_PIXEL if terms == 1 else MEMORY_PER_TERM * terms
    return (fitting if parameters.solver.niter else DIRTY_MEMORY_PER_PIXEL * terms) + (
        planes - 1
    ) * terms * DIRTY_MEMORY_PER_PIXEL


def _memory_for_w_planes(parameters: Parameters) -> int:
    """CASA shrinks its kernels to a quarter of the machine's memory, and knows of no other limit."""
    planes = parameters.gridding.wprojplanes if parameters.gridding.wprojplanes > 1 else 0
    side = max(parameters.geometry.imsize) // parameters.gridding.facets
    return min(MEMORY_PER_W_PLANE * planes * side**2, _machine_memory() // 4)


def _machine_memory() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def memory_limit() -> int:
    """The least of the machine's memory, the container's, and what is left under `ulimit -v` or `-d`."""
    page = os.sysconf("SC_PAGE_SIZE")
    limits = [_machine_memory()]
    for path in CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        cap = resource.getrlimit(kind)[0]
        if cap != resource.RLIM_INFINITY:
            with contextlib.suppress(OSError):
                cap -= page * int(Path("/proc/self/statm").read_text().split()[column])
            limits.append(cap)
    return max(0, min(limits))


def largest_side(parameters: Parameters) -> int:
    """Of a square image that fits in memory."""
    limit = memory_limit()
    return bisect.bisect(range(1, 2**20), limit, key=lambda side: memory_needed(parameters.replace(imsize=[side] * 2)))


def check_memory(parameters: Parameters) -> None:
    needed, limit = memory_needed(parameters), memory_limit()
    if needed > limit:
        problem = f"this needs about {needed / 1e9:.3g} GB of memory and {limit / 1e9:.3g} GB is available"
        if (room := limit - memory_needed(parameters.replace(wprojplanes=1))) > 0:
            most = max(room // _memory_for_w_planes(parameters.replace(wprojplanes=2)) * 2, 1)
            raise ParameterError.of("wprojplanes", parameters.gridding.wprojplanes, f"{problem}. Use at most {most}")
        cure = f"Use at most {largest_side(parameters)} pixels a side" + ", or a lower nterms" * (
            parameters.gridding.nterms > 1
        )
        raise ParameterError.of("imsize", parameters.geometry.imsize, f"{problem}. {cure}")


def check_disk(folder: Path, grid: Grid) -> None:
    require_disk(folder, DISK_PER_RUN + DISK_PER_PIXEL * math.prod(grid.full_shape))


def check_headroom(folder: Path) -> None:
    """CASA ends the whole process if it cannot write an image's header."""
    require_disk(folder, DISK_PER_RUN)


def require_disk(folder: Path, needed: int) -> None:
    free = shutil.disk_usage(folder).free
    if free < needed:
        raise disk_full(folder, f"{needed / 1e6:.0f} MB is needed and {free / 1e6:.0f} MB is free")


def disk_full(folder: Path, detail: str) -> DobcleanError:
    return DobcleanError(f"The disk of {folder} is full: {detail}. Free some space and repeat the call to go on")

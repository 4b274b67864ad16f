"""How well the finished model fits."""

from __future__ import annotations

import dataclasses

from casa_dobclean.casa.motion import is_moving
from casa_dobclean.core.stokes import TOTAL_INTENSITY
from casa_dobclean.imaging.job import Job
from casa_dobclean.imaging.result import Result
from casa_dobclean.observation import geometry, transform


def judge(result: Result) -> Result:
    job = result.job
    if not result.live:
        raise geometry.outside_the_data(job.parameters, job.profile, job.grid)
    return dataclasses.replace(result, chi2=_chi2(job))


def _chi2(job: Job) -> float | None:
    """None where one Fourier transform of the first plane is not the visibilities' model."""
    p = job.parameters
    is_one_plane = job.grid.stokes[0] in TOTAL_INTENSITY and p.geometry.stokes not in ("RRLL", "XXYY")
    if p.gridding.gridder != "standard" or not is_one_plane or is_moving(p):
        return None
    with job.images() as images:
        interpolation = p.gridding.interpolation if p.geometry.is_cube else None
        return transform.reduced_chi2(images, job.profile, job.grid, interpolation)

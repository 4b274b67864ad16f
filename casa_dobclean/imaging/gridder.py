"""The operator A of the measurement equation: from .model to .residual, and the PSFs that go with it."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from casa_dobclean.casa import dishes, psf
from casa_dobclean.casa.batches import open_imager
from casa_dobclean.casa.coordinates import in_frame
from casa_dobclean.casa.imager import Imager, OtherField
from casa_dobclean.casa.images import Images
from casa_dobclean.casa.motion import is_moving
from casa_dobclean.casa.visibilities import read_chunks
from casa_dobclean.casa.wideband import CubeImager
from casa_dobclean.core.arrays import TOTAL_INTENSITY, Array
from casa_dobclean.core.names import with_terms
from casa_dobclean.core.visibilities import Visibilities
from casa_dobclean.data import datasets, resources, transform, uv_coverage
from casa_dobclean.data.summary import total_intensity
from casa_dobclean.imaging import beams, restoring
from casa_dobclean.imaging.comparison import is_one_transform
from casa_dobclean.imaging.job import Job
from casa_dobclean.operators import nufft

MOST_SUMMED = 2**19  # visibilities; with more, and several channels to a row, CASA's passes are the quicker
AGREEMENT = 1e-3  # CASA's gridder is good to about half of this, away from the image's edge
FEWEST_TO_FOLD = 2**22  # samples: the rounding in CASA's table of its kernel then averages to about 1e-5


def gridder_for(job: Job) -> Gridder:
    return FourierGridder(job) if can_transform(job) else Gridder(job)


class Gridder:
    """CASA's, which serves every mode. It hands out the job's images, since it must close them before CASA writes."""

    is_exact = False  # whether the wide PSF gives the residual to single precision

    def __init__(self, job: Job) -> None:
        self._job, self._tools = job, contextlib.ExitStack()
        self._images: dict[tuple[str, int], Images] = {}

    def images(self, field: Job, term: int = 0) -> Images:
        return self._images.setdefault((field.prefix, term), field.images(term))

    def release(self) -> None:
        """Close everything in CASA. What is needed later is opened again."""
        self.close_images()
        self._tools.close()
        vars(self).pop("_imager", None)

    def start(self) -> None:
        """Make or take over the PSF and the primary beam."""
        job, p, main = self._job, self._job.parameters, self.images(self._job)
        if p.continuing.calcpsf and self._one_pass_gives_both_psfs():
            self._wide_psfs = self._gridded_psfs(with_own=True)
            self._imager.finish_psf()
        elif p.continuing.calcpsf:
            self._imager.make_psf()
        else:
            for field in job.fields:
                _inherit(field, field.inheritance.images & {".psf", ".sumwt", ".weight", ".pb"})
        if p.continuing.calcpsf or not main.exists(".pb"):
            self._imager.make_pb()
            for field in job.fields if not p.applies_beam else ():
                _write_given_beam(job, self.images(field))
        if p.continuing.calcpsf and p.gridding.psfphasecenter != "" and p.gridding.gridder == "mosaic":
            psf.move_mosaic_psf(p, main)
        if p.geometry.specmode == "mvc" and isinstance(self._imager, CubeImager):
            self._imager.make_cube()  # which is no product, and so is never taken over
        for field in job.fields:
            beams.mend_beams(self.images(field), field)

    def inherit_residual(self) -> None:
        for field in self._job.fields:
            _inherit(field, [".residual"])
            restoring.to_flat_noise(field, ".residual")

    def major_cycle(self) -> None:
        """Write each field's .residual for its .model."""
        self.close_images()
        resources.check_headroom(Path(self._job.prefix).parents[1])
        self._imager.major_cycle()

    def step_aside(self) -> bool:
        """Leave all further major cycles to CASA, and say whether the last one was not CASA's."""
        return False

    def wide_psfs(self, channel: int) -> Array:
        """Of the main field: [order, 2 nx, 2 ny], with order 0 peaking at 1 at pixel (nx, ny)."""
        return self._wide_psfs(channel)

    @functools.cached_property
    def _wide_psfs(self) -> Callable[[int], Array]:
        job, p = self._job, self._job.parameters
        if job.terms == 1 and (p.geometry.is_cube or uv_coverage.overflows(job.profile, job.grid)):
            probed = psf.ProbedPsf(p, self.images(job), job.grid, job.gridder_input, job.is_block)
            return lambda channel: probed.plane(channel)[None]
        return self._gridded_psfs()

    def _gridded_psfs(self, with_own: bool = False) -> Callable[[int], Array]:
        """`with_own` also writes the job's .psf and .sumwt, not yet normalised."""
        job = self._job
        setup = job.parameters.replace(nterms=job.psf_terms)
        psfs = psf.doubled_psfs(setup, job.prefix, job.grid, job.gridder_input, job.terms if with_own else 0)
        return lambda channel: psfs

    def _one_pass_gives_both_psfs(self) -> bool:
        """Whether the wide PSF is needed, and the image's own is the same folded."""
        job, p = self._job, self._job.parameters
        is_plain = p.gridding.gridder == "standard" and not job.outliers
        is_large = job.gridder_input.merges_hands and job.profile.count >= FEWEST_TO_FOLD  # so continuum, in Stokes I
        return bool(p.solver.niter) and is_plain and is_large and not uv_coverage.overflows(job.profile, job.grid)

    @functools.cached_property
    def _imager(self) -> Imager:
        job = self._job
        others = [OtherField(field.parameters, field.prefix, field.grid) for field in job.outliers]
        imager = open_imager(job.parameters, job.prefix, job.grid, job.gridder_input, job.is_block, others)
        if isinstance(imager, CubeImager):
            imager.mend_beam = functools.partial(_write_given_beam, job)
        return self._tools.enter_context(contextlib.closing(imager))

    def close_images(self) -> None:
        for images in self._images.values():
            images.close()


class FourierGridder(Gridder):
    """Stands in for CASA's on a small data set, with a non-uniform FFT.

    That has none of CASA's errors, and weighs the mean of the hands by its true variance. One minor cycle can therefore
    go down to the noise, and CASA's major cycle only confirms it.
    """

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.is_exact = may_stand_in(job)

    def start(self) -> None:
        if not needs_no_casa(job := self._job):
            return super().start()
        images, (nx, ny) = self.images(job), job.grid.shape
        for suffix in (".psf", ".sumwt", ".pb"):
            images.copy_from(Images(job.like), suffix)
        return images.write(".psf", (0, 0), self._psf[nx - nx // 2 :, ny - ny // 2 :][:nx, :ny])

    def major_cycle(self) -> None:
        if not self.is_exact:
            return super().major_cycle()
        images = self.images(self._job)
        if not images.exists(".residual"):
            images.copy(".pb", ".residual")  # for its pixel mask
        images.write(".residual", (0, 0), self.residual(images.read(".model")))
        return self.close_images()  # as CASA's cycle leaves them: flushed

    def residual(self, model: Array) -> Array:
        u, v, vis, weight = self._points
        return nufft.dirty_image(u, v, weight * (vis - nufft.predict(model, u, v)), self._job.grid.shape)

    def step_aside(self) -> bool:
        if needs_no_casa(self._job):
            return False
        was_exact, self.is_exact = self.is_exact, False
        return was_exact

    def wide_psfs(self, channel: int) -> Array:
        return self._psf[None] if self.is_exact or self._is_casas_psf else super().wide_psfs(channel)

    @functools.cached_property
    def _points(self) -> tuple[Array, Array, Array, Array]:
        """u and v in cycles per pixel, the visibilities at the image's centre, and weights that add up to 1."""
        job, p = self._job, self._job.parameters
        points = Visibilities.join([total_intensity(chunk, p.geometry.stokes) for chunk in read_chunks(p.selection)])
        points = transform.as_gridded(points, p, job.profile, job.grid)
        return *transform.at_image_centre(points, job.profile, job.grid), points.weight / points.weight.sum()

    @functools.cached_property
    def _psf(self) -> Array:
        u, v, _, weight = self._points
        return nufft.point_response(u, v, weight, self._job.grid.shape)

    @functools.cached_property
    def _is_casas_psf(self) -> bool:
        """CASA's weights are not ours where the two hands' differ."""
        gridded = self.images(self._job).read(".psf")
        x, y = (np.arange(-(side // 4), side // 4) for side in gridded.shape)
        ours, theirs = (each[np.ix_(len(each) // 2 + x, each.shape[1] // 2 + y)] for each in (self._psf, gridded))
        return bool(abs(ours - theirs).max() < AGREEMENT)


def can_transform(job: Job) -> bool:
    """Whether the PSF is one Fourier sum with natural weights, over few enough visibilities."""
    p = job.parameters
    is_one_plane = not p.geometry.is_cube and job.terms == 1 and job.grid.stokes in [(s,) for s in TOTAL_INTENSITY]
    is_natural = p.weights.weighting == "natural" and not p.weights.uvtaper
    is_small = job.profile.count <= MOST_SUMMED and not uv_coverage.overflows(job.profile, job.grid)
    return is_one_plane and is_natural and is_small and is_one_transform(job)


def may_stand_in(job: Job) -> bool:
    """Not if the call asks for something that is defined by CASA's own residual, or by an earlier one."""
    p = job.parameters
    reads_residual = p.solver.threshold or p.solver.nsigma or p.solver.interactive
    reads_residual = reads_residual or p.masking.usemask == "auto-multithresh" or not p.continuing.calcres
    return bool(p.solver.niter) and not reads_residual and not job.outliers and can_transform(job)


def needs_no_casa(job: Job) -> bool:
    """Whether the transform can stand in throughout, since CASA will make the products of its model later."""
    return bool(job.like) and may_stand_in(job)


def _write_given_beam(job: Job, images: Images) -> None:
    """That of `pbimage`, about the pointing that is nearest to the main image's centre."""
    centre = job.grid.centre
    with datasets.beam_pattern(job.parameters, job.profile, job.grid) as pattern:
        if pattern:
            pointings = (in_frame(each, centre.frame) for each in job.profile.directions.values())
            pointing = max(pointings, key=lambda each: float(each.axes()[2] @ centre.axes()[2]))
            pointing = centre if is_moving(job.parameters) else pointing
            dishes.write_primary_beam(images, images.grid(".pb"), pattern, pointing, job.parameters.gridding.pblimit)
            images.close()


def _inherit(job: Job, suffixes: Iterable[str]) -> None:
    earlier = Images(job.parameters.outputs.imagename)
    for suffix in filter(earlier.exists, with_terms(suffixes, job.terms)):
        Images(job.prefix).copy_from(earlier, suffix)

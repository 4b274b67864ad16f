"""VLBI bands that were self-calibrated apart have lost their relative position, which Taylor terms need.

It is found from their optically thin emission. The core is where the jet becomes thin, which is nearer its base at a
higher frequency, so it is left out.
"""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import fft, ndimage, optimize

from casa_dobclean.casa import calibration, log, subsets, visibilities
from casa_dobclean.core import units
from casa_dobclean.core.arrays import TOTAL_INTENSITY, Array
from casa_dobclean.core.beam import Beam
from casa_dobclean.core.parameters import SELECTIONS, Selection
from casa_dobclean.core.records import read_record, write_record
from casa_dobclean.data import datasets, gridder_input, layout, transform
from casa_dobclean.data.summary import summarise
from casa_dobclean.imaging import rounds
from casa_dobclean.imaging.job import Inheritance, Job
from casa_dobclean.imaging.regridding import AS_IT_IS
from casa_dobclean.imaging.result import Result
from casa_dobclean.imaging.starts import is_vlbi

SHARPENED = 0.5  # of the coarser beam. In all of it the core spills onto the first knots, and pulls the shift its way
CORE = 7.0  # the radius that is left out, in σ of the sharpened beam
REACH = 12.0  # the same: the largest shift that is looked for
THIN = 0.02  # of the flux, that must lie outside the core
ALIKE = 0.8  # the correlation of two images of one jet

APART = 1.1  # the ratio of frequencies from which a core's shift matters
NEGLIGIBLE = 0.05  # of the beam's σ
FILE = "shifts.json"  # in the checkpoint


def thin_shift(model: Array, reference: Array, beam: Array) -> Array | None:
    """Pixels [x, y] that bring `model` onto `reference`; None if they share too little besides their cores.

    `beam` is the covariance, in pixels, of the coarser of their beams.
    """
    beam = SHARPENED**2 * beam
    waves = np.stack(np.meshgrid(*map(fft.fftfreq, model.shape), indexing="ij"), axis=-1)
    taper = np.exp(-2 * np.pi**2 * np.einsum("xyi,ij,xyj->xy", waves, beam, waves))
    spectrum, fixed = fft.fft2(model) * taper, fft.ifft2(fft.fft2(reference) * taper).real
    pixels = np.moveaxis(np.indices(model.shape), 0, -1)

    def moved(shift: Array) -> Array:
        return np.asarray(fft.ifft2(spectrum * np.exp(-2j * np.pi * waves @ shift)).real)

    peak, own = (np.array(np.unravel_index(each.argmax(), each.shape)) for each in (fixed, moved(np.zeros(2))))
    distance = np.sqrt(np.einsum("xyi,ij,xyj->xy", pixels - peak, np.linalg.inv(beam), pixels - peak))
    thin = (distance - CORE).clip(0, 1)
    if np.sum(thin * fixed) < THIN * abs(fixed.sum()) or not model.any():
        return None

    def knots(image: Array) -> Array:
        """A jet's steady fading says nothing of places along it, and its spectrum steepens: only its knots count."""
        image = np.sqrt(image.clip(0))
        detail = thin * (image - ndimage.gaussian_filter(image, 2 * np.sqrt(np.diag(beam))))
        return np.asarray(detail / (np.linalg.norm(detail) or 1))

    target, root = knots(fixed), np.linalg.cholesky(beam)

    def mismatch(step: Array) -> float:
        return -float(np.sum(target * knots(moved(peak - own + root @ step))))

    simplex = {"initial_simplex": 0.5 * np.eye(3, 2), "xatol": 0.005, "fatol": np.inf}
    best = optimize.minimize(mismatch, np.zeros(2), method="Nelder-Mead", options=simplex)
    return peak - own + root @ best.x if -best.fun > ALIKE and np.hypot(*best.x) < REACH else None


def aligned(job: Job, make_model: Callable[[Job], Result]) -> tuple[Job, list[list[float]]]:
    """The job on data whose bands lie on the highest one, and in the order of `vis` how far each was moved.

    That is in arcseconds east and north, and empty if there are no such bands.
    """
    p, arcseconds = job.parameters, _known_shifts(job) if job.parameters.solver.fitgains else []
    if not arcseconds and p.solver.fitgains and p.solver.niter and p.continuing.calcres:
        arcseconds = (
            (_fitted_shifts(job, make_model)[np.argsort(job.places)] / units.ANGLES["arcsec"]).tolist()
            if _has_bands_apart(job)
            else []
        )
    if arcseconds and job.checkpoint:
        write_record(job.checkpoint / FILE, {"shifts": arcseconds})
    if not np.any(arcseconds) or not (p.solver.niter or p.continuing.calcres):
        return job, arcseconds
    for place, (east, north) in enumerate(1e3 * np.array(arcseconds)):
        if east or north:
            log.notice(f"vis[{place}] is moved {east:.3g} mas east and {north:.3g} mas north, onto the highest band")
    return _moved(job, np.array(arcseconds)[list(job.places)] * units.ANGLES["arcsec"]), arcseconds


def _known_shifts(job: Job) -> list[list[float]]:
    """Those of the run that this one goes on from, whose model lies in their frame."""
    saved = read_record(job.checkpoint / FILE) if job.checkpoint and job.inheritance.resume else {}
    return list(saved.get("shifts", job.inheritance.shifts))


def _frequencies(job: Job) -> dict[int, float]:
    sample = job.profile.sample
    return {int(n): float(sample.frequency[sample.dataset == n].mean()) for n in np.unique(sample.dataset)}


def _has_bands_apart(job: Job) -> bool:
    if job.terms == 1 or job.grid.stokes[0] not in TOTAL_INTENSITY or not is_vlbi(job.profile):
        return False
    return APART * min(_frequencies(job).values()) < max(_frequencies(job).values())


def _fitted_shifts(job: Job, make_model: Callable[[Job], Result]) -> Array:
    """[dataset, east or north] in radians."""
    p, frequencies = job.parameters, _frequencies(job)
    top = max(frequencies, key=frequencies.__getitem__)
    lower = [dataset for dataset, frequency in frequencies.items() if frequency * APART < frequencies[top]]
    reference, shifts = _alone(job, top, make_model)[0], np.zeros((len(p.selection.vis), 2))
    for dataset in lower:
        model, beam = _alone(job, dataset, make_model)
        shift, covariance = thin_shift(model, reference, beam.covariance(job.grid.cell)), beam.covariance(job.grid.cell)
        if shift is None:
            log.warn(
                "bands-not-aligned",
                f"vis[{job.places[dataset]}] and vis[{job.places[top]}] share too little emission outside the core to "
                "be aligned. If they were self-calibrated apart, the spectral index is wrong: image each by itself",
            )
        elif shift @ np.linalg.solve(covariance, shift) > NEGLIGIBLE**2:
            shifts[dataset] = shift * job.grid.cell * [-1, 1]
    return shifts


def _alone(job: Job, dataset: int, make_model: Callable[[Job], Result]) -> tuple[Array, Beam]:
    """The model and the beam of one data set, on the job's pixels."""
    own = {name: [values[dataset]] for name, values in job.parameters.named("vis", *SELECTIONS).items()}
    p = replace(job.parameters, outliers=()).replace(**own, **AS_IT_IS | {"niter": -1}, nterms=1, calcpsf=True)
    p = p.replace(startmodel=[], reffreq="", deconvolver="hogbom", mask=[], usemask="user")
    with tempfile.TemporaryDirectory(dir=Path(job.prefix).parent) as folder, log.collecting_warnings(quietly=True):
        prefix = f"{folder}/image"
        p, profile = datasets.examine(p)
        p, grid = layout.lay_out(p, profile, prefix)
        band = Job(p, profile, grid, prefix, None, Inheritance(), gridder_input.prepare(p, profile, grid, prefix))
        with make_model(band).job.images() as images:
            return images.read(".model"), images.beams()[0, 0]


def _moved(job: Job, shifts: Array) -> Job:
    """`shifts` [dataset, east or north] are in radians."""
    p, prefix = job.parameters, job.prefix + ".aligned"
    paths = [f"{prefix}{dataset}.ms" for dataset in range(len(shifts))]
    for dataset, path in enumerate(paths):
        subsets.copy_rows(p.selection.vis[dataset], visibilities.select(p.selection, dataset)[0], path)
    p = rounds.on_copies(p, paths, rounds.Origin())
    calibration.subtract(p.selection, _changes(job, p.selection, shifts))
    return rounds.on_data(job, p, summarise(p.selection, p.geometry.stokes), prefix)


def _changes(job: Job, selection: Selection, shifts: Array) -> Iterator[Array]:
    for chunk in visibilities.read_chunks(selection):
        channel, row = np.indices(chunk.data.shape[1:]).reshape(2, -1)
        uv = transform.turned_to(chunk.at(channel, row), job.profile, job.grid)[0][:2]
        yield chunk.data * (1 - np.exp(2j * np.pi * shifts[chunk.window.dataset] @ uv).reshape(chunk.data.shape[1:]))

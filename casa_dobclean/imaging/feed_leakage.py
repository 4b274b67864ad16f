"""Solve the leakage of self-calibrated copies, where polarisation is imaged and the evidence calls for it."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from casa_dobclean.calibrate import feeds
from casa_dobclean.calibrate.calibration import hands_of
from casa_dobclean.calibrate.intervals import nearest
from casa_dobclean.calibrate.leakage import CrossHands, Leakages, are_in_feeds_frame, solve_leakages
from casa_dobclean.calibrate.patches import Patches
from casa_dobclean.casa import calibration, log
from casa_dobclean.casa.coordinates import in_frame
from casa_dobclean.casa.visibilities import Chunk, read_chunks
from casa_dobclean.core.arrays import Array
from casa_dobclean.core.parameters import Selection
from casa_dobclean.core.units import LIGHT_SPEED
from casa_dobclean.data import transform
from casa_dobclean.data.summary import Visibilities
from casa_dobclean.imaging.job import Job

BAND = 0.1  # the share of the frequency over which windows see one polarised sky
MOST_ROWS = 2**18


@dataclass(frozen=True, eq=False)
class LeakageTable:
    """Of one data set, in the sky's frame."""

    times: Array
    jones: dict[int, Array]  # by window: [station, time, 2, 2]
    rms: float


def leakage_tables(job: Job, selection: Selection, patches: Patches) -> dict[int, LeakageTable]:
    """By data set, for those that need one. `selection` is of the job's data with their gains taken out."""
    bands: dict[tuple[int, bool, int], list[dict[str, Array]]] = defaultdict(list)
    random = np.random.default_rng(0)
    for chunk in read_chunks(selection) if len(patches) else ():
        if len(chunk.window.correlations) == 4:
            is_circular, band = chunk.window.correlations[0][0] in "RL", np.log(chunk.window.frequencies.mean()) // BAND
            some = chunk.rows(random.random(len(chunk.time)) < MOST_ROWS / job.profile.rows)
            bands[chunk.window.dataset, is_circular, int(band)].append(_averaged(job, some))
    found: dict[int, dict[int, Array]] = defaultdict(dict)
    sizes: dict[int, list[float]] = defaultdict(list)
    angles = {dataset: _angles(job, selection.vis[dataset]) for dataset, _, _ in bands}
    for (dataset, is_circular, _), pieces in bands.items():
        columns = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
        if not len(columns["time"]):
            continue
        times, turning, offsets = angles[dataset]
        turning = turning + offsets[:, None] * (not is_circular)  # a circular feed's is but a phase of its gains
        ends = turning[np.array([columns["first"], columns["second"]]), nearest(times, columns["time"])].T
        rows = CrossHands(**columns, angles=ends, dataset=dataset, is_circular=is_circular)
        if (leakages := _trusted(rows, patches)) and leakages.is_needed:
            sizes[dataset] += abs(leakages.values[leakages.values != 0]).tolist()
            for place, window in enumerate(leakages.windows.tolist()):
                found[dataset][window] = leakages.jones(place, turning, is_circular)
    return {
        n: LeakageTable(angles[n][0], own, float(np.sqrt(np.mean(np.square(sizes[n]))))) for n, own in found.items()
    }


def _trusted(rows: CrossHands, patches: Patches) -> Leakages | None:
    leakages = solve_leakages(rows, patches)
    if are_in_feeds_frame(rows, patches, leakages):
        log.warn(
            "feed-frame",
            "The polarisation turns with the feeds, so Q and U are wrong and no leakage is solved. "
            "Take the data to the sky's frame first, with applycal(parang=True)",
        )
        return None
    if not leakages.is_determined and leakages.is_needed:
        log.warn(
            "leakage-undetermined",
            f"The parallactic angles do not tell the feeds' leakage from the source, so Q and U may be off by "
            f"{leakages.error:.1%} of I. Observe for longer, or solve the leakage on a calibrator with polcal",
        )
    return leakages


def _averaged(job: Job, chunk: Chunk) -> dict[str, Array]:
    """The columns of `CrossHands`, over the channels that have all four correlations."""
    with np.errstate(all="ignore"):
        good = ~chunk.flag.any(axis=0) & np.isfinite(chunk.data).all(axis=0) & (chunk.weight > 0).all(axis=0)
    weight = np.where(good, chunk.weight.min(axis=0), 0)
    row = np.flatnonzero(weight.any(axis=0))
    total, correlations = weight.sum(axis=0)[row], np.zeros((len(row), 2, 2), complex)
    for name, values in zip(chunk.window.correlations, chunk.data, strict=True):
        correlations[(slice(None), *hands_of(name))] = (weight * np.where(good, values, 0)).sum(axis=0)[row] / total
    points = Visibilities.at(chunk, 0 * row, row)
    scale = chunk.window.frequencies.mean() / LIGHT_SPEED
    points = replace(points, **dict(zip("uvw", chunk.uvw[:, row] * scale, strict=True)))
    uvw, to_centre = transform.turned_to(points, job.profile, job.grid)
    columns = {"correlations": correlations * to_centre[:, None, None], "weight": total / (job.profile.variance or 1.0)}
    columns |= {"first": points.antenna1, "second": points.antenna2, **dict(zip("uvw", uvw, strict=True))}
    return columns | {name: getattr(points, name) for name in ("time", "window", "field")}


def _angles(job: Job, vis: str) -> tuple[Array, Array, Array]:
    """The data set's times, the feeds' angles [station, time], and each station's first receptor's own."""
    times, centre = calibration.scans(vis)[0], in_frame(job.grid.centre, "J2000", job.grid.record["obsdate"])
    positions, mounts, offsets = calibration.mounts(vis)
    return times, feeds.feed_angles(positions, mounts, times, centre.longitude, centre.latitude), offsets

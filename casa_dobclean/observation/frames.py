"""Keep all the selected samples, and no others, in a continuum image, whatever the frame that labels it."""

from __future__ import annotations

import dataclasses

import numpy as np

from casa_dobclean.casa.coordinates import widened
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import Setup
from casa_dobclean.observation.profile import DataProfile

# Shares of a frequency.
SPIN_DOPPLER, ORBIT_DOPPLER = 3.1e-6, 2.1e-4  # the most that the Earth's turning and its orbit change it by
DOPPLER_RATE, ORBIT_DOPPLER_RATE = 1.4e-10, 2e-11  # in each second: by both, and by the orbit alone


def settled(grid: Grid, setup: Setup, profile: DataProfile) -> Grid:
    """The grid with the data's frame noted, and for continuum a channel that holds just the selected samples.

    CASA turns selected channels into a range in LSRK, into which their neighbours can drift. It converts the image's
    channel to LSRK for the first time alone, so that later samples can drift out of one that is in another frame.
    """
    frames = {window.frame for window in profile.weights}
    grid = dataclasses.replace(grid, data_frame=next(iter(profile.weights)).frame)
    if setup.geometry.is_cube or not drifts(profile):
        return grid
    if len(frames) == 1 and frames != {"LSRK"} and any(":" in text for text in setup.selection.spw):
        grid = dataclasses.replace(grid, selects_in_data_frame=True)
    return grid if grid.record["spectral2"]["system"] in ("LSRK", "REST") else widened(grid, _drift(profile))


def drifts(profile: DataProfile) -> bool:
    """Whether the Doppler shift changes by a good part of a channel during the observation."""
    drift = _drift(profile)
    return any(window.channel_width < 4 * drift * window.frequencies.max() for window in profile.weights)


def _drift(profile: DataProfile) -> float:
    return SPIN_DOPPLER + min(ORBIT_DOPPLER_RATE * float(np.ptp(profile.sample.time)), ORBIT_DOPPLER)

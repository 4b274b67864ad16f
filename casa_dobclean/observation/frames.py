"""Keep all the selected samples in a continuum image, whatever the frame that labels it."""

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
    """The grid with the data's frame noted, and a continuum channel that holds every sample.

    CASA grids in LSRK, and converts the image's channel to it for the first time alone. Samples of other times drift
    out of a channel that is labelled in another frame, unless that is wider than the band.
    """
    grid = dataclasses.replace(grid, data_frame=next(iter(profile.weights)).frame)
    if setup.geometry.is_cube or grid.record["spectral2"]["system"] in ("LSRK", "REST", "Undefined"):
        return grid
    drift = SPIN_DOPPLER + min(ORBIT_DOPPLER_RATE * float(np.ptp(profile.sample.time)), ORBIT_DOPPLER)
    if all(window.channel_width / 2 > drift * window.frequencies.max() for window in profile.weights):
        return grid
    return widened(grid, drift)

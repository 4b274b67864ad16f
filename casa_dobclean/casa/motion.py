"""Targets that move against the stars: planets, comets and fields that follow an ephemeris."""

from __future__ import annotations

from typing import Any

from casa_dobclean.casa.tools import casatools, closing
from casa_dobclean.casa.visibilities import open_subtable
from casa_dobclean.core.grid import Grid
from casa_dobclean.core.parameters import Setup


def is_tracking(setup: Setup) -> bool:
    """Whether `phasecenter` names a planet, a table of ephemerides or 'TRACKFIELD', for the image to follow."""
    centre = setup.geometry.phasecenter
    return isinstance(centre, str) and (len(centre.split()) == 1 or centre.startswith("/"))


def has_moving_field(vis: str) -> bool:
    with open_subtable(vis, "FIELD") as table:
        return has_ephemeris(vis) or bool(table.getcol("NUM_POLY").any())


def has_ephemeris(vis: str) -> bool:
    with open_subtable(vis, "FIELD") as table:
        return "EPHEMERIS_ID" in table.colnames() and bool((table.getcol("EPHEMERIS_ID") >= 0).any())


def is_moving(setup: Setup) -> bool:
    """Whether a sample's phase on the image depends on its time, so that only CASA can predict it."""
    return is_tracking(setup) or any(map(has_moving_field, setup.selection.vis))


def observatory(grid: Grid, vis: str) -> dict[str, Any]:
    """The place that CASA takes when it lays out a grid: the telescope's by its name, or else the first antenna's."""
    with closing(casatools.measures()) as measures:
        name = grid.record["telescope"]
        if name.upper() in {known.upper() for known in measures.obslist()}:
            return dict(measures.observatory(name))
        with open_subtable(vis, "ANTENNA") as table:
            return dict(measures.position("ITRF", *({"value": x, "unit": "m"} for x in table.getcell("POSITION", 0))))

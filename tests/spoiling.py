"""Ways to spoil an observation or a run."""

import contextlib
import logging

import numpy as np
from simulation import edit_table


def column(vis, name):
    with edit_table(vis) as table:
        return table.getcol(name)


def scramble(vis, degrees, interval=None):
    """The same random phases in every window and field, for each time or each value of `interval`."""
    with edit_table(vis) as table:
        if interval is None:
            interval = np.unique(table.getcol("TIME"), return_inverse=True)[1]
        gains = np.exp(1j * np.radians(degrees) * np.random.default_rng(0).normal(size=(interval.max() + 1, 64)))
        factor = gains[interval, table.getcol("ANTENNA1")] * gains[interval, table.getcol("ANTENNA2")].conj()
        table.putcol("DATA", table.getcol("DATA") * factor)
    return vis


@contextlib.contextmanager
def interrupted_at(words):
    """Ctrl-C, when the log first says them."""

    def listen(record):
        if words in record.getMessage():
            raise KeyboardInterrupt
        return True

    logging.getLogger("casa_dobclean").addFilter(listen)
    try:
        yield
    finally:
        logging.getLogger("casa_dobclean").removeFilter(listen)

"""Names for arrays and for the planes of an image.

A plane is indexed [x, y], with x growing to the west and y to the north.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Index = tuple[int, int]  # of a plane: (Stokes, channel)


SINGLE_HANDS = ("RR", "LL", "XX", "YY")
TOTAL_INTENSITY = ("I", *SINGLE_HANDS)  # the planes in which emission is positive


def numbered(*labels: Array) -> Array:
    """Numbers from 0 for the distinct combinations of labels, in their order."""
    number = np.zeros(len(labels[0]), int)
    for label in labels:
        values, rank = np.unique(label, return_inverse=True)
        number = number * len(values) + rank
        if number.max(initial=0) > 2**31:
            number = np.unique(number, return_inverse=True)[1]
    return np.unique(number, return_inverse=True)[1]

"""Names for arrays and for the planes of an image.

A plane is indexed [x, y], with x growing to the west and y to the north.
"""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Index = tuple[int, int]  # of a plane: (Stokes, channel)


SINGLE_HANDS = ("RR", "LL", "XX", "YY")
TOTAL_INTENSITY = ("I", *SINGLE_HANDS)  # the planes in which emission is positive

"""Circular correlations from Stokes parameters, which CASA's importer refuses."""

from __future__ import annotations

import numpy as np

from casa_dobclean.core.arrays import Array
from casa_dobclean.uvfits.random_groups import Records


def as_correlations(records: Records, codes: list[int]) -> Records:
    """RR, LL = I ± V and, if the file has Q and U, RL, LR = Q ± iU. `codes` are 1 to 4 for I, Q, U and V.

    A flag on Q or U flags RL and LR. A flag on V leaves I in RR alone, so that no image takes the zero for a value.
    """
    if 1 not in codes or not set(codes) <= {1, 2, 3, 4}:
        raise ValueError("its STOKES axis holds Stokes parameters without I")
    weight = {code: records.weights[..., place] for place, code in enumerate(codes)}
    value = {code: np.where(weight[code] > 0, records.values[..., place], 0) for place, code in enumerate(codes)}
    lacks_v = weight[4] <= 0 if 4 in codes else False
    values: list[Array] = [value[1] + value.get(4, 0), value[1] - value.get(4, 0)]
    weights = [np.where(lacks_v, weight[1], weight[1] / 2), np.where(lacks_v, -abs(weight[1]), weight[1] / 2)]
    if 2 in codes and 3 in codes:
        has_both = (weight[2] > 0) & (weight[3] > 0)
        linear = np.divide(weight[2] * weight[3], weight[2] + weight[3], out=-abs(weight[1]) / 2, where=has_both)
        values += [value[2] + 1j * value[3], value[2] - 1j * value[3]]
        weights += [linear, linear]
    return Records(records.parameters, np.stack(values, axis=-1), np.stack(weights, axis=-1))

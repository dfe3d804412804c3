"""The curve of a puff's passage that stored travel times stand for."""

import numba
import numpy as np
from numpy.typing import ArrayLike

from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.lazy import as_floats
from fastbilevel_kernels.flow.passage import LEVELS, SHARES, share_passed

__all__ = ["SHARES", "shares_passed"]


def shares_passed(times: ArrayLike, lags: ArrayLike) -> Floats:
    """The share of a puff's dose that has passed at each lag after its release, in seconds.

    `times` has the shape (level, ...), as one sensor's `Plumes.travel_times` have, and the result
    the shape (*lags, ...). It rises continuously from 0 at a lag of 0 towards 1. A rate that was
    switched on `lag` ago causes that share of its steady reading.
    """
    table = as_floats(times)
    if table.shape[:1] != (LEVELS,):
        raise InputError(f"travel times need {LEVELS} levels first, not the shape {table.shape}")
    seconds = np.asarray(lags, np.float64)
    columns = np.ascontiguousarray(table.reshape(LEVELS, -1))
    out = np.empty((seconds.size, columns.shape[1]))
    _fill_shares(columns, seconds.ravel(), out)
    return out.reshape(seconds.shape + table.shape[1:])


@numba.njit
def _fill_shares(times, lags, out):
    for k in range(len(lags)):
        for cell in range(times.shape[1]):
            out[k, cell] = share_passed(times[:, cell], lags[k])

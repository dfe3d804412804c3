"""Where cells come from, and the scratch space in which they are solved."""

import math
from typing import Any, NamedTuple

import numba
import numpy as np

from fastbilevel_kernels.follower.branch_bound import STACK_ROWS
from fastbilevel_kernels.jit import helper, lane_inline
from fastbilevel_kernels.runtime.lanes import (
    WIDTH,
    Lanes,
    greater,
    greatest_lane,
    least_lane,
    lesser,
    load,
    where,
)
from fastbilevel_kernels.status import FILL_VALUE

_TILE_VALUES = 1 << 15
_MOST_VECTORS = 16


class CellTable(NamedTuple):
    """The cells in columns `start` to `stop` of `values`, whose `rows` are the model's sensors."""

    values: Any
    rows: Any
    start: int
    stop: int
    allowed: Any  # a flag for each cell, or empty if all are allowed


@lane_inline
def load_plume(plume: Any, at: int, stop: int) -> Lanes:
    """`load`, with NaN for the fill value."""
    a = load(plume, at, stop)
    return where(a == FILL_VALUE, math.nan, a)


@lane_inline
def note_extremes(extremes: Any, i: int, least: Lanes, greatest: Lanes) -> None:
    """Widen column i of `extremes` (2, plume), which holds a plume's least and greatest value."""
    extremes[0, i] = lesser(least_lane(least), extremes[0, i])
    extremes[1, i] = greater(greatest_lane(greatest), extremes[1, i])


class Tile(NamedTuple):
    """One thread's scratch space. Cell k is lane k % WIDTH of vector k // WIDTH."""

    plumes: Any  # (vector, sensor, lane), with NaN for a fill value; solving overwrites it
    cutoff: Any  # (vector, lane), as are the results
    rate: Any
    misfit: Any
    status: Any
    rate_per_t: Any  # (sensor, lane)
    stack: Any  # of the branch and bound


TILE_TYPE = numba.typeof(Tile(np.empty((0, 0, 0)), *[np.empty((0, 0))] * 6))


def new_tile(sensors: int, most_vectors: int = _MOST_VECTORS) -> Tile:
    """One allocation holds all the parts."""
    vectors = max(1, min(most_vectors, _TILE_VALUES // (sensors * WIDTH)))
    stack_row = 4 * vectors + sensors
    plumes_row = stack_row + STACK_ROWS
    rows = plumes_row + vectors * sensors
    store = np.empty((rows + 1) * WIDTH)
    # Start on a cache line, so that no vector straddles two.
    skip = -np.int64(store.ctypes.data) % 64 // 8
    table = store[skip : skip + rows * WIDTH].reshape(rows, WIDTH)
    table[:vectors] = math.inf
    return Tile(
        table[plumes_row:].reshape(vectors, sensors, WIDTH),
        table[:vectors],
        table[vectors : 2 * vectors],
        table[2 * vectors : 3 * vectors],
        table[3 * vectors : 4 * vectors],
        table[4 * vectors : stack_row],
        table[stack_row:plumes_row],
    )


compiled_new_tile = helper(new_tile)

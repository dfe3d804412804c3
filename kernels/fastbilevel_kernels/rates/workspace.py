"""The tables in which WIDTH cells are solved at once, one cell a lane."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel_kernels.jit import helper, lane_helper, lane_inline
from fastbilevel_kernels.runtime.lanes import WIDTH, Mask, bits, get, put, where

Table = NDArray[np.float64]


class Workspace(NamedTuple):
    """For m sensors and n rates. Readings and predictions are in thresholds."""

    weight: int
    # The size of a large term: 1, or less if every reading is below its threshold.
    term_size: float
    # Row j * m + i: what a unit of rate j adds to sensor i.
    plumes: Table
    # For each sensor, the rates from this one on add nothing in any lane: a reading does not
    # depend on later time windows. Skipping those zeros changes no bit of a result.
    extent: NDArray[np.int64]
    # One row a sensor. `wanted` holds the readings that a start aims to explain.
    readings: Table
    wanted: Table
    # At the rates last evaluated: t / sigma, 1 / sigma, g, -sigma g' = 1 + g sigma', and half the
    # term's second derivative times sigma^2.
    predicted: Table
    inverse: Table
    residual: Table
    residual_slope: Table
    curvature: Table
    # Two numbers a sensor, to be summed with a column of `plumes` as the weights.
    first: Table
    second: Table
    # One row a rate. `unit` is the rate at which a component first explains some sensor alone.
    unit: Table
    best: Table
    rates: Table
    trial: Table
    # Newton's model. `reach` is how many sigmas a unit of the rate moves the predictions.
    reach: Table
    minus_gradient: Table
    diagonal: Table
    free: Table
    step: Table
    target: Table
    # Row j * n + k, for k up to j.
    hessian: Table
    factor: Table


@helper
def new_workspace(weight: int, term_size: float, m: int, n: int) -> Workspace:
    sensor_end = (n + 9) * m
    rate_end = sensor_end + 10 * n
    size = (rate_end + 2 * n * n) * WIDTH
    memory = np.empty(size + 8)
    # A vector that straddles two cache lines takes twice as long to load.
    skip = -np.int64(memory.ctypes.data) % 64 // 8
    table = memory[skip : skip + size].reshape(-1, WIDTH)
    s = table[n * m : sensor_end].reshape(9, m, WIDTH)
    r = table[sensor_end:rate_end].reshape(10, n, WIDTH)
    squares = table[rate_end:].reshape(2, n * n, WIDTH)
    # fmt: off
    return Workspace(
        weight, term_size, table[: n * m], np.empty(m, np.int64),
        s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7], s[8],
        r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7], r[8], r[9],
        squares[0], squares[1],
    )
    # fmt: on


@lane_helper
def set_extents(work: Workspace) -> None:
    m = len(work.readings)
    for i in range(m):
        work.extent[i] = 0
        for j in range(len(work.rates)):
            if bits(get(work.plumes, j * m + i) > 0.0):
                work.extent[i] = j + 1


@lane_inline
def copy_where(mask: Mask, source: Table, target: Table) -> None:
    for row in range(len(target)):
        put(target, row, where(mask, get(source, row), get(target, row)))

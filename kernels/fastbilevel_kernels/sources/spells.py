"""The readings that a release in given spells causes, for many places and times at once.

Time counts in whole ticks. A release in one box is a sum of spells, each with its own rate.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel_kernels.flow.passage import fill_doses
from fastbilevel_kernels.jit import kernel, lane_inline
from fastbilevel_kernels.runtime.lanes import (
    WIDTH,
    doubles,
    lesser,
    load,
    singles,
    splat,
    store,
    where,
)
from fastbilevel_kernels.runtime.threads import Threaded
from fastbilevel_kernels.sources.log_lanes import asinh, log1p
from fastbilevel_kernels.status import FILL_VALUE

Array = NDArray[Any]

# In knees. Between these, single precision meets neither subnormals nor overflow.
_FAINTEST = 1e-10
_GREATEST = 1e14


class Spells(NamedTuple):
    """The first three are (box, spell). The boxes from `runs[k]` to `runs[k + 1]` share a cell."""

    starts: Array
    ends: Array
    rates: Array
    runs: Array
    cells: Array  # of each run, in the table of the plumes


class Samples(NamedTuple):
    """A reading is the mean from its tick in `opens` to that in `closes`, sensor by sensor."""

    opens: Array
    closes: Array
    edges: Array  # each sensor's first reading, and one past the last
    tick: float  # in seconds
    span: int  # no reading closes later


@lane_inline
def _dose(doses: Array, steady: int, lag: int) -> float:
    """`lag` ticks after a rate was switched on. From the tick `steady` on it grows by 1 a tick."""
    return float(doses[min(max(lag, 0), steady)] + max(lag - steady, 0))


@Threaded
@kernel
def fill_from_travel_times(
    task: int, tasks: int, plumes: Array, times: Array, samples: Samples, spells: Spells, out: Array
) -> None:
    """`plumes` is (sensor, cell), `times` (sensor, level, cell), and `out` (reading, box) of 0."""
    doses = np.zeros(samples.span + 1)
    count = len(spells.cells)
    for run in range(task * count // tasks, (task + 1) * count // tasks):
        cell = spells.cells[run]
        first = spells.runs[run]
        stop = spells.runs[run + 1]
        earliest = spells.starts[first:stop].min()
        latest = spells.ends[first:stop].max()
        for sensor in range(len(plumes)):
            plume = plumes[sensor, cell]
            if not plume < FILL_VALUE:
                out[samples.edges[sensor] : samples.edges[sensor + 1], first:stop] = np.nan
                continue
            if not (plume > 0 and times[sensor, -1, cell] < np.inf):
                continue
            steady = fill_doses(times[sensor, :, cell], samples.tick, doses)
            for i in range(samples.edges[sensor], samples.edges[sensor + 1]):
                opens = samples.opens[i]
                closes = samples.closes[i]
                if closes <= earliest or opens >= latest + steady:
                    continue
                scale = plume / (closes - opens)
                for box in range(first, stop):
                    total = 0.0
                    for k in range(spells.starts.shape[1]):
                        start = spells.starts[box, k]
                        end = spells.ends[box, k]
                        on = _dose(doses, steady, closes - start)
                        on -= _dose(doses, steady, opens - start)
                        off = _dose(doses, steady, closes - end)
                        off -= _dose(doses, steady, opens - end)
                        total += spells.rates[box, k] * (on - off)
                    out[i, box] = scale * max(total, 0.0)


@Threaded
@kernel
def fill_from_components(task: int, tasks: int, plumes: Array, spells: Spells, out: Array) -> None:
    """`plumes` is (reading, component, cell), and `out` (reading, box). A tick is a component."""
    sums = np.zeros(plumes.shape[1] + 1)
    for i in range(task * len(plumes) // tasks, (task + 1) * len(plumes) // tasks):
        for run in range(len(spells.cells)):
            own = plumes[i, :, spells.cells[run]]
            for k in range(len(own)):
                plume = own[k] if own[k] < FILL_VALUE else np.nan
                sums[k + 1] = sums[k] + (0.0 if plume < 0 else plume)
            solid = 0.0 * sums[-1]
            for box in range(spells.runs[run], spells.runs[run + 1]):
                total = solid
                for k in range(spells.starts.shape[1]):
                    part = sums[spells.ends[box, k]] - sums[spells.starts[box, k]]
                    total += spells.rates[box, k] * part
                out[i, box] = total


class Passages(NamedTuple):
    """One entry a reading, in units of its knee. The first two are float32."""

    levels: Array  # asinh of the reading
    offsets: Array  # the background
    inverse_knees: Array
    sensors: Array


@kernel
def fill_passage_misfits(table: Array, gains: Array, passages: Passages, out: Array) -> None:
    """The robust misfit of each column of `table` (reading, box), times `gains` (sensor, box).

    `out` has entries up to a multiple of WIDTH.
    """
    count = table.shape[1]
    for first in range(0, count, WIDTH):
        store(out, first, splat(0.0))
    for i in range(len(table)):
        own = gains[passages.sensors[i]]
        for first in range(0, count, WIDTH):
            gas = load(table[i], first, count) * load(own, first, count) * passages.inverse_knees[i]
            mean = singles(where(gas > _FAINTEST, lesser(gas, _GREATEST), 0.0))
            residual = passages.levels[i] - asinh(mean + passages.offsets[i])
            store(out, first, load(out, first, len(out)) + doubles(log1p(residual * residual)))

"""Least squares for states that walk at random, in time linear in the readings.

Reading i is ``design[i] @ state[times[i]]`` plus a normal error. The states start at 0, and from
each time to the next gain the variances `growth`; its first row is their variance at the start.
The filter takes one reading at a time, and the smoother is that of Durbin and Koopman (2012), Time
Series Analysis by State Space Methods, sections 4.6 and 6.4.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel_kernels.jit import kernel

Array = NDArray[Any]


class Filter(NamedTuple):
    """The last three arrays are those that `fill_gains` fills."""

    design: Array  # (reading, state)
    times: Array  # (reading,), never falling
    growth: Array  # (time, state)
    gains: Array  # (reading, state)
    reading_variances: Array  # (reading,): the variance of a reading, given those before it
    state_variances: (
        Array  # (time, state): the variance of a state, given the readings up to that time
    )


@kernel
def fill_gains(kalman: Filter, variances: Array) -> None:
    count = kalman.design.shape[1]
    covariance = np.zeros((count, count))
    with_reading = np.zeros(count)
    i = 0
    for time in range(len(kalman.growth)):
        for a in range(count):
            covariance[a, a] += kalman.growth[time, a]
        while i < len(variances) and kalman.times[i] == time:
            for b in range(count):
                with_reading[b] = 0.0
            for a in range(count):
                load = kalman.design[i, a]
                if load != 0.0:
                    for b in range(count):
                        with_reading[b] += load * covariance[a, b]
            from_states = 0.0
            for a in range(count):
                from_states += kalman.design[i, a] * with_reading[a]
            variance = variances[i] + (from_states if from_states > 0.0 else 0.0)
            kalman.reading_variances[i] = variance
            for a in range(count):
                gain = with_reading[a] / variance
                kalman.gains[i, a] = gain
                for b in range(count):
                    covariance[a, b] -= gain * with_reading[b]
            i += 1
        for a in range(count):
            kalman.state_variances[time, a] = covariance[a, a]


@kernel
def innovate(kalman: Filter, table: Array) -> None:
    """Take from each column of a table (reading, column) what the rows before each predict."""
    count = kalman.design.shape[1]
    states = np.zeros((count, table.shape[1]))
    innovation = np.zeros(table.shape[1])
    for i in range(len(table)):
        for k in range(len(innovation)):
            innovation[k] = table[i, k]
        for a in range(count):
            load = kalman.design[i, a]
            if load != 0.0:
                for k in range(len(innovation)):
                    innovation[k] -= load * states[a, k]
        for a in range(count):
            gain = kalman.gains[i, a]
            for k in range(len(innovation)):
                states[a, k] += gain * innovation[k]
        for k in range(len(innovation)):
            table[i, k] = innovation[k]


@kernel
def smooth(kalman: Filter, readings: Array, states: Array) -> float:
    """Put the most probable states (time, state) into `states`. Returns their sum of squares."""
    count = kalman.design.shape[1]
    state = np.zeros(count)
    scaled_innovations = np.zeros(len(readings))
    squares = 0.0
    for i in range(len(readings)):
        innovation = readings[i]
        for a in range(count):
            innovation -= kalman.design[i, a] * state[a]
        for a in range(count):
            state[a] += kalman.gains[i, a] * innovation
        scaled_innovations[i] = innovation / kalman.reading_variances[i]
        squares += innovation * scaled_innovations[i]
    later_sum = np.zeros(count)
    i = len(readings) - 1
    for time in range(len(states) - 1, -1, -1):
        while i >= 0 and kalman.times[i] == time:
            rest = scaled_innovations[i]
            for a in range(count):
                rest -= kalman.gains[i, a] * later_sum[a]
            for a in range(count):
                later_sum[a] += kalman.design[i, a] * rest
            i -= 1
        for a in range(count):
            states[time, a] = kalman.growth[time, a] * later_sum[a]
    for time in range(1, len(states)):
        for a in range(count):
            states[time, a] += states[time - 1, a]
    return squares

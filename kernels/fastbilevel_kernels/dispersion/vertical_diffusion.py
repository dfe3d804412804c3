"""Marches u(z) dc/dx = d/dz (K(z) dc/dz) downwind from a line source, with the tracer's age."""

import numpy as np
from numpy.typing import NDArray

from fastbilevel_kernels.jit import inline, kernel

Floats = NDArray[np.float64]


@inline
def _interpolate(column: Floats, level: float) -> float:
    below = int(level)
    return column[below] + (level - below) * (column[below + 1] - column[below])


@kernel
def march(
    distances: Floats,
    thickness: Floats,
    flow: Floats,
    conductance: Floats,
    source: float,
    levels: Floats,
) -> tuple[Floats, Floats]:
    """Concentration, and concentration times mean age, of shape (level, distance).

    Each layer has a `thickness` dz and a `flow` u dz; `conductance` is K / dz at the face below
    it, and at the lid. `source` and `levels` are fractional layer numbers below the top layer.
    The steps are implicit, so nothing goes negative and the flux stays 1.
    """
    count = len(flow)
    tracer = np.zeros(count)
    aged = np.zeros(count)
    carried = np.zeros(count)
    below = int(source)
    tracer[below] = (below + 1 - source) / flow[below]
    tracer[below + 1] = (source - below) / flow[below + 1]
    inverse = np.empty(count)
    tracer_at = np.zeros((len(levels), len(distances)))
    aged_at = np.zeros((len(levels), len(distances)))
    for n in range(1, len(distances)):
        step = distances[n] - distances[n - 1]
        # The Thomas algorithm, twice on one matrix: the tracer is the source of its own age.
        ratio = value = 0.0
        for k in range(count):
            under = step * conductance[k]
            over = step * conductance[k + 1]
            inverse[k] = 1.0 / (flow[k] + over + under * (1.0 - ratio))
            ratio = over * inverse[k]
            carried[k] = ratio
            value = (flow[k] * tracer[k] + under * value) * inverse[k]
            tracer[k] = value
        _substitute_back(tracer, carried)
        value = 0.0
        for k in range(count):
            gained = flow[k] * aged[k] + step * thickness[k] * tracer[k]
            value = (gained + step * conductance[k] * value) * inverse[k]
            aged[k] = value
        _substitute_back(aged, carried)
        for k in range(len(levels)):
            tracer_at[k, n] = _interpolate(tracer, levels[k])
            aged_at[k, n] = _interpolate(aged, levels[k])
    return tracer_at, aged_at


@inline
def _substitute_back(column: Floats, carried: Floats) -> None:
    value = 0.0
    for k in range(len(column) - 1, -1, -1):
        value = column[k] + carried[k] * value
        column[k] = value

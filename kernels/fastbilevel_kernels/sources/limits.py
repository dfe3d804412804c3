"""How plainly a steady leak would show, at each of some trial rates."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel_kernels.jit import kernel
from fastbilevel_kernels.runtime.lanes import WIDTH, get, multiply_add, put, splat
from fastbilevel_kernels.runtime.threads import Threaded

Array = NDArray[Any]

RATE_COUNT = WIDTH


@Threaded
@kernel
def fill_squares(
    task: int,
    tasks: int,
    signals: Array,
    errors: Array,
    edges: Array,
    trial_rates: Array,
    out: Array,
) -> None:
    """Sum ``(q signal)**2 / (1 + (q error)**2)`` over each window, for each rate q.

    `signals` and `errors` are (place, reading), `edges` are the windows' first readings with one
    past the last, `trial_rates` holds WIDTH rates, and `out` is (place, window, rate). All are
    float32 but `edges`.
    """
    rates = get(trial_rates, 0)
    for place in range(task * len(out) // tasks, (task + 1) * len(out) // tasks):
        for window in range(len(edges) - 1):
            total = splat(np.float32(0))
            for i in range(edges[window], edges[window + 1]):
                signal = rates * signals[place, i]
                error = rates * errors[place, i]
                total += signal * signal / multiply_add(error, error, 1.0)
            put(out[place], window, total)

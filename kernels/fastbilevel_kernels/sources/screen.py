"""Rules out cells in which no rate brings every prediction into its reading's band."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel_kernels.jit import kernel
from fastbilevel_kernels.runtime.lanes import (
    WIDTH,
    doubles,
    greater,
    lesser,
    load,
    prefetch,
    splat,
    store,
    where,
)
from fastbilevel_kernels.runtime.threads import Threaded

Array = NDArray[Any]

_AHEAD = 8 * WIDTH


@Threaded
@kernel
def within_bands(
    task: int,
    values: Array,
    rows: Array,
    span: tuple[int, int, int],
    inverse_lows: Array,
    inverse_highs: Array,
    passes: Array,
) -> None:
    """Mark one task's cells in `passes`, which is uint8 and runs to a multiple of WIDTH.

    A rate v serves if low_i <= v a_i <= high_i for every reading, so 1 / v must lie between the
    greatest a_i / high_i and the least a_i / low_i. A band with no low end has NaN for it. A cell
    with an infinite value passes, so that the fit reports it.
    """
    start, stop, length = span
    for first in range(task * length, min((task + 1) * length, stop - start), WIDTH):
        least, greatest = splat(0.0), splat(np.inf)
        for i in range(len(rows)):
            prefetch(values[rows[i]], start + first + _AHEAD)
            plume = doubles(load(values[rows[i]], start + first, stop))
            least = greater(plume * inverse_highs[i], least)
            greatest = lesser(plume * inverse_lows[i], greatest)
        store(passes, first, where((least <= greatest) | (least == np.inf), 1.0, splat(0.0)))

"""Sensor names and positions, checked the same way for plumes and readings."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastbilevel.errors import InputError, listed


def checked_names(names: Iterable[object], count: int, what: str) -> tuple[str, ...]:
    """`count` distinct names as text."""
    texts = tuple(name.decode() if isinstance(name, bytes) else str(name) for name in names)
    if len(texts) != count:
        raise InputError(f"{len(texts)} names were given for {count} {what}")
    repeated = [name for name, times in Counter(texts).items() if times > 1]
    if repeated:
        raise InputError(f"the {what} repeat a name: {listed(repeated)}")
    return texts


def checked_positions(positions: ArrayLike | None, count: int) -> NDArray[np.float64] | None:
    """One (x, y, z) a sensor; NaN where a coordinate is not known."""
    if positions is None:
        return None
    array = np.array(positions, dtype=np.float64)
    if array.shape != (count, 3):
        raise InputError(f"positions must have shape ({count}, 3), not {array.shape}")
    return array

"""Cutting an array into boxes of bounded size, for writing."""

import itertools
from collections.abc import Iterator, Sequence

from fastbilevel.inputs.lazy import Box


def box_shape(shape: Sequence[int], most: int) -> tuple[int, ...]:
    """The largest box of at most `most` values that is contiguous in C order."""
    lengths = []
    for length in reversed(shape):
        lengths.append(max(1, min(length, most)))
        most //= length
    return tuple(reversed(lengths))


def boxes(shape: Sequence[int], step: Sequence[int]) -> Iterator[Box]:
    """Boxes of the shape `step` that cover an array, in C order."""
    cuts = [
        [slice(start, min(start + n, length)) for start in range(0, length, n)]
        for length, n in zip(shape, step, strict=True)
    ]
    return itertools.product(*cuts)

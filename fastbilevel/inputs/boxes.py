"""Boxes of cells: one slice an axis, each with a start, a stop and no step."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

from fastbilevel.inputs.lazy import Box


def largest_box(shape: Sequence[int], most: int) -> tuple[int, ...]:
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


def whole(shape: tuple[int, ...]) -> Box:
    """The box of all cells."""
    return tuple(slice(0, length) for length in shape)


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def box_size(box: Box) -> int:
    return math.prod(box_shape(box))


def overlap(first: Box, second: Box) -> Box:
    """The cells in both boxes; of size 0 if there are none."""
    starts = [max(a.start, b.start) for a, b in zip(first, second, strict=True)]
    stops = [min(a.stop, b.stop) for a, b in zip(first, second, strict=True)]
    return tuple(slice(start, max(start, stop)) for start, stop in zip(starts, stops, strict=True))


def within(array: Any, box: Box) -> Any:
    """The part in `box` of an array that broadcasts against the grid, still unbroadcast."""
    return array[tuple(p if n > 1 else slice(None) for p, n in zip(box, array.shape, strict=True))]

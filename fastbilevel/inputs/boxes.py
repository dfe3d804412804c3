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
    return split(whole(tuple(shape)), step)


def split(box: Box, steps: Sequence[int]) -> Iterator[Box]:
    """Cut each axis at the multiples of its step, in C order; a step of 0 leaves it whole."""
    pieces = []
    for part, step in zip(box, steps, strict=True):
        inner = range(part.start - part.start % step + step, part.stop, step) if step else ()
        ends = itertools.pairwise([part.start, *inner, part.stop])
        pieces.append([slice(start, stop) for start, stop in ends if start < stop])
    return itertools.product(*pieces)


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


def relative_to(box: Box, outer: Box) -> Box:
    """`box`, counted from the first corner of `outer`."""
    return tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, outer, strict=True)
    )


def cell_box(index: Sequence[int]) -> Box:
    """The box of one cell."""
    return tuple(slice(k, k + 1) for k in index)


def within(array: Any, box: Box) -> Any:
    """The part in `box` of an array that broadcasts against the grid, still unbroadcast."""
    return array[tuple(p if n > 1 else slice(None) for p, n in zip(box, array.shape, strict=True))]

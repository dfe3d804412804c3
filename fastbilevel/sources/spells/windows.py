"""Boxes with two more axes: the tick at which a spell starts, and that at which it ends.

A box is a power of 3 ticks wide on both, so splitting it in thirds comes down to single ticks.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.sources.candidates.boxes import AXES, WIDENING, Boxes, joined

Ticks = NDArray[np.int64]

START = AXES
END = AXES + 1
TIMES = [START, END]
# Stored plumes cannot be widened, but they can be slowed: the log of a factor on all travel times.
SLOWING = WIDENING


@dataclass(frozen=True, eq=False)
class Shape:
    """Spells between a start at 0 and an end at 1, with each one's share of the mass."""

    starts: Floats = field(default_factory=lambda: np.zeros(1))
    ends: Floats = field(default_factory=lambda: np.ones(1))
    shares: Floats = field(default_factory=lambda: np.ones(1))

    @classmethod
    def of(cls, spells: Boxes, masses: Floats) -> "Shape":
        starts, ends = spells.centres[:, TIMES].T
        first = starts.min()
        length = ends.max() - first
        return cls((starts - first) / length, (ends - first) / length, masses / masses.sum())

    def between(self, first: Ticks, last: Ticks) -> tuple[Ticks, Ticks]:
        """The spells' starts and ends, each of shape (box, spell)."""
        starts = np.rint(np.outer(last - first, self.starts)).astype(np.int64) + first[:, None]
        ends = np.rint(np.outer(last - first, self.ends)).astype(np.int64) + first[:, None]
        starts = np.minimum(starts, last[:, None] - 1)
        return starts, np.maximum(ends, starts + 1)


def timed(places: Boxes, times: Floats | Ticks, width: float = 1.0) -> Boxes:
    """The places from and to `times`, which is one pair, or a pair a place."""
    times = np.broadcast_to(np.asarray(times, np.float64), (len(places), 2))
    centres = np.hstack([places.centres[:, :AXES], times])
    halves = np.hstack([places.halves[:, :AXES], np.full(times.shape, width / 2)])
    return replace(places, centres=centres, halves=halves)


def in_each(places: Boxes, windows: Boxes) -> Boxes:
    """Each place in each of the `windows`."""
    place, window = np.divmod(np.arange(len(places) * len(windows)), len(windows))
    boxes = timed(places[place], windows.centres[window][:, TIMES])
    boxes.halves[:, TIMES] = windows.halves[window][:, TIMES]
    return boxes.weighted(windows.sizes[window])


def edges(boxes: Boxes, span: int) -> tuple[Ticks, Ticks]:
    """The start and the end that stand for each box, from 0 to `span`."""
    starts, ends = np.rint(boxes.centres[:, TIMES].T).astype(np.int64)
    # A box whose centre has no length stands for a spell as long as the box is wide.
    widths = np.where(ends > starts, 0, np.rint(2 * boxes.halves[:, START]).astype(np.int64))
    starts = (starts - widths // 2).clip(0, span - 1)
    return starts, (ends + (widths + 1) // 2).clip(starts + 1, span)


def widths_of(boxes: Boxes) -> Floats:
    return np.rint(2 * boxes.halves[:, START])


def possible(boxes: Boxes, first: int, last: int) -> Boxes:
    """Those that hold a spell between the ticks `first` and `last`."""
    starts, ends = np.rint(boxes.centres[:, TIMES].T)
    reach = widths_of(boxes) // 2
    inside = (starts + reach >= first) & (ends - reach <= last)
    return boxes[inside & (np.maximum(starts - reach, first) < np.minimum(ends + reach, last))]


def finer(boxes: Boxes, span: int, width: int = 1) -> Boxes:
    """Split those that are over `width` wide. Boxes with the same plumes stay together."""
    wide = widths_of(boxes) > width
    boxes = joined([boxes[~wide], possible(boxes[wide].split(TIMES), 0, span)])
    return boxes[np.lexsort([boxes.centres[:, SLOWING], boxes.ids])]


def all_windows(first: int, last: int, steps: int) -> Boxes:
    """Every spell from `first` to `last`, in boxes that are the finer the shorter it is.

    Splitting stops at boxes of which about `steps` fill the time. There are some five boxes a step.
    """
    width = 1
    while width <= last - first:
        width *= 3
    boxes = timed(Boxes.at(0, [(0, 0, 0)], sizes=width**2), np.full(2, first + width // 2), width)
    done = []
    while width > 1 and width * steps > 2 * (last - first):
        short = np.diff(boxes.centres[:, TIMES]).ravel() < 1.5 * width
        done.append(boxes[~short])
        boxes = possible(boxes[short].split(TIMES), first, last)
        width //= 3
    return joined([*done, boxes])

"""Which rows of a time series lie in a window."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.inputs.times import (
    DAY,
    EPOCH,
    BadTimeError,
    Instants,
    Times,
    parse_times,
    window_end,
)
from fastbilevel.io.tables.cells import folded, number
from fastbilevel.io.tables.options import Options
from fastbilevel.io.tables.table import Table
from fastbilevel.io.tables.times.columns import (
    counts_time,
    day_or_month,
    possible_times,
    stamp,
    time_counts,
)


def in_window(table: Table, columns: Sequence[int], options: Options) -> NDArray[np.bool_]:
    """True for the rows from the window's start to its end, both included."""
    assert options.window is not None
    ends = ["" if end is None else str(end).strip() for end in options.window]
    span = f"the table runs from {stamp(table, columns, 0)} to {stamp(table, columns, -1)}"
    start, stop = number(folded(ends[0] or "-inf"), "."), number(folded(ends[1] or "inf"), ".")
    counted = counts_time(table, options, columns)
    if counted and start is not None and stop is not None:
        counts = time_counts(table, options, columns[0])
        keep = (counts >= start) & (counts <= stop)
    else:
        readings = possible_times(table, options, columns)
        if counted and not readings[0].dated:
            odd = ends[start is not None]
            raise InputError(f"give the window in numbers, not {odd!r}: {span}")
        keep, *others = (_between(times, ends, span) for times in readings)
        if any((other != keep).any() for other in others):
            raise day_or_month(table, columns)
    if not keep.any():
        raise InputError(
            f"no row lies in the window {ends[0] or None} to {ends[1] or None}: {span}"
        )
    return np.asarray(keep)


def _between(times: Times, ends: list[str], span: str) -> NDArray[np.bool_]:
    keep = np.ones(len(times.local), dtype=bool)
    start = None
    for text, is_start in zip(ends, (True, False), strict=True):
        if not text:
            continue
        end = _parsed(text, is_start, span)
        if (end.dated and not times.dated) or (end.zone and not times.zone):
            raise InputError(
                f"the window's {text} has a date or a time zone that the table lacks: {span}"
            )
        # An end is on the table's own clock, unless it has a zone.
        own = times.local if end.offsets is None else times.values + end.offsets[0]
        moment = end.local[0] if end.dated else _on_its_day(end.local[0], own, start)
        if is_start:
            start = moment
        keep &= own >= moment if is_start else own <= moment
    return keep


def _parsed(text: str, is_start: bool, span: str) -> Times:
    try:
        # Never 01/02/2024, which would work on some days and not on others.
        if re.match(r"\d{4}|\d\d?([:.]|[ -]?[A-Za-z])", text):
            return parse_times([text])[0] if is_start else window_end(text)
    except BadTimeError:
        pass
    raise InputError(f"give the window as 2024-02-01T12:30 or as 12:30, not {text!r}: {span}")


def _on_its_day(clock: np.datetime64, times: Instants, start: Any) -> Any:
    """The moment that a clock time means: the first after `start`, or the nearest to the record."""
    first, last = times.min(), times.max()
    midnight = first.astype("M8[D]")
    if last - first >= DAY:
        raise InputError("the table spans several days: give the window with its dates")
    moments = midnight + (clock - EPOCH) + np.arange(3) * DAY
    if last < midnight + DAY:
        return moments[int(start is not None and moments[0] < start and moments[0] <= first)]
    if start is not None:
        return moments[np.argmax(moments >= start)]
    return moments[np.argmin(np.maximum(first - moments, moments - last))]

"""Which periods lie in some spans of time."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.inputs.times import Times, window_ends
from fastbilevel.survey.periods import pd


def within_spans(starts: pd.DatetimeIndex, period: pd.Timedelta, spans: Any) -> NDArray[np.bool_]:
    """Flags for the periods whose middles lie in any of the (start, end) in `spans`."""
    middles = starts + period / 2
    instants = middles.to_numpy("M8[us]")
    local = middles.tz_localize(None).to_numpy("M8[us]")
    record = Times(local, None if middles.tz is None else local - instants)
    chosen = np.zeros(len(starts), bool)
    for first, last in _pairs(spans):
        start, end = window_ends(first, last, record)
        if start is not None and end is not None and end <= start:
            raise InputError(f"the span from {first} to {last} does not end after it starts")
        ends = (None if time is None else instants.searchsorted(time) for time in (start, end))
        chosen[slice(*ends)] = True
    return chosen


def _pairs(spans: Any) -> list[Any]:
    """The spans as a list. One pair alone will do, or a table with the columns start and end."""
    if isinstance(spans, pd.DataFrame):
        spans = (spans[["start", "end"]] if {"start", "end"} <= set(spans) else spans).to_numpy()
    pairs = list(spans) if isinstance(spans, Iterable) and not isinstance(spans, str) else [spans]
    if len(pairs) == 2 and all(np.ndim(time) == 0 for time in pairs):
        pairs = [pairs]
    if not all(np.ndim(pair) == 1 and len(pair) == 2 for pair in pairs):
        raise InputError("give the times as a list of pairs, [(start, end), ...]")
    return pairs

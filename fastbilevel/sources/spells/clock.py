"""Ticks as the user's own times: plain seconds, dates, or the names of components."""

import datetime as dt
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastbilevel.extras import require


@dataclass(frozen=True)
class SeriesClock:
    """Tick 0 is `origin` seconds after 1970, or after the record's own zero if it is not `dated`.

    A row of the result is `ticks` long, and the first sample lies in the row `first_row`.
    """

    origin: float
    row_length: float  # in seconds
    ticks: int
    first_row: int
    dated: bool
    zone: dt.tzinfo | None = None

    @property
    def period(self) -> Any:
        pandas = require("pandas", "survey")
        return pandas.Timedelta(seconds=self.row_length) if self.dated else self.row_length

    def start(self, tick: float) -> Any:
        seconds = round(self.origin + tick * self.row_length / self.ticks, 6)
        if not self.dated:
            return seconds
        pandas = require("pandas", "survey")
        return pandas.Timestamp(round(seconds * 1e6), unit="us", tz=self.zone)

    def end(self, tick: float) -> Any:
        return self.start(tick)

    def unknown(self, side: int) -> Any:
        """The open end of an interval: below for a `side` of -1, and above for 1."""
        return require("pandas", "survey").NaT if self.dated else side * math.inf

    def index(self, rows: range) -> Any:
        pandas = require("pandas", "survey")
        if self.dated:
            first = self.start(rows.start * self.ticks)
            return pandas.date_range(first, periods=len(rows), freq=self.period, name="start")
        starts = self.origin + np.array(rows) * self.row_length
        return pandas.Index(starts.round(6), name="start")


@dataclass(frozen=True)
class ComponentClock:
    """A spell is named by its first and its last component. `backwards` ones run into the past."""

    names: tuple[str, ...]
    backwards: bool = False
    row_length = 1.0
    ticks = 1
    first_row = 0
    period = None

    def start(self, tick: float) -> str:
        return self.names[min(max(math.floor(tick), 0), len(self.names) - 1)]

    def end(self, tick: float) -> str:
        return self.start(math.ceil(tick) - 1)

    def unknown(self, side: int) -> None:
        return None

    def index(self, rows: range) -> Any:
        names = self.names[rows.start : rows.stop]
        return require("pandas", "survey").Index(names, name="component")

"""Puts the readings and the weather on one clock, and averages both into periods."""

import datetime as dt
import math
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, warn
from fastbilevel.extras import require
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.times import Times, parse_zone, usual_step

if TYPE_CHECKING:
    import pandas as pd
else:
    pd = require("pandas", "survey")

_SHORTEST = 60.0  # s; a shorter mean is of single puffs, not of a plume
_CROSSINGS = 3  # the air must pass the sensors so many times for a plume to be steady
_LEAST_PERIODS = 15  # in a short record, so that the wind differs between them
_ROUND_MINUTES = (1, 2, 3, 5, 6, 10, 12, 15, 20, 30, 60)
_ROUND_SECONDS = (120, 60, 30, 20, 15, 10, 5, 3, 2, 1)


@dataclass(frozen=True)
class Clock:
    """The stamps of a table, each of which starts a sample that lasts `step`."""

    stamps: pd.DatetimeIndex
    step: pd.Timedelta

    @property
    def middles(self) -> pd.DatetimeIndex:
        return self.stamps + self.step / 2

    @property
    def seconds(self) -> Floats:
        """Since the first stamp; NaN for a stamp that cannot be placed."""
        return np.asarray((self.stamps - self.stamps.min()).total_seconds())

    def __str__(self) -> str:
        return f"{spoken_time(self.stamps.min())} to {spoken_time(self.stamps.max())}"


def join_clocks(
    readings: Times, sensor: NDArray[np.intp], weather: Times, timezone: Any
) -> tuple[Clock, Clock, str]:
    """The clocks of the readings and of the weather in one zone, and how they were joined."""
    if readings.dated != weather.dated:
        lacking = "weather has" if readings.dated else "readings have"
        raise InputError(f"the clocks cannot be joined: the {lacking} times but no dates")
    zone = _zone(timezone) or readings.zone or weather.zone
    note = f"times are in {zone}" if zone else "no time zone is stated: the tables share one clock"
    if timezone is None and (readings.zone is None) != (weather.zone is None):
        lacking = "readings" if readings.zone is None else "weather"
        note = f"the times of the {lacking} state no zone, and are taken to be in {zone} too"
        warn(f"{note}; if they are not, give timezone= (--timezone)")
    first = _clock(_in_zone(readings, zone), sensor)
    second = _clock(_in_zone(weather, zone), np.zeros(len(weather.local), np.intp))
    if (
        first.stamps.min() > second.stamps.max() + second.step
        or second.stamps.min() > first.stamps.max() + first.step
    ):
        raise InputError(
            f"the clocks do not overlap: the readings run from {first}, and the weather from "
            f"{second}; check their dates and time zones"
        )
    return first, second, note


def _zone(timezone: Any) -> dt.tzinfo | None:
    if timezone is None:
        return None
    try:
        return parse_zone(timezone) or pd.Timestamp(0, tz=timezone).tzinfo
    except (KeyError, ValueError, TypeError, OSError) as error:
        raise InputError(
            f"the time zone {timezone!r} is not known: give one such as UTC, -06:00 or "
            "America/Denver"
        ) from error


def _in_zone(times: Times, zone: dt.tzinfo | None) -> pd.DatetimeIndex:
    stamps = pd.DatetimeIndex(times.values)
    if times.zone is not None:
        return stamps.tz_localize("UTC").tz_convert(zone)
    # The hour that comes twice when summer time ends cannot be placed, and is left out.
    return stamps.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")


def _clock(stamps: pd.DatetimeIndex, sensor: NDArray[np.intp]) -> Clock:
    placed = ~stamps.isna()
    step = pd.Timedelta(usual_step(stamps[placed].to_numpy("M8[us]"), sensor[placed]))
    return Clock(stamps, step.round("s") if step > pd.Timedelta("10s") else step)


def rows_by_sensor(sensor: NDArray[np.intp], seconds: Floats) -> dict[int, NDArray[np.intp]]:
    """Each sensor's rows that have a time, in order of time."""
    order = np.lexsort([seconds, sensor])
    order = order[~np.isnan(seconds[order])]
    groups = np.split(order, np.flatnonzero(np.diff(sensor[order])) + 1)
    return {int(sensor[rows[0]]): rows for rows in groups if rows.size}


def stated_period(period: Any) -> pd.Timedelta:
    """A period from text such as "5min", or from a `timedelta`."""
    try:
        named = isinstance(period, dt.timedelta | np.timedelta64) or re.search("[a-zA-Z:]", period)
        length = pd.Timedelta(period) if named else pd.NaT
    except (ValueError, TypeError):
        length = pd.NaT
    if not length >= pd.Timedelta("1s"):
        raise InputError(
            f"period must be a length of time, such as '10min' or '1h', not {period!r}"
        )
    return length


def chosen_period(readings: Clock, weather: Clock, crossing: float) -> pd.Timedelta:
    """The shortest period over which a plume is steady and that both tables resolve.

    `crossing` is the time in seconds that the air takes to pass the sensors. A longer period would
    average away the swings of the wind, which tell a plume from the background.
    """
    step = max(readings.step, weather.step).total_seconds()
    shortest = max(_SHORTEST, step)
    longest = (np.nanmax(readings.seconds) + readings.step.total_seconds()) / _LEAST_PERIODS
    steady = max(min(_CROSSINGS * crossing, 3600.0), shortest)
    lengths = [
        seconds
        for seconds in (60.0 * minutes for minutes in _ROUND_MINUTES)
        if seconds >= shortest and (step < seconds / 10 or seconds % step == 0)
    ]
    lengths = lengths or [step * math.ceil(steady / step)]
    allowed = [seconds for seconds in lengths if seconds <= longest] or lengths[:1]
    return pd.Timedelta(seconds=next((s for s in allowed if s >= steady), allowed[-1]))


def track_period(readings: Clock, speed: float, path: float, steady: pd.Timedelta) -> pd.Timedelta:
    """The longest period up to `steady` in which a sensor at `speed` stays within `path` metres."""
    for seconds in (steady.total_seconds(), *_ROUND_SECONDS):
        if seconds * speed <= path:
            break
    return min(max(pd.Timedelta(seconds=seconds), readings.step), steady)


class Periods:
    """Spans of one length, which start on the stamps of the coarser table."""

    def __init__(self, readings: Clock, weather: Clock, length: pd.Timedelta) -> None:
        if length < 0.9 * readings.step:
            raise InputError(
                f"the period, {spoken_length(length)}, is shorter than the "
                f"{spoken_length(readings.step)} between the readings"
            )
        self.length = length
        coarser = max(readings, weather, key=lambda clock: clock.step)
        self._origin = readings.stamps.min().normalize()
        if coarser.step >= length / 10:
            late = pd.Series((coarser.stamps - self._origin) % coarser.step)
            self._origin += late.mode().iloc[0]

    def groups(self, table: pd.DataFrame, clock: Clock, *keys: Any) -> Any:
        """The rows by the start of the period that holds their middles, and by `keys`."""
        starts = self._origin + (clock.middles - self._origin).floor(self.length)
        return table.groupby([starts, *keys])

    def weather(
        self, table: pd.DataFrame, clock: Clock, starts: pd.DatetimeIndex, least: pd.Timedelta
    ) -> pd.DataFrame:
        """The means in the periods at `starts`, or over the time `least` about a shorter one.

        A sample that is longer than both serves several periods.
        """
        if clock.step <= self.length and (least <= self.length or not clock.step):
            means = self.groups(table, clock).mean().reindex(starts)
            return means if clock.step else means.fillna(table.mean())
        samples = table.groupby(clock.middles).mean()
        middles = starts + self.length / 2
        if clock.step >= least:
            held = samples.reindex(middles, method="nearest", tolerance=clock.step / 2)
            return held.set_axis(starts)
        first, last = (samples.index.searchsorted(middles + side * least / 2) for side in (-1, 1))
        running = (
            np.pad(terms.to_numpy(float).cumsum(axis=0), [(1, 0), (0, 0)])
            for terms in (samples.fillna(0), samples.notna())
        )
        totals, counts = (pd.DataFrame(r[last] - r[first], starts, table.columns) for r in running)
        return totals / counts.where(counts > 0)


def hours_since_first(starts: pd.DatetimeIndex) -> Floats:
    return np.asarray((starts - starts[0]).total_seconds()) / 3600


def spoken_time(time: pd.Timestamp) -> str:
    return str(time.isoformat(" ", "seconds" if time.second else "minutes"))


def spoken_length(length: pd.Timedelta) -> str:
    seconds = length.total_seconds()
    for unit, size in (("h", 3600), ("min", 60)):
        if seconds and seconds % size == 0:
            return f"{seconds / size:g} {unit}"
    return f"{seconds:g} s"

"""Puts the readings and the weather on one clock, and averages both into periods."""

import datetime as dt
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, warn
from fastbilevel.extras import require
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.times import Times, parse_zone, usual_step
from fastbilevel.io.tables.reading_files import Series

if TYPE_CHECKING:
    import pandas as pd
else:
    pd = require("pandas", "survey")

_SHORTEST_PERIOD = 60.0  # s; a shorter mean is of single puffs, not of a plume
_CROSSINGS = 3  # the air must pass the sensors so many times for a plume to be steady
_LEAST_PERIODS = 15  # in a short record, so that the wind differs between them
_ROUND_MINUTES = (1, 2, 3, 5, 6, 10, 12, 15, 20, 30, 60)
_ROUND_SECONDS = (120, 60, 30, 20, 15, 10, 5, 3, 2, 1)
_LEAST_COVER = 0.25  # of a sensor's usual count of samples in a period
_MOST_STRETCHED = 0.1  # of all means; fewer are those of a sensor that is now and then carried on
_AXES = ["x", "y", "z"]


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

    def rows_by_sensor(self, sensor: NDArray[np.intp]) -> dict[int, NDArray[np.intp]]:
        """Each sensor's rows that have a time, in order of time. `sensor` has a number per row."""
        seconds = self.seconds
        order = np.lexsort([seconds, sensor])
        order = order[~np.isnan(seconds[order])]
        groups = np.split(order, np.flatnonzero(np.diff(sensor[order])) + 1)
        return {int(sensor[rows[0]]): rows for rows in groups if rows.size}

    def __str__(self) -> str:
        return f"{spoken_time(self.stamps.min())} to {spoken_time(self.stamps.max())}"


def join_clocks(series: Series, weather: Times, timezone: Any) -> tuple[Clock, Clock, str]:
    """The clocks of the readings and of the weather in one zone, and how they were joined."""
    readings = series.times
    if readings.dated != weather.dated:
        lacking = "weather has" if readings.dated else "readings have"
        raise InputError(f"the clocks cannot be joined: the {lacking} times but no dates")
    zone = _stated_zone(timezone) or readings.zone or weather.zone
    note = f"times are in {zone}" if zone else "no time zone is stated: the tables share one clock"
    if timezone is None and (readings.zone is None) != (weather.zone is None):
        lacking = "readings" if readings.zone is None else "weather"
        note = f"the times of the {lacking} state no zone, and are taken to be in {zone} too"
        warn(f"{note}; if they are not, give timezone= (--timezone)")
    clock = _clock_in_zone(readings, zone, series.sensor)
    mast_clock = _clock_in_zone(weather, zone, np.zeros(len(weather.local), np.intp))
    if (
        clock.stamps.min() > mast_clock.stamps.max() + mast_clock.step
        or mast_clock.stamps.min() > clock.stamps.max() + clock.step
    ):
        raise InputError(
            f"the clocks do not overlap: the readings run from {clock}, and the weather from "
            f"{mast_clock}; check their dates and time zones"
        )
    return clock, mast_clock, note


def _stated_zone(timezone: Any) -> dt.tzinfo | None:
    if timezone is None:
        return None
    try:
        return parse_zone(timezone) or pd.Timestamp(0, tz=timezone).tzinfo
    except (KeyError, ValueError, TypeError, OSError) as error:
        raise InputError(
            f"the time zone {timezone!r} is not known: give one such as UTC, -06:00 or "
            "America/Denver"
        ) from error


def _clock_in_zone(times: Times, zone: dt.tzinfo | None, sensor: NDArray[np.intp]) -> Clock:
    stamps = pd.DatetimeIndex(times.values)
    if times.zone is None:
        # The hour that comes twice when summer time ends cannot be placed, and is left out.
        stamps = stamps.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    else:
        stamps = stamps.tz_localize("UTC").tz_convert(zone)
    placed = ~stamps.isna()
    step = pd.Timedelta(usual_step(stamps[placed].to_numpy("M8[us]"), sensor[placed]))
    return Clock(stamps, step.round("s") if step > pd.Timedelta("10s") else step)


def stated_period(period: Any) -> pd.Timedelta:
    """A period from text such as "5min", or from a `timedelta`."""
    try:
        is_duration = isinstance(period, dt.timedelta | np.timedelta64)
        has_unit = is_duration or re.search("[a-zA-Z:]", period)
        length = pd.Timedelta(period) if has_unit else pd.NaT
    except (ValueError, TypeError):
        length = pd.NaT
    if not length >= pd.Timedelta("1s"):
        raise InputError(
            f"period must be a length of time, such as '10min' or '1h', not {period!r}"
        )
    return length


def steady_period(readings: Clock, weather: Clock, crossing: float) -> pd.Timedelta:
    """The shortest period over which a plume is steady and that both tables resolve.

    `crossing` is the time in seconds that the air takes to pass the sensors. A longer period would
    average away the swings of the wind, which tell a plume from the background.
    """
    step = max(readings.step, weather.step).total_seconds()
    shortest = max(_SHORTEST_PERIOD, step)
    longest = (np.nanmax(readings.seconds) + readings.step.total_seconds()) / _LEAST_PERIODS
    steady = max(min(_CROSSINGS * crossing, 3600.0), shortest)
    lengths = []
    for minutes in _ROUND_MINUTES:
        seconds = 60.0 * minutes
        suits_the_samples = step < seconds / 10 or seconds % step == 0
        if seconds >= shortest and suits_the_samples:
            lengths.append(seconds)
    if not lengths:
        lengths.append(step * math.ceil(steady / step))
    allowed = [seconds for seconds in lengths if seconds <= longest] or lengths[:1]
    long_enough = [seconds for seconds in allowed if seconds >= steady]
    return pd.Timedelta(seconds=min(long_enough, default=allowed[-1]))


def track_period(readings: Clock, speed: float, path: float, steady: pd.Timedelta) -> pd.Timedelta:
    """The longest period up to `steady` in which a sensor at `speed` stays within `path` metres."""
    for seconds in (steady.total_seconds(), *_ROUND_SECONDS):
        if seconds * speed <= path:
            break
    return min(max(pd.Timedelta(seconds=seconds), readings.step), steady)


class Periods:
    """Spans of one length, which start on the stamps of the coarser table."""

    def __init__(self, clock: Clock, mast_clock: Clock, length: pd.Timedelta) -> None:
        if length < 0.9 * clock.step:
            raise InputError(
                f"the period, {spoken_length(length)}, is shorter than the "
                f"{spoken_length(clock.step)} between the readings"
            )
        self.clock = clock
        self.mast_clock = mast_clock
        self.length = length
        coarser = mast_clock if mast_clock.step > clock.step else clock
        self._origin = clock.stamps.min().normalize()
        if coarser.step >= length / 10:
            lateness = pd.Series((coarser.stamps - self._origin) % coarser.step)
            self._origin += lateness.mode().iloc[0]

    def start_of_each(self, clock: Clock) -> pd.DatetimeIndex:
        """For each sample, the start of the period that holds its middle."""
        return self._origin + (clock.middles - self._origin).floor(self.length)

    def weather_means(
        self, table: pd.DataFrame, starts: pd.DatetimeIndex, least: pd.Timedelta
    ) -> pd.DataFrame:
        """The means in the periods at `starts`, or over the time `least` about a shorter one.

        `table` has a row for each of the mast's samples. One that is longer than both times serves
        several periods.
        """
        clock = self.mast_clock
        if clock.step <= self.length and (least <= self.length or not clock.step):
            means = table.groupby(self.start_of_each(clock)).mean().reindex(starts)
            return means if clock.step else means.fillna(table.mean())
        samples = table.groupby(clock.middles).mean()
        middles = starts + self.length / 2
        if clock.step >= least:
            nearest = samples.reindex(middles, method="nearest", tolerance=clock.step / 2)
            return nearest.set_axis(starts)
        first = samples.index.searchsorted(middles - least / 2)
        stop = samples.index.searchsorted(middles + least / 2)

        def window_sums(terms: pd.DataFrame) -> pd.DataFrame:
            running = np.pad(terms.to_numpy(float).cumsum(axis=0), [(1, 0), (0, 0)])
            return pd.DataFrame(running[stop] - running[first], starts, table.columns)

        counts = window_sums(samples.notna())
        return window_sums(samples.fillna(0)) / counts.where(counts > 0)


@dataclass(frozen=True, eq=False)
class SoundSamples:
    """The samples of a series without its faults, ready to be averaged.

    Attributes
    ----------
    values, limits
        For each sample its value, NaN for a fault, and its detection limit, NaN for none.
    rounding_steps, run_lengths
        For each sensor its step of rounding, or 0, and the samples in its mean run of equal values.
    lost, doubts
        How many samples are left out, by cause, and which sensors are at fault when.
    positions
        Where some sensors move: each sample's place in m, of shape (sample, 3), or NaN.
    """

    values: Floats
    limits: Floats
    rounding_steps: Floats
    run_lengths: Floats
    lost: dict[str, int]
    doubts: list[str]
    positions: Floats | None = None


@dataclass(frozen=True, eq=False)
class PeriodMeans:
    """`values` and `limits` have a row for each of `starts`, and a column for each of `names`.

    `resolution` is each sensor's step of rounding in a mean. `dry_share`, where it is known, is the
    share of the air that a dry mole fraction refers to. `positions`, where some sensors move, has
    the shape (period, sensor, 3).
    """

    names: list[str]
    starts: pd.DatetimeIndex
    values: Floats
    limits: Floats
    resolution: Floats
    dry_share: Floats | None
    positions: Floats | None
    notes: list[str]


def period_means(
    series: Series,
    samples: SoundSamples,
    periods: Periods,
    names: Sequence[str],
    longest_path: float,
) -> PeriodMeans:
    """A mean for each period and for each of the sensors `names` that has one, in that order.

    `longest_path` is how far in m a sensor may move during one mean.
    """
    table = pd.DataFrame({"value": samples.values, "limit": samples.limits})
    lost = dict(samples.lost)
    some_move = samples.positions is not None
    if series.dry_share is not None:
        table["dry"] = series.dry_share
    if some_move:
        table[_AXES] = samples.positions
        unplaced = table["x"].isna() & table["value"].notna()
        lost["samples with no position"] = unplaced.sum()
        table.loc[unplaced | table["value"].isna(), ["value", *_AXES]] = np.nan
    groups = table.groupby([periods.start_of_each(periods.clock), series.sensor])
    means = groups.mean()
    if some_move:
        stretched = _stretched_means(groups, longest_path, periods.length)
        lost["means over too long a stretch of the track"] = stretched.sum()
        means.loc[stretched, "value"] = np.nan

    counts = groups["value"].count().unstack()
    usual_counts = counts[counts > 0].median()
    too_few = (counts > 0) & (counts < _LEAST_COVER * usual_counts)
    lost["samples in the hour that the clocks change"] = periods.clock.stamps.isna().sum()
    lost["means of under a quarter of the usual samples"] = too_few.sum().sum()
    values = means["value"].unstack().mask(too_few).dropna(how="all").dropna(how="all", axis=1)
    if values.empty:
        causes = "".join(f"; {doubt}" for doubt in samples.doubts[:3])
        raise InputError(f"no reading is left that has a time and a possible value{causes}")
    sensors = [k for k in map(series.names.index, names) if k in values.columns]
    values = values[sensors]

    def like_values(name: str) -> pd.DataFrame:
        return means[name].unstack().reindex_like(values)

    dry_share = None
    if series.dry_share is not None:
        dry_share = like_values("dry").interpolate(limit_direction="both").fillna(1.0).to_numpy()
    # Errors of rounding average out only between runs of equal values.
    independent = np.maximum(usual_counts[sensors].to_numpy() / samples.run_lengths[sensors], 1)
    return PeriodMeans(
        names=[series.names[k] for k in sensors],
        starts=values.index,
        values=values.to_numpy(),
        limits=like_values("limit").to_numpy(),
        resolution=samples.rounding_steps[sensors] / np.sqrt(independent),
        dry_share=dry_share,
        positions=np.stack([like_values(axis) for axis in _AXES], axis=-1) if some_move else None,
        notes=[f"left out: {count} {what}" for what, count in lost.items() if count],
    )


def _stretched_means(groups: Any, longest_path: float, period: pd.Timedelta) -> pd.Series:
    """Flags for the means whose samples lie so far apart that no one place stands for them."""
    spread = np.sqrt(groups[_AXES].var(ddof=0).sum(axis=1))
    stretched = spread > longest_path
    in_motion = np.count_nonzero(spread > 1e-6)
    if stretched.sum() > in_motion / 2 and stretched.mean() > _MOST_STRETCHED:
        raise InputError(
            f"the sensors move too far in {spoken_length(period)} for a mean to have a "
            "place: give a shorter period= (--period), or leave it out"
        )
    return stretched


def spoken_time(time: pd.Timestamp) -> str:
    return str(time.isoformat(" ", "seconds" if time.second else "minutes"))


def spoken_length(length: pd.Timedelta) -> str:
    seconds = length.total_seconds()
    for unit, size in (("h", 3600), ("min", 60)):
        if seconds and seconds % size == 0:
            return f"{seconds / size:g} {unit}"
    return f"{seconds:g} s"

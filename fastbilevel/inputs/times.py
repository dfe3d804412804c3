"""Dates, clock times, zones and windows of time, from text or from numbers."""

import datetime as dt
import re
import zoneinfo
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, SupportsInt

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError

Instants = NDArray[np.datetime64]

EPOCH = np.datetime64(0, "us")
DAY = np.timedelta64(86_400_000_000, "us")
_TICK = np.timedelta64(1, "us")
_LONGEST = 48
_ROUND_SECONDS = (3600, 600, 300, 60, 30, 10, 1, 1e-3)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# Hours ahead of UTC. Names with several meanings, as CST, BST and IST, are left out.
ZONES = {"utc": 0, "gmt": 0, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2, "eest": 3}
ZONES |= {"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
ZONES |= {"jst": 9, "awst": 8, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
_ZONE = (
    rf"(?: ?(?P<utc>z|{'|'.join(ZONES)}))?"
    r"(?: ?(?P<sign>[+-])(?P<zone_hour>\d\d?)(?::?(?P<zone_minute>\d\d))?)?"
)
_SECONDS = r"(?P<second>\d\d)(?:[.,:](?P<fraction>\d{1,6})\d*)?"
_CLOCK = rf"(?P<hour>\d\d?):(?P<minute>\d\d)(?::{_SECONDS})?(?: ?(?P<half>[ap])\.?m\.?)?{_ZONE}"
_PACKED_CLOCK = rf"(?P<hour>\d\d)(?:(?P<minute>\d\d)(?:{_SECONDS})?)?{_ZONE}"
_DATES = (
    r"(?P<year>\d{4})[-/. ](?:(?P<month>\d\d?)|(?P<name>[a-z]{3,9}))[-/. ](?P<day>\d\d?)",
    r"(?P<day>\d\d?)[-/. ]?(?P<name>[a-z]{3,9})[-/. ]?(?P<year>\d{4}|\d\d)",
    r"(?P<name>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4}|\d\d)",  # with points the day is first
    r"(?P<first>\d\d?)[-/ ](?P<middle>\d\d?)[-/ ](?P<year>\d{4}|\d\d)",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
)
_FORMS = (
    _CLOCK,
    *(rf"{date}(?:[ t,_]+{_CLOCK})?" for date in _DATES),
    *(rf"{date}[ t_]{_PACKED_CLOCK}" for date in _DATES),
    rf"{_DATES[-1]}{_PACKED_CLOCK}",
    rf"(?P<year>\d\d)(?P<month>\d\d)(?P<day>\d\d) (?=\d{{6}}){_PACKED_CLOCK}",
)


@dataclass(frozen=True)
class Times:
    """Times on a table's own clock, and how far that is ahead of UTC, where the table says.

    Times that are not `dated` (clock times, or time elapsed) count from 1970-01-01. Time elapsed
    was `counted_in` units of so many seconds: 1 for plain seconds.
    """

    local: Instants
    offsets: NDArray[np.timedelta64] | None = None
    dated: bool = True
    counted_in: float | None = None
    named_zone: dt.tzinfo | None = None

    @property
    def values(self) -> Instants:
        """In UTC where the zone is known, and otherwise on the table's own clock."""
        return self.local if self.offsets is None else self.local - self.offsets

    @property
    def seconds(self) -> NDArray[np.float64]:
        """The `values` as seconds since 1970, which for time elapsed is since its own start."""
        return np.asarray((self.values - EPOCH) / np.timedelta64(1, "s"))

    @property
    def zone(self) -> dt.tzinfo | None:
        """The zone that was named, or else the offset of the first row."""
        if self.offsets is None or not len(self.offsets):
            return None
        return self.named_zone or dt.timezone(self.offsets[0].item())

    def take(self, rows: Any) -> "Times":
        offsets = None if self.offsets is None else self.offsets[rows]
        return replace(self, local=self.local[rows], offsets=offsets)

    def in_zone(self, zone: dt.tzinfo) -> "Times":
        """The same clock times in `zone`. An hour that it repeats or skips has the offset NaT."""
        if (fixed := zone.utcoffset(None)) is not None:
            offsets = np.full(len(self.local), np.timedelta64(fixed, "us"))
            return replace(self, offsets=offsets, named_zone=zone)
        quarters, which = np.unique(self.local.astype("M8[15m]"), return_inverse=True)
        clocks = [clock.replace(tzinfo=zone) for clock in quarters.astype("M8[s]").tolist()]
        early = np.array([clock.utcoffset() for clock in clocks], "m8[us]")
        late = np.array([clock.replace(fold=1).utcoffset() for clock in clocks], "m8[us]")
        early[early != late] = np.timedelta64("NaT")
        return replace(self, offsets=early[which], named_zone=zone)


class BadTimeError(ValueError):
    """The time at `row` cannot be read, or is not of the same kind as the first."""

    def __init__(self, row: SupportsInt) -> None:
        self.row = int(row)


def parse_times(texts: Any, time_format: str | None = None) -> list[Times]:
    """The times under each reading that suits every row: two, if day and month may be swapped.

    Rows that differ only in their digits are parsed together, with no work per row in Python.
    """
    texts = np.asarray(texts, dtype=np.dtypes.StringDType())
    if time_format:
        try:
            return [_times_by_format(texts, time_format)]
        except BadTimeError as error:  # one format may be given for several tables
            if error.row or not re.match(r"\d{4}-\d\d-\d\d", texts[0]):
                raise
    fields = _fields_of(texts)
    orders = [("day", "month"), ("month", "day")] if fields["first"].any() else [("day", "month")]
    possible = []
    failures = []
    for first, middle in orders:
        # A row has either "first" and "middle" or "day" and "month"; the other pair is 0.
        meant = {first: fields[first] + fields["first"], middle: fields[middle] + fields["middle"]}
        try:
            possible.append(_times_from_fields(fields | meant))
        except BadTimeError as error:
            failures.append(error.row)
    if not possible:
        raise BadTimeError(max(failures))
    if len(possible) == 2 and np.array_equal(possible[0].local, possible[1].local):
        return possible[:1]
    return possible


def parse_zone(zone: Any) -> dt.tzinfo | None:
    """A zone from "MST", "GMT-06:00", "+2", "America/Denver" or a tzinfo; None if it is none."""
    if isinstance(zone, dt.tzinfo) and not hasattr(zone, "localize"):  # pytz's go by their names
        return zone
    text = str(zone).strip().replace("\N{MINUS SIGN}", "-")
    if text and (match := re.fullmatch(_ZONE, re.sub(r"(?<=[+-]) ", "", text.lower()))):
        minutes = _minutes_ahead(
            match, int(match["zone_hour"] or 0), int(match["zone_minute"] or 0)
        )
        return dt.timezone(dt.timedelta(minutes=minutes)) if abs(minutes) <= 14 * 60 else None
    try:
        return zoneinfo.ZoneInfo(text) if "/" in text else None
    except (KeyError, ValueError, OSError):
        return None


def _minutes_ahead(match: re.Match[str], hour: Any, minute: Any) -> Any:
    """Of UTC, for a `match` of `_ZONE` whose offset has this `hour` and `minute`."""
    offset = 60 * hour + minute
    return 60 * ZONES.get(match["utc"], 0) + (-offset if match["sign"] == "-" else offset)


def parse_moment(moment: Any) -> Times:
    """The first and the last instant that a datetime or its text names, or `BadTimeError`.

    They differ for a date, a month or a year, which each mean the whole of it.
    """
    if isinstance(moment, int | float | np.number) and not isinstance(moment, np.timedelta64):
        raise BadTimeError(0)
    text = str(moment).strip()
    if re.fullmatch(r"\d{4}(-(0[1-9]|1[0-2]))?", text):
        bounds = (np.datetime64(text) + np.arange(2)).astype("M8[us]")
        bounds[1] -= _TICK
        return Times(bounds)
    times, *others = parse_times([text, text])
    if others:
        raise BadTimeError(0)
    if any(re.fullmatch(date, text.lower()) for date in _DATES):
        midnight = times.local[0]
        return replace(times, local=np.array([midnight, midnight + DAY - _TICK]))
    return times


def window_ends(start: Any, end: Any, record: Times) -> tuple[Any, Any]:
    """The first and the last instant of a window, to compare with `record.values`.

    An end is as in `parse_moment`, and on the record's own clock unless it has a zone. None or
    empty text leaves it open, and gives None. Whether an end belongs to the window is the caller's.
    """
    first = _window_end(start, 0, record, None)
    return first, _window_end(end, 1, record, first)


def _window_end(moment: Any, side: int, record: Times, start: Any) -> Any:
    """`side` is 0 for the window's start and 1 for its end, which follows the instant `start`."""
    if moment is None or not str(moment).strip():
        return None
    try:
        end = parse_moment(moment).take([side])
    except BadTimeError as error:
        raise InputError(
            f"give the window as 2024-02-01T12:30, as 12:30 or as datetimes, not {moment!r}"
        ) from error
    if end.dated and not record.dated:
        raise InputError(f"the time {moment} has a date, but the record has none: leave it out")
    if end.zone and not record.zone:
        raise InputError(
            f"the time {moment} has a time zone, but the record states none: leave it out, or "
            "give timezone= (--timezone)"
        )
    clocks = record.local if end.offsets is None else record.values + end.offsets[0]
    ahead = clocks - record.values  # of UTC, in each row
    clock = end.local[0]
    if not end.dated:
        after = None if start is None else start + ahead[np.abs(record.values - start).argmin()]
        clock = _on_its_day(clock, clocks, after)
    return clock - ahead[np.abs(clocks - clock).argmin()]


def _on_its_day(clock: np.datetime64, record: Instants, start: Any) -> Any:
    """The moment that a clock time means: the first after `start`, or the nearest to the record."""
    first = record.min()
    last = record.max()
    midnight = first.astype("M8[D]")
    if last - first >= DAY:
        raise InputError("the record spans several days: give the window with its dates")
    moments = midnight + (clock - EPOCH) + np.arange(3) * DAY
    if last < midnight + DAY:
        is_next_day = start is not None and moments[0] < start and moments[0] <= first
        return moments[1] if is_next_day else moments[0]
    if start is not None:
        return moments[np.argmax(moments >= start)]
    return moments[np.argmin(np.maximum(first - moments, moments - last))]


def usual_step(instants: Instants, sensor: NDArray[np.intp] | None = None) -> np.timedelta64:
    """The median time from one sample of a sensor to its next; 0 where there is no next."""
    owners = np.zeros(len(instants), np.intp) if sensor is None else sensor
    order = np.lexsort([instants, owners])
    steps = np.diff(instants[order])[np.diff(owners[order]) == 0]
    steps = np.sort(steps[steps > np.timedelta64(0, "us")])
    return steps[(len(steps) - 1) // 2] if len(steps) else np.timedelta64(0, "us")


def from_parts(parts: dict[str, NDArray[np.float64]], written: Times | None) -> Times:
    """Times from columns of a year, a month, an hour and so on, and any that are `written` out:
    the dates that the hours belong to, or the clock times of the days."""
    for values in parts.values():
        _require_all(np.abs(values) < 1e6)
    times = written or Times(np.array(EPOCH))
    if "year" in parts:
        year = parts["year"].astype(np.int64)
        month = np.asarray(parts.get("month", 1), np.int64)
        day = np.asarray(parts.get("day", 1), np.int64)
        days = calendar_days(year, month, day)
        if "day_of_year" in parts:
            later = parts["day_of_year"] - 1
            days = days + elapsed(np.floor(later) if "hour" in parts else later, 86_400)
        times = Times(days + (times.local - EPOCH), times.offsets)
    if "hour" in parts:
        hour = parts["hour"]
        minute = parts.get("minute", 0)
        if "minute" not in parts and hour.max() >= 100:  # as 1330
            hour, minute = np.divmod(hour, 100)
        since_midnight = time_of_day(hour, minute, parts.get("second", 0))
        times = replace(times, local=times.local + since_midnight)
    return times


def across_midnight(times: Times) -> Times:
    """A clock that falls back by over half a day has passed midnight; and the reverse likewise."""
    steps = np.diff(times.local, prepend=times.local[:1])
    days = np.cumsum(steps < -DAY / 2)
    # Each sensor's rows may start again before midnight; but a long gap by day is just a gap.
    again = np.cumsum((steps > DAY / 2) & (days > 0))
    return replace(times, local=times.local + np.maximum(days - again, 0) * DAY)


def calendar_days(year: Any, month: Any, day: Any) -> Instants:
    """The midnight that starts each day; a year of two digits is read as `strptime` reads it."""
    year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    _require_all((month >= 1) & (month <= 12) & (days.astype("M8[M]") == months))
    return np.asarray(days.astype("M8[us]"))


def time_of_day(hour: Any, minute: Any, second: Any) -> NDArray[np.timedelta64]:
    """The time since midnight. Loggers end a day with 24:00, and a leap second is 60."""
    seconds = 3600.0 * hour + 60 * minute + second
    _require_all((minute < 60) & (second < 61) & (seconds >= 0) & (seconds <= 86_401))
    return np.asarray(np.rint(seconds * 1e6).astype("m8[us]"))


def elapsed(counts: NDArray[np.float64], seconds: float) -> NDArray[np.timedelta64]:
    """`counts` of a unit that is `seconds` long, as the round times that they stand for.

    One hour is 0.041666668 days in float32, and 0.04167 in a short print.
    """
    exact = counts * seconds
    _require_all(np.abs(exact) < 9e12)
    return roundest(exact, precision(counts) * seconds)


def roundest(seconds: NDArray[np.float64], slack: Any) -> NDArray[np.timedelta64]:
    """Durations on the coarsest round step that lies within `slack` and keeps them all apart."""
    distinct = len(np.unique(seconds))
    for step in _ROUND_SECONDS:
        rounded = np.rint(seconds / step) * step
        if (np.abs(rounded - seconds) <= slack).all() and len(np.unique(rounded)) == distinct:
            seconds = rounded
            break
    return np.asarray(np.rint(seconds * 1e6).astype("m8[us]"))


def precision(counts: NDArray[np.float64]) -> float:
    """How far numbers may be from what they stand for, by their decimals or by float32."""
    if (counts == np.rint(counts)).all():
        return 0.0
    size = np.abs(counts).max()
    decimals = next((k for k in range(1, 13) if np.allclose(counts, counts.round(k), 1e-15, 0)), 13)
    printed = 0.5 * 10.0**-decimals if decimals > 2 else 0.0  # 0.25 hours is exact
    sample = counts[:: max(1, len(counts) // 1000)]
    single = sample.astype(np.float32)
    is_single = ((single == sample) | (single.astype(str).astype(float) == sample)).all()
    stored = np.spacing(np.float32(size) if is_single and decimals > 2 else size)
    return float(printed + stored)


def _fields_of(texts: Any) -> dict[str, NDArray[np.int64]]:
    """For each field, such as "hour", its number in each text; 0 where a text has none."""
    lengths = np.strings.str_len(texts)
    _require_all((lengths > 0) & (lengths <= _LONGEST))
    width = int(lengths.max())
    try:
        packed = texts.astype(f"S{width}")
    except UnicodeError:  # as the narrow space before "PM"
        packed = np.array(
            [re.sub(r"\s", " ", t).encode("ascii", "replace") for t in texts.tolist()]
        )
    codes = packed.view(np.uint8).reshape(len(texts), width)
    names = "year month day first middle hour minute second micro offset dated zoned"
    fields = {name: np.zeros(len(texts), np.int64) for name in names.split()}
    for shape, rows in _rows_by_shape(codes):
        match = next(filter(None, (re.fullmatch(form, shape) for form in _FORMS)), None)
        if match is None or (match.groupdict().get("name") or "jan")[:3] not in _MONTHS:
            raise BadTimeError(rows[0])
        for name, values in _fields_of_shape(match, codes[rows]).items():
            fields[name][rows] = values
    return fields


def _rows_by_shape(codes: NDArray[np.uint8]) -> Iterator[tuple[str, NDArray[np.intp]]]:
    """Each text with its digits as 0, and the rows that have that shape, in order of appearance."""
    digits = (codes >= ord("0")) & (codes <= ord("9"))
    shapes = np.where(digits, np.uint8(ord("0")), codes).view(f"S{codes.shape[1]}").ravel()
    groups = [np.arange(len(shapes))]
    if (shapes != shapes[0]).any():
        order = np.argsort(shapes, kind="stable")
        groups = np.split(order, np.flatnonzero(shapes[order][1:] != shapes[order][:-1]) + 1)
    for rows in sorted(groups, key=lambda rows: rows[0]):
        yield shapes[rows[0]].decode().lower(), rows


def _fields_of_shape(match: re.Match[str], codes: NDArray[np.uint8]) -> dict[str, Any]:
    """The fields of texts whose shape has this `match`. `codes` is (row, character), in ASCII."""
    found = {name: text for name, text in match.groupdict().items() if text}
    parts: dict[str, Any] = {}
    for name, text in found.items():
        if text.isdigit():
            digits = codes[:, slice(*match.span(name))] - ord("0")
            parts[name] = digits @ 10 ** np.arange(len(text))[::-1]
    if "name" in found:
        parts["month"] = _MONTHS.index(found["name"][:3]) + 1
    if "half" in found:
        parts["hour"] = parts["hour"] % 12 + (12 if found["half"] == "p" else 0)
    parts["micro"] = parts.pop("fraction", 0) * 10 ** (6 - len(found.get("fraction", "")))
    parts["offset"] = _minutes_ahead(match, parts.pop("zone_hour", 0), parts.pop("zone_minute", 0))
    return parts | {"dated": "year" in found, "zoned": "utc" in found or "sign" in found}


def _times_from_fields(fields: dict[str, NDArray[np.int64]]) -> Times:
    dated = fields["dated"]
    zoned = fields["zoned"]
    _require_all((dated == dated[0]) & (zoned == zoned[0]) & (np.abs(fields["offset"]) <= 14 * 60))
    clock = time_of_day(fields["hour"], fields["minute"], fields["second"] + fields["micro"] / 1e6)
    days = calendar_days(fields["year"], fields["month"], fields["day"]) if dated[0] else EPOCH
    offsets = fields["offset"].astype("m8[m]").astype("m8[us]") if zoned[0] else None
    return Times(days + clock, offsets, bool(dated[0]))


def _times_by_format(texts: Any, time_format: str) -> Times:
    cells = texts.tolist()
    parsed = {}
    for text in dict.fromkeys(cells):
        try:
            ends_day = "%H" in time_format and re.search(r"(?<![\d:])24:00", text) is not None
            plain = text.replace("24:00", "00:00", 1) if ends_day else text
            time = dt.datetime.strptime(plain, time_format)
        except (ValueError, re.error) as error:
            raise BadTimeError(cells.index(text)) from error
        clock = time.replace(tzinfo=None)
        if ends_day:
            clock += dt.timedelta(days=1)
        parsed[text] = (clock, time.utcoffset())
    place = {text: k for k, text in enumerate(parsed)}
    local, offsets = zip(*parsed.values(), strict=True)
    dated = re.search("%[djxc]", time_format) is not None
    stamps = np.array(local, "M8[us]")
    if not dated:  # strptime puts a time of day on 1 January 1900
        stamps += EPOCH - np.datetime64("1900-01-01")
    times = Times(stamps, None if offsets[0] is None else np.array(offsets, "m8[us]"), dated)
    return times.take([place[text] for text in cells])


def _require_all(good: Any) -> None:
    """Raise `BadTimeError` for the first row that is not `good`."""
    if not np.all(good):
        raise BadTimeError(np.argmin(good))

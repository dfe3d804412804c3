"""Dates and clock times as `datetime64`, from text or from numbers."""

import datetime as dt
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, SupportsInt

import numpy as np
from numpy.typing import NDArray

Instants = NDArray[np.datetime64]

EPOCH = np.datetime64(0, "us")
DAY = np.timedelta64(86_400_000_000, "us")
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

    Times that are not `dated` (clock times, or time elapsed) count from 1970-01-01.
    """

    local: Instants
    offsets: NDArray[np.timedelta64] | None = None
    dated: bool = True

    @property
    def values(self) -> Instants:
        """In UTC where the zone is known, and otherwise on the table's own clock."""
        return self.local if self.offsets is None else self.local - self.offsets

    @property
    def zone(self) -> dt.timezone | None:
        """The zone of the first row."""
        if self.offsets is None or not len(self.offsets):
            return None
        return dt.timezone(self.offsets[0].item())

    def take(self, rows: Any) -> "Times":
        offsets = None if self.offsets is None else self.offsets[rows]
        return Times(self.local[rows], offsets, self.dated)

    def in_zone(self, offset: dt.timedelta | None) -> "Times":
        """With `offset` as the zone, unless the times state their own."""
        if offset is None or self.offsets is not None:
            return self
        return replace(self, offsets=np.full(len(self.local), np.timedelta64(offset, "us")))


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
            return [_by_format(texts, time_format)]
        except BadTimeError as error:  # one format may be given for several tables
            if error.row or not re.match(r"\d{4}-\d\d-\d\d", texts[0]):
                raise
    fields = _fields(texts)
    readings, failures = [], []
    for first, middle in (("day", "month"), ("month", "day"))[: 1 + bool(fields["first"].any())]:
        meant = {first: fields[first] + fields["first"], middle: fields[middle] + fields["middle"]}
        try:
            readings.append(_assembled(fields | meant))
        except BadTimeError as error:
            failures.append(error.row)
    if not readings:
        raise BadTimeError(max(failures))
    same = len(readings) == 2 and np.array_equal(readings[0].local, readings[1].local)
    return readings[: 1 if same else 2]


def window_end(text: str) -> Times:
    """The last moment of a window that ends at `text`. A date alone means the whole of that day."""
    end = parse_times([text])[0]
    whole_day = any(re.fullmatch(date, text.lower()) for date in _DATES)
    return replace(end, local=end.local + DAY - np.timedelta64(1, "us")) if whole_day else end


def calendar_days(year: Any, month: Any, day: Any) -> Instants:
    """The midnight that starts each day; a year of two digits is read as `strptime` reads it."""
    year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    _require((month >= 1) & (month <= 12) & (days.astype("M8[M]") == months))
    return np.asarray(days.astype("M8[us]"))


def time_of_day(hour: Any, minute: Any, second: Any) -> NDArray[np.timedelta64]:
    """The time since midnight. Loggers end a day with 24:00, and a leap second is 60."""
    seconds = 3600.0 * hour + 60 * minute + second
    _require((minute < 60) & (second < 61) & (seconds >= 0) & (seconds <= 86_401))
    return np.asarray(np.rint(seconds * 1e6).astype("m8[us]"))


def elapsed(counts: NDArray[np.float64], seconds: float) -> NDArray[np.timedelta64]:
    """`counts` of a unit that is `seconds` long, as the round times that they stand for.

    One hour is 0.041666668 days in float32, and 0.04167 in a short print.
    """
    exact = counts * seconds
    _require(np.abs(exact) < 9e12)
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
    last = next((k for k in range(1, 13) if np.allclose(counts, counts.round(k), 1e-15, 0)), 13)
    printed = 0.5 * 10.0**-last if last > 2 else 0.0  # 0.25 hours is exact
    single = counts[:: max(1, len(counts) // 1000)].astype(np.float32)
    sample = counts[:: max(1, len(counts) // 1000)]
    is_single = ((single == sample) | (single.astype(str).astype(float) == sample)).all()
    stored = np.spacing(np.float32(size) if is_single and last > 2 else size)
    return float(printed + stored)


def _fields(texts: Any) -> dict[str, NDArray[np.int64]]:
    """The numbers in each text by name, 0 where it has none."""
    lengths = np.strings.str_len(texts)
    _require((lengths > 0) & (lengths <= _LONGEST))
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
    for shape, rows in _by_shape(codes):
        match = next(filter(None, (re.fullmatch(form, shape) for form in _FORMS)), None)
        if match is None or (match.groupdict().get("name") or "jan")[:3] not in _MONTHS:
            raise BadTimeError(rows[0])
        for name, values in _read_shape(match, codes[rows]).items():
            fields[name][rows] = values
    return fields


def _by_shape(codes: NDArray[np.uint8]) -> Iterator[tuple[str, NDArray[np.intp]]]:
    """Each text with its digits as 0, and the rows that have that shape, in order of appearance."""
    digits = (codes >= ord("0")) & (codes <= ord("9"))
    shapes = np.where(digits, np.uint8(ord("0")), codes).view(f"S{codes.shape[1]}").ravel()
    groups = [np.arange(len(shapes))]
    if (shapes != shapes[0]).any():
        order = np.argsort(shapes, kind="stable")
        groups = np.split(order, np.flatnonzero(shapes[order][1:] != shapes[order][:-1]) + 1)
    for rows in sorted(groups, key=lambda rows: rows[0]):
        yield shapes[rows[0]].decode().lower(), rows


def _read_shape(match: re.Match[str], codes: NDArray[np.uint8]) -> dict[str, Any]:
    found = {name: text for name, text in match.groupdict().items() if text}
    parts: dict[str, Any] = {}
    for name, text in found.items():
        if text.isdigit():
            digits = codes[:, slice(*match.span(name))] - ord("0")
            parts[name] = digits @ 10 ** np.arange(len(text))[::-1]
    if "name" in found:
        parts["month"] = _MONTHS.index(found["name"][:3]) + 1
    if "half" in found:
        parts["hour"] = parts["hour"] % 12 + 12 * (found["half"] == "p")
    parts["micro"] = parts.pop("fraction", 0) * 10 ** (6 - len(found.get("fraction", "")))
    ahead = 60 * parts.pop("zone_hour", 0) + parts.pop("zone_minute", 0)
    named = 60 * ZONES.get(found.get("utc", ""), 0)
    parts["offset"] = named + (-ahead if found.get("sign") == "-" else ahead)
    return parts | {"dated": "year" in found, "zoned": "utc" in found or "sign" in found}


def _assembled(fields: dict[str, NDArray[np.int64]]) -> Times:
    dated, zoned = fields["dated"], fields["zoned"]
    _require((dated == dated[0]) & (zoned == zoned[0]) & (np.abs(fields["offset"]) <= 14 * 60))
    clock = time_of_day(fields["hour"], fields["minute"], fields["second"] + fields["micro"] / 1e6)
    days = calendar_days(fields["year"], fields["month"], fields["day"]) if dated[0] else EPOCH
    offsets = fields["offset"].astype("m8[m]").astype("m8[us]") if zoned[0] else None
    return Times(days + clock, offsets, bool(dated[0]))


def _by_format(texts: Any, time_format: str) -> Times:
    cells, parsed = texts.tolist(), {}
    for text in dict.fromkeys(cells):
        try:
            ended = "%H" in time_format and re.sub(r"(?<![\d:])24:00", "00:00", text) != text
            time = dt.datetime.strptime(text.replace("24:00", "00:00", ended), time_format)
        except (ValueError, re.error) as error:
            raise BadTimeError(cells.index(text)) from error
        parsed[text] = time.replace(tzinfo=None) + dt.timedelta(days=ended), time.utcoffset()
    place = {text: k for k, text in enumerate(parsed)}
    local, offsets = zip(*parsed.values(), strict=True)
    dated = re.search("%[djxc]", time_format) is not None
    times = Times(
        np.array(local, "M8[us]") + (EPOCH - np.datetime64("1900-01-01")) * (not dated),
        None if offsets[0] is None else np.array(offsets, "m8[us]"),
        dated,
    )
    return times.take([place[text] for text in cells])


def _require(good: Any) -> None:
    if not np.all(good):
        raise BadTimeError(np.argmin(good))

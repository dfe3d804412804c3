"""A release, which is a spell in which a source was on."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from fastbilevel.search.formatting import jsonable
from fastbilevel.sources.result import (
    FoundSources,
    Source,
    place_text,
)

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False, repr=False)
class Release:
    """A time in which one source was on. Releases of different sources may overlap.

    Attributes
    ----------
    start, end : pandas.Timestamp; float for times in plain seconds; a name for components
        From its first sign to its last. It may have lasted longer, while the wind was calm or
        carried the gas past the sensors.
    source : Source
        With its mean rate in this time. `sources` holds it alone.
    mass : float
        In `mass_units`, with its `mass_interval`.
    ongoing : bool
        Whether it is still on where the record ends.
    found : FoundSources
        The readings of that time with their fit, and the `notes`.
    start_interval, end_interval : pair of times, or None
        Hold the start and the end with the probability `found.level`, where that is known. An
        open end is infinite for seconds, NaT for dates and None for components.
    """

    start: "pandas.Timestamp | float | str"
    end: "pandas.Timestamp | float | str"
    found: FoundSources
    mass: float | None = None
    mass_interval: tuple[float, float] | None = None
    mass_units: str | None = None
    ongoing: bool = False
    start_interval: tuple[Any, Any] | None = None
    end_interval: tuple[Any, Any] | None = None

    @property
    def source(self) -> Source:
        return self.found.sources[0]

    @property
    def sources(self) -> tuple[Source, ...]:
        return self.found.sources

    @property
    def notes(self) -> tuple[str, ...]:
        return self.found.notes

    def to_dict(self) -> dict[str, Any]:
        """Plain values that `json.dumps` accepts, without the readings."""
        values: dict[str, Any] = {"start": plain_time(self.start), "end": plain_time(self.end)}
        for name in ("start_interval", "end_interval"):
            ends = getattr(self, name)
            values[name] = None if ends is None else [plain_time(end) for end in ends]
        for name in ("mass", "mass_interval", "mass_units", "ongoing"):
            values[name] = getattr(self, name)
        for name in ("sources", "total_rate", "rate_units", "wind_turn", "level", "notes"):
            values[name] = getattr(self.found, name)
        return dict(jsonable(values))

    def line(self) -> str:
        """The release in one line, without its notes."""
        span = f"{time_text(self.start)} to {time_text(self.end)}"
        units = self.found.rate_units or ""
        parts = (
            f"{rounded(s.rate)} {units} ({interval_text(s)}) at {s.site or place_text(s)}"
            for s in self.sources
        )
        text = f"{span}  " + f"\n{'':{len(span)}}  ".join(parts)
        return f"{text}, still on" if self.ongoing else text

    def text(self, given_apart: tuple[str, ...] = ()) -> str:
        """With what is known of its times, and its notes but for those `given_apart`."""
        notes = (f"  note: {note}" for note in self.notes if note not in given_apart)
        return "\n".join([self.line(), *self._interval_lines(), *notes])

    def _interval_lines(self) -> list[str]:
        intervals = {"start": self.start_interval, "end": self.end_interval}
        parts = [
            f"{name} {time_text(ends[0])} to {time_text(ends[1])}"
            for name, ends in intervals.items()
            if ends is not None
        ]
        if parts and self.mass is not None and self.mass_interval is not None:
            mass = f"{rounded(self.mass)} {self.mass_units or ''}".strip()
            parts.insert(0, "mass {} ({} to {})".format(mass, *map(rounded, self.mass_interval)))
        return [f"  {'; '.join(parts)}"] if parts else []

    def __repr__(self) -> str:
        return self.text()


def plain_time(time: Any) -> str | float | None:
    """ISO text, seconds or a component's name; None for an open end."""
    if _is_open(time):
        return None
    if isinstance(time, str):
        return time
    return time.isoformat() if hasattr(time, "isoformat") else float(time)


def time_text(time: Any) -> str:
    if _is_open(time):
        return "any time"
    if isinstance(time, str):
        return time
    if not hasattr(time, "isoformat"):
        return f"{time:.10g} s"
    return f"{time:%Y-%m-%d %H:%M:%S}".removesuffix(":00")


def rounded(value: float, digits: int = 3) -> str:
    """With no exponent for a large value."""
    return f"{float(f'{value:.{digits}g}'):.10g}"


def interval_text(source: Source) -> str:
    return " to ".join(rounded(end, 2) for end in source.rate_interval)


def _is_open(time: Any) -> bool:
    return time is None or time != time or time in (math.inf, -math.inf)  # NaT is unlike itself

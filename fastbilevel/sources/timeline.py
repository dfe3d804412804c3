"""One release: a spell in which a source was on."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from fastbilevel.search.formatting import jsonable, with_notes
from fastbilevel.sources.result import FoundSources, Source, place_text

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False, repr=False)
class Release:
    """A time in which one source was on. Releases of different sources may overlap.

    Attributes
    ----------
    start, end : pandas.Timestamp, or float for times in plain seconds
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
        Hold the start and the end with the probability `found.level`, where that is known.
    """

    start: "pandas.Timestamp | float"
    end: "pandas.Timestamp | float"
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
            f"{s.rate:.3g} {units} ({s.rate_interval[0]:.2g} to {s.rate_interval[1]:.2g}) at "
            f"{s.site or place_text(s)}"
            for s in self.sources
        )
        text = f"{span}  " + f"\n{'':{len(span)}}  ".join(parts)
        return f"{text}, still on" if self.ongoing else text

    def __repr__(self) -> str:
        return with_notes([self.line()], self.notes).replace("\n\n", "\n")


def plain_time(time: Any) -> str | float:
    """ISO text, or seconds."""
    return time.isoformat() if hasattr(time, "isoformat") else float(time)


def time_text(time: Any) -> str:
    if not hasattr(time, "isoformat"):
        return f"{time:g} s"
    return f"{time:%Y-%m-%d %H:%M:%S}".removesuffix(":00")

"""What the user says of a table, and how a message asks for it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from fastbilevel.errors import InputError
from fastbilevel.inputs.times import parse_zone
from fastbilevel.io.tables.headings.weather import QUANTITIES

TIME_PARTS = ("date", "year", "month", "day", "day_of_year", "hour", "minute", "second", "time")
AXES = ("x", "y", "z", "longitude", "latitude")
_ROLES = (
    *("sensor", "concentration", "threshold", "background", "flag", "units", "water"),
    *(*TIME_PARTS, "timezone", *AXES, *(f"{axis}_end" for axis in AXES)),
    *("crs", "geometry", "corner", *QUANTITIES),
)
_ALIASES = {"name": "sensor", "site": "sensor", "value": "concentration", "height": "z"}
_ALIASES |= {"wind_direction": "wind_from", "lat": "latitude", "lon": "longitude"}
_KEYWORDS = {"weather": "weather_options", "sensors": "sensor_options", "sites": "site_options"}


@dataclass(frozen=True)
class Options:
    """See `read_readings`. `holds` is "readings", "weather", "sensors" or "sites".

    `default_timezone` is a survey's: it settles only what the file leaves unclear.
    """

    holds: str = "readings"
    column: str | None = None
    sensor_column: str | None = None
    sensor_names: Sequence[str] | None = None
    columns: Mapping[str, Any] | None = None
    units: str | Mapping[str, str] | None = None
    stamps: str | None = None
    timezone: Any = None
    default_timezone: Any = None
    crs: Any = None
    where: Mapping[str, Any] | None = None
    window: Sequence[Any] | None = None
    time_format: str | None = None
    missing: Sequence[Any] | None = None
    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if self.stamps not in (None, "start", "middle", "end"):
            raise InputError(f"stamps must be 'start', 'middle' or 'end', not {self.stamps!r}")
        if self.timezone is not None and parse_zone(self.timezone) is None:
            raise InputError(
                f"the time zone {self.timezone!r} is not known: give one such as UTC, -06:00 or "
                "America/Denver"
            )
        if not isinstance(self.where or {}, Mapping):
            raise InputError("where must map columns to values, such as {'run': 21}")
        if not isinstance(self.columns or {}, Mapping):
            raise InputError("columns must map roles to headings, such as {'time': 'MESS_DATUM'}")
        if not isinstance(self.units or {}, Mapping | str if self.holds == "readings" else Mapping):
            raise InputError("units must map roles to units, such as {'wind_speed': 'km/h'}")
        if self.window is not None and _length(self.window) != 2:
            raise InputError("window must be a pair, (start, end)")
        if self.sensor_names is not None and not _length(self.sensor_names):
            raise InputError("sensor_names must be a list of names")
        if self.missing is not None and not _length(self.missing):
            raise InputError("missing must be a list of marks, such as [-99, 'ERR']")

    @property
    def headings(self) -> dict[str, Any]:
        """The heading that is given for each role; None where the table is to have none."""
        given = {
            _ALIASES.get(role, role): heading for role, heading in (self.columns or {}).items()
        }
        if unknown := [role for role in given if role not in _ROLES]:
            raise InputError(f"columns has no role {unknown[0]!r}; there are {', '.join(_ROLES)}")
        if count := _length(parts := given.get("time", ())):
            split = ("year", "month", "day", "hour", "minute", "second")
            del given["time"]
            given |= zip(split if count > 2 else ("date", "time")[-count:], parts, strict=False)
        short = {"concentration": self.column, "sensor": self.sensor_column}
        return given | {role: heading for role, heading in short.items() if heading is not None}

    def unit_for(self, *names: str) -> str | None:
        """The file's own unit that is given for the first of these headings or roles."""
        given = self.units if isinstance(self.units, Mapping) else {}
        by_name = {_ALIASES.get(name, name): units for name, units in given.items()} | dict(given)
        return next((str(by_name[name]) for name in names if name in by_name), None)

    @property
    def unit_keys(self) -> list[str]:
        """The keys of `units` that are no roles, and so must be headings."""
        given = self.units if isinstance(self.units, Mapping) else {}
        return [name for name in given if name not in (*_ROLES, *_ALIASES)]

    def ask(self, keyword: str, example: Any = None) -> str:
        """An option as Python and the command line spell it for this table."""
        flag = keyword.replace("_", "-")
        value = "" if example is None else repr(example)
        if self.holds in _KEYWORDS:
            given = f"{{{keyword!r}: {value or '...'}}}"
            return f"{_KEYWORDS[self.holds]}={given} (--{self.holds}-{flag})"
        return f"{keyword}={value} (--{'reading-units' if keyword == 'units' else flag})"


def checked_options(holds: str, given: Mapping[str, Any]) -> Options:
    known = [field.name for field in fields(Options)[1:]]
    if unknown := [keyword for keyword in given if keyword not in known]:
        raise InputError(f"a table has no option {unknown[0]!r}; there are {', '.join(known)}")
    return Options(holds, **given)


def _length(items: Any) -> int:
    return 0 if isinstance(items, str) or not hasattr(items, "__len__") else len(items)

"""What was used of a table, in words."""

from contextlib import suppress
from typing import Any

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.io.tables.clock import read_times
from fastbilevel.io.tables.layout.contents import NoReadingsError
from fastbilevel.io.tables.opening import TableLike, opened, source_name
from fastbilevel.io.tables.places import places_in
from fastbilevel.io.tables.reading_files import sensor_means
from fastbilevel.io.tables.table import Table
from fastbilevel.io.tables.weather_columns import WeatherReader

_SHOWN = 40


def describe_readings(path: TableLike, **options: Any) -> str:
    """Read a table of readings, of places or of weather, and say what each column served as."""
    with opened(path, "readings", options) as table:
        weather = WeatherReader(table)
        has_wind = weather.has("wind_from") and weather.has("wind_speed")
        asked = {"concentration", "sensor"} & table.options.headings.keys()
        has_readings = asked or table.options.sensor_names or table.with_role("value")
        if has_wind and table.clock and not has_readings:
            weather.read_all()
            title = "weather"
            listing = list[str]()
        else:
            title, listing = _readings_or_places(table, weather)
        if table.clock:
            with suppress(InputError):  # a mean needs no times; their notes are wanted
                read_times(table, weather.wind_columns, must_know=title == "weather")
    lines = [f"{source_name(path)}: {title}", *(f"  {note}" for note in dict.fromkeys(table.notes))]
    if table.format.source:
        lines.append(f"  its rules follow {table.format.source}")
    for role in dict.fromkeys(table.used.values()):
        lines.append(f"  {role}: {table.listing(k for k, r in table.used.items() if r == role)}")
    if table.unused():
        lines.append(f"  not used: {table.listing(table.unused())}")
    return "\n".join(lines + listing)


def _readings_or_places(table: Table, weather: WeatherReader) -> tuple[str, list[str]]:
    try:
        if not table.named.get("geometry"):
            readings, counts = sensor_means(table)
            lines = [f"  units: {readings.units or 'not stated'}"]
            lines += [f"  note: {note}" for note in readings.notes]
            if readings.sensors is None:
                lines.append("  no sensor names: readings are matched to plumes by order")
            columns: dict[str, Any] = {"reading": readings.values, "threshold": readings.thresholds}
            columns |= _axes(readings.positions, "xyz")
            columns["samples"] = counts if counts.max() > 1 else None
            names = readings.sensors or [str(k) for k in range(len(readings))]
            return f"readings of {len(names)} sensors", lines + _listing(list(names), columns)
    except NoReadingsError:
        if not (
            table.with_role("x") or table.with_role("geometry") or table.columns_like(".*lat.*")
        ):
            raise
    places = places_in(table)
    weather.read_all()
    axes = ("longitude", "latitude", "z") if places.geographic else "xyz"
    columns = _axes(places.starts, axes) | _axes(places.ends, [f"{axis}_end" for axis in axes])
    if places.outlines:
        columns["corners"] = [np.nan if own is None else len(own) for own in places.outlines]
    return f"{len(places.names)} places, and no readings", _listing(places.names, columns)


def _axes(points: Any, names: Any) -> dict[str, Any]:
    return {} if points is None else dict(zip(names, points.T, strict=True))


def _listing(sensors: list[str], columns: dict[str, Any]) -> list[str]:
    names = [name if name.isprintable() else repr(name) for name in ["sensor", *sensors[:_SHOWN]]]
    lines = [f"  {name:{max(map(len, names))}}" for name in names]
    for heading, values in columns.items():
        if values is not None:
            digits = 7 if heading in ("reading", "threshold") else 9
            cells = [heading, *("-" if np.isnan(v) else f"{v:.{digits}g}" for v in values[:_SHOWN])]
            width = max(map(len, cells))
            lines = [f"{a}  {b:>{width}}" for a, b in zip(lines, cells, strict=True)]
    more = [f"  and {len(sensors) - _SHOWN} more"] if len(sensors) > _SHOWN else []
    return ["", *lines, *more]

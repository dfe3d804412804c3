"""How a table is understood, in words."""

from typing import Any

import numpy as np

from fastbilevel.inputs.readings import Readings
from fastbilevel.io.tables.layout.contents import NoReadingsError
from fastbilevel.io.tables.opening import TableLike, naming_errors, open_table, source_name
from fastbilevel.io.tables.options import Options
from fastbilevel.io.tables.places import position_columns
from fastbilevel.io.tables.reading_files import as_readings, sensors_in, understand
from fastbilevel.io.tables.table import Table
from fastbilevel.io.tables.weather_columns import weather_notes

_SHOWN = 40


def describe_readings(path: TableLike, **options: Any) -> str:
    """Say how a table of readings, of sensors or of weather is understood."""
    chosen = Options(**options)
    with naming_errors(path):
        table = open_table(path, chosen)
        try:
            found = understand(path, table, chosen)
        except NoReadingsError:
            if not (lines := _without_readings(path, table, chosen)):
                raise
            return "\n".join(lines)
        readings = as_readings(found)
    lines = [f"{source_name(path)}: readings of {len(readings)} sensors"]
    lines += [f"  {note}" for note in table.notes]
    for role in dict.fromkeys(found.roles.values()):
        lines.append(f"  {role}: {table.listing(k for k, r in found.roles.items() if r == role)}")
    if ignored := [k for k in range(len(table.labels)) if k not in found.roles]:
        lines.append(f"  not used: {table.listing(ignored)}")
    lines.append(f"  units: {readings.units or 'not stated'}")
    if readings.sensors is None:
        lines.append("  no sensor names: readings are matched to plumes by order")
    counts = found.means.counts
    columns: dict[str, Any] = {"reading": readings.values, "threshold": readings.thresholds}
    columns |= _axes(readings.positions) | {"samples": counts if counts.max() > 1 else None}
    return "\n".join([*lines, "", *_listing(readings, columns)])


def _without_readings(path: TableLike, table: Table, options: Options) -> list[str]:
    weather = weather_notes(table, options)
    notes = [f"  {note}" for note in (*table.notes, *weather)]
    if not {"x", "y"} <= set(position_columns(table, ()).values()):
        windy = any(note.startswith("wind") for note in weather)
        return [f"{source_name(path)}: weather, and no readings", *notes] if windy else []
    sensors = sensors_in(path, table, options)[0]
    listing = _listing(sensors, _axes(sensors.positions) | _axes(sensors.ends, "_end"))
    return [f"{source_name(path)}: {len(sensors)} sensors, and no readings", *notes, "", *listing]


def _axes(points: Any, suffix: str = "") -> dict[str, Any]:
    return {} if points is None else {a + suffix: points[:, k] for k, a in enumerate("xyz")}


def _listing(readings: Readings, columns: dict[str, Any]) -> list[str]:
    names = ["sensor", *(readings.sensors or map(str, range(len(readings))))][: _SHOWN + 1]
    names = [name if name.isprintable() else repr(name) for name in names]
    lines = [f"  {name:{max(map(len, names))}}" for name in names]
    for heading, values in columns.items():
        if values is not None:
            cells = [heading, *("-" if np.isnan(v) else f"{v:.7g}" for v in values[:_SHOWN])]
            width = max(map(len, cells))
            lines = [f"{a}  {b:>{width}}" for a, b in zip(lines, cells, strict=True)]
    return lines + [f"  and {len(readings) - _SHOWN} more"] * (len(readings) > _SHOWN)

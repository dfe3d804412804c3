"""`fastbilevel inspect`: how plumes, readings or a survey are understood."""

import argparse
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from fastbilevel.cli.plume_flags import add_plume_options, plume_options
from fastbilevel.cli.reading_flags import add_reading_options, reading_options
from fastbilevel.cli.survey_flags import add_survey_options, survey_from
from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.earth import without_seam
from fastbilevel.inputs.grid import Coordinate, Grid, is_longitude
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.io.arrays.plume_options import PlumeOptions
from fastbilevel.io.arrays.variables import fits_in_memory
from fastbilevel.io.plumes.file_kinds import plume_format, plume_paths
from fastbilevel.io.plumes.opening import read_plumes
from fastbilevel.io.tables.clock import read_times
from fastbilevel.io.tables.layout import NoReadingsError
from fastbilevel.io.tables.opening import TableLike, opened, source_name
from fastbilevel.io.tables.places import places_in
from fastbilevel.io.tables.reading_files import sensor_means
from fastbilevel.io.tables.table import Table
from fastbilevel.io.tables.weather_columns import WeatherReader
from fastbilevel.units import total_units

_MOST_PLUMES = 50
_MOST_READINGS = 40


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", nargs="+", metavar="FILE", help="a table of readings, or one or more plume files"
    )
    add_plume_options(parser)
    add_reading_options(parser)
    add_survey_options(parser)


def run(args: argparse.Namespace) -> None:
    if args.weather and len(args.file) > 1:
        raise InputError(f"a survey has one table of readings, not {join_names(args.file)}")
    first = Path(args.file[0]).expanduser()
    alone = len(args.file) == 1 and first.exists() and not first.is_dir()
    if (survey := survey_from(args, args.file[0])) is not None:
        print(survey)
    elif alone and plume_format(first) is None:
        print(describe_readings(first, **reading_options(args)))
    else:
        _print_plumes(args)


def describe_readings(path: TableLike, **options: Any) -> str:
    """Read a table of readings, of places or of weather, and say what each column served as."""
    with opened(path, "readings", options) as table:
        weather = WeatherReader(table)
        title, details = _describe_contents(table, weather)
        if table.clock:
            with suppress(InputError):  # a mean needs no times; their notes are wanted
                read_times(table, weather.wind_columns, must_know=title == "weather")
    lines = [f"{source_name(path)}: {title}", *(f"  {note}" for note in dict.fromkeys(table.notes))]
    if table.format.source:
        lines.append(f"  its rules follow {table.format.source}")
    for role in dict.fromkeys(table.used.values()):
        columns = [k for k, use in table.used.items() if use == role]
        lines.append(f"  {role}: {table.listing(columns)}")
    if table.unused():
        lines.append(f"  not used: {table.listing(table.unused())}")
    return "\n".join(lines + details)


def _describe_contents(table: Table, weather: WeatherReader) -> tuple[str, list[str]]:
    """A title and lines of details, for the first of weather, readings and places that it holds."""
    has_wind = weather.has("wind_from") and weather.has("wind_speed")
    asked = {"concentration", "sensor"} & table.options.headings.keys()
    has_readings = asked or table.options.sensor_names or table.with_role("concentration")
    if has_wind and table.clock and not has_readings:
        weather.read_all()
        return "weather", []
    if not table.named.get("geometry"):
        try:
            return _describe_means(table)
        except NoReadingsError:
            has_places = table.with_role("x") or table.with_role("geometry")
            if not (has_places or table.columns_like(".*lat.*")):
                raise
    description = _describe_places(table)
    weather.read_all()
    return description


def _describe_means(table: Table) -> tuple[str, list[str]]:
    readings, counts = sensor_means(table)
    lines = [f"  units: {readings.units or 'not stated'}"]
    lines += [f"  note: {note}" for note in readings.notes]
    if readings.sensors is None:
        lines.append("  no sensor names: readings are matched to plumes by order")
    columns: dict[str, Any] = {"reading": readings.values}
    if readings.thresholds is not None:
        columns["threshold"] = readings.thresholds
    columns |= _by_axis(readings.positions, ("x", "y", "z"))
    if counts.max() > 1:
        columns["samples"] = counts
    names = readings.sensors or [str(k) for k in range(len(readings))]
    return f"readings of {len(names)} sensors", lines + _number_rows(names, columns)


def _describe_places(table: Table) -> tuple[str, list[str]]:
    places = places_in(table)
    axes = ("longitude", "latitude", "z") if places.geographic else ("x", "y", "z")
    columns = _by_axis(places.starts, axes)
    columns |= _by_axis(places.ends, [f"{axis}_end" for axis in axes])
    if places.outlines:
        columns["corners"] = [np.nan if area is None else len(area) for area in places.outlines]
    return f"{len(places.names)} places, and no readings", _number_rows(places.names, columns)


def _by_axis(points: Floats | None, axes: Sequence[str]) -> dict[str, Any]:
    """The columns of `points`, which is (place, 3), under the names of their axes."""
    return {} if points is None else dict(zip(axes, points.T, strict=True))


def _number_rows(sensors: Sequence[str], columns: dict[str, Any]) -> list[str]:
    """A table with a row for each sensor. Each of `columns` has one number a sensor."""
    shown = ["sensor", *sensors[:_MOST_READINGS]]
    names = [name if name.isprintable() else repr(name) for name in shown]
    width = max(map(len, names))
    lines = [f"  {name:{width}}" for name in names]
    for heading, values in columns.items():
        digits = 7 if heading in ("reading", "threshold") else 9
        cells = [heading]
        cells += [
            "-" if np.isnan(value) else f"{value:.{digits}g}" for value in values[:_MOST_READINGS]
        ]
        width = max(map(len, cells))
        lines = [f"{line}  {cell:>{width}}" for line, cell in zip(lines, cells, strict=True)]
    if len(sensors) > _MOST_READINGS:
        lines.append(f"  and {len(sensors) - _MOST_READINGS} more")
    return ["", *lines]


def _print_plumes(args: argparse.Namespace) -> None:
    file = read_plumes(args.file, PlumeOptions(**plume_options(args)))
    plumes = file.plumes
    facts = file.facts
    count = plumes.values.shape[0]
    files = join_names(plume_paths(args.file), 1)
    noun = "sensors" if count > 1 else "sensor"
    print(f"{files}: plumes of {count} {noun} on {plumes.grid.size:,} cells")
    for label, text in [*facts.items(), *_describe_grid(plumes.grid), *_describe_values(plumes)]:
        print(f"  {label}: {text}")
    rows = list(_sensor_rows(plumes))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print()
    for row in rows:
        print("  " + "  ".join(map(str.ljust, row, widths)).rstrip())
    if count > _MOST_PLUMES:
        print(f"  and {count - _MOST_PLUMES} more")


def _describe_grid(grid: Grid) -> Iterator[tuple[str, str]]:
    yield "grid", ", ".join(f"{d}: {n}" for d, n in zip(grid.dims, grid.shape, strict=True))
    by_role = sorted(grid.coordinates.items(), key=lambda item: item[1].role or "~")  # none last
    for name, coordinate in by_role:
        yield name, _describe_coordinate(name, coordinate)
    if not grid.coordinates:
        yield "coordinates", "none, so the source is given by its index"
    if grid.volumes is not None:
        yield "cell volumes", f"{np.nanmin(grid.volumes):.4g} to {np.nanmax(grid.volumes):.4g}"
    if grid.ground is not None:
        yield "ground", f"{np.broadcast_to(grid.ground, grid.shape).sum():,} cells"


def _describe_coordinate(name: str, coordinate: Coordinate) -> str:
    values = coordinate.values
    if values.dtype.kind not in "fiu":
        return f"{values.flat[0]} to {values.flat[-1]}"
    order = without_seam(values) if is_longitude(name, coordinate) else values
    low = f"{values.flat[np.nanargmin(order)]:.7g}"
    high = f"{values.flat[np.nanargmax(order)]:.7g}"
    span = low if low == high else f"{low} to {high}"
    notes = [f"{span} {coordinate.units}" if coordinate.units else span]
    if coordinate.role and coordinate.role != name:
        notes.append(f"serves as {coordinate.role}")
    if coordinate.down:
        notes.append("grows downwards")
    if coordinate.bounds is not None:
        notes.append("with cell faces")
    return ", ".join(notes)


def _describe_values(plumes: Plumes) -> Iterator[tuple[str, str]]:
    values = plumes.values
    size = math.prod(values.shape) * values.dtype.itemsize / 2**20
    place = "in memory" if fits_in_memory(values) else "read a block at a time"
    yield "values", f"{values.dtype}, {size:,.2f} MiB, {place}"
    yield "units", plumes.units or "not stated"
    if dimensions := total_units(None, plumes.units).dimensions:
        yield "rate", f"per unit {'area' if dimensions == 2 else 'volume'}"
    if plumes.molar_mass:
        yield "molar mass", f"{plumes.molar_mass:.6g} g/mol"
    if plumes.components:
        yield "components", ", ".join(plumes.components)
    if fits_in_memory(values):
        solid = np.isnan(values).reshape(-1, plumes.grid.size).any(axis=0)
        yield "solid cells", f"{solid.sum():,}"
    if plumes.sensors is None:
        yield "sensor names", "none, so readings are matched by order"


def _sensor_rows(plumes: Plumes) -> Iterator[list[str]]:
    """A table of the sensors. An adjoint plume peaks at its sensor, so a wrong layout shows."""
    small = fits_in_memory(plumes.values)
    headings = ["sensor"]
    if plumes.positions is not None:
        headings.append("position")
    if small:
        headings += ["peak", "peak at"]
    yield headings
    for row in range(min(plumes.values.shape[0], _MOST_PLUMES)):
        cells = [plumes.sensors[row] if plumes.sensors else str(row)]
        if plumes.positions is not None:
            cells.append(", ".join(f"{value:.6g}" for value in plumes.positions[row]))
        if small:
            cells += _peak(plumes.values[row], plumes.grid)
        yield cells


def _peak(values: Any, grid: Grid) -> list[str]:
    """One plume's greatest value, and where that is."""
    if not np.any(values > 0):
        return ["0", "nowhere: this sensor sees no cell"]
    index = np.unravel_index(np.nanargmax(values), values.shape)[-len(grid.shape) :]
    place = grid.location([int(k) for k in index])
    if not place:
        place = dict(zip(grid.dims, map(str, index), strict=True))
    words = (f"{k} {v:.6g}" if isinstance(v, float) else f"{k} {v}" for k, v in place.items())
    return [f"{np.nanmax(values):.4g}", ", ".join(words)]

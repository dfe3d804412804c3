"""The flags that say how to read a table, shared by the subcommands."""

import argparse
from typing import Any

from fastbilevel.errors import InputError


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, not {text!r}")
    return name.strip(), value.strip()


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


_PAIRS: dict[str, Any] = {"type": _pair, "action": "append"}
_FLAGS: dict[str, dict[str, Any]] = {
    "column": {"metavar": "NAME", "help": "the column that holds the readings"},
    "sensor_column": {"metavar": "NAME", "help": "the column that holds the sensor names"},
    "sensor_names": {
        "metavar": "A,B,...",
        "type": _names,
        "help": "the sensors to keep; where the file names none, their names in order",
    },
    "window": {
        "nargs": 2,
        "metavar": ("START", "END"),
        "help": "average a time series from START to END: numbers, clock times or ISO dates",
    },
    "columns": {
        **_PAIRS,
        "metavar": "ROLE=HEADING",
        "help": "which column holds what, such as time=MESS_DATUM, or flag= for none; repeatable",
    },
    "units": {
        **_PAIRS,
        "metavar": "ROLE=UNIT",
        "help": "the unit of a column, such as wind_speed=km/h or z=ft; repeatable",
    },
    "stamps": {
        "choices": ["start", "middle", "end"],
        "help": "which part of its sample a time marks",
    },
    "timezone": {"metavar": "ZONE", "help": "of the times, such as MST or America/Denver"},
    "crs": {"metavar": "CRS", "help": "the projection of x and y, such as EPSG:32613, or local"},
    "time_format": {
        "metavar": "FORMAT",
        "help": "how times are written, such as '%%d/%%m/%%Y %%H:%%M'",
    },
    "where": {
        **_PAIRS,
        "metavar": "COLUMN=VALUE",
        "help": "keep only the rows that match, such as run=21; repeatable",
    },
    "missing": {
        "metavar": "MARK",
        "action": "append",
        "help": "one more mark of a missing value, such as -99 or ERR; repeatable",
    },
    "sheet": {"metavar": "NAME", "help": "the sheet of a workbook"},
    "decimal": {"choices": [".", ","], "metavar": "MARK", "help": "the decimal mark: . or ,"},
    "encoding": {"metavar": "NAME", "help": "the text encoding, such as cp1252"},
}
_OF_READINGS = [keyword for keyword in _FLAGS if keyword != "units"]
_OF_ANY_TABLE = ["columns", "units", "where", "missing", "sheet", "decimal", "encoding"]


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each option of `read_readings`."""
    add = parser.add_argument_group("reading the table of readings").add_argument
    for keyword in _OF_READINGS:
        add(f"--{keyword.replace('_', '-')}", **_FLAGS[keyword])
    add(
        "--reading-units",
        metavar="UNITS",
        action="append",
        help="units to give the readings in, such as ppm; or ROLE=UNIT, a column's own; repeatable",
    )


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords for `read_readings` that the flags ask for."""
    options = _keywords({keyword: getattr(args, keyword) for keyword in _OF_READINGS})
    if getattr(args, "weather", None):  # a survey takes --timezone itself, for both its tables
        options.pop("timezone", None)
    if units := args.reading_units:
        by_role = ["=" in text for text in units]
        if any(by_role) != all(by_role):
            raise InputError("--reading-units takes one unit, or pairs ROLE=UNIT, but not both")
        options["units"] = dict(map(_pair, units)) if all(by_role) else units[-1]
    return options


def add_table_options(parser: argparse.ArgumentParser, table: str) -> None:
    """Add the flags of the "weather", the "sensors" or the "sites", as --weather-units."""
    add = parser.add_argument_group(f"reading the table of {table}").add_argument
    for keyword in _table_keywords(table):
        add(f"--{table}-{keyword.replace('_', '-')}", **_FLAGS[keyword])


def table_options(args: argparse.Namespace, table: str) -> dict[str, Any]:
    """The keywords that the flags of `add_table_options` ask for."""
    return _keywords({key: getattr(args, f"{table}_{key}") for key in _table_keywords(table)})


def _table_keywords(table: str) -> list[str]:
    if table == "weather":
        return [*_OF_ANY_TABLE, "stamps", "timezone", "time_format"]
    return [*_OF_ANY_TABLE, "crs"]


def _keywords(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags that are given, with their pairs as mappings. An empty heading means none."""
    given = {keyword: value for keyword, value in flags.items() if value is not None}
    for keyword in given.keys() & {"columns", "units", "where"}:
        given[keyword] = dict(given[keyword])
    if "columns" in given:
        given["columns"] = {role: heading or None for role, heading in given["columns"].items()}
    return given

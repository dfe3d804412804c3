"""The flags that say how to read a table of readings, shared by the subcommands."""

import argparse
from typing import Any

_KEYWORDS = (
    *("column", "sensor_column", "sensor_names", "window", "time_format"),
    *("missing", "sheet", "decimal", "encoding"),
)


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, not {text!r}")
    return name.strip(), value.strip()


_PAIRS: dict[str, Any] = {"type": _pair, "action": "append"}
_FLAGS: dict[str, dict[str, Any]] = {
    "columns": {
        **_PAIRS,
        "metavar": "ROLE=HEADING",
        "help": "which column holds what, such as time=MESS_DATUM; may be repeated",
    },
    "units": {
        **_PAIRS,
        "metavar": "ROLE=UNIT",
        "help": "the unit of a column, such as wind_speed=km/h or z=ft; may be repeated",
    },
    "stamps": {
        "choices": ["start", "middle", "end"],
        "help": "which part of its sample a time marks",
    },
    "timezone": {"metavar": "ZONE", "help": "of the times, such as -07:00 or America/Denver"},
    "crs": {"metavar": "CRS", "help": "the projection of x and y, such as EPSG:32613"},
    "time_format": {
        "metavar": "FORMAT",
        "help": "how times are written, such as '%%d/%%m/%%Y %%H:%%M'",
    },
    "where": {
        **_PAIRS,
        "metavar": "COLUMN=VALUE",
        "help": "keep only the rows that match, such as run=21; may be repeated",
    },
    "missing": {
        "metavar": "MARK",
        "action": "append",
        "help": "one more mark of a missing value, such as -99 or ERR; may be repeated",
    },
    "sheet": {"metavar": "NAME", "help": "the sheet of a workbook"},
    "decimal": {"choices": [".", ","], "metavar": "MARK", "help": "the decimal mark: . or ,"},
    "encoding": {"metavar": "NAME", "help": "the text encoding, such as cp1252"},
}


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each option of `read_readings`."""
    add = parser.add_argument_group("reading the table of readings").add_argument
    add("--column", metavar="NAME", help="the column that holds the readings")
    add("--sensor-column", metavar="NAME", help="the column that holds the sensor names")
    add(
        "--sensor-names",
        metavar="A,B,...",
        type=lambda text: [name.strip() for name in text.split(",")],
        help="the sensors to keep; where the file names none, their names in order",
    )
    add(
        "--where",
        metavar="COLUMN=VALUE",
        type=_pair,
        action="append",
        help="keep only the rows that match, such as run=21; may be repeated",
    )
    add(
        "--window",
        nargs=2,
        metavar=("START", "END"),
        help="average a time series from START to END: numbers, clock times or ISO dates",
    )
    add(
        "--time-format",
        metavar="FORMAT",
        help="how times are written, such as '%%d/%%m/%%Y %%H:%%M'",
    )
    add("--reading-units", metavar="UNITS", help="units of the readings, such as mg/m3 or ppm")
    add(
        "--missing",
        metavar="MARK",
        action="append",
        help="one more mark of a missing value, such as -99 or ERR; may be repeated",
    )
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1252")


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords for `read_readings` that the flags ask for."""
    options = {keyword: getattr(args, keyword) for keyword in _KEYWORDS}
    options["where"] = dict(args.where) if args.where else None
    options["units"] = args.reading_units
    return {keyword: value for keyword, value in options.items() if value is not None}


def add_table_options(parser: argparse.ArgumentParser, table: str) -> None:
    """Add the flags of the "weather", the "sensors" or the "sites", as --weather-units."""
    add = parser.add_argument_group(f"reading the table of {table}").add_argument
    for keyword in _table_keywords(table):
        add(f"--{table}-{keyword.replace('_', '-')}", **_FLAGS[keyword])


def table_options(args: argparse.Namespace, table: str) -> dict[str, Any]:
    """The keywords that the flags of `add_table_options` ask for."""
    given = {key: getattr(args, f"{table}_{key}") for key in _table_keywords(table)}
    return {
        keyword: dict(value) if _FLAGS[keyword].get("type") is _pair else value
        for keyword, value in given.items()
        if value is not None
    }


def _table_keywords(table: str) -> list[str]:
    own = ["stamps", "timezone", "time_format"] if table == "weather" else ["crs"]
    return ["columns", "units", *own, "where", "missing", "sheet", "decimal", "encoding"]

"""The flags that say how to read a table of readings, shared by the subcommands."""

import argparse
from typing import Any

_KEYWORDS = (
    *("column", "sensor_column", "sensor_names", "window", "time_format"),
    *("missing", "sheet", "decimal", "encoding"),
)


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
        type=_condition,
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


def _condition(text: str) -> tuple[str, str]:
    column, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"write COLUMN=VALUE, not {text!r}")
    return column.strip(), value.strip()

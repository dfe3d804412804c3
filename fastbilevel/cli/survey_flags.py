"""The flags that describe a survey, shared by the subcommands."""

import argparse
from typing import TYPE_CHECKING

from fastbilevel.cli.reading_flags import reading_options
from fastbilevel.errors import InputError

if TYPE_CHECKING:
    from fastbilevel.survey.survey import Survey

_KEYWORDS = (
    *("sensors", "gas", "period", "wind_height", "roughness"),
    *("pressure", "temperature", "timezone", "calm"),
)


def add_survey_options(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each option of `read_survey`. The parser needs the reading options too."""
    add = parser.add_argument_group("a survey: readings in time, under a moving wind").add_argument
    add("--weather", metavar="TABLE", help="times, wind direction and speed, and any turbulence")
    add("--sensors", metavar="TABLE", help="names and x, y, z, or latitude, longitude, z")
    add("--gas", help="such as CH4, or a molar mass in g/mol; mixing ratios need it")
    add("--period", metavar="LENGTH", help="average over this long, such as 10min")
    add("--wind-height", type=float, metavar="M", help="the anemometer's height")
    add("--roughness", type=float, metavar="M", help="the roughness length: 0.03 for grassland")
    add("--pressure", type=float, metavar="PA", help="the air's pressure, if the weather has none")
    add("--temperature", type=float, metavar="K", help="the air's temperature, likewise")
    add("--timezone", metavar="ZONE", help="of a table that states none, such as America/Denver")
    add("--calm", type=float, metavar="M/S", help="leave out periods of less wind (default: 1)")


def survey_from(args: argparse.Namespace, readings: str) -> "Survey | None":
    """The survey of `readings` within any --window, or None where no --weather is given."""
    given = {key: getattr(args, key) for key in _KEYWORDS if getattr(args, key) is not None}
    if args.weather is None:
        if given:
            flag = next(iter(given)).replace("_", "-")
            raise InputError(f"--{flag} describes a survey, which needs --weather too")
        return None
    from fastbilevel.survey.read import read_survey

    return read_survey(readings, args.weather, **given, **reading_options(args))

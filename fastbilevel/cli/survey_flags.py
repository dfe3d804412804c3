"""The flags that describe a survey, shared by the subcommands."""

import argparse
from typing import TYPE_CHECKING, Any

from fastbilevel.cli.plume_flags import plume_options
from fastbilevel.cli.reading_flags import add_table_options, reading_options, table_options
from fastbilevel.cli.search_flags import one_or_by_name
from fastbilevel.errors import InputError

if TYPE_CHECKING:
    from fastbilevel.survey.survey import Survey

_KEYWORDS = (
    *("sensors", "gas", "period", "wind_height", "roughness"),
    *("pressure", "temperature", "calm"),
    *("background_level", "flow", "flow_within"),
)


def add_survey_options(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each option of `read_survey`. It needs the reading and plume options too."""
    add = parser.add_argument_group("a survey: readings in time, under a moving wind").add_argument
    add("--weather", metavar="TABLE", help="times, wind direction and speed, and any turbulence")
    add("--sensors", metavar="TABLE", help="names and x, y, z, or latitude, longitude, z")
    add("--gas", help="such as CH4, or a molar mass in g/mol; mixing ratios need it")
    add("--period", metavar="LENGTH", help="average over this long, such as 10min")
    add("--wind-height", type=float, metavar="M", help="the anemometer's height")
    add("--roughness", type=float, metavar="M", help="the roughness length: 0.03 for grassland")
    add("--pressure", type=float, metavar="PA", help="the air's pressure, if the weather has none")
    add("--temperature", type=float, metavar="K", help="the air's temperature, likewise")
    add("--calm", type=float, metavar="M/S", help="leave out periods of less wind (default: 1)")
    add(
        "--background-level",
        type=one_or_by_name,
        metavar="VALUE",
        help="what clean air reads, to be believed: one value, or A=1.9,B=2.1 (default: estimated)",
    )
    add(
        "--flow",
        nargs=3,
        action="append",
        metavar=("WIND_FROM", "SPEED", "PLUMES"),
        help="among buildings: a flow's wind at the mast, and its plumes; repeat for each flow",
    )
    add("--flow-within", type=float, metavar="DEGREES", help="how far off a flow's wind may be")
    add_table_options(parser, "weather")
    add_table_options(parser, "sensors")


def survey_from(args: argparse.Namespace, readings: str) -> "Survey | None":
    """The survey of `readings` within any --window, or None where no --weather is given."""
    given = {key: getattr(args, key) for key in _KEYWORDS if getattr(args, key) is not None}
    tables = {table: table_options(args, table) for table in ("weather", "sensors")}
    if args.weather is None:
        own = [f"{table}_{key}" for table, options in tables.items() for key in options]
        if flags := [*given, *own]:
            flag = flags[0].replace("_", "-")
            raise InputError(f"--{flag} describes a survey, which needs --weather too")
        return None
    from fastbilevel.survey.survey import read_survey

    return read_survey(
        readings,
        args.weather,
        timezone=args.timezone,
        background=given.pop("background_level", None),
        flows=_opened_flows(given.pop("flow"), args) if args.flow else None,
        within=given.pop("flow_within", None),
        weather_options=tables["weather"],
        sensor_options=tables["sensors"],
        **given,
        **reading_options(args),
    )


def survey_files(args: argparse.Namespace) -> list[Any]:
    """The files that the flags of a survey name, which no output may replace."""
    return [args.weather, args.sensors, *(path for _, _, path in args.flow or ())]


def _opened_flows(
    flows: list[list[str]], args: argparse.Namespace
) -> dict[float, tuple[Any, float]]:
    from fastbilevel.io.plumes.opening import open_plumes

    found = {}
    for wind_from, speed, path in flows:
        try:
            direction = float(wind_from)
            wind_speed = float(speed)
        except ValueError:
            raise InputError(
                f"write --flow WIND_FROM SPEED PLUMES, as in --flow 270 3 west.nc, not "
                f"--flow {wind_from} {speed} {path}"
            ) from None
        if direction in found:
            raise InputError(f"two flows have the same direction, {wind_from}")
        found[direction] = (open_plumes(path, **plume_options(args)), wind_speed)
    return found

"""`fastbilevel plumes`: one subcommand for each way to make plumes."""

import argparse
import math
from typing import Any

import numpy as np

import fastbilevel as fb
from fastbilevel.cli.reading_flags import add_reading_options, reading_options
from fastbilevel.cli.wind_flags import add_wind, add_wind_options, wind_options
from fastbilevel.errors import InputError

_MODELS = {
    "surface-layer": "over open terrain, from the turbulence at a weather mast",
    "gaussian": "over open terrain, from a wind speed and a stability class",
    "wind": "among buildings, from a wind field",
}
# For each model of open terrain, its weather as (keyword, metavar, type, help).
_WEATHER: dict[str, list[tuple[str, str, type, str]]] = {
    "surface-layer": [
        ("friction_velocity", "M/S", float, "the friction velocity"),
        ("obukhov_length", "M", float, "negative in unstable air, inf in neutral air"),
        ("roughness", "M", float, "the roughness length"),
        ("sigma_theta", "DEGREES", float, "the standard deviation of the wind's direction"),
    ],
    "gaussian": [
        ("wind_speed", "M/S", float, "at about the height of the plume"),
        ("stability", "CLASS", str, "the Pasquill class, A to F"),
    ],
}
_LONGEST_AXIS = 10**7


def add_arguments(parser: argparse.ArgumentParser) -> None:
    models = parser.add_subparsers(required=True, metavar="MODEL", dest="model")
    for name, summary in _MODELS.items():
        model = models.add_parser(name, help=summary, description=f"Make plumes {summary}.")
        if name == "wind":
            _add_wind_arguments(model)
        else:
            _add_terrain_arguments(model, name)
        add_reading_options(model)


def run(args: argparse.Namespace) -> None:
    from fastbilevel.io.output.plume_output import check_plumes_path

    if args.model == "wind":
        check_plumes_path(args.output, [args.wind, args.sensors])
        plumes = _wind_plumes(args)
    else:
        check_plumes_path(args.output, args.sensors)
        plumes = _terrain_plumes(args)
    fb.save_plumes(plumes, args.output)
    print(f"wrote {len(plumes.values)} plumes of {plumes.grid.size} cells to {args.output}")


def _add_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", metavar="OUT.nc", required=True, help="the plume file, .nc or .npz"
    )


def _add_wind_arguments(parser: argparse.ArgumentParser) -> None:
    add_wind(parser)
    parser.add_argument(
        "sensors",
        metavar="SENSORS.csv",
        help="a table of sensor, x, y, z; the columns x_end, y_end, z_end make a row a beam",
    )
    _add_output(parser)
    parser.add_argument(
        "--travel-times",
        action="store_true",
        help="also store how long a puff takes to each sensor, which `emissions` needs",
    )
    add_wind_options(parser)


def _wind_plumes(args: argparse.Namespace) -> "fb.Plumes":
    from fastbilevel.io.tables.places import read_sensors

    return fb.adjoint_plumes(
        args.wind,
        read_sensors(args.sensors, **reading_options(args)),
        travel_times=args.travel_times,
        **wind_options(args),
    )


def _add_terrain_arguments(parser: argparse.ArgumentParser, model: str) -> None:
    parser.add_argument(
        "sensors",
        metavar="SENSORS.csv",
        help="a table of sensor, x, y, z in m, such as the readings; "
        "the columns x_end, y_end, z_end make a row an open path",
    )
    _add_output(parser)
    axis: dict[str, Any] = {"type": float, "nargs": "+"}
    add = parser.add_argument_group(
        "the grid", "each is one value, or FIRST LAST STEP"
    ).add_argument
    add("--x", **axis, metavar="M", required=True, help="cell centres to the east")
    add("--y", **axis, metavar="M", required=True, help="cell centres to the north")
    add("--z", **axis, metavar="M", default=[0.0], help="heights above the ground (default: 0)")
    add = parser.add_argument_group(
        "the weather",
        "leave a flag out to take a value for each reading from the table's column of that name, "
        "such as wind_from",
    ).add_argument
    add(
        "--wind-from",
        **axis,
        metavar="DEGREES",
        help="where the wind comes from, or FIRST LAST STEP of directions to choose between",
    )
    add(
        "--wind-offsets",
        **axis,
        metavar="DEGREES",
        help="FIRST LAST STEP of vane errors to choose between (default: none)",
    )
    for keyword, metavar, kind, text in _WEATHER[model]:
        add(f"--{keyword.replace('_', '-')}", type=kind, metavar=metavar, help=text)


def _terrain_plumes(args: argparse.Namespace) -> "fb.Plumes":
    from fastbilevel.io.tables.weather_columns import read_sensors_and_weather

    given = {keyword: getattr(args, keyword) for keyword, *_ in _WEATHER[args.model]}
    for keyword in ("x", "y", "z", "wind_from", "wind_offsets"):
        given[keyword] = _flag_values(getattr(args, keyword), keyword)
    if np.ndim(given["wind_from"]):
        given["wind_from"] = given["wind_from"][None]  # a row: candidates, however many readings
    absent = [key for key, value in given.items() if value is None and key != "wind_offsets"]
    sensors, weather = read_sensors_and_weather(args.sensors, absent, **reading_options(args))
    make = fb.gaussian_plumes if args.model == "gaussian" else fb.surface_layer_plumes
    return make(sensors, **(given | weather), path_ends=sensors.ends)


def _flag_values(words: list[float] | None, keyword: str) -> Any:
    """One value as it is, or the values from FIRST to LAST."""
    if words is None or len(words) == 1:
        return words[0] if words else None
    flag = f"--{keyword.replace('_', '-')}"
    if len(words) != 3 or not all(map(math.isfinite, words)):
        raise InputError(f"{flag} takes one number, or the three numbers FIRST LAST STEP")
    first, last, step = words
    if keyword == "wind_from" and last < first:  # through north
        last += 360
    if not (step > 0 and 0 <= (last - first) / step < _LONGEST_AXIS):
        raise InputError(
            f"{flag} takes FIRST LAST STEP, with LAST no less than FIRST and a STEP above 0 "
            f"that gives under {_LONGEST_AXIS:,} values"
        )
    return (first + step * np.arange(math.floor((last - first) / step + 1e-9) + 1)).round(9)

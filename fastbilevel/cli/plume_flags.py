"""The flags that say how a plume file is read."""

import argparse
from dataclasses import fields
from typing import Any

from fastbilevel.io.arrays.plume_options import PlumeOptions


def add_plume_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the plumes (most files need none of these)")

    def add(flag: str, metavar: str, text: str, **settings: Any) -> None:
        name = flag.removeprefix("--").removeprefix("plume-").replace("-", "_")
        group.add_argument(flag, dest=f"plume_{name}", metavar=metavar, help=text, **settings)

    many = {"type": lambda text: text.split(","), "action": "extend"}
    add("--variable", "NAME", "the plumes' variable, a list A,B or a pattern 'chi_*'", **many)
    add("--axes", "A,B,...", "names for the variable's axes, such as sensor,z,y,x", **many)
    add("--sensor-axis", "AXIS", "the axis of the sensors, by name or number", type=_name_or_number)
    add("--component-axis", "AXIS", "an axis of basic sources at one place", type=_name_or_number)
    add(
        "--select",
        "AXIS=LABEL",
        "take one label, a list A,B or a range LOW..HIGH; may be repeated",
        type=_selection,
        action="append",
    )
    add("--sum", "AXIS", "add up along this axis, after --select", **many)
    add("--keep", "AXIS", "search along this axis as well as through space", **many)
    add("--time", "TIME", "the time to read, or first or last (OpenFOAM and VTK: last)")
    add("--up", "NAME", "the vertical coordinate; --up=-NAME if it grows downwards")
    add("--region", "NAME", "the mesh region of an OpenFOAM case, or the block of a VTK file")
    add("--plume-units", "UNITS", "the plumes' units, such as 's m-3', in place of the file's")
    add("--molar-mass", "G/MOL", "the gas's, to convert mole and mass fractions", type=float)


def plume_options(args: argparse.Namespace) -> dict[str, Any]:
    """The flags that were given, as keyword arguments of `open_plumes`."""
    given = {option.name: getattr(args, f"plume_{option.name}") for option in fields(PlumeOptions)}
    given["select"] = given["select"] and dict(given["select"])
    return {name: value for name, value in given.items() if value is not None}


def _name_or_number(text: str) -> str | int:
    return int(text) if text.lstrip("-").isdigit() else text


def _selection(text: str) -> tuple[str, Any]:
    axis, _, labels = text.partition("=")
    if not axis or not labels:
        raise argparse.ArgumentTypeError(f"write AXIS=LABEL, not {text!r}")
    if ".." in labels:
        low, high = labels.split("..", 1)
        return axis, slice(low or None, high or None)
    return axis, labels.split(",")

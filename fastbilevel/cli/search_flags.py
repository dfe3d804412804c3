"""What the commands that search a grid share: their flags, and the care of their outputs."""

import argparse
import os
import sys
from typing import Any

from fastbilevel.errors import InputError
from fastbilevel.io.atomic import check_output


def add_search_options(group: argparse._ActionsContainer) -> None:
    add = group.add_argument
    add(
        "--threshold",
        type=one_or_by_name,
        metavar="VALUE",
        help="the detection limit: one value, or A1=0.1,A2=0.2 (default: from the readings)",
    )
    add_place_options(group)


def add_place_options(group: argparse._ActionsContainer) -> None:
    add = group.add_argument
    add("--source-diameter", type=float, metavar="D", help="fit a disc in place of a point")
    add("--ground", action="store_true", help="search the lowest layer of air alone")
    add(
        "--surfaces",
        action="store_const",
        const="surfaces",
        help="search every cell that rests on something solid: terrain and roofs",
    )
    add(
        "--bounds",
        type=_bounds,
        action="append",
        metavar="NAME=LOW..HIGH",
        help="limit a coordinate, as in x=-1..0 or z=..10; may be repeated",
    )


def search_options(args: argparse.Namespace) -> dict[str, Any]:
    """The flags of `add_search_options`, as keyword arguments."""
    return {"threshold": args.threshold, **place_options(args)}


def place_options(args: argparse.Namespace) -> dict[str, Any]:
    return {
        "ground": args.surfaces or args.ground,
        "bounds": dict(args.bounds or ()),
        "source_diameter": args.source_diameter,
    }


def check_outputs(inputs: object, *paths: str | None) -> None:
    """Refuse outputs that would replace an input or each other. None is one that is not wanted."""
    places: dict[object, str] = {}
    for path in filter(None, paths):
        place = check_output(
            path, inputs, replace_folder=path.lower().rstrip("/").endswith(".zarr")
        )
        if place in places:
            raise InputError(f"{places[place]} and {path} are one file: give each output its own")
        places[place] = path


def show(text: str) -> None:
    try:
        print(text, flush=True)
    except BrokenPipeError:  # a reader such as `head` has had enough; the files are still wanted
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def one_or_by_name(text: str) -> float | dict[str, float]:
    try:
        if "=" not in text:
            return float(text)
        pairs = (part.rpartition("=") for part in text.split(","))
        return {name.strip(): float(value) for name, _, value in pairs}
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"write a number or NAME=VALUE,..., not {text!r}"
        ) from None


def _bounds(text: str) -> tuple[str, tuple[float | None, ...]]:
    name, _, limits = text.partition("=")
    try:
        low, high = limits.split("..")
        return name.strip(), tuple(float(end) if end.strip() else None for end in (low, high))
    except ValueError:
        raise argparse.ArgumentTypeError(f"write NAME=LOW..HIGH, not {text!r}") from None

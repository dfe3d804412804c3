"""The flags that say where to search and above what limit, and the parsers of their values."""

import argparse
from typing import Any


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
        type=_named_bounds,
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


def _named_bounds(text: str) -> tuple[str, tuple[float | None, ...]]:
    name, _, limits = text.partition("=")
    try:
        low, high = limits.split("..")
        return name.strip(), tuple(float(end) if end.strip() else None for end in (low, high))
    except ValueError:
        raise argparse.ArgumentTypeError(f"write NAME=LOW..HIGH, not {text!r}") from None

"""The flags that say how a wind is read and how it carries the gas."""

import argparse
from typing import Any

from fastbilevel.cli.search_flags import number_or_text

_OPTIONS = ("decay", "deposition", "schmidt", "monotone", "tolerance", "time", "region", "up")


def add_wind(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "wind",
        metavar="WIND",
        help="an OpenFOAM case, or a VTK, EnSight, CGNS or rectilinear NetCDF file",
    )


def add_wind_options(parser: argparse.ArgumentParser) -> None:
    gas = parser.add_argument_group("carrying the gas").add_argument
    gas("--decay", type=float, default=0, help="the share lost each second, in 1/s (default: 0)")
    gas("--deposition", type=float, default=0, help="onto ground and walls, in m/s (default: 0)")
    gas(
        "--schmidt",
        type=float,
        default=0.7,
        help="turbulent Schmidt number, for a wind with no diffusivity (default: %(default)s)",
    )
    gas("--monotone", action="store_true", help="never undershoot, at the cost of smeared plumes")
    gas(
        "--tolerance",
        type=float,
        default=1e-10,
        help="relative residual of each solve (default: %(default)s)",
    )
    wind = parser.add_argument_group("reading the wind").add_argument
    wind(
        "--fields",
        type=_named_field,
        action="append",
        metavar="QUANTITY=NAME",
        help="a field or a constant for velocity, u, v, w, diffusivity, eddy_viscosity, k, epsilon "
        "or omega, as in velocity=UMean; may be repeated",
    )
    wind("--time", help="one of the wind's times, or first or last (default for a mesh: last)")
    wind("--region", metavar="NAME", help="the region of a case, or the block of a VTK file")
    wind("--up", metavar="AXIS", help="the vertical of a mesh: x, y or z (default: z)")


def wind_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of `TransportOperator`."""
    return {"fields": dict(args.fields or ()), **{name: getattr(args, name) for name in _OPTIONS}}


def _named_field(text: str) -> tuple[str, str | float]:
    quantity, _, name = text.partition("=")
    if not quantity or not name:
        raise argparse.ArgumentTypeError(f"write QUANTITY=NAME, not {text!r}")
    return quantity, number_or_text(name)

"""`fastbilevel plumes wind`: adjoint plumes from a wind field."""

import argparse
import os
from pathlib import Path

from fastbilevel.cli.reading_flags import add_reading_options, reading_options
from fastbilevel.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "wind", metavar="WIND.nc", help="u, v, w and diffusivity or eddy_viscosity on x, y, z"
    )
    parser.add_argument("sensors", metavar="SENSORS.csv", help="a table of sensor, x, y, z")
    parser.add_argument(
        "-o", "--output", metavar="OUT.nc", required=True, help="the plume file, .nc or .npz"
    )
    parser.add_argument(
        "--schmidt",
        type=float,
        default=0.7,
        help="turbulent Schmidt number, for a wind with no diffusivity (default: %(default)s)",
    )
    parser.add_argument(
        "--monotone", action="store_true", help="never undershoot, at the cost of smeared plumes"
    )
    parser.add_argument(
        "--tolerance",
        type=float,
        default=1e-10,
        help="relative residual of each solve (default: %(default)s)",
    )
    add_reading_options(parser)


def run(args: argparse.Namespace) -> None:
    import fastbilevel as fb
    from fastbilevel.io.tables.reading_files import read_sensors

    _check_output(Path(args.output).expanduser(), Path(args.wind).expanduser())
    plumes = fb.adjoint_plumes(
        args.wind,
        read_sensors(args.sensors, **reading_options(args)),
        schmidt=args.schmidt,
        monotone=args.monotone,
        tolerance=args.tolerance,
    )
    fb.save_plumes(plumes, args.output)
    print(f"wrote {len(plumes.values)} plumes of {plumes.grid.size} cells to {args.output}")


def _check_output(output: Path, wind: Path) -> None:
    """Refuse a bad name before the solves, which can take minutes."""
    if output.suffix.lower() not in (".nc", ".npz") or output.is_dir():
        raise InputError(f"cannot write {output}: name a file that ends in .nc or .npz")
    if not (output.parent.is_dir() and os.access(output.parent, os.W_OK)):
        raise InputError(f"cannot write {output}: its folder is missing or read-only")
    if output.exists() and wind.exists() and output.samefile(wind):
        raise InputError(f"cannot write {output}: it is the wind file; pick another name")

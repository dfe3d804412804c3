"""`fastbilevel plumes wind`: adjoint plumes from a wind field."""

import argparse

from fastbilevel.cli.reading_flags import add_reading_options, reading_options
from fastbilevel.cli.wind_flags import add_wind, add_wind_options, wind_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_wind(parser)
    parser.add_argument(
        "sensors",
        metavar="SENSORS.csv",
        help="a table of sensor, x, y, z; the columns x_end, y_end, z_end make a row a beam",
    )
    parser.add_argument(
        "-o", "--output", metavar="OUT.nc", required=True, help="the plume file, .nc or .npz"
    )
    parser.add_argument(
        "--travel-times",
        action="store_true",
        help="also store how long a puff takes to each sensor, which `emissions` needs",
    )
    add_wind_options(parser)
    add_reading_options(parser)


def run(args: argparse.Namespace) -> None:
    import fastbilevel as fb
    from fastbilevel.io.output.plume_output import check_plumes_path
    from fastbilevel.io.tables.reading_files import read_sensors

    check_plumes_path(args.output, [args.wind, args.sensors])
    plumes = fb.adjoint_plumes(
        args.wind,
        read_sensors(args.sensors, **reading_options(args)),
        travel_times=args.travel_times,
        **wind_options(args),
    )
    fb.save_plumes(plumes, args.output)
    print(f"wrote {len(plumes.values)} plumes of {plumes.grid.size} cells to {args.output}")

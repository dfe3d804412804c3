"""`fastbilevel plumes wind`: adjoint plumes from a wind field."""

import argparse

from fastbilevel.cli.reading_flags import add_reading_options, reading_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "wind", metavar="WIND", help="an OpenFOAM case, a VTK mesh or a rectilinear NetCDF file"
    )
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
    wind = parser.add_argument_group("reading the wind").add_argument
    wind(
        "--fields",
        type=_field,
        action="append",
        metavar="QUANTITY=NAME",
        help="a field or a constant for velocity, u, v, w, diffusivity, eddy_viscosity, k, epsilon "
        "or omega, as in velocity=UMean; may be repeated",
    )
    wind("--time", help="the time of a case or a series, or first or last (default: last)")
    wind("--region", metavar="NAME", help="the region of a case, or the block of a VTK file")
    wind("--up", metavar="AXIS", help="the vertical of a mesh: x, y or z (default: z)")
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
        schmidt=args.schmidt,
        monotone=args.monotone,
        tolerance=args.tolerance,
        fields=dict(args.fields or ()),
        time=args.time,
        region=args.region,
        up=args.up,
    )
    fb.save_plumes(plumes, args.output)
    print(f"wrote {len(plumes.values)} plumes of {plumes.grid.size} cells to {args.output}")


def _field(text: str) -> tuple[str, str | float]:
    quantity, _, name = text.partition("=")
    if not quantity or not name:
        raise argparse.ArgumentTypeError(f"write QUANTITY=NAME, not {text!r}")
    try:
        return quantity, float(name)
    except ValueError:
        return quantity, name

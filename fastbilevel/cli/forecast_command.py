"""`fastbilevel forecast`: where the gas from found sources goes, and its dose."""

import argparse

from fastbilevel.cli.search_flags import number_or_text
from fastbilevel.cli.wind_flags import add_wind, add_wind_options, wind_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_wind(parser)
    parser.add_argument(
        "found",
        metavar="FOUND.json",
        help="what emissions, locate or reconstruct prints with --json",
    )
    parser.add_argument(
        "--times",
        nargs="+",
        type=number_or_text,
        metavar="TIME",
        help="seconds or dates, on the release's clock; a steady source starts at 0 s "
        "(default: through the passage; for a steady source, its steady cloud)",
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="OUT.vtu",
        help="write .nc; or .vtu, which holds the dose, with the times in OUT.pvd for ParaView",
    )
    parser.add_argument("--plot", metavar="OUT.png", help="draw the dose from above")
    parser.add_argument(
        "--level", type=float, help="the dose, or the steady concentration, that --plot outlines"
    )
    add_wind_options(parser)


def run(args: argparse.Namespace) -> None:
    import fastbilevel as fb
    from fastbilevel.dispersion.flow.transient.cloud import check_cloud_path, write_cloud
    from fastbilevel.dispersion.flow.transient.scenario import as_times, scenario_of
    from fastbilevel.errors import InputError
    from fastbilevel.plots.report import check_level, check_picture_path

    inputs = [args.wind, args.found]
    scenario = scenario_of(args.found)
    if args.times:  # reading the wind takes long, so all else is checked first
        scenario.seconds(as_times(args.times))
    if args.output:
        check_cloud_path(args.output, inputs, len(args.times or ()))
    if args.plot:
        check_picture_path(args.plot, inputs)
        check_level(args.level)
    elif args.level is not None:
        raise InputError("--level sets a contour in the picture, which needs --plot")
    transport = fb.TransportOperator(args.wind, **wind_options(args))
    cloud = transport.forecast(scenario, times=args.times)
    print(cloud, flush=True)
    if args.output:
        write_cloud(cloud, args.output, inputs)
    if args.plot:
        fb.plot(cloud, level=args.level, path=args.plot)

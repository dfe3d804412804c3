"""`fastbilevel reconstruct`: from a plume file and a table of readings to the source."""

import argparse
from typing import Any

import numpy as np

import fastbilevel as fb
from fastbilevel.cli.index_command import opened_index
from fastbilevel.cli.outputs import add_json_flag, check_outputs, show_answer
from fastbilevel.cli.plume_flags import add_plume_options, plume_options
from fastbilevel.cli.reading_flags import add_reading_options, reading_options
from fastbilevel.cli.search_flags import add_search_options, search_options
from fastbilevel.errors import InputError
from fastbilevel.inputs.matching import plume_rows
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.inputs.readings import Readings
from fastbilevel.io.arrays.plume_options import PlumeOptions
from fastbilevel.io.output.map_output import check_maps_path
from fastbilevel.io.plumes.file_kinds import plume_paths
from fastbilevel.io.plumes.interpret import Opened
from fastbilevel.io.plumes.opening import how_to_make_plumes, read_plumes
from fastbilevel.problem.pose import LEADERS, WEIGHTS, non_negative
from fastbilevel.search.reconstruction import Reconstruction


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "plumes",
        metavar="PLUMES",
        nargs="+",
        help="a file or case, a file for each sensor, or an index of them",
    )
    parser.add_argument("readings", metavar="READINGS", help="a table: CSV, TSV, xlsx and others")
    group = parser.add_argument_group("the fit")
    fit = group.add_argument
    fit("--weight", choices=WEIGHTS, default="smooth", help="the form of sigma (default: smooth)")
    fit("--penalty", type=float, help="the cost of a unit of rate (default: chosen)")
    fit("--leader", choices=LEADERS, default="linear", help="the objective (default: linear)")
    add_search_options(group)
    answer = parser.add_argument_group("the answer")
    out = answer.add_argument
    out("--noise", type=float, help="relative error, such as 0.3: adds the plausible region")
    out("--level", type=float, help="the region's probability (default: 0.9)")
    out(
        "--common-noise",
        type=float,
        help="an error that all sensors share: widens the rate's range",
    )
    out("--influence", action="store_true", help="add how far each sensor moves the source")
    add_json_flag(answer)
    out("--maps", metavar="OUT.nc", help="write every cell's rate and misfit: .nc, .zarr or .vtu")
    out("--region-map", metavar="OUT.vtu", help="write the region for ParaView: .vtu, .nc or .zarr")
    out("--plot", metavar="OUT.png", help="draw the fit")
    add_plume_options(parser)
    add_reading_options(parser)


def run(args: argparse.Namespace) -> None:
    _check_numbers(args)
    _check_files(args)
    if (index := opened_index(args)) is None:
        opened = read_plumes(args.plumes, PlumeOptions(**plume_options(args)))
    else:
        # An index stands for files that were not named.
        check_outputs(index, args.maps, args.region_map, args.plot)
        opened = Opened(index, {})
    plumes = opened.plumes
    for path in filter(None, (args.maps, args.region_map)):
        check_maps_path(path, grid=plumes.grid)
    readings = fb.read_readings(args.readings, **reading_options(args))
    if opened.doubtful and not _belong_together(plumes, readings):
        fields = opened.facts["variable"]
        raise InputError(f"{how_to_make_plumes(args.plumes[0])}; no reading matches {fields}")
    shared = search_options(args)
    fit = {"weight": args.weight, "penalty": args.penalty, "leader": args.leader, **shared}
    extras: dict[str, Any] = {}
    if args.noise is not None:  # first, so that its options are checked before any search
        given = {"noise": args.noise, "level": args.level, "common_noise": args.common_noise}
        stated = {name: value for name, value in given.items() if value is not None}
        extras["region"] = fb.plausible_region(plumes, readings, **stated, **shared)
    best = fb.reconstruct(plumes, readings, noise=args.noise, **fit)
    if args.influence:
        extras["influence"] = fb.sensor_influence(plumes, readings, **fit)

    def as_dict() -> dict[str, Any]:
        return best.to_dict() | {name: extra.to_dict() for name, extra in extras.items()}

    show_answer(args, "\n\n".join(map(str, (best, *extras.values()))), as_dict)
    if args.maps:
        shared["threshold"] = _threshold_used(best)
        fb.solve_follower(plumes, readings, weight=args.weight, out=args.maps, **shared)
    if args.region_map:
        from fastbilevel.io.output.region_output import write_cells

        write_cells(extras["region"], args.region_map)
    if args.plot:
        fb.plot(best, extras.get("region"), path=args.plot)


def _belong_together(plumes: Plumes, readings: Readings) -> bool:
    if plumes.sensors and readings.sensors:
        return any(row is not None for row in plume_rows(plumes.sensors, readings.sensors))
    return len(readings) == plumes.values.shape[0]


def _threshold_used(best: Reconstruction) -> float | dict[str, float] | None:
    """The fit may have raised its default, and the maps are to agree with it."""
    if isinstance(best.threshold, np.ndarray):
        return dict(zip(best.sensors, best.threshold.tolist(), strict=True))
    return best.threshold


def _check_numbers(args: argparse.Namespace) -> None:
    if args.penalty is not None:
        non_negative(args.penalty, "penalty")
    if args.noise is None and (args.level, args.common_noise) != (None, None):
        raise InputError("--level and --common-noise set the region, which needs --noise")
    if args.noise is None and args.region_map:
        raise InputError("--region-map writes the region, which needs --noise")


def _check_files(args: argparse.Namespace) -> None:
    check_outputs([plume_paths(args.plumes), args.readings], args.maps, args.region_map, args.plot)
    for path in filter(None, (args.maps, args.region_map)):
        check_maps_path(path)
    if args.plot:
        from fastbilevel.plots.report import check_picture_path

        check_picture_path(args.plot)

"""`fastbilevel place`: from the plumes of candidate positions to a network."""

import argparse
import json

import fastbilevel as fb
from fastbilevel.cli.plume_flags import add_plume_options, plume_options
from fastbilevel.cli.search_flags import add_search_options, search_options, show
from fastbilevel.io.plumes.file_kinds import plume_paths


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "plumes",
        metavar="PLUMES",
        nargs="+",
        help="the candidates' plumes, one file per wind; quote a pattern for one file per sensor",
    )
    network = parser.add_argument_group("the network")
    add = network.add_argument
    add("--count", type=int, required=True, help="how many sensors, with the fixed ones")
    add("--rate", type=float, required=True, help="the least release that is to be detected")
    add("--detections", type=int, default=1, help="how many sensors must see it (default: 1)")
    add(
        "--fixed",
        type=lambda text: [name.strip() for name in text.split(",")],
        action="extend",
        metavar="A,B,...",
        help="candidates that must be in the network",
    )
    add("--frequencies", type=_numbers, metavar="F,F,...", help="how often each wind blows")
    add_search_options(network, has_readings=False)
    out = parser.add_argument_group("the answer").add_argument
    out("--json", action="store_true", help="print JSON, keyed by the result's attribute names")
    out("--plot", metavar="OUT.png", help="draw what is covered and what is blind")
    add_plume_options(parser)


def run(args: argparse.Namespace) -> None:
    if args.plot:
        from fastbilevel.plots.report import check_picture_path

        check_picture_path(args.plot, plume_paths(args.plumes))
    plan = fb.place_sensors(
        [fb.open_plumes(path, **plume_options(args)) for path in args.plumes],
        args.count,
        rate=args.rate,
        detections=args.detections,
        fixed=args.fixed,
        frequencies=args.frequencies,
        **search_options(args),
    )
    show(json.dumps(plan.to_dict(), indent=2) if args.json else str(plan))
    if args.plot:
        fb.plot(plan, path=args.plot)


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"write numbers such as 3,1,2, not {text!r}") from None

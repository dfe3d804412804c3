"""`fastbilevel place`: from the plumes of candidate positions, or from a survey, to a network."""

import argparse

import fastbilevel as fb
from fastbilevel.cli.outputs import add_json_flag, show_answer
from fastbilevel.cli.plume_flags import add_plume_options, plume_options
from fastbilevel.cli.reading_flags import add_reading_options
from fastbilevel.cli.search_flags import add_search_options, search_options
from fastbilevel.cli.survey_flags import add_survey_options, survey_files, survey_from
from fastbilevel.errors import InputError, join_names
from fastbilevel.io.plumes.file_kinds import plume_paths


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "plumes",
        metavar="PLUMES",
        nargs="+",
        help="the candidates' plumes, one file per wind; quote a pattern for one file per sensor; "
        "or with --weather, a survey's table of readings",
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
    add("--places", metavar="TABLE", help="with a survey: candidates beside its own sensors")
    add("--frequencies", type=_number_list, metavar="F,F,...", help="how often each wind blows")
    add_search_options(network)
    answer = parser.add_argument_group("the answer")
    add_json_flag(answer)
    answer.add_argument("--plot", metavar="OUT.png", help="draw what is covered and what is blind")
    add_survey_options(parser)
    add_plume_options(parser)
    add_reading_options(parser)


def run(args: argparse.Namespace) -> None:
    if args.weather and len(args.plumes) > 1:
        raise InputError(f"a survey has one table of readings, not {join_names(args.plumes)}")
    if args.plot:
        from fastbilevel.plots.report import check_picture_path

        inputs = [*args.plumes, *survey_files(args)] if args.weather else plume_paths(args.plumes)
        check_picture_path(args.plot, [inputs, args.places])
    survey = survey_from(args, args.plumes[0])
    plan = fb.place_sensors(
        survey or [fb.open_plumes(path, **plume_options(args)) for path in args.plumes],
        args.count,
        rate=args.rate,
        places=args.places,
        detections=args.detections,
        fixed=args.fixed,
        frequencies=args.frequencies,
        **search_options(args),
    )
    show_answer(args, plan, plan.to_dict)
    if args.plot:
        fb.plot(plan, path=args.plot)


def _number_list(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"write numbers such as 3,1,2, not {text!r}") from None

"""`fastbilevel limits`: the least leak that a survey's sensors find, by site or as a map."""

import argparse

import fastbilevel as fb
from fastbilevel.cli.outputs import add_json_flag, show_answer
from fastbilevel.cli.search_flags import add_place_options, place_options
from fastbilevel.cli.source_flags import READINGS_HELP, add_input_options, add_sites, site_options
from fastbilevel.cli.survey_flags import add_survey_options, survey_files, survey_from
from fastbilevel.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("readings", metavar="READINGS", help=READINGS_HELP)
    add_survey_options(parser)
    leak = parser.add_argument_group("the leak")
    add_sites(leak)
    add = leak.add_argument
    add("--probability", type=float, default=0.9, help="that it is found (default: 0.9)")
    add("--duration", metavar="LENGTH", help="how long it lasts, such as 6h (default: throughout)")
    add_place_options(leak)
    answer = parser.add_argument_group("the answer")
    add = answer.add_argument
    add("--kg", action="store_true", help="give rates in kg/h")
    add_json_flag(answer)
    add("--plot", metavar="OUT.png", help="draw the map, or the sites")
    add_input_options(parser)


def run(args: argparse.Namespace) -> None:
    from fastbilevel.plots.report import check_picture_path
    from fastbilevel.sources.inventory_tables import limit_in_kilograms

    if args.plot:
        check_picture_path(args.plot, [args.readings, args.sites, *survey_files(args)])
    options = site_options(args) | place_options(args)
    if (survey := survey_from(args, args.readings)) is None:
        raise InputError("a detection limit needs a survey: give --weather, --sensors and --gas")
    limit = fb.detection_limit(
        survey, probability=args.probability, duration=args.duration, **options
    )
    if args.kg:
        limit = limit_in_kilograms(limit)
    show_answer(args, limit, limit.to_dict)
    if args.plot:
        fb.plot(limit, path=args.plot)

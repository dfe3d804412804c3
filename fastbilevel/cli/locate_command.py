"""`fastbilevel locate`: from readings, and weather or plumes, to what is leaking."""

import argparse

import fastbilevel as fb
from fastbilevel.cli.outputs import show_answer
from fastbilevel.cli.source_flags import SourceFiles, add_source_options, fit_options, read_inputs
from fastbilevel.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    fit, _ = add_source_options(parser)
    add = fit.add_argument
    add("--count", type=int, help="how many sources to fit (default: as many as the readings show)")
    add("--timeline", action="store_true", help="say what leaked from when to when in a survey")


def run(args: argparse.Namespace) -> None:
    files = SourceFiles.checked(args)
    if args.timeline and args.plumes:
        raise InputError(
            "--timeline needs a survey: give --weather and --sensors; for plumes with travel "
            "times or times of release, use fastbilevel emissions"
        )
    if args.timeline and (args.count is not None or args.background or args.threshold is not None):
        raise InputError("--timeline takes no --count, --background or --threshold")
    options = fit_options(args)
    if not args.timeline:
        found = fb.find_sources(*read_inputs(args), count=args.count, **options)
        show_answer(args, found, found.to_dict)
        files.write(found)
        return
    from fastbilevel.sources.inventory_tables import Timeline

    emissions = fb.find_emissions(*read_inputs(args), **options)
    timeline = Timeline(emissions)
    show_answer(args, timeline, timeline.to_dict)
    files.write(emissions, timeline.to_geojson, emissions.releases)

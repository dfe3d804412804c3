"""`fastbilevel emissions`: what leaked when, and the mass by source and by any length of time."""

import argparse

import fastbilevel as fb
from fastbilevel.cli.outputs import show_answer
from fastbilevel.cli.reading_flags import reading_options
from fastbilevel.cli.search_flags import number_or_text
from fastbilevel.cli.source_flags import SourceFiles, add_source_options, fit_options, read_inputs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _, answer = add_source_options(parser)
    add = answer.add_argument
    add(
        "--every",
        type=number_or_text,
        metavar="LENGTH",
        help="total the mass in each 1D, 6h or MS (month); a number is seconds, or counts "
        "components (default: the whole record)",
    )
    add("--kg", action="store_true", help="give masses in kg and rates in kg/h")
    add("--csv", metavar="OUT.csv", help="save the mass of each source in each length of time")
    add("--rates", metavar="OUT.csv", help="save the rate of each source in each period")


def run(args: argparse.Namespace) -> None:
    from fastbilevel.sources import inventory_tables as tables
    from fastbilevel.sources.time_bins import checked_length

    files = SourceFiles.checked(args, args.csv, args.rates)
    if args.every is not None:
        checked_length(args.every)
    options = fit_options(args)
    given = read_inputs(args, as_series=True)
    if isinstance(given[-1], str):
        options["series_options"] = reading_options(args)
    emissions = fb.find_emissions(*given, **options)
    if args.kg:
        emissions = tables.in_kilograms(emissions)
    totals = emissions.totals(args.every)
    text = str(emissions) if args.every is None else tables.totals_text(emissions, totals)
    show_answer(args, text, lambda: emissions.to_dict() | {"totals": tables.plain_rows(totals)})
    if args.csv:
        tables.write_totals(emissions, totals, args.csv, files.inputs)
    if args.rates:
        tables.write_rates(emissions, args.rates, files.inputs)
    files.write(emissions)

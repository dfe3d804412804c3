"""`fastbilevel locate`: from readings, and weather or plumes, to what is leaking."""

import argparse
import json
from typing import Any

import fastbilevel as fb
from fastbilevel.cli.plume_flags import add_plume_options, plume_options
from fastbilevel.cli.reading_flags import add_reading_options, reading_options
from fastbilevel.cli.search_flags import add_search_options, check_outputs, search_options, show
from fastbilevel.cli.survey_flags import add_survey_options, survey_from
from fastbilevel.errors import InputError
from fastbilevel.io.atomic import atomic_output
from fastbilevel.io.plumes.file_kinds import plume_paths


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "readings", nargs="?", metavar="READINGS", help="a table: CSV, TSV, xlsx and others"
    )
    parser.add_argument(
        "--plumes",
        nargs="+",
        metavar="FILE",
        help="a file or case, in place of --weather",
    )
    add_survey_options(parser)
    fit = parser.add_argument_group("the fit")
    add = fit.add_argument
    add("--sites", metavar="TABLE", help="names and places: the only ones that may leak")
    add("--count", type=int, help="how many sources to fit (default: as many as the readings show)")
    add("--timeline", action="store_true", help="say what leaked from when to when in a survey")
    add("--background", action="store_true", help="fit one background with the sources")
    add("--trust-plumes", action="store_true", help="allow for no error of the plumes")
    add_search_options(fit)
    add = parser.add_argument_group("the answer").add_argument
    add("--level", type=float, default=0.9, help="of each region and interval (default: 0.9)")
    add("--json", action="store_true", help="print JSON, keyed by the result's attribute names")
    add("--plot", metavar="OUT.png", help="draw the sources, their regions and the fit")
    add("--geojson", metavar="OUT.geojson", help="save sources and regions that lie on the Earth")
    add_plume_options(parser)
    add_reading_options(parser)


def run(args: argparse.Namespace) -> None:
    inputs = _checked_inputs(args)
    options: dict[str, Any] = {"sites": args.sites, "level": args.level, **search_options(args)}
    options["model_error"] = not args.trust_plumes
    given = _given(args)
    if args.timeline:
        del options["threshold"]
        answer: Any = fb.find_releases(given[0], **options)
        as_dict = {"releases": [release.to_dict() for release in answer]}
        text = "\n".join(map(str, answer)) or "no release"
    else:
        answer = fb.find_sources(*given, count=args.count, background=args.background, **options)
        as_dict, text = answer.to_dict(), str(answer)
    # The answer comes first, so that a file that cannot be written does not lose it.
    show(json.dumps(as_dict, indent=2) if args.json else text)
    if args.geojson:
        with atomic_output(args.geojson, inputs) as scratch:
            scratch.write_text(json.dumps(_geojson(answer)), "utf-8")
    if args.plot:
        fb.plot(answer, path=args.plot)


def _checked_inputs(args: argparse.Namespace) -> list[Any]:
    """The files to be read, once the flags agree with each other and the outputs are safe."""
    if args.readings is None and len(args.plumes or ()) > 1:  # --plumes has taken the last word
        args.readings = args.plumes.pop()
    if args.readings is None:
        raise InputError("give a table of READINGS")
    if (args.plumes is None) == (args.weather is None):
        raise InputError("give either --weather with --sensors and --gas, or --plumes")
    if args.timeline and args.plumes:
        raise InputError("--timeline needs a survey: give --weather and --sensors, not --plumes")
    if args.timeline and (args.count is not None or args.background or args.threshold is not None):
        raise InputError("--timeline takes no --count, --background or --threshold")
    inputs = [args.readings, args.weather, args.sensors, args.sites]
    inputs += [plume_paths(args.plumes)] if args.plumes else []
    check_outputs(inputs, args.plot, args.geojson)
    if args.plot:
        from fastbilevel.plots.report import check_picture_path

        check_picture_path(args.plot)
    return inputs


def _given(args: argparse.Namespace) -> tuple[Any, ...]:
    from fastbilevel.inputs.cell_geometry import CellGeometry
    from fastbilevel.sources.result import NOT_ON_EARTH

    if (survey := survey_from(args, args.readings)) is not None:
        given, on_earth = (survey,), survey.layout.origin is not None
    else:
        plumes = fb.open_plumes(args.plumes, **plume_options(args))
        readings = fb.read_readings(args.readings, **reading_options(args))
        given, on_earth = (plumes, readings), CellGeometry(plumes.grid).in_degrees  # type: ignore[assignment]
    if args.geojson and not on_earth:
        raise InputError(NOT_ON_EARTH)
    return given


def _geojson(answer: Any) -> dict[str, Any]:
    from fastbilevel.sources.result import feature_collection

    if not isinstance(answer, list):
        return dict(answer.to_geojson())
    timed = [
        (
            source,
            {
                "start": release.start.isoformat(),
                "end": release.end.isoformat(),
                "notes": release.notes,
            },
        )
        for release in answer
        for source in release.sources
    ]
    return feature_collection(
        timed, answer[0].found.rate_units if answer else None, answer[0].notes if answer else ()
    )

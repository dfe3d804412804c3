"""What `locate`, `emissions` and `limits` share: their inputs, their fit and their files."""

import argparse
import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import fastbilevel as fb
from fastbilevel.cli.outputs import add_json_flag, check_outputs
from fastbilevel.cli.plume_flags import add_plume_options, plume_options
from fastbilevel.cli.reading_flags import (
    add_reading_options,
    add_table_options,
    reading_options,
    table_options,
)
from fastbilevel.cli.search_flags import add_search_options, search_options
from fastbilevel.cli.survey_flags import add_survey_options, survey_files, survey_from
from fastbilevel.errors import InputError
from fastbilevel.io.atomic import atomic_output
from fastbilevel.io.plumes.file_kinds import plume_paths

Group = argparse._ArgumentGroup
READINGS_HELP = "a table: CSV, TSV, xlsx and others"


def add_source_options(parser: argparse.ArgumentParser) -> tuple[Group, Group]:
    """Returns the groups of the fit and of the answer, for a command's own flags."""
    parser.add_argument("readings", nargs="?", metavar="READINGS", help=READINGS_HELP)
    parser.add_argument(
        "--plumes", nargs="+", metavar="FILE", help="a file or case, in place of --weather"
    )
    add_survey_options(parser)
    fit = parser.add_argument_group("the fit")
    add_sites(fit)
    add = fit.add_argument
    add("--background", action="store_true", help="fit one background with the sources")
    add("--trust-plumes", action="store_true", help="allow for no error of the plumes")
    add_search_options(fit)
    answer = parser.add_argument_group("the answer")
    add = answer.add_argument
    add("--level", type=float, default=0.9, help="of each region and interval (default: 0.9)")
    add_json_flag(answer)
    add("--plot", metavar="OUT.png", help="draw the sources, their regions, and the fit or rates")
    add("--geojson", metavar="OUT.geojson", help="save sources and regions that lie on the Earth")
    add("--regions", metavar="OUT.vtu", help="save sources and regions for ParaView")
    add_input_options(parser)
    return fit, answer


def add_sites(group: Group) -> None:
    group.add_argument(
        "--sites",
        metavar="TABLE",
        help="names with points or areas, where a leak is expected: a table, GeoJSON or KML",
    )


def add_input_options(parser: argparse.ArgumentParser) -> None:
    add_plume_options(parser)
    add_reading_options(parser)
    add_table_options(parser, "sites")


def site_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords `sites` and `site_options`."""
    options = table_options(args, "sites")
    if options and args.sites is None:
        raise InputError(f"--sites-{next(iter(options))} describes a table, which needs --sites")
    return {"sites": args.sites, "site_options": options or None}


def fit_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords that `find_sources` and `find_emissions` share."""
    return {
        "level": args.level,
        "model_error": not args.trust_plumes,
        "background": args.background,
        **site_options(args),
        **search_options(args),
    }


def read_inputs(args: argparse.Namespace, as_series: bool = False) -> tuple[Any, ...]:
    """A survey alone, or plumes and their readings.

    With `as_series`, plumes that have no components come with the table's path, unread.
    """
    from fastbilevel.inputs.cell_geometry import CellGeometry
    from fastbilevel.sources.result import NOT_ON_EARTH

    given: tuple[Any, ...]
    if (survey := survey_from(args, args.readings)) is not None:
        given = (survey,)
        on_earth = survey.layout.origin is not None
    else:
        plumes = fb.open_plumes(args.plumes, **plume_options(args))
        if as_series and plumes.components is None:
            given = (plumes, args.readings)
        else:
            given = (plumes, fb.read_readings(args.readings, **reading_options(args)))
        on_earth = CellGeometry(plumes.grid).in_degrees
    if args.geojson and not on_earth:
        raise InputError(NOT_ON_EARTH)
    return given


@dataclass(frozen=True)
class SourceFiles:
    """The files that the flags ask for, none of which replaces one of the `inputs`."""

    args: argparse.Namespace
    inputs: list[Any]

    @classmethod
    def checked(cls, args: argparse.Namespace, *others: str | None) -> "SourceFiles":
        """Refuse flags that disagree, and files that cannot be written, before any work."""
        if args.readings is None and len(args.plumes or ()) > 1:  # --plumes took the last word
            args.readings = args.plumes.pop()
        if args.readings is None:
            raise InputError("give a table of READINGS")
        if (args.plumes is None) == (args.weather is None):
            raise InputError("give either --weather with --sensors and --gas, or --plumes")
        inputs = [args.readings, args.sites, *survey_files(args)]
        if args.plumes:
            inputs.append(plume_paths(args.plumes))
        check_outputs(inputs, args.plot, args.geojson, args.regions, *others)
        if args.regions:
            from fastbilevel.io.output.region_output import check_outlines_path

            check_outlines_path(args.regions)
        if args.plot:
            from fastbilevel.plots.report import check_picture_path

            check_picture_path(args.plot)
        return cls(args, inputs)

    def write(
        self, found: Any, geojson: Callable[[], dict[str, Any]] | None = None, picture: Any = None
    ) -> None:
        """The GeoJSON and the picture are those of `found`, unless others are given."""
        args = self.args
        if args.geojson:
            with atomic_output(args.geojson, self.inputs) as scratch:
                scratch.write_text(json.dumps((geojson or found.to_geojson)()), "utf-8")
        if args.regions:
            found.save_regions(args.regions)
        if args.plot:
            fb.plot(picture or found, path=args.plot)

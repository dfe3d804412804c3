"""`fastbilevel index`: an index of a plume file, with which `reconstruct` reads little of it."""

import argparse
import shlex
from pathlib import Path

from fastbilevel.cli.outputs import check_outputs, show
from fastbilevel.cli.plume_flags import add_plume_options, plume_options
from fastbilevel.errors import InputError
from fastbilevel.io.arrays.plume_options import PlumeOptions
from fastbilevel.io.plumes.file_kinds import plume_paths
from fastbilevel.io.plumes.opening import read_plumes
from fastbilevel.search.index_file import is_index
from fastbilevel.search.plume_index import PlumeIndex, compile_search


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "plumes",
        metavar="PLUMES",
        nargs="+",
        help="a file or store, or a file for each sensor; or an index whose plumes were copied",
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="OUT.index",
        help="the index (default: beside the plumes, with their name and the ending .index)",
    )
    add_plume_options(parser)


def run(args: argparse.Namespace) -> None:
    index = opened_index(args)
    if index is None:
        paths = plume_paths(args.plumes)
        output = args.output or _name_beside(paths)
        check_outputs(paths, output)
        options = PlumeOptions(**plume_options(args))
        index = PlumeIndex(read_plumes(paths, options, load=False).plumes)
    else:
        output = args.output or args.plumes[0]
    index.save(output)
    compile_search(index)
    show(f"wrote {output}: {index!r}")
    show(f"search it with: fastbilevel reconstruct {shlex.quote(output)} READINGS")


def opened_index(args: argparse.Namespace) -> PlumeIndex | None:
    """The saved index that the command was given as its plumes, if it was given one."""
    indexes = [path for path in args.plumes if is_index(path)]
    if not indexes:
        return None
    if len(args.plumes) > 1:
        raise InputError(
            f"{indexes[0]} is an index, which stands for all its plumes: give it alone"
        )
    if plume_options(args):
        raise InputError(
            f"{indexes[0]} is an index, which records how its plumes are read: give the flags for "
            "reading them to `fastbilevel index`"
        )
    return PlumeIndex.open(indexes[0])


def _name_beside(paths: list[Path]) -> str:
    if len(paths) > 1:
        raise InputError("an index of several files needs a name: give -o OUT.index")
    path = paths[0] if paths[0].name not in ("", "..") else paths[0].resolve()
    return str(path.with_suffix(".index"))

"""How a command checks the files that it will write, and prints its answer."""

import argparse
import json
import os
import sys
from collections.abc import Callable
from typing import Any

from fastbilevel.errors import InputError
from fastbilevel.io.atomic import check_output


def check_outputs(inputs: object, *paths: str | None) -> None:
    """Refuse outputs that would replace an input or each other. None is one that is not wanted."""
    places: dict[object, str] = {}
    for path in filter(None, paths):
        place = check_output(
            path, inputs, replace_folder=path.lower().rstrip("/").endswith(".zarr")
        )
        if place in places:
            raise InputError(f"{places[place]} and {path} are one file: give each output its own")
        places[place] = path


def show(text: str) -> None:
    try:
        print(text, flush=True)
    except BrokenPipeError:  # a reader such as `head` has had enough; the files are still wanted
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def add_json_flag(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--json", action="store_true", help="print JSON, keyed by the result's attribute names"
    )


def show_answer(args: argparse.Namespace, answer: object, as_dict: Callable[[], Any]) -> None:
    """Call this before any file is written, so that one which fails does not lose the answer."""
    show(json.dumps(as_dict(), indent=2) if args.json else str(answer))

"""`fastbilevel plumes`: one subcommand for each way to make plumes."""

import argparse

from fastbilevel.cli import plumes_terrain, plumes_wind

_MODELS = {
    "surface-layer": "over open terrain, from the turbulence at a weather mast",
    "gaussian": "over open terrain, from a wind speed and a stability class",
    "wind": "among buildings, from a wind field",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    models = parser.add_subparsers(required=True, metavar="MODEL", dest="model")
    for name, summary in _MODELS.items():
        model = models.add_parser(name, help=summary, description=f"Make plumes {summary}.")
        if name == "wind":
            plumes_wind.add_arguments(model)
        else:
            plumes_terrain.add_arguments(model, name)


def run(args: argparse.Namespace) -> None:
    (plumes_wind if args.model == "wind" else plumes_terrain).run(args)

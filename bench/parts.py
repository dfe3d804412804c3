"""A command line for a study that has several parts."""

import argparse


def chosen_parts(parser: argparse.ArgumentParser, *parts):
    """The functions that the command line names, or else all; and its other arguments."""
    named = {part.__name__: part for part in parts}
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(named))
    args = parser.parse_args()
    if unknown := set(args.parts) - set(named):
        parser.error(f"there is no part {min(unknown)}")
    return [named[name] for name in args.parts or named], args

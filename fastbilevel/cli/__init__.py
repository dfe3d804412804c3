"""The `fastbilevel` command.

`main` imports only the subcommand that is asked for: NAME is `NAME_command`, with `add_arguments`
and `run`. A `run` checks its `outputs`, turns flags into keywords, calls the library, prints the
answer, and then writes files. Flags that several commands share are in the `*_flags` modules.
"""

import argparse
import importlib
import io
import os
import sys
import warnings
from collections.abc import Container, Sequence
from typing import NoReturn

from fastbilevel import __version__
from fastbilevel.errors import InputError
from fastbilevel.extras import MissingExtraError

_COMMANDS = {
    "locate": "find what is leaking, where, how much and how surely",
    "emissions": "find what leaked when, and the mass by source and by day",
    "limits": "say how small a leak a survey's sensors find, by site or as a map",
    "reconstruct": "find the source from a plume file and a table of readings",
    "demo": "locate a simulated release from the CFD plumes that ship with the package",
    "inspect": "say how a file of plumes or readings is understood",
    "plumes": "make adjoint plumes from a wind field or from weather readings",
    "forecast": "show where the gas from a found source goes, and its dose",
    "index": "index a large plume file, so that reconstruct reads little of it",
    "place": "choose where to put sensors",
}
_BAD_INPUT = 2
_INTERRUPTED = 130
_PIPE_CLOSED = 141


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(_BAD_INPUT, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def build_parser(loaded: Container[str] = _COMMANDS) -> argparse.ArgumentParser:
    """The parser, with the flags of the `loaded` commands. The others are not imported."""
    parser = _Parser(
        prog="fastbilevel", description="Find where a gas was released, and at what rate."
    )
    parser.add_argument("--version", action="version", version=f"fastbilevel {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if name in loaded:
            module = importlib.import_module(f"{__name__}.{name}_command")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # it may be unable to encode a sensor's name
        sys.stdout.reconfigure(errors="backslashreplace")
    words = _with_surfaces_flag(sys.argv[1:] if argv is None else argv)
    args = build_parser(words[:1]).parse_args(words)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _report("warning", message)
        try:
            args.run(args)
            sys.stdout.flush()
        except BrokenPipeError:  # the reader, such as `head`, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # for the flush at exit
            return _PIPE_CLOSED
        except (InputError, MissingExtraError, OSError) as error:
            _report("error", error)
            return _BAD_INPUT
        except KeyboardInterrupt:
            if sys.stderr.isatty():  # leave the line of the progress bar
                print(file=sys.stderr)
            _report("error", "interrupted")
            return _INTERRUPTED
    return 0


def _with_surfaces_flag(given: Sequence[str]) -> list[str]:
    """`--ground surfaces` means `--surfaces`. A value for --ground would eat a file name."""
    words: list[str] = []
    for word in given:
        if word == "surfaces" and words[-1:] == ["--ground"] and not os.path.exists(word):
            words[-1] = "--surfaces"
        else:
            words.append("--surfaces" if word == "--ground=surfaces" else word)
    return words


def _report(kind: str, message: object) -> None:
    print(f"fastbilevel: {kind}: {' '.join(str(message).split())}", file=sys.stderr)

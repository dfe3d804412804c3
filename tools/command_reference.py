"""A hook for MkDocs that writes the command-line reference from the parser itself."""

import argparse
import functools

from fastbilevel.cli import build_parser

MARK = "<!-- the help of every command -->"


def sections(parser):
    nested = [action.choices for action in parser._actions if isinstance(action.choices, dict)]
    for command in nested[0].values() if nested else ():
        yield from sections(command)
    if not nested:
        parser.formatter_class = functools.partial(argparse.HelpFormatter, width=90)
        parser.color = False
        yield f"### {parser.prog}\n\n```text\n{parser.format_help()}```\n"


def on_page_markdown(markdown, **_):
    if MARK not in markdown:
        return markdown
    return markdown.replace(MARK, "\n".join(sections(build_parser())))

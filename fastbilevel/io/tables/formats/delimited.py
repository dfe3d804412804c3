"""Delimited text: its encoding, its separator, and its rows."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import replace

from fastbilevel.errors import InputError, warn
from fastbilevel.io.tables import limits
from fastbilevel.io.tables.cells import CLOCK, DATE, folded, number
from fastbilevel.io.tables.formats.building import NumberedRow, build_table
from fastbilevel.io.tables.formats.header import COMMENT_MARKS, SAMPLE_ROWS, find_header
from fastbilevel.io.tables.table import Table

_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_MARKED = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_GUESS = "cp1252"
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
# Between spaces, these stay whole: quoted text, a date with its time, "< 0.1", "x (m)".
_FIELD = re.compile(
    rf'"(?P<quoted>[^"]*)"|(?:{DATE} +{CLOCK}\S*(?: [AP]M\b)?|(?i:date +time)\b|< +\S+|[^ \t]+)'
    r"(?: (?:\([^()]{0,40}\)|\[[^][]{0,40}\]))?"
)
_EXCEL_TEXT = re.compile(r'^="(.*)"$')
_EXCEL_SEPARATOR = re.compile(r'"?sep=([\t;,|])"?[\t;,|]*(?=\n)', re.I)
_END = "\0"  # a last line, which only an unclosed quote joins to a field
_SAMPLE_CHARACTERS = 2_000_000


def decode(data: bytes, encoding: str | None) -> tuple[str, str]:
    """The text with plain line ends, and the encoding that it was read in."""
    name = next((name for mark, name in _MARKED if data.startswith(mark)), encoding)
    if name is None and (start := data[:200]).count(0) > len(start) / 3:
        name = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(name or "utf-8")
    except LookupError as error:
        raise InputError(f"{encoding!r} is not a known text encoding") from error
    except UnicodeError as error:
        if name is not None:
            raise InputError(f"it is not whole {name} text: cut short, or not a table") from error
        text = data.decode(_GUESS, errors="replace")
        name = _GUESS
    text = text.rstrip("\x1a\0")  # the DOS end-of-file mark, and what a power cut leaves
    if _CONTROL.search(text[:65536]) or "\0" in text:
        raise InputError("it holds binary data; readings are a text table or an .xlsx workbook")
    if not text.isascii():
        text = unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", text))
    return text.replace("\r\n", "\n").replace("\r", "\n"), name or "utf-8"


def text_table(text: str, encoding: str, encoding_given: bool) -> Table:
    """Split `text` by the separator that yields the most convincing header."""
    if not text.strip():
        raise InputError("it is empty")
    if re.match(r'\s*(\{\s*"|\[\s*[{\[\d]|<[?!a-zA-Z]+[ >])', text):
        raise InputError(
            "it looks like JSON, XML or HTML, and is no GeoJSON or KML; save it as CSV"
        )
    declared = _EXCEL_SEPARATOR.match(text)
    text = text[declared.end() :] if declared else text
    sample = list(itertools.islice(lines_of(text[:_SAMPLE_CHARACTERS]), 10 * SAMPLE_ROWS))
    limits.check_shape(1, max(line.count(mark) for line in sample for mark in ",;\t"))
    typeset = '="' in text or "\xa0" in text
    headers = {}
    for separator in declared[1] if declared else _SEPARATORS:
        rows = itertools.islice(split_rows(sample, separator, False, typeset), SAMPLE_ROWS)
        headers[separator] = find_header([row for _, row in rows])
    separator = max(headers, key=lambda mark: headers[mark].merit)
    index = headers[separator].index
    if index is not None:
        _, head = next(itertools.islice(split_rows(sample, separator, False, typeset), index, None))
        limits.check_shape(text.count("\n"), len(head))
    limits.check_shape(text.count("\n"), 1)
    table = build_table(split_rows(lines_of(text), separator, True, typeset), index, separator)
    warn_if_cut_in_a_number(table, text)
    table.notes.insert(0, f"{encoding} text, separated by {_SEPARATORS[separator]}")
    return replace(table, guessed_encoding=encoding == _GUESS and not encoding_given)


def warn_if_cut_in_a_number(table: Table, text: str) -> None:
    """A file that ends in "1.5e-0" or "1.5", for 1.5e-05, gives a wrong mean and no error."""
    *above, last = (folded(cell) for cell in table.cells[-20:, -1].tolist())
    if not (above and last and folded(text[-len(last) :]) == last and text[-1] != "\n"):
        return
    value, *others = (abs(number(cell, ".") or 0) for cell in (last, *above))
    if any("e-" in cell for cell in above) and value > 100 * max(others):
        warn(f"{table.place(-1)} ends in {last} and no line end: is the file cut short?")


def lines_of(text: str) -> Iterator[str]:
    """A piece at a time, as `StringIO` takes four bytes a character."""
    pieces = re.finditer(r"(?s).{1,1000000}[^\n]*\n?", text)
    return itertools.chain.from_iterable(io.StringIO(piece[0]) for piece in pieces)


def split_rows(
    lines: Iterable[str], separator: str, strict: bool, typeset: bool = True
) -> Iterator[NumberedRow]:
    """The rows that hold anything, each with the number of its last line.

    Without `typeset`, time is saved by not looking for hard spaces and Excel's ="01".
    """
    if separator == " ":
        numbered = ((n, _fields(line)) for n, line in enumerate(lines, start=1))
        yield from (item for item in numbered if item[1])
        return
    # A comment's stray quote must not swallow the lines below it.
    plain = (
        line.replace('"', "") if '"' in line and line.startswith(COMMENT_MARKS) else line
        for line in lines
    )
    reader = csv.reader(itertools.chain(plain, [_END]), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            if row and _END in row[-1]:
                if row == [_END]:
                    return
                raise csv.Error("a quote above it is never closed")
            cells = [*map(str.strip, row)]
            if typeset:
                cells = [_EXCEL_TEXT.sub(r"\1", cell).replace("\xa0", " ") for cell in cells]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        if strict:
            raise InputError(f"line {reader.line_num} cannot be split: {error}") from error


def _fields(line: str) -> list[str]:
    line = re.sub(r"^([#%!]+|//)\s+", r"\1", line.strip())
    line = re.split(r"\s#\s", line, maxsplit=1)[0]
    if line.lstrip("#")[:1] in "([" or not re.search(r'["<:(\[\xa0]|(?i:date)', line):
        return line.split()
    return [
        match[0] if match["quoted"] is None else match["quoted"] for match in _FIELD.finditer(line)
    ]

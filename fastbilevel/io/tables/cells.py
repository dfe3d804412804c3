"""What the text of one cell means: a number, a non-detect, a gap or a time."""

import math
import re
import unicodedata
from collections.abc import Iterable

_MISSING = re.compile(
    r"|[-.?\N{EN DASH}\N{EM DASH}]|-{2,3}|[+-]?nan|n[./]?a\.?|<na>|null|none|missing|no ?data"
    r"|#(n/a|nv|div/0!|value!|num!|ref!|name\?|null!)"
)
_LIMIT_NAME = r"(lod|loq|lld|ld|lq|mdl|dl|rl|ql|nwg|bg|det(ection|\.)? limit)"
_NON_DETECT = (
    r"n[./]?d\.?|n\.n\.|b\.?d\.?l\.?|bl[dq]|blo[dq]|(not |un)detected|non-? ?detect"
    rf"|(<=?|≤|below) ?{_LIMIT_NAME}"
)
_BELOW = re.compile(
    rf"(?:{_NON_DETECT})|(?:(?:{_NON_DETECT}) ?\(?<?|<=?|≤) ?(?P<limit>[\d.,][^)]*)\)?"
    r"|(?P<qualified>[\d.,]+) ?u"
)
_EXPONENT = r"(?:[ed](?P<power>[+-]?\d+)|(?P<bare_power>[+-]\d{3}))?"
_NUMBER = {
    mark: re.compile(
        rf"(?P<whole>[+-]?(?:\d*|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+))"
        rf"(?:[{mark}](?P<fraction>\d*))?{_EXPONENT}"
    )
    for mark, group in (".,", ",.")
}
DATE = r"\d{1,4}[-/.](?:\d\d?|[A-Za-z]{3})[-/.]\d{1,4}"
CLOCK = r"\d\d?:\d\d"
_TIME = re.compile(rf"(?:{DATE}|\d\d? [A-Za-z]{{3,9}} \d{{4}})(?![\d.,])|{CLOCK}")
_PADDED = re.compile(r"-?\d+\.(0|\d+[eE][+-]\d+)")
_THOUSANDS = re.compile(r"-?[1-9]\d?\d?\.\d{3}")
_LONGEST = 100


def folded(cell: str) -> str:
    """Lower case, with plain digits, spaces and minus signs."""
    if cell.isascii():
        return cell.strip().lower()
    # NFKC would turn a raised exponent or a footnote mark into one more digit.
    plain = (c if c.isdigit() > c.isdecimal() else unicodedata.normalize("NFKC", c) for c in cell)
    return "".join(plain).replace("\N{MINUS SIGN}", "-").strip().lower()


def number(text: str, mark: str) -> float | None:
    """The value of folded `text` where `mark` is the decimal mark; None if it is no number."""
    if text.lstrip("+-") in ("inf", "infinity"):
        return -math.inf if text[0] == "-" else math.inf
    match = _NUMBER[mark].fullmatch(text) if len(text) <= _LONGEST else None
    # Fortran drops the E only before three digits, and never drops the point: "10-100" is a range.
    if not match or (match["bare_power"] and not match["fraction"]):
        return None
    whole = re.sub(r"[^\d+-]", "", match["whole"])
    fraction = match["fraction"] or ""
    if not (whole.lstrip("+-") or fraction):
        return None
    return float(f"{whole}.{fraction}e{match['power'] or match['bare_power'] or 0}")


def is_missing(text: str) -> bool:
    return _MISSING.fullmatch(text) is not None


def non_detect_limit(text: str) -> str | None:
    """The limit that a non-detect states, "" if it states none, and None for other text."""
    match = _BELOW.fullmatch(text)
    return None if match is None else (match["limit"] or match["qualified"] or "").strip()


def is_reading(cell: str) -> bool:
    """Whether a cell holds a number or a non-detect."""
    if cell.isascii() and cell.replace(".", "", 1).isdigit():  # the usual case, quickly
        return True
    text = folded(cell)
    return any(number(text, mark) is not None for mark in ".,") or bool(_BELOW.fullmatch(text))


def is_time(cell: str) -> bool:
    """Whether a cell starts with a date or a clock time."""
    return _TIME.match(cell) is not None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell proves: "0,5" proves the comma, "1,234" nothing."""
    proven = set()
    for text in {folded(cell) for cell in cells if not cell.isdigit()}:
        digits = non_detect_limit(text) or text
        marks = [mark for mark in ".," if number(digits, mark) is not None]
        if len(marks) == 1:
            proven.add(marks[0])
    return proven


def only_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, if the cells prove one and not the other."""
    marks = decimal_marks(cells)
    return marks.pop() if len(marks) == 1 else None


def guard_decimal_point(text: str) -> str:
    """A stored number as text that no decimal comma elsewhere can turn into thousands."""
    return text + "0" if _THOUSANDS.fullmatch(text) else text


def label_text(cell: str) -> str:
    """A whole number that an instrument or pandas wrote as 3.0 or 3.00E+00, as 3."""
    value = number(folded(cell), ".") if _PADDED.fullmatch(cell) else None
    return str(int(value)) if value is not None and value.is_integer() else cell

"""What the text of a cell means: a number, a non-detect, a gap, a time or a unit.

The kinds of unit are "concentration", "speed", "angle", "length", "temperature", "pressure" and
"time".
"""

import math
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from fastbilevel.units import plain_spelling, to_si

_MISSING = re.compile(
    r"|[-.?\N{EN DASH}\N{EM DASH}]|-{2,3}|[+-]?nan|n[./]?a\.?|<na>|null|none|missing|no ?data"
    r"|#(n/a|nv|div/0!|value!|num!|ref!|name\?|null!)"
)
_LIMIT_NAME = r"(lod|loq|lld|ld|lq|mdl|dl|rl|ql|nwg|bg|det(ection|\.)? limit)"
_NON_DETECT_WORD = (
    r"n[./]?d\.?|n\.n\.|b\.?d\.?l\.?|bl[dq]|blo[dq]|(not |un)detected|non-? ?detect"
    rf"|(<=?|≤|below) ?{_LIMIT_NAME}"
)
_NON_DETECT_CELL = re.compile(
    rf"(?:{_NON_DETECT_WORD})|(?:(?:{_NON_DETECT_WORD}) ?\(?<?|<=?|≤) ?(?P<limit>[\d.,][^)]*)\)?"
    r"|(?P<qualified>[\d.,]+) ?u"
)
_EXPONENT = r"(?:[ed](?P<power>[+-]?\d+)|(?P<bare_power>[+-]\d{3}))?"
# For each decimal mark. The other mark, a space or an apostrophe may group the thousands.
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
_WHOLE_AS_FLOAT = re.compile(r"-?\d+\.(0|\d+[eE][+-]\d+)")
_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d?\d?\.\d{3}")
_LONGEST_NUMBER = 100

CONCENTRATION = (
    r"(?P<fraction>pp[mbtq]v?|%)|(?P<prefix>[kmunp]?)(?P<amount>g|mol|bq)"
    r"(?:(?:/|_per_| per |_|)(?P<per>c?m\^?3|l|kg|g|mol)"
    r"|[ ._]?(?P<inverse>c?m\^?-3|(?:l|kg|mol)\^?-1))"
)
# For each kind, the spellings that only loggers use, and their sizes in SI units or degrees.
_SIZES = {
    "angle": {
        r"(°|ø|deg(ree)?s?)( ?(from )?(n|e|t|true|north|east|true north))?": 1.0,
        r"rad(ians?)?": 180 / math.pi,
    },
    "time": {
        r"s|sec(ond)?s?": 1.0,
        r"ms|msec|milliseconds?": 1e-3,
        r"min(ute)?s?": 60.0,
        r"h|hrs?|hours?": 3600.0,
        r"d|days?": 86400.0,
    },
    "speed": {r"m(\+1)? ?s(ec)?([ -]?1)?": 1.0},  # as in loggers' field names, and EddyPro
    "length": {
        r"(u\.?s\.?|(u\.?s\.? )?survey|s)[ -]?(ft|foot|feet)|(ft|foot|feet) ?us": 1200 / 3937,
        r"(i|intl?\.?|international) ?(ft|foot|feet)|(ft|feet) ?agl": 0.3048,
    },
}
_MULTIPLES = {r"0[.,]1|1/10|tenths?": 0.1, r"0[.,]01|1/100|hundredths?": 0.01, r"10'?s|tens": 10.0}
_MEASURES = ("speed", "angle", "length", "temperature", "pressure")
_OTHER_UNITS = re.compile(r"s|sec|seconds|min|minutes|h|hours|k|v|volts|utc|ts|rn")
_PLAIN_WORDS = {"in", "In", "IN", "of", "Of", "ok", "Ok", "OK", "mi"}  # before they are units
_CELL_UNITS = re.compile(r"(?P<number>.*?\d) ?(?P<units>[^\d\s.,+-].{0,12})")


def folded(cell: str) -> str:
    """Lower case, with plain digits, spaces and minus signs."""
    if cell.isascii():
        return cell.strip().lower()
    plain = "".join(map(_plain_character, cell))
    return plain.replace("\N{MINUS SIGN}", "-").strip().lower()


def _plain_character(character: str) -> str:
    # NFKC would turn a raised exponent or a footnote mark into one more digit.
    if character.isdigit() and not character.isdecimal():
        return character
    return unicodedata.normalize("NFKC", character)


def parse_number(text: str, mark: str = ".") -> float | None:
    """The value of folded `text` where `mark` is the decimal mark; None if it is no number."""
    if text.lstrip("+-") in ("inf", "infinity"):
        return -math.inf if text[0] == "-" else math.inf
    match = _NUMBER[mark].fullmatch(text) if len(text) <= _LONGEST_NUMBER else None
    # Fortran drops the E only before three digits, and never drops the point: "10-100" is a range.
    if not match or (match["bare_power"] and not match["fraction"]):
        return None
    whole = re.sub(r"[^\d+-]", "", match["whole"])
    fraction = match["fraction"] or ""
    if not (whole.lstrip("+-") or fraction):
        return None
    power = match["power"] or match["bare_power"] or 0
    return float(f"{whole}.{fraction}e{power}")


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(folded(cell)) is not None


def non_detect_limit(text: str) -> str | None:
    """The limit that a non-detect states, "" if it states none, and None for other folded text."""
    match = _NON_DETECT_CELL.fullmatch(text)
    return None if match is None else (match["limit"] or match["qualified"] or "").strip()


def is_reading(cell: str) -> bool:
    """Whether a cell holds a number or a non-detect."""
    if cell.isascii() and cell.replace(".", "", 1).isdigit():  # the usual case, quickly
        return True
    text = folded(cell)
    is_number = any(parse_number(text, mark) is not None for mark in ".,")
    return is_number or non_detect_limit(text) is not None


def is_time(cell: str) -> bool:
    """Whether a cell starts with a date or a clock time."""
    return _TIME.match(cell) is not None


def is_text(cells: list[str]) -> bool:
    """Whether most cells are words, or numbers that only a name would be written as."""
    return 2 * sum(map(_is_name, cells)) >= len(cells)


def _is_name(cell: str) -> bool:
    if cell.isdigit() and len(cell) > 1 and cell[0] == "0":
        return True
    return not (is_reading(cell) or is_time(cell) or is_missing(cell))


def are_counts(cells: list[str], digits: int = 20) -> bool:
    """Whether there are cells besides gaps, and all are whole numbers of at most so many digits."""
    texts = (label_text(cell) for cell in cells if not is_missing(cell))
    is_count = (text.isdigit() and len(text) <= digits for text in texts)
    return next(is_count, False) and all(is_count)


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell proves: "0,5" proves the comma, "1,234" nothing."""
    proven = set()
    for text in {folded(cell) for cell in cells if not cell.isdigit()}:
        digits = non_detect_limit(text) or text
        marks = [mark for mark in ".," if parse_number(digits, mark) is not None]
        if len(marks) == 1:
            proven.add(marks[0])
    return proven


def only_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, if the cells prove one and not the other."""
    marks = decimal_marks(cells)
    return marks.pop() if len(marks) == 1 else None


def guard_decimal_point(text: str) -> str:
    """A stored number as text that no decimal comma elsewhere can turn into thousands."""
    return text + "0" if _LIKE_THOUSANDS.fullmatch(text) else text


def label_text(cell: str) -> str:
    """A whole number that an instrument or pandas wrote as 3.0 or 3.00E+00, as 3."""
    value = parse_number(folded(cell)) if _WHOLE_AS_FLOAT.fullmatch(cell) else None
    return str(int(value)) if value is not None and value.is_integer() else cell


@lru_cache(4096)
def si_scale(units: str, kind: str) -> tuple[float, float] | None:
    """`(factor, offset)` that take `units` to SI, or an angle to degrees; None for other units."""
    text = plain_spelling(units.replace("\N{MASCULINE ORDINAL INDICATOR}", "°"))
    text = re.sub(r"\bgrad(en)?\b", "deg", text.lower().replace("_", " ").rstrip("."))
    for spelling, multiple in _MULTIPLES.items():
        if match := re.match(rf"(?:{spelling}) ?(?:of (?:an? )?)?(?=\D)", text):
            scale = si_scale(text[match.end() :], kind)
            return scale and (multiple * scale[0], scale[1])
    for spelling, size in _SIZES.get(kind, {}).items():
        if re.fullmatch(spelling, text):
            return size, 0.0
    try:
        return None if kind in ("angle", "time") or text[:1].isdigit() else to_si(text, kind)
    except ValueError:
        return None


@lru_cache(4096)
def concentration_units(text: str) -> str | None:
    """The usual spelling of a common unit of concentration; None for any other text."""
    plain = plain_spelling(text.replace("\N{GREEK CAPITAL LETTER MU}", "u"))
    for word, letter in {"micro": "u", "milli": "m", "nano": "n", "pico": "p"}.items():
        plain = re.sub(rf"(?i){word}(?=g|mol)", letter, plain)
    plain = re.sub(r"(?i)parts per ([mbt])r?illion", r"pp\1", plain)
    plain = re.sub(r"(?i)grams?", "g", plain)
    plain = re.sub(r"(?i)cubic met(er|re)", "m3", plain)
    match = re.fullmatch(CONCENTRATION, plain, re.IGNORECASE)
    if match is None:
        return None
    if match["fraction"]:
        return match["fraction"].lower()
    per = (match["per"] or match["inverse"]).lower().replace("^", "").replace("-1", "")
    per = "L" if per == "l" else per.replace("-", "")
    if match["amount"].lower() == "bq":  # the one amount that comes in both milli and mega
        return f"{match['prefix']}Bq/{per}"
    return f"{match['prefix']}{match['amount']}".lower() + f"/{per}"


def unit_of(text: str, kind: str) -> str | None:
    """`text`, in its usual spelling, if it is a unit of this kind."""
    if kind == "concentration":
        return concentration_units(text)
    return text if text not in _PLAIN_WORDS and si_scale(text, kind) else None


def is_other_unit(text: str) -> bool:
    """Whether `text` is a common unit of something other than concentration."""
    if text.lower() in ("c", "f"):  # which also name posts
        return False
    if any(unit_of(text, kind) for kind in _MEASURES):
        return True
    return _OTHER_UNITS.fullmatch(text.lower()) is not None


def is_unit(text: str) -> bool:
    bare = text.strip("[]() ")
    return len(bare) < 30 and (is_other_unit(bare) or concentration_units(bare) is not None)


def split_cell_units(cell: str, kind: str) -> tuple[str, str]:
    """Take a unit off the end of a cell such as "<0.5 ppm" or "9 mph"."""
    match = _CELL_UNITS.fullmatch(cell) if len(cell) < 200 else None
    units = match and unit_of(match["units"], kind)
    return (match["number"], units) if match and units else (cell, "")

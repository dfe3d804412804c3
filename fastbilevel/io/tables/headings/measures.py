"""Units, as loggers spell them in headings, cells and comments.

The kinds are "concentration", "speed", "angle", "length", "temperature", "pressure" and "time".
"""

import math
import re
from functools import lru_cache

from fastbilevel.units import plain_spelling, same_units, to_si

CONCENTRATION = (
    r"(?P<fraction>pp[mbtq]v?|%)|(?P<prefix>[kmunp]?)(?P<amount>g|mol|bq)"
    r"(?:(?:/|_per_| per |_|)(?P<per>c?m\^?3|l|kg|g|mol)"
    r"|[ ._]?(?P<inverse>c?m\^?-3|(?:l|kg|mol)\^?-1))"
)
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
_WORDS = {"in", "In", "IN", "of", "Of", "ok", "Ok", "OK", "mi"}  # before they are units
_CELL_UNITS = re.compile(r"(?P<number>.*?\d) ?(?P<units>[^\d\s.,+-].{0,12})")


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
    plain = re.sub(r"(?i)cubic met(er|re)", "m3", re.sub(r"(?i)grams?", "g", plain))
    match = re.fullmatch(CONCENTRATION, plain, re.IGNORECASE)
    if match is None or match["fraction"]:
        return match and match["fraction"].lower()
    per = (match["per"] or match["inverse"]).lower().replace("^", "").replace("-1", "")
    per = {"l": "L"}.get(per, per.replace("-", ""))
    if match["amount"].lower() == "bq":  # the one amount that comes in both milli and mega
        return f"{match['prefix']}Bq/{per}"
    return f"{match['prefix']}{match['amount']}".lower() + f"/{per}"


def unit_of(text: str, kind: str) -> str | None:
    """`text`, in its usual spelling, if it is a unit of this kind."""
    if kind == "concentration":
        return concentration_units(text)
    return text if text not in _WORDS and si_scale(text, kind) else None


def are_same(one: str, other: str, kind: str) -> bool:
    if kind == "concentration":
        return same_units(one, other)
    scales = si_scale(one, kind), si_scale(other, kind)
    if scales[0] is None or scales[1] is None:
        return one == other
    return math.isclose(sum(scales[0]), sum(scales[1]), rel_tol=1e-5)  # as both kinds of feet


def is_other_unit(text: str) -> bool:
    """Whether `text` is a common unit of something other than concentration."""
    lone = text.lower() in ("c", "f")  # which also name posts
    measure = not lone and any(unit_of(text, kind) for kind in _MEASURES)
    return measure or _OTHER_UNITS.fullmatch(text.lower()) is not None


def is_unit(text: str) -> bool:
    bare = text.strip("[]() ")
    return len(bare) < 30 and (is_other_unit(bare) or concentration_units(bare) is not None)


def split_cell_units(cell: str, kind: str) -> tuple[str, str]:
    """Take a unit off the end of a cell such as "<0.5 ppm" or "9 mph"."""
    match = _CELL_UNITS.fullmatch(cell) if len(cell) < 200 else None
    units = match and unit_of(match["units"], kind)
    return (match["number"], units) if match and units else (cell, "")

"""The units of weather, positions and clocks, as loggers spell them in headings."""

import math
import re

from fastbilevel.units import plain_spelling, to_si

_SIZES = {
    "angle": {
        r"(°|deg(ree)?s?)( ?(from )?(n|t|true|north|true north))?": 1.0,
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
}


def si_scale(units: str, quantity: str) -> tuple[float, float] | None:
    """`(factor, offset)` that take `units` to SI, or an angle to degrees; None for other units."""
    text = plain_spelling(units.replace("\N{MASCULINE ORDINAL INDICATOR}", "°"))
    text = text.lower().replace("_", " ").rstrip(".")
    for spelling, size in _SIZES.get(quantity, {}).items():
        if re.fullmatch(spelling, text):
            return size, 0.0
    try:
        return None if quantity in ("angle", "time") else to_si(text, quantity)
    except ValueError:
        return None

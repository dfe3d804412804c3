"""Lengths, speeds, pressures and temperatures, as instruments and models spell them."""

import re

from fastbilevel.extras import MissingExtraError
from fastbilevel.units.parsing import conversion, plain_spelling

_METRE = r"met(er|re)s?"
_LENGTHS = {
    rf"m|{_METRE}|m ?a[gs]l": 1.0,
    rf"km|kilo{_METRE}": 1e3,
    rf"cm|centi{_METRE}": 1e-2,
    rf"mm|milli{_METRE}": 1e-3,
    r"ft|foot|feet": 0.3048,
    r"us survey f(oo|ee)t|us[ -]?ft|ftus": 1200 / 3937,
    r"in|inch(es)?": 0.0254,
    r"mi|miles?": 1609.344,
}
_TIMES = {r"s|secs?|seconds?": 1.0, r"min|minutes?": 60.0, r"h|hrs?|hours?": 3600.0}
_SPEEDS = {
    rf"({length})( ?/ ?| per )({time})|({length})[ .*·]?({time})(\^|\*\*)?-1": metres / seconds
    for length, metres in _LENGTHS.items()
    for time, seconds in _TIMES.items()
}
_SPEEDS |= {
    r"mps|m s": 1.0,
    r"km ?h|km?ph": 1 / 3.6,
    "mph": 0.44704,
    r"kts?|kn|knots?": 1852 / 3600,
}
_PRESSURES = {
    r"pa|pascals?|n/m2|n m-2": 1.0,
    r"hpa|hectopascals?|mb|mbars?|millibars?": 1e2,
    r"kpa|kilopascals?": 1e3,
    r"dbars?|decibars?": 1e4,
    r"bars?": 1e5,
    r"atm|atmospheres?": 101325.0,
    r"torr|mm ?hg": 101325 / 760,
    r"in ?hg": 3386.389,
    r"psia?": 6894.757,
}
_DEGREES = r"((°|o|deg(ree)?s?\.?) ?)?"
_TO_SI = {
    "length": {spelling: (size, 0.0) for spelling, size in _LENGTHS.items()},
    "pressure": {spelling: (size, 0.0) for spelling, size in _PRESSURES.items()},
    "temperature": {
        rf"{_DEGREES}(k|kelvins?)": (1.0, 0.0),
        rf"{_DEGREES}(c|celsius|centigrade)": (1.0, 273.15),
        rf"{_DEGREES}(f|fahrenheit)": (5 / 9, 459.67 * 5 / 9),
    },
    "speed": {spelling: (size, 0.0) for spelling, size in _SPEEDS.items()},
}
_QUANTITIES = {"m": "length", "m/s": "speed", "Pa": "pressure"}
_DERIVED = {
    r"J|(?i:joules?)": "kg m2 s-2",
    r"W|(?i:watts?)": "kg m2 s-3",
    r"N|(?i:newtons?)": "kg m s-2",
    r"Hz|(?i:hertz)": "s-1",
}


def to_si(units: str, quantity: str) -> tuple[float, float]:
    """`(scale, offset)` such that value * scale + offset is in m, m/s, Pa or K, or ValueError.

    `quantity` is "length", "speed", "pressure" or "temperature".
    """
    if found := _look_up(units, quantity):
        return found
    raise ValueError(f"{units!r} is not a known unit of {quantity}")


def size_of(units: str, target: str) -> float | None:
    """One of `units` in `target`, such as "m" or "m2/s3"; None if it is no such thing.

    This takes all that `to_si` does, and any product of UDUNITS, such as "100 m" or "W kg-1".
    """
    if target in _QUANTITIES and (found := _look_up(units, _QUANTITIES[target])):
        return found[0]
    text = plain_spelling(units)
    for name, meaning in _DERIVED.items():
        text = re.sub(rf"(?<![A-Za-z_])({name})(?![A-Za-z_])", f"({meaning})", text)
    try:
        return conversion(text, target)
    except (ValueError, MissingExtraError):
        return None


def quantity_of(units: str) -> str | None:
    """Which of the quantities of `to_si` the units measure, if any."""
    return next((quantity for quantity in _TO_SI if _look_up(units, quantity)), None)


def _look_up(units: str, quantity: str) -> tuple[float, float] | None:
    text = " ".join(plain_spelling(units).lower().replace("_", " ").split())
    spellings = _TO_SI[quantity].items() if text else ()
    return next((size for spelling, size in spellings if re.fullmatch(spelling, text)), None)

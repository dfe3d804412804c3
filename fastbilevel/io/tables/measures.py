"""The units of weather, positions and clocks, as loggers spell them in headings."""

import math
import re
from typing import Any

from fastbilevel.units import plain_spelling

_MEASURES: dict[str, dict[str, Any]] = {
    "length": {
        "m metre metres meter meters magl": 1.0,
        "km": 1e3,
        "cm": 1e-2,
        "mm": 1e-3,
        "ft feet": 0.3048,
        "in": 0.0254,
    },
    "speed": {
        "ms ms1 mps msec meterssecond metressecond meterspersecond metrespersecond": 1.0,
        "cms cms1": 1e-2,
        "kmh kmh1 kmhr kph": 1 / 3.6,
        "mph mileshour": 0.44704,
        "kn kt kts knot knots": 1852 / 3600,
        "fts fts1": 0.3048,
    },
    "angle": {
        "° deg degs degree degrees degn degt °n degreestrue": 1.0,
        "rad radian radians": 180 / math.pi,
    },
    "pressure": {
        "pa": 1.0,
        "hpa mb mbar millibar millibars": 1e2,
        "kpa": 1e3,
        "bar": 1e5,
        "atm": 101325.0,
        "torr mmhg": 101325 / 760,
        "inhg": 3386.389,
        "psi psia": 6894.757,
    },
    "temperature": {
        "k °k degk kelvin": 1.0,
        "c °c degc degreec degreesc celsius degreescelsius": (1.0, 273.15),
        "f °f degf degreef degreesf fahrenheit": (5 / 9, 459.67 * 5 / 9),
    },
    "time": {
        "s sec secs second seconds": 1.0,
        "ms msec millisecond milliseconds": 1e-3,
        "min mins minute minutes": 60.0,
        "h hr hrs hour hours": 3600.0,
        "d day days": 86400.0,
    },
}


def si_scale(units: str, quantity: str) -> tuple[float, float] | None:
    """`(factor, offset)` that take `units` to SI, or for an angle to degrees, without pint.

    None if `units` is no usual unit of `quantity`. Case and punctuation are ignored, as loggers
    write "m/s", "m s-1" and "M_S".
    """
    text = plain_spelling(units.replace("\N{MASCULINE ORDINAL INDICATOR}", "°"))
    bare = re.sub(r"[^a-z0-9°]", "", text.lower())
    for spellings, size in _MEASURES[quantity].items():
        if bare in spellings.split():
            return size if isinstance(size, tuple) else (size, 0.0)
    return None

"""The usual headings of weather."""

import re
import unicodedata
from typing import NamedTuple

from fastbilevel.io.tables.headings.measures import si_scale

# For each quantity its kind of unit, and its other headings without case or punctuation. Those
# of the second group count only where no column has one of the first.
QUANTITIES = {
    "wind_from": (
        "angle",
        "winddirection winddir wd wdir wnddir windfromdirection winddirectionfrom windrichtung",
        "direction dir drct dd",
    ),
    "wind_to": ("angle", "windtowards windtoward windtodirection winddirectionto", ""),
    "wind_speed": (
        "speed",
        "ws wspd windspd wndspd windvelocity windvel windgeschwindigkeit",
        "speed spd ff wind",
    ),
    "wind_east": ("speed", "eastwardwind uwind windu ueast", "u"),
    "wind_north": ("speed", "northwardwind vwind windv vnorth", "v"),
    "friction_velocity": ("speed", "ustar u* ust", ""),
    "obukhov_length": ("length", "moninobukhovlength molength obukhov lmo mol", "l"),
    "roughness": ("length", "roughnesslength z0 zo", ""),
    "sigma_theta": (
        "angle",
        "sigtheta sigmawd wdsigma wdsd wdstd sdwd stdwd winddirsd winddirstd winddirectionsd "
        "winddirectionstd winddirsd1",
        "",
    ),
    "sigma_phi": ("angle", "sigphi", ""),
    **{f"sigma_{c}": ("speed", f"sig{c} {c}sigma {c}sd {c}std sd{c} std{c}", "") for c in "uvw"},
    "temperature": (
        "temperature",
        "airtemperature airtemp tair airt ta ambienttemperature temperatur lufttemperatur",
        "temp t at",
    ),
    "pressure": (
        "pressure",
        "airpressure barometricpressure atmosphericpressure stationpressure ambientpressure "
        "surfacepressure pair bp baro luftdruck",
        "press pres pa p ap",
    ),
    "wind_height": ("length", "anemometerheight measurementheight zm zref", ""),
    "mixing_height": ("length", "boundarylayerheight pblh blh zi", ""),
    "stability": ("", "stabilityclass pasquill pasquillclass pgclass", ""),
}
_HEADINGS = {
    heading: (name, rank)
    for name, (_, usual, loose) in QUANTITIES.items()
    for rank, group in enumerate([f"{name.replace('_', '')} {usual}", loose])
    for heading in group.split()
}
# Loggers add how a value was averaged, and at what height or by which instrument it was measured.
_QUALIFIER = re.compile(
    r"\b(avg|ave|average|mean|smp|wvt|wvc|[ds][1u]?(?= wvt)|class|true|at|\d+( \d+)? ?m?)\b"
)
_BEFORE = {"avg", "average", "mean", "vector", "scalar", "true", "sonic", "met", "mast", "outdoor"}
_HEIGHT = re.compile(r"(?<![\d.])(\d+(?:\.\d+)?) ?m(?![a-z/]|[ _]s)")
_LONGEST = 100
_GREEK = str.maketrans({"\u03c3": "sigma", "\u03b8": "theta", "\u03c6": "phi", "\u2217": "*"})


class Meaning(NamedTuple):
    """Of two headings for one quantity the lower `rank` wins. `height` is in metres."""

    name: str
    rank: int
    units: str | None
    height: float | None


def weather_meaning(heading: str, units: str | None = None) -> Meaning | None:
    """The weather under a heading, given any `units` that a row of units states."""
    if len(heading) > _LONGEST:
        return None
    text = unicodedata.normalize("NFKC", heading.replace("\N{MASCULINE ORDINAL INDICATOR}", "°"))
    text = text.casefold().translate(_GREEK)
    height = _HEIGHT.search(text)
    text = re.sub(r"[(\[](at )?[\d.]+ ?m[)\]]", "", text).strip()
    if bracket := re.fullmatch(r"(.+?)[ _]*[(\[](.*)[)\]]", text):
        text, units = bracket[1], units or bracket[2].strip("- ") or None
    parts = re.findall(r"[^\W_]+|[*°]", re.sub(r"\b(ws|wd)(?=\d)", r"\1 ", text))
    start = next((k for k, part in enumerate(parts) if part not in _BEFORE), 0)
    for end in range(len(parts), start, -1):
        stem = "".join(parts[start:end])
        stem, units = ("airt", units or "degC") if stem == "airtc" else (stem, units)
        if stem not in _HEADINGS:
            continue
        name, rank = _HEADINGS[stem]
        kind, rest = QUANTITIES[name][0], parts[end:]
        for suffix, others in _splits(rest):
            stated = kind and suffix and si_scale(suffix, kind)
            if (stated or not suffix) and not _QUALIFIER.sub("", others).strip():
                units = units or suffix or None
                if rank and units and si_scale(units, kind) is None:
                    return None  # "T (s)" is no temperature
                rank = 2 * rank + bool(others or start)
                return Meaning(name, rank, units if kind else None, height and float(height[1]))
    return None


def is_weather(heading: str) -> bool:
    """Whether a heading is weather in any table. A short one, such as WS1, may be a sensor."""
    meant = weather_meaning(heading)
    short = re.fullmatch(r"(?i)(?!z0|u\*)\w{1,3}[ _-]?\d*", heading)
    return meant is not None and meant.rank < 2 and not short


def _splits(parts: list[str]) -> list[tuple[str, str]]:
    """Each run of words that may be the unit, longest first, with the words around it."""
    runs = [(a, a + size) for size in (3, 2, 1) for a in range(len(parts) - size + 1)]
    return [(" ".join(parts[a:b]), " ".join(parts[:a] + parts[b:])) for a, b in [*runs, (0, 0)]]

"""The usual headings of weather."""

import re
import unicodedata
from typing import NamedTuple

from fastbilevel.io.tables.headings.measures import si_scale, unit_of

# For each quantity its kind of unit, and its other headings without case or punctuation. Those
# of the second group count only where no column has one of the first.
QUANTITIES = {
    "wind_from": (
        "angle",
        "winddirection winddir wd wdir wnddir windfromdirection winddirectionfrom windrichtung "
        "windrichting",
        "direction dir drct dd",
    ),
    "wind_to": ("angle", "windtowards windtoward windtodirection winddirectionto", ""),
    "wind_speed": (
        "speed",
        "ws wspd windspd wndspd windvelocity windvel windgeschwindigkeit windsnelheid",
        "speed spd ff wind",
    ),
    "wind_east": ("speed", "eastwardwind ueast zonalwind", "u ux uwind windu ugrd"),
    "wind_north": ("speed", "northwardwind vnorth meridionalwind", "v uy vwind windv vgrd"),
    "wind_west": ("speed", "westwardwind", ""),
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
        "stnpress surfacepressure surfaceairpressure pair bp baro luftdruck",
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
    r"\b(avg|ave|average|mean|smp|inst|wvt|wvc|[ds][1u]?(?= wvt)|u(?= wvt)|class|true|from|at|agl"
    r"|set \d+d?|[\d.]+( \d+)? ?(m|min)?)\b"
)
_BEFORE = {"avg", "average", "mean", "vector", "scalar", "true", "sonic", "met", "mast", "outdoor"}
_REMARK = re.compile(r"(?i)S/N|epsg|utm|wgs|local")
_BRACKETED = re.compile(r"[(\[]([^()[\]]*)[)\]]")
_HEIGHT = re.compile(r"(?<![\d.])(\d+(?:\.\d+)?) ?m(?![a-z/]|[ _]s(?![a-z]))")
_LONGEST = 100
_GREEK = str.maketrans({"\u03c3": "sigma", "\u03b8": "theta", "\u03c6": "phi", "\u2217": "*"})


class Meaning(NamedTuple):
    """A `loose` heading, such as T, may be something else; a `qualified` one has more words."""

    name: str
    loose: bool
    qualified: bool


def weather_meaning(heading: str, units: str | None = None) -> Meaning | None:
    """The weather under a heading, given any `units` that a row of units states."""
    if len(heading) > _LONGEST:
        return None
    parts = _parts(heading)
    start = next((k for k, part in enumerate(parts) if part not in _BEFORE), 0)
    for end in range(len(parts), start, -1):
        name, loose = _HEADINGS.get("".join(parts[start:end]), ("", 0))
        if not name:
            continue
        kind = QUANTITIES[name][0]
        others = _without_unit(parts[end:], kind)[1]
        if not _QUALIFIER.sub("", others).strip():
            stated = units or heading_units(heading, kind)
            if loose and stated and not si_scale(stated, kind):
                return None  # "T (s)" is no temperature
            return Meaning(name, bool(loose), bool(others or start))
    return None


def is_weather(heading: str) -> bool:
    """Whether a heading is weather in any table. A short one, such as WS1, may be a sensor."""
    meant = weather_meaning(heading)
    short = re.fullmatch(r"(?i)(?!z0|u\*)\w{1,3}[ _-]?\d*", heading)
    components = re.match(r"(?i)[uv][ _]?wind|wind[ _]?[uv]", heading)
    return meant is not None and (not meant.loose or bool(components)) and not short


def heading_units(heading: str, kind: str) -> str | None:
    """The unit in a heading's brackets or among its last words; else any brackets unexplained."""
    if heading == "TA_F":  # in FLUXNET, F is for filled
        return None
    brackets = [text.strip("- ") for text in _BRACKETED.findall(heading)]
    pieces = (piece.strip() for text in brackets for piece in (text, *text.split(", ")))
    known = next((piece for piece in pieces if piece and si_scale(piece, kind)), None)
    odd = (
        t.lower()
        for t in brackets
        if _QUALIFIER.sub("", t.lower()).strip() and not _REMARK.search(t)
    )
    return known or _without_unit(_parts(heading)[1:], kind)[0] or next(odd, None)


def heading_height(heading: str) -> float | None:
    """The height in metres that a heading such as WS_10m states."""
    match = _HEIGHT.search(heading.casefold())
    return float(match[1]) if match else None


def _parts(heading: str) -> list[str]:
    """The words outside brackets."""
    text = unicodedata.normalize("NFKC", heading.replace("\N{MASCULINE ORDINAL INDICATOR}", "°"))
    text = _BRACKETED.sub(" ", text.casefold().translate(_GREEK))
    text = re.sub(r"\b(ws|wd|speed|spd|dir|temp|[uvtp])(?=\d+m\b)|\b(ws|wd)(?=\d)", r"\g<0> ", text)
    return re.findall(r"\d+\.\d+|[^\W_]+|[*°]", re.sub(r"^airt(?=[cf](_|$))", "airt deg", text))


def _without_unit(parts: list[str], kind: str) -> tuple[str | None, str]:
    """The longest run of words that is a unit of this kind, and the words around it."""
    for size in (4, 3, 2, 1) if kind else ():
        for a in range(len(parts) - size + 1):
            if units := unit_of(" ".join(parts[a : a + size]), kind):
                return units, " ".join(
                    word for word in parts[:a] + parts[a + size :] if word != "in"
                )
    return None, " ".join(parts)

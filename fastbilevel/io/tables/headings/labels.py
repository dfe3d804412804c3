"""What a column's heading means: its role, and the units that it states."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

from fastbilevel.inputs.times import ZONES
from fastbilevel.io.tables.headings import housekeeping
from fastbilevel.io.tables.headings.weather import is_weather
from fastbilevel.units import plain_spelling

_SPECIES = "ch4 co2 co so2 sf6 nh3 h2s no2 nox n2o h2 voc tvoc methane propane tracer"
# For each role, headings without case, accents or punctuation; earlier groups win.
_HEADINGS = {
    "sensor": (
        "sensor sensors sensorid sensorname sensorno sensornumber detector detectorid receptor "
        "receptorid receptorname sampler samplerid probe probeid capteur messstelle messpunkt",
        "name station stationid stationname stationcode monitor device deviceid label",
        "site siteid sitename location locationid point pointid instrument channel code tag",
        "id sampleid",
    ),
    "value": (
        "concentration concentrations conc konzentration koncentration concentracion",
        "value values reading readings measurement measured observed observation obs result "
        f"mixingratio molefraction volumefraction wert messwert valeur valor {_SPECIES}",
        "c d chi mean avg average signal data",
    ),
    "time": (
        "time timestamp datetime dateandtime datumzeit zeit uhrzeit tid heure hora utc timeutc "
        "datetimeutc timestamputc localtime elapsed elapsedtime epoch unixtime iteration",
        "starttime timestart start seconds minutes hours t step timestep "
        "timestampstart epochtime unix unixtimestamp",
    ),
    "date": ("date datum fecha day", "startdate datestart yyyymmdd"),
    "x": ("x xpos posx xcoord xcoordinate xposition positionx sensorx", "easting east"),
    "y": ("y ypos posy ycoord ycoordinate yposition positiony sensory", "northing north"),
    "z": ("z zpos posz zcoord zcoordinate zposition positionz sensorz", "height heightagl agl"),
    "limit": (
        "threshold detectionlimit limitofdetection lod llod mdl mdc dl lld detlimit nachweisgrenze",
        "loq reportinglimit limit sensorthreshold",
    ),
    "background": ("background bg bkg bkgd baseline hintergrund",),
    "units": ("unit units uom einheit",),
    "flag": ("qualifier qual flag status qc qcflag quality valid invalid detected censored",),
    "case": ("run trial experiment case release source species gas compound parameter analyte",),
    "other": (
        "record recno index row no nr n count lat latitude lon long longitude altitude elevation "
        "endtime end duration year month hour minute second ws wd p distance arc angle",
        "doy julianday juliandays ndx nanoseconds outletvalve "
        "decimaldate xend yend zend timestampend",
    ),
}
_ROLES = {
    heading: (role, rank)
    for role, groups in _HEADINGS.items()
    for rank, group in enumerate(groups)
    for heading in group.split()
}
_FILLER = {"conc", "concentration", "value", "level", *_SPECIES.split()}
_INLET = re.compile(
    r"(sampl(e|ing) )?(miu |solenoid )?(inlet|intake|port|valves?|manifold|chamber|stream|line|mpv)"
    r"(?P<counted> (number|num|no|nr|id|index|name|pos|position|state|height( m)?))?"
    r"|sampl(e|ing) (?P<raised>height|level)( m)?"
)
_OF_THE_SAMPLE = {"qa", "data", "quality", "inst", "instrument", "sensor", "sample", "code"}
_DERIVED = re.compile(r"\b(max(imum)?|min(imum)?|peak|pred(icted)?|model(l?ed)?|fit(ted)?)\b")
_NO_UNITS = {*_SPECIES.split(), "avg", "mean", "average", "measured", "observed", "raw"}
_NET = re.compile(r"\b(net|above|minus|excess|enhancement|corrected|subtracted)\b")
_CONCENTRATION = (
    r"(?P<fraction>pp[mbtq]v?|%)|(?P<prefix>[kmunp]?)(?P<amount>g|mol|bq)"
    r"(?:(?:/|_per_| per |_|)(?P<per>c?m\^?3|l|kg|g|mol)"
    r"|[ ._]?(?P<inverse>c?m\^?-3|(?:l|kg|mol)\^?-1))"
)
_UNITS_LAST = re.compile(
    rf"(?:(?P<name>.*?)(?: in |[ _,/]+))??(?P<units>{_CONCENTRATION})", re.IGNORECASE
)
_BRACKETS = re.compile(r"(?P<name>.*?)[ _]*(?:\((?P<round>.*)\)|\[(?P<square>.*)\])")
_FULL_WIDTH = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")
_CELL_UNITS = re.compile(r"(?P<number>.*?\d) ?(?P<units>[^\d\s.,+-].{0,12})")
_TITLE_UNITS = re.compile(
    r"\b(?:units?|concentrations?|readings?|values?)(?: are)?(?: in)?[ :=(\[]+([^ ,;)\]]+)", re.I
)
_OTHER_UNITS = re.compile(
    r"[kcm]?m|met(re|er)s?|ft|feet|s|sec|seconds|ms|min|minutes|h|hours|m/s|m s-1|meters/second"
    r"|deg(rees)?|(°|deg ?)[cf]?|k|v|volts|[hk]?pa|m?bar|utc|ts|rn"
)
_CAMEL = re.compile(r"(?<=[a-z])(?=[A-Z])")
_WORD = re.compile(r"[^\W_]+")
_SERIAL = re.compile(r"[0-9]{3,}")
_LONGEST = 200


@dataclass(frozen=True)
class Label:
    """A heading as written, and its parts. Of two labels with one role, the lower rank wins.

    A `doubtful` heading has a word of housekeeping, and yet may name a sensor. A declared format
    may add what the `codes` of a flag mean, or a `caution` for whoever reads the column.
    """

    text: str
    name: str
    units: str | None
    role: str | None
    rank: int
    doubtful: bool = False
    codes: Callable[[str], str | None] | None = None
    caution: str | None = None

    @cached_property
    def words(self) -> list[str]:
        return words(self.name)

    @property
    def is_net(self) -> bool:
        """Whether the heading says that the background is already removed."""
        return _NET.search(" ".join(self.words)) is not None


def label(text: str, units_below: str = "") -> Label:
    """Understand a heading, given what stands under it in a row of units."""
    if len(text) > _LONGEST:
        return Label(text, text, None, None, 0)
    # Thousands of headings differ only in a serial number, which says nothing of their role.
    like = _understood(_SERIAL.sub(lambda digits: "9" * len(digits[0]), text), units_below)
    if "999" in (like.units or ""):
        return _understood(text, units_below)
    return Label(text, text[: len(like.name)], like.units, like.role, like.rank, like.doubtful)


@lru_cache(1024)
def _understood(text: str, units_below: str) -> Label:
    name, units = _split_units(text)
    below = units_below.strip("[]() ")
    units = units or (below if below.strip("-") else None)
    units = units and (concentration_units(units) or units)
    parts = words(name)
    core = "".join(word for word in parts if word not in _FILLER)
    role, rank = _ROLES.get("".join(parts), (None, 0))
    zoneless = "".join(word for word in parts if word not in ZONES and word != "local")
    doubtful = False
    if role is None and _role(core) in ("limit", "background", "units"):
        role, rank = _ROLES[core]
    elif role is None and _role(zoneless) in ("time", "date") and len(zoneless) > 1:
        role, rank = _role(zoneless), 1
    elif role is None:
        role, rank, doubtful = _aside(name, units)
    if role is None and (_FILLER.intersection(parts) or concentration_units(units or "")):
        role, rank = "value", 3 if _DERIVED.search(" ".join(parts)) else 1
    elif role is None and units is None and (bare := _BRACKETS.fullmatch(name)):
        role, rank = _ROLES.get("".join(words(bare["name"])), (None, 0))
    return Label(text, name, units, role, rank, doubtful)


def _aside(name: str, units: str | None) -> tuple[str | None, int, bool]:
    """The role and rank of a column that is no reading, and whether its words leave a doubt."""
    plain, text = " ".join(words(name)), " ".join(words(_CAMEL.sub(" ", name)))
    whole = housekeeping.is_whole
    if housekeeping.QUANTITY.search(plain):
        return "other", 0, not (whole(plain) or whole(text) or is_weather(name))
    if housekeeping.QUANTITY.search(text) and whole(text):
        return "other", 0, False
    if units and concentration_units(units) and units != "%":
        return None, 0, False
    if housekeeping.STATE.search(text) and whole(text):
        own = _OF_THE_SAMPLE.issuperset(housekeeping.STATE.sub("", text).split())
        return "flag" if own else "state", 1, False
    if units != "%" and (inlet := _INLET.fullmatch(text)):
        return "inlet", 0 if inlet["counted"] or inlet["raised"] else 1, False
    if not _FILLER.isdisjoint(text.split()):
        return None, 0, False
    topic = housekeeping.TOPIC.search(text)
    measure = " ".join(words(f"{name} {units or ''}".replace("°", " deg ")))
    named = topic and whole(text) and topic[0] not in housekeeping.ALSO_NAMES
    if named or housekeeping.is_foreign_unit(measure) or is_weather(name):
        return "other", 0, False
    kinds = (housekeeping.QUANTITY, housekeeping.STATE, housekeeping.TIME)
    return None, 0, bool(topic) or any(kind.search(text) for kind in kinds)


@lru_cache(1024)
def concentration_units(text: str) -> str | None:
    """The usual spelling of a common unit of concentration; None for any other text."""
    plain = plain_spelling(text.replace("\N{GREEK CAPITAL LETTER MU}", "u"))
    plain = plain.replace("micro", "u").replace("nanomol", "nmol").replace("picomol", "pmol")
    plain = re.sub(r"(?i)parts per ([mbt])r?illion", r"pp\1", plain)
    match = re.fullmatch(_CONCENTRATION, plain, re.IGNORECASE)
    if match is None or match["fraction"]:
        return match and match["fraction"].lower()
    per = (match["per"] or match["inverse"]).lower().replace("^", "").replace("-1", "")
    per = {"l": "L"}.get(per, per.replace("-", ""))
    if match["amount"].lower() == "bq":  # the one amount that comes in both milli and mega
        return f"{match['prefix']}Bq/{per}"
    return f"{match['prefix']}{match['amount']}".lower() + f"/{per}"


def split_cell_units(cell: str) -> tuple[str, str]:
    """Take a unit of concentration off the end of a cell such as "<0.5 ppm"."""
    match = _CELL_UNITS.fullmatch(cell) if len(cell) <= _LONGEST else None
    units = match and concentration_units(match["units"])
    return (match["number"], units) if match and units else (cell, "")


def title_units(title: str) -> str | None:
    """The one unit that text above the header states, as in "Concentrations in mg/m3"."""
    found = {concentration_units(text.rstrip(".")) for text in _TITLE_UNITS.findall(title)} - {None}
    return found.pop() if len(found) == 1 else None


def is_other_unit(text: str) -> bool:
    """Whether `text` is a common unit of something other than concentration."""
    return _OTHER_UNITS.fullmatch(text.lower()) is not None


def is_unit(text: str) -> bool:
    bare = text.strip("[]() ")
    return is_other_unit(bare) or concentration_units(bare) is not None


def _split_units(text: str) -> tuple[str, str | None]:
    if match := _BRACKETS.fullmatch(text.translate(_FULL_WIDTH)):
        inside = (match["round"] or match["square"] or "").strip()
        role = _role(match["name"])
        if concentration_units(last := inside.rpartition(",")[2]):  # "conc (CH4, ppm)"
            return text[: len(match["name"])], last
        if inside.lower() in _NO_UNITS:
            return text, None
        # "Mast (north)" is a name; "conc (odd unit)" still states a unit.
        if is_unit(inside) or match["square"] or role in ("value", "limit", "background"):
            return text[: len(match["name"])], inside if inside.strip("-") else None
    plain = plain_spelling(text.replace("\N{GREEK CAPITAL LETTER MU}", "u"))
    if match := _UNITS_LAST.fullmatch(plain):
        return text[: len(match["name"] or text)], match["units"]
    match = re.fullmatch(r"(?P<name>.*?)[ _/]+(?P<units>[A-Za-z]+)", text)
    if match and is_other_unit(match["units"]) and _role(match["name"]) in ("x", "y", "z", "time"):
        return match["name"], match["units"]
    return text, None


def _role(name: str) -> str | None:
    return _ROLES.get("".join(words(name)), (None, 0))[0]


def words(name: str) -> list[str]:
    letters = unicodedata.normalize("NFKD", name.casefold())
    if not letters.isascii():
        letters = "".join(c for c in letters if not unicodedata.combining(c))
    return _WORD.findall(letters)

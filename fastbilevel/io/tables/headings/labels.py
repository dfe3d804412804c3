"""What a column's heading means: its role, and the units that it states."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

from fastbilevel.inputs.times import ZONES
from fastbilevel.io.tables.headings import housekeeping
from fastbilevel.io.tables.headings.measures import (
    CONCENTRATION,
    concentration_units,
    is_other_unit,
    is_unit,
)
from fastbilevel.io.tables.headings.weather import is_weather
from fastbilevel.units import plain_spelling

_SPECIES = "ch4 co2 co so2 sf6 nh3 h2s no2 nox n2o h2 voc tvoc methane propane tracer"
# For each role, headings without case, accents or punctuation; earlier groups win.
_HEADINGS = {
    "sensor": (
        "sensor sensors sensorid sensorname sensorno sensornumber detector detectorid receptor "
        "receptorid receptorname sampler samplerid probe probeid capteur messstelle messpunkt",
        "name station stationid stationsid stationname stationcode stn monitor device deviceid "
        "label",
        "site siteid sitename sitenum location locationid point pointid instrument "
        "channel code tag",
        "id sampleid",
    ),
    "value": (
        "concentration concentrations conc konzentration koncentration concentracion "
        "samplemeasurement",
        "value values reading readings measurement measured observed observation obs result "
        f"mixingratio molefraction volumefraction wert messwert valeur valor {_SPECIES}",
        "c d chi mean avg average signal data",
    ),
    "time": (
        "time timestamp datetime dateandtime datumzeit zeit uhrzeit tid heure hora utc timeutc "
        "datetimeutc timestamputc localtime elapsed elapsedtime epoch unixtime iteration "
        "validtime",
        "start seconds minutes hours t step timestep epochtime unix unixtimestamp",
    ),
    "date": ("date datum fecha day", "yyyymmdd"),
    "x": ("x xpos posx xcoord xcoordinate xposition positionx sensorx", "easting east"),
    "y": ("y ypos posy ycoord ycoordinate yposition positiony sensory", "northing north"),
    "z": ("z zpos posz zcoord zcoordinate zposition positionz sensorz", "height heightagl agl"),
    "limit": (
        "threshold detectionlimit limitofdetection lod llod mdl mdc dl lld detlimit nachweisgrenze",
        "loq reportinglimit limit sensorthreshold",
    ),
    "background": ("background bg bkg bkgd baseline hintergrund",),
    "units": ("unit units uom einheit unitofmeasure unitsofmeasure unitofmeasurement",),
    "timezone": (
        "timezone tz tzcd tzcode tzname timezonecode timezoneabbreviation zeitzone utcoffset "
        "gmtoffset tzoffset utcoffsetseconds utcoffsetminutes utcoffsetmin utcoffsethours",
    ),
    "crs": ("crs epsg epsgcode srid srs projection coordinatesystem spatialreference",),
    "geometry": ("wkt geometry geom thegeom wktgeom",),
    "corner": ("corner cornerid cornerno vertex vertexid vertexindex",),
    "flag": ("qualifier qual flag status qc qcflag quality valid invalid detected censored",),
    "case": ("run trial experiment case release source species gas compound parameter analyte",),
    "other": (
        "record recno index row no nr n count lat latitude lon long longitude altitude elevation "
        "end duration year month hour minute second ws wd p distance arc angle",
        "doy julianday juliandays ndx nanoseconds outletvalve decimaldate xend yend zend",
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
_UNITS_LAST = re.compile(
    rf"(?:(?P<name>.*?)(?: in |[ _,/\n]+))??(?P<units>{CONCENTRATION})", re.IGNORECASE | re.DOTALL
)
_BRACKETS = re.compile(
    r"(?P<name>.*?)[\s_]*(?:\((?P<round>(?:[^()]|\([^()]*\))*)\)|\[(?P<square>[^][]*)\])", re.DOTALL
)
_SERIALS = re.compile(r" *\([^()]*S/N[^()]*\)$")  # which HOBO loggers add to each heading
_FULL_WIDTH = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")
# Which part of its sample a time marks.
STAMP_WORDS = {
    "start": r"start(?:s|ing|ed)?|begin(?:s|ning)?|beginn|anfang",
    "middle": r"mid(?:dle|-?point)?|cent(?:er|re)(?:e?d)?|mitte",
    "end": r"end(?:s|ing|ed)?|ende|stop|preceding|previous",
}
_STAMPED = re.compile(
    rf"(?:period|interval)?(.*?)(?:{'|'.join(STAMP_WORDS.values())})(?:of)?(?:period|interval)?(.*)"
)
_CAMEL = re.compile(r"(?<=[a-z])(?=[A-Z])")
_WORD = re.compile(r"[^\W_]+")
_SERIAL = re.compile(r"[0-9]{3,}")
_LONGEST = 200


class FlagRule(NamedTuple):
    """A format's flag: the `meaning` of each code, and a pattern of the headings that it covers."""

    meaning: Callable[[str], str | None]
    covers: str = ""


@dataclass(frozen=True)
class Label:
    """A heading as written, and its parts. Of two labels with one role, the lower rank wins.

    A `doubtful` heading has a word of housekeeping, and yet may name a sensor. Rows beside the
    header may state `more_units`, or the `statistic` that a logger took, such as "avg" or "smp".
    A format may add the `rule` of a flag, or a `caution` for whoever reads the column.
    """

    text: str
    name: str
    units: str | None
    role: str | None
    rank: int
    doubtful: bool = False
    more_units: tuple[str, ...] = ()
    statistic: str | None = None
    rule: FlagRule | None = None
    caution: str | None = None

    @cached_property
    def words(self) -> list[str]:
        return words(self.name)

    def covers(self, other: "Label") -> bool:
        """Whether this flag holds for the `other` column."""
        return self.rule is None or re.match(self.rule.covers, other.text.lower()) is not None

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
    name, units = _split_units(_SERIALS.sub("", text))
    below = units_below.strip("[]() ")
    units = units or (below if below.strip("-") else None)
    units = units and (concentration_units(units) or units)
    parts = words(name)
    core = "".join(word for word in parts if word not in _FILLER)
    role, rank = _ROLES.get("".join(parts), (None, 0))
    zoneless = "".join(word for word in parts if word not in ZONES and word != "local")
    clock = _role(without_stamp(zoneless)) if without_stamp(zoneless) else "time"
    doubtful = False
    if role is None and _role(core) in ("limit", "background", "units"):
        role, rank = _ROLES[core]
    elif role is None and clock in ("time", "date") and _may_be_a_clock(zoneless):
        role = clock
        rank = 1 if stamp_of(name) in (None, "start") else 2
    elif role is None:
        role, rank, doubtful = _housekeeping_role(name, units)
    if role is None and (_FILLER.intersection(parts) or concentration_units(units or "")):
        role = "value"
        rank = 3 if _DERIVED.search(" ".join(parts)) else 1
    elif role is None and units is None and (bare := _BRACKETS.fullmatch(name)):
        role, rank = _ROLES.get("".join(words(bare["name"])), (None, 0))
    return Label(text, name, units, role, rank, doubtful)


def _may_be_a_clock(joined: str) -> bool:
    """Not T, and not "Middle" or "End" alone, which name posts; but "Period ending"."""
    return len(without_stamp(joined)) > 1 or joined.startswith(
        ("start", "period", "interval", "endof")
    )


def without_stamp(joined: str) -> str:
    """The joined words of a heading, less those that say which part of a sample it marks."""
    match = _STAMPED.fullmatch(joined)
    return match[1] + match[2] if match else joined


def stamp_of(text: str) -> str | None:
    """Whether a heading or a sentence says "start", "middle" or "end", and just one of them."""
    spaced = re.sub(r"(?i)(time(stamp)?|date)", r" \1 ", _CAMEL.sub(" ", text).replace("_", " "))
    found = [k for k, own in STAMP_WORDS.items() if re.search(rf"(?i)\b(?:{own})\b", spaced)]
    return found[0] if len(found) == 1 else None


def _housekeeping_role(name: str, units: str | None) -> tuple[str | None, int, bool]:
    """The role and rank of a column that is no reading, and whether its words leave a doubt."""
    plain = " ".join(words(name))
    text = " ".join(words(_CAMEL.sub(" ", name)))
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

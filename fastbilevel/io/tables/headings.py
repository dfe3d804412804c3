"""What a heading says of its column: its role and units, and which gas or weather it names.

`parse_heading` gives the `Label`. It looks the words up in the known headings, and failing that in
three vocabularies, which follow it here: of housekeeping, of gases and of weather.
"""

import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

from fastbilevel.inputs.times import ZONES
from fastbilevel.io.tables.cells import (
    CONCENTRATION,
    concentration_units,
    is_other_unit,
    is_unit,
    si_scale,
    unit_of,
)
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
    "concentration": (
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
    "threshold": (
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
_CONCENTRATION_WORDS = {"conc", "concentration", "value", "level", *_SPECIES.split()}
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
_LOGGER_SERIALS = re.compile(r" *\([^()]*S/N[^()]*\)$")  # which HOBO loggers add to each heading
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
_LONGEST_HEADING = 200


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


def parse_heading(text: str, units_below: str = "") -> Label:
    """The label of a heading, given what stands under it in a row of units."""
    if len(text) > _LONGEST_HEADING:
        return Label(text, text, None, None, 0)
    # Thousands of headings differ only in a serial number, which says nothing of their role.
    with_nines = _SERIAL.sub(lambda digits: "9" * len(digits[0]), text)
    like = _cached_label(with_nines, units_below)
    if "999" in (like.units or ""):
        return _cached_label(text, units_below)
    return Label(text, text[: len(like.name)], like.units, like.role, like.rank, like.doubtful)


def words(name: str) -> list[str]:
    letters = unicodedata.normalize("NFKD", name.casefold())
    if not letters.isascii():
        letters = "".join(c for c in letters if not unicodedata.combining(c))
    return _WORD.findall(letters)


def without_stamp(joined: str) -> str:
    """The joined words of a heading, less those that say which part of a sample it marks."""
    match = _STAMPED.fullmatch(joined)
    return match[1] + match[2] if match else joined


def stamp_of(text: str) -> str | None:
    """Whether a heading or a sentence says "start", "middle" or "end", and just one of them."""
    spaced = re.sub(r"(?i)(time(stamp)?|date)", r" \1 ", _CAMEL.sub(" ", text).replace("_", " "))
    found = [
        k for k, pattern in STAMP_WORDS.items() if re.search(rf"(?i)\b(?:{pattern})\b", spaced)
    ]
    return found[0] if len(found) == 1 else None


@lru_cache(1024)
def _cached_label(text: str, units_below: str) -> Label:
    name, units = _split_units(_LOGGER_SERIALS.sub("", text))
    below = units_below.strip("[]() ")
    if not units:
        units = below if below.strip("-") else None
    if units:
        units = concentration_units(units) or units
    parts = words(name)
    role, rank = _known_role(name)
    doubtful = False
    if role is None:
        role, rank = _role_among_other_words(name)
    if role is None:
        role, rank, doubtful = _housekeeping_role(name, units)
    if role is None and (
        _CONCENTRATION_WORDS.intersection(parts) or concentration_units(units or "")
    ):
        role = "concentration"
        rank = 3 if _DERIVED.search(" ".join(parts)) else 1
    elif role is None and units is None and (bracketed := _BRACKETS.fullmatch(name)):
        role, rank = _known_role(bracketed["name"])
    return Label(text, name, units, role, rank, doubtful)


def _known_role(name: str) -> tuple[str | None, int]:
    """The role and rank of a name that is one of the known headings."""
    return _ROLES.get("".join(words(name)), (None, 0))


def _role_among_other_words(name: str) -> tuple[str | None, int]:
    """The role and rank of a known heading beside a gas, a zone or a stamp, as in "CH4 LOD"."""
    parts = words(name)
    role, rank = _known_role("".join(word for word in parts if word not in _CONCENTRATION_WORDS))
    if role in ("threshold", "background", "units"):
        return role, rank
    zoneless = "".join(word for word in parts if word not in ZONES and word != "local")
    stem = without_stamp(zoneless)
    role = _known_role(stem)[0] if stem else "time"
    # Not T, and not "Middle" or "End" alone, which name posts; but "Period ending".
    may_be_a_clock = len(stem) > 1 or zoneless.startswith(("start", "period", "interval", "endof"))
    if role in ("time", "date") and may_be_a_clock:
        return role, 1 if stamp_of(name) in (None, "start") else 2
    return None, 0


def _split_units(text: str) -> tuple[str, str | None]:
    """A heading's name, and any units in its brackets or at its end."""
    if match := _BRACKETS.fullmatch(text.translate(_FULL_WIDTH)):
        name = text[: len(match["name"])]
        inside = (match["round"] or match["square"] or "").strip()
        if concentration_units(last := inside.rpartition(",")[2]):  # "conc (CH4, ppm)"
            return name, last
        if inside.lower() in _NO_UNITS:
            return text, None
        # "Mast (north)" is a name; "conc (odd unit)" still states a unit.
        role = _known_role(match["name"])[0]
        if (
            is_unit(inside)
            or match["square"]
            or role in ("concentration", "threshold", "background")
        ):
            return name, inside if inside.strip("-") else None
    plain = plain_spelling(text.replace("\N{GREEK CAPITAL LETTER MU}", "u"))
    if match := _UNITS_LAST.fullmatch(plain):
        return text[: len(match["name"] or text)], match["units"]
    match = re.fullmatch(r"(?P<name>.*?)[ _/]+(?P<units>[A-Za-z]+)", text)
    if match and is_other_unit(match["units"]):
        role = _known_role(match["name"])[0]
        if role in ("x", "y", "z", "time"):
            return match["name"], match["units"]
    return text, None


# Housekeeping: headings that describe the instrument or the air, or only share a word with one.

# A heading that ends in one of these names that quantity, whatever stands before it.
_QUANTITY_WORDS = (
    r"p?temp(erature)?|rh|humidity|pressure|battv|volt(age)?|airtc?|ustar"
    r"|wind ?(speed|spd|vel\w*|dir\w*|from|gust|[uvw]|$)|flow ?(rate|$)"
    r"|log10|(log|ln|lg) c(onc\w*)?"
    r"|std( ?dev|ev)?|sd|\d?sigma|err(or)?|unc(ertainty)?|precision|variance"
    r"|comments?|notes?|remarks?|unnamed"
)
_STATE_WORDS = r"flags?|status|qc|alarm"
_TIME_WORDS = r"time|date|year|days|hours|hrs|seconds"
# These also name places, as in "Rain garden" and "GPS mast".
_TOPIC_WORDS = (
    r"cavity|etalon|dew ?point|rain(fall)?|precip\w*|(solar|net|global) radiation|gps|rssi|snr|soc"
    r"|signal strength|diag(nostics?)?|chk|checksum|uptime|firmware|pump (speed|current)|h2o"
    r"|laser (power|current)|v ?batt?|hum|press|amb t|p mb|counter|seq(uence)?"
)
COUNTERS = {"counter", "seq", "sequence"}
_ALSO_NAMES = {"h2o", "hum", "soc", *COUNTERS}  # even alone, these may be a sensor
# What loggers put around a quantity: a statistic, a unit, a part, a gas or a channel.
_QUALIFYING_WORDS = (
    r"avg|average|mean|min|max|tot|total|sum|smp|raw|dry|wvt|deg|deg[cf]|mm|cm|ms|mv|pa|mb|pct"
    r"|percent|air|amb|ambient|cell|box|panel|soil|internal|external|in|out|gas|inlet|outlet|logger"
    r"|sensor|sample|inst|instrument|data|quality|qa|code|value|level|charge|rate|gauge|number|fit"
    r"|fix|[hvp]dop|sats|satellites|abs|lat|latitude|lon|long|longitude|alt|altitude|utc|local"
    r"|elapsed|since|of|stamp|conc|concentration|co|nox|methane|pp[mbt]|\w|\w*\d\w*"
)
# Units that no concentration has. Single letters also name posts, and "45 degrees" a bearing.
_NOT_OF_GAS = re.compile(
    r" (deg ?[cf]|(?<!\d )degrees?|[hk]pa|mbars?|torr|psi|inhg|mmhg|mph|knots|s?lpm|m?l min( 1)?"
    r"|sccm|rpm|hz|dbm|w m ?2)$"
)
_QUANTITY = re.compile(rf"\b(?:{_QUANTITY_WORDS}|batt(ery)?)\b")
_STATE = re.compile(rf"\b(?:{_STATE_WORDS})\b")
_TIME = re.compile(rf"\b(?:{_TIME_WORDS})\b")
_TOPIC = re.compile(rf"\b(?:{_TOPIC_WORDS})\b")
_MAIN_WORD = re.compile(rf"\b(?:{_QUANTITY_WORDS}|{_STATE_WORDS}|{_TIME_WORDS})\b")
_HOUSEKEEPING_WORD = re.compile(
    rf"\b(?:{_QUANTITY_WORDS}|batt(ery)?|{_STATE_WORDS}|{_TIME_WORDS}|{_TOPIC_WORDS}"
    rf"|{_QUALIFYING_WORDS})\b"
)


def _housekeeping_role(name: str, units: str | None) -> tuple[str | None, int, bool]:
    """The role and rank of a column that is no reading, and whether its words leave a doubt."""
    plain = " ".join(words(name))
    text = " ".join(words(_CAMEL.sub(" ", name)))
    is_housekeeping = _is_all_housekeeping(text)
    if _QUANTITY.search(plain):
        is_sure = _is_all_housekeeping(plain) or is_housekeeping or is_weather(name)
        return "other", 0, not is_sure
    if _QUANTITY.search(text) and is_housekeeping:
        return "other", 0, False
    if units and concentration_units(units) and units != "%":
        return None, 0, False
    if _STATE.search(text) and is_housekeeping:
        of_the_sample = _OF_THE_SAMPLE.issuperset(_STATE.sub("", text).split())
        return "flag" if of_the_sample else "state", 1, False
    if units != "%" and (inlet := _INLET.fullmatch(text)):
        rank = 0 if inlet["counted"] or inlet["raised"] else 1
        return "inlet", rank, False
    if not _CONCENTRATION_WORDS.isdisjoint(text.split()):
        return None, 0, False
    topic = _TOPIC.search(text)
    if topic and is_housekeeping and topic[0] not in _ALSO_NAMES:
        return "other", 0, False
    with_units = " ".join(words(f"{name} {units or ''}".replace("°", " deg ")))
    if _NOT_OF_GAS.search(with_units) or is_weather(name):
        return "other", 0, False
    return None, 0, any(kind.search(text) for kind in (_TOPIC, _QUANTITY, _STATE, _TIME))


def is_time_or_water(label: Label) -> bool:
    """These keep no role, as a clock is known by its cells, and water may be the tracer."""
    text = " ".join(label.words)
    return bool("h2o" in text or _TIME.search(text)) and _is_all_housekeeping(text)


def _is_all_housekeeping(text: str) -> bool:
    """Whether all the words in `text` belong to housekeeping: "Soil temp 2", not "Temp mast"."""
    if main := _MAIN_WORD.search(text):
        text = text[main.start() :]
    return not _HOUSEKEEPING_WORD.sub("", text).strip()


# Gases.

# Each gas by its formula, and then its other names.
_GAS_NAMES = """
    ch4 methane 12ch4, 13ch4, co2 12co2, 13co2, n2o, nh3 ammonia, c2h6 ethane, c2h4 ethylene,
    c2h2 acetylene, c3h8 propane, c3h6 propylene, c4h10 butane, c6h6 benzene, h2s, so2, sf6, no2,
    nox, hcl, cl2, hcho h2co formaldehyde, voc tvoc, h2o, co, no,
    h2 hydrogen, o2, o3 ozone, hf, he helium"""
_FORMULAS = {name: group.split()[0] for group in _GAS_NAMES.split(",") for name in group.split()}
_AMOUNT = re.compile(
    r"conc(entrations?)?|values?|readings?|results?|level|mixing|ratio|mole|fraction|density"
)
# How a gas was measured, as against where.
_MANNER = re.compile(
    r"dry|wet|raw|cal(ibrated)?|corr(ected)?|sync|avg|mean|average|hp|hr|\d+(s|min)|net|excess"
    r"|enhancement"
)


def formula(name: object) -> str | None:
    """The formula, in lower case, of a gas that is known here."""
    return _FORMULAS.get("".join(words(str(name))))


def gases_in(
    labels: Sequence[Label], columns: Iterable[int], known: bool = False
) -> dict[int, str]:
    """The formula of the gas in each of the `columns` whose heading names one.

    CH4 beside CH3 is a channel. NO or H2 may be a post, unless the table is `known` to be an
    analyser's, or names another gas.
    """
    words_of = {k: _gas_heading_words(labels[k]) for k in columns}
    named = {k: word for k, parts in words_of.items() if (word := _gas_word(parts))}
    if not named:
        return {}
    all_words = itertools.chain.from_iterable(words_of.values())
    posts = {digits_as_zero(word) for word in all_words if word not in _FORMULAS}
    named = {k: word for k, word in named.items() if digits_as_zero(word) not in posts}
    if known or any(len(word) > 2 for word in named.values()):
        return {k: _FORMULAS[word] for k, word in named.items()}
    return {}


def place_words(label: Label) -> list[str]:
    """What a heading says besides the gas and how it was measured: "a1" in CH4_dry_A1."""
    parts = _gas_heading_words(label)
    gas = _gas_word(parts)
    return [
        word
        for word in parts
        if not (word == gas or _AMOUNT.fullmatch(word) or _MANNER.fullmatch(word))
    ]


def is_dry(label: Label) -> bool:
    return "dry" in _gas_heading_words(label)


def digits_as_zero(name: str) -> str:
    """What the names of one series share: A1 and A12 both give A0."""
    return re.sub(r"\d+", "0", name)


def _gas_word(parts: list[str]) -> str | None:
    """The longest, as CH4_NO is methane at the post NO."""
    return max((word for word in parts if word in _FORMULAS), key=len, default=None)


def _gas_heading_words(label: Label) -> list[str]:
    """LGR's analysers write dry methane as [CH4]d."""
    return words(label.name.replace("]d", "] dry")) if "]d" in label.name else label.words


# Weather.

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
WIND = ("wind_from", "wind_speed")
INDIRECT_WIND = ("wind_to", "wind_east", "wind_north", "wind_west")
_WEATHER_HEADINGS = {
    heading: (name, rank)
    for name, (_, usual, loose) in QUANTITIES.items()
    for rank, group in enumerate([f"{name.replace('_', '')} {usual}", loose])
    for heading in group.split()
}
# Loggers add how a value was averaged, and at what height or by which instrument it was measured.
_WEATHER_QUALIFIER = re.compile(
    r"\b(avg|ave|average|mean|smp|inst|wvt|wvc|[ds][1u]?(?= wvt)|u(?= wvt)|class|true|from|at|agl"
    r"|set \d+d?|[\d.]+( \d+)? ?(m|min)?)\b"
)
_WEATHER_PREFIXES = {"avg", "average", "mean", "vector", "scalar", "true"}
_WEATHER_PREFIXES |= {"sonic", "met", "mast", "outdoor"}
_BRACKETED_REMARK = re.compile(r"(?i)S/N|epsg|utm|wgs|local")
_BRACKETED = re.compile(r"[(\[]([^()[\]]*)[)\]]")
_HEIGHT = re.compile(r"(?<![\d.])(\d+(?:\.\d+)?) ?m(?![a-z/]|[ _]s(?![a-z]))")
_LONGEST_WEATHER_HEADING = 100
_GREEK = str.maketrans({"\u03c3": "sigma", "\u03b8": "theta", "\u03c6": "phi", "\u2217": "*"})


class WeatherMeaning(NamedTuple):
    """A `loose` heading, such as T, may be something else; a `qualified` one has more words."""

    name: str
    loose: bool
    qualified: bool


def weather_meaning(heading: str, units: str | None = None) -> WeatherMeaning | None:
    """The weather under a heading, given any `units` that a row of units states."""
    if len(heading) > _LONGEST_WEATHER_HEADING:
        return None
    parts = _weather_words(heading)
    start = next((k for k, part in enumerate(parts) if part not in _WEATHER_PREFIXES), 0)
    for end in range(len(parts), start, -1):
        name, loose = _WEATHER_HEADINGS.get("".join(parts[start:end]), ("", 0))
        if not name:
            continue
        kind = QUANTITIES[name][0]
        others = _split_unit_words(parts[end:], kind)[1]
        if not _WEATHER_QUALIFIER.sub("", others).strip():
            stated = units or heading_units(heading, kind)
            if loose and stated and not si_scale(stated, kind):
                return None  # "T (s)" is no temperature
            return WeatherMeaning(name, bool(loose), bool(others or start))
    return None


def is_weather(heading: str) -> bool:
    """Whether a heading is weather in any table. A short one, such as WS1, may be a sensor."""
    meaning = weather_meaning(heading)
    if meaning is None or re.fullmatch(r"(?i)(?!z0|u\*)\w{1,3}[ _-]?\d*", heading):
        return False
    is_component = re.match(r"(?i)[uv][ _]?wind|wind[ _]?[uv]", heading) is not None
    return is_component or not meaning.loose


def heading_units(heading: str, kind: str) -> str | None:
    """The unit in a heading's brackets or among its last words; else any brackets unexplained."""
    if heading == "TA_F":  # in FLUXNET, F is for filled
        return None
    brackets = [text.strip("- ") for text in _BRACKETED.findall(heading)]
    for text in brackets:
        for piece in map(str.strip, (text, *text.split(", "))):
            if piece and si_scale(piece, kind):
                return piece
    if units := _split_unit_words(_weather_words(heading)[1:], kind)[0]:
        return units
    for text in brackets:
        if _WEATHER_QUALIFIER.sub("", text.lower()).strip() and not _BRACKETED_REMARK.search(text):
            return text.lower()
    return None


def heading_height(heading: str) -> float | None:
    """The height in metres that a heading such as WS_10m states."""
    match = _HEIGHT.search(heading.casefold())
    return float(match[1]) if match else None


def _weather_words(heading: str) -> list[str]:
    """The words outside brackets."""
    text = unicodedata.normalize("NFKC", heading.replace("\N{MASCULINE ORDINAL INDICATOR}", "°"))
    text = _BRACKETED.sub(" ", text.casefold().translate(_GREEK))
    text = re.sub(r"\b(ws|wd|speed|spd|dir|temp|[uvtp])(?=\d+m\b)|\b(ws|wd)(?=\d)", r"\g<0> ", text)
    return re.findall(r"\d+\.\d+|[^\W_]+|[*°]", re.sub(r"^airt(?=[cf](_|$))", "airt deg", text))


def _split_unit_words(parts: list[str], kind: str) -> tuple[str | None, str]:
    """The longest run of words that is a unit of this kind, and the words around it."""
    if not kind:
        return None, " ".join(parts)
    for size in (4, 3, 2, 1):
        for start in range(len(parts) - size + 1):
            if units := unit_of(" ".join(parts[start : start + size]), kind):
                around = parts[:start] + parts[start + size :]
                return units, " ".join(word for word in around if word != "in")
    return None, " ".join(parts)

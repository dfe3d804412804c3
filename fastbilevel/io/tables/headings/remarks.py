"""What a title or a comment says of units, of the zone, and of what a stamp marks."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache

from fastbilevel.inputs.times import parse_zone
from fastbilevel.io.tables.cells import CLOCK, DATE, is_reading
from fastbilevel.io.tables.headings.labels import STAMP_WORDS, stamp_of
from fastbilevel.io.tables.headings.measures import unit_of

# How a comment speaks of a role, the plainest way first.
_PLACE = r"co-?ordinates?|positions?"
_SPOKEN = {
    "concentration": (r"concentrations?|readings?|values?|(mole|mixing) \w+|units?",),
    "wind_speed": (r"(wind[ _]?)?(speeds?|velocit\w+)|windgeschw\w+|windsnelheid", "winds?"),
    "wind_from": (r"(wind[ _]?)?dir(ections?)?|windricht\w+",),
    "temperature": (r"temp(eratur\w*)?",),
    "pressure": (r"pressures?|luftdruck",),
    **dict.fromkeys(("wind_east", "wind_north", "wind_west"), (r"winds?|velocit\w+",)),
    **dict.fromkeys(("x", "y", "x_end", "y_end"), (r"(east|north)ings?", _PLACE)),
    **dict.fromkeys(("z", "z_end"), (r"heights?", _PLACE)),
}
_OF_SOMETHING_ELSE = re.compile(
    r"(?i)\b(accura|resol|precis|uncertain|thresh|limit|calibrat|backg|basel|gust|friction|soil"
    r"|water|dew|vapou?r|humid)"
)
_TOKEN = re.compile(r"(?:[^\s,;:=()\[\]\"]|(?<=\d),(?=\d))+")
# Such a line tells of an event, as in "Start time: 08:00", or of what is not so.
_NO_RULE = re.compile(
    rf"(?i)(?<![+\d-]){CLOCK}|{DATE}|\b(19|20)\d\d\b|\b(not|add|subtract|convert)\b"
)
_PART = "|".join(STAMP_WORDS.values())
_SAMPLE = "interval|period|step|hour|minute|sample|averag|mean"
_OF_STAMPS = re.compile(
    rf"(?i)\b(?:(?:{_PART}) (?:of|des|der|its|their|each|the)|preceding|previous) "
    rf"(?:[\w-]+ ){{0,3}}(?:{_SAMPLE})"  # the end of each averaging period
    rf"|\b(?:{_SAMPLE})e?s?[ -](?:{_PART})\b"  # hour ending
    rf"|stamps?\b[\w ]{{0,20}}?[ :=,]+(?:{_PART})\b"  # timestamp: middle
)
_ZONE_KEY = re.compile(r"(?i)(time[ _]?zone|zeitzone|\btz|(utc|gmt)[ _]offset)\w*( ?\(\w*\))?")
_AMERICAN = re.compile(r"(?<!lian )(Pacific|Mountain|Central|Eastern) (Standard|Daylight) Time")
_SEVERAL_ZONES = ("CST", "BST", "IST")  # go by each of these names


def stamp_in(line: str) -> str | None:
    """Whether a line says that a time marks the "start", the "middle" or the "end" of a sample."""
    of_times = re.search(r"(?i)stamp|\btimes?\b|zeit|\bdate|\bvalues|means|averages", line)
    is_rule = of_times and not _NO_RULE.search(line)
    return stamp_of(" ".join(_OF_STAMPS.findall(line.replace("_", " ")))) if is_rule else None


def zones_in(line: str) -> list[str]:
    """Each text that a line gives as the zone of the times, though it may be no known one."""
    key = _ZONE_KEY.search(line)
    if _NO_RULE.search(line) or not (key or re.search(r"(?i)\btimes?\b|stamps?|clock", line)):
        return []
    if offsets := re.findall(r"\b(?:UTC|GMT) ?[+\u2212-] ?\d[\d:]*", line):
        return offsets
    names = re.findall(r"\b(?:[A-Z]\w+/[A-Z][\w/-]+|[A-Z]{2,3}T|UTC|MES?Z)\b", line)
    names = names or [f"{region[0]}{season[0]}T" for region, season in _AMERICAN.findall(line)]
    if key is None:
        return [name for name in names if parse_zone(name) or name in _SEVERAL_ZONES]
    value = line[key.end() :].strip(" :=,")
    return [value] if value and (is_reading(value) or not names) else names


def units_for(lines: Sequence[str], name: str, role: str, kind: str) -> list[tuple[str, str]]:
    """Each unit that is given to the column `name`, or else to its `role`; each with its line."""
    spoken = _SPOKEN.get(role, (role.replace("_", "[ _]"),))
    mentions = [*(rf"(?i)\b(?:{words})(\b|_units?)" for words in spoken), r"(?i)^units?\b"]
    if any(name.lower() in line.lower() for line in lines):
        own = rf"{'(?i)' if len(name) > 2 else ''}(?<!\w){re.escape(name)}(_units?|(?!\w))"
        mentions.insert(0, own if len(name) > 1 else rf"^{own}|{own}(?= ?[(\[])")
    for mention in mentions if lines else ():
        if found := [(text, line) for line in lines for text in units_after(mention, line, kind)]:
            return found
    return []


@lru_cache(1024)
def units_after(mention: str, line: str, kind: str) -> list[str]:
    """The units in the first clause that has any, after the pattern `mention`."""
    match = re.search(mention, line)
    rest = line[match.end() :][:500] if match else ""
    found = list(_units_in(rest, kind))
    if not (match and found):
        return []
    first = found[0][1]
    if _OF_SOMETHING_ELSE.search(f"{line[: match.start()][-24:]} {rest[:first]}"):
        return []
    clause = re.split(r"[,;] |\band\b", rest[first:])[0]
    return [units for units, start in found if start < first + len(clause)]


def _units_in(text: str, kind: str) -> Iterator[tuple[str, int]]:
    """Each unit of a kind and where it starts, but not in "at 10 m", "from knots" or "(ft): 30"."""
    tokens = list(_TOKEN.finditer(text))
    end = 0
    for k, first in enumerate(tokens):
        before = text[: first.start()]
        if first.start() < end or re.search(r"(\d|\bfrom) $", before):
            continue
        introduced = re.search(r"(^|\bin|[:=,(\[])\s*$", before)
        for last in reversed(tokens[k : k + 5]):
            run = text[first.start() : last.end()].rstrip(".")
            is_plain = introduced or (len(run) > 1 and kind != "length")
            has_value = re.fullmatch(r"[)\]]?\s*[:=,]\s*-?[\d.,]+\s*", text[last.end() :])
            if (units := unit_of(run, kind)) and is_plain and not has_value:
                yield units, first.start()
                end = last.end()
                break

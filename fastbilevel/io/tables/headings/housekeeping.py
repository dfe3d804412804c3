"""Headings that describe the instrument or the air, and those that only share a word with one."""

import re

# A heading that ends in one of these names that quantity, whatever stands before it.
_QUANTITY = (
    r"p?temp(erature)?|rh|humidity|pressure|battv|volt(age)?|airtc?|ustar"
    r"|wind ?(speed|spd|vel\w*|dir\w*|from|gust|[uvw]|$)|flow ?(rate|$)"
    r"|log10|(log|ln|lg) c(onc\w*)?"
    r"|std( ?dev|ev)?|sd|\d?sigma|err(or)?|unc(ertainty)?|precision|variance"
    r"|comments?|notes?|remarks?|unnamed"
)
_STATE = r"flags?|status|qc|alarm"
_TIME = r"time|date|year|days|hours|hrs|seconds"
# These also name places, as in "Rain garden" and "GPS mast".
_TOPIC = (
    r"cavity|etalon|dew ?point|rain(fall)?|precip\w*|(solar|net|global) radiation|gps|rssi|snr|soc"
    r"|signal strength|diag(nostics?)?|chk|checksum|uptime|firmware|pump (speed|current)|h2o"
    r"|laser (power|current)|v ?batt?|hum|press|amb t|p mb|counter|seq(uence)?"
)
COUNTERS = {"counter", "seq", "sequence"}
ALSO_NAMES = {"h2o", "hum", "soc", *COUNTERS}  # even alone, these may be a sensor
# What loggers put around a quantity: a statistic, a unit, a part, a gas or a channel.
_QUALIFIER = (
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
_KNOWN = rf"{_QUANTITY}|batt(ery)?|{_STATE}|{_TIME}|{_TOPIC}|{_QUALIFIER}"


def _word(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"\b(?:{pattern})\b")


QUANTITY = _word(f"{_QUANTITY}|batt(ery)?")
STATE = _word(_STATE)
TIME = _word(_TIME)
TOPIC = _word(_TOPIC)
_HEAD = _word(f"{_QUANTITY}|{_STATE}|{_TIME}")
_ANY = _word(_KNOWN)


def is_whole(text: str) -> bool:
    """Whether all the words in `text` belong to housekeeping: "Soil temp 2", not "Temp mast"."""
    head = _HEAD.search(text)
    return not _ANY.sub("", text[head.start() if head else 0 :]).strip()


def is_foreign_unit(text: str) -> bool:
    """Whether the words in `text` end in a unit that no gas sensor reports in."""
    return _NOT_OF_GAS.search(text) is not None

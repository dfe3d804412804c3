"""The formats that are known by name. Add a record to `FORMATS`, never a guess elsewhere.

Most are records, some with one small function. ICARTT and OpenFOAM's probes say too much in their
headers for a record, and have readers at the foot of this file.
"""

import datetime as dt
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.dtypes import StringDType

from fastbilevel.errors import InputError, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.io.tables.cells import folded, is_other_unit, is_reading, parse_number
from fastbilevel.io.tables.headings import FlagRule, Label, gases_in, parse_heading
from fastbilevel.io.tables.numbers import ICOS_FLAGS, NumberReader
from fastbilevel.io.tables.rows import (
    NumberedRow,
    build_table,
    lines_of,
    split_rows,
    warn_if_cut_in_a_number,
)
from fastbilevel.io.tables.table import Table, TableFormat, check_shape

_HEADER_CHARACTERS = 200_000


def with_format(table: Table) -> Table:
    """The table under the first format whose marks it has, unless its reader has given it one.

    The marks are headings, so a format's rules also hold in a workbook or a DataFrame.
    """
    if table.format.name:
        return table
    lines = [*(label.text for label in table.labels), *(f"#{line}" for line in table.remarks)]
    text = "\n".join(lines).lower().replace(" ", "")

    def has_mark(mark: str) -> bool:
        return all(re.search(rf"(?m)^(?:{pattern})$", text) for pattern in mark.split())

    for record in FORMATS:
        if any(map(has_mark, record.marks)):
            prepared = record.prepare(table) if record.prepare else table
            if prepared is not None:
                prepared.notes.insert(0, record.name)
                return replace(prepared, format=record)
    return table


def table_by_own_header(text: str) -> Table | None:
    """The table under a header that only the rules of its format can find; None for other text."""
    if table := _probe_table(text) or _icartt_table(text):
        return table
    for record in FORMATS:
        if record.header and (found := re.search(record.header, text[:_HEADER_CHARACTERS])):
            return _table_under(text, found, skipped=record.skipped)
    return None


def _table_under(
    text: str, header: re.Match[str], headings: list[str] | None = None, skipped: str | None = None
) -> Table:
    """The rows under the line that `header` matched, whose last group holds the headings.

    The text gives the separator, as a spreadsheet may have changed the format's own.
    """
    above = text[: header.end()].split("\n")[:-1]
    body = text[header.end() :]
    if skipped:  # keeping the lines' numbers
        body = re.sub(skipped, lambda part: "\n" * part[0].count("\n"), body)
    header_line = header[header.lastindex or 0]
    example = body[:1000].lstrip().partition("\n")[0] if headings else header_line
    separator = next((mark for mark in "\t;," if mark in example), " ")

    def split(part: str, lines_above: int = 0) -> Iterator[NumberedRow]:
        rows: Iterator[NumberedRow]
        if separator == " ":  # a date and its time are two fields here, under a heading each
            rows = enumerate(map(str.split, lines_of(part)), start=1)
        else:
            rows = split_rows(lines_of(part), separator, strict=True, typeset=False)
        return ((lines_above + line, row) for line, row in rows if row)

    *_, before, last = ["", *body[-20_000:].split("\n")]
    widths = [len(row) for _, row in split(f"{before}\n{last}".replace('"', ""))]
    if len(widths) == 2 and widths[1] < widths[0]:
        cut = text.count("\n") + 1
        warn(f"line {cut} is cut short, as in a log that is still open, and is left out")
        body = body[: -len(last)]
    head = headings or next((row for _, row in split(header_line)), [])
    check_shape(body.count("\n"), len(head))
    rows = itertools.chain([(len(above) + 1, head)], split(body, len(above)))
    table = build_table(rows, 0, separator)
    table.remarks[:] = [line.strip('#" ') for line in above if line.strip()]
    return table


# The records, after the functions that they name.


def _bit_flags(clear: int = 0, raised: int = 0, covers: str = "") -> FlagRule:
    """A sample is good where the bits `clear` are all 0, and the bits `raised` all 1."""

    def meaning(flag: str) -> str | None:
        if not flag.isdecimal():
            return None
        return "kept" if int(flag) & (clear | raised) == raised else "rejected"

    return FlagRule(meaning, covers)


def _prepare_icos(table: Table) -> Table | None:
    flags = table.sample(table.columns_like("(.*-)?flag")[0])
    if not all(cell[:1] in ICOS_FLAGS or not cell for cell in flags):
        return None
    if not gases_in(table.labels, table.unused(), known=True):  # radon stands before its scatter
        table.assign([k - 1 for k in table.columns_like("stdev")], "concentration", -1)
    return table


def _noaa_flag(flag: str) -> str | None:
    """The second character marks air that is not background, which is what a search needs."""
    if len(flag) != 3:  # other laboratories' files in an ObsPack keep their own flags
        return None
    return "kept" if flag[0] == "." else "rejected"


def _prepare_noaa(table: Table) -> Table:
    """The values take the name of their gas, where the header or a column gives just one."""
    columns = table.columns_like("parameter(_formula)?")
    gases = {cell for k in columns for cell in table.distinct(k)[0]}
    gases |= set(re.findall(r"(?m)^dataset_parameter *: *(\S+)", "\n".join(table.remarks)))
    if len(gases) == 1:
        [gas] = gases
        for k in table.columns_like("(analysis_)?value"):
            table.labels[k] = replace(table.labels[k], name=gas)
    table.remarks[:] = [line.replace("value:units", "units") for line in table.remarks]
    return table


def _prepare_licor(table: Table) -> Table:
    """Records start with DATA. A DATAU line may give their units."""
    kinds = np.strings.upper(table.cells[:, 0])
    if (unit_rows := np.flatnonzero(kinds == "DATAU")).size:
        headings = [label.text for label in table.labels]
        table.labels[:] = map(parse_heading, headings, table.cells[unit_rows[0]].tolist())
    table.assign([0], "other")
    return table.rows(kinds == "DATA")


def _prepare_picarro(table: Table) -> Table | None:
    """`species` counts which gas was scanned last. A valve is at a fraction while it turns."""
    counts = all(is_reading(table.cells[0, k]) for k in table.columns_like("species"))
    if not (counts and gases_in(table.labels, table.unused(), known=True)):
        return None
    if not (valves := table.columns_like(_PICARRO_VALVES)):
        return table
    turning = (NumberReader(table).plain(valves).values % 1 > 0).any(axis=1)
    return table.rows(np.asarray(~turning), f"the valve {table.listing(valves)} was turning")


def _prepare_gcwerks(table: Table) -> Table:
    """A row of gases stands above a row of C, stdev and N. Types other than air are tanks."""
    gases = table.remarks[-1].split()
    if len(gases) != len(table.labels):
        raise InputError(f"its two header rows have {len(gases)} and {len(table.labels)} fields")
    for k, (gas, label) in enumerate(zip(gases, table.labels, strict=True)):
        if label.text == "C":
            table.labels[k] = parse_heading(gas)
            table.assign([k], "concentration", -1)
        else:
            table.labels[k] = parse_heading(f"{gas} {label.text}".lstrip("- "))
    for k in table.columns_like("type"):
        if (air := table.cells[:, k] == "air").any():
            table = table.rows(air, "their type is not air")
    return table


def _prepare_campbell(table: Table) -> Table:
    """A field's processing is in a row or in its name. A sample gives way to its own mean."""
    names = {label.name.lower() for label in table.labels}
    for k, label in enumerate(table.labels):
        if not (label.statistic or re.search(r"(?i)_(avg|wvt|std|tot|max|min)\b", label.name)):
            table.labels[k] = replace(label, statistic="unknown")
        if f"{label.name.lower()}_avg" in names:
            table.assign([k], "other")
    return table


_PICARRO_VALVES = "mpvposition|solenoid_valves|valvemask"
_PICARRO_OWN = "frac_days_since_jan1|alarm_status|inst_status|cavitypressure|mpvposition"
# Not ready, no signal, no lock; laser or block unregulated, mirror spinning, washing; calibrating.
_LI_7700 = 0b1110_1111_0010_0000
_CHOPPER_TO_SYNC = 0b1111_0000  # with the detector and the phase lock
_HEAD_AND_PRESSURE = 0b1_0001_0000_0000
_LI_COR = TableFormat(
    "LI-COR",
    "the manuals of the LI-7810, LI-7700, LI-7500 and LI-7200, and EddyPro's diagnostics filter",
    marks=("datah",),
    columns={"state": "remark"},  # where a chamber or a place is noted
    flags={
        "diag": _bit_flags(
            clear=~0b1_1111
        ),  # the LI-7810 and its kin; the lower bits warn of noise
        "diagnosticvalue": _bit_flags(raised=_CHOPPER_TO_SYNC, covers="(?!.*ch4)"),
        "ch4diagnosticvalue": _bit_flags(clear=_LI_7700, covers=".*ch4"),
    },
    closed=True,
    header=r'(?mi)^("?DATAH"? *[\t;,].*)',
    prepare=_prepare_licor,
)
_LI_7200_FLAG = _bit_flags(raised=_CHOPPER_TO_SYNC | _HEAD_AND_PRESSURE, covers="(?!.*ch4)")
_TOWER = r"{0} {0}_1_1_1 {0}(_pi)?(_f(_mds)?)?(_\d+_\d+_\d+)?"  # as measured, else filled
_IN_SI = {"wind_speed": "m/s", "wind_from": "deg", "temperature": "degC", "pressure": "hPa"}

FORMATS = (
    TableFormat(
        "ICOS",
        "each file's header, and Hazan et al. 2016, doi:10.5194/amt-9-4719-2016",
        marks=("site samplingheight (.*-)?flag", "decimaldate|nbpoints (.*-)?flag"),
        columns={"sensor": "site", "inlet": "samplingheight"},
        # A flag may be followed by its reasons, as in "K,F".
        flags={"(.*-)?flag": FlagRule(lambda flag: ICOS_FLAGS.get(flag[:1] or "U"))},
        timezone="UTC",
        stamps="start",
        closed=True,
        remarks="MEASUREMENT UNIT",
        header=r"(?m)^# ?(Site[;,\t]SamplingHeight[;,\t].*|\w+;.*\bDecimalDate;.*\bFlag\b.*)",
        prepare=_prepare_icos,
    ),
    TableFormat(
        "NOAA GML",
        "the README files of the Global Monitoring Laboratory's flasks, towers and ObsPack",
        marks=(
            "analysis_value analysis_flag",
            "site_code time_decimal value qcflag",
            "#(number_of_)?header_lines:.* (analysis_)?value",
        ),
        columns={
            "concentration": "(analysis_)?value",
            "case": "parameter(_formula)?",
            "sensor": "site|(sample_)?site_code",
            "inlet": "(sample_)?intake_(height|ht)",
        },
        units={"co2": "umol/mol", "sf6": "pmol/mol"}
        | dict.fromkeys(("ch4", "co", "n2o", "h2"), "nmol/mol"),
        flags={"(qc_?|analysis_)?flag": FlagRule(_noaa_flag)},
        timezone="UTC",
        closed=True,
        remarks="units|(date)?time:comment",
        stamps="start",
        header=r"(?m)^# ?data_fields *: *(.*)"
        r"|\A\s*# ?(?:number_of_)?header_lines *:.*\n(?:#(?! ?data_fields).*\n|\n)*([a-z].*)",
        prepare=_prepare_noaa,
    ),
    replace(_LI_COR, marks=("datah rssi",), flags={**_LI_COR.flags, "diag": _bit_flags(_LI_7700)}),
    replace(
        _LI_COR,
        marks=("datah #.*li-7200.*", r"datah flowrate.*|celltemperature.*"),
        flags={**_LI_COR.flags, "diagnosticvalue": _LI_7200_FLAG},
    ),
    _LI_COR,
    TableFormat(
        "Picarro",
        "the columns of the analysers' .dat logs, which state no units",
        marks=(
            "date time species",
            "alarm_status inst_status|frac_days_since_jan1|cavitypressure|mpvposition",
            "inst_status|frac_days_since_jan1 cavitypressure|mpvposition",
            "cavitypressure mpvposition",
        ),
        columns={"inlet": _PICARRO_VALVES},
        units={"ch4": "ppm", "co2": "ppm", "13ch4": "ppm", "13co2": "ppm", "h2o": "%"},
        # No alarm; and measuring, with the cavity under control.
        flags={"(alarm|inst)_status": FlagRule({"0": "kept", "963": "kept"}.get)},
        closed=True,
        header=rf"(?i)\A\s*((?-i:DATE +TIME) (?=.*\b(?:species|{_PICARRO_OWN})\b).*)",
        prepare=_prepare_picarro,
    ),
    TableFormat(
        "LGR",
        "the logs of Los Gatos Research (ABB) analysers, with their settings encrypted at the foot",
        marks=(r"\[\w+\](d|_dry)?_pp[mbt]",),
        columns={"inlet": "miu_valve|miu_desc|miu"},
        flags={"fit_flag": FlagRule({"3": "kept"}.get)},
        closed=True,
        header=r"(?m)(?:\A\W?(?:SN|VC):.* BD:.*\n+|^(?=.*\[\w+\](?:d|_dry)?_pp))"
        r'([ "]*(?:Sys)?Time"? *[,;\t].*)',
        skipped=r"(?ms)^\W?-----BEGIN PGP.*?(?:^\W?-----END PGP[^\n]*|\Z)|^\W?(?:SN|VC):[^\n]*",
    ),
    TableFormat(
        "GCWerks",
        "the tower records that GCWerks exports",
        marks=("date time c #--.*",),
        columns={"date": "date", "time": "time", "inlet": "port"},
        closed=True,
        header=r"\A\s*(?:Created:.*\n)?(?= *- +- ).*\n( *date +time +.*)",
        prepare=_prepare_gcwerks,
    ),
    TableFormat(
        "Campbell TOA5",
        "the CR300 manual, section 16.5.1.2: a record is stamped at the end of its interval",
        marks=("#toa5.* timestamp", "timestamp record"),
        stamps="end",
        prepare=_prepare_campbell,
    ),
    TableFormat(
        "EddyPro",
        "EddyPro's help, on the full output: date and time are the end of the averaging period",
        marks=("#file_info.* date time", "filename date time doy", "date time (used|file)_records"),
        columns={"wind_speed": "wind_speed", "wind_from": "wind_dir", "obukhov_length": "l"},
        units=_IN_SI,
        stamps="end",
    ),
    TableFormat(
        "FLUXNET or AmeriFlux",
        "the variables of FLUXNET2015 and AmeriFlux BASE, where P is rain and _F marks gap filling",
        marks=("timestamp_(start|end)", "ta_f (ta_f_qc|ws_f|pa_f)"),
        columns={
            "wind_speed": _TOWER.format("ws"),
            "wind_from": _TOWER.format("wd"),
            "temperature": _TOWER.format("ta"),
            "pressure": _TOWER.format("pa"),
            "obukhov_length": _TOWER.format("mo_length"),
            "other": r"p(_pi)?(_f|_\d.*)?",
        },
        units=_IN_SI | {"pressure": "kPa", "obukhov_length": "m"},
    ),
    TableFormat(
        "DWD",
        "the descriptions of the station data of the Deutscher Wetterdienst, since 2000",
        marks=("stations_id mess_datum",),
        columns={
            "time": "mess_datum",
            "wind_speed": "ff_10|ff?",
            "wind_from": "dd_10|dd?",
            "temperature": "tt_10|tt_tu",
            "pressure": "pp_10|p0",
            "other": "p",  # at sea level
        },
        units=_IN_SI,
        timezone="UTC",
        stamps="end",
    ),
    TableFormat(
        "KNMI",
        "the header of the hourly data of the Royal Netherlands Meteorological Institute",
        marks=("stn yyyymmdd hh? dd",),
        columns={"date": "yyyymmdd", "hour": "hh?", "wind_speed": "fh ff", "wind_from": "dd"}
        | {"temperature": "t", "pressure": "p"},
        units=_IN_SI | {"wind_speed": "0.1 m/s", "temperature": "0.1 degC", "pressure": "0.1 hPa"},
        timezone="UTC",
        stamps="end",
    ),
    TableFormat(
        "NDBC",
        "the National Data Buoy Center's description of its standard meteorological data",
        marks=("yy(yy)? mm dd hh wdir|wd wspd",),
        columns={"wind_speed": "wspd", "wind_from": "wdir|wd"}
        | {"temperature": "atmp", "pressure": "pres|bar"},
        units=_IN_SI,
        timezone="UTC",
        stamps="start",  # of a mean over a few minutes, whatever the step
    ),
    TableFormat(
        "ASOS",
        "the Iowa Environmental Mesonet's download page; its pressures are at sea level",
        marks=("valid.* drct sknt|sped",),
        columns={"time": "valid.*", "wind_speed": "sknt sped", "temperature": "tmpc tmpf"},
        units=_IN_SI | {"sknt": "knots", "sped": "mph", "tmpf": "degF"},
        stamps="start",  # of an instant, in effect
    ),
    TableFormat(
        "ERA5",
        "the short names of ECMWF's parameter database",
        marks=("u10 v10",),
        columns={"wind_east": "u10", "wind_north": "v10", "temperature": "t2m", "pressure": "sp"},
        units={"wind_east": "m/s", "wind_north": "m/s", "temperature": "K", "pressure": "Pa"},
        timezone="UTC",
        stamps="start",  # of an instant
        wind_height=10.0,
    ),
    TableFormat(
        "Meteostat",
        "Meteostat's documentation of hourly data, which its library can convert to other units",
        marks=("wdir wspd wpgt|coco|tsun",),
        columns={"wind_speed": "wspd", "other": "pres"},  # which is at sea level
        units={"wind_speed": "km/h"},
        guess=True,
    ),
)

# ICARTT.

_ICARTT = TableFormat(
    "ICARTT", "NASA's ICARTT File Format Standards", timezone="UTC", stamps="start", closed=True
)
_ICARTT_START = re.compile(
    r"\W*(\d+)\W+(1001|2110|2310)\b.*\n(?:.*\n){5}\W*(\d{4})\W+(\d\d?)\W+(\d\d?)\W+\d{4}"
)
# Also spellings that we cannot convert, such as "ug sm-3": those are asked about, not dropped.
_UNITS_OF_GAS = re.compile(r"(?i)pp[mbtq]|[kmunpµμ]?(g|mol|bq)(\b|_)")
_ICARTT_KEYWORD = re.compile(r"(?m)^\W?LLOD_FLAG *:")


class _IcarttVariable(NamedTuple):
    """What the header says of a column. A stored number times `scale` is in its `units`."""

    name: str
    units: str
    scale: float
    gap: float


def _icartt_table(text: str) -> Table | None:
    """A time series (file format index 1001), as in NASA's ICARTT File Format Standards.

    Line 1 counts the header's lines, and line 7 gives the day.
    """
    start = _ICARTT_START.match(text)
    keyword = _ICARTT_KEYWORD.search(text, 0, _HEADER_CHARACTERS)
    if start is None and keyword and keyword[0][0] != "#":
        raise InputError(
            "it has ICARTT's keywords, but no line 1 such as '35, 1001', or no dates on line 7"
        )
    # NASA Ames files start alike, with no commas, and have other rules.
    if start is None or not (keyword or "," in text[start.end(1) : start.start(2)]):
        return None
    if start[2] != "1001":
        raise InputError(f"it is an ICARTT file of profiles ({start[2]}); only 1001 is a series")
    above = text.count("\n", 0, start.start(1))
    header = re.match(rf"(?:.*\n){{{max(above + int(start[1]) - 1, 0)}}}(.*)", text)
    lines = [_icartt_fields(line) for line in header[0].split("\n")[above:]] if header else []
    try:
        variables = _icartt_variables(lines, start.groups()[2:])
    except (ValueError, IndexError) as error:
        raise InputError(
            f"its ICARTT header of {start[1]} lines is cut short, or lines 7 to 12 do not give a "
            "date and, for each variable, a scale factor and a mark of a gap"
        ) from error
    assert header is not None
    if parse_number(folded(lines[-1][0])) is not None:
        raise InputError(f"its ICARTT header ends before line {start[1]}, against its first line")
    table = _table_under(text, header, [variable.name for variable in variables])
    time, *measured = variables
    labels = [Label(time.name, time.name, time.units, "time", 0)]
    labels += [parse_heading(variable.name, variable.units) for variable in measured]
    table = replace(table, labels=labels, remarks=[], decimal=".", format=_ICARTT)
    written = NumberReader(table).plain(list(range(len(variables)))).values
    stored = np.where(written == [variable.gap for variable in variables], np.nan, written)
    scales = [variable.scale for variable in variables]
    keywords = dict(re.findall(r"(?m)^\W*([LU]LOD_(?:FLAG|VALUE)) *:(.*)", header[0]))
    for k in range(1, len(variables)):
        of_column = {key: _keyword_value(line, k, len(measured)) for key, line in keywords.items()}
        labels[k] = _rewrite_variable(table, k, stored, scales, of_column)
    _set_aside_all_but_gases(table)
    table.notes.insert(0, _ICARTT.name)
    return replace(table, named={"time": [0]})


def _icartt_variables(lines: list[list[str]], date: Sequence[str]) -> list[_IcarttVariable]:
    """The time, in seconds from midnight UTC on `date`, and then the measured variables.

    Line 9 names the time. Lines 10 to 12 give the number of variables, their scale factors and
    their marks of a gap. A line for each variable follows, with its name and units.
    """
    count = int(lines[9][0])
    day = dt.date(*map(int, date))
    scales = [float(cell) for cell in " ".join(lines[10]).split()]
    gaps = [float(cell) for cell in " ".join(lines[11]).split()]
    if len(lines) < 14 + count or not len(scales) == len(gaps) == count:
        raise ValueError
    variables = [_IcarttVariable(lines[8][0], f"seconds since {day}", 1.0, np.nan)]
    for line, scale, gap in zip(lines[12:], scales, gaps, strict=False):
        units = line[1] if len(line) > 1 else ""
        variables.append(_IcarttVariable(line[0], units, scale, gap))
    return variables


def _rewrite_variable(
    table: Table, column: int, stored: Floats, scales: list[float], keywords: dict[str, str]
) -> Label:
    """Rewrite one variable's cells as plain readings, non-detects and gaps, and give its label.

    `stored` is (row, column), before the `scales`, with NaN in the gaps.
    """
    label = table.labels[column]
    cells = table.cells[:, column]
    values = stored[:, column]
    below = values == (parse_number(keywords.get("LLOD_FLAG", "")) or -8888)
    over = values == (parse_number(keywords.get("ULOD_FLAG", "")) or -7777)
    if scales[column] != 1:
        cells[:] = (values * scales[column]).astype(StringDType())
    cells[np.isnan(values) | over] = ""
    cells[below] = "ND"
    limit = keywords.get("LLOD_VALUE", "").split((label.units or "(").lower())[0].strip()
    if parse_number(limit) is not None:
        cells[below] = f"<{limit}"
    if limit_columns := table.columns_like(re.escape(limit)):  # a limit for each row
        other = limit_columns[0]
        below &= stored[:, other] > 0
        limits = (stored[below, other] * scales[other]).astype(StringDType())
        cells[below] = np.strings.add("<", limits)
        table.assign([other], "other")
    if not over.any():
        return label
    caution = (
        f"{over.sum()} samples of {label.name} are over its range (ULOD_FLAG) and are left out, "
        "so its mean is too low"
    )
    return replace(label, caution=caution)


def _set_aside_all_but_gases(table: Table) -> None:
    """Where some variables have the units of a gas, the others are no readings and no times."""
    gases = [k for k, label in enumerate(table.labels) if _UNITS_OF_GAS.match(label.units or "")]
    gases = gases or [k for k, label in enumerate(table.labels) if label.units == "%"]
    if not gases:
        return
    for k, label in enumerate(table.labels):
        if k in gases:
            continue
        if label.role in (None, "concentration") and not is_other_unit(label.units or ""):
            table.assign([k], "state")  # it may number sites
        elif label.role in (None, "concentration", "time", "date"):
            table.assign([k], "other")


def _keyword_value(text: str, column: int, count: int) -> str:
    """A keyword gives one value for all the variables, or one for each, perhaps with the time."""
    values = _icartt_fields(text.lower())
    if len(values) == 1:
        return values[0]
    return values[column - 1 - count] if len(values) in (count, count + 1) else ""


def _icartt_fields(line: str) -> list[str]:
    return [cell.strip('" ') for cell in re.split("[,;\t]", line.rstrip(",;\t "))]


# OpenFOAM's probes.

_PROBE = re.compile(r"^# ?Probe (\d+) \((\S+) (\S+) ([^\s)]+)\)", re.MULTILINE)
_PROBE_NUMBERS = re.compile(r"^#[ \t]*(?:Probe|Time)((?:[ \t]+\d+)+)[ \t]*$", re.MULTILINE)
# Old versions write a line for each coordinate.
_OLD_PROBE_HEADER = re.compile(r"\s*#\s+x\s(.*)\n#\s+y\s(.*)\n#\s+z\s(.*)\n#\s+Time")


def _probe_table(text: str) -> Table | None:
    """A time column and a column for each probe, and the probes' positions."""
    old = _OLD_PROBE_HEADER.match(text)
    if not (old or _PROBE.search(text[:4096])):
        return None
    if old:
        columns = zip(*(line.split() for line in old.groups()), strict=False)
        places = {str(k): place for k, place in enumerate(columns)}
    else:
        places = {match[1]: match.groups()[1:] for match in _PROBE.finditer(text)}
    # Probes outside the mesh may have no column.
    listed = _PROBE_NUMBERS.search(text)
    numbers = listed[1].split() if listed else list(places)
    check_shape(text.count("\n"), len(numbers))
    try:
        positions = np.array([places[number] for number in numbers], dtype=np.float64)
    except (KeyError, ValueError) as error:
        raise InputError("its header does not give a position for every probe") from error
    if re.search(r"^[^#\n]*\(", text, re.MULTILINE):
        raise InputError("it probes a vector or tensor field; give the concentration's probe file")
    lines = enumerate(text.split("\n"), start=1)
    rows = ((n, line.split()) for n, line in lines if line.strip() and line.lstrip()[0] != "#")
    table = build_table(itertools.chain([(0, ["time", *numbers])], rows), 0, " ")
    if len(table.labels) != len(numbers) + 1:
        raise InputError(f"its rows have more values than its {len(numbers)} probes")
    warn_if_cut_in_a_number(table, text)
    return replace(table, notes=["OpenFOAM probes"], probes=positions)

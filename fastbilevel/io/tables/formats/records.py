"""The formats that are known by their headings. Add a record here, never a guess elsewhere."""

import re
from dataclasses import replace

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.io.tables.cells import is_reading
from fastbilevel.io.tables.flags import ICOS_FLAGS
from fastbilevel.io.tables.headings.gases import gases_in
from fastbilevel.io.tables.headings.labels import FlagRule, label
from fastbilevel.io.tables.numbers import NumberReader
from fastbilevel.io.tables.table import Table, TableFormat


def _bits(clear: int = 0, raised: int = 0, covers: str = "") -> FlagRule:
    """A sample is good where the bits `clear` are all 0, and the bits `raised` all 1."""

    def meaning(flag: str) -> str | None:
        if not flag.isdecimal():
            return None
        return "kept" if int(flag) & (clear | raised) == raised else "rejected"

    return FlagRule(meaning, covers)


def _icos(table: Table) -> Table | None:
    flags = table.sample(table.columns_like("(.*-)?flag")[0])
    if not all(cell[:1] in ICOS_FLAGS or not cell for cell in flags):
        return None
    if not gases_in(table.labels, table.unused(), known=True):  # radon stands before its scatter
        table.assign([k - 1 for k in table.columns_like("stdev")], "value", -1)
    return table


def _noaa_flag(flag: str) -> str | None:
    """The second character marks air that is not background, which is what a search needs."""
    if len(flag) != 3:  # other laboratories' files in an ObsPack keep their own flags
        return None
    return "kept" if flag[0] == "." else "rejected"


def _noaa(table: Table) -> Table:
    """The values take the name of their gas, where the header or a column gives just one."""
    columns = table.columns_like("parameter(_formula)?")
    gases = {cell for k in columns for cell in table.distinct(k)[0]}
    gases |= set(re.findall(r"(?m)^dataset_parameter *: *(\S+)", "\n".join(table.remarks)))
    for k in table.columns_like("(analysis_)?value") if len(gases) == 1 else ():
        table.labels[k] = replace(table.labels[k], name=min(gases))
    table.remarks[:] = [line.replace("value:units", "units") for line in table.remarks]
    return table


def _licor(table: Table) -> Table:
    """Records start with DATA. A DATAU line may give their units."""
    kinds = np.strings.upper(table.cells[:, 0])
    for row in np.flatnonzero(kinds == "DATAU")[:1]:
        pairs = zip(table.labels, table.cells[row].tolist(), strict=True)
        table.labels[:] = [label(item.text, units) for item, units in pairs]
    table.assign([0], "other")
    return table.rows(kinds == "DATA")


def _picarro(table: Table) -> Table | None:
    """`species` counts which gas was scanned last. A valve is at a fraction while it turns."""
    counts = all(is_reading(table.cells[0, k]) for k in table.columns_like("species"))
    if not (counts and gases_in(table.labels, table.unused(), known=True)):
        return None
    if not (valves := table.columns_like(_PICARRO_VALVES)):
        return table
    turning = (NumberReader(table).plain(valves).values % 1 > 0).any(axis=1)
    return table.rows(np.asarray(~turning), f"the valve {table.listing(valves)} was turning")


def _gcwerks(table: Table) -> Table:
    """A row of gases stands above a row of C, stdev and N. Types other than air are tanks."""
    gases = table.remarks[-1].split()
    if len(gases) != len(table.labels):
        raise InputError(f"its two header rows have {len(gases)} and {len(table.labels)} fields")
    for k, (gas, item) in enumerate(zip(gases, table.labels, strict=True)):
        table.labels[k] = label(gas if item.text == "C" else f"{gas} {item.text}".lstrip("- "))
        if item.text == "C":
            table.assign([k], "value", -1)
    for k in table.columns_like("type"):
        if (air := table.cells[:, k] == "air").any():
            table = table.rows(air, "their type is not air")
    return table


def _campbell(table: Table) -> Table:
    """A field's processing is in a row or in its name. A sample gives way to its own mean."""
    names = {item.name.lower() for item in table.labels}
    for k, item in enumerate(table.labels):
        if not (item.statistic or re.search(r"(?i)_(avg|wvt|std|tot|max|min)\b", item.name)):
            table.labels[k] = replace(item, statistic="unknown")
        if f"{item.name.lower()}_avg" in names:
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
        "diag": _bits(clear=~0b1_1111),  # the LI-7810 and its kin; the lower bits warn of noise
        "diagnosticvalue": _bits(raised=_CHOPPER_TO_SYNC, covers="(?!.*ch4)"),
        "ch4diagnosticvalue": _bits(clear=_LI_7700, covers=".*ch4"),
    },
    closed=True,
    header=r'(?mi)^("?DATAH"? *[\t;,].*)',
    prepare=_licor,
)
_LI_7200_FLAG = _bits(raised=_CHOPPER_TO_SYNC | _HEAD_AND_PRESSURE, covers="(?!.*ch4)")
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
        prepare=_icos,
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
            "value": "(analysis_)?value",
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
        prepare=_noaa,
    ),
    replace(_LI_COR, marks=("datah rssi",), flags={**_LI_COR.flags, "diag": _bits(_LI_7700)}),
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
        prepare=_picarro,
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
        prepare=_gcwerks,
    ),
    TableFormat(
        "Campbell TOA5",
        "the CR300 manual, section 16.5.1.2: a record is stamped at the end of its interval",
        marks=("#toa5.* timestamp", "timestamp record"),
        stamps="end",
        prepare=_campbell,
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

"""Text files of NOAA's Global Monitoring Laboratory: flasks, towers and ObsPack.

Older files name their columns on a "# data_fields:" line, and newer ones on the first line under
the header. Times are UTC. Of a flag's three characters only the first rejects a sample. The second
marks air that is not background, which is just what a search for a source needs.
"""

import datetime as dt
import re
from dataclasses import replace

from fastbilevel.io.tables.formats.declared import (
    HEADER_CHARACTERS,
    columns_of,
    declare,
    in_role,
    table_under,
)
from fastbilevel.io.tables.headings.labels import concentration_units
from fastbilevel.io.tables.table import Table

_OLDER = re.compile(r"(?m)^# ?data_fields *: *(.*)")
_NEWER = re.compile(r"\s*# ?(?:number_of_)?header_lines *:.*\n(?:#.*\n|\n)*([a-z].*)")
# The units of each gas, which the older files leave to their README.
_UNITS = {"co2": "umol/mol", "sf6": "pmol/mol"} | dict.fromkeys(
    ("ch4", "co", "n2o", "h2"), "nmol/mol"
)


def from_text(text: str) -> Table | None:
    heading = _OLDER.search(text, 0, HEADER_CHARACTERS) or _NEWER.match(text, 0, HEADER_CHARACTERS)
    if heading is None:
        return None
    header = dict(
        re.findall(r"(?m)^# ?(value:units|dataset_parameter) *: *(.*\S)", text[: heading.end()])
    )
    table = table_under(text, heading)
    if "value" in (columns := columns_of(table)):
        units, item = header.get("value:units"), table.labels[columns["value"]]
        table.labels[columns["value"]] = replace(
            item,
            name=header.get("dataset_parameter", item.name),
            units=units and (concentration_units(units) or units),
        )
    return _declared(table) if columns.keys() & {"value", "analysis_value"} else table


def from_headings(table: Table) -> Table | None:
    columns = columns_of(table).keys()
    newer = {"site_code", "time_decimal", "value", "qcflag"}
    known = {"analysis_value", "analysis_flag"} <= columns or newer <= columns
    return _declared(table) if known else None


def _declared(table: Table) -> Table:
    roles = in_role(table, "value", "value", "analysis_value")
    gases = in_role(table, "case", "parameter_formula", "parameter")
    named = {cell.lower() for k in gases for cell in table.distinct(k)[0]}
    if len(named) == 1:
        units = _UNITS.get(named.pop())
        roles = {k: replace(item, units=item.units or units) for k, item in roles.items()}
    roles |= gases | in_role(table, "sensor", "site", "site_code", "sample_site_code")
    roles |= in_role(table, "inlet", "intake_height", "intake_ht", "sample_intake_height")
    roles |= in_role(table, "flag", "qcflag", "qc_flag", "flag", "analysis_flag", codes=_flag)
    return declare(replace(table, zone=dt.timedelta(0)), "NOAA GML", roles)


def _flag(flag: str) -> str | None:
    if len(flag) != 3:  # other laboratories' files in an ObsPack keep their own flags
        return None
    return "kept" if flag[0] == "." else "rejected"

"""Atmospheric series from ICOS, as the header of each file defines them.

The header's last line names the columns, times are UTC, and the flags U, O and R mark correct
data, and N, K and H incorrect data (Hazan et al. 2016, doi:10.5194/amt-9-4719-2016).
"""

import datetime as dt
import re
from dataclasses import replace

from fastbilevel.io.tables.flags import ICOS_FLAGS
from fastbilevel.io.tables.formats.declared import (
    HEADER_CHARACTERS,
    added_columns,
    columns_of,
    declare,
    gas_columns,
    in_role,
    table_under,
)
from fastbilevel.io.tables.headings.labels import concentration_units
from fastbilevel.io.tables.table import Table

_HEADING = re.compile(
    r"(?m)^# ?(Site[;,\t]SamplingHeight[;,\t].*|\w+;.*\bDecimalDate;.*\bFlag\b.*)"
)


def from_text(text: str) -> Table | None:
    heading = _HEADING.search(text, 0, HEADER_CHARACTERS)
    if heading is None:
        return None
    stated = re.search(r"(?m)^# ?MEASUREMENT UNIT: *([^;,\t\n]+)", text[: heading.start()])
    units = stated and (concentration_units(stated[1]) or stated[1].strip())
    return replace(table_under(text, heading), title_units=units)


def from_headings(table: Table) -> Table | None:
    columns = columns_of(table)
    flags = [heading for heading in columns if heading.rpartition("-")[2] == "flag"]
    own = {"site", "samplingheight"} <= columns.keys() or columns.keys() & {
        "decimaldate",
        "nbpoints",
    }
    if not (flags and own):
        return None
    if not all(cell[:1] in ICOS_FLAGS or not cell for cell in table.sample(columns[flags[0]])):
        return None
    roles = gas_columns(table)
    if not roles and "stdev" in columns:  # such as radon
        roles = in_role(table, "value", table.labels[columns["stdev"] - 1].text.lower())
    roles |= in_role(table, "sensor", "site") | in_role(table, "inlet", "samplingheight")
    # A flag may be followed by its reasons, as in "K,F".
    roles |= in_role(table, "flag", *flags, codes=lambda flag: ICOS_FLAGS.get(flag[:1] or "U"))
    return declare(replace(table, zone=dt.timedelta(0)), "ICOS", added_columns(table) | roles)

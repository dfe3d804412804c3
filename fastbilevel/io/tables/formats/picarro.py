"""The .dat logs of Picarro's analysers.

Every row holds every gas: `species` only says which was scanned last. A valve's position is a
fraction while it turns. The log states no units; CH4 and CO2 are in ppm.
"""

import re

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.io.tables.cells import is_reading
from fastbilevel.io.tables.formats.declared import (
    added_columns,
    columns_of,
    declare,
    gas_columns,
    in_role,
    table_under,
)
from fastbilevel.io.tables.numbers import NumberReader
from fastbilevel.io.tables.table import Table

_HEADING = re.compile(r"\s*(DATE +TIME +.*)")
_OWN = {"frac_days_since_jan1", "alarm_status", "inst_status", "cavitypressure", "mpvposition"}
_NORMAL = {"0": "kept", "963": "kept"}  # no alarm; and measuring, with the cavity under control


def from_text(text: str) -> Table | None:
    heading = _HEADING.match(text)
    named = set(heading[1].lower().split()) if heading else set()
    return table_under(text, heading) if heading and named & {*_OWN, "species"} else None


def from_headings(table: Table) -> Table | None:
    columns = columns_of(table)
    scanned = {"date", "time", "species"} <= columns.keys() and is_reading(
        table.cells[0, columns["species"]]
    )
    if not (scanned or len(_OWN & columns.keys()) > 1):
        return None
    roles = gas_columns(table, {"ch4": "ppm", "co2": "ppm"})
    if not roles:
        return None
    valves = in_role(table, "inlet", "mpvposition", "solenoid_valves", "valvemask")
    if valves:
        table.require(max(valves))
        turning = (NumberReader(table, None).plain(list(valves)).values % 1 > 0).any(axis=1)
        if turning.all():
            raise InputError(f"its {table.listing(valves)} is never a whole number")
        if turning.any():
            table.notes.append(f"{np.sum(turning)} rows are left out, as a valve was turning")
            table = table.rows(np.asarray(~turning))
    roles |= valves | in_role(table, "flag", "alarm_status", "inst_status", codes=_NORMAL.get)
    return declare(table, "Picarro", added_columns(table) | roles)

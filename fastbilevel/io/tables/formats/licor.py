"""The .data files of LI-COR's gas analysers.

A DATAH line names the columns, a DATAU line may give their units, and each record starts with
DATA. SECONDS is Unix time; DATE and TIME are on the instrument's clock.
"""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.io.tables.formats.declared import (
    HEADER_CHARACTERS,
    added_columns,
    columns_of,
    declare,
    gas_columns,
    in_role,
    table_under,
)
from fastbilevel.io.tables.headings.labels import label
from fastbilevel.io.tables.numbers import NumberReader
from fastbilevel.io.tables.table import Table

_HEADING = re.compile(r'(?mi)^("?DATAH"? *[\t;,].*)')
_TRACE_GAS_FAULTS = ~0b11111  # LI-7810 and its kin; the lower bits only warn of noise
_OPEN_PATH_FAULTS = 32768 | 16384 | 8192 | 32  # LI-7700: not ready, no signal, no lock, calibrating
_IN_ORDER = 0b11110000  # LI-7500 and LI-7200: chopper, detector, phase lock and sync


def from_text(text: str) -> Table | None:
    heading = _HEADING.search(text, 0, HEADER_CHARACTERS)
    return heading and table_under(text, heading)


def from_headings(table: Table) -> Table | None:
    columns = columns_of(table)
    if columns.get("datah") != 0:
        return None
    kinds = np.strings.upper(table.cells[:, 0])
    for row in np.flatnonzero(kinds == "DATAU")[:1]:
        pairs = zip(table.labels, table.cells[row].tolist(), strict=True)
        table = replace(table, labels=[label(item.text, units) for item, units in pairs])
    if not (kinds == "DATA").any():
        raise InputError("it has no rows of readings")
    table = table.rows(kinds == "DATA")
    faults = _OPEN_PATH_FAULTS if "rssi" in columns else _TRACE_GAS_FAULTS
    roles = {k: item for k, item in added_columns(table).items() if k} | gas_columns(table)
    roles |= in_role(table, "flag", "diag", codes=_by_bits(lambda bits: not bits & faults))
    in_order = _by_bits(lambda bits: bits & _IN_ORDER == _IN_ORDER)
    roles |= in_role(table, "flag", "diagnosticvalue", codes=in_order)
    roles |= in_role(table, "state", "remark")  # where a chamber or a place is noted
    if (column := columns.get("ch4diagnosticvalue")) is not None:  # an LI-7700 beside an LI-7500
        bits = np.nan_to_num(NumberReader(table, ".").plain(column).values).astype(np.int64)
        for k, item in enumerate(table.labels):
            if item.name == "CH4":
                table.cells[:, k][bits & _OPEN_PATH_FAULTS != 0] = ""
    return declare(table, "LI-COR", roles)


def _by_bits(is_good: Callable[[int], bool]) -> Callable[[str], str | None]:
    def meaning(flag: str) -> str | None:
        if not flag.isdecimal():
            return None
        return "kept" if is_good(int(flag)) else "rejected"

    return meaning

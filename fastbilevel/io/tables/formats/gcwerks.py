"""Tower records that GCWerks exports: a row of gases above a row of C, stdev and N."""

import re

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.io.tables.formats.declared import declare, in_role, table_under
from fastbilevel.io.tables.table import Table

_HEADINGS = re.compile(r"\s*(?:Created:.*\n)?(?= *- +- ).*\n( *date +time +.*)")


def from_text(text: str) -> Table | None:
    heading = _HEADINGS.match(text)
    if heading is None:
        return None
    gases, kinds = (line.split() for line in heading[0].split("\n")[-2:])
    if len(gases) != len(kinds):
        raise InputError(f"its two header rows have {len(gases)} and {len(kinds)} fields")
    pairs = list(zip(gases, kinds, strict=True))
    names = [gas if kind == "C" else f"{gas} {kind}".removeprefix("- ") for gas, kind in pairs]
    table = table_under(text, heading, names)
    roles = in_role(table, "value", *(gas.lower() for gas, kind in pairs if kind == "C"))
    if "type" in names:  # the other types are tanks of known gas
        air = table.cells[:, names.index("type")] == "air"
        if air.any() and not air.all():
            table.notes.append(f"{np.sum(~air)} rows are left out, as their type is not air")
            table = table.rows(air)
    return declare(table, "GCWerks", roles | in_role(table, "inlet", "port"), clock=[0, 1])

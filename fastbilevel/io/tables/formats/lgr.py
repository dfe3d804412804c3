"""The logs of Los Gatos Research (ABB) analysers.

A line of serial numbers stands above the headings, and the settings are encrypted at the foot.
"[CH4]d_ppm" is the dry mole fraction, and each "_sd" its scatter. MIU_VALVE is the open inlet.
"""

import re

from fastbilevel.io.tables.formats.declared import (
    added_columns,
    declare,
    gas_columns,
    in_role,
    table_under,
)
from fastbilevel.io.tables.table import Table

_GAS = r"\[\w+\](d|_dry)?_pp[mbt]"
_HEADING = re.compile(r'(?m)^([ "]*(?:Sys)?Time"? *[,;\t].*)')
_SERIALS = re.compile(r"\W?(SN|VC):.* BD:")
# Logs that were joined repeat both of these.
_NO_DATA = re.compile(
    r"(?ms)^\W?-----BEGIN PGP MESSAGE.*?(?:^\W?-----END PGP[^\n]*|\Z)|^\W?(?:SN|VC):[^\n]*"
)


def from_text(text: str) -> Table | None:
    heading = _HEADING.search(text, 0, 5000)
    if not (heading and (re.search(_GAS, heading[1]) or _SERIALS.match(text))):
        return None
    text = _NO_DATA.sub(lambda match: "\n" * match[0].count("\n"), text)
    heading = _HEADING.search(text)
    return heading and table_under(text, heading)


def from_headings(table: Table) -> Table | None:
    if not any(item.text[:1] == "[" and re.fullmatch(_GAS, item.text) for item in table.labels):
        return None
    roles = gas_columns(table) | in_role(table, "inlet", "miu_valve", "miu_desc", "miu")
    roles |= in_role(table, "flag", "fit_flag", codes={"3": "kept"}.get)
    return declare(table, "LGR", added_columns(table) | roles)

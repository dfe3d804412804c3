"""What a survey knows of a series from elsewhere: its gas, and its sensors' names."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from fastbilevel.errors import InputError, join_names
from fastbilevel.io.tables.cells import label_text
from fastbilevel.io.tables.headings.gases import formula, gases_in, is_dry, place_words
from fastbilevel.io.tables.headings.labels import Label, words
from fastbilevel.io.tables.layout.contents import companions, could_be_readings
from fastbilevel.io.tables.layout.wide import bare_columns
from fastbilevel.io.tables.table import Table


class Spellings:
    """Known names, found under another case or punctuation, or beside a gas: A1 in "CH4_a-01"."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = [str(name) for name in names]
        keys = [_key(words(label_text(name))) for name in self.names]
        shared = Counter(keys)
        self._exact = set(self.names)
        self._by_key = {k: name for k, name in zip(keys, self.names, strict=True) if shared[k] == 1}

    def find(self, name: str) -> str | None:
        if name in self._exact or not self.names:
            return name if self.names else None
        item = Label(name, label_text(name), None, None, 0)
        return self._by_key.get(_key(item.words)) or self._by_key.get(_key(place_words(item)))

    def respelt(self, names: list[str]) -> list[str]:
        """Each name as it is known, unless two would become one."""
        found = [self.find(name) or name for name in names]
        shared = Counter(found)
        return [new if shared[new] == 1 else old for old, new in zip(names, found, strict=True)]


def of_one_gas(table: Table, gas: str | None) -> Table:
    """Without the rows and columns of other gases. Of one gas's columns, the dry one is kept."""
    wanted = formula(gas)
    if wanted is None:
        return table
    for column in table.with_role("case"):
        cells, which = table.distinct(column)
        if any(found := [formula(cell) for cell in cells]):
            if wanted not in found:
                raise InputError(f"it holds {join_names(cells)}, and no {gas}")
            table = table.rows(np.array([name == wanted for name in found])[which])
            table.assign([column], "other")
    if "concentration" in table.options.headings or table.options.sensor_names is not None:
        return table
    paired = companions(table)
    numeric = [k for k in table.unused() if k not in paired and could_be_readings(table, k)]
    gases = gases_in(table.labels, numeric, known=len(wanted) < 3 or table.format.closed)
    aside = [k for k, name in gases.items() if name != wanted]
    if aside and len(aside) == len(numeric):
        raise InputError(
            f"it holds {table.listing(aside)}, and no {gas}: name its column with "
            f"{table.options.ask('column')}"
        )
    if own := [k for k in bare_columns(table, numeric, gases) if gases.get(k) == wanted]:
        best = min(own, key=lambda k: _preference(table.labels[k]))
        aside += [k for k in own if k != best]
        table.notes.append(f"{gas} is the column {table.labels[best].text}")
        table.assign([best], "value")
    aside += [k for k, (column, _) in paired.items() if column in aside]
    table.assign(aside, "other gas")
    return table


def _preference(item: Label) -> tuple[bool, bool, bool, int]:
    by_volume = (item.units or "").endswith("m3")
    return not is_dry(item), item.statistic == "smp", by_volume, len(item.name)


def _key(parts: list[str]) -> str:
    runs = re.findall(r"\d+|\D+", " ".join(parts))
    return "".join(run.lstrip("0") or "0" for run in runs).replace(" ", "")

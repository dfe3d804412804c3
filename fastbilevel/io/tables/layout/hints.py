"""The layout of a series whose gas and sensors are known from elsewhere."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.io.tables.cells import label_text
from fastbilevel.io.tables.headings.gases import formula, gases_in, is_dry, place_words
from fastbilevel.io.tables.headings.labels import Label, words
from fastbilevel.io.tables.headings.weather import weather_meaning
from fastbilevel.io.tables.layout.contents import could_be_readings
from fastbilevel.io.tables.layout.roles import Layout, companions, find_layout, name_column
from fastbilevel.io.tables.layout.wide import bare_columns, possible_sensors, unlike
from fastbilevel.io.tables.options import Options, option
from fastbilevel.io.tables.table import Table
from fastbilevel.io.tables.times.columns import time_columns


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


def of_one_gas(table: Table, options: Options, gas: str | None) -> Table:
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
            table = table.with_roles([column], "other")
    if options.column is not None or options.sensor_names is not None:
        return table
    paired = companions(table)
    numeric = [
        k for k in range(len(table.labels)) if k not in paired and could_be_readings(table, k)
    ]
    gases = gases_in(table.labels, numeric, known=len(wanted) < 3 or bool(table.declared))
    aside = [k for k, name in gases.items() if name != wanted]
    if aside and len(aside) == len(numeric):
        raise InputError(f"it holds {table.listing(aside)}, and no {gas}")
    own = [k for k in bare_columns(table, numeric, gases) if gases.get(k) == wanted]
    if own:
        best = min(own, key=lambda k: _preference(table.labels[k]))
        aside += [k for k in own if k != best]
        table.notes.append(f"{gas} is the column {table.labels[best].text}")
        table = table.with_roles([best], "value")
    aside += [k for k, (column, _) in paired.items() if column in aside]
    return table.with_roles(aside, "other gas")


def hinted_layout(table: Table, options: Options, known: Spellings) -> tuple[Table, Layout]:
    """As `find_layout`, but a column or a heading with `known` names shows the sensors."""
    times = time_columns(table)
    if options.sensor_column is None and options.sensor_names is None:
        labels = enumerate(table.labels)
        free = (k for k, item in labels if item.role != "other gas" or item.name in known.names)
        headed = [k for k in free if k not in times and known.find(table.labels[k].name)]
        listing = _listing_names(table, options, times, known, guess=not headed)
        if listing is not None:
            table = table.with_roles([listing], table.labels[listing].role or "sensor", -1)
            options = replace(options, sensor_column=table.labels[listing].text or None)
        elif headed and options.column is None:
            table = table.with_roles(headed, "value", 1)
            return table, Layout(True, _beside_known(table, times, headed), None, times)
    plainly = [k for k in table.with_role("value") if table.labels[k].rank == 0]
    if len(plainly) == 1 and options.column is None and options.sensor_names is None:
        names = name_column(table, options, times)
        return table, Layout(names is None, plainly, names, times)
    return table, find_layout(table, options)


def _listing_names(
    table: Table, options: Options, times: list[int], known: Spellings, guess: bool
) -> int | None:
    """The column that holds mostly known names; under an unknown heading only by `guess`."""
    usual = name_column(table, options, times)
    roles = ("sensor", "inlet", "case", None) if guess else ("sensor",)
    columns = [k for k, item in enumerate(table.labels) if k not in times and item.role in roles]
    for column in sorted(columns, key=lambda k: k != usual):
        cells = set(table.sample(column))
        matched = sum(known.find(cell) is not None for cell in cells)
        enough = 1 if column == usual else max(len(cells) / 2, min(len(known.names), 2), 1)
        if matched >= enough:
            return column
    return None


def _beside_known(table: Table, times: list[int], headed: list[int]) -> list[int]:
    """The known sensors' columns, and any others that look like them."""
    weather = (k for k, item in enumerate(table.labels) if weather_meaning(item.text, item.units))
    taken = {*times, *companions(table), *weather} - set(headed)
    columns = possible_sensors(table, [k for k in range(len(table.labels)) if k not in taken])
    if odd := unlike(table, headed, columns):
        warn(
            f"the columns {table.listing(odd)} are left out: they name no known sensor, and are "
            f"unlike the rest; list the sensors with {option('sensor_names')}"
        )
    return sorted({*headed, *columns} - set(odd))


def _preference(item: Label) -> tuple[bool, bool, int]:
    return not is_dry(item), (item.units or "").endswith("m3"), len(item.name)


def _key(parts: list[str]) -> str:
    return "".join(
        part.lstrip("0") or "0" for part in re.findall(r"\d+|\D+", " ".join(parts))
    ).replace(" ", "")

"""The samples of a time series, long or wide, before any averaging."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.times import Times
from fastbilevel.io.tables.clock import read_times, within_window
from fastbilevel.io.tables.coordinates import extent_of_each
from fastbilevel.io.tables.headings.gases import gases_in, is_dry, place_words
from fastbilevel.io.tables.layout.known import Spellings, of_one_gas
from fastbilevel.io.tables.layout.roles import find_layout, picked
from fastbilevel.io.tables.numbers import NumberReader
from fastbilevel.io.tables.opening import TableLike, opened
from fastbilevel.io.tables.places import NamedPlaces, places_of
from fastbilevel.io.tables.samples import checked_samples, units_of_gas
from fastbilevel.io.tables.table import Indices, Table
from fastbilevel.units import conversion

_MOST_WATER = 0.1  # of moist air; more is a fault


@dataclass(frozen=True)
class Series:
    """For each sample its start, its sensor as an index into `names`, and its value in `units`.

    A non-detect has the value 0, and `limits` is NaN where none is stated. `is_net` says that the
    background is already removed. The samples are in the order of the table's rows.

    Where the rows have `positions`, `places` has each sensor at the middle of its range, and
    `moving` flags those that move. A fraction of dry air times its `dry_share` is one of the air.
    """

    names: list[str]
    sensor: Indices
    times: Times
    values: Floats
    undetected: NDArray[np.bool_]
    limits: Floats
    units: str | None
    is_net: bool
    notes: list[str]
    positions: Floats | None = None
    places: NamedPlaces | None = None
    moving: NDArray[np.bool_] | None = None
    dry_share: Floats | None = None

    @property
    def geographic(self) -> bool:
        return self.places is not None and self.places.geographic


def read_series(
    source: TableLike,
    gas: str | None = None,
    known_sensors: Sequence[str] | None = None,
    **options: Any,
) -> Series:
    """Every sample that is not missing or flagged as bad. `options` are those of `read_readings`.

    `gas` picks the column or the rows in a table of several gases. `known_sensors` are names from
    elsewhere, which show where this table has its sensors, and how to spell them.
    """
    known = Spellings(known_sensors or ())
    with opened(source, "readings", options) as table:
        table = of_one_gas(table, gas)
        layout = find_layout(table, known)
        table = table.rows(within_window(table, layout.values, layout.names))
        times = read_times(table, layout.values, layout.names)
        samples = checked_samples(table, layout, is_series=True)
        found = known.respelt(samples.names or [])
        lone = layout.names is None and len(found) == len(known.names) == 1
        if lone and not place_words(table.labels[layout.values[0]]):
            found = known.names
        if twice := [name for name, count in Counter(found).items() if count > 1]:
            raise InputError(f"several columns are called {twice[0]!r}; rename all but one")
        names, index = picked(table, found if table.probes is None else None, len(found))
        names = names or found
        sensor = np.broadcast_to(index[samples.sensor], samples.numbers.values.shape)
        keep = ~np.isnan(samples.numbers.values) & (sensor >= 0) & ~np.isnat(times.values)[:, None]
        if not keep.any():
            raise InputError("every reading is missing")
        dry_share = _dry_share(table, layout.values)
    rows = np.nonzero(keep)[0]
    sensor = sensor[keep]
    positions = places = None
    moving = np.zeros(len(names), bool)
    if samples.track:
        track = samples.track.take(rows)
        positions = track.starts
        places = places_of(track, names, sensor)
        low, high = extent_of_each(positions, sensor, len(names))
        moving = np.asarray((high > low).any(axis=1))
        if len(layout.values) > 1 and not moving.any():  # the station's place, not each sensor's
            positions = places = None
    values, undetected, limits = samples.numbers.at(keep)
    return Series(
        names,
        sensor,
        times.take(rows),
        values,
        undetected,
        limits,
        samples.units,
        samples.is_net,
        table.notes,
        positions,
        places,
        moving,
        None if dry_share is None else dry_share[keep],
    )


def _dry_share(table: Table, columns: list[int]) -> Floats | None:
    """1 less the mole fraction of water, as (row, column); 1 for a column that is not dry."""
    dry = np.array([is_dry(table.labels[k]) for k in columns])
    if not dry.any():
        return None
    gases = gases_in(table.labels, table.unused(), known=True)
    for k in table.named.get("water", [k for k, gas in gases.items() if gas == "h2o"]):
        with suppress(ValueError):  # not a mole fraction
            factor = conversion(units_of_gas(table, k, "water").units[0] or "m", "mol/mol")
            water = factor * NumberReader(table, optional=True).readings([k]).detected()
            if (possible := (water >= 0) & (water < _MOST_WATER)).any():
                table.notes.append(f"the air's water is the column {table.listing([k])}")
                water[~possible] = np.median(water[possible])
                return np.asarray(1 - water[:, None] * dry)
    table.notes.append("no water is given for the dry mole fraction, so masses are 1 to 3% high")
    return None

"""The samples of a time series, long or wide, before any averaging."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.times import Times
from fastbilevel.io.tables.headings.gases import place_words
from fastbilevel.io.tables.layout.hints import Spellings, hinted_layout, of_one_gas
from fastbilevel.io.tables.layout.pooling import check_pooling
from fastbilevel.io.tables.layout.roles import sensor_of_each_row
from fastbilevel.io.tables.opening import TableLike, naming_errors, open_table, warn_of_code_page
from fastbilevel.io.tables.options import Options, option
from fastbilevel.io.tables.places import Places, extent_of_each, position_columns, read_track
from fastbilevel.io.tables.samples import SampleReader
from fastbilevel.io.tables.times.columns import read_times


@dataclass(frozen=True)
class Series:
    """For each sample its time, its sensor as an index into `names`, and its value in `units`.

    A non-detect has the value 0, and `limits` is NaN where none is stated. `is_net` says that the
    background is already removed. The samples are in the order of the table's rows.
    """

    names: list[str]
    sensor: NDArray[np.intp]
    times: Times
    values: Floats
    undetected: NDArray[np.bool_]
    limits: Floats
    units: str | None
    is_net: bool
    notes: list[str]
    positions: Floats | None = None
    places: Places | None = None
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
    chosen, known = Options(**options), Spellings(known_sensors or ())
    with naming_errors(source):
        table = of_one_gas(open_table(source, chosen, "reading|conc"), chosen, gas)
        table, layout = hinted_layout(table, chosen, known)
        times = read_times(table, chosen, layout.times)
        reader = SampleReader(table, chosen, layout.values)
        samples = reader.read()
        used = {*layout.times, *layout.values, *reader.roles}
        track = read_track(table, chosen, {*used, layout.names})
        if track:
            used |= {k for k, i in enumerate(table.labels) if i.name.lower()[:3] in ("lat", "lon")}
            used |= position_columns(table, used).keys()
        if layout.wide or layout.names is None:
            names = [table.labels[column].name for column in layout.values]
            sensor = np.arange(len(names))
            check_pooling(table, chosen, layout, used, samples.values)
            if len(names) == len(known.names) == 1 and not place_words(
                table.labels[layout.values[0]]
            ):
                names = known.names
        else:
            found, sensor = sensor_of_each_row(table, layout.names)
            used.add(layout.names)
            used |= position_columns(table, used).keys()
            check_pooling(table, chosen, layout, used, samples.values, sensor)
            names, sensor = found or [], sensor[:, None]
        warn_of_code_page(source, table, names)
        keep = ~np.isnan(samples.values)
        names, sensor = _wanted(known.respelt(names), sensor, layout.wide, chosen)
        keep &= sensor >= 0
        if not keep.any():
            raise InputError("every reading is missing")
    rows, owner = np.nonzero(keep)[0], np.broadcast_to(sensor, keep.shape)[keep]
    positions, places, moving = None, None, np.zeros(len(names), bool)
    if track:
        positions = track[0][rows]
        low, high = np.full((2, len(names), 3), np.nan)
        low[: owner.max() + 1], high[: owner.max() + 1] = extent_of_each(positions, owner)
        ends = None if track[1] is None else np.full((len(names), 3), np.nan)
        if ends is not None and track[1] is not None:
            ends[owner] = track[1][rows]
        places, moving = Places(names, (low + high) / 2, ends, track[2]), (high > low).any(axis=1)
    return Series(
        names,
        owner,
        times.take(np.nonzero(keep)[0]),
        samples.values[keep],
        samples.undetected[keep],
        samples.limits[keep],
        reader.units,
        "background" in reader.roles.values() or any(table.labels[k].is_net for k in layout.values),
        table.notes,
        positions,
        places,
        moving,
    )


def _wanted(
    names: list[str], sensor: NDArray[np.intp], wide: bool, options: Options
) -> tuple[list[str], NDArray[np.intp]]:
    """Apply `sensor_names` to a long table; the samples of other sensors get the index -1."""
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"several columns are called {twice[0]!r}; rename all but one")
    if wide or options.sensor_names is None:
        return names, sensor
    wanted = {str(name): k for k, name in enumerate(options.sensor_names)}
    if absent := [name for name in wanted if name not in names]:
        raise InputError(f"it has no sensor {absent[0]}, which {option('sensor_names')} asks for")
    return list(wanted), np.array([wanted.get(name, -1) for name in names])[sensor]

"""The samples of a time series, long or wide, before any averaging."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.inputs.times import Times
from fastbilevel.io.tables.opening import TableLike, naming_errors, open_table
from fastbilevel.io.tables.options import Options
from fastbilevel.io.tables.roles import find_layout, sensor_of_each_row
from fastbilevel.io.tables.samples import SampleReader
from fastbilevel.io.tables.times.columns import read_times


@dataclass(frozen=True)
class Series:
    """For each sample its time, its sensor as an index into `names`, and its value in `units`.

    A non-detect has the value 0, and `limits` is NaN where none is stated. `is_net` says that the
    background is already removed.
    """

    names: list[str]
    sensor: NDArray[np.intp]
    times: Times
    values: NDArray[np.float64]
    undetected: NDArray[np.bool_]
    limits: NDArray[np.float64]
    units: str | None
    is_net: bool
    notes: list[str]


def read_series(
    source: TableLike,
    gas: str | None = None,
    known_sensors: Sequence[str] | None = None,
    **options: Any,
) -> Series:
    """Every sample that is not missing or flagged as bad. `options` are those of `read_readings`.

    `gas` picks the column or the rows in a table of several gases. `known_sensors` are names from
    elsewhere, which show where this table has its sensors.
    """
    chosen = Options(**options)
    with naming_errors(source):
        table = open_table(source, chosen)
        layout = find_layout(table, chosen)
        times = read_times(table, chosen, layout.times)
        reader = SampleReader(table, chosen, layout.values)
        each = [reader.read(column) for column in layout.values]
        rows = np.tile(np.arange(len(table.cells)), len(each))
        if layout.wide or layout.names is None:
            names = [table.labels[column].name for column in layout.values]
            sensor = np.repeat(np.arange(len(each)), len(table.cells))
        else:
            found, sensor = sensor_of_each_row(table, layout.names)
            names = found or []
        values = np.concatenate([one.values for one in each])
        keep = ~np.isnan(values)
        if not keep.any():
            raise InputError("every reading is missing")
    return Series(
        names,
        sensor[keep],
        times.take(rows[keep]),
        values[keep],
        np.concatenate([one.undetected for one in each])[keep],
        np.concatenate([one.limits for one in each])[keep],
        reader.units,
        "background" in reader.roles.values() or any(table.labels[k].is_net for k in layout.values),
        table.notes,
    )

"""A pandas DataFrame as a table, read as its CSV would be. pandas is not imported for it."""

import datetime as dt
from typing import Any

import numpy as np
from numpy.dtypes import StringDType

from fastbilevel.io.tables import limits
from fastbilevel.io.tables.cells import guard_decimal_point, only_mark
from fastbilevel.io.tables.formats.building import tidied
from fastbilevel.io.tables.formats.header import SAMPLE_ROWS, headings
from fastbilevel.io.tables.headings.labels import label
from fastbilevel.io.tables.table import NoRowsError, Table, Text


def is_frame(source: object) -> bool:
    return hasattr(source, "iloc") and hasattr(source, "columns")


def frame_table(frame: Any, decimal: str | None) -> Table:
    """The columns, after the index unless that only numbers the rows."""
    if not frame.size:
        raise NoRowsError
    limits.check_shape(*frame.shape)
    levels = (frame.index.get_level_values(k) for k in range(frame.index.nlevels))
    columns = [
        (level.name or ("time" if level.dtype.kind in "Mm" else ""), level.to_series())
        for level in levels
        if (level.name is not None or level.dtype.kind not in "iu")
        and level.name not in frame.columns
    ]
    labels = [label(_heading(name)) for name in (*(name for name, _ in columns), *frame.columns)]
    top = frame.iloc[:SAMPLE_ROWS].select_dtypes(exclude="number").to_numpy().ravel().tolist()
    decimal = decimal or only_mark(cell for cell in top if isinstance(cell, str))
    cells = np.empty((len(frame), len(labels)), dtype=StringDType())
    for k, (_, level) in enumerate(columns):
        cells[:, k] = _text(level, decimal)
    body = cells[:, len(columns) :]
    floats = (frame.dtypes == np.float64).to_numpy() & (decimal != ",")  # all at once, for speed
    numbers = frame.iloc[:, floats].to_numpy(np.float64)
    texts = np.where(np.isnan(numbers), "", numbers.astype(StringDType()))
    for k, text in zip(np.flatnonzero(floats).tolist(), texts.T, strict=True):
        body[:, k] = text
    for k in np.flatnonzero(~floats).tolist():
        body[:, k] = _text(frame.iloc[:, k], decimal)
    widths = np.full(len(frame), len(labels))
    table = Table(
        labels, cells, np.arange(len(frame)), widths, None, ["DataFrame"], decimal=decimal
    )
    return tidied(table.rows((cells != "").any(axis=1)))


def _heading(name: Any) -> str:
    """A heading of several levels, such as ("A", "ppm"), is their words in a row."""
    parts = map(str, name if isinstance(name, tuple) else [name])
    text = " ".join(part.strip() for part in parts if not part.startswith("Unnamed: "))
    return headings([text.strip()])[0]


def _text(column: Any, decimal: str | None) -> Text:
    gaps = column.isna().to_numpy()
    if column.dtype.kind == "M":
        cells = _dates(column)
    elif column.dtype.kind == "m":
        cells = column.dt.total_seconds().to_numpy().astype(StringDType())
    elif isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub" and decimal != ",":
        cells = column.to_numpy().astype(StringDType())
    else:
        texts = [
            guard_decimal_point(str(c)) if isinstance(c, float) else str(c) for c in column.tolist()
        ]
        cells = np.strings.strip(np.array(texts, dtype=StringDType()))
    cells[gaps] = ""
    return cells


def _dates(column: Any) -> Text:
    local = column.dt.tz_localize(None).to_numpy().astype("M8[us]")
    whole = np.array_equal(local, local.astype("M8[s]"), equal_nan=True)
    cells = local.astype("M8[s]" if whole else "M8[us]").astype("S26").astype(StringDType())
    if column.dt.tz is None:
        return cells
    ahead = np.where(
        np.isnat(local),
        0,
        (local - column.dt.tz_convert(None).to_numpy()).astype("m8[m]").view(np.int64),
    )
    minutes, which = np.unique(ahead, return_inverse=True)
    zones = [
        dt.time(tzinfo=dt.timezone(dt.timedelta(minutes=int(m)))).strftime("%z") for m in minutes
    ]
    return np.asarray(np.strings.add(cells, np.array(zones, dtype=StringDType())[which]))

"""Labels along an axis: as sensor names, and as what `select` and `time` pick by."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.times import BadTimeError, Times, parse_moment, parse_times, window_ends
from fastbilevel.io.arrays import conventions
from fastbilevel.io.arrays.plume_options import several
from fastbilevel.io.arrays.variables import Variable

_CLOSE = 1e-6  # relative; lets 0.1 find a label stored as float32


def label_variable(dim: str, beside: Mapping[str, Variable]) -> Variable | None:
    """What labels an axis: its own coordinate, unless sensor names lie along it as well."""
    along = {name: v for name, v in beside.items() if v.dims == (dim,)}
    own = along.pop(dim, None)
    if own is not None and own.textual:
        return own
    naming = [
        v for name, v in along.items() if conventions.names_sensors(name) or v.text("cf_role")
    ]
    # Several readings of one site share its name, and differ in time.
    choices = [v for v in naming if v.textual and _are_distinct(v)]
    if own is None or _only_number_entries(own):
        texts = [v for v in along.values() if v.textual and _are_distinct(v)]
        choices += filter(_are_distinct, naming)
        if len(texts) == 1:
            choices += texts
    return next(filter(None, [*choices, own, *naming]), None)


def _are_distinct(labels: Variable) -> bool:
    return len(set(labels.load())) == labels.shape[0]


def _only_number_entries(labels: Variable) -> bool:
    """Whether the labels merely number the entries, from 0 or from 1."""
    if not labels.numeric or labels.text("units"):
        return False
    return any(np.array_equal(labels.load(), np.arange(labels.shape[0]) + n) for n in (0, 1))


def axis_labels(dim: str, beside: Mapping[str, Variable]) -> NDArray[Any] | None:
    labels = label_variable(dim, beside)
    return None if labels is None else labels.load()


def as_names(labels: NDArray[Any]) -> list[str]:
    """Labels as text: dates as 2016-07-01T00:00:00, and whole numbers with no decimal point."""
    if labels.dtype.kind == "M":
        nearest = (labels + np.timedelta64(500, "us")).astype("datetime64[ms]")
        whole = np.all(nearest == nearest.astype("datetime64[s]"))
        return [str(label) for label in nearest.astype("datetime64[s]" if whole else nearest.dtype)]
    if labels.dtype.kind == "f":
        return [np.format_float_positional(label, trim="-") for label in labels]
    return [str(label) for label in labels]


def find_labels(axis: str, labels: NDArray[Any], wanted: Any, wraps: bool = False) -> list[int]:
    """Where `wanted` lies: one label, several, or a slice of them that includes both ends.

    `wraps` marks longitudes, whose range runs east from its start, across any seam.
    """
    if not isinstance(wanted, slice):
        found = [_index_of(axis, labels, label) for label in several(wanted)]
    elif wanted.step is not None:
        raise InputError(f"a range along {axis} takes no step")
    elif wraps and wanted.start is not None and wanted.stop is not None:
        west = _as_label(axis, labels, wanted.start)
        east = _as_label(axis, labels, wanted.stop)
        found = _indices_eastwards(labels, west, east)
    else:
        found = _indices_between(axis, labels, wanted.start, wanted.stop)
    if not found:
        raise _no_such_label(axis, labels, wanted)
    return found


def _indices_between(axis: str, labels: NDArray[Any], start: Any, stop: Any) -> list[int]:
    """Both ends are included, and a day or a month as a whole."""
    if labels.dtype.kind == "U":  # dates in a calendar that NumPy lacks
        with suppress(BadTimeError):
            times, *others = parse_times(labels)
            labels = times.values if times.dated and not others else labels
    inside = np.ones(len(labels), bool)
    if labels.dtype.kind == "M":
        ends = _window(axis, labels, start, stop)
    else:
        ends = tuple(None if end is None else _as_label(axis, labels, end) for end in (start, stop))
    for end, beyond in zip(ends, (np.greater, np.less), strict=True):
        if end is not None:
            inside &= beyond(labels, end) | _equal(labels, end)
    return [int(index) for index in np.flatnonzero(inside)]


def _window(axis: str, labels: NDArray[Any], start: Any, stop: Any) -> tuple[Any, ...]:
    """The first and the last instant that two labels name, as a table's window would. In UTC."""
    known = labels[~np.isnat(labels)].astype("M8[us]")
    start, stop = (None if end is None else str(end) for end in (start, stop))
    for end in filter(None, (start, stop)):
        try:
            parse_moment(end)
        except BadTimeError:
            raise _no_such_label(axis, labels, end) from None
    return window_ends(start, stop, Times(known, offsets=np.zeros(len(known), "m8[us]")))


def _indices_eastwards(longitudes: NDArray[Any], west: float, east: float) -> list[int]:
    """In the file's order, unless the range joins the file's two ends."""
    slack = 360 * float(np.finfo(np.float32).eps)
    offsets = (longitudes.astype(np.float64) - west + slack) % 360
    width = east - west if east >= west else (east - west) % 360
    inside = np.flatnonzero(offsets <= width + 2 * slack)
    if np.any(np.diff(inside) > 1):
        inside = inside[np.argsort(offsets[inside])]
    return [int(index) for index in inside]


def _index_of(axis: str, labels: NDArray[Any], label: Any) -> int:
    if labels.dtype.kind != "U" and isinstance(label, str) and label in ("first", "last"):
        return int(labels.argmin() if label == "first" else labels.argmax())
    value = _as_label(axis, labels, label)
    matches = np.flatnonzero(_equal(labels, value))
    if not matches.size and isinstance(label, str) and label in ("first", "last"):
        return 0 if label == "first" else len(labels) - 1
    if not matches.size:
        raise _no_such_label(axis, labels, label)
    nearest = np.abs(labels[matches] - value).argmin() if labels.dtype.kind == "f" else 0
    return int(matches[nearest])


def _as_label(axis: str, labels: NDArray[Any], label: Any) -> Any:
    """`label`, which may be text from the command line, as the same kind of thing as `labels`."""
    if labels.dtype.kind == "M":
        return _window(axis, labels, label, None)[0]
    try:
        if labels.dtype.kind == "m":
            return label if isinstance(label, np.timedelta64) else np.timedelta64(int(label), "s")
        return float(label) if labels.dtype.kind in "fiu" else str(label)
    except (TypeError, ValueError):
        raise _no_such_label(axis, labels, label) from None


def _equal(labels: NDArray[Any], value: Any) -> NDArray[np.bool_]:
    if labels.dtype.kind != "f":
        return labels == value
    gaps = np.diff(np.unique(labels))
    return np.abs(labels - value) <= min(_CLOSE * abs(value), gaps.min(initial=np.inf) / 4)


def _no_such_label(axis: str, labels: NDArray[Any], wanted: Any) -> InputError:
    if isinstance(wanted, slice):
        wanted = f"from {wanted.start} to {wanted.stop}"
    return InputError(
        f"there is no {axis} {wanted}: the choices are {join_names(as_names(labels))}"
    )

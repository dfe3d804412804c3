"""Sensor readings with their names."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.sensors import checked_names, checked_positions


class Readings:
    """One concentration per sensor, above the background.

    Parameters
    ----------
    values : sequence of float
        0 is a non-detect and NaN a missing reading.
    sensors : sequence of str, optional
        Names, by which plumes are matched.
    thresholds : sequence of float, optional
        Detection limits in the readings' units; NaN where a sensor has none.
    positions : array of shape (sensor, 3), optional
        Where the sensors stand.
    units : str, optional
        Such as ``"mg/m3"`` or ``"ppm"``.

    Attributes
    ----------
    notes : tuple of str
        What an answer that rests on these readings should say of them.

    Examples
    --------
    >>> Readings([0.8, 0.0], sensors=["A", "B"], thresholds=[0.01, 0.01], units="ppm")
    <Readings: A=0.8, B=0 ppm>
    """

    notes: tuple[str, ...] = ()

    def __init__(
        self,
        values: ArrayLike,
        *,
        sensors: Iterable[object] | None = None,
        thresholds: ArrayLike | None = None,
        positions: ArrayLike | None = None,
        units: str | None = None,
    ) -> None:
        self.values = _vector(values, "readings")
        count = len(self.values)
        self.sensors = None if sensors is None else checked_names(sensors, count, "readings")
        self.thresholds = None if thresholds is None else _vector(thresholds, "thresholds")
        if self.thresholds is not None and len(self.thresholds) != count:
            raise InputError(f"{len(self.thresholds)} thresholds were given for {count} readings")
        self.positions = checked_positions(positions, count)
        self.units = units

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        texts = [f"{value:.4g}" for value in self.values]
        if self.sensors:
            texts = [f"{name}={text}" for name, text in zip(self.sensors, texts, strict=True)]
        units = f" {self.units}" if self.units else ""
        return f"<Readings: {join_names(texts)}{units}>"


#: `Readings`, one number per sensor, or a mapping, Series or DataArray by sensor name.
ReadingsLike: TypeAlias = Readings | ArrayLike | Mapping[Any, float]


def as_readings(readings: Any) -> Readings:
    """Whatever a caller may pass as readings, as `Readings`."""
    if isinstance(readings, Readings):
        return readings
    if isinstance(readings, str) or hasattr(readings, "__fspath__"):
        raise InputError(f"readings is a path: read it with read_readings({str(readings)!r})")
    if hasattr(readings, "dims") and getattr(readings, "ndim", 0) == 1:  # a DataArray
        labels = readings.indexes.get(readings.dims[0])
        return Readings(readings.values, sensors=labels, units=readings.attrs.get("units"))
    numbered_series = type(getattr(readings, "index", None)).__name__ == "RangeIndex"
    if hasattr(readings, "items") and not numbered_series:
        pairs = list(readings.items())
        return Readings([value for _, value in pairs], sensors=[name for name, _ in pairs])
    return Readings(readings)


def _vector(values: ArrayLike, what: str) -> NDArray[np.float64]:
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be real numbers: {error}") from error
    if array.ndim != 1 or array.size == 0:
        raise InputError(f"{what} must be one number per sensor, not shape {array.shape}")
    if isinstance(values, np.ma.MaskedArray):
        array[values.mask] = np.nan
    return array

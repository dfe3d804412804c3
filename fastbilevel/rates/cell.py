"""The follower's problem in one cell, and the checks on a matrix that a user gives."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.readings import as_readings
from fastbilevel.problem.pose import (
    WEIGHTS,
    check_weight,
    sensor_thresholds,
    stated_thresholds,
    usable_readings,
)
from fastbilevel_kernels.status import FILL_VALUE

_UNDERSHOOT = 1e-3
_MOST_FOR_A_HESSIAN = 5000  # 200 MB


class Cell(NamedTuple):
    """Plume values of shape (sensor, rate), none negative, with the readings they must explain.

    `thresholds` is 1 for the weights that take none.
    """

    plume_values: Floats
    observed: Floats
    thresholds: Floats
    weight: str

    @classmethod
    def of(cls, plume_values: Any, observed: Floats, thresholds: Floats, weight: str) -> "Cell":
        """From a grid's values, of which the negative ones count as 0."""
        return cls(np.maximum(plume_values, 0.0, dtype=np.float64), observed, thresholds, weight)

    @property
    def weight_code(self) -> int:
        return WEIGHTS.index(self.weight)


def checked_cell(
    matrix: Any, readings: Any, weight: str, threshold: Any
) -> tuple[Cell, NDArray[np.bool_]]:
    """The cell, and which of the matrix's rows it keeps."""
    check_weight(weight)
    values = _numbers(matrix, "A")
    readings = as_readings(readings)
    if values.ndim not in (1, 2) or values.size == 0 or len(values) != len(readings):
        raise InputError(
            f"A needs a row for each of the {len(readings)} readings and a column for each rate, "
            f"not the shape {values.shape}"
        )
    names = readings.sensors or tuple(str(row) for row in range(len(readings)))
    used, observed = usable_readings(readings.values, names)
    thresholds = sensor_thresholds(
        stated_thresholds(threshold, readings, names)[used], observed, weight
    )
    values = values.reshape(len(readings), -1)[used]
    unusable = (~np.isfinite(values) | (values == FILL_VALUE)).any(axis=1)
    if unusable.any():
        sensors = join_names(names[row] for row in np.flatnonzero(used)[unusable])
        raise InputError(f"A holds a missing or infinite value for sensor {sensors}")
    if values.min() < -_UNDERSHOOT * values.max():
        warn(f"A holds values down to {values.min():g}; negative values count as 0")
    return Cell(np.where(values > 0, values, 0.0), observed, thresholds, weight), used


def checked_rates(rates: Any, cell: Cell) -> Floats:
    values = np.atleast_1d(_numbers(rates, "rates"))
    count = cell.plume_values.shape[1]
    if count > _MOST_FOR_A_HESSIAN:
        raise InputError(
            f"A has {count} columns, and a Hessian is built for at most {_MOST_FOR_A_HESSIAN} rates"
        )
    if values.shape != (count,):
        raise InputError(
            f"rates needs one value per column of A, {count}, not shape {values.shape}"
        )
    if not ((values >= 0) & (values < np.inf)).all():
        raise InputError(f"rates must be finite and 0 or more, not {join_names(values)}")
    return values


def _numbers(values: Any, name: str) -> Floats:
    try:
        array = np.asanyarray(values)
        if array.dtype.kind not in "fiubO":
            raise TypeError(f"its type is {array.dtype}")
        return np.asarray(np.ma.filled(array.astype(np.float64), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from error

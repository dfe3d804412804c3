"""The follower's answer in every cell."""

import enum
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import join_names
from fastbilevel_kernels import status


class Status(enum.IntEnum):
    """What became of a cell. The numbers are stored in map files and never change."""

    #: The rate and the misfit are the global minimum; with components, the best one found.
    SOLVED = status.SOLVED
    #: A plume is NaN, masked or a fill value here. The rate and the misfit are NaN.
    SOLID = status.SOLID
    #: No sensor sees the cell. The rate is 0.
    UNSEEN = status.UNSEEN
    #: With the linear weight, a sensor that detects gas does not see the cell. The misfit is inf.
    UNEXPLAINED = status.UNEXPLAINED
    #: The best rate is too large for float64 and is inf. The misfit is right.
    OVERFLOW = status.OVERFLOW
    #: Left out by `mask`, `ground` or `bounds`. The rate and the misfit are NaN.
    EXCLUDED = status.EXCLUDED


@dataclass(frozen=True, eq=False, repr=False)
class Maps:
    """The best rate and its misfit in every cell.

    The arrays are NumPy's, or Dask's if the plumes are.

    Attributes
    ----------
    rate, misfit : float64 arrays of the grid's shape
        With components, `rate` is the sum of `rates`.
    status : uint8 array of the grid's shape
        Values of `fastbilevel.Status`.
    rates : float64 array of shape (component, *grid)
        Without components its first axis has length 1.
    rate_units : str or None
        None if rates are in reading units over plume units.
    sensors, weight, threshold
        The sensors in use and the settings in force.
    """

    rate: Any
    misfit: Any
    status: Any
    rates: Any
    rate_units: str | None
    sensors: tuple[str, ...]
    weight: str
    threshold: float | NDArray[np.float64] | None

    def __repr__(self) -> str:
        return (
            f"<Maps: rate, misfit and status on {self.rate.shape}, {self.weight} weight, "
            f"sensors {join_names(self.sensors)}>"
        )

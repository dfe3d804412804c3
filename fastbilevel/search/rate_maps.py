"""The follower's answer in every cell."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import join_names
from fastbilevel.inputs.grid import Grid
from fastbilevel.search.formatting import labelled
from fastbilevel_kernels import status

if TYPE_CHECKING:
    import xarray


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
    """The best rate and its misfit in every cell, from `solve_follower`.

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
    _grid: Grid = field(kw_only=True)
    _components: tuple[str, ...] | None = field(kw_only=True)

    def to_xarray(self) -> "xarray.Dataset":
        """The maps with the grid's coordinates, named as in a file of maps.

        The rates of components are ``rate_0``, ``rate_1`` and so on. Dask arrays stay lazy. This
        needs the ``io`` extra.
        """
        described = map_attributes(self.rate_units, self._components)
        arrays = (self.rate, self.misfit, self.status, *self.rates)
        fields = {name: (a, described[name]) for name, a in zip(described, arrays, strict=False)}
        settings = {
            "weight": self.weight,
            "threshold": self.threshold,
            "sensors": list(self.sensors),
        }
        return labelled(self._grid, fields, settings)

    def __repr__(self) -> str:
        return (
            f"<Maps: rate, misfit and status on {self.rate.shape}, {self.weight} weight, "
            f"sensors {join_names(self.sensors)}>"
        )


def map_attributes(
    rate_units: str | None, components: Sequence[str] | None
) -> dict[str, dict[str, Any]]:
    """The name of each map, with its CF attributes."""
    attributes: dict[str, dict[str, Any]] = {
        "rate": {"long_name": "best release rate", "units": rate_units},
        "misfit": {"long_name": "misfit at the best rate"},
        "status": {
            "long_name": "what became of the cell",
            "flag_values": np.array(list(Status), np.uint8),
            "flag_meanings": " ".join(member.name.lower() for member in Status),
        },
    }
    for k, name in enumerate(components or ()):
        attributes[f"rate_{k}"] = {"long_name": f"best rate of {name}", "units": rate_units}
    return attributes

"""What `TransportOperator.forecast` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.grid import Grid

_MOST_PRINTED = 20


@dataclass(frozen=True, eq=False, repr=False)
class Cloud:
    """Where the gas goes. No value is negative, and solid cells are NaN.

    Attributes
    ----------
    times : ndarray
        As they were given. A steady source's own cloud has the one time ``inf``.
    concentration : ndarray of shape (time, *grid)
        In single precision, in `concentration_units`.
    dose : ndarray of the grid's shape, or None
        The concentration's integral over time, in `dose_units`. For a release that ends it is that
        of the whole passage, and for a steady source that up to the last time. A steady source's
        own cloud has none.
    concentration_units, dose_units : str or None
        Such as ``"g/m3"`` and ``"g s/m3"``. None if the rates had no units.
    places : ndarray of shape (source, 3)
    grid
        The wind's grid.
    notes : tuple of str
        Reasons for care.
    """

    times: NDArray[Any]
    concentration: NDArray[np.float32]
    dose: Floats | None
    concentration_units: str | None
    dose_units: str | None
    places: Floats
    grid: Grid
    notes: tuple[str, ...]
    # What files and pictures need; not public. `seconds` are the times on the release's clock,
    # which starts at `epoch` if it has dates. `floors` are the cells on the ground or a roof.
    seconds: Floats = field(kw_only=True)
    epoch: str | None = field(kw_only=True)
    floors: NDArray[np.integer] = field(kw_only=True)

    def __repr__(self) -> str:
        rows = [("time", _headed("greatest concentration", self.concentration_units), "at")]
        step = -(-len(self.times) // _MOST_PRINTED)
        worst = int(np.argmax([np.nanmax(values) for values in self.concentration]))
        for k in sorted({*range(0, len(self.times), step), worst}):
            rows.append((time_text(self.times[k]), *self._peak(self.concentration[k])))
        if self.dose is not None:
            rows += [("", "", ""), ("", _headed("greatest dose", self.dose_units), "")]
            rows.append(("", *self._peak(self.dose)))
        first, second = (max(len(row[k]) for row in rows) for k in range(2))
        lines = [f"{a:<{first}}  {b:>{second}}  {c}".rstrip() for a, b, c in rows]
        return "\n".join([*lines, *(f"\nnote: {note}" for note in self.notes)])

    def _peak(self, values: NDArray[Any]) -> tuple[str, str]:
        index = np.unravel_index(np.nanargmax(values), values.shape)
        if not values[index] > 0:
            return "0", ""
        place = self.grid.location([int(k) for k in index])
        return f"{values[index]:.3g}", ", ".join(f"{name} = {at:.4g}" for name, at in place.items())


def _headed(name: str, units: str | None) -> str:
    return f"{name} ({units})" if units else name


def time_text(time: Any) -> str:
    if not isinstance(time, float | int | np.floating | np.integer) or isinstance(
        time, np.timedelta64
    ):
        return str(time).removesuffix(".000000")
    return "steady" if np.isinf(time) else f"{time:.10g} s"

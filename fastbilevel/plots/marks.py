"""The points on a map: sensors, the estimate, candidate places and the true source."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.arrays import Floats
from fastbilevel.plots.pixel_axes import PixelAxis
from fastbilevel.search.reconstruction import Reconstruction


@dataclass(frozen=True, eq=False)
class Marks:
    """Each method gives positions along one pixel axis, NaN where they are not known."""

    best: Reconstruction
    places: Sequence[tuple[int, ...]]
    truth: Mapping[str, Any]

    def estimate(self, pixel_axis: PixelAxis) -> Floats:
        return np.array([pixel_axis.of_cell(self.best.index)])

    def candidates(self, pixel_axis: PixelAxis) -> Floats:
        return np.array([pixel_axis.of_cell(index) for index in self.places])

    def sensors(self, pixel_axis: PixelAxis) -> Floats:
        positions, role = self.best.problem.positions, pixel_axis.coordinate.role
        if positions is None or role is None:
            return np.full(len(self.best.sensors), np.nan)
        return pixel_axis.placed(positions[:, "xyz".index(role)])

    def source(self, pixel_axis: PixelAxis) -> Floats:
        by_role = self.truth.get(pixel_axis.coordinate.role or pixel_axis.name, np.nan)
        return pixel_axis.placed([self.truth.get(pixel_axis.name, by_role)])


def checked_source(source: Any, best: Reconstruction) -> dict[str, float]:
    """The true position by coordinate name or role; other entries, such as a rate, are ignored."""
    if source is None:
        return {}
    coordinates = best.problem.plumes.grid.coordinates
    numeric = {name: c for name, c in coordinates.items() if c.values.dtype.kind in "fiu"}
    known = {*numeric, *(c.role for c in numeric.values() if c.role)}
    try:
        found = {name: float(value) for name, value in dict(source).items() if name in known}
    except (TypeError, ValueError):
        found = {}
    if not found:
        raise InputError(
            "source must map coordinates to numbers, as best.location does; "
            f"the plumes' coordinates are: {join_names(numeric) or 'none'}"
        )
    return found

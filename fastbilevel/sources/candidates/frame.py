"""The ground on which sources are placed, as much of it as a result keeps."""

from dataclasses import dataclass

import numpy as np

from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.cell_geometry import CellGeometry
from fastbilevel.inputs.earth import Origin, nearest_turn, parallel_scale


@dataclass(frozen=True)
class Plan:
    """How the plan's two coordinates are named, how long their units are, and where they lie.

    `origin` places a survey's metres on the Earth; a `geographic` plan is in degrees itself.
    """

    names: tuple[str, str] = ("x", "y")
    metres: tuple[float, float] = (1.0, 1.0)
    geographic: bool = False
    origin: Origin | None = None
    measured: bool = True  # false where indices stand in for coordinates

    @classmethod
    def of(cls, geometry: CellGeometry, origin: Origin | None = None) -> "Plan":
        east, north = geometry.scales(np.zeros(2)).tolist()
        measured = bool(geometry.grid.name_of("x"))
        return cls(geometry.names, (east, north), geometry.in_degrees, origin, measured)

    def scales(self, place: Floats) -> Floats:
        """Metres per unit of x and of y, near `place`."""
        squeeze = float(parallel_scale(place[1])) if self.geographic else 1.0
        return np.array([self.metres[0] * squeeze, self.metres[1]])

    def offsets(self, points: Floats, place: Floats) -> Floats:
        """Metres east and north of `place`."""
        steps = points[..., :2] - place[:2]
        if self.geographic:
            steps[..., 0] = nearest_turn(steps[..., 0], 0.0)
        return steps * self.scales(place)

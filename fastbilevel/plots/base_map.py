"""The map under every picture: its axes and frame, buildings, sensors and their names."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import ListedColormap, to_rgba
from matplotlib.patches import Patch
from numpy.typing import ArrayLike, NDArray
from scipy.ndimage import find_objects

from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.earth import parallel_scale
from fastbilevel.inputs.grid import Coordinate, is_longitude
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.plots import style
from fastbilevel.plots.buildings import buildings_in_plan
from fastbilevel.plots.name_placing import write_names
from fastbilevel.plots.projection import PixelAxis, Projection

Flags = NDArray[np.bool_]
Legend = dict[str, Any]  # the handle of each label

# Beyond these heights over width, a plan is stretched to be legible.
TRUE_TO_SCALE = (0.1, 4.0)


class BaseMap:
    """Labelled axes, to which a picture adds its layers. Each layer enters itself in `legend`.

    Images have the shape of `view.blank()`. Places are rows of x, y and perhaps z.
    """

    def __init__(self, ax: Axes, view: Projection, labelled: bool = True) -> None:
        self.ax = ax
        self.view = view
        self.legend: Legend = {}
        self._names: list[str] = []
        self._named_places = np.zeros((0, 2))
        for axis, pixel_axis in ((ax.xaxis, view.across), (ax.yaxis, view.up)):
            if labelled and pixel_axis is not None:
                label_axis(axis, pixel_axis)
            else:
                axis.set_ticks([])

    @classmethod
    def of_plumes(cls, ax: Axes, plumes: Plumes, row: int = 0) -> "BaseMap":
        """A grid from above, with the buildings that the plume `row` shows."""
        base = cls(ax, Projection.from_above(plumes))
        base.buildings(buildings_in_plan(plumes, row, base.view))
        return base

    @classmethod
    def of_open_ground(
        cls, ax: Axes, corners: Floats, names: Sequence[str] = "xy", units: str | None = "m"
    ) -> "BaseMap":
        """A map with no grid. The two rows of `corners` hold the least and greatest x and y."""
        across, up = (
            PixelAxis(name, Coordinate(ends, role, units), ends)
            for name, role, ends in zip(names, "xy", np.transpose(corners)[:2], strict=True)
        )
        return cls(ax, Projection(across, up))

    def placed(self, places: ArrayLike) -> Floats:
        """Places (..., 2 or 3) as points (..., 2) of the map; NaN on axes that count cells."""
        places = np.asarray(places, np.float64)
        points = np.full((*places.shape[:-1], 2), 0.5)
        for k, pixel_axis in enumerate((self.view.across, self.view.up)):
            if pixel_axis is not None:
                role = pixel_axis.coordinate.role
                known = places[..., "xyz".index(role)] if role else np.nan
                points[..., k] = pixel_axis.placed(known)
        return points

    def image(self, values: Floats, **look: Any) -> QuadMesh:
        """NaN is left blank. `look` is that of `pcolormesh`."""
        return self.ax.pcolormesh(*self.view.edges, values, rasterized=True, **look)

    def buildings(self, solid: Flags, drawn: Flags | None = None, opacity: float = 0.75) -> None:
        """Where an image is `drawn`, it shows through a building of this `opacity`."""
        drawn = np.zeros_like(solid) if drawn is None else drawn
        solid = solid & ~(drawn & solid.all())  # terrain under the whole plan says nothing
        if not solid.any():
            return
        rows, columns = find_objects(solid.view(np.int8))[0]
        x = self.view.edges[0][columns.start : columns.stop + 1]
        y = self.view.edges[1][rows.start : rows.stop + 1]
        greys = ListedColormap([to_rgba(style.BUILDING, alpha) for alpha in (1.0, opacity)])
        shade = np.where(solid, drawn, np.nan)[rows, columns]
        self.ax.pcolormesh(x, y, shade, cmap=greys, vmin=0, vmax=1, rasterized=True)
        self.outline(solid, label="buildings", color=style.WALL, lw=0.7, zorder=2)
        self.legend["building"] = Patch(fc=style.BUILDING, ec=style.WALL, lw=0.7)

    def outline(self, inside: Flags, entry: str | None = None, **look: Any) -> None:
        """One broken line along the pixels' edges, so that a halo can go round all of it."""
        if not inside.any():
            return
        runs = outline_of(*self.view.edges, inside)
        points = np.pad(runs, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
        look = {"zorder": 3, "solid_capstyle": "projecting", **look}
        (line,) = self.ax.plot(*points.T, scalex=False, scaley=False, **look)
        if entry is not None:
            self.legend[entry] = Patch(fc="none", ec=line.get_color(), lw=line.get_linewidth())

    def marks(
        self, points: Floats, label: str | None, names: Sequence[str] = (), **look: Any
    ) -> None:
        """Marks at `points` of the map. Their `names` wait for `write_names`."""
        points = np.reshape(points, (-1, 2))
        if not np.isfinite(points).all(axis=1).any():
            return
        look = {"ls": "", "zorder": 5, "in_layout": False, **look}
        (line,) = self.ax.plot(*points.T, label=label, scalex=False, scaley=False, **look)
        if label:
            self.legend[label] = line
        self._keep_names(names, points)

    def sensors(
        self, points: Floats, names: Sequence[str], detects: Flags, ends: Floats | None = None
    ) -> None:
        """Those that do not detect are hollow. A beam runs from its point to its end."""
        if ends is not None and not np.array_equal(points, ends):
            beams = np.stack([points, ends]).transpose(2, 0, 1)
            self.ax.plot(*beams, color=style.GUIDE, lw=0.6, zorder=1, scalex=False, scaley=False)
            # Beams often share their instrument's end, so each is marked at its other one.
            if len(np.unique(points, axis=0)) < len(np.unique(ends, axis=0)):
                points = ends
        looks = style.sensor_marks(len(points))
        for (label, look), chosen in zip(looks.items(), (detects, ~detects), strict=True):
            self.marks(points[chosen], label, **look)
        self._keep_names(names, points)

    def frame(self, *shown: Floats | Flags, margin: float = 0.03, fill: bool = False) -> None:
        """Show some points of the map and some flagged pixels, or else the whole grid, to scale.

        With `fill` the axes keep their shape, and show more along one side.
        """
        points = np.vstack([np.zeros((0, 2)), *map(self._points_to_frame, shown)])
        points = points[np.isfinite(points).all(axis=1)]
        if not len(points):
            points = np.column_stack([edges[[0, -1]] for edges in self.view.edges])
        low = points.min(axis=0)
        high = points.max(axis=0)
        stretch = np.array([1, stretch_of(self.view, (low[1] + high[1]) / 2)])
        room = margin * (((high - low) * stretch).max() or 1 / max(margin, 0.1)) / stretch
        if self.view.up is None:
            room[1] = 0
        low -= room
        high += room
        if fill:
            self.ax.ignore_existing_data_limits = True
            self.ax.update_datalim([low, high])
            self.ax.margins(0)
            self.ax.use_sticky_edges = False
            self.ax.autoscale()
            self.ax.set_aspect(stretch[1], adjustable="datalim")
            return
        self.ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        width, height = (high - low) * stretch
        if self.view.up is not None and TRUE_TO_SCALE[0] < height / width < TRUE_TO_SCALE[1]:
            self.ax.set_aspect(stretch[1])

    def write_names(self) -> None:
        """Call this last, once the axes have their final size."""
        write_names(self.ax, self._names, self._named_places)

    def _keep_names(self, names: Sequence[str], points: Floats) -> None:
        if len(names):
            self._names += names
            self._named_places = np.vstack([self._named_places, points])

    def _points_to_frame(self, shown: NDArray[Any]) -> Floats:
        """Points as they are, and for flagged pixels two corners of the box round them."""
        if shown.dtype != bool:
            return shown.reshape(-1, 2)
        if not shown.any():
            return np.zeros((0, 2))
        rows, columns = find_objects(shown.view(np.int8))[0]
        x, y = self.view.edges
        return np.column_stack([x[[columns.start, columns.stop]], y[[rows.start, rows.stop]]])


def stretch_of(view: Projection, middle: float) -> float:
    """The length of one unit upwards at `middle`, in units across: longitudes are the shorter."""
    if view.is_plan and is_longitude(view.across.name, view.across.coordinate):
        return 1 / max(float(parallel_scale(middle)), 0.1)
    return 1.0


def outline_of(across: Floats, up: Floats, inside: Flags) -> Floats:
    """The pixel edges round `inside`, joined into straight runs, as an array (run, 2, 2)."""
    runs = []
    for flags, along, at, order in ((inside, across, up, 1), (inside.T, up, across, -1)):
        border = np.diff(np.pad(flags, 1), axis=0)
        lines, ends = np.nonzero(np.diff(border, axis=1))
        runs.append(np.column_stack([along[ends], at[lines]])[:, ::order].reshape(-1, 2, 2))
    return np.concatenate(runs)


def label_axis(axis: Any, pixel_axis: PixelAxis) -> None:
    axis.set_label_text(
        style.with_units(pixel_axis.name, pixel_axis.coordinate.units), **style.PLAIN
    )
    axis.axes.ticklabel_format(axis=axis.axis_name, useOffset=False, scilimits=(-4, 8))
    if np.abs(pixel_axis.edges).max() >= 1e5:  # map coordinates need room
        axis.get_major_locator().set_params(nbins=5)
    if pixel_axis.is_index:
        axis.get_major_locator().set_params(integer=True)

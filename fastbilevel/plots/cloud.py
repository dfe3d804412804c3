"""A forecast seen from above: the dose on the ground and the roofs, and the cloud as it passes."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray

from fastbilevel.dispersion.flow.transient.cloud import Cloud, time_label
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.plots import style
from fastbilevel.plots.base_map import BaseMap
from fastbilevel.plots.buildings import buildings_in_plan
from fastbilevel.plots.projection import Projection

_COLOURS = matplotlib.colormaps["YlOrRd"].with_extremes(under="white")
_CONTOUR = "#0b3c8c"
_RANGE = 1e-4  # of the greatest value: the least that gets a colour
_BUILDING_OPACITY = 0.25
_MOST_TIMES = 4
_WIDTH = 9.0  # inches


class _CloudMaps:
    """Draws a cloud's fields in the cells that rest on something solid; with none, in all."""

    def __init__(self, cloud: Cloud) -> None:
        grid = cloud.grid
        self._cells = Plumes(cloud.concentration[:1], grid=grid)
        self.view = Projection.from_above(self._cells)
        self._solid = buildings_in_plan(self._cells, 0, self.view)
        on_floors = self.view.is_plan and len(cloud.floors) > 0
        self._shown = np.full(grid.shape, not on_floors)
        self._shown.flat[cloud.floors] = True
        self.where = "on the ground and roofs" if on_floors else "at its greatest"

    def image(self, values: NDArray[Any]) -> Floats:
        return self.view.greatest(self._cells, np.where(self._shown, values, np.nan))

    def draw(self, base: BaseMap, image: Floats, norm: LogNorm) -> QuadMesh:
        mesh = base.image(image, cmap=_COLOURS, norm=norm)
        base.buildings(self._solid, ~np.isnan(image), _BUILDING_OPACITY)
        base.frame(margin=0)
        return mesh


def draw_cloud(cloud: Cloud, level: float | None) -> Figure:
    maps = _CloudMaps(cloud)
    view = maps.view
    count = 0 if cloud.dose is None else min(len(cloud.times), _MOST_TIMES)
    aspect = 0 if view.up is None else np.ptp(view.up.edges) / np.ptp(view.across.edges)
    height = 0.8 * _WIDTH * np.clip(aspect, 0.25, 1.0)
    heights = [height + 1.2]
    if count:
        heights.append(height / max(count, 3) + 0.7)
    figure = Figure(figsize=(_WIDTH, sum(heights)), layout="constrained")
    rows = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    _draw_dose(rows[0].subplots(), cloud, maps, level)
    if count:
        _draw_times(rows[1].subplots(1, count, squeeze=False)[0], cloud, maps)
    style.finish(figure)
    return figure


def _colour_scale(images: list[Floats], level: float | None = None) -> LogNorm:
    greatest = max(float(np.nanmax(image)) for image in images) or 1.0
    return LogNorm(min(_RANGE * greatest, (level or np.inf) / 10), greatest)


def _draw_dose(ax: Axes, cloud: Cloud, maps: _CloudMaps, level: float | None) -> None:
    if cloud.dose is None:
        name = "steady concentration"
        units = cloud.concentration_units
        image = maps.image(cloud.concentration[0])
    else:
        name = "dose"
        units = cloud.dose_units
        image = maps.image(cloud.dose)
    base = BaseMap(ax, maps.view)
    mesh = maps.draw(base, image, _colour_scale([image], level))
    bar = ax.figure.colorbar(mesh, ax=ax, extend="min", shrink=0.8)
    bar.set_label(style.with_units(name, units), **style.PLAIN)
    title = f"{name.capitalize()} {maps.where}"
    base.marks(base.placed(_source_places(cloud)), "source", **style.ESTIMATE)
    if level is not None:
        inside = image >= level
        amount = f"{level:g} {units or ''}".strip()
        base.outline(inside, f"{amount} or more{_area_text(base, inside)}", color=_CONTOUR, lw=1.6)
        bar.ax.axhline(level, color=_CONTOUR, lw=1.6)
        if not inside.any():
            title += f": nowhere {amount}"
    ax.set_title(title, loc="left")
    style.add_legend_below(ax.figure, base.legend, 3)


def _source_places(cloud: Cloud) -> Floats:
    """The sources' places with the vertical last. A mesh keeps its names, whichever points up."""
    if cloud.grid.mesh is None:
        return cloud.places
    return cloud.places[:, ["xyz".index(str(cloud.grid.name_of(role))) for role in "xyz"]]


def _area_text(base: BaseMap, inside: NDArray[np.bool_]) -> str:
    if base.view.up is None:
        return ""
    across, up = map(np.diff, base.view.edges)
    area = float(f"{up @ inside @ across:.3g}")
    is_cut = inside[[0, -1]].any() or inside[:, [0, -1]].any()
    return f": {area:,.10g} m2" + (", up to the grid's edge" if is_cut else "")


def _draw_times(axes: NDArray[Any], cloud: Cloud, maps: _CloudMaps) -> None:
    """Evenly chosen among the times at which the cloud is bright enough to show."""
    peaks = np.array([np.nanmax(values) for values in cloud.concentration])
    bright = np.flatnonzero(peaks >= 10 * _RANGE * peaks.max())
    if len(bright) < len(axes):
        bright = np.arange(len(peaks))
    chosen = bright[np.linspace(0, len(bright) - 1, len(axes)).round().astype(int)]
    images = [maps.image(cloud.concentration[k]) for k in chosen]
    norm = _colour_scale(images)
    for ax, k, image in zip(axes, chosen, images, strict=True):
        mesh = maps.draw(BaseMap(ax, maps.view, labelled=False), image, norm)
        ax.set_title(time_label(cloud.times[k]))
    bar = axes[0].figure.colorbar(mesh, ax=list(axes), extend="min", aspect=10)
    bar.set_label(style.printable(cloud.concentration_units or "concentration"), **style.PLAIN)

"""A plan or side view, drawn on axes."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, to_rgba
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray
from scipy.ndimage import find_objects

from fastbilevel.inputs.arrays import Floats
from fastbilevel.plots import style
from fastbilevel.plots.frames import Range, shape_of, stretch_of
from fastbilevel.plots.marks import Marks
from fastbilevel.plots.pixel_axes import PixelAxis
from fastbilevel.plots.views import View
from fastbilevel.search.reconstruction import Reconstruction

Legend = dict[str, Any]

_DECADES = 3
_CLOSE_UP = 0.36  # of the plan's width and height
# Outside these heights over width, a view is stretched to be legible.
_TRUE_TO_SCALE = {"plan": (0.1, 4.0), "side": (0.15, 0.45)}


def misfit_scale(best: Reconstruction) -> LogNorm:
    """From the best fit to that of a source that explains nothing.

    With a relative weight, a huge rate leaves a term of 1 for each sensor.
    """
    worst = float(best.observed @ best.observed if best.weight == "constant" else len(best.sensors))
    worst = max(worst, 2 * best.misfit)
    return LogNorm(min(max(best.misfit, worst / 10**_DECADES), worst / 2), worst, clip=True)


def drawn_shape(name: str, view: View, frames: Mapping[PixelAxis, Range]) -> float:
    """The height over the width of a view's panel."""
    return float(np.clip(shape_of(view, frames), *_TRUE_TO_SCALE[name]))


def draw_view(
    ax: Axes, name: str, view: View, marks: Marks, frames: Mapping[PixelAxis, Range], level: str
) -> tuple[Any, Legend]:
    """Returns the image of the misfit, if there is one, and the entries for a legend."""
    label_axis(ax.xaxis, view.across)
    ax.set_xlim(frames[view.across])
    if view.up is None:
        return None, _draw_line(ax, view, marks, level)
    label_axis(ax.yaxis, view.up)
    ax.set_ylim(frames[view.up])
    ax.yaxis.set_inverted(view.up.coordinate.down)
    stretch = drawn_shape(name, view, frames) / shape_of(view, frames)
    ax.set_aspect(stretch_of(view, frames) * stretch)
    return _draw_layers(ax, view, view.up, marks, level)


def draw_close_up(ax: Axes, view: View, marks: Marks, frames: Mapping[PixelAxis, Range]) -> None:
    """Repeat a part of the plan, enlarged, in the corner that is farthest from any mark."""
    assert view.up is not None
    places = [np.r_[marks.estimate(r), marks.source(r), marks.sensors(r)] for r in frames]
    points = np.column_stack(places)
    points = ax.transLimits.transform(points[np.isfinite(points).all(axis=1)])
    near, far = 0.02, 0.98 - _CLOSE_UP

    def crowding(corner: tuple[float, float]) -> tuple[bool, int, float]:
        distances = np.abs(points - corner - _CLOSE_UP / 2).max(axis=1)
        covered = distances < _CLOSE_UP / 2 + 0.03
        return covered[0], covered.sum(), distances[0]

    corner = min(itertools.product((near, far), (near, far)), key=crowding)
    inset = ax.inset_axes((*corner, _CLOSE_UP, _CLOSE_UP), label="close-up", zorder=9)
    inset.set(xlim=frames[view.across], ylim=frames[view.up], xticks=[], yticks=[])
    _draw_layers(inset, view, view.up, marks, "")
    for line in inset.lines:
        line.set_clip_on(True)
    ax.indicate_inset_zoom(inset, edgecolor=style.INK, alpha=0.6, linewidth=0.6)
    width = f"{np.ptp(frames[view.across]):.3g} {view.across.coordinate.units or ''}".rstrip()
    inset.text(
        0.03,
        0.04,
        style.printable(f"close-up, {width} wide"),
        transform=inset.transAxes,
        fontsize=7,
        bbox={"fc": "white", "lw": 0, "alpha": 0.85, "pad": 1.5},
        zorder=10,
        **style.PLAIN,
    )


def _draw_layers(
    ax: Axes, view: View, up: PixelAxis, marks: Marks, level: str
) -> tuple[Any, Legend]:
    scale, edges = misfit_scale(marks.best), (view.across.edges, up.edges)
    misfit, searched = np.clip(view.misfit, scale.vmin, scale.vmax), ~np.isnan(view.misfit)
    image = ax.pcolormesh(*edges, misfit, cmap=style.COLOUR_MAP, norm=scale, rasterized=True)
    legend = _draw_marks(ax, view.across, up, marks)
    if view.region.any():
        halo = [withStroke(linewidth=1.9, foreground="white", capstyle="projecting")]
        _outline(ax, edges, view.region, "region", color=style.REGION, lw=1.1, path_effects=halo)
        legend[f"{level} region"] = Patch(fc="none", ec=style.REGION, lw=1.1)
    # Terrain that lies under the whole plan says nothing.
    buildings = view.buildings & ~(searched & view.buildings.all())
    if buildings.any():
        # The fit in front of a building, or above it, shows through.
        greys = ListedColormap([to_rgba(style.BUILDING, alpha) for alpha in (1.0, 0.75)])
        rows, columns = find_objects(buildings.view(np.int8))[0]
        shade = np.where(buildings, searched, np.nan)[rows, columns]
        x, y = edges[0][columns.start : columns.stop + 1], edges[1][rows.start : rows.stop + 1]
        ax.pcolormesh(x, y, shade, cmap=greys, vmin=0, vmax=1, rasterized=True)
        _outline(ax, edges, buildings, "buildings", color=style.WALL, lw=0.7, zorder=2)
        legend["building"] = Patch(fc=style.BUILDING, ec=style.WALL, lw=0.7)
    return image, legend


def outline_of(across: Floats, up: Floats, inside: NDArray[np.bool_]) -> Floats:
    """The pixel edges round `inside`, joined into straight runs, as an array (run, 2, 2)."""
    runs = []
    for flags, along, at, order in ((inside, across, up, 1), (inside.T, up, across, -1)):
        border = np.diff(np.pad(flags, 1), axis=0)
        lines, ends = np.nonzero(np.diff(border, axis=1))
        runs.append(np.column_stack([along[ends], at[lines]])[:, ::order].reshape(-1, 2, 2))
    return np.concatenate(runs)


def _outline(ax: Axes, edges: tuple[Floats, Floats], inside: Any, label: str, **look: Any) -> None:
    """One broken line, so that a halo goes round all of it."""
    runs = outline_of(*edges, inside)
    points = np.pad(runs, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
    look = {"zorder": 3, "solid_capstyle": "projecting", **look}
    ax.plot(*points.T, label=label, scalex=False, scaley=False, **look)


def _draw_marks(ax: Axes, across: PixelAxis, up: PixelAxis, marks: Marks) -> Legend:
    detects = marks.best.observed > 0
    looks = style.sensor_marks(len(detects))
    layers: list[tuple[str, Callable[[PixelAxis], Floats], Any, dict[str, Any]]] = [
        ("estimate", marks.estimate, ..., {**style.ESTIMATE, "zorder": 7}),
        ("true source", marks.source, ..., {**style.SOURCE, "zorder": 6.5}),
        ("candidate", marks.candidates, ..., style.CANDIDATE),
        ("sensor", marks.sensors, detects, looks["sensor"]),
        ("sensor, non-detect", marks.sensors, ~detects, looks["sensor, non-detect"]),
    ]
    legend = {}
    for label, places, chosen, look in layers:
        x, y = places(across)[chosen], places(up)[chosen]
        if np.isfinite(x + y).any():
            # A source on the ground is drawn whole, though the frame ends there.
            whole = label in ("estimate", "true source")
            look = {"ls": "", "zorder": 5, "clip_on": not whole, "in_layout": False, **look}
            legend[label] = ax.plot(x, y, label=label, scalex=False, scaley=False, **look)[0]
    return legend


def _draw_line(ax: Axes, view: View, marks: Marks, level: str) -> Legend:
    """On a grid with one direction, the misfit is a curve."""
    edges, scale = view.across.edges, misfit_scale(marks.best)
    misfit = np.clip(view.misfit[0], scale.vmin, scale.vmax)
    ax.stairs(misfit, edges, baseline=None, color=style.CURVE, lw=1.3)
    ax.set_yscale("log")
    ax.set_ylabel("misfit")
    height = np.clip(marks.best.misfit, scale.vmin, scale.vmax)
    estimate = marks.estimate(view.across)
    legend: Legend = {
        "estimate": ax.plot(estimate, height, ls="", label="estimate", **style.ESTIMATE)[0]
    }
    for place in marks.source(view.across)[np.isfinite(marks.source(view.across))]:
        legend["true source"] = ax.axvline(place, color=style.SOURCE["mec"], label="true source")
    for label, flags, colour in (
        (f"{level} region", view.region[0], style.REGION),
        ("building", view.buildings[0] & np.isnan(misfit), style.BUILDING),
    ):
        ends = edges[np.flatnonzero(np.diff(np.pad(flags, 1)))].reshape(-1, 2)
        for start, stop in ends:
            legend[label] = ax.axvspan(start, stop, color=colour, alpha=0.25, lw=0)
    return legend


def label_axis(axis: Any, pixel_axis: PixelAxis) -> None:
    axis.set_label_text(
        style.with_units(pixel_axis.name, pixel_axis.coordinate.units), **style.PLAIN
    )
    axis.axes.ticklabel_format(axis=axis.axis_name, useOffset=False, scilimits=(-4, 8))
    if np.abs(pixel_axis.edges).max() >= 1e5:  # map coordinates need room
        axis.get_major_locator().set_params(nbins=5)
    if pixel_axis.is_index:
        axis.get_major_locator().set_params(integer=True)

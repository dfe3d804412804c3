"""A reconstruction's plan or side view: its marks, its frame, and its layers on the base map."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm
from matplotlib.patheffects import withStroke

from fastbilevel.inputs.arrays import Floats
from fastbilevel.plots import style
from fastbilevel.plots.base_map import TRUE_TO_SCALE, BaseMap, Legend, label_axis, stretch_of
from fastbilevel.plots.projection import PixelAxis
from fastbilevel.plots.views import View
from fastbilevel.search.reconstruction import Reconstruction

Range = tuple[float, float]

_MARGIN = 0.09
_LEAST_PIXELS = 8
_SMALL_REGION = 0.08
# A plan's height over its width is kept within these, as far as the grid allows.
_PLAN_SHAPES = (0.48, 0.8)
_LEAST_SIDE_SHAPE = 0.2
_DECADES = 3
_CLOSE_UP = 0.36  # of the plan's width and height
# Outside these heights over width, a view is stretched to be legible.
_TRUE_TO_SCALE = {"plan": TRUE_TO_SCALE, "side": (0.15, 0.45)}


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
        positions = self.best.problem.positions
        role = pixel_axis.coordinate.role
        if positions is None or role is None:
            return np.full(len(self.best.sensors), np.nan)
        return pixel_axis.placed(positions[:, "xyz".index(role)])

    def source(self, pixel_axis: PixelAxis) -> Floats:
        by_role = self.truth.get(pixel_axis.coordinate.role or pixel_axis.name, np.nan)
        return pixel_axis.placed([self.truth.get(pixel_axis.name, by_role)])


def frames_of(views: Mapping[str, View], marks: Marks, good: float) -> dict[PixelAxis, Range]:
    """A range on each pixel axis that holds the marks, the region and every misfit up to `good`."""
    wanted: dict[PixelAxis, list[float]] = {}
    for view in views.values():
        shown = view.region | (view.misfit <= good) | (view.up is None)
        for pixel_axis, axis in ((view.across, 0), (view.up, 1)):
            if pixel_axis is not None:
                held = np.flatnonzero(shown.any(axis=axis))
                wanted.setdefault(pixel_axis, _places_to_show(pixel_axis, marks))
                wanted[pixel_axis] += [
                    *pixel_axis.edges[held[:1]],
                    *pixel_axis.edges[held[-1:] + 1],
                ]
    frames = {
        pixel_axis: _range_with_margin(pixel_axis, places) for pixel_axis, places in wanted.items()
    }
    plan = views.get("plan")
    side = views.get("side")
    if plan is not None and plan.up is not None:
        shape = shape_of(plan, frames)
        _widen_range(frames, plan.up, _PLAN_SHAPES[0] / shape)
        _widen_range(frames, plan.across, shape / _PLAN_SHAPES[1])
    if side is not None and side.up is not None:
        low, high = frames[side.up]
        floor = side.up.edges[-1 if side.up.coordinate.down else 0]
        frames[side.up] = min(low, floor), max(high, floor)
        if side.up.coordinate.units == side.across.coordinate.units:
            _widen_range(frames, side.up, _LEAST_SIDE_SHAPE / shape_of(side, frames))
    return frames


def close_up_of(
    view: View, marks: Marks, frames: Mapping[PixelAxis, Range]
) -> dict[PixelAxis, Range]:
    """Ranges round a region so small that the estimate's mark would hide it; else none."""
    if view.up is None or not view.region.any():
        return {}
    middles = {}
    share = 0.0
    for pixel_axis, axis in ((view.across, 0), (view.up, 1)):
        held = np.flatnonzero(view.region.any(axis=axis))
        ends = pixel_axis.edges[[max(held[0] - 1, 0), min(held[-1] + 2, pixel_axis.size)]]
        places = np.r_[ends, marks.estimate(pixel_axis)]
        middles[pixel_axis] = (places.min() + places.max()) / 2
        share = max(share, np.ptp(places) / np.ptp(frames[pixel_axis]))
    if share > _SMALL_REGION:
        return {}
    halves = {pixel_axis: share * np.ptp(frames[pixel_axis]) for pixel_axis in middles}
    return {
        pixel_axis: (at - halves[pixel_axis], at + halves[pixel_axis])
        for pixel_axis, at in middles.items()
    }


def shape_of(view: View, frames: Mapping[PixelAxis, Range]) -> float:
    """A view's height over its width, when drawn to scale."""
    if view.up is None:
        return _PLAN_SHAPES[0]
    stretch = stretch_of(view, sum(frames[view.up]) / 2)
    return float(np.ptp(frames[view.up]) / np.ptp(frames[view.across])) * stretch


def _places_to_show(pixel_axis: PixelAxis, marks: Marks) -> list[float]:
    """Sensors far outside the grid would shrink it to a dot, so they are left out."""
    low, high = pixel_axis.edges[[0, -1]]
    sensors = marks.sensors(pixel_axis)
    near = sensors[(sensors >= 2 * low - high) & (sensors <= 2 * high - low)]
    places = np.r_[
        marks.estimate(pixel_axis), marks.candidates(pixel_axis), marks.source(pixel_axis), near
    ]
    pixel = int(np.searchsorted(pixel_axis.edges, places[0]))
    around = pixel_axis.edges[max(pixel - _LEAST_PIXELS, 0) : pixel + _LEAST_PIXELS][[0, -1]]
    return [*places[np.isfinite(places)], *around]


def _range_with_margin(pixel_axis: PixelAxis, places: list[float]) -> Range:
    """The margin stops at the end of the grid, unless a mark lies beyond it."""
    low = min(places)
    high = max(places)
    first, last = pixel_axis.edges[[0, -1]]
    margin = _MARGIN * (high - low)
    return (
        max(low - margin, first if low >= first else -np.inf),
        min(high + margin, last if high <= last else np.inf),
    )


def _widen_range(frames: dict[PixelAxis, Range], pixel_axis: PixelAxis, factor: float) -> None:
    """Grow a range about its middle, within the grid."""
    if factor > 1:
        low, high = frames[pixel_axis]
        first = min(pixel_axis.edges[0], low)
        last = max(pixel_axis.edges[-1], high)
        width = min((high - low) * factor, last - first)
        start = min(max((low + high - width) / 2, first), last - width)
        frames[pixel_axis] = start, start + width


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
) -> tuple[BaseMap, QuadMesh]:
    """Returns the map, and its image of the misfit."""
    assert view.up is not None
    base = BaseMap(ax, view)
    ax.set(xlim=frames[view.across], ylim=frames[view.up])
    ax.yaxis.set_inverted(view.up.coordinate.down)
    stretch = drawn_shape(name, view, frames) / shape_of(view, frames)
    ax.set_aspect(stretch_of(view, sum(frames[view.up]) / 2) * stretch)
    return base, _draw_layers(base, view, marks, level)


def draw_close_up(ax: Axes, view: View, marks: Marks, frames: Mapping[PixelAxis, Range]) -> None:
    """Repeat a part of the plan, enlarged, in the corner that is farthest from any mark."""
    assert view.up is not None
    places = [np.r_[marks.estimate(r), marks.source(r), marks.sensors(r)] for r in frames]
    points = np.column_stack(places)
    points = ax.transLimits.transform(points[np.isfinite(points).all(axis=1)])
    corner_offsets = (0.02, 0.98 - _CLOSE_UP)

    def crowding(corner: tuple[float, float]) -> tuple[bool, int, float]:
        distances = np.abs(points - corner - _CLOSE_UP / 2).max(axis=1)
        covered = distances < _CLOSE_UP / 2 + 0.03
        return covered[0], covered.sum(), distances[0]

    corner = min(itertools.product(corner_offsets, corner_offsets), key=crowding)
    inset = ax.inset_axes((*corner, _CLOSE_UP, _CLOSE_UP), label="close-up", zorder=9)
    base = BaseMap(inset, view, labelled=False)
    inset.set(xlim=frames[view.across], ylim=frames[view.up])
    _draw_layers(base, view, marks, "")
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


def _draw_layers(base: BaseMap, view: View, marks: Marks, level: str) -> QuadMesh:
    best = marks.best
    scale = misfit_scale(best)
    misfit = np.clip(view.misfit, scale.vmin, scale.vmax)
    image = base.image(misfit, cmap=style.COLOUR_MAP, norm=scale)

    def points(along: Callable[[PixelAxis], Floats]) -> Floats:
        assert view.up is not None
        return np.column_stack([along(view.across), along(view.up)])

    # A source on the ground is drawn whole, though the frame ends there.
    base.marks(points(marks.estimate), "estimate", **style.ESTIMATE, zorder=7, clip_on=False)
    base.marks(points(marks.source), "true source", **style.SOURCE, zorder=6.5, clip_on=False)
    base.marks(points(marks.candidates), "candidate", **style.CANDIDATE)
    base.sensors(points(marks.sensors), best.sensors, best.observed > 0)
    halo = [withStroke(linewidth=1.9, foreground="white", capstyle="projecting")]
    look: dict[str, Any] = {"color": style.REGION, "lw": 1.1, "path_effects": halo}
    base.outline(view.region, f"{level} region", label="region", **look)
    floor = best.problem.selection.floor
    on_roofs = floor is not None and floor.surfaces
    base.buildings(view.buildings, ~np.isnan(view.misfit), opacity=0.25 if on_roofs else 0.75)
    return image


def draw_line(
    ax: Axes, view: View, marks: Marks, frames: Mapping[PixelAxis, Range], level: str
) -> Legend:
    """On a grid with one direction, the misfit is a curve."""
    label_axis(ax.xaxis, view.across)
    ax.set_xlim(frames[view.across])
    edges = view.across.edges
    scale = misfit_scale(marks.best)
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

"""A plan of sensors: what is covered and what is blind, and what each sensor adds."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.boxes import box_shape, whole, within
from fastbilevel.inputs.geometry import varying_axes
from fastbilevel.network.placement import SensorPlan
from fastbilevel.network.sightings import Wind, wind_axes
from fastbilevel.plots import style
from fastbilevel.plots.buildings import silhouettes
from fastbilevel.plots.draw_view import Legend, label_axis
from fastbilevel.plots.name_placing import write_names
from fastbilevel.plots.pixel_axes import boxes, pixel_axes_of
from fastbilevel.plots.projection import Projection
from fastbilevel.plots.views import without_gaps

_COLOURS = LinearSegmentedColormap.from_list("cover", ["#fbe3cf", "#b5d8d2", "#3f97b5"])
_MARGIN = 0.03
_FIXED = {**style.DETECTING, "marker": "s"}
_TRUE_TO_SCALE = (0.1, 4.0)  # heights over width


def draw_plan(plan: SensorPlan) -> Figure:
    with matplotlib.rc_context(style.SETTINGS):
        figure = Figure(figsize=(9.5, 4.6), layout="constrained")
        above, curve = figure.subplots(1, 2, width_ratios=(2.6, 1))
        legend, view = _draw_map(above, plan)
        marks, places = _draw_sensors(above, plan, view)
        _draw_curve(curve, plan)
        legend |= marks
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=7, frameon=False)
        figure.suptitle(
            f"{len(plan.sensors)} sensors cover {plan.covered:.1%}, for a rate of {plan.rate:g} "
            f"seen by at least {plan.detections}",
            x=0.01,
            ha="left",
            fontsize=11,
        )
        figure.draw_without_rendering()  # names are fitted to the final size of the axes
        write_names(above, plan.sensors, places)
    return figure


def _draw_map(ax: Axes, plan: SensorPlan) -> tuple[Legend, Projection]:
    winds = plan._winds
    view, problem = _view_of(winds[0]), winds[0].problem
    share = np.zeros_like(view.blank())
    for wind, seen_by in zip(winds, plan.seen_by, strict=True):
        share += wind.frequency * _covered(wind, seen_by, plan.detections, view)
    solid = silhouettes(problem, whole(problem.plumes.grid.shape), {"plan": view})["plan"]
    if view.across.patchy:
        share, _, solid = without_gaps(share, solid, solid)
    solid &= np.isnan(share)
    edges = view.across.edges, np.arange(2.0) if view.up is None else view.up.edges
    image = ax.pcolormesh(*edges, share, cmap=_COLOURS, vmin=0, vmax=1, rasterized=True)
    legend: Legend = {"covered": Patch(fc=_COLOURS(1.0)), "blind": Patch(fc=_COLOURS(0.0))}
    if len(winds) > 1 or wind_axes(problem.plumes.grid):
        label = "share of the time that is covered"
        ax.figure.colorbar(image, ax=ax, label=label, format=PercentFormatter(1), shrink=0.7)
    if solid.any():
        grey = ListedColormap([style.BUILDING])
        ax.pcolormesh(*edges, np.where(solid, 0, np.nan), cmap=grey, rasterized=True)
        legend["building"] = Patch(fc=style.BUILDING)
    label_axis(ax.xaxis, view.across)
    if view.up is None:
        ax.set_yticks([])
    else:
        label_axis(ax.yaxis, view.up)
    _frame(ax, edges, ~np.isnan(share), _places(plan, view), to_scale=view.up is not None)
    vertical = problem.plumes.grid.spatial("z")
    tall = vertical is not None and vertical.axes and not problem.selection.ground
    ax.set_title("(a) Plan view" + (", at the best height" if tall else ""), loc="left")
    return legend, view


def _view_of(wind: Wind) -> Projection:
    plumes = wind.problem.plumes
    found = pixel_axes_of(plumes, whole(plumes.grid.shape))
    across, *others = (found[role] for role in "xyz" if role in found)
    return Projection(across, others[0] if others else None)


def _covered(wind: Wind, seen_by: NDArray[Any], detections: int, shown: Projection) -> Floats:
    """The greatest share of the time along each line of sight, on the pixels of `shown`."""
    plumes, own = wind.problem.plumes, _view_of(wind)
    covered = np.where(np.isnan(seen_by), np.nan, seen_by >= detections)
    for axis in wind_axes(plumes.grid):
        weights = [f.ravel() for f in wind.sizes.factors if varying_axes(f) == (axis,)]
        covered = np.average(covered, axis, weights[0] if weights else None, keepdims=True)
    image = own.blank()
    for box in boxes(plumes, whole(plumes.grid.shape)):
        own.paint(image, box, np.broadcast_to(-within(covered, box), box_shape(box)))
    for axis, (mine, theirs) in enumerate([(own.up, shown.up), (own.across, shown.across)]):
        if mine is not None and theirs is not None:  # each wind may have a mesh of its own
            image = image.take(np.searchsorted(mine.edges[1:-1], theirs.middles), axis)
    return -image


def _places(plan: SensorPlan, view: Projection) -> Floats:
    """Where all the candidates are in the view; NaN where that is not known."""
    problem = plan._winds[0].problem
    places = np.full((len(problem.sensors), 2), 0.5)
    for k, axis in enumerate(filter(None, (view.across, view.up))):
        role, positions = axis.coordinate.role, problem.positions
        if role is None or positions is None:
            return np.full_like(places, np.nan)
        places[:, k] = axis.placed(positions[:, "xyz".index(role)])
    return places


def _frame(
    ax: Axes, edges: tuple[Floats, Floats], searched: NDArray[Any], places: Floats, to_scale: bool
) -> None:
    """Show the searched cells and all the candidates."""
    limits = []
    for k, faces in enumerate(edges):
        held = np.flatnonzero(searched.any(axis=k))
        shown = np.r_[faces[[held[0], held[-1] + 1] if held.size else [0, -1]], places[:, k]]
        margin = _MARGIN * (np.nanmax(shown) - np.nanmin(shown))
        limits.append((np.nanmin(shown) - margin, np.nanmax(shown) + margin))
    ax.set(xlim=limits[0], ylim=limits[1])
    if to_scale and _TRUE_TO_SCALE[0] < np.ptp(limits[1]) / np.ptp(limits[0]) < _TRUE_TO_SCALE[1]:
        ax.set_aspect("equal")


def _draw_sensors(ax: Axes, plan: SensorPlan, view: Projection) -> tuple[Legend, Floats]:
    """Returns the entries for a legend, and the places of the chosen sensors."""
    places, names = _places(plan, view), plan._winds[0].problem.sensors
    chosen, fixed = places[[names.index(name) for name in plan.sensors]], len(plan.fixed)
    if not np.isfinite(chosen).all(axis=1).any():
        return {}, chosen
    # Names steer clear of marks that are lines, and need not avoid these.
    legend: Legend = {"candidate": ax.scatter(places[:, 0], places[:, 1], 5, style.GUIDE, lw=0)}
    for label, part, look in [
        ("fixed", chosen[:fixed], _FIXED),
        ("chosen", chosen[fixed:], style.DETECTING),
    ]:
        if len(part):
            legend[label] = ax.plot(*part.T, ls="", label=label, **look)[0]
    return legend, chosen


def _draw_curve(ax: Axes, plan: SensorPlan) -> None:
    ax.plot(np.arange(1, len(plan.sensors) + 1), plan.cumulative, "o-", ms=4, color=style.CURVE)
    ax.axhline(plan.coverable, color=style.GUIDE, ls="--", lw=0.8, label="all the candidates")
    ax.set(xlabel="sensors, in the order listed", ylabel="covered", ylim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(frameon=False, loc="best")
    ax.set_title("(b) What each sensor adds", loc="left")

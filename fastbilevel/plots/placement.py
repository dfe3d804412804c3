"""A plan of sensors: what is covered and what is blind, and what each sensor adds."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.grid import varying_axes
from fastbilevel.network.placement import SensorPlan
from fastbilevel.network.sightings import Wind, wind_axes
from fastbilevel.plots import style
from fastbilevel.plots.base_map import BaseMap
from fastbilevel.plots.buildings import buildings_in_plan
from fastbilevel.plots.projection import Projection
from fastbilevel.plots.views import without_gaps

_COLOURS = LinearSegmentedColormap.from_list("cover", ["#fbe3cf", "#b5d8d2", "#3f97b5"])
_FIXED = {**style.DETECTING, "marker": "s"}


def draw_plan(plan: SensorPlan) -> Figure:
    figure = Figure(figsize=(9.5, 4.6), layout="constrained")
    above, curve = figure.subplots(1, 2, width_ratios=(2.6, 1))
    base = BaseMap(above, Projection.from_above(plan._winds[0].problem.plumes))
    searched = _draw_cover(base, plan)
    candidates = _draw_sensors(base, plan)
    base.frame(searched if searched.any() else ~searched, candidates)
    _draw_curve(curve, plan)
    style.add_legend_below(figure, base.legend, 7)
    style.add_headline(
        figure,
        f"{len(plan.sensors)} sensors cover {plan.covered:.1%}, for a rate of {plan.rate:g} "
        f"seen by at least {plan.detections}",
    )
    style.finish(figure)
    base.write_names()
    return figure


def _draw_cover(base: BaseMap, plan: SensorPlan) -> NDArray[np.bool_]:
    """Returns the pixels that were searched."""
    view = base.view
    problem = plan._winds[0].problem
    grid = problem.plumes.grid
    share = np.zeros_like(view.blank())
    for wind, seen_by in zip(plan._winds, plan.seen_by, strict=True):
        share += wind.frequency * _covered_share(wind, seen_by, plan.detections, view)
    solid = buildings_in_plan(problem.plumes, int(problem.rows[0]), view)
    if view.across.patchy:
        share, _, solid = without_gaps(share, solid, solid)
    image = base.image(share, cmap=_COLOURS, vmin=0, vmax=1)
    base.legend |= {"covered": Patch(fc=_COLOURS(1.0)), "blind": Patch(fc=_COLOURS(0.0))}
    if len(plan._winds) > 1 or wind_axes(grid):
        label = "share of the time that is covered"
        base.ax.figure.colorbar(
            image, ax=base.ax, label=label, format=PercentFormatter(1), shrink=0.7
        )
    base.buildings(solid, ~np.isnan(share), opacity=0.25)
    vertical = grid.spatial("z")
    tall = vertical is not None and vertical.axes and not problem.selection.ground
    base.ax.set_title("(a) Plan view" + (", at the best height" if tall else ""), loc="left")
    return ~np.isnan(share)


def _covered_share(wind: Wind, seen_by: NDArray[Any], detections: int, shown: Projection) -> Floats:
    """The greatest share of the time along each line of sight, on the pixels of `shown`."""
    plumes = wind.problem.plumes
    own = Projection.from_above(plumes)
    covered = np.where(np.isnan(seen_by), np.nan, seen_by >= detections)
    for axis in wind_axes(plumes.grid):
        weights = [f.ravel() for f in wind.sizes.factors if varying_axes(f) == (axis,)]
        covered = np.average(covered, axis, weights[0] if weights else None, keepdims=True)
    image = own.greatest(plumes, covered)
    for axis, (mine, theirs) in enumerate([(own.up, shown.up), (own.across, shown.across)]):
        if mine is not None and theirs is not None:  # each wind may have a mesh of its own
            image = image.take(np.searchsorted(mine.edges[1:-1], theirs.middles), axis)
    return image


def _draw_sensors(base: BaseMap, plan: SensorPlan) -> Floats:
    """Returns the points of all the candidates; NaN where they are not known."""
    problem = plan._winds[0].problem
    if problem.positions is None:
        return np.zeros((0, 2))
    points = base.placed(problem.positions)
    chosen = points[[problem.sensors.index(name) for name in plan.sensors]]
    if np.isfinite(chosen).all(axis=1).any():
        # Names steer clear of marks that are lines, and need not avoid these.
        x, y = points.T
        base.legend["candidate"] = base.ax.scatter(x, y, s=5, c=style.GUIDE, lw=0, zorder=3)
    fixed = len(plan.fixed)
    base.marks(chosen[:fixed], "fixed", plan.sensors[:fixed], **_FIXED)
    base.marks(chosen[fixed:], "chosen", plan.sensors[fixed:], **style.DETECTING)
    return points


def _draw_curve(ax: Axes, plan: SensorPlan) -> None:
    ax.plot(np.arange(1, len(plan.sensors) + 1), plan.cumulative, "o-", ms=4, color=style.CURVE)
    ax.axhline(plan.coverable, color=style.GUIDE, ls="--", lw=0.8, label="all the candidates")
    ax.set(xlabel="sensors, in the order listed", ylabel="covered", ylim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(loc="best", **style.LEGEND)
    ax.set_title("(b) What each sensor adds", loc="left")

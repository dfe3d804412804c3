"""The picture of found sources: their regions, and how well they fit the readings."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from fastbilevel.plots import style
from fastbilevel.plots.source_plan import (
    SourcePlan,
    above_background,
    colour_of,
    detections,
    sensor_names,
)
from fastbilevel.plots.style import PLAIN, printable, with_units
from fastbilevel.sources.result import NONE_OF_THE_SITES, FoundSources, Source
from fastbilevel.sources.timeline import interval_text

_MOST_SERIES = 8


def draw_sources(found: FoundSources, truth: Mapping[str, float] | None = None) -> Figure:
    scene = found.scene
    is_series = scene.times is not None and len(np.unique(scene.times)) > 1
    heights = [5.0, 3.4] if is_series else [5.0]
    figure = Figure(figsize=(10, sum(heights)), layout="constrained")
    rows = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    above, fit = rows[0].subplots(1, 2, width_ratios=(1.3, 1))
    plan = SourcePlan(above, scene)
    plan.sensors([scene], sensor_names(scene, found.sensors), detections(found))
    plan.sites()
    for k, source in enumerate(found.sources):
        plan.source(source, colour_of(k), _source_label(k, source, found))
    plan.elsewhere(found.elsewhere)
    plan.known_source(truth)
    plan.frame()
    empty = NONE_OF_THE_SITES if found.elsewhere else "no source"
    above.set_title(f"{100 * found.level:g}% regions" if found.sources else empty)
    _draw_fit(fit, found)
    if is_series:
        _draw_series(rows[1], found)
    style.finish(figure)
    plan.base.write_names()
    return figure


def _source_label(k: int, source: Source, found: FoundSources) -> str:
    name = source.site or (str(k + 1) if len(found.sources) > 1 else "")
    rate = f"{source.rate:.3g} {found.rate_units or ''}".strip()
    return f"{printable(name) + ': ' if name else ''}{rate} ({interval_text(source)})"


def _readings_title(found: FoundSources) -> str:
    has_background = found.background is not None or np.any(found.scene.baseline)
    return "readings above the background" if has_background else "readings"


def _draw_fit(ax: Axes, found: FoundSources) -> None:
    """On the misfit's own scale: linear up to the knee, and logarithmic beyond."""
    observed = above_background(found, found.observed)
    fitted = above_background(found, found.predicted)
    knee = float(np.median(found.scene.knees))
    ends = np.array([min(observed.min(), 0.0), max(observed.max(), fitted.max(), knee)])
    ax.plot(ends, ends, color=style.GUIDE, lw=0.8)
    size = 2.5 if len(observed) > style.CROWD else 5
    ax.plot(fitted, observed, "o", ms=size, color=style.CURVE, mew=0, alpha=0.7)
    for scale in (ax.set_xscale, ax.set_yscale):
        scale("symlog", linthresh=10.0 ** np.floor(np.log10(knee)), linscale=0.6)
    ax.set_box_aspect(1)
    ax.set_title(_readings_title(found))
    ax.set_xlabel(with_units("fitted", found.reading_units), **PLAIN)
    ax.set_ylabel(with_units("observed", found.reading_units), **PLAIN)


def _draw_series(figure: SubFigure, found: FoundSources) -> None:
    """Observed and fitted in time, for the sensors that read most."""
    scene = found.scene
    assert scene.times is not None
    observed = above_background(found, found.observed)
    fitted = above_background(found, found.predicted)
    names = sensor_names(scene, found.sensors)
    totals = np.bincount(scene.stations, observed.clip(0) + 1e-300)
    chosen = np.sort(np.argsort(-totals)[: min(_MOST_SERIES, np.count_nonzero(totals))])
    columns = min(len(chosen), 4)
    axes = figure.subplots(
        math.ceil(len(chosen) / columns), columns, sharex=True, sharey=True, squeeze=False
    )
    for ax, station in zip(axes.flat, chosen, strict=False):
        rows = np.flatnonzero(scene.stations == station)
        times = scene.times[rows]
        ax.plot(times, fitted[rows], color=style.REGION, lw=1, label="fitted")
        ax.plot(times, observed[rows], ".", ms=3, color=style.INK, label="observed")
        ax.set_title(printable(names[rows[0]]), **PLAIN)
        if times.dtype.kind == "M":
            style.label_dates(ax, 4)
    for ax in axes.flat[len(chosen) :]:
        ax.set_visible(False)
    axes[0, 0].legend(frameon=False, fontsize=7)
    figure.supylabel(with_units(_readings_title(found), found.reading_units), fontsize=9, **PLAIN)

"""The pictures of rates through time: of emissions, and of a list of releases."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import ArrayLike

from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.plots import style
from fastbilevel.plots.source_plan import SourcePlan, colour_of, detections, sensor_names
from fastbilevel.plots.style import PLAIN, printable, with_units
from fastbilevel.sources.inventory import Emissions
from fastbilevel.sources.result import Source
from fastbilevel.sources.timeline import Release

Truth = Mapping[str, float] | None

_MOST_PANELS = 10
_BAND = 0.25  # its opacity
_UNWATCHED = "#dcdcdc"
_HEADROOM = 3.0  # times a source's greatest rate: where its band is cut off


def draw_emissions(emissions: Emissions, truth: Truth = None) -> Figure:
    """The plan, unless there was only one place, and a panel for each of the greatest sources."""
    count = min(len(emissions.sources), _MOST_PANELS)
    has_plan = emissions.scene is not None and bool(np.ptp(emissions.scene.searched, axis=0).any())
    widths = []
    if has_plan:
        widths.append(4.8)
    if count:
        widths.append(7.4)
    figure = Figure(figsize=(max(sum(widths), 7), max(5, 1 + 1.1 * count)), layout="constrained")
    style.add_headline(figure, emissions._headline())
    if not widths:
        return figure
    parts = figure.subfigures(1, len(widths), squeeze=False, width_ratios=widths)[0]
    plan = _emissions_plan(parts[0].subplots(), emissions, truth) if has_plan else None
    if count:
        _draw_rates(parts[-1], emissions, count)
    style.finish(figure)
    if plan is not None:
        plan.base.write_names()
    return figure


def _emissions_plan(ax: Axes, emissions: Emissions, truth: Truth) -> SourcePlan:
    scene = emissions.scene
    assert scene is not None
    plan = SourcePlan(ax, scene)
    readings = emissions.releases[0].found.sensors if emissions.releases else ()
    plan.sensors([scene], sensor_names(scene, readings), np.ones(len(scene.stations), bool))
    plan.sites()
    for k, (name, source) in enumerate(zip(emissions.rates, emissions.sources, strict=True)):
        plan.source(source, colour_of(k), printable(name))
    plan.elsewhere(emissions.elsewhere)
    plan.known_source(truth)
    plan.frame()
    if emissions.sources or emissions.elsewhere:
        ax.set_title(f"{100 * emissions.level:g}% regions")
    return plan


def _draw_rates(figure: Any, emissions: Emissions, count: int) -> None:
    axes = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
    steps = _Steps(emissions)
    lows, highs = emissions.rate_intervals()
    totals = emissions.totals()
    for k, ax in enumerate(axes):
        rates, low, high, watched = (
            table.iloc[:, k].to_numpy()
            for table in (emissions.rates, lows, highs, emissions.watched)
        )
        whole_height = ax.get_xaxis_transform()
        shade = steps.of(np.where(watched, np.nan, 1.0))
        ax.fill_between(steps.x, 0, shade, color=_UNWATCHED, lw=0, transform=whole_height)
        band = steps.of(low), steps.of(high)
        ax.fill_between(steps.x, *band, color=colour_of(k), alpha=_BAND, lw=0)
        ax.plot(steps.x, steps.of(rates), color=colour_of(k), lw=1.1)
        top = min(high.max(), _HEADROOM * rates.max()) or 1.0
        ax.set(ylim=(-0.02 * top, 1.05 * top), xlim=steps.x[[0, -1]])
        row = totals.iloc[k]
        mass = emissions._mass_text(row.mass, row.low, row.high)
        ax.set_title(f"{printable(row.source)}: {mass}", loc="left", pad=3, **PLAIN)
    steps.label(axes[-1])
    figure.supylabel(with_units("rate", emissions.rate_units), fontsize=9, **PLAIN)
    entries = {
        "rate": Line2D([], [], color=colour_of(0), lw=1.1),
        f"{100 * emissions.level:g}% interval": Patch(fc=colour_of(0), alpha=_BAND),
        "unwatched": Patch(fc=_UNWATCHED),
    }
    if others := len(emissions.sources) - count:
        entries[f"{others} smaller sources are not drawn"] = Patch(fc="none")
    style.add_legend_below(figure, entries, 4)


class _Steps:
    """Each period as a level step, with a break wherever the record leaves some out."""

    def __init__(self, emissions: Emissions) -> None:
        self._index = emissions.rates.index
        period = emissions.period
        self._period = period
        if period is None:
            starts = np.arange(len(self._index)) - 0.5
            width = 1.0
        elif hasattr(period, "total_seconds"):
            starts = dates.date2num(self._index.to_numpy("M8[us]"))
            width = period.total_seconds() / 86400
        else:
            starts = self._index.to_numpy(float)
            width = period
        self._breaks = 2 * (np.flatnonzero(np.diff(starts) > 1.5 * width) + 1)
        x = np.column_stack([starts, starts + width]).ravel()
        self.x = np.insert(x, self._breaks, x[self._breaks])

    def of(self, values: ArrayLike) -> Floats:
        return np.insert(np.repeat(np.asarray(values, float), 2), self._breaks, np.nan)

    def label(self, ax: Axes) -> None:
        if self._period is None:
            names = dict(enumerate(printable(name).replace("$", "") for name in self._index))
            ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
            ax.xaxis.set_major_formatter(FuncFormatter(lambda at, _: names.get(at, "")))
            ax.set_xlabel("component")
        else:
            _label_times(ax, self._index[0])


def _label_times(ax: Axes, example: Any) -> None:
    if not hasattr(example, "tzinfo"):
        ax.set_xlabel("time (s)")
        return
    style.label_dates(ax, 9, example.tzinfo)
    if example.tzinfo is not None:
        ax.set_xlabel(f"time ({example.tzinfo})", **PLAIN)


def draw_releases(releases: Sequence[Release], truth: Truth = None) -> Figure:
    figure = Figure(figsize=(12, 5), layout="constrained")
    if not releases:
        figure.text(0.5, 0.5, "no release", ha="center")
        return figure
    above, timeline = figure.subplots(1, 2, width_ratios=(1, 1.5))
    fits = [release.found for release in releases]
    plan = SourcePlan(above, fits[0].scene)
    names = [name for found in fits for name in sensor_names(found.scene, found.sensors)]
    plan.sensors([found.scene for found in fits], names, np.hstack([*map(detections, fits)]))
    plan.sites()
    places: list[Source] = []  # each has a colour
    drawn = set()
    for release in releases:
        span: Any = [release.start, release.end]
        if isinstance(release.start, str):
            raise InputError("releases among components have no times: plot the whole emissions")
        for source in release.sources:
            alike = [k for k, first in enumerate(places) if _same_place(first, source)]
            k = alike[0] if alike else len(places)
            if not alike:
                places.append(source)
            if source.region not in drawn:  # the releases of one source share it
                plan.source(source, colour_of(k), source.site and printable(source.site))
                drawn.add(source.region)
            timeline.fill_between(span, *source.rate_interval, fc=colour_of(k), alpha=_BAND, lw=0)
            timeline.plot(span, [source.rate] * 2, color=colour_of(k), lw=2, solid_capstyle="butt")
    plan.known_source(truth)
    plan.frame()
    level = f"{100 * fits[0].level:g}%"
    above.set_title(f"{level} regions")
    timeline.set(yscale="log", title=f"rates, with {level} intervals")
    style.label_decades(timeline.yaxis)
    timeline.set_ylabel(with_units("rate", fits[0].rate_units), **PLAIN)
    _label_times(timeline, releases[0].start)
    style.finish(figure)
    plan.base.write_names()
    return figure


def _same_place(first: Source, second: Source) -> bool:
    if first.site is not None:
        return first.site == second.site
    if first.region is second.region:
        return True
    return any(a.region.contains(**b.location) for a, b in ((first, second), (second, first)))

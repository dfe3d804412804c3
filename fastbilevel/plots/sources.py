"""The picture of found sources, and of the releases in a long survey."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure, SubFigure
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import LogLocator, NullFormatter

from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.boxes import whole
from fastbilevel.inputs.geometry import nearest_turn
from fastbilevel.plots import style
from fastbilevel.plots.buildings import silhouettes
from fastbilevel.plots.name_placing import write_names
from fastbilevel.plots.pixel_axes import pixel_axes_of
from fastbilevel.plots.projection import Projection
from fastbilevel.plots.style import PLAIN, printable, with_units
from fastbilevel.sources.result import FoundSources, Scene, Source
from fastbilevel.sources.timeline import Release

_COLOURS = (style.REGION, style.CURVE, "#2b8a3e", "#9c36b5", "#0b7285", "#c2255c")
_MOST_SERIES = 8
_MARGIN = 0.12


def draw_sources(
    found: FoundSources | Sequence[Release], truth: Mapping[str, float] | None = None
) -> Figure:
    with matplotlib.rc_context(style.SETTINGS):
        if not isinstance(found, FoundSources):
            return _draw_releases(found, truth)
        series = found.scene.times is not None and len(np.unique(found.scene.times)) > 1
        figure = Figure(figsize=(10, 8.4 if series else 4.8), layout="constrained")
        top, *below = figure.subfigures(
            1 + series, squeeze=False, height_ratios=[4, 3][: 1 + series]
        )
        plan, fit = top[0].subplots(1, 2, width_ratios=(1.3, 1))
        labels = [_label(source, found) for source in found.sources]
        names = _draw_plan(
            plan, [found], list(zip(found.sources, _COLOURS * 2, labels, strict=False)), truth
        )
        plan.set_title(f"{100 * found.level:g}% regions" if found.sources else "no source")
        _draw_fit(fit, found)
        if series:
            _draw_series(below[0][0], found)
        figure.draw_without_rendering()
        write_names(plan, *names)
    return figure


def _label(source: Source, found: FoundSources) -> str:
    low, high = source.rate_interval
    rate = f"{source.rate:.3g} {found.rate_units or ''}".strip()
    return f"{printable(source.site) + ': ' if source.site else ''}{rate} ({low:.2g} to {high:.2g})"


def _draw_plan(
    ax: Axes,
    fits: Sequence[FoundSources],
    sources: list[tuple[Source, str, str | None]],
    truth: Mapping[str, float] | None,
) -> tuple[list[str], Floats]:
    """Returns the names to write once the layout stands, with their places."""
    scene = fits[0].scene

    def unwrapped(points: Floats) -> Floats:
        points = np.array(points[..., :2], float)
        if scene.plan.geographic:
            points[..., 0] = nearest_turn(points[..., 0], scene.searched[:, 0].mean())
        return points

    _draw_buildings(ax, scene)
    names, places = _draw_sensors(ax, fits, unwrapped)
    shown = [places]
    for source, colour, label in sources:
        rings = [unwrapped(ring) for part in source.region.outlines() for ring in part]
        outline = Path.make_compound_path(*(Path(ring, closed=True) for ring in rings))
        ax.add_patch(PathPatch(outline, facecolor=(colour, 0.22), edgecolor=colour, lw=0.8))
        shown += rings
        mark: dict[str, Any] = style.ESTIMATE | {"mfc": colour, "ls": "", "label": label}
        ax.plot(*unwrapped(source.region.anchor), **mark)
    if scene.sites:
        sites = unwrapped(np.array(list(scene.sites.values())))
        ax.plot(*sites.T, "s", ms=5, mfc="none", mec=style.GUIDE, label="site", zorder=1)
        names, places = [*names, *scene.sites], np.vstack([places, sites])
    if truth is not None:
        shown.append(unwrapped(_known_place(truth, scene))[None])
        ax.plot(*shown[-1].T, **style.SOURCE, ls="", label="known source")
    points = np.vstack([*shown, places] if len(places) else [*shown, scene.searched])
    scales, (low, high) = scene.plan.scales(points[0]), (points.min(axis=0), points.max(axis=0))
    margin = _MARGIN * (((high - low) * scales).max() or 1.0) / scales
    ax.update_datalim([low - margin, high + margin])
    ax.set_aspect(scales[1] / scales[0], adjustable="datalim")
    ax.margins(0)
    plan = scene.plan
    unit = (
        "degrees" if plan.geographic else "m" if plan.metres == (1, 1) and plan.measured else None
    )
    ax.set_xlabel(with_units(plan.names[0], unit), **PLAIN)
    ax.set_ylabel(with_units(plan.names[1], unit), **PLAIN)
    if ax.get_legend_handles_labels()[0]:
        legend = ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.11), ncols=3, frameon=False)
        for text in legend.get_texts():
            text.set(**PLAIN, fontsize=8)
    return names, places


def _draw_buildings(ax: Axes, scene: Scene) -> None:
    """Without widening the view, which goes by the sensors and the regions."""
    if scene.problem is None or scene.plan.geographic or not scene.plan.measured:
        return
    box = whole(scene.problem.plumes.grid.shape)
    axes = pixel_axes_of(scene.problem.plumes, box)
    if not {"x", "y"} <= axes.keys():
        return
    solid = silhouettes(scene.problem, box, {"plan": Projection(axes["x"], axes["y"])})["plan"]
    if solid.any():
        image, grey = np.where(solid, 0, np.nan), ListedColormap([style.BUILDING])
        ax.pcolormesh(axes["x"].edges, axes["y"].edges, image, cmap=grey, rasterized=True, zorder=0)
        ax.ignore_existing_data_limits = True
        ax.plot([], [], "s", color=style.BUILDING, label="building")


def _known_place(truth: Mapping[str, float], scene: Scene) -> Floats:
    try:
        return np.array([float(truth[name]) for name in scene.plan.names])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"source must map {' and '.join(scene.plan.names)} to numbers") from error


def _draw_sensors(
    ax: Axes, fits: Sequence[FoundSources], unwrapped: Callable[[Floats], Floats]
) -> tuple[list[str], Floats]:
    beams, detecting = {}, set[str]()
    for found in fits:
        scene = found.scene
        if scene.starts is None or scene.ends is None:
            return [], np.zeros((0, 2))
        detected = found.observed - (found.background or 0.0) >= scene.thresholds
        counts = np.bincount(scene.stations, detected)
        for station, row in zip(*np.unique(scene.stations, return_index=True), strict=True):
            beams[name := _station_name(found, row)] = scene.starts[row], scene.ends[row]
            detecting |= {name} if counts[station] else set()
    starts, ends = unwrapped(np.array(list(beams.values()))).transpose(1, 0, 2)
    detects = np.array([name in detecting for name in beams])
    ax.plot(*np.stack([starts, ends]).transpose(2, 0, 1), color=style.GUIDE, lw=0.6, zorder=1)
    # Beams often share their instrument's end, so each is marked at its other one.
    shared = len(np.unique(starts, axis=0)) < len(np.unique(ends, axis=0))
    marked = ends if shared else starts
    ax.update_datalim(starts if shared else ends)
    for (label, mark), which in zip(
        style.sensor_marks(len(beams)).items(), (detects, ~detects), strict=True
    ):
        if which.any():
            ax.plot(*marked[which].T, **mark, label=label)
    return list(beams), marked


def _station_name(found: FoundSources, row: int) -> str:
    scene = found.scene
    if scene.station_names is not None:
        return scene.station_names[scene.stations[row]]
    return found.sensors[row] if scene.times is None else found.sensors[row].rpartition(" ")[0]


def _draw_fit(ax: Axes, found: FoundSources) -> None:
    """On the misfit's own scale: linear up to the knee, and logarithmic beyond."""
    observed, fitted = (v - (found.background or 0.0) for v in (found.observed, found.predicted))
    knee, crowded = float(np.median(found.scene.knees)), len(observed) > 60
    ends = np.array([min(observed.min(), 0.0), max(observed.max(), fitted.max(), knee)])
    ax.plot(ends, ends, color=style.GUIDE, lw=0.8)
    ax.plot(fitted, observed, "o", ms=2.5 if crowded else 5, color=style.CURVE, mew=0, alpha=0.7)
    for scale in (ax.set_xscale, ax.set_yscale):
        scale("symlog", linthresh=10.0 ** np.floor(np.log10(knee)), linscale=0.6)
    ax.set_box_aspect(1)
    ax.set_title("readings" if found.background is None else "readings above the background")
    ax.set_xlabel(with_units("fitted", found.reading_units), **PLAIN)
    ax.set_ylabel(with_units("observed", found.reading_units), **PLAIN)


def _draw_series(figure: SubFigure, found: FoundSources) -> None:
    """Observed and fitted in time, for the sensors that read most."""
    scene = found.scene
    assert scene.times is not None
    totals = np.bincount(scene.stations, found.observed.clip(0) + 1e-300)
    chosen = np.sort(np.argsort(-totals)[: min(_MOST_SERIES, np.count_nonzero(totals))])
    columns = min(len(chosen), 4)
    axes = figure.subplots(
        -(-len(chosen) // columns), columns, sharex=True, sharey=True, squeeze=False
    )
    for ax, station in zip(axes.flat, chosen, strict=False):
        rows = np.flatnonzero(scene.stations == station)
        ax.plot(scene.times[rows], found.predicted[rows], color=style.REGION, lw=1, label="fitted")
        ax.plot(
            scene.times[rows], found.observed[rows], ".", ms=3, color=style.INK, label="observed"
        )
        ax.set_title(printable(_station_name(found, rows[0])), **PLAIN)
        _label_times(ax, 4)
    for ax in axes.flat[len(chosen) :]:
        ax.set_visible(False)
    axes[0, 0].legend(frameon=False, fontsize=7)
    figure.supylabel(with_units("reading", found.reading_units), fontsize=9, **PLAIN)


def _label_times(ax: Axes, most: int, zone: Any = None) -> None:
    locator = dates.AutoDateLocator(zone, minticks=2, maxticks=most + 1)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))


def _draw_releases(releases: Sequence[Release], truth: Mapping[str, float] | None) -> Figure:
    figure = Figure(figsize=(12, 4.8), layout="constrained")
    if not releases:
        figure.text(0.5, 0.5, "no release", ha="center")
        return figure
    plan, timeline = figure.subplots(1, 2, width_ratios=(1, 1.5))
    sources: list[tuple[Source, str, str | None]] = []
    firsts: list[Source] = []  # one colour for each place
    for release in releases:
        for source in release.sources:
            same = (k for k, first in enumerate(firsts) if _same_place(first, source))
            place = next(same, len(firsts))
            label = printable(source.site or "") if place == len(firsts) else None
            firsts += [source] * (place == len(firsts))
            colour, span = _COLOURS[place % len(_COLOURS)], [release.start, release.end]
            sources.append((source, colour, label))
            timeline.fill_between(span, *source.rate_interval, color=colour, alpha=0.22, lw=0)
            timeline.plot(span, [source.rate] * 2, color=colour, lw=2, solid_capstyle="butt")
    found = releases[0].found
    names = _draw_plan(plan, [release.found for release in releases], sources, truth)
    plan.set_title(f"{100 * found.level:g}% regions")
    timeline.set(yscale="log", title=f"rates, with {100 * found.level:g}% intervals")
    decades = np.log10(np.divide(*timeline.get_ylim()[::-1]))
    timeline.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
    timeline.yaxis.set_major_formatter("{x:g}")
    timeline.yaxis.set_minor_formatter(NullFormatter())
    timeline.set_ylabel(with_units("rate", found.rate_units), **PLAIN)
    _label_times(timeline, 9, getattr(releases[0].start, "tz", None))
    figure.draw_without_rendering()
    write_names(plan, *names)
    return figure


def _same_place(first: Source, second: Source) -> bool:
    if first.site is not None:
        return first.site == second.site
    return any(a.region.contains(**b.location) for a, b in ((first, second), (second, first)))

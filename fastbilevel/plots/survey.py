"""A survey's series with their backgrounds, above its wind."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.figure import Figure
from scipy import ndimage

from fastbilevel.inputs.arrays import Floats
from fastbilevel.plots.style import (
    CURVE,
    GUIDE,
    INK,
    LEGEND,
    PLAIN,
    REGION,
    finish,
    label_dates,
    printable,
)

if TYPE_CHECKING:
    from fastbilevel.survey.survey import Survey

_ROWS = 9  # of sensors in a column
_MOST_SENSORS = 27
_MAP_WIDTH = 5.0  # inches
_ARROWS = 25
_LINEAR = 2.0  # the scale is linear for so many thresholds about the background


def draw_survey(survey: "Survey") -> Figure:
    """A panel per sensor, and under each column the wind's direction and speed; any track."""
    record = survey.record
    detections = (record.values - record.background.level > record.thresholds)[survey.chosen]
    present = np.flatnonzero(record.usable[survey.chosen].any(axis=0))
    most_detecting_first = np.argsort(-detections.sum(axis=0)[present])
    shown = np.sort(present[most_detecting_first[:_MOST_SENSORS]])
    columns = math.ceil(len(shown) / _ROWS)
    rows = math.ceil(len(shown) / columns)
    # Periods far apart would be joined by a line that nobody measured.
    middles = record.weather.index[survey.chosen] + survey.period / 2
    gaps = np.flatnonzero(middles.diff() > 1.5 * survey.period)
    times = dates.date2num(middles.to_numpy("M8[us]"))

    def series(values: Any) -> Floats:
        return np.insert(np.asarray(values, float)[survey.chosen], gaps, np.nan)

    times = np.insert(times, gaps, times[gaps])
    width = 4 + 5 * columns
    height = 3 + 0.95 * rows
    if survey.layout.tracks:
        figure = Figure(figsize=(width + _MAP_WIDTH, max(height, 5)), layout="constrained")
        halves = figure.add_gridspec(1, 2, width_ratios=(width, _MAP_WIDTH))
        grid = halves[0].subgridspec(rows + 2, columns)
    else:
        figure = Figure(figsize=(width, height), layout="constrained")
        grid = figure.add_gridspec()[0].subgridspec(rows + 2, columns)
    axes = grid.subplots(sharex=True, squeeze=False)
    panels = axes[:rows].T.ravel()
    used = series(record.left_out == "") == 1
    for panel, k in zip(panels, shown, strict=False):
        arrays = (record.values, record.background.level, record.thresholds)
        _draw_sensor(panel, times, used, *(series(values[:, k]) for values in arrays))
        panel.set_ylabel(printable(survey.sensors[k]), **PLAIN)
    for panel in panels[len(shown) :]:
        panel.set_axis_off()
    wind = [series(record.weather[name]) for name in ("wind_from", "wind_speed")]
    for direction, speed in axes[rows:].T:
        _draw_wind(direction, speed, times, used, *wind)
        label_dates(speed, 7, middles.tz, least=3)
        speed.set_xlabel("time" if middles.tz is None else f"time ({middles.tz})")
    if survey.layout.tracks:
        _draw_tracks(figure.add_subplot(halves[1]), survey)
    most = f": the {len(shown)} sensors that detect most" if len(shown) < len(present) else ""
    figure.suptitle(f"Readings in {printable(record.units)}{most}", **PLAIN)
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=5, markerscale=2, **LEGEND)
    figure.align_ylabels()
    finish(figure)
    return figure


def _draw_tracks(panel: Any, survey: "Survey") -> None:
    """The places of the readings, with the detections on top and an arrow along their wind."""
    layout = survey.layout
    readings = survey.readings
    x, y, _ = readings.positions.T
    for track in layout.tracks.values():
        panel.plot(track[:, 0], track[:, 1], color=GUIDE, lw=0.5, rasterized=True)
    for k in np.flatnonzero(~layout.moving):
        ends = np.array([layout.starts[k], layout.ends[k]])
        panel.plot(ends[:, 0], ends[:, 1], "^-", color=INK, ms=5, lw=0.8)
    strength = readings.values / readings.thresholds
    seen = np.flatnonzero(strength > 1)
    seen = seen[np.argsort(strength[seen])]
    panel.scatter(x[seen], y[seen], 6 * (1 + np.log(strength[seen])), REGION, alpha=0.5, lw=0)
    strongest = seen[-_ARROWS:]
    if strongest.size:
        angle = np.radians(readings.wind_from[strongest])
        wind = (-np.sin(angle), -np.cos(angle))
        panel.quiver(
            x[strongest], y[strongest], *wind, color=CURVE, pivot="tip", scale=7, width=4e-3
        )
    panel.set(xlabel="x (m)", ylabel="y (m)")
    panel.set_aspect("equal", adjustable="datalim")
    panel.set_title("the track, and the wind at its strongest detections", loc="left")


def _draw_sensor(
    panel: Any, times: Floats, used: Any, values: Floats, level: Floats, threshold: Floats
) -> None:
    near_reading = ndimage.binary_dilation(~np.isnan(values), iterations=2)
    level = np.where(near_reading, level, np.nan)
    detected = values - level > threshold
    band = (level - threshold, level + threshold)
    panel.fill_between(times, *band, color=CURVE, alpha=0.2, lw=0, label="threshold")
    _draw_dots(panel, times, values, ~used, GUIDE, alpha=0.5, label="left out")
    _draw_dots(panel, times, values, used & ~detected, INK, label="reading")
    _draw_dots(panel, times, values, used & detected, REGION, label="detection")
    panel.plot(times, level, color=CURVE, lw=0.9, label="background")
    # Plumes can be a thousand times the noise, so the scale turns logarithmic away from it.
    middle = np.nanmedian(level)
    width = _LINEAR * np.nanmedian(threshold)

    def forward(y: Floats) -> Floats:
        return np.arcsinh((y - middle) / width)

    def inverse(height: Floats) -> Floats:
        return middle + width * np.sinh(height)

    panel.set_yscale("function", functions=(forward, inverse))
    top = forward(np.nanmax(np.fmax(values, band[1])))
    rises = [float(f"{rise:.1g}") for rise in inverse(np.array([0.5, 0.9]) * top) - middle]
    ticks = [round(middle + rise, -math.floor(math.log10(rise or width))) for rise in (0, *rises)]
    panel.yaxis.set_major_locator(ticker.FixedLocator(ticks))
    panel.yaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))


def _draw_wind(
    direction: Any, speed: Any, times: Floats, used: Any, wind_from: Floats, wind_speed: Floats
) -> None:
    for panel, values in ((direction, wind_from), (speed, wind_speed)):
        _draw_dots(panel, times, values, ~used, GUIDE, alpha=0.5)
        _draw_dots(panel, times, values, used, INK)
    direction.set(ylabel="wind from", ylim=(-10, 370))
    direction.set_yticks([0, 90, 180, 270, 360], ["N", "E", "S", "W", "N"])
    speed.set(ylabel="wind (m/s)", ylim=(0, 1.1 * np.nanmax(wind_speed)))


def _draw_dots(
    panel: Any, times: Floats, values: Floats, which: Any, colour: str, **look: Any
) -> None:
    size = 1.5 if len(times) > 300 else 3
    panel.plot(times[which], values[which], "o", ms=size, mew=0, c=colour, rasterized=True, **look)

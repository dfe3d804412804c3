"""The panels about the best cell: the misfit against the rate, and the readings."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, FormatStrFormatter, LogLocator, NullLocator

from fastbilevel.inputs.arrays import Floats
from fastbilevel.plots import style
from fastbilevel.rates.cell import Cell
from fastbilevel.rates.terms import Terms
from fastbilevel.search.reconstruction import Reconstruction

_POINTS = 300
_MARGIN = 30.0
# How far from the best rate the curve follows a sensor's own best rate.
_FARTHEST = 1e3
_READING_DECADES = 8


def misfit_curve(
    best: Reconstruction, interval: tuple[float, float] | None
) -> tuple[Floats, Floats]:
    """Rates in the user's units, and the misfit of each; components keep their best mix."""
    problem = best.problem
    cell = Cell.of(best.plume_values, best.observed, problem.thresholds, best.weight)
    mix = best.rates / best.rate if best.rate > 0 else np.full(len(best.rates), 1 / len(best.rates))
    mix = mix / problem.rate_scale
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        exact = best.observed / (cell.plume_values @ mix)
    exact = exact[(exact > 0) & np.isfinite(exact)]
    middle = best.rate or (float(np.median(exact)) if exact.size else 1.0)
    # Each local minimum lies between the rates that fit single sensors.
    ends = np.r_[middle / _MARGIN, middle * _MARGIN, exact / 3, exact * 3]
    ends = np.r_[np.clip(ends, middle / _FARTHEST, middle * _FARTHEST), interval or ()]
    ends = ends[(ends > 0) & np.isfinite(ends)]
    rates = np.geomspace(ends.min(), ends.max(), _POINTS)
    rates = np.unique(np.r_[rates, middle * np.geomspace(0.5, 2, _POINTS // 3), middle])
    return rates, np.array([Terms(cell, rate * mix).misfit for rate in rates])


def draw_rate(
    ax: Axes, best: Reconstruction, interval: tuple[float, float] | None, level: str, ceiling: float
) -> dict[str, Any]:
    """`ceiling` is the misfit of a source that explains nothing. Returns entries for a legend."""
    rates, misfits = misfit_curve(best, interval)
    ax.plot(rates, misfits, color=style.CURVE, lw=1.4, label="misfit")
    ax.set_xscale("log")
    # The curve soon leaves the panel towards small rates.
    seen = np.r_[rates[misfits <= 1.5 * ceiling], interval or (), rates[-1]]
    ax.set_xlim(max(rates[0], seen.min() / 2), rates[-1])
    ax.set_ylim(-0.04 * ceiling, 1.5 * ceiling)
    legend: dict[str, Any] = {}
    if best.rate > 0:
        look = {**style.ESTIMATE, "ls": "", "clip_on": False, "zorder": 5}
        legend["estimate"] = ax.plot(best.rate, best.misfit, label="estimate", **look)[0]
    if interval is not None:
        low, high = np.clip(interval, rates[0], rates[-1])
        band = ax.axvspan(low, high, color=style.REGION, alpha=0.2, lw=0, label="interval")
        legend[f"{level} rate interval"] = band
    name = "total rate" if len(best.rates) > 1 else "rate"
    units = best.rate_units or "reading units / plume units"
    ax.set_xlabel(style.with_units(name, units), **style.PLAIN)
    ax.set_ylabel("misfit")
    return legend


def draw_readings(ax: Axes, best: Reconstruction) -> Floats:
    """Observed against predicted, on scales that are logarithmic but hold 0. Returns the points."""
    points = np.column_stack([best.predicted, best.observed])
    top = 3 * points.max()
    floor = _floor(points, best.threshold)
    has_zero = bool((points < floor).any())
    low = -0.35 * floor if has_zero else points.min() / 3
    for set_scale, axis in ((ax.set_xscale, ax.xaxis), (ax.set_yscale, ax.yaxis)):
        set_scale("log")
        if has_zero:
            set_scale("symlog", linthresh=floor, linscale=0.9)
            powers = range(round(math.log10(floor)), math.ceil(math.log10(top)))
            step = math.ceil(len(powers) / 5)
            axis.set_major_locator(FixedLocator([0, *(10.0**k for k in powers[::step])]))
        elif top < 100 * low:  # too few powers of ten to read the axis by
            axis.set_major_locator(LogLocator(subs=(1, 3)))
            axis.set_major_formatter(FormatStrFormatter("%g"))
        axis.set_minor_locator(NullLocator())
    line = np.array([0, 2 * floor, top] if has_zero else [low, top])
    ax.fill_between(line, line / 2, line * 2, color="#e6e6e6", lw=0)
    ax.plot(line, line, color=style.GUIDE, lw=0.8)
    detects = best.observed > 0
    for (label, look), chosen in zip(
        style.sensor_marks(len(points)).items(), (detects, ~detects), strict=True
    ):
        ax.plot(*points[chosen].T, label=label, **look)
    ax.set_xlim(low, top)
    ax.set_ylim(low, top)
    units = best.problem.reading_units or "reading units"
    ax.set_xlabel(style.with_units("predicted", units), **style.PLAIN)
    ax.set_ylabel(style.with_units("observed", units), **style.PLAIN)
    note = "band: a factor of 2"
    ax.text(0.03, 0.97, note, transform=ax.transAxes, va="top", color=style.GUIDE, size=7.5)
    return points


def _floor(points: Floats, threshold: Any) -> float:
    """A power of ten below which values are as good as 0."""
    detected = points[points[:, 1] > 0]
    least = max(detected[detected > 0].min(), points.max() / 10**_READING_DECADES)
    if threshold is not None:
        least = max(least, min(float(np.min(threshold)), points.max() / 10) / 10)
    return 10.0 ** math.floor(math.log10(least))

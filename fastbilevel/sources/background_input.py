"""From readings to the model of their background, and a first guess at it under each of them."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fastbilevel.inputs.arrays import Floats
from fastbilevel.sources.model.background import BackgroundModel, Context, usual_sizes
from fastbilevel.sources.model.likelihood import Labels
from fastbilevel.survey.timed_readings import TimedReadings

if TYPE_CHECKING:
    from fastbilevel.survey.survey import Survey

# The first guess at a background is so far up a sensor's readings, so that it is under any plume.
FLOOR = 0.05
# So many hours of readings on either side of a part of a survey help to fix its background.
_CONTEXT_HOURS = 18
# A noisy sensor drifts more too, by up to this factor.
_RESTLESS = 3.0
# Gas that stands out above the first estimate of the background may be so many times as much.
_PLAIN_GAS = 3.0


def hours_of(times: NDArray[np.datetime64]) -> Floats:
    """Since a fixed midnight, so that blocks stay where they are as a record grows."""
    return np.asarray((times - np.datetime64("2000-01-01")) / np.timedelta64(1, "h"))


def numbered(values: NDArray[Any]) -> Labels:
    """Each value's place among the distinct ones."""
    return np.unique(values, return_inverse=True)[1]


def context_of(survey: "Survey") -> "Survey | None":
    """The periods of the record that are nearest to the survey's, but not among them."""
    usable = np.flatnonzero(survey.record.left_out == "")
    reach = round(_CONTEXT_HOURS * 3600 / survey.period.total_seconds())
    counts = np.concatenate([[0], np.cumsum(survey.chosen[usable])])
    places = np.arange(len(usable))
    near = counts[(places + reach + 1).clip(max=len(usable))] > counts[(places - reach).clip(0)]
    chosen = np.zeros(len(survey.chosen), bool)
    chosen[usable[near & ~survey.chosen[usable]]] = True
    return type(survey)(survey.record, chosen) if chosen.any() else None


def constant_background(hours: Floats, level: float, doubt: float | None) -> BackgroundModel:
    """One level for readings at these `hours`. With no `doubt`, it is known to be 0."""
    count = len(hours)
    known = BackgroundModel(
        numbered(hours), np.zeros(count, np.intp), np.ones(count, bool), np.unique(hours)
    )
    if doubt is None:
        return known
    return replace(known, level=level, usual_sizes=np.array([doubt, 0, 0, 0]))


def drifting_background(
    readings: TimedReadings, context: TimedReadings | None, noise: float
) -> tuple[BackgroundModel, Floats]:
    """The model, and a floor under each of the `readings`, whose usual `noise` is in g/m3."""
    parts = [readings] if context is None else [readings, context]
    order = np.argsort(np.concatenate([part.times for part in parts]), kind="stable")

    def column(name: str) -> NDArray[Any]:
        return np.concatenate([getattr(part, name) for part in parts])[order]

    fitted = order < len(readings)
    hours = hours_of(column("times"))
    times = numbered(hours)
    sensors = numbered(column("stations"))
    excess = column("values")
    values = excess + column("background")
    thresholds = column("thresholds")
    # A spell is the time between two steps of one sensor's offset.
    labels = column("spells") * (sensors.max() + 1) + sensors
    _, firsts, spells = np.unique(labels, return_index=True, return_inverse=True)
    steps = np.setdiff1d(firsts, np.unique(sensors, return_index=True)[1])
    floors = np.array([np.quantile(values[spells == k], FLOOR) for k in range(len(firsts))])
    level = float(min(np.median(floors), readings.ambient or np.inf))
    noises = ndimage.median(thresholds, sensors, np.arange(sensors.max() + 1))
    background = BackgroundModel(
        times,
        sensors,
        fitted,
        np.unique(hours),
        (times[steps], sensors[steps]),
        level,
        usual_sizes(abs(level), noise),
        restlessness=(noises / np.median(noises)).clip(1 / _RESTLESS, _RESTLESS),
        context=Context(values[~fitted], thresholds[~fitted], _PLAIN_GAS * excess[~fitted].clip(0)),
    )
    return background, floors[spells[fitted]]

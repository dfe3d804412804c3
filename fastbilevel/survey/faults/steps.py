"""Finds where one sensor's offset jumps, as after a calibration.

A plume also lifts a sensor at once, but it then comes and goes with the wind. A new offset leaves
the sensor as quiet as it was, for hours, while the wind turns.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.survey.periods import pd

_WINDOW = pd.Timedelta(hours=2)  # either side of a step
_LEAST_READINGS = 12  # in a window
_LEAST_JUMP = 6.0  # times the noise
_NOISIER = 1.5  # the most by which the noise on the high side exceeds that on the low side
_WANDERING = 0.2  # of the jump: the most by which either side wanders
_SUDDEN = 0.7  # of the jump, within three readings
_LEAST_TURNING = 8.0  # degrees of standard deviation, which would move a plume off a sensor
_WITNESSES = 4  # sensors
_SIGMA_A_MAD = 1.4826


class Step(NamedTuple):
    """A sensor's level changes by `size`. `periods` has the first reading of the new level, and
    before it any reading that holds some of both."""

    sensor: int
    periods: tuple[int, ...]
    size: float


def find_steps(
    values: Floats, resolution: Floats, wind_from: Floats, period: pd.Timedelta
) -> list[Step]:
    """`values` has the shape (period, sensor), with NaN in the gaps."""
    window = max(round(_WINDOW / period), _LEAST_READINGS)
    steps = []
    # A step that is lost in the other sensors' noise makes no false source.
    usual_noise = np.median([_noise(column[~np.isnan(column)]) for column in values.T])
    shared = _shared_change(values)
    for sensor, column in enumerate(values.T):
        known = np.flatnonzero(~np.isnan(column))
        series = column[known]
        last = -window
        for k in _sudden_jumps(series, window):
            if k - last < window / 2:
                continue
            before = slice(max(k - window, 0), k - 1)
            after = slice(k + 1, k + window)
            size = float(np.median(series[after][: window // 4]))
            size -= float(np.median(series[before][-(window // 4) :]))
            low, high = (before, after) if size > 0 else (after, before)
            if (
                abs(size) > _LEAST_JUMP * usual_noise
                and abs(series[k + 1] - series[k - 2] - size) < (1 - _SUDDEN) * abs(size)
                and any(
                    _is_offset(own[low], own[high], abs(size), resolution[sensor])
                    for own in (series, series - shared[known])
                )
                and _turning(wind_from[known[high]]) > _LEAST_TURNING
                and _is_alone(np.delete(values, sensor, axis=1), known[k], size)
            ):
                steps.append(Step(sensor, tuple(known[_changing(series, k, size)].tolist()), size))
                last = k
    return steps


def _shared_change(values: Floats) -> Floats:
    """The slow change that most sensors share, which would hide how steady one is."""
    if values.shape[1] < _WITNESSES:
        return np.zeros(len(values))
    table = pd.DataFrame(values)
    shared = (table - table.median()).median(axis=1)
    return np.asarray(shared.rolling(_LEAST_READINGS, center=True, min_periods=1).median())


def step_offsets(steps: list[Step], values: Floats) -> Floats:
    """What the steps add to each reading, in the shape of `values`."""
    offsets = np.zeros(values.shape)
    for sensor, periods, size in steps:
        offsets[periods[-1] :, sensor] += size
        for mixed in periods[:-1]:
            short = values[periods[-1], sensor] - values[mixed, sensor]
            offsets[mixed, sensor] += size - np.clip(short, min(size, 0), max(size, 0))
    return offsets


def spell_numbers(steps: list[Step], shape: tuple[int, ...]) -> NDArray[np.intp]:
    """For each reading, how often its sensor's offset has changed so far."""
    changes = np.zeros(shape, np.intp)
    for step in steps:
        changes[step.periods, step.sensor] = 1
    return changes.cumsum(axis=0)


def _sudden_jumps(series: Floats, window: int) -> list[int]:
    """The readings at which the level changes for good, and most of that at once."""
    if len(series) <= 2 * _LEAST_READINGS:
        return []

    def rise(count: int) -> Floats:
        before = pd.Series(series).rolling(count).median().shift(1)
        after = pd.Series(series[::-1]).rolling(count).median()[::-1]
        return np.asarray(after.to_numpy() - before.to_numpy())

    lasting = rise(window // 2)
    towards = np.sign(lasting)
    change = np.diff(series, prepend=np.nan)
    across = np.roll(series, -1) - np.roll(series, 2)
    sudden = np.abs(rise(3) - lasting) < np.abs(lasting) / 2
    sudden &= np.abs(across - lasting) < np.abs(lasting) / 2
    greatest = (towards * change >= towards * np.roll(change, 1)) & (
        towards * change > towards * np.roll(change, -1)
    )
    large = np.abs(lasting) > _LEAST_JUMP / 2 * _noise(series)
    return list(np.flatnonzero(sudden & greatest & large & (towards * change > abs(lasting) / 3)))


def _is_offset(low: Floats, high: Floats, size: float, resolution: float) -> bool:
    noise = max(_noise(low), resolution / 2)
    wandering = _SIGMA_A_MAD * max(np.median(abs(side - np.median(side))) for side in (low, high))
    lasts = np.median(high) - np.median(low) > size / 2
    quiet = _noise(high) <= _NOISIER * noise and wandering < _WANDERING * size
    return bool(size > _LEAST_JUMP * noise and lasts and quiet)


def _noise(series: Floats) -> float:
    if len(series) < 2:
        return 0.0
    return float(_SIGMA_A_MAD * np.median(np.abs(np.diff(series))) / np.sqrt(2))


def _turning(wind_from: Floats) -> float:
    """The circular standard deviation of the directions, in degrees."""
    known = wind_from[~np.isnan(wind_from)]
    if not known.size:
        return 0.0
    length = np.clip(abs(np.exp(1j * np.radians(known)).mean()), 1e-9, 1)
    return float(np.degrees(np.sqrt(-2 * np.log(length))))


def _is_alone(others: Floats, period: int, size: float) -> bool:
    """Whether most other sensors stay as they were: else it is the air that has changed."""
    before = pd.DataFrame(others[max(period - 4, 0) : period - 1]).median()
    after = pd.DataFrame(others[period + 1 : period + 4]).median()
    shares = ((after - before) / size).dropna()
    return bool((shares > 1 / 3).sum() <= len(shares) / 3)


def _changing(series: Floats, k: int, size: float) -> list[int]:
    """The first reading of the new level, after any that holds some of both levels."""
    if (series[k - 1] - series[k - 2]) / size > 0.1:
        return [k - 1, k]
    if (series[k + 1] - series[k]) / size > 0.1:
        return [k, k + 1]
    return [k]

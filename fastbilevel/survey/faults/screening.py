"""Finds the samples of sensors that are dead or frozen, and says which and when."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.io.tables.series import Series
from fastbilevel.survey.faults.frozen import Flags, Runs, frozen_samples
from fastbilevel.survey.gases import NEAR_AMBIENT, steady_level
from fastbilevel.survey.periods import Clock, pd, rows_by_sensor, spoken_time

_DEAD = 0.25  # of the level of clean air, which no working sensor reads less than
_FEW_SAMPLES = 10
_WORTH_A_DOUBT = 0.02  # of a sensor's samples; fewer dead ones are a logger's usual dropouts


@dataclass(frozen=True, eq=False)
class Screened:
    """For each sample its value, NaN for a fault, and its detection limit, NaN for none.

    For each sensor, `steps` is its step of rounding, or 0, and `runs` the samples in its mean run
    of equal values.
    """

    values: Floats
    limits: Floats
    steps: Floats
    runs: Floats
    counts: dict[str, int]
    doubts: list[str]


def screen(series: Series, clock: Clock, ambient: float | None) -> Screened:
    """`ambient` is the level of the gas in clean air, in the series' units, if it is known."""
    values = series.values.copy()
    limits = series.limits.copy()
    seconds = clock.seconds
    sensors = rows_by_sensor(series.sensor, seconds)
    dead = np.zeros(len(values), bool)
    if not series.is_net:
        for k, level in _clean_levels(series, sensors, ambient).items():
            rows = sensors[k]
            # Over a background, a non-detect is at its limit, and a fault if it states none.
            unseen = rows[series.undetected[rows]]
            values[unseen] = np.nan_to_num(limits[unseen])
            dead[rows] = values[rows] < _DEAD * level
    measured = {k: rows[~(dead | series.undetected)[rows]] for k, rows in sensors.items()}
    network = {k: Runs(values[rows], seconds[rows]) for k, rows in measured.items() if rows.size}
    frozen = np.zeros(len(values), bool)
    if network:
        for k, flags in zip(network, frozen_samples(list(network.values())), strict=True):
            frozen[measured[k]] = flags

    doubts = []
    for k, rows in sensors.items():
        sensor = f"sensor {series.names[k]}"
        if dead[rows].sum() > _WORTH_A_DOUBT * len(rows):
            when = spoken_spells(dead[rows], clock.stamps[rows])
            doubts.append(f"{sensor} reads far below clean air {when}, and is left out as dead")
        if frozen[rows].any():
            when = spoken_spells(frozen[rows], clock.stamps[rows])
            doubts.append(f"{sensor} is frozen at one value {when}, which is left out")
        # A limit that is not stated is no higher than the least value that was reported.
        if measured[k].size:
            unstated = rows[series.undetected[rows] & np.isnan(limits[rows])]
            limits[unstated] = values[measured[k]].min()
    if network and all(runs.is_flat and runs.long[0] for runs in network.values()):
        doubts.append("no sensor's reading ever changes: are they working?")

    values[dead | frozen] = np.nan
    counts = {
        "samples far below clean air, as faults": int(dead.sum()),
        "samples of frozen sensors": int(frozen.sum()),
    }
    steps, runs = _rounding(network, frozen, measured, len(series.names))
    return Screened(values, limits, steps, runs, counts, doubts)


def spoken_spells(flags: Flags, stamps: pd.DatetimeIndex) -> str:
    """When the flagged samples were taken, given all in order of time."""
    if flags.all():
        return "throughout"
    first, last = (spoken_time(time) for time in stamps[flags][[0, -1]])
    spells = np.count_nonzero(np.diff(flags.astype(int), prepend=0) == 1)
    if spells > 1:
        return f"in {spells} spells between {first} and {last}"
    return f"from {first} on" if flags[-1] else f"from {first} to {last}"


def _clean_levels(
    series: Series, sensors: dict[int, NDArray[np.intp]], ambient: float | None
) -> dict[int, float]:
    """What clean air reads, for the sensors whose readings hold a background.

    A table may be net of its background without saying so, and then its zeros are honest.
    """
    each = [series.values[rows] for rows in sensors.values()]
    if ambient is None:
        levels = np.array([level for values in each if (level := steady_level(values))])
        if len(levels) >= max(2, len(each) / 2) and levels.max() < 2 * levels.min():
            return dict.fromkeys(sensors, float(levels.min()))
        return {}
    alive = [values[values > _DEAD * ambient] for values in each]
    ratios = [steady_level(values) / ambient for values in alive if len(values) >= _FEW_SAMPLES]
    in_clean_air = [1 / NEAR_AMBIENT < ratio < NEAR_AMBIENT for ratio in ratios]
    if any(in_clean_air) and np.mean(in_clean_air) >= 0.5:
        return dict.fromkeys(sensors, ambient)
    return {
        k: ambient
        for k, rows in sensors.items()
        if np.median(series.values[rows]) > ambient / 2 or (series.limits[rows] > ambient / 2).any()
    }


def _rounding(
    network: dict[int, Runs], frozen: Flags, rows: dict[int, NDArray[np.intp]], count: int
) -> tuple[Floats, Floats]:
    """Each sensor's step of rounding and its mean run. A flat one takes the others' step."""
    steps = np.zeros(count)
    lengths = np.ones(count)
    others = [runs.step for runs in network.values() if not runs.is_flat]
    for k, runs in network.items():
        steps[k] = np.median(others) if runs.is_flat and others else runs.step
        lengths[k] = max(np.count_nonzero(~frozen[rows[k]]) / len(runs.counts), 1)
    return steps, lengths

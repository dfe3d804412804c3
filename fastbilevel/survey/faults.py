"""Finds the instruments that are dead, frozen or read backwards, and says which and when.

A run of equal values is honest where the instrument rounds more coarsely than the air varies, where
a logger holds each value until the next, and on the floor of data that have no noise: non-detects,
tables clipped at zero, simulations. So a long run is judged against the instrument's other runs.
"""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.io.tables.reading_files import Series
from fastbilevel.survey.gases import NEAR_AMBIENT, steady_level
from fastbilevel.survey.periods import Clock, SoundSamples, pd, spoken_time
from fastbilevel.survey.timed_readings import TimedReadings

Flags = NDArray[np.bool_]
RowsBySensor = dict[int, NDArray[np.intp]]

# Dead sensors.
_DEAD_SHARE = 0.25  # of the level of clean air, which no working sensor reads less than
_FEW_SAMPLES = 10
_USUAL_DROPOUTS = 0.02  # of a sensor's samples; fewer dead ones are not worth a doubt

# Frozen instruments.
_LONG_RUN = 12  # values; three times the longest in a week of eight finely rounded sensors
_LONG_SECONDS = 600.0
_COARSE_RUN = 2.0  # values in the mean run, from which on the rounding hides the noise
# A run may be so many values longer for each value by which the mean run exceeds 1. Noise comes
# and goes, so the longest honest runs are far longer than independent draws would give.
_RUN_ALLOWANCE = 100.0
_NEAR_STEPS = 2.5  # runs within so many steps of rounding are at the same level
_LEVELS_FOR_A_STEP = 5  # distinct values that show a step of rounding by themselves

# A vane whose direction is the one that the wind blows towards.
_QUESTION = 'is the wind\'s direction "towards" rather than "from"? If so, head its column wind_to'
_STRONG = 3.0  # thresholds; a weaker reading may be drift
_LEAST_STRONG = 5  # readings
_MOST_STRONG = 200
_MOST_READINGS = 4000
_PLACES_A_SIDE = 16
_UPWIND = 60.0  # degrees either side of the wind
_PLUME_HALF_WIDTH = 15.0  # degrees, with a vane's error
# The reversed wind must explain so many times as much of the variance, and so much more.
_LEAST_RATIO = 1.5
_LEAST_GAIN = 0.02
_BY_CHANCE = 20  # readings' worth of variance that the best of many places explains anyway


def screen_readings(series: Series, clock: Clock, ambient: float | None) -> SoundSamples:
    """The samples without those of dead and frozen sensors.

    `ambient` is the level of the gas in clean air, in the series' units, if it is known.
    """
    values = series.values.copy()
    limits = series.limits.copy()
    seconds = clock.seconds
    sensors = clock.rows_by_sensor(series.sensor)
    dead = np.zeros(len(values), bool)
    if not series.is_net:
        for k, level in _clean_levels(series, sensors, ambient).items():
            rows = sensors[k]
            # Over a background, a non-detect is at its limit, and a fault if it states none.
            undetected = rows[series.undetected[rows]]
            values[undetected] = np.nan_to_num(limits[undetected])
            dead[rows] = values[rows] < _DEAD_SHARE * level

    is_measured = ~(dead | series.undetected)
    measured = {k: rows[is_measured[rows]] for k, rows in sensors.items()}
    network = {k: _Runs(values[rows], seconds[rows]) for k, rows in measured.items() if rows.size}
    frozen = np.zeros(len(values), bool)
    for k, flags in _frozen_samples(network).items():
        frozen[measured[k]] = flags

    doubts = []
    for k, rows in sensors.items():
        sensor = f"sensor {series.names[k]}"
        if dead[rows].sum() > _USUAL_DROPOUTS * len(rows):
            when = _spoken_spells(dead[rows], clock.stamps[rows])
            doubts.append(f"{sensor} reads far below clean air {when}, and is left out as dead")
        if frozen[rows].any():
            when = _spoken_spells(frozen[rows], clock.stamps[rows])
            doubts.append(f"{sensor} is frozen at one value {when}, which is left out")
        # A limit that is not stated is no higher than the least value that was reported.
        if measured[k].size:
            unstated = rows[series.undetected[rows] & np.isnan(limits[rows])]
            limits[unstated] = values[measured[k]].min()
    if network and all(runs.is_flat and runs.long[0] for runs in network.values()):
        doubts.append("no sensor's reading ever changes: are they working?")

    values[dead | frozen] = np.nan
    lost = {
        "samples far below clean air, as faults": int(dead.sum()),
        "samples of frozen sensors": int(frozen.sum()),
    }
    steps, run_lengths = _rounding(network, frozen, measured, len(series.names))
    return SoundSamples(values, limits, steps, run_lengths, lost, doubts)


def _clean_levels(series: Series, sensors: RowsBySensor, ambient: float | None) -> dict[int, float]:
    """What clean air reads, for the sensors whose readings hold a background.

    A table may be net of its background without saying so, and then its zeros are honest.
    """
    by_sensor = [series.values[rows] for rows in sensors.values()]
    if ambient is None:
        levels = [level for level in map(steady_level, by_sensor) if level]
        if len(levels) >= max(2, len(sensors) / 2) and max(levels) < 2 * min(levels):
            return dict.fromkeys(sensors, min(levels))
        return {}
    in_clean_air = []
    for values in by_sensor:
        alive = values[values > _DEAD_SHARE * ambient]
        if len(alive) >= _FEW_SAMPLES:
            in_clean_air.append(1 / NEAR_AMBIENT < steady_level(alive) / ambient < NEAR_AMBIENT)
    if any(in_clean_air) and np.mean(in_clean_air) >= 0.5:
        return dict.fromkeys(sensors, ambient)
    return {
        k: ambient
        for k, rows in sensors.items()
        if np.median(series.values[rows]) > ambient / 2 or (series.limits[rows] > ambient / 2).any()
    }


def _frozen_samples(network: dict[int, "_Runs"]) -> dict[int, Flags]:
    """For each sensor, flags for the samples in which it has stuck."""
    if not network:
        return {}
    lowest = min(runs.levels.min() for runs in network.values())
    at_rest = np.array(
        [runs.rests or runs.long[runs.levels == lowest].any() for runs in network.values()]
    )
    most_rest = at_rest.sum() > max(len(network) / 2, 1)
    changing = np.array([not runs.is_flat for runs in network.values()])
    flags = {}
    for k, (sensor, runs) in enumerate(network.items()):
        # Where the others show no noise in clean air, a sensor that no plume reaches is flat.
        others_rest = np.delete(at_rest, k)[np.delete(changing, k)]
        noiseless = others_rest.mean() >= 0.5 if others_rest.size else runs.is_flat
        stuck = runs.unexplained(by_level=True)
        if noiseless or runs.rests or most_rest:
            stuck &= ~runs.on_floor
        if lowest == 0:
            stuck &= runs.levels != 0
        flags[sensor] = runs.samples(stuck)
    return flags


def _rounding(
    network: dict[int, "_Runs"], frozen: Flags, rows: RowsBySensor, count: int
) -> tuple[Floats, Floats]:
    """Each sensor's step of rounding and its mean run. A flat one takes the others' step."""
    steps = np.zeros(count)
    lengths = np.ones(count)
    others = [runs.step for runs in network.values() if not runs.is_flat]
    for k, runs in network.items():
        steps[k] = np.median(others) if runs.is_flat and others else runs.step
        lengths[k] = max(np.count_nonzero(~frozen[rows[k]]) / len(runs.counts), 1)
    return steps, lengths


def frozen_wind(samples: pd.DataFrame, clock: Clock, calm: float) -> tuple[Flags, list[str]]:
    """Flags for the samples in which the vane or the anemometer has stuck, and the doubts."""
    seconds = clock.seconds
    frozen = np.zeros(len(samples), bool)
    # Both instruments rest in calm air.
    windy = (samples["wind_speed"] >= calm) & samples["wind_from"].notna() & ~np.isnan(seconds)
    rows = np.flatnonzero(windy)
    rows = rows[np.argsort(seconds[rows])]
    if not rows.size:
        return frozen, []
    vane = _Runs(samples["wind_from"].to_numpy()[rows], seconds[rows])
    anemometer = _Runs(samples["wind_speed"].to_numpy()[rows], seconds[rows])
    doubts = []
    # A wind that never changes at all may be a stated one, and leaving it out would leave nothing.
    if vane.is_flat and vane.long[0] and not anemometer.is_flat:
        doubts.append(
            f"the wind comes from {vane.levels[0]:g} degrees throughout, while its speed changes: "
            "if the vane is frozen, every place and rate is wrong"
        )
    for name, runs in {"wind vane": vane, "anemometer": anemometer}.items():
        stuck = runs.samples(runs.unexplained(by_level=False))
        if stuck.any() and not stuck.all():
            frozen[rows[stuck]] = True
            when = _spoken_spells(stuck, clock.stamps[rows])
            doubts.append(f"the {name} is frozen at one value {when}, which is left out")
    return frozen, doubts


def _spoken_spells(flags: Flags, stamps: pd.DatetimeIndex) -> str:
    """When the flagged samples were taken, given all in order of time."""
    if flags.all():
        return "throughout"
    first, last = (spoken_time(time) for time in stamps[flags][[0, -1]])
    spells = np.count_nonzero(np.diff(flags.astype(int), prepend=0) == 1)
    if spells > 1:
        return f"in {spells} spells between {first} and {last}"
    return f"from {first} on" if flags[-1] else f"from {first} to {last}"


class _Runs:
    """The runs of equal values in one instrument's samples, which are in order of time.

    `counts`, `levels` and all flags have an entry for each run.
    """

    def __init__(self, values: Floats, seconds: Floats) -> None:
        edges = np.flatnonzero(np.diff(values, prepend=np.nan, append=np.nan) != 0)
        self.counts = np.diff(edges)
        self.levels = values[edges[:-1]]
        self.is_flat = len(self.counts) == 1
        # A logger that is faster than its instrument writes each value several times.
        held = 1 if self.is_flat else np.quantile(self.counts, 0.1, method="lower")
        self._lengths = self.counts / held
        lasting = seconds[edges[1:] - 1] - seconds[edges[:-1]] >= _LONG_SECONDS
        self.long = (self._lengths >= _LONG_RUN) & lasting

    @cached_property
    def step(self) -> float:
        """The step to which the values are rounded, or 0."""
        levels = np.unique(self.levels)
        gaps = np.diff(levels)
        gaps = gaps[gaps > 1e-9 * np.abs(levels).max()]
        if not gaps.size:
            return 0.0
        if len(levels) >= _LEVELS_FOR_A_STEP:
            step = float(gaps.min())
            smaller_gaps = np.sort(gaps)[: len(gaps) // 2 + 2]
            return step if _are_multiples(smaller_gaps, step) else 0.0
        coarsest_power = np.floor(np.log10(gaps.min()) + 1e-6)
        for decimal in 10.0 ** (coarsest_power - np.arange(3)):
            if _are_multiples(levels, decimal):
                return float(decimal)
        return 0.0

    @cached_property
    def on_floor(self) -> Flags:
        return np.asarray(self.levels <= self.levels.min() + 1.5 * self.step)

    @cached_property
    def rests(self) -> bool:
        """Whether it comes back to rest on its floor, as it does if clean air shows no noise."""
        lengths = self._lengths[self.on_floor]
        resting = lengths[lengths >= _LONG_RUN / 4]
        return len(resting) >= 2 and resting.sum() >= max(lengths.sum() / 2, _LONG_RUN)

    def unexplained(self, *, by_level: bool) -> Flags:
        """The long runs that the others do not explain: all others, or those at the same level."""
        stuck = self.long.copy()
        capped = np.minimum(self._lengths, _LONG_RUN)
        for level in np.unique(self.levels[self.long]):
            reach = _NEAR_STEPS * self.step if by_level else np.inf
            alike = np.abs(self.levels - level) <= reach
            others = max(alike.sum() - 1, 1)
            usual = max((capped[alike].sum() - _LONG_RUN) / others, 1.0)
            longest = np.inf if usual >= _COARSE_RUN else _LONG_RUN + _RUN_ALLOWANCE * (usual - 1)
            stuck[(self.levels == level) & (self._lengths < longest)] = False
        return stuck

    def samples(self, runs: Flags) -> Flags:
        """A flag for each sample, from one for each run."""
        return np.repeat(runs, self.counts)


def _are_multiples(values: Floats, step: float) -> bool:
    steps = values / step
    return bool(np.abs(steps - np.round(steps)).max() < 0.01)


def reversed_wind_doubt(readings: TimedReadings, x: ArrayLike, y: ArrayLike) -> str | None:
    """A doubt, if detections point into the box round `x` and `y` only with the wind reversed."""
    rows = _random_subset(np.arange(len(readings)), _MOST_READINGS)
    strong = (readings.values > _STRONG * readings.thresholds)[rows]
    if not _LEAST_STRONG <= strong.sum() <= len(rows) - _LEAST_STRONG:
        return None
    places = _trial_places(x, y)
    stations = readings.stations[rows]
    of_sensor = stations == np.unique(stations)[:, None]  # (sensor, reading)

    def anomalies(values: np.ndarray) -> Floats:
        """Unit columns less each sensor's mean, so that one which always detects says nothing."""
        sensor_means = of_sensor @ values.astype(float) / of_sensor.sum(1)[:, None]
        values = values - of_sensor.T @ sensor_means
        return np.asarray(values / (np.linalg.norm(values, axis=0) + 1e-6))

    def explained_variance(turn: float) -> float:
        off_axis = _degrees_off_axis(readings, rows, places, turn)
        plumes = np.exp(-0.5 * (off_axis / _PLUME_HALF_WIDTH) ** 2)
        correlations = anomalies(strong[:, None]).T @ anomalies(plumes)
        return float(correlations.max().clip(0) ** 2)

    as_stated = explained_variance(0)
    if explained_variance(180) > _LEAST_RATIO * as_stated + _LEAST_GAIN + _BY_CHANCE / len(rows):
        return f"the detections point to a source only if the wind is reversed: {_QUESTION}"
    return None


def nothing_upwind_doubt(readings: TimedReadings, x: ArrayLike, y: ArrayLike) -> str | None:
    """A doubt, if most detections come while the whole box round `x` and `y` is downwind."""
    strong = np.flatnonzero(readings.values > _STRONG * readings.thresholds)
    strong = _random_subset(strong, _MOST_STRONG)
    if len(strong) < _LEAST_STRONG:
        return None
    places = _trial_places(x, y)

    def share_with_a_place_upwind(turn: float) -> float:
        nearest = _degrees_off_axis(readings, strong, places, turn).min(axis=1)
        return float(np.mean(nearest < _UPWIND))

    share = share_with_a_place_upwind(0)
    if share < 0.5 < share_with_a_place_upwind(180):
        return (
            f"{1 - share:.0%} of the detections come while no searched cell is upwind: {_QUESTION}"
        )
    return None


def _trial_places(x: ArrayLike, y: ArrayLike) -> Floats:
    """A few rows of (x, y) that cover the box round these."""
    axes = (np.linspace(np.min(axis), np.max(axis), _PLACES_A_SIDE) for axis in (x, y))
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)


def _random_subset(rows: NDArray[np.intp], most: int) -> NDArray[np.intp]:
    # At random, since a fixed stride could meet the same sensor in every period.
    return rows if len(rows) <= most else np.random.default_rng(0).choice(rows, most, replace=False)


def _degrees_off_axis(
    readings: TimedReadings, rows: NDArray[np.intp], places: Floats, turn: float
) -> Floats:
    """By how much the wind from each place misses the sensor, in the shape (reading, place)."""
    angles = []
    for ends in (readings.positions, readings.ends):
        points, sensor = np.unique(ends[rows, 0] + 1j * ends[rows, 1], return_inverse=True)
        east = places[:, 0] - points.real[:, None]
        north = places[:, 1] - points.imag[:, None]
        off = np.degrees(np.arctan2(east, north))[sensor] - readings.wind_from[rows, None] - turn
        angles.append(off - 360 * np.round(off / 360))
    near, far = angles
    crosses = (near * far < 0) & (np.abs(near - far) < 180)
    return np.where(crosses, 0.0, np.minimum(np.abs(near), np.abs(far)))

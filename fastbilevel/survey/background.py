"""Each sensor's background and noise, from the periods in which it sees clean air.

A reading is a sensor's own slowly drifting level, plus what the whole network shares, plus noise,
plus a plume that is never negative. So the estimate starts from below, and takes the noise from
the readings that fall short of it, as in Ruckstuhl et al. (2012), Atmos. Meas. Tech. 5, 2613.
Arrays have the shape (period, sensor), with NaN in the gaps.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, ndimage

from fastbilevel.dispersion.terrain.open_terrain import is_named
from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.arrays import Floats
from fastbilevel.survey.gases import NEAR_AMBIENT
from fastbilevel.survey.periods import PeriodMeans, pd, spoken_time

Flags = NDArray[np.bool_]

THRESHOLD_SIGMAS = 3.0  # the usual limit of detection
_NEAR = 2.5  # sigmas from the background, within which a reading may be noise
_FAR = 6.0  # sigmas beyond which it is no drift either: a plume above, a fault below
_FEW_PERIODS = 10

# The level and the noise.
DRIFT_HOURS = 2.0  # a sensor's own level is smoothed over this long either way
_START_HOURS = 24.0  # three times the longest release that must not lift the first guess
_START_SHARE = 0.05
_ROUNDS = 12
_LEAST_AGREEING = 3  # sensors that must agree on a change for it to be the air's
_LEAST_CLEAN = 3  # readings of a sensor; with fewer, its lowest count as clean
_MOST_TRIALS = 20  # of the lowest sensors, each tried as the shared change
_STUDENT_EXCESS = 5.0  # from n readings, Student's t at 3 sigma is as a variance of 1 + 5 / n
_MOST_OFFSET = 0.5  # of the ambient level; no working sensor is further off
_LEAST_NOISE_SHARE = 1e-3  # of the strong readings, for data that have no noise

# Which readings are of clean air.
_MOST_DRIFT_STEP = 0.25  # of its size: the most that drift changes from one period to the next
_SECTOR = 10.0  # degrees: about a plume's half width
_BLOCK_HOURS = 6.0
_OFTEN = 1 / 3  # of the periods with a wind: it then brings a plume
# So many periods, at so many times the noise, show a background too high.
_LOW_PERIODS = 5
_LOW_SIGMAS = -1.5

# Steps in a sensor's offset.
_STEP_WINDOW = pd.Timedelta(hours=2)  # either side of a step
_LEAST_READINGS = 12  # in a window
_LEAST_JUMP = 6.0  # times the noise
_NOISIER = 1.5  # the most by which the noise on the high side exceeds that on the low side
_MOST_WANDERING = 0.2  # of the jump, on either side
_SUDDEN = 0.7  # of the jump, within three readings
_LEAST_TURNING = 8.0  # degrees of standard deviation, which would move a plume off a sensor
_SENSORS_FOR_A_TREND = 4
_SIGMA_A_MAD = 1.4826


@dataclass(frozen=True, eq=False)
class Background:
    """`sigma` is the noise together with the uncertainty of `level`.

    A sensor that never sees clean air has `borrowed` the others' level.
    """

    level: Floats
    sigma: Floats
    clean: Flags
    borrowed: Flags


class Step(NamedTuple):
    """A sensor's offset jumps by `size`, as after a calibration.

    `periods` has the first reading of the new level, and before it any that holds some of both.
    """

    sensor: int
    periods: tuple[int, ...]
    size: float

    def doubt(self, means: PeriodMeans, units: str) -> str:
        return (
            f"sensor {means.names[self.sensor]} steps by {self.size:+.2g} {units} at "
            f"{spoken_time(means.starts[self.periods[-1]])} and stays there, which is taken as a "
            "new offset"
        )


def first_background(
    means: PeriodMeans, air: pd.DataFrame, period: pd.Timedelta, calm: float, all_move: bool
) -> tuple[Background, list[Step]]:
    """The background from clean air alone, with the steps in the sensors' offsets."""
    wind_from = air["wind_from"].to_numpy()
    steps = _find_steps(means.values, means.resolution, wind_from, period)
    offsets = _step_offsets(steps, means.values)
    if all_move:  # no wind brings a plume to a sensor that keeps moving
        wind_from = np.full(len(wind_from), np.nan)
    hours = np.asarray((means.starts - means.starts[0]).total_seconds()) / 3600
    is_calm = (air["wind_speed"] < calm).to_numpy()
    background = estimate_background(means.values - offsets, hours, wind_from, is_calm)
    return replace(background, level=background.level + offsets), steps


def background_cautions(
    background: Background, names: Sequence[str], ambient: float | None, units: str
) -> Iterator[str]:
    """The reasons to distrust an estimate. `ambient` is what clean air should read, in `units`."""
    if len(background.level) < _FEW_PERIODS:
        yield (
            f"under {_FEW_PERIODS} periods are too few to be sure of the backgrounds: read a "
            "longer record, and pick times from it with during (--window)"
        )
    if background.borrowed.any():
        borrowers = join_names(np.array(names)[background.borrowed])
        yield f"never in clean air, and so given the other sensors' background: {borrowers}"
    lowest = np.median(background.level, axis=0).min()
    if ambient and lowest > NEAR_AMBIENT * ambient:
        yield (
            f"every background is above {lowest:.3g} {units}, where clean air has about "
            f"{ambient:.2g}: is the unit right, and does any sensor ever see clean air?"
        )


def less_given_background(
    means: PeriodMeans, background: Any, is_net: bool
) -> tuple[PeriodMeans, list[str]]:
    """The means less one level, or less each sensor's by name; and a doubt if that is too high."""
    if is_net:
        raise InputError(
            "the table has its background removed already: leave out background= "
            "(--background-level)"
        )
    if is_named(background):
        by_name = {str(name): level for name, level in background.items()}
        if lacking := [name for name in means.names if name not in by_name]:
            raise InputError(f"background has no level for {join_names(lacking)}")
        levels = [by_name[name] for name in means.names]
    else:
        levels = [background] * len(means.names)
    if not all(isinstance(level, Real) and math.isfinite(level) for level in levels):
        raise InputError(
            "background must be a number in the readings' units, or a mapping from each sensor's "
            "name to one; one that changes goes in the table, as a column called background"
        )
    net = replace(means, values=means.values - levels, limits=means.limits - levels)
    low, middle = np.nanquantile(net.values, [0.05, 0.5], axis=0)
    far_below_zero = middle < -THRESHOLD_SIGMAS * (middle - low)
    if names := join_names(np.array(net.names)[far_below_zero]):
        return net, [f"the given background is above nearly all readings of {names}"]
    return net, []


def no_background(values: Floats) -> Background:
    """For readings whose background is already removed: only their noise."""
    level = np.zeros(values.shape)
    noise = np.maximum(_quiet_noise(values, level), _least_noise(values))
    for k in np.flatnonzero((values < 0).sum(axis=0) >= 3):
        noise[k] = max(noise[k], _negative_residual_rms(values[:, k], noise[k]))
    clean = values <= _NEAR * noise
    return Background(level, level + noise, clean, np.zeros(len(noise), bool))


def estimate_background(
    values: Floats, hours: Floats, wind_from: Floats, calm: Flags
) -> Background:
    """The background under `values`. Gas pools in `calm` periods, so they are never clean."""
    read_in_wind = ~np.isnan(values[~calm]).all(axis=0)
    usable = np.where(calm[:, None] & read_in_wind, np.nan, values)
    own = _lower_envelope(usable, hours)
    least_noise = _least_noise(usable)
    quiet_noise = np.maximum(_quiet_noise(usable, own), least_noise)
    lowest = usable <= own
    borrowed = _never_clean(usable, quiet_noise)
    usable[:, borrowed] = np.nan

    noise = quiet_noise.copy()
    sigma = np.broadcast_to(quiet_noise, values.shape)
    clean_air = _CleanAir(hours, wind_from, quiet_noise)
    for _ in range(_ROUNDS):
        shared, shared_variance = _shared_change(usable - own, sigma, hours)
        excess = usable - own - shared
        typical = float(np.median(noise[~borrowed]))
        clean = clean_air.flags(excess, sigma, noise, typical)
        clean |= lowest & ~borrowed & (clean.sum(axis=0) < _LEAST_CLEAN)
        variance = np.zeros(values.shape)
        for k in np.flatnonzero(clean.any(axis=0)):
            series = usable[:, k] - shared[:, k]
            own[:, k], variance[:, k] = _drift(series, clean[:, k], hours)
            residuals = (series - own[:, k])[excess[:, k] > -_FAR * sigma[:, k]]
            noise[k] = max(_negative_residual_rms(residuals, typical), least_noise)
            variance[:, k] += _STUDENT_EXCESS * noise[k] ** 2 / clean[:, k].sum()
        sigma = np.sqrt(noise**2 + variance)

    level = own + shared
    sigma = np.sqrt(sigma**2 + shared_variance[:, None])
    if borrowed.any():
        other_levels = level[:, ~borrowed]
        other_sigma = np.median(sigma[:, ~borrowed], axis=1)
        level[:, borrowed] = np.median(other_levels, axis=1, keepdims=True)
        sigma[:, borrowed] = np.hypot(other_sigma, other_levels.std(axis=1))[:, None]
    return Background(level, sigma, clean, borrowed)


def _lower_envelope(values: Floats, hours: Floats) -> Floats:
    """A low quantile of each day's worth of readings and its neighbours, joined by lines."""
    out = np.empty(values.shape)
    period = np.diff(hours).min(initial=_START_HOURS)
    day = round(max(_START_HOURS / period, 1 / _START_SHARE))
    for k, series in enumerate(values.T):
        known = ~np.isnan(series)
        times = hours[known]
        series = series[known]
        knots = np.linspace(0, len(series) - 1, len(series) // day + 2).astype(int)
        firsts = np.clip(knots - day, 0, max(len(series) - 2 * day, 0))
        lows = [np.quantile(series[a : a + 2 * day], _START_SHARE, method="lower") for a in firsts]
        out[:, k] = np.interp(hours, times[knots], lows)
    return out


def _least_noise(values: Floats) -> float:
    """A floor above 0 for the noise of all sensors."""
    strong = np.nanquantile(values - np.nanmin(values, axis=0), 0.95)
    return float(_LEAST_NOISE_SHARE * (strong or np.nanmax(np.abs(values)) or 1.0))


def _quiet_noise(values: Floats, low: Floats) -> Floats:
    """Each sensor's noise, from the steps between two successive readings among its lowest."""
    noise = np.zeros(values.shape[1])
    for k, series in enumerate((values - low).T):
        series = series[~np.isnan(series)]
        if len(series) > 1:
            higher = np.maximum(series[1:], series[:-1])
            quiet = np.abs(np.diff(series))[higher <= np.quantile(higher, 0.25)]
            noise[k] = np.sqrt(np.mean(quiet**2))
    # A sensor that is seldom out of the plume would take the plume's changes for noise.
    return np.minimum(noise, 3 * np.quantile(noise, 0.25)) if len(noise) > 2 else noise


def _never_clean(values: Floats, noise: Floats) -> Flags:
    """Sensors that always read more than an offset explains, and fluctuate as a plume does."""
    low = np.nanquantile(values, _START_SHARE, axis=0, method="lower")
    ambient = np.quantile(low, 0.25, method="lower")
    quiet = np.quantile(noise, 0.25, method="lower")
    raised = low - ambient > _MOST_OFFSET * abs(ambient) + _FAR * quiet
    fluctuates = np.nanquantile(values, 0.5, axis=0) - low > _FAR * quiet
    too_few_to_tell = np.isfinite(values).sum(axis=0) < 3
    return np.asarray(raised & (fluctuates | too_few_to_tell))


def _shared_change(excess: Floats, sigma: Floats, hours: Floats) -> tuple[Floats, Floats]:
    """For each sensor the mean of the others that agree on clean air, and each period's variance.

    Where too few agree it is interpolated, and only there has it a variance of its own.
    """
    no_change = (np.zeros(excess.shape), np.zeros(len(hours)))
    if excess.shape[1] < _LEAST_AGREEING:
        return no_change
    trials = np.sort(excess, axis=1)[:, :_MOST_TRIALS]
    scores = np.column_stack([_log_likelihood(excess - one[:, None], sigma) for one in trials.T])
    scores[np.isnan(trials)] = -np.inf
    mean = trials[np.arange(len(trials)), scores.argmax(axis=1)]
    for _ in range(2):
        agrees = np.abs(excess - mean[:, None]) < _NEAR * sigma
        weights = np.where(agrees, 1 / sigma, 0.0)
        terms = weights * np.nan_to_num(excess)
        mean = terms.sum(axis=1) / np.maximum(weights.sum(axis=1), np.finfo(float).tiny)
    known = np.count_nonzero(weights, axis=1) >= _LEAST_AGREEING
    if known.sum() < 2:
        return no_change
    times = hours[known]
    mean = mean[known]
    terms = terms[known]
    weights = weights[known]
    shared = np.tile(np.interp(hours, times, mean)[:, None], excess.shape[1])
    # A sensor's own reading would pull its background after it, and hide some of its noise.
    others = weights.sum(axis=1, keepdims=True) - weights
    shared[known] = (terms.sum(axis=1, keepdims=True) - terms) / others
    hourly_variance = np.mean((np.interp(times + 1, times, mean) - mean) ** 2)
    return shared, np.minimum(hourly_variance * _walk_variance(hours, times), mean.var())


def _log_likelihood(excess: Floats, sigma: Floats) -> Floats:
    """Each period's log-likelihood, if a reading is noise, a plume of any size, or a rare fault."""
    sigmas = excess / sigma
    density = np.exp(-0.5 * sigmas**2) + np.where(sigmas > 0, 0.3, 0.003) / (1 + np.abs(sigmas))
    return np.asarray(np.nansum(np.log(density), axis=1))


def _drift(series: Floats, clean: Flags, hours: Floats) -> tuple[Floats, Floats]:
    """A random walk through the clean readings, and its variance away from them."""
    times = hours[clean]
    steps = np.diff(hours)
    if len(times) < 2:
        return np.full(len(hours), series[clean][0]), np.zeros(len(hours))
    stiffness = DRIFT_HOURS**2 / (steps.min() * np.diff(times))
    bands = np.array([np.append(0, -stiffness), 1 + np.convolve(stiffness, [1, 1])])
    smooth = linalg.solveh_banded(bands, series[clean], check_finite=False)
    # Smoothing over a time T leaves a walk that gains the variance q an hour the slope q / 4 T.
    hourly_variance = 4 * DRIFT_HOURS * np.mean((np.diff(smooth) / np.diff(times)) ** 2)
    return np.interp(hours, times, smooth), hourly_variance * _walk_variance(hours, times)


def _walk_variance(hours: Floats, known: Floats) -> Floats:
    """The variance of a walk that gains 1 an hour, given its values at the times `known`."""
    after = np.searchsorted(known, hours)
    edges = np.concatenate([[-np.inf], known, [np.inf]])
    with np.errstate(divide="ignore"):
        away = 1 / (1 / (hours - edges[after]) + 1 / (edges[after + 1] - hours))
    return np.minimum(away, _START_HOURS / 4)  # drift comes and goes with the day


def _negative_residual_rms(residuals: Floats, guess: float) -> float:
    """The root mean square of the negative residuals, which hold no plume, and of a `guess`."""
    short = residuals[residuals < 0]
    return float(np.sqrt((np.sum(short**2) + guess**2) / (len(short) + 1)))


class _CleanAir:
    """Which readings are of clean air, anew for each guess at their background.

    `quiet_noise` is each sensor's usual step from one reading to the next in clean air.
    """

    def __init__(self, hours: Floats, wind_from: Floats, quiet_noise: Floats) -> None:
        self._hours = hours
        self._wind_from = wind_from
        self._quiet_noise = quiet_noise
        self._ever_below = np.zeros((len(hours), len(quiet_noise)), bool)

    def flags(self, excess: Floats, sigma: Floats, noise: Floats, typical: float) -> Flags:
        """`noise` is each sensor's, `sigma` each reading's, and `typical` the network's."""
        changes = np.abs(np.diff(excess, axis=0, prepend=np.nan, append=np.nan))
        change = np.fmax(changes[1:], changes[:-1])  # to a reading, or from it
        may_be_drift = change < _MOST_DRIFT_STEP * excess
        plume = excess > np.where(may_be_drift, _FAR, _NEAR) * sigma
        near_background = ~plume & (excess > -_FAR * sigma)

        # Jumps betray a plume even where the guess has risen into it.
        likely_plume = plume | (change > _FAR * np.maximum(self._quiet_noise, typical))
        padded = np.pad(plume, [(1, 1), (0, 0)])
        beside_plume = padded[2:] | padded[:-2]
        suspect = beside_plume | self._in_a_plume_wind(likely_plume, ~np.isnan(excess))

        sigmas = np.where(near_background, excess / noise, _NEAR)
        self._ever_below |= ndimage.uniform_filter1d(sigmas, _LOW_PERIODS, axis=0) < _LOW_SIGMAS
        return np.asarray(near_background & (self._ever_below | ~suspect))

    def _in_a_plume_wind(self, likely_plume: Flags, is_read: Flags) -> Flags:
        """Where a plume is often likely in much the same wind, within about a day."""
        sectors = round(360 / _SECTOR)
        _, block = np.unique(self._hours // _BLOCK_HOURS, return_inverse=True)
        sector = (np.nan_to_num(self._wind_from) // _SECTOR).astype(np.intp) % sectors
        counted = is_read & ~np.isnan(self._wind_from)[:, None]
        votes = np.zeros((block[-1] + 1, sectors, is_read.shape[1]))
        np.add.at(votes, (block, sector), np.where(counted, likely_plume - _OFTEN, 0.0))
        votes = ndimage.gaussian_filter(votes, (2.0, 0.7), mode=("constant", "wrap"), axes=(0, 1))
        return np.asarray((votes[block, sector] > 0) & counted)


def _find_steps(
    values: Floats, resolution: Floats, wind_from: Floats, period: pd.Timedelta
) -> list[Step]:
    """Where one sensor's offset jumps.

    A plume also lifts a sensor at once, but it then comes and goes with the wind. A new offset
    leaves the sensor as quiet as it was, for hours, while the wind turns.
    """
    window = max(round(_STEP_WINDOW / period), _LEAST_READINGS)
    steps = []
    # A step that is lost in the other sensors' noise makes no false source.
    usual_noise = np.median([_robust_noise(column[~np.isnan(column)]) for column in values.T])
    trend = _median_trend(values)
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
            is_large = abs(size) > _LEAST_JUMP * usual_noise
            is_sudden = abs(series[k + 1] - series[k - 2] - size) < (1 - _SUDDEN) * abs(size)
            if not (is_large and is_sudden):
                continue
            is_offset = any(
                _is_offset(own[low], own[high], abs(size), resolution[sensor])
                for own in (series, series - trend[known])
            )
            if (
                is_offset
                and _circular_deviation(wind_from[known[high]]) > _LEAST_TURNING
                and _others_stay(np.delete(values, sensor, axis=1), known[k], size)
            ):
                periods = known[_readings_of_step(series, k, size)]
                steps.append(Step(sensor, tuple(periods.tolist()), size))
                last = k
    return steps


def _median_trend(values: Floats) -> Floats:
    """For each period, the slow change of the median sensor, which would hide how steady one is.

    `_shared_change` cannot serve: it needs each sensor's level, and so its steps, to be known.
    """
    if values.shape[1] < _SENSORS_FOR_A_TREND:
        return np.zeros(len(values))
    table = pd.DataFrame(values)
    shared = (table - table.median()).median(axis=1)
    return np.asarray(shared.rolling(_LEAST_READINGS, center=True, min_periods=1).median())


def _sudden_jumps(series: Floats, window: int) -> list[int]:
    """The readings at which the level changes for good, and most of that at once."""
    if len(series) <= 2 * _LEAST_READINGS:
        return []

    def rise_of_median(count: int) -> Floats:
        """From the `count` readings before each to as many from it on."""
        before = pd.Series(series).rolling(count).median().shift(1)
        after = pd.Series(series[::-1]).rolling(count).median()[::-1]
        return np.asarray(after.to_numpy() - before.to_numpy())

    lasting = rise_of_median(window // 2)
    size = np.abs(lasting)
    across = np.roll(series, -1) - np.roll(series, 2)
    sudden = (np.abs(rise_of_median(3) - lasting) < size / 2) & (
        np.abs(across - lasting) < size / 2
    )
    change = np.diff(series, prepend=np.nan)
    sign = np.sign(lasting)
    jump = sign * change
    greatest = (jump >= sign * np.roll(change, 1)) & (jump > sign * np.roll(change, -1))
    large = size > _LEAST_JUMP / 2 * _robust_noise(series)
    return list(np.flatnonzero(sudden & greatest & large & (jump > size / 3)))


def _is_offset(low: Floats, high: Floats, size: float, resolution: float) -> bool:
    """Whether the readings on the `high` side of a jump are those on the `low` side, lifted."""
    noise = max(_robust_noise(low), resolution / 2)
    wandering = _SIGMA_A_MAD * max(np.median(abs(side - np.median(side))) for side in (low, high))
    lasts = np.median(high) - np.median(low) > size / 2
    quiet = _robust_noise(high) <= _NOISIER * noise and wandering < _MOST_WANDERING * size
    return bool(size > _LEAST_JUMP * noise and lasts and quiet)


def _robust_noise(series: Floats) -> float:
    """The standard deviation of white noise, from the median step between readings."""
    if len(series) < 2:
        return 0.0
    return float(_SIGMA_A_MAD * np.median(np.abs(np.diff(series))) / np.sqrt(2))


def _circular_deviation(wind_from: Floats) -> float:
    """The circular standard deviation of the directions, in degrees."""
    known = wind_from[~np.isnan(wind_from)]
    if not known.size:
        return 0.0
    length = np.clip(abs(np.exp(1j * np.radians(known)).mean()), 1e-9, 1)
    return float(np.degrees(np.sqrt(-2 * np.log(length))))


def _others_stay(others: Floats, period: int, size: float) -> bool:
    """Whether most other sensors stay as they were: else it is the air that has changed."""
    before = pd.DataFrame(others[max(period - 4, 0) : period - 1]).median()
    after = pd.DataFrame(others[period + 1 : period + 4]).median()
    shares = ((after - before) / size).dropna()
    return bool((shares > 1 / 3).sum() <= len(shares) / 3)


def _readings_of_step(series: Floats, k: int, size: float) -> list[int]:
    """The first reading of the new level, after any that holds some of both levels."""
    if (series[k - 1] - series[k - 2]) / size > 0.1:
        return [k - 1, k]
    if (series[k + 1] - series[k]) / size > 0.1:
        return [k, k + 1]
    return [k]


def _step_offsets(steps: list[Step], values: Floats) -> Floats:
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

"""Each sensor's background and noise, from the periods in which it sees clean air.

A reading is a sensor's own slowly drifting level, plus what the whole network shares, plus noise,
plus a plume that is never negative. So the estimate starts from below, and takes the noise from
the readings that fall short of it, as in Ruckstuhl et al. (2012), Atmos. Meas. Tech. 5, 2613.
Arrays have the shape (period, sensor), with NaN in the gaps.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fastbilevel.inputs.arrays import Floats
from fastbilevel.survey.clean_air import FAR, NEAR, CleanAir, Flags

DRIFT_HOURS = 2.0  # a sensor's own level is smoothed over this long either way
_START_HOURS = 24.0  # three times the longest release that must not lift the first guess
_START_SHARE = 0.05
_ROUNDS = 12
_WITNESSES = 3  # sensors that must agree on a change for it to be the air's
_MOST_TRIALS = 20  # of the lowest sensors, each tried as the shared change
_FEW = 5.0  # from n readings, Student's t at 3 sigma is as if the variance were 1 + 5 / n
_MOST_OFFSET = 0.5  # of the ambient level; no working sensor is further off
_RESOLVED = 1e-3  # of the strong readings: the least noise, for data that have none


@dataclass(frozen=True, eq=False)
class Background:
    """`sigma` is the noise together with the uncertainty of `level`.

    A sensor that never sees clean air has `borrowed` the others' level.
    """

    level: Floats
    sigma: Floats
    clean: Flags
    borrowed: Flags


def estimate_background(
    values: Floats, hours: Floats, wind_from: Floats, calm: Flags
) -> Background:
    """The background under `values`. Gas pools in `calm` periods, so they are never clean."""
    usable = np.where(calm[:, None] & ~np.isnan(values[~calm]).all(axis=0), np.nan, values)
    own = _lower_envelope(usable, hours)
    least = _least_noise(usable)
    quiet = np.maximum(_quiet_noise(usable, own), least)
    lowest = usable <= own
    borrowed = _never_clean(usable, quiet)
    usable[:, borrowed] = np.nan
    noise = quiet.copy()
    sigma = np.broadcast_to(quiet, values.shape)
    air = CleanAir(hours, wind_from, quiet)
    for _ in range(_ROUNDS):
        shared, unseen = _shared_change(usable - own, sigma, hours)
        excess = usable - own - shared
        typical = float(np.median(noise[~borrowed]))
        clean = air.flags(excess, sigma, noise, typical)
        clean |= lowest & ~borrowed & (clean.sum(axis=0) < _WITNESSES)
        variance = np.zeros(values.shape)
        for k in np.flatnonzero(clean.any(axis=0)):
            series = usable[:, k] - shared[:, k]
            own[:, k], variance[:, k] = _drift(series, clean[:, k], hours)
            residuals = (series - own[:, k])[excess[:, k] > -FAR * sigma[:, k]]
            noise[k] = max(_negative_residual_rms(residuals, typical), least)
            variance[:, k] += _FEW * noise[k] ** 2 / clean[:, k].sum()
        sigma = np.sqrt(noise**2 + variance)
    level = own + shared
    sigma = np.sqrt(sigma**2 + unseen[:, None])
    if borrowed.any():
        lent = level[:, ~borrowed]
        level[:, borrowed] = np.median(lent, axis=1, keepdims=True)
        theirs = np.median(sigma[:, ~borrowed], axis=1)
        sigma[:, borrowed] = np.hypot(theirs, lent.std(axis=1))[:, None]
    return Background(level, sigma, clean, borrowed)


def no_background(values: Floats) -> Background:
    """For readings whose background is already removed: only their noise."""
    level = np.zeros(values.shape)
    noise = np.maximum(_quiet_noise(values, level), _least_noise(values))
    for k in np.flatnonzero((values < 0).sum(axis=0) >= 3):
        noise[k] = max(noise[k], _negative_residual_rms(values[:, k], noise[k]))
    clean = values <= NEAR * noise
    return Background(level, level + noise, clean, np.zeros(len(noise), bool))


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
    strong = np.nanquantile(values - np.nanmin(values, axis=0), 0.95)
    return float(_RESOLVED * (strong or np.nanmax(np.abs(values)) or 1.0))


def _quiet_noise(values: Floats, low: Floats) -> Floats:
    """From the steps between successive readings, where both are among the sensor's lowest."""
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
    ambient, quiet = (np.quantile(each, 0.25, method="lower") for each in (low, noise))
    raised = low - ambient > _MOST_OFFSET * abs(ambient) + FAR * quiet
    spread = np.nanquantile(values, 0.5, axis=0) - low
    return np.asarray(raised & ((spread > FAR * quiet) | (np.isfinite(values).sum(axis=0) < 3)))


def _shared_change(excess: Floats, sigma: Floats, hours: Floats) -> tuple[Floats, Floats]:
    """For each sensor the mean of the others that agree on clean air, and each period's variance.

    Where too few agree it is interpolated, and only there has it a variance of its own.
    """
    nothing = np.zeros(excess.shape), np.zeros(len(hours))
    if excess.shape[1] < _WITNESSES:
        return nothing
    trials = np.sort(excess, axis=1)[:, :_MOST_TRIALS]
    scores = np.column_stack([_support(excess - one[:, None], sigma) for one in trials.T])
    mean = trials[np.arange(len(trials)), np.where(np.isnan(trials), -np.inf, scores).argmax(1)]
    for _ in range(2):
        weights = (np.abs(excess - mean[:, None]) < NEAR * sigma) / sigma
        terms = weights * np.nan_to_num(excess)
        mean = terms.sum(axis=1) / np.maximum(weights.sum(axis=1), np.finfo(float).tiny)
    known = np.count_nonzero(weights, axis=1) >= _WITNESSES
    if known.sum() < 2:
        return nothing
    times = hours[known]
    mean = mean[known]
    terms = terms[known]
    weights = weights[known]
    shared = np.tile(np.interp(hours, times, mean)[:, None], excess.shape[1])
    # A sensor's own reading would pull its background after it, and hide some of its noise.
    others = weights.sum(axis=1, keepdims=True) - weights
    shared[known] = (terms.sum(axis=1, keepdims=True) - terms) / others
    gain = np.mean((np.interp(times + 1, times, mean) - mean) ** 2)
    return shared, np.minimum(gain * _hours_away(hours, times), mean.var())


def _support(excess: Floats, sigma: Floats) -> Floats:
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
    gain = 4 * DRIFT_HOURS * np.mean((np.diff(smooth) / np.diff(times)) ** 2)
    return np.interp(hours, times, smooth), gain * _hours_away(hours, times)


def _hours_away(hours: Floats, known: Floats) -> Floats:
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

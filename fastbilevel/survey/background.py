"""Each sensor's background and noise, from the periods in which it sees clean air.

A reading is a sensor's own slowly drifting level, plus what the whole network shares, plus noise,
plus a plume that is never negative. So the estimate starts from below, and takes the noise from
the readings that fall short of it, as in Ruckstuhl et al. (2012), Atmos. Meas. Tech. 5, 2613.
Arrays have the shape (period, sensor), with NaN in the gaps.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, ndimage

from fastbilevel.inputs.arrays import Floats

Flags = NDArray[np.bool_]

DRIFT_HOURS = 2.0  # a sensor's own level is smoothed over this long either way
_START_HOURS = 24.0  # three times the longest release that must not lift the first guess
_START_SHARE = 0.05
_ROUNDS = 12
_CLEAN = 2.5  # sigmas above the background, below which the air may be clean
_FAULT = 6.0  # sigmas below the background, beyond which a reading is a fault
_WITNESSES = 3  # sensors that must agree on a change for it to be the air's
_SECTOR = 10.0  # degrees: about a plume's half width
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
    own, least = _lower_envelope(usable, hours), _least_noise(usable)
    noise = np.maximum(_quiet_noise(usable, own), least)
    borrowed = _never_clean(usable, noise)
    usable[:, borrowed] = np.nan
    sigma = np.broadcast_to(noise, values.shape)
    suspect = np.zeros(values.shape, bool)
    for round_ in range(_ROUNDS):
        shared = _shared_change(np.where(suspect, np.nan, usable) - own, sigma, hours)[:, None]
        excess = usable - own - shared
        raised = excess > _CLEAN * sigma
        suspect = _near_plumes(raised, excess, hours, wind_from)
        clean = ~raised & (excess > -_FAULT * sigma)
        surely = clean & ~suspect
        clean = np.where(surely.sum(axis=0) >= np.minimum(clean.sum(axis=0), 3), surely, clean)
        variance = np.zeros(values.shape)
        for k in np.flatnonzero(clean.any(axis=0)):
            series = usable[:, k] - shared[:, 0]
            own[:, k], variance[:, k] = _drift(series, clean[:, k], hours)
            noise[k] = max(_short_side(series - own[:, k], noise[k]), least[k])
            variance[:, k] += noise[k] ** 2 / clean[:, k].sum()
        sigma = np.sqrt(noise**2 + variance)
    level = own + shared
    if borrowed.any():
        lent = level[:, ~borrowed]
        level[:, borrowed] = np.median(lent, axis=1, keepdims=True)
        typical = np.median(sigma[:, ~borrowed], axis=1)
        sigma[:, borrowed] = np.hypot(typical, lent.std(axis=1))[:, None]
    return Background(level, sigma, clean, borrowed)


def no_background(values: Floats) -> Background:
    """For readings whose background is already removed: only their noise."""
    level = np.zeros(values.shape)
    noise = np.maximum(_quiet_noise(values, level), _least_noise(values))
    for k in np.flatnonzero((values < 0).sum(axis=0) >= 3):
        noise[k] = max(noise[k], _short_side(values[:, k], np.inf))
    clean = values <= _CLEAN * noise
    return Background(level, level + noise, clean, np.zeros(len(noise), bool))


def _lower_envelope(values: Floats, hours: Floats) -> Floats:
    """A low quantile of each day's readings and its neighbours', joined by straight lines."""
    out = np.empty(values.shape)
    for k, series in enumerate(values.T):
        known = ~np.isnan(series)
        times, series = hours[known], series[known]
        knots = np.unique(np.round(times / _START_HOURS)) * _START_HOURS
        spans = np.searchsorted(times, knots[:, None] + [-_START_HOURS, _START_HOURS])
        lows = [np.quantile(series[a:b], _START_SHARE, method="lower") for a, b in spans]
        out[:, k] = np.interp(hours, knots, lows)
    return out


def _least_noise(values: Floats) -> Floats:
    """What no sensor beats: the rounding of its values, and a small share of a strong reading."""
    strong = np.nanquantile(values - np.nanmin(values, axis=0), 0.95)
    least = _RESOLVED * (strong or np.nanmax(np.abs(values)) or 1.0)
    return np.full(values.shape[1], least)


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
    raised = low - ambient > _MOST_OFFSET * abs(ambient) + _FAULT * quiet
    spread = np.nanquantile(values, 0.5, axis=0) - low
    return np.asarray(raised & ((spread > _FAULT * quiet) | (np.isfinite(values).sum(axis=0) < 3)))


def _shared_change(excess: Floats, sigma: Floats, hours: Floats) -> Floats:
    """The mean of the lowest sensors where enough of them agree, and straight lines between."""
    if excess.shape[1] < _WITNESSES:
        return np.zeros(len(excess))
    ordered = np.sort(excess, axis=1)
    shared = ordered[:, 1]  # the very lowest may be a fault
    for _ in range(3):
        agree = np.abs(excess - shared[:, None]) < _CLEAN * sigma
        shared = np.sum(excess, axis=1, where=agree) / np.maximum(agree.sum(axis=1), 1)
    known = agree.sum(axis=1) >= _WITNESSES
    # A rise that one sensor does not see at all is a wide plume.
    known &= ~(excess < shared[:, None] / 2 - _CLEAN * sigma / 2).any(axis=1) | (shared < 0)
    if not known.any():
        return np.zeros(len(excess))
    return np.interp(hours, hours[known], shared[known])


def _near_plumes(raised: Flags, excess: Floats, hours: Floats, wind_from: Floats) -> Flags:
    """Where a faint plume is likely: beside a strong one in time, or in a wind that brings one."""
    sectors = round(360 / _SECTOR)
    _, spell = np.unique(hours // (_START_HOURS / 4), return_inverse=True)
    sector = (np.nan_to_num(wind_from) // _SECTOR).astype(np.intp) % sectors
    votes = np.zeros((spell[-1] + 1, sectors, raised.shape[1]))
    counted = ~np.isnan(excess) & ~np.isnan(wind_from)[:, None]
    np.add.at(votes, (spell, sector), np.where(raised, 1.0, -1.0) * counted)
    votes = ndimage.gaussian_filter(votes, (2.0, 0.7), mode=("constant", "wrap"), axes=(0, 1))
    beside = np.zeros_like(raised)
    beside[1:] |= raised[:-1]
    beside[:-1] |= raised[1:]
    return np.asarray(beside | ((votes[spell, sector] > 0) & counted))


def _drift(series: Floats, clean: Flags, hours: Floats) -> tuple[Floats, Floats]:
    """A random walk through the clean readings, and its variance away from them."""
    times, steps = hours[clean], np.diff(hours)
    if len(times) < 2:
        return np.full(len(hours), series[clean][0]), np.zeros(len(hours))
    stiffness = DRIFT_HOURS**2 / (steps.min() * np.diff(times))
    bands = np.array([np.append(0, -stiffness), 1 + np.convolve(stiffness, [1, 1])])
    smooth = linalg.solveh_banded(bands, series[clean], check_finite=False)
    # Smoothing over a time T leaves a walk that gains the variance q an hour the slope q / 4 T.
    gain = 4 * DRIFT_HOURS * np.mean((np.diff(smooth) / np.diff(times)) ** 2)
    after = np.searchsorted(times, hours)
    edges = np.concatenate([[-np.inf], times, [np.inf]])
    with np.errstate(divide="ignore"):
        away = 1 / (1 / (hours - edges[after]) + 1 / (edges[after + 1] - hours))
    # Drift follows the temperature and so comes back within a day.
    return np.interp(hours, times, smooth), gain * np.minimum(away, _START_HOURS / 4)


def _short_side(residuals: Floats, noise: float) -> float:
    """The root mean square of the negative residuals, which hold no plume."""
    short = residuals[(residuals < 0) & (residuals > -_FAULT * noise)]
    return float(
        np.sqrt((np.sum(short**2) + np.nan_to_num(noise, posinf=0) ** 2) / (len(short) + 1))
    )

"""How high the sun stands in each period, which tells the stability where nothing measures it."""

import numpy as np

from fastbilevel.inputs.arrays import Floats
from fastbilevel.survey.layout import Origin
from fastbilevel.survey.periods import pd

_LATITUDE = 40.0  # degrees, at the equinox, where the place is not known
_PEAK_HOURS = {"temperature": 15.0, "wind_speed": 14.0}  # solar time, near the ground over land
_EPOCH = pd.Timestamp("2000-01-01 12:00", tz="UTC")  # of the elements of the Earth's orbit
_TILT = np.radians(23.44)
_LEAST_DAYS = 2
_CLEAR_CYCLE = 0.15  # of the variance


def sun_heights(
    middles: pd.DatetimeIndex, origin: Origin | None, weather: pd.DataFrame
) -> tuple[Floats | None, str]:
    """The sun's elevation in degrees, if anything tells it, and what did."""
    if origin and middles.tz is not None:
        utc = middles.tz_convert("UTC")
        declination, sundial_lead = _sun(utc)
        hour = _hour_of_day(utc) + origin.longitude / 15 + sundial_lead
        return _elevation(hour, origin.latitude, declination), "the sun's height"
    hour = _hour_of_day(middles)
    if middles[0].utcoffset():
        return _elevation(hour, _LATITUDE, 0.0), "the local time of day"
    for name, peak in _PEAK_HOURS.items():
        found = _daily_peak(hour, weather[name].to_numpy(), middles) if name in weather else None
        if found is not None:
            noon = (found - peak + 12) % 24
            how = f"the time of day, with noon at {noon:.0f} h by the daily cycle of {name}"
            return _elevation(hour - noon + 12, _LATITUDE, 0.0), how
    return None, ""


def _sun(utc: pd.DatetimeIndex) -> tuple[Floats, Floats]:
    """The sun's declination in degrees, and the equation of time in hours."""
    days = np.asarray((utc - _EPOCH).total_seconds()) / 86_400
    mean_longitude = np.radians(280.460 + 0.9856474 * days)
    anomaly = np.radians(357.528 + 0.9856003 * days)
    longitude = mean_longitude + np.radians(1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    ascension = np.arctan2(np.cos(_TILT) * np.sin(longitude), np.cos(longitude))
    lead = (mean_longitude - ascension + np.pi) % (2 * np.pi) - np.pi
    return np.degrees(np.arcsin(np.sin(_TILT) * np.sin(longitude))), np.degrees(lead) / 15


def _hour_of_day(times: pd.DatetimeIndex) -> Floats:
    return np.asarray(times.hour + times.minute / 60)


def _elevation(solar_hour: Floats, latitude: float, declination: Floats | float) -> Floats:
    phi = np.radians(latitude)
    delta = np.radians(declination)
    angle = np.radians(15 * solar_hour)
    sine = np.sin(phi) * np.sin(delta) - np.cos(phi) * np.cos(delta) * np.cos(angle)
    return np.asarray(np.degrees(np.arcsin(sine)))


def _daily_peak(hour: Floats, values: Floats, times: pd.DatetimeIndex) -> float | None:
    """The hour at which a quantity peaks, if the record covers whole days and they agree."""
    known = ~np.isnan(values)
    spells = pd.Series(times[known].normalize()).groupby(hour[known] // 3).nunique()
    if len(spells) < 8 or spells.min() < _LEAST_DAYS:
        return None
    angle = np.radians(15 * hour[known])
    ranks = pd.Series(values[known]).rank().to_numpy()
    waves = np.column_stack([np.cos(angle), np.sin(angle), np.ones(len(angle))])
    fit = np.linalg.lstsq(waves, ranks)[0]
    if not np.var(waves @ fit) > _CLEAR_CYCLE * np.var(ranks) > 0:
        return None
    return float(np.degrees(np.arctan2(fit[1], fit[0])) / 15 % 24)

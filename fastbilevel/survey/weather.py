"""The wind and the turbulence of each period: as measured, or else by published estimates.

A mast's samples (`weather_samples`) are averaged (`observed_weather`). `surface_layer` completes
the means to a state of the air, and `air_of` hands that to the plume models.
"""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import make_interp_spline

from fastbilevel.dispersion.terrain.gaussian import angle_air
from fastbilevel.dispersion.terrain.model import Air
from fastbilevel.dispersion.terrain.similarity import KARMAN, KeptMarches, wind_speed
from fastbilevel.dispersion.terrain.surface_layer import surface_air
from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.earth import Origin
from fastbilevel.io.tables.weather_columns import WeatherTable
from fastbilevel.survey.faults import frozen_wind
from fastbilevel.survey.layout import Layout
from fastbilevel.survey.periods import Clock, Periods, pd

# Where an earlier version's pickles look for `Mast` and `Observed`.
sys.modules[f"{__name__}.turbulence"] = sys.modules[__name__]

# What air near the ground can be. A value outside is a logger's code or a fault, and so a gap.
_POSSIBLE = {
    "wind_from": (-180.0, 540.0),
    "wind_speed": (0.0, 75.0),
    "friction_velocity": (1e-3, 5.0),
    "roughness": (1e-6, 10.0),
    "sigma_theta": (1e-2, 104.0),
    "sigma_phi": (1e-2, 60.0),
    **dict.fromkeys(("sigma_u", "sigma_v", "sigma_w"), (1e-3, 20.0)),
    "temperature": (180.0, 340.0),
    "pressure": (45e3, 110e3),
    "wind_height": (0.1, 300.0),
    "mixing_height": (10.0, 6e3),
}
_CALM_RANGE = (0.1, 10.0)
_UNITS = {"temperature": "K", "pressure": "Pa", "calm": "m/s"}
_STANDARD_AIR = {"pressure": 101_325.0, "temperature": 288.15}
_LOWEST_MAST = 2.0  # m
_CLASS_NUMBERS = {"A": 0, "B": 1, "C": 2, "D": 3, "E": 4, "F": 5, "G": 5}
_SPREADS = ("sigma_theta", "sigma_phi", "sigma_u", "sigma_v", "sigma_w")
# However short a period, a plume's direction is that of the wind over about its time of travel,
# and the state of the air needs some minutes of eddies to show.
_LEAST_WIND_TIME = pd.Timedelta(minutes=1)
_LEAST_STATE_TIME = pd.Timedelta(minutes=5)
_OF_THE_WIND = ("east", "north", "sine", "cosine", "wind_speed", "frozen", "sigma_theta", "sigma_v")

# Where the sun stands.
_USUAL_LATITUDE = 40.0  # degrees, at the equinox, where the place is not known
_PEAK_HOURS = {"temperature": 15.0, "wind_speed": 14.0}  # solar time, near the ground over land
_EPOCH = pd.Timestamp("2000-01-01 12:00", tz="UTC")  # of the elements of the Earth's orbit
_TILT = np.radians(23.44)
_LEAST_DAYS = 2
_CLEAR_CYCLE = 0.15  # of the variance

# The state of the surface layer.
_OPEN_COUNTRY = 0.03  # m of roughness: Wieringa (1992)
# Standard deviations of the wind's components over u* in neutral air: Panofsky and Dutton (1984).
_SIGMA_U = 2.39
_SIGMA_V = 1.92
_SIGMA_W = 1.25
_LEAST_SIGMA_V = 0.2  # m/s of meander in any wind, as in AERMOD
_MIXING_HEIGHT = 1000.0  # m
_SHORTEST_LENGTH = 2.0  # m of |L|; similarity fails beyond
# Golder (1972): 1 / L = a + b log10(roughness) for the classes A to F.
_GOLDER = np.array(
    [[-0.096, -0.037, -0.002, 0.0, 0.004, 0.035], [0.029, 0.029, 0.018, 0.0, -0.018, -0.036]]
)
# Pasquill (1961): the class, from 0 for A, by the sun's elevation and the wind at 10 m. The night
# is the mean of a clear one and a cloudy one, and the hour round sunrise and sunset is neutral.
_CLASS_WINDS = (1.5, 2.5, 4.0, 5.5, 7.0)
_CLASSES_UP_TO = {
    0.0: (5.0, 4.5, 3.5, 3.0, 3.0),
    15.0: (3.0, 3.0, 3.0, 3.0, 3.0),
    35.0: (1.0, 2.0, 2.0, 3.0, 3.0),
    60.0: (0.5, 1.0, 1.5, 2.5, 3.0),
    90.0: (0.0, 0.5, 1.0, 2.0, 2.0),
}
# The standard deviation of the stability, in classes. Where the sun is known, clouds and the ground
# are not: that leaves a share of the doubt between day and night, which a strong wind narrows.
_MEASURED_SPREAD = 0.25
_STATED_SPREAD = 0.5
_CLOUD_SHARE = 0.5
_DEPTH_A_CLASS = 0.4  # the logarithm of a plume's depth falls so much from class to class
_NEUTRAL_LENGTH = 100.0  # m; air with a longer |L| is nearly neutral near the ground
_STATE_STEP = 0.25  # in asinh(100 m / L): periods of one step share a table


@dataclass(frozen=True)
class WeatherOptions:
    """What the user has said of the weather, in SI units."""

    wind_height: float | None = None
    roughness: float | None = None
    pressure: float | None = None
    temperature: float | None = None
    calm: float = 1.0  # steady plumes fail below it, by the US EPA's modelling guideline


@dataclass(frozen=True)
class Mast:
    """The anemometer's height and the plumes' in m, and the seconds of a sample and a period."""

    height: float
    plume_height: float
    step: float
    period: float


@dataclass(frozen=True, eq=False)
class Observed:
    """All that tells the state of the air: each period's means, and the sun's elevation.

    `by_sun` says what told the sun's elevation, and `roughness` is the user's.
    """

    weather: pd.DataFrame
    mast: Mast
    roughness: float | None
    sun: Floats | None
    by_sun: str

    @property
    def is_gaussian(self) -> bool:
        """Whether the vertical turbulence is measured, but nothing that similarity needs."""
        similarity = {"friction_velocity", "inverse_length"} & set(self.weather)
        return _sigma_w(self.weather) is not None and not similarity

    @property
    def guessed(self) -> NDArray[np.bool_]:
        """The periods in which nothing measures or states the stability."""
        told = self.weather.reindex(columns=["inverse_length", "pasquill"]).notna().any(axis=1)
        if self.is_gaussian:
            told |= pd.Series(_sigma_w(self.weather)).notna()
        return np.asarray(~told)


def checked_weather_options(**options: float | None) -> WeatherOptions:
    given = {name: value for name, value in options.items() if value is not None}
    for name, value in given.items():
        low, high = _POSSIBLE.get(name, _CALM_RANGE)
        if not (isinstance(value, int | float | np.number) and low <= value <= high):
            raise InputError(
                f"{name} must be a number from {low:g} to {high:g}, in "
                f"{_UNITS.get(name, 'm')}, not {value!r}"
            )
    return WeatherOptions(**{name: float(value) for name, value in given.items()})


def weather_samples(
    table: WeatherTable, clock: Clock, calm: float
) -> tuple[pd.DataFrame, list[str]]:
    """The samples as quantities that can be averaged: vectors, variances and 1 / L; and doubts.

    `frozen` is 1 where the vane or the anemometer has stuck, and such a sample has no wind.
    """
    samples = pd.DataFrame({k: v for k, v in table.columns.items() if k in _POSSIBLE})
    for name in samples:
        samples[name] = samples[name].where(samples[name].between(*_POSSIBLE[name]))
    if "sigma_theta" in samples and samples["sigma_theta"].max() < 1:
        raise InputError(
            "the weather's sigma_theta never reaches 1, and so seems to be in radians: give "
            "degrees, or state the unit, as 'sigma_theta (rad)'"
        )
    for name in samples.columns.intersection(_SPREADS):
        samples[name] **= 2
    frozen, doubts = frozen_wind(samples, clock, calm)
    samples["frozen"] = frozen.astype(float)
    angle = np.radians(samples.pop("wind_from"))
    speed = samples["wind_speed"].mask(frozen)
    moving = speed > 0
    samples["sine"] = np.sin(angle).where(moving)
    samples["cosine"] = np.cos(angle).where(moving)
    # A vane may give no direction in still air, which is no gap.
    samples["east"] = (speed * samples["sine"]).mask(speed == 0, 0.0)
    samples["north"] = (speed * samples["cosine"]).mask(speed == 0, 0.0)
    samples["wind_speed"] = speed.where(samples["east"].notna())
    if "obukhov_length" in table.columns:
        length = table.columns["obukhov_length"]
        samples["inverse_length"] = 1 / np.where(length == 0, np.nan, length)
    if "stability" in table.columns:
        samples["pasquill"] = _class_numbers(table.columns["stability"])
    if samples["east"].isna().all():
        raise InputError("the weather has no row with both a wind direction and a speed")
    return samples.dropna(axis=1, how="all"), doubts


def _class_numbers(letters: np.ndarray) -> pd.Series:
    """A is 0 and F is 5; "B-C" lies between, and G counts as F."""
    text = pd.Series(letters, dtype=str).str.upper().str.strip()
    ends = text.str.extract(r"^([A-G])(?:[-/]?([A-G]))?$")
    return ends.apply(lambda end: end.map(_CLASS_NUMBERS)).mean(axis=1)


def observed_weather(
    samples: pd.DataFrame,
    periods: Periods,
    starts: pd.DatetimeIndex,
    layout: Layout,
    stated: WeatherOptions,
) -> tuple[Observed, str]:
    """What is known of the air in the periods at `starts`, and a note on the wind's height."""
    means = _weather_means(samples, periods, starts)
    height, how = _wind_height(means, layout, stated.wind_height)
    mast = Mast(
        height=height,
        plume_height=max(float(np.median(layout.starts[:, 2])), _LOWEST_MAST),
        step=periods.mast_clock.step.total_seconds(),
        period=max(periods.length, _LEAST_WIND_TIME).total_seconds(),
    )
    sun, by_sun = sun_heights(means.index + periods.length / 2, layout.origin, means)
    return Observed(means, mast, stated.roughness, sun, by_sun), f"wind height: {height:g} m, {how}"


def _weather_means(
    samples: pd.DataFrame, periods: Periods, starts: pd.DatetimeIndex
) -> pd.DataFrame:
    """Each period's means, with the `scatter` of the wind's directions in degrees.

    The speed is the scalar mean, as a logger gives it, and the direction that of the mean vector.
    `steady_speed` is the mean over the time that sets the state of the air. The scatter is that of
    Yamartino (1984), J. Climate Appl. Meteor. 23, 1362.
    """
    of_the_wind = samples.columns.intersection(_OF_THE_WIND)
    of_the_air = samples.drop(columns=of_the_wind).assign(steady_speed=samples["wind_speed"])
    means = periods.weather_means(samples[of_the_wind], starts, _LEAST_WIND_TIME)
    means = means.join(periods.weather_means(of_the_air, starts, _LEAST_STATE_TIME))
    means["wind_from"] = np.degrees(np.arctan2(means.pop("east"), means.pop("north"))) % 360
    unit = means.reindex(columns=["sine", "cosine"])
    spread = np.sqrt((1 - unit["sine"] ** 2 - unit["cosine"] ** 2).clip(lower=0))
    means["scatter"] = np.degrees(np.arcsin(spread) * (1 + (2 / np.sqrt(3) - 1) * spread**3))
    for name in means.columns.intersection(_SPREADS):
        means[name] **= 0.5
    return means.drop(columns=["sine", "cosine"], errors="ignore")


def _wind_height(means: pd.DataFrame, layout: Layout, stated: float | None) -> tuple[float, str]:
    """The anemometer's height in m, and how it is known."""
    if stated:
        return stated, "as given"
    if "wind_height" in means and means["wind_height"].count():
        return float(means["wind_height"].median()), "as the weather states it"
    if layout.moving.all():  # a drone's height says nothing of the mast's
        return _LOWEST_MAST, "assumed"
    sensor_height = float(np.median(layout.starts[~layout.moving, 2]))
    return max(sensor_height, _LOWEST_MAST), "assumed from the sensors' heights"


def sun_heights(
    middles: pd.DatetimeIndex, origin: Origin | None, weather: pd.DataFrame
) -> tuple[Floats | None, str]:
    """The sun's elevation in degrees, if anything tells it, and what did."""
    if origin and middles.tz is not None:
        utc = middles.tz_convert("UTC")
        declination, sundial_lead = _declination_and_lead(utc)
        hour = _hour_of_day(utc) + origin.longitude / 15 + sundial_lead
        return _elevation(hour, origin.latitude, declination), "the sun's height"
    hour = _hour_of_day(middles)
    if middles[0].utcoffset():
        return _elevation(hour, _USUAL_LATITUDE, 0.0), "the local time of day"
    for name, peak in _PEAK_HOURS.items():
        if name not in weather:
            continue
        found = _daily_peak(hour, weather[name].to_numpy(), middles)
        if found is not None:
            noon = (found - peak + 12) % 24
            how = f"the time of day, with noon at {noon:.0f} h by the daily cycle of {name}"
            return _elevation(hour - noon + 12, _USUAL_LATITUDE, 0.0), how
    return None, ""


def _declination_and_lead(utc: pd.DatetimeIndex) -> tuple[Floats, Floats]:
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
    days_per_3_hours = pd.Series(times[known].normalize()).groupby(hour[known] // 3).nunique()
    if len(days_per_3_hours) < 8 or days_per_3_hours.min() < _LEAST_DAYS:
        return None
    angle = np.radians(15 * hour[known])
    ranks = pd.Series(values[known]).rank().to_numpy()
    waves = np.column_stack([np.cos(angle), np.sin(angle), np.ones(len(angle))])
    fit = np.linalg.lstsq(waves, ranks)[0]
    if not np.var(waves @ fit) > _CLEAR_CYCLE * np.var(ranks) > 0:
        return None
    return float(np.degrees(np.arctan2(fit[1], fit[0])) / 15 % 24)


def pressure_and_temperature(
    means: pd.DataFrame, stated: WeatherOptions
) -> tuple[dict[str, Any], list[str]]:
    """Each by name, as one value or one per period, and notes. Both change slowly across gaps."""
    state = {}
    notes = []
    for name, standard in _STANDARD_AIR.items():
        units = _UNITS[name]
        if given := getattr(stated, name):
            state[name] = given
            notes.append(f"{name}: {given:g} {units}, as given")
        elif name in means and means[name].count():
            state[name] = means[name].interpolate("time", limit_direction="both")
            notes.append(f"{name}: as measured, about {means[name].median():.6g} {units}")
        else:
            state[name] = standard
            notes.append(f"{name}: {standard:g} {units}, assumed, as in standard air at sea level")
    return state, notes


def surface_layer(observed: Observed, shift: float = 0.0) -> tuple[pd.DataFrame, list[str]]:
    """Each period's friction_velocity, obukhov_length, roughness and sigma_theta, with notes.

    The air is made more stable by `shift` standard deviations of what is known of its stability.
    """
    weather = observed.weather
    mast = observed.mast
    speed = weather["wind_speed"].clip(lower=0.01)
    steady_speed = weather["steady_speed"].clip(lower=0.01)
    roughness, roughness_from = _roughness(observed)
    if roughness > mast.height / 5:
        raise InputError(
            f"the wind's height, {mast.height:g} m, must be well above the roughness, "
            f"{roughness:g} m: give wind_height= (--wind-height)"
        )

    speed_at_10m = steady_speed * np.log(10 / roughness) / np.log(mast.height / roughness)
    by_sun = f"estimated from the wind speed and {observed.by_sun} (Pasquill 1961, Golder 1972)"
    ways = {
        "the Obukhov length as measured": weather.get("inverse_length"),
        "from the stated class (Golder 1972)": _inverse_length(weather.get("pasquill"), roughness),
        by_sun: _inverse_length(_pasquill_class(speed_at_10m, observed.sun), roughness),
        "taken as neutral, since nothing tells day from night": 0.0,
    }
    inverse, stability_from = _first_known(ways, speed)
    classes_shifted = shift * _stability_spread(observed, speed_at_10m)
    if shift:
        inverse = _shifted_inverse_length(inverse, classes_shifted, roughness)
    most = 1 / max(_SHORTEST_LENGTH, 10 * roughness)
    length = _rounded_lengths(inverse.clip(-most, most).to_numpy())

    # The mast's wind and sigma_w, each over the friction velocity. The vertical wind varies more
    # in unstable air: Panofsky et al. (1977).
    speed_ratio = wind_speed(np.array(mast.height), 1.0, length, roughness)
    sigma_w_ratio = _SIGMA_W * np.cbrt(1 - 3 * np.minimum(mast.height / length, 0))
    # Turbulence is a mean over some minutes, and within them it follows the wind's gusts.
    gust = speed / steady_speed
    sigma_w = _sigma_w(weather)
    from_sigma_w = None if sigma_w is None else sigma_w / sigma_w_ratio * gust
    ways = {
        "as measured": weather.get("friction_velocity", np.nan) * gust,
        "estimated from the vertical turbulence": from_sigma_w,
        "estimated from the wind profile (Businger-Dyer)": speed / speed_ratio,
    }
    friction, friction_from = _first_known(ways, speed)
    sigma_theta, sigma_theta_from = _sigma_theta(observed, speed, friction, length)

    state = {
        "friction_velocity": friction,
        "obukhov_length": length,
        "roughness": roughness,
        "sigma_theta": sigma_theta,
    }
    notes = [
        f"roughness: {roughness:.2g} m, {roughness_from}",
        f"stability: {stability_from}",
        f"friction velocity: {friction_from}",
        f"sigma_theta: {sigma_theta_from}",
    ]
    if observed.is_gaussian:
        plume_ratio = wind_speed(np.array(mast.plume_height), 1.0, length, roughness)
        plume_speed = plume_ratio / speed_ratio * speed
        sigma_w = friction * sigma_w_ratio * np.exp(-_DEPTH_A_CLASS * classes_shifted)
        state |= {"plume_speed": plume_speed, "sigma_phi": _swing_angle(sigma_w, plume_speed)}
        notes.append("plumes: Gaussian, spread by the measured turbulence (Draxler 1976)")
    else:
        notes.append("plumes: the surface layer's")
    return pd.DataFrame(state), notes


def _first_known(ways: dict[str, Any], speed: pd.Series) -> tuple[pd.Series, str]:
    """For each period that has a wind `speed`, the first estimate that is known; and which served.

    `ways` has each estimate by its description: one value, one per period, or None.
    """
    values = pd.Series(np.nan, speed.index)
    served = {}
    for way, estimate in ways.items():
        if estimate is not None:
            estimate = pd.Series(estimate, speed.index).where(speed.notna())
            served[way] = (values.isna() & estimate.notna()).sum()
            values = values.fillna(estimate)
    used = []
    for way, count in served.items():
        if count:
            used.append(f"{way} ({count} periods)" if count < values.count() else way)
    return values, ", else ".join(used)


def _roughness(observed: Observed) -> tuple[float, str]:
    """The roughness length in m, and how it is known.

    An estimate is from the logarithmic profile in the windier half of the nearly neutral periods.
    """
    weather = observed.weather
    mast = observed.mast
    if observed.roughness:
        return observed.roughness, "as given"
    if "roughness" in weather and weather["roughness"].count():
        return float(weather["roughness"].median()), "the median of its column"
    speed = weather["steady_speed"]
    sigma_w = _sigma_w(weather)
    neutral = weather.get("inverse_length", 0 * speed).abs() < 1 / _NEUTRAL_LENGTH
    chosen = neutral & (speed >= max(speed[neutral].median(), 2.0))
    frictions = {
        "the friction velocity": weather.get("friction_velocity"),
        "the vertical turbulence": None if sigma_w is None else sigma_w / _SIGMA_W,
        "sigma_u": weather["sigma_u"] / _SIGMA_U if "sigma_u" in weather else None,
    }
    for name, friction in frictions.items():
        if friction is not None and friction[chosen].count():
            found = mast.height * np.exp(-KARMAN * (speed / friction)[chosen].median())
            return float(np.clip(found, 1e-4, mast.height / 10)), f"estimated from {name}"
    return _OPEN_COUNTRY, "assumed, as for open grassland"


def _sigma_w(weather: pd.DataFrame) -> pd.Series | None:
    if "sigma_phi" in weather and "sigma_w" not in weather:
        return np.tan(np.radians(weather["sigma_phi"])) * weather["steady_speed"]
    return weather.get("sigma_w")


def _pasquill_class(speed_at_10m: pd.Series, sun: Floats | None) -> Floats | None:
    """From 0 for A to 5 for F, by the wind in m/s and the sun's elevation in degrees."""
    if sun is None:
        return None
    classes = [np.interp(speed_at_10m, _CLASS_WINDS, row) for row in _CLASSES_UP_TO.values()]
    return np.asarray(np.choose(np.searchsorted(list(_CLASSES_UP_TO), sun), classes))


def _inverse_length(classes: pd.Series | None, roughness: float) -> Floats | None:
    """1 / L in 1/m for Pasquill classes, which may lie between two."""
    if classes is None:
        return None
    return np.asarray(np.interp(classes, np.arange(6), _class_inverses(roughness)))


def _class_inverses(roughness: float) -> Floats:
    """1 / L for the classes A to F."""
    return np.asarray(_GOLDER[0] + _GOLDER[1] * np.log10(np.clip(roughness, 1e-3, 0.5)))


def _stability_spread(observed: Observed, speed_at_10m: pd.Series) -> Floats:
    """The standard deviation of each period's stability, in classes."""
    night = np.interp(speed_at_10m, _CLASS_WINDS, _CLASSES_UP_TO[0.0])
    day = np.interp(speed_at_10m, _CLASS_WINDS, _CLASSES_UP_TO[60.0])
    guessed_spread = (night - day) / 2
    if observed.sun is not None:
        guessed_spread *= _CLOUD_SHARE
    spread = np.full(len(night), _MEASURED_SPREAD)
    if not observed.is_gaussian:
        told = observed.weather.reindex(columns=["inverse_length", "pasquill"]).notna()
        spread[told["pasquill"] & ~told["inverse_length"]] = _STATED_SPREAD
    return np.where(observed.guessed, np.maximum(guessed_spread, _STATED_SPREAD), spread)


def _shifted_inverse_length(inverse: pd.Series, classes: Floats, roughness: float) -> pd.Series:
    """1 / L for air that is more stable by so many classes. The scale goes on beyond A and F."""
    inverses = _class_inverses(roughness)
    to_class = make_interp_spline(inverses, np.arange(6), k=1)
    to_inverse = make_interp_spline(np.arange(6), inverses, k=1)
    return pd.Series(to_inverse(to_class(inverse) + classes), inverse.index)


def _rounded_lengths(inverse: Floats) -> Floats:
    """Obukhov lengths, rounded so that few tables serve every period."""
    steps = np.round(np.arcsinh(_NEUTRAL_LENGTH * inverse) / _STATE_STEP)
    steps = np.where(steps == 0, 0.0, steps)  # -0.0 would make a second neutral state
    with np.errstate(divide="ignore"):
        return np.asarray(_NEUTRAL_LENGTH / np.sinh(_STATE_STEP * steps))


def _sigma_theta(
    observed: Observed, speed: pd.Series, friction: pd.Series, length: Floats
) -> tuple[pd.Series, str]:
    """The wind's swing in degrees, within the samples and between them; and how it is known."""
    weather = observed.weather
    estimate = _unresolved_sigma_v(
        friction, length, speed, weather.get("mixing_height"), observed.mast
    )
    from_sigma_u = None
    if "sigma_u" in weather:  # which shows no meander
        from_sigma_u = np.maximum(weather["sigma_u"] * _SIGMA_V / _SIGMA_U, estimate)
    ways = {
        "as measured": weather.get("sigma_theta"),
        "from sigma_v": _swing_angle(weather.get("sigma_v"), speed),
        "estimated from sigma_u and the friction velocity": _swing_angle(from_sigma_u, speed),
        "estimated from the friction velocity (Kaimal et al. 1972)": _swing_angle(estimate, speed),
    }
    within_samples, how = _first_known(ways, speed)
    if weather["scatter"].max() > 0.01:
        how += ", plus the samples' scatter"
    return np.hypot(weather["scatter"].fillna(0), within_samples), how


def _unresolved_sigma_v(
    friction: pd.Series, length: Floats, speed: pd.Series, mixing: pd.Series | None, mast: Mast
) -> pd.Series:
    """The sigma_v of the eddies that pass within one sample, which its mean hides."""
    step = mast.step or mast.period
    # The share of Kaimal's spectrum above the frequency at which a mean halves the variance.
    share = (1 + 9.5 * 0.44 * mast.height / (speed * step)) ** (-2 / 3)
    # Large eddies: convection (Panofsky et al. 1977) or meander, which in a sample shorter than
    # an hour fall as the fifth root of its length.
    depth = _MIXING_HEIGHT if mixing is None else mixing.fillna(_MIXING_HEIGHT)
    convective = friction * np.cbrt(12 - 0.5 * np.minimum(depth / length, 0))
    convective = np.where(length < 0, convective, 0.0)
    large = np.maximum(convective, _LEAST_SIGMA_V) * min(step / 3600, 1) ** 0.2
    return np.maximum(_SIGMA_V * friction * np.sqrt(share), large)


def _swing_angle(sigma: pd.Series | None, speed: pd.Series) -> pd.Series | None:
    """In degrees, for a wind that varies by `sigma` across its mean `speed`."""
    return None if sigma is None else np.degrees(np.arctan(sigma / speed))


def air_of(weather: pd.DataFrame, marches: KeptMarches | None = None) -> Air:
    """How the air disperses a gas, for each row."""
    columns = {name: weather[name].to_numpy() for name in weather}
    length = columns["obukhov_length"]
    swing = columns["sigma_theta"]
    if "sigma_phi" in columns:
        return angle_air(columns["plume_speed"], swing, columns["sigma_phi"], 1 / length > 0)
    return surface_air(columns["friction_velocity"], length, columns["roughness"], swing, marches)

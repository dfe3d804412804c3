"""The weather of each period, from the samples of a mast."""

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.io.tables.weather_columns import WeatherTable
from fastbilevel.survey.periods import Clock, Periods, pd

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
_CALM = (0.1, 10.0)
_USUAL_CALM = 1.0  # m/s; steady plumes fail below it, by the US EPA's modelling guideline
_SPREADS = ("sigma_theta", "sigma_phi", "sigma_u", "sigma_v", "sigma_w")
_OPTION_UNITS = {"temperature": "K", "pressure": "Pa", "calm": "m/s"}


def checked_options(**options: float | None) -> dict[str, float]:
    """Those of the numbers about the weather that are given."""
    given = {name: value for name, value in options.items() if value is not None}
    for name, value in given.items():
        low, high = _POSSIBLE.get(name, _CALM)
        if not (isinstance(value, int | float | np.number) and low <= value <= high):
            raise InputError(
                f"{name} must be a number from {low:g} to {high:g}, in "
                f"{_OPTION_UNITS.get(name, 'm')}, not {value!r}"
            )
    return {"calm": _USUAL_CALM} | {name: float(value) for name, value in given.items()}


def weather_samples(table: WeatherTable) -> pd.DataFrame:
    """The samples as quantities that can be averaged: vectors, variances and 1 / L."""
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
    angle, speed = np.radians(samples.pop("wind_from")), samples["wind_speed"]
    moving = speed > 0
    samples["sine"], samples["cosine"] = np.sin(angle).where(moving), np.cos(angle).where(moving)
    # A vane may give no direction in still air, which is no gap.
    samples["east"] = (speed * samples["sine"]).mask(speed == 0, 0.0)
    samples["north"] = (speed * samples["cosine"]).mask(speed == 0, 0.0)
    if "obukhov_length" in table.columns:
        length = table.columns["obukhov_length"]
        samples["inverse_length"] = 1 / np.where(length == 0, np.nan, length)
    if "stability" in table.columns:
        samples["pasquill"] = _class_numbers(table.columns["stability"])
    if samples["east"].isna().all():
        raise InputError("the weather has no row with both a wind direction and a speed")
    return samples.dropna(axis=1, how="all")


def _class_numbers(letters: np.ndarray) -> pd.Series:
    """A is 0 and F is 5; "B-C" lies between, and G counts as F."""
    text = pd.Series(letters, dtype=str).str.upper().str.strip()
    ends = text.str.extract(r"^([A-G])(?:[-/]?([A-G]))?$")
    return ends.apply(lambda end: end.map(dict(zip("ABCDEFG", [*range(6), 5], strict=True)))).mean(
        axis=1
    )


def period_weather(
    samples: pd.DataFrame, clock: Clock, periods: Periods, starts: pd.DatetimeIndex
) -> pd.DataFrame:
    """The vector mean of the wind, the `scatter` of its samples in degrees, and the other means.

    The scatter is that of Yamartino (1984), J. Climate Appl. Meteor. 23, 1362.
    """
    means = periods.weather(samples, clock, starts)
    east, north = means.pop("east"), means.pop("north")
    means["wind_from"] = np.degrees(np.arctan2(east, north)) % 360
    means["wind_speed"] = np.hypot(east, north)
    unit = means.reindex(columns=["sine", "cosine"])
    spread = np.sqrt((1 - unit["sine"] ** 2 - unit["cosine"] ** 2).clip(lower=0))
    means["scatter"] = np.degrees(np.arcsin(spread) * (1 + (2 / np.sqrt(3) - 1) * spread**3))
    for name in means.columns.intersection(_SPREADS):
        means[name] **= 0.5
    return means.drop(columns=["sine", "cosine"], errors="ignore")

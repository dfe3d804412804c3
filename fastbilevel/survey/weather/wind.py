"""The weather of each period, from the samples of a mast."""

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.io.tables.weather_columns import WeatherTable
from fastbilevel.survey.faults.frozen import Runs
from fastbilevel.survey.faults.screening import spoken_spells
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
# However short a period, a plume's direction is that of the wind over about its time of travel,
# and the state of the air needs some minutes of eddies to show.
LEAST_WIND_TIME = pd.Timedelta(minutes=1)
_LEAST_STATE_TIME = pd.Timedelta(minutes=5)
_OF_THE_WIND = ("east", "north", "sine", "cosine", "wind_speed", "frozen", "sigma_theta", "sigma_v")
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
    frozen, doubts = _frozen_wind(samples, clock, calm)
    samples["frozen"] = frozen * 1.0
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


def _frozen_wind(samples: pd.DataFrame, clock: Clock, calm: float) -> tuple[np.ndarray, list[str]]:
    """Flags for the samples in which an instrument has stuck, and the doubts that say so."""
    seconds = clock.seconds
    frozen = np.zeros(len(samples), bool)
    # Both instruments rest in calm air.
    windy = (samples["wind_speed"] >= calm) & samples["wind_from"].notna() & ~np.isnan(seconds)
    rows = np.flatnonzero(windy)
    rows = rows[np.argsort(seconds[rows])]
    if not rows.size:
        return frozen, []
    vane = Runs(samples["wind_from"].to_numpy()[rows], seconds[rows])
    cups = Runs(samples["wind_speed"].to_numpy()[rows], seconds[rows])
    doubts = []
    # A wind that never changes at all may be a stated one, and leaving it out would leave nothing.
    if vane.is_flat and vane.long[0] and not cups.is_flat:
        doubts.append(
            f"the wind comes from {vane.levels[0]:g} degrees throughout, while its speed changes: "
            "if the vane is frozen, every place and rate is wrong"
        )
    for name, runs in {"wind vane": vane, "anemometer": cups}.items():
        stuck = runs.samples(runs.unexplained(by_level=False))
        if stuck.any() and not stuck.all():
            frozen[rows[stuck]] = True
            when = spoken_spells(stuck, clock.stamps[rows])
            doubts.append(f"the {name} is frozen at one value {when}, which is left out")
    return frozen, doubts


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
    """Each period's means, with the `scatter` of the wind's directions in degrees.

    The speed is the scalar mean, as a logger gives it, and the direction that of the mean vector.
    `steady_speed` is the mean over the time that sets the state of the air. The scatter is that of
    Yamartino (1984), J. Climate Appl. Meteor. 23, 1362.
    """
    of_the_wind = samples.columns.intersection(_OF_THE_WIND)
    of_the_air = samples.drop(columns=of_the_wind).assign(steady_speed=samples["wind_speed"])
    means = periods.weather(samples[of_the_wind], clock, starts, LEAST_WIND_TIME)
    means = means.join(periods.weather(of_the_air, clock, starts, _LEAST_STATE_TIME))
    east, north = means.pop("east"), means.pop("north")
    means["wind_from"] = np.degrees(np.arctan2(east, north)) % 360
    unit = means.reindex(columns=["sine", "cosine"])
    spread = np.sqrt((1 - unit["sine"] ** 2 - unit["cosine"] ** 2).clip(lower=0))
    means["scatter"] = np.degrees(np.arcsin(spread) * (1 + (2 / np.sqrt(3) - 1) * spread**3))
    for name in means.columns.intersection(_SPREADS):
        means[name] **= 0.5
    return means.drop(columns=["sine", "cosine"], errors="ignore")

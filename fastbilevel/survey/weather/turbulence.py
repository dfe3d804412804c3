"""The state of the surface layer in each period: as measured, or else by published estimates."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import make_interp_spline

from fastbilevel.dispersion.terrain.gaussian import angle_air
from fastbilevel.dispersion.terrain.model import Air
from fastbilevel.dispersion.terrain.similarity import KARMAN, KeptMarches, wind_speed
from fastbilevel.dispersion.terrain.surface_layer import surface_air
from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.survey.periods import pd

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
_WINDS = (1.5, 2.5, 4.0, 5.5, 7.0)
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


def surface_layer(observed: Observed, shift: float = 0.0) -> tuple[pd.DataFrame, list[str]]:
    """Each period's friction_velocity, obukhov_length, roughness and sigma_theta, with notes.

    The air is made more stable by `shift` standard deviations of what is known of its stability.
    """
    weather = observed.weather
    mast = observed.mast
    notes: list[str] = []
    speed = weather["wind_speed"].clip(lower=0.01)
    steady_speed = weather["steady_speed"].clip(lower=0.01)
    roughness, how = (
        (observed.roughness, "as given") if observed.roughness else _roughness(weather, mast)
    )
    notes.append(f"roughness: {roughness:.2g} m, {how}")
    if roughness > mast.height / 5:
        raise InputError(
            f"the wind's height, {mast.height:g} m, must be well above the roughness, "
            f"{roughness:g} m: give wind_height= (--wind-height)"
        )

    def first_known(name: str, ways: dict[str, pd.Series | None]) -> pd.Series:
        values = pd.Series(np.nan, weather.index)
        used = {}
        for way, estimate in ways.items():
            if estimate is not None:
                estimate = pd.Series(estimate, weather.index).where(speed.notna())
                used[way] = (values.isna() & estimate.notna()).sum()
                values = values.fillna(estimate)
        told = [
            f"{way} ({n} periods)" if n < values.count() else way for way, n in used.items() if n
        ]
        notes.append(f"{name}: {', else '.join(told)}")
        return values

    at_ten = steady_speed * np.log(10 / roughness) / np.log(mast.height / roughness)
    inverse = first_known(
        "stability",
        {
            "the Obukhov length as measured": weather.get("inverse_length"),
            "from the stated class (Golder 1972)": _golder(weather.get("pasquill"), roughness),
            f"estimated from the wind speed and {observed.by_sun} (Pasquill 1961, Golder 1972)": (
                _golder(_pasquill(at_ten, observed.sun), roughness)
            ),
            "taken as neutral, since nothing tells day from night": 0.0,
        },
    )
    classes = shift * _stability_spread(observed, at_ten)
    if shift:
        inverse = _shifted(inverse, classes, roughness)
    most = 1 / max(_SHORTEST_LENGTH, 10 * roughness)
    length = _lengths(inverse.clip(-most, most).to_numpy())
    profile = wind_speed(np.array(mast.height), 1.0, length, roughness)
    # The vertical wind varies more in unstable air: Panofsky et al. (1977).
    vertical = _SIGMA_W * np.cbrt(1 - 3 * np.minimum(mast.height / length, 0))
    sigma_w = _sigma_w(weather)
    # Turbulence is a mean over some minutes, and within them it follows the wind's gusts.
    gust = speed / steady_speed
    friction = first_known(
        "friction velocity",
        {
            "as measured": weather.get("friction_velocity", np.nan) * gust,
            "estimated from the vertical turbulence": None
            if sigma_w is None
            else sigma_w / vertical * gust,
            "estimated from the wind profile (Businger-Dyer)": speed / profile,
        },
    )
    estimate = _unresolved(friction, length, speed, weather.get("mixing_height"), mast)
    along = weather.get("sigma_u")  # which shows no meander
    across = None if along is None else np.maximum(along * _SIGMA_V / _SIGMA_U, estimate)
    within = first_known(
        "sigma_theta",
        {
            "as measured": weather.get("sigma_theta"),
            "from sigma_v": _angle(weather.get("sigma_v"), speed),
            "estimated from sigma_u and the friction velocity": _angle(across, speed),
            "estimated from the friction velocity (Kaimal et al. 1972)": _angle(estimate, speed),
        },
    )
    if weather["scatter"].max() > 0.01:
        notes[-1] += ", plus the samples' scatter"
    state = {
        "friction_velocity": friction,
        "obukhov_length": length,
        "roughness": roughness,
        "sigma_theta": np.hypot(weather["scatter"].fillna(0), within),
    }
    if not observed.is_gaussian:
        notes.append("plumes: the surface layer's")
    else:
        notes.append("plumes: Gaussian, spread by the measured turbulence (Draxler 1976)")
        carried = wind_speed(np.array(mast.plume_height), 1.0, length, roughness) / profile * speed
        sigma_w = friction * vertical * np.exp(-_DEPTH_A_CLASS * classes)
        state |= {"plume_speed": carried, "sigma_phi": _angle(sigma_w, carried)}
    return pd.DataFrame(state), notes


def air_of(weather: pd.DataFrame, marches: KeptMarches | None = None) -> Air:
    """How the air disperses a gas, for each row."""
    of = {name: weather[name].to_numpy() for name in weather}
    length = of["obukhov_length"]
    swing = of["sigma_theta"]
    if "sigma_phi" in of:
        return angle_air(of["plume_speed"], swing, of["sigma_phi"], 1 / length > 0)
    return surface_air(of["friction_velocity"], length, of["roughness"], swing, marches)


def _roughness(weather: pd.DataFrame, mast: Mast) -> tuple[float, str]:
    """From the logarithmic profile in the windier half of the nearly neutral periods."""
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


def _pasquill(at_ten: pd.Series, sun: Floats | None) -> Floats | None:
    if sun is None:
        return None
    classes = [np.interp(at_ten, _WINDS, row) for row in _CLASSES_UP_TO.values()]
    return np.asarray(np.choose(np.searchsorted(list(_CLASSES_UP_TO), sun), classes))


def _golder(classes: pd.Series | None, roughness: float) -> Floats | None:
    if classes is None:
        return None
    return np.asarray(np.interp(classes, np.arange(6), _class_inverses(roughness)))


def _class_inverses(roughness: float) -> Floats:
    """1 / L for the classes A to F."""
    return np.asarray(_GOLDER[0] + _GOLDER[1] * np.log10(np.clip(roughness, 1e-3, 0.5)))


def _stability_spread(observed: Observed, at_ten: pd.Series) -> Floats:
    """The standard deviation of each period's stability, in classes."""
    night, day = (np.interp(at_ten, _WINDS, _CLASSES_UP_TO[sun]) for sun in (0.0, 60.0))
    guess = (night - day) / 2 * (1.0 if observed.sun is None else _CLOUD_SHARE)
    told = observed.weather.reindex(columns=["inverse_length", "pasquill"]).notna()
    stated = told["pasquill"] & ~told["inverse_length"] & (not observed.is_gaussian)
    spreads = [np.maximum(guess, _STATED_SPREAD), _STATED_SPREAD]
    return np.select([observed.guessed, stated], spreads, _MEASURED_SPREAD)


def _shifted(inverse: pd.Series, classes: Floats, roughness: float) -> pd.Series:
    """1 / L for air that is more stable by so many classes. The scale goes on beyond A and F."""
    inverses = _class_inverses(roughness)
    to_class = make_interp_spline(inverses, np.arange(6), k=1)
    to_inverse = make_interp_spline(np.arange(6), inverses, k=1)
    return pd.Series(to_inverse(to_class(inverse) + classes), inverse.index)


def _lengths(inverse: Floats) -> Floats:
    """Obukhov lengths, rounded so that few tables serve every period."""
    steps = np.round(np.arcsinh(_NEUTRAL_LENGTH * inverse) / _STATE_STEP) + 0.0
    with np.errstate(divide="ignore"):
        return np.asarray(_NEUTRAL_LENGTH / np.sinh(_STATE_STEP * steps))


def _unresolved(
    friction: pd.Series, length: Floats, speed: pd.Series, mixing: pd.Series | None, mast: Mast
) -> pd.Series:
    """The sigma_v of the eddies that pass within one sample, which its mean hides."""
    step = mast.step or mast.period
    # The share of Kaimal's spectrum above the frequency at which a mean halves the variance.
    share = (1 + 9.5 * 0.44 * mast.height / (speed * step)) ** (-2 / 3)
    # Large eddies: convection (Panofsky et al. 1977) or meander, which in a sample shorter than
    # an hour fall as the fifth root of its length.
    depth = _MIXING_HEIGHT if mixing is None else mixing.fillna(_MIXING_HEIGHT)
    convective = friction * np.cbrt(12 - 0.5 * np.minimum(depth / length, 0)) * (length < 0)
    large = np.maximum(convective, _LEAST_SIGMA_V) * min(step / 3600, 1) ** 0.2
    return np.maximum(_SIGMA_V * friction * np.sqrt(share), large)


def _angle(sigma_v: pd.Series | None, speed: pd.Series) -> pd.Series | None:
    return None if sigma_v is None else np.degrees(np.arctan(sigma_v / speed))

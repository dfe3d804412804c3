"""Vertical dispersion in the surface layer, from Monin-Obukhov similarity."""

import math

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel_kernels.dispersion.vertical_diffusion import march

LID = 1000.0  # m; the reflecting top of the column
KARMAN = 0.4
# The constants of the Businger-Dyer gradient functions.
_STABLE = 5.0
_UNSTABLE = 16.0
_LOG_THICKNESS = 0.05  # layers are even in the logarithm of height
_KEPT_BYTES = 96 << 20  # some forty marches


def wind_speed(
    z: Floats, friction_velocity: float, length: float | Floats, roughness: float
) -> Floats:
    """The mean wind at heights `z`, for the Obukhov length `length`."""
    correction = _stability_correction(z / length) - _stability_correction(
        np.array(roughness / length)
    )
    return friction_velocity / KARMAN * (np.log(z / roughness) - correction)


def _stability_correction(zeta: Floats) -> Floats:
    """The psi that bends the logarithmic wind, at `zeta` = z / L."""
    root = (1 - _UNSTABLE * np.minimum(zeta, 0)) ** 0.25
    unstable = np.log((1 + root) ** 2 * (1 + root**2) / 8) - 2 * np.arctan(root) + math.pi / 2
    return np.where(zeta < 0, unstable, -_STABLE * zeta)


def _diffusivity(z: Floats, friction_velocity: float, length: float) -> Floats:
    """The eddy diffusivity of a gas at heights `z`, taken to be that of heat."""
    gradient = 1 + _STABLE * z / length if length > 0 else (1 - _UNSTABLE * z / length) ** -0.5
    return KARMAN * friction_velocity * z / gradient


def vertical_plume(
    distances: Floats, source_heights: Floats, sensor_height: float, length: float, roughness: float
) -> tuple[Floats, Floats]:
    """Concentration integrated across the wind (s m-2) and mean travel time (s) at a sensor.

    Both have the shape (source height, distance), and are for a friction velocity of 1 m/s. Both
    stay the same when source and sensor swap heights, so one march from the sensor's height serves
    every source height.
    """
    levels = _layer_numbers(source_heights, roughness)
    return _with_travel_time(*_march_downwind(distances, levels, sensor_height, length, roughness))


class KeptMarches:
    """`vertical_plume`, which keeps its latest marches whole: a new height then needs no other."""

    def __init__(self) -> None:
        self._kept: dict[tuple[float, ...], NDArray[np.float32]] = {}

    def __call__(
        self,
        distances: Floats,
        source_heights: Floats,
        sensor_height: float,
        length: float,
        roughness: float,
    ) -> tuple[Floats, Floats]:
        key = (len(distances), sensor_height, length, roughness)
        columns = self._kept.pop(key, None)
        if columns is None:
            count = _layer_count(roughness)
            layers = np.arange(count).clip(max=count - 1 - 1e-9)
            marched = _march_downwind(distances, layers, sensor_height, length, roughness)
            columns = np.array(marched, np.float32)
        self._kept[key] = columns
        most_kept = max(_KEPT_BYTES // columns.nbytes, 1)
        for old in list(self._kept)[:-most_kept]:
            self._kept.pop(old, None)
        levels = _layer_numbers(source_heights, roughness)
        below = levels.astype(np.intp)
        part = (levels - below)[:, None]
        tracer, aged = (1 - part) * columns[:, below] + part * columns[:, below + 1]
        return _with_travel_time(tracer, aged)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return KeptMarches, ()  # quicker to make again than to store


def _layer_count(roughness: float) -> int:
    return math.ceil(math.log(LID / roughness) / _LOG_THICKNESS)


def _layer_numbers(heights: Floats, roughness: float) -> Floats:
    """Fractional layer numbers below the top layer, linear in height between the centres."""
    count = _layer_count(roughness)
    centres = roughness * (LID / roughness) ** ((np.arange(count) + 0.5) / count)
    return np.asarray(np.interp(heights, centres, np.arange(count)).clip(max=count - 1.001))


def _march_downwind(
    distances: Floats, levels: Floats, height: float, length: float, roughness: float
) -> tuple[Floats, Floats]:
    """The tracer from `height`, and that times its age, in the shape (level, distance)."""
    faces = np.geomspace(roughness, LID, _layer_count(roughness) + 1)
    centres = np.sqrt(faces[1:] * faces[:-1])
    thickness = np.diff(faces)
    flow = wind_speed(centres, 1.0, length, roughness) * thickness
    inner = _diffusivity(faces[1:-1], 1.0, length) / np.diff(centres)
    source = _layer_numbers(np.array([height]), roughness)[0]
    return march(distances, thickness, flow, np.pad(inner, 1), source, levels)


def _with_travel_time(tracer: Floats, aged: Floats) -> tuple[Floats, Floats]:
    return tracer, np.divide(aged, tracer, out=np.zeros_like(aged), where=tracer > 0)

"""Vertical dispersion in the surface layer, from Monin-Obukhov similarity."""

import math

import numpy as np

from fastbilevel.inputs.arrays import Floats
from fastbilevel_kernels.dispersion.vertical_diffusion import march

LID = 1000.0  # m; the reflecting top of the column
KARMAN = 0.4
_STABLE, _UNSTABLE = 5.0, 16.0  # the constants of the Businger-Dyer gradient functions
_LOG_THICKNESS = 0.05  # layers are even in the logarithm of height


def wind_speed(
    z: Floats, friction_velocity: float, length: float | Floats, roughness: float
) -> Floats:
    """The mean wind at heights `z`, for the Obukhov length `length`."""
    correction = _psi(z / length) - _psi(np.array(roughness / length))
    return friction_velocity / KARMAN * (np.log(z / roughness) - correction)


def _psi(zeta: Floats) -> Floats:
    root = (1 - _UNSTABLE * np.minimum(zeta, 0)) ** 0.25
    unstable = np.log((1 + root) ** 2 * (1 + root**2) / 8) - 2 * np.arctan(root) + math.pi / 2
    return np.where(zeta < 0, unstable, -_STABLE * zeta)


def diffusivity(z: Floats, friction_velocity: float, length: float) -> Floats:
    """The eddy diffusivity of a gas at heights `z`, taken to be that of heat."""
    gradient = 1 + _STABLE * z / length if length > 0 else (1 - _UNSTABLE * z / length) ** -0.5
    return KARMAN * friction_velocity * z / gradient


def vertical_plume(
    distances: Floats,
    source_heights: Floats,
    sensor_height: float,
    friction_velocity: float,
    length: float,
    roughness: float,
) -> tuple[Floats, Floats]:
    """Concentration integrated across the wind (s m-2) and mean travel time (s) at a sensor.

    Both have the shape (source height, distance). Both stay the same when source and sensor
    swap heights, so one march from the sensor's height serves every source height.
    """
    count = math.ceil(math.log(LID / roughness) / _LOG_THICKNESS)
    faces = np.geomspace(roughness, LID, count + 1)
    centres, thickness = np.sqrt(faces[1:] * faces[:-1]), np.diff(faces)
    flow = wind_speed(centres, friction_velocity, length, roughness) * thickness
    inner = diffusivity(faces[1:-1], friction_velocity, length) / np.diff(centres)
    heights = np.append(sensor_height, source_heights)
    levels = np.interp(heights, centres, np.arange(count)).clip(max=count - 1.001)
    tracer, aged = march(distances, thickness, flow, np.pad(inner, 1), levels[0], levels[1:])
    return tracer, np.divide(aged, tracer, out=np.zeros_like(aged), where=tracer > 0)

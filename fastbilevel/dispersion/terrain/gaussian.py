"""The Gaussian plume by stability class, for when only a wind speed is known."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastbilevel.dispersion.terrain.model import Air
from fastbilevel.dispersion.terrain.open_terrain import TerrainSetup
from fastbilevel.dispersion.terrain.profiles import lateral_slowing
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.plumes import Plumes

_CALM = 0.5  # m/s

# Briggs's curves for open country, as (a, b, c, p):
# sigma_y = a x / sqrt(1 + 0.0001 x) and sigma_z = b x / (1 + c x)^p.
_BRIGGS = {
    "A": (0.22, 0.20, 0.0, 0.0),
    "B": (0.16, 0.12, 0.0, 0.0),
    "C": (0.11, 0.08, 0.0002, 0.5),
    "D": (0.08, 0.06, 0.0015, 0.5),
    "E": (0.06, 0.03, 0.0003, 1.0),
    "F": (0.04, 0.016, 0.0003, 1.0),
}


def gaussian_plumes(
    sensors: Any,
    *,
    x: ArrayLike,
    y: ArrayLike,
    z: ArrayLike,
    wind_from: Any,
    wind_speed: Any,
    stability: Any,
    wind_offsets: ArrayLike | None = None,
    path_ends: Any = None,
) -> Plumes:
    """Gaussian adjoint plumes over flat, open ground, with Briggs's spreads for open country.

    The ground reflects the gas. `surface_layer_plumes` is the more accurate model wherever
    turbulence was measured.

    Parameters
    ----------
    sensors, x, y, z, wind_from, wind_offsets, path_ends
        As in `surface_layer_plumes`. A vector of `wind_from` gives candidate directions; a column
        of shape (m, 1) or a mapping by name gives one direction a reading.
    wind_speed : float, one value a reading, or mapping by name
        In m/s, at about the height of the plume.
    stability : str, one a reading, or mapping by name
        The Pasquill class, from "A" (very unstable) through "D" (neutral) to "F" (stable).

    Returns
    -------
    Plumes
        float32 values in s m-3, of shape (sensor, z, y, x), or (sensor, candidate, z, y, x).

    Raises
    ------
    InputError
        If the wind is calm (below 0.5 m/s), or any input is unusable.
    """
    setup = TerrainSetup(sensors, x, y, z, wind_from, wind_offsets, path_ends)
    speeds = setup.per_reading.wind(wind_speed, "wind_speed", _CALM)
    classes = setup.per_reading.each(stability, "stability", _class_letters)
    setup.per_reading.require(
        np.isin(classes, list(_BRIGGS)),
        "stability is not a Pasquill class",
        "give one letter from A (very unstable) to F (stable)",
    )
    curves = np.array([_BRIGGS[letter] for letter in classes])
    ageing = np.ones(len(speeds))
    return setup.plumes(Air(_briggs_sections, curves[:, 1:], 1 / speeds, curves[:, 0], ageing))


def _class_letters(value: Any, what: str) -> NDArray[np.str_]:
    return np.asarray(np.char.upper(np.char.strip(np.asarray(value, dtype=object).astype(str))))


def _briggs_sections(
    distances: Floats, heights: Floats, other_height: float, b: float, c: float, p: float
) -> tuple[Floats, Floats]:
    """A `Section` in a wind of 1 m/s."""
    x = np.maximum(distances, distances[1])  # the spreads are 0 at the source
    profile = _reflected_profile(b * x / (1 + c * x) ** p, heights, other_height)
    return profile, np.sqrt(1 + 0.0001 * x) - 1


_cross_sections = _briggs_sections  # as an earlier version's pickles name it


def angle_air(speed: Floats, sigma_theta: Floats, sigma_phi: Floats, stable: ArrayLike) -> Air:
    """The Gaussian plume whose spreads follow the wind's measured angles: Draxler (1976).

    A table depends on sigma_phi, and weakly on the speed; both are rounded so that few serve.
    """
    rounded = (_rounded_in_ratio(np.radians(sigma_phi), 0.04), _rounded_in_ratio(speed, 0.3))
    states = np.column_stack([*rounded, stable])
    return Air(_angle_sections, states, 1 / speed, np.radians(sigma_theta), speed**-0.5)


def _rounded_in_ratio(values: Floats, share: float) -> Floats:
    """On steps that are each about a `share` of the value."""
    return np.asarray(np.exp(share * np.round(np.log(values) / share)))


def _angle_sections(
    distances: Floats,
    heights: Floats,
    other_height: float,
    angle: float,
    speed: float,
    stable: float,
) -> tuple[Floats, Floats]:
    """A `Section` for the vertical swing `angle` in radians; the lateral one is for 1 m/s."""
    x = np.maximum(distances, distances[1])
    slowing = 0.945 * (x / speed / 100) ** 0.806 if stable else 0.9 * np.sqrt(x / speed / 500)
    return _reflected_profile(angle * x / (1 + slowing), heights, other_height), lateral_slowing(x)


def _reflected_profile(sigma_z: Floats, heights: Floats, other_height: float) -> Floats:
    """A Gaussian and its mirror image in the ground, in 1/m, of shape (height, distance)."""
    direct = np.exp(-0.5 * ((other_height - heights[:, None]) / sigma_z) ** 2)
    mirrored = np.exp(-0.5 * ((other_height + heights[:, None]) / sigma_z) ** 2)
    return np.asarray((direct + mirrored) / (math.sqrt(2 * math.pi) * sigma_z))

"""Adjoint plumes over open terrain, from the turbulence that a weather mast measures."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastbilevel.dispersion.terrain.model import Air
from fastbilevel.dispersion.terrain.open_terrain import TerrainSetup
from fastbilevel.dispersion.terrain.profiles import Section, lateral_slowing
from fastbilevel.dispersion.terrain.similarity import LID, KeptMarches, vertical_plume
from fastbilevel.errors import InputError, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.plumes import Plumes

_CALM = 0.05  # m/s of friction velocity: about 0.5 m/s of wind at 2 m
_ROUGHNESS_RANGE = (1e-6, 10.0)  # m
WIDEST_SWING = 60.0  # degrees; a wind that swings more has no direction to speak of
_LIKE_RADIANS = 1.0  # degrees


def surface_layer_plumes(
    sensors: Any,
    *,
    x: ArrayLike,
    y: ArrayLike,
    z: ArrayLike,
    wind_from: Any,
    friction_velocity: Any,
    obukhov_length: Any,
    roughness: Any,
    sigma_theta: Any,
    wind_offsets: ArrayLike | None = None,
    path_ends: Any = None,
) -> Plumes:
    """Adjoint plumes over flat, open ground, from Monin-Obukhov similarity.

    The vertical profile solves ``u(z) dc/dx = d/dz (K(z) dc/dz)`` with the Businger-Dyer wind
    and diffusivity. Across the wind the plume is Gaussian, with Draxler's spread
    ``sigma_theta x / (1 + 0.9 sqrt(t / 1000 s))`` after the travel time t.

    Each weather argument is one value, one value a reading, or a mapping by the readings' names.

    Parameters
    ----------
    sensors : array of shape (m, 3), mapping of name to (x, y, z), or Readings with positions
        Where each reading was taken, in m: x east, y north, z above the ground. A sensor that
        was read in several periods appears once for each.
    x, y, z : float or vector
        Centres of the cells where the source may be, in m. ``z=0`` is a source on the ground.
    wind_from : float, vector, column of shape (m, 1), or mapping
        The compass direction that the wind comes from, in degrees. A column or a mapping gives
        one direction a reading. A vector gives candidates, which become the grid axis
        ``wind_from``. A vector of just m values could mean either and is refused: give such
        candidates as a row of shape (1, m).
    friction_velocity : float, vector or mapping
        In m/s.
    obukhov_length : float, vector or mapping
        In m: negative in unstable air, positive in stable air, ``inf`` in neutral air.
    roughness : float, vector or mapping
        The roughness length in m.
    sigma_theta : float, vector or mapping
        The standard deviation of the wind's direction during the reading, in degrees.
    wind_offsets : vector, optional
        Candidate errors of the vane in degrees, each added to every reading's `wind_from`.
        They become the grid axis ``wind_offset``.
    path_ends : array of shape (m, 3), or mapping of name to (x, y, z), optional
        Makes a reading the mean along the straight beam from its sensor to this point.
        A row of NaN, or no entry, leaves it a point sensor.

    Returns
    -------
    Plumes
        float32 values in s m-3, of shape (sensor, z, y, x), or (sensor, candidate, z, y, x).

    Raises
    ------
    InputError
        If the wind is calm (a friction velocity below 0.05 m/s), or any input is unusable.
    """
    setup = TerrainSetup(sensors, x, y, z, wind_from, wind_offsets, path_ends)
    if setup.highest >= LID:
        raise InputError(f"z is height above the ground, below {LID:g} m, not {setup.highest:g}")
    per_reading = setup.per_reading
    speeds = per_reading.wind(friction_velocity, "friction_velocity", _CALM)
    least, most = _ROUGHNESS_RANGE
    roughnesses = per_reading.finite(roughness, "roughness")
    per_reading.require(
        (least <= roughnesses) & (roughnesses <= most),
        f"roughness is not between {least:g} and {most:g} m",
        "short grass has about 0.01 m and crops 0.1 m",
    )
    lengths = per_reading.each(obukhov_length, "obukhov_length")
    per_reading.require(
        np.abs(lengths) > roughnesses,
        "obukhov_length is missing or no longer than the roughness",
        "give it in m, and inf for neutral air",
    )
    swings = per_reading.finite(sigma_theta, "sigma_theta")
    per_reading.require(swings > 0, "sigma_theta is not above 0", "give it in degrees")
    per_reading.require(
        swings <= WIDEST_SWING,
        f"the wind has no steady direction (sigma_theta above {WIDEST_SWING:g} degrees)",
        "use readings taken in a steadier wind",
    )
    if swings.max() < _LIKE_RADIANS:
        warn(f"sigma_theta is at most {swings.max():.2g}: it must be in degrees, not radians")
    return setup.plumes(surface_air(speeds, lengths, roughnesses, swings))


def surface_air(
    friction_velocity: Floats,
    length: Floats,
    roughness: Floats,
    sigma_theta: Floats,
    marches: KeptMarches | None = None,
) -> Air:
    """Concentration and travel time both go as 1 / u*, so one table serves every u*."""
    section = partial(_cross_sections, plume=marches or vertical_plume)
    states = np.column_stack([length, roughness])
    slowness = 1 / friction_velocity
    return Air(section, states, slowness, np.radians(sigma_theta), np.sqrt(slowness))


def _cross_sections(*arguments: Any, plume: Section = vertical_plume) -> tuple[Floats, Floats]:
    """A `Section`. An earlier version's pickles name it, and call it without `plume`."""
    integral, time = plume(*arguments)
    return integral, lateral_slowing(time)

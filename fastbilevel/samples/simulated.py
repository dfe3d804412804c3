"""Four small simulated cases, made with the library's own dispersion models."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import lfilter

from fastbilevel.dispersion.flow.transport import TransportOperator
from fastbilevel.dispersion.terrain.similarity import KARMAN
from fastbilevel.dispersion.terrain.surface_layer import surface_layer_plumes
from fastbilevel.extras import require
from fastbilevel.inputs.arrays import Floats

_ROUGHNESS = 0.03  # m: long grass
_MAST_HEIGHT = 3.0  # m
_GRAMS_PER_PPM = 1e-6 * 16.04 * 101325 / (8.314462 * 288.15)  # in 1 m3: methane at 15 C, sea level


def write_table(path: Path, columns: Mapping[str, ArrayLike]) -> None:
    path.parent.mkdir(exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        rows = zip(*np.broadcast_arrays(*map(np.atleast_1d, columns.values())), strict=True)
        csv.writer(file, lineterminator="\n").writerows([columns, *rows])


def position_columns(positions: ArrayLike) -> dict[str, ArrayLike]:
    return dict(zip("xyz", np.transpose(positions), strict=True))


def write_survey(folder: Path) -> None:
    """Eight hours of one-minute methane round a site, with one release of five hours."""
    random = np.random.default_rng(2016)
    sensors = {
        "N": (3, 52, 2), "NE": (44, 41, 2), "E": (54, -2, 2), "SE": (42, -44, 2),
        "S": (-4, -51, 2), "SW": (-43, -40, 2), "W": (-53, 4, 2), "NW": (-41, 43, 2),
    }  # fmt: skip
    sites = {"tank": (-22, 17, 3), "separator": (14, -9, 1), "wellhead": (-16, -21, 1)}
    leak = "separator"
    rate = 0.5  # g/s
    start = 90  # minutes
    end = 390
    minutes = np.arange(480)
    times = np.datetime64("2024-06-01T08:00") + minutes

    wind_from = 150 + 0.5 * minutes + 16 * _red_noise(random, minutes.size, memory=12)
    # In steps, since each distinct value costs one solve of the vertical profile.
    friction_velocity = np.round(0.3 * np.exp(0.2 * _red_noise(random, minutes.size, 40)), 2)
    plumes = surface_layer_plumes(
        np.tile(list(sensors.values()), (minutes.size, 1)),
        x=sites[leak][0],
        y=sites[leak][1],
        z=sites[leak][2],
        wind_from=np.repeat(wind_from % 360, len(sensors))[:, None],
        friction_velocity=np.repeat(friction_velocity, len(sensors)),
        obukhov_length=np.inf,
        roughness=_ROUGHNESS,
        sigma_theta=10,
    )
    ppm = np.reshape(plumes.values, (minutes.size, -1)).T * (rate / _GRAMS_PER_PPM)
    leaking = (start <= minutes) & (minutes < end)
    ppm = np.where(leaking, ppm, 0) * _scatter_factors(random, ppm.shape, 0.3)
    drift = 0.04 * np.cos(2 * np.pi * minutes / 1440 + random.uniform(0, 1, (len(sensors), 1)))
    ppm += random.normal(2.0, 0.08, (len(sensors), 1)) + drift + random.normal(0, 0.02, ppm.shape)

    series = {f"{name} (ppm)": row for name, row in zip(sensors, ppm.round(3), strict=True)}
    write_table(folder / "readings.csv", {"time": times, **series})
    weather = {
        "time": times,
        "wind_from (deg)": ((wind_from + random.normal(0, 3, minutes.size)) % 360).round(1),
        "wind_speed (m/s)": _log_wind(friction_velocity, _MAST_HEIGHT).round(2),
    }
    write_table(folder / "weather.csv", weather)
    for name, places in {"sensor": sensors, "site": sites}.items():
        columns = {name: list(places), **position_columns(list(places.values()))}
        write_table(folder / f"{name}s.csv", columns)
    truth = {"start": times[start], "end": times[end], "site": leak}
    write_table(folder / "truth.csv", truth | position_columns(sites[leak]) | {"rate_g_s": rate})


def write_mast(folder: Path) -> None:
    """Five posts read in three periods, each row with the weather of its period."""
    posts = [(80, -20, 1.5), (80, 0, 1.5), (80, 20, 1.5), (150, 10, 1.5), (150, -15, 1.5)]
    sensors = np.tile(posts, (3, 1))
    source = (-12, 6, 0)
    rate = 0.25
    wind_from = np.repeat([258, 270, 284], len(posts))
    friction_velocity = np.repeat([0.3, 0.35, 0.4], len(posts))
    steady = {"obukhov_length": -40, "roughness": _ROUGHNESS, "sigma_theta": 10}
    plumes = surface_layer_plumes(
        sensors,
        x=source[0],
        y=source[1],
        z=source[2],
        wind_from=wind_from[:, None],
        friction_velocity=friction_velocity,
        obukhov_length=steady["obukhov_length"],
        roughness=steady["roughness"],
        sigma_theta=steady["sigma_theta"],
    )
    scatter = _scatter_factors(np.random.default_rng(1956), len(sensors), 0.1)
    table = {
        "sensor": [f"{post}-{time}" for time in (1200, 1210, 1220) for post in "ABCDE"],
        **position_columns(sensors),
        "wind_from": wind_from,
        "friction_velocity": friction_velocity,
        **steady,
        "concentration (mg/m3)": (1e3 * rate * np.ravel(plumes.values) * scatter).round(4),
    }
    write_table(folder / "readings.csv", table)
    write_table(folder / "truth.csv", position_columns(source) | {"rate_g_s": rate})


def write_wind(folder: Path) -> None:
    """A logarithmic wind round one block, and what six sensors read in it."""
    wind = _block_wind()
    sensors = [(33, 8, 1), (47, 12, 3), (47, -12, 3), (47, 2, 9), (71, 10, 3), (85, -6, 1)]
    source = (13, 4, 1)
    rate = 2.0
    transport = TransportOperator(wind)
    readings = transport.sample(transport.solve(rate * transport.point(source)), sensors)
    readings = readings * _scatter_factors(np.random.default_rng(1607), len(sensors), 0.1)
    table = {"sensor": list("ABCDEF"), **position_columns(sensors)}
    write_table(folder / "sensors.csv", table | {"concentration (g/m3)": readings.round(6)})
    write_table(folder / "truth.csv", position_columns(source) | {"rate_g_s": rate})
    wind.to_netcdf(folder / "wind.nc", engine="netcdf4")


def write_puff(folder: Path) -> None:
    """A release of 30 s in that wind, carried to eight sensors by the monotone scheme."""
    wind = _block_wind()
    sensors = [
        (33, 8, 1), (33, -4, 1), (47, 12, 3), (47, -12, 3),
        (47, 2, 9), (71, 10, 3), (85, -6, 1), (91, 16, 1),
    ]  # fmt: skip
    names = list("ABCDEFGH")
    place = {"x": 13, "y": 4, "z": 1}
    start = 40  # s
    duration = 30
    rate = 20.0  # g/s
    puff = {"location": place, "starts": [start], "period_seconds": duration, "rates": [[rate]]}
    seconds = np.arange(180).reshape(-1, 5)  # a row for each mean
    transport = TransportOperator(wind, monotone=True)
    cloud = transport.forecast(puff, times=seconds.ravel() + 0.5)
    means = transport.sample(cloud.concentration, sensors).reshape(*seconds.shape, -1).mean(axis=1)
    means *= _scatter_factors(np.random.default_rng(1984), means.shape, 0.2)
    series = {f"{name} (g/m3)": row for name, row in zip(names, means.T.round(5), strict=True)}
    write_table(folder / "series.csv", {"time_s": seconds[:, 0], **series})
    write_table(folder / "sensors.csv", {"sensor": names, **position_columns(sensors)})
    truth = {"start_s": start, "end_s": start + duration, "mass_g": rate * duration}
    write_table(folder / "truth.csv", place | truth)
    wind.to_netcdf(folder / "wind.nc", engine="netcdf4")


def _block_wind() -> Any:
    xarray = require("xarray", "io")
    require("netCDF4", "io")
    axes = {"z": np.arange(1.0, 24, 2), "y": np.arange(-30.0, 31, 2), "x": np.arange(1.0, 100, 2)}
    z, y, x = np.meshgrid(*axes.values(), indexing="ij")
    air = np.where((abs(x - 46) < 6) & (abs(y) < 7) & (z < 8), np.nan, 1.0)
    fields = {"u": _log_wind(0.3, z), "v": 0, "w": 0, "diffusivity": 1 + KARMAN * 0.3 * z}
    return xarray.Dataset(
        {
            name: (tuple(axes), np.float32(air * field), {"units": units})
            for (name, field), units in zip(fields.items(), ["m/s"] * 3 + ["m2/s"], strict=True)
        },
        coords={name: (name, centres, {"units": "m"}) for name, centres in axes.items()},
        attrs={"comment": "Made up, not solved: the block turns this wind, and leaves no wake."},
    )


def _log_wind(friction_velocity: Floats | float, height: Floats | float) -> Floats:
    return np.asarray(friction_velocity / KARMAN * np.log(height / _ROUGHNESS))


def _red_noise(random: np.random.Generator, size: int, memory: float) -> Floats:
    """A series of unit variance that forgets its past in `memory` steps."""
    kept = np.exp(-1 / memory)
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], random.normal(size=size))


def _scatter_factors(
    random: np.random.Generator, shape: int | tuple[int, ...], spread: float
) -> Floats:
    """Log-normal factors of mean 1."""
    return random.lognormal(-(spread**2) / 2, spread, shape)

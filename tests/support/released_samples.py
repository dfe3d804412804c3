"""Small inputs, and a result of each kind, for holding later code to a release.

It uses only public names, so `tools/record_release.py` can run it on any release.
"""

import functools
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray

import fastbilevel as fb

PLUME_FILES = ["grid.nc", "grid.npz", "components.nc", "components.npz", "mesh.nc", "mesh.npz"]
MAP_FILES = [f"grid.{suffix}" for suffix in ("nc", "zarr", "vtk", "vtr", "vts", "vtu")]
MAP_FILES += ["components.nc", "mesh.nc", "mesh.vtu"]
READINGS = {"A": 0.5, "B": 0.25, "Ö 3": 0.125}
SITES = {"tank": (12.0, -8.0), "well": (-20.0, 15.0)}
_METRES_A_DEGREE = (55_800, 111_412)  # east and north, at 60 degrees north


def sample_plumes(kind):
    """Three sensors on 2 by 3 by 4 cells, with one solid cell."""
    x = np.array([0.0, 1, 3, 6])
    y = np.array([-1.0, 0, 1])
    z = np.array([0.5, 2])
    positions = np.array([(6, 1, 0.5), (3, -1, 2), (0, 1, 2)])
    centres = np.stack(np.meshgrid(z, y, x, indexing="ij")[::-1], axis=-1)
    values = 1 / (2 + ((centres - positions[:, None, None, None]) ** 2).sum(axis=-1))
    values[:, 1, 0, 0] = np.nan
    if kind == "mesh":
        return _on_a_mesh(values, x, y, z)
    named = {"sensors": READINGS, "coords": {"z": z, "y": y, "x": x}, "units": "s m-3"}
    if kind == "components":
        both = np.stack([values, values**2], axis=1)
        return fb.Plumes(both, components=["early", "late"], **named)
    return fb.Plumes(values.astype(np.float32), positions=positions, **named)


def _on_a_mesh(values, *centres):
    import pyvista

    faces = (np.r_[c[0] - 0.5, (c[1:] + c[:-1]) / 2, c[-1] + 0.5] for c in centres)
    mesh = pyvista.RectilinearGrid(*faces).cast_to_unstructured_grid()
    for name, plume in zip(READINGS, values, strict=True):
        mesh.cell_data[f"chi_{name}"] = plume.ravel()
    with tempfile.TemporaryDirectory() as folder:
        mesh.save(Path(folder) / "mesh.vtu")
        return fb.open_plumes(Path(folder) / "mesh.vtu")


def save_sample_maps(path):
    plumes = sample_plumes(path.stem.removeprefix("maps_"))
    fb.solve_follower(plumes, READINGS, threshold=0.01, out=path)


def ring_of_sensors():
    """Plumes of twelve sensors on 9 by 11 cells, and their readings of a source of rate 2."""
    x = np.arange(-5.0, 6)
    y = np.arange(-4.0, 5)
    angles = 2 * np.pi * np.arange(12) / 12
    east = 6 * np.cos(angles)[:, None, None]
    north = 5 * np.sin(angles)[:, None, None]
    values = np.exp(-np.hypot(x - east, y[:, None] - north))
    names = [f"S{k}" for k in range(12)]
    readings = 2 * values[:, 3, 7] * (1 + 0.05 * np.sin(5 * angles))
    plumes = fb.Plumes(values, sensors=names, coords={"y": y, "x": x})
    return plumes, dict(zip(names, readings.tolist(), strict=True))


def survey_tables():
    """Six simulated hours in ppm, by name of table. The tank leaks in the middle two."""
    rng = np.random.default_rng(0)
    minutes = np.arange(360)
    angles = 2 * np.pi * np.arange(8) / 8
    x = 60 * np.cos(angles)
    y = 60 * np.sin(angles)
    wind_from = 270 + 100 * np.sin(2 * np.pi * minutes / 110) + rng.normal(0, 8, len(minutes))
    east = -np.sin(np.radians(wind_from))[:, None]
    north = -np.cos(np.radians(wind_from))[:, None]
    to_x = x - SITES["tank"][0]
    to_y = y - SITES["tank"][1]
    along = np.maximum(to_x * east + to_y * north, 1e-3)
    across = to_y * east - to_x * north
    spread = (across / (0.17 * along)) ** 2 + (2 / (0.06 * along)) ** 2
    plume = 2e4 * np.exp(-spread / 2) / along**2
    plume[(minutes < 120) | (minutes >= 240)] = 0

    names = [f"S{k}" for k in range(8)]
    times = pd.date_range("2024-06-01", periods=len(minutes), freq="min")
    readings = pd.DataFrame(1.9 + plume + rng.normal(0, 0.02, plume.shape))
    readings.columns = [f"{name} [ppm]" for name in names]
    readings.insert(0, "time", times)
    sites = _in_degrees(*np.transpose(list(SITES.values())))
    return {
        "readings": readings,
        "weather": pd.DataFrame({"time": times, "wind_from": wind_from % 360, "wind_speed": 3.0}),
        "sensors": pd.DataFrame({"sensor": names, **_in_degrees(x, y), "z": 2.0}),
        "sites": pd.DataFrame({"site": list(SITES), **sites, "z": 1.0}),
    }


def _in_degrees(x, y):
    return {"latitude": 60 + y / _METRES_A_DEGREE[1], "longitude": 10 + x / _METRES_A_DEGREE[0]}


@functools.cache
def sample_results():
    """An object of each kind that the library returns, by a name for the kind."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.InputWarning)
        return _search_results() | _survey_results()


def _search_results():
    plumes = sample_plumes("grid")
    best = fb.reconstruct(plumes, READINGS)
    region = fb.plausible_region(plumes, READINGS)
    fit = fb.solve_rates([0.3, 0.8], [1.05, 0])
    air = {"u": 1.0, "v": 0.0, "w": 0.0, "diffusivity": 1.0}
    found = fb.find_sources(*ring_of_sensors())
    return {
        "Plumes": plumes,
        "PlumeIndex": fb.PlumeIndex(plumes),
        "Readings": fb.Readings([1.0]),
        "Reconstruction": best,
        "Sensitivity": best.sensitivity,
        "Maps": fb.solve_follower(plumes, READINGS),
        "PlausibleRegion": region,
        "Candidate": region.candidates[0],
        "SensorInfluence": fb.sensor_influence(plumes, READINGS),
        "RateFit": fit,
        "Minimum": fit.minima[0],
        "Convexity": fb.convexity([0.3, 0.8], [1.05, 0], 1.0),
        "TransportOperator": fb.TransportOperator(xarray.Dataset(air, plumes.coords)),
        "FoundSources": found,
        "Source": found.sources[0],
        "Source.region": found.sources[0].region,
        "SensorPlan": fb.place_sensors(plumes, 2, threshold=0.2, rate=1),
    }


def _survey_results():
    tables = survey_tables()
    survey = fb.read_survey(tables["readings"], tables["weather"], tables["sensors"], gas="CH4")
    release = fb.find_releases(survey, tables["sites"])[0]
    return {
        "Survey": survey,
        "Survey.layout": survey.layout,
        "Survey.layout.origin": survey.layout.origin,
        "Survey.readings": survey.readings,
        "Release": release,
        "Release.found": release.found,
    }

"""The public interface as lines of text, and sample files to save.

It uses only public names, so `tools/record_release.py` can run it on any release.
"""

import argparse
import contextlib
import enum
import inspect
import io
import json
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import fastbilevel as fb
from fastbilevel.cli import main

COMMANDS = ["reconstruct", "inspect", "demo", "plumes wind", "plumes gaussian"]
COMMANDS += ["plumes surface-layer"]
PLUME_FILES = ["grid.nc", "grid.npz", "components.nc", "components.npz", "mesh.nc", "mesh.npz"]
MAP_FILES = [f"grid.{suffix}" for suffix in ("nc", "zarr", "vtk", "vtr", "vts", "vtu")]
MAP_FILES += ["components.nc", "mesh.nc", "mesh.vtu"]
READINGS = {"A": 0.5, "B": 0.25, "Ö 3": 0.125}
REQUIRES = " requires "


def sample_plumes(kind):
    """Three sensors on 2 by 3 by 4 cells, with one solid cell."""
    x, y, z = np.array([0.0, 1, 3, 6]), np.array([-1.0, 0, 1]), np.array([0.5, 2])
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


def describe_interface(names):
    """One promise a line, but a line with `REQUIRES` is a demand on the caller."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.InputWarning)
        lines = [line for name in names for line in _public_name(name, getattr(fb, name))]
        return sorted({*lines, *_results(), *_flags(), *_json_output()})


def _public_name(name, thing):
    yield f"{name} is public"
    if isinstance(thing, enum.EnumType):
        yield from (f"{name}.{member.name} is {member.value}" for member in thing)
    elif inspect.isclass(thing) and issubclass(thing, BaseException):
        yield from (f"{name} is a {base.__name__}" for base in thing.__mro__[1:-1])
    else:
        yield from _signature(name, thing)


def _signature(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind != parameter.POSITIONAL_ONLY:
            yield f"{name}() takes {parameter.name}"
        if parameter.kind < parameter.VAR_POSITIONAL:
            yield f"{name}() takes {parameter.name} in place {place}"
        if parameter.default is not parameter.empty:
            yield f"{name}() defaults {parameter.name} to {parameter.default!r}"
        elif parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            yield f"{name}(){REQUIRES}{parameter.name}"


def _results():
    import xarray

    plumes = sample_plumes("grid")
    best, region = fb.reconstruct(plumes, READINGS), fb.plausible_region(plumes, READINGS)
    fit = fb.solve_rates([0.3, 0.8], [1.05, 0])
    air = {"u": 1.0, "v": 0.0, "w": 0.0, "diffusivity": 1.0}
    results = {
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
    }
    for kind, result in results.items():
        for name in dir(result):
            inherited = isinstance(result, tuple) and name in dir(tuple)
            if not name.startswith("_") and not inherited:
                yield f"{kind} has {name}"
                if inspect.ismethod(method := getattr(result, name)):
                    yield from _signature(f"{kind}.{name}", method)


def _flags():
    for command in COMMANDS:
        parser, name = _parser(command.split()), f"fastbilevel {command}"
        for place, action in enumerate(parser._get_positional_actions()):
            yield f"{name} takes an argument in place {place}"
            if action.required:
                yield f"{name}{REQUIRES}an argument in place {place}"
        for action in parser._get_optional_actions():
            for flag in action.option_strings:
                yield f"{name} takes {flag} {'alone' if action.nargs == 0 else 'with a value'}"
                yield from (f"{name} takes {flag} {choice}" for choice in action.choices or ())
                if action.required:
                    yield f"{name}{REQUIRES}{flag}"
                elif action.default not in (None, False, argparse.SUPPRESS):
                    yield f"{name} defaults {flag} to {action.default!r}"


def _parser(words):
    """The parser of a subcommand, as `main` builds it."""
    stop = {"autospec": True, "side_effect": SystemExit}
    with (
        mock.patch.object(argparse.ArgumentParser, "parse_args", **stop) as parse_args,
        contextlib.suppress(SystemExit),
    ):
        main(words)
    parser = parse_args.call_args.args[0]
    for word in words:
        parser = parser._get_positional_actions()[0].choices[word]
    return parser


def _json_output():
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as out:
        plumes, table = Path(folder, "plumes.npz"), Path(folder, "readings.csv")
        fb.save_plumes(sample_plumes("grid"), plumes)
        rows = [("sensor", "value"), *READINGS.items()]
        table.write_text("".join(f"{name},{value}\n" for name, value in rows), "utf-8")
        main(["reconstruct", str(plumes), str(table), "--json", "--noise=0.3", "--influence"])
    return _keys("fastbilevel reconstruct --json gives ", json.loads(out.getvalue()))


def _keys(path, value):
    if isinstance(value, list) and value:
        yield from _keys(f"{path}[]", value[0])
    elif isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}"
            yield from _keys(f"{path}.{key}", item)

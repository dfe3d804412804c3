"""The public interface as lines of text, and what a pickled result must still say.

It uses only public names, so `tools/record_release.py` can run it on any release.
"""

import argparse
import contextlib
import enum
import functools
import inspect
import io
import json
import numbers
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import fastbilevel as fb
from fastbilevel.cli import main
from tests.support import released_samples as samples

COMMANDS = ["reconstruct", "locate", "place", "inspect", "demo"]
COMMANDS += ["plumes wind", "plumes gaussian", "plumes surface-layer"]
PICKLED = ["Reconstruction", "Maps", "PlausibleRegion", "SensorInfluence", "RateFit"]
PICKLED += ["FoundSources", "Release", "SensorPlan"]
REQUIRES = " requires "
# These have no public class. Their promises are what the docstring of `Survey` says of them.
_DOCUMENTED = {
    "Survey.layout": ["names", "starts", "ends", "origin"],
    "Survey.layout.origin": ["longitude", "latitude", "to_degrees", "to_metres"],
}
_SURVEY = "readings.csv --weather weather.csv --sensors sensors.csv --sites sites.csv --gas CH4"
_JSON_COMMANDS = [
    ("reconstruct", "reconstruct grid.npz grid.csv --noise=0.3 --influence"),
    ("locate --plumes", "locate ring.csv --plumes ring.npz"),
    ("locate --weather", f"locate {_SURVEY} --geojson out.geojson"),
    ("locate --weather", f"locate {_SURVEY} --count 0"),  # an answer of no source has other values
    ("locate --timeline", f"locate {_SURVEY} --timeline --geojson out.geojson"),
    ("place", "place grid.npz --count 2 --rate 1 --threshold 0.2"),
]


def describe_interface(names):
    """One promise a line, but a line with `REQUIRES` is a demand on the caller."""
    lines = [line for name in names for line in _public_name(name, getattr(fb, name))]
    return sorted({*lines, *_results_and_commands()})


@functools.cache
def _results_and_commands():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.InputWarning)
        return [*_results(), *_plain_returns(), *_flags(), *_json_output()]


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
        if parameter.name.startswith("_"):
            continue
        if parameter.kind != parameter.POSITIONAL_ONLY:
            yield f"{name}() takes {parameter.name}"
        if parameter.kind < parameter.VAR_POSITIONAL:
            yield f"{name}() takes {parameter.name} in place {place}"
        if parameter.default is not parameter.empty:
            yield f"{name}() defaults {parameter.name} to {parameter.default!r}"
        elif parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            yield f"{name}(){REQUIRES}{parameter.name}"


def _attribute_names(result):
    inherited = dir(tuple) if isinstance(result, tuple) else []
    return [name for name in dir(result) if not name.startswith("_") and name not in inherited]


def _results():
    results = samples.sample_results()
    for kind, result in results.items():
        if kind in fb.__all__ and isinstance(result, getattr(fb, kind)):
            yield f"{kind} is returned"
        for name in _attribute_names(result):
            if kind in _DOCUMENTED and name not in _DOCUMENTED[kind]:
                continue
            yield f"{kind} has {name}"
            if inspect.ismethod(method := getattr(result, name)):
                yield from _signature(f"{kind}.{name}", method)
        if hasattr(result, "to_dict"):
            yield from _keys(f"{kind}.to_dict() gives ", json.loads(json.dumps(result.to_dict())))
    yield from _geojson("FoundSources.to_geojson() gives ", results["Release"].found.to_geojson())
    yield from (f"Survey.weather has the column {name}" for name in results["Survey"].weather)


def _plain_returns():
    """Of the functions that return arrays and containers."""
    plumes = samples.sample_plumes("grid")
    returns = {
        "coverage": fb.coverage(plumes, 0.2),
        "derivatives": fb.derivatives([0.3, 0.8], [1.05, 0], 1.0),
        "reconstruct_many": fb.reconstruct_many(plumes, [samples.READINGS] * 2),
    }
    for name, returned in returns.items():
        kind = next(kind for kind in (np.ndarray, tuple, list) if isinstance(returned, kind))
        size = returned.shape if kind is np.ndarray else len(returned)
        yield f"{name}() returns {kind.__name__} of {size}"


def _flags():
    for command in COMMANDS:
        parser = _parser(command.split())
        name = f"fastbilevel {command}"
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
    lines = []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        _write_inputs()
        for name, words in _JSON_COMMANDS:
            with contextlib.redirect_stdout(io.StringIO()) as out:
                assert main([*words.split(), "--json"]) == 0, words
            lines += _keys(f"fastbilevel {name} --json gives ", json.loads(out.getvalue()))
            if "--geojson" in words:
                collection = json.loads(Path("out.geojson").read_text("utf-8"))
                lines += _geojson(f"fastbilevel {name} --geojson gives ", collection)
    return lines


def _write_inputs():
    stored = {"grid": (samples.sample_plumes("grid"), samples.READINGS)}
    stored["ring"] = samples.ring_of_sensors()
    for name, (plumes, readings) in stored.items():
        fb.save_plumes(plumes, f"{name}.npz")
        table = pd.DataFrame(readings.items(), columns=["sensor", "value"])
        table.to_csv(f"{name}.csv", index=False)
    for name, table in samples.survey_tables().items():
        table.to_csv(f"{name}.csv", index=False)


def _keys(path, value):
    """Each key in some JSON, and the type of its value."""
    if isinstance(value, list):
        for item in value:
            yield from _keys(f"{path}[]", item)
    elif isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}"
            if item is not None:
                kind = "number" if type(item) in (int, float) else type(item).__name__
                yield f"{path}.{key} as {kind}"
            yield from _keys(f"{path}.{key}", item)


def _geojson(path, collection):
    collection = json.loads(json.dumps(collection))
    yield f"{path}a {collection['type']} of format {collection['fastbilevel_format']}"
    for place, feature in enumerate(collection["features"][:2]):
        kind = feature["geometry"]["type"]
        yield f"{path}a {kind} in place {place}"
        yield from _keys(f"{path}{kind}", feature)


def facts(path, value):
    """All that a result says, as pairs of an attribute's path and its value in text."""
    if type(value).__module__.startswith("fastbilevel") and not isinstance(value, enum.Enum):
        for name in _attribute_names(value):
            # A scene serves only the pictures, which are drawn instead.
            if name != "scene" and not callable(item := getattr(value, name)):
                yield from facts(f"{path}.{name}", item)
        if hasattr(value, "outlines"):
            yield from facts(f"{path}.outlines()", value.outlines())
            place = dict(zip("xy", value.anchor, strict=True))
            yield from facts(f"{path}.contains()", value.contains(**place))
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from facts(f"{path}[{key}]", item)
    elif isinstance(value, list | tuple):
        yield f"{path} length", str(len(value))
        for place, item in enumerate(value):
            yield from facts(f"{path}[{place}]", item)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        yield path, f"shape {value.shape}, sum {np.nansum(value, dtype=float):.6g}"
    elif isinstance(value, numbers.Real):
        yield path, f"{value:.6g}"
    else:
        yield path, str(value)

"""What a forecast starts from: places and their rates through time, from any search's answer."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.grid import role_by_name
from fastbilevel.inputs.times import EPOCH, BadTimeError, Times, parse_moment
from fastbilevel.units import conversion

_SECOND = np.timedelta64(1, "s")
_SEARCHES = "the answer of reconstruct, find_sources or find_emissions, or its JSON"


@dataclass(frozen=True, eq=False)
class Scenario:
    """Each place releases a column of `rates`, of shape (period, source), in `amount` a second.

    The periods begin at `starts`, in seconds, and last `period`. A steady source has one period,
    which begins at 0 and never ends. Where the periods were dates, `origin` is the first of them,
    and seconds count from it.
    """

    places: Floats
    starts: Floats
    period: float
    rates: Floats
    amount: str | None
    origin: Times | None = None

    @property
    def steady(self) -> bool:
        return bool(np.isinf(self.period))

    def released(self, source: int, seconds: Floats) -> Floats:
        """The amount that one source has released by each time."""
        rates = self.rates[:, source]
        if self.steady:
            return rates[0] * seconds.clip(0)
        before = np.r_[0, np.cumsum(rates * self.period)]
        latest = (np.searchsorted(self.starts, seconds, "right") - 1).clip(0)
        return before[latest] + rates[latest] * (seconds - self.starts[latest]).clip(0, self.period)

    def seconds(self, times: NDArray[Any]) -> Floats:
        """Numbers or dates as seconds on this clock, which must ascend."""
        if times.ndim != 1 or not len(times):
            raise InputError(f"times must be a list of one or more, not of the shape {times.shape}")
        seconds = np.array([self._seconds_of(time) for time in times])
        if not np.isfinite(seconds).all():
            raise InputError("times must be finite; for a steady source's own cloud, give none")
        if (back := np.flatnonzero(np.diff(seconds) <= 0)).size:
            pair = times[back[0] : back[0] + 2]
            raise InputError(f"times must be in order, but {pair[1]} follows {pair[0]}")
        return seconds

    def dates(self, seconds: Floats) -> NDArray[np.datetime64]:
        """In UTC if the periods had a zone."""
        assert self.origin is not None
        return self.origin.values[0] + np.round(1e6 * seconds).astype("m8[us]")

    def _seconds_of(self, time: Any) -> float:
        if isinstance(time, np.timedelta64):
            return float(time / _SECOND)
        if hasattr(time, "total_seconds"):
            return float(time.total_seconds())
        if isinstance(time, Real):
            return float(time)
        if self.origin is None:
            raise InputError(f"this release has no date, so times must be seconds, not {time}")
        moment = _dated_moment(time)
        if moment.offsets is None and self.origin.zone is not None:
            moment = moment.in_zone(self.origin.zone)
        elif moment.offsets is not None and self.origin.zone is None:
            raise InputError(f"the release's times have no zone, so give none in {time}")
        return float((moment.values[0] - self.origin.values[0]) / _SECOND)


def as_times(times: Any) -> NDArray[Any]:
    """One time or several as an array, with no number turned into text."""
    array = np.atleast_1d(times)
    return np.atleast_1d(np.array(times, object)) if array.dtype.kind == "U" else array


def position_of(location: Mapping[str, Any]) -> Floats:
    """(x, y, z) from coordinates by name, as in a source's `location`."""
    in_metres = {name: value for name, value in location.items() if name[:3] not in ("lon", "lat")}
    by_role = {role_by_name(name): value for name, value in in_metres.items()} | in_metres
    if missing := [role for role in "xyz" if role not in by_role]:
        given = join_names(location) or "no coordinates"
        raise InputError(f"a place in a flow needs {join_names(missing)} too, and this has {given}")
    return np.array([by_role[role] for role in "xyz"], np.float64)


def scenario_of(found: Any) -> Scenario:
    """From a search's result, its `to_dict()`, or the path of that as JSON."""
    if isinstance(found, Scenario):
        return found
    if isinstance(found, str | os.PathLike):
        found = _read_json(Path(found).expanduser())
    elif not isinstance(found, Mapping) and hasattr(found, "to_dict"):
        found = found.to_dict()
    if not isinstance(found, Mapping) or not {"sources", "location"} & found.keys():
        raise InputError(f"a forecast starts from {_SEARCHES}, not this {type(found).__name__}")
    try:
        return _scenario_from_mapping(found)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"a forecast starts from {_SEARCHES}, but {fault}") from error


def _read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except ValueError as error:
        raise InputError(f"{path} is not JSON: run the search with --json") from error


def _scenario_from_mapping(found: Mapping[str, Any]) -> Scenario:
    sources = found.get("sources", [found])
    if not len(sources):
        raise InputError("the search found no source, so there is no cloud to forecast")
    places = np.array([position_of(source["location"]) for source in sources])
    units = found.get("rate_units")
    origin = None
    if "starts" in found:
        starts, origin = _start_seconds(found["starts"])
        period = float(found["period_seconds"])
        rates = np.array(found["rates"], np.float64).T
        _check_periods(starts, period, rates, len(sources))
    else:
        starts = np.zeros(1)
        period = np.inf
        key = "rate"
        if all(source.get("total_rate") is not None for source in sources):
            key = "total_rate"  # a footprint's own rate is per area
            units = found.get("total_units")
        rates = np.array([[source[key] for source in sources]], np.float64)
    if not (np.isfinite(rates).all() and rates.min() >= 0):
        raise InputError("the rates of a forecast must be finite, and not negative")
    amount, factor = _per_second(units)
    return Scenario(places, starts, period, factor * rates, amount, origin)


def _start_seconds(starts: Any) -> tuple[Floats, Times | None]:
    if all(isinstance(start, Real) for start in starts):
        return np.array(starts, np.float64), None
    moments = [_dated_moment(start) for start in starts]
    seconds = np.array([(moment.values[0] - EPOCH) / _SECOND for moment in moments])
    return seconds - seconds[0], moments[0]


def _dated_moment(time: Any) -> Times:
    try:
        moment = parse_moment(time).take(slice(1))
    except BadTimeError:
        moment = None
    if moment is None or not moment.dated:
        raise InputError(f"{time} is neither seconds nor a date such as 2024-06-01T12:00")
    return moment


def _check_periods(starts: Floats, period: float, rates: Floats, count: int) -> None:
    if not 0 < period < np.inf:
        raise InputError(f"period_seconds must be positive, not {period}")
    if rates.shape != (len(starts), count) or not len(starts):
        raise InputError(f"rates must hold a list of {len(starts)} for each of {count} sources")
    if not (np.isfinite(starts).all() and (np.diff(starts) > period * (1 - 1e-3)).all()):
        raise InputError(f"starts must be in order, and at least the period of {period:g} s apart")


def _per_second(units: str | None) -> tuple[str | None, float]:
    """The unit of amount in a rate's units, and the factor that makes the rate one a second."""
    if not units:
        return None, 1.0
    amount = units.replace("/", " ").split()[0]
    try:
        return amount, conversion(units, f"{amount}/s")
    except ValueError:
        raise InputError(f"a forecast needs rates such as g/s, not in {units}") from None

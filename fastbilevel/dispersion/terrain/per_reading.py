"""Weather given once or for each reading, and wind directions to choose between."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.arrays import Floats

_TWO_TURNS = 720  # degrees; beyond lie the codes for a gap, such as 999 and -9999


def numbers(value: Any, what: str) -> Floats:
    """A copy as floats, with NaN where `value` is masked."""
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError(f"got {value!r}")
        return np.asarray(np.ma.array(value, dtype=np.float64, copy=True).filled(np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be real numbers: {error}") from error


def axis_values(value: ArrayLike, what: str) -> Floats:
    """The values along one grid axis."""
    values = np.atleast_1d(numbers(value, what))
    if values.ndim != 1 or values.size == 0:
        raise InputError(f"{what} must be a number or a vector, not of shape {values.shape}")
    if not np.isfinite(values).all():
        raise InputError(f"{what} must be finite")
    return values


def is_named(value: Any) -> bool:
    """Whether `value` is a mapping, or a pandas Series labelled with text."""
    return isinstance(value, Mapping) or (
        hasattr(value, "items") and all(isinstance(key, str) for key, _ in value.items())
    )


@dataclass(frozen=True)
class PerReading:
    """The readings that weather is given for."""

    count: int
    names: tuple[str, ...] | None

    def by_name(self, value: Any, what: str, missing: Any = None) -> list[Any]:
        """The entries of a mapping in the readings' order; `missing` where there is none."""
        if self.names is None:
            raise InputError(f"{what} is given by name, but the sensors have no names")
        entries = {str(name): entry for name, entry in value.items()}
        if missing is None:
            self.require([name in entries for name in self.names], f"{what} has no entry")
        elif strangers := sorted(entries.keys() - set(self.names)):
            raise InputError(f"{what} names sensors that are not there: {join_names(strangers)}")
        return [entries.get(name, missing) for name in self.names]

    def each(
        self, value: Any, what: str, convert: Callable[[Any, str], Any] = numbers
    ) -> NDArray[Any]:
        """One value a reading, from one for all, a vector, a column or a mapping by name."""
        values = convert(self.by_name(value, what) if is_named(value) else value, what)
        if values.shape not in ((), (self.count,), (self.count, 1)):
            raise InputError(
                f"{what} must be one value, or one for each of the {self.count} readings, "
                f"not of shape {values.shape}"
            )
        return np.broadcast_to(values.ravel(), self.count)

    def require(self, good: ArrayLike, problem: str, advice: str = "") -> None:
        """Raise unless every reading is `good`, naming the others where only some fail."""
        bad = np.flatnonzero(~np.asarray(good))
        if bad.size:
            which = join_names(self.names[k] if self.names else k for k in bad)
            noun = "readings" if bad.size > 1 else "reading"
            where = f" for {noun} {which}" if bad.size < self.count else ""
            raise InputError(f"{problem}{where}{': ' if advice else ''}{advice}")

    def finite(self, value: Any, what: str) -> Floats:
        """One finite number a reading."""
        values = self.each(value, what)
        self.require(np.isfinite(values), f"{what} is missing or infinite")
        return values

    def wind(self, value: Any, what: str, calm: float) -> Floats:
        """One speed a reading, none of them below `calm`."""
        speeds = self.finite(value, what)
        self.require(
            speeds >= calm,
            f"the wind is calm ({what} below {calm} m/s)",
            "no steady plume forms, so use readings taken in more wind",
        )
        return speeds


def wind_directions(
    per_reading: PerReading, wind_from: Any, wind_offsets: ArrayLike | None
) -> tuple[Floats, dict[str, Floats]]:
    """Directions of shape (reading, candidate), and the grid axis of the candidates if any."""
    given = wind_from if is_named(wind_from) else numbers(wind_from, "wind_from")
    shape = () if is_named(given) else given.shape
    if shape == (per_reading.count,) and per_reading.count > 1:
        raise InputError(
            f"wind_from has {per_reading.count} values and there "
            f"are {per_reading.count} readings, so say "
            "which is meant: np.reshape(wind_from, (-1, 1)) or a mapping by name for one "
            "direction a reading, np.reshape(wind_from, (1, -1)) for candidates to choose between"
        )
    if len(shape) == 1 or (len(shape) == 2 and shape[0] == 1 and shape[1] > 1):
        if wind_offsets is not None:
            raise InputError("give candidates in wind_from or in wind_offsets, not in both")
        candidates = axis_values(given.ravel(), "wind_from")
        return np.tile(candidates, (per_reading.count, 1)), {"wind_from": candidates}
    measured = per_reading.finite(given, "wind_from")[:, None]
    per_reading.require(
        np.abs(measured[:, 0]) <= _TWO_TURNS,
        "wind_from is no compass direction",
        "give degrees, and leave out readings for which the logger marks a gap",
    )
    if wind_offsets is None:
        return measured.copy(), {}
    offsets = axis_values(wind_offsets, "wind_offsets")
    return measured + offsets, {"wind_offset": offsets}

"""What `find_emissions` returns: each source's rate through time, and the masses that follow."""

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.extras import require
from fastbilevel.inputs.arrays import Floats
from fastbilevel.search.formatting import jsonable, with_notes
from fastbilevel.sources.result import (
    NONE_OF_THE_SITES,
    Scene,
    Source,
    feature_collection,
    place_text,
)
from fastbilevel.sources.time_bins import time_bins
from fastbilevel.sources.timeline import Release, plain_time, rounded
from fastbilevel.uncertainty.posterior import interval_of

if TYPE_CHECKING:
    import pandas

_MOST_LISTED = 40


@dataclass(frozen=True, eq=False)
class Draws:
    """Equally likely histories of the rates, with every error that the model knows of.

    `rates` has the shape (source, draw, period). A rate times its period's `length` is a mass.
    """

    rates: NDArray[np.float32]
    length: float
    level: float

    def interval(self, masses: Floats, estimate: Any) -> Floats:
        """The two ends for drawn `masses` (draw, ...), which always hold the `estimate`."""
        return interval_of(masses, estimate, self.level)

    def mass_interval(self, sources: Any, periods: Any, estimate: float) -> tuple[float, float]:
        masses = self.rates[sources][..., periods].sum(axis=-1, dtype=float) * self.length
        low, high = self.interval(np.atleast_2d(masses).sum(axis=0), estimate).tolist()
        return low, high


@dataclass(frozen=True, eq=False, repr=False)
class Emissions:
    """What leaked where and when, and how much in all.

    Attributes
    ----------
    sources : tuple of Source
        The greatest mass first. A source's `rate` is its mean while it was on.
    rates : pandas.DataFrame
        A row for each period, by its start, and a column for each source: its site, or else
        "source 1" and so on. Where nothing watched a source, its rate is what its own behaviour
        leads one to expect.
    watched : pandas.DataFrame
        Of the same shape: whether a sensor was downwind of the source.
    period : pandas.Timedelta, float or None
        A row's length: in seconds where times are plain seconds, and None for components.
    releases : tuple of Release
        Each spell of each source, in the order of their starts.
    total_mass : float
        Of all sources, in `mass_units`: g for a survey. For components, the sum of the rates.
    total_interval : (float, float)
        Holds that mass with the probability `level`.
    elsewhere : tuple of Source
        Where `sites` are given: sources that are at none of them. They are in no total.
    detectable_rate : float or None
        If there is no source: as for `find_sources`.
    rate_units, mass_units : str or None
    level : float
    notes : tuple of str
        Reasons for care.
    """

    sources: tuple[Source, ...]
    rates: "pandas.DataFrame"
    watched: "pandas.DataFrame"
    period: "pandas.Timedelta | float | None"
    releases: tuple[Release, ...]
    rate_units: str | None
    mass_units: str | None
    notes: tuple[str, ...]
    elsewhere: tuple[Source, ...] = ()
    detectable_rate: float | None = None
    _draws: Draws = field(kw_only=True)
    _scene: Scene | None = field(kw_only=True, default=None)

    @property
    def level(self) -> float:
        return self._draws.level

    @property
    def scene(self) -> Scene | None:
        return self._scene

    @property
    def total_mass(self) -> float:
        return float(self.rates.to_numpy().sum() * self._draws.length)

    @property
    def total_interval(self) -> tuple[float, float]:
        return self._draws.mass_interval(slice(None), slice(None), self.total_mass)

    def rate_intervals(self) -> "tuple[pandas.DataFrame, pandas.DataFrame]":
        """The low and the high end of each of the `rates`."""
        pandas = require("pandas", "survey")
        ends = np.zeros((2, *self.rates.shape))
        for k, drawn in enumerate(self._draws.rates):
            ends[..., k] = self._draws.interval(drawn, self.rates.iloc[:, k].to_numpy())
        low, high = (pandas.DataFrame(end, self.rates.index, self.rates.columns) for end in ends)
        return low, high

    def totals(self, every: Any = None) -> "pandas.DataFrame":
        """The mass of each source in each length of time.

        Parameters
        ----------
        every : str, timedelta or float, optional
            Such as "1D", "6h" or "MS" for months; a number is seconds, or counts components. Days
            follow the survey's clock, and weeks ("W") start on Monday. By default the whole
            record.

        Returns
        -------
        pandas.DataFrame
            With the columns source, start, mass, low, high and watched, which is the share of
            that time, within the record, in which a sensor was downwind of the source.
        """
        pandas = require("pandas", "survey")
        starts, shares = time_bins(self.rates.index, self.period, every)
        tables = []
        for k, name in enumerate(self.rates.columns):
            mass = shares @ self.rates.iloc[:, k].to_numpy() * self._draws.length
            drawn = (shares @ self._draws.rates[k].T).T * self._draws.length
            low, high = self._draws.interval(drawn, mass)
            watched = shares @ self.watched.iloc[:, k].to_numpy(float) / shares.sum(axis=1)
            columns = {"source": name, "start": starts, "mass": mass, "low": low, "high": high}
            tables.append(pandas.DataFrame(columns | {"watched": watched}))
        if not tables:
            return pandas.DataFrame(columns=["source", "start", "mass", "low", "high", "watched"])
        return pandas.concat(tables, ignore_index=True)

    def to_dict(self) -> dict[str, Any]:
        """Plain values that `json.dumps` accepts. `rates` and `watched` have a list a source."""
        seconds = getattr(self.period, "total_seconds", lambda: self.period)()
        values = {
            "sources": self.sources,
            "names": self.rates.columns.tolist(),
            "releases": [release.to_dict() for release in self.releases],
            "starts": [plain_time(start) for start in self.rates.index],
            "period_seconds": seconds,
            "rates": self.rates.to_numpy().T,
            "watched": self.watched.to_numpy().T,
        }
        names = ("total_mass", "total_interval", "rate_units", "mass_units", "level", "notes")
        values |= {name: getattr(self, name) for name in (*names, "elsewhere", "detectable_rate")}
        return {"fastbilevel_format": 1, **jsonable(values)}

    def to_geojson(self) -> dict[str, Any]:
        """Each source as a point and its region as polygons, with its mass."""
        more = {"mass_units": self.mass_units, "notes": self.notes}
        sources = [
            (source, {"mass": row.mass, "mass_interval": (row.low, row.high), **more})
            for source, row in zip(self.sources, self.totals().itertuples(), strict=True)
        ]
        sources += [(source, {"elsewhere": True, "notes": self.notes}) for source in self.elsewhere]
        return feature_collection(sources, self.rate_units, self.notes)

    def save_regions(self, path: str | os.PathLike[str]) -> None:
        """Write the sources and their regions to a .vtu file, for ParaView."""
        from fastbilevel.io.output.region_output import write_outlines

        write_outlines(self.sources, path, self)

    def _headline(self) -> str:
        """The count of sources and their mass, in one line."""
        if not (count := len(self.sources)):
            return NONE_OF_THE_SITES if self.elsewhere else "no source"
        total = self._mass_text(self.total_mass, *self.total_interval)
        return f"{count} source{'s' if count > 1 else ''}: {total}, at {100 * self.level:g}%"

    def __repr__(self) -> str:
        return with_notes(self._lines(), self.notes)

    def _lines(self) -> list[str]:
        if not self.sources:
            return [self._headline()]
        lines = [self._headline(), ""]
        width = max(map(len, self.rates.columns))
        for source, row in zip(self.sources, self.totals().itertuples(), strict=True):
            mass = self._mass_text(row.mass, row.low, row.high)
            place = "" if source.site else f" at {place_text(source)}"
            lines.append(
                f"{row.source:{width}}  {mass}{place}; watched {row.watched:.0%} of the time"
            )
        if self.releases:
            lines.append("")
        lines += [release.text(self.notes) for release in self.releases[:_MOST_LISTED]]
        if len(self.releases) > _MOST_LISTED:
            lines.append(f"and {len(self.releases) - _MOST_LISTED} more releases")
        return lines

    def _mass_text(self, *masses: float) -> str:
        is_large = self.mass_units == "g" and self.total_mass >= 1e3
        units = "kg" if is_large else self.mass_units or ""
        factor = 1e-3 if is_large else 1.0
        mass, low, high = (rounded(value * factor) for value in masses)
        return f"{f'{mass} {units}'.strip()} ({low} to {high})"

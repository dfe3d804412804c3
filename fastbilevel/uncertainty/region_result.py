"""The plausible region, as users see it."""

import functools
import os
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats, Indices
from fastbilevel.inputs.cell_geometry import CellSizes
from fastbilevel.inputs.grid import Grid
from fastbilevel.problem.detached import detached
from fastbilevel.problem.pose import Problem
from fastbilevel.search.formatting import (
    NO_RATE_UNITS,
    jsonable,
    labelled,
    number,
    place,
    with_notes,
)

if TYPE_CHECKING:
    import xarray

_REPORTED = (
    *("level", "noise", "common_noise", "effective_noise", "threshold", "cell_count", "extent"),
    *("rate", "rate_interval", "rate_units", "candidates", "notes"),
    *("total_rate", "total_interval", "total_units"),
)
_MAPS = ("mask", "probability")
_MOST_PRINTED = 8


@dataclass(frozen=True)
class Candidate:
    """One of the separate places in a region.

    Attributes
    ----------
    index, location
        Its most probable cell for its size.
    probability : float
        That the source is at this place.
    rate, rate_interval
        The median rate and its interval, if it is.
    extent : dict
        The least and greatest cell centre of its part of the region.
    """

    index: tuple[int, ...]
    location: dict[str, Any]
    probability: float
    rate: float
    rate_interval: tuple[float, float]
    extent: dict[str, tuple[float, float]]


@dataclass(frozen=True, eq=False, repr=False)
class PlausibleRegion:
    """Where the source may be, and at what rate, from `plausible_region`.

    Attributes
    ----------
    mask : ndarray of bool, in the grid's shape
        The region. Like `probability`, it is built on first use.
    probability : ndarray, in the grid's shape
        That each cell holds the source. It sums to 1, and is 0 in solid and unsearched cells.
    cell_count : int
        The cells in the region.
    extent : dict
        The least and greatest cell centre in the region, for each numeric coordinate. Longitudes
        run from west to east, so across the date line they are such as (179, 181).
    rate, rate_interval
        The median rate, and the interval with equal probability below and above it.
    rate_units : str or None
        None if the rate is in reading units over plume units.
    total_rate, total_interval, total_units
        For a footprint, whose rate is per area or per volume, the same for the release from the
        whole cell or disc. Otherwise None.
    candidates : tuple of Candidate
        The separate places that hold 1% or more, the most probable first.
    level, noise, common_noise, threshold
        The settings in force.
    effective_noise : float
        `noise`, or more where the best fit shows larger or correlated errors.
    notes : tuple of str
        Reasons to doubt the region.
    """

    level: float
    noise: float
    common_noise: float
    effective_noise: float
    threshold: float | Floats | None
    cell_count: int
    extent: dict[str, tuple[float, float]]
    rate: float
    rate_interval: tuple[float, float]
    rate_units: str | None
    candidates: tuple[Candidate, ...]
    notes: tuple[str, ...]
    total_rate: float | None = field(kw_only=True, default=None)
    total_interval: tuple[float, float] | None = field(kw_only=True, default=None)
    total_units: str | None = field(kw_only=True, default=None)
    # The maps without their zeros: the region's cells, and all cells with their probabilities.
    _problem: Problem = field(kw_only=True)
    _sizes: CellSizes | None = field(kw_only=True, default=None)
    _inside: Indices = field(kw_only=True)
    _cells: Indices = field(kw_only=True)
    _probabilities: Floats = field(kw_only=True)

    @property
    def grid(self) -> Grid:
        """The plumes' grid."""
        return self._problem.plumes.grid

    @property
    def indices(self) -> Indices:
        """The region's cells, one array per axis. Unlike `mask`, they do not grow with the grid."""
        return self._inside

    @functools.cached_property
    def mask(self) -> NDArray[np.bool_]:
        mask = np.zeros(self.grid.shape, bool)
        mask[self._inside] = True
        return mask

    @functools.cached_property
    def probability(self) -> Floats:
        probability = np.zeros(self.grid.shape)
        probability[self._cells] = self._probabilities
        return probability

    def to_dict(self) -> dict[str, Any]:
        """The attributes but the two maps, as plain values that `json.dumps` accepts."""
        values = {name: getattr(self, name) for name in _REPORTED}
        return jsonable({**values, "candidates": [asdict(c) for c in self.candidates]})

    def to_xarray(self) -> "xarray.Dataset":
        """`mask` and `probability` with the grid's coordinates. This needs the ``io`` extra."""
        fields = {
            "mask": (self.mask, {"long_name": f"{100 * self.level:g}% region"}),
            "probability": (self.probability, {"long_name": "probability of holding the source"}),
        }
        names = [name for name in _REPORTED if name not in ("extent", "candidates", "notes")]
        return labelled(self.grid, fields, {name: jsonable(getattr(self, name)) for name in names})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `probability` and `mask`: .vtu for ParaView, .nc or .zarr."""
        from fastbilevel.io.output.region_output import write_cells

        write_cells(self, path, self._problem.plumes)

    def __getstate__(self) -> dict[str, Any]:
        """Without the plumes, and without the maps that are built on first use."""
        state = {name: value for name, value in vars(self).items() if name not in _MAPS}
        return {**state, "_problem": detached(self._problem, keep_centres=True), "_sizes": None}

    def __repr__(self) -> str:
        grid = self.grid
        cells = "cell" if self.cell_count == 1 else "cells"
        lines = [f"{100 * self.level:g}% region at noise {self.noise:g}: {self.cell_count} {cells}"]
        for name, (low, high) in self.extent.items():
            span = number(low) if low == high else f"{number(low)} to {number(high)}"
            lines.append(f"{name:<9} {span} {grid.coordinates[name].units or ''}".rstrip())
        units = self.rate_units or NO_RATE_UNITS
        lines.append(f"rate      {_span(self.rate_interval)} {units}, median {self.rate:.3g}")
        if self.total_interval and (totals := self._problem.totals):
            units = self.total_units or f"{NO_RATE_UNITS} m{totals.dimensions}"
            span = _span(self.total_interval)
            lines.append(f"total     {span} {units}, median {self.total_rate:.3g}")
        if len(self.candidates) > 1:
            lines += ["", f"{len(self.candidates)} separate places:"]
            lines += [
                f"{c.probability:>4.0%}  {place(grid, c.index)}; rate {_span(c.rate_interval)}"
                for c in self.candidates[:_MOST_PRINTED]
            ]
            if unprinted := self.candidates[_MOST_PRINTED:]:
                share = sum(c.probability for c in unprinted)
                lines.append(f"{share:>4.0%}  at the other {len(unprinted)}")
        return with_notes(lines, self.notes)


def _span(interval: tuple[float, float]) -> str:
    return f"{interval[0]:.3g} to {interval[1]:.3g}"

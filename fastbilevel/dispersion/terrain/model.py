"""The plume model of a set of readings, for sources anywhere and a wind that a fit may vary."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastbilevel.dispersion.terrain.profiles import Profiles, Section, Tables
from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel_kernels.dispersion.crosswind import Sources, fill_rows
from fastbilevel_kernels.runtime.threads import thread_count

Rows = NDArray[np.integer] | NDArray[np.bool_] | list[int] | slice | None

_FARTHEST = 100e3  # m; farther means that sensors and grid are in different coordinates
_WORTH_THREADS = 1 << 16  # values
_TASKS_A_THREAD = 4  # rows of beams cost far more than those of points


@dataclass(frozen=True, eq=False)
class Air:
    """How the air disperses a gas during each reading.

    `section`, given a reading's row of `states`, gives C and d against the distance s. The
    concentration integrated across the wind is `dilution` C, and the lateral spread is
    `swing` s / (1 + `ageing` d).
    """

    section: Section
    states: Floats
    dilution: Floats
    swing: Floats
    ageing: Floats

    def __getitem__(self, rows: NDArray[np.intp] | slice) -> "Air":
        arrays = (self.states, self.dilution, self.swing, self.ageing)
        return Air(self.section, *(values[rows] for values in arrays))


class PlumeModel:
    """What each reading would be, in s m-3, per unit rate of a source over open terrain.

    A reading is the mean from its row of `starts` to that of `ends`, which is the same for a point
    sensor. Tables are built on first use, once for each source height.
    """

    def __init__(self, starts: Floats, ends: Floats, wind_from: Floats, air: Air) -> None:
        self._weather = np.column_stack([*_heading(wind_from), air.dilution, air.swing, air.ageing])
        self._paths = np.column_stack([starts[:, :2], ends[:, :2], np.abs(ends - starts)[:, 2]])
        self._profiles = Profiles(air.section, air.states, starts[:, 2], ends[:, 2])
        places = np.concatenate([starts, ends])[:, :2]
        self._low = places.min(axis=0).tolist()
        self._high = places.max(axis=0).tolist()
        self._rows = np.arange(len(starts))
        self._wide_share = 0.0

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_wide_share": 0.0} | state)
        if self._weather.shape[1] == 4:  # an earlier version's pickle, with the wind in degrees
            self._weather = np.column_stack([*_heading(self._weather[:, 0]), self._weather[:, 1:]])

    def __len__(self) -> int:
        return len(self._rows)

    def take(self, rows: Rows) -> "PlumeModel":
        """The model of some readings, which shares its tables with this one."""
        part = copy.copy(self)
        part._rows = self._own_rows(rows)
        return part

    def with_wide_share(self, share: float) -> "PlumeModel":
        """With a share of the gas in a far wider plume, as point sensors see it."""
        other = copy.copy(self)
        other._wide_share = share
        return other

    def at(
        self, points: ArrayLike, rows: Rows = None, turn: ArrayLike = 0.0, widen: ArrayLike = 1.0
    ) -> NDArray[np.float32]:
        """Values of shape (reading, point) for sources at `points`, of shape (n, 3).

        `rows` picks readings. The wind is turned clockwise by `turn` degrees, and the lateral
        spread is multiplied by `widen`: each is one value, or one for each point. It is fastest
        where points of one height follow each other, and neighbours in the list are neighbours on
        the ground.
        """
        x, y, z = np.array(np.reshape(points, (-1, 3)).T, np.float64, order="C")
        own_rows = self._own_rows(rows)
        out = np.empty((len(own_rows), len(x)), np.float32)
        if not out.size:
            return out
        sources = _adjusted_sources(x, y, turn, widen)
        edges = _layer_edges(z)
        order = None
        run_heights = z[edges[:-1]].tolist()
        if len(set(run_heights)) < len(run_heights):
            order = np.argsort(z, kind="stable")
            sources = _some_sources(sources, order)
            z = z[order]
            edges = _layer_edges(z)
        tables = self._tables(own_rows, z[edges[:-1]].tolist(), x, y)
        for (start, stop), table in zip(pairwise(edges), tables, strict=True):
            self._fill(out, start, _some_sources(sources, slice(start, stop)), table, own_rows)
        return out if order is None else out.take(np.argsort(order), axis=1)

    def fill_grid(
        self,
        out: NDArray[np.float32],
        axes: tuple[Floats, Floats, Floats],
        rows: Rows = None,
        turns: Sequence[float] = (0.0,),
    ) -> None:
        """Fill the contiguous `out`, of shape (reading, turn, z, y, x), for the axes z, y, x."""
        z, y, x = axes
        plan = np.tile(x, len(y)), np.repeat(y, len(x))
        own_rows = self._own_rows(rows)
        flat = out.reshape(len(out), -1)
        tables = self._tables(own_rows, z.tolist(), x, y)
        column = 0
        for turn in turns:
            sources = _adjusted_sources(*plan, turn, 1.0)
            for table in tables:
                self._fill(flat, column, sources, table, own_rows)
                column += len(x) * len(y)

    def reach(self, x: Floats, y: Floats) -> float:
        """The greatest distance from a sensor to a source among these."""
        east = max(self._high[0] - x.min(), x.max() - self._low[0])
        north = max(self._high[1] - y.min(), y.max() - self._low[1])
        reach = math.hypot(east, north)
        if not reach <= _FARTHEST:
            raise InputError(
                f"cells lie up to {reach / 1e3:.0f} km from the sensors, too far for a "
                "steady plume: give sensors and grid in metres from the same origin"
            )
        return reach

    def _own_rows(self, rows: Rows) -> NDArray[np.intp]:
        """The numbers of the readings `rows` in the whole model, of which this may be a part."""
        return self._rows if rows is None else np.ascontiguousarray(self._rows[rows])

    def _tables(
        self, rows: NDArray[np.intp], heights: Sequence[float], x: Floats, y: Floats
    ) -> list[Tables]:
        require_above_ground(heights)
        return self._profiles.tables(rows, heights, self.reach(x, y))

    def _fill(
        self,
        out: NDArray[np.float32],
        column: int,
        sources: Sources,
        table: Tables,
        rows: NDArray[np.intp],
    ) -> None:
        """Fill `out` from `column` on, with `sources` of one height."""
        is_large = len(rows) * len(sources[0]) >= _WORTH_THREADS
        tasks = _TASKS_A_THREAD * thread_count() if is_large else 1
        readings = (rows, self._weather, self._paths, self._profiles.stacks)
        tables = (table.values, table.onsets)
        fill_rows(tasks, tasks, out, column, sources, *readings, *tables, self._wide_share)


def _heading(wind_from: Floats) -> tuple[Floats, Floats]:
    """The east and north parts of a unit vector along which the wind blows."""
    angle = np.radians(wind_from)
    return -np.sin(angle), -np.cos(angle)


def _adjusted_sources(x: Floats, y: Floats, turn: ArrayLike, widen: ArrayLike) -> Sources:
    """As the kernel takes them: x, y, the cosine and sine of the `turn`, and `widen`."""
    angle = np.radians(turn)
    adjustments = np.empty((3, len(x)), np.float32)
    adjustments[0] = np.cos(angle)
    adjustments[1] = np.sin(angle)
    adjustments[2] = widen
    return x, y, adjustments[0], adjustments[1], adjustments[2]


def _some_sources(sources: Sources, which: slice | NDArray[np.intp]) -> Sources:
    x, y, cosines, sines, widenings = sources
    return x[which], y[which], cosines[which], sines[which], widenings[which]


def _layer_edges(z: Floats) -> list[int]:
    """Where each run of one height starts, and then the end."""
    return [0, *(np.flatnonzero(np.diff(z)) + 1).tolist(), len(z)]


def require_above_ground(heights: ArrayLike) -> None:
    if not np.all(np.greater_equal(heights, 0)):
        raise InputError(f"z is height above the ground and cannot be {np.min(heights):g}")

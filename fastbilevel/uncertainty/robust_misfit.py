"""A misfit that no single reading can dominate, and the rates that minimise it in each cell.

It is Student's t on asinh(reading / knee): an error counts as absolute below the knee and as a
factor above it, and a wild one costs only its logarithm.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.problem.blocks import ALL_ALLOWED, Block, frozen
from fastbilevel_kernels.runtime.lanes import WIDTH
from fastbilevel_kernels.runtime.threads import thread_count
from fastbilevel_kernels.sources.robust_fit import (
    CURVATURE,
    MISFIT,
    RATES,
    BackgroundFilter,
    Targets,
    fit_cells,
)
from fastbilevel_kernels.sources.screen import Bands, Gathered, gather_within_bands

# A rate's log is taken as no less sure than a misfit of this curvature makes it, at a scale of 1.
LEAST_CURVATURE = 0.05

# A place that gains less than this share of what the best gains holds no source worth the name.
_LEAST_GAIN = 0.3
# Single precision has room for readings up to this many knees.
_GREATEST_READING = 1e12
_ROUNDING = 1e-3
_GREATEST_SCREENED = 6.0
_GREATEST_REACH = 200.0  # of a residual; double precision has room for its sinh
_VALUES_A_TASK = 1 << 15
_TASKS_A_THREAD = 4
# A descent's tolerance and its most steps.
_ROUGH = (0.03, 6)
_FINE = (1e-4, 40)


def singles(values: Any) -> NDArray[np.float32]:
    return np.ascontiguousarray(values, np.float32)


KNOWN_BACKGROUND = BackgroundFilter(
    np.zeros(0, np.intp), *map(singles, ([], np.zeros((0, 0)), [], [], []))
)


@dataclass(frozen=True, eq=False)
class CellFits:
    """One entry per cell. `rates` has a factor on each partner, and then the cell's own rate.

    `curvatures` is the sum of the squared slopes of the residuals in the cell's log rate.
    """

    misfits: Floats
    curvatures: Floats
    rates: Floats

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        names = [each.name for each in fields(cls)]
        return cls(*(np.concatenate([getattr(p, name) for p in parts], axis=-1) for name in names))

    def take(self, cells: NDArray[np.intp]) -> "CellFits":
        return CellFits(self.misfits[cells], self.curvatures[cells], self.rates[:, cells])

    @cached_property
    def log_rates(self) -> Floats:
        """Of the cells' own rates, and 0 where there is no fit."""
        return np.log(np.where(np.isfinite(self.misfits), self.rates[-1], 1.0))

    def spreads(self, variance: Floats | float, scale: float = 1.0) -> Floats:
        """The standard deviations of those, if a misfit over twice the `variance` is a score."""
        curvatures = np.where(np.isfinite(self.misfits), self.curvatures, 1.0)
        return np.sqrt(variance / curvatures.clip(LEAST_CURVATURE / scale**2))


def worst_misfit(least: float, without: float) -> float:
    """Of a place that may hold the source, from the `least` of any and that `without` a source."""
    return least + (1 - _LEAST_GAIN) * max(without - least, 0.0)


@dataclass(frozen=True, eq=False)
class RobustMisfit:
    """The misfit of `observed`, for ``offsets + partners + rate * profile * plume``.

    `partners` has the shape (source, reading): each is scaled along with the cell's rate.
    A `censored` reading says only that the truth is no higher. Residuals count in units of `scale`.
    """

    observed: Floats
    least_knees: Floats
    offsets: Floats | float = 0.0
    profile: Floats | float = 1.0
    partners: Floats = field(default_factory=lambda: np.zeros((0, 1)))
    background_filter: BackgroundFilter = KNOWN_BACKGROUND
    censored: NDArray[np.bool_] | bool = False
    scale: float = 1.0

    @cached_property
    def knees(self) -> Floats:
        return np.maximum(self.least_knees, np.abs(self.observed) / _GREATEST_READING)

    @cached_property
    def levels(self) -> Floats:
        return np.arcsinh(self.observed / self.knees)

    def residuals(self, predicted: Floats | float) -> Floats:
        gaps = (self.levels - np.arcsinh(predicted / self.knees)) / self.scale
        return np.where(self.censored, gaps.clip(max=0), gaps)

    def fit_table(self, table: NDArray[Any], fine: bool = True, first: int = 0) -> CellFits:
        """Fit each column of plume values, from the `first` on."""
        return self.fit(table_block(table, first), fine)

    def fit(self, block: Block, fine: bool = True) -> CellFits:
        """Fit the rate of a source in each cell, and the factors on the partners."""
        targets, peaks = self._targets
        if fine:
            targets = targets._replace(tolerance=_FINE[0], most_steps=_FINE[1])
        tasks, span, columns = _tasks(block)
        found = np.empty((RATES + len(peaks) + 1, columns))
        fit_cells(
            tasks,
            block.values,
            block.rows,
            span,
            block.allowed,
            targets,
            self.background_filter,
            found,
        )
        found = found[:, : block.size]
        found[RATES:-1] /= peaks[:, None]
        return CellFits(found[MISFIT], found[CURVATURE], found[RATES:])

    def could_beat(
        self, block: Block, limits: Floats, levels: NDArray[np.uint8]
    ) -> tuple[Block, NDArray[np.intp]] | None:
        """The cells that may fit within their limits, as a block, and their places in `block`.

        `levels` gives each cell's place in the rising `limits`. A cell is out if, at any rate,
        some one reading alone costs more than its limit. That takes a few per cent of the time
        of a fit. The result is None if no cell can be ruled out, as beside other sources or a
        background that is fitted.
        """
        screened = limits[limits <= _GREATEST_SCREENED]
        alone = not (
            len(self.partners) or len(self.background_filter.gains) or np.any(self.offsets)
        )
        if not alone or not len(screened):
            return None
        reach = self.scale * np.sqrt(np.expm1(screened))[:, None] + _ROUNDING
        reach = reach.clip(max=_GREATEST_REACH)
        lows, highs = (self.knees * np.sinh(self.levels + sign * reach) for sign in (-1, 1))
        if highs.min() <= 0:  # a reading lies far below 0
            return None
        lows = np.where((lows > 0) & ~np.asarray(self.censored), lows, np.nan)
        bands = Bands(self.profile / lows, self.profile / highs)
        tasks, span, columns = _tasks(block)
        table = np.empty((columns, len(block.rows)), block.values.dtype)
        out = Gathered(np.empty(columns, np.intp), table, np.empty(tasks, np.intp))
        given = (block.values, block.rows, span, block.allowed, frozen(levels))
        gather_within_bands(tasks, *given, bands, out)
        parts = [slice(k * span[2], k * span[2] + count) for k, count in enumerate(out.counts)]
        cells = np.concatenate([out.cells[part] for part in parts])
        return table_block(np.concatenate([table[part] for part in parts]).T), cells

    @cached_property
    def _targets(self) -> tuple[Targets, Floats]:
        """Those of a rough fit, and each partner's greatest value in knees."""
        shapes = self.partners.clip(0) / self.knees
        readings = self.observed / self.knees
        offsets = self.offsets / self.knees
        rest = np.maximum(readings - offsets - shapes.sum(axis=0), 0.2 * (readings - offsets))
        rest = np.where(self.censored, 0.0, rest)
        peaks = shapes.max(axis=1, initial=np.finfo(float).tiny)
        shapes /= peaks[:, None]
        targets = Targets(
            singles(self.levels / self.scale),
            np.full(len(readings), self.censored),
            np.float32(1 / self.scale),
            self.profile / self.knees,
            singles(offsets),
            singles(np.where(shapes > 1e-10, shapes, 0.0)),
            singles(peaks.clip(0.1, 1e14)),
            singles(np.log(rest.clip(1e-9))),
            singles(np.where(rest > 0.01, rest.clip(max=1) ** 2, 0.0)),
            *_ROUGH,
        )
        return targets, peaks


def table_block(table: NDArray[Any], first: int = 0) -> Block:
    """The columns of a table of shape (reading, cell), from the `first` on."""
    values = frozen(np.ascontiguousarray(table))
    return Block((), values, np.arange(len(table)), first, table.shape[1], ALL_ALLOWED)


def _tasks(block: Block) -> tuple[int, tuple[int, int, int], int]:
    """How many tasks, their (start, stop, cells each), and the cells in whole vectors."""
    cells = max(_VALUES_A_TASK / len(block.rows), block.size / (_TASKS_A_THREAD * thread_count()))
    length = WIDTH * math.ceil(cells / WIDTH)
    columns = WIDTH * math.ceil(block.size / WIDTH)
    return math.ceil(block.size / length), (block.start, block.stop, length), columns

"""A misfit that no single reading can dominate, and the rates that minimise it.

It is Student's t on asinh(reading / knee): an error counts as absolute below the knee and as a
factor above it, and a wild one costs only its logarithm.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.problem.blocks import ALL_ALLOWED, Block, frozen
from fastbilevel_kernels.runtime.lanes import WIDTH
from fastbilevel_kernels.runtime.threads import thread_count
from fastbilevel_kernels.sources.robust_fit import CURVATURE, MISFIT, RATES, Targets, fit_cells
from fastbilevel_kernels.sources.screen import within_bands

# The residual at which a reading pulls hardest. It is twice the scale of t with four degrees.
CAUCHY_WIDTH = 1.0
_HIGH_QUANTILE = 0.75
# Single precision has room for readings up to this many knees.
_GREATEST_READING = 1e12
_ROUNDING, _GREATEST_SCREENED = 1e-3, 4.0
_VALUES_A_TASK, _TASKS_A_THREAD = 1 << 15, 4
_ROUGH, _FINE = (0.03, 6), (1e-4, 40)  # a descent's tolerance and its most steps


@dataclass(frozen=True, eq=False)
class Partners:
    """Sources whose places are fixed: their plumes, of shape (source, reading), and first rates."""

    plumes: Floats = field(default_factory=lambda: np.zeros((0, 1)))
    rates: Floats = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False)
class Fits:
    """One entry per cell. `rates` has a row for each partner, then one for the cell.

    `curvatures` is the sum of the squared slopes of the residuals in the cell's log rate.
    """

    misfits: Floats
    curvatures: Floats
    rates: Floats
    backgrounds: Floats


@dataclass(frozen=True, eq=False)
class RobustMisfit:
    """The misfit of `observed`. With a `background`, that is a first guess which each fit moves."""

    observed: Floats
    thresholds: Floats
    fringe: float = 0.0
    background: float | None = None

    @cached_property
    def excess(self) -> Floats:
        return self.observed - (self.background or 0.0)

    @cached_property
    def knees(self) -> Floats:
        detected = self.excess[self.excess >= self.thresholds]
        high = np.quantile(detected, _HIGH_QUANTILE, method="lower") if len(detected) else 0.0
        knees = np.hypot(self.thresholds, self.fringe * high)
        return np.maximum(knees, np.abs(self.excess) / _GREATEST_READING)

    def residuals(self, predicted: Floats) -> Floats:
        """`predicted` includes the background."""
        excess = predicted - (self.background or 0.0)
        return np.arcsinh(self.excess / self.knees) - np.arcsinh(excess / self.knees)

    def residual_slopes(self, predicted: Floats) -> Floats:
        return -1 / np.hypot(self.knees, predicted - (self.background or 0.0))

    def costs(self, predicted: Floats) -> Floats:
        """Each reading's term of the misfit."""
        return np.log1p((self.residuals(predicted) / CAUCHY_WIDTH) ** 2)

    def weights(self, predicted: Floats) -> Floats:
        """How much each reading says: 1 if it or its prediction is well above the knee."""
        greater = np.maximum(self.excess, predicted - (self.background or 0.0)).clip(0)
        return greater**2 / (greater**2 + self.knees**2 / 4)

    def fit_table(
        self, table: NDArray[Any], partners: Partners, fine: bool = True, first: int = 0
    ) -> Fits:
        """Fit each column of plume values, from the `first` on."""
        return self.fit(table_block(table, first), partners, fine)

    def fit(self, block: Block, partners: Partners, fine: bool = True) -> Fits:
        """Fit the rates of a source in each cell, of its partners and of the background."""
        plumes = np.broadcast_to(partners.plumes, (len(partners.rates), len(self.knees)))
        rates, room = partners.rates, self._room_below
        if self.background is not None:
            plumes, rates = np.vstack([plumes, np.ones(len(self.knees))]), np.append(rates, room)
        shapes = plumes.clip(0) / self.knees
        peaks = shapes.max(axis=1, initial=np.finfo(float).tiny)
        shapes /= peaks[:, None]
        readings, offsets = self.excess / self.knees, -room / self.knees
        rest = np.maximum(readings - offsets - (rates * peaks) @ shapes, 0.2 * readings)
        targets = Targets(
            _singles(np.arcsinh(readings)),
            1 / self.knees,
            _singles(offsets),
            _singles(np.where(shapes > 1e-10, shapes, 0.0)),
            _singles((rates * peaks).clip(0.1 if len(partners.rates) else 0, 1e14)),
            _singles(np.log(rest.clip(1e-9))),
            _singles(np.where(rest > 0.01, rest.clip(max=1) ** 2, 0.0)),
            CAUCHY_WIDTH,
            *(_FINE if fine else _ROUGH),
        )
        tasks, span, columns = _tasks(block)
        found = np.empty((RATES + len(rates) + 1, columns))
        fit_cells(tasks, block.values, block.rows, span, block.allowed, targets, found)
        found = found[:, : block.size]
        found[RATES:-1] /= peaks[:, None]
        if self.background is None:
            none = np.broadcast_to(0.0, block.size)
            return Fits(found[MISFIT], found[CURVATURE], found[RATES:], none)
        backgrounds = found[-2] + (self.background - room)
        return Fits(found[MISFIT], found[CURVATURE], np.delete(found, -2, 0)[RATES:], backgrounds)

    def could_beat(self, block: Block, limit: float) -> NDArray[np.bool_]:
        """False in cells where, at any rate, some one reading alone costs more than `limit`.

        It takes a few per cent of the time of a fit, and holds for a source without partners.
        """
        reach = CAUCHY_WIDTH * math.sqrt(math.expm1(min(limit, _GREATEST_SCREENED))) + _ROUNDING
        levels = np.arcsinh(self.excess / self.knees)
        lows, highs = (self.knees * np.sinh(levels + sign * reach) for sign in (-1, 1))
        if self.background is not None or limit > _GREATEST_SCREENED or highs.min() <= 0:
            return np.ones(block.size, bool)
        tasks, span, columns = _tasks(block)
        passes, inverse_lows = np.empty(columns, np.uint8), 1 / np.where(lows > 0, lows, np.nan)
        within_bands(tasks, block.values, block.rows, span, inverse_lows, 1 / highs, passes)
        return passes[: block.size].view(bool)

    @cached_property
    def _room_below(self) -> float:
        """How far a fit may lower the background, which the kernel takes for a positive rate."""
        if self.background is None:
            return 0.0
        return float(np.median(self.knees) + np.quantile(np.abs(self.excess), _HIGH_QUANTILE))


def table_block(table: NDArray[Any], first: int = 0) -> Block:
    """The columns of a table of shape (reading, cell), from the `first` on."""
    values, rows = frozen(np.ascontiguousarray(table)), np.arange(len(table))
    return Block((), values, rows, first, table.shape[1], ALL_ALLOWED)


def _tasks(block: Block) -> tuple[int, tuple[int, int, int], int]:
    """How many tasks, their (start, stop, cells each), and the cells in whole vectors."""
    cells = max(_VALUES_A_TASK / len(block.rows), block.size / (_TASKS_A_THREAD * thread_count()))
    length, columns = (WIDTH * math.ceil(count / WIDTH) for count in (cells, block.size))
    return math.ceil(block.size / length), (block.start, block.stop, length), columns


def _singles(values: Floats) -> NDArray[np.float32]:
    return np.ascontiguousarray(values, np.float32)

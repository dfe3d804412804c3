"""The probability of each cell, and of the rate in it, under errors that are normal in the log."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.boxes import box_shape
from fastbilevel.inputs.cell_sizes import CellSizes, Indices
from fastbilevel.problem.blocks import ALL_ALLOWED, Block, blocks
from fastbilevel.problem.error_model import FLOOR, ErrorModel
from fastbilevel.problem.plume_checks import Extremes
from fastbilevel.problem.pose import Problem
from fastbilevel_kernels.posterior.evidence import TILE, likely_cells
from fastbilevel_kernels.posterior.rate_integral import Prior

# A non-detect's likelihood is level up to KNEE standard deviations below its threshold, and then
# falls as a normal density that is WIDENING times as wide. This is within 0.09 of the exact
# probability of reading below the threshold, and integrates in closed form.
KNEE = 1.5
WIDENING = 1.25
# The cells that are left out hold at most this probability together.
LEFT_OUT = 1e-6

_BLOCK_CELLS = 1 << 21
_VALUES_A_TASK = 1 << 17
_PILOT_CELLS = 1024


class UnreachedError(InputError):
    """No cell can explain the strongest reading."""


@dataclass(frozen=True, eq=False)
class CellPosterior:
    """The cells that hold all but `LEFT_OUT` of the probability.

    `scores` is the log of the probability per unit size, less a constant. `log_rates` and
    `spreads` are the mean and standard deviation of the log rate, in the kernels' units. If
    `blurred`, they include an error that takes no account of `log_rate_bounds`.
    """

    cells: Indices
    probabilities: Floats
    scores: Floats
    log_rates: Floats
    spreads: Floats
    log_rate_bounds: tuple[float, float]
    blurred: bool = False

    def index(self, k: int) -> tuple[int, ...]:
        return tuple(int(along_axis[k]) for along_axis in self.cells)


def posterior(
    problem: Problem,
    sizes: CellSizes,
    errors: ErrorModel,
    log_rate_bounds: tuple[float, float],
    inflation: float = 1.0,
    extremes: Extremes | None = None,
) -> CellPosterior:
    """One pass over the grid. `inflation` widens every error; `extremes` notes the plumes'."""
    order, sensors = _sensor_table(problem, errors.noise, inflation)
    least_size, total_size = sizes.limits(problem.selection.box)
    if not least_size > 0:
        raise InputError("the searched cells have no size: check the volumes and coordinates")
    # A cell may go if all cells, were they as dense as it, would hold under LEFT_OUT together.
    allowance = math.log(total_size / LEFT_OUT)
    search = _CellWeigher(
        order, sensors, (errors.rate_slope, *log_rate_bounds), allowance - math.log(least_size)
    )
    log_mass = -math.inf
    parts = list[_BlockPosterior]()
    for block in blocks(problem, "weighing", _BLOCK_CELLS):
        if extremes is not None:
            extremes.add_block(block)
        cells, found = search.run(block, log_mass - allowance)
        local = np.unravel_index(cells, box_shape(block.box))
        cell_index = tuple(k + part.start for k, part in zip(local, block.box, strict=True))
        with np.errstate(divide="ignore"):
            log_masses = found[0] + np.log(sizes.at(cell_index))
        if log_masses.max(initial=-math.inf) > -math.inf:
            top = log_masses.max()
            log_mass = np.logaddexp(log_mass, top + math.log(np.exp(log_masses - top).sum()))
            parts.append(_BlockPosterior(cell_index, log_masses, *found))
            parts = [part.pruned(log_mass - allowance, slack=3.0) for part in parts]
    if not parts:
        raise UnreachedError(
            f"no searched cell reaches sensor {problem.sensors[order[0]]}, which has the "
            "strongest reading: check its plume, and the mask and bounds"
        )
    cells_of, *columns = zip(*(part.pruned(log_mass - allowance) for part in parts), strict=True)
    indices = tuple(map(np.concatenate, zip(*cells_of, strict=True)))
    log_masses, scores, log_rates, spreads = map(np.concatenate, columns)
    masses = np.exp(log_masses - log_mass)
    masses /= masses.sum()
    return CellPosterior(indices, masses, scores, log_rates, spreads, log_rate_bounds)


class _BlockPosterior(NamedTuple):
    """One block's cells."""

    cells: Indices
    log_masses: Floats
    scores: Floats
    log_rates: Floats
    spreads: Floats

    def pruned(self, cutoff: float, slack: float = 0.0) -> "_BlockPosterior":
        """Without the cells that score below `cutoff`, once any is `slack` below it."""
        if self.scores.min(initial=math.inf) >= cutoff - slack:
            return self
        kept = np.flatnonzero(self.scores >= cutoff)
        cells, *columns = self
        return _BlockPosterior(tuple(k[kept] for k in cells), *(column[kept] for column in columns))


@dataclass(frozen=True, eq=False)
class _CellWeigher:
    order: NDArray[np.intp]
    sensors: Floats
    prior: Prior
    margin: float

    def run(self, block: Block, cutoff: float) -> tuple[NDArray[np.int64], Floats]:
        """The block's cells that score above `cutoff`, and the kernel's three results for each."""
        rows = block.rows[self.order]
        if block.size > 16 * _PILOT_CELLS:  # a sample sets a cutoff for all tasks to start from
            picked = np.sort(np.random.default_rng(0).integers(block.size, size=_PILOT_CELLS))
            picked = picked[block.allowed[picked]] if block.allowed.size else picked
            sample = np.ascontiguousarray(block.values[np.ix_(rows, block.start + picked)])
            sample.flags.writeable = False
            own_rows = np.arange(len(rows))
            scores = self._call(sample, own_rows, 0, len(picked), ALL_ALLOWED, cutoff)[1][0]
            cutoff = max(cutoff, scores.max(initial=-math.inf) - self.margin)
        return self._call(block.values, rows, block.start, block.stop, block.allowed, cutoff)

    def _call(
        self, values: Any, rows: Any, start: int, stop: int, allowed: Any, cutoff: float
    ) -> tuple[NDArray[np.int64], Floats]:
        size = stop - start
        length = TILE * max(_VALUES_A_TASK // (TILE * len(rows)), 4)
        cells = np.empty(size, np.int64)
        found = np.empty((3, size))
        counts = np.zeros(math.ceil(size / length), np.int64)
        span = (start, stop, length)
        model = (self.sensors, self.prior, (float(cutoff), self.margin))
        likely_cells(len(counts), values, rows, span, allowed, *model, cells, found, counts)
        slots = [slice(0, 0), *(slice(k * length, k * length + n) for k, n in enumerate(counts))]
        return np.concatenate([cells[s] for s in slots]), np.hstack([found[:, s] for s in slots])


def _sensor_table(
    problem: Problem, noise: float, inflation: float
) -> tuple[NDArray[np.intp], Floats]:
    """The sensors from the strongest down, and the kernel's target, gap and weight of each."""
    order = np.argsort(-problem.observed / problem.thresholds, kind="stable")
    observed = problem.observed[order]
    limits = problem.thresholds[order]
    detected = observed >= limits
    if not detected[0]:
        raise InputError(
            "no reading reaches its threshold, so nothing tells where the source is: "
            "lower the threshold if the readings are real"
        )
    logs = np.log(np.maximum(observed, limits))
    targets = np.where(detected, logs, logs - KNEE * noise)
    gaps = np.where(detected, logs - np.log(FLOOR * limits), 0.0)
    gaps[0] = np.inf  # the release is real: the strongest reading has to be explained
    deviations = inflation * noise * np.where(detected, 1.0, WIDENING)
    return order, np.array([targets, gaps, 0.5 / deviations**2])

"""The posterior over every cell, for errors of a stated size that only a poor fit enlarges."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.arrays import Floats, Indices
from fastbilevel.inputs.cell_geometry import CellSizes
from fastbilevel.inputs.lazy import box_shape
from fastbilevel.problem.blocks import Block, Extremes, blocks, read_block, warn_of_undershoot
from fastbilevel.problem.error_model import (
    FLOOR,
    SD_PER_MEDIAN,
    TRUSTED_PLUMES,
    ErrorModel,
    LogFit,
    log_fit,
)
from fastbilevel.problem.pose import Problem
from fastbilevel.problem.search_limits import searched_dimensions
from fastbilevel.uncertainty.posterior import UNBOUNDED, LogBounds, Posterior, log_share_between
from fastbilevel.uncertainty.robust_misfit import (
    LEAST_CURVATURE,
    CellFits,
    RobustMisfit,
    worst_misfit,
)
from fastbilevel_kernels.status import FILL_VALUE

# The degrees of freedom of the errors. They give the usual noise of 0.3 a misfit of scale 1.
FREEDOM = 13
# A reading below its threshold costs nothing up to so many standard deviations below that. This is
# within 0.19 of the probability of reading so low.
CENSORED_MARGIN = 1.0

_STRAY = 5.0  # standard deviations; a normal error is so large once in two million readings
# Independent errors correlate by more than this over the root of their count once in 100 fits.
_CHANCE_CORRELATION = 3.0
# No cell needs a log rate that is lower than the best cell's by more.
_LOG_RATE_REACH = 20.0
_ROUGHNESS = 1.1  # a rough fit's misfit is at most so many times the least
_PRUNING_SLACK = 3.0  # of the score
_PILOT_CELLS = 4096
_BLOCK_CELLS = 1 << 19


@dataclass(frozen=True, eq=False)
class CellPosterior(Posterior):
    """`cells` are flat indices of the grid, and rates are in the kernels' units."""

    cells: NDArray[np.intp]
    misfits: Floats

    @cached_property
    def log_mass(self) -> float:
        """The log of the sum of the sizes times exp(-score)."""
        least = self.scores.min()
        return float(np.log(np.exp(least - self.scores) @ self.sizes.clip(1e-300)) - least)

    def below(self, cutoff: float) -> "CellPosterior":
        """Without the cells that score over the `cutoff`, once that is worth a copy."""
        if self._greatest_score <= cutoff + _PRUNING_SLACK:
            return self
        return self.joined([self], [self.scores <= cutoff])

    @classmethod
    def joined(cls, parts: list["CellPosterior"], kept: list[NDArray[np.bool_]]) -> "CellPosterior":
        """Of the cells that are `kept` in each part."""
        edges = np.cumsum([0, *map(np.count_nonzero, kept)])
        columns = [np.empty(edges[-1], column.dtype) for column in parts[0]._columns]
        for part, flags, start, stop in zip(parts, kept, edges, edges[1:], strict=False):
            for own, column in zip(part._columns, columns, strict=True):
                column[start:stop] = own[flags]
        return cls(*columns)

    @cached_property
    def _greatest_score(self) -> float:
        return float(self.scores.max(initial=-math.inf))

    @property
    def _columns(self) -> tuple[NDArray[Any], ...]:
        return self.scores, self.sizes, self.log_rates, self.spreads, self.cells, self.misfits


@dataclass(frozen=True, eq=False)
class StatedNoise:
    """The cells that are left out of its posterior hold at most the probability `left_out`."""

    problem: Problem
    sizes: CellSizes
    errors: ErrorModel
    log_rate_bounds: LogBounds
    left_out: float
    effect: float = 1.0  # so many readings are worth one independent one
    extremes: Extremes | None = None  # it takes in the plumes as they pass

    @cached_property
    def posterior(self) -> CellPosterior:
        """One pass over the grid, which drops cells as the mass of those it has met grows."""
        parts: list[CellPosterior] = []
        log_mass = -math.inf
        misfit_limit = math.inf
        for block in blocks(self.problem, "weighing", _BLOCK_CELLS):
            if self.extremes is not None:
                self.extremes.add_block(block)
            part = self._block_posterior(block, misfit_limit)
            if not len(part.cells):
                continue
            log_mass = float(np.logaddexp(log_mass, part.log_mass))
            misfit_limit = min(misfit_limit, self._misfit_limit(log_mass, part))
            cutoff = self._allowance - log_mass
            parts = [each.below(cutoff) for each in (*parts, part)]
        if not parts:
            raise InputError(_unreached(self.problem))
        least = min(part.misfits.min(initial=math.inf) for part in parts)
        without = np.log1p(self._misfit.residuals(0.0) ** 2).sum()
        worst = worst_misfit(float(least), float(without))
        kept = [(part.scores <= cutoff) & (part.misfits <= worst) for part in parts]
        return CellPosterior.joined(parts, kept)

    def indices(self, members: NDArray[np.bool_] | NDArray[np.intp] | slice) -> Indices:
        """In the grid, of some of the posterior's cells."""
        return np.unravel_index(self.posterior.cells[members], self.problem.plumes.grid.shape)

    def index(self, member: int | np.intp) -> tuple[int, ...]:
        return tuple(int(k) for (k,) in self.indices(np.array([member])))

    @cached_property
    def best_plumes(self) -> Floats:
        """Of each reading, in the cell that is most probable for its size."""
        problem = self.problem
        box = tuple(slice(k, k + 1) for k in self.index(self.posterior.scores.argmin()))
        block = read_block(problem.plumes, problem.rows, box, problem.selection)
        return block.values[block.rows, block.start].astype(np.float64).clip(0)

    @cached_property
    def best_fit(self) -> LogFit:
        return log_fit(self.problem.observed, self.problem.thresholds, self.best_plumes)

    @property
    def effective_noise(self) -> float:
        """That of independent errors which would tell as much."""
        return self.errors.noise * math.sqrt(self.effect)

    def with_errors(self, noise: float, effect: float = 1.0) -> "StatedNoise":
        if (noise, effect) == (self.errors.noise, self.effect):
            return self
        errors = replace(self.errors, noise=noise)
        return replace(self, errors=errors, effect=effect, extremes=None)

    @property
    def _score_a_misfit(self) -> float:
        return (FREEDOM + 1) / 2 / self.effect

    @cached_property
    def _misfit(self) -> RobustMisfit:
        thresholds = self.problem.thresholds
        noise = self.errors.noise
        censored = self.problem.observed < thresholds
        ceilings = thresholds * math.exp(-CENSORED_MARGIN * noise)
        readings = np.where(censored, ceilings, self.problem.observed)
        scale = noise * math.sqrt(FREEDOM - 2)  # so that `noise` is the standard deviation
        return RobustMisfit(readings, FLOOR * thresholds, censored=censored, scale=scale)

    @cached_property
    def _allowance(self) -> float:
        """A cell goes if all cells, were they as dense as it, would hold under `left_out`.

        Its score is then above this, less the log of the whole mass.
        """
        least_size, total_size = self.sizes.limits(self.problem.selection.box)
        if not least_size > 0:
            raise InputError("the searched cells have no size: check the volumes and coordinates")
        return math.log(total_size / self.left_out)

    def _block_posterior(self, block: Block, limit: float) -> CellPosterior:
        """Of the cells whose misfits may be below the `limit`, which the block's best lower."""
        misfit = self._misfit
        screened = misfit.could_beat(block, np.array([limit]), np.zeros(block.size, np.uint8))
        passed, cells = screened or (block, np.arange(block.size))
        rough = misfit.fit(passed, fine=False)
        least = rough.misfits.min(initial=math.inf)
        if least < limit:
            best = np.flatnonzero(rough.misfits <= least + 1 / self._score_a_misfit)
            best = best[:: math.ceil(len(best) / _PILOT_CELLS)]
            pilot = self._weighed(rough.take(best), block, cells[best])
            limit = min(limit, self._misfit_limit(pilot.log_mass, pilot))
        near = np.flatnonzero(rough.misfits < limit * _ROUGHNESS)
        table = np.stack([passed.values[row, passed.start :].take(near) for row in passed.rows])
        return self._weighed(misfit.fit_table(table), block, cells[near])

    def _weighed(self, fits: CellFits, block: Block, cells: NDArray[np.intp]) -> CellPosterior:
        """The integral over each cell's log rate is that of a normal density (Laplace's method)."""
        log_rates = fits.log_rates
        spreads = fits.spreads(1 / (2 * self._score_a_misfit), self._misfit.scale)
        scores = self._score_a_misfit * fits.misfits - np.log(spreads)
        scores += self.errors.rate_slope * log_rates
        if self.log_rate_bounds != UNBOUNDED:
            # The bounds hold for the true rate, but the sensors see it times the common factor.
            true_spreads = np.hypot(spreads, self.errors.common_noise)
            scores -= log_share_between(log_rates, true_spreads, *self.log_rate_bounds)
        local = np.unravel_index(cells, box_shape(block.box))
        indices = tuple(k + part.start for k, part in zip(local, block.box, strict=True))
        flat = np.asarray(np.ravel_multi_index(indices, self.problem.plumes.grid.shape))
        return CellPosterior(scores, self.sizes.at(indices), log_rates, spreads, flat, fits.misfits)

    def _misfit_limit(self, log_mass: float, known: CellPosterior) -> float:
        """The misfit beyond which a cell goes whatever its rate, given some `known` cells."""
        least_log_rate = known.log_rates[known.scores.argmin()] - _LOG_RATE_REACH
        widest = self._misfit.scale / math.sqrt(2 * self._score_a_misfit * LEAST_CURVATURE)
        least_rest = self.errors.rate_slope * least_log_rate - math.log(widest)
        return float(self._allowance - log_mass - least_rest) / self._score_a_misfit


def checked_against_the_fit(stated: StatedNoise) -> tuple[StatedNoise, list[str]]:
    """Without stray readings, and with the noise that the best fit shows; and why, in notes."""
    extremes = Extremes(stated.problem.sensors)
    stated = replace(stated, extremes=extremes)
    noise = stated.errors.noise
    fit = stated.best_fit
    warn_of_undershoot(stated.problem, extremes)
    notes = []
    if fit.exceeds(noise) or np.abs(fit.residuals).max() > _STRAY * noise:
        # With too little noise, the best cell fits a few readings exactly and ignores the rest.
        usual = stated.with_errors(max(noise, TRUSTED_PLUMES.noise))
        if (strays := np.flatnonzero(_strays(usual, noise))).size:
            names = join_names(stated.problem.sensors[k] for k in strays)
            notes.append(
                f"left out as stray, far from what the other readings agree on: {names}; a second "
                "source would look the same, and find_sources looks for one"
            )
            stated = replace(stated, problem=stated.problem.without(strays), extremes=None)
            usual = stated.with_errors(usual.errors.noise)
        fit = usual.best_fit
        if not usual.best_plumes[_strongest(usual.problem)] and not _is_reached(usual.problem):
            raise InputError(_unreached(usual.problem))
    if fit.exceeds(noise):
        notes.append(
            f"no cell fits one source at noise {noise:g}, so the region is drawn for the observed "
            f"scatter of {fit.scatter:.2g}: check the sensors and the wind, or look for a second "
            "source"
        )
        noise = fit.scatter
    count = len(fit.residuals)
    independent = float(count)
    if correlation := _neighbour_correlation(stated.problem, fit):
        # The effective size of a sample in which each error follows its neighbour's.
        independent = max(count * (1 - correlation) / (1 + correlation), 1.0)
        notes.append(
            f"neighbouring sensors err alike (correlation {correlation:.2f}), so {count} readings "
            f"count as {independent:.0f} and the region is widened: better plumes would narrow it"
        )
    return stated.with_errors(noise, count / independent), notes


def _strays(usual: StatedNoise, noise: float) -> NDArray[np.bool_]:
    """The readings far from the best fit, if enough detections remain to show that they are."""
    problem = usual.problem
    posterior = usual.posterior
    predicted = usual.best_plumes * np.exp(posterior.log_rates[posterior.scores.argmin()])
    residuals = np.abs(RobustMisfit(problem.observed, problem.thresholds).residuals(predicted))
    detected = problem.observed >= problem.thresholds
    telling = detected | (predicted >= problem.thresholds)
    scatter = SD_PER_MEDIAN * np.median(residuals[telling])
    strays = residuals > _STRAY * max(noise, scatter)
    spare = (detected & ~strays).sum() - (searched_dimensions(problem) + 1)
    return np.asarray(strays & (spare > strays.sum()))


def _neighbour_correlation(problem: Problem, fit: LogFit) -> float:
    """Between each error and that of the nearest other sensor, or 0 if it may be chance."""
    count = len(fit.residuals)
    if problem.positions is None or count <= _CHANCE_CORRELATION**2:
        return 0.0
    positions = problem.positions[fit.informative]
    placed = np.isfinite(positions).all(axis=1)
    positions = positions[placed]
    errors = fit.residuals[placed]
    if len(errors) < 2 or np.ptp(errors) < 1e-4:  # an exact fit leaves only rounding
        return 0.0
    nearest = KDTree(positions).query(positions, 2)[1]
    others = np.where(nearest[:, 0] == np.arange(len(errors)), nearest[:, 1], nearest[:, 0])
    errors = errors - errors.mean()
    correlation = float(errors @ errors[others] / (errors @ errors))
    return correlation if correlation > _CHANCE_CORRELATION / math.sqrt(count) else 0.0


def _strongest(problem: Problem) -> int:
    return int((problem.observed / problem.thresholds).argmax())


def _is_reached(problem: Problem) -> bool:
    """Whether the plume of the strongest reading reaches any searched cell."""
    for block in blocks(problem, "checking", _BLOCK_CELLS):
        plume = block.values[block.rows[_strongest(problem)], block.start : block.stop]
        plume = plume[block.allowed] if block.allowed.size else plume
        if np.any((plume > 0) & (plume < FILL_VALUE)):
            return True
    return False


def _unreached(problem: Problem) -> str:
    return (
        f"no searched cell reaches sensor {problem.sensors[_strongest(problem)]}, which has the "
        "strongest reading: check its plume, and the mask and bounds"
    )

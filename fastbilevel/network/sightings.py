"""Which candidates see which cells, in each wind."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.cell_geometry import CellGeometry, CellSizes
from fastbilevel.inputs.grid import Grid, along, varying_axes
from fastbilevel.inputs.lazy import box_shape
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.inputs.readings import Readings, as_readings
from fastbilevel.io.plumes.coerce import as_plumes
from fastbilevel.network.best_cover import Patterns
from fastbilevel.problem.blocks import Block, blocks
from fastbilevel.problem.pose import Problem, pose
from fastbilevel.problem.selection import Bounds, Ground, MaskLike
from fastbilevel_kernels.status import FILL_VALUE

_BLOCK_CELLS = 1 << 17


@dataclass(frozen=True, eq=False)
class DetectionRule:
    """How many sensors must see a source, where it may be, and its size: as for `coverage`."""

    detections: int
    mask: MaskLike | None
    ground: Ground
    bounds: Bounds | None
    source_diameter: float | None

    def problem(self, plumes: Any, threshold: Any) -> Problem:
        """The sensors and cells in use, with the detection limits as thresholds."""
        plumes = as_plumes(plumes)
        if plumes.components is not None:
            raise InputError("these plumes have components: give one component at a time")
        limits = _limits(threshold, plumes.values.shape[0])
        problem = pose(
            plumes,
            limits,
            threshold=limits.values,
            mask=self.mask,
            ground=self.ground,
            bounds=self.bounds,
            source_diameter=self.source_diameter,
        )
        detections = self.detections
        if not isinstance(detections, int | np.integer) or not 1 <= detections <= len(limits):
            raise InputError(f"detections must be from 1 to {len(limits)}, not {detections!r}")
        return problem


def _limits(threshold: Any, count: int) -> Readings:
    """The detection limits as readings, so that they are matched to the plumes in the same way."""
    if threshold is None:
        raise InputError(
            "give threshold= (--threshold), a detection limit above 0: only a survey has its own"
        )
    if isinstance(threshold, Readings):
        stated = np.nan if threshold.thresholds is None else threshold.thresholds
        values = np.broadcast_to(stated, len(threshold))
        limits = Readings(values, sensors=threshold.sensors, units=threshold.units)
    elif not hasattr(threshold, "items") and np.ndim(threshold) == 0:
        limits = as_readings([threshold] * count)
    else:
        limits = as_readings(threshold)
    if not np.all((limits.values > 0) & (limits.values < np.inf)):
        raise InputError("threshold must give every sensor a finite detection limit above 0")
    return limits


@dataclass(frozen=True, eq=False)
class Wind:
    """One set of plumes, with its share of the time. Its grid may have an axis of winds too."""

    problem: Problem
    frequency: float
    sizes: CellSizes


def winds_of(candidates: Any, threshold: Any, frequencies: Any, rule: DetectionRule) -> list[Wind]:
    """All the winds have the same candidates, in the same order."""
    sets = list(candidates.values()) if isinstance(candidates, Mapping) else candidates
    if not (isinstance(sets, list | tuple) and sets and all(isinstance(p, Plumes) for p in sets)):
        sets = [candidates]
    first = rule.problem(sets[0], threshold)
    names = first.sensors if first.plumes.sensors else None
    limits = Readings(first.thresholds, sensors=names, thresholds=first.thresholds)
    limits.units = first.reading_units
    problems = [first, *(rule.problem(plumes, limits) for plumes in sets[1:])]
    sizes = [CellGeometry(p.plumes.grid).sizes(p.selection.ground) for p in problems]
    if frequencies is not None and len(sets) == 1 and (axes := wind_axes(first.plumes.grid)):
        grid = first.plumes.grid
        axis = axes[0]
        shares = along(_shares(frequencies, grid.shape[axis]), axis, len(grid.shape))
        spatial = [factor for factor in sizes[0].factors if varying_axes(factor) != (axis,)]
        return [Wind(first, 1.0, replace(sizes[0], factors=(*spatial, shares)))]
    if isinstance(frequencies, Mapping) and isinstance(candidates, Mapping):
        if frequencies.keys() != candidates.keys():
            raise InputError(f"frequencies must have the winds' keys: {join_names(candidates)}")
        frequencies = [frequencies[key] for key in candidates]
    shares = _shares(np.ones(len(sets)) if frequencies is None else frequencies, len(sets))
    return list(map(Wind, problems, shares.tolist(), sizes))


def wind_axes(grid: Grid) -> tuple[int, ...]:
    """The axes along which a cell stays in its place."""
    placed = {axis for c in grid.coordinates.values() if c.role for axis in c.axes}
    return tuple(k for k, n in enumerate(grid.shape) if placed and n > 1 and k not in placed)


def _shares(frequencies: Any, count: int) -> Floats:
    try:
        given = np.asarray(frequencies, np.float64)
    except (TypeError, ValueError):
        given = np.empty(0)
    if given.shape != (count,) or not (given.min() >= 0 and 0 < given.sum() < np.inf):
        raise InputError(
            f"frequencies must be one number per wind ({count}), 0 or more and not all 0"
        )
    return given / given.sum()


def find_patterns(wind: Wind, rate: float, detections: int) -> tuple[Patterns, NDArray[np.float32]]:
    """The cells that can be covered, by their share; and a map, 0 if searched and else NaN."""
    problem = wind.problem
    searched = np.full(problem.plumes.grid.shape, np.nan, np.float32)
    parts = []
    total = 0.0
    for block in blocks(problem, "placement", _BLOCK_CELLS):
        words = math.ceil(len(block.rows) / 64)
        bits = np.zeros((8 * words, block.size), np.uint8)
        air = block.allowed.copy() if block.allowed.size else np.ones(block.size, bool)
        for k, (plume, seen) in enumerate(_sightings(problem, block, rate)):
            bits[k // 8] |= seen.view(np.uint8) * np.uint8(1 << k % 8)
            air &= ~np.isnan(plume) & (plume != FILL_VALUE)
        shape = box_shape(block.box)
        searched[block.box] = np.where(air, 0, np.nan).reshape(shape)
        cells = zip(np.nonzero(air.reshape(shape)), block.box, strict=True)
        sizes = wind.sizes.at(tuple(index + part.start for index, part in cells))
        total += sizes.sum()
        enough = np.bitwise_count(bits).sum(axis=0, dtype=np.int32) >= detections
        parts.append(Patterns(bits.T[air & enough], sizes[enough[air]]).merged())
    if not total > 0:
        raise InputError("no cell of air is selected, so there is nothing to cover")
    bits, sizes = map(np.concatenate, zip(*parts, strict=True))
    return Patterns(bits, sizes * (wind.frequency / total)), searched


def count_sightings(wind: Wind, rate: float, chosen: list[int], out: NDArray[np.float32]) -> None:
    """Add to each cell how many of the chosen see it."""
    every = wind.problem
    problem = replace(every, rows=every.rows[chosen], thresholds=every.thresholds[chosen])
    for block in blocks(problem, "placement", _BLOCK_CELLS):
        for _, seen in _sightings(problem, block, rate):
            out[block.box] += seen.reshape(box_shape(block.box))


def _sightings(
    problem: Problem, block: Block, rate: float
) -> Iterator[tuple[NDArray[Any], NDArray[np.bool_]]]:
    """For each candidate its plume in the block's cells, and flags for those that it sees."""
    for row, least in zip(block.rows, problem.thresholds * problem.rate_scale / rate, strict=True):
        plume = block.values[row, block.start : block.stop]
        yield plume, plume >= least

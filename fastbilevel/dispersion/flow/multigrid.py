"""An algebraic multigrid for the M-matrix of a two-point flux."""

import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel_kernels.flow import multigrid as kernels
from fastbilevel_kernels.flow.multigrid import Level

_PAIRINGS = 3  # from one level to the next: groups of eight cells
# Sums over a group make diffusion twice as stiff as it is on a mesh of such groups. Taking away
# a little more than half makes up for the coarse levels being solved only roughly.
_EXCESS_DIFFUSION = 0.6


class Multigrid:
    """A W-cycle over groups of cells, smoothed by an incomplete LU factorisation.

    It is applied in single precision, to tables of `rows` rows: the cells, and then all groups.
    """

    def __init__(self, finest: Level) -> None:
        levels = [finest]
        parents = []
        while len(levels[-1][0]) > 2:
            coarse, groups = _coarser_level(levels[-1])
            if len(coarse[0]) == len(levels[-1][0]):  # each is a region of its own
                break
            levels.append(coarse)
            parents.append(groups)
        self._matrices = levels
        self._parents = parents
        self._levels = _packed_hierarchy(levels, parents)
        self._steps = np.array(_cycle_steps(0, len(parents), fresh=True), np.int64)
        self.rows = int(self._levels.firsts[-1])

    def transposed(self) -> "Multigrid":
        starts, columns, values, mirrored = self._matrices[0]
        return Multigrid((starts, columns, mirrored, values))

    def shifted(self, diagonal: Floats) -> "Multigrid":
        """That of the matrix plus `diagonal`, which has no bearing on how cells are grouped."""
        levels = []
        for k, (starts, columns, values, mirrored) in enumerate(self._matrices):
            if k:
                diagonal = np.bincount(self._parents[k - 1], diagonal).astype(np.float64)
            raised = values.copy()
            raised[starts[:-1]] += diagonal
            levels.append((starts, columns, raised, mirrored))
        other = copy.copy(self)
        other._levels = _packed_hierarchy(levels, self._parents)
        return other

    def apply(self, source: NDArray[Any], out: NDArray[Any], work: NDArray[Any]) -> None:
        kernels.cycle(self._levels, self._steps, source, out, work)


def _coarser_level(level: Level) -> tuple[Level, NDArray[np.int32]]:
    """The next level, and each cell's row in it."""
    parents = np.arange(len(level[0]) - 1, dtype=np.int32)
    for _ in range(_PAIRINGS):
        groups = np.full(len(level[0]) - 1, -1, np.int32)
        starts = np.empty(kernels.pair_cells(level, groups) + 1, np.uint32)
        columns, values, mirrored = map(np.empty_like, level[1:])
        scratch = np.full((3, len(groups)), -1)
        kernels.add_up_groups(level, groups, (starts, columns, values, mirrored), scratch)
        level = starts, columns[: starts[-1]], values[: starts[-1]], mirrored[: starts[-1]]
        parents = groups[parents]
    kernels.relax_diffusion(level, _EXCESS_DIFFUSION)
    return level, parents


def _packed_hierarchy(levels: list[Level], parents: list[NDArray[np.int32]]) -> kernels.Hierarchy:
    """All levels, factorised, end to end in the flat arrays that the kernel takes."""
    firsts = np.cumsum([0, *(len(level[0]) - 1 for level in levels)])
    entries = np.cumsum([0, *(len(level[1]) for level in levels)])
    hierarchy = kernels.Hierarchy(
        firsts=firsts,
        starts=np.full(firsts[-1] + 1, entries[-1], np.uint32),
        splits=np.empty(firsts[-1], np.uint32),
        columns=np.empty(entries[-1], np.uint32),
        values=np.empty(entries[-1], np.float32),
        inverse_pivots=np.empty(firsts[-1], np.float32),
        parents=np.empty(firsts[-1], np.uint32),
    )
    for k, level in enumerate(levels):
        rows = slice(*firsts[k : k + 2])
        own = slice(*entries[k : k + 2])
        splits = hierarchy.splits[rows]
        inverse_pivots = hierarchy.inverse_pivots[rows]
        smoother = splits, hierarchy.columns[own], hierarchy.values[own], inverse_pivots
        kernels.factorise(level, firsts[k], smoother)
        splits += int(entries[k])
        hierarchy.starts[rows] = level[0][:-1] + int(entries[k])
        if k < len(parents):
            hierarchy.parents[rows] = parents[k] + int(firsts[k + 1])
    return hierarchy


def _cycle_steps(level: int, coarsest: int, fresh: bool) -> list[tuple[int, int]]:
    """One visit to a level, which is `fresh` if it has no solution yet."""
    if level == coarsest:
        return [(kernels.CLEAR, level), (kernels.SMOOTH, level)]
    return [
        (kernels.RESTRICT_SOURCE if fresh else kernels.RESTRICT_RESIDUAL, level),
        *_cycle_steps(level + 1, coarsest, fresh=True),
        *_cycle_steps(level + 1, coarsest, fresh=False),
        (kernels.PROLONG if fresh else kernels.CORRECT, level),
        (kernels.SMOOTH, level),
    ]

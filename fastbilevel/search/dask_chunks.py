"""Dask arrays: one task a chunk, on whichever scheduler or cluster the user has set up.

Tasks are pure functions of their chunk, so Dask can rerun those of a lost worker. Each runs on
one thread, since the scheduler already keeps every core busy.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fastbilevel.inputs.lazy import Box, box_shape, whole, within
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.problem.blocks import Block, Extremes, read_block
from fastbilevel.problem.pose import Problem
from fastbilevel.problem.selection import Selection
from fastbilevel.search.block_solver import BlockBest, Solver
from fastbilevel_kernels.leader.goal import Goal
from fastbilevel_kernels.status import EXCLUDED


def search_chunks(
    problem: Problem, goal: Goal, leader: str, extremes: Extremes
) -> BlockBest | None:
    """The best of the chunks' candidates; no plume leaves its worker."""
    import dask

    solver = dask.delayed(Solver(problem, parallel=False))
    values = _selected_values(problem)
    chunks = values.to_delayed().ravel()
    tasks = [
        dask.delayed(_search_chunk)(
            solver, tuple(goal), leader, chunk, box, _masks_in(problem, box)
        )
        for chunk, box in zip(chunks, _chunk_boxes(problem, values), strict=True)
    ]
    candidates = []
    for candidate, least, greatest in dask.compute(*tasks):
        extremes.add(least, greatest)
        candidates.append(candidate)
    return min(filter(None, candidates), default=None)


def lazy_maps(problem: Problem) -> tuple[Any, Any, Any]:
    """Dask arrays of the rates, with the component axis first, the misfit and the status."""
    import dask.array as da

    solver = Solver(problem, parallel=False)
    values = _selected_values(problem)
    shape = problem.plumes.grid.shape
    box = problem.selection.box
    lead = values.ndim - len(shape)
    axes = tuple(range(lead, values.ndim))
    masks = []
    for mask in problem.selection.masks:
        part = da.asarray(within(mask, box))
        chunks = [c if n > 1 else 1 for c, n in zip(values.chunks[lead:], part.shape, strict=True)]
        masks += [part.rechunk(tuple(chunks)), axes]
    # One array holds all the maps, so that asking for them together solves each chunk once.
    stacked = da.blockwise(
        _solve_chunk,
        (-1, *axes),
        *(solver, None),
        *(values, tuple(range(values.ndim))),
        *masks,
        new_axes={-1: solver.components + 2},
        concatenate=True,
        meta=np.empty((0,) * (len(shape) + 1)),
    )
    for axis, (part, length) in enumerate(zip(box, shape, strict=True), start=1):
        pieces = [
            _nan_padding(stacked, axis, part.start),
            stacked,
            _nan_padding(stacked, axis, length - part.stop),
        ]
        stacked = da.concatenate([piece for piece in pieces if piece.shape[axis]], axis)
    status = da.where(da.isnan(stacked[-1]), EXCLUDED, stacked[-1]).astype(np.uint8)
    return stacked[:-2], stacked[-2], status


def _nan_padding(like: Any, axis: int, length: int) -> Any:
    import dask.array as da

    shape = list(like.shape)
    chunks = list(like.chunks)
    shape[axis] = length
    chunks[axis] = max(like.chunks[axis])
    return da.full(tuple(shape), np.nan, chunks=tuple(chunks))


def _selected_values(problem: Problem) -> Any:
    """The plumes in use within the selection's box, with all of a cell's values in one chunk."""
    values = problem.plumes.values
    lead = values.ndim - len(problem.selection.box)
    values = values[(*[slice(None)] * lead, *problem.selection.box)]
    if not np.array_equal(problem.rows, np.arange(len(values))):
        values = values[problem.rows]
    chunks: dict[int, Any] = dict.fromkeys(range(lead), -1)
    joined = values.rechunk(chunks)
    if np.prod(joined.chunksize) > 2**26:  # a whole plume a chunk, say: cut the grid as well
        joined = values.rechunk(dict.fromkeys(range(values.ndim), "auto") | chunks)
    return joined


def _chunk_boxes(problem: Problem, values: Any) -> Iterator[Box]:
    box = problem.selection.box
    slices = []
    for part, lengths in zip(box, values.chunks[-len(box) :], strict=True):
        cuts = itertools.accumulate(lengths, initial=part.start)
        slices.append([slice(start, stop) for start, stop in itertools.pairwise(cuts)])
    return itertools.product(*slices)


def _masks_in(problem: Problem, box: Box) -> list[Any]:
    return [within(mask, box) for mask in problem.selection.masks]


def _chunk_as_block(chunk: Any, ndim: int, masks: Any) -> Block:
    plumes = Plumes(chunk, components=chunk.shape[1] if chunk.ndim > ndim + 1 else None)
    box = whole(plumes.grid.shape)
    rows = np.arange(len(chunk), dtype=np.int64)
    return read_block(plumes, rows, box, Selection(box, tuple(masks)))


def _search_chunk(
    solver: Solver, goal: tuple[float, ...], leader: str, chunk: Any, box: Box, masks: list[Any]
) -> tuple[BlockBest | None, Any, Any]:
    extremes = Extremes(solver.sensors)
    found = None
    if chunk.size:
        block = replace(_chunk_as_block(chunk, len(box), masks), box=box)
        found = solver.search(block, Goal(*goal), leader, extremes)
    return found, extremes.least, extremes.greatest


def _solve_chunk(solver: Solver, chunk: Any, *masks: Any) -> Any:
    """The rates, the misfit and the status in one array, of shape (component + 2, *chunk)."""
    ndim = chunk.ndim - solver.leading_axes
    if not chunk.size:
        return np.empty((solver.components + 2, *chunk.shape[-ndim:]))
    block = _chunk_as_block(chunk, ndim, masks)
    maps = solver.solve(block, Extremes(solver.sensors))
    return np.vstack(maps).reshape(-1, *box_shape(block.box))

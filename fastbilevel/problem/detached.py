"""A problem without its plumes, for a result that is pickled."""

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.inputs.cell_geometry import CellSizes
from fastbilevel.inputs.grid import Grid
from fastbilevel.inputs.lazy import Box, LazyArray
from fastbilevel.inputs.plumes import with_values
from fastbilevel.problem.pose import Problem


def detached(problem: Problem, keep_centres: bool) -> Problem:
    """Drop the plumes' values, the masks and the mesh; the centres' names and units always stay."""
    grid = problem.plumes.grid
    corner = (slice(0, 1),) * len(grid.shape)
    coordinates = {
        name: c if keep_centres else replace(c, values=c.values[corner].copy(), bounds=None)
        for name, c in grid.coordinates.items()
    }
    plumes = with_values(problem.plumes, _LeftBehind(problem.plumes.values))
    plumes.grid = Grid(grid.shape, grid.dims, coordinates)
    totals = problem.totals and replace(problem.totals, sizes=CellSizes((), known=False))
    selection = replace(problem.selection, masks=())
    return replace(problem, plumes=plumes, selection=selection, totals=totals)


def require_plumes(problem: Problem) -> None:
    if isinstance(problem.plumes.values, _LeftBehind):
        _refuse_without_plumes()


def _refuse_without_plumes() -> NoReturn:
    raise InputError(
        "this result was pickled, which leaves its plumes behind: draw its maps before you pickle "
        "it, or call reconstruct again"
    )


class _LeftBehind(LazyArray):
    """The shape and type of values that were not pickled. Pickles hold this name."""

    def __init__(self, values: Any) -> None:
        self.shape = tuple(values.shape)
        self.dtype = np.dtype(values.dtype)

    def read(self, box: Box) -> NoReturn:
        _refuse_without_plumes()

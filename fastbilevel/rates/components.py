"""The follower on a grid whose plumes have components."""

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.problem.blocks import Block
from fastbilevel.problem.pose import Problem
from fastbilevel.rates.start_plan import grid_plan, search

MOST_COMPONENTS = 8


def check_components(plumes: Plumes) -> None:
    if plumes.components is not None and len(plumes.components) > MOST_COMPONENTS:
        raise InputError(
            f"the plumes have {len(plumes.components)} components, and a grid is solved for at "
            f"most {MOST_COMPONENTS}: sum some of them, or use solve_rates on chosen cells"
        )


def solve_components(
    problem: Problem, block: Block, parallel: bool
) -> tuple[Floats, Floats, NDArray[np.uint8]]:
    """The rates, of shape (component, cell) and in kernel units, the misfit and the status."""
    return search(
        block.values,
        block.rows,
        range(block.start, block.stop),
        block.allowed,
        problem.observed,
        problem.thresholds,
        problem.weight,
        grid_plan(block.rows.shape[1], problem.weight),
        parallel,
    )

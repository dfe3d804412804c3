"""Checks on plume values. Kernels note the extremes as they pass, so these cost no extra read."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.boxes import whole
from fastbilevel.problem.blocks import Block, blocks
from fastbilevel.problem.pose import Problem
from fastbilevel.problem.selection import Selection
from fastbilevel_kernels.status import FILL_VALUE, LARGEST_PLUME

_UNDERSHOOT = 1e-3


class Extremes:
    """The least and greatest value so far of each plume, and of 0."""

    def __init__(self, sensors: Sequence[str]) -> None:
        self.sensors = sensors
        self.least = np.zeros(len(sensors))
        self.greatest = np.zeros(len(sensors))
        # Whether these cover the whole grid, whatever is selected.
        self.complete = False

    def add(self, least: NDArray[Any], greatest: NDArray[Any]) -> None:
        """Take in one value per sensor; an infinite one is an error."""
        np.minimum(self.least, least, out=self.least)
        np.maximum(self.greatest, greatest, out=self.greatest)
        if max(-min(self.least.tolist()), *self.greatest.tolist()) > LARGEST_PLUME:
            size = np.maximum(-self.least, self.greatest)
            names = join_names(
                self.sensors[k] for k in np.flatnonzero(size > LARGEST_PLUME).tolist()
            )
            what = "an infinite value" if size.max() == np.inf else f"a value over {LARGEST_PLUME}"
            raise InputError(f"the plume of sensor {names} holds {what}")

    def add_block(self, block: Block) -> None:
        """Take in a block whose kernel does not note the extremes."""
        least, greatest = np.zeros((2, len(self.sensors)))
        for sensor, rows in enumerate(block.rows.reshape(len(self.sensors), -1)):
            for row in rows:
                values = block.values[row, block.start : block.stop]
                least[sensor] = np.fmin.reduce(values, initial=least[sensor])
                top = np.fmax.reduce(values, initial=0.0)
                if top == FILL_VALUE:
                    top = np.fmax.reduce(values, initial=0.0, where=values != FILL_VALUE)
                greatest[sensor] = max(greatest[sensor], top)
        self.add(least, greatest)

    def undershoots(self) -> list[int]:
        """The sensors whose plumes fall far below 0."""
        ends = enumerate(zip(self.least.tolist(), self.greatest.tolist(), strict=True))
        return [k for k, (least, greatest) in ends if least < -_UNDERSHOOT * greatest]

    def warn_of_undershoot(self) -> None:
        """Warn once, for all plumes that fall far below 0."""
        if names := join_names(self.sensors[k] for k in self.undershoots()):
            warn(
                f"the plume of sensor {names} falls below 0 by more than {_UNDERSHOOT:g} of its "
                "peak; negative values count as 0, so check that its solver converged"
            )


def warn_of_undershoot(problem: Problem, extremes: Extremes) -> None:
    """Warn after a pass over the selected cells, which need not have held the plumes' peaks."""
    if not extremes.undershoots():
        return
    everything = whole(problem.plumes.grid.shape)
    if not extremes.complete and problem.selection.box != everything:
        for block in blocks(replace(problem, selection=Selection(everything)), "checking"):
            extremes.add_block(block)
    extremes.warn_of_undershoot()

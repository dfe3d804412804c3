"""The extremes of WIDTH runs of WIDTH numbers, one in each lane.

Folding the runs into each other takes a quarter of the instructions of folding each by itself.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from fastbilevel_kernels.runtime.lane_types import WIDTH, LanesType, address, primitive
from fastbilevel_kernels.runtime.lanes import Lanes


def _lower(comparison: str, start: float) -> Any:
    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        def pick(x: Any, y: Any) -> Any:  # y if either is NaN
            return builder.select(builder.fcmp_ordered(comparison, x, y), x, y)

        def shuffled(x: Any, y: Any, lanes: list[int]) -> Any:
            order = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), lanes)
            return builder.shuffle_vector(x, y, order)

        def folded(run: int, bit: int) -> Any:
            """The runs from `run` on in steps of `bit`, each folded into `bit` lanes."""
            if bit == WIDTH:
                at = builder.add(args[1], args[1].type(run * WIDTH))
                return builder.load(address(context, builder, sig.args[0], args[0], at), align=1)
            x = folded(run, 2 * bit)
            y = folded(run + bit, 2 * bit)
            first = shuffled(x, y, [WIDTH + k - bit if k & bit else k for k in range(WIDTH)])
            second = shuffled(x, y, [WIDTH + k if k & bit else k + bit for k in range(WIDTH)])
            if 2 * bit == WIDTH:
                second = pick(second, ir.Constant(x.type, [start] * WIDTH))
            return pick(first, second)

        return folded(0, 1)

    return lower


def _typer(array: Any, at: Any) -> Any:
    return LanesType(array.dtype)(array, types.int64)


def _runs(array: Any, at: int) -> Any:
    return array.reshape(-1)[at : at + WIDTH * WIDTH].reshape(WIDTH, WIDTH)


@primitive(_typer, _lower("<", math.inf))
def least_of_runs(array: Any, at: int) -> Lanes:
    """Of the runs from element `at` of a contiguous array on. A run of NaN gives inf."""
    return np.fmin.reduce(_runs(array, at), axis=1, initial=math.inf)


@primitive(_typer, _lower(">", -math.inf))
def greatest_of_runs(array: Any, at: int) -> Lanes:
    """As `least_of_runs`. A run of NaN gives -inf."""
    return np.fmax.reduce(_runs(array, at), axis=1, initial=-math.inf)

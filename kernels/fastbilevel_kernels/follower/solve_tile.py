"""The follower on a tile of cells: cleaning, the closed forms, and the range left to search.

This is the lower level of Brännström and Persson (arXiv:1607.04804). The closed form for the
strong sensors is their Proposition; docs/internals.md proves the limits on the rate.
"""

import functools
import math
from typing import Any

import numba

from fastbilevel_kernels.follower.branch_bound import least_between
from fastbilevel_kernels.follower.misfit_lanes import Cells
from fastbilevel_kernels.follower.newton import convex_bracket, newton_minimum
from fastbilevel_kernels.follower.sensor_table import MODEL_TYPE, SensorTable
from fastbilevel_kernels.follower.tile import TILE_TYPE, Tile
from fastbilevel_kernels.jit import lane_inline, lane_kernel
from fastbilevel_kernels.runtime.calls import address_of
from fastbilevel_kernels.runtime.lanes import (
    Lanes,
    Mask,
    bits,
    get,
    greater,
    lesser,
    multiply_add,
    put,
    root,
    splat,
    where,
)
from fastbilevel_kernels.status import (
    CONSTANT,
    LARGEST_PLUME,
    LINEAR,
    OVERFLOW,
    SOLID,
    SOLVED,
    UNEXPLAINED,
    UNSEEN,
)

# Cells with a plume value below _TINY_PLUME are scaled by _UPSCALE, so that d / a stays finite.
_TINY_PLUME = 1e-200
_UPSCALE = 2.0**332
_LEAST_RATE = 1e-300


@functools.cache
def solver_address() -> Any:
    """Where `call_at` finds `solve_tile`."""
    return address_of(solve_tile, (MODEL_TYPE, TILE_TYPE, numba.int64))


@lane_kernel
def solve_tile(model: SensorTable, tile: Tile, vectors: int) -> None:
    """Fill the results of the first `vectors`. A misfit above its cutoff need not be the least."""
    for vector in range(vectors):
        plumes = tile.plumes[vector]
        fluid, greatest, upscale = _clip_negatives(plumes)
        if model.weight == CONSTANT:
            rate, misfit = _least_squares(model, plumes, upscale, greatest * upscale)
        else:
            cutoff = get(tile.cutoff, vector)
            rate, misfit = _weighted_minimum(model, plumes, upscale, fluid, cutoff, tile)
        rate = rate * upscale * model.rate_scale
        status = where(greatest > 0.0, where(rate < math.inf, SOLVED, OVERFLOW), UNSEEN)
        explained = misfit < math.inf
        misfit = where(misfit < model.perfect, 0.0, misfit)
        put(tile.rate, vector, where(fluid, where(explained, rate, 0.0), math.nan))
        put(tile.misfit, vector, where(fluid, where(explained, misfit, math.inf), math.nan))
        put(tile.status, vector, where(fluid, where(explained, status, UNEXPLAINED), SOLID))


@lane_inline
def _clip_negatives(plumes: Any) -> tuple[Mask, Lanes, Lanes]:
    """In `plumes` (sensor, lane). Returns the fluid cells, their greatest values and upscales."""
    least = splat(math.inf)
    greatest = splat(0.0)
    total = greatest  # it keeps a NaN, and joining masks is slow without AVX-512
    for i in range(len(plumes)):
        a = get(plumes, i)
        total += a
        a = greater(a, 0.0)
        least = where(a > 0.0, lesser(a, least), least)
        greatest = greater(a, greatest)
        put(plumes, i, a)
    fluid = (total > -math.inf) & (greatest <= LARGEST_PLUME)
    return fluid, greatest, where(least < _TINY_PLUME, _UPSCALE, 1.0)


@lane_inline
def _least_squares(
    model: SensorTable, plumes: Any, upscale: Lanes, greatest: Lanes
) -> tuple[Lanes, Lanes]:
    """The rate and the misfit for the constant weight. `greatest` includes the upscale."""
    scale = where(greatest > 0.0, 1.0 / greatest, 0.0)
    cross = square = misfit = splat(0.0)
    for i in range(len(plumes)):
        a = get(plumes, i) * upscale * scale
        cross = multiply_add(a, model.sensors[i].b, cross)
        square = multiply_add(a, a, square)
        put(plumes, i, a)
    rate = where(square > 0.0, cross / square, 0.0)
    for i in range(len(plumes)):
        residual = model.sensors[i].b - rate * get(plumes, i)
        misfit = multiply_add(residual, residual, misfit)
    return rate * scale, misfit


@lane_inline
def _weighted_minimum(
    model: SensorTable, plumes: Any, upscale: Lanes, fluid: Mask, cutoff: Lanes, tile: Tile
) -> tuple[Lanes, Lanes]:
    """The rate and the misfit for the other weights."""
    centre, strength, fixed, furthest = _strong_parabola(model, plumes, upscale)
    if model.strong == model.first:
        return centre, fixed
    for i in range(model.strong):
        t_per_rate = get(plumes, i) * upscale * model.sensors[i].per_threshold
        put(plumes, i, t_per_rate)
        put(tile.rate_per_t, i, 1.0 / t_per_rate)
    cells = Cells(centre, strength, plumes, tile.rate_per_t)
    low, high = _rate_range(model, cells, furthest)
    # Where only sensors that read 0 see the cell, any release makes the fit worse.
    rate = splat(0.0)
    misfit = splat(model.weak_total)
    live = fluid & (high > 0.0)
    searched = live & (fixed <= cutoff)
    if bits(searched):
        low = where(searched, greater(low, _LEAST_RATE), 1.0)
        high = where(searched, greater(high, low), 1.0)
        hard = searched
        if model.strong < len(plumes) or model.sensors[model.strong - 1].least_bend > 0.0:
            bracket, convex = convex_bracket(model, cells, low, high)
            easy = searched & convex
            hard = searched & ~convex
            if bits(easy):
                found, least = newton_minimum(model, cells, bracket, easy)
                rate = where(easy, found, rate)
                misfit = where(easy, least, misfit)
        if bits(hard):
            found, least = least_between(model, cells, low, high, hard, cutoff - fixed, tile.stack)
            rate = where(hard, found, rate)
            misfit = where(hard, least, misfit)
    return rate, misfit + fixed


@lane_inline
def _strong_parabola(
    model: SensorTable, plumes: Any, upscale: Lanes
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The strong terms as strength (centre / q - 1)^2 + fixed, which is the paper's Proposition.

    Also returns the greatest d / a among them. Their d / a are taken relative to it, since they
    span too many decades to square.
    """
    fixed = splat(float(model.first))
    if model.strong == len(plumes):
        return splat(0.0), splat(0.0), fixed, splat(0.0)
    least = splat(math.inf)
    for i in range(model.strong, len(plumes)):
        sensor = model.sensors[i]
        per_rate = get(plumes, i) * upscale * sensor.per_reading
        sees = per_rate > 0.0
        least = where(sees, lesser(per_rate, least), least)
        fixed += where(sees, 0.0, math.inf if model.weight == LINEAR else sensor.b * sensor.b)
        put(plumes, i, per_rate)
    total = squares = splat(0.0)
    for i in range(model.strong, len(plumes)):
        share = least / get(plumes, i)  # inf where the sensor does not see the cell
        put(plumes, i, share)
        share = where(share < math.inf, share, 0.0)
        total += share
        squares = multiply_add(share, share, squares)
    furthest = 1.0 / least
    scale = where(total > 0.0, total / squares, 1.0)
    for i in range(model.strong, len(plumes)):
        gap = multiply_add(get(plumes, i), scale, -1.0)
        gap = where(gap < math.inf, gap, 0.0)
        fixed = multiply_add(gap, gap, fixed)
    return furthest / scale, total * scale, fixed, furthest


@lane_inline
def _rate_range(model: SensorTable, cells: Cells, furthest: Lanes) -> tuple[Lanes, Lanes]:
    """Rates between which the global minimum lies."""
    low = reach = splat(0.0)
    if model.strong < len(model.sensors):
        sensor = model.sensors[model.strong]  # these two ratios are the same for all strong ones
        low = furthest * (sensor.least_t / sensor.b)
        reach = furthest * (sensor.reach_t / sensor.b)
    steepest = splat(0.0)
    for i in range(model.strong):
        sensor = model.sensors[i]
        sees = get(cells.t_per_rate, i) > 0.0
        rate_per_t = where(sees, get(cells.rate_per_t, i), 0.0)
        low = greater(sensor.least_t * rate_per_t, low)
        reach = greater(sensor.reach_t * rate_per_t, reach)
        furthest = greater(sensor.b * rate_per_t, furthest)
        steepest = greater(get(cells.t_per_rate, i), steepest)
    high = where(reach > 0.0, lesser(reach, furthest), furthest)
    if bits(~(low > 0.0) & (high > 0.0)):
        low = where(low > 0.0, low, _end_of_first_fall(model, cells, steepest))
    if model.strong == len(model.sensors):
        return low, high
    # Leaving the centre costs the strong sensors more than the weak ones can gain.
    spread = root(1.0 / cells.strength)
    left = math.sqrt(model.strong) * spread
    right = math.sqrt(model.weak_total) * spread
    low = greater(cells.centre / (1.0 + left), low)
    return low, where(right < 1.0, lesser(cells.centre / (1.0 - right), high), high)


@lane_inline
def _end_of_first_fall(model: SensorTable, cells: Cells, steepest: Lanes) -> Lanes:
    """While all t <= 1, sigma^2 < 1.5, so f falls up to 2/3 of the least-squares rate."""
    scale = 1.0 / steepest
    cross = splat(0.0)
    square = splat(0.0)
    for i in range(model.strong):
        share = get(cells.t_per_rate, i) * scale
        cross = multiply_add(share, model.sensors[i].b, cross)
        square = multiply_add(share, share, square)
    return scale * lesser(cross / (1.5 * square), 1.0)

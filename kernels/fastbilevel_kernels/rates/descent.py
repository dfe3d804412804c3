"""Descent to a local minimum over rates of 0 or more, by a damped active-set Newton method.

Far from a minimum a sensor's curvature is raised towards that of the parabola which has the
term's slope and its minimum at the reading. That keeps the model convex and its steps long.
"""

from typing import NamedTuple

from fastbilevel_kernels.jit import lane_helper, lane_inline
from fastbilevel_kernels.rates.misfit import evaluate
from fastbilevel_kernels.rates.workspace import Workspace, copy_where
from fastbilevel_kernels.runtime.lanes import (
    Lanes,
    Mask,
    bits,
    get,
    greater,
    lesser,
    magnitude,
    multiply_add,
    put,
    root,
    splat,
    where,
)

# The least pivot, as a share of the diagonal: what rounding leaves of a singular matrix is less.
_LEAST_PIVOT = 1e-13
_SHORTEN = 0.3
_SHORTEST = 1e-6
# A step this long, in sigmas, is not the last one, however flat the misfit is.
_LONG_STEP = 0.1
# What rounding can add to a misfit: a share of it, and one of `term_size` at a perfect fit.
ROUNDING = 1e-14
NEGLIGIBLE = 1e-26


class DescentLimits(NamedTuple):
    """A lane stops after `iterations`, or after a step that promised less than `tolerance` times
    its value. `damping` is that of the first step. Rates leave 0 only if `release`.
    """

    iterations: int
    tolerance: float
    damping: float
    release: bool


@lane_helper
def build_quadratic(work: Workspace, damping: Lanes, penalty: Lanes, release: bool) -> None:
    """Half the gradient, negated, and half the Hessian, at the rates last evaluated."""
    m = len(work.readings)
    for i in range(m):
        inverse = get(work.inverse, i)
        residual_slope = get(work.residual_slope, i)
        curvature = get(work.curvature, i)
        curvature = multiply_add(damping, greater(residual_slope - curvature, 0.0), curvature)
        put(work.curvature, i, curvature * inverse * inverse)
        put(work.first, i, residual_slope * inverse * get(work.residual, i))
        put(work.second, i, residual_slope * inverse * inverse)
    for j in range(len(work.rates)):
        reach = minus_gradient = diagonal = splat(0.0)
        for i in range(m):
            if j >= work.extent[i]:
                continue
            entry = get(work.plumes, j * m + i)
            reach = multiply_add(entry, get(work.inverse, i), reach)
            minus_gradient = multiply_add(entry, get(work.first, i), minus_gradient)
            diagonal = multiply_add(entry * get(work.second, i), entry, diagonal)
        # A rate that only adds to terms that have levelled off goes to 0.
        rate = get(work.rates, j)
        matters = diagonal > 0.0
        minus_gradient = where(matters, minus_gradient - 0.5 * penalty, 0.0)
        free = (rate > 0.0) | (minus_gradient > 0.0) if release else rate > 0.0
        put(work.reach, j, reach)
        put(work.minus_gradient, j, minus_gradient)
        put(work.diagonal, j, diagonal)
        put(work.free, j, where(matters & free, 1.0, 0.0))
        put(work.target, j, where(matters, rate, 0.0))
    _sum_hessian(work)


@lane_inline
def _sum_hessian(work: Workspace) -> None:
    """In blocks of two by two, since loads are what takes the time."""
    plumes = work.plumes
    curvature = work.curvature
    hessian = work.hessian
    m = len(curvature)
    n = len(work.rates)
    for j0 in range(0, n, 2):
        for k0 in range(0, j0 + 1, 2):
            j1 = min(j0 + 1, n - 1)
            k1 = min(k0 + 1, n - 1)
            h00 = h01 = h10 = h11 = splat(0.0)
            for i in range(m):
                if j0 >= work.extent[i]:
                    continue
                left0 = get(plumes, j0 * m + i) * get(curvature, i)
                left1 = get(plumes, j1 * m + i) * get(curvature, i)
                right0 = get(plumes, k0 * m + i)
                right1 = get(plumes, k1 * m + i)
                h00 = multiply_add(left0, right0, h00)
                h01 = multiply_add(left0, right1, h01)
                h10 = multiply_add(left1, right0, h10)
                h11 = multiply_add(left1, right1, h11)
            put(hessian, j0 * n + k0, h00)
            put(hessian, j0 * n + k1, h01)
            put(hessian, j1 * n + k0, h10)
            put(hessian, j1 * n + k1, h11)


@lane_helper
def _solve_free(work: Workspace) -> Mask:
    """Newton's step in the free rates, by Cholesky; returns where a negative pivot was flipped."""
    n = len(work.rates)
    flipped = splat(0.0) > 0.0
    for j in range(n):
        pivot = get(work.hessian, j * n + j)
        right = get(work.minus_gradient, j)
        for k in range(j):
            entry = get(work.hessian, j * n + k)
            for p in range(k):
                entry -= get(work.factor, j * n + p) * get(work.factor, k * n + p)
            entry *= get(work.factor, k * n + k)
            put(work.factor, j * n + k, entry)
            pivot -= entry * entry
            right -= entry * get(work.step, k)
        free = get(work.free, j) > 0.0
        least = _LEAST_PIVOT * get(work.diagonal, j)
        flipped |= free & (pivot + least < 0.0)
        # The diagonal holds inverses, so a 0 there takes a rate out of the system.
        inverse = where(free, 1.0 / root(greater(magnitude(pivot), least)), 0.0)
        put(work.factor, j * n + j, inverse)
        put(work.step, j, right * inverse)
    for j in range(n - 1, -1, -1):
        right = get(work.step, j)
        for k in range(j + 1, n):
            right -= get(work.factor, k * n + j) * get(work.step, k)
        put(work.step, j, right * get(work.factor, j * n + j))
    return flipped


@lane_helper
def minimise_quadratic(work: Workspace, moving: Mask) -> tuple[Lanes, Mask]:
    """Move `target` down the model, fixing each rate that reaches 0 on the way.

    Returns about what that gains, and where the model is not convex.
    """
    n = len(work.rates)
    gain = splat(0.0)
    remaining = splat(1.0)
    concave = gain > 0.0
    while bits(moving):
        concave |= _solve_free(work) & moving
        length = remaining
        for j in range(n):
            room = get(work.target, j) / (0.0 - get(work.step, j))
            length = where(get(work.step, j) < 0.0, lesser(room, length), length)
        blocked = splat(0.0) > 0.0
        for j in range(n):
            old = get(work.target, j)
            step = get(work.step, j)
            new = multiply_add(length, step, old)
            reaches_zero = moving & (step < 0.0) & (new <= ROUNDING * old)
            put(work.target, j, where(reaches_zero, 0.0, where(moving, new, old)))
            put(work.free, j, where(reaches_zero, 0.0, get(work.free, j)))
            gain += where(moving, length * step * get(work.minus_gradient, j), 0.0)
            blocked |= reaches_zero
        remaining -= length
        moving = blocked & (remaining > 0.0)
    return gain, concave


@lane_helper
def _restore_zeroed_rates(work: Workspace, rejected: Mask) -> Mask:
    """Mend trials that failed by zeroing a rate on which a far overshot sensor depended.

    The model cannot see a reading many decades below its prediction, and shortening the step
    would take dozens of iterations to get there. Returns the lanes that changed.
    """
    m = len(work.readings)
    mended = splat(0.0) > 0.0
    for j in range(len(work.rates)):
        rate = get(work.rates, j)
        trial = get(work.trial, j)
        zeroed = rejected & (trial == 0.0) & (rate > 0.0)
        if bits(zeroed):
            needed = splat(0.0)
            for i in range(m):
                g = get(work.residual, i)
                fill = g / (get(work.inverse, i) * get(work.plumes, j * m + i))
                needed = where((g > 0.5) & (fill < rate), greater(fill, needed), needed)
            far = zeroed & (needed > 0.0) & (needed < _SHORTEN * rate)
            put(work.trial, j, where(far, needed, trial))
            mended |= far
    return mended


@lane_helper
def descend(work: Workspace, active: Mask, penalty: Lanes, limits: DescentLimits) -> Lanes:
    """Lower misfit + penalty * total from `work.rates` in the active lanes, and return the misfit.

    Lanes share nothing but the loop, so a neighbour cannot change a result.
    """
    n = len(work.rates)
    everywhere = splat(0.0) == 0.0
    copy_where(everywhere, work.rates, work.trial)
    misfit = value = splat(float("inf"))
    damping = splat(limits.damping)
    length = splat(1.0)
    last = ~everywhere
    for iteration in range(limits.iterations + 1):
        trial_misfit = trial_value = evaluate(work, work.trial)
        for j in range(n):
            trial_value = multiply_add(penalty, get(work.trial, j), trial_value)
        accepted = active & (trial_value <= value * (1.0 + ROUNDING))
        copy_where(accepted, work.trial, work.rates)
        misfit = where(accepted, trial_misfit, misfit)
        value = where(accepted, trial_value, value)
        length = where(accepted, 1.0, length * _SHORTEN)
        active &= ~last & (length > _SHORTEST)
        if iteration == limits.iterations or not bits(active):
            break

        retry = _restore_zeroed_rates(work, active & ~accepted)
        build_quadratic(work, damping, penalty, limits.release)
        gain, concave = minimise_quadratic(work, accepted & active)
        longest = splat(0.0)
        for j in range(n):
            rate = get(work.rates, j)
            trial = get(work.trial, j)
            newton = get(work.target, j)
            shorter = where(retry, trial, multiply_add(trial - rate, _SHORTEN, rate))
            put(work.trial, j, where(accepted, newton, shorter))
            longest = greater(magnitude(newton - rate) * get(work.reach, j), longest)
        small = gain < value * limits.tolerance + NEGLIGIBLE * work.term_size
        last = accepted & small & (longest < _LONG_STEP)
        wanted = where(concave, greater(4.0 * damping, 0.25), longest)
        damping = where(accepted, lesser(wanted, 1.0), damping)
    return misfit

"""Where the source may be, and at what rate."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats, Indices
from fastbilevel.inputs.cell_geometry import CellGeometry, values_at
from fastbilevel.inputs.grid import mesh_axis
from fastbilevel.inputs.readings import ReadingsLike, as_readings
from fastbilevel.io.plumes.coerce import PlumesLike
from fastbilevel.problem.error_model import ErrorModel, checked_level, checked_noise
from fastbilevel.problem.pose import Problem, ThresholdLike, pose
from fastbilevel.problem.search_limits import Edge, edge_notes, edges_at
from fastbilevel.problem.selection import Bounds, Ground, MaskLike
from fastbilevel.uncertainty.posterior import (
    LogBounds,
    even_draws,
    mixture_quantiles,
    smallest_region,
    tail_shares,
)
from fastbilevel.uncertainty.region_result import Candidate, PlausibleRegion
from fastbilevel.uncertainty.separate_places import place_numbers
from fastbilevel.uncertainty.stated_noise import StatedNoise, checked_against_the_fit

_NARROWEST_BOUNDS = 1.000999
# Places count as separate only if they stay so in the region that misses this much less often.
_OUTER_MISSES = 0.1
# The cells that are left out hold at most this share of what the region misses.
_LEFT_OUT = 1e-3
# Beyond the most probable place, those with less probability are not listed.
_LEAST_CANDIDATE = 0.01
_DRAWN_CELLS = 8192  # they stand for all in a total, where each cell has bounds of its own


def plausible_region(
    plumes: PlumesLike,
    readings: ReadingsLike,
    *,
    level: float = 0.9,
    noise: float = 0.3,
    common_noise: float = 0.0,
    rate_bounds: tuple[float | None, float | None] | None = None,
    threshold: ThresholdLike | None = None,
    mask: MaskLike | None = None,
    ground: Ground = False,
    bounds: Bounds | None = None,
    source_diameter: float | None = None,
) -> PlausibleRegion:
    """Find the smallest region that holds the source with the probability `level`.

    Before the readings, one steady source is equally likely in each unit of volume (of area with
    ``ground=True``), and each decade of the rate about as likely as the next. Each reading is
    the model's times an independent error; one below its threshold says only that.
    Where the best fit shows larger or correlated errors, the region widens and a note says so.
    A stray reading, over five standard deviations from what the others agree on, is left out.

    The region trusts the plumes. On real releases it holds the source far less often than
    `level`; `find_sources` allows for wrong plumes.

    Parameters
    ----------
    plumes, readings
        As for `reconstruct`. Plumes with components are refused.
    level : float
        The probability that the region holds the source, and that the interval holds its rate.
    noise : float
        The relative error of readings and model together: the standard deviation of the natural
        log of their ratio. 0.3 is about 30%, and 0.7 a factor of 2.
    common_noise : float
        The same for a factor that all sensors share, such as a wrong wind speed or calibration.
        No fit reveals it and more sensors do not shrink it. It widens the rate's interval alone.
    rate_bounds : (float or None, float or None), optional
        The least and greatest rate that are possible, in the result's units. With few detections
        a greatest rate shrinks the region severalfold.
    threshold : float, or one per sensor, optional
        The detection limit, in the readings' units. By default as for `reconstruct`, but if no
        limit is stated at all, a reading of 0 says only that it lies below the least other one.
    mask, ground, bounds, source_diameter
        As for `reconstruct`.

    Returns
    -------
    PlausibleRegion
        With `mask`, `probability`, `rate_interval`, `extent`, `candidates` and `notes`.

    Notes
    -----
    It is the misfit and the posterior of `find_sources`, with errors of the stated size. With
    r_i = asinh(d_i / c_i) - asinh(q a_i / c_i) for readings d_i, a cell's plumes a_i and a third
    of the threshold c_i, the probability of a cell of the size V is in proportion to::

        V * integral over log q of q**-0.05 * prod_i (1 + r_i**2 / (11 noise**2))**-7

    which is Student's t with 13 degrees of freedom. The integral is taken by Laplace's method.

    Examples
    --------
    >>> plumes, readings = fb.demo_data()[:2]
    >>> region = fb.plausible_region(plumes, readings, noise=0.3, ground=True)
    >>> region.rate_interval[0] < region.rate < region.rate_interval[1]
    True
    """
    level = checked_level(level)
    noise = checked_noise(noise)
    common_noise = checked_noise(common_noise, "common_noise", least=0.0)
    readings = as_readings(readings)
    problem = pose(
        plumes,
        readings,
        threshold=threshold,
        mask=mask,
        ground=ground,
        bounds=bounds,
        source_diameter=source_diameter,
    )
    if problem.plumes.components is not None:
        raise InputError(
            "plausible_region takes plumes without components: add them up in fixed proportions"
        )
    problem.require_detection()
    if threshold is None and (readings.thresholds is None or np.isnan(readings.thresholds).all()):
        problem = _with_cautious_zeros(problem)
    if not (problem.observed >= problem.thresholds).any():
        raise InputError(
            "no reading reaches its threshold, so nothing tells where the source is: "
            "lower the threshold if the readings are real"
        )
    geometry = CellGeometry(problem.plumes.grid)
    sizes = geometry.sizes(bool(ground))
    log_bounds = _log_rate_bounds(rate_bounds, problem.rate_scale)
    errors = ErrorModel(noise, common_noise)
    stated = StatedNoise(problem, sizes, errors, log_bounds, _LEFT_OUT * (1 - level))
    weighed, notes = checked_against_the_fit(stated)
    effective_noise = weighed.effective_noise
    best_log_rate = weighed.best_fit.shift
    miss = max(log_bounds[0] - best_log_rate, best_log_rate - log_bounds[1])
    if miss > 3 * math.hypot(effective_noise, common_noise):
        notes.append("the readings call for a rate outside rate_bounds: check them and their units")
    if not sizes.known:
        notes.append("the cells count as equal in size: give volumes to Plumes if they are not")

    posterior = weighed.posterior
    in_region = smallest_region(posterior.scores, posterior.masses, level)
    inside = weighed.indices(in_region)
    rate, interval = _rates(weighed, level)
    return PlausibleRegion(
        level=level,
        noise=noise,
        common_noise=common_noise,
        effective_noise=effective_noise,
        threshold=problem.threshold,
        cell_count=len(inside[0]),
        extent=geometry.extent(inside),
        rate=rate,
        rate_interval=interval,
        rate_units=problem.rate_units,
        candidates=_candidates(weighed, in_region, level),
        notes=(*notes, *problem.notes, *edge_notes("the region reaches", _edges(problem, inside))),
        **_total(weighed, level),
        _problem=problem,
        _inside=inside,
        _cells=weighed.indices(slice(None)),
        _probabilities=posterior.masses,
    )


def _total(weighed: StatedNoise, level: float) -> dict[str, Any]:
    """For a rate per area or volume, the median and the interval of the whole release."""
    problem = weighed.problem
    if problem.totals is None or not problem.totals.sizes.known:
        return {}
    posterior = weighed.posterior
    drawn, weights = even_draws(posterior.masses, _DRAWN_CELLS)
    shifts = np.log(problem.total_factor(weighed.indices(drawn)))
    means = posterior.log_rates[drawn] + shifts
    spreads = np.hypot(posterior.spreads[drawn], weighed.errors.common_noise)
    low, high = weighed.log_rate_bounds
    bounds = (low + shifts, high + shifts)
    totals = mixture_quantiles(weights, means, spreads, bounds, _shares(level))
    rate, interval = _median_and_interval(problem, totals)
    return {"total_rate": rate, "total_interval": interval, "total_units": problem.total_units}


def _with_cautious_zeros(problem: Problem) -> Problem:
    """A limit that is guessed too low would rule out cells that the zeros do not."""
    observed = problem.observed
    limits = problem.thresholds
    cautious = np.maximum(limits, observed[observed > 0].min())
    return replace(problem, thresholds=np.where(observed > 0, limits, cautious))


def _log_rate_bounds(rate_bounds: Any, rate_scale: float) -> LogBounds:
    """The logs of the bounds, in the kernels' units."""
    try:
        least, greatest = (None, None) if rate_bounds is None else rate_bounds
        least = float(least or 0)
        greatest = math.inf if greatest is None else float(greatest)
    except (TypeError, ValueError):
        least = greatest = math.nan
    if not 0 <= least * _NARROWEST_BOUNDS < greatest:
        raise InputError(
            "rate_bounds must be (least, greatest), 0 or more and at least 0.1% apart, with None "
            f"for an open end, not {rate_bounds!r}"
        )
    return math.log(least / rate_scale) if least else -math.inf, math.log(greatest / rate_scale)


def _rates(
    weighed: StatedNoise, level: float, members: NDArray[np.intp] | None = None
) -> tuple[float, tuple[float, float]]:
    """The median rate and its interval, if the source is in one of the posterior's `members`."""
    rates = weighed.posterior.rate_quantiles(
        _shares(level), weighed.errors.common_noise, weighed.log_rate_bounds, members
    )
    return _median_and_interval(weighed.problem, rates)


def _shares(level: float) -> Floats:
    return np.append(0.5, tail_shares(level))


def _median_and_interval(problem: Problem, quantiles: Floats) -> tuple[float, tuple[float, float]]:
    """In the user's units."""
    with np.errstate(over="ignore"):
        median, low, high = (quantiles * problem.rate_scale).tolist()
    return median, (low, high)


def _candidates(
    weighed: StatedNoise, in_region: NDArray[np.bool_], level: float
) -> tuple[Candidate, ...]:
    """The separate places. `in_region` has a flag for each of the posterior's cells."""
    problem = weighed.problem
    grid = problem.plumes.grid
    posterior = weighed.posterior
    outer_level = 1 - _OUTER_MISSES * (1 - level)
    outer = np.flatnonzero(smallest_region(posterior.scores, posterior.masses, outer_level))
    places = place_numbers(grid, weighed.indices(outer), problem.selection.ground)
    shares = np.bincount(places, posterior.masses[outer])
    candidates: list[Candidate] = []
    for place in np.argsort(-shares, kind="stable"):
        if candidates and shares[place] < _LEAST_CANDIDATE:
            break
        members = outer[places == place]
        inside = members[in_region[members]]
        if len(inside):
            index = weighed.index(inside[posterior.scores[inside].argmin()])
            span = CellGeometry(grid).extent(weighed.indices(inside))
            rate, interval = _rates(weighed, level, members)
            share = float(shares[place])
            candidates.append(Candidate(index, grid.location(index), share, rate, interval, span))
    return tuple(candidates)


def _edges(problem: Problem, cells: Indices) -> list[Edge]:
    """The edges of the search that the region's outermost cells touch."""
    grid = problem.plumes.grid
    axis = mesh_axis(grid)
    orders = [along_axis for k, along_axis in enumerate(cells) if k != axis]
    if axis is not None:
        orders += [values_at(c.values, cells) for c in grid.coordinates.values() if c.role]
    outermost = sorted({int(k) for order in orders for k in (order.argmin(), order.argmax())})
    indices = [tuple(int(along_axis[k]) for along_axis in cells) for k in outermost]
    return list(dict.fromkeys(edge for index in indices for edge in edges_at(problem, index)))

"""Where the source may be, and at what rate."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.arguments import MaskLike, PlumesLike, ReadingsLike, ThresholdLike
from fastbilevel.inputs.cell_sizes import CellSizes, Indices, cell_sizes, extent, values_at
from fastbilevel.inputs.geometry import mesh_axis
from fastbilevel.inputs.readings import as_readings
from fastbilevel.problem.error_model import ErrorModel, LogFit, checked_level, checked_noise
from fastbilevel.problem.plume_checks import Extremes, warn_of_undershoot
from fastbilevel.problem.pose import Problem, pose
from fastbilevel.problem.search_limits import Edge, edges_at
from fastbilevel.problem.selection import Bounds, Ground
from fastbilevel.search.notes import edge_notes
from fastbilevel.uncertainty.inflation import error_inflation, fit_in_cell
from fastbilevel.uncertainty.places import place_numbers
from fastbilevel.uncertainty.posterior import CellPosterior, UnreachedError, posterior
from fastbilevel.uncertainty.quantiles import densest_cutoffs, mixture_quantiles
from fastbilevel.uncertainty.region_result import Candidate, PlausibleRegion
from fastbilevel.uncertainty.strays import STRAY, stray_readings

_NARROWEST_BOUNDS = 1.000999
# Places count as separate only if they stay so in the region that misses this much less often.
_DEEPER = 0.1
# Beyond the most probable place, those with less probability are not listed.
_LEAST_CANDIDATE = 0.01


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
    the model's times an independent log-normal error; one below its threshold says only that.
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
    With readings d_i, a cell's plumes a_i and its size V, the probability of the cell is in
    proportion to ``V * integral(q**-0.05 * exp(-sum(log(d_i / (q a_i))**2) / (2 noise**2)))``
    over log q. The integral has a closed form, with non-detects too.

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
    stated = problem
    errors = ErrorModel(noise, common_noise)
    grid = problem.plumes.grid
    sizes = cell_sizes(problem.plumes.grid, bool(ground))
    least, greatest = _log_rate_bounds(rate_bounds, problem.rate_scale)
    # The bounds hold for the true rate, but the sensors see it times the common factor.
    log_rate_bounds = least - 2 * common_noise, greatest + 2 * common_noise
    problem, found, fit, notes = _without_strays(problem, sizes, errors, log_rate_bounds)
    inflation, reasons = error_inflation(problem, fit, noise)
    notes += reasons
    if inflation > 1:
        found = posterior(problem, sizes, errors, log_rate_bounds, inflation)
    if max(log_rate_bounds[0] - fit.shift, fit.shift - log_rate_bounds[1]) > 3 * noise * inflation:
        notes.append("the readings call for a rate outside rate_bounds: check them and their units")
    if not sizes.known:
        notes.append("the cells count as equal in size: give volumes to Plumes if they are not")

    if common_noise:
        spreads = np.hypot(found.spreads, common_noise)
        found = replace(found, spreads=spreads, log_rate_bounds=(least, greatest), blurred=True)
    levels = [level, 1 - _DEEPER * (1 - level)]
    cutoff, outer_cutoff = densest_cutoffs(found.scores, found.probabilities, levels)
    inside = _cells(found, np.flatnonzero(found.scores >= cutoff))
    rate, interval = _rates(problem, found, slice(None), level)
    return PlausibleRegion(
        level=level,
        noise=noise,
        common_noise=common_noise,
        effective_noise=noise * inflation,
        threshold=stated.threshold,
        cell_count=len(inside[0]),
        extent=extent(grid, inside),
        rate=rate,
        rate_interval=interval,
        rate_units=problem.rate_units,
        candidates=_candidates(problem, found, cutoff, outer_cutoff, level),
        notes=(*notes, *problem.notes, *edge_notes("the region reaches", _edges(problem, inside))),
        **_total(problem, found, level),
        _problem=stated,
        _inside=inside,
        _cells=found.cells,
        _probabilities=found.probabilities,
    )


def _without_strays(
    problem: Problem, sizes: CellSizes, errors: ErrorModel, log_rate_bounds: tuple[float, float]
) -> tuple[Problem, CellPosterior, LogFit, list[str]]:
    """The posterior and its best fit. Only a poor fit costs the pass that looks for strays."""

    def weighed(problem: Problem, extremes: Extremes | None) -> tuple[CellPosterior, LogFit]:
        found = posterior(problem, sizes, errors, log_rate_bounds, extremes=extremes)
        if extremes is not None:
            warn_of_undershoot(problem, extremes)
        return found, fit_in_cell(problem, found.index(int(found.scores.argmax())))

    try:
        found, fit = weighed(problem, Extremes(problem.sensors))
        poor = fit.exceeds(errors.noise) or np.abs(fit.residuals).max() > STRAY * errors.noise
        if not poor or not (strays := stray_readings(problem, errors.noise)).any():
            return problem, found, fit, []
    except UnreachedError:
        if not (strays := stray_readings(problem, errors.noise)).any():
            raise
    names = join_names(problem.sensors[k] for k in np.flatnonzero(strays))
    note = (
        f"left out as stray, far from what the other readings agree on: {names}; a second source "
        "would look the same, and find_sources looks for one"
    )
    problem = problem.without(np.flatnonzero(strays))
    return problem, *weighed(problem, None), [note]


def _total(problem: Problem, found: CellPosterior, level: float) -> dict[str, Any]:
    """For a rate per area or volume, the median and the interval of the whole release."""
    if problem.totals is None or not problem.totals.sizes.known:
        return {}
    shifts = np.log(problem.total_factor(found.cells))
    low, high = found.log_rate_bounds
    bounds = low + shifts.min(), high + shifts.max()
    totals = replace(found, log_rates=found.log_rates + shifts, log_rate_bounds=bounds)
    rate, interval = _rates(problem, totals, slice(None), level)
    return {"total_rate": rate, "total_interval": interval, "total_units": problem.total_units}


def _with_cautious_zeros(problem: Problem) -> Problem:
    """A limit that is guessed too low would rule out cells that the zeros do not."""
    observed = problem.observed
    limits = problem.thresholds
    cautious = np.maximum(limits, observed[observed > 0].min())
    return replace(problem, thresholds=np.where(observed > 0, limits, cautious))


def _log_rate_bounds(rate_bounds: Any, rate_scale: float) -> tuple[float, float]:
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


def _cells(found: CellPosterior, members: NDArray[np.intp]) -> Indices:
    return tuple(along_axis[members] for along_axis in found.cells)


def _rates(
    problem: Problem, found: CellPosterior, members: Any, level: float
) -> tuple[float, tuple[float, float]]:
    """The median rate and its central interval, if the source is in one of `members`."""
    mixture = (found.probabilities[members], found.log_rates[members], found.spreads[members])
    shares = np.array([1, 1 - level, 1 + level]) / 2
    limits = (-math.inf, math.inf) if found.blurred else found.log_rate_bounds
    logs = mixture_quantiles(*mixture, limits, shares).clip(*found.log_rate_bounds)
    with np.errstate(over="ignore"):
        median, low, high = (np.exp(logs) * problem.rate_scale).tolist()
    return median, (low, high)


def _candidates(
    problem: Problem, found: CellPosterior, cutoff: float, outer_cutoff: float, level: float
) -> tuple[Candidate, ...]:
    grid = problem.plumes.grid
    outer = np.flatnonzero(found.scores >= outer_cutoff)
    places = place_numbers(grid, _cells(found, outer), problem.selection.ground)
    shares = np.bincount(places, found.probabilities[outer])
    candidates: list[Candidate] = []
    for place in np.argsort(-shares, kind="stable"):
        if candidates and shares[place] < _LEAST_CANDIDATE:
            break
        members = outer[places == place]
        scores = found.scores[members]
        if (scores >= cutoff).any():
            index = found.index(members[scores.argmax()])
            span = extent(grid, _cells(found, members[scores >= cutoff]))
            rate, interval = _rates(problem, found, members, level)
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

"""From a fit to each source's region and rate interval."""

from typing import Any

import numpy as np

from fastbilevel.inputs.arrays import Floats
from fastbilevel.sources.candidates.cells import Cells
from fastbilevel.sources.candidates.space import Space
from fastbilevel.sources.plan_region import plan_region
from fastbilevel.sources.result import Source
from fastbilevel.sources.several import Found
from fastbilevel.sources.solution import Inquiry
from fastbilevel.uncertainty.quantiles import mixture_quantiles


def describe(inquiry: Inquiry, found: Found, k: int, level: float, own_grid: bool) -> Source:
    """Source `k`. A search on its `own_grid` has no index to give."""
    space, weighed, cell = inquiry.space, found.weighed[k], found.best.cells[k]
    blurs = displacements(inquiry, found, k, weighed.cells)
    masses = weighed.masses.sum(axis=0)
    plan, anchor, limits = space.frame.plan, cell.centres[0], None
    if space.listed is None and not plan.geographic:
        margin = space.cells(weighed.cells.ids).halves[:, :2].max(axis=0)
        limits = space.outline() + np.array([-margin, margin])
    region = plan_region(plan, anchor, weighed.cells, masses, blurs, level, limits)

    likely = weighed.masses > 1e-9
    spreads = np.hypot(weighed.spreads[likely], inquiry.errors.common_noise)
    mixture = weighed.masses[likely], weighed.log_rates[likely], spreads
    shares = np.array([1 - level, 1 + level]) / 2
    low, high = np.exp(mixture_quantiles(*mixture, (-np.inf, np.inf), shares))
    total = float(found.best.rates[k])
    index, location = _whereabouts(space, cell, found.best.variant[0], own_grid)
    scale = per_cell = space.problem.rate_scale
    if index is not None and (totals := space.stated.totals) is not None:
        per_cell = space.stated.rate_scale / float(totals.sizes.at(space.indices(cell.ids))[0])
    known = space.stated.totals is None or space.stated.totals.sizes.known
    return Source(
        location=location,
        index=index,
        site=None if space.names is None else space.names[int(cell.ids[0])],
        rate=total * per_cell,
        rate_interval=(float(min(low, total)) * per_cell, float(max(high, total)) * per_cell),
        total_rate=total * scale if known else None,
        region=region,
    )


def displacements(inquiry: Inquiry, found: Found, k: int, cells: Cells) -> Floats:
    """How far wrong plumes may move source `k` from each of `cells`: a standard deviation in m."""
    errors = inquiry.errors
    if not errors.displacement:
        return np.zeros(len(cells))
    distances = _sensor_distances(inquiry, found, k, cells)
    return np.hypot(errors.displacement * distances, errors.least_displacement)


def _sensor_distances(inquiry: Inquiry, found: Found, k: int, cells: Cells) -> Floats:
    """Metres from each cell to the sensors that see source `k`, as a harmonic mean."""
    plan, anchor = inquiry.space.frame.plan, found.best.cells.centres[k]
    seen = inquiry.misfit.weights(
        found.best.rates[k] * found.best.plumes[k] + found.best.background
    )
    weights = np.bincount(inquiry.sensors, seen) + 1e-12
    present, rows = np.unique(inquiry.sensors, return_index=True)
    starts, ends = (
        plan.offsets(at[rows], anchor) for at in _sensor_ends(inquiry, found.samples[k])
    )
    points, along = plan.offsets(cells.centres, anchor), ends - starts
    sides, nearness = cells.halves[:, 0] * plan.scales(anchor)[0], np.zeros(len(cells))
    for start, beam, weight in zip(starts, along, weights[present], strict=True):
        share = ((points - start) @ beam / max(beam @ beam, 1e-300)).clip(0, 1)
        gaps = np.hypot(*(points - start - share[:, None] * beam).T)
        nearness += weight / (gaps + sides + 1e-100)
    return weights[present].sum() / nearness


def _sensor_ends(inquiry: Inquiry, sample: Cells) -> tuple[Floats, Floats]:
    """Where nobody has said where a sensor is, it is taken to be where its plume peaks."""
    space, starts = inquiry.space, inquiry.space.problem.positions
    if starts is None or np.isnan(starts[:, :2]).any() or not space.holds(starts):
        sample = sample if space.listed is None else space.sampled
        starts = sample.centres[np.nan_to_num(space.values(sample)).argmax(axis=1)]
        return starts, starts
    return starts, starts if inquiry.beam_ends is None else inquiry.beam_ends


def _whereabouts(
    space: Space, cell: Cells, turn: float, own_grid: bool
) -> tuple[tuple[int, ...] | None, dict[str, Any]]:
    grid, origin = space.problem.plumes.grid, space.frame.origin
    if own_grid or (space.model is not None and space.listed is not None):
        location = dict(zip("xyz", cell.centres[0].tolist(), strict=True))
        if origin is not None:
            degrees = origin.to_degrees(location["x"], location["y"])
            location |= {"lon": float(degrees[0]), "lat": float(degrees[1])}
        return None, location
    index = [int(along_axis[0]) for along_axis in space.indices(cell.ids)]
    if space.model is not None and len(index) > 3:  # the first axis holds directions
        index[0] = int(np.abs(grid.coordinates[grid.dims[0]].values - turn).argmin())
    return tuple(index), grid.location(index)

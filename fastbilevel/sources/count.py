"""How many sources the readings call for."""

import math
from dataclasses import replace

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.sources.describe import displacements
from fastbilevel.sources.several import Found, nothing, with_one_more
from fastbilevel.sources.solution import Inquiry, Solution

MOST_CHOSEN = 5
# There is a source if this share of the readings reach their threshold: in clean air a few in a
# hundred do. There is one too if it explains this share of the misfit.
_MANY_DETECTIONS, _CLEAR_SHARE = 0.25, 0.15
# Else, and for every further source, the log likelihood must rise by about one per unknown.
_EVIDENCE, _PROMISE = 3.5, 2.5
# Gains below this share of the noise are within the plumes' own error, unless they are trusted or
# the fit is so many times better that they are plainly right.
_LEAST_ERROR, _LEAST_TRUSTED_ERROR, _FAR_BETTER = 0.4, 0.01, 10.0
# Sources nearer to each other than so many displacements count as one.
_SEPARATION = 2.0


def fit_sources(inquiry: Inquiry, count: int | None) -> Found:
    """`count` sources, or as many as earn their place. None if no reading shows anything."""
    found, misfit = nothing(inquiry), inquiry.misfit
    if not (misfit.observed - found.best.background >= misfit.thresholds).any():
        return found
    for _ in range(MOST_CHOSEN if count is None else count):
        if count is None and found.weighed and not _could_earn_a_place(inquiry, found):
            break

        def promising(more: Solution, fewer: Solution = found.best) -> bool:
            return _evidence(inquiry, fewer, more) > _PROMISE

        more = with_one_more(inquiry, found, promising if count is None else None)
        if more is None and (count is not None or not found.weighed):
            raise InputError(_too_few_places(len(found.weighed)))
        if more is None:
            break
        needed = _earns_its_place(inquiry, found, more)
        if count is None and not needed:
            break
        found = replace(more, needed=needed)
    return found


def _too_few_places(count: int) -> str:
    if count:
        return f"the sensors see only {count} of the searched places: ask for no more sources"
    return "the sensors see none of the searched places: check the wind, the mask and the bounds"


def _could_earn_a_place(inquiry: Inquiry, found: Found) -> bool:
    """Not if one more source would leave no reading to spare, or if the fit is exact already."""
    least = _LEAST_TRUSTED_ERROR * inquiry.errors.noise
    spare = inquiry.spare_detections(found.best) - inquiry.space.dimensions - 1
    return spare > 0 and inquiry.misfit_of(found.best) > least**2


def _earns_its_place(inquiry: Inquiry, fewer: Found, more: Found) -> bool:
    misfit = inquiry.misfit
    evident = _evidence(inquiry, fewer.best, more.best) > _EVIDENCE
    if fewer.weighed:
        return evident and _separate(inquiry, more)
    if misfit.background is not None and np.any(inquiry.space.problem.adjustable):
        return evident  # nothing tells the noise but the fit
    before, after = _misfits(inquiry, fewer.best, more.best)
    detected = float(np.mean(misfit.observed - more.best.background >= misfit.thresholds))
    repeated = inquiry.spare_detections(more.best) > 0 or not inquiry.is_series
    return (
        evident or detected >= _MANY_DETECTIONS or (repeated and 1 - after / before > _CLEAR_SHARE)
    )


def _misfits(inquiry: Inquiry, fewer: Solution, more: Solution) -> tuple[float, float]:
    before, after = (inquiry.misfit.costs(one.predicted) for one in (fewer, more))
    if inquiry.is_series:
        # A steady source shows more than once, so the reading that gains most does not count.
        top = (before - after).argmax()
        before[top] = after[top]
    return float(before.sum()) + 1e-100, float(after.sum()) + 1e-100


def _evidence(inquiry: Inquiry, fewer: Solution, more: Solution) -> float:
    """The log of the likelihood ratio, where the size of the errors is unknown."""
    errors, (before, after) = inquiry.errors, _misfits(inquiry, fewer, more)
    weights = inquiry.misfit.weights(more.predicted)
    if inquiry.stretches is None and len(fewer.rates):
        # Readings of one time share its eddies, whose lumps in a plume look like further sources.
        inquiry = replace(inquiry, stretches=np.zeros_like(inquiry.sensors))
    readings = min(weights.sum() / inquiry.design_effect(weights), inquiry.spare_detections(more))
    unit = weights.sum() * errors.noise**2
    wrong = min(_LEAST_ERROR**2 * unit, _FAR_BETTER * after) if errors.common_noise else 0.0
    floor = max(wrong, _LEAST_TRUSTED_ERROR**2 * unit)
    return float(max(readings, 0) / 2 * math.log((before + floor) / (after + floor)))


def _separate(inquiry: Inquiry, found: Found) -> bool:
    """Two sources side by side stand for one that is larger than a point, or for a wide plume."""
    cells, plan = found.best.cells, inquiry.space.frame.plan
    if inquiry.space.names is not None:
        return len({inquiry.space.names[cell] for cell in cells.ids.tolist()}) == len(cells)
    for k, centre in enumerate(cells.centres):
        gaps = np.column_stack(
            [plan.offsets(cells.centres, centre), cells.centres[:, 2] - centre[2]]
        )
        gaps[:, 2] *= inquiry.space.model is None  # a model's heights are too unsure to separate
        reach = _SEPARATION * displacements(inquiry, found, k, cells[k])[0]
        if (np.delete(np.linalg.norm(gaps, axis=1), k) <= reach).any():
            return False
    return True

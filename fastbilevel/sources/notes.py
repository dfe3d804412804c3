"""What a reader of the result should know: what would have been seen, and reasons for doubt."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastbilevel.errors import join_names
from fastbilevel.problem.search_limits import edges_at
from fastbilevel.search.formatting import NO_RATE_UNITS
from fastbilevel.search.notes import edge_notes
from fastbilevel.sources.several import Found
from fastbilevel.sources.solution import Inquiry
from fastbilevel_kernels.status import FILL_VALUE

# A reading is stray if its residual is beyond this, which is a factor of 7 above the knee.
_STRAY = 2.0
_POOR_SHARE = _LEVEL_READINGS = 0.5
# A stretch is silent if it shows under this share of what is predicted. So many make a note.
_SILENT, _MANY_SILENT = 0.15, 0.25
_TIMELINE = "if a release starts or stops in this time, use find_releases (--timeline)"
_LIKELY_SITE = 0.1
_GREAT_TURN = 1.5  # standard deviations


class Detectable(NamedTuple):
    """The least total release that reaches a threshold: from the best place, and from half."""

    from_best: float
    from_half: float


def detectable_rate(inquiry: Inquiry) -> Detectable:
    space = inquiry.space
    cells = space.sampled if space.listed is None else space.listed
    values = space.values(cells) if len(cells) else np.zeros((1, 0))
    fluid = (values < FILL_VALUE).all(axis=0) & (cells.sizes > 0)
    if not fluid.any():
        return Detectable(np.inf, np.inf)
    peaks = (values[:, fluid] / inquiry.misfit.thresholds[:, None]).max(axis=0).clip(0)
    half = np.quantile(peaks, 0.5, weights=cells.sizes[fluid], method="inverted_cdf")
    with np.errstate(divide="ignore", over="ignore"):
        return Detectable(*(space.problem.rate_scale / np.array([peaks.max(), half])).tolist())


def silence_notes(inquiry: Inquiry, least: Detectable, asked: bool) -> Iterator[str]:
    """Why no source is given, unless none was `asked` for, and what would have shown."""
    misfit, problem = inquiry.misfit, inquiry.space.problem
    units, nearest = (
        problem.rate_units or NO_RATE_UNITS,
        (misfit.excess / misfit.thresholds).argmax(),
    )
    if not (above := int((misfit.excess >= misfit.thresholds).sum())):
        yield (
            f"no reading reaches its threshold: the nearest is {misfit.excess[nearest]:.2g} "
            f"against {misfit.thresholds[nearest]:.2g} {problem.reading_units or ''}".rstrip()
        )
    elif asked:
        yield f"no source was asked for, but {above} readings reach their threshold"
        return
    else:
        yield (
            f"{above} of {len(misfit.observed)} readings reach their threshold, but no steady "
            "source explains enough of them; a count of 1 gives the best that there is"
            + f"; {_TIMELINE}"
            * inquiry.is_series
        )
    if np.any(problem.adjustable):
        yield "no threshold is stated, so the least rate that would have been seen is a guess"
    places = "the searched space" if inquiry.space.listed is None else "the sites"
    best = f"a release of {least.from_best:.2g} {units} would have been seen from the best place"
    if np.isinf(least.from_best):
        yield f"the sensors see none of {places}"
    elif least.from_half > 1e6 * least.from_best:
        yield f"{best}, but the sensors are blind to over half of {places}"
    else:
        yield f"{best}, and one of {least.from_half:.2g} {units} from half of {places}"


def doubts(inquiry: Inquiry, found: Found, order: list[int], own_grid: bool) -> Iterator[str]:
    space, best = inquiry.space, found.best
    if inquiry.spare_detections(best) < 0:
        yield (
            "fewer readings reach their threshold than there are unknowns: go by the region and "
            "the interval, not by the place and the rate"
        )
    if not found.needed:
        yield f"the readings do not call for a count of {len(order)}: fewer sources fit as well"
    yield from _of_the_fit(inquiry, found)
    yield from _of_steadiness(inquiry, found)
    for number, k in enumerate(order, 1):
        subject = "the source" if len(order) == 1 else f"source {number}"
        if space.names is not None:
            yield from _rival_sites(inquiry, found, k, subject)
            continue
        index = tuple(int(along_axis[0]) for along_axis in space.indices(best.cells.ids[k : k + 1]))
        edges = edges_at(space.problem, index)
        edges = [e for e in edges if not (own_grid and e.name in ("the top", "the bottom"))]
        yield from edge_notes("the fit lies at" if len(order) == 1 else f"{subject} lies at", edges)
    if abs(best.variant[0]) > _GREAT_TURN * space.spreads[0]:
        yield f"the fit turns the wind by {best.variant[0]:+.0f} degrees: check the vane's north"
    if not space.sizes_known:
        yield "the cells count as equal in size: give volumes to Plumes if they are not"
    if not inquiry.errors.common_noise:
        yield "the regions and intervals trust the plumes, which real air seldom bears out"


def _of_the_fit(inquiry: Inquiry, found: Found) -> Iterator[str]:
    misfit, best, names = inquiry.misfit, found.best, inquiry.space.problem.sensors
    high = misfit.observed.min() > _LEVEL_READINGS * misfit.observed.max()
    if high and misfit.background is None and inquiry.spare_detections(best) > 0:
        yield "all readings are alike: if they include a background, pass background=True"
    residuals = np.abs(misfit.residuals(best.predicted))
    if strays := [names[k] for k in np.argsort(-residuals) if residuals[k] > _STRAY]:
        yield (
            f"{len(strays)} of {len(names)} readings fit badly, and so count for little: "
            f"{join_names(strays, 4)}"
        )
    left = misfit.costs(best.predicted).sum() / misfit.costs(np.array(best.background)).sum()
    if left > _POOR_SHARE:
        yield (
            f"the fit explains only {max(1 - left, 0):.0%} of the misfit: the release may be "
            "faint or unsteady, or the plumes wrong" + f"; {_TIMELINE}" * inquiry.is_series
        )


def _of_steadiness(inquiry: Inquiry, found: Found) -> Iterator[str]:
    if inquiry.stretches is None:
        return
    misfit, best = inquiry.misfit, found.best
    expected = best.predicted - best.background
    clear = expected > misfit.knees
    seen, due = (
        np.bincount(inquiry.stretches[clear], values[clear])
        for values in (misfit.observed - best.background, expected)
    )
    silent, stretches = int((seen < _SILENT * due).sum()), np.count_nonzero(due)
    if silent > 1 and silent >= _MANY_SILENT * stretches:
        yield (
            f"the gas is missing in {silent} of the {stretches} half hours in which it is due: "
            f"{_TIMELINE}"
        )


def _rival_sites(inquiry: Inquiry, found: Found, k: int, subject: str) -> Iterator[str]:
    names, weighed, shares = inquiry.space.names or {}, found.weighed[k], dict[str, float]()
    for cell, mass in zip(weighed.cells.ids.tolist(), weighed.masses.sum(axis=0), strict=True):
        shares[names[cell]] = shares.get(names[cell], 0.0) + mass
    del shares[names[int(found.best.cells.ids[k])]]
    if rivals := [
        f"{name} ({share:.0%})" for name, share in shares.items() if share > _LIKELY_SITE
    ]:
        yield f"{subject} may also be at {join_names(rivals)}"

"""What is leaking, where, how much and how surely."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fastbilevel.inputs.origins import record_input_files
from fastbilevel.inputs.readings import ReadingsLike
from fastbilevel.io.plumes.coerce import PlumesLike
from fastbilevel.problem.pose import ThresholdLike
from fastbilevel.problem.selection import Bounds, Ground, MaskLike
from fastbilevel.sources.arguments import SearchInput, checked_options
from fastbilevel.sources.candidates.sites import SitesLike
from fastbilevel.sources.model.refit import refitted
from fastbilevel.sources.model.score import Fit, Model
from fastbilevel.sources.notes import NoSourceReport, fit_notes, input_notes, steadiness_notes
from fastbilevel.sources.result import FoundSources
from fastbilevel.sources.search.follower import STEADY, Follower
from fastbilevel.sources.search.steady import Leader, fit_with_errors
from fastbilevel.sources.summary import SourceSummary, fitted_readings, total_interval

if TYPE_CHECKING:
    from fastbilevel.survey.survey import Survey


def find_sources(
    plumes: "PlumesLike | Survey",
    readings: ReadingsLike | None = None,
    *,
    count: int | None = None,
    level: float = 0.9,
    model_error: bool = True,
    background: bool = False,
    sites: "SitesLike | None" = None,
    site_options: Mapping[str, Any] | None = None,
    threshold: ThresholdLike | None = None,
    mask: MaskLike | None = None,
    ground: Ground = False,
    bounds: Bounds | None = None,
    source_diameter: float | None = None,
) -> FoundSources:
    """Find none, one or several steady sources, each with a region and a rate interval.

    Unlike `reconstruct`, it does not trust the plumes, and no single reading can decide the fit.

    Parameters
    ----------
    plumes : Plumes, array or Survey
        Any plumes that `reconstruct` takes, but those with components. A survey comes alone:
        its background is fitted under the plumes, the search follows a source up and out of its
        usual grid, and its rates are in g/s.
    readings : Readings, mapping or sequence, optional
        Above the background, unless `background` is true. Negative ones are kept.
    count : int, optional
        How many sources to fit. By default, as many as the readings call for, up to 5.
    level : float
        The probability that a region holds its source, and that an interval holds its rate.
    model_error : bool
        Allow for wrong plumes. False suits only readings that were simulated with these plumes.
    background : bool
        Fit one background, the same for all readings, together with the sources. A survey has
        a finer one in any case, unless its background was given.
    sites : table or mapping, optional
        The places at which a source is expected: a table with names and x, y, z, GeoJSON or KML,
        or a mapping from a name to (x, y, z), to (x, y) or to a list of an area's corners. Gas
        that none of them explains is reported as `elsewhere`.
    site_options : mapping, optional
        How to read the table of sites, such as its `columns` and `units`.
    threshold : float, or one per sensor, optional
        The detection limit. By default the readings' own, else chosen as for `reconstruct`.
    mask, ground, bounds, source_diameter
        As for `reconstruct`. For a survey, `bounds` may reach beyond the usual grid, and `mask`
        has the shape of the grid of ``survey.plumes()``.

    Returns
    -------
    FoundSources
        With `sources`, `total_rate`, `predicted` and `notes`. Readings that show nothing give no
        source, and the `detectable_rate`.

    See Also
    --------
    find_emissions : For a long survey, in which sources start, stop and vary.
    reconstruct : The exact minimum of the paper's misfit, for plumes that can be trusted.

    Notes
    -----
    The search lowers one score, the negative log posterior of the background, the sources and
    their count. For readings d_i and predictions p_i above the background, its misfit is::

        sum_i log(1 + (asinh(d_i / c_i) - asinh(p_i / c_i))**2)

    which is Student's t with four degrees of freedom (Lange, Little and Taylor 1989, J. Am. Stat.
    Assoc. 84, 881). The knee c_i is a little above the threshold, or a share of the high readings.

    Examples
    --------
    >>> plumes, readings = fb.demo_data()
    >>> (source,) = fb.find_sources(plumes, readings, ground=True).sources
    >>> source.region.contains(**source.location)
    True
    """
    level = checked_options(level, count, model_error=model_error, background=background)
    selection = {"threshold": threshold, "mask": mask, "ground": ground, "bounds": bounds}
    given = SearchInput(
        plumes, readings, model_error, background, sites, site_options, source_diameter, selection
    )
    model = given.model if count is None else replace(given.model, elsewhere=None)
    if model.background.is_known and not model.likelihood.detected.any() and count is not None:
        leader = Leader(0)  # nothing could place a source
    else:
        leader = Leader(count)
    model, fit = fit_with_errors(model, leader.started, leader.improved)
    result = _result(given, model, fit, leader, level, count)
    return record_input_files(result, given.plumes, given.readings, sites)


def _result(
    given: SearchInput, model: Model, best: Fit, leader: Leader, level: float, count: int | None
) -> FoundSources:
    best = best.take(np.argsort(-best.rates[:, 0], kind="stable"))
    posteriors = [
        leader.own_posterior(Follower(model, best, best.without(k), STEADY), best.places[k])
        for k in range(len(best))
    ]
    fit = best
    if len(best) == 1:
        fit = refitted(model, posteriors[0].central, 1e-3)
    summaries = [SourceSummary(given, model, fit, k, p, level) for k, p in enumerate(posteriors)]
    counted = [summary for summary in summaries if summary.is_counted]
    found = {s: s.source(float(fit.rates[s.k, 0]), s.factor_interval) for s in summaries}
    totals = [found[summary].total_rate for summary in counted]
    total = None if None in totals else math.fsum(total or 0.0 for total in totals)
    interval = None
    if total:
        low, high = (total_interval(counted) * model.places.problem.rate_scale).tolist()
        interval = (min(low, total), max(high, total))
    no_source = None if counted else NoSourceReport(given, model, fit, asked=count == 0)
    notes = [
        *fit_notes(model, fit, summaries),
        *(_needless_count(model, best) if count else ()),
        *steadiness_notes(model, fit),
        *(no_source.notes() if no_source else ()),
        *input_notes(given),
    ]
    return replace(
        fitted_readings(given, model, fit, level),
        sources=tuple(found[summary] for summary in counted),
        total_rate=total,
        total_interval=interval,
        elsewhere=tuple(found[summary] for summary in summaries if not summary.is_counted),
        detectable_rate=no_source.rate if no_source else None,
        notes=tuple(notes),
    )


def _needless_count(model: Model, fit: Fit) -> list[str]:
    fewer = (refitted(model, fit.without(k), free=True) for k in range(len(fit)))
    if any(model.score(other) < model.score(fit) for other in fewer):
        return [f"the readings do not call for a count of {len(fit)}: fewer sources fit as well"]
    return []

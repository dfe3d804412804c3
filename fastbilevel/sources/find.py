"""What is leaking, where, how much and how surely."""

import math
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from fastbilevel.errors import InputError, warn
from fastbilevel.inputs.arguments import MaskLike, PlumesLike, ReadingsLike, ThresholdLike
from fastbilevel.inputs.origins import read_from
from fastbilevel.problem.error_model import checked_level
from fastbilevel.problem.selection import Bounds
from fastbilevel.sources.candidates.sites import SitesLike
from fastbilevel.sources.count import fit_sources
from fastbilevel.sources.describe import describe
from fastbilevel.sources.inquire import Given
from fastbilevel.sources.notes import detectable_rate, doubts, silence_notes
from fastbilevel.sources.result import FoundSources, Scene
from fastbilevel.sources.several import Found
from fastbilevel.sources.solution import Inquiry
from fastbilevel.survey.direction import nothing_upwind
from fastbilevel.survey.timed_readings import TimedReadings

if TYPE_CHECKING:
    from fastbilevel.survey.survey import Survey

_MOST_SOURCES = 10
# A background is first taken from so far up the readings.
_FIRST_BACKGROUND = 0.1


def find_sources(
    plumes: "PlumesLike | Survey",
    readings: ReadingsLike | None = None,
    *,
    count: int | None = None,
    level: float = 0.9,
    model_error: bool = True,
    background: bool = False,
    sites: "SitesLike | None" = None,
    threshold: ThresholdLike | None = None,
    mask: MaskLike | None = None,
    ground: bool = False,
    bounds: Bounds | None = None,
    source_diameter: float | None = None,
) -> FoundSources:
    """Find none, one or several steady sources, each with a region and a rate interval.

    Unlike `reconstruct`, it does not trust the plumes, and no single reading can decide the fit.

    Parameters
    ----------
    plumes : Plumes, array or Survey
        Any plumes that `reconstruct` takes, but those with components. A survey comes alone:
        its grid is chosen and refined, and its rates are in g/s.
    readings : Readings, mapping or sequence, optional
        Above the background, unless `background` is true. Negative ones are kept.
    count : int, optional
        How many sources to fit. By default, as many as the readings call for, up to 5.
    level : float
        The probability that a region holds its source, and that an interval holds its rate.
    model_error : bool
        Allow for wrong plumes. False suits only readings that were simulated with these plumes.
    background : bool
        Fit one background, the same for all readings, together with the sources.
    sites : table or mapping, optional
        The only places at which a source may be: a path or DataFrame with names and x, y, z, or
        a mapping from name to (x, y, z).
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
    find_releases : For a long survey, in which sources start and stop.
    reconstruct : The exact minimum of the paper's misfit, for plumes that can be trusted.

    Notes
    -----
    For readings d_i and predictions p_i, the misfit is::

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
    options = {"model_error": model_error, "sites": sites, "source_diameter": source_diameter}
    given = Given.of(plumes, readings, **options, **selection)  # type: ignore[arg-type]
    values, guess = given.readings.values[np.isfinite(given.readings.values)], None
    if background and len(values):
        guess = float(np.quantile(values, _FIRST_BACKGROUND, method="lower"))
        # Errors are relative to what lies above the background, so a first fit has to find that.
        guess = fit_sources(given.inquiry(guess), count).best.background
    inquiry = given.inquiry(guess)
    listed = inquiry.space.listed
    if listed is not None and isinstance(given.readings, TimedReadings):
        question = nothing_upwind(given.readings, listed.centres[:, :2])
        if question:
            warn(question)
    found = fit_sources(inquiry, count)
    result = _result(given, inquiry, replace(found, best=found.reported), level, count)
    return read_from(result, given.plumes, given.readings, sites)


def checked_options(level: Any, count: Any = None, **flags: Any) -> float:
    """The level as a number, once the count and the flags have passed too."""
    whole = isinstance(count, Integral) and not isinstance(count, bool)
    if count is not None and not (whole and 0 <= count <= _MOST_SOURCES):
        raise InputError(
            f"count must be None or a whole number up to {_MOST_SOURCES}, not {count!r}"
        )
    for name, value in flags.items():
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{name} must be True or False, not {value!r}")
    return checked_level(level)


def _result(
    given: Given, inquiry: Inquiry, found: Found, level: float, count: int | None
) -> FoundSources:
    space, best, stated = inquiry.space, found.best, inquiry.space.stated
    order, own_grid = np.argsort(-best.rates, kind="stable").tolist(), given.survey is not None
    sources = tuple(describe(inquiry, found, k, level, own_grid) for k in order)
    totals = [source.total_rate for source in sources]
    least = None if sources else detectable_rate(inquiry)
    notes = list(
        silence_notes(inquiry, least, count == 0)
        if least
        else doubts(inquiry, found, order, own_grid)
    )
    if left_out := getattr(given.plumes, "left_out", 0):
        notes.append(f"{left_out} periods are left out, since no wind direction serves them")
    varied = bool(sources) and space.model is not None and len(space.variants) > 1
    return FoundSources(
        sources=sources,
        total_rate=None if None in totals else math.fsum(total or 0.0 for total in totals),
        rate_units=stated.rate_units,
        total_units=stated.total_units,
        detectable_rate=least.from_half if least else None,
        sensors=stated.sensors,
        observed=inquiry.misfit.observed,
        predicted=best.predicted,
        reading_units=stated.reading_units,
        background=None if inquiry.misfit.background is None else best.background,
        wind_turn=best.variant[0] if varied and len(stated.plumes.grid.shape) == 3 else None,
        plume_widening=math.exp(best.variant[1]) if varied else None,
        level=level,
        notes=tuple(notes),
        _scene=_scene(given, inquiry),
    )


def _scene(given: Given, inquiry: Inquiry) -> Scene:
    space, readings, sites = inquiry.space, given.readings, {}
    if space.listed is not None and space.names is not None:
        names = (space.names[cell] for cell in space.listed.ids.tolist())
        sites = dict(zip(names, space.listed.centres, strict=True))
    starts, timed = space.stated.positions, isinstance(readings, TimedReadings)
    placed = starts is not None and space.holds(starts)
    return Scene(
        space.frame.plan,
        space.outline(),
        starts if placed else None,
        inquiry.beam_ends if placed else None,
        inquiry.misfit.knees,
        inquiry.misfit.thresholds,
        inquiry.sensors,
        given.survey.sensors if given.survey else None,
        readings.times[~np.isnan(readings.values)] if timed else None,  # type: ignore[attr-defined]
        sites,
        space.stated if space.model is None else None,
    )

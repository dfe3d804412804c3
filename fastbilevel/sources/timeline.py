"""What leaked, from when to when."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.problem.selection import Bounds
from fastbilevel.progress import progress
from fastbilevel.search.formatting import jsonable
from fastbilevel.sources.candidates.sites import SitesLike
from fastbilevel.sources.find import checked_options, find_sources
from fastbilevel.sources.inquire import Given, is_survey
from fastbilevel.sources.result import FoundSources, Source, place_text
from fastbilevel.sources.segments import SWITCH, spells

if TYPE_CHECKING:
    import pandas

    from fastbilevel.survey.survey import Survey

# Releases differ in size, so the knee of the whole record must lie below the small ones.
_FRINGE = 0.1
# Spells further apart than this are never one release.
_LONGEST_PAUSE = np.timedelta64(3, "h")


@dataclass(frozen=True, eq=False, repr=False)
class Release:
    """A time in which the sources were steady.

    Attributes
    ----------
    start, end : pandas.Timestamp
        From its first sign to its last. It may have lasted longer, while the wind was calm or
        carried the gas past the sensors.
    sources : tuple of Source
    found : FoundSources
        The whole answer of `find_sources` for that time, with its notes.
    """

    start: "pandas.Timestamp"
    end: "pandas.Timestamp"
    found: FoundSources

    @property
    def sources(self) -> tuple[Source, ...]:
        return self.found.sources

    def to_dict(self) -> dict[str, Any]:
        """Plain values that `json.dumps` accepts, without the readings."""
        times = {"start": self.start.isoformat(), "end": self.end.isoformat()}
        kept = ("sources", "total_rate", "rate_units", "wind_turn", "level", "notes")
        return times | jsonable({name: getattr(self.found, name) for name in kept})

    def __repr__(self) -> str:
        span = f"{self.start:%Y-%m-%d %H:%M} to {self.end:%Y-%m-%d %H:%M}"
        parts = (
            f"{s.rate:.3g} {self.found.rate_units} ({s.rate_interval[0]:.2g} to "
            f"{s.rate_interval[1]:.2g}) at {s.site or place_text(s)}"
            for s in self.sources
        )
        return f"{span}  " + f"\n{'':{len(span)}}  ".join(parts)


def find_releases(
    survey: "Survey",
    sites: "SitesLike | None" = None,
    *,
    level: float = 0.9,
    model_error: bool = True,
    ground: bool = False,
    bounds: Bounds | None = None,
    source_diameter: float | None = None,
) -> list[Release]:
    """Go through a long survey, and say what leaked from when to when.

    Parameters
    ----------
    survey : Survey
        From `read_survey`.
    sites, level, model_error, ground, bounds, source_diameter
        As for `find_sources`.

    Returns
    -------
    list of Release
        In the order of time, and empty if nothing leaked. `plot` draws it.

    Notes
    -----
    Viterbi's algorithm cuts the record into spells of one steady source or none, with the least
    ``misfit + 3 * (starts + stops)``. `find_sources` then fits each spell, and drops those
    that hold nothing. Neighbours that one fit explains as well as two are joined.

    Examples
    --------
    >>> tables = {name: f"demo/survey/{name}.csv" for name in ("weather", "sensors")}
    >>> survey = fb.read_survey("demo/survey/readings.csv", **tables, gas="CH4")
    >>> len(fb.find_releases(survey, sites="demo/survey/sites.csv"))
    1
    """
    if not is_survey(survey):
        raise InputError(
            f"find_releases takes a survey from read_survey, not {type(survey).__name__}"
        )
    options: dict[str, Any] = {"sites": sites, "model_error": model_error, "ground": ground}
    options |= {"bounds": bounds, "source_diameter": source_diameter}
    checked_options(level, model_error=model_error)
    inquiry = Given.of(survey, None, **options).inquiry()
    misfit, periods = replace(inquiry.misfit, fringe=_FRINGE), survey.period_index

    def fitted(spell: range) -> Release:
        found = find_sources(survey.take(slice(spell.start, spell.stop)), level=level, **options)
        return Release(survey.starts[spell[0]], survey.starts[spell[-1]] + survey.period, found)

    def cost(*parts: tuple[range, Release]) -> float:
        predicted = np.zeros(len(periods))
        for spell, release in parts:
            predicted[(spell.start <= periods) & (periods < spell.stop)] = release.found.predicted
        return float(misfit.costs(predicted).sum())

    kept: list[tuple[range, Release]] = []
    candidates = spells(inquiry, misfit, periods)
    with progress(len(candidates), "fitting", "spell") as advance:
        for spell in candidates:
            latest = spell, fitted(spell)
            if kept and latest[1].start - kept[-1][1].end <= _LONGEST_PAUSE:
                both = range(kept[-1][0].start, spell.stop)
                joint = both, fitted(both)
                if joint[1].sources and cost(joint) <= cost(kept[-1], latest) + 2 * SWITCH:
                    latest, kept = joint, kept[:-1]
            kept += [latest] if latest[1].sources else []
            advance(1)
    return [release for _, release in kept]

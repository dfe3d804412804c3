"""What a reader of the result should know: what would have been seen, and reasons for doubt."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastbilevel.errors import join_names
from fastbilevel.inputs.arrays import Floats
from fastbilevel.problem.search_limits import Edge, edge_notes, edges_at
from fastbilevel.search.formatting import NO_RATE_UNITS
from fastbilevel.sources.arguments import SearchInput
from fastbilevel.sources.candidates.boxes import Boxes, Z
from fastbilevel.sources.limits import least_rates
from fastbilevel.sources.model.score import Fit, Model
from fastbilevel.sources.summary import SourceSummary

# A reading is stray if its residual is beyond this, which is a factor of 7 above the knee.
_STRAY = 2.0
_POOR_SHARE = 0.5
_LEVEL_READINGS = 0.5
# A stretch is silent if it shows under this share of what is predicted. So many make a note.
_SILENT = 0.15
_MANY_SILENT = 0.25
_THROUGH_TIME = (
    "if a release starts or stops in this time, use find_emissions (fastbilevel emissions) or "
    "find_releases (--timeline)"
)
_LIKELY_RIVAL = 0.1
_GREAT_TURN = 1.5  # standard deviations
_WIDE_INTERVAL = 6.0  # its top over its bottom
_FOUND = 0.9  # the probability with which a detectable rate is found
_BLIND = 1e3  # times the least detectable rate
_PLACES_TO_JUDGE = 300
_COMPASS = [
    "north",
    "north-east",
    "east",
    "south-east",
    "south",
    "south-west",
    "west",
    "north-west",
]


@dataclass(frozen=True, eq=False)
class NoSourceReport:
    """Why no source is given, unless none was `asked` for, and what would have been found."""

    given: SearchInput
    model: Model
    fit: Fit
    asked: bool = False

    @cached_property
    def rate(self) -> float:
        """From half of the usual places, or from every site that is watched."""
        rates = self._rates
        known = ~np.isnan(rates) & (self._boxes.sizes > 0)
        if not known.any():
            return np.inf
        if self.model.places.sites:
            return max(filter(self._watched, self._by_site.values()), default=np.inf)
        weights = self._boxes.sizes[known]
        half = float(np.quantile(rates[known], 0.5, weights=weights, method="inverted_cdf"))
        # Where the sensors are blind to half, it is the limit of the last place that they see.
        return min(half, max(rates[np.isfinite(rates)].tolist(), default=np.inf))

    def notes(self) -> Iterator[str]:
        model = self.model
        problem = model.places.problem
        observations = model.observations
        excess = observations.values - model.predicted(self.fit)
        if not (above := int((excess >= observations.thresholds).sum())):
            nearest = (excess / observations.thresholds).argmax()
            yield (
                f"no reading reaches its threshold: the nearest is {excess[nearest]:.2g} against "
                f"{observations.thresholds[nearest]:.2g} {problem.reading_units or ''}".rstrip()
            )
        elif self.asked:
            yield f"no source was asked for, but {above} readings reach their threshold"
            return
        elif not len(self.fit):
            text = (
                f"{above} of {len(excess)} readings reach their threshold, but no source explains "
                "enough of them"
            )
            if not self.given.through_time:
                text += "; a count of 1 gives the best steady one"
                if observations.is_series:
                    text += f"; {_THROUGH_TIME}"
            yield text
        if np.any(problem.adjustable):
            yield "no threshold is stated, so the least rate that would have been seen is a guess"
        yield from self._of_the_limit(problem.rate_units or NO_RATE_UNITS)

    def _of_the_limit(self, units: str) -> Iterator[str]:
        best = float(np.nanmin(self._rates, initial=np.inf))
        sites = self._by_site
        where = "the sites" if sites else "the searched space"
        found = "would have been seen nine times in ten"
        if np.isinf(best):
            yield f"this is no all-clear: a leak in {where} could not be told from the background"
        elif sites:
            blind = [name for name, rate in sites.items() if not self._watched(rate)]
            watched = "any site that the sensors watched" if blind else "any of the sites"
            yield f"a steady release of {self.rate:.2g} {units} at {watched} {found}"
            if blind:
                yield f"nothing is known of {join_names(blind)}: no sensor could tell its gas"
        elif not self._watched(float(np.nanmedian(self._rates))):
            yield (
                f"a steady release of {best:.2g} {units} {found} at the best place, but the "
                f"sensors are blind to over half of {where}"
            )
        else:
            yield (
                f"a steady release of {self.rate:.2g} {units} {found} in half of {where}, and one "
                f"of {best:.2g} {units} at the best place"
            )

    def _watched(self, rate: float) -> bool:
        return bool(rate < _BLIND * np.nanmin(self._rates))

    @cached_property
    def _boxes(self) -> Boxes:
        places = self.model.places
        if places.sites or self.given.lattice is None:
            return places.sampled
        axes = self.given.lattice.axes(_PLACES_TO_JUDGE)
        return Boxes.at(0, np.stack(np.meshgrid(*axes.values()), axis=-1).reshape(-1, 3))

    @cached_property
    def _rates(self) -> Floats:
        if not len(self._boxes):
            return np.zeros(0)
        rates = least_rates(self.model, self.fit, self._boxes, _FOUND)
        return rates * self.model.places.problem.rate_scale

    @cached_property
    def _by_site(self) -> dict[str, float]:
        return (
            rates_by_site(self.model, self._boxes, self._rates) if self.model.places.sites else {}
        )


def rates_by_site(model: Model, boxes: Boxes, rates: Floats) -> dict[str, float]:
    """Of a site with several possible heights, the greatest."""
    found: dict[str, float] = {}
    for box_id, rate in zip(boxes.ids.tolist(), rates.tolist(), strict=True):
        name = model.places.sites[-1 - box_id].name
        found[name] = max(found.get(name, 0.0), rate)
    return found


def input_notes(given: SearchInput) -> Iterator[str]:
    yield from given.readings.notes
    yield from given.problem.selection.notes
    if given.survey is not None:
        yield from given.survey.record.doubts
    if left_out := getattr(given.plumes, "left_out", 0):
        yield f"{left_out} periods are left out, since no wind direction serves them"


def fit_notes(model: Model, fit: Fit, summaries: Sequence[SourceSummary]) -> Iterator[str]:
    """Of the sources that were found, and of what they leave unexplained."""
    if not summaries:
        return
    given = summaries[0].given
    spare = model.likelihood.detected.sum() - len(fit) * (model.places.dimensions + 1)
    if spare < 0:
        yield (
            "fewer readings reach their threshold than there are unknowns: go by the region and "
            "the interval, not by the place and the rate"
        )
    values = model.observations.values
    if values.min() > _LEVEL_READINGS * values.max() and model.background.is_known and spare > 0:
        yield "all readings are alike: if they include a background, pass background=True"
    yield from unexplained_notes(given, model, fit)
    for number, summary in enumerate(summaries, 1):
        subject = "the source" if len(summaries) == 1 else f"source {number}"
        if summary.site is not None:
            yield from _rival_sites(summary, subject)
        elif model.places.sites:
            yield _off_site(summary)
        else:
            yield from edge_notes(f"{subject} lies at", _edges(summary))
            yield from _rival_places(summary, subject)
    turn = fit.adjustment[0]
    if abs(turn) > _GREAT_TURN * model.adjustment_spreads[0]:
        yield f"the fit turns the wind by {turn:+.0f} degrees: check the vane's north"
    if given.survey is not None and given.survey.record.stability_guessed and given.model_error:
        yield "the stability of the air is guessed, not measured: the intervals allow for that"
    if model.places.listed is None and not model.places.cell_sizes.known:
        yield "the cells count as equal in size: give volumes to Plumes if they are not"
    if not model.errors.common_noise:
        yield "the regions and intervals trust the plumes, which real air seldom bears out"


def unexplained_notes(given: SearchInput, model: Model, fit: Fit) -> Iterator[str]:
    likelihood = model.likelihood
    names = given.problem.sensors
    residuals = np.abs(likelihood.residuals(model.predicted(fit)))
    strays = np.flatnonzero(residuals > _STRAY)
    if len(strays):
        worst = [names[k] for k in strays[np.argsort(-residuals[strays])]]
        yield (
            f"{len(strays)} of {len(names)} readings stay unexplained, and count for little: "
            f"{join_names(worst, 3)}"
        )
    if len(fit):
        left = np.log1p(residuals**2).sum()
        left /= likelihood.misfits(model.background.levels(fit.background)).sum()
        if left > _POOR_SHARE and not given.through_time:
            text = (
                f"the fit explains only {max(1 - left, 0):.0%} of the misfit: the release may be "
                "faint or unsteady, or the plumes wrong"
            )
            yield f"{text}; {_THROUGH_TIME}" if model.observations.is_series else text


def steadiness_notes(model: Model, fit: Fit) -> Iterator[str]:
    stretches = model.observations.stretches
    if stretches is None:
        return
    expected = model.shares(fit).sum(axis=0)
    clear = expected > model.likelihood.knees
    excess = model.observations.values - model.background.levels(fit.background)
    seen, due = (np.bincount(stretches[clear], values[clear]) for values in (excess, expected))
    silent = int((seen < _SILENT * due).sum())
    if silent > 1 and silent >= _MANY_SILENT * np.count_nonzero(due):
        yield (
            f"the gas is missing in {silent} of the {np.count_nonzero(due)} half hours in which it "
            f"is due: {_THROUGH_TIME}"
        )


def _edges(summary: SourceSummary) -> list[Edge]:
    places = summary.places
    if places.limits is None:
        index = [int(along_axis[0]) for along_axis in places.indices(summary.box.ids)]
        return edges_at(places.problem, tuple(index))
    extent = np.transpose(list(summary.region.extent.values()))
    reached = np.abs(extent - places.limits) < 0.01 * np.ptp(places.limits, axis=0)
    return [Edge(f"the {('least', 'greatest')[end]} {'xy'[k]}") for end, k in np.argwhere(reached)]


def _rival_places(summary: SourceSummary, subject: str) -> Iterator[str]:
    """Why the interval of the rate is wide, where it is."""
    posterior = summary.posterior
    centres = posterior.boxes.centres
    lattice = summary.given.lattice
    rivals = []
    if lattice is not None:
        low, high = np.transpose([lattice.usual[axis] for axis in "xy"])
        far = ((centres[:, :2] < low) | (centres[:, :2] > high)).any(axis=1)
        if (share := posterior.masses[far].sum()) > _LIKELY_RIVAL:
            rivals.append(f"far beyond the sensors ({share:.0%})")
    # On a grid, a rival is high if it is as far above the source as the sensors are above ground.
    top = summary.model.usual_top
    if lattice is None and summary.model.sensor_ends is not None:
        top = summary.box.centres[0, Z] + 2 * np.nanmedian(
            np.abs(summary.model.sensor_ends[..., -1])
        )
    if (share := posterior.masses[centres[:, Z] > top].sum()) > _LIKELY_RIVAL:
        rivals.append(f"above {top:.3g} m, as on a roof or a stack ({share:.0%})")
    low, high = summary.factor_interval
    if rivals:
        yield (
            f"{subject} may be {' or '.join(rivals)}; a higher or farther source needs a greater "
            "rate, which widens the interval"
        )
    elif high > _WIDE_INTERVAL * low:
        yield f"the interval of {subject} is wide: its rate goes with its unsure place"


def _rival_sites(summary: SourceSummary, subject: str) -> Iterator[str]:
    shares: dict[str, float] = {}
    by_site = np.bincount(-1 - summary.posterior.boxes.ids, summary.posterior.masses)
    for site, share in zip(summary.places.sites, by_site, strict=False):
        shares[site.name] = shares.get(site.name, 0.0) + share
    own = summary.site.name if summary.site else None
    rivals = [
        f"{name} ({s:.0%})" for name, s in shares.items() if s > _LIKELY_RIVAL and name != own
    ]
    if rivals:
        yield f"{subject} may also be at {join_names(rivals)}"


def _off_site(summary: SourceSummary) -> str:
    model = summary.model
    assert model.places.listed is not None
    ends = model.places.listed.centres if model.sensor_ends is None else model.sensor_ends
    middle = ends[..., :2].reshape(-1, 2).mean(axis=0)
    east, north = summary.places.plan.offsets(summary.box.centres[0], middle)
    bearing = np.degrees(np.arctan2(east, north)) % 360
    return (
        f"gas comes from none of the sites, but from a bearing of {bearing:.0f} degrees "
        f"({_COMPASS[round(bearing / 45) % 8]}), perhaps {np.hypot(east, north):.0f} m from the "
        f"middle of the {'sites' if model.sensor_ends is None else 'sensors'}; it is in no total"
    )

"""An inventory as it is reported: as a timeline, in kilograms, as text and as CSV."""

import csv
import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.io.arrays.variables import FORMAT_KEY, FORMAT_VERSION
from fastbilevel.io.atomic import PathLike, atomic_output
from fastbilevel.search.formatting import NO_RATE_UNITS, jsonable, with_notes
from fastbilevel.sources.inventory import Draws, Emissions
from fastbilevel.sources.result import NONE_OF_THE_SITES, Source, feature_collection
from fastbilevel.sources.timeline import Release, plain_time, rounded, time_text
from fastbilevel.units import conversion

if TYPE_CHECKING:
    import pandas

    from fastbilevel.sources.detection import DetectionLimit

# The letters that a spreadsheet takes, beside digits, for part of a number, a date or a time.
_PART_OF_A_VALUE = re.compile(
    r"e?|t|tz|[ap]m?|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
)
_VALUES = {"true", "false", "na", "n/a", "nan", "null", "none", "inf", "infinity"}


@dataclass(frozen=True, eq=False)
class Timeline:
    """The releases of some emissions, as `locate --timeline` gives them."""

    emissions: Emissions

    def to_dict(self) -> dict[str, Any]:
        emissions = self.emissions
        names = ("elsewhere", "detectable_rate", "rate_units", "notes")
        return {
            "fastbilevel_format": 1,
            "releases": [release.to_dict() for release in emissions.releases],
            **jsonable({name: getattr(emissions, name) for name in names}),
        }

    def to_geojson(self) -> dict[str, Any]:
        """A feature has its release's own notes, and the collection has those of the record."""
        emissions = self.emissions
        sources = []
        for release in emissions.releases:
            values = release.to_dict()
            names = ("start", "end", "ongoing", "mass", "mass_interval", "mass_units")
            own = [note for note in release.notes if note not in emissions.notes]
            sources.append(
                (release.source, {name: values[name] for name in names} | {"notes": own})
            )
        sources += [(source, {"elsewhere": True}) for source in emissions.elsewhere]
        return feature_collection(sources, emissions.rate_units, emissions.notes)

    def __str__(self) -> str:
        emissions = self.emissions
        lines = [release.text(emissions.notes) for release in emissions.releases]
        empty = f"no release: {NONE_OF_THE_SITES}" if emissions.elsewhere else "no release"
        return with_notes(lines or [empty], emissions.notes)


def in_kilograms(emissions: Emissions) -> Emissions:
    """The same answer, with masses in kg and rates in kg/h."""
    rate_factor, rate_units = _to_kilograms(emissions.rate_units)
    mass_factor, mass_units = _to_kilograms(emissions.mass_units)
    drawn = emissions._draws
    length = drawn.length * mass_factor / rate_factor
    return replace(
        emissions,
        sources=tuple(_scaled(source, rate_factor) for source in emissions.sources),
        elsewhere=tuple(_scaled(source, rate_factor) for source in emissions.elsewhere),
        rates=emissions.rates * rate_factor,
        releases=tuple(map(_release_in_kilograms, emissions.releases)),
        rate_units=rate_units,
        mass_units=mass_units,
        detectable_rate=_times(emissions.detectable_rate, rate_factor),
        _draws=Draws(drawn.rates * np.float32(rate_factor), length, drawn.level),
    )


def limit_in_kilograms(limit: "DetectionLimit") -> "DetectionLimit":
    factor, units = _to_kilograms(limit.rate_units)
    return replace(limit, rate=limit.rate * factor, rate_units=units)


def totals_text(emissions: Emissions, totals: "pandas.DataFrame") -> str:
    """The answer as it prints, with the table of `totals` above the notes."""
    if totals.empty:
        return str(emissions)
    heading = ["source", "start", f"mass ({emissions.mass_units or 'rates summed'})"]
    rows = [[*heading, "low", "high", "watched"]]
    for row in totals.itertuples():
        start = str(row.start) if emissions.period is None else time_text(row.start)
        masses = map(rounded, (row.mass, row.low, row.high))
        rows.append([row.source, start, *masses, f"{row.watched:.0%}"])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map("{:{}{}}".format, row, "<<>>>>", widths)) for row in rows]
    return with_notes([*emissions._lines(), "", *lines], emissions.notes)


def plain_rows(table: "pandas.DataFrame") -> list[dict[str, Any]]:
    """The rows of a table with a column of starts, as values that `json.dumps` accepts."""
    return [jsonable(row | {"start": plain_time(row["start"])}) for row in table.to_dict("records")]


def write_totals(
    emissions: Emissions, totals: "pandas.DataFrame", path: PathLike, inputs: object
) -> None:
    shared = {"mass_units": emissions.mass_units, "level": emissions.level}
    write_csv(list(totals), plain_rows(totals), shared, emissions.notes, path, inputs)


def write_rates(emissions: Emissions, path: PathLike, inputs: object) -> None:
    low, high = emissions.rate_intervals()
    tables = {"rate": emissions.rates, "low": low, "high": high}
    tables["watched"] = emissions.watched.astype(int)
    columns = ["source", "start", *tables]
    starts = [plain_time(start) for start in emissions.rates.index]
    rows = [
        dict(zip(columns, (name, *values), strict=True))
        for name in emissions.rates
        for values in zip(starts, *(t[name].tolist() for t in tables.values()), strict=True)
    ]
    shared = {"rate_units": emissions.rate_units, "level": emissions.level}
    write_csv(columns, rows, shared, emissions.notes, path, inputs)


def write_csv(
    columns: list[str],
    rows: list[dict[str, Any]],
    shared: dict[str, Any],
    notes: tuple[str, ...],
    path: PathLike,
    inputs: object,
) -> None:
    """Each row also gets the `shared` values. The first holds the notes, even if nothing else."""
    shared = shared | {FORMAT_KEY: FORMAT_VERSION}
    rows = [row | shared for row in rows or [{}]]
    rows[0]["notes"] = " | ".join(notes) or None
    # Without a byte-order mark, Excel garbles names that are not ASCII.
    is_ascii = all(value.isascii() for row in rows for value in row.values() if type(value) is str)
    with (
        atomic_output(path, inputs) as scratch,
        scratch.open("w", encoding="utf-8" if is_ascii else "utf-8-sig", newline="") as file,
    ):
        writer = csv.DictWriter(file, [*columns, *shared, "notes"])
        writer.writeheader()
        writer.writerows({key: _cell(key, value) for key, value in row.items()} for row in rows)


def as_text(name: str) -> str:
    """With an apostrophe first, if a spreadsheet would make it a number, a date or a formula."""
    letters = "".join(filter(str.isalpha, name.lower()))
    has_digits = any(map(str.isdigit, name))
    is_value = name.lower() in _VALUES or (has_digits and _PART_OF_A_VALUE.fullmatch(letters))
    is_label = re.fullmatch(r"[A-Za-z][-_ ]?\d+", name)  # such as T1 or A-2
    return name if is_label or (name[:1].isalnum() and not is_value) else f"'{name}"


def _cell(column: str, value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.15g}" if column == "start" else f"{value:.7g}"
    if not isinstance(value, str) or (column == "start" and re.match(r"\d{4}-\d\d-\d\d", value)):
        return value
    return as_text(value)


def _to_kilograms(units: str | None) -> tuple[float, str]:
    """The factor to kg/h or to kg, whichever these units can be, and its name."""
    if units:
        for target in ("kg/h", "kg"):
            try:
                return conversion(str(units), target), target
            except ValueError:
                continue
    raise InputError(
        f"the answer is in {units or NO_RATE_UNITS}, which cannot be given in kg: state the "
        "units of the readings and the plumes, or leave out --kg"
    )


def _times(value: Any, factor: float) -> Any:
    if isinstance(value, tuple):
        return tuple(end * factor for end in value)
    return None if value is None else value * factor


def _scaled(source: Source, factor: float) -> Source:
    """A rate that was per area or volume becomes the total."""
    total = source.rate if source.total_rate is None else source.total_rate
    own = factor * (total / source.rate if source.rate else 1.0)
    return replace(
        source,
        rate=total * factor,
        rate_interval=_times(tuple(source.rate_interval), own),
        total_rate=_times(source.total_rate, factor),
    )


def _release_in_kilograms(release: Release) -> Release:
    found = release.found
    rate_factor, rate_units = _to_kilograms(found.total_units or found.rate_units)
    mass_factor, mass_units = _to_kilograms(release.mass_units)
    found = replace(
        found,
        sources=tuple(_scaled(source, rate_factor) for source in found.sources),
        total_rate=_times(found.total_rate, rate_factor),
        total_interval=_times(found.total_interval, rate_factor),
        rate_units=rate_units,
        total_units=rate_units,
    )
    return replace(
        release,
        found=found,
        mass=_times(release.mass, mass_factor),
        mass_interval=_times(release.mass_interval, mass_factor),
        mass_units=mass_units,
    )

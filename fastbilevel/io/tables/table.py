"""The `Table` that every step works on, with its options, its format and the limits on its size."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.times import parse_zone
from fastbilevel.io.tables.cells import decimal_marks
from fastbilevel.io.tables.headings import QUANTITIES, FlagRule, Label

# Of StringDType. NumPy 2.2 garbles long strings under a list or a mask as an index in two
# dimensions, so use slices, `take` and `compress`.
Text = NDArray[Any]
Indices = NDArray[np.intp]

MOST_BYTES = 256 * 2**20
MOST_CELLS = 50_000_000
MOST_SENSORS = 100_000
_SAMPLE_ROWS = 50
_SAMPLE_CELLS = 2000

TIME_PARTS = ("date", "year", "month", "day", "day_of_year", "hour", "minute", "second", "time")
AXES = ("x", "y", "z", "longitude", "latitude")
_ROLES = (
    *("sensor", "concentration", "threshold", "background", "flag", "units", "water"),
    *(*TIME_PARTS, "timezone", *AXES, *(f"{axis}_end" for axis in AXES)),
    *("crs", "geometry", "corner", *QUANTITIES),
)
_ALIASES = {"name": "sensor", "site": "sensor", "value": "concentration", "height": "z"}
_ALIASES |= {"wind_direction": "wind_from", "lat": "latitude", "lon": "longitude"}
_SPLIT_TIMES = {1: ("time",), 2: ("date", "time")}  # by the count of headings; more are numbers
_KEYWORDS = {"weather": "weather_options", "sensors": "sensor_options", "sites": "site_options"}


class NoRowsError(InputError):
    """There is at most a header. `opened` says what the rows should have held."""


@dataclass(frozen=True)
class Options:
    """What the user says of a table: see `read_readings`.

    `holds` is "readings", "weather", "sensors" or "sites". `default_timezone` is a survey's: it
    settles only what the file leaves unclear.
    """

    holds: str = "readings"
    column: str | None = None
    sensor_column: str | None = None
    sensor_names: Sequence[str] | None = None
    columns: Mapping[str, Any] | None = None
    units: str | Mapping[str, str] | None = None
    stamps: str | None = None
    timezone: Any = None
    default_timezone: Any = None
    crs: Any = None
    where: Mapping[str, Any] | None = None
    window: Sequence[Any] | None = None
    time_format: str | None = None
    missing: Sequence[Any] | None = None
    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    @classmethod
    def from_keywords(cls, holds: str, keywords: Mapping[str, Any]) -> "Options":
        known = [option.name for option in fields(cls) if option.name != "holds"]
        if unknown := [keyword for keyword in keywords if keyword not in known]:
            raise InputError(f"a table has no option {unknown[0]!r}; there are {', '.join(known)}")
        return cls(holds, **keywords)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if self.stamps not in (None, "start", "middle", "end"):
            raise InputError(f"stamps must be 'start', 'middle' or 'end', not {self.stamps!r}")
        if self.timezone is not None and parse_zone(self.timezone) is None:
            raise InputError(
                f"the time zone {self.timezone!r} is not known: give one such as UTC, -06:00 or "
                "America/Denver"
            )
        if not isinstance(self.where or {}, Mapping):
            raise InputError("where must map columns to values, such as {'run': 21}")
        if not isinstance(self.columns or {}, Mapping):
            raise InputError("columns must map roles to headings, such as {'time': 'MESS_DATUM'}")
        if not isinstance(self.units or {}, Mapping | str if self.holds == "readings" else Mapping):
            raise InputError("units must map roles to units, such as {'wind_speed': 'km/h'}")
        if self.window is not None and _length(self.window) != 2:
            raise InputError("window must be a pair, (start, end)")
        if self.sensor_names is not None and not _length(self.sensor_names):
            raise InputError("sensor_names must be a list of names")
        if self.missing is not None and not _length(self.missing):
            raise InputError("missing must be a list of marks, such as [-99, 'ERR']")

    @property
    def headings(self) -> dict[str, Any]:
        """The heading that is given for each role; None where the table is to have none."""
        given = {
            _ALIASES.get(role, role): heading for role, heading in (self.columns or {}).items()
        }
        if unknown := [role for role in given if role not in _ROLES]:
            raise InputError(f"columns has no role {unknown[0]!r}; there are {', '.join(_ROLES)}")
        if count := _length(given.get("time", ())):
            parts = _SPLIT_TIMES.get(count, ("year", "month", "day", "hour", "minute", "second"))
            given.update(zip(parts, given.pop("time"), strict=False))
        if self.column is not None:
            given["concentration"] = self.column
        if self.sensor_column is not None:
            given["sensor"] = self.sensor_column
        return given

    def unit_for(self, *names: str) -> str | None:
        """The file's own unit that is given for the first of these headings or roles."""
        given = self.units if isinstance(self.units, Mapping) else {}
        by_name = {_ALIASES.get(name, name): units for name, units in given.items()} | dict(given)
        return next((str(by_name[name]) for name in names if name in by_name), None)

    @property
    def unit_keys(self) -> list[str]:
        """The keys of `units` that are no roles, and so must be headings."""
        given = self.units if isinstance(self.units, Mapping) else {}
        return [name for name in given if name not in (*_ROLES, *_ALIASES)]

    def ask(self, keyword: str, example: Any = None) -> str:
        """An option as Python and the command line spell it for this table."""
        flag = keyword.replace("_", "-")
        value = "" if example is None else repr(example)
        if self.holds in _KEYWORDS:
            given = f"{{{keyword!r}: {value or '...'}}}"
            return f"{_KEYWORDS[self.holds]}={given} (--{self.holds}-{flag})"
        return f"{keyword}={value} (--{'reading-units' if keyword == 'units' else flag})"


def _length(items: Any) -> int:
    """The length of a list or the like; 0 for text, and for what has none."""
    return 0 if isinstance(items, str) or not hasattr(items, "__len__") else len(items)


@dataclass(frozen=True)
class TableFormat:
    """What a format's definition, in `source`, says. The file's own statements come before it.

    Patterns match whole headings, in lower case and without spaces. The format is known where
    every pattern in one of its `marks` matches a heading, or after "#" a line above the header.
    `columns` has each role's patterns, the best first, and `units` the unit of each role, heading
    or gas: a `guess` where not all files keep to them. A `closed` format defines all its columns,
    so the others are housekeeping, and of the lines above only those that match `remarks` count.

    `header` finds the header's line where the usual rules would not, and `skipped` what is no data
    below it. `prepare` does what no record can say, or gives None for another kind of table.
    """

    name: str = ""
    source: str = ""
    marks: tuple[str, ...] = ()
    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    guess: bool = False
    flags: Mapping[str, FlagRule] = field(default_factory=dict)
    timezone: str | None = None
    stamps: str | None = None
    wind_height: float | None = None
    closed: bool = False
    remarks: str = "$"
    header: str | None = None
    skipped: str | None = None
    prepare: "Callable[[Table], Table | None] | None" = None


@dataclass(frozen=True, eq=False)
class Table:
    """A rectangle of text under labelled columns, and what the steps have found in it so far.

    `cells` is (row, column). `lines` and `widths` give each row's place in the file and its own
    length. `delimiter` is None for a workbook or a DataFrame, where `decimal` is the mark of the
    cells that are text. `remarks` are the file's titles and comments. `probes` is (probe, 3), the
    positions in an OpenFOAM file.

    `named` has the columns that the user or the format gives each role, `clock` those of each part
    of the time, and `unit_columns` those that hold units, each with the column that it is named
    after. `notes` and `used` grow as the table is read: what was found or skipped, and what each
    column served as.
    """

    labels: list[Label]
    cells: Text
    lines: NDArray[np.int64]
    widths: NDArray[np.int64]
    delimiter: str | None
    notes: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    has_header: bool = True
    guessed_encoding: bool = False
    transposed: bool = False
    decimal: str | None = None
    probes: NDArray[np.float64] | None = None
    options: Options = field(default_factory=Options)
    format: TableFormat = field(default_factory=TableFormat)
    named: dict[str, list[int]] = field(default_factory=dict)
    clock: dict[str, int] = field(default_factory=dict)
    unit_columns: dict[int, int | None] = field(default_factory=dict)
    used: dict[int, str] = field(default_factory=dict)

    # Cells and rows.

    @cached_property
    def decimal_marks(self) -> set[str]:
        """The decimal mark that is given, or those that the first cells prove."""
        if given := self.options.decimal or self.decimal:
            return {given}
        top = self.cells[: max(1, _SAMPLE_CELLS // len(self.labels)), :_SAMPLE_CELLS]
        return decimal_marks(top.ravel().tolist())

    def sample(self, column: int) -> list[str]:
        """Some cells from the whole length of a column."""
        step = len(self.cells) // _SAMPLE_ROWS
        if step % 2 == 0:  # an odd step, so that two or four inlets in turn all show
            step += 1
        return list(self.cells[::step, column].tolist())

    def distinct(self, column: int) -> tuple[list[str], Indices]:
        """A column's different cells in order of appearance, and each row's index into them."""
        cells = self.cells[:, column].tolist()
        index = {cell: k for k, cell in enumerate(dict.fromkeys(cells))}
        return list(index), np.fromiter(map(index.__getitem__, cells), np.intp, len(cells))

    def is_constant(self, column: int) -> bool:
        cells = self.cells[:, column]
        return bool((cells == cells[0]).all())

    def rewrite(self, column: int, change: Callable[[str], str]) -> None:
        """Change the cells of a column, in place."""
        cells, which = self.distinct(column)
        self.cells[:, column] = np.array([change(c) for c in cells], self.cells.dtype).take(which)

    def rows(self, keep: NDArray[np.bool_], why_not: str = "") -> "Table":
        """The table with the rows to `keep`. It shares its labels and notes with this one."""
        if keep.all():
            return self
        if why_not:
            self.notes.append(f"{np.sum(~keep)} rows are left out, as {why_not}")
        if not keep.any():
            raise InputError(f"every row is left out, as {why_not}") if why_not else NoRowsError()
        cells = self.cells.compress(keep, axis=0)
        return replace(self, cells=cells, lines=self.lines[keep], widths=self.widths[keep])

    def require_column(self, column: int) -> None:
        """Refuse a row that stops before `column`."""
        short = np.flatnonzero(self.widths <= column)
        if short.size:
            row = short[0]
            raise InputError(
                f"{self.row_name(row)} stops after {self.widths[row]} of {len(self.labels)} "
                "fields: the file is cut short, or a missing value needs writing as NaN"
            )

    # Columns and their roles.

    @property
    def time_columns(self) -> list[int]:
        return list(self.clock.values())

    def unused(self) -> list[int]:
        return [k for k in range(len(self.labels)) if k not in self.used]

    def find(self, heading: object) -> int:
        """The column with this heading: exactly, or else without its units or letter case."""
        wanted = unicodedata.normalize("NFC", str(heading).strip())
        for fold in (str, str.casefold):
            for part in ("text", "name"):
                names = [fold(getattr(label, part)) for label in self.labels]
                if names.count(fold(wanted)) > 1:
                    raise InputError(f"several columns are called {wanted!r}; rename all but one")
                if fold(wanted) in names:
                    return names.index(fold(wanted))
        raise InputError(f"no column is called {wanted!r}; there are {self.listing()}")

    def columns_like(self, pattern: str) -> list[int]:
        """The columns whose headings, in lower case and without spaces, match `pattern`."""
        matches = re.compile(pattern).fullmatch
        headings = (label.text.lower().replace(" ", "") for label in self.labels)
        return [k for k, heading in enumerate(headings) if matches(heading)]

    def with_role(self, role: str, taken: Collection[int | None] = ()) -> list[int]:
        """The columns, other than those `taken`, whose headings suit `role` best."""
        labels = enumerate(self.labels)
        return best_ranked(
            {k: label.rank for k, label in labels if label.role == role and k not in taken}
        )

    def first_with_role(self, role: str) -> int | None:
        return next(iter(self.with_role(role)), None)

    def assign(self, columns: Iterable[int], role: str | None, rank: int = 0) -> None:
        for k in columns:
            self.labels[k] = replace(self.labels[k], role=role, rank=rank)

    def format_units(self, column: int, role: str) -> str | None:
        """The format's unit for a column, if that has the format's own heading for its role."""
        units = self.format.units
        if column not in self.columns_like(self.format.columns.get(role, "").replace(" ", "|")):
            return None
        return units.get(self.labels[column].text.lower(), units.get(role))

    # Messages.

    def row_name(self, row: int) -> str:
        """Where a row is in the file, such as "line 12"."""
        if self.transposed:
            return f"column {self.lines[row]}"
        return f"line {self.lines[row]}" if self.delimiter else f"row {self.lines[row]}"

    def column_name(self, column: int) -> str:
        return self.labels[column].text or f"(column {column + 1})"

    def listing(self, columns: Iterable[int] | None = None) -> str:
        """The headings of these columns, or of all."""
        chosen = range(len(self.labels)) if columns is None else columns
        return join_names(map(self.column_name, chosen), most=12)

    def written_time(self, row: int) -> str:
        return " ".join(self.cells[row, column] for column in self.time_columns)

    def ask_for(self, *roles: str) -> str:
        """The option that names the columns of these roles."""
        return self.options.ask("columns", dict.fromkeys(roles, "HEADING"))

    @contextmanager
    def optional(self, subject: str) -> Iterator[None]:
        """What cannot be read within is left out, with a warning."""
        try:
            yield
        except InputError as error:
            warn(f"{subject} left out: {error}")


def best_ranked(ranks: Mapping[int, Any]) -> list[int]:
    """The columns that share the lowest of the `ranks`."""
    best = min(ranks.values(), default=None)
    return [column for column, rank in ranks.items() if rank == best]


def check_bytes(count: int) -> None:
    if count > MOST_BYTES:
        raise InputError(
            f"it holds over {MOST_BYTES // 2**20} MB, the limit for a table; "
            "cut it to the period of the release"
        )


def check_shape(rows: int, columns: int) -> None:
    if columns > MOST_SENSORS:
        raise InputError(f"it has over {MOST_SENSORS:,} columns, the limit for a table")
    if rows * columns > MOST_CELLS:
        raise InputError(
            f"it has over {MOST_CELLS:,} cells, the limit for a table; "
            "cut it to the period of the release"
        )


def check_sensors(count: int) -> None:
    if count > MOST_SENSORS:
        raise InputError(f"it has over {MOST_SENSORS:,} sensors, the limit for a table")

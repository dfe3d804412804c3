"""Which plume each reading belongs to, where the two files spell the names differently."""

import os
import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.times import BadTimeError, parse_times

PLUME_WORD = r"chi|adj|adjoint|plumes?|foot|footprints?|fp|srr|sensitivity|influence|spec\d{3}"
TRACER_WORD = rf"(?i:{PLUME_WORD}|c|conc|concentration|phi|psi|s|t|tracer|scalar)"
_BEFORE_NAME = re.compile(rf"(.*/)?({TRACER_WORD}[_.: -])*")
_DATED = re.compile(
    r"(?:(.+?)[ _])??((?:\d{1,4}[-/.]\w{1,3}[-/.]\d\d|\d\d? [A-Za-z]{3,9} \d{4}|\d{8}[ T_]\d).*"
    r"|(?:19|20)\d\d[01]\d[0-3]\d(?:\d\d){1,3})"
)
_AFTER_NAME = re.compile(rf"(/.*|([_.: -]{TRACER_WORD})+)$")


def matched_rows(plume_names: tuple[str, ...], reading_names: tuple[str, ...]) -> NDArray[np.int64]:
    """The plume of each reading; it is an error if one has none."""
    rows = plume_rows(plume_names, reading_names)
    if unknown := [name for name, row in zip(reading_names, rows, strict=True) if row is None]:
        raise InputError(_no_plume_for(unknown, plume_names))
    return np.array(rows, np.int64)


def _no_plume_for(unknown: list[str], names: tuple[str, ...]) -> str:
    start = f"no plume for the reading of {join_names(unknown)}; the plumes are for"
    if not _are_times(names):
        return f"{start} {join_names(names, 16)}"
    span = f"{len(names)} times, from {min(names)} to {max(names)}" if names[1:] else names[0]
    if _are_times(unknown):
        return f"{start} {span}"
    return (
        f"{start} {span}: read a series as one reading per time, with sensor_column='time' "
        "(--sensor-column time) or the heading that its times have"
    )


def plume_rows(plume_names: Sequence[str], reading_names: Sequence[str]) -> list[int | None]:
    """The plume of each reading, or None.

    Names match as they stand. Failing that, exactly one way must pair every reading with a plume
    of its own: as the same time or number, without words such as chi_, or with the same words
    around each reading's name. Where none does, the way that pairs the most shows which readings
    lack a plume.
    """
    exact = _rows(plume_names, reading_names)
    if None not in exact:
        return exact
    ways = [_rows(_meanings(plume_names), _meanings(reading_names))]
    if not any(row is not None for row in exact):
        ways.append(_rows(plume_names, sensor_names(reading_names)))
        # The first reading may be the one that has no plume.
        ends = (reading_names[0], reading_names[-1])
        affixes = {pair for name in ends for pair in _affixes(plume_names, name)}
        for before, after in sorted(affixes):
            ways.append(_rows(plume_names, [before + name + after for name in reading_names]))
    complete = {tuple(way) for way in ways if None not in way and len(set(way)) == len(way)}
    if complete:
        return list(complete.pop()) if len(complete) == 1 else exact
    partial = [way for way in (exact, *ways) if None in way]
    return min(partial, key=lambda way: way.count(None))


def _are_times(names: Sequence[str]) -> bool:
    """Whether all names are dates and times, with or without a station's name before them."""
    return all(isinstance(meaning, tuple) for meaning in _meanings(names))


def _rows(plume_keys: Sequence[Hashable], reading_keys: Sequence[Hashable]) -> list[int | None]:
    """The plume with each reading's key; None where no plume has it, or several do."""
    rows: dict[Hashable, int | None] = {}
    for row, key in enumerate(plume_keys):
        rows[key] = None if key in rows else row
    return [rows.get(key) for key in reading_keys]


def _affixes(plume_names: Sequence[str], word: str) -> Iterator[tuple[str, str]]:
    """What stands around `word` where it is whole: in chi_A1 and chiA1, but not in BA1 or A12."""
    start = r"(?<![^\W_])" if word[:1].islower() else r"(?<![^\W_a-z])"
    whole = re.compile(rf"{start}(?<!\d\.){re.escape(word)}(?![^\W_]|\.\d)")
    for name in plume_names:
        if found := whole.search(name):
            yield name[: found.start()], name[found.end() :]


def _meanings(names: Sequence[str]) -> list[Hashable]:
    """Whole numbers without their leading zeros, and dates as (station or None, time in UTC)."""
    meanings: list[Hashable] = [n.lstrip("0") if n.isascii() and n.isdigit() else n for n in names]
    dated = {k: found for k, name in enumerate(names) if (found := _DATED.fullmatch(name))}
    with suppress(BadTimeError):
        ways = parse_times([found[2] for found in dated.values()]) if dated else []
        if len(ways) == 1:  # else the day and the month may be swapped
            for (k, found), time in zip(dated.items(), ways[0].values.tolist(), strict=True):
                meanings[k] = found[1], time
    return meanings


def sensor_names(fields: Sequence[str]) -> list[str]:
    """Names of fields or files, less shared folders and words: chi_A1 and chi_B1 give A1 and B1."""
    # Each name keeps at least one character.
    shared_start = _shared_start([name[:-1] for name in fields])
    before = _BEFORE_NAME.match(shared_start)
    names = [name.removeprefix(before[0]) for name in fields] if before else list(fields)
    shared_end = _shared_start([name[1:][::-1] for name in names])[::-1]
    after = _AFTER_NAME.search(shared_end)
    return [name.removesuffix(after[0]) for name in names] if after else names


def _shared_start(names: Sequence[str]) -> str:
    return os.path.commonprefix(names)  # noqa: RUF071 (these are names, not paths)
